"""Sweeps of over-relaxation: their algebra, their errors, and where the default takes them."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import (
    assert_unbiased,
    dense_smooth,
    gaussian,
    grid_edges,
    random_graph,
    relative_error,
)

import tg_rsf
from tg_rsf._linalg.polynomial import StepFit
from tg_rsf._problem.options import Accuracy, EstimatorOptions, SolverOptions
from tg_rsf._problem.system import Teleport
from tg_rsf._runtime.executor import Executor
from tg_rsf._solve.prepared import prepare
from tg_rsf._solve.route import HOST, choose_route

pytestmark = pytest.mark.usefixtures("never_dense")


@pytest.fixture
def at_any_size(monkeypatch):
    for name in ("LEAST_SIZE_TO_SWEEP", "LEAST_SIZE_TO_REDUCE", "LEAST_SHARE_OF_COARSE_EDGES"):
        monkeypatch.setattr(f"tg_rsf._solve.route.{name}", 0)


def route_of(graph, strength, device=HOST, **options):
    accuracy = Accuracy(EstimatorOptions(**options))
    return choose_route(prepare(graph._cache, strength, accuracy, device).request, Executor())


def appnp(alpha):
    return Teleport(alpha, 0.5, True)


def communities(size, members, mixing, directed=False):
    random = np.random.default_rng(0)
    source = np.arange(size).repeat(5)
    target = source // members * members + random.integers(members, size=source.size)
    target = np.where(random.random(source.size) < mixing, random.permutation(target), target)
    matrix = scipy.sparse.csr_array((1.0 * (source != target), (source, target)), (size, size))
    return tg_rsf.Graph(matrix if directed else matrix + matrix.T, directed=directed)


def cliques(size, members):
    path = scipy.sparse.eye_array(size, k=1)
    blocks = scipy.sparse.block_diag([1 - np.eye(members)] * (size // members))
    return tg_rsf.Graph(blocks.maximum(path + path.T))


def cycle(size, step):
    nodes = torch.arange(size)
    return tg_rsf.Graph(torch.stack([nodes, nodes.roll(step)]), directed=True)


@pytest.mark.parametrize("directed", [False, True])
def test_sweeps_are_unbiased(at_any_size, monkeypatch, directed):
    # Few sweeps leave a bias large enough to see, if there were one.
    monkeypatch.setattr("tg_rsf._linalg.sor.SWEEPS", StepFit(0.1, 0.0))
    monkeypatch.setattr("tg_rsf._linalg.sor.LEFT_BY_DIRECTED_SWEEPS", 100.0)
    # Between two clusters the sweeps are slow, so the forests have work to do, and 3% of it shows.
    (index, weight), x = random_graph(15, 45, directed=directed), gaussian(30, 1)
    index = torch.cat([index, index + 15, torch.tensor([[0, 15], [15, 0]])], dim=1)
    edges = index, torch.cat([weight, weight, torch.ones(2)])
    x[:15] += 3
    graph = tg_rsf.Graph(*edges, directed=directed)
    assert route_of(graph, 0.2).preconditioner == "sweeps"
    samples = [tg_rsf.smooth(x, graph, q=0.2, num_forests=500, seed=seed) for seed in range(100)]
    assert_unbiased(samples, dense_smooth(x, *edges, directed=directed, q=0.2))


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.booleans(), st.booleans(), st.sampled_from([0.03, 0.1, 0.3]))
def test_the_backward_pass_is_the_exact_transpose(seed, directed, reduced, alpha):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tg_rsf._solve.route.LEAST_SIZE_TO_SWEEP", 0)
        patch.setattr("tg_rsf._solve.route.LEAST_SIZE_TO_REDUCE", 0 if reduced else 10**9)
        graph = tg_rsf.Graph(*random_graph(40, 160, seed, directed), 40, directed=directed)
        assert route_of(graph, appnp(alpha)).preconditioner == "sweeps"
        x, y = gaussian(40, 3, seed=seed).requires_grad_(), gaussian(40, 3, seed=seed + 1)
        forward = (tg_rsf.smooth(x, graph, alpha=alpha, seed=seed) * y).sum()
        forward.backward()
    assert forward.item() == pytest.approx((x * x.grad).sum().item(), abs=1e-10)


GRAPHS = {
    "cliques": lambda: cliques(6000, 8),
    "small communities": lambda: communities(6000, 100, 0.01),
    "two communities": lambda: communities(6000, 3000, 0.005),
    "an expander": lambda: communities(6000, 6000, 0.0),
    "directed communities": lambda: communities(6000, 100, 0.01, directed=True),
    # Along the order of the rows, over-relaxation would overflow.
    "a cycle": lambda: cycle(20_000, -1),
}


@pytest.mark.parametrize("alpha", [0.1, 0.02])
@pytest.mark.parametrize("name", GRAPHS)
def test_the_error_on_noise_on_a_region_and_on_an_impulse(monkeypatch, name, alpha):
    monkeypatch.setattr("tg_rsf._linalg.sor.WORK_WORTH_A_PROBE", 0)
    graph = GRAPHS[name]()
    assert route_of(graph, appnp(alpha)).preconditioner == "sweeps"
    x, nodes = gaussian(graph.num_nodes, 4, dtype=torch.float32), torch.arange(graph.num_nodes)
    x[:, 1], x[:, 2], x[:, 3] = nodes < 100, nodes < 3000, nodes == 17
    truth = tg_rsf.exact(x, graph, alpha=alpha, tol=1e-4)
    errors = (tg_rsf.smooth(x, graph, alpha=alpha, seed=0) - truth).norm(dim=0) / truth.norm(dim=0)
    assert (errors < torch.tensor([0.01, 0.01, 0.01, 0.03])).all()


@pytest.mark.parametrize("members", [8, 30])
@pytest.mark.parametrize("strength", [{"q": 0.1}, {"alpha": 0.01}], ids=str)
def test_the_error_on_a_signal_that_smoothing_almost_removes(members, strength):
    graph, x = cliques(6000, members), (-1.0) ** torch.arange(6000)
    truth = tg_rsf.exact(x.double(), graph, **strength)
    assert relative_error(tg_rsf.smooth(x, graph, seed=0, **strength), truth) < 0.01


def test_only_an_expander_gets_fewer_sweeps(monkeypatch):
    monkeypatch.setattr("tg_rsf._linalg.sor.WORK_WORTH_A_PROBE", 0)
    counts = {
        name: route_of(GRAPHS[name](), appnp(0.01)).plan.num_products
        for name in ("an expander", "two communities", "small communities")
    }
    assert counts["an expander"] < 0.6 * counts["two communities"]
    assert counts["two communities"] == counts["small communities"]


def test_where_the_polynomial_stays():
    graph = GRAPHS["cliques"]()
    routes = [
        route_of(graph, appnp(0.1), "cuda:0"),
        route_of(graph, appnp(0.1), steps=4),
        route_of(graph, appnp(0.1), estimator="root"),
        route_of(cliques(160, 8), appnp(0.1)),
        route_of(tg_rsf.Graph(grid_edges(100), directed=False), appnp(0.1)),
    ]
    assert {route.preconditioner for route in routes} == {"polynomial"}


@pytest.mark.parametrize("name", ["small communities", "directed communities"])
def test_neither_threads_nor_other_columns_change_a_column(threads, name):
    graph, x = GRAPHS[name](), gaussian(6000, 27, dtype=torch.float32)
    results = []
    for count in (1, 3):
        threads(count)
        results.append(tg_rsf.smooth(x, graph, alpha=0.1, seed=0))
    assert torch.equal(*results)
    alone = tg_rsf.smooth(x[:, :4], graph, alpha=0.1, seed=0)
    torch.testing.assert_close(alone, results[0][:, :4])


@pytest.mark.parametrize("tol", [0.3, 1e-2, 1e-5])
@pytest.mark.parametrize("name", ["cliques", "an expander", "directed communities"])
def test_a_solver_that_starts_with_sweeps_meets_tol_in_both_directions(name, tol):
    graph, x = GRAPHS[name](), gaussian(6000, 2).requires_grad_()
    request = prepare(graph._cache, appnp(0.1), Accuracy(solver=SolverOptions(tol))).request
    assert choose_route(request, Executor()).first_sweeps
    found = tg_rsf.smooth(x, graph, alpha=0.1, tol=tol)
    # Under `max_iter` there are no sweeps.
    truth = tg_rsf.exact(x, graph, alpha=0.1, tol=1e-9, max_iter=1000)
    gradients = [torch.autograd.grad(z, x, gaussian(6000, 2, seed=1))[0] for z in (found, truth)]
    assert relative_error(found.detach(), truth.detach()) < tol
    assert relative_error(*gradients) < tol
