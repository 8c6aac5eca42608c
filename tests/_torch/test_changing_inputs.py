"""A cache never serves another graph, and backward sees what forward saw."""

import numpy as np
import pytest
import torch
from emulated_device import DEVICE, emulated_device
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import dense_smooth, gaussian, path_edges, random_graph
from torch_geometric.utils import to_undirected

import tg_rsf
from tg_rsf._torch.slot import fingerprint
from tg_rsf.nn import RSFCorrectAndSmooth, RSFLabelPropagation, RSFPropagate

PATH = to_undirected(path_edges(6))
STAR = to_undirected(torch.stack([torch.zeros(5, dtype=torch.long), torch.arange(1, 6)]))
X, Y = gaussian(6, 3), torch.tensor([0, -1, -1, -1, 1, -1])
each_mode = pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])


def maybe_compiled(function, compiled):
    torch._dynamo.reset()
    return torch.compile(function, backend="aot_eager") if compiled else function


@each_mode
def test_a_cached_layer_follows_the_graph(compiled):
    layer = maybe_compiled(RSFPropagate(q=0.5, cached=True, tol=1e-10), compiled)
    for edges in (PATH, STAR, PATH):
        torch.testing.assert_close(layer(X, edges), dense_smooth(X, edges, q=0.5))


def test_every_cached_layer_follows_the_graph():
    stages = {"correction_alpha": 0.8, "smoothing_alpha": 0.5, "autoscale": False}
    for make, use in [
        (RSFLabelPropagation, lambda layer, edges: layer(Y, edges)),
        (RSFLabelPropagation, lambda layer, edges: layer.predict(Y, edges)),
        (
            lambda **options: RSFCorrectAndSmooth(**stages, **options),
            lambda layer, edges: layer(X.softmax(1), Y, Y >= 0, edges),
        ),
    ]:
        cached, plain = make(cached=True, seed=0), make(seed=0)
        for edges in (PATH, STAR, STAR[:, :0]):
            assert torch.equal(use(cached, edges), use(plain, edges))


def test_edits_that_torch_does_not_count_are_noticed():
    layer = RSFPropagate(q=0.5, cached=True, tol=1e-10, directed=False)
    edges, weight = path_edges(6), torch.ones(5)
    for edit in (
        lambda: None,
        lambda: weight.mul_(2),
        lambda: weight.data[4:].fill_(7),
        lambda: edges.numpy()[0, 3:4].fill(0),
    ):
        edit()
        torch.testing.assert_close(layer(X, edges, weight), dense_smooth(X, edges, weight, q=0.5))


def test_such_edits_are_noticed_on_a_device_without_fetching_the_edges():
    layer = RSFPropagate(q=0.5, cached=True, steps=40, directed=False)
    with emulated_device() as traffic:
        x, edges, weight = (t.to(DEVICE) for t in (X, path_edges(6), torch.ones(5)))
        for edit in (
            lambda: None,
            lambda: weight.data.mul_(7),
            # A fused optimiser writes to the memory in this way, unseen by the version counter.
            lambda: weight.on_host.numpy()[4:].fill(2),
            lambda: edges.on_host.numpy()[0, 3:4].fill(0),
        ):
            edit()
            expected = dense_smooth(X, edges.cpu(), weight.cpu(), q=0.5)
            torch.testing.assert_close(layer(x, edges, weight).cpu(), expected)
        traffic.to_host.clear()
        layer(x, edges.clone(), weight)
        assert max(traffic.to_host) == 1


def test_an_equal_graph_is_not_prepared_again():
    layer = RSFPropagate(cached=True)
    layer(X, PATH)
    prepared = layer._graph_cache.topology
    layer(X, PATH.clone())
    assert layer._graph_cache.topology is prepared


@settings(max_examples=60)
@given(st.lists(st.integers(0, 3), min_size=2, max_size=24), st.data())
def test_fingerprints_are_equal_just_if_the_values_are(values, data):
    dtype = data.draw(st.sampled_from([torch.uint8, torch.int32, torch.int64, torch.float64]))
    other = data.draw(st.permutations(values))
    first, second = (torch.tensor([0, *part], dtype=dtype)[1:] for part in (values, other))
    assert (fingerprint(first) == fingerprint(second)) == (values == other)


@each_mode
def test_backward_after_a_reset_and_another_graph(compiled):
    layer = RSFPropagate(q=0.5, cached=True, steps=0).eval()
    model, x = maybe_compiled(layer, compiled), X.clone().requires_grad_()
    matrix, out = layer(torch.eye(6).double(), PATH), model(x, PATH)
    layer.reset_parameters()
    model(x, STAR)
    out.backward(X)
    torch.testing.assert_close(x.grad, matrix.T @ X)


@each_mode
def test_backward_after_arrays_are_edited(compiled):
    def gradients(function, spoil):
        edges, weight = random_graph(6, 9)
        x, weight = X.clone().requires_grad_(), weight.requires_grad_()
        arrays = edges.numpy(), np.linspace(0.2, 2, 6), X.numpy().copy()
        out = function(x, arrays[0], weight, arrays[1])
        out = out + function(arrays[2], arrays[0], weight, arrays[1])
        for array in arrays if spoil else ():
            array.fill(1)
        return torch.autograd.grad(out, (x, weight), X)

    def dense(x, edges, weight, q):
        return dense_smooth(torch.as_tensor(x), edges, weight, q=q)

    ours = maybe_compiled(lambda x, e, w, q: tg_rsf.exact(x, e, w, q=q), compiled)
    torch.testing.assert_close(gradients(ours, True), gradients(dense, False))


def test_backward_after_the_mask_of_known_entries_is_edited():
    def gradient(spoil):
        x, known = X.clone().requires_grad_(), (X > 0).numpy()
        out = tg_rsf.interpolate(x, known, PATH, fill_value=0.0, seed=0)
        if spoil:
            known.fill(True)
        return torch.autograd.grad(out, x, X)

    torch.testing.assert_close(gradient(True), gradient(False))
