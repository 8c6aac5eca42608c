"""`estimate`: the value of `smooth`, with standard errors that match the true errors."""

import tracemalloc

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import dense_smooth, gaussian, grid_edges, path_edges, random_graph

import tg_rsf

SIZE = 60
SPARSE_Q = (torch.arange(SIZE) % 4 == 0).double()
OPTIONS = [
    {"q": 0.3},
    {"q": 0.3, "steps": 0},
    {"q": 0.3, "steps": 0, "num_forests": 70},
    {"q": 0.3, "steps": 2, "num_forests": 2, "estimator": "root"},
    {"alpha": 0.1},
    {"q": SPARSE_Q},
    {"q": 0.5, "directed": True, "steps": 3},
]


@pytest.mark.usefixtures("never_dense")
@settings(max_examples=30)
@given(
    st.sampled_from([*OPTIONS[:5], OPTIONS[6], {"tol": 0.05}, {"tol": 0.05, "num_forests": 1}]),
    st.sampled_from([(0, 2), (5, 0), (1,), (9,), (9, 2, 3), (9, 70)]),
    st.sampled_from([torch.float16, torch.float32, torch.float64, torch.int64]),
    st.sampled_from([None, 7]),
)
def test_the_value_is_that_of_smooth(options, shape, dtype, seed):
    edge_index, weight = random_graph(max(shape[0], 1), 2 * shape[0])
    x, results = (3 * gaussian(*shape)).to(dtype), []
    for function in (tg_rsf.smooth, tg_rsf.estimate):
        torch.manual_seed(5)
        results += [function(x, edge_index, weight, seed=seed, **options), torch.rand(1)]
    value, next_draw, found, draw_after_estimate = results
    assert torch.equal(found.value, value)
    assert next_draw == draw_after_estimate
    assert (found.stderr.shape, found.stderr.dtype) == (value.shape, value.dtype)
    assert (found.stderr >= 0).all()
    assert f"shape={list(shape)}" in repr(found)


@pytest.mark.usefixtures("never_dense")
def test_the_gradients_are_those_of_smooth():
    edge_index, weight = random_graph(SIZE, 150)
    inputs = [t.requires_grad_() for t in (gaussian(SIZE, 2), weight, torch.tensor(0.4))]
    arguments, options = (inputs[0], edge_index, weight), {"q": inputs[2], "seed": 1}
    found = tg_rsf.estimate(*arguments, **options)
    values = found.value, tg_rsf.smooth(*arguments, **options)
    ours, theirs = (torch.autograd.grad(value.square().sum(), inputs) for value in values)
    assert all(map(torch.equal, ours, theirs))
    assert not found.stderr.requires_grad


def test_the_plain_estimator_has_the_spread_of_its_forests():
    edge_index, weight = random_graph(SIZE, 150)
    x, options = gaussian(SIZE, 70), {"q": 0.3, "num_forests": 5, "seed": 2}
    samples = x[tg_rsf.sample_forests(edge_index, weight, num_nodes=SIZE, **options).root]
    found = tg_rsf.estimate(x, edge_index, weight, steps=0, estimator="root", **options)
    torch.testing.assert_close(found.stderr, samples.std(0) / 5**0.5)


