"""How far to diffuse: `hops` or `t`."""

from typing import Any

import numpy as np
from torch import Tensor

from ..._checks.limits import MAX_STEPS, MIN_MAGNITUDE
from ..._checks.options import check_integer, check_real
from ..._checks.tensors import first_bad
from ..._problem.topology import Topology

# On a directed graph the heat kernel takes a little over t steps.
_MAX_TIME = MAX_STEPS / 2


def check_hops_or_time(hops: Any, t: Any) -> tuple[Any, Any]:
    """Return both as plain values: one is None, and the other a number or a list of them."""
    if (hops is None) == (t is None):
        raise ValueError(
            "Pass one of 'hops', a number of products with the normalised adjacency, and 't', "
            "the heat kernel's time."
        )
    name, given = ("hops", hops) if t is None else ("t", t)
    several = isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) == 1
    if several and len(given[MAX_STEPS + 1 : MAX_STEPS + 2]):
        raise ValueError(
            f"'{name}' has over {MAX_STEPS:,} values, and each gets a result. Pass only those that "
            f"you need, up to the limit of {MAX_STEPS if t is None else _MAX_TIME:,.0f}."
        )
    values = list(given) if several else [given]
    if not values:
        raise ValueError(f"'{name}' is an empty list. Pass at least one value.")
    if any(isinstance(value, Tensor) and value.requires_grad for value in values):
        raise ValueError(f"'{name}' requires grad, but it cannot be learned. Pass a number.")
    if t is None:
        counts = [check_integer(value, name, 0, MAX_STEPS) for value in values]
        return counts if several else counts[0], None
    times = [check_real(value, name, 0, _MAX_TIME, closed=True) for value in values]
    return None, times if several else times[0]


def check_normalisable(topology: Topology, add_self_loops: bool) -> None:
    """Refuse a degree so small that dividing by it would overflow."""
    if topology.least_weight < MIN_MAGNITUDE:
        degree = topology.degree + topology.loops + (add_self_loops & (topology.loops == 0))
        degree = topology.to_user_order(degree)
        if np.any(faint := (degree > 0) & (degree < MIN_MAGNITUDE)):
            raise ValueError(
                f"'edge_weight' gives a degree of {first_bad(degree, faint)}, too small to "
                f"normalise by. Set weights below {MIN_MAGNITUDE:g} to zero, or scale them up."
            )
