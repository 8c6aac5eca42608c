"""Operators that hard systems are solved on, in double precision."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from .._problem.system import System
from .._runtime.arrays import DOUBLE, Array, Panel
from .._runtime.executor import Executor
from .backend import NumbaBackend, Terms
from .factor import Factor
from .grounded import Grounded, step_by_differences
from .krylov import Iteration, KrylovPanels, conjugate_gradients, ratio, reduce_residual
from .operators import Iterates, LinearOperator
from .polynomial import Polynomial, Relaxation, accelerated_steps, plain_steps
from .setup import Setup

# Under a factorisation, one round's rounding allows no greater gain than this.
BEST_GAIN_OF_A_ROUND = 1e-11
# Such a round ends after this many products, and the solve after this many rounds that stall.
LONGEST_FACTORED_ROUND, MOST_SETBACKS = 400, 4
# Plain steps under an undirected factorisation could diverge at their full length.
DAMPING_UNDER_A_FACTOR = 0.05
# Lanczos approaches both ends of a spectrum from inside, so its interval is widened by these.
LANCZOS_STEPS, LANCZOS_BELOW, LANCZOS_ABOVE = 12, 0.8, 1.1
# A multilevel cycle leaves this much of the error on each side of the forests, or after them alone.
CYCLE_LEAVES, CYCLE_LEAVES_ONE_SIDED = 0.03, 2e-3
# The second suits a result that varies by this share of the input. A flatter one needs less.
FLAT_RESULT = 0.2


class DifferenceOperator(LinearOperator):
    """A system's operator as Σ w (z_j - z_i), so that a large common value adds no rounding."""

    def __init__(self, system: System, grounded: Grounded) -> None:
        self._matrix, self.diagonal, free = grounded.matrix, grounded.diagonal, grounded.free
        self.directed = system.topology.directed
        self._scale = np.divide(1.0, self.diagonal, out=np.zeros(free.size), where=free)
        self.absorption_prob = np.where(free, system.q * self._scale, 1.0)

    def step(self, backend: NumbaBackend, target: Panel, terms: Terms) -> None:
        matrix = self._matrix, self._scale, self.absorption_prob
        ranges = backend.ranges_of(self._matrix, 0, backend.num_rows)
        backend.over_rows(step_by_differences, *matrix, target, *terms, ranges=ranges)
        backend.executor.progress.advance()


class ShiftedOperator(LinearOperator):
    """A + shift I: at each step, a walk has one more way to end."""

    def __init__(self, inner: LinearOperator, shift: float) -> None:
        self._inner, self._shift = inner, shift
        self.directed, self.transposed = inner.directed, inner.transposed

    def step(self, backend: NumbaBackend, target: Panel, terms: Terms) -> None:
        product, current, previous, rhs = terms.factors
        factors = product, current - self._shift * product, previous, rhs
        self._inner.step(backend, target, terms._replace(factors=factors))


class PreconditionedOperator(LinearOperator):
    """B A, where B is a factor's inverse times `damping`. It has a panel, and so one backend."""

    # The product of two symmetric matrices is not symmetric.
    directed = True

    def __init__(
        self, inner: LinearOperator, factor: Factor, backend: NumbaBackend, damping: float = 1.0
    ) -> None:
        self._inner, self._factor, self._damping = inner, factor, damping
        # Its residuals are close to errors, so every node counts the same.
        self.diagonal, (self._scratch,) = np.ones(backend.num_rows), backend.allocate(1)

    def precondition(self, backend: NumbaBackend, target: Panel, rhs: Panel) -> None:
        self._factor.solve(backend, target, rhs, self._inner.transposed)
        if self._damping != 1:
            backend.axpby(target, self._damping, target, 0.0, target)

    def step(self, backend: NumbaBackend, target: Panel, terms: Terms) -> None:
        current, previous, rhs, (of_product, of_current, of_previous, of_rhs) = terms
        scratch = self._scratch
        self._inner.multiply(backend, scratch, current)
        self.precondition(backend, scratch, scratch)
        backend.axpby(scratch, -of_product, scratch, of_product + of_current, current)
        backend.axpby(target, of_previous, previous, of_rhs, rhs)
        backend.axpby(target, 1.0, target, 1.0, scratch)


