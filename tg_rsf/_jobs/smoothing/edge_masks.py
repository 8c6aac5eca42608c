"""The edge masks of PyG's `Explainer`, which scale messages after the normalisation."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch_geometric.utils import scatter

from ..._checks.edges import Edges, as_edges
from ..._checks.strength import check_alpha
from ..._graph import Graph, GraphLike
from ..._torch.options import Options
from ..._torch.slot import build_graph
from ..._torch.smoothing import Smoothing
from .binding import propagate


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
        # Nothing is normalised. The mean of the two directions lets their masks act together.
        weight = mask if edges.weight is None else mask * edges.weight
        return propagate(x, edges.edge_index, weight, smoothing, options)
    system = _mask_after_normalising(x, edges, mask, smoothing, directed, relays)
    work = options.estimator and replace(options.estimator, estimator=None)
    options = replace(options, estimator=work, directed=True)
    out = propagate(system.x, system.edge_index, system.edge_weight, Smoothing(system.q), options)
    return (system.output_scale * out + system.detached).to(x.dtype)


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
    size, column = len(x), (len(x),) + (1,) * (x.dim() - 1)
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

    degree, is_loop = into_nodes(weight), index[0] == index[1]
    if smoothing.add_self_loops:
        # As in PyG, a layer that adds loops masks none.
        degree, mask = degree + (into_nodes(weight * is_loop) == 0), mask.masked_fill(is_loop, 1)
    attached = degree > 0
    degree = degree.where(attached, 1)
    kept, alpha = (1 - alpha[index[1]]) * weight * mask, alpha.reshape(column)
    q = alpha * degree + (1 - alpha) * into_nodes(weight * (1 - mask))
    scale, x = degree**smoothing.exponent, x.to(dtype)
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
    weight = torch.where(once, total, (total + total[reverse]) / 2)
    index = torch.cat([index, index[:, once].flip(0)], dim=1)
    return index, torch.cat([weight, weight[once]]), torch.cat([mask, mask[once]])
