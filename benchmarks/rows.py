"""Sparse rows: PageRank beside get_ppr, rewiring beside GDC, and the cost of mini-batches."""

import itertools
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
import torch
import torch.nn.functional as F
from encoding import molecules
from harness import (
    best_times,
    edge_index_of,
    gaussian,
    loss_below,
    named_graph,
    print_table,
    run_parts,
    sized,
)
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.nn import MLP, SimpleConv
from torch_geometric.transforms import GDC
from torch_geometric.utils import get_ppr, to_undirected

import tg_rsf
from tg_rsf.loader import RSFLoader
from tg_rsf.transforms import SparseGDC

K = 32
PPR, HEAT = {"method": "ppr", "alpha": 0.15}, {"method": "heat", "t": 3.0}
TOP_K = {"method": "topk", "k": K, "dim": 0}
AVERAGE = {"method": "threshold", "avg_degree": K}


def exact_pagerank(graph: tg_rsf.Graph, degree: Tensor, sources: Tensor, alpha: float) -> Tensor:
    """By a solve, with a column for each source."""
    x = F.one_hot(sources, graph.num_nodes).T.float()
    return (
        tg_rsf.exact(x, graph, alpha=alpha, add_self_loops=False, tol=1e-5, progress=False)
        * (degree[:, None] / degree[sources]).sqrt()
    )


def precision(result: tuple[Tensor, Tensor], truth: Tensor, sources: Tensor) -> float:
    """The share of the true top K among the K highest. A node that ties with the K-th counts."""
    (index, score), hits, possible = result, 0, 0
    for source, column in zip(sources, truth.T, strict=True):
        own, best = index[0] == source, column.topk(K).values
        found = index[1, own][score[own].argsort(descending=True)[:K]]
        hits += int((column[found] >= best[-1] * (1 - 1e-4)).sum())
        possible += int((best > 0).sum())
    return 100 * hits / possible


def pagerank() -> None:
    """`get_ppr` at the eps that GDC recommends, and ours at the largest that is as precise."""
    numba.set_num_threads(1)
    rows = []
    for name in sized(["pubmed", "github", "cnr2000"], ["pubmed"]):
        label, matrix = named_graph(name)
        edge_index, degree = edge_index_of(matrix), torch.from_numpy(matrix.sum(1)).float()
        graph = tg_rsf.Graph(edge_index, num_nodes=len(degree))
        linked = degree.nonzero()[:, 0]
        order = torch.randperm(len(linked), generator=torch.Generator().manual_seed(0))
        for alpha in sized([0.15, 0.02], [0.15]):
            sources = linked[order[: 400 if alpha > 0.1 else 100]]
            judged = sources[:64]
            truth = exact_pagerank(graph, degree, judged, alpha)
            theirs = partial(get_ppr, edge_index, alpha, 1e-4, num_nodes=len(degree))
            ours = partial(tg_rsf.pagerank, graph, alpha=alpha, top_k=K)
            goal = precision(theirs(target=judged), truth, judged)
            # A looser eps is slower: it finds too few nodes, and then pushes hubs to fill the K.
            for eps in 1e-3 / 2 ** (np.arange(60) / 4):
                if (reached := precision(ours(sources=judged, eps=eps), truth, judged)) >= goal:
                    break
            jobs = {
                "theirs": partial(theirs, target=sources),
                "sorting": partial(get_ppr, edge_index, alpha, 1.0, judged[:1], len(degree)),
                "ours": partial(ours, sources=sources, eps=eps),
                "default": partial(ours, sources=judged),
            }
            each = {key: 1e6 * t / len(sources) for key, t in best_times(jobs, 2).items()}
            peer, default = each["theirs"] - each["sorting"], ours(sources=judged)
            figures = peer, goal, eps, each["ours"], reached, peer / each["ours"]
            settled = each["default"] * len(sources) / len(judged)
            rows.append([label, alpha, *figures, settled, precision(default, truth, judged)])
    header = ["graph", "α", "get_ppr µs", "precision %", "our eps", "our µs", "precision %"]
    title = f"Top {K} for one source on one thread, less each side's preparation of the graph"
    print_table(title, [*header, "times as fast", "with no eps, µs", "precision %"], rows)


def threads() -> None:
    def on(count: int, graph: tg_rsf.Graph, sources: Tensor) -> None:
        torch.set_num_threads(count)
        tg_rsf.pagerank(graph, sources=sources, top_k=K, progress=False)

    rows = []
    for name in "pubmed", "github", "cnr2000":
        label, matrix = named_graph(name)
        graph = tg_rsf.Graph(matrix)
        sources = torch.randperm(graph.num_nodes)[:4096]
        seconds = best_times({n: partial(on, n, graph, sources) for n in (1, 2)}, 3)
        rows.append([label, seconds[1], seconds[2], seconds[1] / seconds[2]])
    print_table("PageRank from 4,096 sources", ["graph", "1 thread s", "2 threads s", "gain"], rows)


