"""The arguments of the calls that give sparse rows."""

from typing import Any

from ..._checks.limits import MIN_MAGNITUDE
from ..._checks.options import check_real
from ..._runtime.arrays import Array
from ..._runtime.memory import require_memory

# Two ids and a weight.
_BYTES_PER_EDGE = 20


def check_eps(eps: Any) -> float:
    return check_real(eps, "eps", MIN_MAGNITUDE, 1, hint="A smaller one is more exact.")


def check_invertible(degree: Array, ids: Array) -> None:
    faint = (degree > 0) & (degree < MIN_MAGNITUDE)
    if faint.any():
        raise ValueError(
            f"The edge weights give node {ids[faint.argmax()]} a degree of {degree[faint][0]}, too "
            f"small to normalise by. Set weights below {MIN_MAGNITUDE:g} to zero, or scale them up."
        )


def require_room_for_edges(count: int, way_out: str) -> None:
    require_memory(_BYTES_PER_EDGE * count, f"A result of {count:,} edges or more", way_out)
