"""Rankings, seed sets, filters, pairs and whole scores, against NetworkX and dense solves."""

from concurrent.futures import CancelledError

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import (
    dense_weights,
    gaussian,
    grid_edges,
    path_edges,
    random_graph,
    steep_directed_graph,
)

from tg_rsf import Graph, pagerank, pagerank_scores
from tg_rsf._jobs.pagerank import settling
from tg_rsf._jobs.pagerank.push import WORK, Pusher
from tg_rsf._runtime.executor import Executor


def lossy_pagerank(edge_index, weight, size, alpha, directed):
    links = dense_weights(edge_index, weight, size, directed).T
    walk = links / links.sum(1, keepdim=True).clamp(min=1e-300)
    return torch.linalg.inv(torch.eye(size) - (1 - alpha) * walk).clamp(min=0)


def normalised(scores):
    return scores / scores.sum(1, keepdim=True)


def star(leaves):
    return torch.stack([torch.zeros(leaves, dtype=torch.long), torch.arange(1, leaves + 1)])


def power_law(size):
    """A few hubs take most of the edges."""
    generator = torch.Generator().manual_seed(0)
    targets = size * torch.rand(5 * size, generator=generator) ** 3
    return torch.stack([torch.arange(size).repeat(5), targets.long()])


def assert_ranked(index, score, truth, k, allowed=None):
    """At least 95% of each row are among the best allowed nodes, or within 1% of them."""
    truth = truth if allowed is None else truth * allowed
    for source, row in enumerate(truth):
        found, values = index[1, index[0] == source], score[index[0] == source]
        best = row.topk(min(k, len(row))).values
        assert (best > 1e-13 * row.max()).sum() <= len(found) == len(found.unique()) <= k
        assert allowed is None or allowed[source, found].all()
        assert (values.diff() <= 0).all()
        if len(found):
            assert (row[found] >= 0.99 * best[len(found) - 1] - 1e-13).double().mean() >= 0.95
            assert (values - row[found]).abs().max() <= 0.05 * best[0] + 1e-13


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("alpha", [1.0, 0.15, 0.003])
def test_scores_and_seed_sets_match_networkx(directed, alpha):
    edge_index, weight = random_graph(30, 70, directed=directed)
    edge_index = torch.cat([edge_index, torch.tensor([[4, 30], [4, 30]])], 1)
    weight = torch.cat([weight, weight[:2]])
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(range(32))
    graph.add_weighted_edges_from(zip(*edge_index.tolist(), weight.tolist(), strict=True))
    restart = gaussian(32, 5).clamp(min=0)
    restart[:, 0], restart[31] = 1.0, 1.0
    options = {"alpha": alpha, "num_nodes": 32, "directed": directed}
    scores = pagerank_scores(edge_index, weight, restart=restart, tol=1e-9, **options)
    assert torch.allclose(pagerank_scores(edge_index, weight, **options), scores[:, 0], atol=1e-6)
    for sets in restart.T.to_sparse(), scipy.sparse.csr_array(restart.T.numpy()):
        index, score = pagerank(edge_index, weight, sources=sets, eps=1e-12, **options)
        pushed = torch.zeros(5, 32).double().index_put_(tuple(index), score)
        assert torch.allclose(pushed.T, scores, atol=1e-8)
    for seeds, found in zip(restart.T, scores.T, strict=True):
        truth = nx.pagerank(graph, 1 - alpha, dict(enumerate(seeds.tolist())), 10**5, 1e-14)
        assert np.abs(found.numpy() - [truth[node] for node in range(32)]).sum() < 1.2e-9


@settings(max_examples=40)
@given(
    size=st.integers(1, 300),
    density=st.integers(0, 3),
    decades=st.sampled_from([0, 6, 14]),
    directed=st.booleans(),
    alpha=st.sampled_from([1e-4, 0.01, 0.15, 0.8]),
    tol=st.sampled_from([1e-2, 1e-6]),
    seed=st.integers(0, 99),
)
def test_tol_bounds_the_error_of_each_column(size, density, decades, directed, alpha, tol, seed):
    edge_index, weight = random_graph(size, density * size, seed, directed)
    weight, restart = 10 ** (decades * (weight - 1.2)), gaussian(size, 3).exp() ** 9
    truth = normalised(restart.T @ lossy_pagerank(edge_index, weight, size, alpha, directed))
    options = {"alpha": alpha, "tol": tol, "num_nodes": size, "directed": directed}
    found = pagerank_scores(edge_index, weight, restart=restart, **options)
    assert (found.T - truth).abs().sum(1).max() <= tol


