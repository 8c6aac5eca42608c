"""Move a block of columns between the caller's matrix and a panel, and shift its components."""

import numpy as np

from .arrays import Array, Panel, u64
from .jit import kernel
from .lanes import (
    load,
    load_columns,
    muladd,
    prefetch_columns,
    store,
    store_columns,
    width_of,
    zeros,
)

_AHEAD = 16


@kernel
def pack(
    x: Array, column: int, order: Array, scale: Array, panel: Panel, start: int, stop: int
) -> None:
    """Copy scaled columns of `x` into the panel. Lanes past the last column get zeros."""
    width = width_of(panel)
    count = min(width, x.shape[1] - column)
    for i in range(u64(start), u64(stop)):
        if width > 1:
            later = order[min(i + u64(_AHEAD), u64(stop - 1))]
            prefetch_columns(x, later, column, panel)
        if count == width:
            store(panel[i], load_columns(x, order[i], column, panel) * scale[i])
        else:
            store(panel[i], zeros(panel))
            lanes = panel[i].lanes
            for lane in range(count):
                lanes[lane] = x[order[i], column + lane]
            store(panel[i], load(panel[i]) * scale[i])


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
    width = width_of(panel)
    count = min(width, out.shape[1] - column)
    for i in range(u64(start), u64(stop)):
        if width > 1:
            later = order[min(i + u64(_AHEAD), u64(stop - 1))]
            prefetch_columns(out, later, column, panel)
        row = load(panel[i])
        if shifts.size:
            row = row + load(shifts[component[i]])
        if count == width:
            store_columns(out, order[i], column, row * scale[i])
        else:
            store(panel[i], row * scale[i])
            lanes = panel[i].lanes
            for lane in range(count):
                out[order[i], column + lane] = lanes[lane]


@kernel
def sum_components(panel: Panel, weight: Array, component: Array, sums: Panel) -> None:
    """Add each component's weighted rows to `sums`, which is in double precision."""
    total, current = zeros(sums), component[0]
    for i in range(panel.size):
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
