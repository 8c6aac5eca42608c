"""Estimate the diagonal and the trace of the smoothing matrix."""

from .encoding import return_probabilities
from .functions import MOST_EXACT_NODES, StrengthTooSmallError, diagonal, estimate_trace, trace

__all__ = [
    "MOST_EXACT_NODES",
    "StrengthTooSmallError",
    "diagonal",
    "estimate_trace",
    "return_probabilities",
    "trace",
]
