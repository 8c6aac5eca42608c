"""Where the nodes lie, and how to draw many lines between them quickly."""

import math
from functools import lru_cache
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .._checks.edges import as_edges, check_ids
from .._checks.options import check_integer
from .._checks.tensors import as_tensor, to_array
from .._graph import Graph, GraphLike
from .._runtime.arrays import Array

# One path for each edge is slow, and one for all of them overflows the renderer.
_EDGES_PER_PATH = 2000


def axes_or_current(ax: Any) -> Axes:
    if ax is not None and not isinstance(ax, Axes):
        raise TypeError(f"'ax' is a {type(ax).__name__}. Pass one matplotlib Axes, or None.")
    return plt.gca() if ax is None else ax


def _grid(shape: Any, num_nodes: int) -> tuple[int, int]:
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise ValueError(f"'shape' is {shape!r}. Pass the image's (height, width).")
    height, width = (check_integer(side, "shape", 1, 2**31) for side in shape)
    if height * width != num_nodes:
        raise ValueError(
            f"'shape' is {height} x {width}, but there are {num_nodes} nodes. "
            "Pass a shape with one pixel for each node."
        )
    return height, width


def _positions(pos: Any, num_nodes: int) -> Array:
    points = to_array(as_tensor(pos, "pos")).astype(np.float64)
    if points.shape not in ((num_nodes, 2), (num_nodes, 3)):
        raise ValueError(
            f"'pos' has shape {list(points.shape)}. Pass two or three coordinates for each of the "
            f"{num_nodes} nodes."
        )
    points[~np.isfinite(points).all(axis=1)] = np.nan
    return points


def _edge_ends(edge_index: GraphLike, num_nodes: int) -> Array:
    """Return each linked pair of nodes once, as [2, E]."""
    if isinstance(edge_index, Graph):
        edge_index._check_beside(None, num_nodes, None)
        ends = np.stack(edge_index._topology.entries()[:2])
    else:
        edges = as_edges(edge_index, None, num_nodes)
        ends = to_array(edges.edge_index)
        check_ids(ends, "edge_index", num_nodes)
        if edges.weight is not None:
            ends = ends[:, to_array(edges.weight) != 0]
    low, high = np.sort(ends.astype(np.int64), axis=0)
    return np.stack(np.divmod(np.unique(low * num_nodes + high), max(num_nodes, 1)))