@settings(max_examples=50)
@given(
    size=st.integers(2, 150),
    density=st.integers(1, 4),
    decades=st.sampled_from([0, 4]),
    directed=st.booleans(),
    alpha=st.sampled_from([0.002, 0.15, 0.6]),
    k=st.sampled_from([1, 5, 40]),
    power=st.sampled_from([0, 0.5]),
    filters=st.booleans(),
    seed=st.integers(0, 99),
)
def test_rankings_settle_under_any_filter(
    size, density, decades, directed, alpha, k, power, filters, seed
):
    edge_index, weight = random_graph(size, density * size, seed, directed)
    weight = 10 ** (decades * (weight - 1.2)) if decades else None
    degree = dense_weights(edge_index, weight, size, directed).sum(1)
    truth = normalised(lossy_pagerank(edge_index, weight, size, alpha, directed))
    truth /= degree.where(degree > 0, 1) ** power
    options = {"alpha": alpha, "degree_power": power, "num_nodes": size, "directed": directed}
    allowed = None
    if filters:
        candidates, left_out = gaussian(size) > -0.3, gaussian(size, size, seed=seed) > 0.5
        options |= {"candidates": candidates, "exclude": left_out.nonzero().T}
        allowed = candidates & ~left_out
    assert_ranked(*pagerank(edge_index, weight, top_k=k, **options), truth, k, allowed)


@pytest.mark.parametrize("seed", [15, 103])
def test_rankings_settle_on_long_walks_over_steep_weights(seed):
    edge_index, weight, size = steep_directed_graph(seed)
    truth = normalised(lossy_pagerank(edge_index, weight, size, 1e-3, True))
    graph = Graph(edge_index, weight, size, directed=True)
    assert_ranked(*pagerank(graph, alpha=1e-3, top_k=2), truth, 2)


def test_filters_and_degrees_apply_without_a_ranking():
    options = {"candidates": [1, 2, 3], "exclude": [[0], [2]], "degree_power": 1, "eps": 1e-9}
    index, score = pagerank(path_edges(4), sources=0, directed=False, **options)
    truth = normalised(lossy_pagerank(path_edges(4), None, 4, 0.15, False))[0]
    assert index.tolist() == [[0, 0], [1, 3]]
    assert score.tolist() == pytest.approx([truth[1].item() / 2, truth[3].item()], abs=1e-6)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("top_k", [None, 5])
def test_linked_leaves_out_the_seeds_and_their_targets(directed, top_k):
    edge_index, weight = random_graph(400, 900, directed=directed)
    graph = Graph(edge_index, weight, 400, directed=directed)
    linked = dense_weights(edge_index, weight, 400, directed).T + torch.eye(400)
    sets = (gaussian(7, 400) > 2).double()
    for sources, left_out in (torch.arange(0, 400, 9), linked), (sets.to_sparse(), sets @ linked):
        options = {"sources": sources, "top_k": top_k}
        found = pagerank(graph, exclude="linked", **options)
        assert len(found[1]) >= 35
        assert not left_out[tuple(found[0])].any()
        expected = pagerank(graph, exclude=left_out.nonzero().T, **options)
        assert all(map(torch.equal, found, expected))


@settings(max_examples=25)
@given(
    size=st.integers(1, 400),
    density=st.integers(0, 6),
    decades=st.sampled_from([0, 8]),
    directed=st.booleans(),
    alpha=st.sampled_from([0.002, 0.15, 1.0]),
    seed=st.integers(0, 99),
)
def test_whole_rows_hold_99_percent_of_their_mass(size, density, decades, directed, alpha, seed):
    edge_index, weight = random_graph(size, density * size, seed, directed)
    weight = 10 ** (decades * (weight - 1.2))
    truth = normalised(lossy_pagerank(edge_index, weight, size, alpha, directed))[:20]
    options = {"alpha": alpha, "num_nodes": size, "directed": directed}
    index, score = pagerank(edge_index, weight, sources=list(range(len(truth))), **options)
    found = torch.zeros_like(truth).index_put_(tuple(index), score)
    assert found.sum(1).min() >= 0.99
    assert (found - truth).abs().sum(1).max() <= 0.01


