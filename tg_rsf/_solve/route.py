"""The one place that decides how a request is carried out.

A route depends on the graph, the strength and the options, and not on the features, so that all
calls and their gradients can share it.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from .._checks.limits import MAX_DEVICE_INDEX
from .._checks.strength import check_solvable
from .._linalg.multilevel import MultilevelCycle, make_cycle
from .._linalg.polynomial import Polynomial, Relaxation
from .._linalg.setup import Setup, Summary, in_single_range
from .._linalg.sor import Sweeps
from .._problem.options import Accuracy, EstimatorOptions, SolverOptions
from .._problem.system import Strength, build_system, lift_faint_weights
from .._problem.topology import GraphCache, Topology
from .._runtime.arrays import DOUBLE, SINGLE, WIDEST_ROW_BYTES, Array, DType
from .._runtime.executor import Executor
from .._runtime.memory import Budget
from .._sampling.forests import KEPT_FORESTS
from .._sampling.wilson import WalksTooLongError, check_walks, draw_budget
from .footprint import (
    Extras,
    Method,
    NoRoomForFactorError,
    affordable_extras,
    refuse_many_steps,
    setup_bytes,
)
from .plan import Plan, Probes, choose_sweeps, make_plan, may_reduce, sweeps_before_a_solver
from .tiny import WIDTH

# Up to this many nodes and entries, as in a molecule, Python's share of each step outweighs the
# work. Such an estimate runs in one kernel, unless its products or its walks pass the second limit.
LARGEST_IN_ONE_KERNEL, LONGEST_IN_ONE_KERNEL = 512, 1000
# The reduced system has rounding of its own, which the solver's bounds do not see.
LEAST_TOL_TO_REDUCE = 1e-5
# A factorisation and its solve cost the solver about as much as this many products.
PRODUCTS_WORTH_A_FACTOR = 300
# A factorisation's forecast of a forest's draws is about this many times too high.
DRAWS_OVERSTATED = 4
# Four forests of this many draws for each node and entry take about as long as a solve.
DRAWS_WORTH_A_SOLVE = 5
# Forests of this many draws take some hundredths of a second, which is not worth saving.
DRAWS_ALWAYS_TAKEN = 500_000
# The solver's tolerance where it stands in for the estimator, which would be ten times further off.
TOL_WITHOUT_FORESTS = 1e-3
# The default estimator is about this close on labels, and a given `tol` must not do worse.
LOOSEST_LABEL_TOL = 1e-4
# Wide panels launch fewer kernels. A call holds about ten panels, so they have a limit.
DEVICE_PANEL_BYTES, DEVICE_LEAST_WIDTH = 64 << 20, 32
# More forests in one product would save passes, but each one's sums can be as large as a panel.
DEVICE_FORESTS_PER_PRODUCT = 4


# What a call asks for. Nothing here depends on the features, so many calls can share it.

# The numba kernels on the CPU. Any other device means torch ops on that device.
HOST = "host"


@dataclass(frozen=True, eq=False)
class Problem:
    """A graph, a strength and any known nodes, checked. `setup` holds the linear system."""

    strength: Strength
    setup: Setup

    def rescaled(self, input_scale: Array, output_scale: Array) -> "Problem":
        """Return the same matrix between other scales, which shares all that is known of it."""
        return Problem(self.strength, self.setup.rescaled(input_scale, output_scale))


class Request(NamedTuple):
    """A problem, and how accurately and on which device it is to be solved.

    `kept_nodes` makes room to keep forests of that many nodes in all between calls. `memory`
    limits the set-up, the panels, and the columns of x and of the result that are passed at once.
    """

    problem: Problem
    accuracy: Accuracy
    device: str = HOST
    kept_nodes: int = 0
    memory: Budget | None = None


def make_problem(topology: Topology, strength: Strength) -> Problem:
    """Check that the system has a solution that floating point can hold, and build it."""
    topology, power = lift_faint_weights(topology, strength)
    check_solvable(topology, strength)
    system = build_system(topology, strength)
    return Problem(strength, Setup(replace(system, weight_power=power) if power else system))


def problem_on(graph: GraphCache, strength: Strength) -> Problem:
    """Return the graph's problem for this strength, which all calls on the graph share."""
    # Arrays compare entry by entry, so a key holds their bytes.
    key: Any = strength.tobytes() if isinstance(strength, np.ndarray) else strength
    return graph.get(("problem", key), lambda: make_problem(graph.topology, strength))


SOLVE_INSTEAD = "Or leave out 'steps', to solve without sampling."


