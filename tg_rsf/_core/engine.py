"""Apply a system to features, by forests or to a tolerance, as the options say."""

from functools import partial

from .._kernels.arrays import Array
from .batches import ForestSupply
from .conditioning import estimator_precision
from .estimator import apply_estimator, one_round
from .forests import walk_of
from .plan import Sampling, make_plan
from .solver import solve
from .system import System
from .team import Team


def apply_system(
    system: System,
    x: Array,
    peak: float,
    sampling: Sampling,
    seed: int,
    team: Team,
    adjoint: bool = False,
) -> Array:
    """Return the result, or the transposed map's, for features of magnitude up to `peak`."""
    if not sampling.samples:
        return solve(system, x, sampling, peak, team, adjoint)
    walk_of(system)  # A refusal should come before any warning or work.
    plan = make_plan(system, sampling, team)
    if sampling.tol is None:
        dtype = estimator_precision(system, x.dtype, peak)
        return apply_estimator(system, plan, x, seed, team, dtype, adjoint)
    forests = ForestSupply(system, seed, range(plan.num_forests), plan, True, team)
    opening = partial(one_round, plan=plan, forests=forests)
    return solve(system, x, sampling, peak, team, adjoint, opening)
