"""Arrays whose rows do not straddle cache lines."""

import ctypes
from functools import cache
from itertools import accumulate

import numpy as np

from .arrays import Array, DType, Panel
from .lanes import CACHE_LINE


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
