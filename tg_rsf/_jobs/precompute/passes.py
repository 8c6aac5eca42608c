"""Carry the features through the maps, by blocks of their columns or of the maps' rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array

from ..._runtime import tuning
from ..._runtime.arrays import DOUBLE, Array, DType
from ..._runtime.executor import Executor
from .arrays import Features
from .maps import Columns, Maps
from .progress import JobProgress
from .results import Result
from .walks import Walks


class Work(NamedTuple):
    """What every pass needs. `nodes` are the rows that are wanted, or `None` for all."""

    x: Features
    results: list[Result]
    nodes: Array | None
    dtype: DType
    executor: Executor
    progress: JobProgress

    @property
    def has_few_nodes(self) -> bool:
        """Whether rows are cheaper than columns. A node's row of a map costs about one column."""
        return self.nodes is not None and 2 * self.nodes.size <= self.x.num_columns

    def blocks(self, count: int, width: int) -> Iterator[slice]:
        """Cut a range into blocks, each of which gets its part of the progress bar."""
        for first in self.progress.in_parts(range(0, count, width)):
            yield slice(first, min(first + width, count))

    def column_blocks(self) -> Iterator[slice]:
        """Cut the columns so that any run of rows, however short, is small."""
        for first in range(0, self.x.num_columns, tuning.MOST_COLUMNS_READ_AT_ONCE):
            yield slice(first, min(first + tuning.MOST_COLUMNS_READ_AT_ONCE, self.x.num_columns))


def apply_maps(maps: Maps, work: Work) -> None:
    """Fill the maps' results."""
    (_by_rows if work.has_few_nodes and maps.has_exact_transpose else _by_columns)(maps, work)


def apply_walks(walks: Walks, result: Result, work: Work) -> None:
    assert work.nodes is not None
    for part in work.blocks(work.nodes.size, walks.rows_at_once(work.dtype)):
        _store_sums(walks.rows(part, work.dtype), part, result, work)


def _by_columns(maps: Maps, work: Work) -> None:
    x, results, nodes, dtype, executor, _ = work
    for columns in work.blocks(x.num_columns, maps.columns_at_once(dtype)):
        for place, values in maps.apply(Columns(*x.block(columns, dtype, executor)), executor):
            results[place].store(columns, values, nodes, executor)
            del values


def _by_rows(maps: Maps, work: Work) -> None:
    assert work.nodes is not None
    for part in work.blocks(work.nodes.size, maps.columns_at_once(work.dtype)):
        units = _unit_columns(work.nodes[part], work.x.num_rows, work.dtype)
        outcomes = maps.apply(Columns(units, 1.0), work.executor, transposed=True)
        del units
        for place, weights in outcomes:
            _store_sums(weights, part, work.results[place], work)
            del weights


def _store_sums(weights: Array, rows: slice, result: Result, work: Work) -> None:
    for columns in work.column_blocks():
        result.store_rows(rows, columns, _weighted_sums(weights, columns, work))


def _unit_columns(nodes: Array, num_nodes: int, dtype: DType) -> Array:
    units = np.zeros((num_nodes, nodes.size), dtype)
    units[nodes, np.arange(nodes.size)] = 1.0
    return units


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


def apply_sparse_rows(rows: csr_array, ids: Array, result: Result, work: Work) -> None:
    """Fill a result with `rows @ x[ids]`, and read only those rows of x. The ids rise."""
    by_column = rows.tocsc()
    for columns in work.column_blocks():
        total = np.zeros((rows.shape[0], columns.stop - columns.start))
        for part in work.x.runs(columns, ids.size):
            work.executor.check()
            total += by_column[:, part] @ work.x.values(ids[part], columns, work.dtype)
        result.store(columns, total, None, work.executor)
