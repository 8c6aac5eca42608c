"""Feature smoothing and label propagation for PyTorch Geometric, by random spanning forests."""

from . import nn, transforms
from ._forests import Forests, sample_forests
from ._graph import Graph
from ._interpolation import interpolate
from ._smoothing import exact, smooth

__version__ = "0.1.0"

__all__ = [
    "Forests",
    "Graph",
    "exact",
    "interpolate",
    "nn",
    "sample_forests",
    "smooth",
    "transforms",
]
