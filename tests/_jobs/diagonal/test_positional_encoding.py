"""RSFPositionalEncoding, against dense inverses and PyG's AddRandomWalkPE."""

import networkx as nx
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
import torch_geometric.transforms as T
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import dense_operator, dense_weights, grid_edges, path_edges, random_graph
from torch_geometric.data import Batch, Data, HeteroData
from torch_geometric.utils import from_networkx

from tg_rsf._solve.inverse_entries import Eliminations
from tg_rsf.transforms import RSFPositionalEncoding


def dense_encoding(matrix, alphas, add_self_loops=True):
    # The encoding's walks follow the edges, and those of the operator go against them.
    operators = [dense_operator(matrix.T, None, alpha, add_self_loops) for alpha in alphas]
    return torch.stack([operator.diagonal() for operator in operators], 1)


@settings(max_examples=60)
@given(st.integers(0, 14), st.integers(0, 40), st.booleans(), st.booleans(), st.integers(0, 99))
def test_small_graphs_are_exact(size, num_edges, directed, loops, seed):
    edge_index, weight = random_graph(size or 1, num_edges * bool(size), seed, directed, seed % 3)
    weight = weight**8 if seed % 3 == 2 else weight
    transform = RSFPositionalEncoding(add_self_loops=loops, directed=directed)
    found = transform(Data(edge_index=edge_index, edge_weight=weight, num_nodes=size)).return_pe
    truth = dense_encoding(
        dense_weights(edge_index, weight, size, directed), transform.alpha, loops
    )
    assert found.shape == (size, 8)
    assert torch.allclose(found, truth.float(), rtol=1e-6, atol=0)


def test_it_is_the_generating_function_of_pygs_encoding():
    data = from_networkx(nx.petersen_graph())
    data.edge_index = data.edge_index[:, data.edge_index.sum(0) != 5]
    powers = T.AddRandomWalkPE(60)(data).random_walk_pe
    series = 0.3 + 0.3 * powers @ 0.7 ** torch.arange(1, 61)
    found = RSFPositionalEncoding(alpha=0.3, add_self_loops=False)(data).return_pe
    assert torch.allclose(found[:, 0], series)


def test_directed_walks_follow_the_edges_as_pygs_do():
    data = Data(
        edge_index=torch.tensor([[0, 0, 1, 2, 2, 3, 3], [1, 2, 2, 0, 3, 0, 1]]), num_nodes=4
    )
    series = 0.2 + 0.2 * T.AddRandomWalkPE(90)(data).random_walk_pe @ 0.8 ** torch.arange(1, 91)
    found = RSFPositionalEncoding(alpha=[0.2], add_self_loops=False, directed=True)(data).return_pe
    assert torch.allclose(found[:, 0], series)
    assert found[:, 0].tolist() == pytest.approx([0.372, 0.331, 0.427, 0.304], abs=5e-4)


def test_equal_molecules_get_equal_encodings_alone_or_in_any_batch():
    molecule = Data(edge_index=random_graph(25, 30)[0], num_nodes=25)
    shuffle = torch.randperm(25)
    renamed = Data(edge_index=shuffle[molecule.edge_index], num_nodes=25)
    large = Data(edge_index=grid_edges(25), num_nodes=625)
    transform = RSFPositionalEncoding(directed=False, num_forests=2)
    alone = transform(molecule).return_pe
    batch = transform(Batch.from_data_list([molecule] * 30 + [large, renamed])).to_data_list()
    assert all(torch.equal(graph.return_pe, alone) for graph in batch[:30])
    assert torch.equal(batch[-1].return_pe[shuffle], alone)


@pytest.mark.parametrize(
    ("edge_index", "directed", "loops"),
    [
        (torch.cat([path_edges(600), torch.tensor([[0], [550]])], 1), False, True),
        (grid_edges(25), False, False),
        (torch.tensor(list(nx.barabasi_albert_graph(600, 2, seed=0).edges)).T, False, True),
        (random_graph(620, 1500, directed=True)[0], True, False),
    ],
    ids=["ring with a tail", "grid", "hubs", "directed"],
)
@pytest.mark.parametrize("may_solve", [False, True])
def test_large_graphs_are_unbiased_and_within_five_percent(
    edge_index, directed, loops, may_solve, monkeypatch
):
    if not may_solve:
        monkeypatch.setattr(Eliminations, "cheaper_than", lambda *_: None)
    alphas, matrix = [0.5, 0.02], dense_weights(edge_index, None, 630, directed)
    transform = RSFPositionalEncoding(alpha=alphas, add_self_loops=loops, directed=directed)
    found = transform(Data(edge_index=edge_index, num_nodes=630)).return_pe
    error = found / dense_encoding(matrix, alphas, loops) - 1
    assert error.square().mean(0).sqrt().max() < 0.05
    assert error.mean(0).abs().max() < 0.01
    assert (error.abs().max() < 1e-6) == may_solve


@pytest.mark.slow
def test_pubmed_against_solves(real_graph):
    data, transform = real_graph("pubmed"), RSFPositionalEncoding()
    found, size = transform(data).return_pe, data.num_nodes
    links = scipy.sparse.csr_array((torch.ones(data.num_edges).double(), data.edge_index.numpy()))
    links += scipy.sparse.eye_array(size)
    scale = scipy.sparse.diags_array(links.sum(1) ** -0.5)
    matrix, errors = scipy.sparse.eye_array(size) - 0.98 * scale @ links @ scale, []
    for node in torch.randperm(size)[:60].tolist():
        column, _ = scipy.sparse.linalg.cg(matrix, (torch.arange(size) == node).double(), rtol=1e-3)
        errors.append(found[node, -1] / (0.02 * column[node]) - 1)
    assert torch.stack(errors).square().mean().sqrt() < 0.05


def test_where_it_writes():
    edge_index = random_graph(5, 6)[0]
    data = Data(x=torch.ones(5, dtype=torch.long), edge_index=edge_index)
    expected = RSFPositionalEncoding(alpha=torch.tensor([0.5, 0.25]), out="pe")(data).pe
    appended = RSFPositionalEncoding(alpha=[0.5, 0.25], out=None)(data).x
    assert torch.equal(appended, torch.cat([torch.ones(5, 1), expected], 1))
    typed = HeteroData({"a": {"num_nodes": 5}, ("a", "to", "a"): {"edge_index": edge_index}})
    assert torch.equal(RSFPositionalEncoding(alpha=[0.5, 0.25])(typed)["a"].return_pe, expected)
    assert sorted(data.keys()) == ["edge_index", "x"]


@pytest.mark.parametrize(
    "bad", [{"alpha": []}, {"alpha": [0.5, 1.5]}, {"alpha": "a"}, {"out": 3}, {"num_forests": 1}]
)
def test_bad_arguments_are_named(bad):
    with pytest.raises((ValueError, TypeError), match=f"'{next(iter(bad))}'"):
        RSFPositionalEncoding(**bad)


def test_the_repr_shows_what_changes_the_result():
    transform = RSFPositionalEncoding(alpha=(0.5, 0.1), add_self_loops=False)
    assert repr(transform) == "RSFPositionalEncoding(alpha=[0.5, 0.1], add_self_loops=False)"


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_it_is_appended_to_sparse_features_in_their_layout(layout):
    encode, x = RSFPositionalEncoding(out=None), torch.eye(2)
    edge_index = torch.tensor([[0, 1], [1, 0]])
    found = encode(Data(x=x.to_sparse(layout=layout), edge_index=edge_index)).x
    assert found.layout == layout
    assert torch.equal(found.to_dense(), encode(Data(x=x, edge_index=edge_index)).x)
