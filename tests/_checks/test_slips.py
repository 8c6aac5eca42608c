"""Slips that users make, and habits of other libraries, each with the right value or the fix."""

import re

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
import torch
from reference import dense_operator, dense_smooth, gaussian, random_graph
from torch import Tensor
from torch_geometric.data import Data, HeteroData
from torch_geometric.explain.algorithm.utils import set_masks
from torch_geometric.nn import APPNP
from torch_geometric.utils import coalesce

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

    for flat in WEIGHT, WEIGHT.numpy():
        with pytest.raises(ValueError, match='edge_weight="edge_attr"'):
            make()(data(edge_attr=flat))
    make(edge_weight="edge_attr")(data(edge_attr=WEIGHT))
    make(edge_weight=None)(data(edge_attr=WEIGHT))
    make()(data(edge_attr=WEIGHT, edge_weight=WEIGHT))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("features", [WEIGHT[:, None], WEIGHT.long(), WEIGHT[:, None].repeat(1, 2)])
def test_features_of_edges_are_passed_over(features):
    found = transforms.RSFPropagate(tol=1e-10)(Data(x=X, edge_index=EDGES, edge_attr=features))
    torch.testing.assert_close(found.x, dense_smooth(X, EDGES))
    atom = Data(x=X[:1], edge_index=EDGES[:, :0], edge_attr=WEIGHT[:0])
    torch.testing.assert_close(transforms.RSFPropagate()(atom).x, X[:1])


def test_the_advice_on_edge_attr_gives_the_weighted_result_for_several_relations_too():
    data = HeteroData({("a", "to", "a"): {"edge_index": EDGES, "edge_attr": WEIGHT}}, a={"x": X})
    with pytest.raises(ValueError, match='edge_weight="edge_attr"'):
        transforms.RSFPropagate(edge_type="all")(data)
    found = transforms.RSFPropagate(edge_type="all", edge_weight="edge_attr", tol=1e-10)(data)
    torch.testing.assert_close(found["a"].x, dense_smooth(X, EDGES, WEIGHT))


def test_a_numpy_x_may_change_before_the_backward_pass():
    def gradient(function, spoil):
        q, x = torch.tensor(0.5).double().requires_grad_(), X.numpy().copy()
        out = function(x, EDGES, q=q, num_forests=4, seed=0)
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


def test_two_tuples_of_two_are_refused_and_other_small_lists_are_rows():
    graph = tg_rsf.Graph(EDGES)
    for pairs in [(0, 5), (2, 3)], ((0, 5), (2, 3)):
        for call in (
            lambda pairs: tg_rsf.resistance(graph, pairs=pairs),
            lambda pairs: tg_rsf.pagerank(graph, pairs=pairs),
        ):
            with pytest.raises(ValueError, match=r"'pairs' is two tuples.*\[\[0, 2\], \[5, 3\]\]"):
                call(pairs)
    with pytest.raises(ValueError, match="'pairs' is a 2 x 2 array of float"):
        tg_rsf.resistance(graph, pairs=[[0.0, 1.0], [1.0, 0.0]])
    for rows in [[0, 1], [2, 2]], np.array([(0, 1), (2, 2)]), [(0, 1, 1), (2, 2, 1)]:
        degree = tg_rsf.Graph(rows, directed=True).degree()
        assert (degree[0], degree[2]) == (0, 2)
    matrix = scipy.sparse.coo_array(np.array([[0.0, 3.0], [3.0, 0.0]]))
    assert tg_rsf.Graph(matrix).degree().tolist() == [3, 3]


