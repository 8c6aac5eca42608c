"""The Schur complement on the coarse nodes of a split graph.

A panel keeps a row for every node, with zeros for the fine ones. A product sends the coarse rows
across the borders, works out the fine ones, and sends those.
"""

from typing import Any

import numpy as np

from ..._linalg.backend import Terms
from ..._linalg.operators import CoarseRows, LinearOperator, coarse_rows
from ..._runtime.arrays import DOUBLE, Array
from .._tasks import Task, each
from .backend import DaskBackend, Parts, SplitJacobiOperator, local_step, vector
from .elimination import find_fine
from .mail import Inbox, joined, with_halo
from .partition import Block

# These factors make a step return the product with the matrix alone.
_PRODUCT = 1.0, 0.0, 0.0, 0.0


class SplitSchurOperator(LinearOperator):
    """The operator on the coarse nodes. It eliminates the same nodes as one machine would."""

    directed = False

    def __init__(self, whole: SplitJacobiOperator) -> None:
        self._whole, self._graph = whole, whole.graph
        blocks, fine = self._graph.blocks, find_fine(self._graph)
        shares, sums = Parts(each(_shares, blocks, fine)), Parts([])
        backend = DaskBackend(self._graph, DOUBLE, 4)
        whole.step(backend, sums, Terms(shares, shares, shares, _PRODUCT))
        # A block's mask marks the fine nodes among its own and those of its halo.
        self._masks = each(with_halo, fine, self._graph.halo_rows(fine))
        self._rows = each(_coarse_rows, blocks, fine, sums.tasks)
        self._graph.job.start([*self._masks, *self._rows])
        self.diagonal, self.q, self.absorption_prob = (
            vector(self._rows, name) for name in ("diagonal", "q", "absorption_prob")
        )

    def _each(self, function: Any, *arguments: Any) -> list[Task]:
        """Make a task for each block, which takes the block and its mask first."""
        return each(function, self._graph.blocks, self._masks, *arguments)

    def _halo_rows(self, values: list[Task], fine: bool) -> list[list[Task]]:
        """Return each block's inbox of the rows of its halo's fine nodes, or of the coarse ones."""
        blocks, masks = self._graph.blocks, self._masks
        return [
            [Task(_side_rows, blocks[a], masks[a], values[a], a, b, fine) for a in owners]
            for b, owners in enumerate(self._graph.neighbours)
        ]

    def step(self, backend: DaskBackend, target: Parts, terms: Terms) -> None:
        current, previous, rhs, factors = terms
        coarse_halo = self._halo_rows(current.tasks, fine=False)
        filled = self._each(_set_fine, current.tasks, coarse_halo)
        panels = filled, coarse_halo, self._halo_rows(filled, fine=True), previous.tasks, rhs.tasks
        target.tasks = self._each(_step, self._rows, *panels, factors)

    def restrict_rhs(self, backend: DaskBackend, x: list[Any]) -> list[Task]:
        packed = self._whole.restrict_rhs(backend, x)
        return self._each(_reduce, self._rows, packed, self._halo_rows(packed, fine=True))

    def back_substitute(
        self, backend: DaskBackend, solution: list[Task], x: list[Any]
    ) -> list[Task]:
        halo, packed = self._halo_rows(solution, fine=False), self._whole.restrict_rhs(backend, x)
        whole = self._each(_extend, solution, halo, packed)
        return self._whole.back_substitute(backend, whole, x)


def _is_leaf(block: Block) -> Array:
    return np.diff(block.system.topology.matrix.indptr) == 1


def _shares(block: Block, fine: Array) -> Array:
    """Return what each node adds to the three vectors of `coarse_rows`, padded to a panel."""
    system = block.system
    onward = (fine & ~_is_leaf(block)) * system.topology.degree * system.inverse_diagonal
    return np.stack([fine * system.absorption_prob, onward, ~fine, 0 * onward], axis=1)


def _coarse_rows(block: Block, fine: Array, sums: Array) -> CoarseRows:
    of_q, to_fine, to_coarse = sums.T[:3] * block.system.diagonal * ~fine
    # A fine row counts for nothing, but may not have a diagonal of zero.
    return coarse_rows(~fine * block.system.q + of_q, to_fine + fine, to_coarse)


def _side_rows(
    block: Block, mask: Array, values: Array, sender: int, receiver: int, fine: bool
) -> tuple[int, Array]:
    rows = block.border[receiver]
    return sender, values.take(rows[mask[rows] == fine], axis=0)


def _padded(mask: Array, own: Array, coarse: Inbox, fine: Inbox) -> Array:
    """Return the block's rows and its halo's, with zeros for a kind of node that is not given."""
    rows = np.zeros((mask.size, own.shape[1]), own.dtype)
    rows[: len(own)] = own
    for inbox, side in ((coarse, False), (fine, True)):
        if inbox:
            rows[len(own) :][mask[len(own) :] == side] = joined(inbox, own.dtype)
    return rows


def _set_fine(block: Block, mask: Array, panel: Array, halo: Inbox) -> Array:
    means = local_step(block, Terms(_padded(mask, panel, halo, []), panel, panel, _PRODUCT))
    return np.where(mask[: len(panel), None], means * ~_is_leaf(block)[:, None], panel)


def _add_neighbours(block: Block, rows: Array, packed: Array) -> Array:
    """Add the neighbours' mean to `packed` in float64, as the values may share a large offset."""
    rows, packed = rows.astype(DOUBLE, copy=False), packed.astype(DOUBLE, copy=False)
    return local_step(block, Terms(rows, packed, packed, (1.0, 0.0, 0.0, 1.0)))


def _reduce(block: Block, mask: Array, rows: CoarseRows, packed: Array, halo: Inbox) -> Array:
    """Pass the fine nodes' right-hand sides on to their neighbours."""
    fine = mask[: len(packed)]
    sums = _add_neighbours(block, _padded(mask, packed * fine[:, None], [], halo), packed)
    sums *= (~fine * block.system.diagonal * rows.inverse_diagonal)[:, None]
    return sums.astype(packed.dtype, copy=False)


def _extend(block: Block, mask: Array, panel: Array, halo: Inbox, packed: Array) -> Array:
    """Solve for the fine rows, given the coarse ones."""
    solved = _add_neighbours(block, _padded(mask, panel, halo, []), packed)
    return np.where(mask[: len(panel), None], solved.astype(panel.dtype, copy=False), panel)


def _step(
    block: Block,
    mask: Array,
    rows: CoarseRows,
    filled: Array,
    coarse_halo: Inbox,
    fine_halo: Inbox,
    previous: Array,
    rhs: Array,
    factors: Any,
) -> Array:
    terms = Terms(_padded(mask, filled, coarse_halo, fine_halo), previous, rhs, factors)
    target = local_step(block, terms, (rows.inverse_diagonal, rows.self_loop_prob))
    target[mask[: len(target)]] = 0.0
    return target
