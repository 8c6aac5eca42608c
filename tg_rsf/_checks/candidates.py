"""The values among which a parameter is chosen."""

from typing import Any

import numpy as np

from .._runtime.caller import warn
from .tensors import as_tensor, first_bad, to_array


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