@pytest.mark.parametrize("form", [torch.clone, Tensor.numpy, Tensor.tolist])
def test_the_advice_runs_on_what_the_user_passed(form):
    def follow(call, name, value, code):
        with pytest.raises(ValueError, match=code) as refusal:
            call(value)
        return call(eval(re.search(code, str(refusal.value))[1], {name: value, "numpy": np}))

    found = follow(lambda e: tg_rsf.exact(X, e), "edge_index", form(EDGES.T), "with '(.*)'")
    torch.testing.assert_close(found, dense_smooth(X, EDGES))
    if form is not Tensor.tolist:
        flags = form(torch.arange(12) % 2)
        found = follow(lambda k: tg_rsf.interpolate(X, k, EDGES), "known", flags, "which '(.*)'")
        assert torch.equal(found[1::2], X[1::2])


def test_a_graph_of_another_library_is_named_in_full():
    igraph = pytest.importorskip("igraph")
    graph = igraph.Graph([(0, 1), (1, 2)])
    with pytest.raises(TypeError, match=r"igraph\.Graph.*get_adjacency_sparse\(\)"):
        tg_rsf.smooth(X[:3], graph)
    found = tg_rsf.exact(X[:3], graph.get_adjacency_sparse())
    torch.testing.assert_close(found, dense_smooth(X[:3], torch.tensor([[0, 1], [1, 2]])))


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (tg_rsf.nn.RSFPropagate, "K"),
        (tg_rsf.nn.RSFHeteroPropagate, "K"),
        (tg_rsf.nn.RSFLabelPropagation, "num_layers"),
        (tg_rsf.nn.RSFCorrectAndSmooth, "num_smoothing_layers"),
        (transforms.RSFPropagate, "K"),
        (transforms.RSFFeaturePropagation, "num_iterations"),
    ],
)
def test_pygs_count_of_steps_is_explained(kind, name):
    with pytest.raises(TypeError, match=f"{kind.__name__} has no '{name}': it gives the limit"):
        kind(**{name: 10})


@pytest.mark.parametrize("strength", [{"q": 0.5}, {"alpha": 0.2}])
@pytest.mark.parametrize("seed", range(4))
def test_a_weight_of_zero_is_no_edge_and_leaves_its_reverse_whole(seed, strength):
    edges, weight = coalesce(*random_graph(5, 25, seed, directed=True))
    is_kept = gaussian(len(weight), seed=seed) > -0.3
    weight = (weight * is_kept).requires_grad_()
    found = tg_rsf.exact(X[:5], edges, weight, directed=False, **strength)
    expected = dense_smooth(X[:5], edges[:, is_kept], weight[is_kept], **strength)
    torch.testing.assert_close(found, expected)
    ours, theirs = (torch.autograd.grad(out, weight, X[:5])[0] for out in (found, expected))
    torch.testing.assert_close(ours[is_kept], theirs[is_kept])

    weight = weight.detach()
    chunked = tg_rsf.Graph.from_chunks([(edges, weight)], num_nodes=5, directed=False)
    torch.testing.assert_close(tg_rsf.exact(X[:5], chunked, **strength), expected)
    options = {"directed": False, "tol": 1e-10, **strength}
    masked = tg_rsf.nn.RSFPropagate(**options)
    set_masks(masked, torch.ones_like(weight), edges, apply_sigmoid=False)
    torch.testing.assert_close(masked(X[:5], edges, weight), expected)
    relations = {("a", "to", "a"): edges, ("a", "rev_to", "a"): edges.flip(0)}
    for count in 1, 2:
        used = dict(list(relations.items())[:count])
        layer = tg_rsf.nn.RSFHeteroPropagate(**options)
        out = layer({"a": X[:5]}, used, dict.fromkeys(used, weight))
        torch.testing.assert_close(out["a"], expected)


def test_a_mask_of_zero_on_one_direction_still_takes_half():
    edges = torch.tensor([[0, 1], [1, 0]])
    layer = tg_rsf.nn.RSFPropagate(q=1.0, tol=1e-10)
    set_masks(layer, torch.tensor([1.0, 0.0]), edges, apply_sigmoid=False)
    torch.testing.assert_close(layer(X[:2], edges), dense_smooth(X[:2], edges, torch.ones(2) / 2))
