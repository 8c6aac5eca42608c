"""Draw forest.png, the picture in the README. Usage: python docs/images/draw_forest.py"""

from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image
from scipy.spatial import Delaunay

import tg_rsf.plot


def sunflower(count: int) -> np.ndarray:
    """Points spread evenly over a disc."""
    radius, angle = np.sqrt((np.arange(count) + 0.5) / count), np.pi * (3 - 5**0.5)
    turns = angle * np.arange(count)
    return radius[:, None] * np.stack([np.cos(turns), np.sin(turns)], axis=1)


def main() -> None:
    torch.manual_seed(0)
    pos = sunflower(900)
    triangles = Delaunay(pos).simplices
    edges = np.stack([triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()])
    graph = tg_rsf.Graph(edges, directed=False)
    clean = torch.from_numpy(np.sin(3.2 * pos[:, 0] + 0.5) * np.cos(2.4 * pos[:, 1] - 0.6))
    noisy = clean + 0.6 * torch.randn(len(pos))

    figure = Figure(figsize=(9, 3.2))
    figure.subplots_adjust(left=0, right=1, bottom=0, top=0.91, wspace=0)
    left, middle, right = figure.subplots(1, 3)
    style = {"cmap": "RdYlBu_r", "vmin": -0.9, "vmax": 0.9}
    tg_rsf.plot.signal(noisy, pos, ax=left, **style).set_title("A noisy signal")
    forests = tg_rsf.sample_forests(graph, q=0.15, seed=1)
    tg_rsf.plot.forest(forests, pos, ax=middle).set_title("A random spanning forest")
    smoothed = tg_rsf.smooth(noisy, graph, q=0.6)
    tg_rsf.plot.signal(smoothed, pos, ax=right, **style).set_title("The signal, smoothed")
    path = Path(__file__).with_name("forest.png")
    figure.savefig(path, dpi=130)
    # A palette makes the file a third of the size.
    Image.open(path).convert("RGB").quantize(256).save(path, optimize=True)


if __name__ == "__main__":
    main()
