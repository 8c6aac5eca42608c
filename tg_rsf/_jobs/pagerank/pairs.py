"""PageRank between given pairs, from both ends (Lofgren, Banerjee and Goel, 2016).

A push backwards from t leaves π(s, t) = p(s) + Σ π(s, w) r(w), and walks from s estimate that sum
over the residual r. Pilot walks say how far to push and how many walks to take. They are then
discarded, so the score is unbiased. A source with many pairs is solved for instead.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._problem.csr import to_scipy
from ..._problem.topology import GraphCache, Topology
from ..._runtime.arrays import Array, i64, u64
from ..._runtime.executor import Executor
from ..._runtime.hashing import scramble
from ..._runtime.jit import allocating_kernel, inlined, kernel
from ..._runtime.lanes import prefetch
from ..._sampling.wilson import Walk, choose, follow
from .push import (
    EPS,
    LEAST_VALUE,
    ONES,
    REACHED,
    RESIDUAL,
    THRESHOLD,
    WORK,
    Pusher,
    Queries,
    Ranking,
    Scratch,
    Transitions,
    begin,
    clear,
    spread,
)
from .solve import columns_at_once, reversed_graph, solve, work_of_a_solve

# By default, scores from the second number on get this standard error as a share of themselves.
# That is a median error below 4%.
_RELATIVE_ERROR = 0.05
_LEAST_SCORE = 1e-6
# The first push, which is enough for near pairs on citation graphs.
_FIRST_EPS = 3e-4
# Above this mean degree, scores are spread more thinly, and that eps falls as its square.
_SPARSE_DEGREE = 4
_LEAST_FIRST_EPS = 2e-5
# A push visits about this many entries over alpha * eps.
_PUSH_WORK = 0.05
# Each further round divides eps by this, and so costs up to that many times the push so far.
_EPS_STEP = 4.0
# A pair is scored in one call to a kernel, which Ctrl-C has to wait for.
_MOST_WORK = 1 << 26
# The work of a pair may grow to this many times the usual.
_MOST_EFFORT = 64
# A solver's tolerance over eps, which gives scores above 1e-6 at least the walks' accuracy.
_TOL_PER_EPS = 1e-3

# This many walks take their steps in turns, so that they wait for memory at the same time.
_WALKS_TOGETHER = 256
# This many are enough to judge their own variance.
PILOT_WALKS = 32
# A step looks at this many neighbours, which lie in about one cache line.
_WINDOW = 8
# That takes as long as this many entries of a push.
WORK_OF_A_STEP = 3
# Walks end once all but this share of them would have stopped.
_LEAST_ALIVE = 1e-5


class Effort(NamedTuple):
    """The first tolerance of a pair's push, and the most work that its pilots may ask for.

    If that is zero there are no pilots, and each pair has the same number of walks.
    """

    eps: float
    most_work: float


def forward_walk(graph: GraphCache) -> Walk:
    """Return the walk along a graph's edges. Its stops are a step on a loop or at a dead end."""

    def build() -> Walk:
        out = reversed_graph(graph).topology
        total = out.degree + out.loops
        stays = np.divide(out.loops, total, out=np.ones(total.size), where=total > 0)
        return out.matrix.indptr, out.matrix.indices, *out.alias_tables, stays, out.order

    return graph.get(("forward walk",), build)


def pair_scores(
    graph: GraphCache, pairs: Array, alpha: float, eps: float | None, executor: Executor
) -> Array:
    """Return each pair's score. Sources are solved for where that is cheaper than their pairs."""
    topology = graph.topology
    sources, targets = pairs
    density = topology.num_entries / max(topology.num_nodes, 1) / _SPARSE_DEGREE
    first_eps = eps or max(_FIRST_EPS / max(density, 1) ** 2, _LEAST_FIRST_EPS)
    # Each walk takes 1 / alpha steps.
    work = (_PUSH_WORK / first_eps + _WALKS_TOGETHER * WORK_OF_A_STEP) / alpha
    _, of_pair, counts = np.unique(sources, return_inverse=True, return_counts=True)
    solves = (work > _MOST_WORK) | (counts * work > work_of_a_solve(topology, alpha))[of_pair]

    scores = np.empty(sources.size)
    tol = max(first_eps * _TOL_PER_EPS, 1e-14)
    scores[solves] = _by_solves(graph, pairs[:, solves], alpha, tol, executor)
    if not solves.all():
        rest = np.flatnonzero(~solves)
        rest = rest[np.argsort(topology.rank[targets[rest]], kind="stable")]
        effort = Effort(first_eps, 0.0 if eps else float(min(_MOST_EFFORT * work, _MOST_WORK)))
        ends = topology.rank[pairs[:, rest]]
        scores[rest] = _from_both_ends(graph, ends, alpha, effort, work, executor)
    if not topology.directed and alpha < 1:
        # A pair that no walk happened to join must still rank above one that none could.
        first, second = topology.component[topology.rank[pairs]]
        scores[(first == second) & (scores <= 0)] = np.finfo(np.float32).tiny
    return scores


