"""The estimator on the system that is left once some nodes are eliminated."""

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import (
    assert_unbiased,
    dense_smooth,
    dense_weights,
    gaussian,
    less_component_means,
    path_edges,
    random_graph,
    relative_error,
)

import tg_rsf
from tg_rsf._linalg.operators import SchurComplement
from tg_rsf._problem.system import build_system

pytestmark = pytest.mark.usefixtures("always_reduced", "never_dense")

N = 20
UNEQUAL = 0.1 + gaussian(N, seed=1).abs()
STRENGTHS = {
    "q": {"q": 0.2},
    "unequal q": {"q": UNEQUAL},
    "alpha": {"alpha": 0.05},
    "alpha, no loops": {"alpha": 0.05, "add_self_loops": False},
}


def with_twins(weighted):
    """A random core; three leaves of one node, three nodes between two, a pair, and a lone node."""
    core, weight = random_graph(11, 22, seed=3)
    extra = torch.tensor(
        [[11, 12, 13, 14, 14, 15, 15, 16, 16, 17], [0, 0, 0, 1, 2, 1, 2, 1, 2, 18]]
    )
    edge_index = torch.cat([core, extra, extra.flip(0)], 1)
    if not weighted:
        return edge_index.unique(dim=1), None
    # The last of each three differs from its twins in a weight alone.
    extra_weight = torch.tensor([2, 2, 0.5, 1, 3, 1, 3, 3, 1, 1]).double()
    return edge_index, torch.cat([weight, extra_weight.repeat(2)])


def any_graph(data):
    size, seed = data.draw(st.integers(1, 300)), data.draw(st.integers(0, 999))
    count, weighted = data.draw(st.integers(0, 3 * size)), data.draw(st.booleans())
    edge_index, weight = random_graph(size, count, seed, directed=True, weighted=weighted)
    # Few targets make many twins.
    edge_index[1] %= data.draw(st.integers(1, size))
    return size, edge_index, weight


@pytest.mark.parametrize("strength", STRENGTHS.values(), ids=STRENGTHS)
@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.parametrize("weighted", [False, True])
def test_unbiased(weighted, steps, strength):
    edges, x = with_twins(weighted), gaussian(N, 2) + 3
    graph, options = tg_rsf.Graph(*edges, N), {"steps": steps, "num_forests": 40, **strength}
    samples = (tg_rsf.smooth(x, graph, seed=seed, **options) for seed in range(60))
    assert_unbiased(samples, dense_smooth(x, *edges, **strength))


@pytest.mark.parametrize(("weighted", "num_groups"), [(False, 1), (True, 2)])
def test_leaves_and_twins_need_no_rows_of_their_own(weighted, num_groups):
    parts = tg_rsf.Graph(*with_twins(weighted), N)._topology.elimination
    assert (parts.place[11:14] == parts.place[0]).all()
    assert parts.place[14:17].min() >= parts.coarse.size
    assert len(set(parts.place[14:17])) == num_groups


@settings(max_examples=40)
@given(st.data())
def test_the_reduced_system_against_a_dense_schur_complement(data):
    size, edge_index, weight = any_graph(data)
    links = dense_weights(edge_index, weight, size).fill_diagonal_(0).numpy()
    eliminated = np.zeros(size, bool)
    for node in sorted(range(size), key=lambda i: (min(np.count_nonzero(links[i]), 255), i)):
        eliminated[node] = links[node].any() and not links[node, eliminated].any()

    q, graph = np.exp(gaussian(size).numpy()), tg_rsf.Graph(edge_index, weight, size, False)
    topology = graph._topology
    rows = SchurComplement(build_system(topology, q)).rows
    kept = topology.order[topology.elimination.coarse]
    assert sorted(kept) == np.flatnonzero(~eliminated).tolist()
    schur = np.linalg.inv(np.linalg.inv(np.diag(q + links.sum(1)) - links)[np.ix_(kept, kept)])
    np.testing.assert_allclose(rows.q, schur.sum(1), rtol=1e-8)
    # Above 1, the steps would diverge.
    assert scipy.linalg.eigvalsh(schur, np.diag(rows.diagonal)).max() < 1 + 1e-9


@settings(max_examples=40)
@given(st.data(), st.sampled_from([1, 3, 4]), st.sampled_from([{"q": 0.7}, {"alpha": 0.2}]))
def test_many_steps_reach_the_dense_solution(data, columns, strength):
    size, edge_index, weight = any_graph(data)
    x, options = gaussian(size, columns), {"steps": 150, "num_forests": 1, "directed": False}
    found = tg_rsf.smooth(x, edge_index, weight, **options, **strength)
    torch.testing.assert_close(found, dense_smooth(x, edge_index, weight, **strength))


@pytest.mark.parametrize("strength", STRENGTHS.values(), ids=STRENGTHS)
@pytest.mark.parametrize("steps", [1, 2])
def test_the_backward_pass_is_the_exact_transpose(steps, strength):
    graph, identity = tg_rsf.Graph(*with_twins(True), N), torch.eye(N).double().requires_grad_()
    matrix = tg_rsf.smooth(identity, graph, steps=steps, seed=0, **strength)
    (transposed,) = torch.autograd.grad(matrix, identity, identity)
    torch.testing.assert_close(transposed, matrix.T)


