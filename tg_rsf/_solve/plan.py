"""Choose the forests, and the steps that a dense signal needs, from the graph and q.

All calls on a system share that plan. A column that is harder takes more steps: see `rounds.py`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._linalg.polynomial import Polynomial, Relaxation, StepFit, accelerated_steps, plain_steps
from .._linalg.setup import Setup, Summary
from .._linalg.sor import (
    LEAST_SWEEPS,
    WORK_WORTH_A_PROBE,
    Sweeps,
    directed_sweeps,
    sweeps_for_an_expander,
    sweeps_for_any_graph,
)
from .._problem.options import EstimatorOptions
from .._runtime.arrays import Array
from .._runtime.executor import Executor
from .._sampling.wilson import WalksTooLongError
from .rounds import NoiseModel

# These aim at an error near 1% on the hardest graphs: paths, grids, chains of cliques and directed
# cycles. `benchmarks/fit_steps.py` fits them again.
STEPS_UNDIRECTED = StepFit(1.15, 0.14)
STEPS_REDUCED = StepFit(0.8, 0.06)
STEPS_DIRECTED = StepFit(1.3, 0.4)
# Beside known nodes the forests go first, so these two count the steps of both sides together.
STEPS_KNOWN = StepFit(4.5, 0.4)
STEPS_KNOWN_DIRECTED = StepFit(3.5, 0.6)
# A root's value is noisier than a tree's mean, and so needs more steps.
STEPS_FACTOR_FOR_ROOTS = 1.4
# Where some q is negligible, no step can come before the forests.
STEPS_FACTOR_FOR_NEGLIGIBLE_Q = 1.5
# The scores of labels must reach far nodes, where they are tiny and still decide the class.
STEPS_FACTOR_FOR_LABELS = 2
# With fewer steps a side, a small graph's error varies too much from seed to seed. One step on the
# reduced system crosses two edges.
LEAST_STEPS, LEAST_STEPS_REDUCED = 3, 2
# The default takes no more steps a side than this, and warns if it would need them.
MOST_CHOSEN_STEPS = 2000
# Where some q is negligible the lowest eigenvalue is known less well, so the polynomial's interval
# starts at this share of the estimate.
INTERVAL_SHARE_FOR_NEGLIGIBLE_Q = 0.7
# Doubling the forests gains less than the products that cost as much. Four still give error bars.
FORESTS_BESIDE_CHOSEN_STEPS = 4
# A user who sets the steps may have set few, and then the forests carry more of the work.
FORESTS_BESIDE_GIVEN_STEPS = 8
# On a smaller graph the passes are a small part of a call's time.
LEAST_SIZE_TO_SWEEP = 30_000
# The reduced system has its fine nodes first. Without that order a mesh needs this many more.
SWEEPS_FACTOR_WITHOUT_REDUCTION = 1.4
# One sweep, and one more for each this many, gives way to a step before the forests. Those steps
# damp the eigenvalues from this share of the highest upwards.
SWEEPS_FOR_EACH_STEP_BEFORE, ROUGH_SHARE_OF_SPECTRUM = 9, 0.3
# The probe's random signs must fall to this times √s. A slow region of m nodes keeps 1 / √m of
# them, and the forests' relative error there is about 1 / √(m s).
SIGNS_LEFT_BY_SWEEPS = 0.03
# Both sides together leave this times s of the error, as Jacobi's steps do on a directed cycle.
LEFT_BY_DIRECTED_SWEEPS = 0.08
# A solver starts with the estimator's sweeps, more or fewer as its `tol` asks. Those typically
# leave this error.
ERROR_AFTER_SWEEPS = 1e-3
# The bound from a residual exceeds the error by about this times the mean length of a walk. The key
# is `directed`.
BOUND_OVER_ERROR = {False: 1.8, True: 20}
# Beyond this many sweeps a Krylov solver may well be faster, as it adapts to the spectrum.
MOST_FIRST_SWEEPS, MOST_FIRST_SWEEPS_DIRECTED = 100, 50
# On fewer nodes and entries, a graph that is used once would not repay the elimination of nodes.
LEAST_SIZE_TO_REDUCE = 30_000
# A factorisation and its cycles cost the estimator about as much as this many steps a side.
STEPS_WORTH_A_FACTOR = 200

# Eigenvalues of exactly 1 are common, and rounding must not carry them out of the interval.
_REDUCED_HIGHEST = 1.01
_NO_STEPS = Polynomial()
# A forest divides the residual by the chance of absorption, and its rounding too. Below this
# chance, as where q is zero, the forests cannot carry a residual.
_LEAST_CHANCE_TO_CARRY = 1e-10
# Short rounds waste little on a column that nearly passes, but each ends with a residual.
_ROUNDS_FOR_EACH_SIDE = 3
_LEAST_STEPS_OF_A_ROUND = 3


class Plan(NamedTuple):
    """A two-grid cycle, whose aggregates are the trees of random forests.

    `centred` takes out the components' means, and `reduced` works on the coarse nodes alone.
    With a model of the `noise`, a column may take rounds of `extra` steps before the forests.
    """

    num_forests: int
    presmooth: Relaxation
    postsmooth: Relaxation
    by_root: bool
    centred: bool
    reduced: bool
    noise: NoiseModel | None = None
    extra: Relaxation = _NO_STEPS

    @property
    def num_products(self) -> int:
        # The residual takes a product too. A polynomial makes up for that one, as its first step
        # from zero takes none.
        residual = isinstance(self.presmooth, Sweeps)
        return self.presmooth.num_products + residual + self.postsmooth.num_products

    def products_with(self, rounds: Array) -> int:
        """Return the products of the hardest column. Each of its rounds ends with a residual."""
        return self.num_products + int(rounds.max()) * (self.extra.num_products + 1)


class Probes(NamedTuple):
    """The measurements that a plan may ask for. Each costs some products.

    `lambda_min` estimates the lowest eigenvalue that matters, of the reduced system if it is given
    `True`.
    `cycle` builds a multilevel cycle that costs less than the given steps a side, if there is one.
    `sweeps` finds at most the given number of sweeps that suffice, on the reduced system or not.
    """

    lambda_min: Callable[[bool], float]
    cycle: Callable[[float], Relaxation | None] | None = None
    sweeps: Callable[[bool, int], Sweeps | None] | None = None


def may_reduce(summary: Summary) -> bool:
    # A fine node passes its value to its neighbours, and forests cannot carry that where q is zero.
    suits = not (summary.needs_plain_steps or summary.has_negligible_q)
    return suits and summary.size >= LEAST_SIZE_TO_REDUCE


def count_forests(options: EstimatorOptions, has_known: bool = False) -> int:
    if options.steps is not None:
        return options.num_forests or FORESTS_BESIDE_GIVEN_STEPS
    # Each mask needs forests of its own, and steps gain more for their cost.
    return options.num_forests or (1 if has_known else FORESTS_BESIDE_CHOSEN_STEPS)


def steps_needed(
    lambda_min: float, summary: Summary, options: EstimatorOptions, reduced: bool = False
) -> float:
    """Return the steps a side that leave an error near 1% on the hardest graphs."""
    if summary.has_known:
        # Longer walks average more known values, so the result shrinks beside a forest's noise.
        fit = STEPS_KNOWN_DIRECTED if summary.directed else STEPS_KNOWN
    elif summary.needs_plain_steps:
        fit = STEPS_DIRECTED
    else:
        fit = STEPS_REDUCED if reduced else STEPS_UNDIRECTED
    # The forests' noise grows as walks lengthen, hence the logarithm.
    steps = fit.constant - fit.per_log * math.log(lambda_min)
    steps /= lambda_min if summary.needs_plain_steps else math.sqrt(lambda_min)
    if summary.has_known:
        return math.ceil(steps) / 2
    if options.estimator == "root" and not summary.directed:
        steps *= STEPS_FACTOR_FOR_ROOTS
    least = LEAST_STEPS_REDUCED if reduced and not options.local else LEAST_STEPS
    steps = max(steps, least)
    if summary.has_negligible_q:
        steps *= STEPS_FACTOR_FOR_NEGLIGIBLE_Q
    return math.ceil(steps * (STEPS_FACTOR_FOR_LABELS if options.local else 1))


def _polynomial(count: int, lambda_min: float, summary: Summary, reduced: bool) -> Polynomial:
    if summary.needs_plain_steps:
        return plain_steps(count)
    if summary.has_negligible_q:
        lambda_min *= INTERVAL_SHARE_FOR_NEGLIGIBLE_Q
    gap = 0.0 if summary.has_known else summary.least_absorption_prob
    return accelerated_steps(count, lambda_min, _REDUCED_HIGHEST if reduced else 2.0 - gap)


def _led_by_steps(sweeps: Sweeps, reduced: bool) -> tuple[Polynomial, Sweeps]:
    """Trade the first few sweeps for steps that damp the signal's rough part before the forests.

    The forests' noise is in proportion to what they average, and a rough signal is far larger than
    its own result. Over-relaxation would be slow to take that noise out again.
    """
    count = 1 + sweeps.num_products // SWEEPS_FOR_EACH_STEP_BEFORE
    highest = _REDUCED_HIGHEST if reduced else 2.0
    steps = accelerated_steps(count, ROUGH_SHARE_OF_SPECTRUM * highest, highest)
    kept = max(sweeps.num_products - count, LEAST_SWEEPS)
    return steps, Sweeps(sweeps.omegas[-kept:])


def _one_round(after: Relaxation, summary: Summary) -> Relaxation:
    """Return the steps of one round. Accelerated ones would lose their gain in short stretches."""
    count = max(after.num_products // _ROUNDS_FOR_EACH_SIDE, _LEAST_STEPS_OF_A_ROUND)
    if isinstance(after, Polynomial) and summary.needs_plain_steps:
        return plain_steps(count)
    if isinstance(after, Sweeps) and summary.directed:
        # A probe vouches for over-relaxation only as far as it went, but Gauss-Seidel always gains.
        return Sweeps((1.0,) * count)
    return after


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
    # Given steps are taken as they are, and a solver checks its first guess itself.
    is_default = is_final and options.steps is None
    carries = summary.least_absorption_prob > _LEAST_CHANCE_TO_CARRY and not summary.has_known
    forests_first = negligible and not (is_default and carries)

    after: Relaxation | None = None
    # Many steps that would still fall short are better spent on a factorisation too.
    is_hard = STEPS_WORTH_A_FACTOR < (options.steps or needed) <= needed
    if probes.cycle and is_final and is_hard and not summary.is_skewed:
        after = probes.cycle(min(needed, MOST_CHOSEN_STEPS))
        reduced = reduced and after is None
    if after is None and is_default and needed > MOST_CHOSEN_STEPS:
        raise WalksTooLongError
    before = after
    may_save = (
        after is None and is_default and not (negligible or options.local or summary.is_skewed)
    )
    # A root's value is so noisy that the residual must be small before the forests see it.
    if may_save and probes.sweeps and by_root == summary.directed:
        sides = 1 if summary.directed else 2
        before = after = sweeps = probes.sweeps(reduced, sides * int(needed))
        if sweeps and not summary.directed:
            before, after = _led_by_steps(sweeps, reduced)
    if before is None or after is None:
        steps = options.steps or min(needed, MOST_CHOSEN_STEPS)
        if may_save and summary.directed and summary.size >= LEAST_SIZE_TO_REDUCE:
            # The count is for a cycle, on which noise only travels. On most graphs it also averages
            # out, and where it does not, the residual asks for the other half.
            steps = math.ceil(steps / 2)
        before = after = _polynomial(
            int(2 * steps if forests_first else steps), lowest, summary, reduced
        )
    plan = Plan(
        num_forests, _NO_STEPS if forests_first else before, after, by_root, centred, reduced
    )
    if forests_first or not is_default:
        return plan
    noise = NoiseModel(lowest, after.damping(lowest), by_root, negligible)
    return plan._replace(noise=noise, extra=_one_round(after, summary))


# Decide whether sweeps take the place of a polynomial, and how many.


def choose_sweeps(setup: Setup, executor: Executor, reduced: bool, most: int) -> Sweeps | None:
    """Return the sweeps that the estimator needs, if those are at most `most`.

    That is their number in all, or on a directed graph on each side of the forests.
    """
    summary = setup.summary
    if summary.size < LEAST_SIZE_TO_SWEEP or summary.has_negligible_q:
        return None
    if reduced and setup.schur.is_nearly_bipartite:
        return None
    # Sweeps pass over fine and coarse nodes alike, so the whole graph's eigenvalue sets their pace.
    even = summary.is_even
    lowest = 1.0 / summary.mean_walk if even else setup.lambda_min_estimate(executor, False)
    precision = summary.estimator_precision
    if summary.directed:
        goal = LEFT_BY_DIRECTED_SWEEPS * lowest
        return directed_sweeps(setup.operator(), precision, goal, most, executor)
    found = sweeps_for_any_graph(lowest, 1.0 if reduced else SWEEPS_FACTOR_WITHOUT_REDUCTION)
    if found.num_products * summary.size >= WORK_WORTH_A_PROBE:
        operator, goal = setup.operator(reduced=reduced), SIGNS_LEFT_BY_SWEEPS * lowest**0.5
        found = sweeps_for_an_expander(operator, precision, goal, found, executor)
    return found if found.num_products <= most else None


def sweeps_before_a_solver(setup: Setup, executor: Executor, tol: float) -> Sweeps | None:
    """Return sweeps from zero that usually leave the solver little to do but prove its bound."""
    directed = setup.summary.directed
    most = MOST_FIRST_SWEEPS_DIRECTED if directed else MOST_FIRST_SWEEPS
    sides = 2 if directed else 1
    if (found := choose_sweeps(setup, executor, not directed, most // sides)) is None:
        return None
    error = tol / (BOUND_OVER_ERROR[directed] * setup.summary.mean_walk)
    share = math.log(error) / math.log(ERROR_AFTER_SWEEPS)
    number = min(math.ceil(share * sides * found.num_products), most)
    return Sweeps(found.omegas[:1] * (number - 1) + found.omegas[-1:])
