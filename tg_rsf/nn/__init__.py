"""Layers, to use in place of PyG's."""

from ._label_propagation import RSFLabelPropagation
from ._propagate import RSFPropagate

__all__ = ["RSFLabelPropagation", "RSFPropagate"]
