"""The core's reduced system, on a split graph.

A panel keeps a row for every node, with zeros for the eliminated ones. A product sends the kept
rows across the borders, works out those of the stars, and sends the eliminated ones.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.memory import DOUBLE, DType
from ..._core.reduction import kept_system
from ..._core.rows import allocate
from ..._kernels.arrays import Array
from .._tasks import Inline, Task, each
from .elimination import find_eliminated
from .groups import Groups
from .mail import Inbox, joined
from .partition import Block, SplitGraph
from .workspace import PRODUCT, Parts, SplitWorkspace, local_step


class SplitReduction:
    """`kept` has the reduced system's vectors in its blocks, whose rows stay with `whole`.

    `masks` says which of each block's nodes and ghosts are eliminated.
    """

    def __init__(self, whole: SplitGraph) -> None:
        own = find_eliminated(whole)
        self.whole, self.masks = whole, each(_with_ghosts, own, whole.ghost_rows(own))
        shares, sums = Parts(each(_shares, whole.blocks, own)), Parts([])
        SplitWorkspace(whole, None, DOUBLE).step(sums, shares, shares, shares, PRODUCT)
        self.kept = replace(whole, blocks=each(_kept_block, whole.blocks, own, sums.tasks))
        whole.job.start([*self.masks, *self.kept.blocks])

    def ghost_rows(self, values: list[Task], eliminated: bool) -> list[list[Task]]:
        """Each block's inbox of the rows of its eliminated ghosts, or of the others."""
        return [
            [
                Task(_side_rows, self.whole.blocks[a], self.masks[a], values[a], a, b, eliminated)
                for a in owners
            ]
            for b, owners in enumerate(self.whole.neighbours)
        ]


class ReducedSplitWorkspace(SplitWorkspace):
    """What `estimate_block` asks of a `ReducedSpace`."""

    def __init__(self, reduction: SplitReduction, components: Any, dtype: DType) -> None:
        super().__init__(reduction.whole, components, dtype)
        self._reduction = reduction
        self._sides = reduction.whole.blocks, reduction.masks

    def load(self, x: list[Any], width: int) -> Parts:
        packed = super().load(x, width).tasks
        ghosts = self._reduction.ghost_rows(packed, eliminated=True)
        return Parts(each(_reduce, *self._sides, self._reduction.kept.blocks, packed, ghosts))

    def deliver(self, panel: Parts, shifts: Parts | None, x: list[Any], width: int) -> list[Task]:
        tasks, packed = self.shifted(panel, shifts), super().load(x, width).tasks
        ghosts = self._reduction.ghost_rows(tasks, eliminated=False)
        whole = each(_extend, *self._sides, tasks, ghosts, packed)
        return super().deliver(Parts(whole), None, x, width)

    def step(
        self, target: Parts, current: Parts, previous: Parts, rhs: Parts, factors: tuple[float, ...]
    ) -> None:
        kept_ghosts = self._reduction.ghost_rows(current.tasks, eliminated=False)
        filled = each(_set_stars, *self._sides, current.tasks, kept_ghosts)
        ghosts = kept_ghosts, self._reduction.ghost_rows(filled, eliminated=True)
        panels = filled, *ghosts, previous.tasks, rhs.tasks
        target.tasks = each(_step, *self._sides, self._reduction.kept.blocks, *panels, factors)

    def add_forests(
        self,
        target: Parts,
        source: Parts,
        gain: float,
        residual: Parts,
        batch: Groups,
        share: float,
    ) -> None:
        # The trees weigh a residual by the whole system's diagonal.
        blocks = zip(self._graph.blocks, self._reduction.kept.blocks, residual.tasks, strict=True)
        divided = Parts([Inline(_in_whole_units, *arguments) for arguments in blocks])
        super().add_forests(target, source, gain, divided, batch, share)


def _with_ghosts(own: Array, ghosts: Inbox) -> Array:
    return np.concatenate([own, joined(ghosts, own.dtype)])


