"""Turn an edge list into sorted, merged rows."""

from ..._runtime.arrays import Array, Csr, i64, u64
from ..._runtime.hashing import scramble
from ..._runtime.jit import allocating_kernel, inlined, kernel
from ..._runtime.lanes import prefetch

_AHEAD = u64(32)
# With more rows, the places that entries go to are no longer in the cache.
_MANY_ROWS = 1 << 16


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
def transpose(matrix: Csr, labels: Array, out: Csr) -> None:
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
def is_canonical(indptr: Array, indices: Array) -> bool:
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
def is_symmetric(indptr: Array, indices: Array, weight_bits: Array) -> bool:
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
def add_duplicates(matrix: Csr) -> int:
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
            indices[kept], weights[kept] = indices[e], total
            kept, e = kept + 1, stop
        indptr[i + 1] = kept
    return kept


@kernel
def symmetrise(matrix: Csr, mirror: Csr, rtol: float, out: Csr, faults: Array) -> int:
    """Merge rows with those of the transpose, and return the number of entries.

    An entry in both gets the mean. `faults` receives the number of entries that `mirror` lacks,
    the number above their mirror image by more than `rtol`, and the first one's row and column.
    """
    indptr, indices, values = out
    weighted, past_all = matrix.weights.size > 0, 1 << 32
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
            if values.size:
                values[kept] = (w + v) / 2 if here == there else w + v
            a, b, kept = a + has_here, b + has_there, kept + 1
        indptr[i + 1] = kept
    return kept


@kernel
def strip_loops(matrix: Csr, first_row: int, loops: Array, degree: Array) -> int:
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
        loops[i], degree[i], indptr[i + 1], start = loop, total, kept, end
    return int(kept)
