"""The torch backend against the numba one, on the same forests. On CUDA too, if there is one."""

import gc
import weakref
from functools import partial

import numpy as np
import pytest
import scipy.sparse
import torch
from devices import DEVICES, GRAPHS, counting, serving, torch_only, with_gradient
from hard_graphs import grid_with_heavy_leaf
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import dense_smooth, gaussian, path_edges, random_graph, relative_error

import tg_rsf
from tg_rsf._cuda import backend as operators
from tg_rsf._cuda import backend as sparse
from tg_rsf._cuda import estimator as forests
from tg_rsf._cuda.backend import DeviceMatrix, TorchBackend
from tg_rsf._cuda.estimator import DeviceEstimator
from tg_rsf._linalg.backend import Terms
from tg_rsf._linalg.operators import JacobiOperator, SchurOperator
from tg_rsf._linalg.polynomial import Relaxation
from tg_rsf._runtime.arrays import DOUBLE, Csr
from tg_rsf._runtime.executor import Executor
from tg_rsf._solve import route
from tg_rsf.nn import RSFCorrectAndSmooth, RSFLabelPropagation, RSFPropagate

EDGES, WEIGHT = random_graph(80, 200)
X = gaussian(80, 5)

pytestmark = pytest.mark.usefixtures("never_dense")


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param not in DEVICES:
        pytest.skip("needs a CUDA device")
    return request.param


def assert_same(function, x, device, limit=1e-11):
    """The result and its transpose are numba's, and repeat bit for bit."""
    grad = gaussian(*x.shape, seed=1).to(x.dtype)
    expected = with_gradient(function, x, grad)
    with torch_only(device):
        found, again = (with_gradient(function, x.to(device), grad.to(device)) for _ in range(2))
    for ours, repeat, theirs in zip(found, again, expected, strict=True):
        assert (ours.device.type, ours.dtype, ours.shape) == (device, x.dtype, x.shape)
        assert torch.equal(ours, repeat)
        assert (ours.cpu().double() - theirs).abs().max() <= limit * theirs.abs().max()


def smoothing(name, directed=False, **options):
    edge_index, weight, size = GRAPHS[name]
    graph = tg_rsf.Graph(edge_index, weight, size, directed)
    return partial(tg_rsf.smooth, edge_index=graph, **{"seed": 3, **options}), size


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("plan", ["whole", "reduced", "directed"])
def test_every_plan_on_every_kind_of_graph(name, plan, device, request):
    if plan == "reduced":
        request.getfixturevalue("always_reduced")
    for strength in {"q": 0.7}, {"alpha": 0.1, "add_self_loops": False}:
        function, size = smoothing(name, plan == "directed", **strength)
        with counting(operators.DeviceOperator, "__init__") as copies:
            assert_same(function, gaussian(size, 3), device)
        kinds = {type(call.args[1]) for call in copies.call_args_list}
        assert kinds == {SchurOperator if plan == "reduced" else JacobiOperator}
        assert_same(function, gaussian(size, 3).float(), device, 1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 0},
        {"steps": 0, "estimator": "root"},
        {"steps": 1, "num_forests": 1},
        {"estimator": "root", "num_forests": 7},
        {"q": torch.arange(80.0) % 3},
        {"q": 1e-4, "steps": 20},
    ],
    ids=lambda options: ", ".join(options),
)
def test_options(options, device):
    assert_same(smoothing("weighted", **options)[0], X, device, 1e-8)


@settings(max_examples=25)
@given(
    size=st.integers(1, 25),
    num_edges=st.integers(0, 50),
    flags=st.tuples(*[st.booleans()] * 3),
    alpha=st.floats(0.02, 0.98),
    steps=st.sampled_from([None, 0, 1, 2]),
    seed=st.integers(0, 2**32),
)
def test_random_calls(size, num_edges, flags, alpha, steps, seed):
    directed, weighted, reduced = flags
    edges = random_graph(size, num_edges, seed, directed, weighted)
    options = {"alpha": alpha, "steps": steps, "directed": directed, "seed": seed}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tg_rsf._solve.route.LEAST_SIZE_TO_REDUCE", 0 if reduced else 10**9)
        assert_same(lambda x: tg_rsf.smooth(x, *edges, **options), gaussian(size, 2), DEVICES[-1])


