"""The contract of the iterations that run on each side of the forests."""

from abc import ABC, abstractmethod
from typing import Any

from .._runtime.arrays import Panel
from .operator import Iterates, LinearOperator


class Preconditioner(ABC):
    """A fixed, linear map B near the inverse of an operator A, so that it biases no estimate.

    On the transposed operator it must give the transposed map.
    """

    @property
    @abstractmethod
    def num_products(self) -> int:
        """Its cost, in products with the operator."""

    @abstractmethod
    def improve(
        self, operator: LinearOperator, backend: Any, panels: Iterates, solution: Panel | None
    ) -> tuple[Panel, float]:
        """Work out z + B (b - A z), for z the `solution`, which is one of `panels`, or else zero.

        The result is a panel times a factor, which is 1 unless z is zero.
        """
