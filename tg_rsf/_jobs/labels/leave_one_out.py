"""Label scores in which no node sees its own label, and their gradients."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks.tensors import to_array
from ..._graph import GraphLike
from ..._runtime import tuning
from ..._torch.convert import as_matrix
from ..._torch.ops import run_call
from ..._torch.options import Options
from ..._torch.smoothing import Smoothing
from ..smoothing import bind
from .checks import check_column_solves
from .folds import leave_one_out


@torch.compiler.disable
def without_own_labels(
    seeds: Tensor,
    labelled: Tensor,
    edge_index: GraphLike,
    edge_weight: Any,
    smoothing: Smoothing,
    options: Options,
) -> Tensor:
    """Return the scores, with the `labelled` nodes' rows taken from the other labels alone."""
    seeds, tensors, call = bind(seeds, edge_index, edge_weight, smoothing, options)
    scores, nodes = run_call(seeds, tensors, call), np.flatnonzero(to_array(labelled))
    if not (nodes.size and seeds.numel()):
        return scores
    prepared, seed = call.prepared, call.seed
    if options.solver:
        check_column_solves(nodes.size, prepared.setup.summary.size)
    labels, ids = as_matrix(seeds)[nodes], torch.from_numpy(nodes).to(seeds.device)
    found = call.run(lambda executor: leave_one_out(prepared, nodes, labels, seed, executor))
    rows = torch.from_numpy(found).to(scores.dtype).to(scores.device)
    if scores.requires_grad:
        # The rows have no gradient. They borrow that of an estimate with the same mean.
        spread = partial(run_call, tensors=tensors, call=call)
        if len(ids) * len(seeds) <= tuning.MOST_ENTRIES_BY_COLUMNS:
            fitted = _fit_by_columns(spread, seeds, ids)
        else:
            fitted = _cross_fit(spread, seeds, seed)[ids]
        rows = rows + (fitted - fitted.detach())
    return scores.index_copy(0, ids, rows)


def _fit_by_columns(spread: Callable[[Tensor], Tensor], seeds: Tensor, ids: Tensor) -> Tensor:
    """Score the nodes `ids` from each other's labels, with a column of K for each."""
    own = torch.eye(len(ids), dtype=seeds.dtype, device=seeds.device)
    units = seeds.new_zeros(len(seeds), len(ids)).index_copy(0, ids, own)
    return (spread(units)[ids] * (1 - own)) @ seeds[ids]


def _cross_fit(spread: Callable[[Tensor], Tensor], seeds: Tensor, seed: int) -> Tensor:
    """Score each node from the labels outside its random fold, scaled up to be unbiased."""
    generator = torch.Generator().manual_seed(seed)
    count = tuning.GRADIENT_FOLDS
    fold = torch.randint(count, (len(seeds), 1), generator=generator, device="cpu")
    is_own = (fold == torch.arange(count, device="cpu"))[..., None].to(seeds.device)
    columns = seeds[:, None] * is_own
    by_fold = spread(columns.flatten(1)).view_as(columns)
    return (by_fold * ~is_own).sum(dim=1) / (1 - 1 / count)
