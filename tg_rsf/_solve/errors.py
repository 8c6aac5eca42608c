"""How far a result is from the truth: by its forests' spread, or by solving for its residual."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from .._linalg.backend import largest_magnitude
from .._linalg.setup import ConvergenceError
from .._problem import csr
from .._problem.topology import Topology
from .._runtime.arrays import Array
from .._runtime.executor import Executor
from .._sampling.moments import Moments
from .blocks import COLUMNS_AT_ONCE, column_chunks
from .estimator import Estimator
from .prepared import PreparedOperator

# Each group of forests repeats the steps, and more groups would hardly sharpen an error bar.
MOST_FOREST_GROUPS = 64
# With this share of the squared error in a squared error bar, no error exceeds two error bars.
SHARE_OF_ACTUAL_ERROR = 1 / 3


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
    groups = min(num_forests, MOST_FOREST_GROUPS)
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
    out, calls = np.empty_like(x), -(-x.shape[1] // COLUMNS_AT_ONCE)
    peak = largest_magnitude(x, executor)
    for columns, part in column_chunks(x):
        moments = Moments(*part.shape)
        for sample, count in group_estimates(method, part, peak, seed, executor, calls):
            moments.add(sample, count)
        out[:, columns] = moments.stderr()
    # A few forests can all miss a rare event, which the residual does not.
    try:
        error = remaining_error(prepared, x, result, executor)
    except ConvergenceError as failure:
        raise ConvergenceError(
            "The standard errors cannot be checked, as a solve for the residual did not converge. "
            "Raise 'q' (or 'alpha'), or call 'smooth', which states no error."
        ) from failure
    if not method.plan.num_products:
        # The forests alone keep their plain spread, unless they have missed such an event.
        actual, claimed, size = (np.linalg.norm(a.astype(float)) for a in (error, out, result))
        if actual <= 2 * claimed + 10 * np.finfo(x.dtype).eps * size:
            return out
    # Both squares have the variance as their mean, and so has any mixture.
    error *= SHARE_OF_ACTUAL_ERROR**0.5
    return np.hypot(error, out * (1 - SHARE_OF_ACTUAL_ERROR) ** 0.5, out=out)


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
