"""Cut the columns of x into blocks that suit the cache, the threads and the memory limit."""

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
from .route import Route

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
    """The blocks of one job, which needs `num_panels` panels of precision `dtype`.

    They are as wide as the `route` allows, or narrower where x has few columns or the panels would
    take more memory than x. With `memory`, or the route's, they fit in that beside x, the result
    and the sums over `num_trees` trees.
    """

    def __init__(
        self,
        operator: LocalOperator,
        x: Array,
        dtype: DType,
        num_panels: int,
        executor: Executor,
        route: Route | None = None,
        memory: int | None = None,
        num_trees: int = 0,
    ) -> None:
        self._operator, self._x, self._dtype, self._executor = operator, x, dtype, executor
        self._rows = [operator.num_rows] + [operator.work_rows] * (num_panels - 1)
        self._memory, self._num_trees = route.memory if route else memory, num_trees
        # Further rounds of steps take a panel of their own.
        self._may_take_rounds = bool(route and route.plan and route.plan.noise)
        num_columns, line = x.shape[1], CACHE_LINE // dtype.itemsize
        # A factorisation is larger than the panels and cannot share out its rows, so there speed
        # comes before memory: rows fill a cache line, and threads take whole blocks.
        factorised = route is not None and route.preconditioner == "factor"
        # A block for each thread needs more panels, but no waiting between steps.
        work = operator.system.topology.size * num_columns // line
        roomy = num_columns >= executor.size * line and self._fits(line, executor.size)
        by_columns = num_columns >= executor.size if factorised and not self._memory else roomy
        by_columns = by_columns and work >= ROWS_PER_THREAD // 4 and not operator.width
        self._workers = executor.size if by_columns else 1
        if route is not None and route.preconditioner == "sweeps" and not by_columns:
            # Nor can a sweep share out its rows, so threads take blocks of half a cache line too.
            counts = range(min(executor.size, num_columns // (line // 2)), 1, -1)
            self._workers = next((count for count in counts if self._fits(line // 2, count)), 1)

        widest = WIDEST_ROW_BYTES // dtype.itemsize
        widest = min(widest, route.block_width) if route else widest
        covering = min(panel_width(-(-num_columns // self._workers)), widest)
        # Rows of less than half a cache line would waste most of each access.
        least = 1 if self._memory else line if factorised else line // 2
        self._width = operator.width or max(
            width
            for width in PANEL_WIDTHS
            if width <= covering and (width <= least or self._fits(width, self._workers))
        )
        self.columns = range(0, num_columns, self._width)

    def _loans(self, width: int, workers: int) -> tuple[list[int], int]:
        """Return which of a worker's panels lie in the output's memory, and the rows to allocate.

        The output cannot be written while it is on loan, so every solution must then wait in a
        panel of its own until the last block is done. The loan is made only if that saves memory.
        """
        rows, row_bytes = self._rows, width * self._dtype.itemsize
        unaided, room = workers * sum(rows), self._x.nbytes // (workers * row_bytes)
        if unaided * row_bytes < TINY_PANEL_BYTES:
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
        if self._memory:
            beside = sum_bytes(self._operator.system.topology, self._num_trees, width, self._dtype)
            if self._may_take_rounds:
                beside += self._rows[0] * width * self._dtype.itemsize
            return own + workers * beside + 2 * self._x.nbytes <= self._memory
        return own <= max(self._x.nbytes + _FOREST_BYTES_PER_NODE * len(self._x), SMALL_PANEL_BYTES)

    def run(self, job: BlockJob) -> Array:
        """Run the job on every block, and return the assembled result."""
        operator, x, out = self._operator, self._x, empty_like(self._x)
        columns, rows, shape = iter(self.columns), self._rows, (self._dtype, self._width)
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
