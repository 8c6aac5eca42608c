"""How accurate a result has to be.

The `local` options are for labels, whose tiny scores far from any label still decide a class.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class EstimatorOptions:
    """As in `smooth`. `local` keeps each error near its cause, and takes more steps."""

    num_forests: int | None = None
    steps: int | None = None
    estimator: str | None = None
    local: bool = False


@dataclass(frozen=True)
class SolverOptions:
    """As in `exact`. A solve that misses `tol` passes within `fallback_tol` of the whole result."""

    tol: float
    fallback_tol: float = 0.0
    max_iter: int | None = None
    local: bool = False


@dataclass(frozen=True)
class Accuracy:
    """What the user asked for: to estimate, to solve, or with both to solve from an estimate."""

    estimator: EstimatorOptions | None = None
    solver: SolverOptions | None = None
