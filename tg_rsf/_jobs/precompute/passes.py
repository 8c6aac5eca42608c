"""Carry the features through a smoothing or a diffusion, a block at a time.

Columns are independent, so the usual way takes as many of them as the budget holds. For a few
nodes it is cheaper to find their rows of the map, by applying its transpose to unit vectors, and to
multiply those with x. The rows of a few hops come sooner still from the nodes' neighbourhoods, and
then only those rows of x are read.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
import torch
from scipy.sparse import csr_array

from ..._linalg.backend import largest_magnitude
from ..._problem.topology import Topology
from ..._runtime.arrays import DOUBLE, Array, DType
from ..._runtime.executor import Executor
from ..._runtime.memory import Budget
from ..._runtime.progress import Progress
from ..._solve.estimator import Estimator
from ..._solve.footprint import Extras, columns_that_fit, setup_bytes
from ..._solve.prepared import PreparedOperator
from ..diffusion import Diffusion
from .arrays import Features
from .results import Result

# More columns would save few passes over a file, and leave runs of very few rows.
MOST_COLUMNS_READ_AT_ONCE = 256
# An entry of a neighbourhood takes this many bytes.
_BYTES_PER_NEARBY_ENTRY = 128
# It takes as long as this many values of a product.
VALUES_PER_NEARBY_ENTRY = 1000
# The length of the progress bar.
_TICKS = 1000


class JobProgress(Progress):
    """One bar for many calls. Each advances as if the bar were its own, and fills just its part."""

    def __init__(self, bar: Progress) -> None:
        super().__init__(False)
        bar.total = _TICKS
        self._whole = bar
        self._ticks = 0
        self._start_part(0.0, 1.0)

    def _start_part(self, first: float, share: float) -> None:
        self._first = first
        self._share = share
        self._steps = 0
        self.total = None

    def in_parts(self, items: range) -> Iterator[int]:
        """Give each item an equal part of the present one."""
        first = self._first
        share = self._share / max(len(items), 1)
        for k, item in enumerate(items):
            self._start_part(first + k * share, share)
            yield item
            self._move_to(first + (k + 1) * share)

    def advance(self, amount: int = 1) -> None:
        # A solver cannot tell how long it will take, so its part fills when it is done.
        if self.total:
            self._steps += amount
            self._move_to(self._first + self._share * min(self._steps / self.total, 1.0))

    def _move_to(self, share: float) -> None:
        with self._lock:
            ticks = max(round(share * _TICKS) - self._ticks, 0)
            self._ticks += ticks
        self._whole.advance(ticks)

    def close(self) -> None:
        self._whole.close()


class Work(NamedTuple):
    """What every pass needs. `nodes` are the rows that are wanted, or `None` for all."""

    x: Features
    results: list[Result]
    nodes: Array | None
    dtype: DType
    executor: Executor
    progress: JobProgress

    def blocks(self, count: int, width: int) -> Iterator[slice]:
        """Cut a range into blocks, each of which gets its part of the progress bar."""
        width = min(width, MOST_COLUMNS_READ_AT_ONCE)
        for first in self.progress.in_parts(range(0, count, width)):
            yield slice(first, min(first + width, count))

    def column_blocks(self) -> Iterator[slice]:
        """Cut the columns so that any run of rows, however short, is small."""
        for first in range(0, self.x.num_columns, MOST_COLUMNS_READ_AT_ONCE):
            yield slice(first, min(first + MOST_COLUMNS_READ_AT_ONCE, self.x.num_columns))


# --- The maps -----------------------------------------------------------------------------------


class Maps(Protocol):
    """One or more maps that share a set-up.

    With `has_rows`, their rows are as good a way to a result as their columns. That is not so for
    a solver, whose bound holds for the columns that it is given.
    """

    has_rows: bool

    def columns_at_once(self, dtype: DType) -> int: ...

    def apply(
        self, x: Array, peak: float, executor: Executor, transposed: bool = False
    ) -> Iterator[tuple[int, Array]]:
        """Yield each map's place in the user's list, and its result. Drop it before the next."""


class SmoothingMap:
    def __init__(
        self, place: int, prepared: PreparedOperator, seed: int, executor: Executor
    ) -> None:
        def count_trees(method: object) -> int:
            return method.num_trees(seed, executor) if isinstance(method, Estimator) else 0

        self._place = place
        self._prepared = prepared
        self._seed = seed
        # Sampling the forests may show that the solver has to take over, so it comes first.
        self._num_trees = prepared.run(count_trees, executor)
        self._route = prepared.method(executor).route
        self.has_rows = self._route.method == "estimator"

    def columns_at_once(self, dtype: DType) -> int:
        route = self._route
        assert route.memory is not None
        topology = self._prepared.setup.system.topology
        precision = route.precision_for(dtype, 1.0)
        return columns_that_fit(
            route.memory, topology, route.method, self._num_trees, precision, dtype
        )

    def apply(
        self, x: Array, peak: float, executor: Executor, transposed: bool = False
    ) -> Iterator[tuple[int, Array]]:
        yield self._place, self._prepared.apply(x, peak, self._seed, executor, transposed)[0]


class Diffusions(NamedTuple):
    """The user's `hops` or `t`. One of the two lists is empty."""

    hops: list[int]
    times: list[float]
    add_self_loops: bool


