"""Diffuse features by a number of hops, or by the heat kernel."""

from .checks import check_hops_or_time
from .functions import diffuse
from .series import poisson_probabilities

__all__ = ["check_hops_or_time", "diffuse", "poisson_probabilities"]
