"""Hops and heat, from tensors to arrays and back, with their derivatives in x."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks.edges import Edges
from ..._checks.features import check_finite
from ..._linalg.numba_backend import largest_magnitude
from ..._problem.cache import GraphCache
from ..._runtime.arrays import Array
from ..._runtime.executor import Executor, run_job
from ..._runtime.memory import require_memory
from ..._torch.convert import as_matrix, like_features
from ..._torch.slot import build_graph
from .checks import check_normalisable
from .dense import dense_powers, is_tiny
from .series import Diffusion


@dataclass
class DiffusionCall:
    """All of a call that is not a tensor. Its amounts are hops, or times if `is_heat`."""

    graph: GraphCache | None
    is_heat: bool
    add_self_loops: bool
    directed: bool | None
    progress: bool

    def _find_graph(self, edges: Edges | None) -> GraphCache:
        if self.graph is None:
            assert edges is not None
            self.graph = build_graph(edges, self.directed)
        check_normalisable(self.graph.topology, self.add_self_loops)
        return self.graph

    def apply(
        self, x: Tensor, edges: Edges | None, amounts: Any, transposed: bool, is_derivative: bool
    ) -> tuple[Tensor, ...]:
        """Diffuse x by each amount. Derivatives pass NaN on, which gradient scalers need."""
        matrix, graph = as_matrix(x), self._find_graph(edges)
        topology, loops = graph.topology, self.add_self_loops
        what = f"The {len(amounts):,} results for '{'t' if self.is_heat else 'hops'}'"
        require_memory(len(amounts) * matrix.nbytes, what, "Pass fewer values at a time.")

        def job(executor: Executor) -> list[Array]:
            peak = largest_magnitude(matrix, executor) if matrix.size else 0.0
            if not is_derivative:
                check_finite(matrix, peak, x.shape)
            if not (matrix.size and math.isfinite(peak)):
                return [np.full_like(matrix, np.nan) for _ in amounts]
            if not self.is_heat and is_tiny(matrix):
                executor.progress.advance(max(amounts))
                return dense_powers(topology, loops, amounts, matrix, transposed)
            diffusion = graph.get(("diffusion", loops), lambda: Diffusion(topology, loops))
            if self.is_heat:
                return [diffusion.heat(t, matrix, peak, executor, transposed) for t in amounts]
            return diffusion.powers(amounts, matrix, peak, executor, transposed)

        results = run_job(job, topology.size, self.progress)
        return tuple(like_features(out, x) for out in results)


class Diffuse(torch.autograd.Function):
    """Its inputs are x, the edges and weights unless the call has them, the call, and the last
    three arguments of the call's `apply`.
    """

    @staticmethod
    def forward(x: Tensor, index: Any, weight: Any, call: DiffusionCall, *rest: Any) -> Any:
        # Only in here do `torch.func`'s transforms let the edges be read.
        return call.apply(x, None if index is None else Edges(index, weight, len(x)), *rest)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.call, ctx.amounts, ctx.transposed, _ = inputs[3:]
        # Unused results then cost nothing, and `jvp` can tell a constant from a tangent of zeros.
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Any:
        def pull(grad: Tensor, amount: float) -> Tensor:
            return Diffuse.apply(grad, None, None, ctx.call, (amount,), not ctx.transposed, True)[0]

        # Diffusing by a and then by b is diffusing by a + b, so the gradients share their steps.
        used = [(a, grad) for a, grad in zip(ctx.amounts, grads, strict=True) if grad is not None]
        total, reached = None, 0
        for amount, grad in sorted(used, key=lambda pair: -pair[0]):
            total = grad if total is None else grad + pull(total, reached - amount)
            reached = amount
        return None if total is None else pull(total, reached), *[None] * 6

    @staticmethod
    def jvp(ctx: Any, tangent: Any, *others: Any) -> Any:
        if any(isinstance(other, Tensor) for other in others):
            raise RuntimeError("diffuse has no derivative in 'edge_weight'. Detach the weights.")
        return Diffuse.apply(tangent, None, None, ctx.call, ctx.amounts, ctx.transposed, True)

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor, *arguments: Any) -> Any:
        if any(isinstance(dim, int) for dim in in_dims[1:]):
            raise RuntimeError("diffuse can map over 'x' only. Loop over the graphs.")
        results = Diffuse.apply(x.movedim(in_dims[0], 1), *arguments)
        return results, (1,) * len(results)
