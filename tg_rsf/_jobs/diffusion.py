"""Diffuse features by powers or by the heat kernel of the normalised adjacency S = D^-½ W D^-½.

Nothing is sampled. Both are series of sparse products with the random walk's matrix P = D⁻¹W, since
f(S) = D^½ f(P) D^-½.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import gammaln, ive, xlogy
from torch import Tensor

from .._checks.edges import Edges, as_edges
from .._checks.limits import MAX_STEPS, MIN_MAGNITUDE
from .._checks.options import check_directed, check_flag, check_integer, check_real
from .._checks.tensors import as_features, check_finite, first_bad
from .._graph import Graph, GraphLike
from .._linalg.backend import ScaledMatrix, Terms, largest_magnitude
from .._linalg.operators import Columns, JacobiOperator
from .._linalg.setup import in_single_range, summarise
from .._problem.system import build_system
from .._problem.topology import GraphCache, Topology
from .._runtime.arrays import DOUBLE, SINGLE, Array, DType, Panel, empty_like
from .._runtime.docstrings import shares_arguments
from .._runtime.executor import Executor, run_job
from .._runtime.memory import require_memory
from .._solve.blocks import Block, Blocks, Layout
from .._torch.convert import as_matrix, like_features
from .._torch.ops import needs_autograd
from .._torch.slot import build_graph
from .smoothing import refuse_batch, smooth

# On a directed graph the heat kernel takes a little over t steps.
_MAX_TIME = MAX_STEPS / 2
# Rounding grows with the length of the walks, so more hops or a longer time get double precision.
_LONGEST_WALK_IN_SINGLE = 32


@shares_arguments(smooth)
@torch.compiler.disable
def diffuse(
    x: Tensor,
    edge_index: GraphLike,
    edge_weight: Tensor | None = None,
    *,
    hops: int | Sequence[int] | None = None,
    t: float | Sequence[float] | None = None,
    add_self_loops: bool = True,
    directed: bool | None = None,
    progress: bool = True,
) -> Any:
    """Diffuse node features by Sᵏ x, or by the heat kernel exp(t (S - I)) x.

    S = D^-½ W D^-½ is PyG's normalised adjacency, where D sums each node's incoming weights.
    Nothing is sampled: the result is exact up to rounding. Gradients reach `x` only.

    Args:
        x: Features with the nodes first: `[N]`, `[N, F]` or more dimensions.
        hops: The power k, or a list of several, which share their sparse products.
        t: In place of `hops`, the heat kernel's time, or a list of several. It is the mean number
            of hops. The cost grows as √t, or as t on a directed graph.
        add_self_loops: Give each node without a loop one of weight 1. The default, `True`, gives
            the values of PyG's `SGConv`, and `False` those of `SIGN`.

    Returns:
        A tensor of the shape, dtype and device of `x`, or for a list, a list of them in its order.
        Integers give torch's default dtype.

    Examples:
        >>> import torch, tg_rsf
        >>> ring = torch.tensor([[0, 1, 2, 3], [1, 2, 3, 0]])
        >>> x = torch.tensor([9.0, 0.0, 0.0, 0.0])
        >>> [z.round() for z in tg_rsf.diffuse(x, ring, hops=[1, 2], directed=False)]
        [tensor([3., 3., 0., 3.]), tensor([3., 2., 2., 2.])]
        >>> tg_rsf.diffuse(x, ring, t=1.0, directed=False).round(decimals=1)
        tensor([5.2000, 1.7000, 0.5000, 1.7000])
    """
    x = as_features(x)
    refuse_batch(x, edge_index)
    hops, t = check_hops_or_time(hops, t)
    directed = check_directed(directed)
    if isinstance(edge_index, Graph):
        edge_index._check_beside(edge_weight, len(x), directed)
        index = weight = None
        cache = edge_index._cache
    else:
        index, weight, _ = as_edges(edge_index, edge_weight, len(x))
        cache = None
    if weight is not None and weight.requires_grad and torch.is_grad_enabled():
        raise ValueError(
            "'edge_weight' requires grad, but diffuse passes gradients to 'x' only. Detach the "
            "weights, or use tg_rsf.smooth."
        )
    loops = check_flag(add_self_loops, "add_self_loops")
    shown = check_flag(progress, "progress")
    call = DiffusionCall(cache, hops is None, loops, directed, shown)
    given = t if hops is None else hops
    amounts = tuple(given) if isinstance(given, list) else (given,)
    run = DiffusionFunction.apply if needs_autograd(x, index, weight) else DiffusionFunction.forward
    results = run(x, index, weight, call, amounts, False, False)
    return list(results) if isinstance(given, list) else results[0]


def check_hops_or_time(hops: Any, t: Any) -> tuple[Any, Any]:
    """Return both as plain values: one is None, and the other a number or a list of them."""
    if (hops is None) == (t is None):
        raise ValueError(
            "Pass one of 'hops', a number of products with the normalised adjacency, and 't', "
            "the heat kernel's time."
        )
    name, given = ("hops", hops) if t is None else ("t", t)
    several = isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) == 1
    if several and len(given[MAX_STEPS + 1 : MAX_STEPS + 2]):
        raise ValueError(
            f"'{name}' has over {MAX_STEPS:,} values, and each gets a result. Pass only those that "
            f"you need, up to the limit of {MAX_STEPS if t is None else _MAX_TIME:,.0f}."
        )
    values = list(given) if several else [given]
    if not values:
        raise ValueError(f"'{name}' is an empty list. Pass at least one value.")
    if any(isinstance(value, Tensor) and value.requires_grad for value in values):
        raise ValueError(f"'{name}' requires grad, but it cannot be learned. Pass a number.")
    if t is None:
        counts = [check_integer(value, name, 0, MAX_STEPS) for value in values]
        return counts if several else counts[0], None
    times = [check_real(value, name, 0, _MAX_TIME, closed=True) for value in values]
    return None, times if several else times[0]


def check_normalisable(topology: Topology, add_self_loops: bool) -> None:
    """Refuse a degree so small that dividing by it would overflow."""
    if topology.least_weight < MIN_MAGNITUDE:
        degree = topology.degree + topology.loops + (add_self_loops & (topology.loops == 0))
        degree = topology.to_user_order(degree)
        if np.any(faint := (degree > 0) & (degree < MIN_MAGNITUDE)):
            raise ValueError(
                f"'edge_weight' gives a degree of {first_bad(degree, faint)}, too small to "
                f"normalise by. Set weights below {MIN_MAGNITUDE:g} to zero, or scale them up."
            )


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
        matrix = as_matrix(x)
        graph = self._find_graph(edges)
        topology = graph.topology
        loops = self.add_self_loops
        what = f"The {len(amounts):,} results for '{'t' if self.is_heat else 'hops'}'"
        require_memory(len(amounts) * matrix.nbytes, what, "Pass fewer values at a time.")

        def job(executor: Executor) -> list[Array]:
            peak = largest_magnitude(matrix, executor) if matrix.size else 0.0
            if not is_derivative:
                check_finite(matrix, peak, x.shape)
            if not (matrix.size and math.isfinite(peak)):
                return [np.full_like(matrix, np.nan) for _ in amounts]
            diffusion = graph.get(("diffusion", loops), lambda: Diffusion(topology, loops))
            if self.is_heat:
                return [diffusion.heat(t, matrix, peak, executor, transposed) for t in amounts]
            return diffusion.powers(amounts, matrix, peak, executor, transposed)

        results = run_job(job, topology.size, self.progress)
        return tuple(like_features(out, x, is_derivative) for out in results)


class DiffusionFunction(torch.autograd.Function):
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
            return DiffusionFunction.apply(
                grad, None, None, ctx.call, (amount,), not ctx.transposed, True
            )[0]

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
        return DiffusionFunction.apply(
            tangent, None, None, ctx.call, ctx.amounts, ctx.transposed, True
        )

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor, *arguments: Any) -> Any:
        if any(isinstance(dim, int) for dim in in_dims[1:]):
            raise RuntimeError("diffuse can map over 'x' only. Loop over the graphs.")
        results = DiffusionFunction.apply(x.movedim(in_dims[0], 1), *arguments)
        return results, (1,) * len(results)


def poisson_probabilities(t: float, k: Array) -> Array:
    """The θ_k in exp(t (P - I)) = Σ θ_k Pᵏ."""
    return np.exp(xlogy(k, t) - t - gammaln(k + 1))


def heat_coefficients(t: float, directed: bool, dtype: DType) -> list[float]:
    """exp(t (s - 1)) in Chebyshev's polynomials, or if `directed` in powers, up to rounding.

    Chebyshev's series needs of the order of √t terms, but only on a real spectrum. Taylor's needs
    about t. Both have positive coefficients that add up to one, so the rest bounds the error.
    """
    k = np.arange(int(t * directed + 10 * math.sqrt(t)) + 30)
    terms = poisson_probabilities(t, k) if directed else np.where(k > 0, 2, 1) * ive(k, t)
    rest = np.cumsum(terms[::-1])[::-1]
    terms = terms[rest > np.finfo(dtype).eps / 4]
    return (terms / terms.sum()).tolist()


class Diffusion:
    """S on one graph. As in PyG, a node that no edge leads to has a zero row and column.

    Its methods apply a function of S, or of its transpose, to features of magnitude up to `peak`.
    `memory` is the most that the features, one result and the panels may take together.
    """

    def __init__(self, topology: Topology, add_self_loops: bool, memory: int | None = None) -> None:
        self._memory = memory
        self.topology = topology
        loops = topology.loops
        if add_self_loops:
            loops = np.where(loops > 0, loops, 1.0)
        attached = topology.degree + loops > 0
        # With the loops as q, the system's diagonal is D, and q over it is the diagonal of P.
        system = build_system(topology, topology.to_user_order(np.where(attached, loops, 1.0)))
        root = attached * np.sqrt(system.diagonal)
        self._system = system.rescaled(root, root)
        self._detached = topology.order[~attached]
        self._operator = JacobiOperator(self._system)
        self._summary = summarise(system)
        self._has_loops = bool(loops.any())

    def precision_for(self, dtype: DType, peak: float, length: float) -> DType:
        """Return the precision for such features, and for walks of this length."""
        fits = dtype == SINGLE and self._summary.fits_single and in_single_range(peak)
        return SINGLE if fits and length <= _LONGEST_WALK_IN_SINGLE else DOUBLE

    def _walk(
        self, x: Array, peak: float, length: float, transposed: bool
    ) -> tuple[JacobiOperator, ScaledMatrix, DType]:
        """Return the operator that fills and empties panels, P, and the precision for this walk."""
        dtype = self.precision_for(x.dtype, peak, length)
        operator = self._operator.transpose() if transposed else self._operator
        matrix = operator.matrix(dtype)
        if self._has_loops:
            matrix = matrix._replace(diagonal=self._system.absorption_prob)
        return operator, matrix, dtype

    def powers(
        self, hops: Sequence[int], x: Array, peak: float, executor: Executor, transposed: bool
    ) -> list[Array]:
        """Sᵏ x for each k, in one pass over the blocks of columns."""
        most = max(hops)
        results = {0: x}
        if most:
            operator, matrix, dtype = self._walk(x, peak, most, transposed)
            blocks = Blocks(operator, x, dtype, 2, executor, Layout(self._memory))
            executor.progress.total = len(blocks.columns) * most
            on_the_way = {k: empty_like(x) for k in set(hops) - {0, most}}

            def job(block: Block) -> tuple[Panel, None]:
                backend, (current, spare), column = block
                for k in range(1, most + 1):
                    # The step reads its unused terms too, so they are best already in the cache.
                    terms = Terms(current, current, current, (1.0, 0.0, 0.0, 0.0))
                    backend.step(matrix, spare, terms)
                    current, spare = spare, current
                    if k in on_the_way:
                        # Writing out a block that is not full spoils its panel.
                        is_full = column + backend.width <= x.shape[1]
                        if not is_full:
                            backend.copy(spare, current)
                        source = current if is_full else spare
                        place = Columns(x, on_the_way[k], column)
                        operator.back_substitute(backend, source, None, place)
                return current, None

            results |= on_the_way | {most: blocks.run(job)}
        # No result may share its memory with x or with another.
        shared = {k for k, count in Counter(hops).items() if k == 0 or count > 1}
        return [results[k].copy() if k in shared else results[k] for k in hops]

    def heat(self, t: float, x: Array, peak: float, executor: Executor, transposed: bool) -> Array:
        """exp(t (S - I)) x."""
        *lower, leading = heat_coefficients(t, self.topology.directed, x.dtype)
        if not lower:
            return x.copy()
        operator, matrix, dtype = self._walk(x, peak, t, transposed)
        blocks = Blocks(operator, x, dtype, 3, executor, Layout(self._memory))
        is_chebyshev = not self.topology.directed
        executor.progress.total = len(blocks.columns) * len(lower)

        def job(block: Block) -> tuple[Panel, None]:
            # Clenshaw's recurrence, which for powers is Horner's. Each term is one fused step.
            # It starts from multiples of the right-hand side, and ends in the second panel.
            backend, panels = block.backend, block.panels
            rhs = current = previous = panels[0]
            gain, previous_gain = leading, 0.0
            for k in reversed(range(len(lower))):
                target = panels[1 + k % 2]
                doubling = 2.0 if is_chebyshev and k else 1.0
                factors = doubling * gain, 0.0, -previous_gain * is_chebyshev, lower[k]
                backend.step(matrix, target, Terms(current, previous, rhs, factors))
                previous, previous_gain = current, gain
                current, gain = target, 1.0
            return current, None

        out = blocks.run(job)
        out[self._detached] = math.exp(-t) * x[self._detached]
        return out
