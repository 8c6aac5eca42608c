"""Estimate the diagonal and the trace of the smoothing matrix."""

from .encoding import return_probabilities
from .functions import diagonal, trace
from .mixture import estimate_trace

__all__ = ["diagonal", "estimate_trace", "return_probabilities", "trace"]
