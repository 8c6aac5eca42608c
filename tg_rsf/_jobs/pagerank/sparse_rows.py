"""Sparse rows of a diffusion: push from each source, and keep the entries that are asked for.

The largest hubs are pushed from once, so that the many sources beside them need not. A diffusion
is linear: mass that reaches a hub gives the hub's own row, times that mass (Jeh and Widom, 2003).
Without this, each of a hub's d neighbours would visit all the others.

A row of PageRank may also go on, at ever lower tolerances, until it meets a `Goal`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Array, i64, u64
from ..._runtime.executor import Executor
from ..._runtime.jit import inlined, kernel
from ..._runtime.memory import require_memory
from .push import (
    EPS,
    KEPT,
    LEAST_VALUE,
    NO_NODES,
    ONES,
    REACHED,
    RESIDUAL,
    THRESHOLD,
    TRACE,
    WORK,
    WORK_BETWEEN_CHECKS,
    Pusher,
    Queries,
    Ranking,
    Scratch,
    Transitions,
    begin,
    clear,
    is_allowed,
    spread,
    spread_series,
    visits,
)

# The k-th score is at most 1 / k, so a tolerance for k scores is at most this over k.
EPS_TIMES_COUNT = 1e-3
# A row that misses its goal goes on with its tolerance divided by this, but clear of the traces.
_EPS_STEP = 4.0
_LEAST_EPS = 1e-160
# Scores that differ by less than this share count as equal.
_TIE = 1e-3
# In a settled ranking, at most one node in this many is not truly among the best.
ONE_MISS_IN = 20
# No score of a settled ranking lacks more than this share of the highest.
LACK_BESIDE_BEST = 0.02

# A task is long enough to hide the cost of a call, and short enough for threads to end together.
_SOURCES_PER_TASK = 32
_TASKS_PER_THREAD = 16
# Below this many sources times nodes and entries, all pushes together are one short task.
_LEAST_SIZE_TO_SPLIT = 20_000

# A hub's own row is pushed to this error in all, which takes about this many passes over alpha.
_HUB_ERROR = 1e-7
_HUB_PASSES_TIMES_ALPHA = 10
# A smaller hub costs a source less than its other pushes.
_LEAST_HUB_DEGREE = 256
# Each row takes 12 bytes for each node.
_MOST_HUB_ROWS = 128

# Two ids and a weight.
BYTES_PER_EDGE = 20
# More work than any row may take.
NEVER = 2**62


class PageRank(NamedTuple):
    """α Σ (1 - α)ᵏ Pᵏ. At a node with no way out, a walk `restarts` at its source or is lost."""

    alpha: float
    restarts: bool


Diffusion = PageRank | Array
"""PageRank, or the coefficients of a polynomial in the walk's matrix P."""


@dataclass
class RowFilter:
    """What to keep of each row, as in `Ranking`. The floor may be raised while rows come in."""

    top_k: int = 0
    floor: float = LEAST_VALUE
    scale: Array = field(default_factory=lambda: ONES)


class RowBlock(NamedTuple):
    """Consecutive sparse rows: the number of entries in each, their columns and their values."""

    lengths: Array
    columns: Array
    values: Array


class Hubs(NamedTuple):
    """Nodes that are never pushed, because what becomes of their mass was worked out beforehand.

    `rows[c]` holds the scaled scores that a unit of mass gives, `order[c]` the nodes by those with
    the largest first, and `lost[c]` the share that dead ends take. For PageRank a hub has one
    such row. For a series it has one for each power at which the mass can arrive.
    """

    nodes: Array = NO_NODES
    rows: Array = np.empty((0, 0))
    order: Array = np.empty((0, 0), np.uint32)
    lost: Array = np.empty(0)


