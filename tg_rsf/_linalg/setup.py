"""All that is worked out from a system's matrix, each part once and only if it is needed."""

import copy
import math

import numpy as np

from .._problem.reach import nearest_source
from .._problem.system import System
from .._runtime import tuning
from .._runtime.arrays import DOUBLE, Array
from .._runtime.executor import Executor
from .._runtime.lazy import lazy
from .._runtime.panels import new_panels
from .conditioning import (
    ConvergenceError,
    length_powers,
    nearby_lengths,
    solve_walk_lengths,
    summarise,
)
from .dirichlet import DirichletOperator
from .factor import Factor, factorise
from .grounded import Grounded, with_heavy_forest
from .jacobi import JacobiOperator
from .krylov import KrylovPanels, conjugate_gradients
from .numba_backend import NumbaBackend, row_sums
from .operator import Iterates, LocalOperator
from .polynomial import plain_steps
from .probes import SIGN_LANES, peak_after, random_signs, with_stiffest_region
from .schur import SchurComplement, SchurOperator

# The cube of this length is still a float.
_ENDLESS = 1e50


class Setup:
    """A system, its operators, and measures of how hard it is."""

    def __init__(self, system: System) -> None:
        self.system, self.summary = system, summarise(system)
        self._walk_lengths: dict[tuple[bool, int], Array | None] = {}
        # A list, so that rescaled twins share the factor whichever of them builds it.
        self._factor: list[Factor] = []
        self._lambda_min: dict[bool, float] = {}

    def rescaled(self, input_scale: Array, output_scale: Array) -> "Setup":
        """Return the same matrix between other scales, which shares all that is known of it."""
        twin = copy.copy(self)
        twin.system = self.system.rescaled(input_scale, output_scale)
        return twin

    @lazy
    def schur(self) -> SchurComplement:
        return SchurComplement(self.system)

    @lazy
    def grounded(self) -> Grounded:
        system = self.operator().grounded()
        return system if self.summary.directed else with_heavy_forest(system)

    def factor(self, executor: Executor) -> Factor:
        if not self._factor:
            self._factor.append(factorise(self.grounded, self.summary.directed, executor))
        return self._factor[0]

    def is_well_connected(self, executor: Executor) -> bool:
        """Whether a Krylov solver is fast on one level, however small q is."""
        operator = self.operator()
        backend = NumbaBackend(operator.num_rows, DOUBLE, 1, executor)
        panels, weight = KrylovPanels(*backend.allocate(5)), operator.diagonal
        rhs, solution, residual = panels[:3]
        noise = np.random.default_rng(0).standard_normal(weight.size) / np.sqrt(weight)
        rhs["lanes"], solution["lanes"], residual["lanes"][:, 0] = 0.0, 0.0, noise
        if operator.directed:
            steps = plain_steps(tuning.EXPANDER_PRODUCTS)
            left, _ = steps.improve(operator, backend, Iterates(rhs, residual, solution), residual)
            operator.residual(backend, rhs, left, rhs)
            residual = rhs
        else:
            operator.remove_means(backend, residual, operator.rhs_means(backend, residual))
            conjugate_gradients(
                operator, backend, panels, lambda _: np.False_, tuning.EXPANDER_PRODUCTS
            )
        return backend.dot(residual, residual, weight)[0] < tuning.EXPANDER_GAIN**2 * noise.size

    def operator(self, transposed: bool = False, reduced: bool = False) -> LocalOperator:
        """Return the operator on all nodes or, if `reduced`, on the coarse ones."""
        if self.system.boundary is not None:
            return DirichletOperator(self.system, self.system.boundary, transposed)
        if reduced:
            return SchurOperator(self.system, self.schur, transposed)
        return JacobiOperator(self.system, transposed)

    def walk_lengths(
        self, executor: Executor, limit: int, transposed: bool = False
    ) -> Array | None:
        """Return a close upper bound on the mean length of a walk from each node, for each mask.

        The lengths solve the system for a right-hand side of ones. The inverse has no negative
        entry, so they bound the error when multiplied by the largest residual. Return `None` if
        the solve takes over `limit` products.
        """
        transposed = transposed and self.summary.directed
        if (transposed, limit) not in self._walk_lengths:
            self._walk_lengths[transposed, limit] = self._solve_lengths(executor, limit, transposed)
        return self._walk_lengths[transposed, limit]

    def diagonal_floor(self, executor: Executor, transposed: bool) -> Array | None:
        """Return a diagonal that the operator exceeds, or `None` if none is quickly found."""
        if not (self.summary.directed or self.summary.has_negligible_q):
            return self.system.absorption_prob
        lengths = self.walk_lengths(executor, tuning.SOLVER_PRODUCTS_FOR_LENGTHS, transposed)
        return None if lengths is None else 1.0 / lengths.max(axis=1, initial=1.0)

    def _solve_lengths(self, executor: Executor, limit: int, transposed: bool) -> Array | None:
        system, operator = self.system, self.operator(transposed)
        limit *= tuning.PATIENCE_WITH_MASKS if operator.width else 1
        # A product carries news of the ground one edge further, so far nodes rule the solve out.
        ends = (system.q > 0) | ~operator.free.all(axis=1)
        if not ends.all():
            _, hops = nearest_source(system.topology, system.topology.to_user_order(ends))
            if 2 * hops > limit:
                return None
        backend = NumbaBackend(operator.num_rows, DOUBLE, operator.width or 1, executor)
        panels = KrylovPanels(*backend.allocate(8))
        panels.rhs["lanes"] = operator.free
        slack = tuning.SLACK_BESIDE_KNOWN if self.summary.has_known else tuning.SLACK_OF_LENGTHS
        try:
            peak = solve_walk_lengths(operator, backend, panels, limit, slack)
        except ConvergenceError:
            return None
        return panels.solution["lanes"] / (1.0 - (slack if self.summary.has_known else peak))

    def has_short_walks(self, executor: Executor) -> bool:
        """Whether the walks' lengths can be found without a factorisation."""
        return self.walk_lengths(executor, tuning.ESTIMATOR_PRODUCTS_FOR_LENGTHS) is not None

    def rough_lengths(self, executor: Executor) -> Array:
        """Return the walks' lengths from a solve on one level, or else from the factors."""
        lengths = self.walk_lengths(executor, tuning.ESTIMATOR_PRODUCTS_FOR_LENGTHS)
        if lengths is None and self.summary.directed:
            # An incomplete LU may understate the walks by any factor, so they count as endless.
            lengths = np.full((self.system.q.size, 1), _ENDLESS)
        elif lengths is None:
            backend = NumbaBackend(self.system.q.size, DOUBLE, 1, executor)
            (panel,) = backend.allocate(1)
            panel["lanes"] = 1.0
            self.factor(executor).solve(backend, panel, panel, False)
            # The factors may understate the walks, and these were too long for one level.
            lengths = np.minimum(panel["lanes"], _ENDLESS)
            lengths *= max(2.0, tuning.ESTIMATOR_PRODUCTS_FOR_LENGTHS / lengths.max())
        return lengths

    def lambda_min_estimate(self, executor: Executor, reduced: bool) -> float:
        """Estimate the lowest eigenvalue that matters: one over the hardest region's walk length.

        The least chance of absorption would not do, as one hub makes it tiny. Nor would the mean,
        which lets easy nodes hide a hard region or a hard graph of a batch.
        """
        if reduced not in self._lambda_min:
            self._lambda_min[reduced] = self._estimate_lambda_min(executor, reduced)
        return self._lambda_min[reduced]

    def _estimate_lambda_min(self, executor: Executor, reduced: bool) -> float:
        system, topology = self.system, self.system.topology
        component, once = topology.component, system.absorption_prob
        if self.summary.has_known:
            lengths = self.rough_lengths(executor)
            # Plain steps leave all the error that they do not reach, so long walks count for more.
            powers = length_powers(lengths) if self.summary.directed else (lengths**2, lengths)
            higher, lower = (np.maximum(part.sum(axis=0), 1.0) for part in powers)
            # Rounded, so that the order of a sum cannot change the steps.
            return 2 ** (-round(8 * math.log2((higher / lower).max())) / 8)
        if reduced:
            component = self.schur.components.of_row
            lengths = nearby_lengths(self.schur.rows.absorption_prob, self.schur.absorbed_in_two())
        elif self.summary.has_negligible_q:
            lengths = self.rough_lengths(executor)[:, 0]
        else:
            onward = row_sums(topology.matrix, topology.matrix.indptr[1:], once, topology.locality)
            lengths = nearby_lengths(once, once + onward * system.inverse_diagonal)
        cubes, squares = (np.bincount(component, power) for power in length_powers(lengths))
        typical = float((squares / cubes).min())
        if self.summary.is_even or self.summary.has_negligible_q:
            return typical
        operator = self.operator(reduced=reduced)
        backend = NumbaBackend(operator.num_rows, DOUBLE, 1, executor)
        ones = Iterates(*new_panels([operator.work_rows] * 3, DOUBLE, 1))
        ones.first["lanes"] = 1.0
        return with_stiffest_region(typical, lengths.max(), operator, backend, ones)

    def noise_after(self, executor: Executor, count: int) -> float:
        """Return the most that a node keeps of an error of random signs, after `count` steps."""
        backend = NumbaBackend(self.system.q.size, DOUBLE, SIGN_LANES, executor)
        panels = Iterates(*backend.allocate(3))
        panels.first["lanes"] = random_signs(self.system.topology.order)
        return peak_after(self.operator(), backend, panels, count)
