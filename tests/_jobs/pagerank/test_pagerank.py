"""Sparse PageRank, against NetworkX, dense solves and PyG."""

import gc
import multiprocessing
import tracemalloc
import weakref

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import dense_weights, grid_edges, path_edges, random_graph
from torch_geometric.utils import get_ppr, to_undirected

from tg_rsf import Graph, pagerank


def as_dense(result, size):
    index, score = result
    return torch.zeros(size, size, dtype=torch.float64).index_put_(
        tuple(index), score.double(), accumulate=True
    )


def dense_pagerank(edge_index, weight, size, alpha, directed=True):
    """Restarting at dead ends is the same as losing the walk and normalising."""
    links = dense_weights(edge_index, weight, size, directed).T
    walk = links / links.sum(1, keepdim=True).clamp(min=1e-300)
    scores = torch.linalg.inv(torch.eye(size) - (1 - alpha) * walk)
    return scores / scores.sum(1, keepdim=True)


@pytest.mark.parametrize("alpha", [0.1, 0.9])
def test_it_matches_networkx_with_weights_loops_duplicates_and_dead_ends(alpha):
    edge_index, weight = random_graph(30, 70, directed=True)
    edge_index[:, 0], edge_index[:, 1] = 30, torch.tensor([3, 30])
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(range(32))
    graph.add_weighted_edges_from(zip(*edge_index.tolist(), weight.tolist(), strict=True))
    assert sum(degree == 0 for _, degree in graph.out_degree) > 1
    result = pagerank(edge_index, weight, alpha=alpha, eps=1e-12, num_nodes=32, directed=True)
    for source, row in enumerate(as_dense(result, 32)):
        truth = nx.pagerank(graph, 1 - alpha, {source: 1}, max_iter=5000, tol=1e-12)
        assert row.tolist() == pytest.approx([truth[node] for node in range(32)], abs=1e-8)


@settings(max_examples=60)
@given(
    size=st.integers(1, 40),
    density=st.integers(0, 4),
    decades=st.sampled_from([0, 3, 40]),
    directed=st.booleans(),
    alpha=st.sampled_from([0.01, 0.15, 0.7]),
    eps=st.sampled_from([0.5, 1e-2, 1e-4, 1e-8]),
    seed=st.integers(0, 99),
)
def test_no_score_is_too_high_and_the_total_error_is_bounded(
    size, density, decades, directed, alpha, eps, seed
):
    edge_index, weight = random_graph(size, density * size, seed, directed)
    weight = 10 ** (decades * (weight - 1.2))
    options = {"alpha": alpha, "eps": eps, "num_nodes": size, "directed": directed}
    error = dense_pagerank(edge_index, weight, size, alpha, directed)
    error -= as_dense(pagerank(edge_index, weight, **options), size)
    assert error.min() > -1e-12
    assert error.sum(1).max() <= eps * (edge_index.size(1) + size) + 1e-12


def test_eps_bounds_each_entry_as_in_get_ppr():
    edge_index = to_undirected(random_graph(400, 1200)[0])
    truth, bound = dense_pagerank(edge_index, None, 400, 0.15), 1e-4 * edge_index[0].bincount()
    ours = (truth - as_dense(pagerank(edge_index, eps=1e-4), 400)) / bound
    assert ours.min() > -1e-4
    assert 0.3 < ours.max() <= 1


@pytest.mark.slow
def test_the_layout_is_that_of_get_ppr(threads):
    # The fixture restores torch's threads, which get_ppr changes.
    edge_index = torch.cat([random_graph(30, 90, directed=True)[0], path_edges(30).flip(0)], 1)
    edge_index = torch.cat([edge_index, path_edges(2)], 1).unique(dim=1).contiguous()
    sources = torch.tensor([7, 2])
    theirs = get_ppr(edge_index, 0.2, 1e-6, sources)
    ours = pagerank(edge_index, alpha=0.2, eps=1e-6, sources=sources, directed=True)
    assert torch.equal(ours[0][0], theirs[0][0])
    assert ours[1].dtype == theirs[1].dtype
    assert torch.allclose(as_dense(ours, 30), as_dense(theirs, 30), atol=2e-4)


def test_top_k_gives_the_highest_in_order_for_each_listed_source():
    edge_index, weight = random_graph(600, 2000)
    sources = [599, 3, 3, 250]
    index, score = pagerank(edge_index, weight, sources=sources, top_k=9, eps=1e-10)
    truth = dense_pagerank(edge_index, weight, 600, 0.15, False)[sources].topk(9)
    assert index[0].tolist() == np.repeat(sources, 9).tolist()
    assert torch.equal(index[1].view(4, 9), truth.indices)
    assert torch.allclose(score.view(4, 9), truth.values, atol=1e-7)


def test_top_k_is_filled_behind_a_hub_and_along_a_path_but_not_past_a_component():
    star = torch.stack([torch.zeros(30_000, dtype=torch.long), torch.arange(1, 30_001)])
    index, _ = pagerank(star, sources=9, top_k=5, eps=1e-3, directed=False)
    assert sorted(index[1].tolist()) == [0, 1, 2, 3, 9]
    index, _ = pagerank(path_edges(1000), sources=0, top_k=60, directed=False)
    assert sorted(index[1].tolist()) == list(range(60))
    index, score = pagerank(path_edges(2), top_k=10**9, num_nodes=3, directed=False)
    assert index.tolist() == [[0, 0, 1, 1, 2], [0, 1, 1, 0, 2]]
    assert score[-1] == 1


