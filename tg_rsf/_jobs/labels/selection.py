"""Score the predictions that an option gives, and choose the best of several."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._checks.nodes import as_mask, masked_nodes
from ..._checks.options import check_candidates, warn_at_edge, warn_of_tie
from ..._checks.tensors import to_array
from ..._label_accuracy import AlphaSelection
from .classifier import Classifier, best_classes
from .scores import teleport_of
from .seeds import as_labels, label_matrix

_USUAL_ALPHAS = (0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995)
# One node with no chance for its class would otherwise make every candidate's loss infinite.
_LEAST_PROBABILITY = 1e-7
Scoring = str | Callable[[Tensor, Tensor], Any]
_SCORINGS = ("accuracy", "balanced_accuracy", "roc_auc", "neg_log_loss")


def validation_labels(y: Any, val_mask: Any, seeds: Tensor) -> tuple[Tensor, Tensor]:
    """Return the nodes to score on, by default the labelled ones, and their rows of labels."""
    if val_mask is None:
        nodes = (seeds > 0).any(dim=1).nonzero().squeeze(1)
        if len(nodes) < 2:
            raise ValueError(
                f"'y' and 'mask' give {len(nodes)} labelled nodes, and leave-one-out predicts each "
                "from the others. Pass more labels, or a 'val_mask'."
            )
        return nodes, seeds[nodes]
    num_nodes, num_classes = seeds.shape
    labels = as_labels(y, num_classes=num_classes)
    if len(labels) != num_nodes:
        raise ValueError(
            f"'y' has {len(labels)} rows, but there are {num_nodes} nodes. Pass a label for each "
            "node, so that those of 'val_mask' have theirs."
        )
    chosen = torch.zeros(num_nodes, dtype=torch.bool, device="cpu")
    chosen[masked_nodes(as_mask(val_mask, "val_mask"), num_nodes, "val_mask").cpu()] = True
    truth = label_matrix(labels, chosen, num_nodes, num_classes or None)
    nodes = (truth > 0).any(dim=1).nonzero().squeeze(1)
    if not len(nodes):
        raise ValueError("'val_mask' holds no node with a known label. Pick some that have one.")
    leaked = to_array(nodes[(seeds[nodes] > 0).any(dim=1)])
    if leaked.size:
        raise ValueError(
            f"'val_mask' shares {leaked.size} labelled nodes with 'mask', such as node "
            f"{leaked[0]}, which would favour the smallest alpha. Pass masks that do not overlap, "
            "or leave 'val_mask' out."
        )
    return nodes, truth[nodes]


def check_scoring(scoring: Any) -> str:
    """Check the scoring, and return a name for it."""
    if callable(scoring):
        name = getattr(scoring, "__name__", "")
        return name if name.isidentifier() else "score"
    if not isinstance(scoring, str) or scoring not in _SCORINGS:
        raise ValueError(
            f"'scoring' is {scoring!r}. Pass one of {list(_SCORINGS)}, or a function of the true "
            "classes and the predicted probabilities."
        )
    return scoring


def _accuracy(classes: Tensor, is_right: Tensor) -> float:
    hits = is_right.gather(1, classes.clamp(min=0)[:, None]).squeeze(1) & (classes >= 0)
    return int(hits.sum()) / len(classes)


def _auc(is_positive: Tensor, values: Tensor) -> float:
    """Return the chance that a positive outranks a negative, where a tie counts as half."""
    negatives = values[~is_positive].sort().values
    positives = values[is_positive]
    below = (torch.searchsorted(negatives, positives, side=side) for side in ("left", "right"))
    return sum(int(counts.sum()) for counts in below) / (2 * len(positives) * len(negatives))


def score_of(scoring: Scoring, truth: Tensor, scores: Tensor, shares: Tensor) -> float:
    """Score some nodes' predictions, from their rows of labels, scores and probabilities."""
    truth = truth.cpu().double()
    shares = shares.cpu()
    classes = best_classes(scores).cpu()
    is_right = truth == truth.amax(dim=1, keepdim=True)
    if callable(scoring):
        value = float(scoring(truth.argmax(dim=1), shares))
        if math.isnan(value):
            raise ValueError("'scoring' returned NaN. Pass a function that returns a number.")
        return value
    if scoring == "accuracy":
        return _accuracy(classes, is_right)
    if scoring == "balanced_accuracy":
        recalls = [_accuracy(classes[rows], is_right[rows]) for rows in is_right.T if rows.any()]
        return sum(recalls) / len(recalls)
    if scoring == "neg_log_loss":
        logs = shares.double().clamp(min=_LEAST_PROBABILITY).log()
        return float(((truth * logs).sum(dim=1) / truth.sum(dim=1)).mean())
    columns = zip(is_right.T, shares.double().T, strict=True)
    areas = [_auc(rows, values) for rows, values in columns if rows.any() and not rows.all()]
    if not areas:
        raise ValueError(
            "'scoring' is 'roc_auc', but the scored nodes are all of one class. Score on nodes of "
            "two classes or more."
        )
    return sum(areas) / len(areas)


def select_alpha(
    classifier: Classifier, y: Any, val_mask: Any, candidates: Any, scoring: Scoring
) -> AlphaSelection:
    """Score each alpha on `val_mask`. Without one, the classifier has to leave labels out."""
    name = check_scoring(scoring)
    alphas = check_candidates(
        _USUAL_ALPHAS if candidates is None else candidates, 0, 1, closed=True
    )
    nodes, truth = validation_labels(y, val_mask, classifier.seeds)
    options = classifier.options.with_fixed_seed()
    curve = []
    for alpha in alphas:
        smoothing = replace(classifier.smoothing, value=teleport_of(alpha))
        scores = classifier._replace(smoothing=smoothing, options=options).scores()
        shares = classifier.probabilities(scores)
        curve.append(score_of(scoring, truth, scores[nodes], shares[nodes]))
    # Small validation sets give ties, of which the middle is safest, and an end least so.
    tied = [k for k, score in enumerate(curve) if score == max(curve)]
    inner = [k for k in tied if 0 < k < len(alphas) - 1] or tied
    best = alphas[inner[(len(inner) - 1) // 2]]
    advice = "Pass another 'scoring', such as 'neg_log_loss', or score more labels."
    if not warn_of_tie("alpha", curve, advice):
        warn_at_edge("alpha", best, alphas, "Pass 'candidates' that go beyond it.")
    tried, scored = torch.tensor([alphas, curve], dtype=torch.float64, device="cpu")
    return AlphaSelection(best, tried, scored, name)
