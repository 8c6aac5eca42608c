"""Smooth node features: by the estimator, with error bars, or by the solver."""

from .edge_masks import mask_after_normalising, masked_edges
from .error_bars import estimate, estimate_with, require_spread
from .functions import exact, smooth

__all__ = [
    "estimate",
    "estimate_with",
    "exact",
    "mask_after_normalising",
    "masked_edges",
    "require_spread",
    "smooth",
]
