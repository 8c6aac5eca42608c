"""Smoothing and label propagation on a Dask cluster."""

try:
    import dask.array
    import dask.task_spec
    import distributed  # noqa: F401
except ImportError as error:
    raise ImportError(
        "tg_rsf.distributed needs a recent Dask. In tg_rsf's clone, run: "
        "pip install '.[distributed]'"
    ) from error

from ._labels import label_propagation
from ._smoothing import smooth

del dask

__all__ = ["label_propagation", "smooth"]