class Goal(NamedTuple):
    """When a row of PageRank is done. By default, that is at its first tolerance.

    With `least_mass`, its scores must add up to that. With `lack`, its ranking must be settled:
    when no node holds more than eps times its threshold, v's score lacks at most `eps * lack[v]`.
    `by_lack` lists the nodes by that, scaled, with the largest first.

    From `work_before_walks` on, the kernel pauses after each round that leaves a ranking open.
    Rather than spend more than `patience`, it flags a row in `for_solver`, unless that is a ranking
    whose last score is below `solvable`.
    """

    least_mass: float = 0.0
    lack: Array = np.empty(0)
    by_lack: Array = NO_NODES
    largest_scale: float = 1.0
    work_before_walks: int = NEVER
    patience: int = NEVER
    solvable: float = 0.0
    for_solver: Array = np.empty(0, bool)


class OpenRanking(NamedTuple):
    """A paused row, whose lower bounds are in `Scratch.amounts`. There is none if `eps` is zero.

    It was pushed to `eps`, and its scores were divided by `kept`. Hubs give at most `beyond` to a
    node that it does not list.
    """

    eps: float
    kept: float
    beyond: float


class PushTask(NamedTuple):
    """What to push, and how far. `settle` gives the row of an open ranking, if it can."""

    queries: Queries
    diffusion: Diffusion
    eps: float
    keep: RowFilter
    hubs: Hubs = Hubs()
    goal: Goal = Goal()
    settle: Callable[[Scratch, OpenRanking], RowBlock | None] | None = None


def concatenate(pieces: list[RowBlock]) -> RowBlock:
    if len(pieces) == 1:
        return pieces[0]
    empty = RowBlock(np.empty(0, np.int64), np.empty(0, np.uint32), np.empty(0))
    return RowBlock(*map(np.concatenate, zip(empty, *pieces, strict=True)))


def require_room_for_edges(count: int, way_out: str) -> None:
    require_memory(BYTES_PER_EDGE * count, f"A result of {count:,} edges or more", way_out)


def push_budget(size: int) -> int:
    """The most entries that one source may visit: some seconds' worth, or more on a huge graph."""
    return 1_000_000_000 + 2000 * size


