"""Short runs of Jacobi's iteration that measure a system, on any backend. None depends on x."""

import math

import numpy as np

from .._runtime import tuning
from .._runtime.arrays import Array
from .._runtime.hashing import draw_for_pairs
from .backend import Backend
from .operator import Iterates, LinearOperator
from .polynomial import plain_steps

SIGN_LANES = 4


def random_signs(ids: Array) -> Array:
    """Return a panel's worth of ±1, which depend on the user's ids alone."""
    chance = np.empty(ids.size * SIGN_LANES)
    lanes = np.tile(np.arange(SIGN_LANES, dtype=np.uint32), ids.size)
    draw_for_pairs(np.uint64(0), ids.repeat(SIGN_LANES), lanes, chance)
    return np.where(chance < 0.5, 1.0, -1.0).reshape(-1, SIGN_LANES)


def peak_after(operator: LinearOperator, backend: Backend, panels: Iterates, count: int) -> float:
    """Return the largest entry of the error in `panels.first`, after `count` steps."""
    backend.axpby(panels.rhs, 0.0, panels.first, 0.0, panels.first)
    error, _ = plain_steps(count).improve(operator, backend, panels, panels.first)
    return float(backend.largest(error).max())


def with_stiffest_region(
    typical: float, longest: float, operator: LinearOperator, backend: Backend, ones: Iterates
) -> float:
    """Lower a `typical` chance that a walk ends to the least over a few steps from any node.

    A lone hub costs a walk one step, but a cluster of heavy edges holds it, however small it is.
    `longest` is the largest length as judged from two steps.
    """
    if typical * longest < 2:
        return typical
    count = tuning.STEPS_IN_A_REGION
    survival = max(peak_after(operator, backend, ones, count), 1e-300)
    return min(typical, max(-math.expm1(math.log(survival) / count), 1.0 / longest))
