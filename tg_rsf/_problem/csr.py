"""Sparse rows in canonical form: sorted, with repeated entries added up."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._runtime.arrays import Allocator, Array, Csr, u64
from .kernels import csr as kernels

NO_WEIGHTS, NO_IDS = np.empty(0), np.empty(0, np.uint32)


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


def transpose(
    matrix: Csr, num_columns: int, empty: Allocator = np.empty, labels: Array = NO_IDS
) -> Csr:
    out = allocate(num_columns, matrix.indices.size, matrix.weights.size > 0, empty)
    kernels.transpose(matrix, labels, out)
    return out


def group_by_row(rows: Array, columns: Array, weights: Array, num_rows: int) -> Csr:
    """Bucket a list of entries by row. Within a row they keep their order, and may repeat."""
    # The list is a matrix of one row, in which the entries' rows stand as columns.
    listed = Csr(np.array([0, rows.size], np.uint32), rows, weights)
    return transpose(listed, num_rows, labels=columns)


def from_entries(rows: Array, columns: Array, weights: Array, shape: tuple[int, int]) -> Csr:
    """Sort the entries by two counting passes, and add up duplicates."""
    return _canonical_transpose(group_by_row(columns, rows, weights, shape[1]), shape[0])


def with_transpose(rows: Array, columns: Array, weights: Array, size: int) -> tuple[Csr, Csr]:
    """Return a square matrix `from_entries`, and its transpose, which may be the same object.

    A transposition scatters all entries, so it skips those that a sorted or symmetric list spares.
    """
    mirror = group_by_row(columns, rows, weights, size)
    is_sorted = kernels.is_canonical(mirror.indptr, mirror.indices)
    is_symmetric = kernels.is_symmetric(mirror.indptr, mirror.indices, mirror.weights.view(u64))
    matrix = mirror if is_sorted and is_symmetric else _canonical_transpose(mirror, size)
    if is_sorted or is_symmetric:
        return matrix, matrix if is_symmetric else mirror
    del mirror
    return matrix, transpose(matrix, size)


def _canonical_transpose(by_column: Csr, num_rows: int) -> Csr:
    matrix = transpose(by_column, num_rows)
    if kernels.is_canonical(matrix.indptr, matrix.indices):
        return matrix
    matrix = with_weights(matrix)
    return truncate(matrix, kernels.add_duplicates(matrix))


def symmetrise(matrix: Csr, mirror: Csr, rtol: float) -> tuple[Csr, Asymmetry]:
    """Merge a matrix with its transpose, `mirror`. An entry that is in both gets the mean."""
    faults = np.zeros(4, np.int64)
    if matrix is not mirror and not all(map(np.array_equal, matrix, mirror)):
        weighted = matrix.weights.size + mirror.weights.size > 0
        out = allocate(matrix.indptr.size - 1, matrix.indices.size + mirror.indices.size, weighted)
        matrix = truncate(out, kernels.symmetrise(matrix, mirror, rtol, out, faults))
    return matrix, Asymmetry(*faults.tolist())


def strip_loops(matrix: Csr, first_row: int = 0) -> tuple[Csr, Array, Array]:
    """Drop the loops and zeros in place. Return what is left, the loops and the row sums."""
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
    return csr_array(
        (with_weights(matrix).weights, matrix.indices, matrix.indptr), shape=(size, size)
    )


def inverse_of(order: Array) -> Array:
    rank = np.empty_like(order)
    rank[order] = np.arange(order.size, dtype=order.dtype)
    return rank


def row_of_entries(matrix: Csr) -> Array:
    lengths = matrix.indptr[1:] - matrix.indptr[:-1]
    return np.arange(lengths.size, dtype=np.uint32).repeat(lengths)
