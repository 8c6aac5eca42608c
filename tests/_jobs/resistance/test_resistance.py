"""Effective resistances, against dense inverses and NetworkX."""

import networkx as nx
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import dense_resistance, dense_weights, grid_edges, path_edges, random_graph
from torch_geometric.data import Data

import tg_rsf


def assert_within_noise(found, truth, rare=1e-7):
    assert ((found.value - truth).abs() <= 4.8 * found.stderr + rare * truth + 1e-12).all()


def spread_weights(count, decades):
    return 10 ** (decades * (torch.rand(count, dtype=torch.float64) - 0.75))


@pytest.mark.parametrize("decades", [0, 1, 4])
@pytest.mark.parametrize("q", [0.0, 0.05, 3.0, "some zero"])
def test_unbiased_on_several_components(q, decades):
    parts = [grid_edges(5), 25 + torch.triu_indices(6, 6, 1), 31 + path_edges(3)]
    edge_index, size = torch.cat([*parts, torch.tensor([[0], [34]])], 1), 36
    weight = spread_weights(edge_index.size(1), decades)
    q = torch.rand(size).double() * (torch.arange(size) % 17 == 3) if q == "some zero" else q
    options = {"q": q, "num_nodes": size, "directed": False, "num_forests": 1500}
    found = tg_rsf.resistance(edge_index, weight, **options)
    truth = dense_resistance(edge_index, weight, size, q)
    # An event too rare to be seen moves a value by about its probability.
    assert_within_noise(found, truth, rare=3e-3 if decades > 1 else 1e-7)
    assert (found.stderr < 0.05 * truth).all()


@settings(max_examples=40)
@given(st.integers(1, 10), st.integers(0, 30), st.sampled_from([0, 0, 0.1, 5]), st.integers(0, 99))
def test_any_small_graph(size, num_edges, q, seed):
    edge_index, weight = random_graph(size, num_edges, seed, weighted=seed % 2)
    found = tg_rsf.resistance(edge_index, weight, q=q, num_nodes=size, num_forests=300, seed=seed)
    assert_within_noise(found, dense_resistance(edge_index, weight, size, q), rare=0.01)


@pytest.mark.parametrize("decades", [0, 4])
@pytest.mark.parametrize("seed", range(3))
def test_bridges_and_fosters_sum_are_exact_for_every_seed(seed, decades):
    graph = nx.disjoint_union(nx.gnm_random_graph(300, 420, seed), nx.barbell_graph(6, 0))
    edge_index = torch.tensor(list(graph.edges)).T
    weight = spread_weights(edge_index.size(1), decades)
    found = tg_rsf.resistance(edge_index, weight, directed=False, num_forests=3, seed=seed)
    bridges = set(map(frozenset, nx.bridges(graph)))
    is_bridge = torch.tensor([frozenset(edge) in bridges for edge in graph.edges])
    assert (weight * found.value)[is_bridge].tolist() == pytest.approx([1] * len(bridges), 1e-12)
    assert found.stderr[is_bridge].max() < 1e-14
    foster = len(graph) - nx.number_connected_components(graph)
    assert float(weight @ found.value) == pytest.approx(foster, 1e-12)


def test_a_negligible_edge_gets_the_resistance_of_the_way_round():
    edge_index = torch.cat([grid_edges(8), torch.tensor([[0, 9, 20, 0], [63, 54, 23, 64]])], 1)
    weight = torch.tensor([1.0] * 112 + [1e-9, 0.0, 1e-30, 0.0], dtype=torch.float64)
    found = tg_rsf.resistance(edge_index, weight, directed=False, num_forests=1000)
    truth = dense_resistance(edge_index, weight, 65)
    assert ((found.value - truth).abs() < 4.8 * found.stderr + 1e-6)[:-1].all()
    assert (found.stderr[-4:-1] < 0.04 * truth[-4:-1]).all()
    assert found.value[-1] == torch.inf
    grounded = tg_rsf.resistance(edge_index, weight, q=0.1, directed=False, num_forests=1000)
    assert_within_noise(grounded, dense_resistance(edge_index, weight, 65, 0.1))


@pytest.mark.parametrize("weighted", [False, True])
def test_it_is_the_resistance_distance_of_networkx_with_weights_as_conductances(weighted):
    graph = nx.karate_club_graph()
    edge_index = torch.tensor(list(graph.edges)).T
    weight = torch.tensor([w for *_, w in graph.edges(data="weight")]) if weighted else None
    options = {"weight": "weight", "invert_weight": False} if weighted else {}
    table = nx.resistance_distance(graph, **options)
    found = tg_rsf.resistance(edge_index, weight, directed=False)
    assert found.value.tolist() == pytest.approx([table[u][v] for u, v in graph.edges], 1e-9)


