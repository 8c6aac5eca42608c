"""Forward push: spread one unit of mass from some seeds, for as long as a node holds enough of it.

A node's residual is the mass that it holds. A push adds part of that to the node's score and hands
the rest to its neighbours (Andersen, Chung and Lang, 2006). Only the nodes that mass reaches are
read or written, so a row of a diffusion costs the same on a graph of any size. The kernels return
after a fraction of a second, even within a row, so that Python can see Ctrl-C.

Nodes are numbered in the topology's order.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from typing import Any, NamedTuple

import numpy as np

from ..._checks.limits import MIN_MAGNITUDE
from ..._checks.options import check_real
from ..._problem.topology import Topology
from ..._runtime.arrays import Array, Csr, i64, u64
from ..._runtime.jit import inlined, kernel
from ..._runtime.lanes import prefetch

# An empty array of factors stands for ones.
ONES = np.empty(0)
NO_NODES = np.empty(0, np.uint32)
_NO_POINTERS = np.empty(0, np.int64)

# This keeps the residual of a node that was reached above zero, which is how such a node is known.
TRACE = 1e-300
# Below this, a value may be only what the traces add up to.
LEAST_VALUE = 1e-150
# The columns of `Scratch.state`: a node's residual, and the multiple of eps that it is pushed at.
# They share a cache line. A hub with rows of its own has an infinite threshold.
RESIDUAL, THRESHOLD = range(2)
# The entries of `Scratch.cursor`, from which a paused row goes on: the nodes reached, the work
# done, PageRank's tolerance and the share of its mass that no dead end took, and a series' next
# power and the nodes that hold mass for it. Between rows, `REACHED` is zero.
REACHED, WORK, EPS, KEPT, POWER, HOLDERS = range(6)

# Work is counted in entries of the matrix, and a push costs about as much as this many.
_PUSH_COST = 8
WORK_BETWEEN_CHECKS = 1 << 24
# With this much room beside one full row, a kernel writes many short rows in one call.
_SPARE_ENTRIES = 1 << 16
_ONE = u64(1)


class Transitions(NamedTuple):
    """A walk that takes entry e of row u with the chance `weights[e] * inverse_degree[u]`.

    It takes u's loop with the chance `1 - leave_prob[u]`. The results from s are divided by
    `scale[s]`, and its tolerance by `tightening[s]`. An empty array stands for ones.
    """

    indptr: Array
    indices: Array
    weights: Array
    inverse_degree: Array
    leave_prob: Array
    scale: Array
    tightening: Array


class Queries(NamedTuple):
    """For each row of the result, its seeds with their masses, and the nodes that it leaves out.

    Both are sparse rows. If `seed_ptr` is empty, row i has the one seed `seeds[i]`, and if
    `excluded_ptr` is, no row leaves out any node.
    """

    seeds: Array
    seed_ptr: Array = _NO_POINTERS
    masses: Array = ONES
    excluded: Array = NO_NODES
    excluded_ptr: Array = _NO_POINTERS

    @property
    def num_rows(self) -> int:
        return self.seed_ptr.size - 1 if self.seed_ptr.size else self.seeds.size


class Ranking(NamedTuple):
    """Keep a row's entries of at least `floor`, and of those the `top_k` largest, unless that is 0.

    Node v is reported as `ids[v]`, and its entry is multiplied by `scale[v]`, if there is a scale.
    A node whose scale is zero is never kept.
    """

    top_k: int
    floor: float
    ids: Array
    scale: Array


class Scratch(NamedTuple):
    """One thread's memory. Between rows, residuals, `score`, `marks`, `hub_mass` and `held` are 0.

    `touched` lists the nodes reached, and `amounts` follows a list of nodes. Finished rows go
    into `columns` and `values`. `held` is a compact copy of the residuals, for walks to read.
    """

    state: Array
    score: Array
    marks: Array
    touched: Array
    queue: Array
    next_queue: Array
    amounts: Array
    hub_mass: Array
    held: Array
    cursor: Array
    columns: Array
    values: Array


def out_degree(topology: Topology) -> Array:
    """Return the weight of the edges out of each node, less its loop."""
    if not topology.directed:
        return topology.degree
    _, sources, weights = topology.matrix
    return np.bincount(sources, weights if weights.size else None, topology.num_nodes).astype(float)


def check_eps(eps: Any) -> float:
    return check_real(eps, "eps", MIN_MAGNITUDE, 1, hint="A smaller one is more exact.")


def check_invertible(degree: Array, ids: Array) -> None:
    faint = (degree > 0) & (degree < MIN_MAGNITUDE)
    if faint.any():
        raise ValueError(
            f"The edge weights give node {ids[faint.argmax()]} a degree of {degree[faint][0]}, too "
            f"small to normalise by. Set weights below {MIN_MAGNITUDE:g} to zero, or scale them up."
        )


class Pusher:
    """A walk along the rows of a matrix, and the scratch areas of the threads that follow it.

    Node u is left with the chance `leaving[u] / (leaving[u] + loops[u])`, where `leaving` is
    usually the sum of its row. With d for that denominator, `walk.scale` is d ** -exponent: the
    push divides by the source's, and a `Ranking` may multiply by the reached node's. A node is
    pushed when it holds eps for each of its edges.
    """

    def __init__(
        self, matrix: Csr, leaving: Array, loops: Array, ids: Array, exponent: float = 0.0
    ) -> None:
        degree = leaving + loops
        self.ids = ids
        self.size = ids.size + matrix.indices.size
        self.dead_ends = degree == 0
        degree[self.dead_ends] = 1.0
        leave_prob = np.where(self.dead_ends, 1.0, leaving / degree) if loops.any() else ONES
        scale = degree**-exponent if exponent else ONES
        self.thresholds = np.maximum(np.diff(matrix.indptr) + (loops > 0), 1.0)
        tightening = ONES
        if exponent and matrix.weights.size:
            # Where light edges make the scale magnify a node's mass, it must be pushed sooner.
            tightening = (degree / self.thresholds) ** exponent
            self.thresholds *= tightening
        self.walk = Transitions(*matrix, 1.0 / degree, leave_prob, scale, tightening)
        # Threads take an area from here and put it back clean, so no call pays for all N nodes.
        self._idle: list[Scratch] = []

    @contextmanager
    def scratch(self, never_pushed: Array = NO_NODES) -> Iterator[Scratch]:
        """Lend a scratch area. After an error it may be half used, and so is not kept."""
        try:
            scratch = self._idle.pop()
        except IndexError:
            scratch = self._new_scratch()
        if never_pushed.size:
            scratch.state[never_pushed, THRESHOLD] = inf
        yield scratch
        if never_pushed.size:
            scratch.state[never_pushed, THRESHOLD] = self.thresholds[never_pushed]
        self._idle.append(scratch)

    def _new_scratch(self) -> Scratch:
        size = self.ids.size
        state = np.zeros((size, 2))
        state[:, THRESHOLD] = self.thresholds
        return Scratch(
            state,
            score=np.zeros(size),
            marks=np.zeros(size, np.uint8),
            touched=np.empty(size + 1, np.uint32),
            # A node that is pushed below its threshold can stand in a queue twice.
            queue=np.empty(2 * size + 1, np.uint32),
            next_queue=np.empty(2 * size + 1, np.uint32),
            amounts=np.empty(size + 1),
            hub_mass=np.zeros(0),
            held=np.zeros(size, np.float32),
            cursor=np.zeros(HOLDERS + 1),
            columns=np.empty(size + _SPARE_ENTRIES, np.uint32),
            values=np.empty(size + _SPARE_ENTRIES),
        )


@inlined
def _mark_excluded(scratch: Scratch, queries: Queries, row: int, mark: int) -> None:
    if queries.excluded_ptr.size:
        for e in range(queries.excluded_ptr[row], queries.excluded_ptr[row + 1]):
            scratch.marks[queries.excluded[e]] = mark


@inlined
def is_allowed(scratch: Scratch, ranking: Ranking, node: int) -> bool:
    return scratch.marks[node] == 0 and (ranking.scale.size == 0 or ranking.scale[node] > 0)


@inlined
def begin(walk: Transitions, scratch: Scratch, queries: Queries, row: int, eps: float) -> None:
    """Give a row's seeds their mass, and mark the nodes that it leaves out."""
    pointers = queries.seed_ptr
    start, end = (pointers[row], pointers[row + 1]) if pointers.size else (row, row + 1)
    for p in range(end - start):
        seed = scratch.touched[p] = scratch.next_queue[p] = queries.seeds[start + p]
        scratch.state[seed, RESIDUAL] = queries.masses[start + p] if pointers.size else 1.0
    cursor = scratch.cursor
    cursor[REACHED] = cursor[HOLDERS] = end - start
    cursor[WORK] = cursor[POWER] = 0
    cursor[EPS] = eps / walk.tightening[scratch.touched[0]] if walk.tightening.size else eps
    cursor[KEPT] = 1.0
    _mark_excluded(scratch, queries, row, 1)


