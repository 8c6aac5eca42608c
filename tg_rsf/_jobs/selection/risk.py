"""Criteria for the choice of one q, and the search for their minimum."""

import math
from collections.abc import Callable

import numpy as np

from ..._linalg.conditioning import ConvergenceError
from ..._problem.options import Accuracy, SolverOptions
from ..._problem.topology import Topology
from ..._runtime import tuning
from ..._runtime.arrays import Array
from ..._runtime.executor import Executor
from ..._solve.blocks import column_chunks
from ..._solve.errors import laplacian_times
from ..._solve.prepared import PreparedOperator
from ..._solve.request import Request, make_problem
from ..diagonal import StrengthTooSmallError, estimate_trace

# The first range of q, and the widest that it may grow to, in decades from the median degree.
_FIRST, _WIDEST = (-2.0, 2.0), (-5.0, 3.0)
_STRIDE, _HALVINGS = 0.5, 3


class Criterion:
    """Stein's unbiased risk estimate, or without `noise_std`, generalised cross-validation.

    The residual x - K x comes from the solver, since an estimate's variance would add to its
    square. Only tr K is sampled, from the same seed for every q.
    """

    def __init__(
        self,
        topology: Topology,
        x: Array,
        noise_std: float | None,
        num_forests: int,
        seed: int,
        executor: Executor,
    ) -> None:
        self._topology, self._noise_std, self._executor = topology, noise_std, executor
        self._num_forests, self._seed, self._num_values = num_forests, seed, x.size
        # x - K x = K L x / q, which loses no digits to an offset or to a large q.
        self._roughness = [laplacian_times(topology, part) for _, part in column_chunks(x)]
        self._peak = max(float(np.abs(part).max()) for part in self._roughness)
        self.is_flat = self._peak == 0
        for part in self._roughness:
            part /= self._peak or 1.0

    def __call__(self, q: float) -> float:
        problem, size = make_problem(self._topology, q), self._topology.num_nodes
        system, executor = problem.setup.system, self._executor
        trace, stderr, _ = estimate_trace(system, self._seed, self._num_forests, executor)
        accuracy = Accuracy(solver=SolverOptions(tuning.SELECTION_TOL, tuning.SELECTION_TOL))
        squares, smoother = 0.0, PreparedOperator(Request(problem, accuracy))
        for part in self._roughness:
            residual = smoother.apply(part, 1.0, 0, executor)[0].reshape(-1)
            residual *= self._peak / q
            squares += float(np.einsum("i,i", residual, residual))
        misfit = squares / self._num_values
        if self._noise_std is not None:
            return misfit + self._noise_std**2 * (2 * trace / size - 1)
        if size - trace < 1e-12 * size:
            return math.inf  # K is the identity to within rounding, and leaves nothing to validate.
        # To first order, the trace's variance raises the mean of 1 / (N - tr K)² by this much.
        return misfit * size**2 / ((size - trace) ** 2 + 3 * stderr**2)


def search(score: Callable[[float], float], centre: float) -> dict[float, float]:
    """Score a range of q around `centre`, widen it while an end is best, and refine the best."""
    scores: dict[float, float] = {}

    def visit(decades: float) -> None:
        scores[decades] = score(centre * 10.0**decades)

    def best() -> float:
        return min(scores, key=scores.__getitem__)

    for decades in np.arange(_FIRST[1], _FIRST[0] - _STRIDE, -_STRIDE).tolist():
        visit(decades)
    while best() == max(scores) < _WIDEST[1]:
        visit(best() + _STRIDE)
    while best() == min(scores) > _WIDEST[0]:
        try:
            visit(best() - _STRIDE)
        except (ConvergenceError, StrengthTooSmallError):
            break  # The range ends here, and a choice at its end is reported.
    if min(scores) < best() < max(scores):
        for halving in range(1, _HALVINGS + 1):
            middle, stride = best(), _STRIDE / 2**halving
            visit(middle - stride)
            visit(middle + stride)
    return {centre * 10.0**decades: scores[decades] for decades in sorted(scores)}
