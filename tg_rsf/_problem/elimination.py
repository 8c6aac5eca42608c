"""Split a graph into coarse nodes and fine ones, which have no edge between them."""

from dataclasses import dataclass

import numpy as np

from .._runtime.arrays import DOUBLE, Array, Csr, DType, i64, u32, u64
from .._runtime.executor import SERIAL
from .._runtime.jit import inlined, kernel
from .._runtime.lanes import prefetch
from .._runtime.lazy import lazy
from . import csr
from .colouring import Stages, in_stages

_LONGEST_ROW = 255


@dataclass(frozen=True, eq=False)
class Elimination:
    """The matrix on the coarse nodes and, after them, the supervariables.

    A supervariable is one row for all fine nodes with the same neighbours and weights. Each row of
    `members` lists the topology's nodes that a row stands for, and `ids` has their user's ids: a
    coarse node and then its leaves, by their edges' weights; or a supervariable's nodes. `place`
    is the row of each id. A coarse row's entries towards supervariables end at `fine_ends`.
    Many coarse rows come in `stages`, so that threads can share a sweep.
    """

    matrix: Csr
    fine_ends: Array
    coarse: Array
    members: Csr
    ids: Array
    place: Array
    stages: Stages | None

    @lazy
    def _single(self) -> Csr:
        return csr.in_single(self.matrix)

    def matrix_in(self, dtype: DType) -> Csr:
        return self.matrix if dtype == DOUBLE else self._single