@kernel
def clear(scratch: Scratch, queries: Queries, row: int) -> None:
    """Leave the scratch area as it was before the row began."""
    for node in scratch.touched[: i64(scratch.cursor[REACHED])]:
        scratch.state[node, RESIDUAL] = scratch.score[node] = 0.0
    for c in range(scratch.hub_mass.size):
        scratch.hub_mass[c] = 0.0
    scratch.cursor[REACHED] = 0
    _mark_excluded(scratch, queries, row, 0)


@inlined
def visits(walk: Transitions, node: int, alpha: float) -> float:
    """How often mass meets a node in a row, by its loop."""
    if walk.leave_prob.size == 0:
        return 1.0
    return 1.0 / (alpha + (1.0 - alpha) * walk.leave_prob[node])


@inlined
def _num_edges(walk: Transitions, node: int) -> int:
    return i64(walk.indptr[u64(node) + _ONE]) - i64(walk.indptr[node])


@inlined
def _hand_on(
    walk: Transitions,
    state: Array,
    node: int,
    mass: float,
    reached: Array,
    num_reached: int,
    level: float,
    due: Array,
    num_due: int,
) -> tuple[int, int]:
    """Share out mass along a node's edges. Returns the new lengths of the two lists.

    Neighbours that held nothing join `reached`. Those that rise to `level` times their threshold
    join `due`, which is left alone if the level is infinite.
    """
    share = mass * walk.inverse_degree[node]
    for e in range(u64(walk.indptr[node]), u64(walk.indptr[u64(node) + _ONE])):
        other = walk.indices[e]
        before = state[other, RESIDUAL]
        after = before + ((share * walk.weights[e] if walk.weights.size else share) + TRACE)
        state[other, RESIDUAL] = after
        # The lists are written at every entry, as no processor could predict a branch.
        reached[num_reached] = other
        num_reached += u64(before == 0)
        if level < inf:
            threshold = level * state[other, THRESHOLD]
            due[num_due] = other
            num_due += u64((before < threshold) & (after >= threshold))
    return num_reached, num_due


