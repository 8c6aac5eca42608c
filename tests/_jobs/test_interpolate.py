"""`interpolate` against a dense solve for each column."""

import io

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import (
    assert_unbiased,
    dense_weights,
    gaussian,
    grid_edges,
    less_component_means,
    path_edges,
    random_graph,
    relative_error,
)

import tg_rsf

N = 14
X = gaussian(N, 3) + 2
NODES = torch.arange(N) % 5 == 1
ENTRIES = gaussian(N, 3, seed=2) > 0.6
each_mask = pytest.mark.parametrize("known", [NODES, ENTRIES], ids=["nodes", "entries"])


def edges_for(directed):
    """With loops, duplicates and an isolated node. If directed, unreached nodes feed others."""
    return random_graph(N - 1, 24 if directed else 18, seed=3, directed=directed is not None)


def dense_interpolate(x, known, edge_index, weight=None, directed=False, fill_value=0.0):
    matrix, columns = dense_weights(edge_index, weight, len(x), directed), []
    for values, given_here in zip(x.double().T, known.view(len(x), -1).expand_as(x).T, strict=True):
        live = given_here
        for _ in x:
            live = live | (matrix[:, live] > 0).any(dim=1)
        free, links = live & ~given_here, matrix * live
        rows = torch.where(free[:, None], torch.diag(links.sum(1)) - links, torch.eye(len(x)))
        solution = torch.linalg.solve(rows, torch.where(given_here, values, 0))
        columns.append(torch.where(live, solution, fill_value))
    return torch.stack(columns, dim=1)


@settings(max_examples=60)
@given(st.integers(1, 12), st.integers(0, 25), st.integers(0, 999), st.data())
def test_any_small_problem(size, num_edges, seed, data):
    directed = data.draw(st.sampled_from([None, False, True]))
    edges = random_graph(size, num_edges, seed, directed is not None, data.draw(st.booleans()))
    x = gaussian(size, data.draw(st.sampled_from([1, 3])), seed=seed)
    known = gaussian(*data.draw(st.sampled_from([x.shape, (size, 1)])), seed=seed + 1) > 0.5
    options = {"directed": directed, "fill_value": torch.nan}
    truth, holed = dense_interpolate(x, known, *edges, **options), x.where(known, torch.nan)
    for work, error in ({"tol": 1e-9}, 1e-8), ({"tol": 1e-9, "steps": 1}, 1e-8), ({}, 0.1):
        found = tg_rsf.interpolate(holed, known, *edges, seed=seed, **options, **work)
        torch.testing.assert_close(found, truth, atol=error, rtol=0, equal_nan=True)
        assert torch.equal(found.where(known, 0), x.where(known, 0))


@each_mask
@pytest.mark.parametrize(("directed", "steps"), [(None, 0), (None, 1), (True, 0), (True, 1)])
def test_the_result_and_its_gradients_are_unbiased(known, directed, steps):
    # With fewer directed edges, one step would leave nothing to the forests.
    edge_index, weight = random_graph(N - 1, 36, 3, True) if directed else edges_for(None)

    def outcome(function, **options):
        leaves = X.clone().requires_grad_(), weight.clone().requires_grad_()
        out = function(leaves[0], known, edge_index, leaves[1], directed=directed, **options)
        out = out.nan_to_num()
        found = torch.autograd.grad(out, leaves, gaussian(N, 3, seed=5))
        return torch.cat([part.flatten() for part in (out.detach(), *found)])

    truth = outcome(dense_interpolate)
    torch.testing.assert_close(outcome(tg_rsf.interpolate, tol=1e-10), truth)
    assert (outcome(tg_rsf.interpolate, steps=steps, seed=0) - truth).abs().max() > 1e-3
    # The weights' gradient rests on a solve to 1e-6, which the added noise covers.
    samples = (
        outcome(tg_rsf.interpolate, steps=steps, num_forests=4, seed=seed)
        + 1e-5 * gaussian(len(truth), seed=seed)
        for seed in range(150)
    )
    assert_unbiased(samples, truth)


@each_mask
@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("steps", [0, 2, None])
def test_the_gradient_in_x_is_the_exact_adjoint(known, directed, steps):
    def function(x):
        options = {"directed": directed, "steps": steps, "seed": 1, "fill_value": 0}
        return tg_rsf.interpolate(x, known, *edges_for(directed), **options)

    assert torch.autograd.gradcheck(function, X.clone().requires_grad_(), fast_mode=True)


