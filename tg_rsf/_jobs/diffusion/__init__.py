"""Diffuse features by a number of hops, or by the heat kernel."""

from .checks import check_hops_or_time, check_normalisable
from .functions import diffuse
from .series import Diffusion, poisson_probabilities

__all__ = [
    "Diffusion",
    "check_hops_or_time",
    "check_normalisable",
    "diffuse",
    "poisson_probabilities",
]
