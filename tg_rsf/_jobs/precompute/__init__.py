"""Smooth or diffuse features that lie on disk, within a limit on memory."""

from .columns import map_columns, would_be_copied
from .functions import precompute

__all__ = ["map_columns", "precompute", "would_be_copied"]
