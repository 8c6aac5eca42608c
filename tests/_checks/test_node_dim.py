"""Layers take a batch `[B, N, F]` as PyG's do, and functions refuse one."""

import pickle

import pytest
import torch
from reference import dense_smooth, gaussian, path_edges
from torch_geometric.data import Data
from torch_geometric.nn import APPNP
from torch_geometric.utils import to_undirected

import tg_rsf
from tg_rsf import transforms
from tg_rsf.nn import RSFHeteroPropagate, RSFPropagate

PATH = to_undirected(path_edges(6))
FUNCTIONS = {
    "smooth": tg_rsf.smooth,
    "exact": tg_rsf.exact,
    "estimate": tg_rsf.estimate,
    "interpolate": lambda x, edges: tg_rsf.interpolate(x, x > 0, edges),
    "diffuse": lambda x, edges: tg_rsf.diffuse(x, edges, hops=1),
}


@pytest.mark.parametrize("shape", [(4, 6, 2), (6, 6, 2), (9, 6, 2), (2, 3, 6, 2), (6, 2), (6,)])
def test_layers_find_the_nodes_where_appnp_does(shape):
    x = gaussian(*shape)
    expected = APPNP(200, 0.2)(x if x.dim() > 1 else x[:, None], PATH).view(shape)
    for graph in PATH, tg_rsf.Graph(PATH):
        torch.testing.assert_close(RSFPropagate(alpha=0.2, tol=1e-9)(x, graph), expected)
    found = RSFHeteroPropagate(alpha=0.2, tol=1e-9)({"a": x}, {("a", "to", "a"): PATH})
    torch.testing.assert_close(found["a"], expected)


def test_a_type_without_features_gets_a_batch_too():
    x, edges = gaussian(4, 6, 2), {("a", "to", "b"): PATH // torch.tensor([[1], [2]])}
    layer = RSFHeteroPropagate(directed=False, tol=1e-9)
    expected = torch.stack([layer({"a": one}, edges)["b"] for one in x])
    torch.testing.assert_close(layer({"a": x}, edges)["b"], expected)


def test_nodes_that_come_first_need_node_dim():
    x = gaussian(6, 3, 2)
    for graph in PATH, tg_rsf.Graph(PATH), torch.eye(6).to_sparse():
        with pytest.raises(ValueError, match="pass node_dim=0"):
            RSFPropagate()(x, graph)
    layer = RSFPropagate(node_dim=0, tol=1e-9)
    torch.testing.assert_close(layer(x, PATH), dense_smooth(x, PATH))
    assert repr(layer) == "RSFPropagate(node_dim=0, tol=1e-09)"


def test_a_layer_that_was_stored_with_the_nodes_first_keeps_them_there():
    old = RSFPropagate(node_dim=0, tol=1e-9)
    del old._usual_node_dim
    layer, x = pickle.loads(pickle.dumps(old)), gaussian(6, 6, 2)
    torch.testing.assert_close(layer(x, PATH), dense_smooth(x, PATH))
    assert repr(layer) == "RSFPropagate(tol=1e-09)"


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_functions_refuse_a_batch(function):
    for graph in PATH, PATH.numpy(), tg_rsf.Graph(PATH), torch.eye(6).to_sparse():
        for size in 4, 9:
            with pytest.raises(ValueError, match=r"movedim\(-2, 0\)"):
                function(gaussian(size, 6, 2), graph)
    function(gaussian(6, 8, 2), PATH)
    function(gaussian(9, 4, 2), PATH)
    function(gaussian(9, 6, 2), tg_rsf.Graph(PATH, num_nodes=9))


def test_a_smoother_and_a_compiled_function_refuse_it_too():
    torch._dynamo.reset()
    compiled = torch.compile(
        lambda x: tg_rsf.smooth(x, PATH, tol=1e-9), fullgraph=True, backend="aot_eager"
    )
    for function in tg_rsf.Smoother(PATH, tol=1e-9), compiled:
        with pytest.raises(ValueError, match=r"movedim\(-2, 0\)"):
            function(gaussian(9, 6, 2))
        x = gaussian(6, 8, 2)
        torch.testing.assert_close(function(x), dense_smooth(x, PATH))


def test_where_the_nodes_are_known_to_come_first_isolated_ones_are_no_doubt():
    x = gaussian(9, 6, 2)
    data, expected = Data(x=x, edge_index=PATH), dense_smooth(x, PATH)
    torch.testing.assert_close(transforms.RSFPropagate(tol=1e-9)(data).x, expected)
    torch.testing.assert_close(RSFPropagate(node_dim=0, tol=1e-9)(x, PATH), expected)
    mapped = torch.vmap(lambda one: tg_rsf.exact(one, PATH), in_dims=1, out_dims=1)
    torch.testing.assert_close(mapped(x), expected)
    assert torch.equal(transforms.RSFFeaturePropagation()(data).x, x)
    assert torch.equal(transforms.Diffuse(hops=0)(data).x, x)
