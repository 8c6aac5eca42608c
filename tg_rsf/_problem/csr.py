"""Sparse rows in canonical form: sorted, with repeated entries added up.

An edge list gets there by two counting sorts, each of which is a transposition, so the time is
linear. SciPy's routines would need a weight for every entry, and cannot write into a mapped file.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._runtime.arrays import Allocator, Array, Csr, i64, u64
from .._runtime.hashing import scramble
from .._runtime.jit import allocating_kernel, inlined, kernel
from .._runtime.lanes import prefetch

NO_WEIGHTS = np.empty(0)
NO_IDS = np.empty(0, np.uint32)
# The ways to join the two directions of an edge. Kernels take a place in this list.
REDUCTIONS = "mean", "sum", "max"
_MEAN, _SUM, _MAX = range(3)

# A transposition fetches the place of an entry this many entries before it writes there.
_AHEAD = u64(32)
# With more rows, the places that entries go to are no longer in the cache.
_MANY_ROWS = 1 << 16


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
    _write_transpose(matrix, labels, out)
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
    is_sorted = _is_canonical(mirror.indptr, mirror.indices)
    is_symmetric = _is_symmetric(mirror.indptr, mirror.indices, mirror.weights.view(u64))
    matrix = mirror if is_sorted and is_symmetric else _canonical_transpose(mirror, size)
    if is_sorted or is_symmetric:
        return matrix, matrix if is_symmetric else mirror
    del mirror
    return matrix, transpose(matrix, size)


def _canonical_transpose(by_column: Csr, num_rows: int) -> Csr:
    matrix = transpose(by_column, num_rows)
    if _is_canonical(matrix.indptr, matrix.indices):
        return matrix
    matrix = with_weights(matrix)
    return truncate(matrix, _add_duplicates(matrix))


def symmetrise(
    matrix: Csr, mirror: Csr, rtol: float, reduce: str = "mean"
) -> tuple[Csr, Asymmetry]:
    """Merge a matrix with its transpose, `mirror`. `reduce` joins an entry positive in both."""
    faults = np.zeros(4, np.int64)
    rule = REDUCTIONS.index(reduce)
    if rule == _SUM or (matrix is not mirror and not all(map(np.array_equal, matrix, mirror))):
        weighted = rule == _SUM or matrix.weights.size + mirror.weights.size > 0
        out = allocate(matrix.indptr.size - 1, matrix.indices.size + mirror.indices.size, weighted)
        matrix = truncate(out, _merge_with_mirror(matrix, mirror, rtol, rule, out, faults))
    return matrix, Asymmetry(*faults.tolist())


def strip_loops(matrix: Csr, first_row: int = 0) -> tuple[Csr, Array, Array]:
    """Drop the loops and zeros in place. Return what is left, the loops and the row sums."""
    loops, degree = np.empty((2, matrix.indptr.size - 1))
    matrix = truncate(matrix, _drop_loops(matrix, first_row, loops, degree))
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


@inlined
def _prefetch_places(rows: Array, e: int, out: Csr) -> None:
    """Fetch the counter of an entry far ahead, and the place of a nearer one."""
    indptr, indices, values = out
    if indptr.size > _MANY_ROWS and e + _AHEAD + _AHEAD < u64(rows.size):
        prefetch(indptr, rows[e + _AHEAD + _AHEAD] + u64(1))
        place = indptr[rows[e + _AHEAD] + u64(1)]
        prefetch(indices, place)
        if values.size:
            prefetch(values, place)


@inlined
def _count_rows(rows: Array, indptr: Array) -> None:
    """Leave each row's start one place late, where filling the row advances it to its end."""
    indptr[:] = 0
    for row in rows:
        indptr[u64(row) + u64(1)] += 1
    start = 0
    for i in range(1, indptr.size):
        count = indptr[i]
        indptr[i] = start
        start += count


@kernel
def _write_transpose(matrix: Csr, labels: Array, out: Csr) -> None:
    """Write the transpose, in whose rows the entries keep their order.

    An entry is listed under the number of its row or, if there are `labels`, under its own label.
    """
    starts, columns, weights = matrix
    indptr, indices, values = out
    _count_rows(columns, indptr)
    ends = indptr[1:]
    for i in range(starts.size - 1):
        for e in range(u64(starts[i]), u64(starts[i + 1])):
            _prefetch_places(columns, e, out)
            place = ends[columns[e]]
            ends[columns[e]] += 1
            indices[place] = labels[e] if labels.size else i
            if weights.size:
                values[place] = weights[e]


