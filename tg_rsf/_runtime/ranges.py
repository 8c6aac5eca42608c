"""Cut ranges of rows into pieces for the threads."""

from itertools import pairwise

import numpy as np

from . import tuning
from .arrays import Array
from .lanes import CACHE_LINE

Ranges = list[tuple[int, int]]


def _num_pieces(entries: int, row_bytes: int, threads: int) -> int:
    # Narrow rows are read faster, but an entry has a cost of its own too.
    most = entries * (CACHE_LINE + row_bytes) // tuning.BYTES_PER_PIECE
    if most < threads:
        return max(most, 1)
    return threads * min(max(most // (4 * threads), 1), tuning.PIECES_PER_THREAD)


def cut_by_entries(indptr: Array, first: int, end: int, row_bytes: int, threads: int) -> Ranges:
    """Cut the rows from `first` to `end` into ranges that cost a product about the same."""
    if threads == 1:
        return [(first, end)]
    entries = int(indptr[end]) - int(indptr[first]) + tuning.ROW_COST * (end - first)
    count = _num_pieces(entries, row_bytes, threads)
    if count == 1:
        return [(first, end)]
    # Cuts fall on a sample of the rows. NumPy 1 on Windows would count in 32 bits, and overflow.
    samples = first + np.arange(128 * count + 1, dtype=np.int64) * (end - first) // (128 * count)
    cost = indptr[samples] + tuning.ROW_COST * samples
    inner = cost[0] + np.arange(1, count, dtype=np.int64) * entries // count
    return list(pairwise([first, *samples[np.searchsorted(cost, inner)].tolist(), end]))


def cut_evenly(size: int, row_bytes: int, threads: int) -> Ranges:
    """Cut the rows into ranges of equal length, for a pass that reads and writes panels."""
    if threads == 1:
        return [(0, size)]
    count = _num_pieces(2 * size, row_bytes, threads)
    return list(pairwise([size * k // count for k in range(count + 1)]))
