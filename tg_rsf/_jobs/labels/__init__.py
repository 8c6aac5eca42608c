"""Propagate labels, turn their scores into classes, and say how sure those are."""

from .classifier import Classifier, best_classes, uncertain_nodes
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
from .search import Candidate, Search, search
from .seeds import (
    as_labels,
    check_num_classes,
    check_same_categories,
    check_score_columns,
    check_several_classes,
    count_all_classes,
    count_categories,
    count_masked_classes,
    count_nodes,
    known_entries,
    label_matrix,
    node_classes,
    seed_scores,
    used_labels,
)
from .selection import Scoring, check_scoring, score_of, select_alpha, validation_labels

__all__ = [
    "Candidate",
    "Classifier",
    "LabelOptions",
    "Scoring",
    "Search",
    "as_labels",
    "autoscaled",
    "best_classes",
    "check_label_alpha",
    "check_num_classes",
    "check_predictions",
    "check_same_categories",
    "check_score_columns",
    "check_scoring",
    "check_several_classes",
    "check_sigma",
    "count_all_classes",
    "count_categories",
    "count_masked_classes",
    "count_nodes",
    "known_entries",
    "label_matrix",
    "label_propagation",
    "label_scores",
    "label_smoothing",
    "left_out_scores",
    "node_classes",
    "score_of",
    "search",
    "seed_scores",
    "select_alpha",
    "spread_fixed_errors",
    "spreads",
    "uncertain_nodes",
    "used_labels",
    "validation_labels",
]
