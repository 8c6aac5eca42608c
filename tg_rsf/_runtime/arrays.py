"""The types that kernels share.

Indices are unsigned, which spares numba a test for negative values at every access.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
DType = np.dtype[Any]
SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
Panel = Any
"""A few columns, or lanes, of every row, in the backend's own form."""
Allocator = Callable[[int, Any], Array]
"""Makes an array of a length and dtype, as `np.empty` does, in memory or in a mapped file."""

# Casts. numba widens and unifies integers by rules of its own, which NumPy's types do not describe.
u32: Any = np.uint32
u64: Any = np.uint64
i64: Any = np.int64


class Csr(NamedTuple):
    """Row starts (uint32 if they fit), columns (uint32), and weights, or none if all are one."""

    indptr: Array
    indices: Array
    weights: Array


class Segments(NamedTuple):
    """Each row's segment, and each segment's total q."""

    of_row: Array
    mass: Array
