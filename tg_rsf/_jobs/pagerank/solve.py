"""PageRank of all nodes at once, for when a push would visit the whole graph anyway.

Short walks and small graphs get Gauss-Seidel sweeps, and the rest go to the solver of `tol`. Here
walks are lost at dead ends. Dividing a result by its sum makes them restart instead.
"""

import math
from dataclasses import replace

import numpy as np

from ..._linalg.backend import NumbaBackend, ScaledMatrix
from ..._linalg.setup import ConvergenceError
from ..._linalg.sor import Sweeper
from ..._problem.options import Accuracy, SolverOptions
from ..._problem.topology import GraphCache, Topology
from ..._runtime.arrays import DOUBLE, SINGLE, Array, new_panels
from ..._runtime.executor import Executor
from ..._solve.prepared import prepare
from .push import check_invertible, out_degree

# A solver's pass costs each column of a block about as much as this share of a push's pass.
_WORK_PER_PASS = 0.2
# Rather than take more passes than this, the solver factorises the matrix.
_MOST_PASSES = 300
# The solver's blocks are widest for this many columns, whose scores take 16 to 24 bytes each.
_MOST_COLUMNS = 192
_MOST_SCORES = 1 << 24
# From this alpha on, sweeps are faster than the Krylov solver. The key is `directed`.
_LEAST_ALPHA_TO_SWEEP = {False: 0.5, True: 0.05}
# Below this size over alpha, all the sweeps take less time than the Krylov solver's set-up. They
# are called from Python, so each costs at least as much as the second number of entries.
_SMALL_SWEEP_WORK = 1 << 17
_LEAST_SWEEP_SIZE = 2000
# From the least alpha that sweeps alone are used for, this many reach the limit of rounding.
_MOST_SWEEPS = 3000
_SWEEPS_PER_CHECK = 6
# At the first tolerance the Krylov solver usually leaves an error of 1e-8 on a directed graph. The
# second is for where it does not.
_TOLS_BEFORE_SWEEPS = 1e-3, 1e-10
# Down to this tolerance, float32 can hold the solver's input and result.
_LEAST_TOL_IN_SINGLE = 1e-6


def reversed_graph(graph: GraphCache) -> GraphCache:
    """Return the graph whose rows hold the edges out of each node, in the same order of nodes."""

    def build() -> GraphCache:
        topology = graph.topology
        leaving = out_degree(topology)
        check_invertible(leaving + topology.loops, topology.order)
        if topology.directed:
            topology = replace(topology, matrix=topology.transposed, degree=leaving)
        return GraphCache(topology)

    return graph.get(("reversed",), build)


def work_of_a_solve(topology: Topology, alpha: float) -> float:
    """Return about how many entries a push visits in the time that one of many columns takes."""
    passes = 1 / alpha if topology.directed else 1 / math.sqrt(alpha)
    return _WORK_PER_PASS * min(passes, _MOST_PASSES) * topology.size


def solve(
    graph: GraphCache, alpha: float, restart: Array, tol: float, executor: Executor, whole: bool
) -> Array:
    """Return the scores for columns of restart weights that each sum to 1, in the user's order.

    If `whole`, `tol` bounds a column's error in the 1-norm, even after it is divided by its sum.
    Otherwise it bounds each entry's.
    """
    if alpha == 1:
        return restart.copy()
    topology = graph.topology
    # Krylov solvers gain where the walks are long and the graph is large.
    is_short = alpha >= _LEAST_ALPHA_TO_SWEEP[topology.directed]
    is_small = max(topology.size, _LEAST_SWEEP_SIZE) < alpha * _SMALL_SWEEP_WORK
    try:
        if is_short or is_small:
            return _by_sweeps(graph, alpha, restart, None, tol / 2, executor)
        if topology.directed:
            return _by_krylov_and_sweeps(graph, alpha, restart, tol, executor)
        of_norm = tol / (2 * math.sqrt(topology.num_nodes)) if whole else tol
        return _by_krylov(graph, alpha, restart, of_norm, executor)
    except ConvergenceError as error:
        raise ValueError(
            f"'alpha' is {alpha:g}, so walks are too long for rounding to leave the scores as "
            "accurate as is asked. Raise 'alpha', or any 'tol' that you passed."
        ) from error