class DiffusionMaps:
    has_rows = True

    def __init__(self, topology: Topology, wanted: Diffusions, budget: Budget) -> None:
        self._room = budget.left - setup_bytes(topology, "diffusion", Extras(False, False))
        self._diffusion = Diffusion(topology, wanted.add_self_loops, self._room)
        self._wanted = wanted

    def columns_at_once(self, dtype: DType) -> int:
        longest = max([*self._wanted.hops, *self._wanted.times])
        precision = self._diffusion.precision_for(dtype, 1.0, longest)
        topology = self._diffusion.topology
        return columns_that_fit(self._room, topology, "diffusion", 0, precision, dtype)

    def apply(
        self, x: Array, peak: float, executor: Executor, transposed: bool = False
    ) -> Iterator[tuple[int, Array]]:
        for place, t in enumerate(self._wanted.times):
            yield place, self._diffusion.heat(t, x, peak, executor, transposed)
        # Each power starts from the one before, so any number of them takes the memory of one.
        reached = 0
        for place, hops in sorted(enumerate(self._wanted.hops), key=lambda pair: pair[1]):
            if hops > reached:
                (x,) = self._diffusion.powers([hops - reached], x, peak, executor, transposed)
                peak = largest_magnitude(x, executor)
                reached = hops
            yield place, x


# --- By columns, or by rows ---------------------------------------------------------------------


def apply_maps(maps: Maps, work: Work) -> None:
    """Fill the maps' results."""
    # A node's row of a map costs about one column, and then a product with all of x.
    if maps.has_rows and work.nodes is not None and 2 * work.nodes.size <= work.x.num_columns:
        _by_rows(maps, work.nodes, work)
    else:
        _by_columns(maps, work)


def _by_columns(maps: Maps, work: Work) -> None:
    x, results, nodes, dtype, executor, _ = work
    for columns in work.blocks(x.num_columns, maps.columns_at_once(dtype)):
        # The block has no name here, so that the maps can let go of it.
        for place, values in maps.apply(*x.block(columns, dtype, executor), executor):
            results[place].store(columns, values, nodes, executor)
            del values


def _by_rows(maps: Maps, nodes: Array, work: Work) -> None:
    for part in work.blocks(nodes.size, maps.columns_at_once(work.dtype)):
        units = np.zeros((work.x.num_rows, part.stop - part.start), work.dtype)
        units[nodes[part], np.arange(units.shape[1])] = 1.0
        outcomes = maps.apply(units, 1.0, work.executor, transposed=True)
        del units
        for place, weights in outcomes:
            for columns in work.column_blocks():
                sums = _weighted_sums(weights, columns, work)
                work.results[place].store_rows(part, columns, sums)
            del weights


def _weighted_sums(weights: Array, columns: slice, work: Work) -> Array:
    """Return `weights.T @ x` for some columns, without reading runs that have no weight."""
    total = np.zeros((weights.shape[1], columns.stop - columns.start))
    for rows in work.x.runs(columns):
        work.executor.check()
        if (weights[rows] != 0).any():
            # torch's threads have just copied these rows, and NumPy's would fight them for the
            # cores. Double precision keeps torch's settings from rounding the product.
            factors = weights[rows].T.astype(DOUBLE), work.x.values(rows, columns, DOUBLE)
            torch.from_numpy(total).addmm_(*map(torch.from_numpy, factors))
    return total


