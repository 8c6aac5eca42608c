"""Choose the forests and the steps from the graph and q. Never from x, which would bias them."""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._linalg.conditioning import Summary
from .._linalg.polynomial import Polynomial, accelerated_steps, plain_steps
from .._linalg.preconditioner import Relaxation
from .._linalg.sor import Sweeps
from .._problem.options import EstimatorOptions
from .._runtime import tuning
from .._runtime.caller import warn
from .._sampling.wilson import WalksTooLongError

# Eigenvalues of exactly 1 are common, and rounding must not carry them out of the interval.
_REDUCED_HIGHEST = 1.01
_NO_STEPS = Polynomial()


class Plan(NamedTuple):
    """A two-grid cycle, whose aggregates are the trees of random forests.

    `centred` takes out the components' means, and `reduced` works on the coarse nodes alone.
    """

    num_forests: int
    presmooth: Relaxation
    postsmooth: Relaxation
    by_root: bool
    centred: bool
    reduced: bool

    @property
    def num_products(self) -> int:
        # The residual takes a product too. A polynomial makes up for that one, as its first step
        # from zero takes none.
        residual = isinstance(self.presmooth, Sweeps)
        return self.presmooth.num_products + residual + self.postsmooth.num_products


class Probes(NamedTuple):
    """The measurements that a plan may ask for. Each costs some products, and none looks at x.

    `lambda_min` estimates the lowest eigenvalue that matters, of the reduced system if it is given
    `True`. `noise_after` is the most that a node keeps of random signs after some plain steps.
    `cycle` builds a multilevel cycle that costs less than the given steps a side, if there is one.
    `sweeps` finds at most the given number of sweeps that suffice, on the reduced system or not.
    """

    lambda_min: Callable[[bool], float]
    noise_after: Callable[[int], float]
    cycle: Callable[[float], Relaxation | None] | None = None
    sweeps: Callable[[bool, int], Sweeps | None] | None = None


def may_reduce(summary: Summary) -> bool:
    # A fine node passes its value to its neighbours, and forests cannot carry that where q is zero.
    suits = not (summary.directed or summary.has_negligible_q)
    return suits and summary.size >= tuning.LEAST_SIZE_TO_REDUCE


def count_forests(options: EstimatorOptions, has_known: bool = False) -> int:
    if options.steps is not None:
        return options.num_forests or tuning.FORESTS_BESIDE_GIVEN_STEPS
    # Each mask needs forests of its own, and steps gain more for their cost.
    return options.num_forests or (1 if has_known else tuning.FORESTS_BESIDE_CHOSEN_STEPS)


def steps_needed(
    lambda_min: float, summary: Summary, options: EstimatorOptions, reduced: bool = False
) -> float:
    """Return the steps a side that leave an error near 1% on the hardest graphs."""
    if summary.has_known:
        # Longer walks average more known values, so the result shrinks beside a forest's noise.
        fit = tuning.STEPS_KNOWN_DIRECTED if summary.directed else tuning.STEPS_KNOWN
    elif summary.directed:
        fit = tuning.STEPS_DIRECTED
    else:
        fit = tuning.STEPS_REDUCED if reduced else tuning.STEPS_UNDIRECTED
    # The forests' noise grows as walks lengthen, hence the logarithm.
    steps = fit.constant - fit.per_log * math.log(lambda_min)
    steps /= lambda_min if summary.directed else math.sqrt(lambda_min)
    if summary.has_known:
        return math.ceil(steps) / 2
    if options.estimator == "root" and not summary.directed:
        steps *= tuning.STEPS_FACTOR_FOR_ROOTS
    least = tuning.LEAST_STEPS_REDUCED if reduced and not options.local else tuning.LEAST_STEPS
    steps = max(steps, least)
    if summary.has_negligible_q:
        steps *= tuning.STEPS_FACTOR_FOR_NEGLIGIBLE_Q
    return math.ceil(steps * (tuning.STEPS_FACTOR_FOR_LABELS if options.local else 1))


def _where_noise_spreads(needed: float, lambda_min: float, probes: Probes) -> float:
    """Cut a directed graph's steps by up to half, as far as they also average the noise away.

    The usual count is for a cycle, on which noise only travels.
    """
    half = math.ceil(needed / 2)
    kept = probes.noise_after(half) * math.exp(lambda_min * half)
    return min(needed, max(half, math.ceil(needed + math.log(kept + 1e-9) / (2 * lambda_min))))


