"""A system and a method, with all set-up done once."""

import logging
from typing import Any

import numpy as np

from .._linalg.setup import Setup
from .._problem.options import EstimatorOptions, SolverOptions
from .._runtime.arrays import Array
from .._runtime.executor import Executor
from .._runtime.lazy import lazy
from .._sampling.wilson import WalksTooLongError
from .estimator import Estimator
from .local_solver import make_solver
from .stats import Method

_log = logging.getLogger("tg_rsf")
_TOL_WITHOUT_FORESTS = 1e-3


class PreparedOperator:
    """It estimates, or solves, or with both options solves from an estimate.

    Where forests would take too long and the steps were left open, it solves instead.
    Threads may share it: at worst two of them do the same set-up.
    """

    def __init__(
        self,
        setup: Setup,
        estimator: EstimatorOptions | None,
        solver: SolverOptions | None,
        kept_nodes: int = 0,
    ) -> None:
        self.setup, self.estimator, self.solver = setup, estimator, solver
        estimate = Estimator(estimator or EstimatorOptions(), solver is None, kept_nodes)
        guess = estimate if estimator else None
        self.method: Method[Any] = make_solver(solver, guess) if solver else estimate
        self._states: dict[bool, Any] = {}
        self._instead: PreparedOperator | None = None

    @lazy
    def rough_inverse(self) -> "PreparedOperator":
        """From a residual to the result's error, to within 5%."""
        system = self.setup.system
        setup = self.setup.rescaled(np.ones_like(system.q), system.output_scale)
        return PreparedOperator(setup, None, SolverOptions(tol=0.05, fallback_tol=0.05))

    def resolved(self, executor: Executor, transposed: bool = False) -> "PreparedOperator":
        """Set up, and return the operator that does the work: this one, or the solver instead."""
        if self._instead is None and transposed not in self._states:
            other = self._states.get(False)
            try:
                self._states[transposed] = (
                    self.method.transpose(other, executor)
                    if other and transposed
                    else self.method.init(self.setup, executor, transposed)
                )
            except WalksTooLongError as error:
                self._give_up_forests(error)
        return self._instead.resolved(executor, transposed) if self._instead else self

    def _give_up_forests(self, error: WalksTooLongError) -> None:
        if self.estimator is None or (self.estimator.steps is not None and not self.solver):
            raise error
        solver = self.solver or SolverOptions(_TOL_WITHOUT_FORESTS, local=self.estimator.local)
        self._instead = PreparedOperator(self.setup, None, solver)

    def state(self, executor: Executor, transposed: bool = False) -> Any:
        return self.resolved(executor, transposed)._states[transposed]

    def apply(
        self, x: Array, peak: float, seed: int, executor: Executor, transposed: bool = False
    ) -> Array:
        """The result, or the transposed map's, for features of magnitude up to `peak`."""
        chosen = self.resolved(executor, transposed)
        try:
            out, stats = chosen.method.apply(chosen._states[transposed], x, peak, seed, executor)
        except WalksTooLongError as error:
            self._give_up_forests(error)
            return self.apply(x, peak, seed, executor, transposed)
        _log.debug("%s, %d products, %d forests", *stats)
        return out
