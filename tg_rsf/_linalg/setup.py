"""All that is worked out from a system's matrix, each part once and only if it is needed."""

import copy
import math
from typing import NamedTuple

import numpy as np

from .._problem.system import System
from .._problem.topology import nearest_source
from .._runtime.arrays import DOUBLE, SINGLE, Array, DType, new_panels
from .._runtime.executor import Executor
from .._runtime.lazy import lazy
from .backend import Backend, NumbaBackend, row_sums
from .factor import Factor, factorise
from .grounded import Grounded, with_heavy_forest
from .krylov import Iteration, KrylovPanels, conjugate_gradients, reduce_residual
from .operators import (
    DirichletOperator,
    Iterates,
    JacobiOperator,
    LinearOperator,
    LocalOperator,
    SchurComplement,
    SchurOperator,
)
from .polynomial import plain_steps

# A whole solve takes about five times the products of a rough one for the walks' lengths.
SOLVER_PRODUCTS_FOR_LENGTHS = 60
# A q this far below the mean, both in value and as a chance of stopping, counts as none.
NEGLIGIBLE_SHARE = 0.05
# The mean length of a walk stands for all nodes if it is at least this share of the longest.
EVEN_WALKS = 2 / 3
# The walks' lengths are solved for until this residual is left, which overstates them by as much.
# Beside known nodes each mask needs a solve of its own, so that one is rougher.
SLACK_OF_LENGTHS, SLACK_BESIDE_KNOWN = 0.2, 0.5
# An estimate takes about three times the products of a rough solve for the walks' lengths.
ESTIMATOR_PRODUCTS_FOR_LENGTHS = 120
# Columns with masks of their own share a product, but would each need a factorisation.
PATIENCE_WITH_MASKS = 4
# The residual of noise falls by this much in this many products on an expander, but not on a mesh.
EXPANDER_GAIN, EXPANDER_PRODUCTS = 0.005, 8


# How hard a system is: how long its walks last, and what precision it needs.

# Accelerated steps are safe while the ratio of a node's two scales varies by less than this.
_MOST_SKEW = 1e15


class ConvergenceError(RuntimeError):
    """A solver stalled, or ran out of products, before it could vouch for its result."""


def too_hard_error() -> ConvergenceError:
    return ConvergenceError(
        "'q' (or the teleport probability that 'alpha' sets) is too small beside the edge "
        "weights: from many nodes a walk hardly ever stops, and the system cannot be solved "
        "reliably. Raise it there, or scale the largest weights down."
    )


class Summary(NamedTuple):
    """The few numbers of a system that decide its plan and its precision.

    `mean_walk` is the mean length of a walk if each stayed among nodes like its first.
    `has_negligible_q` says that some q is zero or tiny beside the rest, and unsafe to divide by.
    `is_skewed` says that an unsymmetric normalisation meets degrees of a very wide range.
    """

    size: int
    directed: bool
    least_absorption_prob: float
    mean_walk: float
    least_diagonal: float
    largest_diagonal: float
    has_negligible_q: bool = False
    has_known: bool = False
    is_skewed: bool = False

    @property
    def needs_plain_steps(self) -> bool:
        """Whether accelerated steps could enlarge the error.

        They can on complex eigenvalues. They also shrink it under the symmetric normalisation only,
        and may enlarge it under another one, by a power of the ratio between the degrees.
        """
        return self.directed or self.is_skewed

    @property
    def is_even(self) -> bool:
        """Whether no node's walks are much longer than the mean, so that it can stand for all."""
        least = self.least_absorption_prob
        return not self.has_negligible_q and least > 0 and least * self.mean_walk > EVEN_WALKS

    @property
    def product_limit(self) -> int:
        """The most products for one block: some seconds' worth, unless the graph is huge."""
        return int(np.clip(3e9 / self.size, 3000, 100_000))

    @property
    def fits_single(self) -> bool:
        """Whether the system's scales keep ordinary features within float32's range."""
        # Beside known nodes nothing else limits the length of a walk.
        return self.least_diagonal > 1e-9 and self.largest_diagonal < 1e9 and not self.has_known

    @property
    def estimator_precision(self) -> DType:
        """Rounding grows with the length of the walks, so long ones get double precision."""
        least = self.least_absorption_prob
        short = least > 5e-4 or (least > 1e-5 and self.mean_walk < 2000)
        return SINGLE if short and self.fits_single else DOUBLE


