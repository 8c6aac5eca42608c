"""Decide whether sweeps take the place of a polynomial, and how many."""

import math

from .._linalg.setup import Setup
from .._linalg.sor import Sweeps, directed_sweeps, sweeps_for_an_expander, sweeps_for_any_graph
from .._runtime import tuning
from .._runtime.executor import Executor


def choose_sweeps(setup: Setup, executor: Executor, reduced: bool, most: int) -> Sweeps | None:
    """Return the sweeps that the estimator needs, if those are at most `most`.

    That is their number in all, or on a directed graph on each side of the forests.
    """
    summary = setup.summary
    if summary.size < tuning.LEAST_SIZE_TO_SWEEP or summary.has_negligible_q:
        return None
    if reduced and setup.schur.is_nearly_bipartite:
        return None
    # Sweeps pass over fine and coarse nodes alike, so the whole graph's eigenvalue sets their pace.
    even = summary.is_even
    lowest = 1.0 / summary.mean_walk if even else setup.lambda_min_estimate(executor, False)
    precision = summary.estimator_precision
    if summary.directed:
        goal = tuning.LEFT_BY_DIRECTED_SWEEPS * lowest
        return directed_sweeps(setup.operator(), precision, goal, most, executor)
    found = sweeps_for_any_graph(lowest, 1.0 if reduced else tuning.SWEEPS_FACTOR_WITHOUT_REDUCTION)
    if found.num_products * summary.size >= tuning.WORK_WORTH_A_PROBE:
        operator, goal = setup.operator(reduced=reduced), tuning.SIGNS_LEFT_BY_SWEEPS * lowest**0.5
        found = sweeps_for_an_expander(operator, precision, goal, found, executor)
    return found if found.num_products <= most else None


def sweeps_before_a_solver(setup: Setup, executor: Executor, tol: float) -> Sweeps | None:
    """Return sweeps from zero that usually leave the solver little to do but prove its bound."""
    directed = setup.summary.directed
    most = tuning.MOST_FIRST_SWEEPS_DIRECTED if directed else tuning.MOST_FIRST_SWEEPS
    sides = 2 if directed else 1
    if (found := choose_sweeps(setup, executor, not directed, most // sides)) is None:
        return None
    error = tol / (tuning.BOUND_OVER_ERROR[directed] * setup.summary.mean_walk)
    share = math.log(error) / math.log(tuning.ERROR_AFTER_SWEEPS)
    number = min(math.ceil(share * sides * found.num_products), most)
    return Sweeps(found.omegas[:1] * (number - 1) + found.omegas[-1:])
