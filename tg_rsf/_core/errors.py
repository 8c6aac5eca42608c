"""How far a result is from the truth: by its forests' spread, or by solving for its residual."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from .._kernels.arrays import Array
from .adjacency import Adjacency
from .conditioning import estimator_precision
from .estimator import Plan, apply_estimator
from .moments import Moments
from .plan import Sampling
from .solver import solve
from .system import System
from .team import Team

# Each group repeats the steps, and more groups would hardly sharpen an error bar.
_MOST_GROUPS = 64
_COLUMNS_AT_ONCE = 64
_ROUGHLY = Sampling(tol=0.05, fallback_tol=0.05)


def column_chunks(x: Array) -> Iterator[tuple[slice, Array]]:
    """Contiguous parts of x, which keep the work in float64 small beside a wide x."""
    for first in range(0, x.shape[1], _COLUMNS_AT_ONCE):
        columns = slice(first, first + _COLUMNS_AT_ONCE)
        yield columns, np.ascontiguousarray(x[:, columns])


def laplacian_times(adjacency: Adjacency, x: Array) -> Array:
    """L x in float64, from and to the user's order."""
    indptr, indices, weights = adjacency.matrix
    entries = weights if weights.size else np.ones(indices.size)
    links = csr_array((entries, indices, indptr), shape=(len(x), len(x)))
    values = x[adjacency.order].astype(np.float64, copy=False)
    # L ignores an offset, but its rounding would not.
    values -= values[0].copy()
    return adjacency.to_user_order(adjacency.degree[:, None] * values - links @ values)


def num_groups(plan: Plan) -> int:
    return min(plan.num_forests, _MOST_GROUPS)


def group_estimates(
    system: System, plan: Plan, x: Array, peak: float, seed: int, team: Team, calls: int = 1
) -> Iterator[tuple[Array, int]]:
    """The independent estimates that the plan's result is the mean of, each with its forests.

    The progress bar expects as many `calls` like this one.
    """
    dtype, groups = estimator_precision(system, x.dtype, peak), num_groups(plan)
    for first, end in pairwise(plan.num_forests * k // groups for k in range(groups + 1)):
        is_first = team.progress.total is None
        sample = apply_estimator(system, plan, x, seed, team, dtype, False, range(first, end))
        if is_first and team.progress.total:
            team.progress.total *= groups * calls
        yield sample, end - first


def sampling_error(
    system: System, plan: Plan, x: Array, peak: float, seed: int, team: Team
) -> Array:
    """The standard error of each entry of the plan's result."""
    out, calls = np.empty_like(x), -(-x.shape[1] // _COLUMNS_AT_ONCE)
    for columns, part in column_chunks(x):
        moments = Moments(*part.shape)
        for sample, count in group_estimates(system, plan, part, peak, seed, team, calls):
            moments.add(sample, count)
        out[:, columns] = moments.stderr()
    return out


def remaining_error(system: System, x: Array, result: Array, team: Team) -> Array:
    """The exact result less `result`, to within 5% in each column's norm."""
    adjacency, out = system.adjacency, np.empty_like(x)
    q, enter, leave = (
        adjacency.to_user_order(part)[:, None] for part in (system.q, system.enter, system.leave)
    )
    inverse = system.rescaled(np.ones(len(x)), system.leave)
    for columns, part in column_chunks(x):
        solution = np.divide(result[:, columns], leave, out=np.zeros(part.shape), where=leave > 0)
        residual = enter * part - q * solution - laplacian_times(adjacency, solution)
        peak = float(np.abs(residual).max())
        out[:, columns] = solve(inverse, residual, _ROUGHLY, peak, team)
    return out
