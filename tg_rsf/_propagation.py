"""The path that every differentiable entry point takes, from users' arguments to the operator."""

from typing import Any

import torch
from torch import Tensor

from ._call import Smoothing
from ._checks.edges import as_edges
from ._checks.features import as_features
from ._checks.options import check_flag, check_reachable, check_seed, seed_tensor
from ._checks.strength import choose_strength
from ._core.plan import Sampling
from ._graph import Graph, Slot, refuse_learned_weights
from ._op import Settings, apply_operator

Operator = tuple[Smoothing, Tensor | None]
"""What to apply, with q or the teleport probability as a tensor if it was given as one."""


def choose_operator(
    q: Any, alpha: Any, add_self_loops: Any, exponent: float = 0.5, dropout: float = 0.0
) -> Operator:
    strength, teleports = choose_strength(q, alpha)
    loops = check_flag(add_self_loops, "add_self_loops")
    if isinstance(strength, Tensor):
        return Smoothing(0.5, teleports, exponent, loops, dropout), strength
    return Smoothing(strength, teleports, exponent, loops, dropout), None


def bind(
    x: Tensor,
    edge_index: Any,
    edge_weight: Any,
    operator: Operator,
    sampling: Sampling,
    seed: Any,
    cache: Slot | None = None,
) -> tuple[tuple[Any, ...], Settings]:
    """Check shapes and options, and return the operator's arguments. `seed` may be its tensor."""
    smoothing, strength = operator
    if not sampling.fallback_tol:
        check_reachable(sampling.tol, x.dtype)
    if isinstance(edge_index, Graph):
        edge_index._check_beside(edge_weight, x.size(0), sampling.directed)
        index, weight, cache = None, None, edge_index._slot
    else:
        index, weight, _ = as_edges(edge_index, edge_weight, x.size(0))
        if cache is not None and cache.token is not None:
            refuse_learned_weights(weight, "the graph under cached=True", "pass cached=False")
    if not isinstance(seed, SeedBits):
        random = sampling.samples or smoothing.dropout > 0
        # Work that needs no seed leaves torch's generator alone.
        seed = SeedBits(seed_tensor(seed if random else check_seed(seed) or 0))
    return (index, weight, strength, seed.bits), Settings(cache, smoothing, sampling)


class SeedBits:
    """A seed that is already a tensor, and that a compiled program must not read."""

    def __init__(self, bits: Tensor) -> None:
        self.bits = bits


def propagate(
    x: Any,
    edge_index: Any,
    edge_weight: Any,
    operator: Operator,
    sampling: Sampling,
    seed: Any,
    cache: Slot | None = None,
) -> Tensor:
    x = as_features(x)
    bounded = sampling.tol is not None and not sampling.fallback_tol
    if bounded and x.element_size() < 4 and torch.is_autocast_enabled(x.device.type):
        # Autocast chose this dtype, and would refuse a `tol` that held without it.
        x = x.float()
    return apply_operator(x, *bind(x, edge_index, edge_weight, operator, sampling, seed, cache))
