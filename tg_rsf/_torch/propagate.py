"""The path that every differentiable entry point takes, from users' arguments to a call."""

from typing import Any

import torch
from torch import Tensor

from .._checks.edges import as_edges
from .._checks.features import as_features
from .._checks.node_dim import check_stated_nodes
from .._checks.options import Options, check_flag, check_reachable
from .._checks.strength import choose_strength
from .._graph import Graph, GraphLike, refuse_learned_weights
from .call import Call, Smoothing, Tensors
from .convert import seed_tensor
from .ops import run_call
from .slot import GraphCache

Operator = tuple[Smoothing, Tensor | None]
"""What to apply, with q or the teleport probability as a tensor if it was given as one."""


def choose_operator(
    q: Any,
    alpha: Any,
    add_self_loops: Any,
    exponent: float = 0.5,
    dropout: float = 0.0,
    default_node_dim: bool = True,
) -> Operator:
    strength, teleports = choose_strength(q, alpha)
    loops = check_flag(add_self_loops, "add_self_loops")
    value, tensor = (0.5, strength) if isinstance(strength, Tensor) else (strength, None)
    smoothing = Smoothing(
        value, teleports, exponent, loops, dropout, default_node_dim=default_node_dim
    )
    return smoothing, tensor


def features_beside(x: Any, *parameters: Any) -> Tensor:
    """The features, which backward reads if one of the parameters is learned."""
    learns = any(isinstance(p, Tensor) and p.requires_grad for p in parameters)
    return as_features(x, watched=learns)


class SeedBits:
    """A seed that is already a tensor, and that a compiled program must not read."""

    def __init__(self, bits: Tensor) -> None:
        self.bits = bits


def bind(
    x: Tensor,
    edge_index: GraphLike,
    edge_weight: Any,
    operator: Operator,
    options: Options,
    seed: Any,
    cache: GraphCache | None = None,
    known: Tensor | None = None,
) -> tuple[Tensors, Call]:
    """Check shapes and options, and sort the arguments into tensors and the rest."""
    smoothing, strength = operator
    check_reachable(options.solver, x.dtype)
    shape, topology = x.shape if smoothing.default_node_dim else (), None
    if isinstance(edge_index, Graph):
        check_stated_nodes(edge_index.num_nodes, shape)
        edge_index._check_beside(edge_weight, x.size(0), options.directed)
        index, weight, cache = None, None, edge_index._cache
        # A snapshot may share a layer's cache, which another call can fill with another graph.
        topology = None if torch.compiler.is_compiling() else edge_index._topology
    else:
        index, weight, _ = as_edges(edge_index, edge_weight, x.size(0), shape=shape)
        if cache is not None and cache.token is not None:
            refuse_learned_weights(weight, "the graph under cached=True", "pass cached=False")
    random = options.estimator is not None or smoothing.dropout > 0
    bits = seed.bits if isinstance(seed, SeedBits) else seed_tensor(seed, random)
    return Tensors(index, weight, strength, bits, known), Call(smoothing, options, cache, topology)


def propagate(
    x: Any,
    edge_index: GraphLike,
    edge_weight: Any,
    operator: Operator,
    options: Options,
    seed: Any,
    cache: GraphCache | None = None,
) -> Tensor:
    x = features_beside(x, edge_index, edge_weight, operator[1])
    bounded = options.solver is not None and not options.solver.fallback_tol
    if bounded and x.element_size() < 4 and torch.is_autocast_enabled(x.device.type):
        # Autocast chose this dtype, and would refuse a `tol` that held without it.
        x = x.float()
    return run_call(x, *bind(x, edge_index, edge_weight, operator, options, seed, cache))
