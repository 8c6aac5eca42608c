"""Interpolation: a prepared operator with known nodes, for each few columns of the mask."""

from collections.abc import Callable

import numpy as np

from .._linalg.conditioning import ConvergenceError
from .._linalg.grounded import SeveralMasksError
from .._linalg.setup import Setup
from .._problem.options import EstimatorOptions, SolverOptions
from .._problem.system import system_with_known
from .._problem.topology import Topology
from .._runtime.arrays import Array
from .._runtime.executor import Executor
from .._runtime.ranges import ROWS_PER_THREAD
from .._sampling.wilson import WalksTooLongError
from .gradients import both_solutions, weight_gradient
from .prepared import PreparedOperator

_WIDTHS = (1, 4, 8, 16)
_MANY_NODES = 1 << 16
_TOO_FAR = "'known' nodes are too far from some others, or the edges towards them too light"


class Interpolation:
    """The linear map from known entries to free ones. `known` has one column, or one for each."""

    def __init__(
        self,
        topology: Topology,
        known: Array,
        teleport: float,
        estimator: EstimatorOptions | None,
        solver: SolverOptions | None,
    ) -> None:
        self._topology, self._known, self._teleport = topology, known, teleport
        self._options = estimator, solver
        # A mask for each column would take several times the memory of x, so those are not kept.
        self._shared = self._prepare(known) if known.shape[1] == 1 else None

    def apply(
        self,
        x: Array,
        peak: float,
        seed: int,
        executor: Executor,
        transposed: bool = False,
        fill_value: float = 0.0,
    ) -> Array:
        """Fill in the entries that are not known, which must be zero in `x`."""
        out = np.empty_like(x)

        def fill(prepared: PreparedOperator, columns: slice, members: Executor) -> None:
            part = np.ascontiguousarray(x[:, columns])
            out[:, columns] = prepared.apply(part, peak, seed, members, transposed)
            if fill_value:
                np.copyto(out[:, columns], fill_value, where=self._masks(prepared, part)[1])

        self._each_block(executor, fill)
        return out

    def weight_gradient(
        self, x: Array, grad: Array, edges: Array, seed: int, executor: Executor
    ) -> Array:
        """For the edge list that built the graph."""
        z, u, stranded = (np.empty_like(x) for _ in range(3))

        def solve(prepared: PreparedOperator, columns: slice, members: Executor) -> None:
            parts = np.ascontiguousarray(x[:, columns]), np.ascontiguousarray(grad[:, columns])
            z[:, columns], adjoint = both_solutions(prepared, *parts, seed, members)
            free, stranded[:, columns] = self._masks(prepared, adjoint)
            u[:, columns] = adjoint * free

        self._each_block(executor, solve)
        graph = edges, self._topology.directed, np.zeros(len(x))
        # The second term takes back what the first gives to edges from stranded entries.
        return weight_gradient(u, z, *graph) + weight_gradient(u * z, stranded, *graph)

    def _prepare(self, known: Array) -> PreparedOperator:
        system = system_with_known(self._topology, known, self._teleport)
        return PreparedOperator(Setup(system), *self._options)

    def _masks(self, prepared: PreparedOperator, part: Array) -> list[Array]:
        """Where the entries of a block of columns are free, and where stranded."""
        boundary, rank = prepared.setup.system.boundary, self._topology.rank
        assert boundary is not None
        return [mask[rank, : part.shape[1]] for mask in (boundary.free, boundary.stranded)]

    def _each_block(
        self, executor: Executor, job: Callable[[PreparedOperator, slice, Executor], None]
    ) -> None:
        size, count = self._known.shape
        # A block's masks share their steps, so its width may not depend on the threads.
        widest = _WIDTHS[-1 if size < _MANY_NODES else -2]
        width = next(w for w in _WIDTHS if w >= min(count, widest))
        by_columns = count > width and self._topology.size * count >= ROWS_PER_THREAD
        outer, inner = (
            (executor, executor.serial()) if by_columns else (executor.serial(), executor)
        )

        def run(first: int) -> None:
            known = self._known[:, first : first + width]
            known = np.pad(known, [(0, 0), (0, width - known.shape[1])], constant_values=True)
            try:
                job(self._prepare(known), slice(first, first + width), inner)
            except SeveralMasksError:
                for c in range(first, min(first + width, count)):
                    job(self._prepare(self._known[:, c : c + 1]), slice(c, c + 1), inner)

        try:
            if self._shared:
                job(self._shared, slice(None), executor)
            else:
                executor.progress.total = 0  # Each block has steps of its own, so it is unknown.
                outer.each(run, range(0, count, width))
        except WalksTooLongError:
            raise ValueError(
                f"{_TOO_FAR}: the walks that sample a forest would take too long. Add known nodes "
                "there, or leave out 'steps', or solve without sampling by 'tol'."
            ) from None
        except ConvergenceError:
            solver = self._options[1]
            way_out = "Add known nodes there, or scale the largest weights down"
            if solver and solver.max_iter:
                way_out = "Raise 'max_iter'"
            raise ConvergenceError(f"{_TOO_FAR}: the solver did not converge. {way_out}.") from None