def _by_krylov_and_sweeps(
    graph: GraphCache, alpha: float, restart: Array, tol: float, executor: Executor
) -> Array:
    """On a directed graph the Krylov solver's bounds are far too high, so sweeps give the proof."""

    def attempt(rough: float) -> Array:
        guess = _by_krylov(graph, alpha, restart, rough, executor)
        return _by_sweeps(graph, alpha, restart, guess, tol / 2, executor)

    usual, tight = _TOLS_BEFORE_SWEEPS
    try:
        return attempt(usual)
    except ConvergenceError:
        # Sweeps gain little each where walks are long, so only a better guess can help.
        return attempt(tight)


def _transitions(out: Topology) -> GraphCache:
    """Return the same walk with every degree 1, as the solver's bounds suffer from their range."""
    total = out.degree + out.loops
    total[total == 0] = 1.0
    weights = out.matrix.weights / total.repeat(np.diff(out.matrix.indptr))
    matrix = out.matrix._replace(weights=weights)
    return GraphCache(
        replace(out, matrix=matrix, degree=out.degree / total, loops=out.loops / total)
    )


def _by_krylov(
    graph: GraphCache, alpha: float, restart: Array, tol: float, executor: Executor
) -> Array:
    walk = reversed_graph(graph)
    if walk.topology.directed and walk.topology.matrix.weights.size:
        walk = graph.get(("transitions",), lambda: _transitions(reversed_graph(graph).topology))
    out = walk.topology
    degree = out.to_user_order(out.degree + out.loops)
    dead_ends = degree == 0
    q = np.where(dead_ends, 1.0, alpha / (1 - alpha) * degree)
    # Powers of ten let calls with similar tolerances share one operator.
    tol = 10.0 ** math.floor(math.log10(tol) + 1e-9)
    operator = prepare(walk, q, Accuracy(solver=SolverOptions(tol, tol)))
    single = tol >= _LEAST_TOL_IN_SINGLE and not out.directed
    x = np.ascontiguousarray(restart, SINGLE if single else DOUBLE)
    # The transposed map gives where the walks stop, and they always do at a dead end.
    scores = operator.apply(x, 1.0, 0, executor, transposed=True)[0]
    scores[dead_ends] *= alpha
    return np.maximum(scores, 0, out=scores)


def _by_sweeps(
    graph: GraphCache,
    alpha: float,
    restart: Array,
    guess: Array | None,
    tol: float,
    executor: Executor,
) -> Array:
    """Iterate on each node's flow, which is what it sends along a unit of weight, over alpha.

    After a sweep, the change in what leaves the nodes bounds the scores' error in the 1-norm.
    """
    topology = graph.topology
    leaving = reversed_graph(graph).topology.degree
    dead_ends = leaving + topology.loops == 0
    gain = (1 - alpha) / (leaving + alpha * topology.loops + dead_ends)
    to_score = alpha / (1 - alpha) * (leaving + topology.loops + dead_ends)
    size, count = restart.shape
    width = 1 if count == 1 else 4 if count <= 4 else 16
    matrix = ScaledMatrix(topology.matrix, topology.locality, gain)
    scores = np.empty_like(restart)

    def solve_block(first: int) -> None:
        columns = slice(first, first + width)
        used = min(width, count - first)
        given, flow = new_panels([size, size], DOUBLE, width)
        given["lanes"][:, used:] = flow["lanes"] = 0.0
        given["lanes"][:, :used] = restart[topology.order, columns] * gain[:, None]
        if guess is not None:
            flow["lanes"][:, :used] = guess[topology.order, columns] / to_score[:, None]
        sweeper = Sweeper(matrix, NumbaBackend(size, DOUBLE, width, executor.serial()))
        change = np.empty((size, width))
        for done in range(_MOST_SWEEPS):
            # Measuring the change costs about as much as a sweep, so most go without.
            measures = done % _SWEEPS_PER_CHECK == 0
            if measures:
                change[:] = flow["lanes"]
            sweeper.sweep(flow, given, 1.0)
            if measures:
                np.abs(np.subtract(change, flow["lanes"], out=change), out=change)
                error = np.einsum("i,ij->j", leaving, change)
                if (
                    error.max() <= tol
                    and (error <= tol * np.einsum("i,ij->j", to_score, flow["lanes"])).all()
                ):
                    break
        else:
            raise ConvergenceError
        flow["lanes"] *= to_score[:, None]
        scores[topology.order, columns] = flow["lanes"][:, :used]
        executor.progress.advance(used)

    executor.each(solve_block, range(0, count, width))
    return scores


def columns_at_once(num_nodes: int) -> int:
    """Return how many sources to solve for together."""
    return max(min(_MOST_COLUMNS, _MOST_SCORES // num_nodes), 1)
