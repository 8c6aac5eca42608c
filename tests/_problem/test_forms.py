"""Every ordinary form of input gives the result of the clean form."""

import copy
import io
import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import dense_smooth, gaussian, path_edges, random_graph, relative_error
from torch_geometric import EdgeIndex
from torch_geometric.utils import coalesce, to_scipy_sparse_matrix, to_torch_csr_tensor

import tg_rsf

N = 30
EDGES = coalesce(random_graph(N - 2, 70, directed=True)[0])
WEIGHTS = torch.randint(1, 5, (EDGES.size(1),), generator=torch.Generator().manual_seed(0)).float()
X = gaussian(N, 6, dtype=torch.float32)
SHUFFLE = gaussian(EDGES.size(1)).argsort()
ADJ_T = to_torch_csr_tensor(EDGES.flip(0), WEIGHTS, N)
SCIPY = to_scipy_sparse_matrix(EDGES, WEIGHTS, N)


def read_only(tensor):
    array = tensor.numpy().copy()
    array.flags.writeable = False
    return array


GRAPH_FORMS = {
    "int32": (EDGES.int(), WEIGHTS),
    "uint8": (EDGES.byte(), WEIGHTS),
    "whole floats": (EDGES.float(), WEIGHTS),
    "shuffled": (EDGES[:, SHUFFLE], WEIGHTS[SHUFFLE]),
    "not contiguous": (EDGES.T.contiguous().T, WEIGHTS.repeat_interleave(2)[::2]),
    "EdgeIndex": (EdgeIndex(EDGES, sparse_size=(N, N)), WEIGHTS),
    "COO": (ADJ_T.to_sparse_coo(), None),
    "CSR": (ADJ_T, None),
    "CSC": (ADJ_T.to_sparse_csc(), None),
    "SciPy matrix": (SCIPY, None),
    "SciPy array": (scipy.sparse.csc_array(SCIPY), None),
    "NumPy": (read_only(EDGES), read_only(WEIGHTS)),
    "NumPy, reversed": (EDGES.numpy().astype(">u4")[:, ::-1], WEIGHTS.numpy()[::-1]),
    "lists": (EDGES.tolist(), WEIGHTS.tolist()),
    "duplicates": (EDGES.repeat(1, 2), torch.cat([WEIGHTS / 4, WEIGHTS * 3 / 4])),
    "repeats for weights": (EDGES.repeat_interleave(WEIGHTS.long(), 1), None),
    "zero weights": (
        torch.cat([EDGES, torch.tensor([[29, 28], [3, 28]])], 1),
        torch.cat([WEIGHTS, torch.zeros(2)]),
    ),
    "integer weights": (EDGES, WEIGHTS.long()),
    "bfloat16 weights": (EDGES, WEIGHTS.bfloat16()),
    "a column of weights": (EDGES, WEIGHTS[:, None]),
}


def smooth(x=X, edge_index=EDGES, weight=WEIGHTS, **options):
    return tg_rsf.smooth(
        x, edge_index, weight, **{"alpha": 0.1, "directed": True, **options}, seed=0
    )


@pytest.mark.parametrize("form", GRAPH_FORMS.values(), ids=GRAPH_FORMS)
def test_forms_of_graphs(form):
    assert torch.equal(smooth(X, *form), smooth())
    assert torch.equal(smooth(X, tg_rsf.Graph(*form, N, directed=True), None), smooth())


def test_weights_of_one_are_no_weights():
    assert torch.equal(smooth(weight=torch.ones_like(WEIGHTS)), smooth(weight=None))


def test_directed_false_mirrors_single_edges_and_averages_pairs():
    edge_index = torch.tensor([[0, 1, 2, 2, 3, 3], [1, 2, 1, 3, 2, 3]])
    weight = torch.tensor([2.0, 1.0, 3.0, 4.0, 0.0, 5.0])
    clean = torch.tensor([[0, 1, 1, 2, 2, 3, 3], [1, 0, 2, 1, 3, 2, 3]])
    expected = smooth(X[:4], clean, torch.tensor([2.0] * 4 + [4.0, 4.0, 5.0]), directed=None)
    assert torch.equal(smooth(X[:4], edge_index, weight, directed=False), expected)


def test_weights_symmetric_up_to_rounding():
    edge_index, weight = random_graph(N, 50)
    rounded = weight.float() * (1 + 2e-7 * gaussian(100).float())
    found, expected = (tg_rsf.exact(X, edge_index, w) for w in (rounded, weight))
    torch.testing.assert_close(found, expected)


FEATURE_FORMS = {
    "not contiguous": X.T.contiguous().T,
    "read-only": read_only(X),
    "sparse COO": X.to_sparse(),
    "sparse CSR": X.to_sparse_csr(),
    "SciPy": scipy.sparse.csr_matrix(X.numpy()),
}


@pytest.mark.parametrize("x", FEATURE_FORMS.values(), ids=FEATURE_FORMS)
def test_forms_of_features(x):
    assert torch.equal(smooth(x), smooth())


def test_shapes_of_features():
    assert torch.equal(smooth(X[:, 0]), smooth()[:, 0])
    assert torch.equal(smooth(X.view(N, 2, 3)), smooth().view(N, 2, 3))
    assert smooth(X[:, :0]).shape == (N, 0)