@inlined
def _look_ahead(walk: Transitions, scratch: Scratch, queue: Array, p: int, queued: int) -> None:
    """Start to fetch what the next pushes read, as on a large graph each would wait for memory."""
    if p + u64(6) < queued:
        later = queue[p + u64(6)]
        prefetch(walk.indptr, later)
        prefetch(walk.inverse_degree, later)
        prefetch(scratch.score, later)
        prefetch(walk.indices, walk.indptr[queue[p + u64(3)]])


@kernel
def spread(
    walk: Transitions, scratch: Scratch, ranking: Ranking, alpha: float, restarts: bool, most: int
) -> bool:
    """Push for PageRank, first in and first out, from where the cursor stands.

    Returns whether it finished within `most` work. Mass that a dead end returns to the seeds
    spreads as all the rest did, so it is enough to drop it, and divide by the share that is kept.
    """
    state, score, touched, cursor = scratch.state, scratch.score, scratch.touched, scratch.cursor
    queue, next_queue = scratch.queue, scratch.next_queue
    count, kept, eps = u64(cursor[REACHED]), cursor[KEPT], cursor[EPS]
    # The seeds are pushed once whatever they hold.
    forced = cursor[WORK] == 0
    level = inf
    queued = looked_at = u64(0)
    allowed = work = 0
    while work < most:
        # A push that goes on after a pause first looks for enough nodes, as it may never finish.
        explores = level == inf and not forced and allowed < ranking.top_k and looked_at < count
        if queued == 0 and eps * kept < level and not explores:
            level = eps * kept
            for node in touched[:count]:
                threshold = state[node, THRESHOLD]
                is_due = state[node, RESIDUAL] >= level * threshold
                queue[queued] = node
                queued += u64(is_due | (forced & (threshold < inf)))
            forced = False
        if queued == 0 and allowed < ranking.top_k:
            # With too few nodes to choose from, as behind a hub, push those that never were.
            for node in touched[looked_at:count]:
                allowed += is_allowed(scratch, ranking, node)
                queue[queued] = node
                queued += u64((score[node] == 0) & (state[node, THRESHOLD] < inf))
                if allowed == ranking.top_k:
                    queued = u64(0)
                    break
            looked_at = count
        if queued == 0 and not explores:
            break
        tail = u64(0)
        for p in range(queued):
            _look_ahead(walk, scratch, queue, p, queued)
            node = queue[p]
            mass = state[node, RESIDUAL] * visits(walk, node, alpha)
            state[node, RESIDUAL] = TRACE
            score[node] += alpha * mass
            mass *= 1.0 - alpha
            edges = _num_edges(walk, node)
            work += _PUSH_COST + edges
            if edges == 0 and restarts and (walk.leave_prob.size == 0 or walk.leave_prob[node]):
                kept -= mass
            count, tail = _hand_on(walk, state, node, mass, touched, count, level, next_queue, tail)
        queue, next_queue = next_queue, queue
        queued = tail
        kept = max(kept, alpha)
    cursor[REACHED] = count
    cursor[KEPT] = kept
    cursor[WORK] += work + 1
    return work < most


