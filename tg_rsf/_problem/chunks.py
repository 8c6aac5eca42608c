"""Build a topology from more edges than fit in memory, by a bucket sort on disk.

The edges are appended to files as they come. They are then dealt into buckets of consecutive rows,
each small enough for the steps that `from_edges` takes on a whole graph. So the result is the same.
"""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Array, Csr
from .._runtime.executor import Executor
from .._runtime.files import ScratchFile, require_disk, scratch_array
from .._runtime.jit import kernel
from .._runtime.memory import Budget
from . import csr
from .topology import Topology, from_rows

# A topology holds this many bytes for each node. Like those below, it is a peak, rounded up.
GRAPH_BYTES_PER_NODE = 32
# Building one takes this much more.
_BUILD_BYTES_PER_NODE = 96
# An entry takes this much while its bucket is sorted and merged with the transpose.
_BUCKET_BYTES_PER_ENTRY = 48
# Ctrl-C is heard after this many edges.
_EDGES_AT_ONCE = 1 << 20
# Buckets of this many entries fit in the memory that every budget sets aside.
_LEAST_BUCKET = 1 << 16
# While buckets are sorted, each node has two running counts, their sum and a place in a transpose.
_SORTING_BYTES_PER_NODE = 32


class Entries(NamedTuple):
    rows: Array
    columns: Array
    weights: Array

    def part(self, first: int, end: int) -> "Entries":
        return Entries(*(array[first:end] for array in self))

    def transposed(self) -> "Entries":
        return Entries(self.columns, self.rows, self.weights)


class EdgeFiles:
    """Edges on disk, in the order that they came in."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.num_edges = 0
        self._files = [ScratchFile(folder, dtype) for dtype in (np.uint32, np.uint32, np.float64)]

    def append(self, source: Array, target: Array, weights: Array) -> None:
        for file, values in zip(self._files, (target, source, weights), strict=True):
            file.append(values)
        self.num_edges += source.size

    def take(self) -> Entries:
        """Hand over the edges, whose files are deleted as soon as the caller drops them."""
        return Entries(*(file.mapped() for file in self._files))


class _RowFiles:
    """A matrix on disk that grows by blocks of rows. It has weights only once a block does."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._ends = ScratchFile(folder, np.int64)
        self._indices = ScratchFile(folder, np.uint32)
        self._weights = ScratchFile(folder, np.float64)

    def append(self, block: Csr) -> None:
        before = self._indices.size
        if block.weights.size or self._weights.size:
            for first in range(self._weights.size, before, _LEAST_BUCKET):
                self._weights.append(np.ones(min(_LEAST_BUCKET, before - first)))
            self._weights.append(csr.with_weights(block).weights)
        self._ends.append(block.indptr[1:].astype(np.int64) + before)
        self._indices.append(block.indices)

    def mapped(self) -> Csr:
        offset_type = csr.offset_type(self._indices.size)
        indptr = scratch_array(self._folder, self._ends.size + 1, offset_type)
        indptr[0] = 0
        indptr[1:] = self._ends.mapped()
        return Csr(indptr, self._indices.mapped(), self._weights.mapped())


class _Rows(NamedTuple):
    """The arguments of `from_rows`, while they are being written."""

    matrix: _RowFiles
    links: _RowFiles
    loops: Array
    degree: Array


class _Buckets(NamedTuple):
    """Bucket k has the rows from `first_rows[k]` on, and the entries from `starts[k]` on."""

    entries: Entries
    first_rows: Array
    starts: Array

    def sorted_rows(self, k: int) -> Csr:
        shape = int(self.first_rows[k + 1] - self.first_rows[k]), int(self.first_rows[-1])
        return csr.from_entries(*self.entries.part(self.starts[k], self.starts[k + 1]), shape)


@kernel
def _count_entries(rows: Array, counts: Array) -> None:
    for row in rows:
        counts[row] += 1


@kernel
def _distribute(entries: Entries, first_rows: Array, ends: Array, out: Entries) -> None:
    """Append each entry to the bucket of its row, in which rows count from the bucket's first."""
    rows, columns, weights = entries
    out_rows, out_columns, out_weights = out
    for e in range(rows.size):
        # This is a binary search without branches, as the processor could not predict them.
        bucket = 0
        span = ends.size
        while span > 1:
            half = span >> 1
            bucket += half * (first_rows[bucket + half] <= rows[e])
            span -= half
        place = ends[bucket]
        ends[bucket] += 1
        out_rows[place] = rows[e] - first_rows[bucket]
        out_columns[place] = columns[e]
        if weights.size:
            out_weights[place] = weights[e]


def require_memory_to_build(num_nodes: int, budget: Budget) -> None:
    """Refuse a budget before any edge is read, and name one that has room for any hub's bucket."""
    with_a_hub = _SORTING_BYTES_PER_NODE + 2 * _BUCKET_BYTES_PER_ENTRY
    if _BUILD_BYTES_PER_NODE * num_nodes > budget.left:
        raise budget.refusal(with_a_hub * num_nodes)


