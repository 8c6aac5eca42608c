"""A request with its route chosen and its set-up done, ready for any number of features."""

import copy
import logging
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .._checks.options import check_estimator
from .._checks.strength import check_solver_range
from .._linalg.setup import Setup
from .._problem.options import Accuracy, SolverOptions
from .._problem.system import Strength
from .._problem.topology import GraphCache
from .._runtime.arrays import Array
from .._runtime.executor import Executor
from .._runtime.lazy import lazy
from .._runtime.memory import Budget
from .._sampling.wilson import WalksTooLongError
from .dense import large_part, solve_small
from .estimator import Estimator
from .route import HOST, Problem, Request, Route, Stats, choose_route, problem_on, without_forests
from .solver import Solver

# An error bar needs the remaining error only roughly.
TOL_OF_REMAINING_ERROR = 0.05

_log = logging.getLogger("tg_rsf")
T = TypeVar("T")


class DenseSolver:
    """Solves the small components exactly, and passes any others to an operator of their own."""

    def __init__(self, request: Request, route: Route, transposed: bool) -> None:
        self.route = route
        self._system = request.problem.setup.system
        self._transposed = transposed
        if route.large_rows is not None:
            system, self._large_ids = large_part(self._system, route.large_rows)
            problem = Problem(request.problem.strength, Setup(system))
            self._large = PreparedOperator(request._replace(problem=problem))

    def transpose(self) -> "DenseSolver":
        twin = copy.copy(self)
        twin._transposed = not self._transposed
        return twin

    def apply(
        self, x: Array, peak: float, seed: int, executor: Executor, rounds: Array | None = None
    ) -> tuple[Array, Stats]:
        """Return the map of x. If there are large components, the `Stats` are theirs."""
        out = solve_small(self._system, x, executor, self._transposed, self.route.large_rows)
        if self.route.large_rows is None:
            return out, Stats(self.route, 0, 0)
        ids = self._large_ids
        out[ids], stats = self._large.apply(x[ids], peak, seed, executor, self._transposed, rounds)
        return out, stats


Worker = DenseSolver | Estimator | Solver
"""What carries out a route."""


class PreparedOperator:
    """The map that a request asks for, and its transpose. Each is set up on first use.

    Threads may share it: at worst two of them do the same set-up. A worker of a cluster is given
    the estimator's `route`, so that all workers take the same one.
    """

    def __init__(self, request: Request, route: Route | None = None) -> None:
        self.request = request
        self.problem = request.problem
        self.setup = request.problem.setup
        self._methods: dict[bool, Worker] = {}
        if route is not None:
            self._methods[False] = Estimator(self.setup, route)

    @lazy
    def rough_inverse(self) -> "PreparedOperator":
        """The map from a residual to the result's error, to within a few percent."""
        system = self.setup.system
        tol = TOL_OF_REMAINING_ERROR
        problem = self.problem.rescaled(np.ones_like(system.q), system.output_scale)
        return PreparedOperator(Request(problem, Accuracy(solver=SolverOptions(tol, tol))))

    def method(self, executor: Executor, transposed: bool = False) -> Worker:
        """Return what does the work. Its `route` says how."""
        if (found := self._methods.get(transposed)) is None:
            found = self._methods[transposed] = self._set_up(executor, transposed)
        return found

    def _set_up(self, executor: Executor, transposed: bool) -> Worker:
        request = self.request
        forward = self._methods.get(False)
        if isinstance(forward, Estimator | DenseSolver):
            return forward.transpose()
        route = choose_route(request, executor, transposed)
        if route.operator == "Dense":
            return DenseSolver(request, route, transposed)
        if route.solver:
            return Solver(self.setup, route, executor, transposed, request.kept_nodes)
        return Estimator(self.setup, route, transposed, request.kept_nodes)

    def give_up_forests(self, error: WalksTooLongError) -> None:
        """Solve instead. Some systems show only in the sampling that their walks are too long."""
        self.request = without_forests(self.request, error)
        self._methods = {}

    def run(self, job: Callable[[Worker], T], executor: Executor, transposed: bool = False) -> T:
        """Run a job on the method. If the forests fail it, run it on the solver instead."""
        method = self.method(executor, transposed)
        try:
            return job(method)
        except WalksTooLongError as error:
            self.give_up_forests(error)
        return job(self.method(executor, transposed))

    def apply(
        self,
        x: Array,
        peak: float,
        seed: int,
        executor: Executor,
        transposed: bool = False,
        rounds: Array | None = None,
    ) -> tuple[Array, Stats]:
        """Return the map of features of magnitude up to `peak`, and what was done to get it.

        A derivative passes the `rounds` that its forward pass took, as that fixes a linear map.
        """

        def job(method: Worker) -> tuple[Array, Stats]:
            if isinstance(method, Solver):
                return method.apply(x, peak, seed, executor)
            return method.apply(x, peak, seed, executor, rounds=rounds)

        if transposed and self.request.accuracy.solver:
            check_solver_range(self.setup.system, self.problem.strength, transposed)
        out, stats = self.run(job, executor, transposed)
        log_stats(stats)
        return out, stats


def prepare(
    graph: GraphCache,
    strength: Strength,
    accuracy: Accuracy,
    device: str = HOST,
    memory: Budget | None = None,
) -> PreparedOperator:
    """Make the request for a smoothing of the graph, or find it prepared by an earlier call."""
    check_estimator(accuracy.estimator, graph.topology.directed)
    problem = problem_on(graph, strength)
    request = Request(problem, accuracy, device, graph.kept_nodes, memory)

    def build() -> PreparedOperator:
        if accuracy.solver:
            check_solver_range(problem.setup.system, strength)
        return PreparedOperator(request)

    return graph.get(("operator", request), build)


def log_stats(stats: Stats) -> None:
    route = stats.route
    name = "Factor" if route.preconditioner == "factor" else f"{route.operator}Operator"
    _log.debug(
        "%s, %d products, %d forests: %s", name, stats.num_products, stats.num_forests, route
    )
