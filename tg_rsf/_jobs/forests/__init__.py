"""Sample random spanning forests for the user."""

from .functions import sample_forests

__all__ = ["sample_forests"]
