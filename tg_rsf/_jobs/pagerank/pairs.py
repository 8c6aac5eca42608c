"""PageRank between given pairs, from both ends (Lofgren, Banerjee and Goel, 2016)."""

import math

import numpy as np

from ..._problem.cache import GraphCache
from ..._problem.csr import to_scipy
from ..._problem.topology import Topology
from ..._runtime import tuning
from ..._runtime.arrays import Array
from ..._runtime.executor import Executor
from .kernels.pairs import score_pairs
from .kernels.records import Ranking
from .push import ONES, Pusher, from_each
from .solve import columns_at_once, reversed_graph, solve, work_of_a_solve


def pair_scores(
    graph: GraphCache, pairs: Array, alpha: float, eps: float | None, executor: Executor
) -> Array:
    """Return each pair's score. Sources are solved for where that is cheaper than their pairs."""
    topology, (sources, targets), scores = graph.topology, pairs, np.empty(pairs.shape[1])
    density = topology.num_entries / max(topology.num_nodes, 1) / tuning.PAIR_SPARSE_DEGREE
    eps = eps or max(tuning.PAIR_EPS / max(density, 1) ** 2, tuning.LEAST_PAIR_EPS)
    _, of_pair, counts = np.unique(sources, return_inverse=True, return_counts=True)
    # A push ends up with about this much work, and each walk takes 1 / alpha steps.
    each = (tuning.PAIR_PUSH_WORK / eps + tuning.PAIR_WALKS) / alpha
    # A pair is one call to a kernel, so Ctrl-C would have to wait for a longer one.
    too_long = each > tuning.MOST_WORK_OF_A_PAIR
    solves = too_long | (counts * each > work_of_a_solve(topology, alpha))[of_pair]
    scores[solves] = _by_solves(graph, sources[solves], targets[solves], alpha, eps, executor)
    if not solves.all():
        rest = np.flatnonzero(~solves)
        rest = rest[np.argsort(topology.rank[targets[rest]], kind="stable")]
        ends = topology.rank[sources[rest]], topology.rank[targets[rest]]
        scores[rest] = _from_both_ends(graph, *ends, alpha, eps, each, executor)
    if not topology.directed and alpha < 1:
        # A pair that no walk happened to join must still rank above one that none could.
        first, second = topology.component[topology.rank[pairs]]
        scores[(first == second) & (scores <= 0)] = np.finfo(np.float32).tiny
    return scores


def _by_solves(
    graph: GraphCache, sources: Array, targets: Array, alpha: float, eps: float, executor: Executor
) -> Array:
    size, scores = graph.topology.num_nodes, np.empty(sources.size)
    distinct, column = np.unique(sources, return_inverse=True)
    width = columns_at_once(max(size, 1))
    executor.progress.total, by_column = distinct.size, np.argsort(column, kind="stable")
    bounds = np.searchsorted(column[by_column], np.arange(width, distinct.size, width))
    for first, some in zip(
        range(0, distinct.size, width), np.split(by_column, bounds), strict=False
    ):
        seeds = distinct[first : first + width]
        restart = np.zeros((size, seeds.size))
        restart[seeds, np.arange(seeds.size)] = 1.0
        tol = max(eps * tuning.PAIR_TOL_PER_EPS, 1e-14)
        solved = solve(graph, alpha, restart, tol, executor, whole=False)
        scores[some] = solved[targets[some], column[some] - first]
        scores[some] /= solved.sum(axis=0)[column[some] - first]
        executor.progress.advance(seeds.size)
    return scores


def _from_both_ends(
    graph: GraphCache,
    sources: Array,
    targets: Array,
    alpha: float,
    eps: float,
    work: float,
    executor: Executor,
) -> Array:
    """Score pairs that are in the topology's numbering, and sorted by their targets."""
    topology, out = graph.topology, reversed_graph(graph).topology
    pusher = graph.get(
        ("backward pusher",),
        lambda: Pusher(topology.matrix, out.degree, topology.loops, topology.order, exponent=1.0),
    )
    # A walk stays where it is on a loop, and for good at a dead end, which so counts alpha times.
    scale, dead_ends = pusher.walk.scale, pusher.dead_ends
    stays = np.where(dead_ends, 1.0, topology.loops * scale)
    forward = out.matrix.indptr, out.matrix.indices, *out.alias_tables, stays, topology.order
    worth = scale * np.where(dead_ends, alpha, 1.0)
    # The walks are thinned out step by step as they would stop, and the rest weigh more.
    alive = (1 - alpha) ** np.arange(math.ceil(tuning.PAIR_STEPS_TIMES_ALPHA / alpha))
    walkers = np.ceil(tuning.PAIR_WALKS * alive).clip(1).astype(np.int64)
    shares, scores = alpha * alive / walkers, np.empty(sources.size)
    queries, ranking = from_each(targets), Ranking(0, 0.0, topology.order, ONES)
    step = max(int(tuning.MOST_WORK_OF_A_PAIR / work / 16), 1)
    executor.progress.total = sources.size

    def score(first: int) -> None:
        some = scores[first : first + step]
        with pusher.scratch() as scratch:
            backward = pusher.walk, scratch, queries, ranking
            walks = forward, worth, walkers, shares
            score_pairs(*backward, *walks, alpha, eps, sources, first, some)
        executor.progress.advance(some.size)

    executor.each(score, range(0, sources.size, step))
    if topology.directed and dead_ends.any():
        scores /= graph.get(("kept", alpha), lambda: _kept(out, alpha, executor))[sources]
    return scores / np.where(dead_ends[sources] & (not topology.directed), alpha, 1.0)


def _kept(out: Topology, alpha: float, executor: Executor) -> Array:
    """Return the sum of each source's scores if walks are lost at dead ends."""
    degree = out.degree + out.loops
    step = (1 - alpha) / np.where(degree > 0, degree, 1.0)
    matrix, kept = to_scipy(out.matrix), np.ones(degree.size)
    for _ in range(math.ceil(tuning.PAIR_STEPS_TIMES_ALPHA / alpha)):
        executor.check()
        kept = alpha + step * (matrix @ kept + out.loops * kept)
    return kept
