"""`predict_proba`, `balance` and `keep_labels`."""

import pickle

import networkx as nx
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import (
    assert_unbiased,
    dense_operator,
    dense_weights,
    gaussian,
    path_edges,
    random_graph,
)
from torch_geometric.data import Data

import tg_rsf
from tg_rsf.nn import RSFLabelPropagation

N = 40
EDGES, WEIGHTS = random_graph(N, 120)
Y, MASK = (torch.arange(N) % 7 - 4).clamp(min=0), torch.arange(N) % 3 == 0
SEEDS = torch.eye(3).double()[Y] * MASK[:, None]
OPERATOR = dense_operator(dense_weights(EDGES, WEIGHTS, N), alpha=0.1, add_self_loops=False)


def harmonic(seeds):
    matrix = dense_weights(EDGES, WEIGHTS, N)
    laplacian = torch.diag(matrix.sum(1)) - matrix
    return torch.linalg.solve(torch.where(MASK[:, None], torch.eye(N), laplacian), seeds)


def test_probabilities_are_the_normalised_scores():
    truth = OPERATOR @ SEEDS
    found = RSFLabelPropagation(tol=1e-10).predict_proba(SEEDS, EDGES, None, WEIGHTS)
    torch.testing.assert_close(found, truth / truth.sum(1, keepdim=True))


@settings(max_examples=40)
@given(
    size=st.integers(1, 60),
    seed=st.integers(0, 1000),
    directed=st.booleans(),
    balance=st.booleans(),
    variant=st.sampled_from([{}, {"keep_labels": True}, {"leave_one_out": True}, {"alpha": 0}]),
    work=st.sampled_from([{}, {"steps": 1, "num_forests": 1}, {"tol": 0.1}]),
    dtype=st.sampled_from([torch.float16, torch.float32]),
)
def test_rows_are_distributions_that_agree_with_predict(
    size, seed, directed, balance, variant, work, dtype
):
    edge_index, weight = random_graph(size, size, seed, directed)
    y = (2 * gaussian(size, seed=seed)).long().clamp(-1, 2).to(dtype)
    layer = RSFLabelPropagation(
        num_classes=3, balance=balance, directed=directed, seed=seed, **variant, **work
    )
    proba, classes = (
        f(y, edge_index, None, weight**3) for f in (layer.predict_proba, layer.predict)
    )
    assert proba.dtype == torch.float32
    assert (proba >= 0).all()
    torch.testing.assert_close(proba.sum(1), torch.ones(size))
    reached = classes >= 0
    assert torch.equal(proba[reached, classes[reached]], proba[reached].amax(1))


def test_where_no_label_reaches_the_prior_holds():
    y, path = torch.tensor([0, 0, 0, 2, -1]), path_edges(4)
    for options, prior in ({}, [0.75, 0, 0.25]), ({"balance": True}, [0.5, 0, 0.5]):
        layer = RSFLabelPropagation(directed=False, **options)
        assert layer.predict_proba(y, path)[4].tolist() == prior
    layer = RSFLabelPropagation(directed=False, num_classes=2)
    assert (layer.predict_proba(torch.full((4,), -1), path) == 0.5).all()
    assert layer.predict_proba(y[:0], path[:, :0]).shape == (0, 2)


def test_the_prior_does_not_betray_a_label_that_is_left_out():
    y, no_edges = torch.tensor([0, 0, 0, 1, -1]), path_edges(1)
    found = RSFLabelPropagation(leave_one_out=True).predict_proba(y, no_edges)
    assert found.tolist() == [[0.5, 0.5]] * 4 + [[0.75, 0.25]]


def test_balance_gives_each_class_the_same_mass():
    even = SEEDS / SEEDS.sum(0) * MASK.sum() / 3
    arguments, options = (SEEDS, EDGES, MASK, WEIGHTS), {"balance": True, "tol": 1e-10}
    torch.testing.assert_close(RSFLabelPropagation(**options)(*arguments), OPERATOR @ even)
    found = RSFLabelPropagation(keep_labels=True, **options)(*arguments)
    torch.testing.assert_close(found, torch.where(MASK[:, None], SEEDS, harmonic(even)))


def test_balance_finds_a_rare_class():
    sizes, chances = [950, 50], [[0.01, 0.004], [0.004, 0.1]]
    edge_index = torch.tensor(list(nx.stochastic_block_model(sizes, chances, seed=0).edges)).T
    y, mask = (torch.arange(1000) >= 950).long(), torch.arange(1000) % 10 == 0

    def recall(balance):
        layer = RSFLabelPropagation(balance=balance, directed=False)
        hits = layer.predict(y, edge_index, mask) == y
        return [hits[~mask & (y == c)].float().mean() for c in (0, 1)]

    assert recall(False)[1] < 0.3
    assert min(recall(True)) > 0.75


def test_kept_labels_give_the_harmonic_extension():
    graph, truth = tg_rsf.Graph(EDGES, WEIGHTS), harmonic(SEEDS)
    found = RSFLabelPropagation(keep_labels=True)(SEEDS, graph, MASK)
    torch.testing.assert_close(found, truth, atol=1e-5, rtol=0)
    assert torch.equal(found[MASK], SEEDS[MASK])
    noisy = RSFLabelPropagation(keep_labels=True, steps=1, num_forests=50)
    assert_unbiased((noisy(SEEDS, graph, MASK) for _ in range(60)), truth)


@pytest.mark.parametrize("options", [{}, {"tol": 0.5}], ids=str)
def test_kept_labels_give_networkxs_classes(options):
    graph = nx.connected_watts_strogatz_graph(300, 4, 0.2, seed=0)
    y = torch.where(torch.arange(300) % 25 == 0, torch.arange(300) // 100, -1)
    nx.set_node_attributes(graph, {i: int(y[i]) for i in range(0, 300, 25)}, "label")
    expected = nx.node_classification.harmonic_function(graph, max_iter=2000)
    layer = RSFLabelPropagation(keep_labels=True, directed=False, **options)
    assert layer.predict(y, torch.tensor(list(graph.edges)).T).tolist() == expected


def test_a_known_zero_is_kept_too_and_gradients_pass():
    y = torch.tensor([[0.8, 0], [-1, 0.5], [0, -1]]).double()
    layer = RSFLabelPropagation(keep_labels=True, directed=False, tol=1e-12)
    expected = torch.tensor([[0.8, 0], [0.4, 0.5], [0, 0.5]]).double()
    torch.testing.assert_close(layer(y, path_edges(3)), expected)
    inputs = (SEEDS + 0.1).requires_grad_(), WEIGHTS.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda y, w: layer(y, EDGES, MASK, w), inputs, fast_mode=True)


def test_kept_labels_have_no_alpha():
    with pytest.warns(UserWarning, match="no effect with keep_labels=True"):
        layer = RSFLabelPropagation(alpha=0.5, keep_labels=True)
    with pytest.raises(ValueError, match="no alpha to choose"):
        layer.select_alpha(Y, EDGES, MASK)


@pytest.mark.parametrize("option", ["balance", "keep_labels"])
def test_the_transform_agrees_and_pickles(option):
    options, data = {option: True, "seed": 0}, Data(y=Y, edge_index=EDGES, train_mask=MASK)
    transform = pickle.loads(pickle.dumps(tg_rsf.transforms.RSFLabelPropagation(**options)))
    layer = RSFLabelPropagation(leave_one_out=option != "keep_labels", **options)
    assert torch.equal(transform(data).y_soft, layer(Y, EDGES, MASK))
    assert f"{option}=True" in repr(transform)
