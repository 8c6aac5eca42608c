"""The choice of q, against dense criteria and against the q that is best for the clean signal."""

import numpy as np
import pytest
import torch
from reference import dense_operator, dense_weights, gaussian, grid_edges, path_edges, random_graph

import tg_rsf

SIDE = 16
GRID = tg_rsf.Graph(grid_edges(SIDE), directed=False)
WAVE = torch.linspace(0, 5, SIDE, dtype=torch.float64)
CLEAN = (WAVE.sin()[:, None] * WAVE.cos()).reshape(-1, 1)
NOISY = CLEAN + 0.4 * gaussian(SIDE**2, 6)


def dense_scores(x, matrix, candidates, noise_std):
    for q in candidates.tolist():
        operator = dense_operator(matrix, q)
        misfit, share = (x - operator @ x).square().mean(), operator.diagonal().mean()
        yield misfit + noise_std**2 * (2 * share - 1) if noise_std else misfit / (1 - share) ** 2


def loss_in_decibels(q, noisy, clean, matrix):
    """How much larger the error is at `q` than at the best q."""
    values, vectors = torch.linalg.eigh(matrix.sum(1).diag() - matrix)
    noisy, clean = vectors.T @ noisy.double(), vectors.T @ clean.double()
    errors = [
        float((noisy * (p / (p + values))[:, None] - clean).square().sum())
        for p in [q, *np.geomspace(1e-3, 1e3, 121)]
    ]
    return 10 * np.log10(errors[0] / min(errors))


@pytest.mark.filterwarnings("ignore:The best q")
@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("noise_std", [None, 0.7])
def test_the_curve_is_the_criterion(noise_std, directed):
    edge_index, weight = random_graph(40, 90, directed=directed)
    x = gaussian(40, 70) + 280
    found = tg_rsf.select_q(
        x, edge_index, weight, noise_std=noise_std, candidates=[9, 0.1, 1], directed=directed
    )
    assert found.candidates.tolist() == [0.1, 1, 9]
    assert found.criterion == ("sure" if noise_std else "gcv")
    assert found.q == found.candidates[found.scores.argmin()]
    matrix = dense_weights(edge_index, weight, 40, directed)
    truth = torch.stack(list(dense_scores(x, matrix, found.candidates, noise_std)))
    torch.testing.assert_close(found.scores, truth, rtol=0.01, atol=0)


@pytest.mark.filterwarnings("ignore:The best q")
@pytest.mark.parametrize("noise_std", [None, 0.7])
def test_few_forests_do_not_bias_the_curve(noise_std):
    graph, x = tg_rsf.Graph(path_edges(12), directed=False), gaussian(12)
    options = {"noise_std": noise_std, "candidates": [0.05], "num_forests": 4}
    scores = torch.cat([tg_rsf.select_q(x, graph, **options).scores for _ in range(300)])
    matrix = dense_weights(path_edges(12), None, 12)
    (truth,) = dense_scores(x, matrix, torch.tensor([0.05], dtype=torch.float64), noise_std)
    assert abs(scores.mean() - truth) < 4 * scores.std() / 300**0.5


@pytest.mark.parametrize("noise_std", [0.4, None])
def test_the_search_finds_the_minimum(noise_std):
    found = tg_rsf.select_q(NOISY, GRID, noise_std=noise_std)
    matrix = dense_weights(grid_edges(SIDE), None, SIDE**2)
    around = found.q * torch.tensor([0.7, 1, 1.4], dtype=torch.float64)
    below, chosen, above = dense_scores(NOISY, matrix, around, found.noise_std)
    assert chosen < min(below, above)
    if noise_std:
        assert loss_in_decibels(found.q, NOISY, CLEAN, matrix) < 0.3
    assert (found.candidates.diff() > 0).all()
    assert f"q={found.q:.4g}" in repr(found)


def error_without_the_noise_over_with(clean, noise_std, graph):
    noisy = clean + noise_std * gaussian(*clean.shape, seed=3)
    errors = []
    for given in None, noise_std:
        q = tg_rsf.select_q(noisy, graph, noise_std=given, seed=0).q
        errors.append((tg_rsf.exact(noisy, graph, q=q) - clean).norm())
    return float(errors[0] / errors[1])