def _is_leaf(block: Block) -> Array:
    return np.diff(block.system.adjacency.matrix[0]) == 1


def _shares(block: Block, eliminated: Array) -> Array:
    """What each node adds to the three vectors that `kept_system` takes, as wide as a panel."""
    system, in_star = block.system, eliminated & ~_is_leaf(block)
    onward = in_star * system.adjacency.degree * system.inverse_total
    return np.stack([eliminated * system.stop, onward, ~eliminated, 0 * onward], axis=1)


def _kept_block(block: Block, eliminated: Array, sums: Array) -> Block:
    system = block.system
    of_q, to_stars, to_kept = sums.T[:3] * system.total * ~eliminated
    left = replace(system.adjacency, matrix=allocate(0, 0, False), derived={}, last_system=None)
    # An eliminated row counts for nothing, but may not have a diagonal of zero.
    reduced = kept_system(left, ~eliminated * system.q + of_q, to_stars + eliminated, to_kept)
    return Block(block.first, reduced, block.ghosts[:0], {})


def _side_rows(
    block: Block, mask: Array, values: Array, sender: int, receiver: int, eliminated: bool
) -> tuple[int, Array]:
    rows = block.border[receiver]
    return sender, values.take(rows[mask[rows] == eliminated], axis=0)


def _known(mask: Array, own: Array, kept: Inbox, eliminated: Inbox) -> Array:
    """The block's rows and its ghosts', with zeros for a kind of ghost that is not given."""
    known = np.zeros((mask.size, own.shape[1]), own.dtype)
    known[: len(own)] = own
    for inbox, side in ((kept, False), (eliminated, True)):
        if inbox:
            known[len(own) :][mask[len(own) :] == side] = joined(inbox, own.dtype)
    return known


def _set_stars(block: Block, mask: Array, panel: Array, ghosts: Inbox) -> Array:
    means = local_step(block, block.system, _known(mask, panel, ghosts, []), panel, panel, PRODUCT)
    eliminated = mask[: len(panel), None]
    return np.where(eliminated, means * ~_is_leaf(block)[:, None], panel)


def _add_neighbours(block: Block, known: Array, packed: Array) -> Array:
    """In double precision, as the values may share a large offset."""
    known, packed = known.astype(DOUBLE, copy=False), packed.astype(DOUBLE, copy=False)
    return local_step(block, block.system, known, packed, packed, (1.0, 0.0, 0.0, 1.0))


def _reduce(block: Block, mask: Array, kept: Block, packed: Array, ghosts: Inbox) -> Array:
    """Pass the eliminated nodes' right-hand sides on to their neighbours."""
    eliminated = mask[: len(packed)]
    sums = _add_neighbours(block, _known(mask, packed * eliminated[:, None], [], ghosts), packed)
    sums *= (~eliminated * block.system.total * kept.system.inverse_total)[:, None]
    return sums.astype(packed.dtype, copy=False)


def _extend(block: Block, mask: Array, panel: Array, ghosts: Inbox, packed: Array) -> Array:
    """Solve for the eliminated rows, given the kept ones."""
    solved = _add_neighbours(block, _known(mask, panel, ghosts, []), packed)
    return np.where(mask[: len(panel), None], solved.astype(panel.dtype, copy=False), panel)


def _step(
    block: Block,
    mask: Array,
    kept: Block,
    filled: Array,
    kept_ghosts: Inbox,
    eliminated_ghosts: Inbox,
    previous: Array,
    rhs: Array,
    factors: Any,
) -> Array:
    known = _known(mask, filled, kept_ghosts, eliminated_ghosts)
    target = local_step(block, kept.system, known, previous, rhs, factors)
    target[mask[: len(target)]] = 0.0
    return target


def _in_whole_units(block: Block, kept: Block, residual: Array) -> Array:
    ratio = kept.system.total * block.system.inverse_total
    return residual * ratio.astype(residual.dtype)[:, None]
