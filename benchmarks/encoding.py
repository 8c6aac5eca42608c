"""`RSFPositionalEncoding` beside PyG's `AddRandomWalkPE`, and what a coupled forest would save."""

import itertools
import time
import tracemalloc
from functools import partial
from typing import Any
from unittest import mock

import numba
import numpy as np
import torch
from harness import (
    DATA,
    best_times,
    edge_index_of,
    gaussian,
    grid_graph,
    named_graph,
    print_table,
    run_parts,
    sized,
)
from sklearn.model_selection import StratifiedKFold
from torch_geometric.data import Batch, Data
from torch_geometric.nn import GIN, global_add_pool
from torch_geometric.transforms import AddRandomWalkPE

import tg_rsf
from tg_rsf._jobs.diagonal import mixture as diagonal
from tg_rsf._runtime.executor import Executor
from tg_rsf._sampling.kernels import arrows, wilson
from tg_rsf._sampling.wilson import pop_cycles
from tg_rsf.transforms import RSFPositionalEncoding

OURS = RSFPositionalEncoding(progress=False)
# On PubMed, 16 steps take minutes and many gigabytes. The first few bound that time from below.
STEPS_ON_PUBMED = 4


def as_data(matrix: Any) -> Data:
    return Data(edge_index=edge_index_of(matrix), num_nodes=matrix.shape[0])


def molecules() -> list[Data]:
    """MUTAG, or nothing if it is absent."""
    if not (DATA / "mutag.npz").exists():
        return []
    with np.load(DATA / "mutag.npz") as file:
        arrays = {key: torch.from_numpy(file[key]).long() for key in file}
    whole = Data(
        x=torch.nn.functional.one_hot(arrays["y"]).float(), edge_index=arrays["edge_index"]
    )
    return [
        whole.subgraph(arrays["batch"] == k).update({"y": label})
        for k, label in enumerate((arrays["graph_y"] > 0).long())
    ]


def speed() -> None:
    label, matrix = named_graph("pubmed")
    data, rows = as_data(matrix), []
    ours = best_times({"ours": partial(OURS, data)})["ours"]
    theirs = best_times({"PyG": partial(AddRandomWalkPE(STEPS_ON_PUBMED), data)}, rounds=1)["PyG"]
    rows.append([label, 1000 * ours, STEPS_ON_PUBMED, 1000 * theirs, theirs / ours])
    if graphs := molecules():
        jobs = {t: lambda t=t: [t(graph) for graph in graphs] for t in (OURS, AddRandomWalkPE(16))}
        ours, theirs = best_times(jobs, rounds=10).values()
        rows.append(["MUTAG, one at a time", 1000 * ours, 16, 1000 * theirs, theirs / ours])
    header = ["graph", "ours, ms", "PyG's steps", "PyG, ms", "times faster"]
    print_table("Eight values for each node, on one thread", header, rows)


def memory() -> None:
    rows = []
    OURS(as_data(grid_graph(30)))
    for label, matrix in map(named_graph, ("pubmed", "github", "cnr2000")):
        data, start = as_data(matrix), time.perf_counter()
        tracemalloc.start()
        OURS(data)
        peak, seconds = tracemalloc.get_traced_memory()[1], time.perf_counter() - start
        tracemalloc.stop()
        rows.append([label, seconds, peak / 1e6, peak / (data.num_nodes + data.num_edges)])
    print_table("Peak memory", ["graph", "seconds", "MB", "bytes a node or edge"], rows)


def gin_accuracy(train: Batch, test: Batch) -> float:
    mean, std = train.x.mean(0), train.x.std(0).clamp(min=0.01)
    body, head = GIN(train.num_features, 32, 3, norm="batch_norm"), torch.nn.Linear(32, 2)

    def logits(batch: Batch) -> torch.Tensor:
        return head(global_add_pool(body((batch.x - mean) / std, batch.edge_index), batch.batch))

    optimiser = torch.optim.Adam([*body.parameters(), *head.parameters()], lr=0.005)
    for _ in range(sized(60, 1)):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(logits(train), train.y).backward()
        optimiser.step()
    body.eval()
    return float((logits(test).argmax(1) == test.y).float().mean())


