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

import numpy as np

from ..._problem.system import System
from ..._runtime.arrays import Array
from ..._runtime.executor import Executor
from ..._sampling.streams import derive_seed
from ..._sampling.wilson import WalksTooLongError, draw_budget, sample_forest, walk_of
from ..._solve.plan import count_forests
from ..._solve.prepared import PreparedOperator
from . import kernels

_LEAST_FOLDS, _MOST_FOLDS = 5, 32
# Among few labels a handful of pairs make up the scores, so they get more folds.
_FOLDS_TIMES_LABELS = 4096
# A node's own fold has no steps to quieten it, so it gets more samples.
_FORESTS_PER_FOREST, _WALKS_PER_FOREST = 2, 32
# The colouring looks at each edge this often on average, so further where labels are few.
_SEARCH_PASSES = 2
_COLUMNS_AT_ONCE = 32
_WALKS_AT_ONCE = 1 << 13


def leave_one_out(
    prepared: PreparedOperator, nodes: Array, labels: Array, seed: int, executor: Executor
) -> Array:
    """The rows of `nodes`, which are all the labelled ones, and whose rows `labels` holds."""
    executor.progress.total = 0  # There are several passes, so it is unknown.
    count = min(max(_FOLDS_TIMES_LABELS // nodes.size, _LEAST_FOLDS), _MOST_FOLDS)
    # Samples meet no tolerance, and folds save nothing beside as few labels as columns.
    estimator = None if prepared.request.accuracy.solver else prepared.request.accuracy.estimator
    if not estimator or nodes.size <= count * labels.shape[1]:
        return _by_columns(prepared, nodes, labels, seed, executor)
    system, fold = prepared.setup.system, np.empty(nodes.size, np.int64)
    topology, rows = system.topology, system.topology.rank[nodes]
    budget = _SEARCH_PASSES * topology.num_entries // nodes.size
    kernels.colour_apart(topology.matrix, system.inverse_diagonal, rows, budget, count, fold)
    out = _from_other_folds(prepared, nodes, labels, fold, seed, executor)
    own_fold = system, rows, system.input_scale[rows, None] * labels, fold, seed
    samples = count_forests(estimator)
    if topology.directed:
        walks = samples * max(_WALKS_PER_FOREST, topology.size // nodes.size)
        return out + _by_walks(*own_fold, walks, executor)
    return out + _by_forests(*own_fold, _FORESTS_PER_FOREST * samples, executor)


def _from_other_folds(
    prepared: PreparedOperator,
    nodes: Array,
    labels: Array,
    fold: Array,
    seed: int,
    executor: Executor,
) -> Array:
    size, width = prepared.setup.system.q.size, labels.shape[1]
    out, peak = np.zeros(labels.shape), float(labels.max())
    count, together = int(fold.max()) + 1, max(_COLUMNS_AT_ONCE // width, 1)
    for first in range(0, count, together):
        folds = range(count)[first : first + together]
        x = np.zeros((size, len(folds), width), labels.dtype)
        inside = np.flatnonzero((fold >= folds.start) & (fold < folds.stop))
        places = nodes[inside], fold[inside] - first
        x[places] = labels[inside]
        scores = prepared.apply(x.reshape(size, -1), peak, seed, executor)[0].reshape(x.shape)
        scores[places] = 0
        out += np.einsum("ifc->ic", scores.take(nodes, axis=0))
    return out


def _by_forests(
    system: System,
    rows: Array,
    values: Array,
    fold: Array,
    seed: int,
    num_forests: int,
    executor: Executor,
) -> Array:
    order = np.argsort(fold, kind="stable")
    rows, values, matrix = rows[order], values[order], system.topology.matrix
    starts, total = np.searchsorted(fold[order], range(fold.max() + 2)), np.zeros(values.shape)
    walk = walk_of(system)
    for index in range(num_forests):
        forest = sample_forest(walk, system.q, seed, index, executor)
        table = np.zeros((forest.mass.size, values.shape[1]))
        for part in map(slice, starts, starts[1:]):
            members = rows[part], values[part]
            kernels.add_from_trees(matrix, forest.tree, forest.mass, *members, table, total[part])
        executor.check()
        executor.progress.advance()
    out = np.empty_like(total)
    out[order] = total * (system.output_scale * system.inverse_diagonal / num_forests)[rows, None]
    return out


def _by_walks(
    system: System,
    rows: Array,
    values: Array,
    fold: Array,
    seed: int,
    num_walks: int,
    executor: Executor,
) -> Array:
    place, total = np.full(system.q.size, -1, np.int32), np.zeros(values.shape)
    place[rows] = np.arange(rows.size)
    graph = system.topology.matrix, system.inverse_diagonal, walk_of(system)
    members = place, fold, values * system.inverse_diagonal[rows, None]
    together, most_steps = max(_WALKS_AT_ONCE // num_walks, 1), draw_budget(system.q.size)
    # In rounds, so that no call of the kernel is long.
    for index, done in enumerate(range(0, num_walks, _WALKS_AT_ONCE)):
        key, count = np.uint64(derive_seed(seed, index)), min(num_walks - done, _WALKS_AT_ONCE)
        for first in range(0, rows.size, together):
            starts = rows[first : first + together]
            if not kernels.add_from_visits(*graph, key, starts, count, *members, most_steps, total):
                raise WalksTooLongError
            executor.check()
    return total * system.output_scale[rows, None] / num_walks


def _by_columns(
    prepared: PreparedOperator, nodes: Array, labels: Array, seed: int, executor: Executor
) -> Array:
    """Give each labelled node a column of K to itself."""
    out = np.zeros(labels.shape)
    for first in range(0, nodes.size, _COLUMNS_AT_ONCE):
        part = slice(first, first + _COLUMNS_AT_ONCE)
        units = np.zeros((prepared.setup.system.q.size, nodes[part].size), labels.dtype)
        own = nodes[part], np.arange(units.shape[1])
        units[own] = 1
        columns, _ = prepared.apply(units, 1.0, seed, executor)
        columns[own] = 0
        out += columns[nodes] @ labels[part]
    return out
