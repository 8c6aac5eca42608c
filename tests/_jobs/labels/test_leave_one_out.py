"""`leave_one_out=True`, against a dense K with its diagonal removed."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import (
    assert_unbiased,
    dense_operator,
    dense_weights,
    gaussian,
    grid_edges,
    random_graph,
    relative_error,
)
from torch_geometric.data import Data

import tg_rsf
from tg_rsf._jobs.labels import label_smoothing, leave_one_out, left_out_scores
from tg_rsf._torch.options import check_options
from tg_rsf.nn import RSFLabelPropagation

N = 30
Y, MASK = torch.arange(N) % 3, torch.arange(N) % 5 != 1
SEEDS = torch.eye(3).double()[Y] * MASK[:, None]


@pytest.fixture
def _two_colours(monkeypatch):
    """So few labels would each get a column, and no fold would hold two."""
    monkeypatch.setattr("tg_rsf._jobs.labels.leave_one_out._MOST_COLOURS", 2)
    monkeypatch.setitem(leave_one_out._FEW_LABELS, "affordable", 0)


def without_diagonal(edge_index, weight, size, directed=False, alpha=0.9, sigma=0.5):
    matrix = dense_weights(edge_index, weight, size, directed)
    operator = dense_operator(matrix, alpha=1 - alpha, add_self_loops=False, exponent=1 - sigma)
    return operator * (1 - torch.eye(size))


@pytest.mark.usefixtures("_two_colours")
@pytest.mark.parametrize(("directed", "sigma"), [(False, 0.5), (False, 1), (True, 0.2)])
def test_it_is_unbiased(directed, sigma):
    edges = random_graph(N - 1, 70, directed=directed)
    graph, options = tg_rsf.Graph(*edges, N, directed), {"steps": 2, "num_forests": 8}
    layer = RSFLabelPropagation(alpha=0.8, sigma=sigma, leave_one_out=True, **options)
    truth = without_diagonal(*edges, N, directed, 0.8, sigma) @ SEEDS
    samples = [layer(SEEDS, graph, MASK) for _ in range(150)]
    assert not torch.equal(samples[0][MASK], samples[1][MASK])
    assert_unbiased(samples, truth)


@pytest.mark.parametrize("directed", [False, True])
def test_a_tol_gives_the_exact_scores(directed):
    edges, y = random_graph(49, 120, directed=directed), torch.eye(3).double()[torch.arange(50) % 3]
    layer = RSFLabelPropagation(leave_one_out=True, tol=1e-10, directed=directed)
    truth = without_diagonal(*edges, 50, directed) @ y
    torch.testing.assert_close(layer(y, edges[0], None, edges[1]), truth)


@pytest.mark.parametrize("directed", [False, True])
def test_many_small_graphs_are_exact(directed):
    sizes = [3, 40, 7, 90, 60, 12]
    starts = np.cumsum([0, *sizes])
    parts = [random_graph(size, 3 * size, size, directed) for size in sizes]
    edge_index = torch.cat(
        [edges + int(k) for (edges, _), k in zip(parts, starts, strict=False)], 1
    )
    edges = torch.randperm(212)[edge_index], torch.cat([weight for _, weight in parts])
    y = gaussian(212, 3).abs()
    layer = RSFLabelPropagation(leave_one_out=True, directed=directed)
    truth = without_diagonal(*edges, 212, directed) @ y
    torch.testing.assert_close(layer(y, edges[0], None, edges[1]), truth)


@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize("tol", [None, 1e-3])
def test_no_node_sees_its_own_signed_value(tol, rough, monkeypatch):
    monkeypatch.setitem(leave_one_out._MOST_SOLVED_ENTRIES, "affordable", 0)
    edges = random_graph(300, 900)
    y = gaussian(300, 2)
    method = tg_rsf.Graph(*edges), label_smoothing(0.9), check_options(tol=tol, seed=0)
    labelled = torch.ones(300, dtype=torch.bool)
    found = left_out_scores(y, labelled, *method, rough=rough)
    assert relative_error(found, without_diagonal(*edges, 300) @ y) < (0.6 if rough else 0.2)
    y[7] = torch.tensor([-1e4, 0])
    assert torch.equal(left_out_scores(y, labelled, *method, rough=rough)[7], found[7])


def test_the_columns_do_not_grow_with_a_directed_graph(monkeypatch):
    propagate = leave_one_out._Labels.propagate
    widths = []

    def counted(labels, columns):
        widths.append(columns.size(1))
        return propagate(labels, columns)

    monkeypatch.setattr(leave_one_out._Labels, "propagate", counted)
    for size in 2000, 8000:
        edge_index = random_graph(size, 5 * size, directed=True)[0]
        RSFLabelPropagation(leave_one_out=True, directed=True)(torch.arange(size) % 3, edge_index)
    assert widths == [30, 30]


@settings(max_examples=25)
@given(
    size=st.sampled_from([5, 40, 250]),
    seed=st.integers(0, 2**32),
    directed=st.booleans(),
    balance=st.booleans(),
    options=st.sampled_from([{}, {"steps": 0}, {"tol": 1e-2}, {"alpha": 0.1}]),
)
def test_no_node_sees_its_own_label(size, seed, directed, balance, options):
    edge_index, weight = random_graph(size - 1, size * (1 + seed % 3), seed, directed)
    graph = tg_rsf.Graph(edge_index, weight**8, size, directed)
    layer = RSFLabelPropagation(leave_one_out=True, balance=balance, seed=seed, **options)
    y, node = gaussian(size, 2, seed=seed).abs(), seed % size
    for label in ([0, 0], [1e6, 0]):
        changed = y.index_put((torch.tensor([node]),), torch.tensor(label).double())
        for method in (layer, layer.predict_proba):
            assert torch.equal(method(changed, graph)[node], method(y, graph)[node])


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("every", [1, 4, 20])
def test_the_default_is_within_a_tenth(directed, every):
    size = 900
    edges = random_graph(size, 4000, directed=True) if directed else (grid_edges(30), None)
    y, mask = torch.randint(4, (size,)), torch.randperm(size) % every == 0
    truth = without_diagonal(*edges, size, directed) @ (torch.eye(4).double()[y] * mask[:, None])
    found = RSFLabelPropagation(leave_one_out=True, directed=directed)(y, edges[0], mask, edges[1])
    assert relative_error(found[mask], truth[mask]) < 0.1
    assert relative_error(found, truth) < 0.1


def test_unlabelled_nodes_score_as_ever_and_the_transform_agrees():
    edge_index, options = random_graph(N, 70)[0], {"leave_one_out": True, "seed": 3}
    found = RSFLabelPropagation(**options)(Y, edge_index, MASK)
    assert torch.equal(found[~MASK], RSFLabelPropagation(seed=3)(Y, edge_index, MASK)[~MASK])
    transform = tg_rsf.transforms.RSFLabelPropagation(**options)
    data = Data(y=Y, edge_index=edge_index, train_mask=MASK, num_nodes=N)
    assert torch.equal(transform(data).y_soft, found)
    assert "leave_one_out=True" in repr(transform)


def test_a_label_alone_in_its_component_has_no_class():
    y, edge_index = torch.tensor([0, -1, 1, 0, 1]), torch.tensor([[0, 2], [1, 3]])
    layer = RSFLabelPropagation(leave_one_out=True, directed=False)
    assert layer.predict(y, edge_index).tolist() == [-1, 0, 0, 1, -1]
    assert layer.predict_proba(y, edge_index)[0].tolist() == [0.5, 0.5]
    assert not layer.uncertain(y, edge_index).any()
    assert not layer(y, edge_index[:, :0]).any()
    assert layer(y[:0], edge_index[:, :0]).shape == (0, 0)


@pytest.mark.parametrize("by_columns", [False, True])
@pytest.mark.usefixtures("never_dense")
def test_the_gradients_are_unbiased_and_skip_the_own_label(monkeypatch, by_columns):
    monkeypatch.setattr(
        "tg_rsf._jobs.labels.leave_one_out._MOST_ENTRIES_FOR_GRADIENTS", 1000 * by_columns
    )
    (edge_index, weight), probe = random_graph(12, 30), gaussian(12, 3)
    alpha, y = torch.tensor(0.7).double(), gaussian(12, 3, seed=1).abs()
    inputs = [tensor.requires_grad_() for tensor in (y, weight, alpha)]

    def gradient(scores):
        return torch.cat([g.flatten() for g in torch.autograd.grad((scores * probe).sum(), inputs)])

    layer = RSFLabelPropagation(alpha=alpha, leave_one_out=True, directed=False)
    truth = gradient(without_diagonal(edge_index, weight, 12, alpha=alpha) @ y)
    assert_unbiased((gradient(layer(y, edge_index, None, weight)) for _ in range(120)), truth)
    assert not torch.autograd.grad(layer(y, edge_index, None, weight)[4].sum(), y)[0][4].any()
    if by_columns:
        solver = RSFLabelPropagation(alpha=alpha, leave_one_out=True, directed=False, tol=1e-10)
        torch.testing.assert_close(gradient(solver(y, edge_index, None, weight)), truth)


def test_threads_and_the_compiler_change_nothing(threads):
    edge_index, y = random_graph(300, 900)[0], torch.arange(300) % 2
    layer = RSFLabelPropagation(leave_one_out=True, seed=0)
    expected = layer(y, edge_index)
    threads(1)
    torch.testing.assert_close(torch.compile(layer, backend="eager")(y, edge_index), expected)


@pytest.mark.usefixtures("never_dense")
def test_errors(monkeypatch):
    with pytest.raises(ValueError, match="Both 'leave_one_out' and 'keep_labels'"):
        RSFLabelPropagation(leave_one_out=True, keep_labels=True)
    with pytest.raises(TypeError, match="'leave_one_out' is 'yes'"):
        RSFLabelPropagation(leave_one_out="yes")
    monkeypatch.setitem(leave_one_out._MOST_SOLVED_ENTRIES, "within tol", 100)
    monkeypatch.setitem(leave_one_out._FEW_LABELS, "within tol", 10)
    with pytest.raises(ValueError, match=r"'tol' is given.*each of the 28 labels"):
        RSFLabelPropagation(leave_one_out=True, tol=1e-3)(Y, random_graph(N, 70)[0])
