"""The trace and the diagonal of K, against dense inverses."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import dense_operator, dense_weights, grid_edges, path_edges, random_graph

import tg_rsf

SIZE = 24
UNEVEN = torch.logspace(-2, 1, SIZE, dtype=torch.float64)
STRENGTHS = {
    "small": 0.05,
    "large": 3.0,
    "uneven": UNEVEN,
    "some zero": UNEVEN * (torch.arange(SIZE) % 3 == 2),
}


def assert_within_noise(found, truth, rare=0.0):
    """`rare` allows for events so unlikely that no forest showed them."""
    assert ((found.value - truth).abs() <= 4.5 * found.stderr + rare + 1e-12).all()


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("strength", STRENGTHS)
def test_unbiased(strength, directed):
    edge_index, weight = random_graph(SIZE, 70 if directed else 40, directed=directed)
    edge_index = torch.cat([edge_index, path_edges(SIZE), path_edges(SIZE).flip(0)], 1)
    weight, q = torch.cat([weight, torch.ones(2 * SIZE - 2)]), STRENGTHS[strength]
    truth = dense_operator(dense_weights(edge_index, weight, SIZE, directed), q).diagonal()
    options = {"q": q, "directed": directed, "num_forests": 3000}
    assert_within_noise(tg_rsf.diagonal(edge_index, weight, **options), truth)
    total = tg_rsf.trace(edge_index, weight, **options)
    assert_within_noise(total, truth.sum())
    assert total.stderr < 0.02 * truth.sum()


@settings(max_examples=25)
@given(st.integers(1, 9), st.integers(0, 20), st.booleans(), st.floats(-3, 3), st.integers(0, 99))
def test_any_small_graph(size, num_edges, directed, decades, seed):
    edge_index, weight = random_graph(size, num_edges, seed, directed, weighted=seed % 2)
    q = 10.0**decades
    truth = dense_operator(dense_weights(edge_index, weight, size, directed), q).diagonal()
    options = {"q": q, "num_nodes": size, "directed": directed, "num_forests": 300, "seed": seed}
    assert_within_noise(tg_rsf.diagonal(edge_index, weight, **options), truth, rare=0.003)
    assert_within_noise(tg_rsf.trace(edge_index, weight, **options), truth.sum(), rare=0.01)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("add_self_loops", [False, True])
def test_alpha_with_loops_and_isolated_nodes(add_self_loops, directed):
    edge_index, weight = random_graph(SIZE, 40, directed=directed)
    operator = {"alpha": 0.15, "add_self_loops": add_self_loops}
    matrix = dense_weights(edge_index, weight, SIZE + 2, directed)
    truth = dense_operator(matrix, **operator).diagonal()
    options = {**operator, "num_nodes": SIZE + 2, "directed": directed, "num_forests": 2000}
    found = tg_rsf.diagonal(edge_index, weight, **options)
    assert_within_noise(found, truth)
    assert found.value[-1] == pytest.approx(1 if add_self_loops else 0.15)
    assert_within_noise(tg_rsf.trace(edge_index, weight, **options), truth.sum())


@pytest.mark.parametrize("q", [0.1, torch.logspace(-2, 0, 120, dtype=torch.float64)])
def test_nodes_beside_hubs_are_unbiased_and_far_less_noisy_than_their_walks(q):
    light = torch.arange(20, 120)
    light = torch.cat([light, light[30:], light[70:]])
    spokes = torch.stack([light, torch.randint(20, light.shape)])
    edge_index = torch.cat([torch.triu_indices(20, 20, 1), spokes], 1)
    weight = 0.5 + torch.rand(edge_index.size(1), dtype=torch.float64)
    edge_index, weight = torch.cat([edge_index, edge_index.flip(0)], 1), weight.repeat(2)
    matrix = dense_weights(edge_index, weight, 120)
    truth = dense_operator(matrix, q).diagonal()
    found = tg_rsf.diagonal(edge_index, weight, q=q, num_forests=4000)
    assert_within_noise(found, truth)
    # The visits to a node are geometric, and each counts for its chance of absorption.
    of_walks = truth * (truth - q / (q + matrix.sum(1)))
    assert 4000 * found.stderr[20:].square().sum() < of_walks[20:].sum() / 8


def test_a_tree_is_exact_even_where_q_is_zero():
    children = torch.arange(1, 60)
    edge_index = torch.stack([(torch.rand(59) * children).long(), children])
    weight, q = 10 ** torch.randn(59).double(), torch.rand(60).double() * (torch.rand(60) < 0.3)
    found = tg_rsf.diagonal(edge_index, weight, q=q, directed=False, num_forests=2)
    truth = dense_operator(dense_weights(edge_index, weight, 60), q).diagonal()
    assert torch.allclose(found.value, truth, rtol=1e-9, atol=1e-14)


class RefuseDoubles(torch.overrides.TorchFunctionMode):
    """Makes the meta device behave as Apple's MPS does."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        if isinstance(result, torch.Tensor) and result.is_meta and result.dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        return result


