"""Choose alpha, sigma and balance together, by how well they predict and by a prior.

Each candidate is scored on validation nodes, or on the labelled nodes with their own labels left
out. The candidates share the graph, its elimination and the seed. `balance` only scales the columns
of the scores, so it needs no propagation of its own.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks.strength import check_solver_range
from ..._checks.tensors import to_array
from ..._runtime.executor import run_job
from ..._solve.prepared import prepare
from ..._solve.route import problem_on
from ..._torch.convert import as_matrix
from .classifier import Classifier
from .leave_one_out import left_out_rows
from .scores import PLAIN, Variant, balanced, label_smoothing, masses_of_others
from .selection import Scoring, score_of, validation_labels

# The pairs of alpha and sigma to try, each with and without balance. These and the prior were fixed
# on cora, amazon_photo and coauthor_cs; `benchmarks/classify.py` reports the rest.
_SETTINGS = ((0.5, 0.0), (0.8, 0.0), (0.95, 0.0), (0.99, 0.0), (0.9, 0.5))
# The prior is centred on this alpha, with sigma = 0 and balance, which suit few labels.
_PRIOR_ALPHA = 0.98
# A candidate loses this many rightly predicted labels for each squared unit of ln(1 - alpha) from
# there, for each unit of sigma, and for going without balance.
_PENALTY_OF_ALPHA = 0.2
_PENALTY_OF_SIGMA = 2.0
_PENALTY_OF_NO_BALANCE = 1.5
# The scores of this many nodes at most are kept for each candidate.
_MOST_KEPT_ROWS = 20_000


class Candidate(NamedTuple):
    alpha: float
    sigma: float
    balance: bool

    def penalty(self) -> float:
        """Return the prior's doubt in it, as a number of rightly predicted labels."""
        distance = math.log((1 - self.alpha) / (1 - _PRIOR_ALPHA))
        return (
            _PENALTY_OF_ALPHA * distance**2
            + _PENALTY_OF_SIGMA * self.sigma
            + _PENALTY_OF_NO_BALANCE * (not self.balance)
        )

    def applied_to(self, classifier: Classifier) -> Classifier:
        return classifier._replace(
            smoothing=label_smoothing(self.alpha, None, self.sigma),
            variant=classifier.variant._replace(balance=self.balance),
        )


class Search(NamedTuple):
    """The best candidate and its classifier, the score of each, and what they were scored on.

    For the scored nodes, or an even sample of many, `truth` has the labels and `rows` the scores
    that each candidate gives them.
    """

    best: Candidate
    classifier: Classifier
    scores: dict[Candidate, float]
    evidence: str
    num_scored: int
    truth: Tensor
    rows: dict[Candidate, Tensor]


class _Validation:
    """Scores the nodes of `val_mask`, from all the labels of `mask`."""

    name = "val_mask"

    def __init__(self, classifier: Classifier, y: Any, val_mask: Any) -> None:
        self.nodes, self.truth = validation_labels(y, val_mask, classifier.seeds)
        self.variant = classifier.variant

    def scores(self, classifier: Classifier) -> dict[bool, Tensor]:
        """Return the nodes' scores without `balance` and with it."""
        plain = classifier._replace(variant=PLAIN).scores()[self.nodes]
        return {False: plain, True: balanced(plain, classifier.seeds, self.variant)}


class _LeftOut:
    """Scores each labelled node from all the other labels."""

    name = "leave-one-out"

    def __init__(self, classifier: Classifier) -> None:
        labelled = classifier.seeds.any(dim=1).nonzero().flatten()
        labels = classifier.seeds[labelled]
        masses = masses_of_others(labels)
        # The only label of a class cannot be predicted from the others.
        scored = ((labels > 0) & (masses > 0)).any(dim=1)
        if scored.any() and len(labels[scored].argmax(dim=1).unique()) < 2:
            # Within one class, the best score would go to whatever predicts that class everywhere.
            scored[:] = False
        self.nodes = labelled[scored]
        self.truth = labels[scored]
        self.variant = Variant(torch.ones_like(self.truth, dtype=torch.bool), leave_one_out=True)
        self._labels = to_array(labelled), as_matrix(labels)
        self._scored = to_array(scored)
        self._masses = torch.where(masses > 0, masses, 1)[scored]

    def scores(self, classifier: Classifier) -> dict[bool, Tensor]:
        """Return the nodes' scores without `balance` and with it."""
        graph = classifier.graph._cache
        options = classifier.options
        strength = classifier.smoothing.strength(len(classifier.seeds))
        prepared = prepare(graph, strength, options.accuracy)
        job = partial(left_out_rows, prepared, *self._labels, int(options.seed_bits()), "rough")
        rows, far = run_job(job, graph.topology.size, options.progress)
        rows[far.nodes] = far.shares
        plain = torch.from_numpy(np.maximum(rows[self._scored], 0)).to(self._masses.device)
        return {False: plain, True: plain / self._masses}


def _is_in_solver_range(classifier: Classifier) -> bool:
    """Whether the solver can take these degrees. It takes most where sigma is one half."""
    strength = classifier.smoothing.strength(len(classifier.seeds))
    try:
        check_solver_range(problem_on(classifier.graph._cache, strength).setup.system, strength)
    except ValueError:
        return False
    return True


def _settings(classifier: Classifier, tries_all: bool) -> list[tuple[float, float]]:
    """Return the pairs of alpha and sigma to try: the usual few, or all that their values form."""
    alphas, sigmas = (sorted(set(values)) for values in zip(*_SETTINGS, strict=True))
    is_weighted = classifier.graph._topology.matrix.weights.size > 0
    uneven = Candidate(*_SETTINGS[0], balance=True).applied_to(classifier)
    if is_weighted and not _is_in_solver_range(uneven):
        return [(alpha, 0.5) for alpha in alphas]
    if tries_all:
        return [(alpha, sigma) for sigma in sigmas for alpha in alphas]
    return list(_SETTINGS)


def search(classifier: Classifier, y: Any, val_mask: Any, scoring: Scoring) -> Search:
    """Score the candidates on `val_mask`, or without one on the labels themselves."""
    judge = _LeftOut(classifier) if val_mask is None else _Validation(classifier, y, val_mask)
    # Validation needs no columns for folds, so twice the settings take no longer.
    settings = _settings(classifier, tries_all=val_mask is not None)
    count = len(judge.nodes)
    if not count or not classifier.seeds.any():
        best = min((Candidate(*setting, True) for setting in settings), key=Candidate.penalty)
        return Search(best, best.applied_to(classifier), {}, "prior", 0, judge.truth[:0], {})
    masses = classifier.seeds.sum(dim=0, dtype=torch.float32)
    # With as many labels in each class, `balance` changes no prediction.
    is_even = len(masses[masses > 0].unique()) == 1
    scores = {}
    kept_rows = {}
    kept = slice(None, None, math.ceil(count / _MOST_KEPT_ROWS))
    for alpha, sigma in settings:
        rows = judge.scores(Candidate(alpha, sigma, False).applied_to(classifier))
        for balance in (True,) if is_even else (False, True):
            variant = judge.variant._replace(balance=balance)
            shares = classifier._replace(variant=variant).probabilities(rows[balance])
            score = score_of(scoring, judge.truth, rows[balance], shares)
            scores[Candidate(alpha, sigma, balance)] = score
            kept_rows[Candidate(alpha, sigma, balance)] = rows[balance][kept].contiguous()
    best = max(scores, key=lambda candidate: count * scores[candidate] - candidate.penalty())
    chosen = best.applied_to(classifier)
    return Search(best, chosen, scores, judge.name, count, judge.truth[kept], kept_rows)
