"""Count an estimate's forests, and the steps or sweeps that a dense signal needs around them.

The counts follow from the lowest eigenvalue s of the operator, which is about one over the length
of a walk. All calls on a system share them, and a harder column adds rounds: see `rounds.py`.
Which operator and which relaxation to count for is decided in `route.py`.
"""

import math
from typing import NamedTuple

from .._linalg.polynomial import Polynomial, Relaxation, StepFit, accelerated_steps, plain_steps
from .._linalg.setup import Summary
from .._linalg.sor import LEAST_SWEEPS, Sweeps
from .._problem.options import EstimatorOptions
from .._runtime.arrays import Array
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
# Where some q is negligible, the forests are noisier too.
STEPS_FACTOR_FOR_NEGLIGIBLE_Q = 1.5
# The scores of labels must reach far nodes, where they are tiny and still decide the class.
STEPS_FACTOR_FOR_LABELS = 2
# With fewer steps a side, a small graph's error varies too much from seed to seed. One step on the
# reduced system crosses two edges.
LEAST_STEPS = 3
LEAST_STEPS_REDUCED = 2
# A system that needs more steps a side than this is left to the solver.
MOST_CHOSEN_STEPS = 2000

# Doubling the forests gains less than the products that cost as much. Four still give error bars.
FORESTS_BESIDE_CHOSEN_STEPS = 4
# A user who sets the steps may have set few, and then the forests carry more of the work.
FORESTS_BESIDE_GIVEN_STEPS = 8

_NO_STEPS = Polynomial()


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


class Demand(NamedTuple):
    """What a plan is made for: a system, the user's options, and the operator's `lowest` s.

    `reduced` says that the operator is on the coarse nodes alone. A solver checks its own first
    guess, so that `is_guess` may be rough.
    """

    summary: Summary
    options: EstimatorOptions
    lowest: float
    reduced: bool = False
    is_guess: bool = False

    @property
    def is_default(self) -> bool:
        """Whether the plan has to keep the default's promise. Given steps are taken as they are."""
        return self.options.steps is None and not self.is_guess


def count_forests(options: EstimatorOptions, has_known: bool = False) -> int:
    if options.steps is not None:
        return options.num_forests or FORESTS_BESIDE_GIVEN_STEPS
    # Each mask needs forests of its own, and steps gain more for their cost.
    return options.num_forests or (1 if has_known else FORESTS_BESIDE_CHOSEN_STEPS)


def takes_roots(summary: Summary, options: EstimatorOptions) -> bool:
    """Whether a node gets its root's value, and not its tree's mean."""
    return summary.directed or options.estimator == "root"


def steps_needed(demand: Demand) -> float:
    """Return the steps a side that leave an error near 1% on the hardest graphs."""
    summary, options, lowest, reduced, _ = demand
    if summary.has_known:
        # Longer walks average more known values, so the result shrinks beside a forest's noise.
        fit = STEPS_KNOWN_DIRECTED if summary.directed else STEPS_KNOWN
    elif summary.needs_plain_steps:
        fit = STEPS_DIRECTED
    else:
        fit = STEPS_REDUCED if reduced else STEPS_UNDIRECTED
    # The forests' noise grows as walks lengthen, hence the logarithm.
    steps = fit.constant - fit.per_log * math.log(lowest)
    steps /= lowest if summary.needs_plain_steps else math.sqrt(lowest)
    if summary.has_known:
        return math.ceil(steps) / 2
    if options.estimator == "root" and not summary.directed:
        steps *= STEPS_FACTOR_FOR_ROOTS
    least = LEAST_STEPS_REDUCED if reduced and not options.local else LEAST_STEPS
    steps = max(steps, least)
    if summary.has_negligible_q:
        steps *= STEPS_FACTOR_FOR_NEGLIGIBLE_Q
    return math.ceil(steps * (STEPS_FACTOR_FOR_LABELS if options.local else 1))


def make_plan(demand: Demand, relaxation: Relaxation | None = None) -> Plan:
    """Lay out a relaxation around the forests: by default a polynomial, which runs on any backend.

    Raise `WalksTooLongError` if that would take too many steps.
    """
    summary, options, lowest, reduced, _ = demand
    by_root = takes_roots(summary, options)
    num_forests = count_forests(options, summary.has_known)
    if options.steps == 0:
        return Plan(num_forests, _NO_STEPS, _NO_STEPS, by_root, centred=False, reduced=False)
    before = after = relaxation or _polynomial(demand)
    if isinstance(after, Sweeps) and not summary.directed:
        before, after = _led_by_steps(after, reduced)
    centred = not (options.local or summary.has_known)
    if forests_go_first(demand):
        return Plan(num_forests, _NO_STEPS, after, by_root, centred, reduced)
    plan = Plan(num_forests, before, after, by_root, centred, reduced)
    if not demand.is_default:
        return plan
    noise = NoiseModel(lowest, after.damping(lowest), by_root, summary.has_negligible_q)
    return plan._replace(noise=noise, extra=_one_round(after, summary))


