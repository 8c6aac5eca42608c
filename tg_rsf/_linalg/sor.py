"""Successive over-relaxation (SOR), whose sweeps use each new value at once.

A sweep costs a little less than a product, as it works in place, and gains more. Its rows depend
on each other, so threads can share them only in the stages that `colouring` has found.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice

import numpy as np

from .._problem.colouring import Stages
from .._runtime import atomics
from .._runtime.arrays import Array, Csr, DType, Panel, new_panels, u64
from .._runtime.executor import Executor
from .._runtime.jit import kernel
from .._runtime.lanes import load, muladd, prefetch
from .backend import _AHEAD, _ONE, NumbaBackend, ScaledMatrix, _row_sum, misses_the_cache, store_row
from .operators import Iterates, LinearOperator, LocalOperator
from .polynomial import Relaxation, StepFit
from .setup import Setup, Summary

# The sweeps after the forests on an undirected graph, which `benchmarks/fit_steps.py` fits again.
SWEEPS = StepFit(1.6, 0.1)
# Fewer sweeps would leave the jumps between the trees.
LEAST_SWEEPS = 3
# The relaxation factor is 2 / (1 + `SOR_GAP` √s). Young's best for a mesh is √2 in its place, and
# graphs with triangles do better a little below that.
SOR_GAP = 1.25
# Once sweeps pass over this many nodes and entries in all, a probe looks whether the graph is an
# expander. That needs fewer of them, and about this share of the over-relaxation.
WORK_WORTH_A_PROBE, OVERRELAXATION_OF_EXPANDERS = 2_000_000, 0.55
# The probe gives up once it lags by this factor behind the pace that would reach its goal, which
# an expander does within this many sweeps.
MOST_LAG_OF_A_PROBE, MOST_SWEEPS_FOR_EXPANDERS = 4, 24
# Directed graphs bear little over-relaxation, and some bear none.
DIRECTED_OMEGAS = (1.15, 1.0)
# Along a path in the order of the rows it grows without limit, so a first sweep is held to this.
MOST_OVERSHOOT = 2.0
# The reduced system has its fine nodes first. Without that order a mesh needs this many more.
SWEEPS_FACTOR_WITHOUT_REDUCTION = 1.4
# The probe's random signs must fall to this times √s. A slow region of m nodes keeps 1 / √m of
# them, and the forests' relative error there is about 1 / √(m s).
SIGNS_LEFT_BY_SWEEPS = 0.03
# Both sides together leave this times s of the error, as Jacobi's steps do on a directed cycle.
LEFT_BY_DIRECTED_SWEEPS = 0.08
# The estimator's sweeps typically leave this error.
ERROR_AFTER_SWEEPS = 1e-3
# A solver's bound exceeds the error by about this times the mean length of a walk. The key is
# `directed`.
BOUND_OVER_ERROR = {False: 1.8, True: 20}

# A probe follows this many errors at once.
_SIGN_LANES = 4
# On an undirected graph, the planned sweeps damp the forests' noise as a polynomial would that
# leaves this times √s of the lowest eigenvalue s. It was measured on meshes with triangles.
_DAMPING_OVER_ROOT = 0.1


@dataclass(frozen=True)
class Sweeps(Relaxation):
    """A sweep for each relaxation factor in `omegas`. The transpose runs it all backwards.

    `measured_damping` is the share of the slowest error that they left in a probe, if one tells.
    """

    omegas: tuple[float, ...]
    measured_damping: float | None = None

    @property
    def num_products(self) -> int:
        return len(self.omegas)

    def damping(self, lowest: float) -> float:
        if self.measured_damping is not None:
            return self.measured_damping
        return _DAMPING_OVER_ROOT * math.sqrt(lowest)

    def improve(
        self,
        operator: LinearOperator,
        backend: NumbaBackend,
        panels: Iterates,
        solution: Panel | None,
    ) -> tuple[Panel, float]:
        assert isinstance(operator, LocalOperator)
        sweeper = _sweeper(operator, backend)
        if solution is None:
            solution = panels.first
            solution["lanes"][: operator.num_rows] = 0.0
        omegas = self.omegas[::-1] if operator.transposed else self.omegas
        for before, omega in zip((1.0, *omegas), omegas, strict=False):
            # Supervariables move between two sweeps, by a factor that is the same in the transpose.
            sweeper.sweep(solution, panels.rhs, omega, min(before, omega))
            backend.executor.progress.advance()
        return solution, 1.0

    def from_zero(self, operator: LinearOperator, backend: NumbaBackend, panels: Iterates) -> Panel:
        return self.improve(operator, backend, panels, None)[0]


class Sweeper:
    """Sweeps the rows of a matrix beyond the backend's, and then those, backwards or not.

    The first are supervariables, which do not read each other.
    """

    def __init__(
        self,
        matrix: ScaledMatrix,
        backend: NumbaBackend,
        stages: Stages | None = None,
        backwards: bool = False,
    ) -> None:
        self._matrix = matrix
        self._backend = backend
        self._backwards = backwards
        size = backend.num_rows
        indptr = matrix.csr.indptr
        rows, stage = np.array([[0, size]]), np.zeros(1, np.int64)
        if stages and backend.executor.size > 1:
            rows, stage = stages.tasks(indptr, backend.executor.size)
        if backwards:
            rows, stage = rows[::-1], stage[-1] - stage[::-1]
        fine = backend.ranges_of(matrix.csr, size, indptr.size - 1)
        stage = np.append(np.full(len(fine), -1), stage)
        # A task has a range of rows, and waits for all the tasks of earlier stages.
        self._tasks = np.column_stack([np.vstack([fine, rows]), stage.searchsorted(stage)])
        self._threads = backend.executor.size if stages else 1

    def sweep(self, solution: Panel, rhs: Panel, omega: float, fine_omega: float = 1.0) -> None:
        matrix, backend = self._matrix, self._backend
        far = misses_the_cache(backend.num_rows * solution.itemsize, matrix.locality)
        system = (
            matrix.csr,
            far,
            matrix.scale,
            matrix.diagonal,
            solution,
            rhs[: backend.num_rows],
        )
        how = (omega, fine_omega), self._backwards, backend.rounding_key()
        counters = np.zeros(_DONE + 1, np.int64)

        def work(_: int) -> None:
            while not _sweep_tasks(*system, *how, self._tasks, counters):
                # The thread that is waited for may need this core.
                backend.executor.check()
                time.sleep(0)

        backend.executor.each(work, range(self._threads))


def _sweeper(operator: LocalOperator, backend: NumbaBackend) -> Sweeper:
    return Sweeper(operator.matrix(backend.dtype), backend, operator.stages, operator.transposed)


def _ending_plainly(omega: float, number: int) -> Sweeps:
    # Over-relaxation overshoots at every node, which one sweep without it takes back.
    return Sweeps((omega,) * (number - 1) + (1.0,))


def sweeps_for_any_graph(lambda_min: float, factor: float = 1.0) -> Sweeps:
    """Return `factor` times the sweeps that leave an error near 1% on the hardest graphs."""
    fit, root = SWEEPS, math.sqrt(lambda_min)
    number = math.ceil(factor * (fit.constant - fit.per_log * math.log(lambda_min)) / root)
    omega = max(2 / (1 + SOR_GAP * root), 1.0)
    return _ending_plainly(omega, max(number, LEAST_SWEEPS))


def undirected_sweeps(setup: Setup, reduced: bool, executor: Executor) -> Sweeps:
    """Return the sweeps that the estimator needs in all, on the reduced system or not."""
    summary = setup.summary
    # Sweeps pass over fine and coarse nodes alike, so the whole graph's eigenvalue sets their pace.
    lowest = setup.lambda_min_estimate(executor, reduced=False)
    usual = sweeps_for_any_graph(lowest, 1.0 if reduced else SWEEPS_FACTOR_WITHOUT_REDUCTION)
    if usual.num_products * summary.size < WORK_WORTH_A_PROBE:
        return usual
    operator = setup.operator(reduced=reduced)
    goal = SIGNS_LEFT_BY_SWEEPS * lowest**0.5
    return _sweeps_for_an_expander(operator, summary.estimator_precision, goal, usual, executor)


def _sweeps_for_an_expander(
    operator: LocalOperator, dtype: DType, goal: float, usual: Sweeps, executor: Executor
) -> Sweeps:
    """Return sweeps that bring random signs down to `goal`, if those are fewer than `usual`.

    That is so where nothing is slow but the components' means, which the estimator takes out.
    """
    omega = 1 + OVERRELAXATION_OF_EXPANDERS * (usual.omegas[0] - 1)
    most = min(usual.num_products - 1, MOST_SWEEPS_FOR_EXPANDERS)
    for number, peaks in enumerate(islice(_decay(operator, dtype, omega, executor), most), 1):
        if peaks.max() <= goal:
            return _ending_plainly(omega, max(number, LEAST_SWEEPS))
        if peaks.max() > MOST_LAG_OF_A_PROBE * goal ** (number / most):
            break
    return usual


def directed_sweeps(setup: Setup, most: int, executor: Executor) -> Sweeps | None:
    """Return the fewest sweeps a side that the estimator needs, if `most` are enough.

    The first side may meet the slowest error, a constant, and the second meets the forests' noise.
    Over-relaxation can diverge on a directed graph, so it is given up once an error grows.
    """
    operator = setup.operator()
    dtype = setup.summary.estimator_precision
    goal = LEFT_BY_DIRECTED_SWEEPS * setup.lambda_min_estimate(executor, reduced=False)
    for omega in DIRECTED_OMEGAS:
        last = np.full(_SIGN_LANES, MOST_OVERSHOOT)
        for number, peaks in enumerate(islice(_decay(operator, dtype, omega, executor), most), 1):
            if omega > 1 and (peaks > last).any():
                break
            if peaks.max() * peaks[1:].max() <= goal and number >= LEAST_SWEEPS:
                return Sweeps((omega,) * number, float(peaks.max()))
            last = peaks
    return None


def sweeps_to_tolerance(summary: Summary, usual: Sweeps, tol: float, most: int) -> Sweeps:
    """Stretch the estimator's sweeps, so that a solver has little left to do but prove `tol`."""
    error = tol / (BOUND_OVER_ERROR[summary.directed] * summary.mean_walk)
    share = math.log(error) / math.log(ERROR_AFTER_SWEEPS)
    sides = 2 if summary.directed else 1
    number = min(math.ceil(share * sides * usual.num_products), most)
    return Sweeps(usual.omegas[:1] * (number - 1) + usual.omegas[-1:])


