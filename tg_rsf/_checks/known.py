"""The input of interpolation."""

from .._problem.topology import Topology
from .._runtime.arrays import Array
from .._runtime.caller import warn
from .tensors import first_bad

_LEAST_DEGREE = 1e-240


def check_degrees(topology: Topology) -> None:
    degree = topology.to_user_order(topology.degree)
    if (faint := (degree > 0) & (degree < _LEAST_DEGREE)).any():
        raise ValueError(
            f"'edge_weight' gives a degree of {first_bad(degree, faint)}, too small to divide by. "
            f"Set weights below {_LEAST_DEGREE:g} to zero, or scale them up."
        )


def warn_of_default_fill(count: int, empty_columns: Array) -> None:
    """Warn of `count` entries that no known one reaches, and of columns with no known entry."""
    first = f", as {empty_columns.sum()} columns have none (first: {empty_columns.argmax()})"
    warn(
        f"No known value reaches {count:,} entries{first if empty_columns.any() else ''}, so they "
        "are set to 0. Pass fill_value=float('nan') to mark them, or fill_value=0.0 to accept that."
    )
