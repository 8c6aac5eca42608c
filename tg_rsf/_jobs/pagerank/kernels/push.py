"""Forward push: spread one unit of mass from some seeds, for as long as a node holds enough of it.

A node's residual is the mass that it holds. A push adds part of that to the node's score and
hands the rest to its neighbours. Only the nodes that mass reaches are read or written. The kernels
return after a fraction of a second, even within a row, so that Python can see Ctrl-C.
"""

from math import inf

from ...._runtime.arrays import Array, i64, u64
from ...._runtime.jit import inlined, kernel
from .ranking import is_allowed, is_settled, rank
from .records import (
    EPS,
    HOLDERS,
    KEPT,
    POWER,
    REACHED,
    RESIDUAL,
    THRESHOLD,
    TRACE,
    WORK,
    Hubs,
    Queries,
    Ranking,
    Scratch,
    Settling,
    Transitions,
)

# A push costs about as much as this many entries of its row.
_PUSH_COST = 8
_WORK_BETWEEN_CHECKS = 1 << 24
# An unsettled ranking goes on with its tolerance divided by this, but stays clear of the trace.
_EPS_STEP, _LEAST_EPS = 4.0, 1e-160
_ONE = u64(1)


@inlined
def visits(walk: Transitions, node: int, alpha: float) -> float:
    """How often mass meets a node in a row, by its loop."""
    if walk.leave_prob.size == 0:
        return 1.0
    return 1.0 / (alpha + (1.0 - alpha) * walk.leave_prob[node])


@inlined
def begin(walk: Transitions, scratch: Scratch, queries: Queries, row: int, eps: float) -> None:
    """Give a row's seeds their mass, and mark the nodes that it leaves out."""
    pointers, cursor = queries.seed_ptr, scratch.cursor
    start, end = (pointers[row], pointers[row + 1]) if pointers.size else (row, row + 1)
    for p in range(end - start):
        seed = scratch.touched[p] = scratch.next_queue[p] = queries.seeds[start + p]
        scratch.state[seed, RESIDUAL] = queries.masses[start + p] if pointers.size else 1.0
    cursor[REACHED], cursor[HOLDERS], cursor[WORK], cursor[POWER] = end - start, end - start, 0, 0
    cursor[EPS] = eps / walk.tightening[scratch.touched[0]] if walk.tightening.size else eps
    cursor[KEPT] = 1.0
    _mark_excluded(scratch, queries, row, 1)


@inlined
def _mark_excluded(scratch: Scratch, queries: Queries, row: int, mark: int) -> None:
    if queries.excluded_ptr.size:
        for e in range(queries.excluded_ptr[row], queries.excluded_ptr[row + 1]):
            scratch.marks[queries.excluded[e]] = mark


@inlined
def clear(scratch: Scratch, queries: Queries, row: int) -> None:
    for node in scratch.touched[: i64(scratch.cursor[REACHED])]:
        scratch.state[node, RESIDUAL] = scratch.score[node] = 0.0
    for c in range(scratch.hub_mass.size):
        scratch.hub_mass[c] = 0.0
    scratch.cursor[REACHED] = 0
    _mark_excluded(scratch, queries, row, 0)