@pytest.mark.parametrize("directed", [False, True])
def test_blocks_of_columns_and_forests_too_many_to_keep(directed, device, monkeypatch):
    monkeypatch.setattr("tg_rsf._cuda.estimator.DEVICE_PANEL_BYTES", 0)
    monkeypatch.setattr("tg_rsf._sampling.forests.KEPT_FOREST_NODES", 0)
    function, size = smoothing("weighted", directed, num_forests=10, steps=2)
    assert_same(function, gaussian(size, 70), device)


@pytest.mark.usefixtures("always_reduced")
def test_it_solves_the_system_and_reads_no_uninitialised_row(device):
    before = torch.are_deterministic_algorithms_enabled()
    # This also fills new tensors with NaN.
    torch.use_deterministic_algorithms(True)
    try:
        with torch_only(device):
            found = tg_rsf.smooth(X.to(device), EDGES, WEIGHT, alpha=0.1, steps=30)
    finally:
        torch.use_deterministic_algorithms(before)
    assert relative_error(found.cpu(), dense_smooth(X, EDGES, WEIGHT, alpha=0.1)) < 1e-9


@pytest.mark.usefixtures("always_reduced")
def test_an_offset_survives_sums_over_a_hub_in_float32(device):
    size = 40_000
    star = torch.stack([torch.zeros(size - 1).long(), torch.arange(1, size)])
    function = partial(tg_rsf.smooth, edge_index=star, q=1.0, directed=False, seed=0)
    x = (1000.1 + 1e-3 * gaussian(size, 2)).float()
    with torch_only(device):
        found = function(x.to(device))
    assert (found.cpu() - function(x.double())).abs().max() < 3e-6 * 1000


@pytest.mark.parametrize("scale", [0.0, 1e-30, 1e30])
def test_magnitudes_at_the_ends_of_float32(scale, device):
    assert_same(smoothing("weighted")[0], scale * X.float(), device, 2e-7)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast_round_only_the_result(dtype, device):
    function, x = smoothing("weighted", alpha=0.1)[0], (1000 * X).to(device, dtype)
    with torch_only(device):
        expected = with_gradient(function, x.float(), x.float())
        with torch.autocast(device, dtype):
            single = with_gradient(function, x.float(), x.float())
            half = with_gradient(function, x, x)
    for truth, as_single, as_half in zip(expected, single, half, strict=True):
        assert torch.equal(as_single, truth)
        assert as_half.dtype == dtype
        assert torch.equal(as_half, truth.to(dtype))


def test_shapes_and_strides_and_the_callers_tensors(device):
    function = smoothing("weighted")[0]
    for x in X[:, 0], gaussian(4, 3, 80).permute(2, 0, 1), X[:1].expand(80, 5):
        assert_same(function, x, device)
        moved = x.to(device).clone().requires_grad_()
        with torch_only(device):
            out = function(moved)
            out.relu_().sum().backward()
        assert out.is_contiguous()
        assert torch.equal(moved.detach().cpu(), x)
    with serving(device):
        assert function(X[:, :0].to(device)).shape == (80, 0)


def test_bad_features_are_refused_and_bad_gradients_are_passed_on(device):
    function, bad = smoothing("weighted")[0], X.clone().to(device)
    for value in torch.nan, -torch.inf, 1e70:
        bad[7, 2] = value
        with serving(device), pytest.raises(ValueError, match=r"'x' holds \S+ at \[7, 2\]"):
            function(bad)
    bad[7, 2] = torch.inf
    with torch_only(device):
        assert with_gradient(function, X.to(device), bad)[1].isnan().all()


def test_the_layers_and_a_smoother(device):
    mask, soft = torch.arange(80) % 4 == 0, X.softmax(1)

    def labels(y):
        return RSFLabelPropagation(seed=1)(y, EDGES.to(y.device), mask.to(y.device))

    def correct(y):
        truth, known, edges = (t.to(y.device) for t in (X.argmax(1)[mask], mask, EDGES))
        return RSFCorrectAndSmooth(correction_alpha=0.8, smoothing_alpha=0.7, seed=1)(
            y, truth, known, edges
        )

    def dropping(x):
        torch.manual_seed(5)
        return RSFPropagate(alpha=0.2, dropout=0.3)(x, EDGES.to(x.device), WEIGHT.to(x.device))

    layer = RSFPropagate(alpha=0.1, cached=True).eval()
    smoother = tg_rsf.Smoother(EDGES, WEIGHT, q=0.5, num_forests=9, seed=2)
    for function in labels, correct, dropping, smoother, lambda x: layer.to(x.device)(x, EDGES):
        assert_same(function, soft, device)


