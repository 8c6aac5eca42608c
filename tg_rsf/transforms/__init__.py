"""Transforms, for a dataset's `transform` or `pre_transform`."""

from ._label_propagation import RSFLabelPropagation
from ._propagate import RSFPropagate

__all__ = ["RSFLabelPropagation", "RSFPropagate"]