def test_whole_rows_hold_thinly_spread_mass_or_are_refused_at_once(monkeypatch):
    graph = Graph(power_law(20_000), directed=False)
    index, score = pagerank(graph, sources=[0, 19_999])
    assert index[0].bincount(score)[[0, -1]].min() >= 0.99
    monkeypatch.setattr("tg_rsf._runtime.memory._memory_limits", lambda: [(1 << 30, "there are")])
    with pytest.raises(ValueError, match=r"99% .* 20,000 rows .* Set 'top_k'"):
        pagerank(graph)


@pytest.mark.parametrize(("weighted", "power"), [(False, 0), (True, 0.5)])
def test_walks_settle_rankings_beside_hubs(weighted, power, monkeypatch):
    monkeypatch.setattr("tg_rsf._jobs.pagerank.solve._WORK_PER_PASS", 1e3)
    settle, raced = settling._Race.settle, []

    def watched(*arguments):
        raced.append(settle(*arguments))
        return raced[-1]

    monkeypatch.setattr(settling._Race, "settle", watched)
    edge_index = power_law(1000)
    weight = gaussian(5000).exp() if weighted else None
    truth = normalised(lossy_pagerank(edge_index, weight, 1000, 0.15, False))[:100]
    truth /= dense_weights(edge_index, weight, 1000, False).sum(1) ** power
    options = {"sources": torch.arange(100), "degree_power": power, "directed": False}
    assert_ranked(*pagerank(edge_index, weight, top_k=10, **options), truth, 10)
    assert sum(row is not None for row in raced) >= 10


@pytest.mark.slow
def test_a_ranking_on_a_large_power_law_graph_costs_far_less_than_a_solve(monkeypatch):
    graph, work = Graph(power_law(200_000), directed=False), []
    settle = settling._Race.settle

    def watched(race, scratch, paused):
        work.append(scratch.cursor[WORK])
        return settle(race, scratch, paused)

    monkeypatch.setattr(settling._Race, "settle", watched)
    pagerank(graph, sources=0, top_k=1)
    solve, solved = settling.solve, []
    monkeypatch.setattr(
        settling, "solve", lambda *a, **k: solved.append(a[2].shape[1]) or solve(*a, **k)
    )
    pagerank(graph, sources=torch.arange(1000, 200_000, 4000), top_k=10)
    assert sum(solved) <= 5
    assert np.median(work) < graph.num_edges / 10


def test_damping_is_the_alpha_of_networkx():
    graph = nx.karate_club_graph()
    for damping in 0.0, 0.15, 0.85:
        truth = nx.pagerank(graph, damping, tol=1e-10)
        found = pagerank_scores(graph, damping=damping)
        assert found.tolist() == pytest.approx([truth[node] for node in graph], abs=1e-6)
    assert pagerank(graph, alpha=0.85, sources=0, top_k=1)[1] > 0.85


def test_raw_ids_are_refused_unless_they_are_said_to_be_nodes():
    raw = 1000 * path_edges(4)
    for edges in raw, Graph(raw, directed=False):
        with pytest.raises(ValueError, match=r"2,997 of them have no edge.*num_nodes=3001"):
            pagerank_scores(edges, directed=False)
    stated = pagerank_scores(raw, num_nodes=3001, directed=False)
    assert torch.equal(pagerank_scores(Graph(raw, num_nodes=3001, directed=False)), stated)
    assert torch.equal(pagerank_scores(raw, restart=torch.ones(3001), directed=False), stated)
    _, numbered = raw.unique(return_inverse=True)
    assert pagerank_scores(numbered, directed=False).shape == (4,)
    # Nodes that only receive, and some isolated ones, are ordinary.
    assert pagerank_scores(star(9) * 2, directed=True).shape == (19,)


def test_a_triangle_among_the_leaves_of_a_huge_star_is_found():
    triangle = 59_998 + torch.tensor([[0, 1, 2], [1, 2, 0]])
    edge_index = torch.cat([star(60_000), triangle], 1)
    index, score = pagerank(edge_index, sources=0, top_k=4, directed=False)
    assert sorted(index[1].tolist()) == [0, 59_998, 59_999, 60_000]
    assert score[0] == pytest.approx(1 / 1.85, abs=1e-3)


