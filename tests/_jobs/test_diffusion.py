"""Hops and heat, against PyG, SciPy and dense matrices."""

import copy
import pickle
import weakref

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import dense_weights, gaussian, path_edges, random_graph, relative_error
from scipy.sparse.linalg import expm_multiply
from torch_geometric import transforms as T
from torch_geometric.data import Batch, Data, HeteroData
from torch_geometric.data.dataset import _repr
from torch_geometric.nn import LightGCN, SGConv, SSGConv
from torch_geometric.nn.conv.gcn_conv import gcn_norm
from torch_geometric.utils import coalesce, to_undirected

import tg_rsf
from tg_rsf import diffuse
from tg_rsf.transforms import Diffuse

EDGES, WEIGHTS = coalesce(*random_graph(30, 40))
X = gaussian(32, 5)


def normalised(edge_index, weight, size, directed=False, add_self_loops=True):
    matrix = dense_weights(edge_index, weight, size, directed)
    matrix = matrix + add_self_loops * torch.diag(matrix.diagonal() == 0)
    scale = matrix.sum(1).rsqrt().nan_to_num(posinf=0)
    return scale[:, None] * matrix * scale


def dense_heat(matrix, t):
    return torch.linalg.matrix_exp(t * (matrix - torch.eye(len(matrix))))


def scipy_heat(x, edge_index, weight, t, add_self_loops=True):
    size, options = len(x), {"add_self_loops": add_self_loops, "dtype": torch.float64}
    (source, target), values = gcn_norm(edge_index, weight, size, **options)
    matrix = scipy.sparse.csr_array((values.numpy(), (target, source)), (size, size))
    exponent = t * (matrix - scipy.sparse.eye_array(size))
    return torch.from_numpy(expm_multiply(exponent, x.double().numpy()))


@settings(max_examples=60)
@given(
    st.integers(1, 25),
    st.integers(0, 50),
    st.sampled_from([(), (3,), (2, 2)]),
    st.booleans(),
    st.booleans(),
    st.sampled_from([None, 1, 12]),
    st.lists(st.integers(0, 7), min_size=1, max_size=4),
    st.floats(0, 60),
)
def test_it_is_the_dense_power_and_exponential(size, count, shape, directed, loops, power, hops, t):
    edge_index, weight = random_graph(size, count, count, directed=True)
    weight, x = power and weight**power, gaussian(size, *shape)
    matrix, before = normalised(edge_index, weight, size, directed, loops), x.clone()
    options = {"add_self_loops": loops, "directed": directed}
    found = diffuse(x, edge_index, weight, hops=hops, **options)
    found += diffuse(x, edge_index, weight, t=[t, 0], **options)
    maps = [*(matrix.matrix_power(k) for k in hops), dense_heat(matrix, t), dense_heat(matrix, 0)]
    for values, operator in zip(found, maps, strict=True):
        torch.testing.assert_close(values, torch.tensordot(operator, x, 1), rtol=1e-8, atol=1e-8)
    assert len({values.data_ptr() for values in [x, *found]}) == len(found) + 1
    assert torch.equal(x, before)


@pytest.mark.parametrize("directed", [None, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_it_gives_the_values_of_sign_and_sgconv(directed, weighted):
    edge_index, weight = coalesce(*random_graph(300, 600, directed=bool(directed)))
    x, weight = gaussian(303, 37, dtype=torch.float32), weight.float() if weighted else None
    data = Data(x=x, edge_index=edge_index, edge_weight=weight)
    found = Diffuse(hops=range(1, 4), add_self_loops=False, directed=directed)(data)
    torch.testing.assert_close(found.to_dict(), T.SIGN(3)(data).to_dict())
    conv = SGConv(37, 4, K=3)
    found = conv.lin(diffuse(x, edge_index, weight, hops=3, directed=directed))
    torch.testing.assert_close(found, conv(x, edge_index, weight))


@pytest.mark.parametrize("weighted", [False, True])
def test_it_gives_the_values_of_ssgconv(weighted):
    x, weight = X.float(), WEIGHTS.float() if weighted else None
    conv = SSGConv(5, 4, alpha=0.1, K=3)
    hops = diffuse(x, EDGES, weight, hops=range(1, 4))
    torch.testing.assert_close(conv.lin(0.1 * x + 0.9 * sum(hops) / 3), conv(x, EDGES, weight))


@pytest.mark.parametrize("weighted", [False, True])
def test_it_gives_the_embeddings_of_lightgcn_and_their_gradient(weighted):
    model, weight = LightGCN(32, 5, num_layers=3), WEIGHTS.float() if weighted else None
    x = model.embedding.weight
    found = sum(diffuse(x, EDGES, weight, hops=range(4), add_self_loops=False)) / 4
    expected = model.get_embedding(EDGES, weight)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(z, x, X.float()) for z in (found, expected)))


