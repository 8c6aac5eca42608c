"""Rows of PageRank for which the user gave no tolerance: push until each is good enough.

A ranking must be settled, and any other row must hold nearly all of its mass. Where the push would
visit the whole graph for that, the row is solved for.

A push bounds what a score lacks by the node's degree times eps. For hubs that is far too high, so
on a power-law graph nearly every ranking would need a solve. On a large undirected graph the few
nodes in doubt get confidence intervals instead, from walks that cost the same at any size.
"""

from collections.abc import Iterator

import numpy as np

from ..._problem.topology import GraphCache
from ..._runtime.arrays import Array
from ..._runtime.executor import Executor
from ..._runtime.memory import require_memory
from .pairs import PILOT_WALKS, WORK_OF_A_STEP, drop_held, fill_held, forward_walk, mean_held
from .push import REACHED, RESIDUAL, WORK, Pusher, Queries, Scratch
from .solve import columns_at_once, reversed_graph, solve, work_of_a_solve
from .sparse_rows import (
    BYTES_PER_EDGE,
    LACK_BESIDE_BEST,
    NEVER,
    ONE_MISS_IN,
    Goal,
    OpenRanking,
    PushTask,
    RowBlock,
    RowFilter,
    pushed_rows,
    with_hubs,
)

# A row without a ranking holds 99% of its mass, even after rounding to float32.
_LEAST_MASS = 0.9901
# If it is solved for, its errors add up to this. Rounding allows that down to the second number.
_SOLVED_ROW_ERROR = 1e-6
_LEAST_ALPHA_TO_SOLVE = 1e-6
# Such a solve costs about this many times the rough one of a ranking.
_SOLVED_ROW_WORK = 4
# The lengths of this many rows tell whether all of them will fit in memory.
_ROWS_TO_JUDGE_BY = 16

# A row is pushed for at least this much work, which is about what a call to the solver costs.
_LEAST_PATIENCE = 1 << 15
# The errors of all solved scores together are at most this share of their ranking's last, which
# rounding allows down to the second number.
_SOLVED_RANKING_ERROR = 0.1
_LEAST_SOLVED_SCORE = 1e-10

# Walks settle a typical ranking in the time of this much work, so a cheaper solve goes first.
_LEAST_SOLVE_FOR_WALKS = 1 << 18
# Below this much work, another round of pushes costs less than a return to Python.
_WORK_BEFORE_WALKS = 1 << 14
# Walks may take this many times the work of the push. After that, pushing on gains more.
_WALKS_PER_PUSH = 6
# An interval reaches this many standard errors to each side. It is wider by as many walks that
# each meet the largest residual, which covers what is too rare for the sample to show.
_CONFIDENCE = 3.0
# Sampled scores that differ by less than this share count as equal.
_SAMPLED_TIE = 5e-3


def forward_pusher(graph: GraphCache) -> Pusher:
    """Return the walk along a graph's edges."""
    out = reversed_graph(graph).topology
    return graph.get(("pusher",), lambda: Pusher(out.matrix, out.degree, out.loops, out.order))


def nearly_whole_rows(
    graph: GraphCache, task: PushTask, alpha: float, executor: Executor
) -> Iterator[RowBlock]:
    """Yield the task's rows, each of which would hold 99% of its mass if no node were ruled out."""
    patience = _LEAST_PATIENCE + _SOLVED_ROW_WORK * int(work_of_a_solve(graph.topology, alpha))
    goal = Goal(_LEAST_MASS, patience=patience if alpha >= _LEAST_ALPHA_TO_SOLVE else NEVER)
    task = task._replace(goal=goal)
    count = task.queries.num_rows
    size = graph.topology.num_nodes
    if count > 4 * _ROWS_TO_JUDGE_BY and BYTES_PER_EDGE * count * size > 1 << 28:
        sample = np.random.default_rng(0).choice(task.queries.seeds, _ROWS_TO_JUDGE_BY)
        blocks = _finished_rows(graph, task._replace(queries=Queries(sample)), alpha, executor)
        length = sum(block.values.size for block in blocks) // _ROWS_TO_JUDGE_BY
        # The latest rows are held beside the result, which grows ahead of them.
        require_memory(
            2 * BYTES_PER_EDGE * count * length,
            f"With 99% of each source's mass, {count:,} rows of about {length:,} scores",
            "Set 'top_k', pass fewer 'sources', or pass an 'eps' to leave out the small scores.",
        )
    return _finished_rows(graph, task, alpha, executor)