# --- Through neighbourhoods ---------------------------------------------------------------------


class _NearbyRows(NamedTuple):
    """Rows whose column k belongs to the user's node `ids[k]`. The ids rise."""

    matrix: csr_array
    ids: Array


def hop_through_neighbourhoods(
    topology: Topology, wanted: Diffusions, budget: Budget, work: Work
) -> bool:
    """Fill the results from the nodes' neighbourhoods, and return whether those were small."""
    if work.nodes is None or not wanted.hops:
        return False
    columns = work.x.num_columns
    # Half of the memory is for the sums of a block of columns, which are there twice.
    sums = 2 * work.nodes.size * min(columns, MOST_COLUMNS_READ_AT_ONCE) * DOUBLE.itemsize
    worthwhile = topology.size * min(columns, work.nodes.size) // VALUES_PER_NEARBY_ENTRY
    most_entries = min(worthwhile, budget.left // 2 // _BYTES_PER_NEARBY_ENTRY)
    if 2 * sums > budget.left or work.nodes.size > most_entries:
        return False
    powers = _rows_of_powers(topology, work.nodes, wanted, most_entries)
    if powers is None:
        return False
    for rows, result in zip(powers, work.results, strict=True):
        _apply_nearby_rows(rows, result, work)
    return True


def _rows_of_powers(
    topology: Topology, nodes: Array, wanted: Diffusions, most_entries: int
) -> list[_NearbyRows] | None:
    """Return the nodes' rows of each power, or `None` if that would touch too many entries."""
    ids, column = np.unique(nodes, return_inverse=True)
    matrix = csr_array((np.ones(nodes.size), (np.arange(nodes.size), column)))
    powers = [_NearbyRows(matrix, ids)]
    for _ in range(max(wanted.hops)):
        most_entries -= int((_row_lengths(topology, ids) + 1)[matrix.indices].sum())
        if most_entries < 0:
            return None
        step, ids = _rows_of_adjacency(topology, ids, wanted.add_self_loops)
        matrix = matrix @ step
        powers.append(_NearbyRows(matrix, ids))
    return [powers[k] for k in wanted.hops]


def _row_lengths(topology: Topology, ids: Array) -> Array:
    indptr = topology.matrix.indptr
    rows = topology.rank[ids]
    return (indptr[rows + 1] - indptr[rows]).astype(np.int64)


def _rows_of_adjacency(topology: Topology, ids: Array, add_self_loops: bool) -> _NearbyRows:
    """Return these nodes' rows of S = D^-½ W D^-½."""
    indptr, indices, weights = topology.matrix
    own = topology.rank[ids]
    lengths = _row_lengths(topology, ids)
    row = np.repeat(np.arange(own.size), lengths)
    shifts = indptr[own].astype(np.int64) - (np.cumsum(lengths) - lengths)
    entries = np.arange(row.size) + shifts[row]

    loops, scales = _loops_and_scales(topology, own, add_self_loops)
    values = scales[row] * _loops_and_scales(topology, indices[entries], add_self_loops)[1]
    values = np.append(values * weights[entries] if weights.size else values, loops * scales**2)
    sources = np.append(topology.order[indices[entries]], ids)
    reached, column = np.unique(sources, return_inverse=True)
    places = np.append(row, np.arange(own.size)), column
    return _NearbyRows(csr_array((values, places), (own.size, reached.size)), reached)


def _loops_and_scales(topology: Topology, rows: Array, add_self_loops: bool) -> tuple[Array, Array]:
    """Return the loops and D^-½ of these rows, which is zero where no edge leads to the node."""
    loops = topology.loops[rows]
    loops = np.where(loops > 0, loops, 1.0) if add_self_loops else loops
    roots = np.sqrt(topology.degree[rows] + loops)
    return loops, np.divide(1.0, roots, out=np.zeros_like(roots), where=roots > 0)


def _apply_nearby_rows(rows: _NearbyRows, result: Result, work: Work) -> None:
    by_column = rows.matrix.tocsc()
    for columns in work.column_blocks():
        total = np.zeros((by_column.shape[0], columns.stop - columns.start))
        for part in work.x.runs_of_ids(rows.ids, columns):
            work.executor.check()
            total += by_column[:, part] @ work.x.values(rows.ids[part], columns, work.dtype)
        result.store(columns, total, None, work.executor)
