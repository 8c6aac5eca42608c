"""Propagate labels, turn their scores into classes, and say how sure those are."""

from .attributes import LabelOptions
from .checks import (
    as_labels,
    check_num_classes,
    check_same_categories,
    check_score_columns,
    count_categories,
)
from .matrix import known_labels, label_matrix, node_classes
from .scores import (
    Variant,
    balanced,
    best_classes,
    check_label_alpha,
    check_sigma,
    class_scores,
    count_nodes,
    known_entries,
    label_scores,
    label_smoothing,
    probabilities,
    seed_scores,
    spreads,
    teleport_of,
)
from .selection import USUAL_ALPHAS, Scoring, best_alpha, check_scoring, score_of, validation_labels
from .uncertainty import uncertain_nodes

__all__ = [
    "USUAL_ALPHAS",
    "LabelOptions",
    "Scoring",
    "Variant",
    "as_labels",
    "balanced",
    "best_alpha",
    "best_classes",
    "check_label_alpha",
    "check_num_classes",
    "check_same_categories",
    "check_score_columns",
    "check_scoring",
    "check_sigma",
    "class_scores",
    "count_categories",
    "count_nodes",
    "known_entries",
    "known_labels",
    "label_matrix",
    "label_scores",
    "label_smoothing",
    "node_classes",
    "probabilities",
    "score_of",
    "seed_scores",
    "spreads",
    "teleport_of",
    "uncertain_nodes",
    "validation_labels",
]
