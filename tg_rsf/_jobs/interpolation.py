"""Fill in unknown values from known ones, by their harmonic extension.

It is a smoothing in which the known nodes are the only roots, so it goes down the same way as
`smooth`, with a mask beside the features.
"""

import math
import numbers
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._checks.options import check_max_iter
from .._checks.tensors import as_features
from .._graph import GraphLike
from .._problem.topology import Topology
from .._runtime.docstrings import shares_arguments
from .._torch.convert import not_scriptable
from .._torch.ops import as_entry_mask
from .._torch.options import Options, Smoothing, check_options
from .smoothing import propagate, refuse_batch, smooth


@shares_arguments(smooth)
@not_scriptable
def interpolate(
    x: Tensor,
    known: Tensor,
    edge_index: GraphLike,
    edge_weight: Tensor | None = None,
    *,
    fill_value: float = math.nan,
    num_forests: int | None = None,
    steps: int | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    directed: bool | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Tensor:
    """Fill in unknown values: an unbiased estimate of the harmonic extension of the known ones.

    In that extension each unknown value is the weighted mean of its neighbours' values. On an
    undirected graph it is the z that minimises zᵀ L z, and equals x where x is known. Each node
    takes the value of its root, in a forest rooted at the known nodes, and sparse products then
    remove most of the noise. The defaults aim at an error of about 1% in each column's 2-norm.

    Gradients reach the known entries of `x`, and `edge_weight`.

    Args:
        x: Features with the nodes first. Unknown entries may hold anything, NaN included.
        known: A boolean for each node or for each entry of `x`, or the ids of the known nodes.
        fill_value: The result where no path leads from a known value. The default is NaN. Such
            entries have no influence on others, even on a directed graph.
        num_forests: How many forests to average. The default is 1, or 8 if `steps` is given.
        steps: Twice this many sparse products follow the forests, and none precede them. The
            default depends on the graph and on `known`, never on `x`.
        max_iter: With `tol`, the most sparse products. The default is at least 3,000.

    Returns:
        A tensor of the shape, dtype and device of `x`, with the known entries unchanged. Integers
        give torch's default dtype.

    Examples:
        >>> import torch, tg_rsf
        >>> path = torch.tensor([[0, 1, 2], [1, 2, 3]])
        >>> x = torch.tensor([3.0, torch.nan, torch.nan, 9.0, torch.nan])
        >>> tg_rsf.interpolate(x, ~x.isnan(), path, directed=False, seed=0).round()
        tensor([3., 5., 7., 9., nan])
    """
    options = check_options(num_forests, steps, None, tol, directed, seed, progress)
    if (limit := check_max_iter(max_iter)) is not None:
        if options.solver is None:
            raise ValueError(
                "'max_iter' limits the solver, which runs only with 'tol'. Pass 'tol' too, or set "
                "the work of the estimate by 'steps'."
            )
        options = replace(options, solver=replace(options.solver, max_iter=limit))
    smoothing = Smoothing(0.0, fill_value=check_fill_value(fill_value))
    x = as_features(x)
    edge_index = refuse_batch(x, edge_index)
    known = as_entry_mask(known, x, "known")
    return extend(x, known, edge_index, edge_weight, smoothing, options)


def extend(
    x: Tensor,
    known: Tensor,
    edge_index: GraphLike,
    edge_weight: Any,
    smoothing: Smoothing,
    options: Options,
) -> Tensor:
    """Interpolate checked features, from a mask that broadcasts to them."""
    filled = propagate(torch.where(known, x, 0), edge_index, edge_weight, smoothing, options, known)
    return torch.where(known, x, filled)


def root_degrees(topology: Topology, x: Tensor) -> Tensor:
    """Return D^½ with the loops, in the shape that scales `x` and in at least single precision."""
    root = torch.from_numpy(topology.to_user_order(topology.degree + topology.loops)).sqrt()
    root = root.to(x.device, torch.promote_types(x.dtype, torch.float32))
    return root.view((len(x),) + (1,) * (x.dim() - 1))


def check_fill_value(fill_value: Any) -> float:
    if isinstance(fill_value, bool) or not isinstance(fill_value, numbers.Real):
        raise TypeError(f"'fill_value' is {fill_value!r}. Pass a number, which may be NaN.")
    return float(fill_value)
