"""Choose the forests and the steps from the graph and q. Never from x, which would bias them."""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._linalg.conditioning import Summary
from .._linalg.polynomial import Polynomial, accelerated_steps, plain_steps
from .._linalg.preconditioner import Preconditioner
from .._problem.options import EstimatorOptions
from .._runtime.caller import warn
from .._sampling.wilson import WalksTooLongError

# Doubling the forests gains less than the products that cost as much. Four still give error bars.
_FORESTS_BESIDE_CHOSEN_STEPS = 4
_FORESTS_BESIDE_GIVEN_STEPS = 8
_MOST_CHOSEN_STEPS = 2000
# A factorisation and its cycles cost about this many steps on each side.
_WORTH_A_FACTOR = 200
# Eigenvalues of exactly 1 are common, and rounding must not carry them out of the interval.
_REDUCED_HIGHEST = 1.01
_NO_STEPS = Polynomial()
# On fewer nodes and entries, a graph that is used once would not repay the elimination.
LEAST_SIZE_TO_REDUCE = 30_000


class Plan(NamedTuple):
    """A two-grid cycle, whose aggregates are the trees of random forests.

    `centred` takes out the components' means, and `reduced` works on the coarse nodes alone.
    """

    num_forests: int
    presmooth: Preconditioner
    postsmooth: Preconditioner
    by_root: bool
    centred: bool
    reduced: bool

    @property
    def num_products(self) -> int:
        return self.presmooth.num_products + self.postsmooth.num_products


def may_reduce(summary: Summary) -> bool:
    # A fine node passes its value to its neighbours, and forests cannot carry that where q is zero.
    suits = not (summary.directed or summary.has_negligible_q)
    return suits and summary.size >= LEAST_SIZE_TO_REDUCE


def count_forests(options: EstimatorOptions, has_known: bool = False) -> int:
    # Each mask needs forests of its own, and steps gain more for their cost.
    chosen = 1 if has_known else _FORESTS_BESIDE_CHOSEN_STEPS
    return options.num_forests or (chosen if options.steps is None else _FORESTS_BESIDE_GIVEN_STEPS)


def steps_needed(
    lambda_min: float, summary: Summary, options: EstimatorOptions, reduced: bool = False
) -> float:
    """Steps a side for an error near 1% on the hardest graphs: paths, grids and directed cycles."""
    # The forests' noise grows as walks lengthen, hence the logarithms.
    log, root = -math.log(lambda_min), math.sqrt(lambda_min)
    if summary.has_known:
        # Longer walks average more known values, so the result shrinks beside a forest's noise.
        return math.ceil(5 / lambda_min if summary.directed else (4.5 + 0.4 * log) / root) / 2
    if summary.directed:
        steps = (1.3 + 0.4 * log) / lambda_min
    elif reduced:
        steps = (0.8 + 0.06 * log) / root
    else:
        steps = (1.15 + 0.14 * log) / root * (1.4 if options.estimator == "root" else 1.0)
    # With fewer, a small graph's error varies too much from seed to seed, and labels do not reach.
    steps = max(steps, 2.0 if reduced and not options.local else 3.0)
    return math.ceil(steps * (1.5 if summary.has_negligible_q else 1) * (2 if options.local else 1))


def _capped(needed: float, summary: Summary, is_final: bool) -> float:
    most = summary.product_limit // 2 if summary.has_known else _MOST_CHOSEN_STEPS
    if needed > most and is_final:
        cause = "'known'" if summary.has_known else "'q' (or 'alpha')"
        warn(
            f"The error may be far above its usual 1%: this graph and {cause} call for about "
            f"{needed:.0f} steps, and the default stops at {most}. Raise 'steps', or set 'tol'.",
            RuntimeWarning,
        )
    return min(needed, most)


def make_plan(
    summary: Summary,
    options: EstimatorOptions,
    estimate_lambda_min: Callable[[bool], float],
    noise_after: Callable[[int], float],
    is_final: bool = True,
    make_cycle: Callable[[float], Preconditioner | None] | None = None,
) -> Plan:
    """A solver follows unless `is_final`.

    `estimate_lambda_min` is told whether the plan is `reduced`; `noise_after` is as in `Setup`.
    `make_cycle` is told how many steps a side it has to beat; without it, there is only one level.
    """
    by_root = summary.directed or options.estimator == "root"
    num_forests, negligible = count_forests(options, summary.has_known), summary.has_negligible_q
    if options.steps == 0:
        return Plan(num_forests, _NO_STEPS, _NO_STEPS, by_root, False, False)
    reduced = is_final and not by_root and may_reduce(summary)
    even = summary.is_even and not (reduced or negligible)
    lowest = 1.0 / summary.mean_walk if even else estimate_lambda_min(reduced)
    needed = steps_needed(lowest, summary, options, reduced)
    may_mix = summary.directed and not (options.steps or negligible or options.local)
    if may_mix and summary.size >= LEAST_SIZE_TO_REDUCE and needed <= _WORTH_A_FACTOR:
        # On a cycle, noise only travels. Where walks spread, the steps also average it away.
        half = math.ceil(needed / 2)
        kept = noise_after(half) * math.exp(lowest * half)
        needed = min(needed, max(half, math.ceil(needed + math.log(kept + 1e-9) / (2 * lowest))))
    centred = not (options.local or summary.has_known)
    # Many steps that would still fall short are better spent on a factorisation too.
    if make_cycle and is_final and _WORTH_A_FACTOR < (options.steps or needed) <= needed:
        cycle = make_cycle(min(needed, _MOST_CHOSEN_STEPS))
        if cycle is not None:
            first = _NO_STEPS if negligible else cycle
            return Plan(num_forests, first, cycle, by_root, centred, False)
        if options.steps is None and needed > _MOST_CHOSEN_STEPS:
            raise WalksTooLongError
    steps = options.steps or _capped(needed, summary, is_final)
    # Forests cannot carry a residual where q is zero, so there they go first.
    count = int(2 * steps if negligible else steps)
    if summary.directed:
        smoother = plain_steps(count)
    else:
        gap = 0.0 if summary.has_known else summary.least_absorption_prob
        highest = _REDUCED_HIGHEST if reduced else 2.0 - gap
        smoother = accelerated_steps(count, lowest * (0.7 if negligible else 1.0), highest)
    return Plan(
        num_forests, _NO_STEPS if negligible else smoother, smoother, by_root, centred, reduced
    )
