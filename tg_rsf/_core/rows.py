"""Sparse rows in canonical form: sorted, with repeated entries added up."""

from typing import NamedTuple

import numpy as np

from .._kernels import csr
from .._kernels.arrays import Array, Csr

NO_WEIGHTS = np.empty(0)

# numba's dispatch is slow on named tuples, so `Csr` is a plain one.


class Asymmetry(NamedTuple):
    """How a matrix differs from its transpose, and the first entry that does."""

    one_way: int
    unequal: int
    row: int
    column: int


def allocate(num_rows: int, num_entries: int, weighted: bool) -> Csr:
    weights = np.empty(num_entries) if weighted else NO_WEIGHTS
    return np.empty(num_rows + 1, np.uint32), np.empty(num_entries, np.uint32), weights


def truncate(matrix: Csr, num_entries: int) -> Csr:
    return matrix[0], matrix[1][:num_entries], matrix[2][:num_entries]


def transpose(matrix: Csr, num_columns: int) -> Csr:
    out = allocate(num_columns, matrix[1].size, matrix[2].size > 0)
    csr.transpose(matrix, out)
    return out


def from_entries(rows: Array, columns: Array, weights: Array, shape: tuple[int, int]) -> Csr:
    """Sort by two counting passes, and add up duplicates."""
    return _canonical_transpose(_by_column(rows, columns, weights, shape[1]), shape[0])


def with_transpose(rows: Array, columns: Array, weights: Array, size: int) -> tuple[Csr, Csr]:
    """The same for a square matrix, and its transpose, which a sorted list gives for free."""
    mirror = _by_column(rows, columns, weights, size)
    matrix = _canonical_transpose(mirror, size)
    if csr.is_canonical(mirror[0], mirror[1]):
        return matrix, mirror
    del mirror
    return matrix, transpose(matrix, size)


def _by_column(rows: Array, columns: Array, weights: Array, num_columns: int) -> Csr:
    out = allocate(num_columns, rows.size, weights.size > 0)
    csr.group_by_row(columns, rows, weights, out)
    return out


def _canonical_transpose(by_column: Csr, num_rows: int) -> Csr:
    indptr, indices, values = transpose(by_column, num_rows)
    if csr.is_canonical(indptr, indices):
        return indptr, indices, values
    matrix = indptr, indices, values if values.size else np.ones(indices.size)
    return truncate(matrix, csr.add_duplicates(matrix))


def _equal(a: Array, b: Array) -> bool:
    """As `np.array_equal`, which would be a part worth noticing of a small graph's time."""
    return a.size == b.size and not (a.size and np.count_nonzero(a != b))


def symmetrise(matrix: Csr, mirror: Csr, rtol: float) -> tuple[Csr, Asymmetry]:
    """Merge rows with the same rows of the transpose: see the kernel of this name."""
    faults = np.zeros(4, np.int64)
    if not all(map(_equal, matrix, mirror)):
        weighted = matrix[2].size + mirror[2].size > 0
        out = allocate(matrix[0].size - 1, matrix[1].size + mirror[1].size, weighted)
        matrix = truncate(out, csr.symmetrise(matrix, mirror, rtol, out, faults))
    return matrix, Asymmetry(*faults.tolist())


def strip_loops(matrix: Csr, first_row: int = 0) -> tuple[Csr, Array, Array]:
    """Take over `matrix`; return it without loops and zeros, the loops, and the row sums."""
    loops, degree = np.empty((2, matrix[0].size - 1))
    indptr, indices, weights = truncate(matrix, csr.strip_loops(matrix, first_row, loops, degree))
    if weights.size and weights.min() == 1 == weights.max():
        weights = NO_WEIGHTS
    return (indptr, indices, weights), loops, degree


def row_of_entries(matrix: Csr) -> Array:
    return np.repeat(np.arange(matrix[0].size - 1, dtype=np.uint32), np.diff(matrix[0]))
