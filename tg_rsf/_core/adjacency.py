"""A graph as the kernels want it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._kernels import arrows, ordering
from .._kernels.arrays import Array, Csr
from . import rows

# Below this, renumbering costs more than it saves.
_FEW_NODES = 256


@dataclass(eq=False)
class Adjacency:
    """The matrix W without its loops, in an order of its own. It never changes.

    `order[i]` is the user's id of row i, and every other array follows the rows. Within a row,
    entries are sorted by the user's ids. Components of a directed graph are the weak ones.
    """

    matrix: Csr
    order: Array
    loops: Array
    degree: Array
    component: Array
    num_components: int
    directed: bool
    # The share of the entries whose row and column are close.
    locality: float = 1.0
    # Not `cached_property`, whose lock is shared by all instances and can be lost to a fork.
    derived: dict[Any, Any] = field(default_factory=dict)
    last_system: Any = None

    @property
    def num_nodes(self) -> int:
        return self.order.size

    @property
    def num_entries(self) -> int:
        return self.matrix[1].size

    @property
    def size(self) -> int:
        return self.num_nodes + self.num_entries

    @property
    def least_weight(self) -> float:
        if "least weight" not in self.derived:
            loop = self.loops.min(initial=1.0, where=self.loops > 0)
            self.derived["least weight"] = float(self.matrix[2].min(initial=loop))
        return self.derived["least weight"]

    def operator(self, dtype: Any, transposed: bool) -> Csr:
        """W or its transpose, with weights of the given precision."""
        key = np.dtype(dtype), transposed and self.directed
        if key not in self.derived:
            matrix = rows.transpose(self.matrix, self.num_nodes) if key[1] else self.matrix
            self.derived[key] = matrix[0], matrix[1], matrix[2].astype(dtype, copy=False)
        return self.derived[key]

    def alias_tables(self) -> tuple[Array, Array]:
        if "alias" not in self.derived:
            self.derived["alias"] = alias_tables(self.matrix, self.degree)
        return self.derived["alias"]

    def to_user_order(self, values: Array) -> Array:
        out = np.empty_like(values)
        out[self.order] = values
        return out

    def entries(self) -> tuple[Array, Array, Array]:
        """Sources, targets and weights of the edges without the loops, in the user's ids."""
        return (
            self.order[self.matrix[1]],
            self.order[rows.row_of_entries(self.matrix)],
            self.matrix[2] if self.matrix[2].size else np.ones(self.num_entries),
        )

    def edge_list(self) -> tuple[Array, Array, Array]:
        """As `entries`, with the loops."""
        looped = self.order[self.loops > 0]
        parts = zip(self.entries(), (looped, looped, self.loops[self.loops > 0]), strict=True)
        source, target, weight = (np.concatenate(part) for part in parts)
        return source, target, weight


def alias_tables(matrix: Csr, degree: Array) -> tuple[Array, Array]:
    """What draws a weighted neighbour in constant time; empty where there are no weights."""
    keep, alias = np.empty(matrix[2].size, np.float32), np.empty(matrix[2].size, np.uint32)
    if keep.size:
        arrows.build_alias_tables(matrix, degree, keep, alias)
    return keep, alias


def from_edges(
    source: Array, target: Array, weights: Array, num_nodes: int, directed: bool, rtol: float = 0.0
) -> tuple[Adjacency, rows.Asymmetry]:
    """Build the adjacency. Unless `directed`, symmetrise it, and say what that changed."""
    if directed:
        matrix = rows.from_entries(target, source, weights, (num_nodes, num_nodes))
        asymmetry = rows.Asymmetry(0, 0, 0, 0)
    else:
        both = rows.with_transpose(target, source, weights, num_nodes)
        matrix, asymmetry = rows.symmetrise(*both, rtol)
        del both
    matrix, loops, degree = rows.strip_loops(matrix)

    links = matrix
    if directed:
        pattern = matrix[0], matrix[1], rows.NO_WEIGHTS
        links, _ = rows.symmetrise(pattern, rows.transpose(pattern, num_nodes), 0.0)
    order, component = np.empty((2, num_nodes), np.uint32)
    num_components = ordering.breadth_first(links[0], links[1], order, component)
    del links

    locality = 1.0
    if num_nodes > _FEW_NODES:
        order, locality = _fast_order(matrix, order)
        renumbered = rows.allocate(num_nodes, matrix[1].size, matrix[2].size > 0)
        ordering.renumber(matrix, order, inverse_of(order), renumbered)
        matrix, picks = renumbered, order.astype(np.intp)
        loops, degree, component = (values.take(picks) for values in (loops, degree, component))
    else:
        order = np.arange(num_nodes, dtype=np.uint32)
    parts = matrix, order, loops, degree, component, num_components
    return Adjacency(*parts, directed, locality), asymmetry


def inverse_of(order: Array) -> Array:
    rank = np.empty_like(order)
    ordering.invert(order, rank)
    return rank


def _fast_order(matrix: Csr, breadth_first: Array) -> tuple[Array, float]:
    """Keep the user's order, which makes x cheap to read, unless another is much more local."""
    given = np.arange(breadth_first.size, dtype=np.uint32)
    near_given, near_searched = (
        ordering.share_of_near_edges(matrix[0], matrix[1], rank)
        for rank in (given, inverse_of(breadth_first))
    )
    searched = near_searched > near_given + 0.1
    start, near = (breadth_first, near_searched) if searched else (given, near_given)
    order = np.empty_like(given)
    ordering.sort_windows_by_length(matrix[0], start, order)
    return order, near
