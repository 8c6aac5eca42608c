"""Arrays whose rows do not straddle cache lines."""

from functools import cache
from typing import Any

import numpy as np

from .._kernels.arrays import Array, Panel
from .._kernels.lanes import CACHE_LINE

DType = np.dtype[Any]


@cache
def row_type(dtype: DType, width: int) -> DType:
    return np.dtype([("lanes", dtype, (width,))])


def as_panel(matrix: Array) -> Panel:
    return matrix.view(row_type(matrix.dtype, matrix.shape[1]))[:, 0]


def _aligned_bytes(count: int) -> Array:
    memory = np.empty(count + CACHE_LINE, np.uint8)
    first = -memory.__array_interface__["data"][0] % CACHE_LINE
    return memory[first : first + count]


def empty_like(matrix: Array) -> Array:
    return _aligned_bytes(matrix.nbytes).view(matrix.dtype).reshape(matrix.shape)


def new_panels(count: int, rows: int, dtype: DType, width: int) -> list[Panel]:
    row = row_type(dtype, width)
    # The gap keeps the same row of each panel from competing for one set of the cache.
    stride = (rows * row.itemsize // 4096 + 1) * 4096 + 17 * CACHE_LINE
    memory = _aligned_bytes(count * stride).data
    return [np.frombuffer(memory, row, rows, k * stride) for k in range(count)]


def panels_inside(matrix: Array, count: int, width: int) -> list[Panel]:
    """Panels that use a matrix's memory, for as long as its contents do not matter."""
    row, rows = row_type(matrix.dtype, width), len(matrix)
    return [np.frombuffer(matrix.data, row, rows, k * rows * row.itemsize) for k in range(count)]
