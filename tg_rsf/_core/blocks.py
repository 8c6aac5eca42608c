"""Cut the columns of x into blocks that suit the cache, the threads and the memory limit."""

from collections.abc import Callable

from .._kernels.arrays import Array, Panel
from .._kernels.lanes import CACHE_LINE
from . import memory
from .system import System
from .team import Team
from .workspace import ROWS_PER_THREAD, Workspace

_WIDTHS = (1, 4, 8, 16, 32)
_WIDEST_ROW_BYTES = 2 * CACHE_LINE
# Panels may outgrow x only while they are this small.
_SMALL_BYTES = 16 << 20

BlockJob = Callable[[Workspace, list[Panel]], tuple[Panel, Array | None]]
"""From panels whose first is the right-hand side, to the solution and its components' shifts."""


class Blocks:
    """The blocks of one job, which needs `num_panels` panels of precision `dtype`."""

    def __init__(
        self, system: System, x: Array, dtype: memory.DType, num_panels: int, team: Team
    ) -> None:
        self._system, self._x, self._dtype, self._team = system, x, dtype, team
        self._num_panels = num_panels
        num_nodes, num_columns = x.shape
        line = CACHE_LINE // dtype.itemsize
        # The lanes that all threads together may work on, with half a panel for the trees' sums.
        own = max(x.nbytes, _SMALL_BYTES) / (num_nodes * dtype.itemsize * (num_panels + 0.5))
        # More are possible if all panels but one borrow the output's memory.
        borrowed = num_columns // (num_panels - 1) if dtype == x.dtype else 0
        lanes = max(own, borrowed)

        # A block for each thread needs more panels, but no waiting between steps.
        worthwhile = system.adjacency.size * num_columns // line >= ROWS_PER_THREAD // 4
        by_columns = worthwhile and min(num_columns, lanes) >= team.size * line
        self._workers = team.size if by_columns else 1

        widths = [w for w in _WIDTHS if w * dtype.itemsize <= _WIDEST_ROW_BYTES]
        covering = next((w for w in widths if w * self._workers >= num_columns), widths[-1])
        # Rows of less than half a cache line would waste most of each access.
        allowed = min(covering, max(lanes / self._workers, line // 2))
        self._width = max(w for w in widths if w <= allowed)
        self._borrows = own < self._width * self._workers <= borrowed
        self.columns = range(0, num_columns, self._width)

    def run(self, adjoint: bool, job: BlockJob) -> Array:
        """Run the job on every block, and return the assembled result."""
        system, x, out = self._system, self._x, memory.empty_like(self._x)
        columns, lent = iter(self.columns), self._num_panels - 1
        loans = (
            memory.panels_inside(out, lent * self._workers, self._width) if self._borrows else []
        )
        waiting: list[tuple[Workspace, Panel, Array | None, int]] = []

        def work(worker: int) -> None:
            team = self._team.alone() if self._workers > 1 else self._team
            space = Workspace(system, adjoint, self._dtype, self._width, team)
            panels = [] if loans else space.new_panels(self._num_panels)
            for column in columns:
                if loans:
                    # Solutions tend to end in the second panel, which can then be kept.
                    panels = loans[worker * lent : (worker + 1) * lent]
                    panels[1:1] = space.new_panels(1)
                space.pack(x, column, panels[0])
                solution, shifts = job(space, panels)
                if not loans:
                    space.unpack(solution, shifts, out, column)
                    continue
                if solution is not panels[1]:
                    space.combine(panels[1], 1.0, solution, 0.0, solution)
                waiting.append((space, panels[1], shifts, column))

        def deliver(k: int) -> None:
            space, solution, shifts, column = waiting[k]
            space.unpack(solution, shifts, out, column)

        self._team.each(work, range(self._workers))
        (self._team if self._workers > 1 else self._team.alone()).each(deliver, range(len(waiting)))
        if system.detached.size:
            out[system.detached] = system.teleport * x[system.detached]
        return out
