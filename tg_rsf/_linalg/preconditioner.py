"""The contracts of fixed linear maps that are close to an operator's inverse."""

from abc import ABC, abstractmethod
from typing import Any

from .._runtime.arrays import Panel
from .operator import Iterates, LinearOperator


class Preconditioner:
    """What a Krylov solver applies to each residual.

    This one is the identity. That amounts to Jacobi's preconditioner, because every operator is
    already divided by its diagonal.
    """

    def solve(self, backend: Any, target: Panel, rhs: Panel, transposed: bool = False) -> Panel:
        """Return an approximate solution for `rhs`, which is in `target` or is `rhs` itself."""
        return rhs


class Relaxation(ABC):
    """The steps that the estimator takes on one side of the forests.

    They form a fixed linear map B, and so bias no estimate. On the transposed operator they must
    give the transposed map.
    """

    @property
    @abstractmethod
    def num_products(self) -> int:
        """The cost, in products with the operator."""

    @abstractmethod
    def improve(
        self, operator: LinearOperator, backend: Any, panels: Iterates, solution: Panel | None
    ) -> tuple[Panel, float]:
        """Work out z + B (b - A z), where z is the `solution`, one of `panels`, or else zero.

        The result is the returned panel times the returned factor, which is 1 unless z is zero.
        """
