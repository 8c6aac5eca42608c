"""Unbiased sparse rows of a system's map: its heaviest entries, and a sample of the rest."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..._linalg.conditioning import ConvergenceError
from ..._linalg.setup import Setup
from ..._problem.options import Accuracy, SolverOptions
from ..._runtime import tuning
from ..._runtime.arrays import Array
from ..._runtime.executor import Executor
from ..._runtime.lazy import lazy
from ..._sampling.kernels.arrows import Walk
from ..._sampling.wilson import WalksTooLongError, walk_of
from ..._solve.prepared import PreparedOperator
from ..._solve.request import Problem, Request
from . import kernels
from .roots import find_roots

# Past this many steps, a walk's chance of stopping is lost in the rounding of the degrees.
_ENDLESS_WALK = 1e15


class RowSampler:
    """Draws rows whose mean is the map's. Worker processes can have a copy of it."""

    def __init__(self, problem: Problem) -> None:
        setup = problem.setup
        system, summary = setup.system, setup.summary
        self._problem, self._system, self._mean_walk = problem, system, summary.mean_walk
        self._walk: Walk | None = None
        with suppress(WalksTooLongError):
            self._walk = walk_of(system, summary.least_absorption_prob)
        # The mean length of a walk in each component, exactly so if the graph is undirected.
        self._lengths = system.sum_components(system.diagonal) / system.components.mass
        if summary.has_negligible_q and summary.size < tuning.LARGEST_SIZE_TO_PROBE_WALKS:
            # That mean is weighted by q, so it misses a region without q behind a light cut.
            floor = setup.diagonal_floor(Executor(), False)
            longest = np.inf if floor is None else 1 / floor.min()
            self._lengths = np.maximum(self._lengths, min(longest, _ENDLESS_WALK / 2))

    def __getstate__(self) -> dict[str, Any]:
        # The walk begins with the topology's arrays, which reach a worker by their path if mapped.
        state = vars(self) | {"_walk": self._walk and self._walk[2:]}
        # A worker sets up a solver of its own, if it needs one.
        state.pop("_solver", None)
        return state | {"_problem": Problem(self._problem.strength, Setup(self._system))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        arrays = state["_system"].topology.matrix[:2]
        vars(self).update(state, _walk=state["_walk"] and (*arrays, *state["_walk"]))

    @lazy
    def _solver(self) -> PreparedOperator:
        options = SolverOptions(tuning.TOL_OF_SOLVED_ROWS, tuning.TOL_OF_SOLVED_ROWS)
        return PreparedOperator(Request(self._problem, Accuracy(solver=options)))

    def sample(self, nodes: Array, num_samples: int, seed: int, executor: Executor) -> csr_array:
        """Return a sorted row for each of the user's `nodes`, in the user's ids."""
        topology = self._system.topology
        rows, width = topology.rank[nodes], min(num_samples, kernels.MOST_PUSHES) + num_samples
        columns, values = np.empty((rows.size, width), np.uint32), np.empty((rows.size, width))
        offsets = np.random.default_rng(seed % 2**64).random(rows.size)
        if self._should_solve(rows, num_samples, executor):
            try:
                self._by_solving(nodes, num_samples, offsets, columns, values, executor)
            except ConvergenceError as error:
                raise WalksTooLongError from error
        else:
            self._by_walking(rows, num_samples, offsets, columns, values, seed, executor)
        indptr = np.arange(rows.size + 1, dtype=np.int64) * width
        parts = values.reshape(-1), columns.reshape(-1).astype(np.int64), indptr
        matrix = csr_array(parts, (rows.size, topology.num_nodes))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def _should_solve(self, rows: Array, num_samples: int, executor: Executor) -> bool:
        """Decide before any draw, since giving up on long walks would bias the result."""
        topology = self._system.topology
        # In a forest, the walks of a component soon meet its first.
        lengths = self._lengths[np.unique(topology.component[rows])]
        solve = tuning.STEPS_PER_SOLVED_ENTRY * topology.size * max(rows.size, 8)
        worthwhile = (solve + tuning.STEPS_WORTH_A_SOLVER) / num_samples
        if topology.directed and lengths.sum() > worthwhile:
            # Directed walks may all end soon, at nodes that no edge enters.
            floor = self._problem.setup.diagonal_floor(executor, False)
            lengths = lengths if floor is None else np.minimum(lengths, 1 / floor[rows].min())
        is_cheaper = lengths.sum() > worthwhile
        return (is_cheaper or self._walk is None) and lengths.max(initial=0) < _ENDLESS_WALK

    def _by_walking(
        self,
        rows: Array,
        num_samples: int,
        offsets: Array,
        columns: Array,
        values: Array,
        seed: int,
        executor: Executor,
    ) -> None:
        """Push a little, and take the rest from the roots of forests."""
        if self._walk is None:
            raise WalksTooLongError
        system, starts = self._system, np.empty((num_samples, rows.size), np.uint32)
        transitions = system.topology.matrix, system.absorption_prob, system.inverse_diagonal
        kernels.push_and_draw(*transitions, rows, offsets, columns, values, starts)
        roots = find_roots(self._walk, starts, seed, self._mean_walk, executor)
        columns[:, -num_samples:] = roots.T
        if system.teleport:
            # The samples estimate K = M⁻¹ Q, and the map has its own scales on both sides of M⁻¹.
            scale = system.output_scale[rows]
            values *= scale[:, None] * system.input_scale[columns] / system.q[columns]
            values[scale == 0, 0] = system.teleport
        columns[:] = system.topology.order[columns]

    def _by_solving(
        self,
        nodes: Array,
        num_samples: int,
        offsets: Array,
        columns: Array,
        values: Array,
        executor: Executor,
    ) -> None:
        """Solve for whole rows, keep their largest entries, and sample the rest systematically."""
        size = self._system.topology.num_nodes
        num_kept = min(columns.shape[1] - num_samples, size)
        columns[:], values[:] = 0, 0.0
        for first in range(0, nodes.size, tuning.COLUMNS_AT_ONCE):
            some = nodes[first : first + tuning.COLUMNS_AT_ONCE]
            units = np.zeros((size, some.size))
            units[some, np.arange(some.size)] = 1.0
            solved, _ = self._solver.apply(units, 1.0, 0, executor, transposed=True)
            for b, row in enumerate(np.maximum(solved.T, 0.0, order="C"), first):
                kept = np.argpartition(-row, num_kept - 1)[:num_kept]
                columns[b, :num_kept], values[b, :num_kept], row[kept] = kept, row[kept], 0.0
                passed = row.cumsum()
                points = (np.arange(num_samples) + offsets[b]) * (passed[-1] / num_samples)
                columns[b, -num_samples:] = np.searchsorted(passed, points)
                values[b, -num_samples:] = passed[-1] / num_samples
