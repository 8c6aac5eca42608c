"""Choose alpha, sigma and balance together, by how well they predict labels and by a prior.

The candidates share the graph, its elimination, the folds and the search for the nearest labels.
`balance` only scales the columns of the scores, so it needs no propagation of its own.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..._checks.tensors import to_array
from ..._runtime import tuning
from .classes import Classifier, Reach
from .scores import PLAIN, Variant, balanced, label_smoothing
from .selection import Scoring, score_of, validation_labels


class Candidate(NamedTuple):
    alpha: float
    sigma: float
    balance: bool

    def penalty(self) -> float:
        """Return the prior's doubt in it, as a number of rightly predicted labels."""
        distance = math.log((1 - self.alpha) / (1 - tuning.PRIOR_ALPHA))
        return (
            tuning.PENALTY_OF_ALPHA * distance**2
            + tuning.PENALTY_OF_SIGMA * self.sigma
            + tuning.PENALTY_OF_NO_BALANCE * (not self.balance)
        )

    def applied_to(self, classifier: Classifier) -> Classifier:
        return classifier._replace(
            smoothing=label_smoothing(self.alpha, None, self.sigma),
            variant=classifier.variant._replace(balance=self.balance),
        )


class Search(NamedTuple):
    """The best candidate and its classifier, the score of each, and what they were scored on."""

    best: Candidate
    classifier: Classifier
    scores: dict[Candidate, float]
    evidence: str
    num_scored: int


class _Validation:
    """Scores the nodes of `val_mask`, from all the labels of `mask`."""

    name = "val_mask"

    def __init__(self, classifier: Classifier, y: Any, val_mask: Any) -> None:
        self.nodes, self.truth = validation_labels(y, val_mask, classifier.seeds)
        self.variant = classifier.variant

    def scores(self, classifier: Classifier, reach: Reach) -> dict[bool, Tensor]:
        """Return the nodes' scores without `balance` and with it."""
        plain = classifier._replace(variant=PLAIN).scores(to_array(self.nodes), reach)
        return {False: plain, True: balanced(plain, classifier.seeds, self.variant)}


class _LeftOut:
    """Scores each labelled node without its own label.

    Each class's labels are dealt into a few folds, and each fold gets a column. A node takes every
    column but those that hold its label. Where a class has no more labels than there are folds,
    that is leave-one-out. Otherwise the class's other folds stand in for all its other labels.
    """

    name = "leave-one-out"

    def __init__(self, classifier: Classifier) -> None:
        seeds = classifier.seeds
        nodes = np.flatnonzero(to_array((seeds > 0).any(dim=1)))
        labels, num_classes = to_array(seeds[nodes]).astype(np.float64), max(seeds.size(1), 1)
        num_folds = max(tuning.SEARCH_COLUMNS // num_classes, tuning.LEAST_SEARCH_FOLDS)
        has_class = labels > 0
        # The columns are the pairs of class and fold that hold a label.
        pairs = np.arange(labels.shape[1]) * num_folds + (has_class.cumsum(0) - 1) % num_folds
        used, column = np.unique(pairs[has_class], return_inverse=True)
        dealt = np.zeros((len(nodes), len(used)))
        dealt[has_class.nonzero()[0], column] = labels[has_class]
        self._columns = seeds.new_zeros(len(seeds), len(used))
        self._columns[nodes] = torch.from_numpy(dealt).to(seeds)
        self._class_of = scipy.sparse.csr_array(
            (np.ones(len(used)), (np.arange(len(used)), used // num_folds)),
            shape=(len(used), labels.shape[1]),
        )

        # The only label of a class cannot be predicted from the others.
        scored = (has_class & (has_class.sum(axis=0) > 1)).any(axis=1)
        if len(np.unique(labels[scored].argmax(axis=1) if scored.any() else [])) < 2:
            # Within one class, the best score would go to whatever predicts that class everywhere.
            scored[:] = False
        self.nodes, self.truth = nodes[scored], torch.from_numpy(labels[scored])
        self.variant = Variant(torch.ones_like(seeds[self.nodes], dtype=torch.bool), True)
        self._is_other = dealt[scored] == 0
        self._mass_seen = (self._is_other * dealt.sum(axis=0)) @ self._class_of
        self._mass_of_others = labels.sum(axis=0) - labels[scored]

    def scores(self, classifier: Classifier, reach: Reach) -> dict[bool, Tensor]:
        """Return the nodes' scores without `balance` and with it."""
        folded = classifier._replace(seeds=self._columns, variant=PLAIN)
        columns = to_array(folded.scores(self.nodes, reach)).astype(np.float64)
        sums = (columns * self._is_other) @ self._class_of
        means = sums / np.where(self._mass_seen > 0, self._mass_seen, 1)
        plain = means * self._mass_of_others
        return {False: torch.from_numpy(plain), True: torch.from_numpy(means)}


def _settings(classifier: Classifier, tries_all: bool) -> list[tuple[float, float]]:
    """Return the pairs of alpha and sigma to try: the usual few, or all that their values form."""
    alphas, sigmas = (sorted(set(values)) for values in zip(*tuning.SEARCHED_SETTINGS, strict=True))
    if not Candidate(tuning.PRIOR_ALPHA, 0.0, True).applied_to(classifier).is_in_solver_range():
        return [(alpha, 0.5) for alpha in alphas]
    if tries_all:
        return [(alpha, sigma) for sigma in sigmas for alpha in alphas]
    return list(tuning.SEARCHED_SETTINGS)


def search(classifier: Classifier, y: Any, val_mask: Any, scoring: Scoring) -> Search:
    """Score the candidates on `val_mask`, or without one on the labels themselves."""
    judge = _LeftOut(classifier) if val_mask is None else _Validation(classifier, y, val_mask)
    # Validation needs no columns for folds, so twice the settings take no longer.
    count, scores, settings = len(judge.nodes), {}, _settings(classifier, val_mask is not None)
    if not count or not classifier.seeds.any():
        best = min((Candidate(*setting, True) for setting in settings), key=Candidate.penalty)
        return Search(best, best.applied_to(classifier), {}, "prior", 0)
    masses, reach = classifier.seeds.sum(dim=0, dtype=torch.float32), classifier.reach()
    # With as many labels in each class, `balance` changes no prediction.
    is_even = len(masses[masses > 0].unique()) == 1
    for alpha, sigma in settings:
        rows = judge.scores(Candidate(alpha, sigma, False).applied_to(classifier), reach)
        for balance in (True,) if is_even else (False, True):
            variant = judge.variant._replace(balance=balance)
            shares = classifier._replace(variant=variant).probabilities(
                rows[balance].to(masses.device)
            )
            score = score_of(scoring, judge.truth, rows[balance], shares)
            scores[Candidate(alpha, sigma, balance)] = score
    best = max(scores, key=lambda candidate: count * scores[candidate] - candidate.penalty())
    return Search(best, best.applied_to(classifier), scores, judge.name, count)