def _by_solves(
    graph: GraphCache, pairs: Array, alpha: float, tol: float, executor: Executor
) -> Array:
    sources, targets = pairs
    size = graph.topology.num_nodes
    width = columns_at_once(max(size, 1))
    distinct, column = np.unique(sources, return_inverse=True)
    scores = np.empty(sources.size)
    executor.progress.total = distinct.size
    for first in range(0, distinct.size, width):
        some = np.flatnonzero((first <= column) & (column < first + width))
        seeds = distinct[first : first + width]
        restart = np.zeros((size, seeds.size))
        restart[seeds, np.arange(seeds.size)] = 1.0
        solved = solve(graph, alpha, restart, tol, executor, whole=False)
        scores[some] = solved[targets[some], column[some] - first]
        scores[some] /= solved.sum(axis=0)[column[some] - first]
        executor.progress.advance(seeds.size)
    return scores


def _from_both_ends(
    graph: GraphCache, pairs: Array, alpha: float, effort: Effort, work: float, executor: Executor
) -> Array:
    """Score pairs that are in the topology's numbering, and sorted by their targets."""
    topology = graph.topology
    out = reversed_graph(graph).topology
    pusher = graph.get(
        ("backward pusher",),
        lambda: Pusher(topology.matrix, out.degree, topology.loops, topology.order, exponent=1.0),
    )
    forward = forward_walk(graph)
    # A walk stays at a dead end for good, which so counts alpha times.
    worth = pusher.walk.scale * np.where(pusher.dead_ends, alpha, 1.0)
    sources, targets = np.ascontiguousarray(pairs)
    ranking = Ranking(0, 0.0, topology.order, ONES)
    scores = np.empty(sources.size)
    step = max(int(_MOST_WORK / work / _MOST_EFFORT), 1)
    executor.progress.total = sources.size

    def score(first: int) -> None:
        some = slice(first, first + step)
        ends = sources[some], Queries(targets[some])
        with pusher.scratch() as scratch:
            _score_pairs(
                pusher.walk, scratch, ranking, forward, worth, alpha, effort, *ends, scores[some]
            )
        executor.progress.advance(scores[some].size)

    executor.each(score, range(0, sources.size, step))
    if not topology.directed:
        return scores / np.where(pusher.dead_ends[sources], alpha, 1.0)
    if pusher.dead_ends.any():
        scores /= graph.get(("kept", alpha), lambda: _kept(out, alpha, executor))[sources]
    return scores


def _kept(out: Topology, alpha: float, executor: Executor) -> Array:
    """Return the sum of each source's scores if walks are lost at dead ends."""
    degree = out.degree + out.loops
    step = (1 - alpha) / np.where(degree > 0, degree, 1.0)
    matrix = to_scipy(out.matrix)
    kept = np.ones(degree.size)
    for _ in range(math.ceil(-math.log(_LEAST_ALIVE) / alpha)):
        executor.check()
        kept = alpha + step * (matrix @ kept + out.loops * kept)
    return kept


