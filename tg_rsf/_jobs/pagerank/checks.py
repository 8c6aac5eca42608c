"""The arguments of the calls that give sparse rows."""

from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array, issparse
from torch import Tensor

from ..._checks.limits import MAX_MAGNITUDE, MIN_MAGNITUDE
from ..._checks.options import check_real
from ..._checks.tensors import as_tensor, first_bad, to_array
from ..._runtime.arrays import Array
from ..._runtime.memory import require_memory

# Two ids and a weight.
_BYTES_PER_EDGE = 20


def check_eps(eps: Any) -> float:
    return check_real(eps, "eps", MIN_MAGNITUDE, 1, hint="A smaller one is more exact.")


def check_invertible(degree: Array, ids: Array) -> None:
    faint = (degree > 0) & (degree < MIN_MAGNITUDE)
    if faint.any():
        raise ValueError(
            f"The edge weights give node {ids[faint.argmax()]} a degree of {degree[faint][0]}, too "
            f"small to normalise by. Set weights below {MIN_MAGNITUDE:g} to zero, or scale them up."
        )


def check_restart(restart: Any, num_nodes: int) -> Array:
    """Return the weights of shape [N] or [N, S], which may be the caller's memory."""
    weights = to_array(as_tensor(restart, "restart"))
    if weights.ndim not in (1, 2) or len(weights) != num_nodes:
        raise ValueError(
            f"'restart' has shape {list(weights.shape)}, but there are {num_nodes} nodes. Pass a "
            "weight for each node, as [N] or [N, S], or set 'num_nodes'."
        )
    _check_seed_weights(weights, "restart")
    if num_nodes:
        _check_totals(np.atleast_1d(weights.any(axis=0)), "restart", "column")
    return weights


def is_seed_matrix(sources: Any) -> bool:
    return issparse(sources) or (isinstance(sources, Tensor) and sources.layout != torch.strided)


def check_seed_sets(sources: Any, num_nodes: int) -> csr_array:
    """Return a sparse [S, N] matrix as fresh rows that each sum to 1, with no zero stored."""
    if sources.ndim != 2 or sources.shape[1] != num_nodes:
        raise ValueError(
            f"'sources' is a sparse matrix of shape {list(sources.shape)}, but there are "
            f"{num_nodes} nodes. Give it a row for each set and a column for each node, or set "
            "'num_nodes'."
        )
    if isinstance(sources, Tensor):
        entries = sources.detach().to_sparse_coo().coalesce()
        values, (rows, columns) = entries.values(), to_array(entries.indices())
    else:
        entries = sources.tocoo()
        values, rows, columns = entries.data, entries.row, entries.col
    weights = to_array(as_tensor(values, "sources")).astype(np.float64)
    _check_seed_weights(weights, "sources")
    sets = csr_array((weights, (rows, columns)), tuple(sources.shape))
    totals = sets.sum(axis=1)
    _check_totals(totals > 0, "sources", "row")
    sets.data /= totals.repeat(np.diff(sets.indptr))
    sets.eliminate_zeros()
    return sets


def _check_seed_weights(weights: Array, name: str) -> None:
    if not (weights.min(initial=0) >= 0 and float(weights.max(initial=0)) < MAX_MAGNITUDE):
        bad = ~((weights >= 0) & (weights.astype(np.float64) < MAX_MAGNITUDE))
        raise ValueError(
            f"'{name}' holds the weight {first_bad(weights, bad)}. Weights of seeds must be at "
            f"least 0 and below {MAX_MAGNITUDE:g}: clamp them."
        )


def _check_totals(has_weight: Array, name: str, line: str) -> None:
    if not has_weight.all():
        raise ValueError(
            f"'{name}' is all zero in {line} {has_weight.argmin()}, so its walks have nowhere to "
            f"start. Give a node a positive weight, or leave that {line} out."
        )


def refuse_beside_pairs(**options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(
                f"Both 'pairs' and '{name}' are given, but 'pairs' already says which scores to "
                "return. Pass one of them."
            )


def require_room_for_edges(count: int, way_out: str) -> None:
    require_memory(_BYTES_PER_EDGE * count, f"A result of {count:,} edges or more", way_out)
