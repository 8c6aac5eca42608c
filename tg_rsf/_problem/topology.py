"""A graph in the form that the kernels read: sparse rows, renumbered for the caches.

A `Topology` depends on no strength and never changes, so all calls on a graph share it, and a
`GraphCache` keeps what they derive from it. Reachability and edge dropout need nothing more.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._runtime.arrays import DOUBLE, Allocator, Array, Csr, DType, i64
from .._runtime.executor import SERIAL, Executor
from .._runtime.hashing import draw_for_pairs
from .._runtime.jit import allocating_kernel
from .._runtime.lazy import lazy
from . import csr
from .elimination import Elimination, eliminate
from .ordering import breadth_first, fast_order, renumbered, spread_breadth_first

T = TypeVar("T")

# A graph keeps this many things of each kind, such as set-ups, which may each be as large as it.
CACHED_OF_EACH_KIND = 3
# A graph this small lies in the first cache in any order, so its nodes are not renumbered.
MOST_NODES_IN_GIVEN_ORDER = 256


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
        loops = self.loops[self.loops > 0]
        weights = self.matrix.weights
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
        keep = self.empty(size, np.float32)
        alias = self.empty(size, np.uint32)
        if size:
            build_alias_tables(self.matrix, self.degree, keep, alias)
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
        sources = self.matrix.indices
        targets = csr.row_of_entries(self.matrix)
        return self.order[sources], self.order[targets], csr.with_weights(self.matrix).weights

    def edge_list(self) -> tuple[Array, Array, Array]:
        """As `entries`, with the loops."""
        looped = self.order[self.loops > 0]
        parts = zip(self.entries(), (looped, looped, self.loops[self.loops > 0]), strict=True)
        source, target, weight = (np.concatenate(part) for part in parts)
        return source, target, weight


class EdgeList(NamedTuple):
    """Checked edges. The two directions of one count as equal if they differ by at most `rtol`."""

    source: Array
    target: Array
    weights: Array
    num_nodes: int
    rtol: float = 0.0


def from_edges(
    edges: EdgeList, directed: bool, reduce: str = "mean", executor: Executor = SERIAL
) -> tuple[Topology, csr.Asymmetry]:
    """Build the topology. Unless `directed`, symmetrise it, and say what that changed."""
    source, target, weights, size, rtol = edges
    if directed:
        matrix = csr.from_entries(target, source, weights, (size, size), executor)
        asymmetry = csr.Asymmetry(0, 0, 0, 0)
    else:
        both = csr.with_transpose(target, source, weights, size, executor)
        matrix, asymmetry = csr.symmetrise(*both, rtol, reduce)
        del both
    matrix, loops, degree = csr.strip_loops(matrix, executor=executor)

    links = matrix
    if directed:
        pattern = matrix._replace(weights=csr.NO_WEIGHTS)
        links, _ = csr.symmetrise(pattern, csr.transpose(pattern, size, executor=executor), 0.0)
    return from_rows(matrix, links, loops, degree, directed, executor=executor), asymmetry


def from_rows(
    matrix: Csr,
    links: Csr,
    loops: Array,
    degree: Array,
    directed: bool,
    empty: Allocator = np.empty,
    executor: Executor = SERIAL,
) -> Topology:
    """Order the nodes of a matrix without loops. `links` has each of its edges both ways.

    The matrices may be mapped files, so only `empty` may allocate anything as long as the edges.
    """
    num_nodes = loops.size
    order, component = np.empty((2, num_nodes), np.uint32)
    num_components = breadth_first(links.indptr, links.indices, order, component)

    locality = 1.0
    if num_nodes > MOST_NODES_IN_GIVEN_ORDER:
        order, locality = fast_order(links, matrix, order, executor)
        matrix = renumbered(matrix, order, csr.inverse_of(order), empty, executor)
        picks = order.astype(np.intp)
        loops, degree, component = (values.take(picks) for values in (loops, degree, component))
    else:
        order = np.arange(num_nodes, dtype=np.uint32)
    return Topology(matrix, order, loops, degree, component, num_components, directed, locality)


@allocating_kernel
def build_alias_tables(matrix: Csr, degree: Array, keep: Array, alias: Array) -> None:
    """Vose's method: slot s of a row stands with probability `keep`, or else yields to `alias`."""
    indptr, _, weights = matrix
    longest = 0
    for i in range(degree.size):
        longest = max(longest, i64(indptr[i + 1] - indptr[i]))
    share = np.empty(longest, np.float64)
    # Slots below their fair share stack up from the front, the others from the back.
    slots = np.empty(longest, np.int64)
    for i in range(degree.size):
        start = i64(indptr[i])
        length = i64(indptr[i + 1]) - start
        low, high = 0, length
        for s in range(length):
            share[s] = weights[start + s] * length / degree[i]
            keep[start + s], alias[start + s] = 1.0, s
            if share[s] < 1.0:
                slots[low] = s
                low += 1
            else:
                high -= 1
                slots[high] = s
        while low > 0 and high < length:
            poor, rich = slots[low - 1], slots[high]
            keep[start + poor], alias[start + poor] = share[poor], rich
            share[rich] -= 1.0 - share[poor]
            if share[rich] < 1.0:
                slots[low - 1] = rich
                high += 1
            else:
                low -= 1