def in_single_range(peak: float) -> bool:
    """Whether features of this largest magnitude leave float32 room for a system's scales."""
    return peak == 0 or 1e-15 < peak < 1e15


def has_tiny_q(system: System, mean_absorption_prob: float, mean_q: float) -> bool:
    """Whether some q is negligible beside the means of a graph, of which this may be a block."""
    rare = system.absorption_prob < NEGLIGIBLE_SHARE * mean_absorption_prob
    return bool((rare & (system.q < NEGLIGIBLE_SHARE * mean_q)).any())


def summarise(system: System) -> Summary:
    q, diagonal, chance = system.q, system.diagonal, system.absorption_prob
    least, has_known = float(chance.min(initial=1.0)), system.boundary is not None
    mean_walk = float((diagonal / q).sum()) / max(q.size, 1) if least > 1e-200 else np.inf
    negligible = has_known or (
        least < NEGLIGIBLE_SHARE and has_tiny_q(system, chance.mean(), q.mean())
    )
    extremes = float(diagonal.min(initial=1.0)), float(diagonal.max(initial=1.0))
    size, directed = system.topology.size, system.topology.directed
    skewed = not directed and extremes[1] > _MOST_SKEW * extremes[0] and _is_skewed(system)
    return Summary(size, directed, least, mean_walk, *extremes, negligible, has_known, skewed)


def _is_skewed(system: System) -> bool:
    if not 0 < system.teleport < 1:
        return False
    attached = system.input_scale > 0
    skew = np.log(system.output_scale[attached]) - np.log(system.input_scale[attached])
    return bool(skew.size and np.ptp(skew) > np.log(_MOST_SKEW))


def solve_walk_lengths(
    operator: LinearOperator,
    backend: Backend,
    panels: KrylovPanels,
    limit: int,
    slack: float = SLACK_OF_LENGTHS,
) -> Array:
    """Solve for a right-hand side of ones until no residual exceeds `slack`; return the largest.

    Conjugate gradients aim a little lower, since their own residual may drift from the true one.
    """
    backend.axpby(panels.solution, 0.0, panels.rhs, 0.0, panels.rhs)
    backend.copy(panels.residual, panels.rhs)

    def settled(_: Iteration) -> Array:
        return backend.largest(panels.residual) < slack - 0.1

    if not operator.directed:
        limit -= conjugate_gradients(operator, backend, panels, settled, limit)
    _, peak = reduce_residual(operator, backend, panels, lambda: np.full(1, slack), limit)
    if not (peak.max() <= slack and backend.largest(panels.solution).max() < 1e15):
        raise too_hard_error()
    return peak


def nearby_lengths(absorbed_in_one: Array, absorbed_in_two: Array) -> Array:
    """Estimate the lengths of walks from the chances that they end within one step and within two.

    A lone hub has easy neighbours, and so does not count as a hard region.
    """
    return (2.0 - absorbed_in_one) / absorbed_in_two


def length_powers(lengths: Array) -> tuple[Array, Array]:
    """Return two powers whose sums have a ratio that leans towards the long walks."""
    squares = lengths * lengths
    return squares * lengths, squares


# A walk that survives this many steps is held by a stiff region, and not just by a lone hub.
STEPS_IN_A_REGION = 8


