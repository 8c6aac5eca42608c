"""The linear maps that `precompute` applies to a block of columns, set up within a budget."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from ..._linalg.numba_backend import largest_magnitude
from ..._problem.cache import GraphCache
from ..._problem.options import Accuracy
from ..._problem.system import Strength
from ..._problem.topology import Topology
from ..._runtime.arrays import Array, DType
from ..._runtime.executor import Executor
from ..._runtime.memory import Budget
from ..._sampling.wilson import WalksTooLongError
from ..._solve.estimator import Estimator
from ..._solve.footprint import Extras, columns_that_fit, setup_bytes
from ..._solve.prepared import prepare
from ..diffusion import Diffusion


class Columns(NamedTuple):
    """Some columns of all nodes, and their largest magnitude."""

    values: Array
    peak: float


class Maps(Protocol):
    """One or more maps that share a set-up.

    With `has_exact_transpose`, the transposed maps give the very rows that the maps apply.
    """

    has_exact_transpose: bool

    def columns_at_once(self, dtype: DType) -> int: ...

    def apply(
        self, x: Columns, executor: Executor, transposed: bool = False
    ) -> Iterator[tuple[int, Array]]:
        """Yield each map's place in the user's list, and its result. Drop it before the next."""


class SmoothingMap:
    def __init__(
        self,
        place: int,
        graph: GraphCache,
        strength: Strength,
        accuracy: Accuracy,
        seed: int,
        budget: Budget,
        executor: Executor,
    ) -> None:
        self._prepared = prepare(graph, strength, accuracy, memory=budget)
        self._place, self._topology, self._seed = place, graph.topology, seed
        try:
            method = self._prepared.method(executor)
            self._trees = method.num_trees(seed, executor) if isinstance(method, Estimator) else 0
        except WalksTooLongError as error:
            self._prepared.give_up_forests(error)
            method, self._trees = self._prepared.method(executor), 0
        self._route, self.has_exact_transpose = method.route, isinstance(method, Estimator)

    def columns_at_once(self, dtype: DType) -> int:
        route = self._route
        assert route.memory is not None
        precision = route.precision_for(dtype, 1.0)
        return columns_that_fit(
            route.memory, self._topology, route.method, self._trees, precision, dtype
        )

    def apply(
        self, x: Columns, executor: Executor, transposed: bool = False
    ) -> Iterator[tuple[int, Array]]:
        yield self._place, self._prepared.apply(*x, self._seed, executor, transposed)[0]


class DiffusionMaps:
    has_exact_transpose = True

    def __init__(
        self,
        topology: Topology,
        hops: list[int],
        times: list[float],
        add_self_loops: bool,
        budget: Budget,
    ) -> None:
        self._room = budget.left - setup_bytes(topology, "diffusion", Extras(False, False))
        self._diffusion = Diffusion(topology, add_self_loops, self._room)
        self._hops, self._times = hops, times

    def columns_at_once(self, dtype: DType) -> int:
        diffusion, longest = self._diffusion, max([*self._hops, *self._times])
        precision = diffusion.precision_for(dtype, 1.0, longest)
        return columns_that_fit(self._room, diffusion.topology, "diffusion", 0, precision, dtype)

    def apply(
        self, x: Columns, executor: Executor, transposed: bool = False
    ) -> Iterator[tuple[int, Array]]:
        for place, t in enumerate(self._times):
            yield place, self._diffusion.heat(t, *x, executor, transposed)
        # Each power starts from the one before, so any number of them takes the memory of one.
        reached = 0
        for place, hops in sorted(enumerate(self._hops), key=lambda pair: pair[1]):
            if hops > reached:
                (values,) = self._diffusion.powers([hops - reached], *x, executor, transposed)
                x, reached = Columns(values, largest_magnitude(values, executor)), hops
            yield place, x.values