@kernel
def spread(
    walk: Transitions, scratch: Scratch, ranking: Ranking, alpha: float, restarts: bool, most: int
) -> bool:
    """Push as Andersen, Chung and Lang do, first in and first out, from where the cursor stands.

    Returns whether it finished within `most` work. Mass that a dead end returns to the seeds
    spreads as all the rest did, so it is enough to drop it, and divide by the share that is kept.
    """
    indptr, indices, weights = walk.indptr, walk.indices, walk.weights
    state, score, touched, cursor = scratch.state, scratch.score, scratch.touched, scratch.cursor
    queue, next_queue = scratch.queue, scratch.next_queue
    count, kept, eps = u64(cursor[REACHED]), cursor[KEPT], cursor[EPS]
    # The seeds are pushed once whatever they hold.
    level, forced = inf, cursor[WORK] == 0
    queued, looked_at, allowed, work = u64(0), u64(0), 0, 0
    while work < most:
        # A push that goes on after a pause first looks for enough nodes, as it may never finish.
        explores = level == inf and not forced and allowed < ranking.top_k and looked_at < count
        if queued == 0 and eps * kept < level and not explores:
            level = eps * kept
            for node in touched[:count]:
                threshold, queue[queued] = state[node, THRESHOLD], node
                is_due = state[node, RESIDUAL] >= level * threshold
                queued += u64(is_due | (forced & (threshold < inf)))
            forced = False
        if queued == 0 and allowed < ranking.top_k:
            # With too few nodes to choose from, as behind a hub, push those that never were.
            for node in touched[looked_at:count]:
                allowed, queue[queued] = allowed + is_allowed(scratch, ranking, node), node
                queued += u64((score[node] == 0) & (state[node, THRESHOLD] < inf))
                if allowed == ranking.top_k:
                    queued = u64(0)
                    break
            looked_at = count
        if queued == 0 and not explores:
            break
        tail = u64(0)
        for p in range(queued):
            node = queue[p]
            mass = state[node, RESIDUAL] * visits(walk, node, alpha)
            state[node, RESIDUAL] = TRACE
            score[node] += alpha * mass
            start, end = u64(indptr[node]), u64(indptr[u64(node) + _ONE])
            work += _PUSH_COST + i64(end - start)
            if start == end and restarts and (walk.leave_prob.size == 0 or walk.leave_prob[node]):
                kept -= (1.0 - alpha) * mass
            share = (1.0 - alpha) * mass * walk.inverse_degree[node]
            for e in range(start, end):
                other = indices[e]
                before, threshold = state[other, RESIDUAL], level * state[other, THRESHOLD]
                after = before + ((share * weights[e] if weights.size else share) + TRACE)
                state[other, RESIDUAL] = after
                # Both lists are written at every entry, as no processor could predict a branch.
                touched[count], next_queue[tail] = other, other
                count += u64(before == 0)
                tail += u64((before < threshold) & (after >= threshold))
        queue, next_queue, queued, kept = next_queue, queue, tail, max(kept, alpha)
    cursor[REACHED], cursor[KEPT] = count, kept
    cursor[WORK] += work + 1
    return work < most


@inlined
def _read_scores(
    walk: Transitions, scratch: Scratch, hubs: Hubs, alpha: float
) -> tuple[float, float]:
    """Fill `amounts` and `hub_mass`. Returns the mass still unspread, and the share kept."""
    state, unspread, kept = scratch.state, 0.0, scratch.cursor[KEPT]
    for c, hub in enumerate(hubs.nodes):
        scratch.hub_mass[c] = state[hub, RESIDUAL]
        kept -= state[hub, RESIDUAL] * hubs.lost[c]
    for p in range(u64(scratch.cursor[REACHED])):
        node = scratch.touched[p]
        residual = state[node, RESIDUAL] if state[node, THRESHOLD] < inf else 0.0
        scratch.amounts[p] = scratch.score[node] + alpha * residual * visits(walk, node, alpha)
        unspread += residual
    return unspread, max(kept, alpha)


@inlined
def _of_source(walk: Transitions, scratch: Scratch) -> float:
    return 1.0 / walk.scale[scratch.touched[0]] if walk.scale.size else 1.0


@inlined
def _has_room(scratch: Scratch, written: int, work: float) -> bool:
    return work < _WORK_BETWEEN_CHECKS and written + scratch.score.size <= scratch.values.size


@kernel
def pagerank_rows(
    walk: Transitions,
    scratch: Scratch,
    queries: Queries,
    ranking: Ranking,
    hubs: Hubs,
    first: int,
    eps: float,
    lengths: Array,
    alpha: float,
    restarts: bool,
    settling: Settling,
    unsettled: Array,
    budget: int,
) -> int:
    """Write some rows from `first` on to the scratch area, and their sizes to `lengths`.

    Returns how many are done. A row is flagged in `unsettled` if it is left to a solver, or if it
    spent its `budget` on settling.
    """
    cursor, settles = scratch.cursor, settling.lack.size > 0
    most = min(_WORK_BETWEEN_CHECKS, settling.patience)
    done = written = work = 0
    while done < lengths.size and _has_room(scratch, written, work):
        if cursor[REACHED] == 0:
            begin(walk, scratch, queries, first + done, eps)
        before, reached = cursor[WORK], cursor[REACHED]
        finished = spread(walk, scratch, ranking, alpha, restarts, most)
        work += i64(cursor[WORK] - before)
        if not (finished or settles):
            continue
        unspread, kept = _read_scores(walk, scratch, hubs, alpha)
        count, factor = i64(cursor[REACHED]), _of_source(walk, scratch) / kept
        count, size, beyond = rank(scratch, ranking, hubs, count, factor, i64(written))
        cursor[REACHED], row = count, scratch.values[written : written + size]
        is_final = finished
        if finished and settles and size and cursor[EPS] > _LEAST_EPS:
            level, cursor[EPS] = cursor[EPS] * cursor[KEPT] / kept, cursor[EPS] / _EPS_STEP
            is_final = is_settled(
                scratch, ranking, settling, count, row, level, unspread / kept, beyond
            )
        if not is_final:
            # A solver cannot tell which nodes are reached, so the push must have found them.
            is_full = size == ranking.top_k or finished or count == reached
            is_solvable = size > 0 and is_full and row[size - 1] >= settling.solvable
            # The next round would take about `_EPS_STEP` times the work so far.
            if cursor[WORK] < (settling.patience / _EPS_STEP if is_solvable else budget):
                continue
            unsettled[first + done] = True
        clear(scratch, queries, first + done)
        lengths[done] = size
        done, written = done + 1, written + size
    return done


