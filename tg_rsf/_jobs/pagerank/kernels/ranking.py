"""Choose a row's entries from the scores of a push, and judge whether the choice is final."""

from ...._runtime.arrays import Array, i64, u64
from ...._runtime.jit import inlined, kernel
from .records import RESIDUAL, TRACE, Hubs, Ranking, Scratch, Settling

# Scores that differ by less than this share count as equal.
_TIE = 1e-3
# In a settled ranking, at most one node in this many is not truly among the best.
_ONE_MISS_IN = 20
# No score of a settled ranking lacks more than this share of the highest.
_LACK_BESIDE_BEST = 0.02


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
def _select(scratch: Scratch, ranking: Ranking, count: int, first: int) -> int:
    """Write the entries to keep from `first` on, in order if there is a `top_k`, and count them."""
    touched, amounts, top_k, ids = scratch.touched, scratch.amounts, ranking.top_k, ranking.ids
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
def is_allowed(scratch: Scratch, ranking: Ranking, node: int) -> bool:
    return scratch.marks[node] == 0 and (ranking.scale.size == 0 or ranking.scale[node] > 0)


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
                    scratch.touched[count], scratch.amounts[count] = node, 0.0
                    count += 1
            if depth < hubs.order.shape[1]:
                beyond += scratch.hub_mass[c] * max(hubs.rows[c, hubs.order[c, depth]], 0.0)
    return count, beyond


@kernel
def rank(
    scratch: Scratch, ranking: Ranking, hubs: Hubs, count: int, factor: float, first: int
) -> tuple[int, int, float]:
    """Scale the `amounts`, add what the hubs give, and write the row from `first` on.

    Returns the number of nodes listed, which hubs raise, the row's size, and the most that hubs
    give to a node that is not listed. This is Fagin's threshold algorithm: it looks further down
    the hubs' rankings until no node beyond could enter the row.
    """
    touched, amounts, top_k, scale = scratch.touched, scratch.amounts, ranking.top_k, ranking.scale
    scaled, depth = 0, top_k + 1
    while True:
        count, beyond = _add_best_of_hubs(scratch, hubs, count, depth)
        for p in range(u64(scaled), u64(count)):
            node = touched[p]
            amount = amounts[p] * scale[node] if scale.size else amounts[p]
            for c in range(hubs.rows.shape[0]):
                if scratch.hub_mass[c] > 0:
                    amount += scratch.hub_mass[c] * hubs.rows[c, node]
            amounts[p] = amount * factor if is_allowed(scratch, ranking, node) else -1.0
        size, beyond = _select(scratch, ranking, count, first), beyond * factor
        bar = scratch.values[first + size - 1] * (1 + _TIE / 2) if 0 < top_k == size else 0.0
        if beyond <= max(bar, 0.0) or beyond < ranking.floor:
            return count, size, beyond
        scaled, depth = count, 2 * depth


@inlined
def is_settled(
    scratch: Scratch,
    ranking: Ranking,
    settling: Settling,
    count: int,
    row: Array,
    eps: float,
    unspread: float,
    beyond: float,
) -> bool:
    """Whether further pushes could change at most a twentieth of a row, ties aside.

    Scores only grow. So if at most `top_k` nodes could ever pass a score of the row, the nodes
    down to that score are truly among the best. No node gains more than the `unspread` mass.
    """
    scale, contenders = ranking.scale, 0
    bar = row[row.size - 1 - row.size // _ONE_MISS_IN] * (1 + _TIE)
    for node in settling.by_lack:
        if scratch.state[node, RESIDUAL] == 0 and scratch.marks[node] == 0:
            of_node = eps * settling.lack[node] * (scale[node] if scale.size else 1.0)
            if beyond + min(of_node, unspread * settling.largest_scale) > bar:
                return False
            break
    for p in range(u64(count)):
        node, amount = scratch.touched[p], scratch.amounts[p]
        lack = min(eps * settling.lack[node], unspread) * (scale[node] if scale.size else 1.0)
        if amount >= row[row.size - 1] and lack > _LACK_BESIDE_BEST * row[0]:
            return False
        contenders += (amount >= 0) & (amount + lack > bar)
    return contenders <= ranking.top_k
