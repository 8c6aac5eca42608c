"""PageRank of all nodes at once, for when a push would visit the whole graph anyway.

Here walks are lost at dead ends. Dividing a result by its sum makes them restart instead.
"""

import math
from dataclasses import replace

import numpy as np

from ..._linalg.conditioning import ConvergenceError
from ..._problem.cache import GraphCache
from ..._problem.options import Accuracy, SolverOptions
from ..._problem.topology import Topology
from ..._runtime import tuning
from ..._runtime.arrays import DOUBLE, SINGLE, Array
from ..._runtime.executor import Executor
from ..._runtime.panels import new_panels
from ..._solve.prepared import prepare
from .checks import check_invertible
from .kernels.sweeps import sweep
from .push import Pusher, out_degree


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


class ForwardPusher(Pusher):
    """The walk along a graph's edges. `by_threshold` is set if its thresholds are stationary."""

    def __init__(self, out: Topology) -> None:
        super().__init__(out.matrix, out.degree, out.loops, out.order)
        # Mass in proportion to the degrees of an undirected graph stays where it is.
        counts_edges = not out.matrix.weights.size and np.isin(out.loops, (0, 1)).all()
        is_stationary = counts_edges and not out.directed
        self.by_threshold = descending(self.thresholds) if is_stationary else None


def descending(values: Array) -> Array:
    return np.argsort(-values).astype(np.uint32)


def forward_pusher(graph: GraphCache) -> ForwardPusher:
    return graph.get(("pusher",), lambda: ForwardPusher(reversed_graph(graph).topology))


def work_of_a_solve(topology: Topology, alpha: float) -> float:
    """Return about how many entries a push visits in the time that one of many columns takes."""
    passes = 1 / alpha if topology.directed else 1 / math.sqrt(alpha)
    return tuning.PUSH_WORK_PER_PASS * min(passes, tuning.PRODUCTS_WORTH_A_FACTOR) * topology.size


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
    is_short = alpha >= tuning.LEAST_ALPHA_TO_SWEEP[topology.directed]
    is_small = max(topology.size, tuning.LEAST_SWEEP_SIZE) < alpha * tuning.SMALL_SWEEP_WORK
    try:
        if is_short or is_small:
            return _by_sweeps(graph, alpha, restart, None, tol / 2, executor)
        if topology.directed:
            return _by_krylov_and_sweeps(graph, alpha, restart, tol, executor)
        of_norm = tol / (2 * math.sqrt(topology.num_nodes)) if whole else tol
        return _by_krylov(graph, alpha, restart, of_norm, executor)
    except ConvergenceError as error:
        way_out = "Raise 'alpha' or 'tol'." if whole else "Raise 'alpha'."
        raise ValueError(
            f"'alpha' is {alpha:g}, so walks are too long for rounding to leave the scores as "
            f"accurate as is asked. {way_out}"
        ) from error


def _by_krylov_and_sweeps(
    graph: GraphCache, alpha: float, restart: Array, tol: float, executor: Executor
) -> Array:
    """On a directed graph the Krylov solver's bounds are far too high, so sweeps give the proof."""

    def attempt(rough: float) -> Array:
        guess = _by_krylov(graph, alpha, restart, rough, executor)
        return _by_sweeps(graph, alpha, restart, guess, tol / 2, executor)

    usual, tight = tuning.TOLS_BEFORE_SWEEPS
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
    single = tol >= tuning.LEAST_TOL_IN_SINGLE and not out.directed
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
    topology, leaving = graph.topology, reversed_graph(graph).topology.degree
    dead_ends, count = leaving + topology.loops == 0, restart.shape[1]
    gain = (1 - alpha) / (leaving + alpha * topology.loops + dead_ends)
    to_score = alpha / (1 - alpha) * (leaving + topology.loops + dead_ends)
    width = 1 if count == 1 else 4 if count <= 4 else 16
    scores = np.empty_like(restart)

    def solve_block(first: int) -> None:
        given, flow, change = new_panels([gain.size, gain.size, 1], DOUBLE, width)
        columns, used = slice(first, first + width), min(width, count - first)
        given["lanes"][:, used:], flow["lanes"] = 0.0, 0.0
        given["lanes"][:, :used] = restart[topology.order, columns]
        if guess is not None:
            flow["lanes"][:, :used] = guess[topology.order, columns] / to_score[:, None]
        # The sums hardly change any more once the error is small, so they are measured once.
        allowed: Array | None = None
        for _ in range(tuning.MOST_SWEEPS):
            executor.check()
            sweep(topology.matrix, gain, leaving, given, flow, change)
            if allowed is None and change["lanes"].max() <= tol:
                allowed = tol * np.einsum("i,ij->j", to_score, flow["lanes"])
            if allowed is not None and (change["lanes"][0] <= allowed).all():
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
    return max(min(tuning.SOURCES_SOLVED_AT_ONCE, tuning.SOLVED_SCORES_AT_ONCE // num_nodes), 1)
