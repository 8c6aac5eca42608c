"""The one place that decides how a request is carried out.

Small components are solved densely. Otherwise a `tol` means the solver, and the default is the
estimator, unless its walks are too long. Each of those two then gets its operator, its relaxation
or preconditioner, its precision, its device and the layout of its blocks.

A route depends on the graph, the strength and the options, and not on the features, so that all
calls and their gradients can share it.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from .._checks.limits import MAX_DEVICE_INDEX
from .._checks.strength import check_solvable
from .._linalg.multilevel import MultilevelCycle, make_cycle
from .._linalg.polynomial import Polynomial
from .._linalg.setup import Setup, Summary, in_single_range
from .._linalg.sor import Sweeps, directed_sweeps, sweeps_to_tolerance, undirected_sweeps
from .._problem.options import Accuracy, EstimatorOptions, SolverOptions
from .._problem.system import Strength, build_system, lift_faint_weights
from .._problem.topology import GraphCache, Topology
from .._runtime.arrays import DOUBLE, SINGLE, Array, DType
from .._runtime.executor import Executor
from .._runtime.lanes import CACHE_LINE, converts_halves
from .._runtime.memory import Budget
from .._sampling.wilson import WalksTooLongError, check_walks, draw_budget
from .blocks import Layout
from .footprint import (
    Extras,
    Method,
    NoRoomForFactorError,
    affordable_extras,
    refuse_many_steps,
    setup_bytes,
)
from .plan import (
    FORESTS_BESIDE_CHOSEN_STEPS,
    MOST_CHOSEN_STEPS,
    Demand,
    Plan,
    make_plan,
    steps_needed,
    takes_roots,
)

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


class Route(NamedTuple):
    """What a call will do, as plain data.

    With a `solver` it iterates to a bound on the error, starting from the `plan`'s estimate or from
    `first_sweeps`, if there are any. With a `plan` alone it estimates. With neither it solves the
    small components densely, and leaves any `large_rows` to a route of their own.

    `precision` is the lowest that the system allows. Under a budget, `memory` is what is left for
    the columns and their panels, and `extras` says what else there is room for. Threads can share
    the rows of sweeps that have stages. An estimate that `allows_half` has wide rows in 16 bits.
    """

    operator: Literal["Dense", "Jacobi", "Schur", "Dirichlet"]
    preconditioner: Literal["none", "polynomial", "sweeps", "diagonal", "factor"]
    precision: DType
    plan: Plan | None = None
    solver: SolverOptions | None = None
    first_sweeps: Sweeps | None = None
    large_rows: Array | None = None
    device: str = HOST
    memory: int | None = None
    extras: Extras = Extras()
    has_stages: bool = False
    allows_half: bool = False

    @property
    def method(self) -> Literal["estimator", "solver"]:
        return "estimator" if self.plan and not self.solver else "solver"

    @property
    def is_exact(self) -> bool:
        """Whether the whole result is right to rounding."""
        return self.operator == "Dense" and self.large_rows is None

    @property
    def reduced(self) -> bool:
        """Whether the work is on the coarse nodes alone."""
        return self.operator == "Schur"

    @property
    def layout(self) -> Layout:
        """How the host is to share out the columns among blocks and threads."""
        layout = Layout(self.memory, spare_panel=bool(self.plan and self.plan.noise))
        if self.preconditioner == "sweeps" and not self.has_stages:
            # Each row of a sweep waits for the last, so threads take blocks, even narrow ones.
            return layout._replace(shares_rows=False, bytes_per_thread=CACHE_LINE // 2)
        if self.preconditioner == "factor" and self.memory is None:
            # So it is with a factor. That is larger than the panels, so speed comes before them.
            return layout._replace(shares_rows=False, bytes_per_thread=0, least_bytes=CACHE_LINE)
        return layout

    def precision_for(self, dtype: DType, peak: float) -> DType:
        """Return the precision for features of this dtype and largest magnitude."""
        return self.precision if dtype == SINGLE and in_single_range(peak) else DOUBLE

    def __str__(self) -> str:
        if self.operator == "Dense":
            return "exact solve of the small components"
        return (
            f"{self.method} on {self.device}, {self.preconditioner} preconditioner, "
            f"{self.precision} at least"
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
    """Choose the method, the operator, the preconditioner, the precision and the device."""
    solver = request.accuracy.solver
    topology = request.problem.setup.system.topology
    method: Method = "solver" if solver else "estimator"
    extras = affordable_extras(topology, method, request.memory)
    try:
        route = _dense_route(request) or (
            _solver_route(request, solver, extras, executor, transposed)
            if solver
            else _estimator_route(request, extras, executor)
        )
    except WalksTooLongError as error:
        return choose_route(without_forests(request, error), executor, transposed)
    if request.memory is None:
        return route
    # What was built for a probe or a last resort takes its memory whether or not it is used.
    memory = request.memory.left - setup_bytes(topology, method, extras)
    return route._replace(memory=memory, extras=extras)


# The solver's tolerance where it stands in for the estimator, which would be ten times further off.
TOL_WITHOUT_FORESTS = 1e-3
SOLVE_INSTEAD = "Or leave out 'steps', to solve without sampling."


def without_forests(request: Request, error: WalksTooLongError) -> Request:
    """Return a request to solve instead, or raise the error if the user asked for the samples."""
    estimator = request.accuracy.estimator
    solver = request.accuracy.solver
    if estimator is None:
        raise error
    if estimator.steps is not None and solver is None:
        raise WalksTooLongError(f"{error} {SOLVE_INSTEAD}")
    solver = solver or SolverOptions(TOL_WITHOUT_FORESTS, local=estimator.local)
    return request._replace(accuracy=Accuracy(solver=solver))


def _operator(summary: Summary, reduced: bool = False) -> Literal["Jacobi", "Schur", "Dirichlet"]:
    return "Dirichlet" if summary.has_known else "Schur" if reduced else "Jacobi"


# Small components.

# Up to this many nodes, a component's dense solve takes no longer than its share of an estimate.
LARGEST_DENSE = 100
# To split a graph takes a copy of its large components and of their features. That pays once the
# small ones hold this share of the nodes and entries.
LEAST_SHARE_TO_SPLIT = 0.5

_DEFAULT = Accuracy(EstimatorOptions())


def is_small(topology: Topology) -> bool:
    """Whether every component is small enough for a dense solve."""
    return topology.num_nodes <= LARGEST_DENSE or not _large_rows(topology).any()


def needs_no_graph(num_nodes: int, accuracy: Accuracy) -> bool:
    """Whether to try `solve_edge_list`, since building a graph would take most of the time."""
    return 0 < num_nodes <= LARGEST_DENSE and accuracy == _DEFAULT


def _large_rows(topology: Topology) -> Array:
    return (np.bincount(topology.component) > LARGEST_DENSE)[topology.component]


def _dense_route(request: Request) -> Route | None:
    """Return a dense solve where that is cheaper, unless the user has set the work of another."""
    estimator = request.accuracy.estimator
    solver = request.accuracy.solver
    if estimator and estimator != EstimatorOptions(local=estimator.local):
        return None
    if solver and solver.max_iter:
        return None
    topology = request.problem.setup.system.topology
    if topology.num_components == 1 and topology.num_nodes > LARGEST_DENSE:
        return None
    if is_small(topology):
        return Route("Dense", "none", DOUBLE)
    if request.memory or request.device != HOST:
        return None
    large = _large_rows(topology)
    large_size = np.count_nonzero(large) + int(np.diff(topology.matrix.indptr)[large].sum())
    if large_size > (1 - LEAST_SHARE_TO_SPLIT) * topology.size:
        return None
    return Route("Dense", "none", DOUBLE, large_rows=large)


# The estimator.

# On fewer nodes and entries, a graph that is used once would not repay the elimination of nodes.
LEAST_SIZE_TO_REDUCE = 30_000
# On a smaller graph the passes are a small part of a call's time.
LEAST_SIZE_TO_SWEEP = 30_000
# Beside a polynomial on the reduced system, sweeps gain only on edges between coarse nodes. These
# must have this share of its diagonal, which is at most a half, and zero on a grid or a tree.
LEAST_SHARE_OF_COARSE_EDGES = 0.2
# A factorisation and its cycles cost the estimator about as much as this many steps a side.
STEPS_WORTH_A_FACTOR = 200
# A factorisation's forecast of a forest's draws is about this many times too high.
DRAWS_OVERSTATED = 4
# Four forests of this many draws for each node and entry take about as long as a solve.
DRAWS_WORTH_A_SOLVE = 5
# Forests of this many draws take some hundredths of a second, which is not worth saving.
DRAWS_ALWAYS_TAKEN = 500_000
# More forests in one product would save passes, but each one's sums can be as large as a panel.
DEVICE_FORESTS_PER_PRODUCT = 4
# Half precision gains where the rows that a product reads lie outside the caches.
LEAST_NODES_FOR_HALF = 200_000
MOST_LOCALITY_FOR_HALF = 0.95
# Long walks add up its rounding, and nodes of very different weights would strain its range.
LEAST_EIGENVALUE_FOR_HALF = 4e-3
WIDEST_DIAGONAL_FOR_HALF = 1e6


def _estimator_route(request: Request, extras: Extras, executor: Executor) -> Route:
    """Take a multilevel cycle on a hard system, else sweeps where they gain, else a polynomial."""
    setup = request.problem.setup
    summary = setup.summary
    demand = _demand(request, extras, executor)
    if cycle := _multilevel_cycle(setup, demand, extras, executor):
        plan = make_plan(demand._replace(reduced=False), cycle)
        return Route(_operator(summary), "factor", DOUBLE, plan)
    # A GPU cannot take one row after another.
    may_sweep = request.device == HOST and extras.sweeps
    sweeps = _sweeps_to_estimate(setup, demand, executor) if may_sweep else None
    plan = make_plan(demand, sweeps)
    device = request.device if _suits_a_device(setup, plan) else HOST
    return Route(
        _operator(summary, plan.reduced),
        "sweeps" if sweeps else "polynomial",
        summary.estimator_precision,
        plan,
        device=device,
        has_stages=_has_stages(setup, plan.reduced),
        allows_half=device == HOST and _gains_from_half(setup, plan),
    )


def _has_stages(setup: Setup, reduced: bool) -> bool:
    return reduced and setup.schur.elimination.stages is not None


def _gains_from_half(setup: Setup, plan: Plan) -> bool:
    """Whether products wait for memory, and float16 rounds less than the forests' noise."""
    summary, topology = setup.summary, setup.system.topology
    return (
        plan.noise is not None
        and plan.centred
        and plan.num_forests <= FORESTS_BESIDE_CHOSEN_STEPS
        and plan.noise.lowest >= LEAST_EIGENVALUE_FOR_HALF
        and summary.largest_diagonal <= WIDEST_DIAGONAL_FOR_HALF * summary.least_diagonal
        and not summary.has_negligible_q
        and topology.num_nodes >= LEAST_NODES_FOR_HALF
        and topology.locality < MOST_LOCALITY_FOR_HALF
        and converts_halves()
    )