class Route(NamedTuple):
    """What a call will do, as plain data.

    With a `solver` it iterates to a bound on the error, starting from the `plan`'s estimate or from
    `first_sweeps`, if there are any. Otherwise it estimates by the `plan`. `precision` is the
    lowest that the system allows, and `block_width` the most columns that are worked on together.
    Under a budget, `memory` is what is left for those columns and their panels, and `extras` says
    what else there is room for. A tiny graph's estimate runs `in_one_kernel`, which gives the same
    values up to rounding.
    """

    operator: Literal["Jacobi", "Schur", "Dirichlet"]
    preconditioner: Literal["polynomial", "sweeps", "diagonal", "factor"]
    precision: DType
    block_width: int
    device: str
    plan: Plan | None
    solver: SolverOptions | None
    memory: int | None = None
    extras: Extras = Extras()
    in_one_kernel: bool = False
    first_sweeps: Sweeps | None = None

    @property
    def method(self) -> Literal["estimator", "solver"]:
        return "solver" if self.solver else "estimator"

    @property
    def reduced(self) -> bool:
        """Whether the work is on the coarse nodes alone."""
        return self.operator == "Schur"

    def precision_for(self, dtype: DType, peak: float) -> DType:
        """Return the precision for features of this dtype and largest magnitude."""
        return self.precision if dtype == SINGLE and in_single_range(peak) else DOUBLE

    def __str__(self) -> str:
        return (
            f"{self.method} on {self.device}, {self.preconditioner} preconditioner, "
            f"{self.precision} at least, up to {self.block_width} columns at once"
        )


class Stats(NamedTuple):
    """What a call really did: its route, and the work on its hardest block of columns.

    An estimate's `rounds` are the further rounds of steps that each column took. Given those, the
    map is linear. Beside known nodes, `unreached` flags the entries that no known one reaches, if
    there are any.
    """

    route: Route
    num_products: int
    num_forests: int
    rounds: Array | None = None
    unreached: Array | None = None


def choose_route(request: Request, executor: Executor, transposed: bool = False) -> Route:
    """Choose the method, the operator, the preconditioner, the precision and the block width."""
    solver, topology = request.accuracy.solver, request.problem.setup.system.topology
    method: Method = "solver" if solver else "estimator"
    extras = affordable_extras(topology, method, request.memory)
    try:
        if solver:
            route = _solver_route(request, solver, extras, executor, transposed)
        else:
            route = _estimator_route(request, extras, executor)
    except WalksTooLongError as error:
        return choose_route(without_forests(request, error), executor, transposed)
    if request.memory is None:
        return route
    # What was built for a probe or a last resort takes its memory whether or not it is used.
    return route._replace(
        memory=request.memory.left - setup_bytes(topology, method, extras), extras=extras
    )


def without_forests(request: Request, error: WalksTooLongError) -> Request:
    """Return a request to solve instead, or raise the error if the user asked for the samples."""
    estimator, solver = request.accuracy.estimator, request.accuracy.solver
    if estimator is None:
        raise error
    if estimator.steps is not None and solver is None:
        raise WalksTooLongError(f"{error} {SOLVE_INSTEAD}")
    solver = solver or SolverOptions(TOL_WITHOUT_FORESTS, local=estimator.local)
    return request._replace(accuracy=Accuracy(solver=solver))


def factorised_route(summary: Summary, solver: SolverOptions) -> Route:
    """Return the solver's last resort, which copes with any system that floating point can hold."""
    return _on_host(summary, False, "factor", DOUBLE, None, solver)


def _on_host(
    summary: Summary,
    reduced: bool,
    preconditioner: Literal["polynomial", "sweeps", "diagonal", "factor"],
    precision: DType,
    plan: Plan | None,
    solver: SolverOptions | None,
) -> Route:
    width = WIDEST_ROW_BYTES // precision.itemsize
    route = Route(
        "Schur" if reduced else "Jacobi", preconditioner, precision, width, HOST, plan, solver
    )
    return route._replace(operator="Dirichlet") if summary.has_known else route


def _estimator_route(request: Request, extras: Extras, executor: Executor) -> Route:
    setup = request.problem.setup
    summary, plan = setup.summary, _plan(request, extras, executor)
    if isinstance(plan.postsmooth, MultilevelCycle):
        return _on_host(summary, False, "factor", DOUBLE, plan, None)
    if isinstance(plan.postsmooth, Sweeps):
        return _on_host(summary, plan.reduced, "sweeps", summary.estimator_precision, plan, None)
    if _suits_one_kernel(summary, plan):
        # That kernel takes no further rounds, and a device is to give the same values.
        plan = plan._replace(noise=None)
        if request.device == HOST:
            return Route(
                "Jacobi", "polynomial", DOUBLE, WIDTH, HOST, plan, None, in_one_kernel=True
            )
    route = _on_host(summary, plan.reduced, "polynomial", summary.estimator_precision, plan, None)
    if request.device == HOST or not _suits_a_device(setup, plan):
        return route
    width = DEVICE_PANEL_BYTES // (setup.system.q.size * route.precision.itemsize)
    return route._replace(device=request.device, block_width=max(width, DEVICE_LEAST_WIDTH))