@settings(max_examples=40)
@given(st.data(), st.sampled_from([{"q": 0.02}, {"alpha": 0.05}]), st.sampled_from([0.1, 1e-4]))
def test_tol_bounds_the_error_on_all_nodes(data, strength, tol):
    size, edge_index, weight = any_graph(data)
    x = gaussian(size, 3, dtype=data.draw(st.sampled_from([torch.float32, torch.float64]))) + 5
    truth = dense_smooth(x, edge_index, weight, **strength)
    error = tg_rsf.smooth(x, edge_index, weight, tol=tol, directed=False, **strength) - truth
    allowed = tol * less_component_means(truth, edge_index).norm(dim=0)
    assert (
        error.norm(dim=0) <= allowed + 2 * torch.finfo(x.dtype).eps * truth.norm() + 1e-11
    ).all()


def test_q_keeps_constants():
    x = torch.full((N, 2), 287.5, dtype=torch.float64)
    found = tg_rsf.smooth(x, *with_twins(True), q=UNEQUAL, steps=1)
    torch.testing.assert_close(found, x, rtol=1e-12, atol=0)


def hub_graphs():
    """Long sums: over a hub's leaves or other fine nodes, over twins, and along a fine row."""
    ids = torch.arange(40_000)
    hub = torch.zeros_like(ids)
    yield torch.stack([hub, ids])
    yield torch.cat([torch.stack([hub, ids]), torch.stack([ids[:-1], ids[1:]])], 1)
    yield torch.cartesian_prod(ids[:2], ids[2:]).T
    yield torch.cartesian_prod(ids[:600], ids[600:1300]).T


@pytest.mark.parametrize("edge_index", [*hub_graphs()], ids=["star", "fan", "twins", "bipartite"])
def test_float32_keeps_an_offset_beside_hubs(edge_index):
    graph = tg_rsf.Graph(edge_index, directed=False)
    x = torch.full((graph.num_nodes, 1), 293.15)
    torch.testing.assert_close(tg_rsf.smooth(x, graph, q=30.0), x, rtol=4e-7, atol=0)


def test_float32_steps_stay_stable_beside_heavy_leaves():
    path, pairs = path_edges(400), torch.arange(400, 600).view(2, 100)
    edge_index = torch.cat([path, pairs, torch.stack([torch.arange(100), pairs[0]])], 1)
    weight = torch.cat([torch.ones(399), torch.linspace(1e4, 9e4, 100), torch.full((100,), 1e-3)])
    x = gaussian(600, 2, dtype=torch.float32)
    found = tg_rsf.smooth(x, edge_index, weight, steps=500, directed=False)
    assert relative_error(found, dense_smooth(x, edge_index, weight)) < 1e-5


def test_gradients_in_q_and_the_weights_are_unbiased():
    (edge_index, weight), x, g = with_twins(True), gaussian(N, 2), gaussian(N, 2, seed=5)

    def gradients(smooth, **options):
        leaves = weight.clone().requires_grad_(), UNEQUAL.clone().requires_grad_()
        result = smooth(x, edge_index, leaves[0], q=leaves[1], directed=False, **options)
        return torch.cat(torch.autograd.grad(result, leaves, g))

    samples = (gradients(tg_rsf.smooth, steps=1, num_forests=16, seed=seed) for seed in range(60))
    assert_unbiased(samples, gradients(dense_smooth))


def test_the_order_of_the_edges_changes_no_bit():
    (edge_index, weight), x = random_graph(900, 1200), gaussian(900, 3)
    order = torch.randperm(len(weight))
    shuffled = tg_rsf.smooth(x, edge_index[:, order], weight[order], seed=0)
    assert torch.equal(shuffled, tg_rsf.smooth(x, edge_index, weight, seed=0))


HARD = {
    "path": lambda: nx.path_graph(3000),
    "binary tree": lambda: nx.balanced_tree(2, 11),
    "ring of cliques": lambda: nx.connected_caveman_graph(300, 10),
    "thick ring": lambda: nx.watts_strogatz_graph(3000, 6, 0),
    "cubic lattice": lambda: nx.grid_graph((14, 14, 14)),
    "a thick ring beside a large tree": lambda: nx.disjoint_union(
        nx.watts_strogatz_graph(400, 6, 0), nx.barabasi_albert_graph(4000, 1, seed=0)
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_default_error_on_hard_graphs(name):
    graph = tg_rsf.Graph(nx.to_scipy_sparse_array(HARD[name]()))
    x = gaussian(graph.num_nodes, 4)
    for strength in ({"alpha": 0.3}, {"alpha": 0.1}, {"alpha": 0.01}, {"q": 1.0}, {"q": 0.05}):
        truth = tg_rsf.exact(x, graph, tol=1e-5, **strength)
        assert relative_error(tg_rsf.smooth(x, graph, seed=0, **strength), truth) < 0.02
