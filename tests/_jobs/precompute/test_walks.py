"""Rows from random walks, which only a huge graph would take by itself."""

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from reference import (
    assert_unbiased,
    dense_smooth,
    gaussian,
    grid_edges,
    random_graph,
    relative_error,
)

import tg_rsf
from tg_rsf import Graph, precompute
from tg_rsf._jobs.precompute import functions
from tg_rsf._runtime import tuning


@pytest.fixture(autouse=True)
def _always_walks(monkeypatch):
    monkeypatch.setattr(tuning, "ENTRIES_PER_STEP_OF_A_WALK", 1e-30)
    monkeypatch.setattr(functions, "SmoothingMap", None)


@settings(max_examples=30, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(2, 30), st.integers(0, 60), st.booleans(), st.booleans(), st.data())
def test_any_small_graph(size, count, directed, loops, data):
    edges = random_graph(size, count, data.draw(st.integers(0, 99)), directed, count % 2 == 0)
    x, node = gaussian(size, 8), data.draw(st.integers(0, size - 1))
    for strength in {"alpha": 0.2}, {"alpha": 1.0}, {"q": 1 + gaussian(size).abs()}:
        options = {"directed": directed, "add_self_loops": loops, **strength}
        found, truth = (
            precompute(x, *edges, nodes=node, **options),
            dense_smooth(x, *edges, **options),
        )
        assert (found - truth[node]).norm() <= 0.01 * truth[node].norm() + 1e-12


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("strength", [{"alpha": 0.2}, {"q": 1.0}])
def test_they_are_unbiased(monkeypatch, directed, strength):
    for name, value in {
        "LEAST_PUSH_BEFORE_WALKS": 0.05,
        "WALKS_OF_A_TRIAL": 5,
        "ERROR_OF_WALKS": 0.05,
    }.items():
        monkeypatch.setattr(tuning, name, value)
    edges, x, nodes = random_graph(12, 50, 1, directed), gaussian(12, 4) + 1, [3, 8]
    graph = Graph(*edges, 12, directed)
    samples = [precompute(x, graph, nodes=nodes, seed=seed, **strength) for seed in range(300)]
    assert relative_error(samples[0], samples[1]) > 0.003
    assert_unbiased(torch.stack(samples), dense_smooth(x, *edges, directed, **strength)[nodes])


@pytest.mark.parametrize("kind", ["plain", "weights over decades", "directed", "grid"])
def test_the_error_is_that_of_the_estimator(kind, threads):
    size, (index, weight) = 22_500, random_graph(22_500, 150_000, directed=True)
    edges = {"plain": (index, None), "grid": (grid_edges(150), None)}.get(kind, (index, weight**6))
    graph, nodes = Graph(*edges, size, kind == "directed"), [5, 700, 9000, 5]
    noise = gaussian(size, 8)
    for x in noise, noise + 20 * (torch.arange(size) < size // 2)[:, None]:
        found = precompute(x, graph, alpha=0.2, nodes=nodes, seed=0)
        truth = tg_rsf.smooth(x, graph, alpha=0.2, tol=1e-6)[nodes]
        assert relative_error(found, truth) < 2.5 * tuning.ERROR_OF_WALKS
    threads(2)
    # The walks are the same, but threads may add up their product with x in another order.
    assert relative_error(precompute(x, graph, alpha=0.2, nodes=nodes, seed=0), found) < 1e-12
    assert torch.allclose(found[0], found[3])
