"""Successive over-relaxation (SOR), whose sweeps use each new value at once.

A sweep costs a little less than a product, as it works in place, and gains more.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count, islice

import numpy as np

from .._runtime import tuning
from .._runtime.arrays import Array, DType, Panel
from .._runtime.executor import Executor
from .._runtime.panels import new_panels
from .kernels.overrelax import sweep
from .numba_backend import NumbaBackend, misses_the_cache
from .operator import Iterates, LinearOperator, LocalOperator
from .preconditioner import Relaxation
from .probes import SIGN_LANES


@dataclass(frozen=True)
class Sweeps(Relaxation):
    """A sweep for each relaxation factor in `omegas`. The transpose runs it all backwards."""

    omegas: tuple[float, ...]

    @property
    def num_products(self) -> int:
        return len(self.omegas)

    def improve(
        self,
        operator: LinearOperator,
        backend: NumbaBackend,
        panels: Iterates,
        solution: Panel | None,
    ) -> tuple[Panel, float]:
        assert isinstance(operator, LocalOperator)
        if solution is None:
            solution = panels.first
            solution["lanes"][: operator.num_rows] = 0.0
        omegas = self.omegas[::-1] if operator.transposed else self.omegas
        for before, omega in zip((1.0, *omegas), omegas, strict=False):
            # Supervariables move between two sweeps, by a factor that is the same in the transpose.
            _sweep(operator, backend, solution, panels.rhs, min(before, omega), omega)
            backend.executor.progress.advance()
        return solution, 1.0

    def from_zero(self, operator: LinearOperator, backend: NumbaBackend, panels: Iterates) -> Panel:
        return self.improve(operator, backend, panels, None)[0]


def _sweep(
    operator: LocalOperator,
    backend: NumbaBackend,
    solution: Panel,
    rhs: Panel,
    fine_omega: float,
    omega: float,
) -> None:
    """Sweep any supervariables and then the unknowns, on one thread, as each row needs the last."""
    matrix, size = operator.matrix(backend.dtype), operator.num_rows
    far = misses_the_cache(size * solution.itemsize, matrix.locality)
    sweep_rows = partial(
        sweep, matrix.csr, far, matrix.scale, matrix.diagonal, solution, rhs[:size]
    )
    backend.executor.check()
    sweep_rows(fine_omega, False, size, operator.work_rows)
    sweep_rows(omega, operator.transposed, 0, size)


def _ending_plainly(omega: float, number: int) -> Sweeps:
    # Over-relaxation overshoots at every node, which one sweep without it takes back.
    return Sweeps((omega,) * (number - 1) + (1.0,))


def sweeps_for_any_graph(lambda_min: float, factor: float = 1.0) -> Sweeps:
    """Return `factor` times the sweeps that leave an error near 1% on the hardest graphs."""
    fit, root = tuning.SWEEPS, math.sqrt(lambda_min)
    number = math.ceil(factor * (fit.constant - fit.per_log * math.log(lambda_min)) / root)
    omega = max(2 / (1 + tuning.SOR_GAP * root), 1.0)
    return _ending_plainly(omega, max(number, tuning.LEAST_SWEEPS))


def sweeps_for_an_expander(
    operator: LocalOperator, dtype: DType, goal: float, usual: Sweeps, executor: Executor
) -> Sweeps:
    """Return sweeps that bring random signs down to `goal`, if those are fewer than `usual`.

    That is so where nothing is slow but the components' means, which the estimator takes out.
    """
    omega = 1 + tuning.OVERRELAXATION_OF_EXPANDERS * (usual.omegas[0] - 1)
    most = min(usual.num_products - 1, tuning.MOST_SWEEPS_FOR_EXPANDERS)
    for number, peaks in enumerate(islice(_decay(operator, dtype, omega, executor), most), 1):
        if peaks.max() <= goal:
            return _ending_plainly(omega, max(number, tuning.LEAST_SWEEPS))
        if peaks.max() > tuning.MOST_LAG_OF_A_PROBE * goal ** (number / most):
            break
    return usual


def directed_sweeps(
    operator: LocalOperator, dtype: DType, goal: float, most: int, executor: Executor
) -> Sweeps | None:
    """Return the fewest sweeps a side that leave `goal` of the error, if `most` are enough.

    The first side may meet the slowest error, a constant, and the second meets the forests' noise.
    Over-relaxation can diverge on a directed graph, so it is given up once an error grows.
    """
    for omega in tuning.DIRECTED_OMEGAS:
        last = np.full(SIGN_LANES, tuning.MOST_OVERSHOOT)
        for number, peaks in enumerate(islice(_decay(operator, dtype, omega, executor), most), 1):
            if omega > 1 and (peaks > last).any():
                break
            if peaks.max() * peaks[1:].max() <= goal and number >= tuning.LEAST_SWEEPS:
                return Sweeps((omega,) * number)
            last = peaks
    return None


def _decay(
    operator: LocalOperator, dtype: DType, omega: float, executor: Executor
) -> Iterator[Array]:
    """Yield each lane's largest entry after each sweep, from an error of fixed random signs.

    The largest, so that the rest of the graph cannot hide a small, slow region. On a directed graph
    the first lane starts as a constant, and on an undirected one the components' means are ignored.
    """
    size = operator.num_rows
    backend = NumbaBackend(size, dtype, SIGN_LANES, executor.serial())
    rhs, error = new_panels([size, operator.work_rows], dtype, SIGN_LANES)
    signs = error["lanes"][:size]
    signs[:] = 2 * np.random.default_rng(0).integers(2, size=signs.shape, dtype=np.int8) - 1
    rhs["lanes"] = 0.0
    if operator.directed:
        signs[:, 0] = 1.0
    else:
        (centred,), ones = backend.allocate(1), np.ones(size)
    for done in count():
        _sweep(operator, backend, error, rhs, omega if done else 1.0, omega)
        if operator.directed:
            yield backend.largest(error)
            continue
        centred[:] = error[:size]
        means = operator.solution_means(backend, centred)
        backend.add_segments(centred, -1.0, ones, operator.components, means)
        yield backend.largest(centred)
