"""Scalar options."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._problem.options import EstimatorOptions, SolverOptions
from .limits import MAX_FORESTS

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