def _decay(
    operator: LocalOperator, dtype: DType, omega: float, executor: Executor
) -> Iterator[Array]:
    """Yield each lane's largest entry after each sweep, from an error of fixed random signs.

    The largest, so that the rest of the graph cannot hide a small, slow region. On a directed graph
    the first lane starts as a constant, and on an undirected one the components' means are ignored.
    """
    size = operator.num_rows
    backend = NumbaBackend(size, dtype, _SIGN_LANES, executor)
    sweeper = _sweeper(operator, backend)
    rhs, error = new_panels([size, operator.work_rows], dtype, _SIGN_LANES)
    signs = error["lanes"][:size]
    signs[:] = 2 * np.random.default_rng(0).integers(2, size=signs.shape, dtype=np.int8) - 1
    rhs["lanes"] = 0.0
    if operator.directed:
        signs[:, 0] = 1.0
    else:
        (centred,), ones = backend.allocate(1), np.ones(size)
    for done in count():
        sweeper.sweep(error, rhs, omega, omega if done else 1.0)
        if operator.directed:
            yield backend.largest(error)
            continue
        centred[:] = error[:size]
        means = operator.solution_means(backend, centred)
        backend.add_segments(centred, -1.0, ones, operator.components, means)
        yield backend.largest(centred)


# The counts of the tasks that are taken, and of those that are done, lie in two cache lines.
_TAKEN, _DONE = 0, 16
# A thread that has waited this many reads, or about ten microseconds, gives up its core.
_MOST_SPINS = 10_000


