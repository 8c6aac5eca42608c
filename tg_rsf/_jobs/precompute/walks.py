"""A few rows of a smoothing on a huge graph, from random walks that start at their nodes.

Entry j of row i of (Q + L)⁻¹ is the mean number of visits to j by a walk from i, over the diagonal
at j. Counting every visit is far less noisy than `sample_rows`, which keeps only a walk's root. The
cost depends on the accuracy and hardly on the graph, so on a large one it is below that of a solve.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._linalg.setup import Setup
from ..._runtime import tuning
from ..._runtime.arrays import Array, DType
from ..._runtime.executor import Executor
from ..._sampling.streams import derive_seed
from ..._sampling.wilson import walk_of
from . import kernels

# So many walks wait for memory together, and so many are made between checks for Ctrl-C.
_WALKS_TOGETHER, _WALKS_AT_ONCE = 256, 1 << 13
# A row has two vectors and a queue, and lists the nodes that it has reached with their values.
_ROW_BYTES_PER_NODE = 48


class _Row:
    """One node's visits as far as they are pushed, and the residual at which walks take over."""

    def __init__(self, setup: Setup, node: int, seed: int, executor: Executor) -> None:
        self._system = system = setup.system
        self._walk, self._executor = walk_of(system, setup.summary.least_absorption_prob), executor
        self._node, self._seed, size = node, derive_seed(seed, node), system.q.size
        self._row, queue = int(system.topology.rank[node]), np.empty(size, np.uint32)
        residual, self._visits = np.zeros(size), np.zeros(size)
        residual[self._row], queue[0] = 1.0, self._row
        graph = system.topology.matrix, system.inverse_diagonal
        kernels.push(*graph, tuning.LEAST_PUSH_BEFORE_WALKS, residual, self._visits, queue)
        self._starts = np.flatnonzero(residual > 0)
        self._mass_up_to = residual[self._starts].cumsum()
        self._mass = float(self._mass_up_to[-1]) if self._starts.size else 0.0

    def _add_walks(self, num_walks: int, stream: int, sign: float = 1.0) -> None:
        """Add the visits of walks whose starts are a systematic sample of the residual."""
        seed, points = derive_seed(self._seed, stream), np.empty(_WALKS_TOGETHER)
        offset = np.random.default_rng(seed).random()
        for first in range(0, num_walks, _WALKS_AT_ONCE):
            self._executor.check()
            weight = self._mass / num_walks
            places = (np.arange(first, min(first + _WALKS_AT_ONCE, num_walks)) + offset) * weight
            starts = self._starts[self._mass_up_to[:-1].searchsorted(places, "right")]
            key, starts = np.uint64(derive_seed(seed, first)), starts.astype(np.uint32)
            kernels.count_visits(self._walk, key, sign * weight, starts, points, self._visits)

    def _take_entries(self) -> tuple[Array, Array]:
        """Return the visited rows and their entries, before the output's scale, and start anew."""
        system, visited = self._system, np.flatnonzero(self._visits != 0)
        values, self._visits[visited] = self._visits[visited], 0.0
        values *= system.inverse_diagonal[visited]
        values *= system.input_scale[visited]
        return visited, values

    def walks_needed(self) -> int:
        """Judge from two trials. The estimate has walks of its own, and so stays unbiased."""
        if self._is_detached or not self._mass:
            return 0
        pushed = np.linalg.norm(self._take_entries()[1])
        for stream, sign in (1, 1.0), (2, -1.0):
            self._add_walks(tuning.WALKS_OF_A_TRIAL, stream, sign)
        noise = np.linalg.norm(self._take_entries()[1]) / pushed
        # The first is the variance on features like noise, and the second that on smooth ones.
        variance = max(noise**2 * tuning.WALKS_OF_A_TRIAL / 2, self._mass**2)
        return math.ceil(variance / tuning.ERROR_OF_WALKS**2)

    @property
    def _is_detached(self) -> bool:
        return not self._system.output_scale[self._row]

    def fill(self, out: Array, num_walks: int) -> None:
        """Write the row into zeros, in the user's order."""
        if self._is_detached:
            out[self._node] = self._system.teleport
            return
        self._add_walks(num_walks, 0)
        visited, values = self._take_entries()
        values *= self._system.output_scale[self._row]
        out[self._system.topology.order[visited]] = values


class Walks:
    """The rows of some `nodes`, which with their threads' vectors take at most `room` bytes."""

    def __init__(
        self, setup: Setup, nodes: Array, seed: int, room: int, executor: Executor
    ) -> None:
        self._setup, self._nodes, self._seed, self._executor = setup, nodes, seed, executor
        per_node = room // setup.system.q.size
        self._threads = min(executor.size, max(per_node // (3 * _ROW_BYTES_PER_NODE // 2), 1))
        self._spare_per_node = per_node - self._threads * _ROW_BYTES_PER_NODE
        self._num_walks = np.zeros(nodes.size)

    def _for_each(self, part: slice, job: Callable[[int, _Row], None]) -> None:
        # The longest rows go first, so that the threads end together.
        places = iter(part.start + np.argsort(-self._num_walks[part]))

        def work(_: int) -> None:
            for k in places:
                self._executor.check()
                job(k, _Row(self._setup, int(self._nodes[k]), self._seed, self._executor))

        self._executor.each(work, range(self._threads))

    def are_cheaper(self) -> bool:
        """Count each row's walks, and return whether they take less time than solves would."""
        summary, size = self._setup.summary, self._nodes.size
        length = 1.0 / max(summary.least_absorption_prob, 1e-30)
        affordable = summary.size * math.sqrt(length) * size / tuning.ENTRIES_PER_STEP_OF_A_WALK
        if (
            size * length**2 * tuning.USUAL_VARIANCE_OF_WALKS / tuning.ERROR_OF_WALKS**2
            > affordable
        ):
            return False
        # What the threads share is built first, or each would build its own.
        topology = self._setup.system.topology
        _ = topology.alias_tables, topology.rank

        def judge(k: int, row: _Row) -> None:
            self._num_walks[k] = row.walks_needed()

        self._for_each(slice(0, size), judge)
        return bool(self._num_walks.sum() * length <= affordable)

    def rows_at_once(self, dtype: DType) -> int:
        return max(self._spare_per_node // dtype.itemsize, 1)

    def rows(self, part: slice, dtype: DType) -> Array:
        """Return a column for each node of the `part`, with the weights that its row gives to x."""
        out = np.zeros((part.stop - part.start, self._setup.system.q.size), dtype)
        self._executor.progress.total = len(out)

        def fill(k: int, row: _Row) -> None:
            row.fill(out[k - part.start], int(self._num_walks[k]))
            self._executor.progress.advance()

        self._for_each(part, fill)
        return out.T
