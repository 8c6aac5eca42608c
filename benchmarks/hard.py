"""Hard systems beside approximate Cholesky, a sparse direct solver and algebraic multigrid.

Every side starts from SciPy's matrix, so all set-up counts. Peers stop at the first iteration with
an error of 1e-6, and we take the loosest `tol` that reaches it. To prove it takes longer.
"""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from statistics import geometric_mean
from typing import Any

import numpy as np
import scipy.sparse
from harness import (
    best_times,
    gaussian,
    grid_graph,
    loss_below,
    named_graph,
    print_table,
    run_parts,
    sized,
    timed,
    traced,
)
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree
from skimage.data import camera

import tg_rsf

ERROR, MOST_ITERATIONS, KNOWN_NODES = 1e-6, 100, 200
PEERS = ["approx-chol", "splu", "PyAMG"]


def image_graph() -> Any:
    pixels = camera()[:: sized(1, 32), :: sized(1, 32)] / 255
    links, values = grid_graph(len(pixels)).tocoo(), pixels.ravel()
    weights = np.exp(-1000 * (values[links.row] - values[links.col]) ** 2) + 1e-10
    return scipy.sparse.csr_array((weights, (links.row, links.col)))


def knn_graph() -> Any:
    """Uniform points, since the outliers of normal ones would leave the peers no true answer."""
    size = sized(100_000, 1000)
    points = np.random.default_rng(0).random((size, 2))
    distance, source = (part[:, 1:].ravel() for part in KDTree(points).query(points, 11))
    weights = np.exp(-((distance / distance.mean()) ** 2))
    matrix = scipy.sparse.csr_array((weights, (source, np.arange(size).repeat(10))))
    return matrix.maximum(matrix.T)


def graphs() -> Iterator[tuple[str, Any]]:
    yield "700 × 700 grid", grid_graph(700)
    yield sized(partial(named_graph, "ny_roads"), lambda: ("grid", grid_graph(20)))()
    yield "512² image", image_graph()
    yield "kNN, 10⁵ points", knn_graph()
    yield named_graph("cnr2000")


def under_cg(set_up: Callable[[Any], Any], system: Any, rhs: Any, truth: Any, goal: float) -> Any:
    """The seconds of the set-up, and of one column; the checks of the error do not count."""
    first, precondition = timed(partial(set_up, system))
    z, residual, direction, before, seconds = 0 * rhs, rhs.copy(), 0 * rhs, 1.0, 0.0
    for _ in range(MOST_ITERATIONS):
        start, step = time.perf_counter(), precondition(residual)
        rho = residual @ step
        direction *= rho / before
        direction += step
        product, before = system @ direction, rho
        alpha = rho / (direction @ product)
        z += alpha * direction
        residual -= alpha * product
        seconds += time.perf_counter() - start
        if np.linalg.norm(z - truth) <= goal:
            return first, seconds
    return None


def peer_times(system: Any, rhs: Any, truth: Any, goal: float, direct: bool) -> dict[str, Any]:
    """Seconds for 1 column and for 16. The iterative peers take the columns one at a time."""
    import pyamg

    system = scipy.sparse.csr_matrix(system)
    system.indices, system.indptr = system.indices.astype("i4"), system.indptr.astype("i4")
    set_ups = {"PyAMG": lambda a: pyamg.ruge_stuben_solver(a).aspreconditioner().matvec}
    if not direct:
        # Classical coarsening fills in around hubs, as a direct solver does.
        set_ups["PyAMG"] = lambda a: (
            pyamg.smoothed_aggregation_solver(a, smooth=None).aspreconditioner().matvec
        )
    if find_spec("approx_chol"):
        import approx_chol

        set_ups["approx-chol"] = lambda a: approx_chol.factorize(a).solve
    found = {}
    for name, set_up in set_ups.items():
        if parts := under_cg(set_up, system, rhs[:, 0].copy(), truth, goal):
            found[name] = parts[0] + parts[1], parts[0] + 16 * parts[1]
    if direct:
        options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        first, lu = timed(partial(splu, system.tocsc(), "MMD_AT_PLUS_A", **options))
        found["splu"] = [first + timed(partial(lu.solve, b))[0] for b in (rhs[:, 0], rhs)]
    return found


