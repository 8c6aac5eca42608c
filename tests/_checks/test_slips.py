"""Slips that users make, and habits of other libraries, each with the right value or the fix."""

import warnings

import networkx as nx
import pytest
import scipy.sparse
import torch
from reference import dense_operator, dense_smooth, gaussian, random_graph
from torch_geometric.data import Data, HeteroData
from torch_geometric.nn import APPNP

import tg_rsf
from tg_rsf import transforms

EDGES, WEIGHT = random_graph(12, 30)
X = gaussian(12, 2)


def test_a_whole_data_object_is_refused_with_the_attribute_to_pass():
    data = Data(x=X, edge_index=EDGES)
    with pytest.raises(TypeError, match=r"'data\.edge_index'"):
        tg_rsf.Graph(data)
    with pytest.raises(TypeError, match=r"'data\.x'"):
        tg_rsf.smooth(data, EDGES)


def test_a_number_in_the_place_of_the_weights_names_what_was_meant():
    for graph in EDGES, tg_rsf.Graph(EDGES):
        with pytest.raises(ValueError, match=r"as in q=0\.5\.$"):
            tg_rsf.smooth(X, graph, 0.5)
    with pytest.raises(ValueError, match=r"as in num_nodes=12\.$"):
        tg_rsf.Graph(EDGES, 12)
    with pytest.raises(ValueError, match=r"as in hops=2\.$"):
        tg_rsf.diffuse(X, EDGES, 2, hops=1)
    with pytest.raises(ValueError, match=r"or leave it out\.$"):
        tg_rsf.nn.RSFPropagate()(X, EDGES, 0.5)


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph])
def test_a_networkx_graph_with_a_loop(kind):
    graph = nx.path_graph(4, kind)
    graph.add_edge(2, 2, weight=3.0)
    truth = dense_operator(torch.from_numpy(nx.to_numpy_array(graph)).T, alpha=0.2) @ X[:4]
    found = tg_rsf.exact(X[:4], graph, alpha=0.2, directed=graph.is_directed())
    torch.testing.assert_close(found, truth)


def test_scipys_entries_add_up_before_their_sign_is_checked():
    matrix = scipy.sparse.coo_array(([3.0, -1.0, 2.0], ([0, 0, 1], [1, 1, 0])))
    truth = dense_smooth(X[:2], torch.tensor([[0], [1]]), torch.tensor([2.0]))
    torch.testing.assert_close(tg_rsf.exact(X[:2], matrix), truth)
    assert matrix.nnz == 3
    with pytest.raises(ValueError, match=r"holds -2\.0"):
        tg_rsf.exact(X[:2], -matrix)


@pytest.mark.parametrize(("stored", "meant"), [([2.0, 0.5], 2.5), ([0.0], 1.0)])
def test_loops_add_up_and_one_of_weight_zero_is_none(stored, meant):
    """APPNP agrees once it is given the loop that the rule makes of them."""

    def with_loops(weights):
        index = torch.tensor([[0, 1, 1, 2, *[1] * len(weights)], [1, 0, 2, 1, *[1] * len(weights)]])
        return index, torch.tensor([1.0, 1.0, 1.0, 1.0, *weights]).double()

    truth = APPNP(K=200, alpha=0.2)(X[:3], *with_loops([meant]))
    torch.testing.assert_close(tg_rsf.exact(X[:3], *with_loops(stored), alpha=0.2), truth)


READERS = {
    "RSFPropagate": lambda **o: transforms.RSFPropagate(alpha=0.2, **o),
    "Diffuse": lambda **o: transforms.Diffuse(hops=2, **o),
    "RSFLabelPropagation": lambda **o: transforms.RSFLabelPropagation(mask=None, **o),
    "RSFFeaturePropagation": lambda **o: transforms.RSFFeaturePropagation(X > 1, **o),
    "RSFPositionalEncoding": transforms.RSFPositionalEncoding,
    "RSFSparsify": transforms.RSFSparsify,
    "RSFLoader": lambda **o: lambda data: tg_rsf.loader.RSFLoader(data, **o),
}


@pytest.mark.parametrize("make", READERS.values(), ids=READERS)
def test_weights_in_edge_attr_are_not_passed_over_in_silence(make):
    def data(**edges):
        return Data(x=X, y=torch.arange(12) % 3, edge_index=EDGES, **edges)

    for column in WEIGHT, WEIGHT[:, None]:
        with pytest.warns(UserWarning, match='edge_weight="edge_attr"'):
            make()(data(edge_attr=column))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*edge_attr")
        make(edge_weight="edge_attr")(data(edge_attr=WEIGHT))
        make(edge_weight=None)(data(edge_attr=WEIGHT))
        make()(data(edge_attr=WEIGHT, edge_weight=WEIGHT))
        make()(data(edge_attr=WEIGHT[:, None].repeat(1, 2)))


def test_the_advice_on_edge_attr_gives_the_weighted_result_for_several_relations_too():
    data = HeteroData({("a", "to", "a"): {"edge_index": EDGES, "edge_attr": WEIGHT}}, a={"x": X})
    with pytest.warns(UserWarning, match='edge_weight="edge_attr"'):
        transforms.RSFPropagate(edge_type="all")(data)
    found = transforms.RSFPropagate(edge_type="all", edge_weight="edge_attr", tol=1e-10)(data)
    torch.testing.assert_close(found["a"].x, dense_smooth(X, EDGES, WEIGHT))


def test_a_numpy_x_may_change_before_the_backward_pass():
    def gradient(function, spoil):
        q, x = torch.tensor(0.5).double().requires_grad_(), X.numpy().copy()
        out = function(x, EDGES, q=q, seed=0)
        x *= not spoil
        return torch.autograd.grad(getattr(out, "value", out).square().sum(), q)

    assert gradient(tg_rsf.estimate, True) == gradient(tg_rsf.smooth, False)


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="this torch lacks the tag")
def test_cuda_graphs_capture_none_of_our_ops():
    names = [name for name in torch._C._dispatch_get_all_op_names() if name.startswith("tg_rsf::")]
    assert len(names) >= 4
    for name in names:
        op = getattr(torch.ops.tg_rsf, name.removeprefix("tg_rsf::")).default
        assert torch.Tag.cudagraph_unsafe in op.tags, name
