"""Sparse rows in canonical form: sorted, with repeated entries added up."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._runtime.arrays import Allocator, Array, Csr
from .kernels import csr as kernels
from .kernels import ordering

NO_WEIGHTS = np.empty(0)


class Asymmetry(NamedTuple):
    """How a matrix differs from its transpose, and the first entry that does."""

    one_way: int
    unequal: int
    row: int
    column: int


def offset_type(num_entries: int) -> type:
    return np.uint32 if num_entries < 2**32 else np.int64


def allocate(num_rows: int, num_entries: int, weighted: bool, empty: Allocator = np.empty) -> Csr:
    weights = empty(num_entries, np.float64) if weighted else NO_WEIGHTS
    return Csr(
        empty(num_rows + 1, offset_type(num_entries)), empty(num_entries, np.uint32), weights
    )


def truncate(matrix: Csr, num_entries: int) -> Csr:
    return Csr(matrix.indptr, matrix.indices[:num_entries], matrix.weights[:num_entries])


def transpose(matrix: Csr, num_columns: int, empty: Allocator = np.empty) -> Csr:
    out = allocate(num_columns, matrix.indices.size, matrix.weights.size > 0, empty)
    kernels.transpose(matrix, out)
    return out


def from_entries(rows: Array, columns: Array, weights: Array, shape: tuple[int, int]) -> Csr:
    """Sort by two counting passes, and add up duplicates."""
    return _canonical_transpose(_by_column(rows, columns, weights, shape[1]), shape[0])


def with_transpose(rows: Array, columns: Array, weights: Array, size: int) -> tuple[Csr, Csr]:
    """The same for a square matrix, and its transpose, which a sorted list gives for free."""
    mirror = _by_column(rows, columns, weights, size)
    matrix = _canonical_transpose(mirror, size)
    if kernels.is_canonical(mirror.indptr, mirror.indices):
        return matrix, mirror
    del mirror
    return matrix, transpose(matrix, size)


def _by_column(rows: Array, columns: Array, weights: Array, num_columns: int) -> Csr:
    out = allocate(num_columns, rows.size, weights.size > 0)
    kernels.group_by_row(columns, rows, weights, out)
    return out


def _canonical_transpose(by_column: Csr, num_rows: int) -> Csr:
    matrix = transpose(by_column, num_rows)
    if kernels.is_canonical(matrix.indptr, matrix.indices):
        return matrix
    matrix = with_weights(matrix)
    return truncate(matrix, kernels.add_duplicates(matrix))


def _equal(a: Array, b: Array) -> bool:
    """As `np.array_equal`, which would be a part worth noticing of a small graph's time."""
    return a.size == b.size and not (a.size and np.count_nonzero(a != b))


def symmetrise(matrix: Csr, mirror: Csr, rtol: float) -> tuple[Csr, Asymmetry]:
    """Merge rows with the same rows of the transpose: see the kernel of this name."""
    faults = np.zeros(4, np.int64)
    if not all(map(_equal, matrix, mirror)):
        weighted = matrix.weights.size + mirror.weights.size > 0
        out = allocate(matrix.indptr.size - 1, matrix.indices.size + mirror.indices.size, weighted)
        matrix = truncate(out, kernels.symmetrise(matrix, mirror, rtol, out, faults))
    return matrix, Asymmetry(*faults.tolist())


def strip_loops(matrix: Csr, first_row: int = 0) -> tuple[Csr, Array, Array]:
    """Take over `matrix`; return it without loops and zeros, the loops, and the row sums."""
    loops, degree = np.empty((2, matrix.indptr.size - 1))
    matrix = truncate(matrix, kernels.strip_loops(matrix, first_row, loops, degree))
    if matrix.weights.size and matrix.weights.min() == 1 == matrix.weights.max():
        matrix = matrix._replace(weights=NO_WEIGHTS)
    return matrix, loops, degree


def with_weights(matrix: Csr) -> Csr:
    return matrix if matrix.weights.size else matrix._replace(weights=np.ones(matrix.indices.size))


def in_single(matrix: Csr, empty: Allocator = np.empty) -> Csr:
    weights = empty(matrix.weights.size, np.float32)
    weights[:] = matrix.weights
    return matrix._replace(weights=weights)


def to_scipy(matrix: Csr) -> csr_array:
    size = matrix.indptr.size - 1
    return csr_array(with_weights(matrix)[::-1], shape=(size, size))


def inverse_of(order: Array) -> Array:
    rank = np.empty_like(order)
    ordering.invert(order, rank)
    return rank


def row_of_entries(matrix: Csr) -> Array:
    return np.repeat(np.arange(matrix.indptr.size - 1, dtype=np.uint32), np.diff(matrix.indptr))