# A forest divides the residual by the chance of absorption, and its rounding too. Below this
# chance, as where q is zero, the forests cannot carry a residual.
_LEAST_CHANCE_TO_CARRY = 1e-10


def forests_go_first(demand: Demand) -> bool:
    """Whether no step comes before the forests. Beside a tiny q, only rounds make steps safe."""
    summary = demand.summary
    carries = summary.least_absorption_prob > _LEAST_CHANCE_TO_CARRY and not summary.has_known
    return summary.has_negligible_q and not (demand.is_default and carries)


# Where some q is negligible the lowest eigenvalue is known less well, so the polynomial's interval
# starts at this share of the estimate.
_INTERVAL_SHARE_FOR_NEGLIGIBLE_Q = 0.7
# Eigenvalues of exactly 1 are common, and rounding must not carry them out of the interval.
_REDUCED_HIGHEST = 1.01
# From this many nodes and entries on, steps cost more than the checks between rounds.
_LEAST_SIZE_TO_HALVE = 30_000


def _polynomial(demand: Demand) -> Polynomial:
    """Return the steps of one side, or of both if the forests go first."""
    summary, options, lowest, reduced, _ = demand
    steps = options.steps or steps_needed(demand)
    if options.steps is None and steps > MOST_CHOSEN_STEPS:
        if demand.is_default:
            raise WalksTooLongError
        steps = MOST_CHOSEN_STEPS
    is_large = summary.directed and summary.size >= _LEAST_SIZE_TO_HALVE
    if is_large and demand.is_default and not (summary.has_negligible_q or options.local):
        # The count is for a cycle, on which noise only travels. On most graphs it also averages
        # out, and where it does not, the residual asks for the other half.
        steps = math.ceil(steps / 2)
    count = int(2 * steps if forests_go_first(demand) else steps)
    if summary.needs_plain_steps:
        return plain_steps(count)
    if summary.has_negligible_q:
        lowest *= _INTERVAL_SHARE_FOR_NEGLIGIBLE_Q
    gap = 0.0 if summary.has_known else summary.least_absorption_prob
    return accelerated_steps(count, lowest, _REDUCED_HIGHEST if reduced else 2.0 - gap)


# One sweep, and one more for each this many, gives way to a step before the forests.
_SWEEPS_FOR_EACH_STEP_BEFORE = 9
# Those steps damp the eigenvalues from this share of the highest upwards.
_ROUGH_SHARE_OF_SPECTRUM = 0.3


def _led_by_steps(sweeps: Sweeps, reduced: bool) -> tuple[Polynomial, Sweeps]:
    """Trade the first few sweeps for steps that damp the signal's rough part before the forests.

    The forests' noise is in proportion to what they average, and a rough signal is far larger than
    its own result. Over-relaxation would be slow to take that noise out again.
    """
    count = 1 + sweeps.num_products // _SWEEPS_FOR_EACH_STEP_BEFORE
    highest = _REDUCED_HIGHEST if reduced else 2.0
    steps = accelerated_steps(count, _ROUGH_SHARE_OF_SPECTRUM * highest, highest)
    kept = max(sweeps.num_products - count, LEAST_SWEEPS)
    return steps, Sweeps(sweeps.omegas[-kept:])


# Short rounds waste little on a column that nearly passes, but each ends with a residual.
_ROUNDS_FOR_EACH_SIDE = 3
_LEAST_STEPS_OF_A_ROUND = 3


def _one_round(after: Relaxation, summary: Summary) -> Relaxation:
    """Return the steps of one round. Accelerated ones would lose their gain in short stretches."""
    count = max(after.num_products // _ROUNDS_FOR_EACH_SIDE, _LEAST_STEPS_OF_A_ROUND)
    if isinstance(after, Polynomial) and summary.needs_plain_steps:
        return plain_steps(count)
    if isinstance(after, Sweeps) and summary.directed:
        # A probe vouches for over-relaxation only as far as it went, but Gauss-Seidel always gains.
        return Sweeps((1.0,) * count)
    return after
