"""Cut the columns of x into blocks that suit the cache, the threads and the memory limit."""

from collections.abc import Callable

from .._linalg.numba_backend import NumbaBackend
from .._linalg.operator import Columns, Iterates, LocalOperator
from .._runtime import panels as memory
from .._runtime.arrays import Array, DType, Panel
from .._runtime.executor import Executor
from .._runtime.lanes import CACHE_LINE
from .._runtime.ranges import ROWS_PER_THREAD

_WIDTHS = (1, 4, 8, 16, 32)
_WIDEST_ROW_BYTES = 2 * CACHE_LINE
# Panels may outgrow x only while they are this small.
_SMALL_BYTES = 16 << 20
_TINY_BYTES = 1 << 20
# One integer a node, for each of four forests.
_SLACK_BYTES = 16
# Solutions tend to end in this panel.
_KEPT = 1

BlockJob = Callable[[NumbaBackend, list[Panel]], tuple[Panel, Array | None]]
"""From panels whose first is the right-hand side, to the solution and what its components add."""


class Blocks:
    """The blocks of one job, which needs `num_panels` panels of precision `dtype`.

    With `whole_lines`, speed comes before memory: rows fill a cache line, and threads take blocks.
    """

    def __init__(
        self,
        operator: LocalOperator,
        x: Array,
        dtype: DType,
        num_panels: int,
        executor: Executor,
        whole_lines: bool = False,
    ) -> None:
        self._operator, self._x, self._dtype, self._executor = operator, x, dtype, executor
        self._rows = [operator.num_rows] + [operator.work_rows] * (num_panels - 1)
        num_columns, line = x.shape[1], CACHE_LINE // dtype.itemsize
        # A block for each thread needs more panels, but no waiting between steps.
        worthwhile = operator.system.topology.size * num_columns // line >= ROWS_PER_THREAD // 4
        roomy = num_columns >= executor.size * line and self._fits(line, executor.size)
        by_columns = worthwhile and (num_columns >= executor.size if whole_lines else roomy)
        self._workers = executor.size if by_columns and not operator.width else 1

        widths = [w for w in _WIDTHS if w * dtype.itemsize <= _WIDEST_ROW_BYTES]
        covering = next((w for w in widths if w * self._workers >= num_columns), widths[-1])
        # Rows of less than half a cache line would waste most of each access.
        self._width = operator.width or next(
            w
            for w in reversed(widths)
            if w <= covering
            and (w <= (line if whole_lines else line // 2) or self._fits(w, self._workers))
        )
        self.columns = range(0, num_columns, self._width)

    def _loans(self, width: int, workers: int) -> tuple[list[int], int]:
        """Which panels of each worker borrow the output's memory, and the rows left to allocate.

        Every solution must then wait in a panel of its own until the last block is done.
        """
        rows, row_bytes = self._rows, width * self._dtype.itemsize
        unaided, room = workers * sum(rows), self._x.nbytes // (workers * row_bytes)
        if unaided * row_bytes < _TINY_BYTES:
            return [], unaided
        lent = []
        for k in reversed(range(len(rows))):
            if k != _KEPT and rows[k] <= room:
                lent.append(k)
                room -= rows[k]
        waiting = -(-self._x.shape[1] // width) - workers
        aided = unaided - workers * sum(rows[k] for k in lent) + waiting * rows[_KEPT]
        return (lent, aided) if aided < unaided else ([], unaided)

    def _fits(self, width: int, workers: int) -> bool:
        own = self._loans(width, workers)[1] * width * self._dtype.itemsize
        return own <= max(self._x.nbytes + _SLACK_BYTES * len(self._x), _SMALL_BYTES)

    def run(self, job: BlockJob) -> Array:
        """Run the job on every block, and return the assembled result."""
        return self.run_by_column(lambda backend, panels, _: job(backend, panels))

    def run_by_column(self, job: Callable[..., tuple[Panel, Array | None]]) -> Array:
        """The same for a job that also takes its block's first column."""
        operator, x, out = self._operator, self._x, memory.empty_like(self._x)
        columns, rows, shape = iter(self.columns), self._rows, (self._dtype, self._width)
        lent, _ = self._loans(self._width, self._workers)
        loans = (
            memory.panels_inside(out, [rows[k] for k in lent] * self._workers, *shape)
            if lent
            else []
        )
        owned = [k for k in range(len(rows)) if k not in lent and not (lent and k == _KEPT)]
        waiting: list[tuple[NumbaBackend, Panel, Array | None, int]] = []

        def work(worker: int) -> None:
            executor = self._executor.serial() if self._workers > 1 else self._executor
            backend = NumbaBackend(operator.num_rows, *shape, executor)
            found = dict(
                zip(owned, memory.new_panels([rows[k] for k in owned], *shape), strict=True)
            )
            found.update(zip(lent, loans[worker * len(lent) :], strict=False))
            for column in columns:
                if lent:
                    (found[_KEPT],) = memory.new_panels([rows[_KEPT]], *shape)
                panels = [found[k] for k in range(len(rows))]
                operator.restrict_rhs(backend, Columns(x, out, column), Iterates(*(panels * 2)[:3]))
                solution, means = job(backend, panels, column)
                if not lent:
                    operator.back_substitute(backend, solution, means, Columns(x, out, column))
                    continue
                if solution is not panels[_KEPT]:
                    backend.copy(panels[_KEPT], solution)
                waiting.append((backend, panels[_KEPT], means, column))

        def deliver(k: int) -> None:
            backend, solution, means, column = waiting[k]
            operator.back_substitute(backend, solution, means, Columns(x, out, column))

        self._executor.each(work, range(self._workers))
        if lent:
            executor = self._executor if self._workers > 1 else self._executor.serial()
            executor.each(deliver, range(len(waiting)))
        system = operator.system
        if system.detached.size:
            out[system.detached] = system.teleport * x[system.detached]
        return out
