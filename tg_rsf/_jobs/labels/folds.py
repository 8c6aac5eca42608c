"""The scores of labelled nodes from all labels but their own: K without its diagonal.

Subtracting an estimate of K_ii y_i would leave some of y_i behind. Here y_i never enters the sum.
The labelled nodes are cut into folds, and each fold's labels are propagated in columns of their
own. A node takes the other folds' columns, whichever linear estimator filled them.

The rest of its own fold is sampled with no steps. That is noisy, so a greedy colouring keeps close
nodes in different folds, which makes it small. The folds do not depend on the labels' values.

With t = q + d, P = W / t and G = (Q + L)⁻¹, there are two ways to sample G_ij for j ≠ i. It is
Σ_k P_ik G_kj, where G_kj is the mean of [k and j share a tree] / (that tree's total q). It is also
a walk's mean visits from i to j, over t_j. One forest serves all nodes, so walks take over only on
a directed graph, whose trees tell of their roots alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._problem.system import System
from ..._runtime import tuning
from ..._runtime.arrays import Array
from ..._runtime.executor import Executor
from ..._sampling.streams import derive_seed
from ..._sampling.wilson import WalksTooLongError, draw_budget, sample_forest, walk_of
from ..._solve.plan import count_forests
from ..._solve.prepared import PreparedOperator
from . import kernels

# It propagates some columns, given their largest entry.
_Spread = Callable[[Array, float], Array]


class _Folds(NamedTuple):
    """The labelled nodes' `rows` in the system, their scaled labels, and the fold of each."""

    rows: Array
    values: Array
    fold: Array


def leave_one_out(
    prepared: PreparedOperator, nodes: Array, labels: Array, seed: int, executor: Executor
) -> Array:
    """Return the scores of all the labelled `nodes`, each from the others' rows of `labels`."""

    def spread(x: Array, peak: float) -> Array:
        return prepared.apply(x, peak, seed, executor)[0]

    system, fold = prepared.setup.system, np.empty(nodes.size, np.int64)
    executor.progress.total = 0  # There are several passes, so the total is unknown.
    count = min(max(tuning.FOLDS_TIMES_LABELS // nodes.size, tuning.LEAST_FOLDS), tuning.MOST_FOLDS)
    # Sampling cannot meet a tolerance. And with few labels, a column for each costs no more.
    estimator = None if prepared.request.accuracy.solver else prepared.request.accuracy.estimator
    if not estimator or nodes.size <= count * labels.shape[1]:
        return _by_columns(spread, system.q.size, nodes, labels)
    topology, rows = system.topology, system.topology.rank[nodes]
    budget = tuning.COLOURING_PASSES * topology.num_entries // nodes.size
    kernels.colour_apart(topology.matrix, system.inverse_diagonal, rows, budget, count, fold)
    out = _from_other_folds(spread, system.q.size, nodes, labels, fold)
    folds = _Folds(rows, system.input_scale[rows, None] * labels, fold)
    samples = count_forests(estimator)
    if topology.directed:
        walks = samples * max(tuning.OWN_FOLD_WALKS, topology.size // nodes.size)
        return out + _by_walks(system, folds, seed, walks, executor)
    forests = tuning.OWN_FOLD_FORESTS * samples
    return out + _by_forests(system, folds, seed, forests, executor)


def _from_other_folds(
    spread: _Spread, size: int, nodes: Array, labels: Array, fold: Array
) -> Array:
    """Propagate each fold in columns of its own, and sum for each node those of the others."""
    out, width = np.zeros(labels.shape), labels.shape[1]
    count, together = int(fold.max()) + 1, max(tuning.PANEL_WIDTHS[-1] // width, 1)
    for first in range(0, count, together):
        folds = range(count)[first : first + together]
        x = np.zeros((size, len(folds), width), labels.dtype)
        inside = np.flatnonzero((fold >= folds.start) & (fold < folds.stop))
        places = nodes[inside], fold[inside] - first
        x[places] = labels[inside]
        scores = spread(x.reshape(size, -1), float(labels.max())).reshape(x.shape)
        scores[places] = 0
        out += np.einsum("ifc->ic", scores.take(nodes, axis=0))
    return out


def _by_forests(
    system: System, folds: _Folds, seed: int, num_forests: int, executor: Executor
) -> Array:
    """Estimate each node's scores from the rest of its own fold, on an undirected graph."""
    rows, values, fold = folds
    order = np.argsort(fold, kind="stable")
    rows, values, matrix = rows[order], values[order], system.topology.matrix
    starts, total = np.searchsorted(fold[order], range(fold.max() + 2)), np.zeros(values.shape)
    walk = walk_of(system)
    for index in range(num_forests):
        forest = sample_forest(walk, system.q, seed, index, executor)
        table = np.zeros((forest.mass.size, values.shape[1]))
        for part in map(slice, starts, starts[1:]):
            kernels.add_from_trees(
                matrix, forest.tree, forest.mass, rows[part], values[part], table, total[part]
            )
        executor.check()
        executor.progress.advance()
    out = np.empty_like(total)
    out[order] = total * (system.output_scale * system.inverse_diagonal / num_forests)[rows, None]
    return out


def _by_walks(
    system: System, folds: _Folds, seed: int, num_walks: int, executor: Executor
) -> Array:
    """Estimate each node's scores from the rest of its own fold, on a directed graph."""
    rows, values, fold = folds
    place, total = np.full(system.q.size, -1, np.int32), np.zeros(values.shape)
    fold_of = np.full(system.q.size, -1, np.int8)
    place[rows], fold_of[rows] = np.arange(rows.size), fold
    graph = system.topology.matrix, system.inverse_diagonal, walk_of(system)
    members = place, fold_of, values * system.inverse_diagonal[rows, None]
    batch = tuning.WALKS_AT_ONCE
    together, most_steps = max(batch // num_walks, 1), draw_budget(system.q.size)
    # The walks go in rounds, so that Ctrl-C never waits long for the kernel.
    for index, done in enumerate(range(0, num_walks, batch)):
        key, count = np.uint64(derive_seed(seed, index)), min(num_walks - done, batch)
        for first in range(0, rows.size, together):
            starts = rows[first : first + together]
            if not kernels.add_from_visits(*graph, key, starts, count, *members, most_steps, total):
                raise WalksTooLongError
            executor.check()
    return total * system.output_scale[rows, None] / num_walks


def _by_columns(spread: _Spread, size: int, nodes: Array, labels: Array) -> Array:
    """Give each labelled node a column of K to itself, so that nothing is left to sample."""
    out = np.zeros(labels.shape)
    for first in range(0, nodes.size, tuning.PANEL_WIDTHS[-1]):
        part = slice(first, first + tuning.PANEL_WIDTHS[-1])
        units = np.zeros((size, nodes[part].size), labels.dtype)
        own = nodes[part], np.arange(units.shape[1])
        units[own] = 1
        columns = spread(units, 1.0)
        columns[own] = 0
        out += columns[nodes] @ labels[part]
    return out
