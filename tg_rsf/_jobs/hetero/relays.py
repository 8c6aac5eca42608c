"""Smoothing where only some nodes have features. The others relay them: their q is zero."""

from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from ..._checks.edges import Edges
from ..._checks.options import check_reachable
from ..._checks.strength import check_alpha, check_q_values
from ..._checks.tensors import to_array
from ..._graph import GraphLike
from ..._problem.reach import reached
from ..._torch.options import Options
from ..._torch.slot import GraphSlot
from ..._torch.smoothing import Smoothing
from ..smoothing import propagate, propagate_masked
from .graph import Features


def smooth_features(
    features: Features,
    edge_index: GraphLike,
    edge_weight: Any,
    smoothing: Smoothing,
    options: Options,
    mask: Tensor | None = None,
) -> Tensor:
    """As `propagate`. If there are relays, the edges must be those of a `HeteroGraph`.

    `mask` is the edge mask of PyG's `Explainer`.
    """
    x, given = features
    if given is None:
        if mask is not None:
            return propagate_masked(x, edge_index, edge_weight, mask, smoothing, options)
        return propagate(x, edge_index, edge_weight, smoothing, options)
    if smoothing.dropout:
        raise ValueError(
            "'dropout' could cut a node without features off from all that have them. "
            "Pass features for every node type, or dropout=0."
        )
    if mask is not None and not smoothing.teleports:
        edge_weight, mask = edge_weight * mask, None
        options = replace(options, directed=bool(options.directed), slot=None)
    slot = options.slot or GraphSlot(has_token=False)
    edges = Edges(cast(Tensor, edge_index), edge_weight, len(x))
    graph = slot.fill(edges, options.directed)
    # A relay that no features reach has no value. It gets zero, and passes nothing on.
    flags, weight = to_array(given), edge_weight
    is_reached = graph.get(("reached", flags.tobytes()), lambda: reached(graph.topology, flags))
    stranded = torch.from_numpy(~is_reached)
    if options.directed and stranded.any():
        # Without those edges it is another graph, which needs a slot of its own to be kept.
        weight = weight.masked_fill(stranded[edges.edge_index[0]], 0)
        slot = graph.get(("slot without stranded",), lambda: GraphSlot(has_token=False))
    options = options.with_state(options.seed, slot)
    if mask is not None:
        return propagate_masked(x, edge_index, weight, mask, smoothing, options, ~given & ~stranded)

    def smooth(values: Tensor, q: Tensor) -> Tensor:
        by_q = Smoothing(torch.where(given, q, stranded.double()))
        return propagate(values, edge_index, weight, by_q, options)

    value = torch.as_tensor(smoothing.value, dtype=torch.float64, device="cpu")
    if not smoothing.teleports:
        check_q_values(value, int(given.sum()))
        q = value.reshape(-1)
        return smooth(x, q if len(q) == 1 else q.new_zeros(len(x)).masked_scatter(given, q))

    # D^½ K D^-½ x with Q = alpha / (1 - alpha) D, as in `build_system`, but for the zeros of Q.
    check_alpha(value)
    if not torch.is_autocast_enabled(x.device.type):
        check_reachable(options.solver, x.dtype)
    alpha = value.reshape(())
    loops = smoothing.add_self_loops
    degree = _degrees(edges._replace(weight=weight), loops, options.directed, slot)
    attached = degree > 0
    degree = degree.where(attached, 1)

    def per_row(values: Tensor) -> Tensor:
        values = values.to(x.device, torch.promote_types(x.dtype, torch.float32))
        return values.view(-1, *[1] * (x.dim() - 1))

    out = smooth(x * per_row(attached * degree.rsqrt()), alpha / (1 - alpha + 1e-30) * degree)
    return (out * per_row(attached * degree.sqrt()) + x * per_row(~attached * alpha)).to(x.dtype)


def _degrees(edges: Edges, add_self_loops: bool, directed: bool | None, slot: GraphSlot) -> Tensor:
    """Return the diagonal of D, with its gradient in the weights."""
    topology = slot.fill(edges, directed).topology
    degree = topology.degree + topology.loops + (add_self_loops & (topology.loops == 0))
    degree = torch.from_numpy(topology.to_user_order(degree))
    if edges.weight is None or not edges.weight.requires_grad:
        return degree
    # This adds zeros, which carry the gradient.
    return degree.index_add(0, edges.edge_index[1], edges.weight - edges.weight.detach())
