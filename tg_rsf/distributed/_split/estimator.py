"""One call on a split graph: the blocks and the forests are prepared now, the columns lazily.

The blocks first agree on whether the system can be sampled, and on how hard it is. The plan and the
cycle are then those of one machine, on Jacobi's operator. No nodes are eliminated, as each step
would take two exchanges in place of one, which costs what the fewer steps save.
"""

import math
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from ..._checks.strength import stranded_error
from ..._linalg.backend import Correction, NoiseWeights, Terms
from ..._linalg.krylov import KrylovPanels
from ..._linalg.operators import Iterates, LinearOperator
from ..._linalg.setup import (
    ConvergenceError,
    Summary,
    has_tiny_q,
    in_single_range,
    length_powers,
    nearby_lengths,
    solve_walk_lengths,
    with_stiffest_region,
)
from ..._runtime.arrays import DOUBLE, SINGLE, Array, DType
from ..._sampling.forests import ForestSet
from ..._sampling.wilson import WalksTooLongError, draw_budget
from ..._solve.blocks import panel_width
from ..._solve.estimator import estimate_block
from ..._solve.plan import Demand, Plan, make_plan
from ..._solve.rounds import NoiseModel, Rounds
from ..._torch.convert import like_features
from ..._torch.options import Options, Smoothing
from .._inputs import checked_matrix, origin_of
from .._tasks import CLUSTER_COLUMNS_PER_TASK, Chunk, Job, Task, each
from .backend import DaskBackend, Parts, SplitJacobiOperator, vector
from .forests import find_roots
from .groups import Groups, find_components
from .partition import EdgeChunks, NodeBlock, SplitGraph, choose_bounds, split_graph

# This many forests share each round of messages. More would hold more arrows in memory at once.
SPLIT_FORESTS_PER_BATCH = 8
# Each scalar product of a solve for the walks' lengths is a trip to the client, so it ends here.
SPLIT_MOST_PRODUCTS = 1000

_NOT_SPLIT = "or pass 'edge_index' as a tensor, which each worker then holds whole"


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
    directed = bool(options.directed)
    edges = EdgeChunks(edge_index, edge_weight)
    bounds = choose_bounds(job, edges, num_nodes, directed, num_blocks)
    strength = smoothing.strength(num_nodes)
    if directed and isinstance(strength, np.ndarray) and not strength.all():
        raise ValueError(
            f"'q' is zero at node {strength.argmin()}, which a directed graph does not allow once "
            f"it is split. Make it positive, {_NOT_SPLIT}."
        )
    graph = split_graph(job, edges, bounds, options.directed, strength) if num_nodes else None
    is_lazy = isinstance(x, da.Array)
    if graph is None or not math.prod(x.shape):
        return da.zeros_like(x) if is_lazy else x.new_zeros(x.shape)

    chunks = tuple(np.diff(bounds).tolist()), CLUSTER_COLUMNS_PER_TASK
    if is_lazy:
        matrix = x.reshape(num_nodes, -1).rechunk(chunks)
        peaks = [Task(_peak, Chunk(x, *i), origin_of(x, i)) for i in np.ndindex(x.numblocks)]
        peak = max(job.results(peaks))
    else:
        values, peak = checked_matrix(x, ())
        matrix = da.from_array(values, chunks, name=False)

    setup = SplitSetup(graph, directed)
    lowest = 1.0 if options.estimator.steps == 0 else setup.lambda_min_estimate()
    plan = make_plan(Demand(setup.summary, options.estimator, lowest))
    single = matrix.dtype == SINGLE and in_single_range(peak)
    dtype = setup.summary.estimator_precision if single else DOUBLE
    estimator = _SplitEstimator(graph, setup, plan, int(options.seed_bits()), dtype)
    result = estimator.apply(matrix, is_lazy)
    if is_lazy:
        return result.reshape(x.shape).rechunk(x.chunks)
    return like_features(np.require(job.fetch(result), requirements="W"), x)


def _peak(chunk: Array, origin: tuple[int, ...]) -> float:
    return checked_matrix(chunk, origin)[1]


class _SplitEstimator:
    """Records the estimator's tasks. The rows of x follow the blocks."""

    def __init__(
        self, graph: SplitGraph, setup: "SplitSetup", plan: Plan, seed: int, dtype: DType
    ) -> None:
        self._graph = graph
        self._plan = plan
        self._dtype = dtype
        self._operator = setup.operator
        if plan.centred:
            setup.components()
        self._forests = SplitForestSet(graph, seed, plan.num_forests, plan.by_root)
        self._weights = setup.noise_weights(plan.noise) if plan.noise else None

    def apply(self, x: da.Array, is_lazy: bool) -> da.Array:
        tasks: dict[Any, Task] = {}
        for j, num_columns in enumerate(x.chunks[1]):
            rounds = Rounds.of_block(None, self._weights, 0, panel_width(num_columns))
            if is_lazy and self._weights:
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


class SplitForestSet(ForestSet):
    """A seed's forests, sampled once and kept on the workers for all columns."""

    def __init__(self, graph: SplitGraph, seed: int, count: int, by_root: bool) -> None:
        self._count = count
        self._batches = []
        q = vector(graph.blocks, "system.q")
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


