"""Forests on the residual: an unbiased, linear estimate of the system's solution."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from .._linalg.backend import Backend, Correction
from .._linalg.cycle import MultilevelCycle, make_cycle
from .._linalg.operator import Iterates, LinearOperator, LocalOperator
from .._linalg.setup import Setup
from .._problem.options import EstimatorOptions
from .._runtime.arrays import DOUBLE, Array, Panel
from .._runtime.executor import Executor
from .._sampling.batches import Sampler
from .._sampling.forest_set import ForestCache, ForestSet
from .._sampling.wilson import WalksTooLongError, draw_budget, walk_of
from .blocks import Blocks
from .plan import Plan, make_plan
from .stats import Method, Stats

# The estimate of the draws is about this many times too high.
_OVERSTATED = 4


def two_grid_cycle(
    operator: LinearOperator, backend: Backend, panels: Iterates, plan: Plan, forests: ForestSet
) -> Panel:
    """Smooth from zero, add the forests' solution for the residual, and smooth again."""
    smoothers = plan.presmooth, plan.postsmooth
    presmooth, postsmooth = smoothers[::-1] if operator.transposed else smoothers
    rhs, first, second = panels
    source, gain = presmooth.improve(operator, backend, panels, None)
    solution, residual = (second, first) if source is second else (first, second)
    if presmooth.num_products:
        operator.residual(backend, residual, source, rhs, gain)
    else:
        residual = rhs
    forests.correct(operator, backend, Correction(solution, source, gain, residual))
    return postsmooth.improve(operator, backend, panels, solution)[0]


def estimate_block(
    operator: LinearOperator, backend: Backend, panels: Iterates, plan: Plan, forests: ForestSet
) -> tuple[Panel, Any]:
    """One cycle between the centring, if any. Returns a panel, and what its components add."""
    if not plan.centred:
        return two_grid_cycle(operator, backend, panels, plan, forests), None
    # K keeps constants, so they are best not left to the steps. Undirected, it keeps means too.
    means = operator.rhs_means(backend, panels.rhs)
    if not (operator.directed and operator.transposed):
        operator.remove_means(backend, panels.rhs, means)
    solution = two_grid_cycle(operator, backend, panels, plan, forests)
    if operator.transposed or not operator.directed:
        means -= operator.solution_means(backend, solution)
    return solution, means


def _cycle_for_forests(setup: Setup, executor: Executor, most: float) -> MultilevelCycle | None:
    """The factorisation also tells what a forest would cost, before any is sampled."""
    if setup.factor(executor).draws_per_forest() > _OVERSTATED * draw_budget(setup.system.q.size):
        raise WalksTooLongError
    return make_cycle(setup, executor, most)


class EstimatorState(NamedTuple):
    setup: Setup
    plan: Plan
    operator: LocalOperator
    forests: ForestCache


@dataclass(frozen=True)
class Estimator(Method[EstimatorState]):
    """A solver follows unless `is_final`. `kept_nodes` makes room to keep more forests."""

    options: EstimatorOptions
    is_final: bool = True
    kept_nodes: int = 0

    def init(
        self, setup: Setup, executor: Executor, transposed: bool = False, plan: Plan | None = None
    ) -> EstimatorState:
        # A refusal should come before any warning or work.
        walk = walk_of(setup.system, setup.summary.least_absorption_prob)
        probes = partial(setup.lambda_min_estimate, executor), partial(setup.noise_after, executor)
        cycle = partial(_cycle_for_forests, setup, executor)
        plan = plan or make_plan(setup.summary, self.options, *probes, self.is_final, cycle)
        forests = ForestCache(
            Sampler(setup.system, walk, plan.by_root, plan.reduced), self.kept_nodes
        )
        return EstimatorState(setup, plan, setup.operator(transposed, plan.reduced), forests)

    def transpose(self, state: EstimatorState, executor: Executor) -> EstimatorState:
        return state._replace(operator=state.operator.transpose())

    def apply(
        self,
        state: EstimatorState,
        x: Array,
        peak: float,
        seed: int,
        executor: Executor,
        indices: range | None = None,
    ) -> tuple[Array, Stats]:
        """`indices` picks some of the seed's forests in place of the plan's."""
        setup, plan, operator, cache = state
        factorised = isinstance(plan.postsmooth, MultilevelCycle)
        dtype = DOUBLE if factorised else setup.summary.estimator_precision(x.dtype, peak)
        blocks = Blocks(operator, x, dtype, 3, executor, whole_lines=factorised)
        indices = range(plan.num_forests) if indices is None else indices
        stats = Stats(
            "Factor" if factorised else type(operator).__name__, plan.num_products, len(indices)
        )
        if executor.progress.total is None:
            executor.progress.total = len(blocks.columns) * (stats.num_products + len(indices))
        # Before the panels, so that the sampler's scratch space is gone by then.
        forests = cache.forests(seed, indices, len(blocks.columns) > 1, executor)

        def job(backend: Backend, panels: list[Panel]) -> tuple[Panel, Any]:
            return estimate_block(operator, backend, Iterates(*panels), plan, forests)

        return blocks.run(job), stats
