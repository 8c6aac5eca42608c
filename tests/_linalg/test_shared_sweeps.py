"""Sweeps whose rows threads share, and graphs that threads build, keep every bit."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hard_graphs import direct_smooth
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import gaussian, random_graph, relative_error

import tg_rsf
from tg_rsf._problem import colouring, csr
from tg_rsf._runtime.executor import SERIAL


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(colouring, "PIECE_ROWS", 16)
    monkeypatch.setattr(colouring, "LEAST_ROWS_TO_COLOUR", 1)
    monkeypatch.setattr(colouring, "LEAST_TASK_COST", 1)
    monkeypatch.setattr("tg_rsf._runtime.executor.BYTES_PER_PIECE", 1 << 12)


@pytest.mark.usefixtures("small_pieces")
@settings(max_examples=25)
@given(st.integers(2, 1500), st.sampled_from([1, 5, 400]), st.integers(2, 40))
def test_no_edge_joins_two_tasks_of_a_stage(size, degree, threads):
    matrix = tg_rsf.Graph(*random_graph(size, degree * size), size)._topology.matrix
    swept = np.flatnonzero(np.arange(size) % 5).astype(np.uint32)
    order, stages = colouring.in_stages(matrix, swept, SERIAL)
    assert np.array_equal(np.sort(order), swept)
    links = csr.to_scipy(matrix)[order][:, order]
    rows, stage = stages.tasks(links.indptr, threads)
    assert np.array_equal(np.append(rows[:, 0], order.size), np.append(0, rows[:, 1]))
    first, second = np.arange(len(rows)).repeat(np.diff(rows)[:, 0])[np.array(links.nonzero())]
    assert ((first == second) | (stage[first] != stage[second])).all()


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("columns", [1, 8])
def test_any_number_of_threads_gives_the_same_bits(columns, threads, caplog):
    edge_index, weight = random_graph(2500, 15_000)
    x, found = gaussian(2500, columns, dtype=torch.float32).requires_grad_(), []
    for count in 1, 2, 7:
        threads(count)
        graph = tg_rsf.Graph(edge_index, weight)
        with caplog.at_level("DEBUG", "tg_rsf"):
            out = tg_rsf.smooth(x, graph, q=1.0, seed=0)
        found.append(torch.cat([out.detach(), *torch.autograd.grad(out, x, x.detach())]))
    assert "sweeps" in caplog.text
    stages = graph._topology.elimination.stages
    assert np.bincount(stages.stage).max() == colouring.PIECES_PER_WINDOW
    assert all(map(found[0].equal, found[1:]))
    matrix = scipy.sparse.csr_array((weight.numpy(), tuple(edge_index.numpy())))
    truth = torch.from_numpy(direct_smooth(matrix, x.detach().double().numpy(), 1.0))
    assert relative_error(found[0], truth.repeat(2, 1)) < 0.01


@pytest.mark.parametrize("directed", [None, False, True])
def test_threads_build_the_same_graph(directed, threads, monkeypatch):
    monkeypatch.setattr("tg_rsf._runtime.executor.BYTES_PER_PIECE", 1 << 12)
    monkeypatch.setattr("tg_rsf._problem.ordering.LEAST_NODES_FOR_COMMUNITIES", 0)
    monkeypatch.setattr(csr, "_LEAST_ENTRIES_PER_THREAD", 1)
    size = 30_000
    source = torch.arange(size).repeat(6)
    target = source // 100 * 100 + torch.randint(100, source.shape)
    edge_index = torch.randperm(size)[torch.stack([source, target])]
    weight = torch.randint(3, source.shape).double()
    if directed is None:
        edge_index, weight = torch.cat([edge_index, edge_index.flip(0)], 1), weight.repeat(2)
    built = []
    for count in 1, 5:
        threads(count)
        topology = tg_rsf.Graph(edge_index, weight, size, directed)._topology
        built.append([*topology.matrix, topology.order, topology.loops, topology.degree])
    assert all(map(np.array_equal, *built))
