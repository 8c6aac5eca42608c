"""What `choose_route` decides, and that `Stats` reports what was then done."""

from contextlib import suppress

import numpy as np
import pytest
import torch
from reference import dense_smooth, gaussian, grid_edges, path_edges, random_graph, relative_error

import tg_rsf
from tg_rsf._linalg.setup import ConvergenceError
from tg_rsf._problem.options import Accuracy, EstimatorOptions, SolverOptions
from tg_rsf._problem.system import Teleport
from tg_rsf._runtime.arrays import DOUBLE, SINGLE
from tg_rsf._runtime.executor import Executor
from tg_rsf._sampling.wilson import WalksTooLongError
from tg_rsf._solve.prepared import prepare
from tg_rsf._solve.route import HOST, choose_route

pytestmark = pytest.mark.usefixtures("never_dense")

ESTIMATE = Accuracy(EstimatorOptions())
APPNP = Teleport(0.1, 0.5, True)


def solve_to(tol):
    return Accuracy(solver=SolverOptions(tol))


def prepared(edge_index, strength=APPNP, accuracy=ESTIMATE, device=HOST, directed=False):
    graph = tg_rsf.Graph(edge_index, directed=directed)
    return prepare(graph._cache, strength, accuracy, device)


def route_of(*arguments, **options):
    return choose_route(prepared(*arguments, **options).request, Executor())


def test_only_a_large_undirected_graph_is_reduced():
    assert route_of(grid_edges(20)).operator == "Jacobi"
    assert route_of(grid_edges(100)).operator == "Schur"
    assert route_of(grid_edges(100), directed=True).operator == "Jacobi"


def test_a_tolerance_means_the_solver_and_a_tight_one_double_precision():
    default, loose, tight = (
        route_of(grid_edges(100), accuracy=accuracy)
        for accuracy in (ESTIMATE, solve_to(1e-3), solve_to(1e-10))
    )
    assert (default.method, default.precision) == ("estimator", SINGLE)
    assert (loose.method, loose.precision, loose.plan) == ("solver", SINGLE, None)
    assert (tight.method, tight.precision, tight.reduced) == ("solver", DOUBLE, False)


def test_a_badly_conditioned_system_is_factorised():
    assert route_of(path_edges(5000), 1.0, solve_to(1e-6)).preconditioner != "factor"
    assert route_of(path_edges(5000), 1e-7, solve_to(1e-6)).preconditioner == "factor"


def test_endless_walks_are_solved_for_unless_the_user_asked_for_samples():
    assert route_of(grid_edges(30), 1e-12).method == "solver"
    with pytest.raises(WalksTooLongError, match="leave out 'steps'"):
        route_of(grid_edges(30), 1e-12, Accuracy(EstimatorOptions(steps=0)))


def test_a_device_takes_the_estimator_and_leaves_the_solver_to_the_host():
    assert route_of(grid_edges(20), device="cuda:0").device == "cuda:0"
    assert route_of(grid_edges(20), accuracy=solve_to(1e-3), device="cuda:0").device == HOST


def test_given_steps_and_forests_are_planned_and_counted():
    edge_index, _ = random_graph(60, 200, weighted=False)
    operator = prepared(edge_index, 0.5, Accuracy(EstimatorOptions(num_forests=5, steps=12)))
    x = gaussian(60, 2)
    value, stats = operator.apply(x.numpy(), float(x.abs().max()), 0, Executor())
    assert stats.route == choose_route(operator.request, Executor())
    assert stats.num_forests == 5
    assert stats.num_products == stats.route.plan.num_products >= 24
    assert relative_error(x.new_tensor(value), dense_smooth(x, edge_index, q=0.5)) < 1e-4


def test_a_solve_in_place_of_an_estimate_counts_no_forests():
    x = gaussian(900, 1)
    value, stats = prepared(grid_edges(30), 1e-12).apply(x.numpy(), 10.0, 0, Executor())
    assert (stats.route.method, stats.num_forests) == ("solver", 0)
    np.testing.assert_allclose(value, float(x.mean()), rtol=1e-3)
    found = tg_rsf.estimate(x, grid_edges(30), q=1e-12, directed=False)
    assert found.num_forests == 0


@pytest.mark.parametrize("directed", [False, True])
def test_a_tiny_graph_whose_walks_are_long_is_solved(directed):
    edge_index = torch.tensor([[0, 1, 2, 1, 2, 3], [1, 2, 3, 0, 1, 2]])
    weight, x = torch.tensor([1.0, 1e6, 1.0] * 2, dtype=torch.float64), gaussian(4, 2)
    found = tg_rsf.estimate(x, edge_index, weight, q=0.01, directed=directed)
    assert found.num_forests == 0
    assert relative_error(found.value, dense_smooth(x, edge_index, weight, q=0.01)) < 1e-3


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("q", [1.0, 1e-7])
def test_a_result_never_takes_more_products_than_max_iter(directed, q):
    x, counts = gaussian(400, 1).numpy(), {}
    for limit in [*range(1, 40, 3), 70, 100, 200]:
        accuracy = Accuracy(solver=SolverOptions(1e-3, max_iter=limit))
        operator = prepared(grid_edges(20), q, accuracy, directed=directed)
        with suppress(ConvergenceError):
            counts[limit] = operator.apply(x, 10.0, 0, Executor())[1].num_products
    assert counts
    assert 1 not in counts
    assert all(count <= limit for limit, count in counts.items())
