"""Solve to a bound on the error: on one level where that is cheap, or under a factorisation."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._linalg.backend import NumbaBackend
from .._linalg.bounds import (
    Certificate,
    EnergyBound,
    ErrorBounds,
    FlowCertificate,
    ResultSize,
    WalkCertificate,
)
from .._linalg.krylov import Iteration, KrylovPanels, conjugate_gradients, reduce_residual
from .._linalg.multilevel import BEST_GAIN_OF_A_ROUND, refine
from .._linalg.operators import Iterates, LocalOperator
from .._linalg.setup import ConvergenceError, Setup
from .._problem.options import SolverOptions
from .._runtime.arrays import DOUBLE, Array, DType, Panel
from .._runtime.executor import Executor
from .blocks import Block, Blocks
from .estimator import Estimator, two_grid_cycle
from .rounds import Rounds
from .route import Route, Stats, last_resort

# A solve on one level that has taken this many products moves on to a factorisation.
MOST_PRODUCTS_ON_ONE_LEVEL = 600
# The solver aims at this share of the allowed error, to leave room for the result's rounding.
SOLVER_MARGIN = 0.85
# Conjugate gradients start again from the true residual at most this often, if theirs has drifted.
CG_RESTARTS = 4


# The solve of one block of columns.

# Lanes within this power of two of 1 need no scaling.
_SAFE_EXPONENT = 16


class Goal:
    """A block's right-hand side, centred, and the error that its solution may have.

    Lanes far from 1 are scaled, so that their squares stay in range.
    """

    def __init__(
        self,
        operator: LocalOperator,
        backend: NumbaBackend,
        panels: list[Panel],
        size: ResultSize,
        options: SolverOptions,
        result: DType,
    ) -> None:
        self.operator, self.backend, self._size, self.options = operator, backend, size, options
        rhs, self._solution = panels[:2]
        self.rounding = float(np.finfo(result).eps)
        # A power of two, so that the scaling is exact.
        exponent = np.frexp(backend.largest(rhs))[1]
        exponent = np.maximum(exponent, np.finfo(backend.dtype).minexp + 2)
        self._unit = np.ldexp(1.0, exponent * (np.abs(exponent) > _SAFE_EXPONENT))
        self._scale(rhs, 1.0 / self._unit)
        self._input_size = size.of_input(backend, rhs)
        self.last_allowed, self.error = np.zeros(backend.width), np.full(backend.width, np.inf)
        self._means = np.zeros((operator.components.mass.size, backend.width))
        if not options.local and not (operator.directed and operator.transposed):
            self._means = operator.rhs_means(backend, rhs)
            operator.remove_means(backend, rhs, self._means)

    def _scale(self, panel: Panel, factors: Array) -> None:
        if (factors != 1).any():
            self.backend.axpby(panel, factors, panel, 0.0, panel)

    def allowed(self, fallback: float = 0.0) -> Array:
        """Return the error that meets `tol`, or rounding, or `fallback` times the whole result."""
        spread, whole = self._size.of_result(self.backend, self._solution, self._means)
        rounding = max(self.rounding, fallback) * whole + 1e-14 * self._input_size
        self.last_allowed = np.maximum(self.options.tol / (1 + self.options.tol) * spread, rounding)
        return self.last_allowed

    def finish(self) -> tuple[Panel, Array]:
        """Return the solution and each component's constant, or raise if `error` is too large."""
        error, allowed, tol = self.error, self.last_allowed, self.options.tol
        met = (error <= allowed).all() or (error <= self.allowed(self.options.fallback_tol)).all()
        if not met:
            reached = tol * float(np.max(error / np.maximum(allowed, 1e-300)))
            way_out = "Clamp the weights to fewer decades, or smooth less strongly"
            if self.options.max_iter:
                way_out = "Raise 'max_iter'"
            elif reached < 0.03:
                way_out = f"Raise 'tol' to {10 ** np.ceil(np.log10(3 * reached)):.0e}"
            bound = f"{reached / tol:.2g} times what 'tol' allows" if reached < 1 else "above 100%"
            raise ConvergenceError(
                f"The solver did not converge: its bound on the error is still {bound}. {way_out}."
            )
        self._scale(self._solution, self._unit)
        return self._solution, self._means * self._unit


