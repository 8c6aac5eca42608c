"""Meshes, roads, images and weights over many decades, against direct solvers."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hard_graphs import (
    chain_of_cliques,
    cotangent_weights,
    direct_interpolate,
    direct_smooth,
    edge_aware,
    gaussian_knn,
    lattice,
    without_subtraction,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_unbiased, dense_smooth, gaussian, grid_edges, random_graph
from skimage.data import camera

import tg_rsf
from tg_rsf._linalg.setup import Setup
from tg_rsf._sampling.forests import Sampler

pytestmark = pytest.mark.usefixtures("never_dense")


def error(found, truth):
    """Of the worst column, less its mean."""
    spread = np.linalg.norm(truth - truth.mean(axis=0), axis=0)
    return (np.linalg.norm(found.numpy() - truth, axis=0) / spread).max()


def some_known(size, count, seed=0):
    return np.random.default_rng(seed).permutation(size) < count


@pytest.fixture
def always_factorised(monkeypatch):
    monkeypatch.setattr("tg_rsf._solve.route.STEPS_WORTH_A_FACTOR", 0)
    monkeypatch.setattr(Setup, "diagonal_floor", lambda *_: None)


INTERPOLATIONS = {
    "camera": (lambda: edge_aware(camera()[::3, ::3] / 255, 1000, 1e-10), 20),
    "grid": (lambda: lattice(200, 200), 5),
    "strip": (lambda: lattice(10, 3000), 5),
    "path": (lambda: lattice(100_000), 10),
    "volume": (lambda: lattice(8, 8, 200), 3),
}


@pytest.mark.parametrize("name", INTERPOLATIONS)
def test_interpolation_on_long_and_uneven_graphs(name):
    build, count = INTERPOLATIONS[name]
    matrix = build()
    x, known = gaussian(matrix.shape[0], 2).numpy(), some_known(matrix.shape[0], count)
    graph, truth = tg_rsf.Graph(matrix), direct_interpolate(matrix, x, known)
    for tol in (None, 1e-2, 1e-5):
        assert error(tg_rsf.interpolate(x, known, graph, tol=tol), truth) < (tol or 0.02)


@pytest.mark.parametrize("seed", range(5))
def test_interpolation_where_the_weights_span_a_hundred_decades(seed):
    matrix, x, known = gaussian_knn(1500, seed), gaussian(1500).numpy(), some_known(1500, 150)
    truth = direct_interpolate(matrix, x, known, without_subtraction)
    for tol in (None, 1e-8):
        assert error(tg_rsf.interpolate(x, known, matrix, tol=tol), truth) < (tol or 0.02)


@settings(max_examples=40)
@given(st.integers(3, 60), st.integers(0, 999), st.sampled_from([0, 4, 30, 100]), st.data())
def test_any_contrast_against_an_elimination_without_subtraction(size, seed, decades, data):
    random = np.random.default_rng(seed)
    ends = np.hstack([random.integers(size, size=(2, size)), [range(size - 1), range(1, size)]])
    weights = 10 ** random.uniform(-decades, 0, ends.shape[1]) * (ends[0] != ends[1])
    matrix = scipy.sparse.csr_array((weights, tuple(ends)), (size, size))
    matrix, x, known = matrix + matrix.T, random.normal(size=size), some_known(size, 2, seed)
    q = 10.0 ** data.draw(st.integers(-min(decades, 50), 0))
    pairs = [
        (tg_rsf.exact(x, matrix, q=q, tol=1e-7), direct_smooth(matrix, x, q, without_subtraction)),
        (
            tg_rsf.interpolate(x, known, matrix, tol=1e-7),
            direct_interpolate(matrix, x, known, without_subtraction),
        ),
    ]
    for found, truth in pairs:
        assert (
            np.linalg.norm(found.numpy() - truth)
            < 1e-7 * np.linalg.norm(truth - truth.mean()) + 1e-10
        )


def test_columns_with_masks_of_their_own():
    matrix, x = lattice(3, 2000), gaussian(6000, 3).numpy()
    known = np.stack([some_known(6000, 4, seed) for seed in range(3)], axis=1)
    truth = np.stack([direct_interpolate(matrix, x[:, c], known[:, c]) for c in range(3)], axis=1)
    for tol in (None, 1e-6):
        assert error(tg_rsf.interpolate(x, known, matrix, tol=tol), truth) < (tol or 0.02)


def test_an_offset_does_not_hide_a_missed_tol():
    matrix, x, known = lattice(5000), gaussian(5000).numpy(), some_known(5000, 10)
    found = tg_rsf.interpolate(x + 1e6, known, matrix, tol=1e-6)
    assert error(found - 1e6, direct_interpolate(matrix, x, known)) < 1e-6


@pytest.mark.parametrize("directed", [False, True])
def test_a_directed_cycle_and_a_grid_at_a_tiny_q(directed):
    matrix, x = lattice(120, 120), gaussian(14_400, 2).numpy()
    if directed:
        matrix = scipy.sparse.triu(matrix) + scipy.sparse.coo_array(
            ([1.0], ([-1 % 14_400], [0])), matrix.shape
        )
    truth, graph = direct_smooth(matrix, x, 1e-6), tg_rsf.Graph(matrix, directed=directed)
    for tol in (None, 1e-6):
        assert error(tg_rsf.smooth(x, graph, q=1e-6, tol=tol), truth) < (tol or 0.02)


def test_roads(real_graph):
    data = real_graph("ny_roads")
    matrix = scipy.sparse.csr_array(
        (np.ones(data.num_edges), tuple(data.edge_index.numpy())), (data.num_nodes,) * 2
    )
    matrix, x = matrix + matrix.T, gaussian(data.num_nodes).numpy()
    truth, graph = direct_smooth(matrix, x, 1e-5), tg_rsf.Graph(matrix)
    for tol in (None, 1e-6):
        assert error(tg_rsf.smooth(x, graph, q=1e-5, tol=tol), truth) < (tol or 0.02)


@pytest.mark.parametrize("options", [{}, {"steps": 4000}])
def test_airports_with_honest_error_bars(real_graph, options):
    data = real_graph("usairports")
    problem = gaussian(data.num_nodes), data.edge_index, data.edge_weight
    truth = dense_smooth(*problem, directed=True)
    for seed in range(5):
        found = tg_rsf.estimate(*problem, directed=True, seed=seed, **options)
        assert error(found.value, truth.numpy()) < 0.02
        assert (found.value - truth).norm() < 2 * found.stderr.norm() + 1e-8


def test_signals_that_are_constant_on_cliques():
    matrix = chain_of_cliques(50, 20)
    x = np.stack([gaussian(50).numpy().repeat(20), gaussian(1000).numpy()], axis=1)
    truth, graph = direct_smooth(matrix, x, 1.0), tg_rsf.Graph(matrix)
    for seed in range(10):
        found = tg_rsf.estimate(x, graph, seed=seed)
        assert error(found.value, truth) < 0.02
        assert (np.abs(found.value.numpy() - truth) < 3.2 * found.stderr.numpy()).mean() > 0.95


def test_an_impulse_in_the_stiffest_part_of_a_mesh(real_graph):
    data = real_graph("bunny_mesh")
    face = data.face.numpy()
    matrix = cotangent_weights(data.pos.double().numpy(), face if len(face) == 3 else face.T)
    x = np.eye(1, data.num_nodes, matrix.sum(axis=1).argmax())[0]
    truth, graph = direct_smooth(matrix, x, 1.0), tg_rsf.Graph(matrix)
    assert all(error(tg_rsf.smooth(x, graph, seed=seed), truth) < 0.02 for seed in range(10))


def test_directed_steps_follow_how_fast_the_walks_spread(caplog):
    size, x = 20_000, gaussian(20_000, 2)
    cycle = torch.stack([torch.arange(500), torch.arange(500).roll(1)])
    mixing = 500 + random_graph(size - 500, 20 * size, directed=True)[0]
    with caplog.at_level("DEBUG", "tg_rsf"):
        tg_rsf.smooth(x, mixing, alpha=0.1, directed=True)
        options = {"alpha": 0.1, "directed": True, "add_self_loops": False}
        found = tg_rsf.smooth(x, torch.cat([cycle, mixing], 1), **options)
    few, many = (record.args[1] for record in caplog.records)
    assert few < 0.6 * many
    assert error(found[:500], dense_smooth(x[:500], cycle, **options).numpy()) < 0.02


def test_directed_traps_that_rounding_hides_are_refused_with_a_way_out():
    matrix = scipy.sparse.lil_array(lattice(200))
    # Nodes 198 and 199 hear each other, and hardly anything else.
    matrix[197, 198], matrix[198, 197] = 1e-40, 0
    x, known = gaussian(200).numpy(), np.isin(range(200), [0, 100])
    with pytest.raises(RuntimeError, match=r"'known' nodes are too far.*Add known nodes"):
        tg_rsf.interpolate(x, known, matrix, directed=True)
    known[199] = True
    found = tg_rsf.interpolate(x, known, matrix, directed=True)
    assert error(found, direct_interpolate(matrix, x, known, without_subtraction)) < 1e-2


@pytest.mark.usefixtures("always_factorised")
@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("q", [0.05, 0.2 * (torch.arange(40) % 3 == 0)], ids=["q", "zeros"])
def test_the_multilevel_estimator_is_unbiased_and_its_backward_pass_its_transpose(
    monkeypatch, caplog, directed, q
):
    # A cycle this short leaves enough to the forests for a bias to show.
    monkeypatch.setattr("tg_rsf._linalg.multilevel.CYCLE_LEAVES", 1.5)
    monkeypatch.setattr("tg_rsf._linalg.multilevel.CYCLE_LEAVES_ONE_SIDED", 1.5)
    monkeypatch.setattr("tg_rsf._linalg.factor.LU_DROPS", (1e3, 0))
    # Further rounds would make up for it, and by another map for each column.
    monkeypatch.setattr("tg_rsf._linalg.multilevel.MultilevelCycle.damping", lambda *_: 0.0)
    edges, x = random_graph(40, 240, directed=directed), gaussian(40, 2)
    graph = tg_rsf.Graph(*edges, 40, directed)
    with caplog.at_level("DEBUG", "tg_rsf"):
        samples = [tg_rsf.smooth(x, graph, q=q, num_forests=40, seed=seed) for seed in range(60)]
    assert all(record.args[0] == "Factor" and record.args[2] == 40 for record in caplog.records)
    assert torch.stack(samples).std(0).max() > 1e-5
    assert_unbiased(samples, dense_smooth(x, *edges, directed, q=q))
    identity = torch.eye(40).double().requires_grad_()
    matrix = tg_rsf.smooth(identity, graph, q=q, seed=0)
    torch.testing.assert_close(torch.autograd.grad(matrix, identity, identity)[0], matrix.T)


@pytest.mark.usefixtures("always_factorised")
@pytest.mark.parametrize("directed", [False, True])
def test_gradients_under_a_factorisation(directed):
    edge_index, weight = random_graph(30, 120, directed=directed)
    x, known = gaussian(30, 2), torch.arange(30) % 7 == 0
    leaves = (
        x.requires_grad_(),
        weight.requires_grad_(),
        torch.tensor(0.1).double().requires_grad_(),
    )

    def function(x, weight, alpha):
        options = {"tol": 1e-11, "directed": directed}
        smoothed = tg_rsf.smooth(x, edge_index, weight, alpha=alpha, **options)
        return smoothed, tg_rsf.interpolate(x, known, edge_index, weight, **options)

    assert torch.autograd.gradcheck(function, leaves, fast_mode=True)


@pytest.mark.usefixtures("always_factorised")
@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("q", [[1.0] * 12, [0.0] * 4 + [8.0] * 8], ids=["even", "zeros"])
def test_the_multilevel_estimator_is_unbiased_to_within_three_percent(monkeypatch, directed, q):
    """Each of many copies of one graph is a sample, which makes the test a sharp one."""
    monkeypatch.setattr("tg_rsf._linalg.multilevel.CYCLE_LEAVES", 1.5)
    monkeypatch.setattr("tg_rsf._linalg.multilevel.CYCLE_LEAVES_ONE_SIDED", 1.5)
    monkeypatch.setattr("tg_rsf._linalg.factor.LU_DROPS", (1e3, 0))
    (edge_index, weight), count = random_graph(12, 60, directed=directed), 4000
    copies = (edge_index[:, None] + 12 * torch.arange(count)[:, None]).reshape(2, -1)
    graph, x = tg_rsf.Graph(copies, weight.repeat(count), 12 * count, directed), gaussian(12)
    q = torch.tensor(q).double()
    truth = dense_smooth(x, edge_index, weight, directed, q=q)

    def check():
        samples = tg_rsf.smooth(x.repeat(count), graph, q=q.repeat(count), num_forests=64, seed=0)
        assert_unbiased(samples.view(count, 12), truth)

    def biased(*arguments, sample=Sampler.sample):
        batch = sample(*arguments)
        return batch._replace(scales=[1.03 * scale for scale in batch.scales])

    check()
    monkeypatch.setattr(Sampler, "sample", biased)
    with pytest.raises(AssertionError, match="biased"):
        check()


def test_uncertain_where_the_default_solves_instead_of_sampling():
    y = torch.tensor([0] + [-1] * 48 + [1])
    layer = tg_rsf.nn.RSFLabelPropagation(alpha=1 - 1e-11, seed=0)
    solving = tg_rsf.nn.RSFLabelPropagation(alpha=1 - 1e-11, tol=1e-3)
    assert torch.equal(layer.uncertain(y, lattice(50)), solving.uncertain(y, lattice(50)))


def test_threads_do_not_change_a_multilevel_estimate(threads):
    graph, x, results = tg_rsf.Graph(lattice(100, 100)), gaussian(10_000, 19), []
    for count in (1, 3):
        threads(count)
        results.append(tg_rsf.smooth(x, graph, q=1e-5, seed=0))
    assert torch.equal(*results)


def test_no_factorisation_where_one_level_is_cheaper(monkeypatch):
    monkeypatch.setattr(Setup, "factor", lambda *_: pytest.fail("factorised"))
    x, expander = gaussian(10_000), random_graph(10_000, 80_000, weighted=False)[0]
    results = [
        tg_rsf.smooth(x, grid_edges(100), q=0.01, directed=False),
        tg_rsf.exact(x, grid_edges(100), q=0.1, directed=False),
        tg_rsf.exact(x, expander, q=1e-6, tol=1e-6),
        tg_rsf.interpolate(x, x > 1, grid_edges(100), directed=False),
    ]
    assert all(result.isfinite().all() for result in results)


def test_a_smoother_factorises_once(monkeypatch):
    smoother, x = tg_rsf.Smoother(lattice(60, 60), q=1e-6, tol=1e-6), gaussian(3600)
    monkeypatch.setattr("tg_rsf._linalg.setup.factorise", lambda *_: pytest.fail("factorised"))
    assert error(smoother(x), direct_smooth(lattice(60, 60), x.numpy(), 1e-6)) < 1e-6
