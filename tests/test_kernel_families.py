"""A check of each family of kernels against SciPy, for runs in which compiling is slow.

`.ci/arm` runs these under emulation, so they share one graph, one dtype and one width.
"""

import numpy as np
import pytest
import scipy.sparse
import torch
from hard_graphs import by_lu, direct_interpolate, direct_smooth, lattice
from reference import gaussian, relative_error

import tg_rsf

SIZE = 100 * 100
GRID = lattice(100, 100)
GRID.data = np.random.default_rng(0).uniform(0.5, 2, GRID.nnz)
ONE_WAY, GRID = GRID, scipy.sparse.csr_array(GRID + GRID.T)
X = gaussian(SIZE, 8, dtype=torch.float32)
SOME = np.arange(0, SIZE, 1251)


def error(found, truth):
    return relative_error(found, torch.from_numpy(truth))


def inverse_columns(q):
    """The columns `SOME` of (Q + L)⁻¹."""
    return by_lu(GRID, np.full(SIZE, q), 1.0 * (np.arange(SIZE)[:, None] == SOME))


@pytest.mark.parametrize(
    ("matrix", "q", "tol"),
    [(GRID, 0.5, None), (ONE_WAY, 0.5, None), (GRID, 0.5, 1e-4), (GRID, 1e-6, 1e-4)],
    ids=["forests and sweeps", "directed", "conjugate gradients", "factorisation"],
)
def test_smoothing(matrix, q, tol):
    found = tg_rsf.smooth(X, matrix, q=q, tol=tol, directed=matrix is ONE_WAY, seed=0)
    assert error(found, direct_smooth(matrix, X.double().numpy(), q)) < (tol or 0.02)


def test_interpolation():
    known = torch.arange(SIZE) % 7 == 0
    truth = direct_interpolate(GRID, X.double().numpy(), known.numpy())
    assert error(tg_rsf.interpolate(X, known, GRID, seed=0), truth) < 0.02


def test_precompute_on_a_graph_from_chunks(tmp_path):
    entries = GRID.tocoo()
    chunks = [(np.stack([entries.row, entries.col]), entries.data)]
    graph = tg_rsf.Graph.from_chunks(chunks, num_nodes=SIZE, path=tmp_path / "graph")
    found = tg_rsf.precompute(X, graph, q=0.5, seed=0)
    assert error(found, direct_smooth(GRID, X.double().numpy(), 0.5)) < 0.02


def test_labels_that_leave_one_out():
    y = torch.full((SIZE,), -1)
    y[SOME] = torch.arange(len(SOME))
    found = tg_rsf.label_propagation(y, GRID, alpha=0.99, leave_one_out=True, seed=0)
    degree, odds = GRID.sum(axis=1), 0.01 / 0.99
    labels = 1.0 * (np.arange(SIZE)[:, None] == SOME)
    root = np.sqrt(degree)[:, None]
    truth = root * by_lu(GRID, odds * degree, odds * root * labels) * (1 - labels)
    assert error(found, truth) < 0.02


def test_pagerank():
    degree, odds = GRID.sum(axis=1), 0.15 / 0.85
    truth = degree * by_lu(GRID, odds * degree, odds * (np.arange(SIZE) == SOME[3]))
    (_, nodes), scores = tg_rsf.pagerank(GRID, sources=[SOME[3]], top_k=10)
    assert set(nodes.tolist()) == set(np.argsort(truth)[-10:])
    assert error(scores, truth[nodes]) < 0.02


def test_rows():
    found = tg_rsf.sample_rows(GRID, q=0.5, nodes=SOME, num_samples=20_000, seed=0)
    assert error(found.to_dense(), 0.5 * inverse_columns(0.5).T) < 0.06


def test_the_diagonal_and_resistances():
    inverse = inverse_columns(0.5)[SOME]
    found = tg_rsf.diagonal(GRID, q=0.5, seed=0).value[SOME]
    assert error(found, 0.5 * inverse.diagonal()) < 0.1
    found = tg_rsf.resistance(GRID, q=0.5, pairs=np.stack([SOME[:-1], SOME[1:]]), seed=0).value
    truth = inverse.diagonal()[:-1] + inverse.diagonal()[1:] - 2 * inverse.diagonal(1)
    assert error(found, truth) < 0.1
