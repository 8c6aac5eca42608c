"""The scores of labelled nodes from all labels but their own: K without its diagonal.

Subtracting an estimate of K_ii y_i would leave some of y_i behind. Here y_i never enters the sum.
Few labels get a column of K each. Many are cut into folds, and each fold's labels are propagated in
columns of their own. A node then takes the other folds' columns.

The rest of its own fold is sampled by walks. With t = q + d, the entry of (Q + L)⁻¹ for i and j is
a walk's mean visits from i to j, over t_j. That is noisy, so a greedy colouring keeps close nodes
in different folds, which makes it small. The folds do not depend on the labels' values.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._problem.options import Accuracy, EstimatorOptions
from ..._problem.system import System
from ..._runtime.arrays import Array, Csr, u64
from ..._runtime.executor import Executor
from ..._runtime.hashing import derive_seed, scramble
from ..._runtime.jit import allocating_kernel, inlined, kernel
from ..._sampling.wilson import Walk, choose, follow, walk_of
from ..._solve.far_scores import FarScores, faint_rows_from_others
from ..._solve.plan import count_forests
from ..._solve.prepared import PreparedOperator

Effort = Literal["within tol", "affordable", "rough"]
"""Whether a `tol` must hold, or holds where it takes seconds, or the scores only rank settings."""

# Up to this many labels, a column for each costs little more than folds, and leaves no noise.
_FEW_LABELS = {"within tol": 160, "affordable": 160, "rough": 32}
# A `tol` takes a solve for each label. These limits on labels times nodes and edges are some
# minutes and some seconds.
_MOST_SOLVED_ENTRIES = {"within tol": 10**10, "affordable": 5 * 10**8, "rough": 0}
# Each fold costs a propagation. Among few labels a handful of pairs make up the scores, so the
# number of folds is this product over the number of labels, within these limits.
_FOLDS_TIMES_LABELS = 4096
_LEAST_FOLDS = 5
_MOST_FOLDS = 32
# To rank settings, more folds than this chose no better.
_ROUGH_FOLDS = 3
# The colouring looks at each edge this often on average, so further if labels are few.
_COLOURING_PASSES = 2
# The walks' relative variance is about the nodes over the folds and over all walks' steps, whatever
# the labels and alpha. So for each forest they take this many steps, times nodes over folds.
_STEPS_PER_NODE = {"within tol": 100, "affordable": 100, "rough": 15}
# Where one walk from each label would take this many times those steps, none is taken.
_MOST_EXCESS_STEPS = 100
# This many walks advance together, and between such groups Ctrl-C is noticed.
_WALKS_AT_ONCE = 1 << 11
# This many columns are propagated at once, which fills the widest panel.
_COLUMNS_AT_ONCE = 32
# The backward pass holds a few matrices of nodes by labels. Beyond this many entries it takes this
# many random folds instead.
_MOST_ENTRIES_FOR_GRADIENTS = 4_000_000
_GRADIENT_FOLDS = 4

# It propagates the columns of a matrix with a row for each node.
_Spread = Callable[[Tensor], Tensor]


def left_out_rows(
    prepared: PreparedOperator,
    nodes: Array,
    labels: Array,
    seed: int,
    effort: Effort,
    executor: Executor,
) -> tuple[Array, FarScores]:
    """Return the scores of all the labelled `nodes`, each from the others' rows of `labels`.

    The second result has better values for the faintest rows, and numbers them as the first does.
    """
    system = prepared.setup.system
    by_columns = nodes.size <= _FEW_LABELS[effort]
    if prepared.request.accuracy.solver and not by_columns:
        by_columns = _affords_solves(nodes.size, system.topology.size, effort)
        if not by_columns:
            # Columns that are solved together stop together, which would let a label leak.
            estimate = Accuracy(EstimatorOptions(local=True))
            prepared = PreparedOperator(prepared.request._replace(accuracy=estimate))

    def spread(columns: Tensor) -> Tensor:
        x = columns.numpy()
        return torch.from_numpy(prepared.apply(x, float(np.abs(x).max()), seed, executor)[0])

    executor.progress.total = 0  # There are several passes, so the total is unknown.
    given = _Labels(system.q.size, torch.from_numpy(nodes), torch.from_numpy(labels))
    if by_columns:
        rows = _by_columns(spread, given).numpy()
    else:
        rows = _by_folds(spread, given, prepared, seed, effort, executor)
    accuracy = prepared.request.accuracy
    return rows, faint_rows_from_others(system, accuracy, nodes, labels, rows, executor)


def differentiable_rows(
    spread: _Spread, num_nodes: int, nodes: Tensor, labels: Tensor, seed: int
) -> Tensor:
    """Return an unbiased estimate of those rows that is made of calls of `spread` alone."""
    given = _Labels(num_nodes, nodes, labels)
    if len(nodes) * num_nodes <= _MOST_ENTRIES_FOR_GRADIENTS:
        return _by_columns(spread, given)
    return _from_random_folds(spread, given, _GRADIENT_FOLDS, seed)


def _affords_solves(num_labels: int, graph_size: int, effort: Effort) -> bool:
    affords = num_labels * graph_size <= _MOST_SOLVED_ENTRIES[effort]
    if not affords and effort == "within tol":
        raise ValueError(
            f"'tol' is given, and to leave each label out within it takes a solve for each of the "
            f"{num_labels:,} labels, which is too slow on this graph. Leave 'tol' out, and raise "
            "'num_forests' for a smaller error."
        )
    return affords


class _Labels(NamedTuple):
    """The labelled `nodes` of a graph of `num_nodes`, and a row of `values` for each."""

    num_nodes: int
    nodes: Tensor
    values: Tensor

    def propagate(self, spread: _Spread, columns: Tensor) -> Tensor:
        """Spread columns with a row for each labelled node, and return those nodes' rows."""
        x = columns.new_zeros(self.num_nodes, columns.size(1)).index_copy_(0, self.nodes, columns)
        return spread(x).index_select(0, self.nodes)