def test_labels_that_fade_still_reach_every_node(device):
    y, edges = torch.full((2000,), -1, device=device), path_edges(2000).to(device)
    y[0] = 0
    with torch_only(device):
        assert (RSFLabelPropagation(directed=False)(y, edges) > 0).all()


def test_learned_parameters_and_error_bars_come_from_the_cpu(device):
    def run(x):
        alpha, weight = (t.to(x.device, copy=True) for t in (torch.tensor(0.2).double(), WEIGHT))
        learned = alpha.requires_grad_(), weight.requires_grad_()
        found = tg_rsf.estimate(x, EDGES.to(x.device), weight, alpha=alpha, seed=0)
        return found.value, found.stderr, *torch.autograd.grad(found.value.square().sum(), learned)

    expected = run(X)
    with serving(device), counting(DeviceEstimator, "apply") as ours:
        found = run(X.to(device))
    assert ours.call_count == 1
    torch.testing.assert_close(found, expected, check_device=False)


def test_transforms_of_functions_and_inference_mode(device):
    function, batch = smoothing("weighted")[0], gaussian(3, 80, 2)
    expected = torch.stack([function(x) for x in batch]).to(device)
    batch = batch.to(device)
    with torch_only(device):
        with torch.inference_mode():
            function(batch[0])
        torch.testing.assert_close(torch.func.vmap(function)(batch), expected)
        tangent = torch.func.jvp(function, (batch[0],), (batch[1],))[1]
        torch.testing.assert_close(tangent, expected[1])
        x = batch[0, :, 0].clone().requires_grad_()
        assert torch.autograd.gradgradcheck(function, x, fast_mode=True)


@pytest.mark.slow
def test_a_compiled_layer(device):
    layer = RSFPropagate(alpha=0.1, cached=True, seed=0)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    assert_same(lambda x: compiled(x, EDGES.to(x.device)), X, device)


def test_copies_are_made_once_and_freed_with_the_graph(device):
    graph, x = tg_rsf.Graph(EDGES, WEIGHT), X.to(device)
    function = partial(tg_rsf.smooth, edge_index=graph, seed=0)
    with serving(device):
        with_gradient(function, x, x)
        with counting(operators, "upload_rows") as rows, counting(forests, "upload_rows") as trees:
            with_gradient(function, x, x)
            assert (rows.call_count, trees.call_count) == (0, 0)
            with_gradient(partial(function, seed=1), x, x)
            assert (rows.call_count, trees.call_count) == (0, 2)
            # Another q needs its own way in from x, but not the edges again.
            function(x, q=2.0)
            assert rows.call_count == 1
    ((_, copy),) = graph._cache._entries["device graph"]
    weights = weakref.ref(copy.coarse.weights)
    del graph, function, copy, rows, trees
    gc.collect()
    assert weights() is None


def test_a_graph_that_is_used_once_does_not_wait_for_the_garbage_collector(device):
    layer, x = RSFPropagate(alpha=0.1, dropout=0.2), X.to(device)
    copies = []

    def copy_graph(*arguments, plain=operators._copy_graph):
        graph = plain(*arguments)
        copies.append(weakref.ref(graph.place))
        return graph

    gc.disable()
    try:
        with serving(device), pytest.MonkeyPatch.context() as patch:
            patch.setattr(operators, "_copy_graph", copy_graph)
            out = layer(x.clone().requires_grad_(), EDGES)
            out.sum().backward()
        assert [copy() is not None for copy in copies] == [True]
        del out
        assert copies[0]() is None
    finally:
        gc.enable()


class Wrapped(Relaxation):
    """Stands for any preconditioner but a polynomial."""

    def __init__(self, inner):
        self.inner = inner

    @property
    def num_products(self):
        return self.inner.num_products

    def damping(self, lowest):
        return self.inner.damping(lowest)

    def improve(self, *arguments):
        return self.inner.improve(*arguments)


def assert_left_to_numba(function, device):
    expected = with_gradient(function, X, X)
    with serving(device), counting(DeviceEstimator, "apply") as ours:
        found = with_gradient(function, X.to(device), X.to(device))
    assert not ours.called
    assert all(torch.equal(a.cpu(), b) for a, b in zip(found, expected, strict=True))


@pytest.mark.parametrize("side", ["presmooth", "postsmooth"])
def test_other_preconditioners_keep_to_the_cpu(side, device, monkeypatch):
    def make_plan(*arguments, plain=route.make_plan, **options):
        plan = plain(*arguments, **options)
        return plan._replace(**{side: Wrapped(getattr(plan, side))})

    monkeypatch.setattr(route, "make_plan", make_plan)
    assert_left_to_numba(smoothing("weighted")[0], device)


