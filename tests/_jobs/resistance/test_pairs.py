"""Resistances between nodes that need not be neighbours."""

import math

import networkx as nx
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import (
    assert_unbiased,
    grid_edges,
    path_edges,
    random_graph,
    rational_resistances,
)

import tg_rsf


def all_pairs(size):
    return torch.cartesian_prod(torch.arange(size), torch.arange(size)).T


def test_the_values_are_those_of_networkx():
    graph = nx.karate_club_graph()
    edge_index = torch.tensor(list(graph.edges)).T
    weight = torch.tensor([float(w) for _, _, w in graph.edges(data="weight")])
    table = nx.resistance_distance(graph, weight="weight", invert_weight=False)
    pairs = all_pairs(34)
    truth = torch.tensor([table[u][v] for u, v in pairs.T.tolist()], dtype=torch.float64)
    found = tg_rsf.resistance(edge_index, weight, pairs=pairs, directed=False, num_forests=2000)
    assert found.num_forests == 2000
    assert ((found.value - truth).abs() <= 5 * found.stderr + 1e-9).all()
    assert (found.stderr <= 0.03 * truth).all()


@pytest.mark.parametrize("q", [0.0, 0.3])
def test_unbiased_with_true_error_bars(q):
    edge_index, pairs = grid_edges(5), torch.tensor([[0, 0, 7, 3, 12], [24, 6, 17, 21, 13]])
    runs = [
        tg_rsf.resistance(edge_index, q=q, pairs=pairs, directed=False, num_forests=4, seed=seed)
        for seed in range(300)
    ]
    truth = rational_resistances(edge_index, None, 25, q, pairs)
    assert_unbiased((run.value for run in runs), truth)
    claimed = sum(run.stderr.square().sum() for run in runs)
    actual = sum((run.value - truth).square().sum() for run in runs)
    # A sum of 1,500 squares has a relative deviation of about 5%.
    assert abs(claimed / actual - 1) < 0.2


@settings(max_examples=25)
@given(st.integers(1, 9), st.integers(0, 16), st.sampled_from([0, 0.2, "one"]), st.integers(0, 99))
def test_any_pair_of_any_small_graph(size, num_edges, q, seed):
    edge_index, weight = random_graph(size, num_edges, seed, weighted=seed % 2)
    q = (torch.arange(size) == 0).double() if q == "one" else q
    pairs = all_pairs(size)
    found = tg_rsf.resistance(
        edge_index, weight, q=q, pairs=pairs, num_nodes=size, num_forests=300, seed=seed
    )
    truth = rational_resistances(edge_index, weight, size, q, pairs)
    assert torch.equal(found.value.isinf(), truth.isinf())
    assert torch.equal(found.value == 0, pairs[0] == pairs[1])
    within = (found.value - truth).abs() <= 5 * found.stderr + 0.01 * truth
    assert within[truth.isfinite()].all()


def test_a_long_path_is_exact():
    pairs = torch.tensor([[0, 5, 99_999], [99_999, 50_005, 7]])
    found = tg_rsf.resistance(path_edges(100_000), pairs=pairs, directed=False)
    assert found.value.tolist() == pytest.approx([99_999, 50_000, 99_992])


def test_no_pairs_give_no_values():
    found = tg_rsf.resistance(path_edges(3), pairs=torch.empty(2, 0).long(), directed=False)
    assert found.value.shape == found.stderr.shape == (0,)


@pytest.mark.parametrize("pairs", [[[0], [3]], [[-1], [0]], [0, 1], [[0.5], [1.0]], [[0, 1]] * 3])
def test_bad_pairs_are_named(pairs):
    with pytest.raises((ValueError, TypeError), match="'pairs'"):
        tg_rsf.resistance(path_edges(3), pairs=pairs, directed=False)


def test_a_zero_column_is_a_pair_and_leaves_its_reverse_alone():
    beside = tg_rsf.resistance([[0, 1, 1], [1, 2, 0]], [1.0, 1.0, 0.0], directed=False)
    apart = tg_rsf.resistance([[0, 1], [1, 2]], [1.0, 0.0], directed=False)
    assert beside.value.tolist() == [1, 1, 1]
    assert apart.value.tolist() == [1, math.inf]
