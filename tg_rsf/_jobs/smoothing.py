"""Smooth node features: by the estimator, with error bars, or by the solver.

The public functions come first. They, the layers and the other jobs all go down through `bind`,
which turns users' arguments into a `Call` without reading any tensor, so that a compiler can trace
it. Last come the edge masks of PyG's `Explainer`, which scale messages after the normalisation.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch_geometric.utils import scatter

from .._checks.edges import Edges, as_edges
from .._checks.nodes import check_implied_nodes, check_stated_nodes
from .._checks.options import check_max_iter, check_reachable
from .._checks.strength import check_alpha
from .._checks.tensors import as_features
from .._estimates import Estimate
from .._graph import Graph, GraphLike, refuse_learned_weights
from .._problem.options import SolverOptions
from .._runtime.docstrings import shares_arguments
from .._solve.errors import standard_error
from .._solve.plan import count_forests
from .._torch.call import Call, Tensors
from .._torch.convert import as_matrix, direction_shares, like_features, narrowed, not_scriptable
from .._torch.ops import edges_for_shape, run_call
from .._torch.options import Options, Smoothing, check_options, choose_smoothing
from .._torch.slot import GraphSlot, build_graph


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
    Components of up to 100 nodes, such as molecules, are solved exactly where that is cheaper.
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
            By default they follow the graph and the strength, and a hard column takes more.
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
            and say so while kernels compile.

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
    x = features_beside(x, edge_index, edge_weight, smoothing.tensor)
    edge_index = refuse_batch(x, edge_index)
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
    edge_index = refuse_batch(x, edge_index)
    options = check_options(tol=tol, directed=directed, progress=progress)
    limit = check_max_iter(max_iter)
    if options.solver:
        solver = SolverOptions(options.solver.tol, max_iter=limit)
    else:
        solver = SolverOptions(1e-12 if x.dtype == torch.float64 else 1e-6, 1e-6, limit)
    smoothing = choose_smoothing(q, alpha, add_self_loops)
    return propagate(x, edge_index, edge_weight, smoothing, options.with_accuracy(None, solver))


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
    x = features_beside(x, edge_index, edge_weight, smoothing.tensor)
    edge_index = refuse_batch(x, edge_index)
    return estimate_with(x, edge_index, edge_weight, smoothing, options)


def estimate_with(
    x: Any, edge_index: GraphLike, edge_weight: Any, smoothing: Smoothing, options: Options
) -> Estimate:
    """As `estimate`, from checked options."""
    require_spread(options)
    if (work := options.estimator) and not options.solver:
        # A count of forests keeps small components from being solved exactly.
        options = options.with_accuracy(replace(work, num_forests=count_forests(work)), None)
    x, tensors, call = bind(x, edge_index, edge_weight, smoothing, options)
    value = run_call(x, tensors, call)
    if call.stats is None:
        return Estimate(value, torch.zeros_like(value), 0)
    stderr = call.run(
        partial(standard_error, call.prepared, as_matrix(x), as_matrix(value), call.seed)
    )
    return Estimate(value, like_features(stderr, x), call.stats.num_forests)


def features_beside(x: Any, *parameters: Any) -> Tensor:
    """Return the features as a tensor, which is safe for backward if a parameter is learned."""
    learns = any(isinstance(p, Tensor) and p.requires_grad for p in parameters)
    return as_features(x, watched=learns)


def refuse_batch(x: Tensor, edge_index: GraphLike) -> GraphLike:
    """Refuse features of shape `[B, N, F]`, since functions take the nodes first.

    A compiled caller must go on with the edges that come back, or the check is dropped.
    """
    if x.dim() < 3:
        return edge_index
    if isinstance(edge_index, Graph):
        check_stated_nodes(edge_index.num_nodes, x.shape)
        return edge_index
    edges = as_edges(edge_index, None, None)
    if edges.num_nodes is not None:
        check_stated_nodes(edges.num_nodes, x.shape)
    elif torch.compiler.is_compiling():
        return edges_for_shape(edges.edge_index, list(x.shape))
    else:
        check_implied_nodes(edges.edge_index, x.shape)
    return edge_index


def bind(
    x: Any,
    edge_index: GraphLike,
    edge_weight: Any,
    smoothing: Smoothing,
    options: Options,
    known: Tensor | None = None,
) -> tuple[Tensor, Tensors, Call]:
    """Check shapes and options, and return the features, the other tensors, and all the rest.

    No value of a tensor is read here, so the compiler can trace it.
    """
    x = features_beside(x, edge_index, edge_weight, smoothing.tensor)
    bounded = options.solver is not None and not options.solver.fallback_tol
    if bounded and x.element_size() < 4 and torch.is_autocast_enabled(x.device.type):
        # Autocast chose this dtype, and would refuse a `tol` that held without it.
        x = x.float()
    check_reachable(options.solver, x.dtype)
    if isinstance(edge_index, Graph):
        edge_index._check_beside(edge_weight, x.size(0), options.directed)
        index = weight = None
        slot: GraphSlot | None = edge_index._slot
        # A snapshot may share a layer's slot, which another call can fill with another graph.
        graph = None if torch.compiler.is_compiling() else edge_index._cache
    else:
        index, weight, _ = as_edges(edge_index, edge_weight, x.size(0))
        slot = options.slot
        graph = None
        if slot is not None and slot.token is not None:
            refuse_learned_weights(weight, "the graph under cached=True", "pass cached=False")
    seed = options.seed_bits(needed=smoothing.dropout > 0)
    tensors = Tensors(index, weight, smoothing.tensor, seed, known)
    return x, tensors, Call(smoothing, options, slot, graph)


def propagate(
    x: Any,
    edge_index: GraphLike,
    edge_weight: Any,
    smoothing: Smoothing,
    options: Options,
    known: Tensor | None = None,
) -> Tensor:
    """Apply the smoothing to `x`, with its derivatives. With `known` entries, extend those."""
    x, tensors, call = bind(x, edge_index, edge_weight, smoothing, options, known)
    return run_call(x, tensors, call)


def propagate_masked(
    x: Tensor,
    edge_index: GraphLike,
    edge_weight: Any,
    mask: Tensor,
    smoothing: Smoothing,
    options: Options,
    relays: Tensor | None = None,
) -> Tensor:
    """As `propagate`, with each edge's message scaled by its entry of `mask`.

    Under `alpha`, the nodes that `relays` flags never teleport.
    """
    edges = _masked_edges(edge_index, edge_weight, mask, len(x), options.directed)
    directed = bool(options.directed)
    # The masked weights change at every step, so there is no graph worth keeping.
    options = replace(options, directed=directed, slot=None)
    if not smoothing.teleports:
        index, weight = mask_weights(edges, mask, directed)
        return propagate(x, index, weight, smoothing, options)
    system = _mask_after_normalising(x, edges, mask, smoothing, directed, relays)
    work = options.estimator and replace(options.estimator, estimator=None)
    options = replace(options, estimator=work, directed=True)
    out = propagate(system.x, system.edge_index, system.edge_weight, Smoothing(system.q), options)
    return narrowed(system.output_scale * out + system.detached, x.dtype)


def _masked_edges(
    edge_index: GraphLike, edge_weight: Any, mask: Tensor, num_nodes: int, directed: bool | None
) -> Edges:
    """Return the edges that the mask is for, checked as they are without it."""
    edges = None if isinstance(edge_index, Graph) else as_edges(edge_index, edge_weight, num_nodes)
    if edges is None or mask.shape != edges.edge_index.shape[1:]:
        raise ValueError(
            "'edge_index' is not the edge list that Explainer made its mask for. "
            "Pass the model's 'edge_index' tensor on to this layer."
        )
    build_graph(edges, directed)
    return edges


def mask_weights(edges: Edges, mask: Tensor, directed: bool) -> tuple[Tensor, Tensor]:
    """Scale the weights themselves, for a smoothing by q, where nothing is normalised.

    Unless `directed`, the list that comes back is symmetric, with the mean of the two directions.
    So their masks act together, and a mask of zero on one of them still takes its half away.
    """
    index, weight, num_nodes = edges
    masked = mask if weight is None else mask * weight
    if directed:
        return index, masked
    assert num_nodes is not None
    masked = masked * direction_shares(index, weight, num_nodes).to(masked.device)
    return torch.cat([index, index.flip(0)], 1), masked.repeat(2)


class MaskedSystem(NamedTuple):
    """A smoothing of `x` by `q` on a directed graph, and what turns it into the layer's result."""

    x: Tensor
    edge_index: Tensor
    edge_weight: Tensor
    q: Tensor
    output_scale: Tensor
    detached: Tensor


