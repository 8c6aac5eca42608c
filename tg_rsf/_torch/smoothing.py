"""Which linear map a call applies."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._checks.options import check_flag
from .._checks.strength import check_alpha, check_q_values, choose_strength
from .._problem.system import Strength, Teleport


@dataclass(frozen=True)
class Smoothing:
    """`value` is q, or if `teleports` the teleport probability. A tensor's values are checked late.

    Beside known nodes `value` is a teleport probability, which may be zero, and `fill_value` is
    the result where none of them reaches.
    """

    value: float | Tensor = 1.0
    teleports: bool = False
    exponent: float = 0.5
    add_self_loops: bool = True
    dropout: float = 0.0
    fill_value: float = 0.0

    @property
    def tensor(self) -> Tensor | None:
        """The value if it is a tensor, which autograd then has to see."""
        return self.value if isinstance(self.value, Tensor) else None

    def strength(self, num_nodes: int, tensor: Tensor | None = None) -> Strength:
        """Check the value, or the `tensor` that autograd passed on in its place."""
        value = self.value if tensor is None else tensor
        if self.teleports:
            return Teleport(check_alpha(value), self.exponent, self.add_self_loops)
        return check_q_values(value, num_nodes)


def choose_smoothing(
    q: Any,
    alpha: Any,
    add_self_loops: Any,
    exponent: float = 0.5,
    dropout: float = 0.0,
) -> Smoothing:
    """Check the user's `q` or `alpha`, as far as a compiled program can."""
    value, teleports = choose_strength(q, alpha)
    loops = check_flag(add_self_loops, "add_self_loops")
    return Smoothing(value, teleports, exponent, loops, dropout)
