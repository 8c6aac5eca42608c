"""One call on a split graph: prepare the blocks and the forests now, and the columns lazily."""

import math
from typing import Any

import dask.array as da
import numpy as np

from ..._linalg.backend import Correction
from ..._linalg.operators import Iterates, LinearOperator
from ..._linalg.setup import in_single_range
from ..._runtime.arrays import DOUBLE, SINGLE, Array, DType
from ..._sampling.forests import ForestSet
from ..._solve.blocks import panel_width
from ..._solve.estimator import estimate_block
from ..._solve.plan import Plan, Probes, make_plan
from ..._solve.rounds import Rounds
from ..._torch.convert import like_features
from ..._torch.options import Options, Smoothing
from .._inputs import checked_matrix, origin_of
from .._tasks import CLUSTER_COLUMNS_PER_TASK, Chunk, Job, Task
from .backend import DaskBackend, vector
from .forests import find_roots
from .groups import Groups
from .partition import EdgeChunks, SplitGraph, choose_bounds, split_graph
from .setup import SplitSetup

# This many forests share each round of messages. More would hold more arrows in memory at once.
SPLIT_FORESTS_PER_BATCH = 8

_NOT_SPLIT = "or pass 'edge_index' as a tensor, which each worker then holds whole"


class SplitForestSet(ForestSet):
    """A seed's forests, sampled once and kept on the workers for all columns."""

    def __init__(self, graph: SplitGraph, seed: int, count: int, by_root: bool) -> None:
        self._count, self._batches, q = count, [], vector(graph.blocks, "system.q")
        for first in range(0, count, SPLIT_FORESTS_PER_BATCH):
            indices = range(count)[first : first + SPLIT_FORESTS_PER_BATCH]
            roots = find_roots(graph, seed, indices)
            self._batches.append(Groups(graph, roots, q, len(indices), by_root))

    def correct(
        self, operator: LinearOperator, backend: DaskBackend, correction: Correction
    ) -> None:
        target, source, gain, residual = correction
        for trees in self._batches:
            means = trees.means(residual.tasks, operator.diagonal, backend.dtype)
            target.tasks = trees.add(source.tasks, gain, means, None, 1.0 / self._count)
            source, gain = target, 1.0


def propagate(
    job: Job,
    x: Any,
    edge_index: da.Array,
    edge_weight: Any,
    smoothing: Smoothing,
    options: Options,
    num_blocks: int | None,
) -> Any:
    num_nodes = len(x)
    if options.solver or not options.estimator:
        raise ValueError(
            "'tol' is given, but there is no solver for a split graph. Raise 'steps' for a smaller "
            f"error, {_NOT_SPLIT}."
        )
    directed, edges = bool(options.directed), EdgeChunks(edge_index, edge_weight)
    bounds = choose_bounds(job, edges, num_nodes, directed, num_blocks)
    strength = smoothing.strength(num_nodes)
    if directed and isinstance(strength, np.ndarray) and not strength.all():
        raise ValueError(
            f"'q' is zero at node {strength.argmin()}, which a directed graph does not allow once "
            f"it is split. Make it positive, {_NOT_SPLIT}."
        )
    graph = split_graph(job, edges, bounds, options.directed, strength) if num_nodes else None
    lazy = isinstance(x, da.Array)
    if graph is None or not math.prod(x.shape):
        return da.zeros_like(x) if lazy else x.new_zeros(x.shape)

    chunks = tuple(np.diff(bounds).tolist()), CLUSTER_COLUMNS_PER_TASK
    if lazy:
        matrix = x.reshape(num_nodes, -1).rechunk(chunks)
        peaks = [Task(_peak, Chunk(x, *i), origin_of(x, i)) for i in np.ndindex(x.numblocks)]
        peak = max(job.results(peaks))
    else:
        values, peak = checked_matrix(x, ())
        matrix = da.from_array(values, chunks, name=False)

    setup = SplitSetup(graph, directed)
    probes = Probes(setup.lambda_min_estimate)
    plan = make_plan(setup.summary, options.estimator, probes)
    single = matrix.dtype == SINGLE and in_single_range(peak)
    dtype = setup.summary.estimator_precision if single else DOUBLE
    estimator = _SplitEstimator(graph, setup, plan, int(options.seed_bits()), dtype)
    result = estimator.apply(matrix, lazy)
    if lazy:
        return result.reshape(x.shape).rechunk(x.chunks)
    return like_features(np.require(job.fetch(result), requirements="W"), x)


def _peak(chunk: Array, origin: tuple[int, ...]) -> float:
    return checked_matrix(chunk, origin)[1]


class _SplitEstimator:
    """Records the estimator's tasks. The rows of x follow the blocks."""

    def __init__(
        self, graph: SplitGraph, setup: SplitSetup, plan: Plan, seed: int, dtype: DType
    ) -> None:
        self._graph = graph
        self._plan = plan
        self._dtype = dtype
        self._operator = setup.operator(plan.reduced, with_components=plan.centred)
        self._forests = SplitForestSet(graph, seed, plan.num_forests, plan.by_root)
        self._weights = setup.noise_weights(plan.noise, plan.reduced) if plan.noise else None

    def apply(self, x: da.Array, lazy: bool) -> da.Array:
        tasks: dict[Any, Task] = {}
        for j, num_columns in enumerate(x.chunks[1]):
            rounds = Rounds.of_block(None, self._weights, 0, panel_width(num_columns))
            if lazy and self._weights:
                # Counting the rounds leaves panels on the workers. A lazy result may be larger than
                # their memory, so it lets those go, and repeats the steps when it is computed.
                self._record(x, j, rounds)
                rounds = Rounds(rounds.counts)
            tasks.update(((b, j), task) for b, task in enumerate(self._record(x, j, rounds)))
        return self._graph.job.array(tasks, x.chunks, x.dtype)

    def _record(self, x: da.Array, j: int, rounds: Rounds) -> list[Task]:
        """Return each block's task for the j-th chunk of columns."""
        operator = self._operator
        chunks = [Chunk(x, b, j) for b in range(len(self._graph.blocks))]
        backend = DaskBackend(self._graph, self._dtype, rounds.counts.size)
        panels = Iterates(*backend.allocate(3))
        panels.rhs.tasks = operator.restrict_rhs(backend, chunks)
        solution, means = estimate_block(
            operator, backend, panels, self._plan, self._forests, rounds
        )
        if means is not None:
            backend.add_segments(solution, 1.0, None, operator.components, means)
        return operator.back_substitute(backend, solution.tasks, chunks)
