"""Small errors, and label propagation: where a converged answer is the point."""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import peers
import pyamg
import scipy.sparse
import torch
from harness import (
    best_times,
    edge_index_of,
    gaussian,
    grid_graph,
    named_graph,
    print_table,
    relative_error,
    run_parts,
    torch_csr,
)
from torch_geometric.nn import LabelPropagation

import tg_rsf
from tg_rsf.nn import RSFLabelPropagation


def amg_job(shifted: Any, rhs: np.ndarray, truth: np.ndarray, error: float) -> Any:
    """PyAMG's cycles under conjugate gradients, for one column, with its set-up done."""
    matrix = scipy.sparse.csr_matrix(shifted)
    matrix.indptr, matrix.indices = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
    candidate = np.sqrt(np.diff(matrix.indptr))[:, None]
    solver = pyamg.smoothed_aggregation_solver(matrix, B=candidate)
    errors: list[float] = []
    solver.solve(
        rhs,
        tol=error / 1e3,
        accel="cg",
        callback=lambda z: errors.append(np.linalg.norm(z - truth)),
    )
    cycles = 1 + int(np.argmax(np.array(errors) <= error * np.linalg.norm(truth)))
    return partial(solver.solve, rhs, tol=1e-30, maxiter=cycles, accel="cg")


def problems(names: list[str], columns: int) -> Iterator[tuple[list[str], dict[float, Any]]]:
    """For each graph and alpha, and each tolerance: our call, their system, x and the truth."""
    real = [(*named_graph(name), alpha) for name in names for alpha in (0.1, 0.01)]
    for label, matrix, alpha in [*real, ("200 × 200 grid", grid_graph(200), 0.001)]:
        size, graph = matrix.shape[0], tg_rsf.Graph(matrix)
        shifted = scipy.sparse.eye_array(size) - (1 - alpha) * peers.normalised(matrix)
        x = gaussian(size, columns)
        truth = tg_rsf.exact(x.double(), graph, alpha=alpha, tol=1e-8)
        by_tol = {}
        for tol, signal in ((1e-2, x), (1e-4, x), (1e-6, x.double())):
            ours = partial(tg_rsf.smooth, signal, graph, alpha=alpha, tol=tol, progress=False)
            by_tol[tol] = ours, shifted, signal, alpha, truth
        yield [label, str(alpha), str(columns)], by_tol


def conjugate_gradients() -> None:
    rows = []
    for row, by_tol in chain(*(problems(["pubmed", "github"], columns) for columns in (1, 32))):
        ratios = []
        for tol, (ours, shifted, x, alpha, truth) in by_tol.items():
            # The peer is told its true error, while `tol` has to prove its own.
            iteration = partial(peers.conjugate_gradients, torch_csr(shifted, x.dtype), x, alpha)
            theirs = peers.stopped_at(iteration, len(peers.errors_until(iteration, truth, tol)))
            seconds = best_times({"ours": ours, "theirs": theirs}, 3)
            ratios.append(seconds["theirs"] / seconds["ours"])
        rows.append([*row, *ratios])
    title = "smooth(tol=...): times faster than conjugate gradients on torch CSR"
    print_table(title, ["graph", "alpha", "columns", "10⁻²", "10⁻⁴", "10⁻⁶"], rows)


def multigrid() -> None:
    rows = []
    for row, by_tol in chain(*(problems(["pubmed"], columns) for columns in (1, 32))):
        ratios = []
        for tol in (1e-4, 1e-6):
            ours, shifted, x, alpha, truth = by_tol[tol]
            theirs = amg_job(shifted, alpha * x[:, 0].double().numpy(), truth[:, 0].numpy(), tol)
            seconds = best_times({"ours": ours, "theirs": theirs}, 2)
            ratios.append(x.size(1) * seconds["theirs"] / seconds["ours"])
        rows.append([*row, *ratios])
    title = "smooth(tol=...): times faster than PyAMG, without its set-up"
    print_table(title, ["graph", "alpha", "columns", "10⁻⁴", "10⁻⁶"], rows)


def labels() -> None:
    rows = []
    for label, matrix in map(named_graph, ["pubmed", "github"]):
        size, edge_index = matrix.shape[0], edge_index_of(matrix)
        y, mask = torch.arange(size) % 8, gaussian(size) > 2.33
        graph, scale = (
            tg_rsf.Graph(matrix),
            scipy.sparse.diags_array(matrix.sum(axis=1).clip(1) ** -0.5),
        )
        adj_t = torch_csr(scale @ matrix @ scale)
        for alpha in (0.9, 0.99):
            ours = partial(RSFLabelPropagation(alpha=alpha, seed=0), y, graph, mask)
            truth = RSFLabelPropagation(alpha=alpha, tol=1e-6)(y, graph, mask)
            error = relative_error(ours(), truth)
            seeds = torch.nn.functional.one_hot(y).float() * mask[:, None]
            iteration = partial(peers.power, adj_t, seeds, 1 - alpha, 1.0)
            layers = len(peers.errors_until(iteration, truth, error))
            timed = min(layers, 50)
            pygs = LabelPropagation(timed, alpha)
            # Any weights keep PyG from normalising again.
            jobs = {
                "ours": ours,
                "edge_index": partial(pygs, y, edge_index, mask, adj_t.values()),
                "CSR": partial(pygs, y, adj_t, mask, adj_t.values()),
            }
            seconds = best_times(jobs, 3)
            ratios = [seconds[k] * layers / timed / seconds["ours"] for k in ("edge_index", "CSR")]
            rows.append([label, str(alpha), f"{error:.3%}", layers, *ratios])
    header = ["graph", "alpha", "our error", "PyG's layers", "on edge_index", "on CSR"]
    print_table("Labels, 8 classes on 1% of the nodes: times faster than PyG's layer", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, conjugate_gradients, multigrid, labels)
