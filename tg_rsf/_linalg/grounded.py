"""A system as a graph on its unknowns, each with an edge to the ground."""

from typing import NamedTuple

import numpy as np

from .._problem import csr
from .._runtime.arrays import Array, Csr, Panel, i64, u64
from .._runtime.jit import allocating_kernel, inlined, kernel
from .._runtime.lanes import load, magnitude, muladd, store, zeros

# An edge this much heavier than its ends' way to the ground makes them equal to within rounding.
MOST_CONTRAST = 1e13


class Forest(NamedTuple):
    """A spanning forest of heavy edges: see `flows.heavy_forest`."""

    order: Array
    parent: Array
    link: Array


class Grounded(NamedTuple):
    """The graph `matrix` on its `free` nodes, whose edges to the ground weigh `ground`.

    `diagonal` is the one that the system's operator divides by, and zero at the other nodes.
    """

    matrix: Csr
    free: Array
    ground: Array
    diagonal: Array
    forest: Forest | None = None


def with_heavy_forest(system: Grounded) -> Grounded:
    """Add the spanning forest that bounds an undirected system's error."""
    matrix, free, ground = system.matrix, system.free, system.ground
    order, parent = np.empty(np.count_nonzero(free), np.uint32), np.zeros(free.size, np.uint32)
    forest = Forest(order, parent, np.ones(free.size))
    heavy_forest(matrix, free, ground, *forest)
    if forest.link.min(initial=1.0) * MOST_CONTRAST < system.diagonal.max(initial=0.0):
        matrix, forest = _limit_contrast(matrix, ground, forest)
    return system._replace(matrix=matrix, forest=forest)


def _limit_contrast(matrix: Csr, ground: Array, forest: Forest) -> tuple[Csr, Forest]:
    """Lighten the edges inside nearly detached clusters, whose rounding would drown the way out."""
    order, parent, link = forest
    way_out = ground.copy()
    add_to_parents(order, parent, way_out)
    way_out += link
    along_paths(order, parent, way_out, True)
    most = np.full(link.size, np.inf)
    most[order] = MOST_CONTRAST * way_out[order]
    limits = np.maximum(most[csr.row_of_entries(matrix)], most[matrix.indices])
    weights = np.minimum(csr.with_weights(matrix).weights, limits, out=limits)
    return matrix._replace(weights=weights), Forest(order, parent, np.minimum(link, most))


# Flows along the edges: products by differences, and routing a residual through a forest.

_BUCKETS = 1024


@kernel
def step_by_differences(
    matrix: Csr,
    scale: Array,
    absorption_prob: Array,
    target: Panel,
    current: Panel,
    previous: Panel,
    rhs: Panel,
    factors: tuple[float, float, float, float],
    start: int,
    stop: int,
) -> None:
    """As `steps.step`, from Σ w (z_j - z_i), which loses no light edge beside heavy ones."""
    indptr, indices, weights = matrix
    of_product, of_current, of_previous, of_rhs = factors
    for i in range(u64(start), u64(stop)):
        own, inflow = load(current[i]), zeros(current)
        for e in range(u64(indptr[i]), u64(indptr[i + u64(1)])):
            difference = muladd(own, -1.0, load(current[indices[e]]))
            inflow = muladd(difference, weights[e] if weights.size else 1.0, inflow)
        rest = muladd(load(previous[i]), of_previous, load(rhs[i]) * of_rhs)
        rest = muladd(own, (of_current + of_product) - of_product * absorption_prob[i], rest)
        store(target[i], muladd(inflow, scale[i] * of_product, rest))


@inlined
def _bucket(weight: float) -> int:
    """Half the binary exponent, from 1 up."""
    return max(i64(np.float64(weight).view(np.uint64) >> u64(53)), 1) if weight > 0 else 0


@allocating_kernel
def heavy_forest(
    matrix: Csr, free: Array, ground: Array, order: Array, parent: Array, link: Array
) -> None:
    """Prim's algorithm from the ground, to within a factor of four and else breadth first.

    `order` lists the free nodes, parents first. A root is its own parent, and `link` is the weight
    of the edge to the parent, or a root's `ground`.
    """
    indptr, indices, weights = matrix
    # A queue for each bucket, as linked entries. A node enters again when it finds a heavier link.
    entries = np.empty((indices.size + free.size + 1, 2), np.uint32)
    head, tail = np.zeros(_BUCKETS, np.uint32), np.zeros(_BUCKETS, np.uint32)
    best, count, top = np.full(free.size, _BUCKETS, np.int16), 0, 0
    for i in range(free.size):
        if free[i]:
            parent[i], link[i], best[i] = i, ground[i], _bucket(ground[i])
            count += 1
            _push(entries, head, tail, best[i], i, count)
            top = max(top, i64(best[i]))
    for k in range(order.size):
        while True:
            while head[top] == 0:
                top -= 1
            node, head[top] = entries[head[top], 0], entries[head[top], 1]
            if best[node] < _BUCKETS:
                break
        order[k], best[node] = node, _BUCKETS
        for e in range(u64(indptr[node]), u64(indptr[node + 1])):
            other, weight = indices[e], weights[e] if weights.size else 1.0
            bucket = _bucket(weight)
            if bucket > best[other]:
                parent[other], link[other], best[other] = node, weight, bucket
                count += 1
                _push(entries, head, tail, bucket, other, count)
                top = max(top, bucket)


@inlined
def _push(entries: Array, head: Array, tail: Array, bucket: int, node: int, entry: int) -> None:
    entries[entry, 0], entries[entry, 1] = node, 0
    if head[bucket]:
        entries[tail[bucket], 1] = entry
    else:
        head[bucket] = entry
    tail[bucket] = entry


@kernel
def add_to_parents(order: Array, parent: Array, values: Array) -> None:
    """Turn each value into the sum over its subtree."""
    for node in order[::-1]:
        if parent[node] != node:
            values[parent[node]] += values[node]


@kernel
def along_paths(order: Array, parent: Array, values: Array, least: bool) -> None:
    """Turn each value into the sum, or the least, of those on the path to its root."""
    for node in order:
        if parent[node] != node:
            own, above = values[node], values[parent[node]]
            values[node] = min(own, above) if least else own + above


@kernel
def route(order: Array, parent: Array, link: Array, sources: Panel, out: Panel) -> None:
    """Send the sources to the roots. `out` gets Σ flow² / link, and Σ |flow| / link."""
    energy = drops = zeros(out)
    for node in order[::-1]:
        flow = load(sources[node])
        drop = flow * (1.0 / link[node])
        energy, drops = muladd(flow, drop, energy), drops + magnitude(drop)
        store(sources[parent[node]], load(sources[parent[node]]) + flow)
    store(out[0], energy)
    store(out[1], drops)
