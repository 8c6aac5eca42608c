"""Cut ranges of rows into pieces for the threads."""

from itertools import pairwise

import numpy as np

from .arrays import Array
from .lanes import CACHE_LINE

# Starting a thread takes about as long as reading this many rows of a panel.
ROWS_PER_THREAD = 200_000
# Handing a piece to a thread that runs already takes about as long as reading this much.
_BYTES_PER_PIECE = 8 << 20
# Rows differ in cost and cores in speed, so a thread that is early should find more work.
_PIECES_PER_THREAD = 4
# A row costs about as much as this many entries.
_ROW_COST = 4

Ranges = list[tuple[int, int]]


def _num_pieces(entries: int, row_bytes: int, threads: int) -> int:
    # Narrow rows are read faster, but an entry has a cost of its own too.
    most = entries * (CACHE_LINE + row_bytes) // _BYTES_PER_PIECE
    if most < threads:
        return max(min(most, threads), 1)
    return threads * min(max(most // (4 * threads), 1), _PIECES_PER_THREAD)


def cut_by_entries(indptr: Array, first: int, end: int, row_bytes: int, threads: int) -> Ranges:
    """Pieces for a product with these rows of a matrix."""
    if threads == 1:
        return [(first, end)]
    entries = int(indptr[end]) - int(indptr[first]) + _ROW_COST * (end - first)
    count = _num_pieces(entries, row_bytes, threads)
    if count == 1:
        return [(first, end)]
    samples = first + np.arange(128 * count + 1) * (end - first) // (128 * count)
    cost = indptr[samples] + _ROW_COST * samples
    inner = cost[0] + np.arange(1, count) * entries // count
    return list(pairwise([first, *samples[np.searchsorted(cost, inner)].tolist(), end]))


def cut_evenly(size: int, row_bytes: int, threads: int) -> Ranges:
    """Pieces for a pass over some panels."""
    if threads == 1:
        return [(0, size)]
    count = _num_pieces(2 * size, row_bytes, threads)
    return list(pairwise([size * k // count for k in range(count + 1)]))
