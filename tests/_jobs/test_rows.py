"""Sampled rows, against dense solves and whole forests."""

import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import (
    assert_unbiased,
    dense_operator,
    dense_weights,
    gaussian,
    grid_edges,
    path_edges,
    random_graph,
)

from tg_rsf import Graph, sample_forests, sample_rows
from tg_rsf._jobs.rows import find_roots
from tg_rsf._problem.system import build_system
from tg_rsf._runtime.executor import Executor
from tg_rsf._sampling.wilson import walk_of

STRENGTHS = {
    "q": {"q": 0.3},
    "q per node": {"q": (torch.arange(300) % 3 * 0.4).double() + 1e-3},
    "alpha": {"alpha": 0.1},
    "alpha without loops": {"alpha": 0.2, "add_self_loops": False},
}


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("strength", STRENGTHS.values(), ids=STRENGTHS)
def test_rows_are_unbiased(strength, directed, threads):
    threads(1)
    edge_index, weight = random_graph(299, 700, directed=directed)
    # A hub with more edges than a push takes, and an isolated node.
    hub = torch.stack([torch.arange(1, 200), torch.zeros(199, dtype=torch.long)])
    edge_index, weight = torch.cat([edge_index, hub], 1), torch.cat([weight, weight[:199]])
    nodes, x = [0, 1, 1, 299, *range(200, 220)], gaussian(300, 2) + torch.arange(300)[:, None] / 100
    truth = dense_operator(dense_weights(edge_index, weight, 300, directed), **strength)[nodes] @ x
    graph = Graph(edge_index, weight, 300, directed)
    rows = (sample_rows(graph, nodes=nodes, num_samples=20, seed=s, **strength) for s in range(300))
    # The results are in float32, which the slight noise makes room for.
    samples = [
        r.to_dense().double() @ x + 1e-5 * gaussian(24, 2, seed=s) for s, r in enumerate(rows)
    ]
    assert_unbiased(samples, truth)
    with pytest.raises(AssertionError, match="biased"):
        assert_unbiased([1.03 * sample for sample in samples], truth)


@pytest.mark.parametrize("directed", [False, True])
def test_the_sampled_part_is_unbiased_to_within_three_percent(directed, monkeypatch):
    """On a path the pushes leave most of a row to the walks, and distance shows where they stop."""
    count, distance = 1000, torch.arange(100, -1, -1).double()
    copies = (path_edges(101)[:, None] + 101 * torch.arange(count)[:, None]).reshape(2, -1)
    graph, ends = Graph(copies, directed=directed), 101 * torch.arange(count) + 100
    truth = dense_operator(dense_weights(path_edges(101), None, 101, directed), q=0.05) @ distance

    def check():
        rows = sample_rows(graph, nodes=ends, q=0.05, num_samples=512, seed=0)
        assert_unbiased(rows.double() @ distance.repeat(count)[:, None], truth[100:])

    def stopping_sooner(walk, *arguments):
        return find_roots((*walk[:4], 1.03 * walk[4], walk[5]), *arguments)

    check()
    monkeypatch.setattr("tg_rsf._jobs.rows.find_roots", stopping_sooner)
    with pytest.raises(AssertionError, match="biased"):
        check()


def test_single_samples_are_unbiased_in_every_entry():
    edge_index, weight = random_graph(6, 20, directed=True)
    q = torch.tensor([0.0, 2.0, 1.0, 0.0, 3.0, 1.0])
    graph, options = Graph(edge_index, weight, directed=True), {"q": q, "num_samples": 1}
    rows = [sample_rows(graph, nodes=range(6), seed=s, **options).to_dense() for s in range(500)]
    truth = dense_operator(dense_weights(edge_index, weight, 6, True), q=q)
    assert_unbiased([row + 1e-5 * gaussian(6, 6, seed=s) for s, row in enumerate(rows)], truth)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("steps", [7, 1 << 19])
def test_the_roots_are_those_of_whole_forests(directed, steps, monkeypatch):
    monkeypatch.setattr("tg_rsf._jobs.rows._STEPS_BETWEEN_CHECKS", steps)
    graph = Graph(*random_graph(900, 2500, directed=directed), 900, directed)
    topology, nodes = graph._topology, np.arange(0, 900, 31)
    starts = np.tile(topology.rank[nodes], (20, 1))
    # The low guess of the walks' length makes the tables grow.
    roots = find_roots(walk_of(build_system(topology, 0.1)), starts, 5, 1.0, Executor())
    whole = sample_forests(graph, q=0.1, num_forests=20, seed=5).root
    assert topology.order[roots].tolist() == whole[:, nodes].tolist()


