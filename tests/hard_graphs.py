"""Graphs on which one level of steps gives up, and direct solvers for them.

As in SciPy, a matrix has the sources as rows.
"""

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree


def lattice(*sides):
    matrix = scipy.sparse.csr_array((1, 1))
    for side in sides:
        path = scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
        matrix = scipy.sparse.kronsum(matrix, path)
    return scipy.sparse.csr_array(matrix)


def edge_aware(image, beta, floor):
    links, values = lattice(*image.shape[::-1]).tocoo(), image.ravel()
    weights = np.exp(-beta * (values[links.row] - values[links.col]) ** 2) + floor
    return scipy.sparse.csr_array((weights, (links.row, links.col)))


def gaussian_knn(size, seed, directed=False):
    points = np.random.default_rng(seed).normal(size=(size, 2))
    distance, source = (part[:, 1:].ravel() for part in KDTree(points).query(points, 11))
    weights, target = np.exp(-((distance / distance.mean()) ** 2)), np.arange(size).repeat(10)
    matrix = scipy.sparse.csr_array((weights, (source, target)), (size, size))
    return matrix if directed else matrix.maximum(matrix.T)


def chain_of_cliques(count, size):
    cliques = scipy.sparse.block_diag([np.ones((size, size)) - np.eye(size)] * count)
    return scipy.sparse.csr_array(cliques.maximum(lattice(count * size)))


def grid_with_heavy_leaf():
    """Edges, weights, a signal and its smoothing at q = 1. Walks are caught on the leaf's edge."""
    grid = scipy.sparse.triu(lattice(130, 130)).tocoo()
    size = grid.shape[0] + 1
    ends = np.stack([np.append(grid.row, 0), np.append(grid.col, size - 1)])
    weight = np.append(grid.data, 1e9)
    matrix = scipy.sparse.csr_array((weight, tuple(ends)), (size, size))
    x = np.random.default_rng(0).normal(size=(size, 2))
    return tuple(map(torch.from_numpy, (ends, weight, x, direct_smooth(matrix + matrix.T, x, 1.0))))


def cotangent_weights(pos, face):
    matrix = 0
    for a, b, c in (face, np.roll(face, 1, axis=0), np.roll(face, 2, axis=0)):
        u, v = pos[a] - pos[c], pos[b] - pos[c]
        cotangent = (u * v).sum(axis=1) / np.linalg.norm(np.cross(u, v), axis=1)
        matrix = matrix + scipy.sparse.csr_array((cotangent / 2, (a, b)), (len(pos), len(pos)))
    return (matrix + matrix.T).maximum(0)


def by_lu(links, ground, rhs):
    system = scipy.sparse.csc_array(scipy.sparse.diags_array(links.sum(axis=1) + ground) - links)
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return splu(system, "MMD_AT_PLUS_A", **options).solve(rhs)


def without_subtraction(links, ground, rhs):
    """Gaussian elimination by the rule of Grassmann, Taksar and Heyman, for any contrast."""
    order = reverse_cuthill_mckee(scipy.sparse.csr_matrix(links + links.T), True)
    weights, ground, z = links[order][:, order].toarray(), ground[order], rhs[order]
    for k in range(len(z)):
        rows, columns = (
            k + 1 + np.flatnonzero(v) for v in (weights[k + 1 :, k], weights[k, k + 1 :])
        )
        pivot = ground[k] + weights[k, columns].sum()
        weights[k], ground[k], z[k] = weights[k] / pivot, ground[k] / pivot, z[k] / pivot
        weights[np.ix_(rows, columns)] += np.outer(weights[rows, k], weights[k, columns])
        ground[rows] += weights[rows, k] * ground[k]
        z[rows] += np.multiply.outer(weights[rows, k], z[k])
    for k in reversed(range(len(z))):
        z[k] += weights[k, k + 1 :] @ z[k + 1 :]
    return z[np.argsort(order)]


def direct_smooth(matrix, x, q, solve=by_lu):
    return solve(scipy.sparse.csr_array(matrix.T), np.full(len(x), q), q * x)


def direct_interpolate(matrix, x, known, solve=by_lu):
    rows, out = scipy.sparse.csr_array(matrix.T)[~known], x.copy()
    out[~known] = solve(rows[:, ~known], rows[:, known].sum(axis=1), rows[:, known] @ x[known])
    return out
