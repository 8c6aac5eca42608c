"""Smoothing with forests, and without."""

import torch
from torch import Tensor

from ..._checks.options import check_max_iter
from ..._graph import GraphLike
from ..._problem.options import SolverOptions
from ..._runtime.docstrings import shares_arguments
from ..._torch.options import check_options
from ..._torch.smoothing import choose_smoothing
from ..._torch.torchscript import not_scriptable
from .binding import features_beside, propagate


@not_scriptable
def smooth(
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
) -> Tensor:
    """Smooth node features: an unbiased estimate of K x, with K = (Q + L)⁻¹ Q.

    On an undirected graph, K x is the z that minimises Σ q_i (z_i - x_i)² + zᵀ L z. A few sparse
    products remove the rough part of the error, and random spanning forests estimate the rest.
    Where no forest could be sampled in reasonable time, it solves to a proven 0.1% instead.
    The defaults aim at an error of about 1% in each column's 2-norm. A small entry can be off by
    more than its size, so non-negative input may give slightly negative output.

    Gradients reach `x`, `edge_weight`, `q` and `alpha`. They are unbiased for a fixed incoming
    gradient. A nonlinear loss adds a bias of the order of the result's variance: small with the
    defaults, large with `steps=0` and few forests.

    Args:
        x: Features with the nodes first: `[N]`, `[N, F]` or more dimensions.
        edge_index: Sources and targets of shape `[2, E]`, a dense or sparse matrix, a NetworkX
            graph, or a `Graph`.
        edge_weight: One non-negative weight for each edge.
        q: The diagonal of Q: one number, or one for each node. A smaller q smooths more. K keeps
            constants, so use it for measurements. The default is 1, unless `alpha` is given.
        alpha: APPNP's teleport probability, up to 1, in place of `q`. The matrix is then APPNP's
            limit, D^½ K D^-½ with Q = alpha / (1 - alpha) D. It keeps √d, not constants.
        add_self_loops: Give each node without a loop one of weight 1. Only `alpha` sees loops.
        num_forests: How many forests to average. The default is 4, or 8 if `steps` is given.
        steps: Sparse products on each side of the forests. `0` averages over the forests alone.
            The default depends on the graph and the strength, never on the values.
        estimator: `"tree"` averages over each tree, weighted by q. `"root"` takes the root's
            value: it is noisier, and the only unbiased choice on a directed graph.
        tol: Work until each column's error, in the 2-norm, is provably below `tol` times the size
            of its exact result less each component's mean, or is down to rounding. This runs a
            Krylov solver, so the result is no longer unbiased, though its bias is within `tol`.
            `num_forests` and `steps`, if given, set one opening round of forests.
        directed: `None` requires a symmetric graph. `False` makes each edge hold both ways.
            `True` follows the edges from source to target, as PyG does.
        seed: Fixes the forests. By default it is drawn from torch's generator.
        progress: Show a bar on a terminal or in a notebook, once the work has taken a few seconds,
            and print one line if the kernels have to compile.

    Returns:
        A tensor of the shape, dtype and device of `x`. Integers give torch's default dtype.

    Raises:
        RuntimeError: If the solver stalls before it reaches `tol`.

    Examples:
        >>> import torch, tg_rsf
        >>> path = torch.tensor([[0, 1], [1, 2]])
        >>> x = torch.tensor([8.0, 0.0, 0.0])
        >>> tg_rsf.smooth(x, path, q=1.0, directed=False, seed=0).round()
        tensor([5., 2., 1.])
    """
    options = check_options(num_forests, steps, estimator, tol, directed, seed, progress)
    smoothing = choose_smoothing(q, alpha, add_self_loops)
    return propagate(x, edge_index, edge_weight, smoothing, options)


@shares_arguments(smooth)
@not_scriptable
def exact(
    x: Tensor,
    edge_index: GraphLike,
    edge_weight: Tensor | None = None,
    *,
    q: float | Tensor | None = None,
    alpha: float | Tensor | None = None,
    add_self_loops: bool = True,
    tol: float | None = None,
    max_iter: int | None = None,
    directed: bool | None = None,
    progress: bool = True,
) -> Tensor:
    """Compute K x, with K = (Q + L)⁻¹ Q: what `smooth` estimates, with no sampling.

    It runs preconditioned conjugate gradients on blocks of columns, or BiCGSTAB on a directed
    graph, until a bound on the error is met. It forms no dense matrix.

    Args:
        tol: The bound on each column's error, over the norm of its result less the components'
            means. The default aims at 1e-12 in float64 and 1e-6 otherwise,
            and accepts 1e-6 of the whole result where rounding allows no more.
        max_iter: The most sparse products. The default falls from 100,000 to 3,000 as the graph
            grows.

    Returns:
        A tensor of the shape, dtype and device of `x`. Integers give torch's default dtype.

    Raises:
        RuntimeError: If it did not converge.

    Examples:
        >>> import torch, tg_rsf
        >>> path = torch.tensor([[0, 1], [1, 2]])
        >>> tg_rsf.exact(torch.tensor([8.0, 0.0, 0.0]), path, q=1.0, directed=False)
        tensor([5., 2., 1.])
    """
    x = features_beside(x, edge_index, edge_weight, q, alpha)
    options, limit = (
        check_options(tol=tol, directed=directed, progress=progress),
        check_max_iter(max_iter),
    )
    if options.solver:
        solver = SolverOptions(options.solver.tol, max_iter=limit)
    else:
        solver = SolverOptions(1e-12 if x.dtype == torch.float64 else 1e-6, 1e-6, limit)
    smoothing = choose_smoothing(q, alpha, add_self_loops)
    return propagate(x, edge_index, edge_weight, smoothing, options.with_accuracy(None, solver))
