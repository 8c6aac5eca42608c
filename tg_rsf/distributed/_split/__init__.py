"""No worker holds the whole graph: the nodes are split into blocks, which exchange messages."""

from .driver import propagate

__all__ = ["propagate"]