def _by_columns(spread: _Spread, labels: _Labels) -> Tensor:
    """Give each labelled node a column of K to itself, so that nothing is left to sample."""
    out = torch.zeros_like(labels.values)
    places = torch.arange(len(out), device=out.device)
    for part in places.split(_COLUMNS_AT_ONCE):
        is_own = places[:, None] == part
        out = out + (labels.propagate(spread, is_own.to(out.dtype)) * ~is_own) @ labels.values[part]
    return out


def _by_folds(
    spread: _Spread,
    labels: _Labels,
    prepared: PreparedOperator,
    seed: int,
    effort: Effort,
    executor: Executor,
) -> Array:
    """Propagate the other folds' labels, and sample those of a node's own fold."""
    system = prepared.setup.system
    rows = system.topology.rank[labels.nodes.numpy()]
    count = min(max(_FOLDS_TIMES_LABELS // rows.size, _LEAST_FOLDS), _MOST_FOLDS)
    count = _ROUGH_FOLDS if effort == "rough" else count
    num_forests = count_forests(prepared.request.accuracy.estimator or EstimatorOptions())
    steps = _STEPS_PER_NODE[effort] * num_forests * labels.num_nodes / count
    num_walks = steps * float(system.absorption_prob.min()) / rows.size
    if num_walks < 1 / _MOST_EXCESS_STEPS:
        # Walks this long meet so many labels that the other folds can stand in for a node's own.
        return _from_random_folds(spread, labels, count, seed).numpy()

    fold = np.empty(rows.size, np.int64)
    budget = _COLOURING_PASSES * system.topology.num_entries // rows.size
    _colour_apart(system.topology.matrix, system.inverse_diagonal, rows, budget, count, fold)
    out = _from_other_folds(spread, labels, torch.from_numpy(fold)).numpy()
    members = _members(system, rows, labels.values.numpy(), fold)
    out += _from_own_fold(system, members, math.ceil(num_walks), seed, executor)
    return out


def _from_other_folds(spread: _Spread, labels: _Labels, fold: Tensor) -> Tensor:
    """Give each pair of a fold and a class a column, and sum for each node those of other folds."""
    values = labels.values
    width = values.size(1)
    pairs = fold[:, None] * width + torch.arange(width, device=fold.device)
    # A column of zeros adds nothing, but its labels may need a gradient.
    wanted = (pairs if values.requires_grad else pairs[values != 0]).flatten().bincount().nonzero()
    out = torch.zeros_like(values.T, memory_format=torch.contiguous_format)
    for part in wanted.flatten().split(_COLUMNS_AT_ONCE) if len(wanted) else ():
        is_own = fold[:, None] == part // width
        scores = labels.propagate(spread, values[:, part % width] * is_own)
        out = out.index_add(0, part % width, (scores * ~is_own).T)
    return out.T.contiguous()


def _from_random_folds(spread: _Spread, labels: _Labels, count: int, seed: int) -> Tensor:
    """Score each node from the labels outside its random fold, scaled up to be unbiased."""
    generator = torch.Generator().manual_seed(seed)
    fold = torch.randint(count, labels.nodes.shape, generator=generator, device="cpu")
    return _from_other_folds(spread, labels, fold.to(labels.nodes.device)) / (1 - 1 / count)


class _Members(NamedTuple):
    """The labelled nodes' `rows` in the system, and the `values` that a visit to each is worth.

    For each row of the system, `fold` has its fold or -1, and `place` its place among those.
    """

    rows: Array
    values: Array
    fold: Array
    place: Array


def _members(system: System, rows: Array, labels: Array, fold: Array) -> _Members:
    fold_of = np.full(system.q.size, -1, np.int8)
    fold_of[rows] = fold
    place = np.zeros(system.q.size, np.int32)
    place[rows] = np.arange(rows.size)
    worth = system.input_scale[rows] * system.inverse_diagonal[rows]
    return _Members(rows, worth[:, None] * labels, fold_of, place)


def _from_own_fold(
    system: System, members: _Members, num_walks: int, seed: int, executor: Executor
) -> Array:
    """Estimate each node's scores from the rest of its fold. The first step counts by its mean."""
    # These walks need no forest to end, so the check for one is told that each is short.
    walk = walk_of(system, least_absorption_prob=1.0)
    key = np.uint64(derive_seed(seed, 0))
    total = np.zeros(members.values.shape)
    count = num_walks * members.rows.size
    for first in range(0, count, _WALKS_AT_ONCE):
        numbers = np.arange(first, min(first + _WALKS_AT_ONCE, count))
        _add_later_visits(walk, key, numbers, num_walks, members, total)
        executor.check()
    total /= num_walks
    _add_neighbours(system.topology.matrix, system.inverse_diagonal, members, total)
    return total * system.output_scale[members.rows, None]


@inlined
def _weight(weights: Array, e: int) -> float:
    return weights[e] if weights.size else 1.0


@allocating_kernel
def _colour_apart(
    matrix: Csr, inverse_diagonal: Array, nodes: Array, budget: int, num_folds: int, fold: Array
) -> None:
    """Put each of `nodes` in turn into the fold whose walks meet its own the least.

    The walks are followed breadth first, over a node's own edges and up to `budget` more.
    """
    indptr, indices, weights = matrix
    size = inverse_diagonal.size
    visits = np.zeros((size, num_folds), np.float32)
    overlap = np.empty(num_folds)
    queue = np.empty(size, np.uint32)
    chance = np.empty(size)
    seen_by = np.full(size, -1, np.int32)
    for k in range(nodes.size):
        i = nodes[k]
        queue[0] = i
        chance[0] = 1.0
        seen_by[i] = k
        head, tail = 0, 1
        left = budget + np.int64(indptr[i + 1]) - np.int64(indptr[i])
        while head < tail:
            j = queue[head]
            first, last = np.int64(indptr[j]), np.int64(indptr[j + 1])
            if last - first <= left:
                left -= last - first
                for e in range(first, last):
                    if seen_by[indices[e]] != k:
                        seen_by[indices[e]] = k
                        queue[tail] = indices[e]
                        chance[tail] = chance[head] * _weight(weights, e) * inverse_diagonal[j]
                        tail += 1
            head += 1
        overlap[:] = 0.0
        for place in range(tail):
            for f in range(num_folds):
                overlap[f] += chance[place] * visits[queue[place], f]
        # Ties go to each fold in turn.
        best = k % num_folds
        for f in range(num_folds):
            if overlap[f] < overlap[best]:
                best = f
        fold[k] = best
        for place in range(tail):
            visits[queue[place], best] += chance[place]


@inlined
def _add_visit(out: Array, members: _Members, start: int, visited: int, count: float) -> None:
    for c in range(out.shape[1]):
        out[members.place[start], c] += count * members.values[members.place[visited], c]


@kernel
def _add_neighbours(matrix: Csr, inverse_diagonal: Array, members: _Members, out: Array) -> None:
    """Add for each member what its walk's first step meets on average."""
    indptr, indices, weights = matrix
    for i in members.rows:
        for e in range(indptr[i], indptr[i + 1]):
            if members.fold[indices[e]] == members.fold[i]:
                _add_visit(out, members, i, indices[e], _weight(weights, e) * inverse_diagonal[i])


@allocating_kernel
def _add_later_visits(
    walk: Walk, key: np.uint64, numbers: Array, num_walks: int, members: _Members, out: Array
) -> None:
    """Take the walks with these `numbers`, of which each member starts `num_walks` in a row.

    From its second step on, a walk adds the values of the others of its fold at each visit.

    The walks take each step together, and with no branches. On a large graph every step waits for
    memory, and this way the processor waits for many at once.
    """
    walking = numbers.size
    start = members.rows[numbers // num_walks]
    at = start.copy()
    keys = np.empty(walking, np.uint64)
    for w in range(walking):
        keys[w] = scramble(key + u64(numbers[w]))
    points = np.empty(walking)
    met = np.empty(walking, np.uint32)
    step = 0
    while walking:
        going_on = 0
        for w in range(walking):
            points[going_on] = choose(walk, keys[w], at[w], step)
            start[going_on] = start[w]
            at[going_on] = at[w]
            keys[going_on] = keys[w]
            going_on += points[going_on] >= 0
        walking = going_on
        for w in range(walking):
            at[w] = follow(walk, at[w], points[w])
        meetings = 0
        for w in range(walking if step else 0):
            met[meetings] = w
            meetings += (members.fold[at[w]] == members.fold[start[w]]) & (at[w] != start[w])
        for w in met[:meetings]:
            _add_visit(out, members, start[w], at[w], 1.0)
        step += 1