@kernel
def _sweep_tasks(
    matrix: Csr,
    far: bool,
    scale: Array,
    diagonal: Array,
    solution: Panel,
    rhs: Panel,
    omegas: tuple[float, float],
    backwards: bool,
    key: np.uint64,
    tasks: Array,
    counters: Array,
) -> bool:
    """Move each row omega times the way to the value that solves its equation.

    The matrix is that of `step`. Rows beyond `rhs` take the second of the `omegas`, and have no
    right-hand side and no `diagonal`. If omega is 1, a row that no other reads before its turn may
    hold anything.

    Returns whether all tasks are taken. A task is taken only once it can start, so a thread that
    is put to sleep while it waits holds nobody up.
    """
    indptr, indices, _ = matrix
    spins = 0
    while spins < _MOST_SPINS:
        task = atomics.read(counters, _TAKEN)
        if task == len(tasks):
            return True
        spins += 1
        is_due = atomics.read(counters, _DONE) >= tasks[task, 2]
        if not (is_due and atomics.claim(counters, _TAKEN, task)):
            continue
        start, stop = tasks[task, 0], tasks[task, 1]
        is_fine = start >= rhs.size
        omega = omegas[1] if is_fine else omegas[0]
        descends = backwards and not is_fine
        for turn in range(stop - start):
            i = u64(stop - 1 - turn if descends else start + turn)
            first, last = u64(indptr[i]), u64(indptr[i + _ONE])
            if far and descends and first >= _AHEAD:
                for e in range(first - _AHEAD, last - _AHEAD):
                    prefetch(solution, indices[e])
            total = _row_sum(matrix, solution, far and not descends, first, last)
            if is_fine:
                total = total * (scale[i] * omega)
            else:
                rate = omega / (1.0 - diagonal[i]) if diagonal.size else omega
                total = muladd(total, scale[i] * rate, load(rhs[i]) * rate)
            if omega != 1:
                total = muladd(load(solution[i]), 1.0 - omega, total)
            store_row(solution, i, total, key)
        atomics.increment(counters, _DONE)
        spins = 0
    return False
