"""Powers and the heat kernel of the normalised adjacency S = D^-½ W D^-½.

The steps multiply by the random walk's matrix P = D⁻¹W, since f(S) = D^½ f(P) D^-½.
"""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln, ive, xlogy

from ..._linalg.backend import Terms
from ..._linalg.conditioning import in_single_range, summarise
from ..._linalg.jacobi import JacobiOperator
from ..._linalg.numba_backend import ScaledMatrix
from ..._linalg.operator import Columns
from ..._problem.system import build_system
from ..._problem.topology import Topology
from ..._runtime import tuning
from ..._runtime.arrays import DOUBLE, SINGLE, Array, DType, Panel
from ..._runtime.executor import Executor
from ..._runtime.panels import empty_like
from ..._solve.blocks import Block, Blocks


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
        self.topology, loops = topology, topology.loops
        if add_self_loops:
            loops = np.where(loops > 0, loops, 1.0)
        attached = topology.degree + loops > 0
        # With the loops as q, the system's diagonal is D, and q over it is the diagonal of P.
        system = build_system(topology, topology.to_user_order(np.where(attached, loops, 1.0)))
        root = attached * np.sqrt(system.diagonal)
        self._system, self._detached = system.rescaled(root, root), topology.order[~attached]
        self._operator = JacobiOperator(self._system)
        self._summary, self._has_loops = summarise(system), bool(loops.any())

    def precision_for(self, dtype: DType, peak: float, length: float) -> DType:
        """Return the precision for such features, and for walks of this length."""
        fits = dtype == SINGLE and self._summary.fits_single and in_single_range(peak)
        return SINGLE if fits and length <= tuning.LONGEST_WALK_IN_SINGLE else DOUBLE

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
        most, results = max(hops), {0: x}
        if most:
            operator, matrix, dtype = self._walk(x, peak, most, transposed)
            blocks = Blocks(operator, x, dtype, 2, executor, memory=self._memory)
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
        blocks = Blocks(operator, x, dtype, 3, executor, memory=self._memory)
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
                previous, previous_gain, current, gain = current, gain, target, 1.0
            return current, None

        out = blocks.run(job)
        out[self._detached] = math.exp(-t) * x[self._detached]
        return out
