"""Propagate labels, turn their scores into classes, and say how sure those are."""

from .classifier import uncertain_nodes
from .correction import autoscaled, check_predictions, spread_fixed_errors
from .functions import LabelOptions, label_propagation
from .scores import (
    check_label_alpha,
    check_sigma,
    label_scores,
    label_smoothing,
    left_out_scores,
    spreads,
)
from .search import classify
from .seeds import (
    as_labels,
    check_num_classes,
    check_same_categories,
    check_score_columns,
    count_categories,
    count_nodes,
    known_entries,
    label_matrix,
    node_classes,
    seed_scores,
)
from .selection import Scoring, select_alpha

__all__ = [
    "LabelOptions",
    "Scoring",
    "as_labels",
    "autoscaled",
    "check_label_alpha",
    "check_num_classes",
    "check_predictions",
    "check_same_categories",
    "check_score_columns",
    "check_sigma",
    "classify",
    "count_categories",
    "count_nodes",
    "known_entries",
    "label_matrix",
    "label_propagation",
    "label_scores",
    "label_smoothing",
    "left_out_scores",
    "node_classes",
    "seed_scores",
    "select_alpha",
    "spread_fixed_errors",
    "spreads",
    "uncertain_nodes",
]
