"""Choose an order of the nodes in which a sparse product finds its rows in the cache."""

import numpy as np

from .._runtime import tuning
from .._runtime.arrays import Array, Csr
from . import csr


def fast_order(matrix: Csr, breadth_first: Array) -> tuple[Array, float]:
    """Return the user's id for each row, and the share of the edges whose ends are then near."""
    given = np.arange(breadth_first.size, dtype=np.uint32)
    near_given, near_searched = (
        _share_of_near_edges(matrix, rank) for rank in (given, csr.inverse_of(breadth_first))
    )
    if near_searched > near_given + tuning.LEAST_GAIN_IN_LOCALITY:
        return _sort_windows(matrix, breadth_first), near_searched
    return _sort_windows(matrix, given), near_given


def _share_of_near_edges(matrix: Csr, rank: Array) -> float:
    """Estimate, from a sample of the entries, the share whose ends are within two windows."""
    size = matrix.indices.size
    entries = np.arange(0, size, 1 + size // tuning.ENTRIES_SAMPLED, dtype=matrix.indptr.dtype)
    rows = matrix.indptr.searchsorted(entries, "right") - 1
    gaps = rank[rows].astype(np.int64) - rank[matrix.indices[entries]]
    return np.count_nonzero(np.abs(gaps) < 2 * tuning.WINDOW_ROWS) / max(entries.size, 1)


def _sort_windows(matrix: Csr, order: Array) -> Array:
    """Sort each window of `order` by row length, so that the processor predicts a row's end."""
    lengths = np.minimum(np.diff(matrix.indptr), tuning.LONG_ROW).astype(np.uint8).take(order)
    windows = [slice(k, k + tuning.WINDOW_ROWS) for k in range(0, order.size, tuning.WINDOW_ROWS)]
    return np.concatenate([order[w].take(lengths[w].argsort(kind="stable")) for w in windows])
