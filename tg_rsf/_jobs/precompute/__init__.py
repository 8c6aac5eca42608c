"""Smooth or diffuse features that lie on disk, within a limit on memory."""

from .arrays import Features
from .functions import precompute

__all__ = ["Features", "precompute"]