def test_long_thin_graphs_are_exact():
    size = 50_000
    ring = torch.stack([torch.arange(size), torch.arange(size).roll(1)])
    found = tg_rsf.resistance(ring, directed=False, num_forests=2)
    assert (found.value - (size - 1) / size).abs().max() < 1e-12
    ladder = torch.tensor(list(nx.ladder_graph(30).edges)).T
    weight = spread_weights(ladder.size(1), 3)
    found = tg_rsf.resistance(ladder, weight, directed=False)
    assert torch.allclose(found.value, dense_resistance(ladder, weight, 60), rtol=1e-7)
    assert not found.stderr.any()


def test_error_bars_are_true_and_far_below_those_of_counting():
    truth, graph = dense_resistance(grid_edges(12), None, 144), grid_edges(12)
    runs = [tg_rsf.resistance(graph, directed=False, num_forests=4) for _ in range(100)]
    claimed = sum(run.stderr.square().sum() for run in runs) / 100
    actual = sum((run.value - truth).square().sum() for run in runs) / 100
    assert abs(claimed / actual - 1) < 0.1
    assert 4 * claimed < (truth * (1 - truth)).sum() / 3


def test_no_node_of_a_clique_is_always_the_root():
    edge_index = torch.triu_indices(200, 200, 1)
    ratio = tg_rsf.resistance(edge_index, directed=False, num_forests=96).value * 100
    medians = [ratio[(edge_index == node).any(0)].median() for node in range(200)]
    assert min(medians) > 0.92


def test_the_result_follows_the_columns_whatever_their_order_and_the_threads(threads):
    edge_index, weight = random_graph(3000, 12_000)
    shuffle = torch.randperm(len(weight))
    threads(1)
    first = tg_rsf.resistance(edge_index, weight, seed=1, num_forests=5)
    threads(3)
    second = tg_rsf.resistance(edge_index[:, shuffle], weight[shuffle], seed=1, num_forests=5)
    assert torch.equal(first.value[shuffle], second.value)
    assert torch.equal(first.stderr[shuffle], second.stderr)
    assert torch.equal(*first.value.view(2, -1))


def test_graphs_and_matrices_follow_their_sorted_entries():
    matrix = dense_weights(*random_graph(12, 40), 12)
    edge_index, weight = matrix.nonzero().T, matrix[matrix > 0]
    expected = tg_rsf.resistance(edge_index, weight, seed=0).value
    forms = tg_rsf.Graph(edge_index, weight), matrix.to_sparse_csr(), scipy.sparse.csr_array(matrix)
    for form in forms:
        assert torch.allclose(tg_rsf.resistance(form, seed=0).value, expected)


@pytest.mark.parametrize("name", ["cora", "polblogs", "pubmed"])
def test_the_default_is_within_five_percent(real_graph, name):
    data = real_graph(name)
    first, second = (tg_rsf.resistance(data.edge_index, directed=False).value for _ in range(2))
    gap = ((first - second) / (first + second))[first > 0]
    assert (2 * gap.square().mean()).sqrt() < 0.05


def test_a_directed_graph_is_refused():
    for graph, options in [
        (path_edges(3), {"directed": True}),
        (tg_rsf.Graph(path_edges(3), directed=True), {}),
        (path_edges(3), {}),
    ]:
        with pytest.raises(ValueError, match="directed=False"):
            tg_rsf.resistance(graph, **options)


@pytest.mark.parametrize(
    "bad",
    [
        {"q": -1.0},
        {"q": 1e-300},
        {"q": None},
        {"q": torch.tensor([0.0, 1.0, torch.nan])},
        {"num_forests": 1},
        {"edge_weight": torch.tensor([1.0, 1e-200], dtype=torch.float64)},
    ],
)
def test_bad_arguments_are_named(bad):
    with pytest.raises((ValueError, TypeError), match=f"'{next(iter(bad))}'"):
        tg_rsf.resistance(path_edges(3), **{"directed": False, **bad})


def test_weights_over_forty_decades_keep_fosters_sum():
    edge_index = grid_edges(20)
    weight = spread_weights(edge_index.size(1), 40)
    leverage = weight * tg_rsf.resistance(edge_index, weight, directed=False).value
    assert float(leverage.sum()) == pytest.approx(399, 1e-9)
    assert 0 < leverage.min() <= leverage.max() < 1 + 1e-9


def test_light_bridges_between_clusters_hold_up_no_walk():
    cliques = [20 * k + torch.triu_indices(20, 20, 1) for k in range(3)]
    edge_index = torch.cat([torch.tensor([[0, 21], [20, 40]]), *cliques], 1)
    weight = torch.cat([torch.tensor([1e-12, 1e-30]).double(), torch.ones(570).double()])
    found = tg_rsf.resistance(edge_index, weight, directed=False, num_forests=1500)
    assert torch.equal(found.value[:2], 1 / weight[:2])
    assert_within_noise(found, torch.cat([1 / weight[:2], 0.1 * weight[2:]]))
    data = Data(edge_index=edge_index, edge_weight=weight, num_nodes=60)
    sparser = tg_rsf.transforms.RSFSparsify(keep=0.3, directed=False)(data)
    assert torch.equal(sparser.edge_weight[:2], weight[:2])
    assert abs(sparser.num_edges - 0.3 * 572) < 4 * (0.3 * 572) ** 0.5
