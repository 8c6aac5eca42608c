"""The types that kernels share, and the memory that they work in.

Indices are unsigned, which spares numba a test for negative values at every access. A panel holds a
few columns of every row, laid out so that no row straddles more cache lines than it must.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .lanes import CACHE_LINE

Array = NDArray[Any]
DType = np.dtype[Any]
SINGLE = np.dtype(np.float32)
DOUBLE = np.dtype(np.float64)
# Kernels see float16 as its bits.
HALF = np.dtype(np.uint16)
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


# --- Panels -------------------------------------------------------------------------------------

# The numbers of columns that a panel may have. Each has kernels of its own to compile.
PANEL_WIDTHS = (1, 4, 8, 16, 32)
# Rows of more than two cache lines make a product no faster, and crowd the cache.
WIDEST_ROW_BYTES = 128


@cache
def row_type(dtype: DType, width: int) -> DType:
    return np.dtype([("lanes", dtype, (width,))])


def as_panel(matrix: Array) -> Panel:
    """View a contiguous matrix as a vector of records, whose type tells a kernel the width."""
    return matrix.view(row_type(matrix.dtype, matrix.shape[1]))[:, 0]


def _aligned_bytes(count: int) -> Array:
    memory = np.empty(count + CACHE_LINE, np.uint8)
    first = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % CACHE_LINE
    return memory[first : first + count]


def empty_like(matrix: Array) -> Array:
    return _aligned_bytes(matrix.nbytes).view(matrix.dtype).reshape(matrix.shape)


def new_panels(rows: list[int], dtype: DType, width: int) -> list[Panel]:
    """Allocate a panel for each number of rows, all in one piece of memory."""
    row = row_type(dtype, width)
    # The gap keeps the same row of each panel from competing for one set of the cache.
    sizes = [(count * row.itemsize // 4096 + 1) * 4096 + 17 * CACHE_LINE for count in rows]
    return _laid_out(_aligned_bytes(sum(sizes)), row, rows, sizes)


def panels_inside(matrix: Array, rows: list[int], dtype: DType, width: int) -> list[Panel]:
    """Lay panels out in a matrix's memory, which they may use until the matrix is written."""
    row = row_type(dtype, width)
    return _laid_out(matrix, row, rows, [count * row.itemsize for count in rows])


def _laid_out(memory: Array, row: DType, rows: list[int], sizes: list[int]) -> list[Panel]:
    places = zip(rows, accumulate(sizes, initial=0), strict=False)
    return [np.frombuffer(memory.data, row, count, offset) for count, offset in places]
