"""What users pass without a second thought: other libraries' objects, and ends of ranges."""

import copy
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from reference import (
    assert_unbiased,
    dense_operator,
    dense_smooth,
    dense_weights,
    gaussian,
    path_edges,
    random_graph,
    relative_error,
)
from torch_geometric import EdgeIndex, Index
from torch_geometric.utils import coalesce, to_dense_adj

import tg_rsf
from tg_rsf.nn import RSFLabelPropagation, RSFPropagate

N = 12
EDGES, WEIGHTS = coalesce(*random_graph(N - 1, 30, directed=True))
X = gaussian(N, 3)
DENSE = to_dense_adj(EDGES, edge_attr=WEIGHTS, max_num_nodes=N)[0]


def as_networkx(kind, name=int):
    graph = kind()
    graph.add_nodes_from(map(name, range(N)))
    pairs = zip(EDGES.T.tolist(), WEIGHTS.tolist(), strict=True)
    graph.add_weighted_edges_from((name(a), name(b), w) for (a, b), w in pairs)
    return graph


GRAPHS = {
    "tensor": DENSE,
    "array": DENSE.numpy(),
    "frame": pd.DataFrame(DENSE.numpy()),
    "DiGraph": as_networkx(nx.DiGraph),
    "named nodes": as_networkx(nx.MultiDiGraph, str),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)
def test_dense_matrices_and_networkx(graph):
    expected = dense_smooth(X, EDGES, WEIGHTS, True, alpha=0.2)
    torch.testing.assert_close(tg_rsf.exact(X, graph, alpha=0.2, directed=True), expected)
    torch.testing.assert_close(
        tg_rsf.exact(X, tg_rsf.Graph(graph, directed=True), alpha=0.2), expected
    )


def test_gradients_reach_a_dense_matrix():
    matrix, weight = DENSE.clone().requires_grad_(), WEIGHTS.clone().requires_grad_()
    tg_rsf.exact(X, matrix, directed=True).backward(X)
    dense_smooth(X, EDGES, weight, True).backward(X)
    torch.testing.assert_close(matrix.grad[EDGES[0], EDGES[1]], weight.grad)


def test_networkx_sets_the_order_of_the_rows():
    graph = nx.Graph([(2, 0), (0, 1)])
    with pytest.raises(ValueError, match=r"lists node 2 in place 0.*nodes=sorted\(graph\)"):
        tg_rsf.exact(X[:3], graph)
    by_order = tg_rsf.exact(X[:3], nx.to_scipy_sparse_array(graph))
    torch.testing.assert_close(by_order, dense_smooth(X[:3], path_edges(3)))
    by_id = tg_rsf.exact(X[:3], nx.to_scipy_sparse_array(graph, sorted(graph)))
    torch.testing.assert_close(by_id, dense_smooth(X[:3], torch.tensor([[2, 0], [0, 1]])))
    named = nx.relabel_nodes(graph, str)
    torch.testing.assert_close(tg_rsf.exact(X[:3], named), by_order)
    assert tg_rsf.Graph(nx.Graph()).num_nodes == 0
    assert tg_rsf.Graph(nx.empty_graph(2)).num_nodes == 2
    with pytest.raises(TypeError, match="'weight' that is not a number"):
        tg_rsf.Graph(nx.Graph([(0, 1, {"weight": "heavy"})]))


def test_frames_of_mixed_columns():
    frame = pd.DataFrame({"a": [0.5, 2, 3], "b": [True, False, True], "c": [1, 2, 6]})
    x, path = torch.tensor([[0.5, 1, 1], [2, 0, 2], [3, 1, 6]]).double(), path_edges(3)
    for form in (frame, frame.convert_dtypes()):
        torch.testing.assert_close(tg_rsf.exact(form, path, directed=False), dense_smooth(x, path))
    gaps = frame.convert_dtypes()
    gaps.loc[1, ["b", "c"]] = pd.NA
    filled = tg_rsf.interpolate(gaps, gaps.notna(), path, directed=False, tol=1e-9)
    assert filled[1].tolist() == pytest.approx([2, 1, 3.5])
    with pytest.raises(TypeError, match=r"'x' is a DataFrame.*numeric and boolean columns"):
        tg_rsf.smooth(frame.assign(c=["1", "2", "6"]), path, directed=False)