def _mask_after_normalising(
    x: Tensor,
    edges: Edges,
    mask: Tensor,
    smoothing: Smoothing,
    directed: bool,
    relays: Tensor | None,
) -> MaskedSystem:
    """Recast z = αx + (1 - α) (S ∘ mask) z, where S is normalised by the unmasked degrees.

    The weight that the mask takes from a node's edges joins its q, and there absorbs at zero.
    """
    size = len(x)
    column = (size,) + (1,) * (x.dim() - 1)
    check_alpha(smoothing.value)
    if not ((mask >= 0) & (mask <= 1)).all():
        raise ValueError(
            "The edge mask has values outside 0 to 1, for which the propagation may have no "
            "limit. Clamp it, or set it with apply_sigmoid=True."
        )
    # Degrees may lie beyond float32's range, but Apple's GPUs have nothing wider.
    dtype = torch.float32 if x.device.type == "mps" else torch.float64
    index = edges.edge_index.to(x.device, torch.int64)
    mask = mask.to(x.device, dtype)
    weight = torch.ones_like(mask) if edges.weight is None else edges.weight.to(mask)
    alpha = torch.as_tensor(smoothing.value, dtype=dtype, device=x.device).reshape(1).expand(size)
    if relays is not None:
        alpha = alpha.masked_fill(relays.to(x.device), 0)
    if not directed:
        index, weight, mask = _both_ways(index, weight, mask, size)

    def into_nodes(values: Tensor) -> Tensor:
        return scatter(values, index[1], dim_size=size).view(column)

    degree = into_nodes(weight)
    if smoothing.add_self_loops:
        # As in PyG, a layer that adds loops masks none.
        is_loop = index[0] == index[1]
        degree = degree + (into_nodes(weight * is_loop) == 0)
        mask = mask.masked_fill(is_loop, 1)
    attached = degree > 0
    degree = degree.where(attached, 1)
    kept = (1 - alpha[index[1]]) * weight * mask
    alpha = alpha.reshape(column)
    q = alpha * degree + (1 - alpha) * into_nodes(weight * (1 - mask))
    scale = degree**smoothing.exponent
    x = x.to(dtype)
    source = attached * (alpha * degree / q.where(q > 0, 1) / scale) * x
    return MaskedSystem(source, index, kept, q.flatten(), attached * scale, ~attached * x * alpha)


def _both_ways(
    index: Tensor, weight: Tensor, mask: Tensor, size: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Symmetrise the weights alone. An edge that is stored once has one mask for both ways."""
    keys, pair = (index[0] * size + index[1]).unique(return_inverse=True)
    total, masked = (scatter(part, pair, dim_size=len(keys)) for part in (weight, weight * mask))
    plain = scatter(mask, pair, dim_size=len(keys), reduce="mean")
    mask = torch.where(total > 0, masked / total.where(total > 0, 1), plain)
    index = torch.stack([keys // size, keys % size])
    wanted = index[1] * size + index[0]
    reverse = torch.searchsorted(keys, wanted).clamp(max=len(keys) - 1)
    once = keys[reverse] != wanted
    shared = total * direction_shares(index, total, size)
    weight = torch.where(once, shared, shared + shared[reverse])
    # A direction of weight zero is no edge, so it follows the mask of its reverse too.
    mask = torch.where((total == 0) & (weight > 0), mask[reverse], mask)
    index = torch.cat([index, index[:, once].flip(0)], dim=1)
    return index, torch.cat([weight, weight[once]]), torch.cat([mask, mask[once]])