def with_stiffest_region(
    typical: float, longest: float, operator: LinearOperator, backend: Backend, ones: Iterates
) -> float:
    """Lower a `typical` chance that a walk ends to the least over a few steps from any node.

    A lone hub costs a walk one step, but a cluster of heavy edges holds it, however small it is.
    `longest` is the largest length as judged from two steps.
    """
    if typical * longest < 2:
        return typical
    count = STEPS_IN_A_REGION
    backend.axpby(ones.rhs, 0.0, ones.first, 0.0, ones.first)
    left, _ = plain_steps(count).improve(operator, backend, ones, ones.first)
    survival = max(float(backend.largest(left).max()), 1e-300)
    return min(typical, max(-math.expm1(math.log(survival) / count), 1.0 / longest))


# The cube of this length is still a float.
_ENDLESS = 1e50


class Setup:
    """A system, its operators, and measures of how hard it is."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._walk_lengths: dict[tuple[bool, int], Array | None] = {}
        # A list, so that rescaled twins share the factor whichever of them builds it.
        self._factor: list[Factor] = []
        self._lambda_min: dict[bool, float] = {}

    def rescaled(self, input_scale: Array, output_scale: Array) -> "Setup":
        """Return the same matrix between other scales, which shares all that is known of it."""
        twin = copy.copy(self)
        vars(twin)["summary"] = self.summary
        twin.system = self.system.rescaled(input_scale, output_scale)
        return twin

    @lazy
    def summary(self) -> Summary:
        return summarise(self.system)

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
            steps = plain_steps(EXPANDER_PRODUCTS)
            left, _ = steps.improve(operator, backend, Iterates(rhs, residual, solution), residual)
            operator.residual(backend, rhs, left, rhs)
            residual = rhs
        else:
            operator.remove_means(backend, residual, operator.rhs_means(backend, residual))
            conjugate_gradients(operator, backend, panels, lambda _: np.False_, EXPANDER_PRODUCTS)
        return backend.dot(residual, residual, weight)[0] < EXPANDER_GAIN**2 * noise.size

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
        lengths = self.walk_lengths(executor, SOLVER_PRODUCTS_FOR_LENGTHS, transposed)
        return None if lengths is None else 1.0 / lengths.max(axis=1, initial=1.0)

    def _solve_lengths(self, executor: Executor, limit: int, transposed: bool) -> Array | None:
        system, operator = self.system, self.operator(transposed)
        limit *= PATIENCE_WITH_MASKS if operator.width else 1
        # A product carries news of the ground one edge further, so far nodes rule the solve out.
        ends = (system.q > 0) | ~operator.free.all(axis=1)
        if not ends.all():
            _, hops = nearest_source(system.topology, system.topology.to_user_order(ends))
            if 2 * hops > limit:
                return None
        backend = NumbaBackend(operator.num_rows, DOUBLE, operator.width or 1, executor)
        panels = KrylovPanels(*backend.allocate(8))
        panels.rhs["lanes"] = operator.free
        slack = SLACK_BESIDE_KNOWN if self.summary.has_known else SLACK_OF_LENGTHS
        try:
            peak = solve_walk_lengths(operator, backend, panels, limit, slack)
        except ConvergenceError:
            return None
        return panels.solution["lanes"] / (1.0 - (slack if self.summary.has_known else peak))

    def has_short_walks(self, executor: Executor) -> bool:
        """Whether the walks' lengths can be found without a factorisation."""
        return self.walk_lengths(executor, ESTIMATOR_PRODUCTS_FOR_LENGTHS) is not None

    def rough_lengths(self, executor: Executor) -> Array:
        """Return the walks' lengths from a solve on one level, or else from the factors."""
        lengths = self.walk_lengths(executor, ESTIMATOR_PRODUCTS_FOR_LENGTHS)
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
            lengths *= max(2.0, ESTIMATOR_PRODUCTS_FOR_LENGTHS / lengths.max())
        return lengths

    def lambda_min_estimate(self, executor: Executor, reduced: bool) -> float:
        """Estimate the lowest eigenvalue that matters: one over the hardest region's walk length.

        The least chance of absorption would not do, as one hub makes it tiny. Nor would the mean,
        which lets easy nodes hide a hard region or a hard graph of a batch.
        """
        if self.summary.is_even and not reduced:
            return 1.0 / self.summary.mean_walk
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
