"""Sparse rows in canonical form: sorted, with repeated entries added up.

An edge list gets there by two counting sorts, each of which is a transposition, so the time is
linear. SciPy's routines would need a weight for every entry, and cannot write into a mapped file.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._runtime.arrays import Allocator, Array, Csr, i64, u64
from .._runtime.executor import SERIAL, Executor
from .._runtime.hashing import scramble
from .._runtime.jit import allocating_kernel, kernel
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
# Each thread of a transposition has a counter for every row. It takes at least this many entries,
# and this many for each counter.
_LEAST_ENTRIES_PER_THREAD = 1 << 18
_LEAST_ENTRIES_PER_COUNTER = 2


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
    matrix: Csr,
    num_columns: int,
    empty: Allocator = np.empty,
    labels: Array = NO_IDS,
    executor: Executor = SERIAL,
) -> Csr:
    """Return the transpose, in whose rows the entries keep their order.

    An entry is listed under the number of its row or, if there are `labels`, under its own label.
    """
    size = matrix.indices.size
    out = allocate(num_columns, size, matrix.weights.size > 0, empty)
    least = max(_LEAST_ENTRIES_PER_THREAD, _LEAST_ENTRIES_PER_COUNTER * num_columns)
    count = max(min(executor.size, size // least), 1)
    parts = list(pairwise(size * k // count for k in range(count + 1)))
    # The last part's counters end up at the ends of the rows, so they lie in the result.
    earlier = np.empty((count - 1, num_columns), out.indptr.dtype)
    places = [*earlier, out.indptr[1:]]
    out.indptr[0] = 0
    numbers = range(count)
    executor.each(lambda k: _count_columns(matrix.indices, places[k], *parts[k]), numbers)
    _to_first_places(earlier, places[-1])
    executor.each(lambda k: _scatter(matrix, labels, places[k], out, *parts[k]), numbers)
    return out


def group_by_row(
    rows: Array, columns: Array, weights: Array, num_rows: int, executor: Executor = SERIAL
) -> Csr:
    """Bucket a list of entries by row. Within a row they keep their order, and may repeat."""
    # The list is a matrix of one row, in which the entries' rows stand as columns.
    listed = Csr(np.array([0, rows.size], np.uint32), rows, weights)
    return transpose(listed, num_rows, labels=columns, executor=executor)


def from_entries(
    rows: Array, columns: Array, weights: Array, shape: tuple[int, int], executor: Executor = SERIAL
) -> Csr:
    """Sort the entries by two counting passes, and add up duplicates."""
    by_column = group_by_row(columns, rows, weights, shape[1], executor)
    return _canonical_transpose(by_column, shape[0], executor)


def with_transpose(
    rows: Array, columns: Array, weights: Array, size: int, executor: Executor = SERIAL
) -> tuple[Csr, Csr]:
    """Return a square matrix `from_entries`, and its transpose, which may be the same object.

    A transposition scatters all entries, so it skips those that a sorted or symmetric list spares.
    """
    mirror = group_by_row(columns, rows, weights, size, executor)
    is_sorted = _is_canonical(mirror, executor)
    is_symmetric = _is_symmetric(mirror, executor)
    matrix = mirror if is_sorted and is_symmetric else _canonical_transpose(mirror, size, executor)
    if is_sorted or is_symmetric:
        return matrix, matrix if is_symmetric else mirror
    del mirror
    return matrix, transpose(matrix, size, executor=executor)


def _canonical_transpose(by_column: Csr, num_rows: int, executor: Executor) -> Csr:
    matrix = transpose(by_column, num_rows, executor=executor)
    if _is_canonical(matrix, executor):
        return matrix
    matrix = with_weights(matrix)
    return truncate(matrix, _add_duplicates(matrix))


def _is_canonical(matrix: Csr, executor: Executor) -> bool:
    return not any(executor.over_rows(partial(_count_falls, *matrix[:2]), matrix.indptr))


def _is_symmetric(matrix: Csr, executor: Executor) -> bool:
    """Whether each entry has a mirror image of the very same weight, but for a chance of 2⁻⁶⁴."""
    balance = partial(_balance_of_hashes, *matrix[:2], matrix.weights.view(u64))
    return not sum(executor.over_rows(balance, matrix.indptr)) % 2**64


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


def strip_loops(
    matrix: Csr, first_row: int = 0, executor: Executor = SERIAL
) -> tuple[Csr, Array, Array]:
    """Drop the loops and zeros in place. Return what is left, the loops and the row sums."""
    loops, degree = np.empty((2, matrix.indptr.size - 1))
    if any(executor.over_rows(partial(_sum_rows, matrix, first_row, loops, degree), matrix.indptr)):
        matrix = truncate(matrix, _drop_loops(matrix, first_row))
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


def begins_run(values: Array) -> Array:
    """Flag the entries that differ from the one before."""
    return np.append(True, values[1:] != values[:-1])


@kernel
def _count_columns(columns: Array, counts: Array, start: int, stop: int) -> None:
    counts[:] = 0
    for e in range(u64(start), u64(stop)):
        counts[columns[e]] += 1


@kernel
def _to_first_places(earlier: Array, last: Array) -> None:
    """Turn each part's count for each row into the place of its first entry there."""
    place = 0
    for i in range(last.size):
        for k in range(len(earlier)):
            earlier[k, i], place = place, place + earlier[k, i]
        last[i], place = place, place + last[i]


