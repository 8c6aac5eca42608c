"""Split a graph into kept nodes and eliminated ones, which have no edge between them."""

from dataclasses import dataclass

import numpy as np

from .._kernels import csr
from .._kernels import elimination as kernels
from .._kernels.arrays import Array, Csr
from . import rows
from .adjacency import Adjacency, inverse_of

_LONGEST_ROW = 255


def opening_state(indptr: Array) -> tuple[Array, Array]:
    """Each node's state, and its length. Short rows get their turn first, and then low ids.

    Isolated nodes are kept, so that every component has a kept node.
    """
    lengths = np.minimum(np.diff(indptr), _LONGEST_ROW).astype(np.uint8)
    return np.where(lengths > 0, np.uint8(kernels.OPEN), np.uint8(kernels.KEPT)), lengths


@dataclass(eq=False)
class Elimination:
    """The matrix on the kept nodes and, after them, the stars.

    Each row of `members` lists the adjacency's nodes that a row stands for, and `ids` has their
    user's ids. That is a kept node and then its leaves, by their edges' weights; or a star's twins.
    `place` is the row of each id. A row's entries towards stars end at `star_ends`.
    """

    matrix: Csr
    star_ends: Array
    kept: Array
    members: Csr
    ids: Array
    place: Array

    @property
    def num_rows(self) -> int:
        return self.matrix[0].size - 1


def elimination_of(adjacency: Adjacency) -> Elimination:
    """It depends only on the edges and the user's ids, so a split graph can find the same."""
    if "elimination" not in adjacency.derived:
        adjacency.derived["elimination"] = _eliminate(adjacency)
    return adjacency.derived["elimination"]


def _eliminate(adjacency: Adjacency) -> Elimination:
    indptr, indices, weights = adjacency.matrix
    rank = inverse_of(adjacency.order)
    state, lengths = opening_state(indptr)
    turns = rank.take(np.argsort(lengths.take(rank), kind="stable"))
    kernels.eliminate_in_turn(indptr, indices, turns, state)
    gone = state == kernels.ELIMINATED
    kept, leaves, twins = (
        np.flatnonzero(chosen).astype(np.uint32)
        for chosen in (~gone, gone & (lengths == 1), gone & (lengths > 1))
    )

    star, heads = np.empty_like(twins), np.empty_like(twins)
    table = np.zeros(1 << (5 * twins.size // 4).bit_length(), np.uint64)
    bits = weights.view(np.uint64)
    heads = heads[: kernels.find_stars(indptr, indices, bits, twins, table, star, heads)]

    copied = np.concatenate([kept, heads])
    place = np.full(adjacency.num_nodes, kernels.NOWHERE, np.uint32)
    place[copied] = np.arange(copied.size, dtype=np.uint32)
    matrix = rows.allocate(copied.size, indices.size, weights.size > 0)
    star_ends = np.empty_like(copied)
    kernels.copy_rows(adjacency.matrix, copied, place, kept.size, matrix, star_ends)

    stems = indptr.take(leaves)
    place[leaves], place[twins] = place.take(indices.take(stems)), star + np.uint32(kept.size)
    nodes, links = np.concatenate([kept, leaves, twins]), rows.NO_WEIGHTS
    if weights.size:
        links = np.concatenate([np.ones(kept.size), weights.take(stems), np.ones(twins.size)])
    members = rows.allocate(copied.size, nodes.size, weights.size > 0)
    csr.group_by_row(place.take(nodes), nodes, links, members)
    matrix, ids = rows.truncate(matrix, matrix[0][-1]), adjacency.order.take(members[1])
    return Elimination(matrix, star_ends[: kept.size], kept, members, ids, place.take(rank))
