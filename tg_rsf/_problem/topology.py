"""A graph in the form that the kernels read: sparse rows, renumbered for the caches."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._runtime import tuning
from .._runtime.arrays import DOUBLE, Allocator, Array, Csr, DType
from .._runtime.lazy import lazy
from . import csr
from .elimination import Elimination, eliminate
from .kernels import alias as alias_kernels
from .kernels import ordering
from .locality import fast_order


class Origin(NamedTuple):
    """The folder of a saved graph, and the checksum that tells it from a later one there."""

    folder: Path
    checksum: str


@dataclass(frozen=True, eq=False)
class Topology:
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
    # Makes each derived array that is as long as the edges, in a file if memory is short.
    empty: Allocator = np.empty
    # Where the arrays are mapped from. `replace` drops it, since the copy is another graph.
    origin: Origin | None = field(default=None, init=False)

    @property
    def num_nodes(self) -> int:
        return self.order.size

    @property
    def num_entries(self) -> int:
        return self.matrix.indices.size

    @property
    def size(self) -> int:
        return self.num_nodes + self.num_entries

    @property
    def nbytes(self) -> int:
        per_node = self.order, self.loops, self.degree, self.component
        return sum(array.nbytes for array in (*self.matrix, *per_node))

    @lazy
    def rank(self) -> Array:
        """The row of each of the user's ids."""
        return csr.inverse_of(self.order)

    @lazy
    def least_weight(self) -> float:
        loops, weights = self.loops[self.loops > 0], self.matrix.weights
        return min([1.0, *(float(part.min()) for part in (loops, weights) if part.size)])

    @lazy
    def transposed(self) -> Csr:
        matrix = self.matrix
        return csr.transpose(matrix, self.num_nodes, self.empty) if self.directed else matrix

    @lazy
    def _single(self) -> Csr:
        return csr.in_single(self.matrix, self.empty)

    @lazy
    def _single_transposed(self) -> Csr:
        return csr.in_single(self.transposed, self.empty) if self.directed else self._single

    def matrix_in(self, dtype: DType, transposed: bool = False) -> Csr:
        """W or its transpose, with weights of the given precision."""
        if dtype == DOUBLE:
            return self.transposed if transposed else self.matrix
        return self._single_transposed if transposed else self._single

    @lazy
    def alias_tables(self) -> tuple[Array, Array]:
        """The tables that draw a weighted neighbour in constant time. Empty without weights."""
        size = self.matrix.weights.size
        keep, alias = self.empty(size, np.float32), self.empty(size, np.uint32)
        if size:
            alias_kernels.build_alias_tables(self.matrix, self.degree, keep, alias)
        return keep, alias

    @lazy
    def elimination(self) -> Elimination:
        return eliminate(self.matrix, self.order, self.rank)

    def to_user_order(self, values: Array) -> Array:
        out = np.empty_like(values)
        out[self.order] = values
        return out

    def entries(self) -> tuple[Array, Array, Array]:
        """Sources, targets and weights of the edges without the loops, in the user's ids."""
        sources, targets = self.matrix.indices, csr.row_of_entries(self.matrix)
        return self.order[sources], self.order[targets], csr.with_weights(self.matrix).weights

    def edge_list(self) -> tuple[Array, Array, Array]:
        """As `entries`, with the loops."""
        looped = self.order[self.loops > 0]
        parts = zip(self.entries(), (looped, looped, self.loops[self.loops > 0]), strict=True)
        source, target, weight = (np.concatenate(part) for part in parts)
        return source, target, weight


def from_edges(
    source: Array, target: Array, weights: Array, num_nodes: int, directed: bool, rtol: float = 0.0
) -> tuple[Topology, csr.Asymmetry]:
    """Build the topology. Unless `directed`, symmetrise it, and say what that changed."""
    if directed:
        matrix = csr.from_entries(target, source, weights, (num_nodes, num_nodes))
        asymmetry = csr.Asymmetry(0, 0, 0, 0)
    else:
        both = csr.with_transpose(target, source, weights, num_nodes)
        matrix, asymmetry = csr.symmetrise(*both, rtol)
        del both
    matrix, loops, degree = csr.strip_loops(matrix)

    links = matrix
    if directed:
        pattern = matrix._replace(weights=csr.NO_WEIGHTS)
        links, _ = csr.symmetrise(pattern, csr.transpose(pattern, num_nodes), 0.0)
    return from_rows(matrix, links, loops, degree, directed), asymmetry


def from_rows(
    matrix: Csr,
    links: Csr,
    loops: Array,
    degree: Array,
    directed: bool,
    empty: Allocator = np.empty,
) -> Topology:
    """Order the nodes of a matrix without loops. `links` has each of its edges both ways.

    The matrices may be mapped files, so only `empty` may allocate anything as long as the edges.
    """
    num_nodes = loops.size
    order, component = np.empty((2, num_nodes), np.uint32)
    num_components = ordering.breadth_first(links.indptr, links.indices, order, component)

    locality = 1.0
    if num_nodes > tuning.MOST_NODES_IN_GIVEN_ORDER:
        order, locality = fast_order(links, matrix, order)
        renumbered = csr.allocate(num_nodes, matrix.indices.size, matrix.weights.size > 0, empty)
        ordering.renumber(matrix, order, csr.inverse_of(order), renumbered)
        matrix, picks = renumbered, order.astype(np.intp)
        loops, degree, component = (values.take(picks) for values in (loops, degree, component))
    else:
        order = np.arange(num_nodes, dtype=np.uint32)
    return Topology(matrix, order, loops, degree, component, num_components, directed, locality)