class Totals(NamedTuple):
    """One block's extremes and sums, from which the whole system's `Summary` is made."""

    least_prob: float
    least_diagonal: float
    largest_diagonal: float
    prob: float
    q: float
    walk: float


class SplitSetup:
    """What `Setup` is on one machine. It refuses a system that cannot be sampled."""

    def __init__(self, graph: SplitGraph, directed: bool) -> None:
        self._graph = graph
        self.operator = SplitJacobiOperator(graph, directed)
        job = graph.job
        num_nodes = int(graph.bounds[-1])
        found = Totals(*np.transpose(job.results(each(_summarise, graph.blocks), graph.blocks)))
        least = float(np.min(found.least_prob))
        mean_prob, mean_q, mean_walk = np.sum([found.prob, found.q, found.walk], axis=1) / num_nodes
        if not directed and least * draw_budget(num_nodes) < num_nodes:
            self._check_walks(least == 0, draw_budget(num_nodes))
        negligible = any(job.results(each(_has_tiny_q, graph.blocks, mean_prob, mean_q)))
        extremes = float(np.min(found.least_diagonal)), float(np.max(found.largest_diagonal))
        self.summary = Summary(graph.size, directed, least, mean_walk, *extremes, negligible)

    def components(self) -> Groups:
        """Give the operator its components, which take rounds of exchanges to find."""
        operator = self.operator
        if operator.components is None:
            labels = find_components(self._graph)
            operator.components = Groups(self._graph, labels, operator.q, 1, by_root=False)
        return operator.components

    def _check_walks(self, has_zeros: bool, budget: int) -> None:
        job = self._graph.job
        components = self.components()
        if has_zeros:
            counts, firsts = zip(*job.results(components.without_q()), strict=True)
            if any(counts):
                raise stranded_error(next(filter(None, firsts))[0], sum(counts))
        first_walks = components.sum_of_means(
            each(_ones, self._graph.blocks), self.operator.diagonal
        )
        if sum(job.results(first_walks)) > budget:
            raise WalksTooLongError

    def lambda_min_estimate(self) -> float:
        if self.summary.is_even:
            return 1.0 / self.summary.mean_walk
        operator = self.operator
        backend = DaskBackend(self._graph, DOUBLE, 1)
        if self.summary.has_negligible_q:
            lengths = self._walk_lengths(backend)
        else:
            once = Parts(each(_as_column, operator.absorption_prob))
            twice = Parts([])
            operator.step(backend, twice, Terms(once, once, once, (1.0, 0.0, 0.0, 1.0)))
            lengths = each(nearby_lengths, once.tasks, twice.tasks)
        means = self.components().means(each(_padded_powers, lengths), None, DOUBLE)
        typical = min(self._graph.job.results(each(_least_ratio, means), lengths))
        if self.summary.has_negligible_q:
            return typical
        ones = Iterates(*backend.allocate(3))
        ones.first.tasks = each(_ones, self._graph.blocks)
        longest = backend.largest(Parts(lengths))[0]
        return with_stiffest_region(typical, longest, operator, backend, ones)

    def noise_weights(self, model: NoiseModel) -> NoiseWeights:
        """Return the model's weights. Any root is taken to reach all nodes, which is cautious."""
        job = self._graph.job
        sizes = each(_sizes, self._graph.blocks)
        reach = sum(job.results(each(np.sum, sizes))) if model.by_root else 0.0
        weights = each(model.weights, self.operator.absorption_prob, sizes, reach)
        job.start(weights)
        return NoiseWeights._make(vector(weights, name) for name in NoiseWeights._fields)

    def _walk_lengths(self, backend: DaskBackend) -> list[Task]:
        panels = KrylovPanels(*backend.allocate(8))
        panels.rhs.tasks = each(_ones, self._graph.blocks)
        try:
            slack = solve_walk_lengths(self.operator, backend, panels, SPLIT_MOST_PRODUCTS)
        except ConvergenceError:
            raise ConvergenceError(
                "'q' is so small at some nodes that their walks are too long to measure on a split "
                "graph. Raise it there."
            ) from None
        return each(np.divide, panels.solution.tasks, 1.0 - slack)


def _summarise(block: NodeBlock) -> Totals:
    system = block.system
    if not system.diagonal.all():  # A lone node without q, which is refused next.
        return Totals(*np.zeros(6))
    chance = system.absorption_prob
    diagonal = system.diagonal
    walks = (diagonal / system.q).sum() if chance.min() > 0 else np.inf
    return Totals(chance.min(), diagonal.min(), diagonal.max(), chance.sum(), system.q.sum(), walks)


def _has_tiny_q(block: NodeBlock, mean_absorption_prob: float, mean_q: float) -> bool:
    return has_tiny_q(block.system, mean_absorption_prob, mean_q)


def _ones(block: NodeBlock) -> Array:
    return np.ones((block.num_rows, 1))


def _sizes(block: NodeBlock) -> Array:
    """Return the rows' weights in the result."""
    return block.system.output_scale**2


def _as_column(values: Array) -> Array:
    return values[:, None].copy()


def _padded_powers(lengths: Array) -> Array:
    """Return the two powers of the lengths, padded to the width of a panel."""
    return np.pad(np.hstack(length_powers(lengths)), [(0, 0), (0, 2)])


def _least_ratio(means: Array) -> float:
    return float((means[:, 1] / means[:, 0]).min())
