"""Diffusion by a fixed number of hops, or by the heat kernel."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._checks.edges import as_edges
from ..._checks.features import as_features
from ..._checks.options import check_directed, check_flag
from ..._graph import Graph, GraphLike
from ..._runtime.docstrings import shares_arguments
from ..._torch.autograd import needs_autograd
from ..smoothing import smooth
from .autograd import Diffuse, DiffusionCall
from .checks import check_hops_or_time


@shares_arguments(smooth)
@torch.compiler.disable
def diffuse(
    x: Tensor,
    edge_index: GraphLike,
    edge_weight: Tensor | None = None,
    *,
    hops: int | Sequence[int] | None = None,
    t: float | Sequence[float] | None = None,
    add_self_loops: bool = True,
    directed: bool | None = None,
    progress: bool = True,
) -> Any:
    """Diffuse node features by Sᵏ x, or by the heat kernel exp(t (S - I)) x.

    S = D^-½ W D^-½ is PyG's normalised adjacency, where D sums each node's incoming weights.
    Nothing is sampled: the result is exact up to rounding. Gradients reach `x` only.

    Args:
        x: Features with the nodes first: `[N]`, `[N, F]` or more dimensions.
        hops: The power k, or a list of several, which share their sparse products.
        t: In place of `hops`, the heat kernel's time, or a list of several. It is the mean number
            of hops. The cost grows as √t, or as t on a directed graph.
        add_self_loops: Give each node without a loop one of weight 1. The default, `True`, gives
            the values of PyG's `SGConv`, and `False` those of `SIGN`.

    Returns:
        A tensor of the shape, dtype and device of `x`, or for a list, a list of them in its order.
        Integers give torch's default dtype.

    Examples:
        >>> import torch, tg_rsf
        >>> ring = torch.tensor([[0, 1, 2, 3], [1, 2, 3, 0]])
        >>> x = torch.tensor([9.0, 0.0, 0.0, 0.0])
        >>> [z.round() for z in tg_rsf.diffuse(x, ring, hops=[1, 2], directed=False)]
        [tensor([3., 3., 0., 3.]), tensor([3., 2., 2., 2.])]
        >>> tg_rsf.diffuse(x, ring, t=1.0, directed=False).round(decimals=1)
        tensor([5.2000, 1.7000, 0.5000, 1.7000])
    """
    x, (hops, t), directed = as_features(x), check_hops_or_time(hops, t), check_directed(directed)
    if isinstance(edge_index, Graph):
        edge_index._check_beside(edge_weight, len(x), directed)
        index, weight, cache = None, None, edge_index._cache
    else:
        index, weight, _ = as_edges(edge_index, edge_weight, len(x))
        cache = None
    if weight is not None and weight.requires_grad and torch.is_grad_enabled():
        raise ValueError(
            "'edge_weight' requires grad, but diffuse passes gradients to 'x' only. Detach the "
            "weights, or use tg_rsf.smooth."
        )
    loops, shown = check_flag(add_self_loops, "add_self_loops"), check_flag(progress, "progress")
    call = DiffusionCall(cache, hops is None, loops, directed, shown)
    given = t if hops is None else hops
    amounts = tuple(given) if isinstance(given, list) else (given,)
    run = Diffuse.apply if needs_autograd(x, index, weight) else Diffuse.forward
    results = run(x, index, weight, call, amounts, False, False)
    return list(results) if isinstance(given, list) else results[0]
