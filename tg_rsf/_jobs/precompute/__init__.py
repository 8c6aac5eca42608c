"""Smooth or diffuse features that lie on disk, within a limit on memory."""

from .functions import precompute

__all__ = ["precompute"]
