"""`classify`: choose alpha, sigma and balance together, by how well they predict and by a prior.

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
from ..._checks.tensors import first_bad, to_array
from ..._graph import GraphLike
from ..._label_accuracy import Classification
from ..._runtime.docstrings import shares_arguments
from ..._runtime.executor import run_job
from ..._solve.prepared import prepare
from ..._solve.route import problem_on
from ..._torch.convert import as_matrix
from .classifier import Classifier, best_classes
from .functions import LabelOptions, label_propagation
from .leave_one_out import left_out_rows
from .scores import PLAIN, Variant, balanced, label_smoothing, masses_of_others
from .seeds import (
    check_num_classes,
    check_several_classes,
    count_all_classes,
    count_masked_classes,
)
from .selection import Scoring, check_scoring, score_of, validation_labels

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
# Probabilities that were rounded may exceed one by a little.
_HIGHEST_SCORE = 1.01
# The result's `options` hold these arguments too, where they were given.
_REPEATED = ("num_classes", "num_forests", "steps", "estimator", "tol", "directed", "seed")


@shares_arguments(label_propagation)
@torch.no_grad()
def classify(
    y: Tensor,
    edge_index: GraphLike,
    mask: Tensor | None = None,
    edge_weight: Tensor | None = None,
    *,
    val_mask: Tensor | None = None,
    scoring: Scoring = "accuracy",
    num_nodes: int | None = None,
    num_classes: int | None = None,
    num_forests: int | None = None,
    steps: int | None = None,
    estimator: str | None = None,
    tol: float | None = None,
    directed: bool | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Classification:
    """Classify the nodes by label propagation, and choose `alpha`, `sigma` and `balance` for it.

    It scores a few settings, and weighs those scores against a prior that favours `alpha=0.99`,
    `sigma=0` and `balance=True`. The prior is worth a few labels, so it decides only where the
    labels cannot tell. Labels outside the two masks play no part, except that a class that appears
    only there gets a column of zeros.

    Args:
        val_mask: The nodes to score on, as booleans or ids, and none of them in `mask`; `y` then
            needs a row for every node. Their labels are never propagated. By default each labelled
            node is scored with its own label left out.
        scoring: What to maximise, by scikit-learn's names: `"accuracy"`, the default;
            `"balanced_accuracy"`, the mean recall of the classes; `"roc_auc"`, the mean AUC of
            each class against the rest; or `"neg_log_loss"`. Or a function that takes the scored
            nodes' classes `[M]` and their probabilities `[M, num_classes]`, as tensors on the CPU,
            and returns a mean over those nodes, for which higher is better.
        mask: The nodes whose labels are used, as booleans or ids. It is needed if `y` has a label
            for every node.
        num_classes: The number of classes. By default, one more than the largest in `y`. It is
            needed if all labels are of one class.

    Returns:
        The `.classes` and their `.proba`, and the `.options` with which `RSFLabelPropagation`
        gives the same. Printing it shows the choice and its evidence.

    Examples:
        >>> import tg_rsf
        >>> from torch_geometric.datasets import KarateClub
        >>> data = KarateClub()[0]
        >>> result = tg_rsf.classify(data.y, data.edge_index, data.train_mask)
        >>> result.classes.shape, result.options["alpha"], result.evidence
        (torch.Size([34]), 0.99, 'prior')
    """
    name = check_scoring(scoring)
    settings = LabelOptions()
    settings._set_options(num_forests, steps, estimator, tol, directed, seed, progress)
    if settings.seed is None and settings._options().estimator:
        # All candidates share their forests, and the options can then repeat the result.
        settings.seed = int(settings._options().seed_bits()) % 2**31
    stated = check_num_classes(num_classes)
    count = stated or count_masked_classes(y, edge_index, mask, val_mask, num_nodes)
    settings._set_labelling(None, None, 0.5, count)
    settings._set_variant(leave_one_out=False, keep_labels=False, balance=True)
    classifier = settings._classifier(y, edge_index, mask, edge_weight, num_nodes)
    _check_task(classifier.seeds, has_mask=mask is not None)
    if count and not stated:
        check_several_classes(y, classifier.seeds)
        settings.num_classes = max(count, count_all_classes(y))

    found = search(classifier, y, val_mask, scoring)
    scores = found.classifier.scores()
    # The classes that appear only outside the masks have had no part so far.
    unseen = settings.num_classes - scores.size(1) if settings.num_classes else 0
    given = {key: getattr(settings, key) for key in _REPEATED if getattr(settings, key) is not None}
    return Classification(
        classes=best_classes(scores),
        proba=torch.nn.functional.pad(found.classifier.probabilities(scores), (0, unseen)),
        options=found.best._asdict() | given,
        candidates=[candidate._asdict() for candidate in found.scores],
        scores=torch.tensor(list(found.scores.values()), dtype=torch.float64, device="cpu"),
        scoring=name,
        evidence=found.evidence,
        num_scored=found.num_scored,
    )


def _check_task(seeds: Tensor, has_mask: bool) -> None:
    """Refuse labels that are no classes, or that leave nothing to predict."""
    values = to_array(seeds)
    if (too_high := values > _HIGHEST_SCORE).any():
        raise ValueError(
            f"'y' has {values.shape[1]} columns, which are read as the chances of as many classes, "
            f"but it holds {first_bad(values, too_high)}. If it is a table, pass the column of "
            "classes alone, in the order of the nodes. If it holds counts, divide each row by its "
            "sum."
        )
    if not has_mask and len(seeds) and seeds.any(dim=1).all():
        raise ValueError(
            "'mask' is not given, and 'y' has a label for every node, so there is nothing left to "
            "predict, and test labels would be used. Pass the training nodes as 'mask', such as "
            "data.train_mask, or set the other labels to -1."
        )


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
        return Search(best, best.applied_to(classifier), {}, "prior", 0)
    masses = classifier.seeds.sum(dim=0, dtype=torch.float32)
    # With as many labels in each class, `balance` changes no prediction.
    is_even = len(masses[masses > 0].unique()) == 1
    scores = {}
    for alpha, sigma in settings:
        rows = judge.scores(Candidate(alpha, sigma, False).applied_to(classifier))
        for balance in (True,) if is_even else (False, True):
            variant = judge.variant._replace(balance=balance)
            shares = classifier._replace(variant=variant).probabilities(rows[balance])
            score = score_of(scoring, judge.truth, rows[balance], shares)
            scores[Candidate(alpha, sigma, balance)] = score
    best = max(scores, key=lambda candidate: count * scores[candidate] - candidate.penalty())
    return Search(best, best.applied_to(classifier), scores, judge.name, count)