@pytest.mark.parametrize("options", OPTIONS)
def test_squared_errors_add_up_to_the_true_ones(options):
    directed = options.get("directed", False)
    edge_index, weight = random_graph(SIZE, 200, directed=directed)
    strength = {key: options[key] for key in ("q", "alpha") if key in options}
    x, graph = gaussian(SIZE, 8), tg_rsf.Graph(edge_index, weight, SIZE, directed)
    truth = dense_smooth(x, edge_index, weight, directed, **strength)
    runs = [
        tg_rsf.estimate(x, graph, **options) for _ in range(1200 // options.get("num_forests", 6))
    ]
    claimed = torch.stack([run.stderr.square().sum() for run in runs])
    actual = torch.stack([(run.value - truth).square().sum() for run in runs])
    noise = (claimed - actual).std() / len(runs) ** 0.5
    assert abs(claimed.mean() - actual.mean()) < 4 * noise
    assert noise < 0.15 * actual.mean()


@pytest.mark.parametrize("strength", [{"q": 0.2}, {"alpha": 0.05}])
def test_error_bars_on_a_graph_large_enough_to_be_reduced(caplog, strength):
    graph, x = tg_rsf.Graph(*random_graph(8000, 16_000), 8000), gaussian(8000, 4)
    truth = tg_rsf.exact(x, graph, **strength)
    with caplog.at_level("DEBUG", "tg_rsf"):
        runs = [tg_rsf.estimate(x, graph, seed=seed, **strength) for seed in range(20)]
    assert all("Schur" in message for message in caplog.messages)
    claimed = torch.stack([run.stderr.square().sum() for run in runs])
    actual = torch.stack([(run.value - truth).square().sum() for run in runs])
    noise = (claimed - actual).std() / len(runs) ** 0.5
    assert abs(claimed.mean() - actual.mean()) < 4 * noise < 0.3 * actual.mean()


def test_uncertain_on_a_graph_large_enough_to_be_reduced(caplog):
    graph, y = tg_rsf.Graph(*random_graph(8000, 16_000), 8000), torch.arange(8000) % 3
    problem = y, graph, torch.arange(8000) < 800
    truth = tg_rsf.nn.RSFLabelPropagation(tol=1e-6).predict(*problem)
    layer = tg_rsf.nn.RSFLabelPropagation(steps=2, seed=0)
    with caplog.at_level("DEBUG", "tg_rsf"):
        wrong, uncertain = layer.predict(*problem) != truth, layer.uncertain(*problem)
    assert all("Schur" in message for message in caplog.messages)
    assert wrong.sum() > 50
    # The t-test lets a wrong class pass at most once in 100 times, and only if it is a close one.
    assert (wrong & ~uncertain).sum() <= 0.01 * uncertain.sum()
    assert uncertain.sum() < 15 * wrong.sum()


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_squares_stay_in_range(scale):
    graph, x = tg_rsf.Graph(grid_edges(6), directed=False), gaussian(36, dtype=torch.float32)
    plain, scaled = (tg_rsf.estimate(x * s, graph, steps=0, seed=0).stderr for s in (1, scale))
    torch.testing.assert_close(scaled / scale, plain)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("strength", [{"q": 0.05}, {"alpha": 0.05}, {"q": SPARSE_Q}])
@pytest.mark.parametrize("tol", [1e-2, 1e-7])
def test_under_tol_it_is_the_remaining_error(tol, strength, directed):
    edge_index, weight = random_graph(SIZE, 300, directed=directed)
    x = gaussian(SIZE, 3) + 280
    found = tg_rsf.estimate(x, edge_index, weight, tol=tol, directed=directed, **strength)
    error = (found.value - dense_smooth(x, edge_index, weight, directed, **strength)).abs()
    assert (found.stderr - error).norm() < 0.06 * error.norm() + 1e-10
    assert found.num_forests == 0


@pytest.mark.parametrize(
    ("options", "count"), [({}, 4), ({"steps": 0}, 8), ({"num_forests": 3}, 3)]
)
def test_it_counts_the_forests(options, count):
    found = tg_rsf.estimate(gaussian(3), path_edges(3), directed=False, **options)
    assert found.num_forests == count


def test_memory_does_not_grow_with_the_forests(threads):
    threads(1)
    graph, x, peaks = tg_rsf.Graph(grid_edges(50), directed=False), gaussian(2500, 4), []
    for count in (8, 8, 400):
        tracemalloc.start()
        tg_rsf.estimate(x, graph, num_forests=count)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 2 * peaks[1]


def test_one_forest_is_refused():
    with pytest.raises(ValueError, match=r"'num_forests' is 1.*at least 2"):
        tg_rsf.estimate(gaussian(3), path_edges(3), directed=False, num_forests=1)
