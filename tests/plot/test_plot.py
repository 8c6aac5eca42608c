"""The pictures show the data that they are given."""

import subprocess
import sys

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist, squareform
from torch_geometric.utils import grid, to_dense_adj

import tg_rsf
from tg_rsf import plot

EDGES, POS = grid(4, 5)
FORESTS = tg_rsf.Forests(root=torch.tensor([[0] * 20]), parent=torch.tensor([[-1, *range(19)]]))


def new_axes(inches=4):
    return Figure(figsize=(inches, inches)).gca()


def pixels(ax):
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3] / 255


def segments(ax, background):
    """Each line's two ends and its colour."""
    return [
        (tuple(start), tuple(end), tuple(lines.get_color()[0]))
        for lines in ax.collections
        if isinstance(lines, LineCollection) and (lines.zorder < 1) == background
        for path in lines.get_paths()
        for start, end, _ in path.vertices.reshape(-1, 3, 2)
    ]


def dots(ax):
    return [drawn for drawn in ax.collections if isinstance(drawn, PathCollection)]


@settings(max_examples=10)
@given(st.integers(1, 4), st.integers(1, 4), st.floats(0.05, 20), st.integers(0, 99), st.booleans())
def test_a_forest_shows_its_branches_roots_and_trees(height, width, q, seed, on_image):
    size = height * width
    edges = torch.combinations(torch.arange(size)).t()
    forests = tg_rsf.sample_forests(edges, q=q, num_nodes=size, directed=False, seed=seed)
    points = [(node % width, node // width) for node in range(size)]
    place = {"shape": (height, width)} if on_image else {"pos": torch.tensor(points)}
    ax = new_axes()
    assert plot.forest(forests, index=3, ax=ax, **place) is ax

    parent, root = forests.parent[3].tolist(), forests.root[3].tolist()
    branches = {(points[i], points[j]) for i, j in enumerate(parent) if j >= 0}
    drawn = segments(ax, background=False)
    assert {line[:2] for line in drawn} == branches
    assert len(ax.texts) == len(branches)
    assert [tuple(xy) for xy in dots(ax)[-1].get_offsets()] == [points[i] for i in sorted({*root})]
    pairs = {(root[points.index(start)], colour) for start, _, colour in drawn}
    assert len(pairs) == len({tree for tree, _ in pairs}) == len({colour for _, colour in pairs})


def test_a_dense_forest_is_drawn_as_patches():
    forests = tg_rsf.sample_forests(grid(60, 90)[0], q=0.002, num_forests=1, seed=0)
    ax = plot.forest(forests, shape=(60, 90), ax=new_axes(2))
    colours = np.asarray(ax.images[0].get_array()).reshape(-1, 3)
    is_root = (forests.parent[0] < 0).numpy()
    assert not ax.collections
    assert np.array_equal((colours == 0.1).all(axis=1), is_root)
    trees = forests.root[0].numpy()[~is_root]
    pairs = np.unique(np.column_stack([trees, colours[~is_root]]), axis=0)
    assert len(pairs) == len(np.unique(trees)) == len(np.unique(pairs[:, 1:], axis=0)) > 1


@pytest.mark.parametrize("form", ["list", "one way", "graph", "adj_t", "scipy"])
def test_the_background_has_each_edge_once(form):
    one_way = EDGES[:, EDGES[0] < EDGES[1]]
    dense = to_dense_adj(one_way)[0]
    edge_index = {
        "list": torch.cat([one_way, one_way.flip(0)], dim=1),
        "one way": one_way.int(),
        "graph": tg_rsf.Graph(EDGES),
        "adj_t": dense.to_sparse(),
        "scipy": scipy.sparse.csr_array(dense.numpy()),
    }[form]
    ax = plot.signal(torch.zeros(20), POS, edge_index=edge_index, ax=new_axes())
    expected = [tuple(map(tuple, POS[pair].tolist())) for pair in one_way.t()]
    assert sorted(line[:2] for line in segments(ax, background=True)) == sorted(expected)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.int64])
