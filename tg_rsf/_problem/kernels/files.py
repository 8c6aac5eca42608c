"""Passes over edges that are on disk: sorting them into buckets, and checking saved ones."""

import numpy as np

from ..._runtime.arrays import Array, Csr, i64, u64
from ..._runtime.hashing import NODE_STRIDE, scramble
from ..._runtime.jit import kernel

Entries = tuple[Array, Array, Array]
"""Rows, columns and weights, which may be empty."""


@kernel
def count_entries(rows: Array, counts: Array) -> None:
    for row in rows:
        counts[row] += 1


@kernel
def distribute(entries: Entries, first_rows: Array, ends: Array, out: Entries) -> None:
    """Append each entry to the bucket of its row, in which rows count from the bucket's first."""
    rows, columns, weights = entries
    out_rows, out_columns, out_weights = out
    for e in range(rows.size):
        bucket, span = 0, ends.size
        while span > 1:
            half = span >> 1
            bucket += half * (first_rows[bucket + half] <= rows[e])
            span -= half
        place = ends[bucket]
        ends[bucket] += 1
        out_rows[place], out_columns[place] = rows[e] - first_rows[bucket], columns[e]
        if weights.size:
            out_weights[place] = weights[e]


@kernel
def check_rows(
    matrix: Csr, weight_bits: Array, degree: Array, balance: Array, start: int, stop: int
) -> bool:
    """Whether these rows lie within bounds, lack loops, and have positive weights of sum `degree`.

    Each entry above the diagonal adds its hash to `balance[0]`, and each one below subtracts that
    of its mirror image. So a symmetric matrix leaves zero.
    """
    indptr, indices, weights = matrix
    for i in range(start, stop):
        first, end = i64(indptr[i]), i64(indptr[i + 1])
        if not 0 <= first <= end <= indices.size:
            return False
        total, hashes = 0.0, u64(0)
        for e in range(first, end):
            j, weight = i64(indices[e]), weights[e] if weights.size else 1.0
            if j >= degree.size or j == i or not weight > 0:
                return False
            bits = scramble(u64(min(i, j) << 32 | max(i, j)) * NODE_STRIDE)
            if weights.size:
                bits = scramble(bits + weight_bits[e])
            hashes += bits if i < j else u64(0) - bits
            total += weight
        if not abs(total - degree[i]) <= 1e-6 * total < np.inf:
            return False
        balance[0] += hashes
    return True
