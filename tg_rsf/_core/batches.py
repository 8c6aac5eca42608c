"""Forests in the form that the estimator uses, a few at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._kernels import trees
from .._kernels.arrays import Array
from .elimination import elimination_of
from .forests import sample_forest
from .system import System
from .team import Team

if TYPE_CHECKING:
    from .estimator import Plan

_FORESTS_PER_BATCH = 4
# Forests are kept for all the column blocks up to this many, or this many nodes in all.
_KEPT_FORESTS, _KEPT_NODES = 8, 1 << 20


@dataclass
class Batch:
    """Forests as estimators of the inverse of Q + L.

    In forest f, node i adds its entry to row `give[f, i]` and receives row `take[f, i]`, which
    `scales[f]` has multiplied.
    """

    give: Array
    take: Array
    scales: list[Array]


def _sample_for_kept_nodes(system: System, seed: int, indices: range, team: Team) -> Batch:
    """The tree estimator on the kept nodes alone, whose inverse is a part of the whole one."""
    kept = elimination_of(system.adjacency).kept
    take = np.empty((len(indices), kept.size), np.uint32)
    batch = Batch(take, take, [np.empty(0)] * len(indices))

    def fill(f: int) -> None:
        forest = sample_forest(system, seed, indices[f], team)
        number, scale = np.empty(forest.mass.size, np.uint32), np.empty(forest.mass.size + 1)
        count = trees.restrict_trees(forest.tree, forest.mass, kept, number, take[f], scale)
        batch.scales[f] = scale[:count].copy()

    team.for_size(system.adjacency.num_nodes).each(fill, range(len(indices)))
    return batch


def _sample_for_all_nodes(
    system: System, seed: int, indices: range, by_root: bool, team: Team
) -> Batch:
    take = np.empty((len(indices), system.adjacency.num_nodes), np.uint32)
    batch = Batch(np.empty_like(take) if by_root else take, take, [np.empty(0)] * len(indices))

    def fill(f: int) -> None:
        forest = sample_forest(system, seed, indices[f], team, take[f])
        if by_root:
            # All but the roots give to one more row, which counts for nothing.
            roots = forest.roots()
            batch.give[f] = roots.size
            batch.give[f, roots] = forest.tree[roots]
            batch.scales[f] = np.append(1.0 / system.q[roots], 0.0)
        else:
            batch.scales[f] = np.reciprocal(forest.mass, out=forest.mass)

    team.for_size(take.shape[1]).each(fill, range(len(indices)))
    return batch


class ForestSupply:
    """A seed's forests for every column block: kept if they are few, or else sampled anew."""

    def __init__(
        self, system: System, seed: int, indices: range, plan: "Plan", reused: bool, team: Team
    ) -> None:
        self.count = len(indices)
        self._system, self._seed, self._indices, self._plan = system, seed, indices, plan
        few = max(_KEPT_FORESTS, _KEPT_NODES // system.adjacency.num_nodes)
        # A single batch is best sampled now, so that its scratch space is gone before the panels.
        keeps = self.count <= (few if reused else _FORESTS_PER_BATCH)
        self._kept = list(self._sample(team)) if keeps else None

    def batches(self, team: Team) -> Iterator[Batch]:
        return self._sample(team) if self._kept is None else iter(self._kept)

    def _sample(self, team: Team) -> Iterator[Batch]:
        size = max(_FORESTS_PER_BATCH, team.size)
        for first in range(0, self.count, size):
            recipe = self._system, self._seed, self._indices[first : first + size]
            if self._plan.reduced:
                yield _sample_for_kept_nodes(*recipe, team)
            else:
                yield _sample_for_all_nodes(*recipe, self._plan.by_root, team)
