"""Slow, plain versions of the mathematics, which share no code with the package."""

import itertools
import math
from fractions import Fraction

import numpy as np
import scipy.sparse
import scipy.stats
import torch
from scipy.sparse.csgraph import connected_components


def dense_weights(edge_index, weight, num_nodes, directed=False):
    """W, with `W[i, j]` for the edge from j to i. Differentiable in the weights."""
    source, target = torch.as_tensor(edge_index).long()
    weight = torch.ones(len(source)) if weight is None else weight
    empty = torch.zeros(num_nodes, num_nodes, dtype=torch.float64)
    matrix = empty.index_put((target, source), weight.double(), accumulate=True)
    if directed:
        return matrix
    stored = empty.index_put((target, source), torch.tensor(1.0).double())
    # A direction of weight zero is no edge, unless the other is zero too.
    stored = stored * ((matrix > 0) | (matrix.T == 0))
    matrix = matrix * stored
    return (matrix + matrix.T) / (stored + stored.T).clamp(min=1)


def dense_operator(matrix, q=None, alpha=None, add_self_loops=True, exponent=0.5):
    """K for `q`. For `alpha`, the limit of APPNP's iteration on the normalised matrix."""
    size = len(matrix)
    identity = torch.eye(size, dtype=torch.float64)
    if alpha is None:
        q = torch.as_tensor(1.0 if q is None else q, dtype=torch.float64).expand(size)
        links = matrix * (1 - identity)
        return torch.linalg.solve(torch.diag(q + links.sum(1)) - links, torch.diag(q))
    if add_self_loops:
        matrix = matrix + torch.diag((matrix.diagonal() == 0).double())
    degree = matrix.sum(1)
    safe = torch.where(degree > 0, degree, 1.0)
    left, right = (degree > 0) * safe ** (exponent - 1), (degree > 0) * safe**-exponent
    return alpha * torch.linalg.inv(identity - (1 - alpha) * left[:, None] * matrix * right)


def dense_smooth(x, edge_index, weight=None, directed=False, **strength):
    operator = dense_operator(dense_weights(edge_index, weight, len(x), directed), **strength)
    return torch.tensordot(operator, x.double(), 1)


def dense_resistance(edge_index, weight, size, q=0.0):
    links = dense_weights(edge_index, weight, size).fill_diagonal_(0)
    matrix = torch.diag(links.sum(1) + q) - links
    inverse, (u, v) = torch.linalg.pinv(matrix, hermitian=True, rtol=1e-13), edge_index
    return inverse[u, u] + inverse[v, v] - 2 * inverse[u, v]


def rational_resistances(edge_index, weight, num_nodes, q, pairs):
    """Return the pairs' resistances by exact arithmetic, so that no contrast is too large."""
    links = dense_weights(edge_index, weight, num_nodes).fill_diagonal_(0).numpy()
    q = np.broadcast_to(np.asarray(q, float), num_nodes).copy()
    component = connected_components(links > 0, directed=False)[1]
    floating = np.bincount(component, q) == 0
    # No current leaves a floating component, so it may be grounded anywhere.
    q[np.unique(component, return_index=True)[1][floating]] = 1
    exact = np.vectorize(Fraction, otypes=[object])
    matrix = np.diag(exact(links).sum(1) + exact(q)) - exact(links)
    rows = np.hstack([matrix, exact(np.eye(num_nodes))])
    for k in range(num_nodes):
        pivot = rows[k] / rows[k, k]
        rows -= np.outer(rows[:, k], pivot)
        rows[k] = pivot
    inverse, (u, v) = rows[:, num_nodes:], pairs.numpy()
    values = (inverse[u, u] + inverse[v, v] - 2 * inverse[u, v]).astype(float)
    apart = component[u] != component[v]
    values[apart & (floating[component[u]] | floating[component[v]])] = math.inf
    return torch.from_numpy(values)


def enumerate_forests(matrix, q):
    """Every rooted forest, as a tuple of parents, with its probability."""
    size = len(matrix)
    choices = [[-1, *(j for j in range(size) if j != i and matrix[i, j] > 0)] for i in range(size)]
    weights = {}
    for parents in itertools.product(*choices):
        factors = [q[i] if p < 0 else matrix[i, p] for i, p in enumerate(parents)]
        if roots_of(parents) is not None and min(factors) > 0:
            weights[parents] = float(np.prod([float(f) for f in factors]))
    total = sum(weights.values())
    return {parents: weight / total for parents, weight in weights.items()}


def roots_of(parents):
    """Each node's root, or None if there is a cycle."""
    roots = []
    for start in range(len(parents)):
        node = start
        for _ in parents:
            node = node if parents[node] < 0 else parents[node]
        if parents[node] >= 0:
            return None
        roots.append(node)
    return roots


def random_graph(num_nodes, num_edges, seed=0, directed=False, weighted=True):
    """An edge list with duplicates and loops, symmetric unless `directed`, and its weights."""
    generator = torch.Generator().manual_seed(seed)
    edge_index = torch.randint(num_nodes, (2, num_edges), generator=generator)
    weight = 0.2 + 2 * torch.rand(num_edges, generator=generator, dtype=torch.float64)
    if not directed:
        edge_index, weight = torch.cat([edge_index, edge_index.flip(0)], 1), weight.repeat(2)
    return edge_index, weight if weighted else None


def path_edges(num_nodes):
    return torch.stack([torch.arange(num_nodes - 1), torch.arange(1, num_nodes)])


def grid_edges(side):
    ids = torch.arange(side * side).view(side, side)
    pairs = [torch.stack([a[:-1].flatten(), a[1:].flatten()]) for a in (ids, ids.T)]
    return torch.cat(pairs, 1)


def gaussian(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def relative_error(value, truth):
    return float((value.double() - truth).norm() / truth.double().norm())


def less_component_means(values, edge_index):
    size = len(values)
    links = scipy.sparse.coo_array((np.ones(edge_index.size(1)), edge_index.numpy()), (size, size))
    count, component = connected_components(links, directed=False)
    members = torch.nn.functional.one_hot(torch.from_numpy(component).long(), count).double()
    return values - members @ (members.T @ values / members.sum(0)[:, None])


def assert_unbiased(samples, truth):
    """Fail if any entry's mean is further from the truth than its standard error explains.

    An unbiased estimator with normal means fails once in 100,000 times.
    """
    samples = torch.stack(list(samples)).double()
    assert (samples != samples[0]).any(), "no noise: ask for forests, as small graphs are solved"
    stderr = samples.std(0) / len(samples) ** 0.5
    limit = scipy.stats.t.isf(0.5e-5 / truth.numel(), len(samples) - 1)
    excess = (samples.mean(0) - truth).abs() - limit * stderr - 1e-11 * truth.abs().max()
    assert excess.max() <= 0, f"biased: {int((excess > 0).sum())} of {truth.numel()} entries"


def steep_directed_graph(seed):
    """The edges, weights and size of a tiny directed graph whose weights span 16 decades."""
    random = np.random.default_rng(seed)
    size = int(random.integers(2, 40))
    edges = random.integers(size, size=(2, int(random.integers(1, 4 * size))))
    return torch.tensor(edges), torch.tensor(10 ** random.uniform(-8, 8, edges.shape[1])), size