def settled_rows(
    graph: GraphCache, task: PushTask, alpha: float, executor: Executor
) -> Iterator[RowBlock]:
    """Yield the task's rows, in each of which at least 95% are truly among the `top_k`."""
    lack, by_lack = graph.get(("lack", alpha), lambda: _lack(graph, alpha, executor))
    scale = task.keep.scale
    largest = float(scale.max()) if scale.size else 1.0
    solve_work = int(work_of_a_solve(graph.topology, alpha))
    has_walks = not graph.topology.directed and solve_work >= _LEAST_SOLVE_FOR_WALKS
    goal = Goal(
        lack=lack,
        by_lack=_descending(lack * scale) if scale.size else by_lack,
        largest_scale=largest,
        work_before_walks=_WORK_BEFORE_WALKS if has_walks else NEVER,
        patience=_LEAST_PATIENCE + solve_work,
        solvable=_LEAST_SOLVED_SCORE * largest,
    )
    task = with_hubs(forward_pusher(graph), task._replace(goal=goal), executor)
    if has_walks:
        task = task._replace(settle=_Race(graph, task, alpha, executor).settle)
    return _finished_rows(graph, task, alpha, executor)


def _descending(values: Array) -> Array:
    return np.argsort(-values).astype(np.uint32)


def _lack(graph: GraphCache, alpha: float, executor: Executor) -> tuple[Array, Array]:
    """Return each node's score if all nodes held their thresholds, and the nodes by that."""
    topology = graph.topology
    lack = forward_pusher(graph).thresholds
    # Mass in proportion to the degrees of an undirected graph stays where it is.
    counts_edges = not topology.matrix.weights.size and np.isin(topology.loops, (0, 1)).all()
    if topology.directed or not counts_edges:
        total = lack.sum()
        restart = topology.to_user_order(lack / total)[:, None]
        scores = solve(graph, alpha, restart, 1 / total, executor, whole=False)
        # The solver's error is at most 1 here, so adding that keeps the bound safe.
        lack = scores[topology.order, 0].astype(np.float64) * total + 1
    return lack, _descending(lack)


def _finished_rows(
    graph: GraphCache, task: PushTask, alpha: float, executor: Executor
) -> Iterator[RowBlock]:
    """Yield the pushed rows, with solved ones in place of those that the push gave up."""
    for_solver = np.zeros(task.queries.num_rows, bool)
    task = task._replace(goal=task.goal._replace(for_solver=for_solver))
    first = 0
    for block in pushed_rows(forward_pusher(graph), task, executor):
        if for_solver[first : first + block.lengths.size].any():
            block = _with_solved(graph, task, alpha, block, first, executor)
        first += block.lengths.size
        yield block


