"""Interpolation: the known entries stay fixed, and the others are smoothed from them.

Which nodes are known is part of the linear system. So columns with one mask share one prepared
operator, and columns with masks of their own get one for each block.
"""

from collections.abc import Callable

import numpy as np

from .._checks.options import check_estimator
from .._checks.strength import check_degrees
from .._linalg.operators import SeveralMasksError
from .._linalg.setup import ConvergenceError, Setup
from .._problem.options import Accuracy
from .._problem.system import system_with_known
from .._problem.topology import GraphCache, Topology
from .._runtime.arrays import DOUBLE, WIDEST_ROW_BYTES, Array
from .._runtime.executor import Executor
from .._sampling.wilson import WalksTooLongError
from .blocks import ROWS_PER_THREAD, panel_width
from .gradients import both_solutions, weight_gradient
from .prepared import PreparedOperator
from .route import Problem, Request, Stats

# Columns with known nodes of their own need several arrays each, so from this many nodes on a
# block takes half as many of them.
MANY_NODES_FOR_MASKS = 1 << 16

_TOO_FAR = "'known' nodes are too far from some others, or the edges towards them too light"


class Interpolation:
    """The linear map from known entries to free ones. `known` has one column, or one for each."""

    def __init__(
        self, topology: Topology, known: Array, teleport: float, accuracy: Accuracy
    ) -> None:
        check_estimator(accuracy.estimator, topology.directed)
        check_degrees(topology)
        self._topology = topology
        self._known = known
        self._teleport = teleport
        self._accuracy = accuracy
        # A mask for each column would take several times the memory of x, so those are not kept.
        self._shared = self._prepare(known) if known.shape[1] == 1 else None

    def apply(
        self, x: Array, peak: float, seed: int, executor: Executor, transposed: bool = False
    ) -> tuple[Array, Stats]:
        """Fill in the entries that are not known, which must be zero in `x`."""
        out = np.empty_like(x)
        unreached = np.empty(self._known.shape, bool)
        done = []

        def fill(prepared: PreparedOperator, columns: slice, members: Executor) -> None:
            part = np.ascontiguousarray(x[:, columns])
            out[:, columns], stats = prepared.apply(part, peak, seed, members, transposed)
            _, unreached[:, columns] = self._masks(prepared, part)
            done.append(stats)

        self._each_block(executor, fill)
        hardest = max(done, key=lambda stats: stats.num_products)
        return out, hardest._replace(unreached=unreached if unreached.any() else None)

    def weight_gradient(
        self, x: Array, grad: Array, edges: Array, seed: int, executor: Executor
    ) -> Array:
        """Return the gradient in each weight of `edges`, the list that built the graph."""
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
        problem = Problem(self._teleport, Setup(system))
        return PreparedOperator(Request(problem, self._accuracy))

    def _masks(self, prepared: PreparedOperator, part: Array) -> list[Array]:
        """Return where the entries of a block are free, and where no known entry reaches them."""
        boundary = prepared.setup.system.boundary
        rank = self._topology.rank
        assert boundary is not None
        return [mask[rank, : part.shape[1]] for mask in (boundary.free, boundary.stranded)]

    def _each_block(
        self, executor: Executor, job: Callable[[PreparedOperator, slice, Executor], None]
    ) -> None:
        """Run the job on each block of columns, with an operator for that block's masks."""
        size, count = self._known.shape
        # A block's masks share their steps, so its width may not depend on the threads.
        widest = WIDEST_ROW_BYTES // DOUBLE.itemsize
        widest //= 1 if size < MANY_NODES_FOR_MASKS else 2
        width = panel_width(min(count, widest))
        by_columns = count > width and self._topology.size * count >= ROWS_PER_THREAD
        serial = executor.serial()
        outer, inner = (executor, serial) if by_columns else (serial, executor)

        def run(first: int) -> None:
            known = self._known[:, first : first + width]
            # Spare lanes of a panel count as known, which leaves them nothing to solve.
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
            solver = self._accuracy.solver
            way_out = "Add known nodes there, or scale the largest weights down"
            if solver and solver.max_iter:
                way_out = "Raise 'max_iter'"
            raise ConvergenceError(f"{_TOO_FAR}: the solver did not converge. {way_out}.") from None


def prepare_interpolation(
    graph: GraphCache, known: Array, teleport: float, accuracy: Accuracy
) -> Interpolation:
    """As `prepare`, for a mask of known entries with a column for each column of x, or just one."""
    if not (known == known[:, :1]).all():
        return Interpolation(graph.topology, known, teleport, accuracy)
    # The mask may be the caller's memory, which can change before the next call.
    shared = known[:, :1].copy()
    key = "interpolation", shared.tobytes(), teleport, accuracy
    return graph.get(key, lambda: Interpolation(graph.topology, shared, teleport, accuracy))