def test_pygs_index_types():
    for size, expected in ((2, None), 6), ((None, 9), 9), ((None, None), 6):
        edges = EdgeIndex([[0, 1], [1, 5]], sparse_size=size)
        assert tg_rsf.Graph(edges, directed=False).num_nodes == expected
    filled = tg_rsf.interpolate(X, Index([3]), path_edges(N), directed=False, tol=1e-9)
    torch.testing.assert_close(filled, X[3].expand(N, 3))


@pytest.mark.parametrize("options", [{}, {"steps": 0}, {"tol": 1e-9}, {"add_self_loops": False}])
@pytest.mark.parametrize("directed", [False, True])
def test_a_teleport_of_one_is_the_identity_and_has_its_gradients(options, directed):
    def run(function, **options):
        leaves = [t.clone().requires_grad_() for t in (X, WEIGHTS, torch.ones(()).double())]
        out = function(leaves[0], EDGES, leaves[1], alpha=leaves[2], directed=directed, **options)
        return out, torch.autograd.grad(out, leaves, gaussian(N, 3, seed=1))

    found, loops = run(tg_rsf.smooth, **options), options.get("add_self_loops", True)
    assert torch.equal(found[0], X)
    torch.testing.assert_close(found, run(dense_smooth, add_self_loops=loops))
    assert not tg_rsf.estimate(X, EDGES, alpha=1, directed=directed, **options).stderr.any()


def test_a_dropout_of_one_leaves_no_edge():
    weight = WEIGHTS.clone().requires_grad_()
    out = RSFPropagate(q=0.5, dropout=1, directed=False)(X, EDGES, weight)
    out.backward(X)
    torch.testing.assert_close(out, X)
    assert not weight.grad.any()


def rbf_kernel(decades):
    """Points that drift ever further apart, so that the last degree is 10^-decades."""
    points = (torch.linspace(0, 1, 30).double() * (decades * np.log(10)) ** 0.5).cumsum(0)
    return (-((points[:, None] - points) ** 2)).exp().fill_diagonal_(0)


@pytest.mark.parametrize(
    "matrix",
    [rbf_kernel(268), rbf_kernel(320), 1e-268 * dense_weights(*random_graph(30, 60), 30)],
    ids=["wide", "subnormal", "all tiny"],
)
@pytest.mark.parametrize("sigma", [0.0, 0.5, 1.0])
def test_alpha_takes_degrees_of_any_scale(matrix, sigma):
    y, degree = gaussian(30, 3).abs(), matrix.sum(1)
    truth = dense_operator(matrix * 2.0**500, None, 0.1, False, 1 - sigma) @ y
    for num_forests in None, 4:
        layer = RSFLabelPropagation(sigma=sigma, num_forests=num_forests, seed=0)
        assert relative_error(layer(y, matrix), truth) < 0.02
    solver = RSFLabelPropagation(sigma=sigma, tol=1e-9)
    if degree.max() * (1e-145 if sigma == 0 else 1e-290) > degree[degree > 0].min():
        with pytest.raises(ValueError, match=r"span \d+ decades.*without 'tol'"):
            solver(y, matrix)
    else:
        assert relative_error(solver(y, matrix), truth) < 1e-9


def test_the_gradient_in_tiny_weights():
    def gradient(function, scale):
        weight = WEIGHTS.clone().requires_grad_()
        out = function(X, EDGES, weight * scale, directed=False, alpha=0.2, add_self_loops=False)
        return torch.autograd.grad(out, weight, X)

    torch.testing.assert_close(gradient(tg_rsf.exact, 1e-200), gradient(dense_smooth, 1.0))