def _demand(request: Request, extras: Extras, executor: Executor) -> Demand:
    """Choose the operator for an estimate, or raise `WalksTooLongError` before any work."""
    setup = request.problem.setup
    summary = setup.summary
    options = request.accuracy.estimator or EstimatorOptions()
    is_guess = request.accuracy.solver is not None
    check_walks(setup.system, summary.least_absorption_prob)
    if summary.has_negligible_q and not (extras.factor or setup.has_short_walks(executor)):
        raise NoRoomForFactorError
    if options.steps == 0:
        return Demand(summary, options, 1.0, is_guess=is_guess)
    reduced = _may_reduce(summary, extras) and not (is_guess or takes_roots(summary, options))
    return Demand(summary, options, setup.lambda_min_estimate(executor, reduced), reduced, is_guess)


def _may_reduce(summary: Summary, extras: Extras) -> bool:
    # A fine node passes its value to its neighbours, and forests cannot carry that where q is zero.
    suits = not (summary.needs_plain_steps or summary.has_negligible_q)
    return suits and extras.reduction and summary.size >= LEAST_SIZE_TO_REDUCE


def _multilevel_cycle(
    setup: Setup, demand: Demand, extras: Extras, executor: Executor
) -> MultilevelCycle | None:
    """Return a cycle if it saves time. Raise `WalksTooLongError` if a solve would save more."""
    given = demand.options.steps
    needed = steps_needed(demand)
    # Many given steps that would still fall short are better spent on a factorisation too.
    is_hard = STEPS_WORTH_A_FACTOR < (needed if given is None else given) <= needed
    if not is_hard or given == 0 or setup.summary.is_skewed:
        return None
    most_steps = min(needed, MOST_CHOSEN_STEPS)
    if not extras.factor:
        refuse_many_steps(most_steps)
        return None
    # The factorisation also tells what a forest would cost, before any is sampled.
    most_draws = draw_budget(setup.system.q.size)
    if given is None:
        by_size = DRAWS_WORTH_A_SOLVE * setup.summary.size
        most_draws = min(most_draws, max(by_size, DRAWS_ALWAYS_TAKEN))
    if setup.factor(executor).draws_per_forest() > DRAWS_OVERSTATED * most_draws:
        raise WalksTooLongError
    return make_cycle(setup, executor, most_steps)


