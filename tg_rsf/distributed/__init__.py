"""Smoothing and label propagation on a Dask cluster."""

try:
    import dask.array
    import dask.task_spec
    import distributed  # noqa: F401
except ImportError as error:
    raise ImportError(
        "tg_rsf.distributed needs a recent Dask, which the extra 'distributed' installs: "
        "pip install 'tg_rsf[distributed]'"
    ) from error

from ._labels import label_propagation
from ._smoothing import smooth

del dask

__all__ = ["label_propagation", "smooth"]