@pytest.mark.parametrize("directed", [False, True])
def test_numpy_may_raise_on_every_floating_point_event(directed):
    edges, weight = random_graph(300, 900)
    weight = (weight * torch.where(edges.sum(0) % 5 == 0, 1e-300, 1.0)).requires_grad_()
    x, options = gaussian(300, 3), {"directed": directed, "seed": 0}
    y = torch.where(torch.arange(300) < 9, torch.arange(300) % 3, -1)
    for call in (
        lambda: tg_rsf.smooth(x.float(), edges, weight, alpha=0.1, **options),
        lambda: tg_rsf.smooth(x * 1e-200, edges, weight, tol=1e-6, **options),
        lambda: torch.autograd.grad(tg_rsf.smooth(x, edges, weight, **options), weight, x)[0],
        lambda: tg_rsf.estimate(x * 1e-200, edges, weight, **options).stderr,
        lambda: tg_rsf.interpolate(x, y >= 0, edges, fill_value=0.0, **options),
        lambda: tg_rsf.trace(edges, weight, q=1.0, **options).value,
        lambda: RSFLabelPropagation(**options).predict(y, edges, None, weight),
        lambda: RSFLabelPropagation(**options).uncertain(y, edges, None, weight),
    ):
        expected = call()
        with np.errstate(all="raise"):
            assert torch.equal(call(), expected)
            assert set(np.geterr().values()) == {"raise"}


def test_a_learned_alpha_stays_in_range_where_a_bare_parameter_does_not():
    def train(layer):
        optimizer = torch.optim.Adam(layer.parameters(), lr=0.5)
        for _ in range(30):
            optimizer.zero_grad()
            (layer(X, EDGES) - 1.2 * X).square().sum().backward()
            optimizer.step()

    with pytest.raises(ValueError, match="learn=True"):
        train(RSFPropagate(alpha=torch.nn.Parameter(torch.tensor(0.1)), directed=False))
    layer = RSFPropagate(alpha=0.1, learn=True, directed=False, seed=0)
    train(layer)
    assert 0.99 < layer.alpha <= 1
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(X, EDGES), layer(X, EDGES))
    layer.reset_parameters()
    assert layer.alpha.item() == pytest.approx(0.1)
    with pytest.raises(ValueError, match="'alpha' cannot be learned from this value"):
        RSFPropagate(alpha=1, learn=True)


def test_a_learned_q_for_each_node_compiles():
    torch._dynamo.reset()
    q = 0.2 + gaussian(N).abs().float()
    layer = RSFPropagate(q=q, learn=True, directed=False, tol=1e-9)
    found = torch.compile(layer, fullgraph=True, backend="aot_eager")(X, EDGES)
    expected = dense_smooth(X, EDGES, q=layer.log_q.exp())
    torch.testing.assert_close(layer.q, q)
    torch.testing.assert_close(*(torch.autograd.grad(z, layer.log_q, X) for z in (found, expected)))


@pytest.mark.parametrize("name", ["q", "alpha"])
def test_the_mean_of_the_incoming_gradient_adds_no_noise_on_directed_chains(name):
    edges, x = path_edges(200)[:, torch.arange(199) != 120], gaussian(200, 2)
    pooled = torch.where(torch.arange(200)[:, None] <= 120, 1.0, torch.tensor([-2.0, 3])).double()

    def gradient(function, incoming, **options):
        value = torch.tensor(0.05).double().requires_grad_()
        out = function(x, edges, directed=True, **{name: value}, **options)
        return torch.autograd.grad(out, value, incoming)[0]

    torch.testing.assert_close(gradient(tg_rsf.smooth, pooled), gradient(dense_smooth, pooled))
    mixed = pooled + gaussian(200, 2, seed=1)
    samples = [gradient(tg_rsf.smooth, mixed, seed=seed) for seed in range(40)]
    assert_unbiased(samples, gradient(dense_smooth, mixed))


def test_interpolate_takes_max_iter():
    x, ends, path = gaussian(200), [0, 199], path_edges(200)
    with pytest.raises(RuntimeError, match="did not converge"):
        tg_rsf.interpolate(x, ends, *random_graph(200, 900), tol=1e-12, max_iter=1)
    with pytest.raises(
        ValueError, match="'max_iter' limits the solver, which runs only with 'tol'"
    ):
        tg_rsf.interpolate(x, ends, path, directed=False, max_iter=100)
