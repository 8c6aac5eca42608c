"""Scores that are tiny, by distance or by weights, against iterations that never subtract."""

import warnings

import numpy as np
import pytest
import torch
from reference import path_edges, random_graph, steep_directed_graph
from sklearn.datasets import load_digits
from sklearn.metrics.pairwise import rbf_kernel

import tg_rsf
from tg_rsf.nn import RSFLabelPropagation
from tg_rsf.sklearn import RSFLabelSpreading


def ends_labelled(size):
    y = torch.full((size,), -1)
    y[0], y[-1] = 0, 1
    return y, tg_rsf.Graph(path_edges(size), directed=False)


def iterated(weights, y, alpha=0.9):
    """The probabilities by a series of positive terms, whose every entry is accurate."""
    weights = weights - np.diag(np.diag(weights))
    root, seeds = weights.sum(axis=1) ** -0.5, np.eye(y.max() + 2)[y + 1, 1:]
    step, scores = alpha * root[:, None] * weights * root, seeds
    for _ in range(600):
        scores = seeds + step @ scores
    return scores / scores.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("options", [{"tol": 1e-6}, {"tol": 0.1, "alpha": 0.5}, {}], ids=str)
@pytest.mark.parametrize("gamma", [0.001, 0.01, 0.1, 0.2])
def test_scores_that_weights_have_faded_give_the_converged_classes(gamma, options):
    features, digits = (part[:400] for part in load_digits(return_X_y=True))
    weights, y = rbf_kernel(features, gamma=gamma), np.where(np.arange(400) % 13, -1, digits)
    model = RSFLabelSpreading("precomputed", random_state=0, **options).fit(weights, y)
    truth = iterated(weights, y, model.alpha)[:, model.classes_]
    np.testing.assert_allclose(model.label_distributions_, truth, atol=0.01)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("tol", [None, 1e-4])
def test_so_do_weights_over_sixty_decades(tol, directed):
    generator = np.random.default_rng(0)
    weights = 10 ** generator.uniform(-60, 0, (150, 150))
    weights = weights**2 if directed else weights * weights.T
    np.fill_diagonal(weights, 0)
    y = np.where(np.arange(150) < 6, np.arange(150) % 3, -1)
    layer = RSFLabelPropagation(tol=tol, directed=directed)
    found = layer.predict_proba(y, torch.from_numpy(weights.T.copy()))
    np.testing.assert_allclose(found, iterated(weights, y), atol=0.01)


def test_degrees_beyond_the_solvers_range_are_estimated_or_normalised_evenly():
    graph = tg_rsf.Graph(path_edges(12), 10.0 ** (-20 * torch.arange(11).double()), directed=False)
    y = torch.tensor([0, 0, -1, 1, 1, -1, -1, 0, -1, -1, 1, -1])
    with pytest.warns(RuntimeWarning, match="the degrees span 200 decades"):
        assert (RSFLabelPropagation(sigma=0).predict(y, graph) >= 0).all()
    result = tg_rsf.classify(y, graph)
    assert {candidate["sigma"] for candidate in result.candidates} == {0.5}
    assert result.classes[[2, 5, 8, 11]].tolist() == [0, 1, 0, 1]


def test_the_default_estimates_where_the_solver_cannot_prove_its_scores():
    edge_index, weight, size = steep_directed_graph(263)
    graph, y = tg_rsf.Graph(edge_index, weight, size, True), torch.arange(size) % 4 - 1
    options = {"alpha": 0.99, "sigma": 0, "seed": 0}
    with pytest.raises(RuntimeError, match="did not converge"):
        RSFLabelPropagation(tol=1e-4, **options).predict(y, graph)
    with pytest.warns(RuntimeWarning, match="too many decades.*in doubt"):
        assert (RSFLabelPropagation(**options).predict(y, graph)[y >= 0] >= 0).all()
    clamped = tg_rsf.Graph(edge_index, weight.clamp(1e-3, 1e3), size, True)
    assert (RSFLabelPropagation(**options).predict(y, clamped)[y >= 0] >= 0).all()


def test_scores_that_do_not_settle_are_counted(monkeypatch):
    monkeypatch.setattr("tg_rsf._runtime.tuning.SETTLING_PRODUCTS", (400, 400))
    y, graph = ends_labelled(1000)
    with pytest.warns(RuntimeWarning, match=r"scores of \d+ nodes .* in doubt"):
        RSFLabelPropagation(tol=1e-6).predict(y.double(), graph)


def test_scores_that_underflow_warn_under_a_tol_too():
    (y, graph), layer = ends_labelled(1000), RSFLabelPropagation(tol=1e-6)
    with pytest.warns(RuntimeWarning, match="further from all labels.*float64"):
        layer(y, graph)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert layer(y.double(), graph).any(dim=1).all()
        assert layer.predict(y, graph).tolist() == [0] * 500 + [1] * 500


@pytest.mark.parametrize("options", [{}, {"balance": True}, {"leave_one_out": True}], ids=str)
def test_uncertain_judges_the_scores_that_predict_uses(options):
    (y, graph), layer = ends_labelled(150), RSFLabelPropagation(seed=0, **options)
    assert layer.predict(y, graph)[1:-1].tolist() == [0] * 74 + [1] * 74
    assert layer.uncertain(y, graph)[1:-1].sum() <= 2


@pytest.mark.parametrize("option", ["keep_labels", "leave_one_out", "balance"])
def test_a_cached_layer_prepares_once(option, monkeypatch):
    layer, y = RSFLabelPropagation(cached=True, **{option: True}), torch.arange(40) % 4 - 1
    edge_index, weight = random_graph(40, 120)
    first = layer.predict(y, edge_index, None, weight), layer(y, edge_index, None, weight)
    monkeypatch.delattr("tg_rsf._linalg.setup.Setup.__init__")
    monkeypatch.delattr("tg_rsf._torch.slot.from_edges")
    assert torch.equal(layer.predict(y, edge_index, None, weight), first[0])
    torch.testing.assert_close(layer(y, edge_index, None, weight), first[1], atol=0.1, rtol=0)