def test_a_node_that_gathers_thinly_spread_mass_is_found():
    leaves = star(200_000)
    funnel = torch.stack([leaves[1], torch.full_like(leaves[1], 200_001)])
    index, _ = pagerank(torch.cat([leaves, funnel], 1), sources=0, top_k=2, directed=True)
    assert index[1].tolist() == [0, 200_001]


def test_far_allowed_nodes_are_found():
    graph = Graph(grid_edges(50), directed=False)
    best = pagerank(graph, sources=0, top_k=1010)[0]
    found = pagerank(graph, sources=0, top_k=10, exclude=best[:, :1000])[0][1]
    truth = lossy_pagerank(grid_edges(50), None, 2500, 0.15, False)[0]
    truth[best[1, :1000]] = 0
    assert torch.allclose(truth[found].sort().values, truth.topk(10).values.flip(0), 0.01, 0)
    options = {"sources": 0, "top_k": 2, "candidates": [1900, 1950, 1999], "directed": False}
    assert pagerank(path_edges(2000), **options)[0][1].tolist() == [1900, 1950]


@pytest.mark.parametrize("directed", [False, True])
def test_sources_share_the_pushes_from_hubs(directed, monkeypatch):
    monkeypatch.setattr("tg_rsf._jobs.pagerank.sparse_rows._HUB_PASSES_TIMES_ALPHA", 0.1)
    spokes = torch.stack([torch.arange(800) // 400, torch.arange(800) % 500])
    edge_index = torch.cat([spokes, spokes[:, ::2].flip(0), path_edges(300)], 1)
    weight = gaussian(edge_index.size(1)).exp()
    graph, left_out = Graph(edge_index, weight, directed=directed), gaussian(500, 500) > 1
    truth = normalised(lossy_pagerank(edge_index, weight, 500, 0.15, directed))
    assert_ranked(*pagerank(graph, top_k=6, exclude=left_out.nonzero().T), truth, 6, ~left_out)
    index, score = pagerank(graph, top_k=6, eps=1e-3)
    assert (score <= truth[tuple(index)] * (1 + 1e-6)).all()


def test_far_candidates_are_found_behind_a_hub():
    tail = 2999 + path_edges(400)
    options = {"top_k": 2, "candidates": [3300, 3390, 3398], "directed": False}
    index, _ = pagerank(torch.cat([star(2999), tail], 1), sources=torch.arange(2000), **options)
    assert index[1].tolist() == [3300, 3390] * 2000


def test_work_beside_a_hub_does_not_grow_with_its_degree(monkeypatch):
    reached, new_scratch = [], Pusher._new_scratch

    def watched(pusher):
        reached.append(new_scratch(pusher))
        return reached[-1]

    monkeypatch.setattr(Pusher, "_new_scratch", watched)
    rim = torch.arange(1, 5001)
    pagerank(torch.cat([star(5000), torch.stack([rim, rim.roll(1)])], 1), top_k=8, directed=False)
    assert 0 < min(scratch.cursor[WORK] for scratch in reached) < 2500


def test_a_long_push_returns_to_python_on_the_way(monkeypatch):
    graph, calls = Graph(*random_graph(2000, 20_000)), []

    def check(_):
        calls.append(None)
        if len(calls) == 5:
            raise CancelledError

    before = pagerank(graph, sources=5)
    with monkeypatch.context() as patch:
        patch.setattr(Executor, "check", check)
        with pytest.raises(CancelledError):
            pagerank(graph, sources=5, alpha=1e-4, eps=1e-12)
    assert all(map(torch.equal, before, pagerank(graph, sources=5)))


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("walks", [False, True])
def test_pairs_get_their_scores_in_order(directed, walks, monkeypatch):
    monkeypatch.setattr("tg_rsf._jobs.pagerank.solve._WORK_PER_PASS", 1e9 if walks else 0)
    edge_index, weight = random_graph(590, 1500, directed=directed)
    edge_index = torch.cat([edge_index, torch.arange(50).expand(2, -1)], 1)
    weight = torch.cat([weight, weight[:50]]) ** 3
    pairs = torch.randint(600, (2, 2000), generator=torch.Generator().manual_seed(0))
    pairs[:, :2] = torch.tensor([599, 7])
    truth = normalised(lossy_pagerank(edge_index, weight, 600, 0.15, directed))[tuple(pairs)]
    index, score = pagerank(edge_index, weight, pairs=pairs, num_nodes=600, directed=directed)
    assert torch.equal(index, pairs)
    assert score[truth < 1e-16].max() < 1e-15
    assert torch.allclose(score[:2], truth[:2], rtol=0.01)
    error = (score / truth - 1)[truth > 1e-6]
    assert error.abs().median() < (0.05 if walks else 1e-3)
    assert error.mean().abs() < 4 * error.std() / len(error) ** 0.5 + 1e-3


def test_pairs_on_a_grid_are_within_five_percent_down_to_a_millionth():
    graph, source = Graph(grid_edges(300), directed=False), 150 * 300 + 150
    # All but a trace of the mass stays within 30 steps of the source.
    links = nx.to_scipy_sparse_array(nx.grid_2d_graph(61, 61), dtype=float)
    matrix = scipy.sparse.identity(61**2) - 0.85 / 4 * links
    truth = scipy.sparse.linalg.spsolve(matrix.tocsc(), 0.15 * (np.arange(61**2) == 61**2 // 2))
    near = torch.arange(300**2).view(300, 300)[120:181, 120:181].flatten()[truth > 1e-6]
    # With one pair for each source, none is solved for.
    _, score = pagerank(graph, pairs=torch.stack([near, torch.full_like(near, source)]))
    error = score.numpy() / truth[truth > 1e-6] - 1
    assert 1e-3 < np.median(np.abs(error)) < 0.05
    assert abs(error.mean()) < 0.01


def test_only_pairs_across_components_score_zero():
    graph = Graph(path_edges(5000), num_nodes=5001, directed=False)
    _, score = pagerank(graph, pairs=torch.tensor([[0, 0, 0], [1, 4999, 5000]]))
    assert score[0] > score[1] > score[2] == 0


def test_empty_questions_get_empty_answers():
    empty, path = torch.empty(2, 0), Graph(path_edges(3), directed=False)
    assert pagerank_scores(empty).shape == (0,)
    assert pagerank_scores(path, restart=torch.empty(3, 0)).shape == (3, 0)
    for options in {"pairs": empty}, {"candidates": [], "top_k": 2}:
        assert pagerank(path, **options)[1].shape == pagerank(empty, **options)[1].shape == (0,)
    assert pagerank(path, sources=torch.empty(0, 3).to_sparse(), top_k=1)[1].shape == (0,)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (pagerank, {"sources": torch.tensor([0, 1, 1])}, "could be flags or node ids"),
        (pagerank, {"sources": -torch.eye(3).to_sparse()}, "'sources' holds the weight -1"),
        (pagerank, {"sources": torch.zeros(1, 3).to_sparse()}, "all zero in row 0"),
        (pagerank, {"sources": torch.eye(4).to_sparse()}, r"shape \[4, 4\], but there are 3"),
        (pagerank, {"sources": torch.ones(1, 3).to_sparse(), "exclude": [[1], [0]]}, "1 sets"),
        (pagerank, {"candidates": [3]}, "'candidates' holds the id 3"),
        (pagerank, {"exclude": [[0, 1]]}, "'exclude' has shape .* Transpose"),
        (pagerank, {"pairs": [[0], [3]]}, "'pairs' holds the id 3"),
        (pagerank, {"pairs": [[0], [1]], "top_k": 1}, "Both 'pairs' and 'top_k'"),
        (pagerank, {"degree_power": torch.nan}, "'degree_power' is nan"),
        (pagerank_scores, {"restart": [1, -1, 1]}, r"'restart' holds the weight -1 at \[1\]"),
        (pagerank_scores, {"restart": [[1, 0]] * 3}, "all zero in column 1"),
        (pagerank_scores, {"restart": [1, 1]}, "'restart' has shape"),
        (pagerank, {"exclude": "seen"}, "'exclude' is 'seen'. Pass \"linked\""),
        (pagerank_scores, {"alpha": 0.85}, "damping=0.85 .* damping=0.15"),
        (pagerank_scores, {"alpha": torch.tensor(0.85)}, "damping=0.85"),
        (pagerank_scores, {"alpha": 0.2, "damping": 0.8}, "Both 'alpha' and 'damping'"),
        (pagerank_scores, {"damping": 1}, "'damping' is 1"),
        (pagerank_scores, {"tol": 0}, "'tol' is 0"),
    ],
)
def test_bad_arguments_are_named(function, options, message):
    with pytest.raises(ValueError, match=message):
        function(path_edges(3), directed=False, **options)
