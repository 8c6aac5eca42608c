"""Forests and signals, drawn on the nodes."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, ListedColormap
from torch import Tensor

from .._by_id import by_id
from .._checks.options import check_flag, check_integer
from .._checks.tensors import as_tensor, to_array
from .._forests import Forests
from .._graph import GraphLike
from .._ids import is_table
from .._runtime.arrays import Array
from ._canvas import Canvas

# Grey is left out, as the edges have it. With a prime number of colours, neighbouring trees in a
# regular layout seldom get the same one.
_PALETTE = np.vstack(
    [
        colormaps["tab10"]([0, 1, 2, 3, 4, 5, 6, 8, 9]),
        colormaps["tab20b"]([1, 5, 9, 14, 17, 3]),
        colormaps["Dark2"]([0, 3]),
    ]
)[:, :3]
# The least spacing, in points, at which these details can be told apart.
_ROOM_FOR_ARROWS, _ROOM_FOR_BRANCHES = 18.0, 2.5


@by_id
def forest(
    forests: Forests,
    pos: Tensor | None = None,
    *,
    shape: tuple[int, int] | None = None,
    edge_index: GraphLike = None,
    index: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw one forest: a colour for each tree, and a dark dot at each root.

    Where there is room, arrows point to the parents. Where nodes are too dense for the branches
    to show, the trees are patches. Colours repeat after 17 trees.

    Args:
        forests: The result of `tg_rsf.sample_forests`.
        pos: The nodes' coordinates, `[N, 2]`, or `[N, 3]` to be seen along the last axis. A node
            with a NaN is left out. A frame or a dict, as from NetworkX's layouts, is matched by id.
            By default it lays out `edge_index`, up to 20,000 nodes, alike at every call.
        shape: In place of `pos`, the `(height, width)` of an image whose pixels, row by row, are
            the nodes.
        edge_index: The graph, in any form that `tg_rsf.smooth` takes, to draw faintly behind.
        index: Which of the forests to draw.
        ax: Where to draw. By default, the current axes.

    Returns:
        The axes that it drew on.

    Examples:
        >>> import tg_rsf.plot
        >>> from matplotlib.figure import Figure
        >>> from torch_geometric.utils import grid
        >>> edge_index, pos = grid(8, 8)
        >>> forests = tg_rsf.sample_forests(edge_index, q=0.5, seed=0)
        >>> ax = tg_rsf.plot.forest(forests, pos, edge_index=edge_index, ax=Figure().gca())
    """
    if not isinstance(forests, Forests):
        raise TypeError(
            f"'forests' is a {type(forests).__name__}. Pass the result of tg_rsf.sample_forests."
        )
    index = check_integer(index, "index", -len(forests.root), len(forests.root) - 1)
    root, parent = to_array(forests.root[index]), to_array(forests.parent[index])
    canvas = Canvas(root.size, pos, shape, edge_index, ax)
    is_root = parent < 0
    shade = (np.cumsum(is_root) - 1)[root] % len(_PALETTE)

    nodes, detailed = canvas.back_to_front, canvas.spacing >= _ROOM_FOR_BRANCHES
    colours = _PALETTE[shade]
    if not detailed:
        colours[is_root] = 0.1
    if canvas.shape is None:
        canvas.dots(nodes, 0.24 if detailed else 2 / canvas.spacing, c=colours[nodes], zorder=2)
    else:
        patches = 0.7 + 0.3 * colours if detailed else colours
        canvas.ax.imshow(patches.reshape(*canvas.shape, 3))
    if detailed:
        _draw_branches(canvas, parent, shade)
        diameter = max(0.36, min(0.9, 4.5 / canvas.spacing))
        canvas.dots(np.flatnonzero(is_root), diameter, color="0.1", zorder=3, label="root")
    return canvas.ax


