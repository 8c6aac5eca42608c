"""From checked labels to predictions and a verdict.

`learn` fits the parts and stacks them. Classes without features are instead those of one label
propagation, so `calibrate` only turns its scores into chances, by the same stack.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logit

from ..._checks.tensors import to_array
from ..._runtime.arrays import Array
from ..labels import Candidate, Scoring, Search, score_of
from .learners import NUM_FOLDS, Kind, Task, folds_of
from .parts import Part, Sources, fit_parts
from .stack import MOST_SCORED, Evidence, Verdict, cross_validated, expected, fit_stack, judge
from .targets import Labelled

# Self-training, and the parts' scales, draw on this many nodes that have no label.
_UNLABELLED_SAMPLE = 4000
# In the logarithm of a class's share, this part of an even share is added, as some are zero.
_FLOOR_OF_SHARES = 0.1
# The prior's trust in the shares, in their logarithms and in their directions.
_TRUST_IN_VIEWS = np.array([0.0, 1.0, 1.0])
# Shares that differ by less than this are a tie, and a chance this much higher survives rounding.
_LEAST_LEAD = 1e-6
# Only the nodes of `val_mask` can have a class that no fitted node has.
_CHANCE_OF_AN_UNSEEN_CLASS = 1e-6


class Fit(NamedTuple):
    """Every node's chances or values, the parts' shares of the weight, and the verdict."""

    predictions: Array
    parts: dict[str, float]
    verdict: Verdict


def decisions(scoring: Scoring, kind: Kind, chances: Array, prior: Array) -> Array:
    """Return the booleans, or the scores whose highest, that do best under the scoring."""
    is_balanced = scoring == "balanced_accuracy"
    if kind == "labels":
        return chances > (prior if is_balanced else 0.5)
    return chances / np.where(prior > 0, prior, 1) if is_balanced else chances


def _score(scoring: Scoring, kind: Kind, truth: Array, chances: Array, chosen: Array) -> float:
    """Score some nodes' `chances` or values, and the `decisions` that were made of them."""
    if kind == "values":
        return 1 - float(np.square(truth - chances).mean() / (truth.var() or np.inf))
    if kind == "classes":
        return score_of(scoring, *map(torch.from_numpy, (truth, chosen, chances)))
    has = truth > 0
    if callable(scoring):
        return float(scoring(torch.from_numpy(has), torch.from_numpy(chances)))
    if scoring == "f1_micro":
        return float(2 * (has & chosen).sum() / max(has.sum() + chosen.sum(), 1))
    if scoring == "accuracy":
        return float((has == chosen).all(axis=1).mean())
    scores = []
    for c in np.flatnonzero(has.any(axis=0) & ~has.all(axis=0)):
        pairs = (
            np.column_stack([1.0 - each[:, c], each[:, c]]) for each in (truth, chances, chosen)
        )
        scores.append(_score(scoring, "classes", *pairs))
    if not scores:
        raise ValueError("The scored nodes all have the same labels. Pass some that differ.")
    return float(np.mean(scores))


def _judge(
    scoring: Scoring, kind: Kind, truth: Array, guesses: dict[str, tuple[Array, Array]]
) -> Verdict:
    def scorer(chances: Array, chosen: Array) -> Callable[[Array], float]:
        return lambda places: _score(scoring, kind, truth[places], chances[places], chosen[places])

    return judge(truth, {name: scorer(*guess) for name, guess in guesses.items()})


def _shares(names: list[str], weights: Array) -> dict[str, float]:
    return dict(zip(names, (weights / (weights.sum() or 1)).tolist(), strict=True))


def _scaled(part: Part, kind: Kind) -> Part:
    """Give a part a mean square of one, so that the prior on its weight has one meaning."""
    rows = part.rows - part.rows.mean(axis=1, keepdims=True) if kind == "classes" else part.rows
    size = float(np.sqrt(np.square(rows).mean(dtype=np.float64)))
    factor = 1 / size if size > 1e-20 else 0.0
    return part._replace(rows=factor * rows, predict=lambda: factor * part.predict())


