"""The sampler follows Wilson's law, and a seed fixes its forests."""

from collections import Counter

import numpy as np
import pytest
import scipy.stats
import torch
from reference import (
    dense_operator,
    dense_weights,
    enumerate_forests,
    grid_edges,
    random_graph,
    roots_of,
)

import tg_rsf

KITE = torch.tensor([[0, 0, 1, 1, 2, 3, 2], [1, 2, 2, 3, 3, 0, 2]])
KITE_WEIGHTS = torch.tensor([0.3, 2.0, 1.0, 4.0, 0.7, 1.5, 9.0])


def sample_copies(edge_index, weight, q, directed, copies=3000, num_forests=20):
    """Forests of many disjoint copies, which also cross the sampler's stretches and windows."""
    size = len(q)
    offsets = torch.arange(copies) * size
    edges = (edge_index[:, None, :] + offsets[:, None]).reshape(2, -1)
    weights = None if weight is None else weight.repeat(copies)
    forests = tg_rsf.sample_forests(
        edges, weights, q=q.repeat(copies), num_forests=num_forests, directed=directed, seed=1
    )
    parents = forests.parent.view(-1, size)
    return torch.where(parents < 0, -1, parents % size)


def law_p_value(parents, law):
    counts = Counter(map(tuple, parents.tolist()))
    assert set(counts) <= set(law)
    expected = np.array(list(law.values())) * len(parents)
    return scipy.stats.chisquare([counts[forest] for forest in law], expected).pvalue


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("weight", [None, KITE_WEIGHTS], ids=["unweighted", "weighted"])
@pytest.mark.parametrize(
    "q", [[0.5, 2.0, 0.8, 1.2], [0.0, 0.3, 0.0, 0.1]], ids=["unequal", "zeros"]
)
def test_frequencies_match_the_enumerated_law(q, weight, directed):
    q, matrix = torch.tensor(q), dense_weights(KITE, weight, 4, directed)
    parents = sample_copies(KITE, weight, q, directed)
    assert law_p_value(parents, enumerate_forests(matrix, q)) > 1e-4
    # The same test notices a q that is off by a third at one node.
    assert law_p_value(parents, enumerate_forests(matrix, q * torch.tensor([1, 1.33, 1, 1]))) < 1e-4


def test_forests_of_one_seed_are_independent():
    q = torch.tensor([0.5, 2.0, 0.8, 1.2])
    first, second = sample_copies(KITE, KITE_WEIGHTS, q, False, 30_000, 2).view(2, -1, 4)
    for other in (second[:, 0], first[:, 0].roll(1)):
        table = scipy.stats.contingency.crosstab(first[:, 0].numpy(), other.numpy()).count
        assert scipy.stats.chi2_contingency(table).pvalue > 1e-4


@pytest.mark.parametrize("q", [0.02, 1.0])
def test_roots_follow_k_on_a_grid(q):
    edges, count = grid_edges(18), 3000
    operator = dense_operator(dense_weights(edges, None, 324), q=q)
    root = tg_rsf.sample_forests(edges, q=q, num_forests=count, directed=False, seed=0).root
    hits = torch.zeros(324, 324).scatter_add_(1, root.T, torch.ones(324, count))
    tails = scipy.stats.binom(count, operator.numpy())
    assert min(tails.cdf(hits.numpy()).min(), tails.sf(hits.numpy() - 1).min()) > 1e-4 / 324**2


def test_parents_are_edges_that_lead_to_the_roots():
    edge_index, weight = random_graph(400, 500, directed=True)
    forests = tg_rsf.sample_forests(edge_index, weight, q=0.05, directed=True, num_nodes=405)
    edges = set(map(tuple, edge_index.T.tolist()))
    assert forests.root.shape == forests.parent.shape == (8, 405)
    for root, parent in zip(forests.root.tolist(), forests.parent.tolist(), strict=True):
        assert root == roots_of(parent)
        assert all(p == -1 or (p, i) in edges for i, p in enumerate(parent))


@pytest.mark.parametrize("weighted", [False, True])
def test_a_seed_fixes_the_forests_whatever_the_threads_or_edge_order(threads, weighted):
    edge_index, weight = random_graph(20_000, 50_000, weighted=weighted)
    # Many copies of a few edges, whose sums would round differently in another order.
    edge_index[:, :300], edge_index[:, 50_000:50_300] = (
        edge_index[:, :3].repeat(1, 100),
        edge_index[:, :3].flip(0).repeat(1, 100),
    )
    shuffle = torch.randperm(edge_index.size(1))

    def parents(order, seed=7):
        weights = weight[order] if weighted else None
        return tg_rsf.sample_forests(edge_index[:, order], weights, q=0.1, seed=seed).parent

    threads(1)
    expected = parents(slice(None))
    threads(2)
    assert torch.equal(parents(slice(None)), expected)
    assert torch.equal(parents(shuffle), expected)
    assert not torch.equal(parents(shuffle, seed=8), expected)


def test_a_component_keeps_its_forests_in_a_larger_graph():
    """The two graphs are renumbered differently inside, and arrows must not notice."""
    small, _ = random_graph(200, 400, weighted=False)
    rest, _ = random_graph(9000, 20_000, weighted=False)
    alone = tg_rsf.sample_forests(small, q=0.1, num_nodes=200, seed=3)
    together = tg_rsf.sample_forests(torch.cat([small, rest + 200], 1), q=0.1, seed=3)
    assert torch.equal(together.parent[:, :200], alone.parent)


def test_without_a_seed_torchs_generator_decides():
    def sample():
        return tg_rsf.sample_forests(grid_edges(6), q=0.5, directed=False).parent

    torch.manual_seed(5)
    first, second = sample(), sample()
    torch.manual_seed(5)
    assert torch.equal(sample(), first)
    assert not torch.equal(first, second)


def test_a_stop_probability_below_32_bits_is_not_rounded_up():
    # Each of 200,000 nodes stops with chance 1e-12 before its only edge leads to a sure root.
    leaves = torch.arange(1, 200_001)
    q = torch.cat([torch.ones(1), torch.full((200_000,), 1e-12)])
    forests = tg_rsf.sample_forests(torch.stack([0 * leaves, leaves]), q=q, directed=True, seed=0)
    assert (forests.root == 0).all()