@pytest.mark.parametrize("function", [tg_rsf.trace, tg_rsf.diagonal, tg_rsf.resistance])
def test_a_device_without_float64_gets_float32(function):
    graph = tg_rsf.Graph(path_edges(3), directed=False)
    assert function(graph, q=1.0).value.dtype == torch.float64
    graph._device = torch.device("meta")
    with RefuseDoubles():
        found = function(graph, q=1.0)
    for part in found.value, found.stderr:
        assert (part.device.type, part.dtype) == ("meta", torch.float32)


@pytest.mark.parametrize("q", [0.01, 1.0])
def test_error_bars_are_true_and_far_below_those_of_the_roots(q):
    graph = tg_rsf.Graph(grid_edges(20), directed=False)
    operator = dense_operator(dense_weights(grid_edges(20), None, 400), q)
    truth = operator.diagonal()
    of_roots = {
        tg_rsf.diagonal: (truth, (truth * (1 - truth)).sum() / 30),
        tg_rsf.trace: (truth.sum(), (truth.sum() - operator.square().sum()) / 2),
    }
    for function, (target, limit) in of_roots.items():
        runs = [function(graph, q=q, num_forests=4) for _ in range(300)]
        claimed = sum(run.stderr.square().sum() for run in runs) / 300
        actual = sum((run.value - target).square().sum() for run in runs) / 300
        assert abs(claimed / actual - 1) < 0.35
        assert 4 * claimed < limit


@pytest.mark.parametrize("directed", [False, True])
def test_a_small_graph_is_exact_by_default(directed):
    edges = random_graph(SIZE, 70, directed=directed)
    truth = dense_operator(dense_weights(*edges, SIZE, directed), 0.5).diagonal()
    for function, target in (tg_rsf.diagonal, truth), (tg_rsf.trace, truth.sum()):
        found = function(*edges, q=0.5, num_nodes=SIZE, directed=directed)
        torch.testing.assert_close(found.value, target, rtol=1e-12, atol=0)
        assert found.num_forests == 0


def test_under_a_large_q_only_exact_values_have_no_standard_error(real_graph):
    edge_index = real_graph("cora").edge_index
    exact = tg_rsf.diagonal(edge_index, q=100.0)
    nodes = torch.arange(0, 2708, 170)
    units = torch.nn.functional.one_hot(nodes, 2708).T.double()
    solved = (tg_rsf.exact(units, edge_index, q=100.0, tol=1e-12) * units).sum(0)
    torch.testing.assert_close(exact.value[nodes], solved, rtol=1e-11, atol=0)

    found = tg_rsf.diagonal(edge_index, q=100.0, num_forests=48, seed=0)
    error = (found.value - exact.value).abs()
    assert found.num_forests == 48
    assert error[found.stderr == 0].max() < 1e-14
    assert (error > 4 * found.stderr + 1e-14).double().mean() < 0.02


def test_a_seed_fixes_the_result_whatever_the_threads(threads):
    graph, results = tg_rsf.Graph(grid_edges(100), directed=False), []
    for count in (1, 3):
        threads(count)
        results.append(tg_rsf.diagonal(graph, q=0.5, num_forests=7, seed=3))
    assert torch.equal(results[0].value, results[1].value)
    assert torch.equal(results[0].stderr, results[1].stderr)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("size", [0, 3])
def test_without_edges_k_is_the_identity(size, directed):
    graph = tg_rsf.Graph(torch.empty(2, 0, dtype=torch.long), num_nodes=size, directed=directed)
    found, total = tg_rsf.diagonal(graph, q=0.3), tg_rsf.trace(graph, q=0.3)
    assert found.value.tolist() == pytest.approx([1] * size)
    assert (total.value.shape, float(total.stderr)) == ((), 0)
    assert repr(total) == f"Estimate(value={size}, stderr=0, num_forests=0)"


@pytest.mark.parametrize("function", [tg_rsf.trace, tg_rsf.diagonal])
@pytest.mark.parametrize(
    "bad",
    [
        {"q": -1.0},
        {"q": torch.zeros(3)},
        {"q": 1e-300},
        {"num_forests": 1},
        {"seed": -1},
        {"alpha": 0.1},
    ],
)
def test_bad_arguments_are_named(function, bad):
    with pytest.raises(ValueError, match=f"'{next(iter(bad))}'"):
        function(path_edges(3), **{"q": 1.0, "directed": False, **bad})
