"""Feature smoothing and label propagation for PyTorch Geometric, by random spanning forests."""

from . import nn, transforms
from ._estimates import Estimate, diagonal, estimate, trace
from ._forests import Forests, sample_forests
from ._graph import Graph
from ._interpolation import interpolate
from ._selection import select_q
from ._smoothing import exact, smooth

__version__ = "0.1.0"

__all__ = [
    "Estimate",
    "Forests",
    "Graph",
    "diagonal",
    "estimate",
    "exact",
    "interpolate",
    "nn",
    "sample_forests",
    "select_q",
    "smooth",
    "trace",
    "transforms",
]