def _sweeps_to_estimate(setup: Setup, demand: Demand, executor: Executor) -> Sweeps | None:
    """Return sweeps, if they are no more than the polynomial's steps."""
    summary, options, _, reduced, _ = demand
    needed = steps_needed(demand)
    if not demand.is_default or needed > MOST_CHOSEN_STEPS or options.local or summary.is_skewed:
        return None
    # Undirected sweeps come after the forests, and a root's value is too noisy for that.
    if takes_roots(summary, options) and not summary.directed:
        return None
    return _sweeps(setup, reduced, int(needed) * (1 if summary.directed else 2), executor)


def _sweeps(setup: Setup, reduced: bool, most: int, executor: Executor) -> Sweeps | None:
    """Return at most `most` sweeps that suffice: in all, or if directed on each side."""
    summary = setup.summary
    if summary.size < LEAST_SIZE_TO_SWEEP or summary.has_negligible_q:
        return None
    if summary.directed:
        return directed_sweeps(setup, most, executor)
    if reduced and setup.schur.share_of_coarse_edges() < LEAST_SHARE_OF_COARSE_EDGES:
        return None
    sweeps = undirected_sweeps(setup, reduced, executor)
    return sweeps if sweeps.num_products <= most else None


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


# The solver.

# The default estimator is about this close on labels, and a given `tol` must not do worse.
LOOSEST_LABEL_TOL = 1e-4
# The reduced system has rounding of its own, which the solver's bounds do not see.
LEAST_TOL_TO_REDUCE = 1e-5
# A factorisation and its solve cost the solver about as much as this many products.
PRODUCTS_WORTH_A_FACTOR = 300
# Beyond this many sweeps a Krylov solver may well be faster, as it adapts to the spectrum.
MOST_FIRST_SWEEPS = 100
MOST_FIRST_SWEEPS_DIRECTED = 50