def _draw_branches(canvas: Canvas, parent: Array, shade: Array) -> None:
    has_parent = parent >= 0
    width = min(canvas.spacing / 5, 1.6)
    for number, colour in enumerate(_PALETTE):
        nodes = np.flatnonzero(has_parent & (shade == number))
        canvas.lines(nodes, parent[nodes], color=colour, linewidth=width, zorder=1)
    if canvas.spacing >= _ROOM_FOR_ARROWS:
        for node in np.flatnonzero(has_parent):
            start, end = canvas.xy[node], canvas.xy[parent[node]]
            head = {"arrowstyle": "-|>", "color": _PALETTE[shade[node]], "linewidth": 0}
            head.update(mutation_scale=14, shrinkA=0, shrinkB=0)
            if np.abs(end - start).sum() > 0:
                canvas.ax.annotate("", 0.35 * start + 0.65 * end, start, arrowprops=head)


@by_id
def signal(
    x: Tensor,
    pos: Tensor | None = None,
    *,
    shape: tuple[int, int] | None = None,
    edge_index: GraphLike = None,
    cmap: str | Colormap | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    colorbar: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw a value at each node as a colour.

    Args:
        x: One value for each node, `[N]` or `[N, 1]`, or red, green and blue from 0 to 1, `[N, 3]`.
            Or a Series of classes by name. A node with a missing value is left blank.
        pos: The nodes' coordinates, `[N, 2]`, or `[N, 3]` to be seen along the last axis. A node
            with a NaN is left out. A frame or a dict, as from NetworkX's layouts, is matched by id.
            By default it lays out `edge_index`, up to 20,000 nodes, alike at every call.
        shape: In place of `pos`, the `(height, width)` of an image whose pixels, row by row, are
            the nodes.
        edge_index: The graph, in any form that `tg_rsf.smooth` takes, to draw faintly behind.
        cmap: A matplotlib colour map.
        vmin: The value at the colour map's low end. By default, the least.
        vmax: The value at its high end. By default, the largest.
        colorbar: Add a colour bar beside the axes.
        ax: Where to draw. By default, the current axes.

    Returns:
        The axes that it drew on.

    Examples:
        >>> import torch, tg_rsf.plot
        >>> from matplotlib.figure import Figure
        >>> from torch_geometric.utils import grid
        >>> x = tg_rsf.smooth(torch.randn(32 * 48), grid(32, 48)[0], q=0.2)
        >>> ax = tg_rsf.plot.signal(x, shape=(32, 48), colorbar=True, ax=Figure().gca())
    """
    x, names = _class_codes(x)
    if names:
        cmap = cmap or ListedColormap(_PALETTE[np.arange(len(names)) % len(_PALETTE)])
        vmin, vmax = -0.5, len(names) - 0.5
    values = to_array(as_tensor(x, "x")).astype(np.float64)
    if not values.ndim or values.shape[1:] not in ((), (1,), (3,)):
        raise ValueError(
            f"'x' has shape {list(values.shape)}. Pass one value for each node, as in 'x[:, 0]', "
            "or three for a colour."
        )
    in_colour = values.shape[1:] == (3,)
    if check_flag(colorbar, "colorbar") and in_colour:
        raise ValueError("'colorbar' needs one value for each node. Pass one column of 'x'.")
    canvas = Canvas(len(values), pos, shape, edge_index, ax)
    style: dict[str, Any] = {}
    if in_colour:
        values = np.column_stack([np.nan_to_num(values).clip(0, 1), np.isfinite(values).all(1)])
    else:
        values, style = values.reshape(-1), {"cmap": cmap, "vmin": vmin, "vmax": vmax}

    if canvas.shape is None:
        nodes = canvas.back_to_front
        # Small dots leave the edges in view, and large ones merge into a surface.
        diameter = 0.9 if edge_index is None else 0.45
        drawn = canvas.dots(nodes, max(diameter, 2 / canvas.spacing), c=values[nodes], **style)
    else:
        drawn = canvas.ax.imshow(values.reshape(*canvas.shape, *values.shape[1:]), **style)
    if colorbar:
        bar = canvas.ax.figure.colorbar(drawn, ax=canvas.ax)
        if names:
            bar.set_ticks(range(len(names)), labels=names, parse_math=False)
    return canvas.ax


def _class_codes(x: Any) -> tuple[Any, list[str]]:
    """Return a Series of names or categories as numbers, and the name of each number."""
    if not is_table(x) or x.ndim != 1 or x.dtype.kind in "biuf":
        return x, []
    named = x.astype("category").cat
    return named.codes.where(named.codes >= 0), [str(name) for name in named.categories]