def with_peak(job: Callable[[], Any]) -> tuple[Any, int]:
    """The result, and the most bytes that NumPy and Python held meanwhile."""
    tracemalloc.start()
    result, peak = job(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, peak


def _rewire(transforms: dict[str, Any], name: str) -> None:
    torch.set_num_threads(2)
    label, matrix = named_graph(name)
    data, rows = Data(edge_index=edge_index_of(matrix), num_nodes=matrix.shape[0]), []
    for title, transform in transforms.items():
        transform(Data(edge_index=torch.tensor([[0, 1], [1, 0]]), num_nodes=2))
        start = time.perf_counter()
        traced = isinstance(transform, SparseGDC)
        out, peak = with_peak(partial(transform, data)) if traced else (transform(data), 0)
        seconds, size = time.perf_counter() - start, out.edge_index.nbytes + out.edge_attr.nbytes
        rows.append([title, seconds, out.num_edges / out.num_nodes, peak / size if peak else ""])
    header = ["transform", "seconds", "edges a node", "peak memory over output"]
    print_table(f"Rewiring {label} on two threads", header, rows)


def rewire() -> None:
    ours = partial(SparseGDC, 1, "sym", "col", progress=False)
    _rewire({"PageRank, top k": ours(PPR, TOP_K), "heat, top k": ours(HEAT, TOP_K)}, "cnr2000")


def rewire_beside_gdc() -> None:
    """`GDC(exact=False)` has only PageRank with a threshold, and holds every score as an object."""
    numba.set_num_threads(min(2, numba.config.NUMBA_NUM_THREADS))
    options = 1, "sym", "col", {**PPR, "eps": 1e-4}, AVERAGE
    ours = SparseGDC(*options, progress=False)
    _rewire({"SparseGDC": ours, "GDC(exact=False)": GDC(*options, exact=False)}, "pubmed")
    _rewire({"SparseGDC": ours}, "cnr2000")


def small_graphs() -> None:
    """PyG's `GDC` inverts or exponentiates a dense matrix, which is its best way at this size."""
    graphs = molecules()[: sized(None, 4)] or [Data(edge_index=wheel(17), num_nodes=18)]
    top, threshold = {**TOP_K, "k": 8}, {"method": "threshold", "eps": 0.01}
    settings = {
        "the defaults": (),
        "PageRank, top 8": (1, "sym", "col", PPR, top),
        "PageRank, a threshold, symmetric": (1, "sym", "sym", PPR, threshold),
        "heat, top 8": (1, "sym", "col", HEAT, top),
    }
    rows = []
    for label, options in settings.items():
        transforms = SparseGDC(*options), GDC(*options)
        jobs = {i: partial(lambda t: [t(g) for g in graphs], t) for i, t in enumerate(transforms)}
        ours, theirs = (len(graphs) / seconds for seconds in best_times(jobs, 7).values())
        rows.append([label, ours, theirs, loss_below(1, ours / theirs)])
    header = ["options", "`SparseGDC`", "`GDC`", "times faster"]
    print_table("MUTAG's graphs rewired in a second, one at a time, on one thread", header, rows)


def wheel(spokes: int) -> Tensor:
    rim = torch.arange(1, spokes + 1)
    return to_undirected(torch.stack([rim.repeat(2), torch.cat([0 * rim, rim.roll(1)])]))


def hubs() -> None:
    rewire, rows = SparseGDC(1, "sym", "col", PPR, {**TOP_K, "k": 8}, progress=False), []
    for spokes in sized([1000, 10_000, 100_000], [1000]):
        data = Data(edge_index=wheel(spokes), num_nodes=spokes + 1)
        rank = partial(tg_rsf.pagerank, data.edge_index, top_k=8, progress=False)
        seconds = best_times({"pagerank": rank, "SparseGDC": partial(rewire, data)}, 3)
        rows.append([spokes, *(1e3 * each for each in seconds.values())])
    header = ["the hub's degree", "`pagerank`, ms", "`SparseGDC`, ms"]
    print_table("The top 8 of every node of a wheel, on one thread", header, rows)


def ring_with_shortcuts(size: int) -> Tensor:
    """Each node joined to a random one and, in a random order, to the next: 4 edges a node."""
    random = np.random.default_rng(0)
    ring = random.permutation(size).astype(np.int32)
    targets = np.concatenate([np.roll(ring, 1), random.integers(size, size=size, dtype=np.int32)])
    return torch.from_numpy(np.stack([np.tile(ring, 2), targets]))


def batches() -> None:
    """The features are rows of one table of 10⁵, so that 10⁷ nodes fit in a small memory."""
    table, rows = gaussian(100_000, 128), []
    model, conv = MLP([128, 256, 16], norm=None), SimpleConv()
    optimizer = torch.optim.Adam(model.parameters())

    def add_features(batch: Data) -> Data:
        batch.x = table.index_select(0, batch.n_id % len(table))
        return batch

    def step(batch: Data) -> None:
        optimizer.zero_grad()
        scores = conv(model(batch.x), batch.edge_index, batch.edge_weight)[: batch.batch_size]
        F.cross_entropy(scores, batch.input_id % 16).backward()
        optimizer.step()

    for size in sized([10**5, 10**6, 10**7], [2000, 4000]):
        data = Data(edge_index=ring_with_shortcuts(size), num_nodes=size)
        options = {"alpha": 0.1, "num_samples": 32, "directed": False, "transform": add_features}
        loader = RSFLoader(data, **options)
        seeds = itertools.cycle(torch.randint(size, (16, 1024)))
        draw = partial(lambda load, ids: load(next(ids)), loader, seeds)
        batch, peak = with_peak(draw)
        seconds = best_times({"draw": draw, "step": partial(step, batch)}, 8)
        times = 1e3 * seconds["draw"], 1e3 * seconds["step"]
        rows.append([f"{size:,}", batch.num_nodes, *times, (peak + batch.x.nbytes) / 2**20])
        del data, loader, draw
    header = ["nodes", "nodes in the batch", "draw ms", "MLP's step ms", "memory MiB"]
    print_table("1,024 seeds at 32 samples, α = 0.1, on one thread", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, pagerank, threads, rewire, rewire_beside_gdc, small_graphs, hubs, batches)