@pytest.mark.parametrize("on_image", [False, True])
def test_each_node_of_a_signal_is_rendered_in_its_shade(dtype, on_image):
    x = torch.randperm(20).to(dtype).requires_grad_(dtype.is_floating_point)
    points = [(node % 5, node // 5) for node in range(20)]
    place = {"shape": (4, 5)} if on_image else {"pos": points}
    ax = plot.signal(x[:, None], cmap="gray", vmin=-10, vmax=30, ax=new_axes(), **place)
    picture = pixels(ax)[::-1]
    column, row = ax.transData.transform(points).astype(int).T
    assert picture[row, column, 0] == pytest.approx((np.array(x.tolist()) + 10) / 40, abs=0.01)


def test_colours_are_clipped_and_gaps_left_blank():
    x = torch.tensor([[2.0, 0.5, -1.0], [0.0, torch.nan, 0.0]], dtype=torch.float64)
    before = x.clone()
    ax = plot.signal(x, shape=(1, 2), ax=new_axes())
    assert ax.images[0].get_array().tolist() == [[[1, 0.5, 0, 1], [0, 0, 0, 0]]]
    torch.testing.assert_close(x, before, equal_nan=True)


def test_nearer_nodes_are_drawn_last_and_unplaced_ones_never():
    pos = torch.tensor([[0, 0, 5], [1, 0, torch.inf], [2, 0, -1], [3, 0, 2]], dtype=torch.float64)
    ax = plot.signal(torch.arange(4), pos, colorbar=True, ax=new_axes())
    assert dots(ax)[0].get_array().tolist() == [2, 3, 0]
    assert len(ax.figure.axes) == 2
    assert pos[1, 0] == 1


@pytest.mark.parametrize(("height", "width"), [(4, 5), (20, 21)])
def test_a_graph_without_positions_is_laid_out(height, width):
    # A mesh, a pair and two isolated nodes.
    mesh = height * width
    edges = torch.cat([grid(height, width)[0], torch.tensor([[mesh], [mesh + 2]])], dim=1)
    graph = tg_rsf.Graph(edges, num_nodes=mesh + 4, directed=False)
    forests = tg_rsf.sample_forests(graph, q=1.0, num_forests=1)
    drawn = plot.signal(torch.zeros(mesh + 4), edge_index=edges.flip(1), ax=new_axes())
    points = np.asarray(dots(drawn)[0].get_offsets())
    plot._layout._lay_out.cache_clear()
    drawn = plot.forest(forests, edge_index=graph, ax=new_axes())
    assert np.array_equal(dots(drawn)[0].get_offsets(), points)

    distances = np.linalg.norm(points[:, None] - points, axis=2)
    linked = np.median(distances[tuple(edges[:, edges[0] != edges[1]])])
    assert linked < 0.6 * distances[:mesh, :mesh].mean()
    assert linked < distances[mesh:, :mesh].min()
    assert len(np.unique(points, axis=0)) == len(points)
    # The stray nodes must not squeeze the mesh into a corner.
    assert distances.max() < 2 * distances[:mesh, :mesh].max()


def laid_out(graph):
    drawn = plot.signal(torch.zeros(len(graph)), edge_index=graph, ax=new_axes())
    return np.asarray(dots(drawn)[0].get_offsets())


def test_a_layout_keeps_the_distances_in_the_graph():
    def stress(points):
        ratios = pdist(points) / squareform(nx.floyd_warshall_numpy(graph))
        return ratios.std() / ratios.mean()

    for graph in nx.cycle_graph(150), nx.balanced_tree(3, 4), nx.karate_club_graph():
        nx.set_edge_attributes(graph, 1, "weight")
        assert stress(laid_out(graph)) < 1.15 * stress(list(nx.kamada_kawai_layout(graph).values()))


def test_the_leaves_of_a_hub_fan_out():
    points = laid_out(nx.star_graph(300))
    angles = np.angle((points[1:] - points[0]) @ [1, 1j])
    assert np.histogram(angles, 8, (-np.pi, np.pi))[0].min() > 10


def test_values_places_and_forests_are_matched_by_id():
    graph = nx.path_graph("cabd")
    pos = {"a": (1, 0), "b": (2, 0), "c": (0, 0), "d": (3, 0)}
    x = pd.Series({"d": 3.0, "b": 2.0, "a": 1.0, "c": 0.0})
    for edge_index in graph, tg_rsf.Graph(graph), None:
        (drawn,) = dots(plot.signal(x, pos, edge_index=edge_index, ax=new_axes()))
        assert drawn.get_array().tolist() == drawn.get_offsets()[:, 0].tolist()
    forests = tg_rsf.sample_forests(graph, q={"a": 0, "b": 1, "c": 0, "d": 0})
    for edge_index in tg_rsf.Graph.from_networkx(graph, nodes=list("dcba")), None:
        roots = dots(plot.forest(forests, pos, edge_index=edge_index, ax=new_axes()))[-1]
        assert roots.get_offsets().tolist() == [[2, 0]]
    curves = [
        plot.error(given, graph, num_forests=[2], steps=0, seed=0, ax=new_axes()).lines[0]
        for given in (x, x[list(graph)].to_numpy())
    ]
    assert curves[0].get_ydata()[0] == curves[1].get_ydata()[0] > 0


def test_classes_are_drawn_by_name():
    classes = pd.Series(["$\\oops$", None, "b", "$\\oops$"], list("abcd"))
    ax = plot.signal(classes, edge_index=nx.path_graph("cabd"), colorbar=True, ax=new_axes())
    assert dots(ax)[0].get_array().tolist() == [1, 0, None, 0]
    pixels(ax)
    assert [text.get_text() for text in ax.figure.axes[1].get_yticklabels()] == ["$\\oops$", "b"]


@pytest.mark.parametrize("placed", [False, True])
@pytest.mark.parametrize("size", [0, 1])
def test_graphs_without_edges(size, placed):
    edges, pos = torch.empty(2, 0, dtype=torch.long), torch.zeros(size, 2) if placed else None
    forests = tg_rsf.sample_forests(edges, q=1.0, num_nodes=size)
    for draw, shown in [(plot.forest, forests), (plot.signal, torch.zeros(size))]:
        assert (pixels(draw(shown, pos, edge_index=edges, ax=new_axes())) < 1).any() == bool(size)


@pytest.mark.parametrize(("name", "directed"), [("bunny_mesh", False), ("usairports", True)])
def test_real_graphs_take_few_paths(real_graph, name, directed):
    data = real_graph(name)
    graph = tg_rsf.Graph(data.edge_index, num_nodes=data.num_nodes, directed=directed)
    forests = tg_rsf.sample_forests(graph, q=0.1, num_forests=1)
    ax = plot.forest(forests, data.pos, edge_index=graph, ax=new_axes(8))
    assert sum(len(drawn.get_paths()) for drawn in ax.collections) < 200
    assert (pixels(ax) < 0.9).mean() > 0.005


def test_the_error_curve_matches_a_dense_solve():
    x, weights = torch.randn(20, 2, dtype=torch.float64), to_dense_adj(EDGES)[0].double()
    truth = torch.linalg.solve(torch.diag(weights.sum(1) + 0.5) - weights, 0.5 * x)
    options = {"q": 0.5, "steps": 0, "seed": 1}
    runs = [tg_rsf.smooth(x, EDGES, num_forests=count, **options) for count in (1, 9)]
    expected = [float((run - truth).norm() / truth.norm()) for run in runs]

    ax = plot.error(x, EDGES, num_forests=[9, 1], label="plain", ax=new_axes(), **options)
    assert list(ax.lines[0].get_xdata()) == [1, 9]
    assert ax.lines[0].get_ydata() == pytest.approx(expected)
    assert ax.get_legend().texts[0].get_text() == "plain"
    ax = plot.error(x, EDGES, num_forests=[1, 9], against="time", ax=new_axes(), **options)
    assert ax.get_xlabel() == "seconds"
    assert ax.lines[0].get_ydata() == pytest.approx(expected)
    assert min(ax.lines[0].get_xdata()) > 0


def test_the_selection_curve_marks_its_lowest_point():
    noisy = POS[:, 0] + torch.randn(20)
    choice = tg_rsf.select_q(noisy, EDGES, noise_std=1.0, candidates=[1e3, 1e-3, 2.0, 4.0])
    ax = plot.selection(choice, ax=new_axes())
    curve, mark = ax.lines
    assert list(curve.get_xdata()) == [1e-3, 2.0, 4.0, 1e3]
    assert list(curve.get_ydata()) == choice.scores.tolist()
    assert mark.get_xdata()[0] == curve.get_xdata()[curve.get_ydata().argmin()]
    assert ax.get_ylabel() == "SURE"


def test_a_classification_shows_every_candidate_and_rings_the_choice():
    y, mask = (POS[:, 0] > 1).long(), torch.arange(20) % 3 > 0
    result = tg_rsf.classify(y, EDGES, mask, scoring="neg_log_loss")
    ax = plot.selection(result, ax=new_axes())
    *curves, ring = ax.lines
    drawn = {(line.get_label(), a): score for line in curves for a, score in line.get_xydata()}
    name = "sigma={sigma:g}, balance={balance}".format_map
    pairs = zip(result.candidates, result.scores.tolist(), strict=True)
    assert drawn == {(name(candidate), candidate["alpha"]): score for candidate, score in pairs}
    alpha = result.options["alpha"]
    assert ring.get_xydata().tolist() == [[alpha, drawn[name(result.options), alpha]]]
    assert ax.get_ylabel() == "neg_log_loss"

    by_prior = tg_rsf.classify(y, EDGES, [0, 19])
    bars = plot.selection(by_prior, ax=new_axes()).patches
    assert sorted(bar.get_width() for bar in bars) == sorted(by_prior.parts.values())


def test_blank_nodes_stay_in_view():
    x = torch.full((20,), torch.nan)
    x[7] = 1.0
    ax = plot.signal(x, POS, edge_index=EDGES, ax=new_axes())
    assert all(ax.viewLim.contains(*point) for point in POS.tolist())


def test_the_default_is_the_current_axes():
    plt.switch_backend("agg")
    figure, ax = plt.subplots()
    assert plot.signal(torch.zeros(20), POS) is ax
    plt.close(figure)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("forests", lambda: plot.forest(FORESTS.root, POS)),
        ("index", lambda: plot.forest(FORESTS, POS, index=1)),
        ("pos", lambda: plot.forest(FORESTS)),
        ("pos", lambda: plot.forest(FORESTS, POS, shape=(4, 5))),
        ("pos", lambda: plot.forest(FORESTS, POS[1:])),
        ("pos", lambda: plot.signal(torch.zeros(20_001), edge_index=EDGES)),
        ("shape", lambda: plot.forest(FORESTS, shape=(4, 4))),
        ("shape", lambda: plot.forest(FORESTS, shape=20)),
        ("edge_index", lambda: plot.forest(FORESTS, POS, edge_index=EDGES + 1)),
        ("edge_index", lambda: plot.forest(FORESTS, POS, edge_index=tg_rsf.Graph(EDGES + 1))),
        ("ax", lambda: plot.forest(FORESTS, POS, ax=Figure())),
        ("x", lambda: plot.signal(POS, POS)),
        ("colorbar", lambda: plot.signal(torch.rand(20, 3), POS, colorbar=True)),
        ("against", lambda: plot.error(POS, EDGES, against="steps")),
        ("num_forests", lambda: plot.error(POS, EDGES, num_forests=8)),
        ("x", lambda: plot.error(0 * POS, EDGES)),
        ("result", lambda: plot.selection(1.0)),
    ],
)
def test_errors_name_the_argument(name, call):
    with pytest.raises((TypeError, ValueError), match=f"'{name}'"):
        call()


def test_matplotlib_is_optional():
    script = (
        "import sys, tg_rsf; assert 'matplotlib' not in sys.modules; "
        "sys.modules['matplotlib'] = None; import tg_rsf.plot"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install '.[plot]'" in done.stderr.splitlines()[-1]
