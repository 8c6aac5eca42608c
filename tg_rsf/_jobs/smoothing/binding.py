"""The path that every differentiable entry point takes, from users' arguments to a call."""

from typing import Any

import torch
from torch import Tensor

from ..._checks.edges import as_edges
from ..._checks.features import as_features
from ..._checks.node_dim import check_stated_nodes
from ..._checks.options import check_reachable
from ..._graph import Graph, GraphLike, refuse_learned_weights
from ..._torch.call import Call, Tensors
from ..._torch.ops import run_call
from ..._torch.options import Options
from ..._torch.smoothing import Smoothing


def features_beside(x: Any, *parameters: Any) -> Tensor:
    """Return the features as a tensor, which is safe for backward if a parameter is learned."""
    learns = any(isinstance(p, Tensor) and p.requires_grad for p in parameters)
    return as_features(x, watched=learns)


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
    shape, slot, graph = x.shape if smoothing.default_node_dim else (), options.slot, None
    if isinstance(edge_index, Graph):
        check_stated_nodes(edge_index.num_nodes, shape)
        edge_index._check_beside(edge_weight, x.size(0), options.directed)
        index, weight, slot = None, None, edge_index._slot
        # A snapshot may share a layer's slot, which another call can fill with another graph.
        graph = None if torch.compiler.is_compiling() else edge_index._cache
    else:
        index, weight, _ = as_edges(edge_index, edge_weight, x.size(0), shape=shape)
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