@pytest.mark.parametrize("dtype", [torch.half, torch.bfloat16, torch.long, torch.uint8, torch.bool])
def test_dtypes_of_features(dtype):
    x = (3 * X).clamp(min=0).to(dtype)
    found = smooth(x)
    assert found.dtype == (dtype if dtype.is_floating_point else torch.float32)
    assert torch.equal(found, smooth(x.float()).to(found.dtype))


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("function", [tg_rsf.smooth, tg_rsf.exact])
def test_float32_at_the_ends_of_its_range(function, scale):
    edges, truth = (EDGES, WEIGHTS), dense_smooth(X, EDGES, WEIGHTS, q=1.0)
    assert relative_error(function(X * scale, *edges, directed=False), truth * scale) < 0.02
    assert (
        relative_error(function(X, EDGES, WEIGHTS * scale, q=scale, directed=False), truth) < 0.02
    )


@pytest.mark.parametrize("size", [0, 1, 5])
@pytest.mark.parametrize("function", [tg_rsf.smooth, tg_rsf.exact])
@pytest.mark.parametrize("directed", [None, True])
def test_no_edges(size, function, directed):
    x, empty = X[:size], torch.empty(2, 0, dtype=torch.long)
    torch.testing.assert_close(function(x, empty, q=2.0, directed=directed), x)
    torch.testing.assert_close(
        function(x, empty, alpha=0.2, directed=directed), x, rtol=0.02, atol=0
    )
    found = function(x, empty, torch.empty(0), alpha=0.2, add_self_loops=False, directed=directed)
    torch.testing.assert_close(found, 0.2 * x)
    forests = tg_rsf.sample_forests(empty, q=1.0, num_nodes=size, directed=directed)
    assert forests.root.tolist() == [list(range(size))] * 8


def test_the_callers_data_is_never_changed():
    arguments = X.double(), EDGES.repeat(1, 3).int(), WEIGHTS.repeat(3).double(), gaussian(N) ** 2
    before = copy.deepcopy(arguments)
    for function in (tg_rsf.smooth, tg_rsf.exact):
        function(*arguments[:3], q=arguments[3], directed=False).zero_()
    assert all(torch.equal(a, b) for a, b in zip(arguments, before, strict=True))


@pytest.mark.parametrize("dtype", [np.uint32, np.int64])
def test_a_graph_is_a_snapshot(dtype):
    edge_index, weight = EDGES.numpy().astype(dtype), WEIGHTS.double()
    graph = tg_rsf.Graph(edge_index, weight, N, directed=True)
    edge_index.fill(10**9)
    weight.fill_(torch.nan)
    assert torch.equal(smooth(X, graph, None), smooth())


@pytest.mark.parametrize("directed", [False, True])
def test_a_graph_survives_storage(directed):
    graph = tg_rsf.Graph(*random_graph(600, 1500, directed=True), 603, directed)
    file, x = io.BytesIO(), gaussian(603)
    torch.save(graph, file)
    file.seek(0)
    for twin in (pickle.loads(pickle.dumps(graph)), torch.load(file), copy.deepcopy(graph)):
        assert repr(twin) == repr(graph)
        assert torch.equal(tg_rsf.smooth(x, twin, seed=0), tg_rsf.smooth(x, graph, seed=0))


def test_a_graph_follows_a_changing_strength():
    graph = tg_rsf.Graph(path_edges(N), directed=False)
    for strength in ({"q": 0.5}, {"alpha": 0.5}, {"alpha": 0.5, "add_self_loops": False}, {"q": 2}):
        expected = dense_smooth(X, path_edges(N), **strength)
        torch.testing.assert_close(tg_rsf.exact(X.double(), graph, **strength), expected)


@st.composite
def problems(draw):
    size = draw(st.integers(1, 12))
    ids = st.integers(0, size - 1)
    weights = st.sampled_from([0.0, 0.01, 0.5, 1.0, 3.0, 20.0])
    edges = draw(st.lists(st.tuples(ids, ids, weights), max_size=30))
    edge_index = torch.tensor([edge[:2] for edge in edges], dtype=torch.long).view(-1, 2).T
    weight = torch.tensor([edge[2] for edge in edges]) if draw(st.booleans()) else None
    strength = draw(
        st.fixed_dictionaries({"q": st.floats(0.2, 100)})
        | st.fixed_dictionaries({"alpha": st.floats(0.03, 0.97), "add_self_loops": st.booleans()})
        | st.builds(lambda seed: {"q": 0.2 + gaussian(size, seed=seed) ** 4}, st.integers(0, 99))
    )
    shape = draw(st.sampled_from([(), (1,), (3,), (2, 4), (37,)]))
    dtype = draw(st.sampled_from([torch.float32, torch.float64]))
    x = gaussian(size, *shape, seed=draw(st.integers(0, 99)), dtype=dtype)
    return x, edge_index, weight, draw(st.booleans()), strength


@settings(max_examples=300)
@given(problems(), st.sampled_from([None, "root"]), st.integers(0, 2**64 - 1))
def test_any_problem_agrees_with_a_dense_solve(problem, estimator, seed):
    *arguments, directed, strength = problem
    x, truth = arguments[0], dense_smooth(*arguments, directed, **strength)
    scale = max(x.norm(), truth.norm())
    converged = tg_rsf.exact(*arguments, directed=directed, **strength)
    assert (converged - truth).norm() <= (2e-6 if x.dtype == torch.float32 else 1e-10) * scale
    options = {"estimator": estimator, "seed": seed, "num_forests": 32}
    found = tg_rsf.smooth(*arguments, directed=directed, **strength, **options)
    assert (found.shape, found.dtype) == (x.shape, x.dtype)
    assert (found - truth).norm() <= 0.05 * scale