def _entries_before(rows: Array, num_nodes: int, executor: Executor) -> Array:
    """Return the number of entries before each row, and before the end."""
    counts = np.zeros(num_nodes + 1, np.int64)
    for first in range(0, rows.size, _EDGES_AT_ONCE):
        executor.check()
        _count_entries(rows[first : first + _EDGES_AT_ONCE], counts[1:])
    return np.cumsum(counts, out=counts)


def _cut_rows(cost_before: Array, budget: Budget) -> Array:
    """Return the first row of each bucket, and the end. A row or an entry has a cost of one."""
    num_nodes = cost_before.size - 1
    budget = budget.less(_SORTING_BYTES_PER_NODE * num_nodes)
    longest_row = int(np.diff(cost_before).max(initial=0))
    budget.require((longest_row - _LEAST_BUCKET) * _BUCKET_BYTES_PER_ENTRY)
    room = max(budget.left // _BUCKET_BYTES_PER_ENTRY, _LEAST_BUCKET)
    # Each bucket takes a pass over all the nodes. Past that size, a smaller one suits the caches.
    most = min(room, max(2 * num_nodes, _EDGES_AT_ONCE))
    cuts = [0]
    while cuts[-1] < num_nodes:
        end = int(np.searchsorted(cost_before, cost_before[cuts[-1]] + most, "right")) - 1
        cuts.append(max(end, cuts[-1] + 1))
    return np.array(cuts)


def _deal(
    edges: EdgeFiles, num_nodes: int, budget: Budget, executor: Executor
) -> tuple[_Buckets, _Buckets]:
    """Deal the matrix and its transpose into buckets of the same rows."""
    given = edges.take()
    sides = given, given.transposed()
    # At the peak, the disk holds both sets of buckets and the matrix that is made from them.
    needed = 3 * sum(array.nbytes for array in given) + 2 * GRAPH_BYTES_PER_NODE * num_nodes
    require_disk(edges.folder, needed, "Sorting the edges", "Free some space there.")
    before = [_entries_before(side.rows, num_nodes, executor) for side in sides]
    cost_before = np.arange(num_nodes + 1, dtype=np.int64)
    for counts in before:
        cost_before += counts
    first_rows = _cut_rows(cost_before, budget)
    buckets = []
    for side, counts in zip(sides, before, strict=True):
        out = Entries(*(scratch_array(edges.folder, array.size, array.dtype) for array in side))
        ends = counts[first_rows[:-1]]
        for first in range(0, edges.num_edges, _EDGES_AT_ONCE):
            executor.check()
            piece = side.part(first, first + _EDGES_AT_ONCE)
            _distribute(piece, first_rows, ends, out)
        buckets.append(_Buckets(out, first_rows, counts[first_rows]))
        executor.progress.advance(edges.num_edges // 2)
    return buckets[0], buckets[1]


def _sort_bucket(
    ours: _Buckets, mirrored: _Buckets, k: int, directed: bool, rtol: float, out: _Rows
) -> csr.Asymmetry:
    block, mirror = ours.sorted_rows(k), mirrored.sorted_rows(k)
    first, end = ours.first_rows[k : k + 2].tolist()
    found = csr.Asymmetry(0, 0, 0, 0)
    if not directed:
        block, found = csr.symmetrise(block, mirror, rtol)
    block, out.loops[first:end], out.degree[first:end] = csr.strip_loops(block, first)
    out.matrix.append(block)
    if directed:
        mirror = csr.strip_loops(mirror, first)[0]._replace(weights=csr.NO_WEIGHTS)
        out.links.append(csr.symmetrise(block._replace(weights=csr.NO_WEIGHTS), mirror, 0.0)[0])
    return found._replace(row=found.row + first)


def from_edge_files(
    edges: EdgeFiles,
    num_nodes: int,
    directed: bool,
    rtol: float,
    budget: Budget,
    executor: Executor,
) -> tuple[Topology, csr.Asymmetry]:
    """Return what `from_edges` does, with all that is as long as the edges in scratch files."""
    # Dealing takes about a fifth of the time, sorting two fifths, and ordering the nodes the rest.
    executor.progress.total = 5 * edges.num_edges
    empty = partial(scratch_array, edges.folder)
    loops = empty(num_nodes, np.float64)
    degree = empty(num_nodes, np.float64)
    out = _Rows(_RowFiles(edges.folder), _RowFiles(edges.folder), loops, degree)
    ours, mirrored = _deal(edges, num_nodes, budget, executor)
    asymmetry = csr.Asymmetry(0, 0, 0, 0)
    for k, num_entries in enumerate(np.diff(ours.starts).tolist()):
        executor.check()
        found = _sort_bucket(ours, mirrored, k, directed, rtol, out)
        earliest = asymmetry if asymmetry.one_way or asymmetry.unequal else found
        asymmetry = earliest._replace(
            one_way=asymmetry.one_way + found.one_way, unequal=asymmetry.unequal + found.unequal
        )
        executor.progress.advance(2 * num_entries)
    del ours, mirrored
    matrix = out.matrix.mapped()
    links = out.links.mapped() if directed else matrix
    return from_rows(matrix, links, loops, degree, directed, empty), asymmetry
