"""Order the rows of a sweep so that threads can share them, and it is still Gauss-Seidel.

The rows are cut into windows, and each window into pieces. A greedy colouring gives neighbours
different colours if they lie in two pieces of one window. The rows of one window and colour form a
stage, whose pieces do not read each other, and so may run in any order or at once.

Neighbours within a piece may share a colour. So a small community keeps most of its rows together,
and a plain colouring's many passes through the cache are avoided.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Array, Csr, u64
from .._runtime.executor import ROW_COST, Executor
from .._runtime.jit import kernel
from . import csr
from .ordering import WINDOW_ROWS

# A piece is what `ordering` has sorted by length. A window still fits the outer cache.
PIECE_ROWS = WINDOW_ROWS
PIECES_PER_WINDOW = 32
# With fewer rows, a sweep is over before another thread could join it.
LEAST_ROWS_TO_COLOUR = 50_000
# A task costs a tenth of a microsecond to take, and starts with nothing prefetched.
LEAST_TASK_COST = 8192
_TASKS_PER_THREAD = 2

# The rows that find every other colour taken get this one, whose stage has a single piece.
_LAST_COLOUR = 63


class Stages(NamedTuple):
    """The first row of each piece, and then the number of rows; and each piece's stage."""

    starts: Array
    stage: Array

    def tasks(self, indptr: Array, threads: int) -> tuple[Array, Array]:
        """Join pieces into a few tasks for each thread. Return their rows, and their stages."""
        cost = indptr[self.starts] + ROW_COST * self.starts
        firsts = np.flatnonzero(np.diff(self.stage, prepend=-1))
        bounds = cost[np.append(firsts, self.stage.size)]
        share = np.maximum(np.diff(bounds) / (_TASKS_PER_THREAD * threads), LEAST_TASK_COST)
        middle = (cost[:-1] + cost[1:]) / 2 - bounds[self.stage]
        begins = np.diff(middle // share[self.stage], prepend=-1) != 0
        begins[firsts] = True
        starts = np.append(self.starts[:-1][begins], self.starts[-1])
        return np.column_stack([starts[:-1], starts[1:]]), self.stage[begins]


def in_stages(matrix: Csr, rows: Array, executor: Executor) -> tuple[Array, Stages | None]:
    """Return a rising list of a symmetric matrix's rows in the order to sweep them, by stages."""
    if rows.size < LEAST_ROWS_TO_COLOUR:
        return rows, None
    size = matrix.indptr.size - 1
    window = PIECE_ROWS * PIECES_PER_WINDOW
    # The rows that are not swept hold the last colour, which no neighbour has to avoid.
    colour = np.full(size, _LAST_COLOUR, np.uint8)
    parts = np.split(rows, rows.searchsorted(np.arange(window, size, window)))

    def order_window(k: int) -> None:
        _colour(matrix.indptr, matrix.indices, parts[k], k * window, PIECE_ROWS, colour)
        parts[k] = parts[k][colour[parts[k]].argsort(kind="stable")]

    executor.each(order_window, range(len(parts)))
    rows = np.concatenate(parts)
    colour = colour[rows]
    is_new_stage = csr.begins_run(rows // window) | csr.begins_run(colour)
    is_new_piece = csr.begins_run(rows // PIECE_ROWS) & (colour != _LAST_COLOUR)
    starts = np.flatnonzero(is_new_stage | is_new_piece)
    return rows, Stages(np.append(starts, rows.size), is_new_stage[starts].cumsum() - 1)


@kernel
def _colour(
    indptr: Array, indices: Array, rows: Array, first: int, piece_rows: int, colour: Array
) -> None:
    """Give each row of the window from `first` the least colour that its earlier pieces allow."""
    for i in rows:
        earlier = u64((i - first) // piece_rows * piece_rows)
        taken = u64(0)
        for e in range(u64(indptr[i]), u64(indptr[i + 1])):
            # A row before the window wraps round to a huge number. No branch could be predicted.
            place = u64(indices[e]) - u64(first)
            counts = u64(place < earlier)
            taken |= counts << u64(colour[u64(first) + place * counts])
        free = 0
        while free < _LAST_COLOUR and taken >> u64(free) & u64(1):
            free += 1
        colour[i] = free