def test_one_plain_forest_copies_known_values():
    found = tg_rsf.interpolate(X, NODES, path_edges(N), directed=False, steps=0, num_forests=1)
    assert (torch.cdist(found, X[NODES], p=1).min(dim=1).values < 1e-14).all()


def test_unreached_nodes_do_not_dilute_a_directed_graph():
    edge_index, x = torch.tensor([[0, 1], [2, 2]]), torch.tensor([290.0, 0, 0])
    found = tg_rsf.interpolate(x, x > 0, edge_index, directed=True, fill_value=-1)
    assert found.tolist() == [290, -1, 290]


def test_forms_of_the_mask_the_graph_and_the_features():
    (edge_index, weight), options = edges_for(None), {"seed": 4, "steps": 1, "fill_value": 0}
    expected = tg_rsf.interpolate(X, NODES, edge_index, weight, **options)
    ids = NODES.nonzero()[:, 0]
    for known in (ids, ids.tolist(), NODES.numpy(), NODES[:, None], NODES[:, None].expand(N, 3)):
        assert torch.equal(tg_rsf.interpolate(X, known, edge_index, weight, **options), expected)
    adj_t = dense_weights(edge_index, weight, N, directed=True).to_sparse_csr()
    for graph in (adj_t, tg_rsf.Graph(edge_index, weight, N)):
        torch.testing.assert_close(tg_rsf.interpolate(X, NODES, graph, **options), expected)
    for x in (X.half(), X.bfloat16(), X.float(), X[:, None], X.T.contiguous().T):
        found = tg_rsf.interpolate(x, NODES, adj_t, **options)
        torch.testing.assert_close(found, expected.view(x.shape).to(x.dtype), atol=0.03, rtol=0)
    for shape in ((0, 3), (N, 0)):
        empty = torch.empty(shape)
        assert tg_rsf.interpolate(empty, empty > 0, edge_index[:, :0]).shape == shape


@pytest.mark.parametrize("per_entry", [False, True])
def test_threads_and_the_order_of_the_edges_change_nothing(threads, per_entry):
    edge_index, x = grid_edges(40), gaussian(1600, 37)
    known = gaussian(1600, 37 if per_entry else 1, seed=1) > 1.5
    results = []
    for count, edges in (1, edge_index), (3, edge_index.flip(1)):
        threads(count)
        results.append(tg_rsf.interpolate(x, known, edges, directed=False, seed=0))
    assert torch.equal(*results)
    truth = tg_rsf.interpolate(x, known, edge_index, directed=False, tol=1e-8)
    assert relative_error(results[0], truth) < 0.02


@pytest.mark.parametrize("tol", [None, 1e-2, 1e-5])
@pytest.mark.parametrize("offset", [0, 1000])
def test_a_long_gap_becomes_a_straight_line(tol, offset):
    line = torch.linspace(0, 1, 300, dtype=torch.float64)[:, None] + offset
    found = tg_rsf.interpolate(line, [0, 299], path_edges(300), directed=False, tol=tol)
    assert (found - line).norm() < (tol or 0.02) * less_component_means(
        line, path_edges(300)
    ).norm()


def test_default_error_on_cora(real_graph):
    data = real_graph("cora")
    x, known = data.x[:, :64], torch.rand(data.num_nodes, 64) < 0.1
    truth = tg_rsf.interpolate(x, known, data.edge_index, tol=1e-5, fill_value=0)
    found = tg_rsf.interpolate(x, known, data.edge_index, fill_value=0)
    assert relative_error(found, truth) < 0.02


class Filler(torch.nn.Module):
    def forward(self, x, known, edge_index, weight):
        return tg_rsf.interpolate(2 * x, known, edge_index, weight, fill_value=-1, seed=0)


@pytest.mark.parametrize(
    "known", [NODES, ENTRIES, NODES.nonzero()[:, 0]], ids=["nodes", "entries", "ids"]
)
def test_compile_and_export(known):
    def outcome(function):
        leaves = X.clone().requires_grad_(), weight.clone().requires_grad_()
        out = function(leaves[0], known, edge_index, leaves[1])
        return out, torch.autograd.grad(out, leaves, gaussian(N, 3, seed=5))

    torch._dynamo.reset()
    edge_index, weight = edges_for(None)
    compiled = torch.compile(Filler(), fullgraph=True, backend="aot_eager")
    exported = torch.export.export(Filler(), (X, known, edge_index, weight)).module()
    for function in (compiled, exported):
        torch.testing.assert_close(outcome(function), outcome(Filler()))


