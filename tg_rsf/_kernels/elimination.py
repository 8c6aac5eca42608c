"""Choose nodes with no edge between them, and build the rows of the graph that is left.

Eliminated nodes with the same neighbours and weights form one star.
"""

from .arrays import Array, Csr, i64, u32, u64
from .jit import inlined, kernel

OPEN, KEPT, ELIMINATED = 0, 1, 2
NOWHERE = 0xFFFFFFFF
_ONE, _MIX = u64(1), u64(0x9E3779B97F4A7C15)


@kernel
def eliminate_in_turn(indptr: Array, indices: Array, turns: Array, state: Array) -> None:
    """Eliminate each node that is still open at its turn, and keep its neighbours."""
    for node in turns:
        if state[node] == OPEN:
            state[node] = ELIMINATED
            for e in range(u64(indptr[node]), u64(indptr[node + _ONE])):
                state[indices[e]] = KEPT


@kernel
def eliminate_what_is_sure(
    indptr: Array, indices: Array, turns: Array, rank: Array, state: Array
) -> None:
    """The same for one block of a graph: a node waits for its open neighbours of lower rank."""
    for node in turns:
        waits = False
        for other in indices[indptr[node] : indptr[node + _ONE]]:
            if state[other] == ELIMINATED:
                state[node] = KEPT
            waits |= state[other] == OPEN and rank[other] < rank[node]
        if state[node] == OPEN and not waits:
            state[node] = ELIMINATED


@inlined
def _same_rows(indptr: Array, indices: Array, weight_bits: Array, a: int, b: int) -> bool:
    first, second = u64(indptr[a]), u64(indptr[b])
    length = indptr[a + _ONE] - first
    if indptr[b + _ONE] - second != length:
        return False
    for k in range(length):
        if indices[first + k] != indices[second + k]:
            return False
        if weight_bits.size and weight_bits[first + k] != weight_bits[second + k]:
            return False
    return True


@kernel
def find_stars(
    indptr: Array,
    indices: Array,
    weight_bits: Array,
    nodes: Array,
    table: Array,
    star: Array,
    heads: Array,
) -> int:
    """Number the distinct rows of `nodes`, list a node for each in `heads`, and count them.

    `table` holds `NOWHERE`, and its size is a power of two above that of `nodes`.
    """
    count, mask = 0, u64(table.size - 1)
    for k in range(nodes.size):
        node, digest = nodes[k], _ONE
        for e in range(u64(indptr[node]), u64(indptr[node + _ONE])):
            digest = (digest + indices[e]) * _MIX
            if weight_bits.size:
                digest = (digest ^ weight_bits[e] ^ (weight_bits[e] >> u64(32))) * _MIX
        slot = ((digest ^ (digest >> u64(32))) * _MIX >> u64(32)) & mask
        while table[slot] != NOWHERE and not _same_rows(
            indptr, indices, weight_bits, node, heads[table[slot]]
        ):
            slot = (slot + _ONE) & mask
        if table[slot] == NOWHERE:
            table[slot], heads[count] = count, node
            count += 1
        star[k] = table[slot]
    return count


@kernel
def copy_rows(
    matrix: Csr, nodes: Array, place: Array, num_kept: int, out: Csr, star_ends: Array
) -> None:
    """Copy the rows of `nodes` with their columns at `place`, or left out if that is `NOWHERE`.

    A row's stars come first, up to `star_ends`. `out` needs room for the whole of each row.
    """
    starts, columns, weights = matrix
    indptr, indices, values = out
    front = indptr[0] = 0
    for i in range(nodes.size):
        first, last = u64(starts[nodes[i]]), u64(starts[nodes[i] + _ONE])
        back = end = front + i64(last - first)
        # An entry is written at both ends of the gap and claims one, so that no branch is needed.
        for e in range(first, last):
            column = place[columns[e]]
            indices[u64(front)] = indices[u64(back - 1)] = column
            if weights.size:
                values[u64(front)] = values[u64(back - 1)] = weights[e]
            back -= column < num_kept
            front += (column >= num_kept) & (column != NOWHERE)
        star_ends[i], gap = front, back - front
        if gap:
            for e in range(u64(front), u64(end - gap)):
                indices[e] = indices[e + u64(gap)]
                if weights.size:
                    values[e] = values[e + u64(gap)]
        front = end - gap
        indptr[i + 1] = u32(front)