class Canvas:
    """Axes with a place for each node, and the graph's edges, if given, in the background.

    `spacing` is the typical distance between nodes, in points, which sizes all marks.
    """

    def __init__(
        self, num_nodes: int, pos: Any, shape: Any, edge_index: GraphLike, ax: Any
    ) -> None:
        if (pos is None) == (shape is None) and (pos is not None or edge_index is None):
            raise ValueError(
                "Pass one of 'pos', the nodes' coordinates, and 'shape', the (height, width) of "
                "an image whose pixels are the nodes. With neither, pass 'edge_index' to lay out."
            )
        self.shape = None if shape is None else _grid(shape, num_nodes)
        ends = None if edge_index is None else _edge_ends(edge_index, num_nodes)
        if self.shape is not None:
            points = np.stack(np.divmod(np.arange(num_nodes), self.shape[1])[::-1], axis=1) * 1.0
        elif pos is None and ends is not None:
            points = lay_out(ends, num_nodes)
        else:
            points = _positions(pos, num_nodes)

        self.xy = points[:, :2]
        placed = np.flatnonzero(~np.isnan(points[:, 0]))
        self.back_to_front = (
            placed[points[placed, 2].argsort(kind="stable")] if points.shape[1] == 3 else placed
        )
        self.ax = axes_or_current(ax)
        width, height = np.array(self.ax.bbox.size) * 72 / self.ax.figure.dpi
        if self.shape is None:
            self.spacing = min(min(width, height) / math.sqrt(max(placed.size, 1)), 36.0)
        else:
            self.spacing = min(height / self.shape[0], width / self.shape[1], 36.0)
        self.ax.set_aspect("equal")
        self.ax.set_axis_off()
        if self.shape is None:
            # Nodes that are left blank still need their room.
            self.ax.update_datalim(self.xy[placed])
            self.ax.margins(0.02 + 0.5 * self.spacing / max(min(width, height), 72))
        if ends is not None:
            self.lines(*ends, color="0.82", linewidth=min(self.spacing / 20, 1.0), zorder=0.5)

    def lines(self, start: Array, end: Array, **style: Any) -> None:
        if not start.size:
            return
        points = np.full((start.size, 3, 2), np.nan)
        points[:, 0], points[:, 1] = self.xy[start], self.xy[end]
        paths = np.array_split(points, -(-start.size // _EDGES_PER_PATH))
        lines = LineCollection([path.reshape(-1, 2) for path in paths], capstyle="round", **style)
        self.ax.add_collection(lines, autolim=False)

    def dots(self, nodes: Array, diameter: float, **style: Any) -> Any:
        """Draw a dot at each node, whose `diameter` is given as a share of the spacing."""
        size = (diameter * self.spacing) ** 2
        return self.ax.scatter(self.xy[nodes, 0], self.xy[nodes, 1], s=size, linewidths=0, **style)


# Positions for a small graph that has none.

MOST_NODES = 3000
# Kamada and Kawai's layout untangles paths and meshes best, but is slow beyond this.
_MOST_NODES_BY_DISTANCE = 400


def lay_out(ends: Array, num_nodes: int) -> Array:
    """Return coordinates for the graph of these sorted pairs, the same at every call."""
    if num_nodes > MOST_NODES:
        raise ValueError(
            f"'pos' is missing, and {num_nodes:,} nodes are too many to lay out; the limit is "
            f"{MOST_NODES:,}. Pass 'pos', the nodes' coordinates, or draw a subgraph."
        )
    return _lay_out(ends.astype(np.int64).tobytes(), num_nodes).copy()


# A layout can take seconds, and a figure often draws one graph several times.
@lru_cache(maxsize=4)
def _lay_out(pairs: bytes, num_nodes: int) -> Array:
    ends = np.frombuffer(pairs, np.int64).reshape(2, -1).copy()
    links = coo_array((np.ones(ends.shape[1]), tuple(ends)), (num_nodes, num_nodes)).tocsr()
    count, component = connected_components(links, directed=False)
    parts = sorted((np.flatnonzero(component == k) for k in range(count)), key=len, reverse=True)
    # Components would repel each other without end, so each gets a square of its own, in rows.
    sides = [math.sqrt(len(nodes)) for nodes in parts]
    width = math.sqrt(1.4 * sum((side + 0.5) ** 2 for side in sides))
    points, left, top, height = np.empty((num_nodes, 2)), 0.0, 0.0, 0.0
    for nodes, side in zip(parts, sides, strict=True):
        if left + side > width:
            left, top, height = 0.0, top - height, 0.0
        centre = np.array([left + side / 2, top - side / 2])
        points[nodes] = centre + (side - 0.5) / 2 * _lay_out_component(links[nodes][:, nodes])
        left, height = left + side + 0.5, max(height, side + 0.5)
    return points


def _lay_out_component(links: coo_array) -> Array:
    """Return coordinates from -1 to 1 for a connected graph."""
    try:
        import networkx
    except ImportError as missing:
        raise ImportError(
            "Laying out a graph needs NetworkX. Run 'pip install networkx', or pass 'pos'."
        ) from missing
    graph = networkx.from_scipy_sparse_array(links)
    if len(graph) <= _MOST_NODES_BY_DISTANCE:
        places = networkx.kamada_kawai_layout(graph)
    else:
        places = networkx.spring_layout(graph, seed=0)
    return np.array([places[node] for node in range(len(graph))])
