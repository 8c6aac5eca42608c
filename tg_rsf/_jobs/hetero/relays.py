"""Smoothing where only some nodes have features. The others relay them: their q is zero."""

from typing import Any

import torch
from torch import Tensor

from ..._checks.edges import Edges
from ..._checks.options import check_reachable
from ..._checks.strength import check_alpha, check_q_values
from ..._checks.tensors import to_array
from ..._graph import GraphLike
from ..._problem.reach import reached
from ..._torch.options import Options
from ..._torch.slot import GraphSlot, build_graph
from ..._torch.smoothing import Smoothing
from ..smoothing import propagate
from .graph import Features


def smooth_features(
    features: Features,
    edge_index: GraphLike,
    edge_weight: Any,
    smoothing: Smoothing,
    options: Options,
) -> Tensor:
    """As `propagate`. If there are relays, the edges must be those of a `HeteroGraph`."""
    x, given = features
    if given is None:
        return propagate(x, edge_index, edge_weight, smoothing, options)
    if smoothing.dropout:
        raise ValueError(
            "'dropout' could cut a node without features off from all that have them. "
            "Pass features for every node type, or dropout=0."
        )
    slot = options.slot or GraphSlot(has_token=False)
    options = options.with_state(options.seed, slot)
    edges = Edges(torch.as_tensor(edge_index), edge_weight, len(x))
    # A relay that no features reach has no value. It gets zero, and passes nothing on.
    stranded = _stranded(edges, given, options.directed, slot)
    weight = edge_weight.masked_fill(stranded[edges.edge_index[0]], 0)

    def smooth(values: Tensor, q: Tensor) -> Tensor:
        by_q = Smoothing(torch.where(given, q, stranded.double()))
        return propagate(values, edge_index, weight, by_q, options)

    value = torch.as_tensor(smoothing.value, dtype=torch.float64)
    if not smoothing.teleports:
        check_q_values(value, int(given.sum()))
        q = value.cpu().double().reshape(-1)
        return smooth(x, q if len(q) == 1 else q.new_zeros(len(x)).masked_scatter(given, q))

    # D^½ K D^-½ x with Q = alpha / (1 - alpha) D, as in `build_system`, but for the zeros of Q.
    check_alpha(value)
    if not torch.is_autocast_enabled(x.device.type):
        check_reachable(options.solver, x.dtype)
    alpha = value.cpu().double().reshape(())
    loops = smoothing.add_self_loops
    degree = _degrees(edges._replace(weight=weight), loops, options.directed, slot)
    attached = degree > 0
    degree = degree.where(attached, 1)

    def per_row(values: Tensor) -> Tensor:
        values = values.to(x.device, torch.promote_types(x.dtype, torch.float32))
        return values.view(-1, *[1] * (x.dim() - 1))

    out = smooth(x * per_row(attached * degree.rsqrt()), alpha / (1 - alpha + 1e-30) * degree)
    return (out * per_row(attached * degree.sqrt()) + x * per_row(~attached * alpha)).to(x.dtype)


def _stranded(edges: Edges, given: Tensor, directed: bool | None, slot: GraphSlot) -> Tensor:
    # Dropping their edges changes a directed graph for the others, so this one must not be kept.
    is_final = not directed or slot.graph is not None
    topology = (slot.fill if is_final else build_graph)(edges, directed).topology
    return torch.from_numpy(~reached(topology, to_array(given)))


def _degrees(edges: Edges, add_self_loops: bool, directed: bool | None, slot: GraphSlot) -> Tensor:
    """D, of the graph that the slot holds, which may be that of an earlier call."""
    topology = slot.fill(edges, directed).topology
    degree = topology.degree + topology.loops + (add_self_loops & (topology.loops == 0))
    degree = torch.from_numpy(topology.to_user_order(degree))
    if edges.weight is None or not edges.weight.requires_grad:
        return degree
    # This adds zeros, which carry the gradient.
    return degree.index_add(0, edges.edge_index[1], edges.weight - edges.weight.detach())