class GraphCache:
    """A topology, and the last few things of each kind that were built from it.

    Nothing in it may refer back to it, so that all is freed as soon as the graph's owner is.
    Threads may share it without a lock: at worst two of them build the same thing.
    """

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        # Operators on this graph may keep forests of this many nodes in all, beyond the usual.
        self.kept_nodes = 0
        # Each kind has a list of keys and values, the newest first.
        self._entries: dict[str, list[tuple[tuple[Any, ...], Any]]] = {}

    def get(self, key: tuple[Any, ...], build: Callable[[], T]) -> T:
        """Return what was built for an equal key, or build it. A key begins with its kind."""
        kept = self._entries.get(key[0], [])
        entry = next((entry for entry in kept if entry[0] == key), None) or (key, build())
        others = [other for other in kept if other is not entry]
        self._entries[key[0]] = [entry, *others][:CACHED_OF_EACH_KIND]
        return entry[1]

    def forget(self, kind: str) -> None:
        self._entries.pop(kind, None)


def nearest_source(topology: Topology, is_source: Array) -> tuple[Array, int]:
    """Return the source fewest edges upstream of each node, or -1, and the most edges it takes.

    The flags and the result are in the user's order.
    """
    sources = np.flatnonzero(is_source[topology.order])
    indptr, indices, _ = topology.transposed
    found = np.full(topology.num_nodes, -1)
    queue = np.empty(topology.num_nodes, np.uint32)
    found[sources] = topology.order[sources]
    queue[: sources.size] = sources
    hops = spread_breadth_first(indptr, indices, queue, sources.size, found)
    return topology.to_user_order(found), hops


def reached(topology: Topology, is_source: Array) -> Array:
    """Return whether a path leads to each node from a source, in the user's order."""
    if topology.directed:
        return nearest_source(topology, is_source)[0] >= 0
    has_source = np.zeros(topology.num_components, bool)
    has_source[topology.component[is_source[topology.order]]] = True
    return topology.to_user_order(has_source[topology.component])


def dropout_factors(
    source: Array, target: Array, directed: bool, p: float, key: np.uint64
) -> Array:
    """Return the factor of each edge's weight: 0 or 1 / (1 - p), and 1 for a loop.

    It depends on the key and the edge's ends, and not on the order of the edge list.
    """
    # Both directions of an undirected edge must draw the same number.
    first = source if directed else np.minimum(source, target)
    second = target if directed else np.maximum(source, target)
    chance = np.empty(source.size)
    draw_for_pairs(key, first, second, chance)
    return np.where(source == target, 1.0, (chance >= p) / (1.0 - p) if p < 1 else 0.0)


def drop_edges(topology: Topology, p: float, key: np.uint64) -> Topology:
    source, target, weights = topology.edge_list()
    weights *= dropout_factors(source, target, topology.directed, p, key)
    return from_edges(EdgeList(source, target, weights, topology.num_nodes), topology.directed)[0]
