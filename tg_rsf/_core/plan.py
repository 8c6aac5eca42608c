"""Choose the forests and the steps from the graph and q. Never from x, which would bias them."""

import math
import warnings
from dataclasses import dataclass

from .conditioning import is_lopsided, typical_stop
from .estimator import Plan
from .polynomial import accelerated_steps, plain_steps
from .system import System
from .team import Team

# Doubling the forests gains less than the products that cost as much. Four still give error bars.
_FORESTS_BESIDE_CHOSEN_STEPS = 4
_FORESTS_BESIDE_GIVEN_STEPS = 8
_MOST_CHOSEN_STEPS = 2000
# Eigenvalues of exactly 1 are common, and rounding must not carry them out of the interval.
_REDUCED_HIGHEST = 1.01
# On fewer nodes and entries, a graph that is used once would not repay the elimination.
LEAST_SIZE_TO_REDUCE = 30_000


@dataclass(frozen=True)
class Sampling:
    """How to work: the options that all functions and classes share, and those of `exact`.

    `local` is for labels, whose tiny scores far from any label still decide a class. It keeps
    each error near its cause, and takes more steps.
    """

    num_forests: int | None = None
    steps: int | None = None
    estimator: str | None = None
    tol: float | None = None
    directed: bool | None = None
    progress: bool = True
    local: bool = False
    fallback_tol: float = 0.0
    max_iter: int | None = None

    @property
    def samples(self) -> bool:
        return self.tol is None or self.num_forests is not None or self.steps is not None

    @property
    def centres(self) -> bool:
        return self.steps != 0 and not self.local


def reduces(size: int, lopsided: bool, sampling: Sampling) -> bool:
    """Whether to work on the kept nodes alone, in a graph of `size` nodes and entries.

    An eliminated node passes its value to its neighbours, and forests cannot carry that where q is
    zero. The solver that follows an opening round works on all nodes.
    """
    by_tree = not sampling.directed and sampling.estimator != "root"
    return by_tree and not lopsided and sampling.tol is None and size >= LEAST_SIZE_TO_REDUCE


def _chosen_steps(stop: float, lopsided: bool, reduced: bool, sampling: Sampling) -> int:
    """Steps for an error near 1% on the hardest graphs: paths, grids and, directed, cycles."""
    # The forests' noise grows as walks lengthen, hence the logarithms.
    if sampling.directed:
        steps = (1.3 - 0.4 * math.log(stop)) / stop
    elif reduced:
        steps = (0.8 - 0.06 * math.log(stop)) / math.sqrt(stop)
    else:
        steps = (0.9 - 0.135 * math.log(stop)) / math.sqrt(stop)
        steps *= 1.4 if sampling.estimator == "root" else 1.0
    # With fewer, a small graph's error varies too much from seed to seed, and labels do not reach.
    steps = max(steps, 2.0 if reduced and not sampling.local else 3.0)
    needed = math.ceil(steps * (1.5 if lopsided else 1.0) * (2.0 if sampling.local else 1.0))
    if needed > _MOST_CHOSEN_STEPS and sampling.tol is None:
        warnings.warn(
            f"The error may be far above its usual 1%: this graph and 'q' (or 'alpha') call for "
            f"about {needed} steps, and the default stops at {_MOST_CHOSEN_STEPS}. Raise 'steps', "
            "or set 'tol'.",
            RuntimeWarning,
            stacklevel=2,
        )
    return min(needed, _MOST_CHOSEN_STEPS)


def plan_for(
    stop: float, least_stop: float, lopsided: bool, sampling: Sampling, reduced: bool = False
) -> Plan:
    """The plan for a system with this typical and least chance of stopping."""
    by_root = bool(sampling.directed) or sampling.estimator == "root"
    steps, num_forests = sampling.steps, sampling.num_forests or _FORESTS_BESIDE_GIVEN_STEPS
    if steps is None:
        steps = _chosen_steps(stop, lopsided, reduced, sampling)
        num_forests = sampling.num_forests or _FORESTS_BESIDE_CHOSEN_STEPS
    # Forests cannot carry a residual where q is zero, so there they go first.
    count = 2 * steps if lopsided else steps
    if sampling.directed:
        after = plain_steps(count)
    else:
        highest = _REDUCED_HIGHEST if reduced else 2.0 - least_stop
        after = accelerated_steps(count, stop * (0.7 if lopsided else 1.0), highest)
    return Plan(num_forests, () if lopsided else after, after, by_root, sampling.centres, reduced)


def make_plan(system: System, sampling: Sampling, team: Team) -> Plan:
    if sampling.steps == 0:
        return plan_for(1.0, 1.0, False, sampling)
    lopsided = is_lopsided(system)
    reduced = reduces(system.adjacency.size, lopsided, sampling)
    stop = typical_stop(system, team, reduced)
    return plan_for(stop, system.least_stop, lopsided, sampling, reduced)
