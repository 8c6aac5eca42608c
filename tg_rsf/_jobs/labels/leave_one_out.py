"""The scores of labelled nodes from all labels but their own: K without its diagonal.

Subtracting an estimate of K_ii y_i would leave some of y_i behind. Here y_i never enters the sum.
Few labels get a column of K each. Many are cut into folds, and each fold's labels are propagated in
columns of their own. A node then takes the other folds' columns.

That misses the rest of its own fold. So a greedy colouring first gives close nodes different
colours, and each colour is then dealt at random into folds. For a node, the other folds of its
colour stand in for the whole colour, scaled up. That has no bias, and little noise, as the labels
that count most have other colours. The folds do not depend on the labels' values.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..._problem.options import EstimatorOptions
from ..._runtime.arrays import Array, Csr
from ..._runtime.executor import Executor
from ..._runtime.jit import allocating_kernel
from ..._solve.far_scores import FarScores, faint_rows_from_others
from ..._solve.plan import count_forests
from ..._solve.prepared import PreparedOperator

Effort = Literal["within tol", "affordable", "rough"]
"""Whether a `tol` must hold, or holds where it takes seconds, or the scores only rank settings."""

# Up to this many labels in a component, a column for each costs little more than folds.
_FEW_LABELS = {"within tol": 160, "affordable": 160, "rough": 32}
# A `tol` takes a solve for each label. These limits on labels times nodes and edges are some
# minutes and some seconds.
_MOST_SOLVED_ENTRIES = {"within tol": 10**10, "affordable": 5 * 10**8, "rough": 0}
# Each fold costs a propagation. Among few labels a handful of pairs make up the scores, so the
# number of colours is this product over the number of labels, within these limits.
_COLOURS_TIMES_LABELS = 8192
_LEAST_COLOURS = 5
_MOST_COLOURS = 16
# This many suffice to rank settings.
_ROUGH_COLOURS = 3
# A colour has a fold for every two forests, so that more forests lessen this noise too.
_LEAST_FOLDS_OF_A_COLOUR = 2
_MOST_FOLDS_OF_A_COLOUR = 16
# The colouring looks at each edge this often on average, so further if labels are few.
_COLOURING_PASSES = 2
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
    accuracy = prepared.request.accuracy
    places = system.topology.rank[nodes]
    component = system.topology.component[places]
    num_columns = int(np.bincount(component).max())

    def spread(columns: Tensor) -> Tensor:
        x = columns.numpy()
        return torch.from_numpy(prepared.apply(x, float(np.abs(x).max()), seed, executor)[0])

    executor.progress.total = 0  # There are several passes, so the total is unknown.
    route = prepared.method(executor).route
    ids = torch.from_numpy(nodes)
    given = _Labels(spread, system.q.size, ids, torch.from_numpy(labels), route.method == "solver")
    if (
        route.is_exact
        or num_columns <= _FEW_LABELS[effort]
        or (accuracy.solver and _affords_solves(num_columns, system.topology.size, effort))
    ):
        rows = _by_columns(given, component).numpy()
    else:
        half = count_forests(accuracy.estimator or EstimatorOptions()) // 2
        per_colour = min(max(half, _LEAST_FOLDS_OF_A_COLOUR), _MOST_FOLDS_OF_A_COLOUR)
        rows = _by_folds(given, _colours(prepared, places, effort), per_colour, seed).numpy()
    return rows, faint_rows_from_others(system, accuracy, nodes, labels, rows, executor)


def differentiable_rows(
    spread: _Spread, num_nodes: int, nodes: Tensor, labels: Tensor, seed: int
) -> Tensor:
    """Return an unbiased estimate of those rows that is made of calls of `spread` alone."""
    given = _Labels(spread, num_nodes, nodes, labels)
    # All nodes count as one component, as an edge of weight zero has a gradient too, and as one
    # colour, so that the folds do not depend on the weights.
    alike = np.zeros(len(nodes), np.int64)
    if len(nodes) * num_nodes <= _MOST_ENTRIES_FOR_GRADIENTS:
        return _by_columns(given, alike)
    return _by_folds(given, alike, _GRADIENT_FOLDS, seed)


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
    """The labelled `nodes` among `num_nodes`, a row of `values` for each, and how to `spread` them.

    A solver's columns `stop_together`, so each depends a little on those beside it.
    """

    spread: _Spread
    num_nodes: int
    nodes: Tensor
    values: Tensor
    stop_together: bool = False

    def propagate(self, columns: Tensor) -> Tensor:
        """Spread columns with a row for each labelled node, and return those nodes' rows."""
        x = columns.new_zeros(self.num_nodes, columns.size(1)).index_copy_(0, self.nodes, columns)
        return self.spread(x).index_select(0, self.nodes)


