"""A multilevel approximate factorisation, whose cost does not grow as the system gets harder."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._problem import csr
from .._problem.kernels import ordering
from .._runtime import tuning
from .._runtime.arrays import Array, Csr, Panel
from .._runtime.executor import Executor
from .._runtime.panels import as_panel
from .grounded import Grounded
from .kernels import cholesky, incomplete_lu, sweeps
from .numba_backend import EMPTY, NumbaBackend
from .preconditioner import Preconditioner

_ROWS_BETWEEN_CHECKS = 1 << 16


@dataclass(frozen=True, eq=False)
class Factor(Preconditioner):
    """Q + L ≈ (I - lower) diag(pivots) (I - upper), with rows in `order`.

    On an undirected graph there is no `lower`, as it would be the transpose of `upper`.
    `diagonal` is the one that the operator divides by.
    """

    order: Array
    inverse_pivots: Array
    upper: Csr
    lower: Csr | None
    diagonal: Array

    @property
    def num_entries(self) -> int:
        return self.upper.indices.size + (self.lower or self.upper).indices.size

    def solve(
        self, backend: NumbaBackend, target: Panel, rhs: Panel, transposed: bool = False
    ) -> Panel:
        """Apply the approximate inverse of the Jacobi-scaled operator. `target` may be `rhs`."""
        order, scale, upper, lower = self.order, self.inverse_pivots, self.upper, self.lower
        backend.over_rows(sweeps.weigh_rows, target, rhs, self.diagonal)
        if lower is None:
            sweeps.scatter(upper, order, scale, False, target)
            sweeps.gather(upper, order, EMPTY, True, target)
        elif transposed:
            sweeps.scatter(upper, order, scale, False, target)
            sweeps.scatter(lower, order, EMPTY, True, target)
        else:
            sweeps.gather(lower, order, EMPTY, False, target)
            sweeps.gather(upper, order, scale, True, target)
        return target

    def white_noise(self) -> Array:
        """Return a fixed right-hand side that excites all modes of an undirected system alike."""
        noise = np.random.default_rng(0).standard_normal(self.order.size)
        noise /= np.sqrt(self.inverse_pivots)
        shares = self.upper.weights * np.repeat(noise, np.diff(self.upper.indptr))
        out = -np.bincount(self.upper.indices, shares, self.diagonal.size).astype(float)
        out[self.order] = (out[self.order] + noise) / self.diagonal[self.order]
        return out

    def draws_per_forest(self) -> float:
        """Estimate, on the high side, the arrows that Wilson's algorithm draws: Σ M_ii (M⁻¹)_ii."""
        volume = as_panel(self.diagonal[:, None].copy())
        if self.lower is None:
            sweeps.scatter(self.upper, self.order, EMPTY, False, volume)
        else:
            sweeps.gather(self.lower, self.order, EMPTY, False, volume)
        with np.errstate(over="ignore"):
            return float((volume["lanes"][self.order, 0] * self.inverse_pivots).sum())


def factorise(system: Grounded, directed: bool, executor: Executor) -> Factor:
    """Return an approximate Cholesky factor, or on a directed graph an incomplete LU."""
    if directed:
        return _incomplete_lu(system, executor)
    order, pivots, rows, levels = _cholesky(system.matrix, system.free, system.ground, executor)
    turns, same = _local_turns(rows, order, levels, system.free.size), np.arange(system.free.size)
    upper = csr.allocate(order.size, int(rows.indptr[-1]), True)
    ordering.renumber(rows, turns, same.astype(np.uint32), upper)
    return Factor(order.take(turns), 1.0 / pivots.take(turns), upper, None, system.diagonal)


def _local_turns(rows: Csr, order: Array, levels: list[int], num_nodes: int) -> Array:
    """Order the rows so that a solve does all it can in one stretch of nodes while that is cached.

    Rows of one level do not wait for each other, and go by length, which the processor predicts.
    """
    level = np.repeat(np.arange(len(levels)), np.diff(levels, prepend=0))
    key = np.minimum(16 * level + np.minimum(np.diff(rows.indptr), 15), 0xFFF0).astype(np.uint16)
    turns = np.argsort(key, kind="stable")
    times = (np.arange(num_nodes) >> max(12, num_nodes.bit_length() - 16)).astype(np.uint16)
    sweeps.latest_before(rows, order, times)
    return turns[np.argsort(times[order[turns]], kind="stable")].astype(np.uint32)


