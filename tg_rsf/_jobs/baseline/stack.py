"""Weigh the parts against each other, and say how well that should do on other nodes.

The stack is a generalised linear model of the parts' left-out predictions: a softmax for classes,
a logistic function for several labels, and a sum for values. So it calibrates the result too. Its
weights cannot be negative, as the others' labels are always a little short of a node's own, and a
negative weight could learn that. A prior decides where labels are few.

The stack itself is cross-validated, so no prediction that is scored has seen its node's label.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, softmax

from ..._runtime.arrays import Array
from .learners import NUM_FOLDS, Kind, folds_of

# Without evidence the weights sum to this, for parts that are scaled to a mean square of one.
_USUAL_TOTAL = {"classes": 1.8, "labels": 0.5, "values": 0.5}
# The precisions of the normal priors on a weight, and on a column's bias.
_PRECISION_OF_WEIGHTS = 10.0
_PRECISION_OF_BIASES = 10.0
# A few weights need no more than this many targets, or rows, to be fitted.
_MOST_ENTRIES = 60_000
_LEAST_ROWS = 2000
# A score rests on this many nodes at most, which leaves it within half a point.
MOST_SCORED = 20_000
# Its standard error comes from leaving out each of this many groups.
_JACKKNIFE_GROUPS = 20


class Evidence(NamedTuple):
    """The `truth` of some labelled nodes, and each part's left-out `rows` for them, `[P, M, C]`.

    `offset` is the linear predictor of a constant guess, and `trust` the prior's shares.
    """

    kind: Kind
    truth: Array
    rows: Array
    offset: Array
    trust: Array

    def among(self, parts: Sequence[bool]) -> "Evidence":
        return self._replace(rows=self.rows[list(parts)], trust=self.trust[list(parts)])

    def of(self, nodes: Array | slice) -> "Evidence":
        return self._replace(truth=self.truth[nodes], rows=self.rows[:, nodes])


class Stack(NamedTuple):
    weights: Array
    bias: Array

    def linear(self, rows: Array) -> Array:
        return np.tensordot(self.weights.astype(rows.dtype), rows, 1) + self.bias


def expected(kind: Kind, linear: Array) -> Array:
    """Turn linear predictors into chances, or leave them as values."""
    if kind == "classes":
        return softmax(linear, axis=1)
    return expit(linear) if kind == "labels" else linear


def _loss(kind: Kind, linear: Array, truth: Array) -> tuple[float, Array]:
    """Return the negative log-likelihood and its gradient. The arrays have a column for a node."""
    if kind == "classes":
        linear = linear - linear.max(axis=0)
        odds = np.exp(linear)
        total = odds.sum(axis=0)
        return np.log(total).sum() - np.vdot(truth, linear), odds / total - truth
    if kind == "labels":
        return np.logaddexp(0, linear).sum() - np.vdot(truth, linear), expit(linear) - truth
    errors = linear - truth
    return np.vdot(errors, errors), 2 * errors


def fit_stack(evidence: Evidence) -> Stack:
    """Return the most probable weights and biases. The nodes must be in a random order."""
    count, _, width = evidence.rows.shape
    most = max(_MOST_ENTRIES // width, _LEAST_ROWS)
    truth = np.ascontiguousarray(evidence.truth[:most].T, np.float64)
    rows = evidence.rows[:, :most].transpose(0, 2, 1).astype(np.float64, order="C")
    rows = rows.reshape(count, truth.size)
    usual = _USUAL_TOTAL[evidence.kind] * evidence.trust / evidence.trust.sum()
    centre = np.concatenate([usual, evidence.offset])
    precision = np.repeat([_PRECISION_OF_WEIGHTS, _PRECISION_OF_BIASES], [count, width])
    # In these units the loss curves about equally in all parameters, which saves iterations.
    unit = 1 / np.sqrt(precision + np.repeat([0.3, 0.3 / width], [count, width]) * truth.shape[1])

    def objective(scaled: Array) -> tuple[float, Array]:
        point = unit * scaled
        linear = (point[:count] @ rows).reshape(truth.shape) + point[count:, None]
        loss, slope = _loss(evidence.kind, linear, truth)
        gradient = np.concatenate([rows @ slope.ravel(), slope.sum(axis=1)])
        pull = precision * (point - centre)
        return loss + pull @ (point - centre) / 2, unit * (gradient + pull)

    bounds = [(0, None)] * count + [(None, None)] * width
    limits = {"gtol": 0.02, "ftol": 1e-7, "maxiter": 100}
    found = minimize(objective, centre / unit, jac=True, bounds=bounds, options=limits)
    return Stack(*np.split(unit * found.x, [count]))


def cross_validated(evidence: Evidence) -> Array:
    """Return each node's linear predictor from a stack that was fitted on the other folds."""
    out = np.empty(evidence.truth.shape)
    fold = folds_of(evidence.truth)
    for k in range(min(NUM_FOLDS, len(fold))):
        stack = fit_stack(evidence.of(np.flatnonzero(fold != k)[:_MOST_ENTRIES]))
        out[fold == k] = stack.linear(evidence.rows[:, fold == k])
    return out


class Verdict(NamedTuple):
    """A score and its rivals'. Its gain is over the best rival that does without the graph."""

    score: float
    stderr: float
    gain_stderr: float
    baselines: dict[str, float]
    num_scored: int

    @staticmethod
    def unknown(rivals: Iterable[str]) -> "Verdict":
        return Verdict(math.nan, math.nan, math.nan, dict.fromkeys(rivals, math.nan), 0)

    @staticmethod
    def mean(verdicts: Sequence["Verdict"]) -> "Verdict":
        """Average over targets. Their errors may go together, so the standard errors stay whole."""
        score, stderr, gain_stderr = np.mean([each[:3] for each in verdicts], axis=0).tolist()
        names = verdicts[0].baselines
        baselines = {name: fmean(each.baselines[name] for each in verdicts) for name in names}
        return Verdict(score, stderr, gain_stderr, baselines, max(v.num_scored for v in verdicts))


def judge(truth: Array, scorers: dict[str, Callable[[Array], float]]) -> Verdict:
    """Compare the scorer `"all"` with the others. Each scores the nodes at the given places."""
    count = min(len(truth), MOST_SCORED)
    if not count:
        return Verdict.unknown(name for name in scorers if name != "all")
    scores = {name: scorer(np.arange(count)) for name, scorer in scorers.items()}
    score = scores.pop("all")
    rival = max((name for name in scores if name != "labels"), key=scores.__getitem__)
    group = folds_of(truth[:count], _JACKKNIFE_GROUPS)
    repeats = []
    for k in range(min(_JACKKNIFE_GROUPS, count) if count > 1 else 0):
        # A score such as the AUC is undefined for the few groups that take a whole class along.
        with suppress(ValueError):
            own, other = (scorers[name](np.flatnonzero(group != k)) for name in ("all", rival))
            repeats.append((own, own - other))
    variance = (len(repeats) - 1) * np.var(repeats, axis=0) if repeats else np.zeros(2)
    # A few labels that all come out right show no spread, but one more could come out wrong.
    stderr, gain_stderr = np.sqrt(variance + 1 / count**2).tolist()
    return Verdict(score, stderr, gain_stderr, scores, count)
