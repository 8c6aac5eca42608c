"""Graphs, timing and tables for the benchmarks."""

import argparse
import itertools
import json
import os
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import scipy.sparse
import torch
from tables import WAITING, Table, markdown
from torch import Tensor

DATA = Path(os.environ.get("TG_RSF_DATA", Path(__file__).parents[2] / "shared" / "data"))
# A smoke run only shows that a benchmark works: on toy graphs, in one round.
SMOKE = bool(os.environ.get("TG_RSF_SMOKE"))

# Nodes, edges a node and the tail of the degrees, for stand-ins where the real graphs are absent.
STAND_INS = {
    "pubmed": (20_000, 2.2, 2.0),
    "astroph": (19_000, 10.5, 1.7),
    "github": (38_000, 7.7, 2.6),
    "cnr2000": (326_000, 8.4, 2.4),
}

_running_part = ContextVar("running part", default="main")

warnings.filterwarnings("ignore", "Sparse ")


def sized(full: Any, toy: Any) -> Any:
    return toy if SMOKE else full


def simple(source: Any, target: Any, num_nodes: int) -> scipy.sparse.csr_array:
    """The undirected, unweighted and loop-free graph of an edge list."""
    links = source != target
    entries = np.ones(links.sum(), bool), (source[links], target[links])
    matrix = scipy.sparse.csr_array(entries, (num_nodes, num_nodes))
    return (matrix + matrix.T).astype(np.float64)


def random_graph(num_nodes: int, edges_per_node: float = 10, tail: float = 1) -> Any:
    """Uniformly random edges, or with `tail` above 1, degrees that follow a power law."""
    random, num_nodes = np.random.default_rng(0), sized(num_nodes, min(num_nodes, 1500))
    ends = (random.random((2, int(edges_per_node * num_nodes))) ** tail * num_nodes).astype(
        np.int32
    )
    return simple(*random.permutation(num_nodes).astype(np.int32)[ends], num_nodes)


def community_edges(
    num_nodes: int, num_edges: int, mixing: float = 0.15, chunk: int = 2_000_000
) -> Iterator[np.ndarray]:
    """Yield `[2, e]` chunks of a graph in communities, with shuffled ids and each edge once.

    Degrees follow a power law of exponent 2.5, and the communities' sizes one of exponent 2, from
    200 to 50,000 nodes. The share `mixing` of the edges ignore the communities. A few edges repeat
    or are loops.
    """
    random = np.random.default_rng(0)
    sizes = 1 / random.uniform(1 / 50_000, 1 / 200, num_nodes // 200 + 1)
    bounds = np.unique(np.append(0, np.minimum(sizes.cumsum(), num_nodes)).astype(np.int64))
    # A node has a number of tickets in proportion to its mean degree, and an edge draws two.
    tickets = np.minimum(2 * (1 + random.pareto(1.5, num_nodes)), 2 * num_nodes**0.5).astype(int)
    owner = random.permutation(num_nodes).astype(np.int32).repeat(tickets)
    bounds = np.append(0, tickets.cumsum())[bounds]
    for first in range(0, num_edges, chunk):
        source = random.integers(0, owner.size, min(chunk, num_edges - first))
        end, leaves = bounds.searchsorted(source, "right"), random.random(source.size) < mixing
        low, high = np.where(leaves, 0, bounds[end - 1]), np.where(leaves, owner.size, bounds[end])
        yield owner[np.stack([source, random.integers(low, high)])]


def community_graph(num_nodes: int, edges_per_node: float = 10, mixing: float = 0.15) -> Any:
    num_nodes = sized(num_nodes, min(num_nodes, 1500))
    chunks = community_edges(num_nodes, int(edges_per_node * num_nodes), mixing)
    return simple(*np.concatenate(list(chunks), axis=1), num_nodes)


def grid_graph(side: int) -> scipy.sparse.csr_array:
    side = sized(side, min(side, 30))
    path = scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    return scipy.sparse.csr_array(scipy.sparse.kronsum(path, path))


def named_graph(name: str) -> tuple[str, scipy.sparse.csr_array]:
    """A real graph made simple, or a generated one of its size; and a label that says which."""
    if not (DATA / f"{name}.npz").exists() or (SMOKE and name in STAND_INS):
        return f"like {name}", random_graph(*STAND_INS[name])
    with np.load(DATA / f"{name}.npz") as file:
        return name, simple(*file["edge_index"], int(file["num_nodes"]))


def edge_index_of(matrix: Any) -> Tensor:
    entries = matrix.tocoo()
    return torch.from_numpy(np.stack([entries.row, entries.col])).long()


def torch_csr(matrix: Any, dtype: torch.dtype = torch.float32) -> Tensor:
    """With 32-bit indices, which spare torch a conversion at every product."""
    matrix = scipy.sparse.csr_array(matrix)
    indptr, indices = (torch.from_numpy(part).int() for part in (matrix.indptr, matrix.indices))
    values = torch.from_numpy(matrix.data).to(dtype)
    return torch.sparse_csr_tensor(indptr, indices, values, matrix.shape)


def gaussian(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=dtype)


def relative_error(value: Tensor, truth: Tensor) -> float:
    return float((value - truth).norm(dim=0).norm() / truth.norm(dim=0).norm())


def best_times(jobs: dict[Any, Callable[[], Any]], rounds: int = 5) -> dict[Any, float]:
    """Each job's least seconds. They take turns, so that a busy moment hits all alike.

    Under `run.py compare` they also take turns with another tree's process. The result is then the
    median, as the least would favour whichever process met one quiet moment.
    """
    beside_another_tree = os.environ.get("TG_RSF_TURNS")
    seconds: dict[Any, list[float]] = {name: [] for name in jobs}
    for _ in range(sized(rounds, 1)):
        for name, job in jobs.items():
            if beside_another_tree:
                input(f"\n{WAITING}\n")
            seconds[name].append(timed(job)[0])
    summarise = median if beside_another_tree else min
    return {name: summarise(times) for name, times in seconds.items()}


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    start, result = time.perf_counter(), job()
    return time.perf_counter() - start, result


def traced(job: Callable[[], Any]) -> tuple[int, int, Any]:
    """The peak and the remaining bytes of NumPy and numba, which make all our large arrays."""
    tracemalloc.start()
    result = job()
    remaining, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak, remaining, result


def sampling_anew(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """A job with another seed at each call, since a Graph keeps the last seed's forests."""
    seeds = itertools.count()
    return lambda: function(*arguments, seed=next(seeds), **options)


def loss_below(par: float, figure: float) -> Any:
    """Return the figure as a cell, which is bold if it is below `par`."""
    return {"loss": figure} if figure < par else figure


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table as Markdown, and hand it to `run.py` if that started the script."""
    table = Table(title=title, header=list(header), rows=[list(row) for row in rows])
    # The round trip turns the scalars of NumPy and torch into plain numbers.
    table = json.loads(json.dumps(table, default=lambda scalar: scalar.item()))
    print(f"\n{markdown(table)}", end="", flush=True)
    if path := os.environ.get("TG_RSF_FIGURES"):
        with open(path, "a") as file:
            print(json.dumps([_running_part.get(), table]), file=file)


def run_parts(description: str | None, *parts: Callable[[], None]) -> None:
    """Run the parts that the command line names, or all, each starting with one thread."""
    names = [part.__name__ for part in parts]
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(names)}")
    chosen = parser.parse_args().parts or names
    if unknown := set(chosen) - set(names):
        parser.error(f"no such part: {', '.join(unknown)}")
    for name in chosen:
        torch.set_num_threads(1)
        _running_part.set(name)
        parts[names.index(name)]()
