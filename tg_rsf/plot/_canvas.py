"""Where the nodes lie, and how to draw many lines between them quickly."""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from .._checks.edges import as_edges, check_ids
from .._checks.options import check_integer
from .._checks.tensors import as_tensor, to_array
from .._graph import Graph, GraphLike
from .._runtime.arrays import Array
from ._layout import lay_out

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
