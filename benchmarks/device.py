"""A training step with `RSFPropagate` beside PyG's `APPNP(K=10)`, on a GPU if there is one.

Usage: python benchmarks/device.py [step] [host]

Without a GPU the torch backend runs on CPU tensors. That shows its error, and nothing of its speed
on a GPU.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import scipy.sparse
import torch
from harness import (
    best_times,
    edge_index_of,
    gaussian,
    named_graph,
    print_table,
    random_graph,
    relative_error,
    run_parts,
    sized,
    torch_csr,
)
from torch import Tensor
from torch_geometric.nn import APPNP

import tg_rsf
from tg_rsf._cuda.estimator import DeviceEstimator
from tg_rsf._problem.options import Accuracy, EstimatorOptions
from tg_rsf._problem.system import Teleport
from tg_rsf._runtime.executor import Executor, run_job
from tg_rsf._solve.prepared import prepare
from tg_rsf.nn import RSFPropagate

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
THREADS = torch.get_num_threads()
# The size of ogbn-arxiv: nodes, edges a node, input features and classes.
NODES, EDGES_PER_NODE, FEATURES, CLASSES = 170_000, 6.8, 128, 40
ALPHA = 0.1
# Steps run back to back, as forests are sampled for one during the one before.
STEPS = sized(50 if DEVICE.type == "cuda" else 1, 1)

Propagation = Callable[[Tensor], Tensor]


def training(propagate: Propagation, x: Tensor, y: Tensor) -> Callable[[], None]:
    model = torch.nn.Linear(FEATURES, CLASSES, device=DEVICE)
    optimizer = torch.optim.Adam(model.parameters())

    def steps() -> None:
        for _ in range(STEPS):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(propagate(model(x)), y).backward()
            optimizer.step()
        if DEVICE.type == "cuda":
            torch.cuda.synchronize()

    return steps


def serving(*device_types: str) -> Any:
    """A decorator under which the torch backend serves tensors of these device types alone."""
    return mock.patch("tg_rsf._cuda.estimator.DEVICE_TYPES", frozenset(device_types))


def race(label: str, matrix: Any) -> None:
    size, edge_index = matrix.shape[0], edge_index_of(matrix)
    probe = gaussian(size, CLASSES)
    truth = tg_rsf.exact(probe, edge_index, alpha=ALPHA, progress=False)
    edge_index, adjacency = edge_index.to(DEVICE), torch_csr(matrix).to(DEVICE)
    x, y = gaussian(size, FEATURES).to(DEVICE), torch.randint(CLASSES, (size,), device=DEVICE)

    theirs = partial(APPNP, 10, ALPHA, cached=True)
    ours = partial(RSFPropagate, alpha=ALPHA, cached=True, progress=False)
    contenders = {
        "APPNP(K=10), edge list": (theirs(), edge_index, serving()),
        "APPNP(K=10), CSR": (theirs(), adjacency, serving()),
        "RSFPropagate, torch backend": (ours(), edge_index, serving(DEVICE.type)),
        "RSFPropagate, numba backend": (ours(), edge_index, serving()),
    }
    errors, jobs = {}, {}
    for name, (layer, graph, on_its_backend) in contenders.items():
        propagate = partial(layer.to(DEVICE), edge_index=graph)
        # This call also fills the layer's cache.
        errors[name] = relative_error(on_its_backend(propagate)(probe.to(DEVICE)).cpu(), truth)
        jobs[name] = on_its_backend(training(propagate, x, y))
    times = best_times(jobs, 5 if DEVICE.type == "cuda" else 1)
    peer = min((name for name in times if "APPNP" in name), key=times.get)
    where = torch.cuda.get_device_name() if DEVICE.type == "cuda" else "the CPU (no GPU here)"
    print_table(
        f"A step of a linear model on {where}, {THREADS} threads. {label}: {size:,} nodes, "
        f"{matrix.nnz:,} entries, {CLASSES} columns",
        ["layer", "ms", "over APPNP's best", "error, %", "over APPNP's"],
        [
            [name, 1e3 * t / STEPS, t / times[peer], 100 * e, e / errors[peer]]
            for (name, t), e in zip(times.items(), errors.values(), strict=True)
        ],
    )


def step() -> None:
    """Ten iterations all but converge on a random graph, and fall short on a citation graph."""
    torch.set_num_threads(THREADS)
    torch.manual_seed(0)
    label, citations = named_graph("pubmed")
    copies = sized(round(NODES / citations.shape[0]), 1)
    race(f"{copies} copies of {label}", scipy.sparse.block_diag([citations] * copies))
    race("Random edges", random_graph(NODES, EDGES_PER_NODE, tail=2))


def host() -> None:
    """The CPU's share of a step, which no GPU can shorten and a step can only overlap."""
    edge_index = edge_index_of(random_graph(NODES, EDGES_PER_NODE, tail=2))
    accuracy = Accuracy(estimator=EstimatorOptions())
    prepared = prepare(tg_rsf.Graph(edge_index)._cache, Teleport(ALPHA, 0.5, True), accuracy)
    forests, seeds = DeviceEstimator(prepared.method(Executor()), DEVICE).forests, itertools.count()

    def sample(num_threads: int) -> None:
        torch.set_num_threads(num_threads)
        run_job(partial(forests.forests, next(seeds)), 0, False)

    sample(1)
    times = best_times({count: partial(sample, count) for count in sorted({1, THREADS})}, 10)
    rows = [[count, 1e3 * seconds] for count, seconds in times.items()]
    print_table("Sampling one step's forests and laying them out", ["threads", "ms"], rows)


if __name__ == "__main__":
    run_parts(__doc__, step, host)
