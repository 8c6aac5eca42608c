"""Coordinates for a graph that has none, by sparse stress majorisation.

Each node tries to lie as far from others as their distance in the graph. It minds only the nodes
next to it and some pivots, each of which stands for the nodes around it (Ortmann, Klimenta and
Brandes, 2016). So a step takes linear time. Points are complex numbers.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from .._runtime.arrays import Array

# More nodes take many seconds, and their dots hide each other.
_MOST_NODES = 20_000
_MOST_PIVOTS = 100
_MOST_STEPS = 120
# It stops once no node would move further than this share of an edge.
_SETTLED = 0.01
# All nodes move at once, so with whole steps two neighbours could swap places for ever.
_STEP = 0.9


def lay_out(ends: Array, num_nodes: int) -> Array:
    """Return coordinates for the graph of these sorted pairs, the same at every call."""
    if num_nodes > _MOST_NODES:
        raise ValueError(
            f"'pos' is missing, and {num_nodes:,} nodes are too many to lay out; the limit is "
            f"{_MOST_NODES:,}. Pass 'pos', the nodes' coordinates, or draw a subgraph."
        )
    points = _lay_out(ends.astype(np.int64).tobytes(), num_nodes)
    return np.column_stack([points.real, points.imag])


# A figure often draws one graph several times.
@lru_cache(maxsize=4)
def _lay_out(pairs: bytes, num_nodes: int) -> Array:
    ends = np.frombuffer(pairs, np.int64).reshape(2, -1).astype(np.int32)
    ends = ends[:, ends[0] != ends[1]]
    links = coo_array((np.ones(ends.shape[1]), tuple(ends)), (num_nodes, num_nodes))
    links = (links + links.T).tocsr()
    _, component = connected_components(links, directed=False)
    parts = np.split(component.argsort(kind="stable"), np.bincount(component).cumsum())[:-1]
    parts.sort(key=len, reverse=True)
    # Components have no distance between them, so each gets a square of its own, in rows.
    sides = [math.sqrt(len(nodes)) for nodes in parts]
    width = math.sqrt(1.4 * sum((side + 0.5) ** 2 for side in sides))
    points = np.empty(num_nodes, complex)
    left = top = height = 0.0
    for nodes, side in zip(parts, sides, strict=True):
        if left + side > width:
            top -= height
            left = height = 0.0
        centre = complex(left + side / 2, top - side / 2)
        points[nodes] = centre + (side - 0.5) / 2 * _lay_out_component(links, nodes)
        left += side + 0.5
        height = max(height, side + 0.5)
    return points


def _lay_out_component(links: csr_array, nodes: Array) -> Array:
    """Return points whose coordinates lie between -1 and 1."""
    size = len(nodes)
    if size <= 2:
        return np.arange(size) - (size - 1) / 2
    links = links[nodes][:, nodes]
    pivots, hops = _pivots(links)
    # A pivot pulls for the nodes nearest to it, but on close nodes only for as many as lie between.
    members = np.bincount(hops.argmin(axis=1)).astype(np.float32)
    far_weight = np.minimum(members, hops**2) / np.maximum(hops, 1) ** 2
    node, other, length = _close_pairs(links)
    close_weight = coo_array((length**-2, (node, np.arange(node.size))), (size, node.size)).tocsr()
    total = far_weight.sum(axis=1) + close_weight.sum(axis=1)

    points = _scale_classically(hops, pivots)
    for _ in range(_MOST_STEPS):
        pull = (far_weight * _shortfall(points[:, None] - points[pivots], hops)).sum(axis=1)
        pull += close_weight @ _shortfall(points[node] - points[other], length)
        points += _STEP * pull / total
        if np.abs(pull / total).max() < _SETTLED:
            break
    corners = np.array([[part.min(), part.max()] for part in (points.real, points.imag)])
    return (points - complex(*corners.mean(axis=1))) / (np.ptp(corners, axis=1).max() / 2)


def _pivots(links: csr_array) -> tuple[Array, Array]:
    """Choose nodes that are far from each other. Return them, and each node's hops to each."""
    size = links.shape[0]
    pivots = np.empty(min(size, _MOST_PIVOTS), np.int64)
    hops = np.empty((size, pivots.size), np.float32)
    nearest = np.full(size, np.inf)
    for k in range(pivots.size):
        pivots[k] = nearest.argmax()
        hops[:, k] = dijkstra(links, indices=pivots[k])
        nearest = np.minimum(nearest, hops[:, k])
    return pivots, hops


def _close_pairs(links: csr_array) -> tuple[Array, Array, Array]:
    """Return the edges at length 1, and some pairs with a common neighbour at length 2.

    The second kind fans out the leaves of a hub, which no pivot could tell apart.
    """
    edges = links.tocoo()
    is_same_row = edges.row[1:] == edges.row[:-1]
    first = edges.col[:-1][is_same_row]
    second = edges.col[1:][is_same_row]
    is_apart = ~np.isin(first * links.shape[0] + second, edges.row * links.shape[0] + edges.col)
    node = np.concatenate([edges.row, first[is_apart], second[is_apart]])
    other = np.concatenate([edges.col, second[is_apart], first[is_apart]])
    return node, other, np.where(np.arange(node.size) < edges.nnz, 1, 2).astype(np.float32)


def _scale_classically(hops: Array, pivots: Array) -> Array:
    """Start from the two main axes of the distances to the pivots, which leave few tangles."""
    squares = hops.astype(np.float64) ** 2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    _, axes = np.linalg.eigh(squares.T @ squares)
    points = squares @ (axes[:, -1] + 1j * axes[:, -2])
    points *= hops.sum() / np.abs(points[:, None] - points[pivots]).sum()
    # Nodes at one point would have no direction in which to part.
    jitter = np.random.default_rng(0).normal(0, 0.1, 2 * len(points)).view(complex)
    return (points + jitter).astype(np.complex64)


def _shortfall(offset: Array, length: Array) -> Array:
    """Return the move that would give each offset its length."""
    return offset * (length / np.maximum(np.abs(offset), 1e-6) - 1)
