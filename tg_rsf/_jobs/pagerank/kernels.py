"""Forward push: spread one unit of mass from a source, for as long as a node holds enough of it.

A node's residual is the mass that it holds. A push adds part of that to the node's score and
hands the rest to its neighbours. Only the nodes that mass reaches are read or written.
"""

from typing import NamedTuple

from ..._runtime.arrays import Array, i64, u64
from ..._runtime.jit import inlined, kernel


class Transitions(NamedTuple):
    """A walk that takes entry e of row u with the chance `weights[e] * inverse_degree[u]`.

    It takes u's loop with the chance `1 - leave_prob[u]`. A result from s to v is multiplied by
    `scale[v] / scale[s]`, and v is reported as `ids[v]`. An empty array stands for ones.
    """

    indptr: Array
    indices: Array
    weights: Array
    inverse_degree: Array
    leave_prob: Array
    scale: Array
    ids: Array


class Scratch(NamedTuple):
    """One thread's memory. Between sources, the residuals, `score` and `seen` are all zero.

    `state[v]` is v's residual and, in the same cache line, the multiple of eps that it is pushed
    at. `touched` lists the nodes reached, and `amounts` follows a list of nodes.
    """

    state: Array
    score: Array
    seen: Array
    touched: Array
    queue: Array
    next_queue: Array
    amounts: Array
    columns: Array
    values: Array


# Keeps the residual of a node that was reached above zero, which is how such a node is known.
_TRACE = 1e-300
# A push costs about as much as this many entries of its row.
_PUSH_COST = 8
_WORK_BETWEEN_CHECKS = 1 << 24
_ONE = u64(1)


@inlined
def _visits(walk: Transitions, node: int, alpha: float) -> float:
    """How often mass meets a node in a row, by its loop."""
    if walk.leave_prob.size == 0:
        return 1.0
    return 1.0 / (alpha + (1.0 - alpha) * walk.leave_prob[node])


@inlined
def _push_pagerank(
    walk: Transitions,
    scratch: Scratch,
    source: int,
    eps: float,
    alpha: float,
    restarts: bool,
    wanted: int,
    budget: int,
) -> tuple[int, int]:
    """Andersen, Chung and Lang's push, first in and first out. Returns the nodes and the work."""
    indptr, indices, weights, inverse_degree, leave_prob, _, _ = walk
    state, score, _, touched, queue, next_queue, amounts, _, _ = scratch
    state[source, 0], touched[0], queue[0] = 1.0, source, source
    count, queued, expanded = _ONE, _ONE, _ONE
    # Mass that a dead end returns to the source spreads as all the rest did, so it is enough to
    # drop it, and divide by the share that is `kept`.
    kept, level, work = 1.0, eps, 0
    while queued > 0 and work < budget:
        tail = u64(0)
        for p in range(queued):
            node = queue[p]
            mass = state[node, 0] * _visits(walk, node, alpha)
            state[node, 0] = _TRACE
            score[node] += alpha * mass
            start, end = u64(indptr[node]), u64(indptr[u64(node) + _ONE])
            work += _PUSH_COST + i64(end - start)
            if start == end and restarts and (leave_prob.size == 0 or leave_prob[node] > 0):
                kept -= (1.0 - alpha) * mass
            share = (1.0 - alpha) * mass * inverse_degree[node]
            for e in range(start, end):
                other = indices[e]
                before, threshold = state[other, 0], level * state[other, 1]
                after = before + ((share * weights[e] if weights.size else share) + _TRACE)
                state[other, 0] = after
                # Both lists are written at every entry, as no processor could predict a branch.
                touched[count], next_queue[tail] = other, other
                count += u64(before == 0)
                tail += u64((before < threshold) & (after >= threshold))
        queue, next_queue, queued = next_queue, queue, tail
        kept = max(kept, alpha)
        if queued == 0 and eps * kept < level:
            level = eps * kept
            for p in range(count):
                queue[queued] = touched[p]
                queued += u64(state[touched[p], 0] >= level * state[touched[p], 1])
        if queued == 0 and i64(count) < wanted:
            # Too few nodes to choose from, as behind a hub: push those that never were.
            for p in range(expanded, count):
                queue[queued] = touched[p]
                queued += u64(score[touched[p]] == 0)
            expanded = count
    for p in range(count):
        node = touched[p]
        amounts[p] = (score[node] + alpha * state[node, 0] * _visits(walk, node, alpha)) / kept
        state[node, 0] = score[node] = 0.0
    return i64(count), work


