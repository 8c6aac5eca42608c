"""Cut the columns of x into blocks that suit the cache, the threads and the memory limit.

A block's columns lie side by side in each row of its panels, so one pass over the edges serves them
all. With many columns each thread takes whole blocks, and with few the threads share each pass.
Neither changes a bit of an estimate.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._linalg.backend import NumbaBackend
from .._linalg.operators import Columns, Iterates, LocalOperator
from .._problem.system import System
from .._runtime.arrays import (
    PANEL_WIDTHS,
    WIDEST_ROW_BYTES,
    Array,
    DType,
    Panel,
    empty_like,
    new_panels,
    panels_inside,
)
from .._runtime.executor import Executor
from .._runtime.lanes import CACHE_LINE
from .footprint import sum_bytes

# Panels may take more memory than x only while they are this small.
SMALL_PANEL_BYTES = 16 << 20
# Panels this small are not worth fitting into the output's memory.
TINY_PANEL_BYTES = 1 << 20
# Work in float64 on whole columns takes this many at a time, to stay small beside a wide x.
COLUMNS_AT_ONCE = 64
# Starting a thread takes about as long as reading this many rows of a panel.
ROWS_PER_THREAD = 200_000

# Beside the panels there may be four forests, each with one integer for each node.
_FOREST_BYTES_PER_NODE = 16
# When the output's memory is on loan, a solution waits in this panel, where most end anyway.
_KEPT = 1


class Layout(NamedTuple):
    """What limits a job's blocks. The defaults suit plain products.

    `memory` has to hold the panels, x, the result, the sums over `num_trees` trees, and a
    `spare_panel` if the job may allocate one. Without it, the panels stay about as small as x, but
    keep `least_bytes` in a row, as narrower ones would waste most of each access.

    A thread takes blocks of its own if there are `bytes_per_thread` in a row for it. If the job
    `shares_rows` among threads, that is done only where all of them get a block.
    """

    memory: int | None = None
    num_trees: int = 0
    spare_panel: bool = False
    shares_rows: bool = True
    bytes_per_thread: int = CACHE_LINE
    least_bytes: int = CACHE_LINE // 2


class Block(NamedTuple):
    """Some columns of x from `first_column` on. The first panel is the right-hand side."""

    backend: NumbaBackend
    panels: list[Panel]
    first_column: int


BlockJob = Callable[[Block], tuple[Panel, Array | None]]
"""Returns a block's solution, and the constant to add to each component, if any."""


def panel_width(num_columns: int) -> int:
    """Return the narrowest panel that holds these columns, or else the widest."""
    return next((w for w in PANEL_WIDTHS if w >= num_columns), PANEL_WIDTHS[-1])


