"""Triangular solves in place. Row k of a factor belongs to node `order[k]`; no `scale` is one."""

from ..._runtime.arrays import Array, Csr, Panel, i64, u64
from ..._runtime.jit import inlined, kernel
from ..._runtime.lanes import load, muladd, prefetch, store, width_of

_ONE, _AHEAD = u64(1), 48


@inlined
def _fetch(panel: Panel, columns: Array, e: int, backwards: bool) -> None:
    if width_of(panel) > 1:
        later = max(i64(e) - _AHEAD, 0) if backwards else min(i64(e) + _AHEAD, columns.size - 1)
        prefetch(panel, columns[u64(later)])


@kernel
def weigh_rows(target: Panel, source: Panel, weight: Array, start: int, stop: int) -> None:
    for i in range(u64(start), u64(stop)):
        store(target[i], load(source[i]) * weight[i])


@kernel
def latest_before(factor: Csr, order: Array, times: Array) -> None:
    """Delay each node until the latest of those that hand it a share."""
    for k in range(order.size):
        for e in range(u64(factor.indptr[k]), u64(factor.indptr[k + 1])):
            times[factor.indices[e]] = max(times[factor.indices[e]], times[order[k]])


@kernel
def scatter(factor: Csr, order: Array, scale: Array, backwards: bool, panel: Panel) -> None:
    """Each node in turn hands shares of its value to its row's nodes, and is then scaled."""
    starts, columns, shares = factor
    for turn in range(order.size):
        k = u64(order.size - 1 - turn if backwards else turn)
        _fetch(panel, order, k, backwards)
        value = load(panel[order[k]])
        for e in range(u64(starts[k]), u64(starts[k + _ONE])):
            _fetch(panel, columns, e, backwards)
            store(panel[columns[e]], muladd(value, shares[e], load(panel[columns[e]])))
        if scale.size:
            store(panel[order[k]], value * scale[k])


@kernel
def gather(factor: Csr, order: Array, scale: Array, backwards: bool, panel: Panel) -> None:
    """Each node in turn is scaled, and then adds shares of the values of its row's nodes."""
    starts, columns, shares = factor
    for turn in range(order.size):
        k = u64(order.size - 1 - turn if backwards else turn)
        _fetch(panel, order, k, backwards)
        value = load(panel[order[k]]) * (scale[k] if scale.size else 1.0)
        for e in range(u64(starts[k]), u64(starts[k + _ONE])):
            _fetch(panel, columns, e, backwards)
            value = muladd(load(panel[columns[e]]), shares[e], value)
        store(panel[order[k]], value)