def _task(sources: Sources, kind: Kind, fitted: Labelled, guiding: Labelled) -> Task:
    labelled = np.concatenate([fitted.nodes, guiding.nodes])
    is_free = np.ones(sources.graph.num_nodes, bool)
    is_free[labelled] = False
    sample = sources.random.permutation(np.flatnonzero(is_free))[:_UNLABELLED_SAMPLE]
    targets = np.vstack([fitted.truth, guiding.truth]) - fitted.truth.mean(axis=0)
    if kind == "labels":
        # The same change of a rare label's chance is a larger one of its odds.
        spread = fitted.truth.std(axis=0)
        targets /= np.where(spread > 0, spread, 1)
    return Task(kind, np.append(labelled, sample), len(fitted.nodes), targets.astype(np.float32))


def _offset(kind: Kind, prior: Array, num_labels: int) -> Array:
    """Return the linear predictor that gives every node the fitted labels' mean."""
    if kind == "classes":
        return np.log(np.maximum(prior, _CHANCE_OF_AN_UNSEEN_CLASS))
    return logit(prior.clip(0.5 / num_labels, 1 - 0.5 / num_labels)) if kind == "labels" else prior


def _can_be_scored(kind: Kind, fitted: Labelled, guiding: Labelled) -> Array:
    """Flag the fitted nodes, and then the guiding ones, that other labels can predict."""
    flags = np.full(len(fitted.nodes), len(fitted.nodes) > 1)
    if kind == "classes":
        has = fitted.truth > 0
        flags = (has & (has.sum(axis=0) > 1)).any(axis=1)
        # Within one class, the best score would go to whatever predicts that class everywhere.
        flags &= len(np.unique(fitted.truth[flags].argmax(axis=1))) > 1
    return np.append(flags, np.ones(len(guiding.nodes), bool))


def learn(
    sources: Sources, kind: Kind, fitted: Labelled, guiding: Labelled, scoring: Scoring
) -> Fit:
    """Fit parts on the `fitted` labels, and weigh them by those and the `guiding` ones.

    Values must be one standardised column.
    """
    fitted = fitted.select(sources.random.permutation(len(fitted.nodes)))
    task = _task(sources, kind, fitted, guiding)
    parts = [_scaled(part, kind) for part in fit_parts(sources, task)]

    scored = sources.random.permutation(np.flatnonzero(_can_be_scored(kind, fitted, guiding)))
    labelled = np.vstack([fitted.truth, guiding.truth])
    truth = labelled[scored]
    prior = fitted.truth.mean(axis=0)
    offset = _offset(kind, prior, task.num_fitted)
    rows = np.stack([part.rows[scored] for part in parts])
    evidence = Evidence(kind, truth, rows, offset, np.array([part.trust for part in parts]))
    stack = fit_stack(evidence)
    left_out = cross_validated(evidence)

    linear = np.tile(stack.bias.astype(np.float32), (sources.graph.num_nodes, 1))
    for weight, part in zip(stack.weights.tolist(), parts, strict=True):
        sources.executor.check()
        if weight:
            linear += weight * part.predict()
    own = task.nodes[: task.num_fitted]
    linear[own] = stack.linear(np.stack([part.rows[: task.num_fitted] for part in parts]))
    linear[task.nodes[scored]] = left_out

    few = evidence.of(slice(MOST_SCORED))
    # The fitted labels are often balanced by design, so the guiding ones count for this rival too.
    constant = _offset(kind, labelled.mean(axis=0), len(labelled))
    rivals = {"all": left_out, "constant": np.tile(constant, (len(few.truth), 1))}
    for name in ("features", "labels"):
        if any(members := [part.baseline == name for part in parts]):
            rivals[name] = cross_validated(few.among(members))
    chances = {name: expected(kind, each) for name, each in rivals.items()}
    guesses = {name: (p, decisions(scoring, kind, p, prior)) for name, p in chances.items()}
    shares = _shares([part.name for part in parts], stack.weights)
    return Fit(expected(kind, linear), shares, _judge(scoring, kind, truth, guesses))


def _as_shares(scores: Array) -> Array:
    """Scale rows to sum to one. A row that no label reaches becomes even."""
    total = scores.sum(axis=1, keepdims=True, dtype=np.float64)
    return np.where(total > 0, scores / np.where(total > 0, total, 1), 1 / scores.shape[1])