@kernel
def _is_canonical(indptr: Array, indices: Array) -> bool:
    """Whether the columns rise strictly within each row.

    It counts the entries that do not rise, and takes off those that begin a row.
    """
    falls = 0
    for e in range(u64(1), u64(indices.size)):
        falls += indices[e] <= indices[e - u64(1)]
    for i in range(1, indptr.size - 1):
        e = indptr[i]
        if 0 < e < indptr[i + 1]:
            falls -= indices[e] <= indices[e - 1]
    return falls == 0


@kernel
def _is_symmetric(indptr: Array, indices: Array, weight_bits: Array) -> bool:
    """Whether each entry has a mirror image of the very same weight, but for a chance of 2⁻⁶⁴.

    An entry above the diagonal adds a hash of its ends and weight, and one below takes it off.
    """
    balance = u64(0)
    for i in range(u64(indptr.size - 1)):
        for e in range(u64(indptr[i]), u64(indptr[i + u64(1)])):
            j = u64(indices[e])
            entry = (i << u64(32)) + j if i < j else (j << u64(32)) + i
            if weight_bits.size:
                entry ^= scramble(weight_bits[e])
            balance += scramble(entry) * (u64(i < j) - u64(j < i))
    return balance == 0


@allocating_kernel
def _add_duplicates(matrix: Csr) -> int:
    """Merge the repeated entries of sorted, weighted rows in place; return how many remain."""
    indptr, indices, weights = matrix
    kept = e = 0
    for i in range(indptr.size - 1):
        end = i64(indptr[i + 1])
        while e < end:
            stop = e + 1
            while stop < end and indices[stop] == indices[e]:
                stop += 1
            if stop - e > 2:
                # Rounding must not depend on the order of the edge list.
                weights[e:stop].sort()
            total = 0.0
            for copy in range(e, stop):
                total += weights[copy]
            indices[kept] = indices[e]
            weights[kept] = total
            kept += 1
            e = stop
        indptr[i + 1] = kept
    return kept


@kernel
def _merge_with_mirror(
    matrix: Csr, mirror: Csr, rtol: float, rule: int, out: Csr, faults: Array
) -> int:
    """Merge rows with those of the transpose, and return the number of entries.

    The `rule` joins an entry in both, unless one is zero, which is no edge. `faults` receives the
    number of entries that `mirror` lacks, the number above their mirror image by more than `rtol`,
    and the first one's row and column.
    """
    indptr, indices, values = out
    weighted = matrix.weights.size > 0
    past_all = 1 << 32
    kept = indptr[0] = 0
    for i in range(indptr.size - 1):
        a, a_end = i64(matrix.indptr[i]), i64(matrix.indptr[i + 1])
        b, b_end = i64(mirror.indptr[i]), i64(mirror.indptr[i + 1])
        while a < a_end or b < b_end:
            here = i64(matrix.indices[a]) if a < a_end else past_all
            there = i64(mirror.indices[b]) if b < b_end else past_all
            has_here, has_there = here <= there, there <= here
            w = (matrix.weights[a] if weighted else 1.0) if has_here else 0.0
            v = (mirror.weights[b] if mirror.weights.size else 1.0) if has_there else 0.0
            if w - v > rtol * w:
                if faults[0] + faults[1] == 0:
                    faults[2], faults[3] = i, here
                faults[0 if v == 0 else 1] += 1
            indices[kept] = min(here, there)
            # A loop is its own mirror image, and counts once. Only a whole matrix is ever summed,
            # so there a row's number is that of its node.
            if values.size and (rule == _MAX or (rule == _SUM and here == i)):
                values[kept] = max(w, v)
            elif values.size:
                values[kept] = (w + v) / 2 if rule == _MEAN and w > 0 and v > 0 else w + v
            a += has_here
            b += has_there
            kept += 1
        indptr[i + 1] = kept
    return kept


@kernel
def _drop_loops(matrix: Csr, first_row: int, loops: Array, degree: Array) -> int:
    """Drop loops and zeros in place; record the loops and row sums; return the entries left."""
    indptr, indices, weights = matrix
    kept = start = u64(0)
    for i in range(indptr.size - 1):
        end = u64(indptr[i + 1])
        loop = total = 0.0
        for e in range(start, end):
            w = weights[e] if weights.size else 1.0
            if indices[e] == first_row + i:
                loop = w
            elif w > 0:
                indices[kept] = indices[e]
                if weights.size:
                    weights[kept] = w
                total += w
                kept += u64(1)
        loops[i] = loop
        degree[i] = total
        indptr[i + 1] = kept
        start = end
    return int(kept)
