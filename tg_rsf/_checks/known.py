"""The input of interpolation."""

from .._problem.topology import Topology
from .tensors import first_bad

_LEAST_DEGREE = 1e-240


def check_degrees(topology: Topology) -> None:
    degree = topology.to_user_order(topology.degree)
    if (faint := (degree > 0) & (degree < _LEAST_DEGREE)).any():
        raise ValueError(
            f"'edge_weight' gives a degree of {first_bad(degree, faint)}, too small to divide by. "
            f"Set weights below {_LEAST_DEGREE:g} to zero, or scale them up."
        )