def _solver_route(
    request: Request, solver: SolverOptions, extras: Extras, executor: Executor, transposed: bool
) -> Route:
    """Solve on one level where that is likely to be quick, and otherwise under a factorisation."""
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
    plan = make_plan(_demand(request, extras, executor)) if samples else None
    reduced = plan is None and _may_reduce(summary, extras) and solver.tol >= LEAST_TOL_TO_REDUCE
    lowest = (setup.schur.rows.absorption_prob if reduced else floor).min()
    # The residual has to fall to about `tol` times the lowest eigenvalue, clear of its rounding.
    within_reach = solver.tol * lowest > 4 * np.finfo(SINGLE).eps
    precision = SINGLE if within_reach and summary.fits_single and not summary.directed else DOUBLE
    route = Route(_operator(summary, reduced), "diagonal", precision, plan, solver)
    # A fixed number of sweeps might use up a `max_iter` that the solver alone would keep to.
    if plan or solver.max_iter or not (reduced or summary.directed):
        return route
    most = MOST_FIRST_SWEEPS_DIRECTED if summary.directed else MOST_FIRST_SWEEPS
    usual = _sweeps(setup, reduced, most // (1 + summary.directed), executor)
    if usual is None:
        return route
    sweeps = sweeps_to_tolerance(summary, usual, solver.tol, most)
    has_stages = _has_stages(setup, reduced)
    return route._replace(preconditioner="sweeps", first_sweeps=sweeps, has_stages=has_stages)


def _is_easy(setup: Setup, floor: Array, tol: float, executor: Executor) -> bool:
    """Whether the solver is likely to finish on one level sooner than under a factorisation."""
    summary = setup.summary
    if summary.has_negligible_q:
        # The floor came from a rough solve that converged in few products.
        return True
    if summary.directed:
        # Under one q all walks are about as long, which is quickly found but proves nothing.
        return floor.min() * PRODUCTS_WORTH_A_FACTOR >= 1 or setup.is_well_connected(executor)
    # Below this eigenvalue, the usual bound on conjugate gradients exceeds that many products.
    least = 0.5 * (math.log(2 / tol) / PRODUCTS_WORTH_A_FACTOR) ** 2
    return (
        summary.least_absorption_prob > least
        or setup.lambda_min_estimate(executor, reduced=False) > least
        or setup.is_well_connected(executor)
    )


def factorised_route(summary: Summary, solver: SolverOptions) -> Route:
    """Return the solver's route that copes with any system that floating point can hold."""
    return Route(_operator(summary), "factor", DOUBLE, solver=solver)


def last_resort(failed: Route, summary: Summary) -> Route:
    """Return the route to take after a solve on one level has failed in double precision too."""
    assert failed.solver is not None
    if not failed.extras.factor:
        raise NoRoomForFactorError
    return factorised_route(summary, failed.solver)._replace(memory=failed.memory)
