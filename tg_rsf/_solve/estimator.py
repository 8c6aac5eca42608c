"""Forests on the residual: an unbiased estimate of the system's solution.

It is a two-grid cycle. Steps remove the rough part of the error, the trees of random forests carry
the residual that is left, and more steps smooth out the jumps between the trees. The forests give
the inverse without bias and the steps are linear, so the mean is exact however few steps there are.
"""

import copy
from typing import Any

import numpy as np

from .._linalg import half
from .._linalg.backend import Backend, Correction, NoiseWeights, NumbaBackend
from .._linalg.operators import Iterates, LinearOperator
from .._linalg.setup import Setup
from .._runtime.arrays import SINGLE, Array, Panel
from .._runtime.executor import Executor
from .._runtime.hashing import Stream, derive_seed
from .._sampling.forests import ForestCache, ForestSet, Sampler
from .._sampling.wilson import walk_of
from .blocks import Block, Blocks
from .plan import Plan
from .rounds import Relaxer, Rounds, local_weights
from .route import Route, Stats

# The stages of a cycle, after its first steps.
_RESIDUAL, _FORESTS, _FIRST_ROUND = 1, 2, 3


def two_grid_cycle(
    operator: LinearOperator,
    backend: Backend,
    panels: Iterates,
    plan: Plan,
    forests: ForestSet,
    rounds: Rounds,
    means: Any = None,
) -> Panel:
    """Smooth from zero, add the forests' solution for the residual, and smooth again.

    The `rounds` come before the forests. Counting them takes the components' `means`, if those were
    taken out. Given rounds on a transposed operator come after the forests, as in the transpose.
    """
    smoothers = plan.presmooth, plan.postsmooth
    presmooth, postsmooth = smoothers[::-1] if operator.transposed else smoothers
    relaxer = Relaxer(plan.extra, operator, backend, panels)
    rounds_last = operator.transposed and rounds.weights is None
    correction = Correction(panels.first, panels.rhs, 0.0, panels.rhs)
    if presmooth.num_products:
        source, gain = presmooth.improve(operator, backend, panels, None)
        if not rounds_last:
            source = relaxer.take_rounds(source, gain, rounds.counts)
        correction = _with_residual(operator, backend, panels, source, gain)
    while plan.noise and rounds.weights:
        measures = backend.measure(correction, operator.components, means, rounds.weights)
        wanted = plan.noise.is_too_noisy(measures)
        if not wanted.any():
            break
        rounds.count_another(wanted)
        backend.begin_stage(_FIRST_ROUND + int(rounds.counts.max()))
        source = relaxer.take_round(correction.source, correction.gain, wanted)
        correction = _with_residual(operator, backend, panels, source, correction.gain)
    backend.begin_stage(_FORESTS)
    forests.correct(operator, backend, correction)
    solution = correction.target
    if rounds_last:
        solution = relaxer.take_rounds(solution, 1.0, rounds.counts)
    return postsmooth.improve(operator, backend, panels, solution)[0]


def _with_residual(
    operator: LinearOperator, backend: Backend, panels: Iterates, source: Panel, gain: float
) -> Correction:
    """Put the residual of `gain * source` in the panel that is free."""
    rhs, first, second = panels
    target, residual = (second, first) if source is second else (first, second)
    backend.begin_stage(_RESIDUAL)
    operator.residual(backend, residual, source, rhs, gain)
    return Correction(target, source, gain, residual)


def estimate_block(
    operator: LinearOperator,
    backend: Backend,
    panels: Iterates,
    plan: Plan,
    forests: ForestSet,
    rounds: Rounds,
    rounding_seed: int | None = None,
) -> tuple[Panel, Any]:
    """Run one cycle, and return its solution and the constant to add to each component.

    With a `rounding_seed`, the cycle is in half precision. Centring comes first, so that an offset
    takes none of its digits.
    """
    if not plan.centred:
        return two_grid_cycle(operator, backend, panels, plan, forests, rounds), None
    # K keeps constants, which the steps do only roughly, so each component's mean goes around the
    # cycle. On an undirected graph K also keeps the mean by q, so that is restored afterwards.
    means = removed = operator.rhs_means(backend, panels.rhs)
    if operator.directed and operator.transposed:
        removed = None
    else:
        operator.remove_means(backend, panels.rhs, means)

    def cycle(backend: Backend, panels: Iterates, scale: Array | None = None) -> Panel:
        shifts = removed if scale is None else removed * scale
        return two_grid_cycle(operator, backend, panels, plan, forests, rounds, shifts)

    if rounding_seed is None:
        solution = cycle(backend, panels)
    else:
        assert plan.noise is not None
        assert isinstance(backend, NumbaBackend)
        solution = half.in_half_precision(cycle, backend, panels, plan.noise.lowest, rounding_seed)
    if operator.transposed or not operator.directed:
        means -= operator.solution_means(backend, solution)
    return solution, means


