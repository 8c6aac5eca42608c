"""Scalar options."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.plan import Sampling
from .limits import MAX_FORESTS, MAX_STEPS


def _unwrap(value: Any) -> Any:
    single = isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1
    return value.item() if single else value


def check_integer(value: Any, name: str, least: int, most: int) -> int:
    value = _unwrap(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"'{name}' is {value!r}. Pass an integer from {least} to {most:,}.")
    if not least <= int(value) <= most:
        raise ValueError(f"'{name}' is {value}. Pass an integer from {least} to {most:,}.")
    return int(value)


def check_real(
    value: Any, name: str, low: float, high: float, *, closed: bool = False, hint: str = ""
) -> float:
    """A number below `high` and above `low`, or equal to `low` if `closed`."""
    value = _unwrap(value)
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_number and (low <= value < high if closed else low < value < high):
        return float(value)
    bound = "of at least" if closed else "above"
    raise (ValueError if is_number else TypeError)(
        f"'{name}' is {value!r}. Pass a number {bound} {low:g} and below {high:g}. {hint}".strip()
    )


def check_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"'{name}' is {value!r}. Pass True or False.")
    return bool(value)


def check_directed(directed: Any) -> bool | None:
    return None if directed is None else check_flag(directed, "directed")


def check_seed(seed: Any) -> int | None:
    return None if seed is None else check_integer(seed, "seed", 0, 2**64 - 1)


def seed_tensor(seed: Any) -> Tensor:
    """The seed's 64 bits, or new ones from torch's generator."""
    checked = check_seed(seed)
    if checked is None:
        return torch.randint(2**63 - 1, (), dtype=torch.int64, device="cpu")
    return torch.tensor(checked - (checked >> 63 << 64), dtype=torch.int64, device="cpu")


def check_num_forests(num_forests: Any, least: int = 1) -> int:
    return check_integer(num_forests, "num_forests", least, MAX_FORESTS)


def check_sampling(
    num_forests: Any, steps: Any, estimator: Any, tol: Any, directed: Any, progress: Any
) -> Sampling:
    if estimator not in (None, "tree", "root"):
        raise ValueError(f"'estimator' is {estimator!r}. Pass 'tree', 'root' or None.")
    sampling = Sampling(
        None if num_forests is None else check_num_forests(num_forests),
        None if steps is None else check_integer(steps, "steps", 0, MAX_STEPS),
        estimator,
        None if tol is None else check_real(tol, "tol", 0, 1),
        check_directed(directed),
        check_flag(progress, "progress"),
    )
    check_estimator(sampling)
    return sampling


def check_estimator(sampling: Sampling) -> None:
    if sampling.directed and sampling.estimator == "tree":
        raise ValueError(
            "'estimator' is 'tree', but the tree average is biased on a directed graph, where a "
            "tree's root is not distributed in proportion to q. Pass estimator='root' or None."
        )


def least_tol(dtype: torch.dtype) -> float:
    return max(4 * torch.finfo(dtype).eps, 1e-14)


def check_reachable(tol: float | None, dtype: torch.dtype) -> None:
    if tol is not None and tol < least_tol(dtype):
        wider = "" if dtype == torch.float64 else ", or pass 'x' or 'y' in a wider dtype"
        raise ValueError(
            f"'tol' is {tol:g}, which a result in {dtype} cannot reach. "
            f"Raise it above {least_tol(dtype):.2g}{wider}."
        )