@pytest.mark.parametrize("batched", [False, True])
def test_molecules_get_the_values_of_sign(batched):
    graphs = [
        Data(gaussian(n, 7, seed=n).float(), coalesce(random_graph(n, n, n, weighted=False)[0]))
        for n in range(10, 30)
    ]
    ours = Diffuse(hops=[1, 2], add_self_loops=False)
    found = ours(Batch.from_data_list(graphs)).to_data_list() if batched else map(ours, graphs)
    for data, expected in zip(found, map(T.SIGN(2), graphs), strict=True):
        torch.testing.assert_close((data.x1, data.x2), (expected.x1, expected.x2))


@pytest.mark.parametrize(
    ("name", "directed", "t"),
    [
        ("citeseer", False, 30),
        pytest.param("github", False, 3, marks=pytest.mark.slow),
        ("polblogs", True, 30),
        ("cora", False, 200),
    ],
)
def test_heat_in_single_precision_is_scipys(real_graph, name, directed, t):
    data = real_graph(name)
    edge_index = coalesce(data.edge_index) if directed else to_undirected(data.edge_index)
    # Noise, of which little is left, and an offset, which a hub adds up many times.
    x = gaussian(data.num_nodes, 2, dtype=torch.float32) + torch.tensor([0, 300])
    found = diffuse(x, edge_index, t=t, directed=directed)
    expected = scipy_heat(x, edge_index, None, t)
    assert max(map(relative_error, found.T, expected.T)) < 1e-5


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_single_precision_holds_weights_and_features_of_any_scale(scale):
    edge_index, weight = to_undirected(path_edges(60), scale * 10 ** (4 * gaussian(59)))
    x = (scale * gaussian(60, 3)).float()
    expected = dense_heat(normalised(edge_index, weight, 60, add_self_loops=False), 3) @ x.double()
    found = diffuse(x, edge_index, weight, t=3, add_self_loops=False)
    assert relative_error(found, expected) < 1e-6


def test_a_long_time_reaches_the_stationary_vector():
    x, root = gaussian(50, dtype=torch.float32), torch.tensor([2.0, *[3] * 48, 2]).double().sqrt()
    found = diffuse(x, path_edges(50), t=1e5, directed=False)
    assert relative_error(found, root * (root @ x.double()) / (root @ root)) < 1e-5


def test_many_columns_on_several_threads(threads):
    edge_index, weight = coalesce(*random_graph(6000, 20000))
    x, graph = gaussian(6000, 70, dtype=torch.float32), tg_rsf.Graph(edge_index, weight, 6000)
    expected = T.SIGN(3)(Data(x=x, edge_index=edge_index, edge_weight=weight.float()))
    for count in 1, 3:
        threads(count)
        found = diffuse(x, graph, hops=[3, 1], add_self_loops=False)
        torch.testing.assert_close(found, [expected.x3, expected.x1])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.int64])
def test_narrow_dtypes_are_rounded_once(dtype):
    x = (10 * X).to(dtype)
    found = diffuse(x, EDGES, hops=[1, 4])[1]
    assert found.dtype == (dtype if dtype.is_floating_point else torch.float32)
    expected = normalised(EDGES, None, 32).matrix_power(4) @ x.double()
    assert (
        relative_error(found, expected)
        < 1.2 * relative_error(expected.to(found.dtype), expected) + 3e-7
    )


@pytest.mark.parametrize("shape", [(0,), (0, 3), (4, 0)])
def test_nothing_to_diffuse(shape):
    assert diffuse(torch.zeros(shape), EDGES[:, :0], t=1).shape == shape


