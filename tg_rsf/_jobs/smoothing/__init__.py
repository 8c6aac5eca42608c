"""Smooth node features: by the estimator, with error bars, or by the solver."""

from .edge_masks import propagate_masked
from .error_bars import estimate, estimate_with, require_spread
from .functions import exact, smooth
from .propagate import bind, features_beside

__all__ = [
    "bind",
    "estimate",
    "estimate_with",
    "exact",
    "features_beside",
    "propagate_masked",
    "require_spread",
    "smooth",
]
