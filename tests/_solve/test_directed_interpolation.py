"""Interpolation where walks along directed edges are long, against a direct solver."""

import numpy as np
import pytest
import scipy.sparse
import torch
from reference import gaussian
from scipy.sparse.linalg import splu
from sklearn.neighbors import kneighbors_graph
from torch_geometric.data import Data
from torch_geometric.utils import grid

import tg_rsf

pytestmark = pytest.mark.usefixtures("never_dense")


def harmonic(x, known, edge_index):
    source, target = edge_index.numpy()
    matrix = scipy.sparse.csr_array((np.ones(source.size), (target, source)), (len(x), len(x)))
    laplacian = scipy.sparse.diags_array(matrix.sum(axis=1)) - matrix
    out = x.numpy().copy()
    out[~known] = splu(laplacian[~known][:, ~known].tocsc()).solve(
        matrix[~known][:, known] @ out[known]
    )
    return torch.from_numpy(out)


def error(found, truth):
    return float((found - truth).norm() / (truth - truth.mean(dim=0)).norm())


@pytest.mark.parametrize("side", [10, 25, 70])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_grid_with_two_known_corners(side, seed):
    edge_index, size = grid(side, side)[0], side**2
    x, known = torch.zeros(size, 1, dtype=torch.float64), np.isin(np.arange(size), [0, size - 1])
    x[0] = 1.0
    found = tg_rsf.interpolate(x, known, edge_index, directed=True, seed=seed)
    assert float(found.mean()) == pytest.approx(0.5, abs=0.005)
    assert error(found, harmonic(x, known, edge_index)) < 0.02


@pytest.mark.parametrize(("dimensions", "num_known"), [(2, 2), (2, 30), (6, 2), (6, 30)])
def test_a_graph_of_nearest_neighbours(dimensions, num_known):
    links = kneighbors_graph(np.random.default_rng(0).random((1500, dimensions)), 12).tocoo()
    edge_index = torch.from_numpy(np.stack([links.col, links.row])).long()
    x, known = gaussian(1500, 2), np.arange(1500) < num_known
    truth = harmonic(x, known, edge_index)
    assert error(tg_rsf.interpolate(x, known, edge_index, directed=True, seed=0), truth) < 0.02

    missing = torch.from_numpy(~known)[:, None].expand_as(x)
    transform = tg_rsf.transforms.RSFFeaturePropagation(missing, directed=True, seed=0)
    assert error(transform(Data(x=x, edge_index=edge_index)).x, truth) < 0.02
