"""Solve for labels, whose tiny scores far from any label still decide a class.

A bound on the error's norm says nothing of those, and is met before they have been reached. So a
polynomial follows the solver, with enough products to carry a score to the furthest node. It
magnifies no part of the error, so the solver's bound still holds.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._linalg.backend import Backend
from .._linalg.operator import Iterates
from .._linalg.polynomial import accelerated_steps, plain_steps
from .._linalg.setup import Setup
from .._problem import csr
from .._problem.options import SolverOptions
from .._problem.reach import nearest_source
from .._runtime.arrays import DOUBLE, Array, Panel
from .._runtime.executor import Executor
from .blocks import Blocks
from .estimator import Estimator
from .solver import Solver, SolverState
from .stats import Method, Stats

MOST_HOPS = 200
# The default estimator is about this close, and a `tol` must not do worse.
LOOSEST_TOL = 1e-4
# Keeps the work in float64 small beside many classes.
_COLUMNS_AT_ONCE = 32


def make_solver(options: SolverOptions, initial_guess: Estimator | None) -> Method[SolverState]:
    if not options.local:
        return Solver(options, initial_guess)
    if options.tol > LOOSEST_TOL:
        fallback = max(options.tol, options.fallback_tol)
        options = replace(options, tol=LOOSEST_TOL, fallback_tol=fallback)
    return LocalSolver(Solver(options, initial_guess))


@dataclass(frozen=True)
class LocalSolver(Method[SolverState]):
    """A solver, and then the products that settle the scores far from all non-zero rows."""

    solver: Solver

    def init(self, setup: Setup, executor: Executor, transposed: bool = False) -> SolverState:
        return self.solver.init(setup, executor, transposed)

    def transpose(self, state: SolverState, executor: Executor) -> SolverState:
        return self.solver.transpose(state, executor)

    def apply(
        self, state: SolverState, x: Array, peak: float, seed: int, executor: Executor
    ) -> tuple[Array, Stats]:
        out, stats = self.solver.apply(state, x, peak, seed, executor)
        # Gradients decide no class, and values between known nodes do not fade.
        if state.operator.transposed or state.setup.summary.has_known:
            return out, stats
        hops = nearest_source(state.setup.system.topology, np.count_nonzero(x, axis=1) > 0)[1]
        # A product carries a score one edge on, and it needs as many again to settle there.
        count = 2 * min(hops, MOST_HOPS)
        if count:
            _refine(state.setup, x, out, count, executor)
        return out, stats._replace(num_products=stats.num_products + count)


def _refine(setup: Setup, x: Array, result: Array, count: int, executor: Executor) -> None:
    """Add to `result` the solution for its residual, by a polynomial of `count` products."""
    system, topology, gap = setup.system, setup.system.topology, setup.summary.least_absorption_prob
    steps = plain_steps(count) if topology.directed else accelerated_steps(count, gap, 2 - gap)
    operator = setup.rescaled(np.ones(len(x)), system.output_scale).operator()
    links, (scale_in, scale_out) = csr.to_scipy(topology.matrix), system.scales(False)
    unscale = np.divide(1.0, scale_out, out=np.zeros(len(x)), where=scale_out > 0)

    def job(backend: Backend, panels: list[Panel]) -> tuple[Panel, None]:
        solution, gain = steps.improve(operator, backend, Iterates(*panels), None)
        assert gain == 1, "only a single step leaves a factor"
        return solution, None

    for first in range(0, x.shape[1], _COLUMNS_AT_ONCE):
        columns = slice(first, first + _COLUMNS_AT_ONCE)
        solution = unscale[:, None] * result[topology.order, columns]
        residual = scale_in[:, None] * x[topology.order, columns] + links @ solution
        residual = topology.to_user_order(residual - system.diagonal[:, None] * solution)
        result[:, columns] += Blocks(operator, residual, DOUBLE, 3, executor).run(job)