@inlined
def _push_series(
    walk: Transitions,
    scratch: Scratch,
    source: int,
    eps: float,
    coefficients: Array,
    tails: Array,
    wanted: int,
) -> tuple[int, int]:
    """Sum the powers of the walk one by one, dropping mass that the later terms hardly weigh."""
    indptr, indices, weights, inverse_degree, leave_prob, _, _ = walk
    state, score, seen, touched, queue, next_queue, amounts, _, _ = scratch
    state[source, 0], next_queue[0] = 1.0, source
    count, tail, work = u64(0), _ONE, 0
    for k in range(coefficients.size):
        queued, too_few = u64(0), i64(count) < wanted
        for p in range(tail):
            node = next_queue[p]
            mass, is_new = state[node, 0], seen[node] == 0
            state[node, 0], seen[node], touched[count] = 0.0, 1, node
            score[node] += coefficients[k] * mass
            count += u64(is_new)
            queue[queued], amounts[queued] = node, mass
            # New nodes are pushed whatever they hold while there are too few to choose from.
            forced = is_new & too_few & (i64(tail) < wanted)
            queued += u64((mass * tails[k] >= eps * state[node, 1]) | forced | (k == 0))
        tail = u64(0)
        if queued == 0 or tails[k] == 0:
            break
        for p in range(queued):
            node, mass = queue[p], amounts[p]
            start, end = u64(indptr[node]), u64(indptr[u64(node) + _ONE])
            work += _PUSH_COST + i64(end - start)
            if leave_prob.size and leave_prob[node] < 1:
                next_queue[tail] = node
                tail += u64(state[node, 0] == 0)
                state[node, 0] += mass * (1.0 - leave_prob[node]) + _TRACE
            share = mass * inverse_degree[node]
            for e in range(start, end):
                other = indices[e]
                next_queue[tail] = other
                tail += u64(state[other, 0] == 0)
                state[other, 0] += (share * weights[e] if weights.size else share) + _TRACE
    for p in range(count):
        node = touched[p]
        amounts[p], score[node], seen[node] = score[node], 0.0, 0
    return i64(count), work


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


@kernel
def _select(
    walk: Transitions, scratch: Scratch, count: int, top_k: int, floor: float, first: int
) -> int:
    """Write the entries of at least `floor` from `first` on; with `top_k`, the largest in order."""
    touched, amounts, scale = scratch.touched, scratch.amounts, walk.scale
    columns, values = scratch.columns[first:], scratch.values[first:]
    if scale.size:
        of_source = 1.0 / scale[touched[0]]
        for p in range(count):
            amounts[p] *= scale[touched[p]] * of_source
    size = rest = 0
    while rest < count and (size < top_k or top_k == 0):
        if amounts[rest] >= floor:
            columns[size], values[size] = walk.ids[touched[rest]], amounts[rest]
            size += 1
        rest += 1
    if top_k == 0:
        return size
    for hole in range(size // 2 - 1, -1, -1):
        _sift_down(columns, values, size, hole, columns[hole], values[hole])
    for p in range(u64(rest), u64(count)):
        if amounts[p] >= values[0]:
            column = walk.ids[touched[p]]
            if _ranks_below(values[0], columns[0], amounts[p], column):
                _sift_down(columns, values, size, i64(0), column, amounts[p])
    for last in range(size - 1, 0, -1):
        column, value = columns[last], values[last]
        columns[last], values[last] = columns[0], values[0]
        _sift_down(columns, values, last, i64(0), column, value)
    return size


@inlined
def _should_return(scratch: Scratch, written: int, work: int) -> bool:
    return work > _WORK_BETWEEN_CHECKS or written + scratch.score.size > scratch.values.size


@kernel
def pagerank_rows(
    walk: Transitions,
    scratch: Scratch,
    sources: Array,
    eps: Array,
    top_k: int,
    floor: float,
    lengths: Array,
    alpha: float,
    restarts: bool,
    budget: int,
) -> int:
    """Write the first few sources' rows to the scratch area, and their sizes to `lengths`.

    Returns how many are done, or -1 if one of them took more work than `budget`.
    """
    done = written = total = 0
    while done < sources.size and not _should_return(scratch, written, total):
        count, work = _push_pagerank(
            walk, scratch, sources[done], eps[done], alpha, restarts, top_k, budget
        )
        if work >= budget:
            return -1
        lengths[done] = _select(walk, scratch, count, top_k, floor, i64(written))
        done, written, total = done + 1, written + lengths[done], total + work
    return done


@kernel
def series_rows(
    walk: Transitions,
    scratch: Scratch,
    sources: Array,
    eps: Array,
    top_k: int,
    floor: float,
    lengths: Array,
    coefficients: Array,
    tails: Array,
) -> int:
    """The same for a polynomial. `tails[k]` sums the magnitudes of the coefficients after k."""
    done = written = total = 0
    while done < sources.size and not _should_return(scratch, written, total):
        count, work = _push_series(
            walk, scratch, sources[done], eps[done], coefficients, tails, top_k
        )
        lengths[done] = _select(walk, scratch, count, top_k, floor, i64(written))
        done, written, total = done + 1, written + lengths[done], total + work
    return done
