"""Scores that are tiny, by distance or by weights, against iterations that never subtract."""

import numpy as np
import pytest
import scipy.sparse
import torch
from reference import dense_weights, path_edges, random_graph, steep_directed_graph
from sklearn.datasets import load_digits
from sklearn.metrics.pairwise import rbf_kernel

import tg_rsf
from tg_rsf.nn import RSFLabelPropagation
from tg_rsf.sklearn import RSFLabelSpreading


def ends_labelled(size):
    y = torch.full((size,), -1)
    y[0] = 0
    y[-1] = 1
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
    assert RSFLabelPropagation(sigma=0).predict(y, graph)[[0, 3, 7, 10]].tolist() == [0, 1, 0, 1]
    result = tg_rsf.classify(y, graph)
    assert {candidate["sigma"] for candidate in result.candidates} == {0.5}
    assert result.classes[[2, 5, 8, 11]].tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize("options", [{}, {"num_forests": 4}], ids=["solved", "sampled"])
def test_directed_weights_over_sixteen_decades_give_the_right_classes(options):
    edge_index, weight, size = steep_directed_graph(263)
    graph, y = tg_rsf.Graph(edge_index, weight, size, True), torch.arange(size) % 4 - 1
    matrix = dense_weights(edge_index, weight, size, directed=True)
    degree = matrix.sum(1)
    step = 0.99 * matrix * torch.where(degree > 0, 1 / degree, 0)
    truth = torch.eye(4).double()[y + 1, 1:]
    for _ in range(14):
        truth, step = truth + step @ truth, step @ step
    best, second = truth.topk(2).values.T
    is_clear = best > 1.1 * second
    found = RSFLabelPropagation(alpha=0.99, sigma=0, seed=0, **options).predict(y, graph)
    assert is_clear.sum() > size / 2
    assert torch.equal(found[is_clear], truth.argmax(1)[is_clear])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("options", [{}, {"tol": 1e-6}, {"balance": True}], ids=str)
def test_a_row_that_underflows_marks_its_class(options, dtype):
    y, graph = ends_labelled(4000)
    scores = tg_rsf.label_propagation(y.to(dtype), graph, seed=0, **options)
    assert scores.dtype == torch.promote_types(dtype, torch.float32)
    assert scores.argmax(dim=1).tolist() == [0] * 2000 + [1] * 2000
    tiny = torch.finfo(scores.dtype).tiny
    assert scores[[1900, 2100]].tolist() == [[tiny, 0], [0, tiny]]
    # Along a path, each edge multiplies a score by a root of alpha r² - 2 r + alpha.
    ratio = (1 - (1 - 0.9**2) ** 0.5) / 0.9
    assert float(scores[150, 0] / scores[1, 0]) == pytest.approx(ratio**149, rel=0.2, abs=0)


def test_a_row_that_underflows_has_no_gradient():
    _, graph = ends_labelled(1000)
    y = torch.zeros(1000, 2).index_put((torch.tensor([0, 999]), torch.arange(2)), torch.ones(2))
    scores = tg_rsf.label_propagation(y.requires_grad_(), graph, seed=0)
    assert not torch.autograd.grad(scores[400, 0].log(), y, retain_graph=True)[0].any()
    assert torch.autograd.grad(scores[2, 0].log(), y)[0][0, 0] == pytest.approx(1, abs=0.05)


def columns_of_labels(edge_index, size, ids, alpha, directed):
    """Each label's column of the scores, by a series of positive terms."""
    links = scipy.sparse.csr_array((np.ones(edge_index.size(1)), edge_index.numpy()), (size, size))
    links = links.T if directed else links + links.T
    root = scipy.sparse.diags_array(links.sum(axis=1) ** -0.5)
    step = alpha * root @ links @ root
    units = np.zeros((size, len(ids)))
    units[ids, np.arange(len(ids))] = 1 - alpha
    columns = units
    for _ in range(400):
        columns = units + step @ columns
    return columns


def assert_right_classes(scores, truth):
    assert (scores.amax(dim=1) > 0).all()
    chosen = truth[np.arange(len(truth)), scores.argmax(dim=1)]
    assert (chosen > 0.9 * truth.max(axis=1)).all()


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("alpha", [0.5, 0.9])
@pytest.mark.parametrize("leave_one_out", [False, True])
def test_every_node_of_a_strip_gets_its_class(leave_one_out, alpha, directed):
    size = 1200
    nodes = torch.arange(size)
    edge_index = torch.cat([torch.stack([nodes, nodes.roll(k)]) for k in (1, 2, 5)], dim=1)
    ids = np.array([3, 140, 400, 470, 800, 1010])
    y = torch.full((size,), -1).index_put((torch.tensor(ids),), torch.arange(6) % 3)
    columns = columns_of_labels(edge_index, size, ids, alpha, directed)
    if leave_one_out:
        columns[ids, np.arange(6)] = 0
    options = {"alpha": alpha, "leave_one_out": leave_one_out, "directed": directed, "seed": 0}
    scores = tg_rsf.label_propagation(y, edge_index, **options)
    assert_right_classes(scores, columns @ np.eye(3)[y[ids]])


def test_many_labels_far_apart_get_each_others_classes():
    # Each gap is longer than the last, so each label has one nearest, the one before it.
    ids = torch.arange(30, 230).cumsum(0)
    y = torch.full((int(ids[-1]) + 40,), -1).index_put((ids,), torch.randint(3, (200,)))
    graph = tg_rsf.Graph(path_edges(len(y)), directed=False)
    scores = tg_rsf.label_propagation(y, graph, alpha=0.5, leave_one_out=True, seed=0)
    assert (scores.amax(dim=1) > 0).all()
    assert torch.equal(scores[ids[1:]].argmax(dim=1), y[ids[:-1]])


def test_no_row_of_a_mesh_is_zero(real_graph):
    data = real_graph("bunny_mesh")
    y = torch.full((data.num_nodes,), -1)
    y[torch.randperm(data.num_nodes)[:20]] = torch.arange(20) % 4
    graph = tg_rsf.Graph(data.edge_index, num_nodes=data.num_nodes, directed=False)
    scores = tg_rsf.label_propagation(y, graph)
    assert (scores.amax(dim=1) > 0)[data.edge_index].all()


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