@pytest.mark.filterwarnings("ignore:The best q")
@pytest.mark.parametrize("level", [0.01, 0.1, 1.0])
@pytest.mark.parametrize("kind", ["wave", "disc", "weighted"])
def test_an_unknown_noise_costs_at_most_a_fifth(kind, level):
    edge_index, weight = grid_edges(24), None
    a, b = torch.cartesian_prod(*[torch.linspace(0, 1, 24, dtype=torch.float64)] * 2).T
    clean = (5 * a).sin() * (4 * b).cos()
    if kind == "disc":
        clean = ((a - 0.5).square() + (b - 0.4).square() < 0.1).double()
    if kind == "weighted":
        # Under uneven weights, a smooth signal may jump along the light edges.
        weight = 10 ** (0.7 * gaussian(edge_index.size(1)))
        operator = dense_operator(dense_weights(edge_index, weight, 576), 0.3)
        clean = operator.matrix_power(4) @ gaussian(576, seed=1)
    graph = tg_rsf.Graph(edge_index, weight, directed=False)
    assert error_without_the_noise_over_with(clean, level * float(clean.std()), graph) < 1.2


@pytest.mark.filterwarnings("ignore:The best q")
def test_the_jumps_of_a_class_indicator_are_not_taken_for_noise(real_graph):
    data = real_graph("cora")
    graph, clean = tg_rsf.Graph(data.edge_index), (data.y == 3).double()
    assert error_without_the_noise_over_with(clean, 0.02, graph) < 1.05


@pytest.mark.parametrize(("noise_std", "limit"), [(1.0, 0.3), (None, 1.0)])
def test_temperatures_in_kelvin(real_graph, noise_std, limit):
    data = real_graph("molene")
    noisy = (data.x + gaussian(*data.x.shape)).float()
    found = tg_rsf.select_q(noisy, data.edge_index, data.edge_weight, noise_std=noise_std)
    matrix = dense_weights(data.edge_index, data.edge_weight, data.num_nodes)
    assert loss_in_decibels(found.q, noisy, data.x, matrix) < limit


@pytest.mark.parametrize("scale", [2.0**-30, 2.0**30])
def test_units_and_offsets_do_not_matter(scale):
    edge_index, options = grid_edges(SIDE), {"directed": False, "num_forests": 8, "seed": 1}
    weight = torch.full((edge_index.size(1),), scale)
    plain = tg_rsf.select_q(NOISY, edge_index, **options)
    scaled = tg_rsf.select_q((NOISY + 1e7) / scale, edge_index, weight, **options)
    assert scaled.q == pytest.approx(plain.q * scale)
    torch.testing.assert_close(scaled.scores * scale**2, plain.scores, rtol=1e-5, atol=0)


def test_the_range_widens_for_a_very_smooth_signal():
    noisy = torch.linspace(0, 6, 4000).sin() + gaussian(4000)
    found = tg_rsf.select_q(noisy, path_edges(4000), noise_std=1, directed=False, num_forests=8)
    assert found.candidates[0] < found.q < 0.002


def test_a_choice_at_the_edge_warns():
    with pytest.warns(UserWarning, match="edge of the range.*smaller 'candidates'") as caught:
        assert tg_rsf.select_q(NOISY, GRID, candidates=[50, 100], num_forests=8).q == 50
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="edge of the range.*larger 'candidates'"):
        found = tg_rsf.select_q(NOISY, GRID, noise_std=1e-4, num_forests=8)
    assert found.q == found.candidates[-1] == 4000


@pytest.mark.parametrize(
    ("x", "num_edges"), [(torch.ones(4), 3), (torch.arange(4), 0), (torch.ones(0, 2), 0)]
)
def test_a_q_that_makes_no_difference_warns(x, num_edges):
    with pytest.warns(UserWarning, match="every q gives the same"):
        assert tg_rsf.select_q(x, path_edges(4)[:, :num_edges], directed=False).q == 1


@pytest.mark.parametrize(
    "bad",
    [
        {"noise_std": 0},
        {"noise_std": float("nan")},
        {"candidates": []},
        {"candidates": [1, -1]},
        {"candidates": 3},
        {"num_forests": 1},
        {"x": NOISY / 0},
    ],
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=f"'{next(iter(bad))}'"):
        tg_rsf.select_q(**{"x": NOISY, "edge_index": GRID, **bad})
