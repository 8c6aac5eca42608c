"""Smooth node features: by the estimator, with error bars, or by the solver."""

from .binding import bind, features_beside, propagate
from .edge_masks import propagate_masked
from .error_bars import estimate, estimate_with, require_spread
from .functions import exact, smooth

__all__ = [
    "bind",
    "estimate",
    "estimate_with",
    "exact",
    "features_beside",
    "propagate",
    "propagate_masked",
    "require_spread",
    "smooth",
]