@kernel
def _scatter(matrix: Csr, labels: Array, places: Array, out: Csr, start: int, stop: int) -> None:
    """Write a range of the entries to the `places` of their columns, and advance those."""
    starts, columns, weights = matrix
    _, indices, values = out
    i = 0
    while i + 1 < starts.size and starts[i] < stop:
        for e in range(u64(max(starts[i], start)), u64(min(starts[i + 1], stop))):
            if places.size > _MANY_ROWS and e + _AHEAD + _AHEAD < u64(columns.size):
                # Fetch the counter of an entry far ahead, and the place of a nearer one.
                prefetch(places, columns[e + _AHEAD + _AHEAD])
                prefetch(indices, places[columns[e + _AHEAD]])
                if values.size:
                    prefetch(values, places[columns[e + _AHEAD]])
            place = places[columns[e]]
            places[columns[e]] += 1
            indices[place] = labels[e] if labels.size else i
            if weights.size:
                values[place] = weights[e]
        i += 1


@kernel
def _count_falls(indptr: Array, indices: Array, start: int, stop: int) -> int:
    """Count the columns in a range of rows that are not above the one before in their row.

    It counts all such entries in one loop, and takes off those that begin a row.
    """
    first = u64(indptr[start])
    falls = 0
    for e in range(first + u64(1), u64(indptr[stop])):
        falls += indices[e] <= indices[e - u64(1)]
    for i in range(start + 1, stop):
        e = indptr[i]
        if first < e < indptr[i + 1]:
            falls -= indices[e] <= indices[e - 1]
    return falls


@kernel
def _balance_of_hashes(
    indptr: Array, indices: Array, weight_bits: Array, start: int, stop: int
) -> int:
    """Add a hash of the ends and weight of each entry above the diagonal, and subtract the rest."""
    balance = u64(0)
    for i in range(u64(start), u64(stop)):
        for e in range(u64(indptr[i]), u64(indptr[i + u64(1)])):
            j = u64(indices[e])
            entry = (i << u64(32)) + j if i < j else (j << u64(32)) + i
            if weight_bits.size:
                entry ^= scramble(weight_bits[e])
            balance += scramble(entry) * (u64(i < j) - u64(j < i))
    return balance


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
def _sum_rows(
    matrix: Csr, first_row: int, loops: Array, degree: Array, start: int, stop: int
) -> bool:
    """Record the loops and the sums of the other entries. Return whether any entry must go."""
    indptr, indices, weights = matrix
    has_waste = False
    for i in range(start, stop):
        loop = total = 0.0
        for e in range(u64(indptr[i]), u64(indptr[i + 1])):
            w = weights[e] if weights.size else 1.0
            if indices[e] != first_row + i and w > 0:
                total += w
            else:
                loop += w
                has_waste = True
        loops[i] = loop
        degree[i] = total
    return has_waste


@kernel
def _drop_loops(matrix: Csr, first_row: int) -> int:
    """Drop loops and zeros in place, and return the number of entries that are left."""
    indptr, indices, weights = matrix
    kept = start = u64(0)
    for i in range(indptr.size - 1):
        end = u64(indptr[i + 1])
        for e in range(start, end):
            if indices[e] != first_row + i and (not weights.size or weights[e] > 0):
                indices[kept] = indices[e]
                if weights.size:
                    weights[kept] = weights[e]
                kept += u64(1)
        indptr[i + 1] = kept
        start = end
    return int(kept)