def test_solvers_known_nodes_and_huge_graphs_keep_to_the_cpu(device, monkeypatch):
    known = torch.arange(80) % 2 == 0
    assert_left_to_numba(smoothing("weighted", tol=1e-3)[0], device)
    assert_left_to_numba(lambda x: tg_rsf.exact(x, EDGES), device)
    assert_left_to_numba(lambda x: tg_rsf.interpolate(x, known, EDGES, seed=0), device)
    monkeypatch.setattr("tg_rsf._solve.route.MAX_DEVICE_INDEX", 100)
    assert_left_to_numba(smoothing("weighted")[0], device)


def test_where_the_forests_fail_the_host_solves(device):
    edge_index, weight, x, truth = grid_with_heavy_leaf()
    function = partial(tg_rsf.smooth, edge_index=edge_index, edge_weight=weight, directed=False)
    with serving(device):
        # K is symmetric under one q, so the gradient for x is the result again.
        for found in with_gradient(function, x.to(device), x.to(device)):
            assert found.device.type == device
            assert relative_error(found.cpu(), truth) < 1e-3


def test_a_full_device_falls_back_until_it_has_room(device, monkeypatch):
    def fail(*_):
        raise torch.cuda.OutOfMemoryError

    function = smoothing("weighted")[0]
    expected = function(X)
    monkeypatch.setattr(TorchBackend, "allocate", fail)
    with serving(device), pytest.warns(RuntimeWarning, match="no room to smooth 'x'"):
        assert torch.equal(function(X.to(device)).cpu(), expected)
    assert "device graph" not in function.keywords["edge_index"]._cache._entries
    monkeypatch.undo()
    assert_same(function, X, device)


@given(st.lists(st.integers(0, 40), min_size=1, max_size=8), st.booleans())
@settings(max_examples=40)
def test_rows_in_pieces_give_scipys_product(lengths, weighted):
    random, indptr = np.random.default_rng(0), np.cumsum([0, *lengths], dtype=np.uint32)
    indices, values = random.integers(80, size=indptr[-1], dtype=np.uint32), np.ones(indptr[-1])
    values = random.random(values.size) if weighted else values
    matrix = Csr(indptr, indices, values if weighted else values[:0])
    first, device = len(lengths) // 3, torch.device(DEVICES[-1])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sparse, "_LONGEST_SUM", 3)
        rows = sparse.upload_rows(matrix, device, DOUBLE, first)
    assert all(offsets.diff().max() <= 3 for _, offsets in rows.levels)
    whole = scipy.sparse.csr_array((values, indices, indptr), (len(lengths), 80))
    np.testing.assert_allclose((rows @ X.to(device)).cpu(), (whole @ X.numpy())[first:], atol=1e-12)


def test_the_rest_of_the_backends_contract(device):
    backend = TorchBackend(4, 6, DOUBLE, 2, torch.device(device), Executor())
    weight, lanes = gaussian(4, 1).abs(), np.array([2.0, -3.0])
    shift = Csr(np.arange(5, dtype=np.uint32), np.uint32([1, 2, 3, 0]), np.empty(0))
    matrix = DeviceMatrix(sparse.upload_rows(shift, backend.device, DOUBLE), weight.to(device))
    values = gaussian(4, 6, 2)
    x, y, z, _ = values[:, :4]
    for target, previous, rhs in (3, 1, 2), (1, 1, 2), (2, 1, 2), (1, 1, 1), (3, 1, 1):
        panels = list(values.to(device, copy=True))
        terms = Terms(panels[0], panels[previous], panels[rhs], (2.0, 3.0, 5.0, 7.0))
        backend.step(matrix, panels[target], terms)
        expected = 2 * weight * x.roll(-1, 0) + 3 * x + 5 * y + 7 * (y if rhs == 1 else z)
        torch.testing.assert_close(panels[target][:4].cpu(), expected)
    a, b, *_ = values.to(device, copy=True)
    np.testing.assert_allclose(backend.dot(a, b, matrix.scale), (weight * x * y).sum(0))
    np.testing.assert_allclose(backend.largest(a), x.abs().amax(0))
    backend.axpby(b, 0.5, a, lanes, b)
    torch.testing.assert_close(b[:4].cpu(), 0.5 * x + torch.from_numpy(lanes) * y)