def _with_solved(
    graph: GraphCache, task: PushTask, alpha: float, block: RowBlock, first: int, executor: Executor
) -> RowBlock:
    """Replace the flagged rows of a block that begins with row `first`."""
    topology = graph.topology
    queries, keep = task.queries, task.keep
    ends = block.lengths.cumsum()[:-1]
    columns, values = np.split(block.columns, ends), np.split(block.values, ends)
    scale = topology.to_user_order(keep.scale) if keep.scale.size else 1.0
    due = list(np.flatnonzero(task.goal.for_solver[first : first + len(values)]))
    if keep.top_k:
        # Rows with similar last scores need similar tolerances.
        due.sort(key=lambda i: values[i][-1])
    # Dead ends may leave only alpha of the mass, and dividing by that magnifies the error.
    kept = alpha if topology.directed and forward_pusher(graph).dead_ends.any() else 1.0
    ranking_error = _SOLVED_RANKING_ERROR * kept / task.goal.largest_scale
    width = columns_at_once(topology.num_nodes)
    for some in (due[start : start + width] for start in range(0, len(due), width)):
        restart = np.zeros((topology.num_nodes, len(some)))
        for column, row in enumerate(first + i for i in some):
            span = slice(*queries.seed_ptr[row : row + 2]) if queries.seed_ptr.size else row
            masses = queries.masses[span] if queries.seed_ptr.size else 1.0
            restart[topology.order[queries.seeds[span]], column] = masses
        tol = ranking_error * values[some[0]][-1] if keep.top_k else _SOLVED_ROW_ERROR
        solved = solve(graph, alpha, restart, tol, executor, whole=not keep.top_k)
        for i, lossy in zip(some, solved.T.copy(), strict=True):
            scores = lossy / lossy.sum(dtype=np.float64)
            # The push's scores are lower bounds, so few nodes come near a ranking's last.
            floor = 0.9 * values[i][-1] if keep.top_k else _floor_of(scores, alpha * task.eps)
            scores *= scale
            if queries.excluded_ptr.size:
                span = slice(*queries.excluded_ptr[first + i : first + i + 2])
                scores[topology.order[queries.excluded[span]]] = 0.0
            columns[i] = _kept_nodes(scores, RowFilter(keep.top_k, floor))
            values[i] = scores[columns[i]]
    lengths = np.array([row.size for row in values])
    return RowBlock(lengths, np.concatenate(columns), np.concatenate(values))


def _floor_of(scores: Array, highest: float) -> float:
    """Return a floor, of at most `highest`, below which less than 1% of the mass lies."""
    ascending = np.sort(scores)
    return min(ascending[ascending.cumsum().searchsorted(1 - _LEAST_MASS)], highest)


def _kept_nodes(scores: Array, keep: RowFilter) -> Array:
    found = np.flatnonzero(scores >= keep.floor).astype(np.uint32)
    return found[np.argsort(-scores[found], kind="stable")[: keep.top_k]] if keep.top_k else found


