"""`resistance` at its default against other ways to the same error, and `RSFSparsify` at work.

Errors are the RMS over the edges of the relative error. A peer runs briefly, and its time is scaled
to the samples that our error takes, or 2% where ours is exact. Projections use random signs on the
edges, and are told the early stop that costs them least. Only our times include the set-up.
"""

import math
import time
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse
import torch
from harness import (
    DATA,
    SMOKE,
    best_times,
    edge_index_of,
    gaussian,
    grid_graph,
    named_graph,
    print_table,
    random_graph,
    relative_error,
    run_parts,
    sized,
)
from scipy.sparse.csgraph import connected_components
from torch_geometric.data import Data

import tg_rsf
from tg_rsf._jobs.resistance.sparsification import inclusion_probabilities
from tg_rsf.transforms import RSFSparsify

GRAPHS = ("cora", "polblogs", "pubmed", "github", "bunny_mesh", "ny_roads")
PILOT_PROBES, MOST_ITERATIONS = 8, 12
# Our solver needs a positive q. The bias that this adds is not held against it.
SMALL_Q, TOLERANCES = 1e-3, (0.5, 0.2, 0.05, 0.01)


class Problem:
    """A graph without its isolated nodes, our resistances on it, and their time and error."""

    def __init__(self, matrix: Any) -> None:
        linked = np.flatnonzero(matrix.sum(axis=1))
        self.matrix = matrix = scipy.sparse.csr_array(matrix[linked][:, linked])
        self.edges = edge_index_of(scipy.sparse.triu(matrix))
        self.u, self.v = self.edges.numpy()
        nodes = scipy.sparse.eye_array(len(linked), format="csr")
        self.incidence = scipy.sparse.csr_array(nodes[self.u] - nodes[self.v])
        self.seconds = math.inf
        for _ in range(3 if matrix.nnz < 100_000 else 1):
            start = time.perf_counter()
            found = tg_rsf.resistance(self.edges, directed=False, progress=False)
            self.seconds = min(self.seconds, time.perf_counter() - start)
        self.value = found.value.numpy()
        self.squared_error = float((found.stderr / found.value).square().mean())
        self.target = self.squared_error or 0.02**2

    def squared_error_of(self, other: Any) -> float:
        """Against ours, less our own."""
        return max(float(np.mean((other / self.value - 1) ** 2)) - self.squared_error, 0.0)

    def seconds_for_projections(self, stages: list[tuple[float, Any]]) -> float:
        """From each stage's seconds a probe and its squared voltages; the last has converged."""
        best, converged = math.inf, stages[-1][1] / self.value
        variance = float(converged.var(axis=0, ddof=1).mean())
        for seconds, squares in stages:
            gap = squares / self.value - converged
            bias = float(np.mean(gap.mean(axis=0) ** 2 - gap.var(axis=0, ddof=1) / len(gap)))
            if bias < self.target:
                best = min(best, seconds * variance / (self.target - max(bias, 0.0)))
        return best


def conjugate_gradients(matrix: Any, precondition: Any, residual: Any) -> Iterator[Any]:
    solution, direction, before = np.zeros_like(residual), np.zeros_like(residual), 1.0
    while True:
        smoothed = precondition(residual)
        square = smoothed @ residual
        direction = smoothed + square / before * direction
        product, before = matrix @ direction, square
        length = square / (direction @ product)
        solution += length * direction
        residual -= length * product
        yield solution


def approximate_cholesky(problem: Problem) -> float:
    import approx_chol

    incidence, random = problem.incidence, np.random.default_rng(0)
    laplacian, divergence = (
        scipy.sparse.csr_array(m) for m in (incidence.T @ incidence, incidence.T)
    )
    start = time.perf_counter()
    factor = approx_chol.factorize(laplacian)
    set_up = time.perf_counter() - start
    seconds = np.empty((MOST_ITERATIONS, PILOT_PROBES))
    squares = np.empty((*seconds.shape, len(problem.u)), np.float32)
    for probe in range(PILOT_PROBES):
        start, spent = time.perf_counter(), 0.0
        rhs = divergence @ (2.0 * random.integers(2, size=len(problem.u), dtype=bool) - 1.0)
        for k, solution in zip(
            range(MOST_ITERATIONS), conjugate_gradients(laplacian, factor.solve, rhs), strict=False
        ):
            solved = time.perf_counter()
            squares[k, probe] = (incidence @ solution) ** 2
            spent += solved - start
            start = time.perf_counter()
            seconds[k, probe] = spent + start - solved
    return set_up + problem.seconds_for_projections(
        list(zip(seconds.min(axis=1), squares, strict=True))
    )


def our_solver(problem: Problem) -> float:
    graph, width = tg_rsf.Graph(problem.edges, directed=False), 2 * PILOT_PROBES
    incidence, stages = problem.incidence.astype(np.float32), []
    tg_rsf.exact(gaussian(graph.num_nodes, width), graph, q=SMALL_Q, tol=0.5, progress=False)
    for tol in TOLERANCES:
        start = time.perf_counter()
        signs = np.random.default_rng(0).integers(2, size=(len(problem.u), width), dtype=bool)
        rhs = torch.from_numpy(incidence.T @ (2 * signs.astype(np.float32) - 1)) / SMALL_Q
        solution = tg_rsf.exact(rhs, graph, q=SMALL_Q, tol=tol, progress=False)
        squares = (incidence @ solution.numpy()) ** 2
        stages.append(((time.perf_counter() - start) / width, squares.T))
    return problem.seconds_for_projections(stages)