def race(label: str, matrix: Any, q: float | None) -> list[Any]:
    size = matrix.shape[0]
    x, laplacian = gaussian(size, 16).double(), scipy.sparse.diags_array(matrix.sum(1)) - matrix
    free = np.ones(size, bool)
    if q is None:
        component = scipy.sparse.csgraph.connected_components(matrix)[1]
        free[np.random.default_rng(0).choice(size, KNOWN_NODES, replace=False)] = False
        free[np.unique(component, return_index=True)[1]] = False
        ours = partial(tg_rsf.interpolate, known=~free, edge_index=matrix, progress=False)
        system, rhs = laplacian[free][:, free], matrix[free][:, ~free] @ x.numpy()[~free]
    else:
        ours = partial(tg_rsf.smooth, edge_index=matrix, q=q, progress=False)
        system, rhs = laplacian + q * scipy.sparse.eye_array(size), q * x.numpy()
    truth = ours(x[:, 0], tol=1e-8)
    goal = ERROR * float(truth.norm())
    for tol in (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6):
        one, result = timed(partial(ours, x[:, 0], tol=tol))
        if (result - truth).norm() <= goal:
            break
    seconds = one, timed(partial(ours, x, tol=tol))[0]
    peers = peer_times(system, rhs, truth.numpy()[free], goal, "cnr2000" not in label)
    ratios = [peers[p][k] / seconds[k] if p in peers else "" for p in PEERS for k in (0, 1)]
    proven = timed(partial(ours, x[:, 0], tol=ERROR))[0]
    return [label, proven, *seconds, *ratios]


def warm_up() -> None:
    for columns in (1, 16):
        x = gaussian(grid_graph(30).shape[0], columns).double()
        for tol in (None, 1e-6):
            tg_rsf.smooth(x, grid_graph(30), q=1e-5, tol=tol, progress=False)


def against_peers(q: float | None) -> None:
    warm_up()
    rows = []
    for label, matrix in graphs():
        rows.append(race(label, matrix, q))
        print(*rows[-1], file=sys.stderr, flush=True)  # The table takes minutes.
    columns = [[cell for cell in column if cell] for column in zip(*rows, strict=True)][4:]
    rows.append(["geometric mean", "", "", "", *(geometric_mean(c) if c else "" for c in columns)])
    header = [
        "graph",
        "our seconds, 1, with proof",
        "our seconds, 1",
        "our seconds, 16",
        *(f"{p}, {n}" for p in PEERS for n in (1, 16)),
    ]
    rows = [row[:4] + [ratio and loss_below(1, ratio) for ratio in row[4:]] for row in rows]
    job = "in interpolation" if q is None else f"at q = {q:g}"
    print_table(f"Times faster {job}, to an error of 1e-6, on 1 and on 16 columns", header, rows)


def small_q() -> None:
    against_peers(1e-4)


def tiny_q() -> None:
    against_peers(1e-6)


def interpolation() -> None:
    against_peers(None)


def growth() -> None:
    warm_up()
    rows = []
    for label, matrix in graphs():
        x, row = gaussian(matrix.shape[0]).double(), [label]
        for tol in (None, 1e-6):
            smooth = partial(tg_rsf.smooth, x, matrix, tol=tol, progress=False)
            row.append(timed(partial(smooth, q=1e-6))[0] / timed(partial(smooth, q=1e-2))[0])
        _, graph_bytes, graph = traced(partial(tg_rsf.Graph, matrix))
        kept = traced(partial(tg_rsf.Smoother, graph, q=1e-9, tol=1e-6, progress=False))[1]
        rows.append([*row, kept / graph_bytes])
    header = ["graph", "default", "tol = 1e-6", "memory kept, over the Graph's"]
    print_table("Time at q = 1e-6 over that at 1e-2, on one column", header, rows)


def size() -> None:
    warm_up()
    rows = []
    for side in (250, 500, 1000):
        matrix = grid_graph(side)
        x = gaussian(matrix.shape[0]).double()
        jobs = {tol: partial(tg_rsf.smooth, x, matrix, q=1e-6, tol=tol) for tol in (None, 1e-6)}
        rows.append([len(x), *(1e6 * each / len(x) for each in best_times(jobs, 2).values())])
    print_table("µs a node on a grid, at q = 1e-6", ["nodes", "default", "tol = 1e-6"], rows)


if __name__ == "__main__":
    run_parts(__doc__, small_q, tiny_q, interpolation, growth, size)
