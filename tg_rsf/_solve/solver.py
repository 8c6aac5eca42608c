"""Solve to a bound on the error: on one level where that is cheap, or under a factorisation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._linalg.bounds import ErrorBounds, ResultSize
from .._linalg.certificates import Certificate, FlowCertificate, WalkCertificate
from .._linalg.conditioning import ConvergenceError
from .._linalg.numba_backend import NumbaBackend
from .._linalg.operator import LocalOperator
from .._linalg.setup import Setup
from .._problem.options import SolverOptions
from .._runtime.arrays import DOUBLE, SINGLE, Array, DType, Panel
from .._runtime.executor import Executor
from .blocks import Blocks
from .estimator import Estimator, EstimatorState, two_grid_cycle
from .plan import may_reduce
from .solve_block import Goal, solve_factorised, solve_on_one_level
from .stats import Method, Stats

# A factorisation and its solve cost about this many products, and one level may overrun that.
_WORTH_A_FACTOR, _PATIENCE = 300, 600
# A whole solve takes about five times the products of a rough one for the walks' lengths.
_PRODUCTS_FOR_LENGTHS = 60
# The coarse system has rounding of its own, which its bounds do not see.
_LEAST_TO_REDUCE = 1e-5


class SolverState(NamedTuple):
    """It has `bounds` if one level comes first, and a certificate once it has needed one."""

    setup: Setup
    operator: LocalOperator
    size: ResultSize
    bounds: ErrorBounds | None
    initial_guess: EstimatorState | None
    certificates: list[Certificate]


@dataclass(frozen=True)
class Solver(Method[SolverState]):
    """Conjugate gradients, or BiCGSTAB if directed. On one level it may start from an estimate."""

    options: SolverOptions
    initial_guess: Estimator | None = None

    def init(self, setup: Setup, executor: Executor, transposed: bool = False) -> SolverState:
        floor, guess, summary = self._floor(setup, executor, transposed), None, setup.summary
        # Transposed, forests would put into the known rows what the solver has to take out again.
        if floor is not None and self.initial_guess and not (transposed and summary.has_known):
            guess = self.initial_guess.init(setup, executor, transposed)
        reduced = floor is not None and may_reduce(summary) and self.options.tol >= _LEAST_TO_REDUCE
        operator = guess.operator if guess else setup.operator(transposed, reduced)
        bounds = None if floor is None else ErrorBounds(operator, floor)
        state = SolverState(setup, operator, ResultSize(operator), bounds, guess, [])
        if bounds is None:
            self._certificate(state, executor)
        return state

    def transpose(self, state: SolverState, executor: Executor) -> SolverState:
        other = self.init(state.setup, executor, not state.operator.transposed)
        if state.initial_guess is None or other.initial_guess is None:
            return other
        return other._replace(initial_guess=state.initial_guess._replace(operator=other.operator))

    def _floor(self, setup: Setup, executor: Executor, transposed: bool) -> Array | None:
        """A diagonal that the operator exceeds, or `None` if one level would take too long."""
        summary = setup.summary
        if summary.directed or summary.has_negligible_q:
            lengths = setup.walk_lengths(executor, _PRODUCTS_FOR_LENGTHS, transposed)
            if lengths is None:
                return None
            # Under one q all walks are about as long, which is quickly found but proves nothing.
            unproven = not summary.has_negligible_q and lengths.max() > _WORTH_A_FACTOR
            hard = unproven and not setup.is_well_connected(executor)
            return None if hard else 1.0 / lengths.max(axis=1, initial=1.0)
        # Below this eigenvalue, the usual bound on conjugate gradients exceeds that many products.
        least = 0.5 * (math.log(2 / self.options.tol) / _WORTH_A_FACTOR) ** 2
        easy = (
            summary.least_absorption_prob > least
            or setup.lambda_min_estimate(executor, reduced=False) > least
            or setup.is_well_connected(executor)
        )
        return setup.system.absorption_prob if easy else None

    def _certificate(self, state: SolverState, executor: Executor) -> Certificate:
        if not state.certificates:
            setup, transposed = state.setup, state.operator.transposed
            tol = max(self.options.tol, self.options.fallback_tol)
            state.certificates.append(
                WalkCertificate(setup, transposed, tol, executor)
                if setup.summary.directed
                else FlowCertificate(setup, transposed, executor)
            )
        return state.certificates[0]

    def apply(
        self, state: SolverState, x: Array, peak: float, seed: int, executor: Executor
    ) -> tuple[Array, Stats]:
        setup, operator, size, bounds, guess, _ = state
        options, products = self.options, [0]
        limit = options.max_iter or setup.summary.product_limit

        def attempt(blocks: Blocks, solve: Callable[[Goal, list[Panel]], int]) -> Array:
            def job(backend: NumbaBackend, panels: list[Panel]) -> tuple[Panel, Array]:
                goal = Goal(operator, backend, panels, size, options, x.dtype)
                products.append(solve(goal, panels))
                return goal.finish()

            return blocks.run(job)

        if bounds:
            start = None
            if guess:
                forests = guess.forests.forests(seed, range(guess.plan.num_forests), True, executor)
                start = partial(two_grid_cycle, operator, plan=guess.plan, forests=forests)
            most, count = min(limit, _PATIENCE), 8 if operator.directed else 5
            solve = partial(solve_on_one_level, bounds=bounds, initial_guess=start, limit=most)
            for dtype in self._precisions(state, bounds, x.dtype, peak):
                try:
                    out = attempt(Blocks(operator, x, dtype, count, executor), solve)
                except ConvergenceError:
                    continue  # Double precision, or else a factorisation, may yet get there.
                num_forests = guess.plan.num_forests if guess else 0
                return out, Stats(type(operator).__name__, max(products), num_forests)
        if operator.nodes is not None:
            operator = setup.operator(operator.transposed)
            size = ResultSize(operator)
        solve = partial(
            solve_factorised, certificate=self._certificate(state, executor), limit=limit
        )
        out = attempt(Blocks(operator, x, DOUBLE, 3, executor, whole_lines=True), solve)
        return out, Stats("Factor", max(products), 0)

    def _precisions(
        self, state: SolverState, bounds: ErrorBounds, dtype: DType, peak: float
    ) -> list[DType]:
        within_reach = self.options.tol * bounds.lowest > 4 * np.finfo(SINGLE).eps
        single = dtype == SINGLE and state.setup.summary.fits_single(peak)
        return [SINGLE] * bool(within_reach and single and not state.operator.directed) + [DOUBLE]