def _views_of(scores: Array) -> dict[str, Array]:
    """Return centred forms of the scores, each of which keeps the order of a row's classes."""
    even = 1 / scores.shape[1]
    shares = (_as_shares(scores) - even).astype(np.float32)
    logs = np.log(shares + np.float32(even * (1 + _FLOOR_OF_SHARES)))
    lengths = np.linalg.norm(shares, axis=1, keepdims=True)
    return {
        "shares of the propagated labels": shares,
        "their logarithms": logs - logs.mean(axis=1, keepdims=True),
        "their directions": shares / np.maximum(lengths, _LEAST_LEAD),
    }


def _nested_choice(
    found: Search, truth: Array, rows: dict[Candidate, Array], scoring: Scoring
) -> Array:
    """Return each fold's scores under the candidate that the other folds choose.

    The best of many candidates owes a little to luck, which would flatter its own score.
    """
    out = rows[found.best].copy()
    fold = folds_of(truth)
    for k in range(min(NUM_FOLDS, len(fold)) if len(fold) > 1 else 0):

        def merit(candidate: Candidate, others: Array = fold != k) -> float:
            scores = rows[candidate][others]
            score = _score(scoring, "classes", truth[others], _as_shares(scores), scores)
            return found.num_scored * score - candidate.penalty()

        # A score such as the AUC is undefined if the fold takes a whole class along.
        with suppress(ValueError):
            out[fold == k] = rows[max(rows, key=merit)][fold == k]
    return out


def _with_on_top(chances: Array, scores: Array) -> Array:
    """Return the nearest chances in which the class of each row's highest score leads."""
    best = scores.argmax(axis=1)
    rows = np.flatnonzero(scores.any(axis=1) & (chances.argmax(axis=1) != best))
    own = chances[rows, best[rows]][:, None]
    ranked = -np.sort(-chances[rows], axis=1)
    # The class shares evenly with as many of those above it as raises it the most.
    level = ((own + ranked.cumsum(axis=1)) / np.arange(2, ranked.shape[1] + 2)).max(axis=1)
    chances[rows] = np.minimum(chances[rows], level[:, None])
    chances[np.arange(len(best)), best] *= 1 + _LEAST_LEAD * scores.any(axis=1)
    chances[rows, best[rows]] = level * (1 + _LEAST_LEAD)
    return chances / chances.sum(axis=1, keepdims=True)


def calibrate(found: Search, is_seen: Array, scores: Array, prior: Array, scoring: Scoring) -> Fit:
    """Turn all nodes' `scores` under the best candidate into chances, and judge its classes.

    The scores and the chances have columns only for the classes that `is_seen` flags.
    """
    shuffled = np.ix_(np.random.default_rng(0).permutation(len(found.truth)), is_seen)
    truth = _as_shares(to_array(found.truth)[shuffled])
    by_candidate = {each: to_array(rows)[shuffled] for each, rows in found.rows.items()}
    prior = prior[is_seen]
    views = _views_of(scores)
    held_out = _views_of(by_candidate.get(found.best, scores[:0]))
    # A few rows near the labels can be far longer than the rest, so the median sets the scale.
    is_reached = scores.any(axis=1)
    medians = [np.median(view[is_reached].std(axis=1)) or 1.0 for view in views.values()]
    sizes = np.array(medians, np.float32)[:, None, None]
    offset = _offset("classes", prior, 1)
    rows = np.stack(list(held_out.values())) / sizes
    evidence = Evidence("classes", truth, rows, offset, _TRUST_IN_VIEWS)
    stack = fit_stack(evidence)
    chances = expected("classes", stack.linear(np.stack(list(views.values())) / sizes))
    # The biases make up for balanced scores, and so would mislead where there are no scores.
    chances[~is_reached] = prior
    if scoring == "accuracy":
        chances = _with_on_top(chances, scores)

    constant = np.tile(truth.mean(axis=0) if len(truth) else prior, (len(truth), 1))
    guesses = {"all": (constant, constant), "constant": (constant, constant)}
    if found.rows:
        left_out = expected("classes", cross_validated(evidence))
        guesses["all"] = left_out, _nested_choice(found, truth, by_candidate, scoring)
    verdict = _judge(scoring, "classes", truth, guesses)
    verdict.baselines["labels"] = verdict.score
    return Fit(chances, _shares(list(views), stack.weights), verdict)