def eliminate(whole: Csr, order: Array, rank: Array) -> Elimination:
    """Choose the fine nodes greedily, merge those that are alike, and build the reduced matrix.

    The choice depends only on the edges and the user's ids, not on the topology's order.
    """
    indptr, indices, weights = whole
    lengths = np.minimum(np.diff(indptr), _LONGEST_ROW).astype(np.uint8)
    # Isolated nodes are coarse, so that every component has a coarse node.
    state = np.where(lengths > 0, np.uint8(OPEN), np.uint8(COARSE))
    turns = rank.take(np.argsort(lengths.take(rank), kind="stable"))
    eliminate_in_turn(indptr, indices, turns, state)
    fine = state == FINE
    kinds = ~fine, fine & (lengths == 1), fine & (lengths > 1)
    coarse, leaves, others = (np.flatnonzero(kind).astype(np.uint32) for kind in kinds)
    coarse, stages = in_stages(whole, coarse, SERIAL)

    # Equal rows are found by a hash table, and the first of each kind stands for all.
    group, heads = np.empty_like(others), np.empty_like(others)
    table = np.zeros(1 << (5 * others.size // 4).bit_length(), np.uint64)
    bits = weights.view(np.uint64)
    heads = heads[: find_supervariables(indptr, indices, bits, others, table, group, heads)]

    copied = np.concatenate([coarse, heads])
    place = np.full(order.size, NOWHERE, np.uint32)
    place[copied] = np.arange(copied.size, dtype=np.uint32)
    matrix = csr.allocate(copied.size, indices.size, weights.size > 0)
    fine_ends = np.empty(copied.size, matrix.indptr.dtype)
    copy_rows(whole, copied, place, coarse.size, matrix, fine_ends)

    # A leaf joins the row of its one neighbour, which its first entry names.
    stems = indptr.take(leaves)
    place[leaves], place[others] = place.take(indices.take(stems)), group + np.uint32(coarse.size)
    nodes, links = np.concatenate([coarse, leaves, others]), csr.NO_WEIGHTS
    if weights.size:
        links = np.concatenate([np.ones(coarse.size), weights.take(stems), np.ones(others.size)])
    members = csr.group_by_row(place.take(nodes), nodes, links, copied.size)
    matrix, ids = csr.truncate(matrix, matrix.indptr[-1]), order.take(members.indices)
    return Elimination(
        matrix, fine_ends[: coarse.size], coarse, members, ids, place.take(rank), stages
    )


# Choose nodes with no edge between them, and build the rows of the graph that is left.
#
# The eliminated nodes are fine, and the rest coarse. A fine leaf joins its neighbour. Other fine
# nodes with the same neighbours and weights form one supervariable.

OPEN, COARSE, FINE = 0, 1, 2
NOWHERE = 0xFFFFFFFF
_ONE, _HALF, _AHEAD, _MIX = u64(1), u64(32), u64(64), u64(0x9E3779B97F4A7C15)


@kernel
def eliminate_in_turn(indptr: Array, indices: Array, turns: Array, state: Array) -> None:
    """Eliminate each node that is still open at its turn, and make its neighbours coarse."""
    for node in turns:
        if state[node] == OPEN:
            state[node] = FINE
            for e in range(u64(indptr[node]), u64(indptr[node + _ONE])):
                state[indices[e]] = COARSE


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
def find_supervariables(
    indptr: Array,
    indices: Array,
    weight_bits: Array,
    nodes: Array,
    table: Array,
    group: Array,
    heads: Array,
) -> int:
    """Number the distinct rows of `nodes`, list a node for each in `heads`, and count them.

    `table` holds zeros, and its size is a power of two above that of `nodes`.
    """
    for k in range(nodes.size):
        digest = _ONE
        for e in range(u64(indptr[nodes[k]]), u64(indptr[nodes[k] + _ONE])):
            bits = weight_bits[e] if weight_bits.size else _ONE
            digest = (digest ^ (digest >> _HALF) ^ bits ^ (bits >> _HALF)) * _MIX + indices[e]
        group[k] = (digest ^ (digest >> _HALF)) * _MIX >> _HALF
    count, mask = u64(0), u64(table.size - 1)
    for k in range(u64(nodes.size)):
        prefetch(table, group[min(k + _AHEAD, u64(nodes.size - 1))] & mask)
        # An entry is a digest and, below it, one more than its group's number.
        digest, slot = u64(group[k]), group[k] & mask
        while table[slot] and not (
            table[slot] >> _HALF == digest
            and _same_rows(indptr, indices, weight_bits, nodes[k], heads[u32(table[slot] - _ONE)])
        ):
            slot = (slot + _ONE) & mask
        if not table[slot]:
            table[slot], heads[count] = (digest << _HALF) + count + _ONE, nodes[k]
            count += _ONE
        group[k] = table[slot] - _ONE
    return int(count)


@kernel
def copy_rows(
    matrix: Csr, nodes: Array, place: Array, num_coarse: int, out: Csr, fine_ends: Array
) -> None:
    """Copy the rows of `nodes` with their columns at `place`, or left out if that is `NOWHERE`.

    A row's fine columns come first, up to `fine_ends`. `out` needs room for the whole of each row.
    """
    starts, columns, weights = matrix
    indptr, indices, values = out
    front = indptr[0] = 0
    for i in range(nodes.size):
        first, last = u64(starts[nodes[i]]), u64(starts[nodes[i] + _ONE])
        back = end = front + i64(last - first)
        # An entry is written at both ends of the gap and claims one, so that no branch is needed.
        for e in range(first, last):
            prefetch(place, columns[min(e + _AHEAD, u64(columns.size - 1))])
            column = place[columns[e]]
            indices[u64(front)] = indices[u64(back - 1)] = column
            if weights.size:
                values[u64(front)] = values[u64(back - 1)] = weights[e]
            back -= column < num_coarse
            front += (column >= num_coarse) & (column != NOWHERE)
        fine_ends[i], gap = front, back - front
        if gap:
            for e in range(u64(front), u64(end - gap)):
                indices[e] = indices[e + u64(gap)]
                if weights.size:
                    values[e] = values[e + u64(gap)]
        front = end - gap
        indptr[i + 1] = u32(front)


@kernel
def scale_members(
    members: Csr,
    ids: Array,
    num_coarse: int,
    scales: tuple[Array, Array, Array],
    of_rows: Array,
    out: tuple[Array, Array, Array],
) -> None:
    """Work out the factors that lead from x to the reduced rows, and from those to the result.

    `out` receives the factor of each member's x in its row; and, by the user's ids, the factors of
    a node's own x and of its row in its result. `of_rows` is one over a coarse node's diagonal, or
    the sum of that over a supervariable.
    """
    starts, nodes, links = members
    (scale_in, scale_out, inverse_diagonal), (packed, of_x, of_row) = scales, out
    for row in range(of_rows.size):
        for k in range(u64(starts[row]), u64(starts[row + 1])):
            node, link = nodes[k], links[k] if links.size else 1.0
            inverse, own = inverse_diagonal[node], scale_in[node]
            if row >= num_coarse:  # A node of a supervariable.
                inward, outward = 1.0, inverse / of_rows[row]
            elif k > starts[row]:  # A leaf.
                inward, outward = link * of_rows[row], link * inverse
            else:  # The coarse node itself, whose result is all in its row.
                inward, outward, own = of_rows[row] / inverse, 1.0, 0.0
            packed[k] = inward * scale_in[node]
            of_x[ids[k]], of_row[ids[k]] = own * scale_out[node], outward * scale_out[node]
