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

    `nodes` lists the adjacency's rows, and `ids` their user's ids: the kept ones, and then each
    star's members. Row r of the matrix stands for those from `starts[r]` to `starts[r + 1]`, and
    `place` is the row of each id. A row's entries towards stars end at `star_ends`.
    """

    matrix: Csr
    star_ends: Array
    num_kept: int
    nodes: Array
    ids: Array
    starts: Array
    place: Array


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
    kept, eliminated = (
        np.flatnonzero(state == wanted).astype(np.uint32)
        for wanted in (kernels.KEPT, kernels.ELIMINATED)
    )

    star, heads = np.empty_like(eliminated), np.empty_like(eliminated)
    table = np.zeros(1 << (5 * eliminated.size // 4).bit_length(), np.uint64)
    bits = weights.view(np.uint64)
    heads = heads[: kernels.find_stars(indptr, indices, bits, eliminated, table, star, heads)]
    star_starts, members, _ = by_star = rows.allocate(heads.size, eliminated.size, False)
    csr.group_by_row(star, eliminated, rows.NO_WEIGHTS, by_star)

    copied, first_star = np.concatenate([kept, heads]), np.uint32(kept.size)
    place = np.full(adjacency.num_nodes, kernels.NOWHERE, np.uint32)
    place[copied] = np.arange(copied.size, dtype=np.uint32)
    matrix, star_ends = rows.allocate(copied.size, indices.size, weights.size > 0), turns
    kernels.copy_rows(adjacency.matrix, copied, place, kept.size, matrix, star_ends)
    place[eliminated] = star + first_star
    nodes = np.concatenate([kept, members])
    return Elimination(
        rows.truncate(matrix, matrix[0][-1]),
        star_ends[: kept.size].copy(),
        kept.size,
        nodes,
        adjacency.order.take(nodes),
        np.concatenate([np.arange(kept.size, dtype=np.uint32), star_starts + first_star]),
        place.take(rank),
    )
