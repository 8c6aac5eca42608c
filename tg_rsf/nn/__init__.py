"""Layers, to use in place of PyG's."""

from ._correct_and_smooth import RSFCorrectAndSmooth
from ._label_propagation import RSFLabelPropagation
from ._propagate import RSFPropagate

__all__ = ["RSFCorrectAndSmooth", "RSFLabelPropagation", "RSFPropagate"]