@allocating_kernel
def _score_pairs(
    backward: Transitions,
    scratch: Scratch,
    ranking: Ranking,
    forward: Walk,
    worth: Array,
    alpha: float,
    effort: Effort,
    sources: Array,
    targets: Queries,
    out: Array,
) -> None:
    """Score pairs in which equal targets stand together, and share a push."""
    cursor = scratch.cursor
    largest = 0.0
    for i in range(sources.size):
        source = i64(sources[i])
        target = targets.seeds[i]
        key = u64(ranking.ids[source]) << u64(32) | u64(ranking.ids[target])
        is_due = i == 0 or target != targets.seeds[i - 1]
        if is_due:
            drop_held(scratch)
            clear(scratch, targets, i)
            begin(backward, scratch, targets, i, effort.eps)
        walks = i64(_WALKS_TOGETHER)
        while True:
            if is_due:
                spread(backward, scratch, ranking, alpha, False, i64(np.iinfo(np.int64).max))
                largest = fill_held(scratch, worth)
            pushed = scratch.score[source] * backward.scale[source] / backward.scale[target]
            unit = largest / backward.scale[target]
            if not effort.most_work:
                break
            mean, variance = mean_held(forward, scratch.held, source, alpha, i64(PILOT_WALKS), key)
            # The walks that count must not repeat a pilot's.
            key = scramble(key + u64(1))
            # A pilot may have missed the residual, so it counts as if it had met it once more.
            missed = alpha / PILOT_WALKS / 2
            allowed = _RELATIVE_ERROR * max(pushed + unit * (mean + missed), _LEAST_SCORE)
            needed = PILOT_WALKS * (variance + missed**2) * (unit / allowed) ** 2
            affordable = effort.most_work * alpha / WORK_OF_A_STEP
            walks = i64(max(min(needed, affordable), PILOT_WALKS))
            is_due = walks * WORK_OF_A_STEP / alpha > _EPS_STEP * cursor[WORK]
            if not is_due or walks <= 4 * PILOT_WALKS or cursor[WORK] > effort.most_work:
                break
            cursor[EPS] /= _EPS_STEP
        out[i] = pushed + unit * mean_held(forward, scratch.held, source, alpha, walks, key)[0]
    drop_held(scratch)
    clear(scratch, targets, i64(0))


@kernel
def fill_held(scratch: Scratch, worth: Array) -> float:
    """Write each residual times its `worth` to `held`, as a share of the largest, and return that.

    Walks read it at random, and in float32 it takes a quarter of the cache that `state` does.
    """
    touched = scratch.touched[: i64(scratch.cursor[REACHED])]
    largest = 0.0
    for node in touched:
        if scratch.state[node, THRESHOLD] < math.inf:
            largest = max(largest, scratch.state[node, RESIDUAL] * worth[node])
    factor = 1.0 / largest if largest > LEAST_VALUE else 0.0
    for node in touched:
        share = scratch.state[node, RESIDUAL] * worth[node] * factor
        # Subnormal numbers are slow, and a hub's residual is accounted for by its row.
        counts = (share > 1e-30) & (scratch.state[node, THRESHOLD] < math.inf)
        scratch.held[node] = share if counts else 0.0
    return largest


@kernel
def drop_held(scratch: Scratch) -> None:
    for node in scratch.touched[: i64(scratch.cursor[REACHED])]:
        scratch.held[node] = 0.0


@allocating_kernel
def mean_held(
    walk: Walk, held: Array, start: int, alpha: float, num_walks: int, key: np.uint64
) -> tuple[float, float]:
    """Estimate Σ π(start, w) held[w] by at least so many walks. Returns that and its variance.

    The walks are thinned out step by step as they would stop, and the rest weigh more. They end
    two at a time, and the differences between such twins give the variance.
    """
    indptr, indices, _, _, stays, ids = walk
    num_groups = -(-num_walks // _WALKS_TOGETHER)
    num_twins = -(-num_walks // (2 * num_groups))
    nodes = np.empty(2 * num_twins, np.uint32)
    points = np.empty(nodes.size)
    totals = np.empty(nodes.size)
    total = variance = 0.0
    key = scramble(key)
    draws = 0
    for _ in range(num_groups):
        for j in range(nodes.size):
            nodes[j] = start
            totals[j] = 0.0
        alive = 1.0
        while alive > _LEAST_ALIVE:
            count = u64(2 * math.ceil(num_twins * alive))
            alive *= 1.0 - alpha
            weight = alpha * alive / count / num_groups
            for j in range(count):
                points[j] = choose(walk, key, nodes[j], draws)
                draws += 1
                prefetch(indices, i64(indptr[nodes[j]]) + i64(points[j]))
            for j in range(count):
                totals[j] += weight * _mean_after(walk, held, nodes[j], points[j])
                nodes[j] = follow(walk, nodes[j], points[j])
                prefetch(indptr, nodes[j])
                prefetch(stays, nodes[j])
                prefetch(ids, nodes[j])
        for j in range(0, nodes.size, 2):
            total += totals[j] + totals[j + 1]
            variance += (totals[j] - totals[j + 1]) ** 2
    return alpha * held[start] + total, variance


@inlined
def _mean_after(walk: Walk, held: Array, node: int, point: float) -> float:
    """Estimate the mean of `held` after a step, from a window of the row that begins at `point`."""
    indptr = walk[0]
    if point < 0:
        return float(held[node])
    length = i64(indptr[node + u64(1)]) - i64(indptr[node])
    width = min(length, _WINDOW)
    total = 0.0
    for _ in range(width):
        total += held[follow(walk, node, point)]
        point += 1.0
        point -= length * (point >= length)
    return total / width
