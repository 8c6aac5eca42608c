"""`RSFPositionalEncoding` beside PyG's `AddRandomWalkPE`."""

import time
import tracemalloc
from functools import partial
from typing import Any

import numpy as np
import torch
from harness import (
    DATA,
    best_times,
    edge_index_of,
    grid_graph,
    loss_below,
    named_graph,
    print_table,
    run_parts,
    sized,
)
from sklearn.model_selection import StratifiedKFold
from torch_geometric.data import Batch, Data
from torch_geometric.nn import GIN, global_add_pool
from torch_geometric.transforms import AddRandomWalkPE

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
        rows.append(
            ["MUTAG, one at a time", 1000 * ours, 16, 1000 * theirs, loss_below(1, theirs / ours)]
        )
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
    print_table(
        "The encoding's peak memory", ["graph", "seconds", "MB", "bytes a node or edge"], rows
    )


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
        rows.append([name, 100 * np.mean(scores), 100 * np.std(scores)])
    title = "A GIN on MUTAG after 60 epochs, over three ten-fold cross-validations"
    print_table(title, ["encoding", "accuracy, %", "spread over the folds, %"], rows)


if __name__ == "__main__":
    run_parts(__doc__, speed, memory, accuracy)
