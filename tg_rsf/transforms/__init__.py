"""Transforms, for a dataset's `transform` or `pre_transform`."""

from ._feature_propagation import RSFFeaturePropagation
from ._label_propagation import RSFLabelPropagation
from ._propagate import RSFPropagate

__all__ = ["RSFFeaturePropagation", "RSFLabelPropagation", "RSFPropagate"]