@inlined
def _spread_series(
    walk: Transitions, scratch: Scratch, hubs: Hubs, coefficients: Array, tails: Array, wanted: int
) -> bool:
    """Sum the powers of the walk one by one, dropping mass that the later terms hardly weigh.

    Returns whether it finished. Until then, `marks` flags the nodes in `touched`.
    """
    indptr, indices, weights, leave_prob = walk.indptr, walk.indices, walk.weights, walk.leave_prob
    state, score, seen, cursor = scratch.state, scratch.score, scratch.marks, scratch.cursor
    touched, queue, holders = scratch.touched, scratch.queue, scratch.next_queue
    k, tail, eps, work = i64(cursor[POWER]), u64(cursor[HOLDERS]), cursor[EPS], 0
    count = u64(cursor[REACHED]) if k else u64(0)
    while tail > 0 and work < _WORK_BETWEEN_CHECKS:
        for h, hub in enumerate(hubs.nodes):
            scratch.hub_mass[h * coefficients.size + k] = state[hub, RESIDUAL]
            state[hub, RESIDUAL] = 0.0
        queued, too_few = u64(0), (i64(count) < wanted) & (i64(tail) < wanted)
        for node in holders[:tail]:
            mass, is_new = state[node, RESIDUAL], seen[node] == 0
            state[node, RESIDUAL], seen[node], touched[count] = 0.0, 1, node
            score[node] += coefficients[k] * mass
            count += u64(is_new)
            queue[queued], scratch.amounts[queued] = node, mass
            # New nodes are pushed whatever they hold while there are too few to choose from.
            forced = ((is_new & too_few) | (k == 0)) & (mass > 0)
            queued += u64((mass * tails[k] >= eps * state[node, THRESHOLD]) | forced)
        tail = u64(0)
        for p in range(queued if tails[k] else u64(0)):
            node, mass = queue[p], scratch.amounts[p]
            start, end = u64(indptr[node]), u64(indptr[u64(node) + _ONE])
            work += _PUSH_COST + i64(end - start)
            if leave_prob.size and leave_prob[node] < 1:
                holders[tail] = node
                tail += u64(state[node, RESIDUAL] == 0)
                state[node, RESIDUAL] += mass * (1.0 - leave_prob[node]) + TRACE
            share = mass * walk.inverse_degree[node]
            for e in range(start, end):
                other = holders[tail] = indices[e]
                tail += u64(state[other, RESIDUAL] == 0)
                state[other, RESIDUAL] += (share * weights[e] if weights.size else share) + TRACE
        k += 1
    cursor[REACHED], cursor[POWER], cursor[HOLDERS] = count, k, tail
    cursor[WORK] += work
    return tail == 0


@kernel
def series_rows(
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
    """The same for a polynomial. `tails[k]` sums the magnitudes of the coefficients after k."""
    cursor, done, written, work = scratch.cursor, 0, 0, 0.0
    while done < lengths.size and _has_room(scratch, written, work):
        if cursor[REACHED] == 0:
            begin(walk, scratch, queries, first + done, eps)
        if not _spread_series(walk, scratch, hubs, coefficients, tails, ranking.top_k):
            break
        count = i64(cursor[REACHED])
        for p, node in enumerate(scratch.touched[:count]):
            scratch.amounts[p], scratch.marks[node] = scratch.score[node], 0
            scratch.state[node, RESIDUAL] = TRACE
        factor = _of_source(walk, scratch)
        cursor[REACHED], size, _ = rank(scratch, ranking, hubs, count, factor, i64(written))
        clear(scratch, queries, first + done)
        lengths[done] = size
        done, written, work = done + 1, written + size, work + cursor[WORK]
    return done
