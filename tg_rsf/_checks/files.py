"""Paths, and the limit on memory."""

import os
from pathlib import Path
from typing import Any

from .._runtime import tuning
from .._runtime.memory import Budget, free_memory
from .options import check_real


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def check_path(path: Any, name: str) -> Path:
    """Return an absolute path without links, so that replacing a file keeps a link to it."""
    if not is_path(path) or not os.fspath(path):
        raise TypeError(f"'{name}' is {path!r:.80}. Pass a string or a pathlib.Path.")
    return Path(path).expanduser().resolve()


def check_new_path(path: Any, name: str) -> Path:
    """Refuse before the work a path that could not be written after it."""
    resolved = check_path(path, name)
    if not resolved.parent.is_dir():
        raise FileNotFoundError(
            f"'{name}' lies in the folder '{resolved.parent}', which does not exist. Make it first."
        )
    if not os.access(resolved if resolved.is_dir() else resolved.parent, os.W_OK):
        raise PermissionError(f"'{name}' is '{resolved}', which may not be written. Pass another.")
    return resolved


def check_memory(memory: Any) -> Budget:
    if memory is None:
        return Budget(free_memory() // 2, tuning.RESERVED_BYTES, is_default=True)
    total = check_real(memory, "memory", 0, 1e18, hint="It counts bytes, as in memory=4e9.")
    return Budget(int(total), tuning.RESERVED_BYTES)


def is_sliced(value: Any) -> bool:
    """Whether this is an array that can be read a slice at a time, as NumPy's, HDF5's or Zarr's."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    is_array = hasattr(value, "shape") and hasattr(value, "__getitem__")
    # Masked arrays and pandas' series have gaps or labels, which `as_tensor` knows how to read.
    return is_array and kind in tuple("biuf") and not hasattr(value, "mask")