class DefaultFiller(torch.nn.Module):
    def forward(self, x, edge_index):
        return tg_rsf.interpolate(x, ~x.isnan(), edge_index, directed=False)


def test_what_no_known_value_reaches_is_nan_in_programs_too():
    torch._dynamo.reset()
    inputs = torch.tensor([290.0, torch.nan, torch.nan]), path_edges(2)
    file = io.BytesIO()
    torch.export.save(torch.export.export(DefaultFiller(), inputs), file)
    file.seek(0)
    compiled = torch.compile(DefaultFiller(), fullgraph=True, backend="aot_eager")
    for function in DefaultFiller(), compiled, torch.export.load(file).module():
        expected = torch.tensor([290, 290, torch.nan])
        torch.testing.assert_close(function(*inputs), expected, equal_nan=True)


def test_seeds():
    def run(**options):
        return tg_rsf.interpolate(X, NODES, *edges_for(None), fill_value=0, **options)

    first, second = run(steps=0), run(steps=0)
    torch.manual_seed(0)
    run(tol=1e-3)
    assert torch.equal(run(steps=0), first)
    assert not torch.equal(first, second)


@each_mask
def test_vmap_jvp_and_second_derivatives(known):
    def function(x, known=known):
        return tg_rsf.interpolate(x, known, *edges, tol=1e-10, fill_value=0)

    def dense(x, known=known):
        return dense_interpolate(x, known, *edges)

    edges = edges_for(None)
    xs, masks = gaussian(2, N, 3, seed=7), torch.stack([known, ~known])
    torch.testing.assert_close(torch.vmap(function)(xs), torch.stack([*map(dense, xs)]))
    both = torch.vmap(function)(xs, masks)
    torch.testing.assert_close(both, torch.stack([*map(dense, xs, masks)]))
    torch.testing.assert_close(torch.func.jvp(function, (X,), (xs[0],))[1], dense(xs[0]))
    hessians = (torch.func.hessian(lambda x, f=f: f(x).pow(3).sum())(X) for f in (function, dense))
    torch.testing.assert_close(*hessians)


def test_an_overflow_in_the_gradient_stays_visible():
    def function(x):
        return tg_rsf.interpolate(x, NODES, *edges_for(None), seed=0)

    x = X.clone().requires_grad_()
    function(x).backward(torch.full_like(x, torch.inf))
    assert x.grad[NODES].isnan().all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"known": NODES[1:]}, r"'known' has shape \[13\]"),
        ({"known": ENTRIES[:, :2]}, r"'known' has shape \[14, 2\]"),
        ({"known": ENTRIES.float()}, r"'known != 0'"),
        ({"known": NODES.long()}, r"'known != 0'"),
        ({"known": [3, N]}, r"'known' holds the id 14"),
        ({"x": X.where(~NODES[:, None], torch.nan)}, r"'x' holds nan at \[1, 0\].*as unknown"),
        ({"edge_weight": torch.ones(N - 1).double() * 1e-320}, r"too small to divide by"),
        ({"fill_value": "0"}, r"'fill_value' is '0'"),
        ({"x": X.float(), "tol": 1e-9}, r"'tol' is 1e-09"),
        ({"directed": None}, r"not symmetric"),
    ],
)
def test_errors(changes, message):
    arguments = {"x": X, "known": NODES, "edge_index": path_edges(N), "directed": False}
    with pytest.raises((ValueError, TypeError), match=message):
        tg_rsf.interpolate(**arguments | changes)


def test_a_known_node_behind_a_vanishing_edge(monkeypatch):
    monkeypatch.setattr(tg_rsf._sampling.wilson, "draw_budget", lambda _: 10**5)
    weight = torch.tensor([1e-30, 1, 1], dtype=torch.float64)
    arguments = gaussian(4), [0], path_edges(4), weight
    with pytest.raises(ValueError, match=r"'known' nodes are too far.*'tol'"):
        tg_rsf.interpolate(*arguments, directed=False, steps=0)
    for options in ({}, {"tol": 1e-3}):
        found = tg_rsf.interpolate(*arguments, directed=False, **options)
        torch.testing.assert_close(found, arguments[0][0].expand(4))