def counting(problem: Problem) -> float:
    import networkit

    networkit.setNumberOfThreads(1)
    networkit.setSeed(0, False)
    graph = networkit.GraphFromCoo((problem.u, problem.v), n=problem.matrix.shape[0])
    graph.indexEdges()
    ids = [graph.edgeId(u, v) for u, v in problem.edges.T.tolist()]
    method = networkit.centrality.ApproxSpanningEdge(graph, 0.7)
    start = time.perf_counter()
    method.run()
    seconds = time.perf_counter() - start
    squared_error = problem.squared_error_of(np.array(method.scores())[ids])
    return seconds * squared_error / problem.target


def graph_named(name: str) -> tuple[str, Any]:
    if (DATA / f"{name}.npz").exists() and not SMOKE:
        return named_graph(name)
    return named_graph(name) if name in ("pubmed", "github") else ("grid", grid_graph(150))


def speed() -> None:
    peers = {"projections by approx-chol": approximate_cholesky} if find_spec("approx_chol") else {}
    peers["projections by our solver"] = our_solver
    if find_spec("networkit"):
        peers["NetworKit's `ApproxSpanningEdge`"] = counting
    our_solver(Problem(grid_graph(30)))  # Loads the kernels.
    rows, ratios = [], []
    for label, matrix in dict(map(graph_named, GRAPHS)).items():
        problem = Problem(matrix)
        ratios.append([peer(problem) / problem.seconds for peer in peers.values()])
        inverse = 1 / problem.matrix.sum(axis=1)
        formula = problem.squared_error_of(inverse[problem.u] + inverse[problem.v])
        errors = [100 * square**0.5 for square in (problem.squared_error, formula)]
        rows.append([label, errors[0], problem.seconds, *ratios[-1], errors[1]])
    rows.append(["geometric mean", "", "", *np.exp(np.log(ratios).mean(axis=0)), ""])
    header = ["graph", "our error, %", "seconds", *peers, "error of the guess 1/dᵤ + 1/dᵥ, %"]
    print_table("Times faster than each peer at equal error, on one thread", header, rows)


def growth() -> None:
    rows = []
    for label, make in ("grid", lambda n: grid_graph(round(n**0.5))), ("random", random_graph):
        graphs = {size: edge_index_of(make(size)) for size in (10_000, 100_000)}
        jobs = {n: partial(tg_rsf.resistance, e, progress=False) for n, e in graphs.items()}
        small, large = best_times(jobs, rounds=2).values()
        rows.append([label, small, large, large / small])
    header = ["graph", "seconds, 10⁴ nodes", "seconds, 10⁵ nodes", "times as long"]
    print_table("The time of `resistance` as the graph grows", header, rows)


def sample_by(scores: Any, data: Data, keep: float) -> Data:
    """Keep each edge independently, in proportion to its score, and reweight it."""
    scores = scores / scores.sum()
    chance = torch.from_numpy(inclusion_probabilities(scores, 0 * scores, keep * len(scores)))
    kept = torch.rand(len(chance)) < chance
    return Data(edge_index=data.edge_index[:, kept], edge_weight=1 / chance[kept])


def sparsify() -> None:
    torch.manual_seed(0)
    rows = []
    for label, matrix in map(named_graph, ("github", "astroph")):
        size, inverse = matrix.shape[0], 1 / np.maximum(matrix.sum(axis=1), 1)
        data = Data(edge_index=edge_index_of(scipy.sparse.triu(matrix)), num_nodes=size)
        (u, v), x = data.edge_index.numpy(), gaussian(size, 16)

        def smoothed(graph: Data, x: Any = x) -> list[Any]:
            return [
                tg_rsf.exact(
                    x, graph.edge_index, graph.edge_weight, **one, directed=False, tol=1e-3
                )
                for one in ({"q": 1.0}, {"alpha": 0.1})
            ]

        truth = smoothed(data)
        for keep in sized((0.5, 0.25), (0.5,)):
            sparser = {
                "by `RSFSparsify`": RSFSparsify(keep=keep, directed=False, progress=False)(data),
                "by degree": sample_by(inverse[u] + inverse[v], data, keep),
                "uniformly": sample_by(np.ones(len(u)), data, keep),
            }
            for name, graph in sparser.items():
                errors = [100 * e for e in map(relative_error, smoothed(graph), truth)]
                links = np.ones(graph.num_edges), graph.edge_index.numpy()
                parts = connected_components(scipy.sparse.coo_array(links, matrix.shape), False)[0]
                added = parts - connected_components(matrix)[0]
                rows.append([label, name, 100 * graph.num_edges / len(u), *errors, added])
    header = ["graph", "edges chosen", "kept, %", "change at q = 1, %", "change at α = 0.1, %"]
    header += ["new components"]
    print_table("How the smoothing of Gaussian noise changes on the sparser graph", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, speed, growth, sparsify)