def _by_columns(labels: _Labels, component: Array) -> Tensor:
    """Give each labelled node a column of K, so that nothing is left to sample.

    Components cannot mix, so the k-th labelled nodes of all of them share the k-th column.
    """
    values = labels.values
    order = np.argsort(component, kind="stable")
    sizes = np.bincount(component)
    first = (sizes.cumsum() - sizes)[component, None]
    own = np.arange(order.size)[:, None]
    out = torch.zeros_like(values)
    for start in range(0, sizes.max(), _COLUMNS_AT_ONCE):
        part = np.arange(start, min(start + _COLUMNS_AT_ONCE, sizes.max()))
        # For each node and column, this is the label of its component that the column stands for.
        exists = part < sizes[component, None]
        owner = order[np.where(exists, first + part, 0)]
        owners, is_own, is_other = (
            torch.from_numpy(table).to(values.device)
            for table in (owner, exists & (owner == own), exists & (owner != own))
        )
        weights = labels.propagate(is_own.to(values.dtype)) * is_other
        out = out + embedding_bag(owners, values, mode="sum", per_sample_weights=weights)
    return out


def _by_folds(labels: _Labels, colour: Array, per_colour: int, seed: int) -> Tensor:
    """Deal each colour into `per_colour` folds, and give each fold a column for each class."""
    values = labels.values
    width = values.size(1)
    generator = torch.Generator().manual_seed(seed)
    dealt = torch.randint(per_colour, colour.shape, generator=generator, device="cpu")
    fold = (torch.from_numpy(colour) * per_colour + dealt).to(values.device)[:, None]
    pairs = fold * width + torch.arange(width, device=fold.device)
    # A column of zeros adds nothing, but its labels may need a gradient.
    used = pairs if values.requires_grad else pairs[values != 0]
    wanted = used.flatten().bincount().nonzero().flatten()
    groups: Sequence[Tensor] = [wanted]
    if labels.stop_together:
        # No fold may be solved beside another, or its labels would leak into their own scores.
        groups = wanted.split((wanted // width).bincount().tolist())

    # This holds what a column counts for, by the fold of the node and that of the column.
    every = torch.arange(int(fold.max()) + 1, device=fold.device)
    same_colour = every[:, None] // per_colour == every // per_colour
    worth = (1 + same_colour.to(values.dtype) / (per_colour - 1)).fill_diagonal_(0)
    out = torch.zeros_like(values.T, memory_format=torch.contiguous_format)
    for part in (part for group in groups if len(group) for part in group.split(_COLUMNS_AT_ONCE)):
        folds, classes = part // width, part % width
        scores = labels.propagate(values[:, classes] * (fold == folds))
        out = out.index_add(0, classes, (scores * worth[:, folds][fold[:, 0]]).T)
    return out.T.contiguous()


def _colours(prepared: PreparedOperator, rows: Array, effort: Effort) -> Array:
    """Return a colour for each of these rows of the system, so that close ones differ."""
    system = prepared.setup.system
    count = min(max(_COLOURS_TIMES_LABELS // rows.size, _LEAST_COLOURS), _MOST_COLOURS)
    count = _ROUGH_COLOURS if effort == "rough" else count
    budget = _COLOURING_PASSES * system.topology.num_entries // rows.size
    colour = np.empty(rows.size, np.int64)
    _colour_apart(system.topology.matrix, system.inverse_diagonal, rows, budget, count, colour)
    return colour


@allocating_kernel
def _colour_apart(
    matrix: Csr, inverse_diagonal: Array, nodes: Array, budget: int, count: int, colour: Array
) -> None:
    """Give each of `nodes` in turn the colour whose walks meet its own the least.

    The walks are followed breadth first, over a node's own edges and up to `budget` more.
    """
    indptr, indices, weights = matrix
    size = inverse_diagonal.size
    visits = np.zeros((size, count), np.float32)
    overlap = np.empty(count)
    queue = np.empty(size, np.uint32)
    chance = np.empty(size)
    seen_by = np.full(size, -1, np.int32)
    for k in range(nodes.size):
        i = nodes[k]
        queue[0] = i
        chance[0] = 1.0
        seen_by[i] = k
        head = 0
        tail = 1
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
                        weight = weights[e] if weights.size else 1.0
                        chance[tail] = chance[head] * weight * inverse_diagonal[j]
                        tail += 1
            head += 1
        overlap[:] = 0.0
        for place in range(tail):
            for c in range(count):
                overlap[c] += chance[place] * visits[queue[place], c]
        # Ties go to each colour in turn.
        best = k % count
        for c in range(count):
            if overlap[c] < overlap[best]:
                best = c
        colour[k] = best
        for place in range(tail):
            visits[queue[place], best] += chance[place]