def test_the_error_falls_as_one_over_the_root_of_the_samples():
    edge_index, weight = random_graph(500, 2000)
    truth = dense_operator(dense_weights(edge_index, weight, 500), alpha=0.1)[:100]
    errors = []
    for count in 16, 64, 1024:
        rows = sample_rows(edge_index, weight, nodes=range(100), alpha=0.1, num_samples=count)
        errors.append(float((rows.to_dense() - truth).norm()) * count**0.5)
    assert errors == pytest.approx([errors[0]] * 3, rel=0.05)


@settings(max_examples=40)
@given(
    size=st.integers(1, 300),
    density=st.integers(0, 3),
    decades=st.sampled_from([0, 3]),
    directed=st.booleans(),
    count=st.integers(1, 40),
    seed=st.integers(0, 2**64 - 1),
)
def test_rows_are_valid_short_and_sum_to_one(size, density, decades, directed, count, seed):
    edge_index, weight = random_graph(size, density * size, seed % 99, directed)
    options = {"num_samples": count, "num_nodes": size, "directed": directed, "seed": seed}
    rows = sample_rows(edge_index, 10 ** (decades * (weight - 1.2)), nodes=range(size), **options)
    parts = rows.crow_indices(), rows.col_indices(), rows.values()
    torch.sparse_csr_tensor(*parts, (size, size), check_invariants=True)
    assert parts[0].diff().max() <= count + 16
    assert (parts[2] > 0).all()
    assert (rows.to_dense().sum(1) - 1).abs().max() < 1e-12


def test_a_seed_repeats_whatever_the_threads(threads):
    graph, results = Graph(grid_edges(30), directed=False), []
    for count, seed in (1, 0), (3, 0), (3, 1):
        threads(count)
        results.append(sample_rows(graph, nodes=range(400), alpha=0.1, seed=seed).to_dense())
    assert torch.equal(results[0], results[1])
    assert not torch.equal(results[0], results[2])


def test_a_call_on_a_graph_allocates_nothing_for_each_node():
    graph = Graph(path_edges(400_000), directed=False)
    sample_rows(graph, nodes=0, alpha=0.1)
    tracemalloc.start()
    sample_rows(graph, nodes=[7, 99_999], alpha=0.1, num_samples=8)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200_000


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("strength", [{"q": 1e-7}, {"alpha": 1e-8}])
def test_walks_that_would_hardly_stop_give_way_to_a_solve(strength, directed):
    triangle = torch.tensor([[0, 1, 2], [1, 2, 0]])
    rows = sample_rows(triangle, nodes=[0, 2], directed=directed, **strength)
    assert torch.allclose(rows.to_dense(), torch.full((2, 3), 1 / 3), atol=1e-4)


def test_directed_walks_that_end_at_a_source_need_no_solve():
    weight = torch.tensor([1.0, 1e6, 1.0])
    rows = sample_rows(path_edges(4), weight, nodes=[3], q=1e-7, directed=True)
    assert rows.to_dense()[0].tolist() == pytest.approx([1, 0, 0, 0], abs=1e-5)


def test_solved_rows_are_unbiased_behind_a_light_cut():
    edge_index, weight = random_graph(40, 200)
    weight[(edge_index[0] < 20) != (edge_index[1] < 20)] *= 1e-8
    q, x = (torch.arange(40) < 20).double(), gaussian(40, 2)
    truth = dense_operator(dense_weights(edge_index, weight, 40), q=q)[[3, 39]] @ x
    graph, options = Graph(edge_index, weight), {"nodes": [3, 39], "q": q, "num_samples": 2}
    rows = [sample_rows(graph, seed=s, **options).to_dense().double() for s in range(200)]
    assert max((row > 0).sum(1).max() for row in rows) == 4
    assert_unbiased([row @ x for row in rows], truth)
    with pytest.raises(AssertionError, match="biased"):
        assert_unbiased([row @ x + 0.1 for row in rows], truth)


def test_no_nodes_give_no_rows():
    assert sample_rows(path_edges(3), nodes=[], directed=False).shape == (0, 3)
    assert sample_rows(torch.empty(2, 0), nodes=[]).shape == (0, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nodes": [3]}, "'nodes' holds the id 3"),
        ({"num_samples": 0}, "'num_samples' is 0"),
        ({"nodes": [0] * 10**5, "num_samples": 10**7}, "Lower 'num_samples'"),
        ({"q": 1, "alpha": 0.1}, "Both 'q' and 'alpha'"),
        ({"q": torch.zeros(3)}, "'q' is zero at node 0"),
        ({"q": 1e-20}, "too long to stop"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sample_rows(path_edges(3), **{"nodes": [0], "directed": False, **options})


def test_a_trap_on_a_directed_graph_is_refused(monkeypatch):
    monkeypatch.setattr("tg_rsf._jobs.rows.draw_budget", lambda _: 10**6)
    with pytest.raises(ValueError, match="too long to stop"):
        sample_rows(torch.tensor([[0, 1], [1, 0]]), nodes=0, q=1e-20, num_samples=2, directed=True)