def _grown(factor: Csr, room: int) -> Csr:
    size = factor.indices.size
    out = csr.allocate(0, size + max(size // 2, room), True)._replace(indptr=factor.indptr)
    out.indices[:size], out.weights[:size] = factor.indices, factor.weights
    return out


def _empty_factor(num_rows: int, room: int) -> Csr:
    factor = csr.allocate(num_rows, room + 1, True)
    factor.indptr[0] = 0
    return factor


def _trimmed(factor: Csr) -> Csr:
    return Csr(factor.indptr, *(part[: factor.indptr[-1]].copy() for part in factor[1:]))


def _cholesky(
    matrix: Csr, free: Array, ground: Array, executor: Executor
) -> tuple[Array, Array, Csr, list[int]]:
    """Eliminate all nodes in levels, each of nodes of low degree with no edge between them.

    Return the order of elimination, the pivots, the factor's rows, and where each level ends.
    """
    left, entries = np.flatnonzero(free).astype(np.uint32), matrix.indices.size
    pool = csr.allocate(0, 2 * (entries + 2 * free.size) + 1, True)
    nodes = np.empty((free.size, cholesky.FIELDS), np.uint32)
    rows = cholesky.Rows(nodes, pool.indices, pool.weights, np.zeros(1, np.int64))
    cholesky.load_rows(matrix, free, rows)
    order, pivots = np.empty_like(left), np.empty(left.size)
    factor, degrees = _empty_factor(left.size, 2 * entries), np.empty(256, np.int64)
    ends, done, ground = [0], 0, ground.copy()
    while (left := left[: cholesky.drop_gone(nodes, left, degrees)]).size:
        executor.check()
        most = int(np.searchsorted(degrees.cumsum(), tuning.CANDIDATES_FOR_A_LEVEL * left.size))
        if most == degrees.size - 1:
            most = int(np.median(nodes[left, cholesky.DEGREE])) + 1
        level, room = len(ends), 1
        # The kernel stops when it runs out of memory, and says how much more it needs.
        while room:
            done, room = cholesky.eliminate_level(
                rows, left, level, most, ground, factor, order, pivots, done
            )
            if room and int(factor.indptr[done]) + room > factor.indices.size:
                factor = _grown(factor, room)
            if room and rows.used[0] + room > rows.indices.size:
                pool = csr.allocate(0, int(rows.used[0]) + rows.indices.size // 4 + room, True)
                cholesky.move_rows(rows, left, pool.indices, pool.weights)
                rows = rows._replace(indices=pool.indices, weights=pool.weights)
        ends.append(done)
    return order, pivots, factor, ends


def _incomplete_lu(system: Grounded, executor: Executor) -> Factor:
    """Factorise with the strong components upstream first, which is exact between them.

    Within a component the order is that of the undirected factorisation.
    """
    matrix, size = system.matrix, system.free.size
    # SciPy numbers a component after all those that its rows lead to.
    component = connected_components(csr.to_scipy(matrix), connection="strong")[1]
    inner = component[csr.row_of_entries(matrix)] == component[matrix.indices]
    ends = csr.row_of_entries(matrix)[inner], matrix.indices[inner]
    links, _ = csr.symmetrise(*csr.with_transpose(*ends, csr.NO_WEIGHTS, size), 0.0)
    order = _cholesky(links, system.free, np.ones(size), executor)[0]
    order = order[np.argsort(component[order], kind="stable")]
    rank = np.full(size, -1, np.int32)
    rank[order] = np.arange(order.size)

    lower, upper = (_empty_factor(order.size, 2 * matrix.indices.size) for _ in range(2))
    ground, pivots, row, done = system.ground.copy(), np.empty(order.size), np.zeros(order.size), 0
    while done < order.size:
        executor.check()
        end = min(done + _ROWS_BETWEEN_CHECKS, order.size)
        state = ground, lower, upper, pivots, row
        done = incomplete_lu.factor_rows(matrix, order, rank, *state, tuning.LU_DROPS, done, end)
        if done < end:
            lower, upper = _grown(lower, 256), _grown(upper, 256)
    return Factor(order, 1.0 / pivots, _trimmed(upper), _trimmed(lower), system.diagonal)