def test_sources_come_in_any_form_and_results_may_be_empty():
    graph = Graph(path_edges(4), directed=False)
    mask = torch.tensor([False, False, True, False])
    for sources in 2, [2], mask, np.array([2], np.uint8):
        assert pagerank(graph, sources=sources, top_k=1)[0].tolist() == [[2], [2]]
    for index, score in pagerank(graph, sources=[]), pagerank(torch.empty(2, 0)):
        assert (index.shape, score.shape) == ((2, 0), (0,))


def test_the_result_depends_on_neither_threads_nor_earlier_calls(threads):
    edge_index, weight = random_graph(3000, 9000, directed=True)
    graph = Graph(edge_index, weight, directed=True)
    threads(1)
    first = pagerank(graph, eps=1e-3)
    pagerank(graph, alpha=0.5, top_k=3)
    threads(3)
    assert all(map(torch.equal, first, pagerank(graph, eps=1e-3)))


def test_rows_that_outgrow_one_buffer_are_all_there(threads):
    threads(1)
    star = torch.stack([torch.zeros(20_000, dtype=torch.long), torch.arange(1, 20_001)])
    index, score = pagerank(star, sources=[0] * 100, directed=True)
    assert torch.equal(index[1].view(100, -1), torch.arange(20_001).expand(100, -1))
    assert torch.allclose(score.view(100, -1).sum(1), torch.ones(100))


def _count_entries(graph, queue):
    queue.put(len(pagerank(graph, top_k=4)[1]))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_threads_survive_a_fork(threads):
    threads(2)
    graph, context = Graph(grid_edges(12), directed=False), multiprocessing.get_context("fork")
    pagerank(graph, top_k=4)
    queue = context.Queue()
    child = context.Process(target=_count_entries, args=(graph, queue), daemon=True)
    child.start()
    assert queue.get(timeout=60) == 4 * 144
    child.join()


def peak_bytes(job, *arguments, **options):
    tracemalloc.start()
    try:
        return job(*arguments, **options), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_is_the_output_and_the_scratch_area_goes_with_the_graph(threads):
    threads(1)
    graph = Graph(grid_edges(220), directed=False)
    pagerank(graph, sources=0, top_k=8)
    assert peak_bytes(pagerank, graph, sources=5000, top_k=8)[1] < graph.num_nodes // 4
    (index, score), peak = peak_bytes(pagerank, graph, top_k=16, eps=1e-2)
    assert peak < 1.15 * (index.nbytes + score.nbytes)
    topology = weakref.ref(graph._topology)
    del graph
    gc.collect()
    assert topology() is None


@pytest.mark.slow
def test_recall_on_lastfm(data_folder):
    with np.load(data_folder / "lastfm.npz") as file:
        users, size = int(file["num_users"]), int(file["num_users"] + file["num_artists"])
        known, held_out = (torch.from_numpy(file[k]).long() for k in ("user_artist", "held_out"))
    sources = held_out[0].unique()
    edge_index = known + torch.tensor([[0], [users]])
    index, score = pagerank(edge_index, sources=sources, eps=2e-7, num_nodes=size, directed=False)
    scores = torch.zeros(users, size).index_put_(tuple(index), score)[:, users:]
    scores[tuple(known)] = -1
    wanted = torch.zeros_like(scores).index_put_(tuple(held_out), torch.tensor(1.0))[sources]
    recall = wanted.gather(1, scores[sources].topk(20).indices).sum(1) / wanted.sum(1)
    assert recall.mean() == pytest.approx(0.209, abs=0.002)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 2}, "'alpha' is 2"),
        ({"eps": 0}, "'eps' is 0"),
        ({"top_k": 0}, "'top_k' is 0"),
        ({"sources": [3]}, r"'sources' holds the id 3 .* set 'num_nodes'"),
        ({"sources": [-1]}, "'sources' holds the negative"),
        ({"sources": [0.5]}, "whole numbers"),
        ({"sources": [[0]]}, "'sources' has shape"),
        ({"sources": [True]}, "'sources' is a mask"),
        ({"directed": None}, "not symmetric"),
        ({"edge_weight": torch.tensor([1e-320, 1], dtype=torch.float64)}, "node 0 a degree of"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        pagerank(path_edges(3), **{"directed": True, **options})


def test_endless_work_is_refused_and_leaves_the_graph_usable(monkeypatch):
    monkeypatch.setattr("tg_rsf._jobs.pagerank.sparse_rows.push_budget", lambda _: 10**5)
    graph = Graph(path_edges(3), directed=False)
    before = pagerank(graph)
    with pytest.raises(ValueError, match=r"'alpha' is 1e-30 .* Raise"):
        pagerank(graph, alpha=1e-30)
    assert all(map(torch.equal, before, pagerank(graph)))