@pytest.mark.parametrize("amount", [{"hops": [2, 0, 3]}, {"t": [1.5, 0.5]}])
@pytest.mark.parametrize("loops", [False, True])
def test_derivatives_on_a_directed_graph(amount, loops):
    edges = random_graph(4, 5, directed=True)

    def run(x):
        return torch.stack(diffuse(x, *edges, directed=True, add_self_loops=loops, **amount))

    x = gaussian(5).requires_grad_()
    assert torch.autograd.gradcheck(run, x, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(run, x)
    for jacobian in torch.func.jacrev, torch.func.jacfwd:
        torch.testing.assert_close(jacobian(run)(x), run(torch.eye(5).double()))


def test_results_can_be_changed_in_place_and_left_unused():
    x, matrix = X.clone().requires_grad_(), normalised(EDGES, None, 32)
    diffuse(x, EDGES, hops=[1, 2, 5])[1].mul_(3).backward(X)
    torch.testing.assert_close(x.grad, 3 * matrix @ matrix @ X)


def test_a_graph_keeps_its_set_up_and_frees_it():
    graph = tg_rsf.Graph(EDGES, num_nodes=32)
    for loops in True, False, True:
        expected = normalised(EDGES, None, 32, add_self_loops=loops) @ X
        torch.testing.assert_close(diffuse(X, graph, hops=1, add_self_loops=loops), expected)
    topology = weakref.ref(graph._topology)
    del graph
    assert topology() is None


def test_a_gradient_that_overflowed_is_passed_on():
    x = X.clone().requires_grad_()
    diffuse(x, EDGES, hops=2).backward(torch.full_like(x, torch.inf))
    assert x.grad.isnan().all()


def test_it_runs_inside_a_compiled_model():
    def model(x):
        return diffuse(2 * x, EDGES, hops=2).relu()

    torch.testing.assert_close(torch.compile(model, backend="eager")(X), model(X))


def test_the_transform_on_a_matrix_and_on_a_batch():
    data, transform = Data(x=X, edge_index=EDGES, edge_weight=WEIGHTS), Diffuse(t=2, out="z")
    expected = dense_heat(normalised(EDGES, WEIGHTS, 32), 2) @ X
    batch = transform(Batch.from_data_list([data, data]))
    for out in transform(T.ToSparseTensor()(data)), *batch.to_data_list():
        torch.testing.assert_close(out.z, expected)
    assert "z" not in data


def test_the_transform_across_node_types():
    data, edge_index = HeteroData(), torch.tensor([[0, 1, 1, 2], [0, 0, 1, 1]])
    data["user"].x, data["user", "rates", "item"].edge_index = X[:3], edge_index
    out = Diffuse(hops=[1, 2], edge_type="all")(T.ToUndirected()(data))
    matrix = normalised(edge_index + torch.tensor([[0], [3]]), None, 5)
    torch.testing.assert_close(out["item"].x1, matrix[3:, :3] @ X[:3])
    torch.testing.assert_close(out["user"].x2, (matrix @ matrix)[:3, :3] @ X[:3])


def test_the_fingerprint_sees_every_option():
    changes = {"add_self_loops": False, "attr": "pos", "out": "z", "edge_weight": None}
    changes |= {"edge_type": "all", "directed": True}
    transforms = [Diffuse(hops=2), Diffuse(hops=[2]), Diffuse(t=2), Diffuse(t=np.arange(2.0))]
    transforms += [Diffuse(hops=2, **{name: value}) for name, value in changes.items()]
    assert len({_repr(transform) for transform in transforms}) == len(transforms)
    for transform in transforms:
        assert _repr(pickle.loads(pickle.dumps(transform))) == _repr(copy.deepcopy(transform))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"hops": None}, "one of 'hops'"),
        ({"t": 1.0}, "one of 'hops'"),
        ({"hops": -1}, "'hops' is -1"),
        ({"hops": [1, 2.5]}, "'hops' is 2.5"),
        ({"hops": True}, "'hops' is True"),
        ({"hops": []}, "'hops' is an empty list"),
        ({"hops": None, "t": -1}, "'t' is -1"),
        ({"hops": None, "t": float("inf")}, "'t' is inf"),
        ({"hops": None, "t": torch.ones((), requires_grad=True)}, "'t' requires grad"),
        ({"edge_weight": WEIGHTS.clone().requires_grad_()}, "'edge_weight' requires grad"),
        ({"edge_weight": 1e-300 * WEIGHTS, "add_self_loops": False}, "too small to normalise"),
        ({"edge_index": path_edges(5)}, "not symmetric"),
        ({"edge_index": EDGES + 5}, "only 32 nodes"),
        ({"edge_index": tg_rsf.Graph(EDGES)}, "num_nodes=32"),
        ({"x": X / 0, "hops": [3, 1]}, "'x' holds"),
        ({"add_self_loops": None}, "'add_self_loops' is None"),
    ],
)
def test_errors(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        diffuse(**{"x": X, "edge_index": EDGES, "hops": 1, **arguments})


@pytest.mark.parametrize("name", ["hops", "t"])
@pytest.mark.parametrize("values", [range(10**9), range(10**30), np.broadcast_to(1, 10**9)])
def test_an_endless_list_is_refused_before_it_is_read(name, values):
    with pytest.raises(ValueError, match=f"'{name}' has over 1,000,000 values.*limit of"):
        Diffuse(**{name: values})