def solve_factorised(goal: Goal, panels: list[Panel], certificate: Certificate, limit: int) -> int:
    """Solve under a factorisation, set `goal.error`, and return the number of products."""
    backend, (rhs, solution, _) = goal.backend, panels
    goal.operator.start(backend, solution, rhs)

    def judge(residual: Panel, spare: Panel) -> tuple[Array, Array]:
        goal.error = certificate.bound(backend, solution, residual, spare)
        return goal.error, SOLVER_MARGIN * goal.allowed()

    # The bound is seldom within a hundred times the error.
    gain = max(goal.options.tol / 100, BEST_GAIN_OF_A_ROUND)
    operator, factor = certificate.operator, certificate.factor
    return refine(operator, backend, factor, Iterates(*panels), judge, gain, limit)


def solve_on_one_level(
    goal: Goal,
    panels: list[Panel],
    bounds: ErrorBounds,
    initial_guess: Callable[..., Panel] | None,
    limit: int,
) -> int:
    """Solve under Jacobi's preconditioner, set `goal.error`, and return the number of products."""
    operator, backend, (rhs, solution, spare) = goal.operator, goal.backend, panels[:3]
    from_zero = initial_guess is None and operator.start(backend, solution, rhs)
    guess = initial_guess(backend, Iterates(rhs, solution, spare)) if initial_guess else solution
    if guess is not solution:
        backend.copy(solution, guess)
    if not operator.directed:
        return _solve_undirected(goal, KrylovPanels(*panels), bounds, from_zero, limit)
    to_error = max(bounds.peak_to_error, 1e-200)
    used, peak = reduce_residual(
        operator,
        backend,
        KrylovPanels(*panels),
        lambda: SOLVER_MARGIN * goal.allowed() / to_error,
        limit,
    )
    goal.error = peak * to_error
    return used


def _solve_undirected(
    goal: Goal, panels: KrylovPanels, bounds: ErrorBounds, from_zero: bool, limit: int
) -> int:
    """Run conjugate gradients, again from the true residual if it drifts."""
    operator, backend, tol = goal.operator, goal.backend, goal.options.tol
    rhs, solution, residual, spare = panels[:4]
    ceiling = None if from_zero else np.full(backend.width, np.inf)
    growth, used = 2 * max(tol, goal.rounding), 0
    # Whether rounding can make the residual's recurrence drift enough to matter.
    drifts = tol * bounds.lowest < 200 * np.finfo(backend.dtype).eps

    def error_of(panel: Panel) -> Array:
        return np.sqrt(bounds.energy_to_error * backend.dot(panel, panel, bounds.weight))

    def settled(iteration: Iteration) -> Array:
        nonlocal ceiling
        goal.error = error = np.sqrt(bounds.energy_to_error * energy.update(iteration))
        # Measuring the result costs passes, so wait until it could have grown enough.
        if ceiling is None:
            ceiling = growth * error
        elif (
            (error > SOLVER_MARGIN * goal.last_allowed) & (error <= SOLVER_MARGIN * ceiling)
        ).any():
            ceiling = goal.allowed() + growth * error
        return error <= SOLVER_MARGIN * goal.last_allowed

    for attempt in range(CG_RESTARTS):
        if from_zero and attempt == 0:
            backend.copy(residual, rhs)
        else:
            operator.residual(backend, residual, solution, rhs)
            used += 1
        energy, room = EnergyBound(bounds.lowest), limit - used - drifts
        used += conjugate_gradients(operator, backend, panels, settled, room, weight=bounds.weight)
        if drifts and room >= 0:
            operator.residual(backend, spare, solution, rhs)
            used += 1
            direct = error_of(spare)
            backend.axpby(spare, 1.0, spare, -1.0, residual)
            goal.error = np.minimum(goal.error + error_of(spare), direct)
        if used >= limit or (goal.error <= goal.last_allowed).all():
            break
    return used


