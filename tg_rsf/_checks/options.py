"""Check the options that are no tensors: numbers, flags, lists of candidates, and paths.

Each check returns the value as a plain Python object, and its error names the argument.
"""

import math
import numbers
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._problem.options import EstimatorOptions, SolverOptions
from .._runtime.caller import warn
from .._runtime.memory import Budget, make_budget
from .limits import MAX_FORESTS
from .tensors import as_tensor, first_bad, to_array

# The test for an abstract class is slow, so the usual type comes first.
_REAL = float, numbers.Real


def _unwrap(value: Any) -> Any:
    """Return the number in a tensor or array of one entry, and anything else as it is."""
    single = isinstance(value, (Tensor, np.ndarray)) and math.prod(value.shape) == 1
    return value.item() if single else value


def check_integer(value: Any, name: str, least: int, most: int) -> int:
    value = _unwrap(value)
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        raise TypeError(f"'{name}' is {value!r}. Pass an integer from {least} to {most:,}.")
    if not least <= int(value) <= most:
        raise ValueError(f"'{name}' is {value}. Pass an integer from {least} to {most:,}.")
    return int(value)


def check_real(
    value: Any, name: str, low: float, high: float, *, closed: bool = False, hint: str = ""
) -> float:
    """Return a number below `high` and above `low`, or equal to `low` if `closed`."""
    value = _unwrap(value)
    is_number = isinstance(value, _REAL) and not isinstance(value, bool)
    if is_number and (low <= value < high if closed else low < value < high):
        return float(value)
    bound = "of at least" if closed else "above"
    raise (ValueError if is_number else TypeError)(
        f"'{name}' is {value!r}. Pass a number {bound} {low:g} and below {high:g}. {hint}".strip()
    )


def check_probability(value: Any, name: str, *, closed: bool = False, hint: str = "") -> float:
    """Return a number of at most 1 and above 0, or equal to 0 if `closed`."""
    value = _unwrap(value)
    is_number = isinstance(value, _REAL) and not isinstance(value, bool)
    if is_number and (value >= 0 if closed else value > 0) and value <= 1:
        return float(value)
    bound = "of at least" if closed else "above"
    raise (ValueError if is_number else TypeError)(
        f"'{name}' is {value!r}. Pass a number {bound} 0 and at most 1. {hint}".strip()
    )


def check_flag(value: Any, name: str) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"'{name}' is {value!r}. Pass True or False.")
    return bool(value)


def check_directed(directed: Any) -> bool | None:
    return None if directed is None else check_flag(directed, "directed")


def check_seed(seed: Any) -> int | None:
    return None if seed is None else check_integer(seed, "seed", 0, 2**64 - 1)


def check_num_forests(num_forests: Any, least: int = 1) -> int:
    return check_integer(num_forests, "num_forests", least, MAX_FORESTS)


def check_max_iter(max_iter: Any) -> int | None:
    return None if max_iter is None else check_integer(max_iter, "max_iter", 1, 10**9)


def check_estimator(options: EstimatorOptions | None, directed: bool | None) -> None:
    if directed and options is not None and options.estimator == "tree":
        raise ValueError(
            "'estimator' is 'tree', but the tree average is biased on a directed graph, where a "
            "tree's root is not distributed in proportion to q. Pass estimator='root' or None."
        )


def least_tol(dtype: torch.dtype) -> float:
    return max(4 * torch.finfo(dtype).eps, 1e-14)


def check_reachable(
    solver: SolverOptions | None, dtype: torch.dtype, wider: str = "'x' or 'y' in a wider dtype"
) -> None:
    """Refuse a tolerance that the rounding of the result alone would exceed."""
    if solver is not None and not solver.fallback_tol and solver.tol < least_tol(dtype):
        wider = "" if dtype == torch.float64 else f", or pass {wider}"
        raise ValueError(
            f"'tol' is {solver.tol:g}, which a result in {dtype} cannot reach. "
            f"Raise it above {least_tol(dtype):.2g}{wider}."
        )


# The values among which a parameter is chosen.


def check_candidates(candidates: Any, low: float, high: float, closed: bool = False) -> list[float]:
    """The distinct values, in rising order. They may equal `low` if `closed`."""
    values = to_array(as_tensor(candidates, "candidates")).astype(np.float64)
    if values.ndim != 1 or not values.size:
        raise ValueError(
            f"'candidates' has shape {list(values.shape)}. Pass a list of the values to try."
        )
    bad = ~((values >= low if closed else values > low) & (values < high))
    if bad.any():
        raise ValueError(
            f"'candidates' holds {first_bad(values, bad)}. Pass numbers "
            f"{'of at least' if closed else 'above'} {low:g} and below {high:g}."
        )
    return np.unique(values).tolist()


def warn_at_edge(name: str, choice: float, candidates: list[float], advice: str) -> None:
    if choice in (candidates[0], candidates[-1]):
        warn(
            f"The best {name}, {choice:.4g}, is at the edge of the range searched, "
            f"{candidates[0]:.4g} to {candidates[-1]:.4g}. {advice}"
        )


def warn_of_tie(name: str, scores: list[float], advice: str) -> bool:
    """Warn if nothing tells the candidates apart, and return whether that is so."""
    is_tie = len(scores) > 1 and min(scores) == max(scores)
    if is_tie:
        warn(
            f"All {len(scores)} candidates for {name} tie at {scores[0]:.4g}, so the middle one "
            f"is chosen. {advice}"
        )
    return is_tie


# Paths, and the limit on memory.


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
        return make_budget(None)
    total = check_real(memory, "memory", 0, 1e18, hint="It counts bytes, as in memory=4e9.")
    return make_budget(int(total))


def is_sliced(value: Any) -> bool:
    """Whether this is an array that can be read a slice at a time, as NumPy's, HDF5's or Zarr's."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    is_array = hasattr(value, "shape") and hasattr(value, "__getitem__")
    # Masked arrays and pandas' series have gaps or labels, which `as_tensor` knows how to read.
    return is_array and kind in tuple("biuf") and not hasattr(value, "mask")