# Krylov iterations under a factorisation, in rounds that each end with a bound on the error.


def solve_by_gain(
    operator: LinearOperator,
    backend: NumbaBackend,
    factor: Factor,
    panels: KrylovPanels,
    gain: Array,
    limit: int,
) -> list[Iteration]:
    """Run conjugate gradients from zero, until the error's energy norm has about fallen by `gain`.

    Return the scalars of each step.
    """
    backend.axpby(panels.solution, 0.0, panels.rhs, 0.0, panels.rhs)
    backend.copy(panels.residual, panels.rhs)
    history: list[Iteration] = []

    def settled(iteration: Iteration) -> Array:
        history.append(iteration)
        return iteration.rho <= gain**2 * history[0].rho

    conjugate_gradients(operator, backend, panels, settled, limit, factor)
    return history[1:]


def refine(
    operator: LinearOperator,
    backend: NumbaBackend,
    factor: Factor,
    panels: Iterates,
    judge: Callable[[Panel, Panel], tuple[Array, Array]],
    first_gain: float,
    limit: int,
) -> int:
    """Improve the solution in `panels.first`, and return the number of products.

    The residual replaces the right-hand side. `judge` is given it and a spare panel, and returns
    each lane's bound on the error, and the error that it may have.
    """
    residual, solution, correction = panels
    operator.residual(backend, residual, solution, residual)
    by_cg, used, setbacks, best = not operator.directed, 1, 0, np.full(backend.width, np.inf)
    work, gain = backend.allocate(3 if by_cg else 7), np.full(backend.width, first_gain)
    while True:
        # One product is kept for the residual that ends the round.
        span = min(limit - used - 1, LONGEST_FACTORED_ROUND)
        if span <= 0:
            judge(residual, correction)
            return used
        if by_cg:
            krylov = KrylovPanels(residual, correction, *work)
            used += len(solve_by_gain(operator, backend, factor, krylov, gain, span))
        else:
            damping = 1.0 if operator.directed else DAMPING_UNDER_A_FACTOR
            scaled = PreconditionedOperator(operator, factor, backend, damping)
            krylov = KrylovPanels(work[0], correction, *work[1:])
            scaled.precondition(backend, krylov.rhs, residual)
            backend.axpby(correction, 0.0, residual, 0.0, residual)
            goal = gain * backend.largest(krylov.rhs)
            used += reduce_residual(scaled, backend, krylov, goal.copy, span)[0]
        backend.axpby(solution, 1.0, solution, 1.0, correction)
        # A residual computed anew would hold the solution's rounding, which would swamp the bound.
        operator.residual(backend, residual, correction, residual)
        error, allowed = judge(residual, correction)
        unmet = ~(error <= allowed)
        stalled = (unmet & ~(error < best / 2)).any()
        setbacks, best, used = setbacks + stalled, np.minimum(best, error), used + 1
        if not unmet.any() or setbacks > MOST_SETBACKS:
            return used
        if stalled and by_cg:
            # Conjugate gradients weigh a node by its degree, and are blind to the lightest.
            by_cg, work = False, work + backend.allocate(4)
        # The next round aims a little past what is missing. A gain above 1 lets a lane rest.
        missing = np.clip(0.3 * ratio(allowed, error, unmet), BEST_GAIN_OF_A_ROUND, 0.3)
        gain = np.where(unmet, missing, 2.0)


# A fixed polynomial in the factorised operator: the relaxation of hard systems.


@dataclass(frozen=True, eq=False)
class MultilevelCycle(Relaxation):
    """A polynomial in the operator, after that is preconditioned by a factorisation."""

    factor: Factor
    polynomial: Polynomial

    @property
    def num_products(self) -> int:
        return self.polynomial.num_products

    def damping(self, lowest: float) -> float:
        return CYCLE_LEAVES

    def improve(
        self,
        operator: LinearOperator,
        backend: NumbaBackend,
        panels: Iterates,
        solution: Panel | None,
    ) -> tuple[Panel, float]:
        scaled, (rhs,) = PreconditionedOperator(operator, self.factor, backend), backend.allocate(1)
        scaled.precondition(backend, rhs, panels.rhs)
        return self.polynomial.improve(scaled, backend, panels._replace(rhs=rhs), solution)


