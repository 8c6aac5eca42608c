"""Move a block of columns between the caller's matrix and a panel, and shift its components."""

from typing import Any

import numpy as np

from .._runtime.arrays import Array, Panel, u64
from .._runtime.jit import allocating_kernel, inlined, kernel
from .._runtime.lanes import (
    double_zeros,
    load,
    load_columns,
    muladd,
    prefetch,
    prefetch_columns,
    store,
    store_columns,
    width_of,
    zeros,
)

_AHEAD, _ONE = 16, u64(1)


@inlined
def _read(x: Array, row: int, column: int, panel: Panel, spare: int) -> Any:
    """Columns of a row of `x`, with zeros past the last. May spoil the panel's row `spare`."""
    count = x.shape[1] - column
    if count >= width_of(panel):
        return load_columns(x, row, column, panel)
    store(panel[spare], zeros(panel))
    lanes = panel[spare].lanes
    for lane in range(count):
        lanes[lane] = x[row, column + lane]
    return load(panel[spare])


@inlined
def _write(out: Array, row: int, column: int, value: Any, panel: Panel, spare: int) -> None:
    """The inverse of `_read`."""
    count = out.shape[1] - column
    if count >= width_of(panel):
        store_columns(out, row, column, value)
        return
    store(panel[spare], value)
    lanes = panel[spare].lanes
    for lane in range(count):
        out[row, column + lane] = lanes[lane]


@kernel
def pack(
    x: Array,
    column: int,
    starts: Array,
    ids: Array,
    scale: Array,
    panel: Panel,
    start: int,
    stop: int,
) -> None:
    """Copy scaled rows of `x` into the panel, or with `starts`, the sums of runs of them."""
    last = u64(ids.size - 1)
    for i in range(u64(start), u64(stop)):
        first, end = (u64(starts[i]), u64(starts[i + _ONE])) if starts.size else (i, i + _ONE)
        total = double_zeros(panel)
        for k in range(first, end):
            if width_of(panel) > 1:
                prefetch_columns(x, ids[min(k + u64(_AHEAD), last)], column, panel)
            total = muladd(_read(x, ids[k], column, panel, i), scale[k], total)
        store(panel[i], total)


@kernel
def unpack(
    panel: Panel,
    shifts: Panel,
    component: Array,
    scale: Array,
    order: Array,
    out: Array,
    column: int,
    start: int,
    stop: int,
) -> None:
    """Write `scale * (panel + shifts[component])` to columns of `out`. Spoils the panel."""
    for i in range(u64(start), u64(stop)):
        if width_of(panel) > 1:
            prefetch_columns(out, order[min(i + u64(_AHEAD), u64(stop - 1))], column, panel)
        row = load(panel[i])
        if shifts.size:
            row = row + load(shifts[component[i]])
        _write(out, order[i], column, row * scale[i], panel, i)


@allocating_kernel
def extend(
    panel: Panel,
    place: Array,
    of_row: Array,
    x: Array,
    of_x: Array,
    out: Array,
    column: int,
    start: int,
    stop: int,
) -> None:
    """Write `of_row * panel[place] + of_x * x` to columns of `out`."""
    spare = np.empty(1, panel.dtype)
    for i in range(u64(start), u64(stop)):
        if width_of(panel) > 1:
            later = min(i + u64(_AHEAD), u64(stop - 1))
            prefetch(panel, place[later])
            prefetch_columns(x, later, column, panel)
            prefetch_columns(out, later, column, panel)
        own = _read(x, i, column, spare, 0) * of_x[i]
        _write(out, i, column, load(panel[place[i]]) * of_row[i] + own, spare, 0)


@kernel
def sum_components(panel: Panel, weight: Array, component: Array, sums: Panel) -> None:
    """Add each component's weighted rows to `sums`, which is in double precision."""
    total, current = zeros(sums), component[0]
    for i in range(component.size):
        if component[i] != current:
            store(sums[current], load(sums[current]) + total)
            total, current = zeros(sums), component[i]
        total = muladd(load(panel[i]), weight[i], total)
    store(sums[current], load(sums[current]) + total)


@kernel
def shift_components(
    panel: Panel, weight: Array, component: Array, shifts: Panel, start: int, stop: int
) -> None:
    """Add `weight * shifts[component]` to each row."""
    for i in range(u64(start), u64(stop)):
        store(panel[i], muladd(load(shifts[component[i]]), weight[i], load(panel[i])))


@kernel
def largest_bits(bits: Array, mask: np.unsignedinteger) -> np.unsignedinteger:
    """The largest of floats' bit patterns without the sign: they sort as magnitudes, NaN last."""
    largest = bits.dtype.type(0)
    for i in range(bits.size):
        largest = max(largest, bits.dtype.type(bits[i] & mask))
    return largest
