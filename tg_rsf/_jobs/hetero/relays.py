"""Smoothing where only some nodes have features. The others relay them: their q is zero."""

from typing import Any

import torch
from torch import Tensor

from ..._checks.edges import Edges
from ..._checks.options import Options, check_reachable
from ..._checks.strength import check_alpha, check_q_values
from ..._checks.tensors import to_array
from ..._graph import GraphLike
from ..._problem.reach import reached
from ..._torch.call import Smoothing
from ..._torch.propagate import Operator, propagate
from ..._torch.slot import GraphCache, build_topology
from .graph import Features


def smooth_features(
    features: Features,
    edge_index: GraphLike,
    edge_weight: Any,
    operator: Operator,
    options: Options,
    seed: Any,
    cache: GraphCache | None = None,
) -> Tensor:
    """As `propagate`. If there are relays, the edges must be those of a `HeteroGraph`."""
    (x, given), (smoothing, strength) = features, operator
    if given is None:
        return propagate(x, edge_index, edge_weight, operator, options, seed, cache)
    if smoothing.dropout:
        raise ValueError(
            "'dropout' could cut a node without features off from all that have them. "
            "Pass features for every node type, or dropout=0."
        )
    cache = cache or GraphCache(named=False)
    edges = Edges(torch.as_tensor(edge_index), edge_weight, len(x))
    # A relay that no features reach has no value. It gets zero, and passes nothing on.
    stranded = _stranded(edges, given, options.directed, cache)
    weight = edge_weight.masked_fill(stranded[edges.edge_index[0]], 0)

    def smooth(values: Tensor, q: Tensor) -> Tensor:
        by_q = Smoothing(), torch.where(given, q, stranded.double())
        return propagate(values, edge_index, weight, by_q, options, seed, cache)

    value = torch.tensor(smoothing.value, dtype=torch.float64) if strength is None else strength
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
    degree = _degrees(edges._replace(weight=weight), loops, options.directed, cache)
    attached = degree > 0
    degree = degree.where(attached, 1)

    def per_row(values: Tensor) -> Tensor:
        values = values.to(x.device, torch.promote_types(x.dtype, torch.float32))
        return values.view(-1, *[1] * (x.dim() - 1))

    out = smooth(x * per_row(attached * degree.rsqrt()), alpha / (1 - alpha + 1e-30) * degree)
    return (out * per_row(attached * degree.sqrt()) + x * per_row(~attached * alpha)).to(x.dtype)


def _stranded(edges: Edges, given: Tensor, directed: bool | None, cache: GraphCache) -> Tensor:
    # Dropping their edges changes a directed graph for the others, so this one must not be kept.
    is_final = not directed or cache.topology is not None
    topology = cache.fill(edges, directed) if is_final else build_topology(edges, directed)
    return torch.from_numpy(~reached(topology, to_array(given)))


def _degrees(
    edges: Edges, add_self_loops: bool, directed: bool | None, cache: GraphCache
) -> Tensor:
    """D, of the graph that the cache holds, which may be that of an earlier call."""
    topology = cache.fill(edges, directed)
    degree = topology.degree + topology.loops + (add_self_loops & (topology.loops == 0))
    degree = torch.from_numpy(topology.to_user_order(degree))
    if edges.weight is None or not edges.weight.requires_grad:
        return degree
    # This adds zeros, which carry the gradient.
    return degree.index_add(0, edges.edge_index[1], edges.weight - edges.weight.detach())