def accuracy() -> None:
    if not (graphs := molecules()):
        return
    encodings = {
        "none": lambda graph: graph,
        "AddRandomWalkPE(16)": AddRandomWalkPE(16, attr_name=None),
        "RSFPositionalEncoding": RSFPositionalEncoding(out=None),
    }
    labels, rows = [int(graph.y) for graph in graphs], []
    for name, encode in encodings.items():
        encoded, scores = [encode(graph) for graph in graphs], []
        for seed in range(sized(3, 1)):
            torch.manual_seed(seed)
            for fold in StratifiedKFold(10, shuffle=True, random_state=seed).split(labels, labels):
                batches = (Batch.from_data_list([encoded[k] for k in part]) for part in fold)
                scores.append(gin_accuracy(*batches))
        rows.append([name, f"{np.mean(scores):.1%}", f"{np.std(scores):.1%}"])
    title = "A GIN on MUTAG after 60 epochs, over three ten-fold cross-validations"
    print_table(title, ["encoding", "accuracy", "spread over the folds"], rows)


@numba.njit
def wake_roots(walk: Any, key: Any, arrow: Any, pops: Any) -> None:
    """Read each root's last draw again under a smaller q, where it may be a step instead."""
    for i in range(arrow.size):
        if arrow[i] == i:
            arrow[i] = arrows.follow(walk, i, arrows.choose(walk, key, i, pops[i]))


def sample_all(walks: dict[Any, list[Any]], coupled: bool) -> int:
    """Sample each key's forests as q falls, and count their trees."""
    trees = 0
    for key, of_key in walks.items():
        arrow, pops, label = np.empty((3, of_key[0][-1].size), np.uint32)
        for k, walk in enumerate(of_key):
            (wake_roots if coupled and k else wilson.draw_arrows)(walk, key, arrow, pops)
            trees += pop_cycles(walk, key, arrow, pops, label.view(np.int32), Executor())
    return trees


def coupled() -> None:
    """Replay a job's forests, afresh and coupled (Avena and Gaudillière), and swap the times."""
    rows = []
    graphs = [named_graph("pubmed"), named_graph("github"), ("grid, 200 × 200", grid_graph(200))]
    for (label, matrix), name in itertools.product(graphs, ("encoding", "select_q")):
        data = as_data(matrix)
        noise = gaussian(data.num_nodes, 2)
        clean = tg_rsf.smooth(noise[:, 0], data.edge_index, q=0.3, seed=0)
        x = clean / clean.std() + 0.5 * noise[:, 1]
        job = partial(OURS, data)
        if name == "select_q":
            job = partial(tg_rsf.select_q, x, data.edge_index, noise_std=0.5, progress=False)
        with mock.patch.object(diagonal, "pop_cycles", wraps=pop_cycles) as calls:
            job()
        walks: dict[Any, list[Any]] = {}
        for call in sorted(calls.call_args_list, key=lambda call: -call.args[0][4].sum()):
            walks.setdefault(call.args[1], []).append(call.args[0])
        del calls
        assert sample_all(walks, True) == sample_all(walks, False), "They are the same forests."
        jobs = {flag: partial(sample_all, walks, flag) for flag in (False, True)}
        whole, afresh, woken = best_times({"whole": job, **jobs}, rounds=2).values()
        gains = afresh / woken, whole / (whole - afresh + woken)
        rows.append([label, name, f"{afresh / whole:.0%}", *gains])
    header = ["graph", "job", "time in sampling", "gain in sampling", "gain in all"]
    print_table("One coupled forest for every q", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, speed, memory, accuracy, coupled)
