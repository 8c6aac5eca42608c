"""Choose the amount of smoothing from the data."""

from .functions import select_q

__all__ = ["select_q"]
