"""Estimate the diagonal and the trace of the smoothing matrix."""

from .encoding import return_probabilities
from .estimates import StrengthTooSmallError, estimate_trace
from .functions import diagonal, trace

__all__ = ["StrengthTooSmallError", "diagonal", "estimate_trace", "return_probabilities", "trace"]