class _Race:
    """Settles rankings on an undirected graph, by walks from the nodes whose places are in doubt.

    There π(u, v) / d(v) is symmetric. So what v lacks, Σ r(u) π(u, v), is d(v) times the mean of
    r / d over the walks from v. A node gets more walks for as long as its interval is in the way.
    """

    def __init__(self, graph: GraphCache, task: PushTask, alpha: float, executor: Executor) -> None:
        self._task = task
        self._alpha = alpha
        self._executor = executor
        self._pusher = forward_pusher(graph)
        self._walk = forward_walk(graph)

    def _scale(self, nodes: Array) -> Array | float:
        scale = self._task.keep.scale
        return scale[nodes] if scale.size else 1.0

    def _lack(self, nodes: Array, eps: float) -> Array:
        return eps * self._task.goal.lack[nodes] * self._scale(nodes)

    def _contenders(
        self, scratch: Scratch, paused: OpenRanking, most: int
    ) -> tuple[Array, Array] | None:
        """Return the nodes that could be in the row and their lower bounds, unless too many."""
        top_k = self._task.keep.top_k
        count = int(scratch.cursor[REACHED])
        touched, low = scratch.touched[:count], scratch.amounts[:count]
        last = np.partition(low, count - top_k)[count - top_k]
        bar = last * (1 + _SAMPLED_TIE)
        is_in = (low >= last) | ((low >= 0) & (low + self._lack(touched, paused.eps) > bar))
        hubs = self._task.goal.by_lack[: most + 1]
        hubs = hubs[paused.beyond + self._lack(hubs, paused.eps) > bar]
        if last <= 0 or max(hubs.size, np.count_nonzero(is_in) - top_k) > most:
            return None
        unseen = hubs[(scratch.state[hubs, RESIDUAL] == 0) & (scratch.marks[hubs] == 0)]
        nodes = np.concatenate([touched[is_in], unseen])
        return nodes, np.concatenate([low[is_in], self._from_hubs(scratch, unseen) / paused.kept])

    def _from_hubs(self, scratch: Scratch, nodes: Array) -> Array:
        hubs = self._task.hubs
        return scratch.hub_mass @ hubs.rows[:, nodes] if hubs.nodes.size else np.zeros(nodes.size)

    def settle(self, scratch: Scratch, paused: OpenRanking) -> RowBlock | None:
        """Return the row, or None if that takes more walks than the push so far is worth."""
        budget = _WALKS_PER_PUSH * scratch.cursor[WORK] * self._alpha / WORK_OF_A_STEP
        contenders = self._contenders(scratch, paused, int(budget / PILOT_WALKS))
        if contenders is None:
            return None
        nodes, low = contenders
        high = low + self._lack(nodes, paused.eps)
        estimate = low.copy()
        pushed = scratch.score[nodes] * self._scale(nodes) + self._from_hubs(scratch, nodes)
        pushed /= paused.kept
        inverse_degree = self._pusher.walk.inverse_degree
        largest = fill_held(scratch, inverse_degree)
        unit = largest / inverse_degree[nodes] * self._scale(nodes) / paused.kept
        ids = self._pusher.ids[nodes]
        top_k = self._task.keep.top_k
        walks = np.zeros(nodes.size, np.int64)
        while (due := _in_the_way(low, high, top_k, walks == 0)).size:
            self._executor.check()
            walks[due] = np.maximum(3 * walks[due], PILOT_WALKS)
            budget -= walks[due].sum()
            if budget < 0:
                break
            # Each node and number of walks has random numbers of its own.
            keys = ids[due].astype(np.uint64) << np.uint64(32) | walks[due].astype(np.uint64)
            mean, variance = np.transpose(
                [
                    mean_held(self._walk, scratch.held, int(node), self._alpha, count, key)
                    for node, count, key in zip(nodes[due], walks[due], keys, strict=True)
                ]
            )
            margin = _CONFIDENCE * unit[due] * (np.sqrt(variance) + 1 / walks[due])
            estimate[due] = np.clip(pushed[due] + unit[due] * mean, low[due], high[due])
            low[due] = np.maximum(low[due], estimate[due] - margin)
            high[due] = np.minimum(high[due], estimate[due] + margin)
        drop_held(scratch)
        if due.size:
            return None
        best = np.argsort(-low, kind="stable")[:top_k]
        best = best[np.lexsort((ids[best], -estimate[best]))]
        return RowBlock(np.array([top_k]), ids[best], estimate[best])


def _in_the_way(low: Array, high: Array, top_k: int, is_new: Array) -> Array:
    """Return the intervals to narrow next, or none if the `top_k` highest `low` are settled."""
    order = np.argsort(-low, kind="stable")
    best, others = order[:top_k], order[top_k:]
    proven = best[: top_k - top_k // ONE_MISS_IN]
    width = high - low
    in_doubt = np.zeros(low.size, bool)
    in_doubt[others] = high[others] > low[proven[-1]] * (1 + _SAMPLED_TIE)
    in_doubt[proven] = high[others].max(initial=0) > low[proven] * (1 + _SAMPLED_TIE)
    in_doubt[best] |= width[best] > LACK_BESIDE_BEST * low[best[0]]
    # Beside a far wider interval, narrowing one that has had its pilot gains little.
    is_wide = width >= width[in_doubt].max(initial=0) / 3
    return np.flatnonzero(in_doubt & (is_wide | is_new))