@inlined
def spread_series(
    walk: Transitions, scratch: Scratch, hubs: Array, coefficients: Array, tails: Array, wanted: int
) -> bool:
    """Sum the powers of the walk one by one, dropping mass that the later terms hardly weigh.

    `tails[k]` sums the magnitudes of the coefficients after k. Returns whether it finished. Until
    then, `marks` flags the nodes in `touched`.
    """
    state, score, touched, cursor = scratch.state, scratch.score, scratch.touched, scratch.cursor
    queue, holders = scratch.queue, scratch.next_queue
    k, tail, eps = i64(cursor[POWER]), u64(cursor[HOLDERS]), cursor[EPS]
    count = u64(cursor[REACHED]) if k else u64(0)
    work = 0
    while tail > 0 and work < WORK_BETWEEN_CHECKS:
        for h, hub in enumerate(hubs):
            scratch.hub_mass[h * coefficients.size + k] = state[hub, RESIDUAL]
            state[hub, RESIDUAL] = 0.0
        too_few = (i64(count) < wanted) & (i64(tail) < wanted)
        queued = u64(0)
        for node in holders[:tail]:
            mass = state[node, RESIDUAL]
            state[node, RESIDUAL] = 0.0
            score[node] += coefficients[k] * mass
            is_new = scratch.marks[node] == 0
            scratch.marks[node] = 1
            touched[count] = node
            count += u64(is_new)
            # New nodes are pushed whatever they hold while there are too few to choose from.
            forced = ((is_new & too_few) | (k == 0)) & (mass > 0)
            queue[queued] = node
            scratch.amounts[queued] = mass
            queued += u64((mass * tails[k] >= eps * state[node, THRESHOLD]) | forced)
        tail = u64(0)
        for p in range(queued if tails[k] else u64(0)):
            node, mass = queue[p], scratch.amounts[p]
            work += _PUSH_COST + _num_edges(walk, node)
            if walk.leave_prob.size and walk.leave_prob[node] < 1:
                holders[tail] = node
                tail += u64(state[node, RESIDUAL] == 0)
                state[node, RESIDUAL] += mass * (1.0 - walk.leave_prob[node]) + TRACE
            tail, _ = _hand_on(walk, state, node, mass, holders, tail, inf, queue, queued)
        k += 1
    cursor[REACHED] = count
    cursor[POWER] = k
    cursor[HOLDERS] = tail
    cursor[WORK] += work
    return tail == 0
