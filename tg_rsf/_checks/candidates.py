"""The values among which a parameter is chosen."""

import warnings
from typing import Any

import numpy as np

from .tensors import as_tensor, first_bad, to_array


def check_candidates(candidates: Any, low: float, high: float) -> list[float]:
    """The distinct values, in rising order."""
    values = to_array(as_tensor(candidates, "candidates")).astype(np.float64)
    if values.ndim != 1 or not values.size:
        raise ValueError(
            f"'candidates' has shape {list(values.shape)}. Pass a list of the values to try."
        )
    bad = ~((values > low) & (values < high))
    if bad.any():
        raise ValueError(
            f"'candidates' holds {first_bad(values, bad)}. Pass numbers above {low:g} and below "
            f"{high:g}."
        )
    return np.unique(values).tolist()


def warn_at_edge(name: str, choice: float, candidates: list[float], advice: str) -> None:
    if choice in (candidates[0], candidates[-1]):
        warnings.warn(
            f"The best {name}, {choice:.4g}, is at the edge of the range searched, "
            f"{candidates[0]:.4g} to {candidates[-1]:.4g}. {advice}",
            stacklevel=3,
        )
