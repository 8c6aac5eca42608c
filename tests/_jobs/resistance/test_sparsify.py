"""RSFSparsify: an unbiased Laplacian, whole components, and attributes that follow their edges."""

import networkx as nx
import numpy as np
import pytest
import torch
import torch_geometric.transforms as T
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import dense_weights, path_edges, random_graph
from torch_geometric import EdgeIndex
from torch_geometric.data import Batch, Data, HeteroData
from torch_geometric.utils import coalesce, from_networkx

from tg_rsf.transforms import RSFSparsify

TOO_SMALL = "ignore:'keep' is"


def example(size=30, num_edges=200, seed=0):
    edge_index, weight = coalesce(*random_graph(size, num_edges, seed))
    return Data(edge_index=edge_index, edge_weight=weight, num_nodes=size)


def matrix_of(data):
    return dense_weights(data.edge_index, data.edge_weight, data.num_nodes, directed=True)


def components(data):
    return sorted(map(sorted, nx.connected_components(nx.Graph(matrix_of(data).numpy()))))


@pytest.mark.filterwarnings(TOO_SMALL)
@pytest.mark.parametrize("keep", [0.1, 0.75])
def test_the_laplacian_is_unbiased_even_from_two_forests(keep):
    # A clique, with chains in series and in parallel with its edges, and a leaf.
    graph = nx.complete_graph(5)
    for chain in [0, 5, 1], [0, 6, 7, 1], [2, 8, 9, 3], [8, 10, 9], [4, 11]:
        nx.add_path(graph, chain)
    edge_index = torch.tensor(list(graph.edges)).T
    data = Data(edge_index=edge_index, edge_weight=0.5 + torch.rand(21).double(), num_nodes=12)
    transform = RSFSparsify(keep=keep, num_forests=2, directed=False)
    ratios = torch.stack(
        [matrix_of(transform(data))[tuple(edge_index.flip(0))] for _ in range(700)]
    )
    ratios /= data.edge_weight
    # The slack is for edges that are dropped too rarely to have a standard error.
    assert ((ratios.mean(0) - 1).abs() < 4.5 * ratios.std(0) / 700**0.5 + 0.005).all()


@pytest.mark.filterwarnings(TOO_SMALL)
@settings(max_examples=40)
@given(st.integers(1, 14), st.integers(0, 40), st.floats(0.01, 1), st.integers(0, 99))
def test_components_and_symmetry_are_kept(size, num_edges, keep, seed):
    edge_index, weight = random_graph(size, num_edges, seed, weighted=seed % 2)
    data = Data(edge_index=edge_index, edge_weight=weight, num_nodes=size)
    out = RSFSparsify(keep=keep, seed=seed, num_forests=8)(data)
    assert components(out) == components(data)
    assert torch.allclose(matrix_of(out), matrix_of(out).T)
    assert torch.allclose(matrix_of(out).diagonal(), matrix_of(data).diagonal())
    assert data.edge_index is edge_index
    assert data.edge_weight is weight


@pytest.mark.filterwarnings("error")
def test_it_keeps_the_share_and_draws_by_weight_times_resistance():
    data = from_networkx(nx.barabasi_albert_graph(300, 12, seed=0))
    out = RSFSparsify(keep=0.3, num_forests=400)(data)
    assert abs(out.num_edges - 0.3 * data.num_edges) < 2 * 4 * (0.15 * data.num_edges) ** 0.5
    matrix = dense_weights(data.edge_index, None, 300)
    inverse, (u, v) = torch.linalg.inv(torch.diag(matrix.sum(1)) - matrix + 1), out.edge_index
    leverage = inverse[u, u] + inverse[v, v] - 2 * inverse[u, v]
    chance = leverage * 0.3 * data.num_edges / 2 / 299
    assert (out.edge_weight * chance - 1).abs().mean() < 0.03


def test_the_targets_of_link_prediction_stay():
    data = example()
    data.edge_label_index, data.edge_label = data.edge_index, torch.ones(data.num_edges)
    out = RSFSparsify()(data)
    assert out.edge_label_index is data.edge_label_index
    assert out.edge_label is data.edge_label


def test_keeping_all_changes_nothing():
    data = example()
    out = RSFSparsify(keep=1)(data)
    assert torch.equal(out.edge_index, data.edge_index)
    assert torch.equal(out.edge_weight, data.edge_weight)


def test_it_warns_when_components_need_more_edges():
    data = Data(edge_index=path_edges(10), num_nodes=10)
    with pytest.warns(UserWarning, match="'keep' is 0.5, too small .* 100%") as caught:
        out = RSFSparsify(directed=False)(data)
    assert caught[0].filename == __file__
    assert torch.equal(out.edge_index, data.edge_index)
    assert out.edge_weight.tolist() == [1] * 9


def test_attributes_follow_their_edges_and_gradients_reach_the_weights():
    data = example()
    data.x, data.edge_attr, data.ends = (
        torch.rand(30, 2),
        data.edge_index.T,
        data.edge_index[0].numpy(),
    )
    data.names, data.pair_index = data.edge_index[1].tolist(), data.edge_index.flip(0)
    data.edge_weight[data.edge_index.sum(0) == 20] = 0
    data.edge_weight.requires_grad_()
    data.edge_index = EdgeIndex(data.edge_index, sort_order="row", is_undirected=True)
    out = RSFSparsify()(data)
    index = out.edge_index.validate().as_tensor()
    assert torch.equal(out.edge_attr.T, index)
    assert torch.equal(out.pair_index.flip(0), index)
    assert np.array_equal(out.ends, index[0])
    assert out.names == index[1].tolist()
    assert out.x is data.x
    assert out.edge_weight.requires_grad
    assert out.edge_weight[index[0] != index[1]].min() > 0


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_adj_t_gives_the_same_graph(layout):
    data, transform = example(), RSFSparsify(seed=0)
    data.edge_source = data.edge_index[0]
    out = transform(T.ToSparseTensor(layout=layout)(data))
    assert out.adj_t.layout == layout
    assert torch.allclose(out.adj_t.to_dense(), matrix_of(transform(data)))
    assert torch.equal(out.edge_source, out.adj_t.to_sparse_coo().indices()[1])


@pytest.mark.parametrize("typed", [False, True])
def test_a_batch_still_splits(typed):
    graphs = [example(seed=seed) for seed in range(3)]
    for graph in graphs:
        graph.edge_weight, graph.edge_attr = None, graph.edge_index.T
    if typed:
        kind = "a", "to", "a"
        graphs = [
            HeteroData({"a": {"x": torch.ones(30, 1)}, kind: {k: g[k] for k in g.edge_attrs()}})
            for g in graphs
        ]
    batch = Batch.from_data_list(graphs)
    for before, after in zip(graphs, RSFSparsify()(batch).to_data_list(), strict=True):
        store = after[kind] if typed else after
        assert torch.equal(store.edge_attr.T, store.edge_index)
        assert 0 < len(store.edge_weight) == after.num_edges < before.num_edges
    assert batch.get_example(2).num_edges == graphs[2].num_edges


@pytest.mark.parametrize(
    "bad", [{"keep": 0}, {"keep": 1.5}, {"keep": "half"}, {"directed": True}, {"num_forests": 0}]
)
def test_bad_arguments_are_named(bad):
    with pytest.raises((ValueError, TypeError), match=f"'{next(iter(bad))}'"):
        RSFSparsify(**bad)


def test_the_repr_shows_what_changes_the_result():
    assert repr(RSFSparsify(seed=1, progress=False)) == "RSFSparsify(keep=0.5, seed=1)"
