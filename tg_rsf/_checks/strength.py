"""Check the amount of smoothing, `q` or `alpha`: first alone, and then beside the graph.

Together they must give a system that has a solution, and one that floating point can hold.
"""

import math
import numbers
from typing import Any

import numpy as np
from torch import Tensor

from .._problem.system import Strength, System, Teleport
from .._problem.topology import Topology, reached
from .._runtime.arrays import Array
from .limits import MAX_MAGNITUDE, MIN_MAGNITUDE
from .options import check_probability, check_real
from .tensors import as_tensor, first_bad, refuse_own_index, to_array

_TO_LEARN = "To learn it within that range, use RSFPropagate(..., learn=True)."
# The least degrees that a normalisation, and an interpolation, can divide by.
_LEAST_DEGREE = 1e-280
_LEAST_DEGREE_BESIDE_KNOWN = 1e-240
# A solver measures its error by squares, which must stay within float64.
_MOST_DECADES_TO_SOLVE = 290


def check_q(q: Any) -> float:
    hint = _TO_LEARN if isinstance(q, Tensor) else "A smaller q smooths more."
    return check_real(q, "q", MIN_MAGNITUDE, MAX_MAGNITUDE, hint=hint)


def check_alpha(alpha: Any, name: str = "alpha") -> float:
    return check_probability(alpha, name, hint=_TO_LEARN if isinstance(alpha, Tensor) else "")


def choose_strength(q: Any, alpha: Any) -> tuple[float | Tensor, bool]:
    """Return whichever is given, and whether that is `alpha`. Tensors are checked later."""
    if q is not None and alpha is not None:
        raise ValueError("Both 'q' and 'alpha' are given. They set the same thing: pass one.")
    if alpha is not None:
        if not isinstance(alpha, Tensor):
            return check_alpha(alpha), True
        if alpha.numel() != 1:
            raise ValueError(
                f"'alpha' has shape {list(alpha.shape)}. Pass one number, or use 'q' for a value "
                "for each node."
            )
        return alpha, True
    if q is None or isinstance(q, (numbers.Real, str)):
        return check_q(1.0 if q is None else q), False
    refuse_own_index(q, "q")
    return as_tensor(q, "q", watched=True), False


def check_q_values(q: float | Tensor, num_nodes: int) -> float | Array:
    """Return one number, or a fresh array with one for each node."""
    if not isinstance(q, Tensor) or q.numel() == 1:
        return check_q(q)
    if q.shape not in ((num_nodes,), (num_nodes, 1)):
        raise ValueError(
            f"'q' has shape {list(q.shape)}, but there are {num_nodes} nodes. "
            "Pass one number, or one for each node."
        )
    values = to_array(q).reshape(-1).astype(np.float64)
    bad = ~((values == 0) | ((values > MIN_MAGNITUDE) & (values < MAX_MAGNITUDE)))
    if bad.any():
        raise ValueError(
            f"'q' holds {first_bad(values, bad)}. Each value must be zero, or between "
            f"{MIN_MAGNITUDE:g} and {MAX_MAGNITUDE:g}; a learned q can go through softplus."
        )
    return values


def stranded_error(first: int, count: int) -> ValueError:
    return ValueError(
        f"'q' is zero at node {first} and at every node that it reaches, so its value is "
        f"undefined ({count} such nodes). Make q positive there."
    )


def check_dropout_q(strength: Strength) -> None:
    if isinstance(strength, np.ndarray) and not strength.all():
        raise ValueError(
            f"'dropout' could cut node {strength.argmin()}, whose q is zero, off from "
            "every positive q. Make q positive everywhere, or pass dropout=0."
        )


def check_solvable(topology: Topology, strength: Strength) -> None:
    """Refuse a system with no solution that floating point can hold."""
    if isinstance(strength, np.ndarray) and not strength.all():
        stranded = ~reached(topology, strength > 0)
        if stranded.any():
            raise stranded_error(int(stranded.argmax()), int(stranded.sum()))
    if isinstance(strength, Teleport):
        if strength.probability < 1:
            check_real(strength.probability, "alpha", MIN_MAGNITUDE, 1)
        if topology.least_weight < _LEAST_DEGREE:
            degree = topology.to_user_order(strength.degree(topology.degree, topology.loops))
            faint = (degree > 0) & (degree < _LEAST_DEGREE)
            if faint.any():
                raise ValueError(
                    f"'edge_weight' gives a degree of {first_bad(degree, faint)}, too small to "
                    f"normalise by. Set weights below {_LEAST_DEGREE:g} to zero."
                )


def check_solver_range(system: System, strength: Strength, transposed: bool = False) -> None:
    """Refuse degrees so far apart that the features, scaled by them, could not be squared."""
    # Huge weights are refused earlier, so only tiny ones can make the range too wide.
    if not isinstance(strength, Teleport) or system.topology.least_weight > MIN_MAGNITUDE:
        return
    exponent = 1 - strength.exponent if transposed else strength.exponent
    decades = math.log10(system.q.max()) - math.log10(system.q.min())
    if decades > (most := _MOST_DECADES_TO_SOLVE / max(2 * exponent, 1)):
        raise ValueError(
            f"'edge_weight' gives degrees that span {decades:.0f} decades, and a solver can take "
            f"{most:.0f}. Estimate without 'tol', or set the smallest weights to zero."
        )


def size_by_q(q: Any, num_nodes: Any) -> Any:
    """A graph that comes without features takes its size from a q for each node."""
    is_per_node = isinstance(q, Tensor) and q.numel() > 1
    return q.size(0) if num_nodes is None and is_per_node else num_nodes


def check_degrees(topology: Topology) -> None:
    """Refuse degrees too faint for an interpolation."""
    degree = topology.to_user_order(topology.degree)
    if (faint := (degree > 0) & (degree < _LEAST_DEGREE_BESIDE_KNOWN)).any():
        raise ValueError(
            f"'edge_weight' gives a degree of {first_bad(degree, faint)}, too small to divide by. "
            f"Set weights below {_LEAST_DEGREE_BESIDE_KNOWN:g} to zero, or scale them up."
        )
