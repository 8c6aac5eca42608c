"""No worker holds the whole graph: the nodes are split into blocks, which exchange messages."""

from .estimator import propagate

__all__ = ["propagate"]
