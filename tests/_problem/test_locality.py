"""The order of the nodes makes products faster, and changes no result."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import dense_smooth, gaussian, grid_edges, relative_error

import tg_rsf
from tg_rsf._problem import csr
from tg_rsf._problem import ordering as communities
from tg_rsf._problem.ordering import WINDOW_ROWS


def planted(num_nodes, size, mixing, seed=0):
    """Eight edges from each node, in communities of `size` nodes whose ids are shuffled."""
    random = np.random.default_rng(seed)
    source = np.arange(num_nodes).repeat(8)
    target = np.minimum(
        source - source % size + random.integers(0, size, source.size), num_nodes - 1
    )
    leaves = random.random(source.size) < mixing
    target[leaves] = random.integers(0, num_nodes, leaves.sum())
    return torch.from_numpy(random.permutation(num_nodes)[np.stack([source, target])])


def share_near(graph, edge_index):
    first, second = graph._topology.rank[edge_index.numpy()].astype(int)
    return np.mean(abs(first - second) < 2 * WINDOW_ROWS)


@pytest.fixture
def passes(monkeypatch):
    """The passes of label propagation that are made."""
    made, join = [], communities.join_groups

    def counted(*arguments):
        join(*arguments)
        made.extend([True] * (arguments[-2] == 0))

    monkeypatch.setattr(communities, "join_groups", counted)
    return made


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("size", [50, 1000])
def test_communities_are_found_behind_shuffled_ids(directed, size):
    edge_index = planted(120_000, size, mixing=0.1)
    assert share_near(tg_rsf.Graph(edge_index, directed=directed), edge_index) > 0.75


def test_the_search_gives_up_at_once_without_communities(passes):
    tg_rsf.Graph(planted(120_000, 1000, mixing=1.0), directed=False)
    assert len(passes) <= 2


def test_a_mesh_needs_no_search(passes):
    edge_index = torch.randperm(350**2, generator=torch.Generator().manual_seed(0))[grid_edges(350)]
    assert share_near(tg_rsf.Graph(edge_index, directed=False), edge_index) > 0.99
    assert not passes


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    num_nodes=st.integers(260, 500),
    size=st.integers(1, 60),
    mixing=st.sampled_from([0.0, 0.05, 0.5]),
    directed=st.booleans(),
    hub=st.booleans(),
)
def test_an_order_by_community_keeps_results_and_forests(num_nodes, size, mixing, directed, hub):
    edge_index = planted(num_nodes - 2, size, mixing, seed=num_nodes)
    if hub:
        edge_index[1, ::8] = 0
    weight, x = gaussian(edge_index.size(1)).exp(), gaussian(num_nodes, 2)
    plain = tg_rsf.Graph(edge_index, weight, num_nodes, directed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tg_rsf._problem.ordering.LEAST_NODES_FOR_COMMUNITIES", 0)
        patch.setattr("tg_rsf._problem.ordering.WINDOW_ROWS", 8)
        graph = tg_rsf.Graph(edge_index, weight, num_nodes, directed)
    truth = dense_smooth(x, edge_index, weight, directed, q=0.5)
    assert relative_error(tg_rsf.exact(x, graph, q=0.5, tol=1e-9), truth) < 1e-8
    parents = [tg_rsf.sample_forests(each, q=0.5, seed=0).parent for each in (graph, plain)]
    assert torch.equal(*parents)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    entries=st.lists(st.tuples(*[st.integers(0, 3)] * 2, st.sampled_from([1.0, 2.0])), max_size=6),
    extra=st.lists(st.tuples(*[st.integers(0, 3)] * 2, st.sampled_from([1.0, 2.0])), max_size=3),
    weighted=st.booleans(),
    in_order=st.booleans(),
)
def test_only_a_symmetric_list_is_taken_for_its_transpose(entries, extra, weighted, in_order):
    listed = entries + [(j, i, w) for i, j, w in entries] + extra
    columns, rows, weights = np.array(sorted(listed) if in_order else listed).reshape(-1, 3).T
    rows, columns, weights = rows.astype(np.uint32), columns.astype(np.uint32), weights.copy()
    dense = scipy.sparse.coo_array((weights**weighted, (rows, columns)), (4, 4)).toarray()
    matrix, mirror = csr.with_transpose(rows, columns, weights if weighted else csr.NO_WEIGHTS, 4)
    assert np.array_equal(csr.to_scipy(matrix).toarray(), dense)
    assert np.array_equal(csr.to_scipy(mirror).toarray(), dense.T)
    assert matrix is mirror or extra