def _capped(needed: float, summary: Summary, is_final: bool) -> float:
    most = summary.product_limit // 2 if summary.has_known else tuning.MOST_CHOSEN_STEPS
    if needed > most and is_final:
        cause = "'known'" if summary.has_known else "'q' (or 'alpha')"
        warn(
            f"The error may be far above its usual 1%: this graph and {cause} call for about "
            f"{needed:.0f} steps, and the default stops at {most}. Raise 'steps', or set 'tol'.",
            RuntimeWarning,
        )
    return min(needed, most)


def _polynomial(count: int, lambda_min: float, summary: Summary, reduced: bool) -> Polynomial:
    if summary.directed:
        # The eigenvalues may be complex, where an accelerated polynomial could grow.
        return plain_steps(count)
    if summary.has_negligible_q:
        lambda_min *= tuning.INTERVAL_SHARE_FOR_NEGLIGIBLE_Q
    gap = 0.0 if summary.has_known else summary.least_absorption_prob
    return accelerated_steps(count, lambda_min, _REDUCED_HIGHEST if reduced else 2.0 - gap)


def _led_by_steps(sweeps: Sweeps, reduced: bool) -> tuple[Polynomial, Sweeps]:
    """Trade the first few sweeps for steps that damp the signal's rough part before the forests.

    The forests' noise is in proportion to what they average, and a rough signal is far larger than
    its own result. Over-relaxation would be slow to take that noise out again.
    """
    count = 1 + sweeps.num_products // tuning.SWEEPS_FOR_EACH_STEP_BEFORE
    highest = _REDUCED_HIGHEST if reduced else 2.0
    steps = accelerated_steps(count, tuning.ROUGH_SHARE_OF_SPECTRUM * highest, highest)
    kept = max(sweeps.num_products - count, tuning.LEAST_SWEEPS)
    return steps, Sweeps(sweeps.omegas[-kept:])


def make_plan(
    summary: Summary,
    options: EstimatorOptions,
    probes: Probes,
    is_final: bool = True,
    has_room: bool = True,
) -> Plan:
    """Choose forests and steps.

    With `is_final=False` the result is only a solver's first guess, so it may be rough.
    Without `has_room`, the reduced system would not fit in memory.
    """
    by_root = summary.directed or options.estimator == "root"
    num_forests, negligible = count_forests(options, summary.has_known), summary.has_negligible_q
    if options.steps == 0:
        return Plan(num_forests, _NO_STEPS, _NO_STEPS, by_root, centred=False, reduced=False)
    reduced = is_final and has_room and not by_root and may_reduce(summary)
    even = summary.is_even and not (reduced or negligible)
    lowest = 1.0 / summary.mean_walk if even else probes.lambda_min(reduced)
    needed = steps_needed(lowest, summary, options, reduced)
    centred = not (options.local or summary.has_known)

    smoother = None
    # Many steps that would still fall short are better spent on a factorisation too.
    is_hard = tuning.STEPS_WORTH_A_FACTOR < (options.steps or needed) <= needed
    if probes.cycle and is_final and is_hard:
        smoother = probes.cycle(min(needed, tuning.MOST_CHOSEN_STEPS))
        if smoother is None and options.steps is None and needed > tuning.MOST_CHOSEN_STEPS:
            raise WalksTooLongError
        reduced = reduced and smoother is None
    if smoother is None and not (options.steps or negligible or options.local):
        # A root's value is so noisy that the residual must be small before the forests see it.
        sides = 1 if summary.directed else 2
        may_sweep = is_final and by_root == summary.directed and needed <= tuning.MOST_CHOSEN_STEPS
        if may_sweep and probes.sweeps and (sweeps := probes.sweeps(reduced, sides * int(needed))):
            if summary.directed:
                return Plan(num_forests, sweeps, sweeps, by_root, centred, reduced)
            before, after = _led_by_steps(sweeps, reduced)
            return Plan(num_forests, before, after, by_root, centred, reduced)
        is_large = summary.size >= tuning.LEAST_SIZE_TO_REDUCE
        if summary.directed and is_large and needed <= tuning.STEPS_WORTH_A_FACTOR:
            needed = _where_noise_spreads(needed, lowest, probes)
    if smoother is None:
        steps = options.steps or _capped(needed, summary, is_final)
        smoother = _polynomial(int(2 * steps if negligible else steps), lowest, summary, reduced)
    # Forests cannot carry a residual where q is zero, so there they go first.
    presmooth = _NO_STEPS if negligible else smoother
    return Plan(num_forests, presmooth, smoother, by_root, centred, reduced)
