"""Split a graph into coarse nodes and fine ones, which have no edge between them."""

from dataclasses import dataclass

import numpy as np

from .._runtime.arrays import DOUBLE, Array, Csr, DType
from .._runtime.lazy import lazy
from . import csr
from .kernels import elimination as kernels

_LONGEST_ROW = 255


def initial_state(indptr: Array) -> tuple[Array, Array]:
    """Return each node's state, and its row's length, by which the nodes take their turns.

    Isolated nodes are coarse, so that every component has a coarse node.
    """
    lengths = np.minimum(np.diff(indptr), _LONGEST_ROW).astype(np.uint8)
    return np.where(lengths > 0, np.uint8(kernels.OPEN), np.uint8(kernels.COARSE)), lengths


@dataclass(frozen=True, eq=False)
class Elimination:
    """The matrix on the coarse nodes and, after them, the supervariables.

    A supervariable is one row for all fine nodes with the same neighbours and weights. Each row of
    `members` lists the topology's nodes that a row stands for, and `ids` has their user's ids: a
    coarse node and then its leaves, by their edges' weights; or a supervariable's nodes. `place`
    is the row of each id. A coarse row's entries towards supervariables end at `fine_ends`.
    """

    matrix: Csr
    fine_ends: Array
    coarse: Array
    members: Csr
    ids: Array
    place: Array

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
    state, lengths = initial_state(indptr)
    turns = rank.take(np.argsort(lengths.take(rank), kind="stable"))
    kernels.eliminate_in_turn(indptr, indices, turns, state)
    fine = state == kernels.FINE
    kinds = ~fine, fine & (lengths == 1), fine & (lengths > 1)
    coarse, leaves, others = (np.flatnonzero(kind).astype(np.uint32) for kind in kinds)

    # Equal rows are found by a hash table, and the first of each kind stands for all.
    group, heads = np.empty_like(others), np.empty_like(others)
    table = np.zeros(1 << (5 * others.size // 4).bit_length(), np.uint64)
    bits = weights.view(np.uint64)
    heads = heads[: kernels.find_supervariables(indptr, indices, bits, others, table, group, heads)]

    copied = np.concatenate([coarse, heads])
    place = np.full(order.size, kernels.NOWHERE, np.uint32)
    place[copied] = np.arange(copied.size, dtype=np.uint32)
    matrix = csr.allocate(copied.size, indices.size, weights.size > 0)
    fine_ends = np.empty(copied.size, matrix.indptr.dtype)
    kernels.copy_rows(whole, copied, place, coarse.size, matrix, fine_ends)

    # A leaf joins the row of its one neighbour, which its first entry names.
    stems = indptr.take(leaves)
    place[leaves], place[others] = place.take(indices.take(stems)), group + np.uint32(coarse.size)
    nodes, links = np.concatenate([coarse, leaves, others]), csr.NO_WEIGHTS
    if weights.size:
        links = np.concatenate([np.ones(coarse.size), weights.take(stems), np.ones(others.size)])
    members = csr.group_by_row(place.take(nodes), nodes, links, copied.size)
    matrix, ids = csr.truncate(matrix, matrix.indptr[-1]), order.take(members.indices)
    return Elimination(matrix, fine_ends[: coarse.size], coarse, members, ids, place.take(rank))
