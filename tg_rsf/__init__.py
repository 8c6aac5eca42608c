"""Feature smoothing and label propagation for PyTorch Geometric, by random spanning forests."""

from importlib import import_module as _import_module
from inspect import isfunction as _isfunction
from types import ModuleType as _ModuleType

from . import loader, nn, transforms
from ._by_id import by_id as _by_id
from ._estimates import Estimate
from ._forests import Forests
from ._graph import Graph
from ._jobs.baseline import classify, regress
from ._jobs.diagonal import diagonal, trace
from ._jobs.diffusion import diffuse
from ._jobs.forests import sample_forests
from ._jobs.interpolation import interpolate
from ._jobs.labels import label_propagation
from ._jobs.pagerank import pagerank, pagerank_scores
from ._jobs.precompute import precompute
from ._jobs.resistance import resistance
from ._jobs.rows import sample_rows
from ._jobs.selection import select_q
from ._jobs.smoothing import estimate, exact, smooth
from ._label_accuracy import Classification, Regression
from ._precompile import precompile
from ._smoother import Smoother

__version__ = "0.4.0"

__all__ = [
    "Classification",
    "Estimate",
    "Forests",
    "Graph",
    "Regression",
    "Smoother",
    "classify",
    "diagonal",
    "diffuse",
    "estimate",
    "exact",
    "interpolate",
    "label_propagation",
    "loader",
    "nn",
    "pagerank",
    "pagerank_scores",
    "precompile",
    "precompute",
    "regress",
    "resistance",
    "sample_forests",
    "sample_rows",
    "select_q",
    "smooth",
    "trace",
    "transforms",
]

# Editors and type checkers read the jobs' own functions above. Users get each of them inside the
# rule for ids, under a name by which it pickles.
for _name in __all__:
    if _isfunction(globals()[_name]):
        globals()[_name] = _by_id(globals()[_name])
        globals()[_name].__module__ = __name__


def __getattr__(name: str) -> _ModuleType:
    # Dask and matplotlib are optional, and they and scikit-learn are slow to import.
    if name in ("distributed", "plot", "sklearn"):
        return _import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