def _plan(request: Request, extras: Extras, executor: Executor) -> Plan:
    """Plan the estimate, or raise `WalksTooLongError` before any work."""
    setup, accuracy = request.problem.setup, request.accuracy
    options = accuracy.estimator or EstimatorOptions()
    check_walks(setup.system, setup.summary.least_absorption_prob)
    if setup.summary.has_negligible_q and not (extras.factor or setup.has_short_walks(executor)):
        raise NoRoomForFactorError

    def cycle(most_steps: float) -> Relaxation | None:
        if not extras.factor:
            refuse_many_steps(most_steps)
            return None
        # The factorisation also tells what a forest would cost, before any is sampled.
        most_draws = draw_budget(setup.system.q.size)
        if options.steps is None:
            by_size = DRAWS_WORTH_A_SOLVE * setup.summary.size
            most_draws = min(most_draws, max(by_size, DRAWS_ALWAYS_TAKEN))
        if setup.factor(executor).draws_per_forest() > DRAWS_OVERSTATED * most_draws:
            raise WalksTooLongError
        return make_cycle(setup, executor, most_steps)

    probes = Probes(
        partial(setup.lambda_min_estimate, executor),
        cycle,
        # A GPU cannot take one row after another.
        partial(choose_sweeps, setup, executor)
        if request.device == HOST and extras.sweeps
        else None,
    )
    return make_plan(setup.summary, options, probes, accuracy.solver is None, extras.reduction)


def _suits_one_kernel(summary: Summary, plan: Plan) -> bool:
    """Whether this is the usual cycle on a tiny graph, and too short to need a check for Ctrl-C."""
    return (
        summary.size <= LARGEST_IN_ONE_KERNEL
        and plan.centred
        and not summary.has_negligible_q
        and plan.presmooth is plan.postsmooth
        and not (plan.by_root or plan.reduced)
        and plan.num_forests <= KEPT_FORESTS
        and max(plan.num_products, summary.mean_walk) <= LONGEST_IN_ONE_KERNEL
    )


def _suits_a_device(setup: Setup, plan: Plan) -> bool:
    """Whether the torch backend has all that the plan needs, and its indices are wide enough."""
    topology = setup.system.topology
    tree_entries = DEVICE_FORESTS_PER_PRODUCT * (topology.num_nodes + 1)
    return (
        isinstance(plan.presmooth, Polynomial)
        and isinstance(plan.postsmooth, Polynomial)
        and not setup.summary.has_known
        and max(topology.num_entries, tree_entries) <= MAX_DEVICE_INDEX
    )


def _solver_route(
    request: Request, solver: SolverOptions, extras: Extras, executor: Executor, transposed: bool
) -> Route:
    setup = request.problem.setup
    summary = setup.summary
    if solver.local and solver.tol > LOOSEST_LABEL_TOL:
        fallback_tol = max(solver.tol, solver.fallback_tol)
        solver = replace(solver, tol=LOOSEST_LABEL_TOL, fallback_tol=fallback_tol)
    floor = setup.diagonal_floor(executor, transposed)
    if floor is None and not extras.factor:
        raise NoRoomForFactorError
    if floor is None or (extras.factor and not _is_easy(setup, floor, solver.tol, executor)):
        return factorised_route(summary, solver)
    # Transposed, forests would put into the known rows what the solver has to take out again.
    samples = request.accuracy.estimator and not (transposed and summary.has_known)
    plan = _plan(request, extras, executor) if samples else None
    reduced = plan is None and may_reduce(summary) and solver.tol >= LEAST_TOL_TO_REDUCE
    reduced = reduced and extras.reduction
    lowest = (setup.schur.rows.absorption_prob if reduced else floor).min()
    # The residual has to fall to about `tol` times the lowest eigenvalue, clear of its rounding.
    within_reach = solver.tol * lowest > 4 * np.finfo(SINGLE).eps
    single = within_reach and summary.fits_single and not summary.directed
    route = _on_host(summary, reduced, "diagonal", SINGLE if single else DOUBLE, plan, solver)
    # A fixed number of sweeps might use up a `max_iter` that the solver alone would keep to.
    if plan or solver.max_iter or not (reduced or summary.directed):
        return route
    sweeps = sweeps_before_a_solver(setup, executor, solver.tol)
    return route._replace(preconditioner="sweeps", first_sweeps=sweeps) if sweeps else route


def _is_easy(setup: Setup, floor: Array, tol: float, executor: Executor) -> bool:
    """Whether the solver is likely to finish on one level sooner than under a factorisation."""
    summary, most = setup.summary, PRODUCTS_WORTH_A_FACTOR
    if summary.has_negligible_q:
        # The floor came from a rough solve that converged in few products.
        return True
    if summary.directed:
        # Under one q all walks are about as long, which is quickly found but proves nothing.
        return floor.min() * most >= 1 or setup.is_well_connected(executor)
    # Below this eigenvalue, the usual bound on conjugate gradients exceeds that many products.
    least = 0.5 * (math.log(2 / tol) / most) ** 2
    return (
        summary.least_absorption_prob > least
        or setup.lambda_min_estimate(executor, reduced=False) > least
        or setup.is_well_connected(executor)
    )
