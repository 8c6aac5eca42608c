"""Small components are solved exactly: alone, in a batch, and beside large ones."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hard_graphs import direct_smooth, without_subtraction
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import (
    assert_unbiased,
    dense_smooth,
    dense_weights,
    gaussian,
    grid_edges,
    path_edges,
    random_graph,
    relative_error,
    steep_directed_graph,
)

import tg_rsf
from tg_rsf._solve.route import LARGEST_DENSE

STRENGTHS = [{"q": 0.3}, {"q": 1e-4}, {"alpha": 0.1}, {"alpha": 0.2, "add_self_loops": False}]


def side_by_side(*graphs):
    """Join lists of edges, weights and sizes into one graph, with its nodes shuffled."""
    sizes = torch.tensor([size for _, _, size in graphs])
    firsts = sizes.cumsum(0) - sizes
    index = torch.cat(
        [edges + first for (edges, _, _), first in zip(graphs, firsts, strict=True)], 1
    )
    ids = torch.randperm(int(sizes.sum()), generator=torch.Generator().manual_seed(0))
    return ids[index], torch.cat([weight for _, weight, _ in graphs]), ids.split(sizes.tolist())


def molecules_and_a_grid(directed):
    grid = torch.cat([grid_edges(11), grid_edges(11).flip(0)], 1)
    small = [(*random_graph(12, 20, seed, directed), 12) for seed in range(30)]
    return side_by_side((grid, torch.ones(grid.size(1)).double(), 121), *small)


@settings(max_examples=50)
@given(
    size=st.integers(1, 50),
    count=st.integers(1, 80),
    columns=st.sampled_from([1, 5, 131]),
    directed=st.booleans(),
    strength=st.sampled_from(STRENGTHS),
)
def test_values_and_all_gradients_are_exact(size, count, columns, directed, strength):
    index, weight = random_graph(size, count, count, directed)
    x, grad = gaussian(size, columns), gaussian(size, columns, seed=1)
    name = "q" if "q" in strength else "alpha"
    value = torch.tensor(strength[name], dtype=torch.float64)
    inputs = [tensor.requires_grad_() for tensor in (x, weight, value)]
    options = {**strength, name: value, "directed": directed}

    def both_passes(smooth):
        out = smooth(x, index, weight, **options)
        return out, torch.autograd.grad(out, inputs, grad)

    expected = both_passes(dense_smooth)
    torch.testing.assert_close(both_passes(tg_rsf.smooth), expected, rtol=1e-7, atol=1e-7)


@settings(max_examples=60)
@given(
    size=st.integers(1, 40),
    count=st.integers(0, 80),
    stored=st.sampled_from([(False, None), (True, True), (True, False)]),
    strength=st.sampled_from(STRENGTHS),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_an_edge_list_gives_the_bits_of_its_graph(size, count, stored, strength, dtype):
    one_way, directed = stored
    index, _ = random_graph(size, count, count, one_way, weighted=False)
    x = gaussian(size, 3, dtype=dtype)
    expected = tg_rsf.smooth(x, tg_rsf.Graph(index, None, size, directed), **strength)
    assert torch.equal(tg_rsf.smooth(x, index, directed=directed, **strength), expected)


def test_a_molecule_builds_no_graph_unless_something_is_wrong(monkeypatch):
    index, _ = random_graph(18, 20, weighted=False)
    x = gaussian(18, 7)
    with pytest.raises(ValueError, match="symmetric"):
        tg_rsf.smooth(x, index[:, :20])
    with pytest.raises((ValueError, IndexError), match="edge_index"):
        tg_rsf.smooth(x, index + 5)
    with pytest.raises(ValueError, match="nan"):
        tg_rsf.smooth(x.log(), index)
    monkeypatch.setattr("tg_rsf._torch.call.build_graph", lambda *_: pytest.fail("built"))
    found = tg_rsf.nn.RSFPropagate(alpha=0.1)(x, index)
    assert relative_error(found, dense_smooth(x, index, alpha=0.1)) < 1e-14


@pytest.mark.parametrize("seed", range(10))
def test_each_entry_is_right_under_weights_of_sixteen_decades(seed):
    index, weight, size = steep_directed_graph(seed)
    matrix = scipy.sparse.csr_array(dense_weights(index, weight, size, True).fill_diagonal_(0).T)
    truth = direct_smooth(matrix, np.eye(size), 1e-9, without_subtraction)
    found = tg_rsf.smooth(torch.eye(size).double(), index, weight, q=1e-9, directed=True)
    np.testing.assert_allclose(found, truth, rtol=1e-12)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("masks", [1, 19])
@pytest.mark.parametrize("with_grid", [False, True])
def test_known_nodes_give_what_the_iterations_do(monkeypatch, directed, masks, with_grid):
    index, weight, parts = molecules_and_a_grid(directed)
    kept = torch.ones_like(weight).bool() if with_grid else ~torch.isin(index[0], parts[0])
    edges = index[:, kept], weight[kept].requires_grad_()
    x, grad = gaussian(481, 19).requires_grad_(), gaussian(481, 19, seed=1)
    known = (gaussian(481, masks, seed=2) > 0.8).expand(-1, 19)

    def both_passes():
        out = tg_rsf.interpolate(x, known, *edges, directed=directed, tol=1e-10)
        return out, torch.autograd.grad(out, (x, edges[1]), grad)

    found = both_passes()
    monkeypatch.setattr("tg_rsf._solve.route.LARGEST_DENSE", 0)
    torch.testing.assert_close(found, both_passes(), rtol=1e-6, atol=1e-6, equal_nan=True)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("strength", [STRENGTHS[0], STRENGTHS[3]], ids=str)
def test_small_components_are_exact_beside_a_large_one_that_is_estimated(directed, strength):
    index, weight, (large, *small) = molecules_and_a_grid(directed)
    small = torch.cat(small)
    graph = tg_rsf.Graph(index, weight, 481, directed)
    x, grad = gaussian(481, 2).requires_grad_(), gaussian(481, 2, seed=1)
    truth = dense_smooth(x.detach(), index, weight, directed, **strength)
    samples = torch.stack([tg_rsf.smooth(x, graph, seed=seed, **strength) for seed in range(100)])
    assert relative_error(samples[0, small].detach(), truth[small]) < 1e-12
    assert relative_error(samples[0, large].detach(), truth[large]) < 0.02
    assert_unbiased(samples[:, large].detach().mean(1), truth[large].mean(0))

    out = tg_rsf.smooth(x, graph, seed=0, **strength)
    (back,) = torch.autograd.grad(out, x, grad)
    torch.testing.assert_close((back * x).sum(), (out * grad).sum())


def test_neither_threads_nor_other_columns_change_a_bit(threads):
    index, weight = random_graph(10, 14)
    copies = (index[:, None] + 10 * torch.arange(1000)[:, None]).reshape(2, -1)
    graph = tg_rsf.Graph(copies, weight.repeat(1000), 10_000)
    x = gaussian(10_000, 140, dtype=torch.float32)
    threads(1)
    expected = tg_rsf.smooth(x, graph, q=1e-3)
    assert relative_error(expected[-10:], dense_smooth(x[-10:], index, weight, q=1e-3)) < 1e-7
    threads(3)
    assert torch.equal(tg_rsf.smooth(x, graph, q=1e-3), expected)
    assert torch.equal(tg_rsf.smooth(x[:, 130:133], graph, q=1e-3), expected[:, 130:133])


@pytest.mark.parametrize("work", [{"num_forests": 4}, {"steps": 3}, {"estimator": "tree"}], ids=str)
def test_a_call_that_asks_for_forests_gets_them(work):
    edges, x = random_graph(25, 28), gaussian(25, 3)
    error = relative_error(tg_rsf.smooth(x, *edges, seed=0, **work), dense_smooth(x, *edges))
    assert 1e-6 < error < 0.05


def test_estimate_gets_forests():
    edges, x = random_graph(25, 28), gaussian(25, 3)
    found = tg_rsf.estimate(x, *edges, seed=0)
    assert found.num_forests == 4
    assert torch.equal(found.value, tg_rsf.smooth(x, *edges, num_forests=4, seed=0))


def test_the_limit_is_on_a_components_nodes():
    def error(size):
        x, path = gaussian(size, 2), path_edges(size)
        return relative_error(tg_rsf.smooth(x, path, directed=False), dense_smooth(x, path))

    assert error(LARGEST_DENSE) < 1e-14 < 1e-6 < error(LARGEST_DENSE + 1)


def test_a_pivot_that_underflows_is_an_error():
    # Every step towards the one node with a q is 1e50 times less likely than a step back.
    inward = path_edges(12)
    index = torch.cat([inward, inward.flip(0)], 1)
    weight = torch.tensor([1.0, 1e-50], dtype=torch.float64).repeat_interleave(11)
    q = (torch.arange(12) == 11).double()
    with pytest.raises(RuntimeError, match="hardly ever stops"):
        tg_rsf.smooth(gaussian(12), index, weight, q=q, directed=True)
