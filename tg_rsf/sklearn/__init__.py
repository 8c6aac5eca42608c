"""Label propagation for a table of features, as a scikit-learn estimator."""

from ._label_spreading import RSFLabelSpreading

__all__ = ["RSFLabelSpreading"]