class Solver:
    """A route's solver on a system: conjugate gradients, or BiCGSTAB on a directed graph."""

    def __init__(
        self, setup: Setup, route: Route, executor: Executor, transposed: bool, kept_nodes: int = 0
    ) -> None:
        assert route.solver is not None
        self.setup, self.route, self._options = setup, route, route.solver
        self._guess = Estimator(setup, route, transposed, kept_nodes) if route.plan else None
        self._operator = setup.operator(transposed, route.reduced)
        self._size = ResultSize(self._operator)
        self._last_resort: Solver | None = None
        self._proof: ErrorBounds | Certificate
        if route.preconditioner != "factor":
            floor = setup.diagonal_floor(executor, transposed)
            assert floor is not None
            self._proof = ErrorBounds(self._operator, floor)
        elif setup.summary.directed:
            tol = max(self._options.tol, self._options.fallback_tol)
            self._proof = WalkCertificate(setup, transposed, tol, executor)
        else:
            self._proof = FlowCertificate(setup, transposed, executor)

    def apply(self, x: Array, peak: float, seed: int, executor: Executor) -> tuple[Array, Stats]:
        """Solve for features of magnitude up to `peak`. The seed is for the first guess alone."""
        return self._solve(x, peak, seed, executor)

    def _solve(
        self, x: Array, peak: float, seed: int, executor: Executor, spent: int = 0
    ) -> tuple[Array, Stats]:
        """Try the route's precision, then double precision, and then a factorisation.

        Attempts that fail count towards `max_iter`, as do the `spent` products of earlier ones.
        """
        operator, route, guess, proof = self._operator, self.route, self._guess, self._proof
        max_iter, start, products = self._options.max_iter, None, [0]
        if guess:
            forests = guess.forests.forests(seed, range(guess.plan.num_forests), True, executor)
            none = Rounds(np.zeros(1, np.int64))
            start = partial(two_grid_cycle, operator, plan=guess.plan, forests=forests, rounds=none)
        elif sweeps := route.first_sweeps:
            start = partial(sweeps.from_zero, operator)

        def job(block: Block) -> tuple[Panel, Array]:
            goal = Goal(operator, block.backend, block.panels, self._size, self._options, x.dtype)
            limit = max_iter - spent if max_iter else self.setup.summary.product_limit
            if isinstance(proof, ErrorBounds):
                limit = min(limit, MOST_PRODUCTS_ON_ONE_LEVEL)
                products.append(solve_on_one_level(goal, block.panels, proof, start, limit))
            else:
                products.append(solve_factorised(goal, block.panels, proof, limit))
            return goal.finish()

        factorised = route.preconditioner == "factor"
        num_panels = 3 if factorised else 8 if operator.directed else 5
        for dtype in dict.fromkeys([route.precision_for(x.dtype, peak), DOUBLE]):
            try:
                out = Blocks(operator, x, dtype, num_panels, executor, route.layout).run(job)
            except ConvergenceError:
                spent, products = spent + max(products), [0]
                if factorised or (max_iter and spent >= max_iter):
                    raise
            else:
                first = route.plan or route.first_sweeps
                spent += max(products) + (first.num_products if first else 0)
                return out, Stats(route, spent, guess.plan.num_forests if guess else 0)
        if self._last_resort is None:
            route = last_resort(route, self.setup.summary)
            self._last_resort = Solver(self.setup, route, executor, operator.transposed)
        return self._last_resort._solve(x, peak, seed, executor, spent)