def make_cycle(setup: Setup, executor: Executor, most_cost: float) -> MultilevelCycle | None:
    """Build a cycle that leaves under 1% of the error.

    It is tuned on fixed probes, so that all calls can share it. Return `None` if it would cost
    more than `most_cost` products on each side.
    """
    factor, one_sided = setup.factor(executor), setup.summary.has_negligible_q
    left = _left_by_one_side(setup, executor) if one_sided else CYCLE_LEAVES
    operator = setup.operator()
    backend = NumbaBackend(operator.num_rows, DOUBLE, 1, executor)
    if setup.summary.directed:
        # A step costs about four products, and three more for each matrix's worth of factors.
        most = most_cost * (1 + one_sided) / (4 + 3 * factor.num_entries / setup.summary.size)
        count = _count_plain_steps(setup, backend, factor, left, int(most))
        return None if count is None else MultilevelCycle(factor, plain_steps(count))
    lowest, highest = _spectrum(operator, backend, factor)
    rate = 2 * math.atanh(math.sqrt(lowest / highest))
    count = math.ceil(math.log(2 / left) / rate)
    return MultilevelCycle(factor, accelerated_steps(count, lowest, highest))


def _left_by_one_side(setup: Setup, executor: Executor) -> float:
    """Return the share of its noise that a forest which goes first may leave.

    That noise is as large as the input, while the result may be nearly flat, as on an expander with
    few known nodes. It varies about as much as the walks' lengths do, and at least at those nodes.
    """
    system, lengths = setup.grounded, setup.rough_lengths(executor)
    at_the_ground = math.sqrt(system.ground.sum() / max(system.diagonal.sum(), 1e-300))
    variation = max(lengths.std() / max(lengths.mean(), 1.0), at_the_ground, 1e-3)
    return CYCLE_LEAVES_ONE_SIDED * min(variation / FLAT_RESULT, 1.0)


def _spectrum(
    operator: LinearOperator, backend: NumbaBackend, factor: Factor
) -> tuple[float, float]:
    """Return an interval around the eigenvalues, from the Lanczos matrix of CG's scalars."""
    panels = KrylovPanels(*backend.allocate(5))
    panels.rhs["lanes"][:, 0] = factor.white_noise()
    history = solve_by_gain(operator, backend, factor, panels, np.full(1, 1e-6), LANCZOS_STEPS)
    scalars = [(step.alpha[0], step.beta[0]) for step in history if step.alpha[0] > 0]
    alpha, beta = np.array(scalars or [(1, 0)]).T
    diagonal = 1 / alpha + np.append(0, beta[:-1] / alpha[:-1])
    values = eigvalsh_tridiagonal(diagonal, np.sqrt(beta[:-1]) / alpha[:-1])
    return LANCZOS_BELOW * min(values[0], 1.0), LANCZOS_ABOVE * max(values[-1], 1.0)


def _count_plain_steps(
    setup: Setup, backend: NumbaBackend, factor: Factor, left: float, most: int
) -> int | None:
    """Count the steps that a directed graph needs, or return `None` if that is over `most`.

    The iteration has no negative entry, so no error shrinks more slowly than one of all ones.
    """
    operator, (error, residual) = setup.operator(), backend.allocate(2)
    error["lanes"][:, 0] = factor.diagonal > 0
    for count in range(most + 1):
        operator.multiply(backend, residual, error)
        peak = backend.largest(error)[0]
        if setup.summary.has_negligible_q:
            met = peak < left
        else:
            # The forests carry the residual over q, which the second side then shrinks.
            carried = np.abs(residual["lanes"][:, 0] / operator.absorption_prob).max()
            met = peak * max(peak, carried) < left**2
        if met:
            return max(count, 1)
        factor.solve(backend, residual, residual, False)
        backend.axpby(error, 1.0, error, -1.0, residual)
    return None
