"""Forests on the residual: an unbiased, linear estimate of the system's solution."""

from dataclasses import dataclass
from functools import partial

from .._kernels.arrays import Array, Panel
from .batches import ForestSupply
from .blocks import Blocks
from .memory import DType
from .polynomial import Coefficients
from .reduction import ReducedSpace
from .system import System
from .team import Team
from .workspace import Workspace


@dataclass(frozen=True)
class Plan:
    """The steps before and after the forests, and how to run them.

    `centred` takes out the components' means, and `reduced` works on the kept nodes alone.
    """

    num_forests: int
    before: Coefficients
    after: Coefficients
    by_root: bool
    centred: bool
    reduced: bool

    @property
    def num_products(self) -> int:
        return len(self.before) + len(self.after)


def iterate(
    space: Workspace, panels: list[Panel], current: Panel, gain: float, steps: Coefficients
) -> tuple[Panel, float]:
    """Step on from `gain * current`. The factor lets the right-hand side stand in for a start."""
    rhs, first, second = panels
    previous, previous_gain = rhs, 0.0
    for rate, momentum in steps:
        target = second if current is first else first
        factors = rate * gain, (1.0 - rate + momentum) * gain, -momentum * previous_gain, rate
        space.step(target, current, previous, rhs, factors)
        previous, previous_gain, current, gain = current, gain, target, 1.0
    return current, gain


def one_round(space: Workspace, panels: list[Panel], plan: Plan, forests: ForestSupply) -> Panel:
    """Estimate the solution for the right-hand side in the first of three panels."""
    before, after = (plan.after, plan.before) if space.adjoint else (plan.before, plan.after)
    rhs, first, second = panels
    # The first step from zero needs no product.
    start = space.start_from(rhs, second)
    source, gain = iterate(space, panels, start, before[0][0] if before else 0.0, before[1:])
    solution, residual = (second, first) if source is second else (first, second)
    if before:
        space.residual(residual, source, rhs, gain)
    else:
        residual = rhs
    for batch in forests.batches(space.team):
        space.add_forests(solution, source, gain, residual, batch, 1.0 / forests.count)
        source, gain = solution, 1.0
        del batch  # Or it would still be held while the next is sampled.
    return iterate(space, panels, solution, 1.0, after)[0]


def estimate_block(
    space: Workspace, panels: list[Panel], plan: Plan, forests: ForestSupply, directed: bool
) -> tuple[Panel, Array | None]:
    """One round between the centring, if any. Returns the solution and its components' shifts."""
    if not plan.centred:
        return one_round(space, panels, plan, forests), None
    # K keeps constants, so they are best not left to the steps. Undirected, it keeps means too.
    means = space.component_means(panels[0], space.system.total)
    if not (directed and space.adjoint):
        space.remove_means(panels[0], means)
    solution = one_round(space, panels, plan, forests)
    if space.adjoint or not directed:
        means -= space.component_means(solution, space.system.q)
    return solution, means


def apply_estimator(
    system: System,
    plan: Plan,
    x: Array,
    seed: int,
    team: Team,
    dtype: DType,
    adjoint: bool = False,
    indices: range | None = None,
) -> Array:
    """Return the estimate, or its exact transpose on the same forests.

    `indices` picks some of the seed's forests in place of the plan's.
    """
    blocks = Blocks(system, x, dtype, 3, team, ReducedSpace if plan.reduced else Workspace)
    indices = range(plan.num_forests) if indices is None else indices
    rounds = len(blocks.columns)
    team.progress.total = team.progress.total or rounds * (plan.num_products + len(indices))
    forests = ForestSupply(system, seed, indices, plan, rounds > 1, team)
    job = partial(estimate_block, plan=plan, forests=forests, directed=system.adjacency.directed)
    return blocks.run(adjoint, job)
