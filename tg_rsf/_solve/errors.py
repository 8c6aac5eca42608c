"""How far a result is from the truth: by its forests' spread, or by solving for its residual."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from .._linalg.conditioning import ConvergenceError
from .._linalg.numba_backend import largest_magnitude
from .._problem import csr
from .._problem.topology import Topology
from .._runtime import tuning
from .._runtime.arrays import Array
from .._runtime.caller import warn
from .._runtime.executor import Executor
from .._sampling.moments import Moments
from .blocks import column_chunks
from .estimator import Estimator
from .prepared import PreparedOperator


def laplacian_times(topology: Topology, x: Array) -> Array:
    """Return L x in float64. Both x and the result are in the user's order."""
    links = csr.to_scipy(topology.matrix)
    values = x[topology.order].astype(np.float64, copy=False)
    # L ignores an offset, but its rounding would not.
    values -= values[0].copy()
    return topology.to_user_order(topology.degree[:, None] * values - links @ values)


def group_estimates(
    estimator: Estimator, x: Array, peak: float, seed: int, executor: Executor, calls: int = 1
) -> Iterator[tuple[Array, int]]:
    """Yield independent estimates, whose mean is the result, each with its number of forests.

    `calls` tells the progress bar how many calls like this one the job makes.
    """
    num_forests = estimator.plan.num_forests
    groups = min(num_forests, tuning.MOST_FOREST_GROUPS)
    for first, end in pairwise(num_forests * k // groups for k in range(groups + 1)):
        is_first = executor.progress.total is None
        sample, _ = estimator.apply(x, peak, seed, executor, range(first, end))
        if is_first and executor.progress.total:
            executor.progress.total *= groups * calls
        yield sample, end - first


def standard_error(
    prepared: PreparedOperator, x: Array, result: Array, seed: int, executor: Executor
) -> Array:
    """Return the standard error of each entry of `result`, or after a solver the error's size."""
    method = prepared.method(executor)
    if not isinstance(method, Estimator):
        return np.abs(remaining_error(prepared, x, result, executor))
    out, calls = np.empty_like(x), -(-x.shape[1] // tuning.COLUMNS_AT_ONCE)
    peak = largest_magnitude(x, executor)
    for columns, part in column_chunks(x):
        moments = Moments(*part.shape)
        for sample, count in group_estimates(method, part, peak, seed, executor, calls):
            moments.add(sample, count)
        out[:, columns] = moments.stderr()
    # A few forests can all miss a rare event, which the residual does not.
    try:
        error = remaining_error(prepared, x, result, executor)
    except ConvergenceError:
        _warn("this graph and 'q' (or 'alpha') are too hard to check them by a solve")
        return out
    if method.plan.num_products:
        # Both squares have the variance as their mean, and so has any mixture.
        error *= tuning.SHARE_OF_ACTUAL_ERROR**0.5
        return np.hypot(error, out * (1 - tuning.SHARE_OF_ACTUAL_ERROR) ** 0.5, out=out)
    actual, claimed, size = (np.linalg.norm(part.astype(float)) for part in (error, out, result))
    if actual > 2 * claimed + 10 * np.finfo(x.dtype).eps * size:
        _warn(
            "the residual shows over twice their error. Raise 'num_forests', or leave out 'steps'"
        )
    return out


def _warn(reason: str) -> None:
    warn(f"The standard errors may be too small: {reason}.")


def remaining_error(
    prepared: PreparedOperator, x: Array, result: Array, executor: Executor
) -> Array:
    """Return the exact result less `result`, to within 5% in each column's norm."""
    system, inverse, out = prepared.setup.system, prepared.rough_inverse, np.empty_like(x)
    topology = system.topology
    q, scale_in, scale_out = (
        topology.to_user_order(part)[:, None] for part in (system.q, *system.scales(False))
    )
    for columns, part in column_chunks(x):
        solution = np.zeros(part.shape)
        np.divide(result[:, columns], scale_out, out=solution, where=scale_out > 0)
        residual = scale_in * part - q * solution - laplacian_times(topology, solution)
        out[:, columns], _ = inverse.apply(residual, float(np.abs(residual).max()), 0, executor)
    return out