class Estimator:
    """A route's plan on a system, with the operator and the forests that its calls share."""

    def __init__(
        self, setup: Setup, route: Route, transposed: bool = False, kept_nodes: int = 0
    ) -> None:
        assert route.plan is not None
        self.route = route
        self.plan = route.plan
        walk = walk_of(setup.system, setup.summary.least_absorption_prob)
        sampler = Sampler(setup.system, walk, self.plan.by_root, route.reduced)
        self.forests = ForestCache(sampler, kept_nodes)
        self.operator = setup.operator(transposed, route.reduced)
        self._weights: NoiseWeights | None = None

    def transpose(self) -> "Estimator":
        """Return the exact transpose of this map, on the same forests and for given rounds."""
        twin = copy.copy(self)
        twin.operator = self.operator.transpose()
        twin._weights = None
        return twin

    def noise_weights(self) -> NoiseWeights | None:
        """Return the weights that count a column's rounds, unless the plan takes none."""
        if self._weights is None and self.plan.noise:
            self._weights = local_weights(self.plan.noise, self.operator)
        return self._weights

    def num_trees(self, seed: int, executor: Executor) -> int:
        """Return the number of trees in the seed's forests, if a budget has to count them."""
        if self.route.memory is None:
            return 0
        kept = self.forests.forests(seed, range(self.plan.num_forests), True, executor).kept
        return sum(scale.size for scale in getattr(kept, "scales", ()))

    def apply(
        self,
        x: Array,
        peak: float,
        seed: int,
        executor: Executor,
        indices: range | None = None,
        rounds: Array | None = None,
    ) -> tuple[Array, Stats]:
        """Estimate from the seed's first few forests, or from those with the given `indices`.

        Each column takes the given number of `rounds`, or else as many as it needs.
        """
        route = self.route
        plan = self.plan
        operator = self.operator
        indices = range(plan.num_forests) if indices is None else indices
        given = rounds if plan.noise else None
        weights = self.noise_weights() if given is None else None
        layout = route.layout._replace(num_trees=self.num_trees(seed, executor))
        precision = route.precision_for(x.dtype, peak)
        blocks = Blocks(operator, x, precision, 3, executor, layout)
        rounding_seed = None
        # Derivatives come with their rounds or transposed, and keep all their digits.
        is_forward = rounds is None and not operator.transposed
        is_wide = precision == SINGLE and x.shape[1] >= half.LEAST_COLUMNS
        if route.allows_half and is_forward and is_wide:
            rounding_seed = derive_seed(derive_seed(seed, Stream.ROUNDING), indices.start)
        if executor.progress.total is None:
            executor.progress.total = len(blocks.columns) * (plan.num_products + len(indices))
        # Sample before the panels are made, so that the sampler's scratch space is gone by then.
        forests = self.forests.forests(seed, indices, len(blocks.columns) > 1, executor)
        taken = np.empty(len(blocks.columns) * blocks.columns.step, np.int64)

        def job(block: Block) -> tuple[Panel, Any]:
            backend, panels, first = block
            found = Rounds.of_block(given, weights, first, backend.width)
            iterates = Iterates(*panels)
            solved = estimate_block(
                operator, backend, iterates, plan, forests, found, rounding_seed
            )
            taken[first : first + backend.width] = found.counts
            return solved

        out = blocks.run(job)
        return out, Stats(route, plan.products_with(taken), len(indices), taken[: x.shape[1]])