class Blocks:
    """The blocks of one job, which needs `num_panels` panels of precision `dtype`."""

    def __init__(
        self,
        operator: LocalOperator,
        x: Array,
        dtype: DType,
        num_panels: int,
        executor: Executor,
        layout: Layout = Layout(),  # noqa: B008
    ) -> None:
        self._operator = operator
        self._x = x
        self._dtype = dtype
        self._executor = executor
        self._layout = layout
        self._rows = [operator.num_rows] + [operator.work_rows] * (num_panels - 1)
        self._workers = 1 if operator.width else self._count_workers()
        self._width = operator.width or self._widest_that_fits()
        self.columns = range(0, x.shape[1], self._width)

    def _count_workers(self) -> int:
        """Return how many threads take whole blocks. That needs more panels, but no waiting."""
        threads = self._executor.size
        width = max(self._layout.bytes_per_thread // self._dtype.itemsize, 1)
        shares = self._x.shape[1] // width
        if self._operator.system.topology.size * shares < ROWS_PER_THREAD // 4:
            return 1
        least = threads if self._layout.shares_rows else 2
        counts = range(min(threads, shares), least - 1, -1)
        return next((count for count in counts if self._fits(width, count)), 1)

    def _widest_that_fits(self) -> int:
        itemsize = self._dtype.itemsize
        covering = panel_width(-(-self._x.shape[1] // self._workers))
        most = min(covering, WIDEST_ROW_BYTES // itemsize)
        least = 1 if self._layout.memory else self._layout.least_bytes // itemsize
        return max(
            width
            for width in PANEL_WIDTHS
            if width <= most and (width <= least or self._fits(width, self._workers))
        )

    def _fits(self, width: int, workers: int) -> bool:
        layout = self._layout
        row_bytes = width * self._dtype.itemsize
        own = self._loans(width, workers)[1] * row_bytes
        if not layout.memory:
            usual = self._x.nbytes + _FOREST_BYTES_PER_NODE * len(self._x)
            return own <= max(usual, SMALL_PANEL_BYTES)
        beside = sum_bytes(self._operator.system.topology, layout.num_trees, width, self._dtype)
        beside += layout.spare_panel * self._rows[0] * row_bytes
        return own + workers * beside + 2 * self._x.nbytes <= layout.memory

    def _loans(self, width: int, workers: int) -> tuple[list[int], int]:
        """Return which of a worker's panels lie in the output's memory, and the rows to allocate.

        The output cannot be written while it is on loan, so every solution must then wait in a
        panel of its own until the last block is done. The loan is made only if that saves memory.
        """
        rows = self._rows
        row_bytes = width * self._dtype.itemsize
        unaided = workers * sum(rows)
        if unaided * row_bytes < TINY_PANEL_BYTES:
            return [], unaided
        room = self._x.nbytes // (workers * row_bytes)
        lent = []
        for k in reversed(range(len(rows))):
            if k != _KEPT and rows[k] <= room:
                lent.append(k)
                room -= rows[k]
        waiting = -(-self._x.shape[1] // width) - workers
        aided = unaided - workers * sum(rows[k] for k in lent) + waiting * rows[_KEPT]
        return (lent, aided) if aided < unaided else ([], unaided)

    def run(self, job: BlockJob) -> Array:
        """Run the job on every block, and return the assembled result."""
        operator = self._operator
        x = self._x
        out = empty_like(x)
        columns = iter(self.columns)
        rows = self._rows
        shape = self._dtype, self._width
        lent, _ = self._loans(self._width, self._workers)
        loans = panels_inside(out, [rows[k] for k in lent] * self._workers, *shape)
        owned = [k for k in range(len(rows)) if k not in lent and not (lent and k == _KEPT)]
        waiting: list[tuple[NumbaBackend, Panel, Array | None, int]] = []

        def work(worker: int) -> None:
            executor = self._executor.serial() if self._workers > 1 else self._executor
            backend = NumbaBackend(operator.num_rows, *shape, executor)
            own = new_panels([rows[k] for k in owned], *shape)
            found = dict(zip(owned, own, strict=True))
            found.update(zip(lent, loans[worker * len(lent) :], strict=False))
            # The workers share one iterator, so each takes the next block that is left.
            for column in columns:
                if lent:
                    (found[_KEPT],) = new_panels([rows[_KEPT]], *shape)
                panels = [found[k] for k in range(len(rows))]
                # A job of two panels has no second iterate, and `restrict_rhs` needs none.
                iterates = Iterates(panels[0], panels[1], panels[-1])
                operator.restrict_rhs(backend, Columns(x, out, column), iterates)
                solution, means = job(Block(backend, panels, column))
                if not lent:
                    operator.back_substitute(backend, solution, means, Columns(x, out, column))
                    continue
                if solution is not panels[_KEPT]:
                    backend.copy(panels[_KEPT], solution)
                waiting.append((backend, panels[_KEPT], means, column))

        def deliver(solved: tuple[NumbaBackend, Panel, Array | None, int]) -> None:
            backend, solution, means, column = solved
            operator.back_substitute(backend, solution, means, Columns(x, out, column))

        # Threads take either whole blocks, or the rows of one block after another.
        across_blocks = self._executor if self._workers > 1 else self._executor.serial()
        across_blocks.each(work, range(self._workers))
        across_blocks.each(deliver, waiting)
        return restore_detached(operator.system, x, out)


def restore_detached(system: System, x: Array, out: Array) -> Array:
    """Write the rows of the nodes that take no part in the system, and return `out`."""
    if system.detached.size:
        out[system.detached] = system.teleport * x[system.detached]
    return out


def column_chunks(x: Array) -> Iterator[tuple[slice, Array]]:
    """Yield contiguous parts of x, which keep work in float64 small beside a wide x."""
    for first in range(0, x.shape[1], COLUMNS_AT_ONCE):
        columns = slice(first, first + COLUMNS_AT_ONCE)
        yield columns, np.ascontiguousarray(x[:, columns])
