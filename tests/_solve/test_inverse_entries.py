"""How resistances and diagonals are found: by a solve, by enough forests, or by projections."""

import networkx as nx
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import (
    assert_unbiased,
    dense_operator,
    dense_resistance,
    dense_weights,
    grid_edges,
    random_graph,
    rational_resistances,
)
from torch_geometric.data import Data

import tg_rsf


def cliques_with_a_cut(size, cut):
    clique = torch.triu_indices(size, size, 1)
    edge_index = torch.cat([torch.tensor([[0, 1], [size, size + 1]]), clique, size + clique], 1)
    weight = torch.ones(edge_index.size(1), dtype=torch.float64)
    weight[:2] = cut
    return edge_index, weight


@pytest.fixture
def no_room_to_eliminate(monkeypatch):
    """Treat a small graph as one whose elimination would fill too much."""
    monkeypatch.setattr("tg_rsf._solve.inverse_entries.Eliminations.within", lambda *_: None)


@pytest.mark.parametrize("size", [60, 100])
def test_two_cliques_with_a_few_links_are_exact(size):
    edge_index, weight = cliques_with_a_cut(size, 1.0)
    found = tg_rsf.resistance(edge_index, weight, directed=False)
    torch.testing.assert_close(found.value, dense_resistance(edge_index, weight, 2 * size))
    assert found.num_forests == 0


@pytest.mark.usefixtures("no_room_to_eliminate")
@pytest.mark.parametrize("kind", ["cliques", "hubs"])
def test_without_a_solve_the_default_brings_nearly_all_values_within_a_tenth(kind):
    edge_index, size = cliques_with_a_cut(60, 1.0)[0], 120
    if kind == "hubs":
        edge_index, size = torch.tensor(list(nx.barabasi_albert_graph(400, 4, 0).edges)).T, 400
    truths = {
        tg_rsf.resistance: dense_resistance(edge_index, None, size, 0.02),
        tg_rsf.diagonal: dense_operator(dense_weights(edge_index, None, size), 0.02).diagonal(),
    }
    for function, truth in truths.items():
        found = function(edge_index, q=0.02, directed=False, seed=0)
        assert found.stderr.all()
        assert ((found.value / truth - 1).abs() < 0.1).double().mean() >= 0.99


@pytest.mark.usefixtures("no_room_to_eliminate")
def test_the_pilots_set_the_count_and_add_nothing_to_the_result():
    graph = tg_rsf.Graph(grid_edges(10), directed=False)
    found = tg_rsf.resistance(graph, seed=0)
    again = tg_rsf.resistance(graph, seed=0, num_forests=found.num_forests)
    assert torch.equal(found.value, again.value)


@pytest.mark.parametrize("cut", [1e-5, 1e-7, 1e-30])
def test_a_light_cut_is_exact(cut):
    edge_index, weight = cliques_with_a_cut(10, cut)
    found = tg_rsf.resistance(edge_index, weight, directed=False)
    truth = rational_resistances(edge_index, weight, 20, 0, edge_index)
    assert torch.allclose(found.value, truth, rtol=1e-12, atol=0)
    assert found.num_forests == 0
    assert not found.stderr.any()


@settings(max_examples=30)
@given(st.integers(2, 10), st.integers(0, 30), st.sampled_from([0, 1e-9]), st.integers(0, 99))
def test_elimination_is_exact_over_forty_decades(size, num_edges, q, seed):
    edge_index, _ = random_graph(size, num_edges, seed)
    decades = torch.rand(edge_index.size(1) // 2, generator=torch.Generator().manual_seed(seed))
    weight, pairs = 10 ** (40 * decades.double() - 20).repeat(2), torch.triu_indices(size, size, 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tg_rsf._solve.inverse_entries._walks_end_within", lambda *_: False)
        found = tg_rsf.resistance(edge_index, weight, q=q, pairs=pairs, num_nodes=size)
    truth = rational_resistances(edge_index, weight, size, q, pairs)
    assert torch.allclose(found.value, truth, rtol=1e-9, atol=0)


def test_a_large_grid_is_exact():
    found = tg_rsf.resistance(grid_edges(200), directed=False)
    assert found.num_forests == 0
    assert float(found.value.sum()) == pytest.approx(200**2 - 1, 1e-10)
    # Neighbours in the infinite square lattice are half an ohm apart.
    assert float(found.value.min()) == pytest.approx(0.5, 1e-4)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("q", [1e-4, 1e-7])
def test_the_diagonal_under_a_tiny_q_is_exact(q, directed):
    edge_index, weight = random_graph(12, 60, directed=directed)
    truth = dense_operator(dense_weights(edge_index, weight, 12, directed), q=q).diagonal()
    found = tg_rsf.diagonal(edge_index, weight, q=q, directed=directed)
    assert torch.allclose(found.value, truth, rtol=1e-6)
    assert found.num_forests == 0
    trace = tg_rsf.trace(edge_index, weight, q=q, directed=directed)
    assert torch.allclose(trace.value, truth.sum(), rtol=1e-6)


@pytest.mark.usefixtures("no_room_to_eliminate")
def test_projections_are_unbiased():
    edge_index, weight = cliques_with_a_cut(5, 1e-7)
    options = {"directed": False, "num_forests": 4}
    runs = [tg_rsf.resistance(edge_index, weight, **options, seed=k) for k in range(150)]
    assert all(run.num_forests == 0 and run.stderr.any() for run in runs)
    truth = rational_resistances(edge_index, weight, 10, 0, edge_index)
    assert_unbiased((run.value / truth for run in runs), torch.ones_like(truth))
    runs = [tg_rsf.diagonal(edge_index, weight, q=1e-7, **options, seed=k) for k in range(150)]
    assert all(run.num_forests == 0 and run.stderr.any() for run in runs)
    truth = dense_operator(dense_weights(edge_index, weight, 10), q=1e-7).diagonal()
    assert_unbiased((run.value for run in runs), truth)


@pytest.mark.usefixtures("no_room_to_eliminate")
def test_weights_that_no_route_can_take_are_refused_and_the_advice_works():
    edge_index, weight = cliques_with_a_cut(10, 1e-30)
    with pytest.raises(ValueError, match="Clamp the weights to within ten decades"):
        tg_rsf.resistance(edge_index, weight, directed=False)
    weight = weight.clamp(min=1e-10)
    found = tg_rsf.resistance(edge_index, weight, directed=False)
    truth = rational_resistances(edge_index, weight, 20, 0, edge_index)
    assert ((found.value - truth).abs() < 5 * found.stderr).all()


def test_the_sparsifier_is_unbiased_across_a_light_cut_and_keeps_it():
    edge_index, weight = cliques_with_a_cut(6, 1e-7)
    data, ratios = Data(edge_index=edge_index, edge_weight=weight, num_nodes=12), []
    for seed in range(250):
        out = tg_rsf.transforms.RSFSparsify(keep=0.7, directed=False, seed=seed)(data)
        matrix = dense_weights(out.edge_index, out.edge_weight, 12)
        assert nx.is_connected(nx.Graph(matrix.numpy()))
        ratios.append(matrix[tuple(edge_index)] / weight)
    assert_unbiased(ratios, torch.ones_like(weight))
