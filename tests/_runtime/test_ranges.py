"""Ranges of rows for the threads."""

import numpy as np

from tg_rsf._runtime.executor import cut_by_entries


def test_ranges_are_even_where_numpy_counts_in_32_bits(monkeypatch):
    """As NumPy 1 does on Windows."""
    indptr, arange = np.arange(0, 4 * 10**9 + 1, 1000, dtype=np.uint32), np.arange
    monkeypatch.setattr(np, "arange", lambda *limits, dtype=np.int32: arange(*limits, dtype=dtype))
    size = indptr.size - 1
    starts, ends = np.array(cut_by_entries(indptr, 0, size, 128, 8)).T
    assert (starts[0], ends[-1]) == (0, size)
    assert np.array_equal(starts[1:], ends[:-1])
    assert np.allclose(ends - starts, size / starts.size, rtol=0.02)
