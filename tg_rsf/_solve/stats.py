"""The contract of the two ways to apply a system: the estimator, and the solver."""

from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, TypeVar

from .._linalg.setup import Setup
from .._runtime.arrays import Array
from .._runtime.executor import Executor

State = TypeVar("State")


class Stats(NamedTuple):
    """What a call ran on, and the products and forests of its hardest block of columns."""

    operator: str
    num_products: int
    num_forests: int


class Method(ABC, Generic[State]):
    """It holds options alone. All that depends on the system is in a state, which calls share."""

    @abstractmethod
    def init(self, setup: Setup, executor: Executor, transposed: bool = False) -> State:
        """Do all the work that does not depend on x, or refuse the system."""

    @abstractmethod
    def transpose(self, state: State, executor: Executor) -> State:
        """The state of the transposed map, which shares what it can."""

    @abstractmethod
    def apply(
        self, state: State, x: Array, peak: float, seed: int, executor: Executor
    ) -> tuple[Array, Stats]:
        """The result for features of magnitude up to `peak`."""
