"""Extreme systems get a right answer, a warning or a refusal; never a silently wrong one."""

import warnings
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
import torch
from reference import gaussian, grid_edges, path_edges, random_graph, relative_error

import tg_rsf
from tg_rsf._sampling import wilson

pytestmark = pytest.mark.usefixtures("never_dense")


@pytest.fixture
def _impatient(monkeypatch):
    """Refusals after a hundredth of the usual draws, so that many fit in the suite."""
    monkeypatch.setattr(wilson, "draw_budget", lambda num_nodes: 1_000_000)


def rational_solve(x, edge_index, weight, q, directed):
    """K x in exact arithmetic, since a dense solve is itself unreliable here."""
    size = len(x)
    rows = [[Fraction(q) * (i == j) for j in range(size)] for i in range(size)]
    for (j, i), w in zip(edge_index.T.tolist(), weight.tolist(), strict=True):
        for a, b in [(i, j)] if directed else [(i, j), (j, i)]:
            rows[a][a] += Fraction(w)
            rows[a][b] -= Fraction(w)
    rows = [
        [*row, Fraction(q) * Fraction(value)] for row, value in zip(rows, x.tolist(), strict=True)
    ]
    for k in range(size):
        pivot = [value / rows[k][k] for value in rows[k]]
        rows = [[a - row[k] * b for a, b in zip(row, pivot, strict=True)] for row in rows]
        rows[k] = pivot
    return torch.tensor([float(row[-1]) for row in rows], dtype=torch.float64)


def outcome(function, truth, limit, *arguments, **options):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            error = relative_error(function(*arguments, **options), truth)
    except (ValueError, RuntimeError, RuntimeWarning) as refusal:
        explained = "'q'" in str(refusal) and "Raise" in str(refusal)
        return "refused" if explained else repr(refusal)
    return "right" if error < limit else f"wrong by {error}"


def two_cliques(size, bridge):
    clique = torch.combinations(torch.arange(size)).T
    edge_index = torch.cat([clique, clique + size, torch.tensor([[0], [size]])], 1)
    return edge_index, torch.tensor([1.0] * (2 * clique.size(1)) + [bridge], dtype=torch.float64)


SPREAD = 10 ** torch.linspace(-6, 6, 24, dtype=torch.float64)[gaussian(24).argsort()]
SMALL = {
    "grid": (grid_edges(4), torch.ones(24), False),
    "twelve orders of weights": (grid_edges(4), SPREAD, False),
    "a thin bridge": (*two_cliques(8, 1e-9), False),
    "directed": (random_graph(16, 24, seed=1, directed=True)[0], SPREAD, True),
}


@pytest.mark.usefixtures("_impatient")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("edge_index", "weight", "directed"), SMALL.values(), ids=SMALL)
def test_q_over_twenty_four_orders(edge_index, weight, directed, dtype):
    x = (gaussian(16) + (torch.arange(16) < 8)).to(dtype)
    for q in (1e-12, 1e-9, 1e-6, 1e-3, 1.0, 1e3, 1e6, 1e12):
        truth = rational_solve(x, edge_index, weight, q, directed)
        allowed = {"right"} if not directed or q >= 1e-7 * weight.max() else {"right", "refused"}
        problem, options = (x, edge_index, weight), {"q": q, "directed": directed}
        assert outcome(tg_rsf.smooth, truth, 0.05, *problem, **options) in allowed
        assert outcome(tg_rsf.exact, truth, 2e-6, *problem, max_iter=2000, **options) in allowed


def test_a_walk_trapped_behind_a_thin_bridge_is_refused():
    edge_index, weight = two_cliques(8, 1e-14)
    q = (torch.arange(16) < 8).double()
    with pytest.raises(ValueError, match=r"'q'.*too small.*walks"):
        tg_rsf.sample_forests(edge_index, weight, q=q, num_forests=1, directed=False)


def test_a_path_of_a_million_nodes():
    size, q = 10**6, 0.01
    graph, x = tg_rsf.Graph(path_edges(size), directed=False), gaussian(size)
    bands = np.array([[-1.0], [2 + q]]).repeat(size, 1)
    bands[1, [0, -1]] -= 1
    truth = torch.from_numpy(scipy.linalg.solveh_banded(bands, q * x.numpy()))
    assert relative_error(tg_rsf.smooth(x.float(), graph, q=q), truth) < 0.03
    assert relative_error(tg_rsf.exact(x, graph, q=q, tol=1e-6), truth) < 1e-6
    with pytest.raises(ValueError, match="'q'"):
        tg_rsf.smooth(x, graph, q=1e-12, steps=0)


@pytest.mark.parametrize("q", [1e-3, 1.0])
def test_a_star_of_a_million_leaves(q):
    leaves, x = torch.arange(1, 10**6 + 1), gaussian(10**6 + 1) + 5
    hub = (x[0] + x[1:].sum() / (1 + q)) / (1 + len(leaves) / (1 + q))
    truth = torch.cat([hub[None], (q * x[1:] + hub) / (1 + q)])
    graph = tg_rsf.Graph(torch.stack([0 * leaves, leaves]), directed=False)
    for function, limit in ((tg_rsf.smooth, 0.02), (tg_rsf.exact, 1e-3)):
        assert (function(x.float(), graph, q=q) - truth).norm() < limit * (truth - hub).norm()


def clustered_edges():
    """A dense geometric graph of 300 nodes, tied by one edge to a large grid."""
    points = gaussian(300, 2).erf()
    near = (torch.cdist(points, points) < 0.5).triu(1).nonzero().T
    return torch.cat([near, grid_edges(100) + 300, torch.tensor([[0], [300]])], 1)


HARD_REGIONS = {
    "isolated nodes": (grid_edges(50), 25_000, 2500, 0.1, False),
    "directed": (torch.cat([grid_edges(10), grid_edges(10).flip(0)], 1), 10_000, 100, 0.1, True),
    "a dense cluster": (clustered_edges(), 10_300, 300, 1.0, False),
    "a patch of small q": (
        grid_edges(50),
        2500,
        250,
        10 - 9.99 * (torch.arange(2500) < 250),
        False,
    ),
    "a strip without q": (grid_edges(100), 10_000, 800, 1.0 * (torch.arange(10_000) >= 800), False),
}


@pytest.mark.parametrize("case", HARD_REGIONS.values(), ids=HARD_REGIONS)
def test_easy_nodes_do_not_hide_a_hard_region(case):
    edge_index, size, hard, q, directed = case
    arguments, options = (gaussian(size, 4), edge_index), {"q": q, "directed": directed}
    found, truth = tg_rsf.smooth(*arguments, **options), tg_rsf.exact(*arguments, **options)
    assert relative_error(found[:hard], truth[:hard]) < 0.02


def test_walks_that_a_heavy_edge_would_hold_are_not_even_started(monkeypatch):
    edge_index = torch.cat([grid_edges(130), torch.tensor([[0], [130**2]])], dim=1)
    weight = torch.ones(edge_index.size(1)).double()
    weight[-1] = 1e9
    monkeypatch.delattr("tg_rsf._sampling.wilson.sample_forest")
    x, graph = gaussian(130**2 + 1), tg_rsf.Graph(edge_index, weight, directed=False)
    assert relative_error(tg_rsf.smooth(x, graph), tg_rsf.exact(x, graph)) < 1e-3
