"""The Krylov iterations and the bounds on their errors, against dense linear algebra."""

import numpy as np
import pytest
import scipy.sparse
from hard_graphs import gaussian_knn, lattice
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import cg

from tg_rsf._linalg.backend import NumbaBackend
from tg_rsf._linalg.bounds import EnergyBound, ErrorBounds, FlowCertificate, WalkCertificate
from tg_rsf._linalg.krylov import KrylovPanels, conjugate_gradients, reduce_residual
from tg_rsf._linalg.polynomial import Preconditioner
from tg_rsf._problem.topology import EdgeList, from_edges
from tg_rsf._runtime.arrays import DOUBLE
from tg_rsf._runtime.executor import Executor
from tg_rsf._solve.route import make_problem


class Case:
    """A system with four random right-hand sides, in panels at a start from zero, and densely."""

    def __init__(self, matrix, q, directed=False, seed=0):
        entries, size = matrix.tocoo(), matrix.shape[0]
        ends = entries.row.astype(np.uint32), entries.col.astype(np.uint32)
        topology, _ = from_edges(EdgeList(*ends, entries.data, size), directed)
        self.setup = make_problem(topology, q).setup
        self.operator, self.backend = (
            self.setup.operator(),
            NumbaBackend(size, DOUBLE, 4, Executor()),
        )
        links = matrix.toarray().T[np.ix_(topology.order, topology.order)]
        self.matrix = np.diag(q + links.sum(axis=1)) - links
        self.diagonal = np.diag(self.matrix)[:, None]
        self.panels = KrylovPanels(*self.backend.allocate(8))
        rhs = np.random.default_rng(seed).normal(size=(size, 4))
        self.panels.rhs["lanes"] = self.panels.residual["lanes"] = rhs
        self.panels.solution["lanes"] = 0.0
        self.rhs = self.diagonal * rhs
        self.truth = np.linalg.solve(self.matrix, self.rhs)

    @property
    def error(self):
        return self.panels.solution["lanes"] - self.truth

    def run_cg(self, limit, settled=lambda _: np.False_, **options):
        return conjugate_gradients(
            self.operator, self.backend, self.panels, settled, limit, **options
        )


def uneven_graph(seed, decades, directed=False):
    random = np.random.default_rng(seed)
    ends = np.hstack([random.integers(40, size=(2, 40)), [range(39), range(1, 40)]])
    weights = 10 ** random.uniform(-decades, 0, ends.shape[1]) * (ends[0] != ends[1])
    matrix = scipy.sparse.csr_array((weights, tuple(ends)), (40, 40))
    matrix.eliminate_zeros()
    return matrix if directed else matrix + matrix.T


class Dense(Preconditioner):
    def __init__(self, inverse):
        self.inverse = inverse

    def solve(self, backend, target, rhs, transposed=False):
        target["lanes"] = self.inverse @ rhs["lanes"]
        return target


@pytest.mark.parametrize("bands", [0, 1])
def test_the_iterates_are_scipys(bands):
    case = Case(lattice(9, 9), 0.05)
    inverse = np.linalg.inv(np.triu(np.tril(case.matrix, bands), -bands))
    options = {"preconditioner": Dense(inverse * case.diagonal.T)} if bands else {}
    assert case.run_cg(7, **options) == 7
    for lane in range(4):
        theirs, _ = cg(case.matrix, case.rhs[:, lane], M=inverse, maxiter=7, atol=0)
        np.testing.assert_allclose(case.panels.solution["lanes"][:, lane], theirs, atol=1e-9)


def test_a_lane_that_has_settled_or_is_zero_stays_as_it_is():
    case = Case(lattice(9, 9), 0.05)
    case.panels.residual["lanes"][:, 1] = 0.0
    case.run_cg(80, lambda _: np.arange(4) == 0)
    assert not case.panels.solution["lanes"][:, :2].any()
    assert np.abs(case.error[:, 2:]).max() < 1e-9


def test_the_factor_saves_most_products():
    case, plain = (Case(lattice(30, 30), 1e-5) for _ in range(2))
    case.run_cg(25, preconditioner=case.setup.factor(Executor()))
    plain.run_cg(25)
    assert np.abs(case.error).max() < 1e-5 * np.abs(plain.error).max()


@settings(max_examples=25)
@given(st.integers(0, 999), st.sampled_from([0, 2, 5]), st.sampled_from([1.0, 1e-2, 1e-4]))
def test_the_bounds_of_conjugate_gradients_hold_at_every_step(seed, decades, q):
    case = Case(uneven_graph(seed, decades), q, seed=seed)
    bounds = ErrorBounds(case.operator, case.setup.system.absorption_prob)
    follower, rounding = EnergyBound(bounds.lowest), 1e-16 * (case.truth**2).sum(axis=0)

    def settled(iteration):
        energy, error = follower.update(iteration) * (1 + 1e-6), case.error
        assert ((error * (case.matrix @ error)).sum(axis=0) <= energy + rounding).all()
        assert ((error**2).sum(axis=0) <= bounds.energy_to_error * energy + rounding).all()
        return energy < rounding

    assert case.run_cg(30, settled, weight=bounds.weight) > 0


def test_the_quadrature_is_sharper_than_the_residuals_norm():
    case, ratios = Case(lattice(20, 20), 0.01), []
    bounds = ErrorBounds(case.operator, case.setup.system.absorption_prob)
    follower = EnergyBound(bounds.lowest)

    def settled(iteration):
        ratios.append(follower.update(iteration) / iteration.weighted_square)
        return np.False_

    case.run_cg(30, settled, weight=bounds.weight)
    assert ratios[-1].max() < 0.25


@settings(max_examples=25)
@given(st.integers(0, 999), st.sampled_from([0, 2, 5]), st.booleans(), st.booleans())
def test_certificates_hold_for_any_solution(seed, decades, directed, smooth_error):
    case = Case(uneven_graph(seed, decades, directed), 1e-3, directed, seed)
    panels, noise = case.panels, np.random.default_rng(seed + 1).normal(size=(40, 4))
    error = np.linalg.solve(case.matrix, np.abs(noise)) if smooth_error else noise
    panels.solution["lanes"] = case.truth + error
    case.operator.residual(case.backend, panels.residual, panels.solution, panels.rhs)
    if directed:
        certificate = WalkCertificate(case.setup, False, 1e-6, Executor())
    else:
        certificate = FlowCertificate(case.setup, False, Executor())
    bound = certificate.bound(case.backend, panels.solution, panels.residual, panels.product)
    assert (np.linalg.norm(error, axis=0) <= bound * (1 + 1e-9)).all()


@pytest.mark.parametrize("name", ["knn", "cycle"])
@pytest.mark.parametrize("limit", [1, 4, 5, 70, 5000])
def test_bicgstab_counts_its_products_and_reports_the_true_residual(monkeypatch, name, limit):
    cycle = scipy.sparse.csr_array(np.roll(np.eye(200), 1, axis=1))
    case = Case(gaussian_knn(200, 0, True) if name == "knn" else cycle, 0.02, directed=True)
    calls = []
    monkeypatch.setattr(case.backend.executor.progress, "advance", lambda: calls.append(1))
    used, peak = reduce_residual(case.operator, case.backend, case.panels, lambda: 1e-8, limit)
    assert used == len(calls) <= limit
    residual = np.abs(case.matrix @ case.error / case.diagonal).max(axis=0)
    np.testing.assert_allclose(peak, residual, atol=1e-12)
    assert (peak <= 1e-8).all() or limit < 5000
