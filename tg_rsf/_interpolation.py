"""Filling in unknown values from known ones."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._call import new_team
from ._checks.edges import as_edges
from ._checks.features import as_features, as_matrix, largest_magnitude, like_features
from ._checks.known import as_entry_mask, check_degrees, check_fill_value
from ._checks.limits import MAX_MAGNITUDE
from ._checks.options import (
    check_estimator,
    check_reachable,
    check_sampling,
    check_seed,
    seed_tensor,
)
from ._checks.tensors import first_bad, to_array
from ._core.adjacency import Adjacency
from ._core.interpolation import Interpolation, pinned_system
from ._core.plan import Sampling
from ._core.team import Team
from ._graph import Graph, snapshot


@torch.compiler.disable
def interpolate(
    x: Tensor,
    known: Tensor,
    edge_index: Any,
    edge_weight: Tensor | None = None,
    *,
    fill_value: float = 0.0,
    num_forests: int | None = None,
    steps: int | None = None,
    estimator: str | None = None,
    tol: float | None = None,
    directed: bool | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Tensor:
    """Fill in unknown values: an unbiased estimate of the harmonic extension of the known ones.

    In that extension each unknown value is the weighted mean of its neighbours' values. On an
    undirected graph it is the z that minimises zᵀ L z, and equals x where x is known. Each node
    takes the value of its root, in a forest rooted at the known nodes, and sparse products then
    remove most of the noise. The defaults aim at an error of about 1%.

    First derivatives reach the known entries of `x`, and `edge_weight`. Others raise an error.
    Under `torch.compile` it runs eagerly, as a graph break. Arguments not listed are those of
    `smooth`.

    Args:
        x: Features with the nodes first. Unknown entries may hold anything, NaN included.
        known: A boolean for each node or for each entry of `x`, or the ids of the known nodes.
        fill_value: The result where no path leads from a known value. It may be NaN. Such
            entries have no influence on others, even on a directed graph.
        num_forests: How many forests to average. The default is 1, or 8 if `steps` is given.
        steps: Twice this many sparse products follow the forests, and none precede them. The
            default depends on the graph and on `known`, never on `x`.
        estimator: Has no effect: a tree holds one known node, so the two estimators agree.

    Returns:
        A tensor of the shape, dtype and device of `x`, with the known entries unchanged. Integers
        give torch's default dtype.

    Examples:
        >>> import torch, tg_rsf
        >>> path = torch.tensor([[0, 1, 2], [1, 2, 3]])
        >>> x = torch.tensor([3.0, torch.nan, torch.nan, 9.0, torch.nan])
        >>> tg_rsf.interpolate(x, ~x.isnan(), path, fill_value=-1, directed=False, seed=0).round()
        tensor([ 3.,  5.,  7.,  9., -1.])
    """
    sampling = check_sampling(num_forests, steps, estimator, tol, directed, progress)
    x, fill_value = as_features(x), check_fill_value(fill_value)
    known = as_entry_mask(known, x, "known")
    if not isinstance(edge_index, Graph):
        edge_index, edge_weight, _ = as_edges(edge_index, edge_weight, len(x))
    adjacency = snapshot(edge_index, edge_weight, len(x), directed)._adjacency
    bits = int(seed_tensor(seed if sampling.samples else check_seed(seed) or 0))
    return extend(x, known, adjacency, sampling, bits, fill_value, edge_index, edge_weight)


def extend(
    x: Tensor,
    known: Tensor,
    adjacency: Adjacency,
    sampling: Sampling,
    seed: int,
    fill_value: float = 0.0,
    edge_index: Any = None,
    edge_weight: Tensor | None = None,
    leak: float = 0.0,
) -> Tensor:
    """Interpolate on a prepared graph. The edges are needed only for their weights' gradient."""
    check_reachable(sampling.tol, x.dtype)
    check_estimator(Sampling(estimator=sampling.estimator, directed=adjacency.directed))
    check_degrees(adjacency)
    if not x.numel():
        return x.clone()
    columns = to_array(known).reshape(len(x), -1)
    if (columns == columns[:, :1]).all():
        columns = columns[:, :1]
    problem = Interpolation(pinned_system(adjacency, leak), columns.copy(), sampling, seed)
    given = torch.where(known, x, 0).to(torch.promote_types(x.dtype, torch.float32))
    edges = (None, None) if edge_weight is None else (edge_index, edge_weight)
    return torch.where(known, x, _Extend.apply(given, *edges, problem, fill_value).to(x.dtype))


def root_degrees(adjacency: Adjacency, x: Tensor) -> Tensor:
    """D^½, with the loops, to scale `x` by. It has at least single precision."""
    root = torch.from_numpy(adjacency.to_user_order(adjacency.degree + adjacency.loops)).sqrt()
    root = root.to(x.device, torch.promote_types(x.dtype, torch.float32))
    return root.view((len(x),) + (1,) * (x.dim() - 1))


def _run(problem: Interpolation, method: Any, *arguments: Any) -> np.ndarray:
    team = new_team(problem.sampling)
    return team.run(lambda: method(*arguments, team), problem.system.adjacency.size)


class _Extend(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, *arguments: Any) -> Tensor:
        edge_index, edge_weight, problem, fill_value = arguments
        matrix = as_matrix(x)
        if not largest_magnitude(matrix, Team()) < MAX_MAGNITUDE:
            values = matrix.reshape(x.shape)
            bad = ~(np.abs(values) < np.float64(MAX_MAGNITUDE))
            raise ValueError(
                f"'x' holds {first_bad(values, bad)}, which counts as known. Known entries must be "
                f"finite and below {MAX_MAGNITUDE:g}: mark it as unknown, or rescale the features."
            )
        out = like_features(_run(problem, problem.apply, matrix, fill_value), x)
        ctx.problem = problem
        if ctx.needs_input_grad[2]:
            ctx.save_for_backward(out, edge_index, edge_weight)
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "tg_rsf.interpolate has no second derivative. Leave out 'create_graph'."
            )
        problem, matrix, of_x, of_weights = ctx.problem, as_matrix(grad), None, None
        # Gradient scalers count on seeing an overflow.
        spoilt = not math.isfinite(largest_magnitude(matrix, Team()))
        matrix, factor = (np.zeros_like(matrix), math.nan) if spoilt else (matrix, 1.0)
        if ctx.needs_input_grad[0]:
            of_x = like_features(_run(problem, problem.transpose, matrix), grad).mul_(factor)
        if ctx.needs_input_grad[2]:
            out, edge_index, edge_weight = ctx.saved_tensors
            edges = to_array(edge_index).astype(np.uint32, order="C")
            found = _run(problem, problem.weight_gradient, as_matrix(out), matrix, edges)
            of_weights = like_features(found * factor, edge_weight)
        return of_x, None, of_weights, None, None
