"""A request with its route chosen and its set-up done, ready for any number of features."""

import logging

import numpy as np

from .._checks.options import check_estimator
from .._checks.strength import check_solver_range, warn_if_skewed
from .._problem.cache import GraphCache
from .._problem.options import Accuracy, SolverOptions
from .._problem.system import Strength
from .._runtime import tuning
from .._runtime.arrays import Array
from .._runtime.executor import Executor
from .._runtime.lazy import lazy
from .._runtime.memory import Budget
from .._sampling.wilson import WalksTooLongError
from .estimator import Estimator
from .request import HOST, Request, problem_on
from .route import Stats, choose_route, without_forests
from .solver import Solver

_log = logging.getLogger("tg_rsf")


class PreparedOperator:
    """The linear map that a request asks for, and its transpose. Each is set up on first use.

    Threads may share it: at worst two of them do the same set-up.
    """

    def __init__(self, request: Request) -> None:
        self.request, self.problem, self.setup = request, request.problem, request.problem.setup
        self._methods: dict[bool, Estimator | Solver] = {}

    @lazy
    def rough_inverse(self) -> "PreparedOperator":
        """The map from a residual to the result's error, to within a few percent."""
        system, tol = self.setup.system, tuning.TOL_OF_REMAINING_ERROR
        problem = self.problem.rescaled(np.ones_like(system.q), system.output_scale)
        return PreparedOperator(Request(problem, Accuracy(solver=SolverOptions(tol, tol))))

    def method(self, executor: Executor, transposed: bool = False) -> Estimator | Solver:
        """Return what does the work. Its `route` says how."""
        if (found := self._methods.get(transposed)) is None:
            found = self._methods[transposed] = self._set_up(executor, transposed)
        return found

    def _set_up(self, executor: Executor, transposed: bool) -> Estimator | Solver:
        request, forward = self.request, self._methods.get(False)
        if isinstance(forward, Estimator):
            return forward.transpose()
        route = choose_route(request, executor, transposed)
        if route.solver:
            return Solver(self.setup, route, executor, transposed, request.kept_nodes)
        return Estimator(self.setup, route, transposed, request.kept_nodes)

    def give_up_forests(self, error: WalksTooLongError) -> None:
        """Solve instead. Some systems show only in the sampling that their walks are too long."""
        self.request, self._methods = without_forests(self.request, error), {}

    def apply(
        self, x: Array, peak: float, seed: int, executor: Executor, transposed: bool = False
    ) -> tuple[Array, Stats]:
        """Return the map of features of magnitude up to `peak`, and what was done to get it."""
        if transposed and self.request.accuracy.solver:
            check_solver_range(self.setup.system, self.problem.strength, transposed)
        method = self.method(executor, transposed)
        try:
            out, stats = method.apply(x, peak, seed, executor)
        except WalksTooLongError as error:
            self.give_up_forests(error)
            return self.apply(x, peak, seed, executor, transposed)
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
        elif not graph.topology.directed:
            warn_if_skewed(problem.setup.system, strength)
        return PreparedOperator(request)

    return graph.get(("operator", request), build)


def log_stats(stats: Stats) -> None:
    route = stats.route
    name = "Factor" if route.preconditioner == "factor" else f"{route.operator}Operator"
    _log.debug(
        "%s, %d products, %d forests: %s", name, stats.num_products, stats.num_forests, route
    )