def pushed_rows(pusher: Pusher, task: PushTask, executor: Executor) -> Iterator[RowBlock]:
    """Yield the rows in order, a few at a time."""
    count = task.queries.num_rows
    parts = _TASKS_PER_THREAD * executor.size
    step = min(max(count // parts, 1), _SOURCES_PER_TASK)
    if count * pusher.size < _LEAST_SIZE_TO_SPLIT:
        step = max(count, 1)
    executor.progress.total = count
    found: dict[int, list[RowBlock]] = {}

    def work(first: int) -> None:
        rows = range(first, min(first + step, count))
        found[first] = list(_push_some(pusher, task, rows, executor))
        executor.progress.advance(len(rows))

    for start in range(0, count, parts * step):
        firsts = range(start, min(start + parts * step, count), step)
        executor.each(work, firsts)
        yield concatenate([piece for first in firsts for piece in found.pop(first)])


def _push_some(
    pusher: Pusher, task: PushTask, rows: range, executor: Executor
) -> Iterator[RowBlock]:
    """Yield these rows, from this thread."""
    diffusion, keep, hubs = task.diffusion, task.keep, task.hubs
    ranking = Ranking(keep.top_k, keep.floor, pusher.ids, keep.scale)
    if not isinstance(diffusion, PageRank):
        tails = np.append(np.abs(diffusion)[:0:-1].cumsum()[::-1], 0.0)
    first = rows.start
    with pusher.scratch(never_pushed=hubs.nodes) as scratch:
        if hubs.nodes.size:
            scratch = scratch._replace(hub_mass=np.zeros(len(hubs.rows)))
        while first < rows.stop:
            executor.check()
            lengths = np.empty(rows.stop - first, np.int64)
            shared = pusher.walk, scratch, task.queries, ranking, hubs, first, task.eps
            paused = None
            if isinstance(diffusion, PageRank):
                done, *paused = _pagerank_rows(*shared, lengths, diffusion, task.goal)
                if not done and scratch.cursor[WORK] > push_budget(pusher.size):
                    raise _too_long_error(task, diffusion.alpha)
            else:
                done = _series_rows(*shared, lengths, diffusion, tails)
            size = lengths[:done].sum()
            first += done
            yield RowBlock(
                lengths[:done], scratch.columns[:size].copy(), scratch.values[:size].copy()
            )
            settle = task.settle if paused and paused[0] else None
            if settle and paused and (row := settle(scratch, OpenRanking(*paused))):
                clear(scratch, task.queries, first)
                first += 1
                yield row


def _too_long_error(task: PushTask, alpha: float) -> ValueError:
    if task.goal.lack.size:
        return ValueError(
            f"The last of a source's best 'top_k' scores are so small that with 'alpha' {alpha:g} "
            "their order would take too long to settle. Lower 'top_k', allow nearer nodes, or pass "
            "an 'eps' to accept a rough ranking."
        )
    return ValueError(
        f"'alpha' is {alpha:g} and 'eps' is {task.eps:g}, so small that one source would take too "
        "long. Raise either of them."
    )


def with_hubs(pusher: Pusher, task: PushTask, executor: Executor) -> PushTask:
    """Return the task with the rows of those hubs whose neighbours repay them."""
    diffusion = task.diffusion
    count = task.queries.num_rows
    arrivals: list[Diffusion]
    if isinstance(diffusion, PageRank):
        passes = _HUB_PASSES_TIMES_ALPHA / diffusion.alpha
        # The source's own mass is divided by what dead ends leave of it only at the end.
        arrivals = [diffusion._replace(restarts=False)]
    else:
        passes = diffusion.size**2 / 2
        arrivals = [diffusion[k:] for k in range(diffusion.size)]
    cost = passes * pusher.size
    if count * pusher.ids.size < cost or pusher.ids.size < _LEAST_HUB_DEGREE:
        return task
    degree = np.diff(pusher.walk.indptr).astype(np.float64)
    saved = degree * np.minimum(degree, count) * (degree >= _LEAST_HUB_DEGREE)
    nodes = np.flatnonzero(saved > cost).astype(np.uint32)
    nodes = nodes[np.argsort(-degree[nodes])][: _MOST_HUB_ROWS // len(arrivals)]
    if not nodes.size:
        return task

    eps = min(_HUB_ERROR / pusher.size, task.eps)
    while True:
        rows = _rows_of_hubs(pusher, nodes, arrivals, eps, executor)
        lost = np.zeros(nodes.size)
        if isinstance(diffusion, PageRank) and diffusion.restarts:
            lost = rows[:, pusher.dead_ends].sum(axis=1) * (1 - diffusion.alpha) / diffusion.alpha
        if task.keep.scale.size:
            rows *= task.keep.scale
        # Equal scores are ranked by the user's ids, as in the kernel.
        order = np.array([np.lexsort((pusher.ids, -row)) for row in rows], np.uint32)
        hubs = Hubs(nodes, rows, order, lost)
        needed = _eps_to_settle(hubs, task) if task.goal.lack.size else eps
        if eps <= needed:
            return task._replace(hubs=hubs)
        # Scores that a push has hardly reached are far too low, so it nears them in steps.
        eps = max(eps**2, needed / 10)


def _rows_of_hubs(
    pusher: Pusher, nodes: Array, arrivals: list[Diffusion], eps: float, executor: Executor
) -> Array:
    """Return a dense row for each of the nodes and each of the diffusions."""
    size = pusher.ids.size
    rows = np.zeros((nodes.size, len(arrivals), size))
    position = np.argsort(pusher.ids)
    for k, arrival in enumerate(arrivals):
        # Asking for all nodes makes the push find every one that the hub reaches.
        alone = PushTask(Queries(nodes), arrival, eps, RowFilter(size, -inf))
        found = concatenate(list(_push_some(pusher, alone, range(nodes.size), executor)))
        rows[np.arange(nodes.size).repeat(found.lengths), k, position[found.columns]] = found.values
    if pusher.walk.scale.size:
        rows *= pusher.walk.scale[nodes, None, None]
    return rows.reshape(-1, size)


def _eps_to_settle(hubs: Hubs, task: PushTask) -> float:
    """Return a tolerance for the hubs' rows that is far below every score that a ranking takes.

    The proof that a ranking has settled leaves out the error of those rows.
    """
    depth = task.keep.top_k + np.diff(task.queries.excluded_ptr).max(initial=0)
    best = np.take_along_axis(hubs.rows, hubs.order[:, :depth], axis=1)
    return max(best[best > 0].min(initial=inf) / task.goal.largest_scale / 100, _LEAST_EPS)


@kernel
def _pagerank_rows(
    walk: Transitions,
    scratch: Scratch,
    queries: Queries,
    ranking: Ranking,
    hubs: Hubs,
    first: int,
    eps: float,
    lengths: Array,
    diffusion: PageRank,
    goal: Goal,
) -> tuple[int, float, float, float]:
    """Write some rows from `first` on to the scratch area, and their sizes to `lengths`.

    Returns how many are done, and the fields of the `OpenRanking` that follows them.
    """
    alpha, restarts = diffusion
    cursor = scratch.cursor
    most = min(WORK_BETWEEN_CHECKS, goal.patience)
    done = written = work = 0
    while done < lengths.size and _has_room(scratch, written, work):
        if cursor[REACHED] == 0:
            begin(walk, scratch, queries, first + done, eps)
        work_before = cursor[WORK]
        reached_before = cursor[REACHED]
        finished = spread(walk, scratch, ranking, alpha, restarts, most)
        work += i64(cursor[WORK] - work_before)
        if not finished and goal.patience == NEVER:
            continue
        unspread, kept = _read_scores(walk, scratch, hubs, alpha)
        level = cursor[EPS] * cursor[KEPT] / kept
        floor = max(alpha * level, ranking.floor) if goal.least_mass else ranking.floor
        is_final = finished
        if finished and goal.least_mass:
            is_final = _mass_from(scratch, floor * kept) >= goal.least_mass * kept

        to_keep = Ranking(ranking.top_k, floor, ranking.ids, ranking.scale)
        size, beyond = _rank(scratch, to_keep, hubs, _of_source(walk, scratch) / kept, i64(written))
        row = scratch.values[written : written + size]
        if finished and goal.lack.size and size and cursor[EPS] > _LEAST_EPS:
            is_final = _is_settled(scratch, ranking, goal, row, level, unspread / kept, beyond)
        if not is_final:
            if finished:
                cursor[EPS] /= _EPS_STEP
            # A solver cannot tell which nodes are reached, so the push must have found them.
            is_full = size == ranking.top_k or finished or cursor[REACHED] == reached_before
            is_solvable = ranking.top_k == 0 or (
                size > 0 and is_full and row[size - 1] >= goal.solvable
            )
            # The next round would take about `_EPS_STEP` times the work so far.
            if not (is_solvable and _EPS_STEP * cursor[WORK] >= goal.patience):
                if finished and size == ranking.top_k and cursor[WORK] >= goal.work_before_walks:
                    return done, level, kept, beyond
                continue
            goal.for_solver[first + done] = True
        clear(scratch, queries, first + done)
        lengths[done] = size
        written += size
        done += 1
    return done, 0.0, 0.0, 0.0


@kernel
def _series_rows(
    walk: Transitions,
    scratch: Scratch,
    queries: Queries,
    ranking: Ranking,
    hubs: Hubs,
    first: int,
    eps: float,
    lengths: Array,
    coefficients: Array,
    tails: Array,
) -> int:
    """The same for a polynomial, whose rows are done at their first tolerance."""
    cursor = scratch.cursor
    done = written = work = 0
    while done < lengths.size and _has_room(scratch, written, work):
        if cursor[REACHED] == 0:
            begin(walk, scratch, queries, first + done, eps)
        if not spread_series(walk, scratch, hubs.nodes, coefficients, tails, ranking.top_k):
            break
        for p, node in enumerate(scratch.touched[: i64(cursor[REACHED])]):
            scratch.amounts[p] = scratch.score[node]
            scratch.marks[node] = 0
            scratch.state[node, RESIDUAL] = TRACE
        size, _ = _rank(scratch, ranking, hubs, _of_source(walk, scratch), i64(written))
        clear(scratch, queries, first + done)
        lengths[done] = size
        written += size
        work += i64(cursor[WORK])
        done += 1
    return done


@inlined
def _has_room(scratch: Scratch, written: int, work: int) -> bool:
    return work < WORK_BETWEEN_CHECKS and written + scratch.score.size <= scratch.values.size


@inlined
def _of_source(walk: Transitions, scratch: Scratch) -> float:
    return 1.0 / walk.scale[scratch.touched[0]] if walk.scale.size else 1.0


@inlined
def _read_scores(
    walk: Transitions, scratch: Scratch, hubs: Hubs, alpha: float
) -> tuple[float, float]:
    """Fill `amounts` and `hub_mass`. Returns the mass still unspread, and the share kept."""
    state = scratch.state
    kept = scratch.cursor[KEPT]
    for c, hub in enumerate(hubs.nodes):
        scratch.hub_mass[c] = state[hub, RESIDUAL]
        kept -= state[hub, RESIDUAL] * hubs.lost[c]
    unspread = 0.0
    for p in range(u64(scratch.cursor[REACHED])):
        node = scratch.touched[p]
        residual = state[node, RESIDUAL] if state[node, THRESHOLD] < inf else 0.0
        scratch.amounts[p] = scratch.score[node] + alpha * residual * visits(walk, node, alpha)
        unspread += residual
    return unspread, max(kept, alpha)


@inlined
def _mass_from(scratch: Scratch, floor: float) -> float:
    """The sum of the `amounts` that are at least `floor`."""
    mass = 0.0
    for amount in scratch.amounts[: i64(scratch.cursor[REACHED])]:
        mass += amount * (amount >= floor)
    return mass


@kernel
def _rank(
    scratch: Scratch, ranking: Ranking, hubs: Hubs, factor: float, first: int
) -> tuple[int, float]:
    """Scale the `amounts`, add what the hubs give, and write the row from `first` on.

    Returns the row's size, and the most that hubs give to a node that is not listed in `touched`.
    This is Fagin's threshold algorithm: it looks further down the hubs' rankings until no node
    beyond could enter the row.
    """
    amounts = scratch.amounts
    top_k, scale = ranking.top_k, ranking.scale
    count = i64(scratch.cursor[REACHED])
    scaled = 0
    depth = top_k + 1
    while True:
        count, beyond = _add_best_of_hubs(scratch, hubs, count, depth)
        beyond *= factor
        for p in range(u64(scaled), u64(count)):
            node = scratch.touched[p]
            amount = amounts[p] * scale[node] if scale.size else amounts[p]
            for c in range(hubs.rows.shape[0]):
                if scratch.hub_mass[c] > 0:
                    amount += scratch.hub_mass[c] * hubs.rows[c, node]
            amounts[p] = amount * factor if is_allowed(scratch, ranking, node) else -1.0
        size = _select(scratch, ranking, count, first)
        bar = scratch.values[first + size - 1] * (1 + _TIE / 2) if 0 < top_k == size else 0.0
        if beyond <= max(bar, 0.0) or beyond < ranking.floor:
            scratch.cursor[REACHED] = count
            return size, beyond
        scaled = count
        depth *= 2


@inlined
def _add_best_of_hubs(scratch: Scratch, hubs: Hubs, count: int, depth: int) -> tuple[int, float]:
    """List the `depth` best nodes of each hub that holds mass.

    Returns the new count, and the most that hubs give to any node that is not listed.
    """
    beyond = 0.0
    for c in range(hubs.rows.shape[0]):
        if scratch.hub_mass[c] > 0:
            for node in hubs.order[c, :depth]:
                if scratch.state[node, RESIDUAL] == 0 and hubs.rows[c, node] > 0:
                    scratch.state[node, RESIDUAL] = TRACE
                    scratch.touched[count] = node
                    scratch.amounts[count] = 0.0
                    count += 1
            if depth < hubs.order.shape[1]:
                beyond += scratch.hub_mass[c] * max(hubs.rows[c, hubs.order[c, depth]], 0.0)
    return count, beyond


@inlined
def _select(scratch: Scratch, ranking: Ranking, count: int, first: int) -> int:
    """Write the entries to keep from `first` on, in order if there is a `top_k`, and count them."""
    touched, amounts = scratch.touched, scratch.amounts
    top_k, ids = ranking.top_k, ranking.ids
    columns, values = scratch.columns[first:], scratch.values[first:]
    size = rest = 0
    while rest < count and (size < top_k or top_k == 0):
        if amounts[rest] >= ranking.floor:
            columns[size], values[size] = ids[touched[rest]], amounts[rest]
            size += 1
        rest += 1
    if top_k == 0:
        return size
    for hole in range(size // 2 - 1, -1, -1):
        _sift_down(columns, values, size, hole, columns[hole], values[hole])
    for p in range(u64(rest), u64(count)):
        if amounts[p] >= values[0]:
            column = ids[touched[p]]
            if _ranks_below(values[0], columns[0], amounts[p], column):
                _sift_down(columns, values, size, i64(0), column, amounts[p])
    for last in range(size - 1, 0, -1):
        column, value = columns[last], values[last]
        columns[last], values[last] = columns[0], values[0]
        _sift_down(columns, values, last, i64(0), column, value)
    return size


@inlined
def _ranks_below(value: float, column: int, other_value: float, other_column: int) -> bool:
    return value < other_value or (value == other_value and column > other_column)


@inlined
def _sift_down(
    columns: Array, values: Array, size: int, hole: int, column: int, value: float
) -> None:
    """Put an entry into a heap, whose top ranks lowest, at `hole` or below it."""
    while 2 * hole + 1 < size:
        a, b = u64(2 * hole + 1), u64(min(2 * hole + 2, size - 1))
        lower = b if _ranks_below(values[b], columns[b], values[a], columns[a]) else a
        if not _ranks_below(values[lower], columns[lower], value, column):
            break
        columns[u64(hole)], values[u64(hole)] = columns[lower], values[lower]
        hole = i64(lower)
    columns[u64(hole)], values[u64(hole)] = column, value


@inlined
def _is_settled(
    scratch: Scratch,
    ranking: Ranking,
    goal: Goal,
    row: Array,
    eps: float,
    unspread: float,
    beyond: float,
) -> bool:
    """Whether further pushes could change at most a twentieth of a row, ties aside.

    Scores only grow. So if at most `top_k` nodes could ever pass a score of the row, the nodes
    down to that score are truly among the best. No node gains more than the `unspread` mass.
    """
    scale = ranking.scale
    bar = row[row.size - 1 - row.size // ONE_MISS_IN] * (1 + _TIE)
    for node in goal.by_lack:
        if scratch.state[node, RESIDUAL] == 0 and scratch.marks[node] == 0:
            of_node = eps * goal.lack[node] * (scale[node] if scale.size else 1.0)
            if beyond + min(of_node, unspread * goal.largest_scale) > bar:
                return False
            break
    contenders = 0
    for p in range(u64(scratch.cursor[REACHED])):
        node, amount = scratch.touched[p], scratch.amounts[p]
        lack = min(eps * goal.lack[node], unspread) * (scale[node] if scale.size else 1.0)
        if amount >= row[row.size - 1] and lack > LACK_BESIDE_BEST * row[0]:
            return False
        contenders += (amount >= 0) & (amount + lack > bar)
    return contenders <= ranking.top_k
