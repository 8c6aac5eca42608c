"""Smoothing with a standard error for each entry."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._estimates import Estimate
from ..._graph import GraphLike
from ..._runtime.docstrings import shares_arguments
from ..._solve.errors import standard_error
from ..._torch.convert import as_matrix, like_features
from ..._torch.ops import run_call
from ..._torch.options import Options, check_options
from ..._torch.smoothing import Smoothing, choose_smoothing
from .binding import bind
from .functions import smooth


def require_spread(options: Options) -> None:
    if options.estimator and options.estimator.num_forests == 1 and not options.solver:
        raise ValueError(
            "'num_forests' is 1, but a standard error comes from the spread between forests. "
            "Pass at least 2."
        )


@shares_arguments(smooth)
@torch.compiler.disable
def estimate(
    x: Tensor,
    edge_index: GraphLike,
    edge_weight: Tensor | None = None,
    *,
    q: float | Tensor | None = None,
    alpha: float | Tensor | None = None,
    add_self_loops: bool = True,
    num_forests: int | None = None,
    steps: int | None = None,
    estimator: str | None = None,
    tol: float | None = None,
    directed: bool | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Estimate:
    """Smooth node features, and say how far each entry may be from K x, for K = (Q + L)⁻¹ Q.

    The value, and its gradient, are those of `smooth` with the same arguments and seed. A squared
    standard error is two thirds the variance between the forests, and one third the squared error
    itself, from a rough solve for the residual. Both are unbiased, and the second catches the rare
    events that a few forests miss, so 1.96 standard errors make a cautious 95% interval.

    With `steps=0` it is the plain spread between the forests. That has heavy tails, and a warning
    says when the residual shows over twice the error.

    Under `tol` the solver leaves no sampling noise to measure. `stderr` is then the size of each
    entry's remaining error, from a rough solve for the residual.

    Returns:
        An `Estimate`, whose `value` and `stderr` have the shape, dtype and device of `x`.

    Raises:
        ValueError: If `num_forests` is 1, which has no spread.

    Examples:
        >>> import torch, tg_rsf
        >>> path = torch.tensor([[0, 1], [1, 2]])
        >>> x = torch.tensor([8.0, 0.0, 0.0])
        >>> found = tg_rsf.estimate(x, path, steps=0, num_forests=400, directed=False, seed=0)
        >>> (found.value - torch.tensor([5.0, 2.0, 1.0])).abs() < 3 * found.stderr
        tensor([True, True, True])
    """
    options = check_options(num_forests, steps, estimator, tol, directed, seed, progress)
    smoothing = choose_smoothing(q, alpha, add_self_loops)
    return estimate_with(x, edge_index, edge_weight, smoothing, options)


def estimate_with(
    x: Any, edge_index: GraphLike, edge_weight: Any, smoothing: Smoothing, options: Options
) -> Estimate:
    """As `estimate`, from checked options."""
    require_spread(options)
    x, tensors, call = bind(x, edge_index, edge_weight, smoothing, options)
    value = run_call(x, tensors, call)
    if call.stats is None:
        return Estimate(value, torch.zeros_like(value), 0)
    stderr = call.run(
        partial(standard_error, call.prepared, as_matrix(x), as_matrix(value), call.seed)
    )
    return Estimate(value, like_features(stderr, x), call.stats.num_forests)
