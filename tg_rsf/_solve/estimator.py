"""Forests on the residual: an unbiased, linear estimate of the system's solution."""

import copy
from typing import Any

import numpy as np

from .._linalg.backend import Backend, Correction
from .._linalg.jacobi import JacobiOperator
from .._linalg.operator import Iterates, LinearOperator
from .._linalg.polynomial import Polynomial
from .._linalg.setup import Setup
from .._runtime.arrays import DOUBLE, Array, Panel
from .._runtime.executor import Executor
from .._runtime.panels import row_type
from .._sampling.batches import Sampler
from .._sampling.forest_set import ForestCache, ForestSet
from .._sampling.streams import derive_seed
from .._sampling.wilson import walk_of
from .blocks import Block, Blocks, restore_detached
from .kernels import tiny
from .plan import Plan
from .route import Route, Stats


def two_grid_cycle(
    operator: LinearOperator, backend: Backend, panels: Iterates, plan: Plan, forests: ForestSet
) -> Panel:
    """Smooth from zero, add the forests' solution for the residual, and smooth again."""
    smoothers = plan.presmooth, plan.postsmooth
    presmooth, postsmooth = smoothers[::-1] if operator.transposed else smoothers
    rhs, first, second = panels
    solution, source, gain, residual = first, rhs, 0.0, rhs
    if presmooth.num_products:
        source, gain = presmooth.improve(operator, backend, panels, None)
        solution, residual = (second, first) if source is second else (first, second)
        operator.residual(backend, residual, source, rhs, gain)
    forests.correct(operator, backend, Correction(solution, source, gain, residual))
    return postsmooth.improve(operator, backend, panels, solution)[0]


def estimate_block(
    operator: LinearOperator, backend: Backend, panels: Iterates, plan: Plan, forests: ForestSet
) -> tuple[Panel, Any]:
    """Run one cycle, and return its solution and the constant to add to each component."""
    if not plan.centred:
        return two_grid_cycle(operator, backend, panels, plan, forests), None
    # K keeps constants, which the steps do only roughly, so each component's mean goes around the
    # cycle. On an undirected graph K also keeps the mean by q, so that is restored afterwards.
    means = operator.rhs_means(backend, panels.rhs)
    if not (operator.directed and operator.transposed):
        operator.remove_means(backend, panels.rhs, means)
    solution = two_grid_cycle(operator, backend, panels, plan, forests)
    if operator.transposed or not operator.directed:
        means -= operator.solution_means(backend, solution)
    return solution, means


class Estimator:
    """A route's plan on a system, with the operator and the forests that its calls share."""

    def __init__(
        self, setup: Setup, route: Route, transposed: bool = False, kept_nodes: int = 0
    ) -> None:
        assert route.plan is not None
        self.setup, self.route, self.plan = setup, route, route.plan
        self._walk = walk_of(setup.system, setup.summary.least_absorption_prob)
        sampler = Sampler(setup.system, self._walk, self.plan.by_root, route.reduced)
        self.forests = ForestCache(sampler, kept_nodes)
        self.operator = setup.operator(transposed, route.reduced)

    def transpose(self) -> "Estimator":
        """Return the exact transpose of this linear map, on the same forests."""
        twin = copy.copy(self)
        twin.operator = self.operator.transpose()
        return twin

    def num_trees(self, seed: int, executor: Executor) -> int:
        """Return the number of trees in the seed's forests, if a budget has to count them."""
        if self.route.memory is None:
            return 0
        kept = self.forests.forests(seed, range(self.plan.num_forests), True, executor).kept
        return sum(scale.size for scale in getattr(kept, "scales", ()))

    def apply(
        self, x: Array, peak: float, seed: int, executor: Executor, indices: range | None = None
    ) -> tuple[Array, Stats]:
        """Estimate from the seed's first few forests, or from those with the given `indices`."""
        route, plan, operator = self.route, self.plan, self.operator
        indices = range(plan.num_forests) if indices is None else indices
        stats = Stats(route, plan.num_products, len(indices))
        if route.in_one_kernel:
            executor.progress.advance(plan.num_products + len(indices))
            return self._in_one_kernel(x, seed, indices), stats
        precision, trees = route.precision_for(x.dtype, peak), self.num_trees(seed, executor)
        blocks = Blocks(operator, x, precision, 3, executor, route, num_trees=trees)
        if executor.progress.total is None:
            executor.progress.total = len(blocks.columns) * (plan.num_products + len(indices))
        # Sample before the panels are made, so that the sampler's scratch space is gone by then.
        forests = self.forests.forests(seed, indices, len(blocks.columns) > 1, executor)

        def job(block: Block) -> tuple[Panel, Any]:
            return estimate_block(operator, block.backend, Iterates(*block.panels), plan, forests)

        return blocks.run(job), stats

    def _in_one_kernel(self, x: Array, seed: int, indices: range) -> Array:
        system, operator, smoother = self.setup.system, self.operator, self.plan.presmooth
        assert isinstance(operator, JacobiOperator)
        assert isinstance(smoother, Polynomial)
        size, topology, out = len(x), system.topology, np.empty_like(x)
        tiny.estimate(
            self._walk,
            topology.matrix.weights,
            (system.q, system.diagonal, operator.input_scale, operator.output_scale),
            topology.component,
            np.array(smoother.coefficients),
            np.array([derive_seed(seed, index) for index in indices], np.uint64),
            x,
            out,
            np.empty((len(indices) + 2, size), np.int64),
            np.empty((6, size), row_type(DOUBLE, tiny.WIDTH)),
            np.empty(size),
        )
        return restore_detached(system, x, out)
