"""More steps for the columns that need them, so that the default's error holds on any signal.

A plan's steps suit a dense signal. The forests' noise is linear in the residual that the steps
leave, so that residual tells when a column is harder: its result is small beside its input, or it
rests on a few nodes, where one rare tree decides the error. Such a column takes further rounds of
steps, until the noise that its residual foretells is small beside its result.

All this happens before the forests are used, so it biases nothing. A column's rounds depend on no
other column, and so not on the blocks or the threads. For given rounds the estimate is linear.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._linalg.backend import Backend, NoiseWeights
from .._linalg.operators import Iterates, LinearOperator, LocalOperator
from .._linalg.polynomial import Relaxation
from .._problem.topology import Topology
from .._runtime.arrays import Array, Csr, Panel, u64
from .._runtime.jit import kernel
from .._sampling.wilson import WalksTooLongError

# How large the damped noise of all nodes together, and that of one node, may be beside the result.
# They were measured to keep the error of four forests under 2% for a typical seed, and under 3% for
# the worst of 500. A tree's mean is far less noisy than its root's value. The key is `by_root`.
_MOST_SPREAD = {False: 0.2, True: 0.033}
_MOST_SPIKE = {False: 0.04, True: 0.025}
# A round usually leaves three quarters of the residual or less. If this many do not suffice, the
# plan has misjudged the system, and the solver takes over.
_MOST_ROUNDS = 100


class NoiseModel(NamedTuple):
    """What a plan knows of its forests' noise.

    `lowest` is one over the length of the longest walks that matter, and `damping` the share of the
    noise that the steps after the forests leave. With `uneven_q`, a node may be a tree of its own
    though its q is tiny.
    """

    lowest: float
    damping: float
    by_root: bool
    uneven_q: bool

    def weights(self, chance: Array, size: Array, reach: Array | float) -> NoiseWeights:
        """Return the weights of rows with these chances of absorption and weights in the result.

        A forest divides a residual by the `chance` at a root, and a mean over a tree shares that
        out over about a walk's length. A root's value goes to rows of the weight `reach` instead.
        """
        inverse = 1.0 / np.maximum(chance, 1e-30)
        shared = np.minimum(inverse, 1.0 / self.lowest)
        shared *= inverse
        shared *= size
        spike = shared
        if self.by_root or self.uneven_q:
            spike = inverse * inverse * (reach if self.by_root else size)
        return NoiseWeights(size, shared, spike)

    def is_too_noisy(self, measures: Array) -> Array:
        """Tell from the results of `Backend.measure` which lanes need another round."""
        size, spread, spike = np.sqrt(measures)
        noise = np.maximum(spread / _MOST_SPREAD[self.by_root], spike / _MOST_SPIKE[self.by_root])
        return self.damping * noise > size


def local_weights(model: NoiseModel, operator: LocalOperator) -> NoiseWeights:
    """Return the model's weights for an operator on one machine."""
    system = operator.system
    size = system.scales(operator.transposed)[1] ** 2
    if operator.nodes is not None:
        # A coarse node stands for the fine ones that follow it, as they add to its q.
        size = size.take(operator.nodes) * (operator.q / system.q.take(operator.nodes))
    reach: Array | float = 0.0
    if model.by_root:
        reach = _reach(system.topology, size, system.inverse_diagonal / model.lowest)
    return model.weights(operator.absorption_prob, size, reach)


def _reach(topology: Topology, size: Array, onward: Array) -> Array:
    """Estimate the weight of each node's tree, if it is a root.

    That is its own, and a walk's length of rows behind each arrow that points to it.
    """
    reach = size.copy()
    _add_to_sources(topology.matrix, size * onward, reach)
    return np.minimum(reach, size.sum(), out=reach)


@kernel
def _add_to_sources(matrix: Csr, values: Array, sums: Array) -> None:
    """Add `matrix.T @ values` to `sums`, without building the transpose."""
    indptr, indices, weights = matrix
    for i in range(values.size):
        for e in range(u64(indptr[i]), u64(indptr[i + 1])):
            sums[indices[e]] += values[i] * weights[e] if weights.size else values[i]


@dataclass
class Rounds:
    """The number of rounds for each lane of a block.

    With `weights`, the cycle counts them up from zero. Otherwise they are given.
    """

    counts: Array
    weights: NoiseWeights | None = None

    @classmethod
    def of_block(
        cls, given: Array | None, weights: NoiseWeights | None, first: int, width: int
    ) -> "Rounds":
        """Return the `given` rounds of `width` columns from `first` on, or else ones to count."""
        counts = np.zeros(width, np.int64)
        if given is None:
            return cls(counts, weights)
        part = given[first : first + width]
        counts[: part.size] = part
        return cls(counts)

    def count_another(self, wanted: Array) -> None:
        self.counts += wanted
        if self.counts.max() > _MOST_ROUNDS:
            raise WalksTooLongError


class Relaxer:
    """Takes rounds of a relaxation in some lanes of a block, and leaves every bit of the others."""

    def __init__(
        self, relaxation: Relaxation, operator: LinearOperator, backend: Backend, panels: Iterates
    ) -> None:
        self._relaxation = relaxation
        self._operator = operator
        self._backend = backend
        self._panels = panels
        # Dense features take no rounds, and should not pay for this panel.
        self._kept: Any = None

    def take_round(self, solution: Panel, gain: float, wanted: Array) -> Panel:
        """Improve `gain * solution` in the `wanted` lanes, and return a panel of the same gain."""
        backend, panels = self._backend, self._panels
        if self._kept is None:
            (self._kept,) = backend.allocate(1)
        backend.copy(self._kept, solution)
        backend.axpby(panels.first, gain, solution, 0.0, solution)
        improved, _ = self._relaxation.improve(self._operator, backend, panels, panels.first)
        backend.axpby(improved, wanted / gain, improved, 1.0 - wanted, self._kept)
        return improved

    def take_rounds(self, solution: Panel, gain: float, counts: Array) -> Panel:
        for done in range(counts.max()):
            solution = self.take_round(solution, gain, counts > done)
        return solution
