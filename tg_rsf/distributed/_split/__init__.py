"""No worker holds the whole graph: the nodes are split into blocks, which exchange letters."""

from .driver import propagate

__all__ = ["propagate"]
