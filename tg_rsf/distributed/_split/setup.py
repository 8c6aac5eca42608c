"""What all blocks must agree on: whether the system can be sampled, and how hard it is."""

from typing import NamedTuple

import numpy as np

from ..._checks.strength import stranded_error
from ..._linalg.backend import NoiseWeights, Terms
from ..._linalg.krylov import KrylovPanels
from ..._linalg.operators import Iterates
from ..._linalg.polynomial import with_stiffest_region
from ..._linalg.setup import (
    ConvergenceError,
    Summary,
    has_tiny_q,
    length_powers,
    nearby_lengths,
    solve_walk_lengths,
)
from ..._runtime.arrays import DOUBLE, Array
from ..._runtime.lazy import lazy
from ..._sampling.wilson import WalksTooLongError, draw_budget
from ..._solve.rounds import NoiseModel
from .._tasks import Task, each
from .backend import DaskBackend, Parts, SplitJacobiOperator, vector
from .groups import Groups, find_components
from .partition import Block, SplitGraph
from .schur import SplitSchurOperator

# Each scalar product of a solve for the walks' lengths is a trip to the client, so it ends here.
SPLIT_MOST_PRODUCTS = 1000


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
        self._graph, self._whole = graph, SplitJacobiOperator(graph, directed)
        job, num_nodes = graph.job, int(graph.bounds[-1])
        found = Totals(*np.transpose(job.results(each(_summarise, graph.blocks), graph.blocks)))
        least = float(np.min(found.least_prob))
        mean_prob, mean_q, mean_walk = np.sum([found.prob, found.q, found.walk], axis=1) / num_nodes
        if not directed and least * draw_budget(num_nodes) < num_nodes:
            self._check_walks(least == 0, draw_budget(num_nodes))
        negligible = any(job.results(each(_has_tiny_q, graph.blocks, mean_prob, mean_q)))
        extremes = float(np.min(found.least_diagonal)), float(np.max(found.largest_diagonal))
        self.summary = Summary(graph.size, directed, least, mean_walk, *extremes, negligible)

    @lazy
    def _labels(self) -> list[Task]:
        return find_components(self._graph)

    @lazy
    def _schur(self) -> SplitSchurOperator:
        return SplitSchurOperator(self._whole)

    def operator(
        self, reduced: bool, with_components: bool = True
    ) -> SplitJacobiOperator | SplitSchurOperator:
        operator = self._schur if reduced else self._whole
        if with_components and operator.components is None:
            operator.components = Groups(self._graph, self._labels, operator.q, 1, by_root=False)
        return operator

    def _check_walks(self, has_zeros: bool, budget: int) -> None:
        job, components = self._graph.job, self.operator(reduced=False).components
        if has_zeros:
            counts, firsts = zip(*job.results(components.without_q()), strict=True)
            if any(counts):
                raise stranded_error(next(filter(None, firsts))[0], sum(counts))
        first_walks = components.sum_of_means(each(_ones, self._graph.blocks), self._whole.diagonal)
        if sum(job.results(first_walks)) > budget:
            raise WalksTooLongError

    def lambda_min_estimate(self, reduced: bool) -> float:
        operator, backend = self.operator(reduced), DaskBackend(self._graph, DOUBLE, 1)
        if self.summary.has_negligible_q:
            lengths = self._walk_lengths(backend)
        else:
            once, twice = Parts(each(_as_column, operator.absorption_prob)), Parts([])
            operator.step(backend, twice, Terms(once, once, once, (1.0, 0.0, 0.0, 1.0)))
            lengths = each(_nearby_lengths, once.tasks, twice.tasks)
        means = operator.components.means(each(_padded_powers, lengths), None, DOUBLE)
        typical = min(self._graph.job.results(each(_least_ratio, means), lengths))
        if self.summary.is_even or self.summary.has_negligible_q:
            return typical
        ones = Iterates(*backend.allocate(3))
        ones.first.tasks = each(_ones, self._graph.blocks)
        longest = backend.largest(Parts(lengths))[0]
        return with_stiffest_region(typical, longest, operator, backend, ones)

    def noise_weights(self, model: NoiseModel, reduced: bool) -> NoiseWeights:
        """Return the model's weights. Any root is taken to reach all nodes, which is cautious."""
        operator, job = self.operator(reduced, with_components=False), self._graph.job
        sizes = each(_sizes, self._graph.blocks, operator.q)
        reach = sum(job.results(each(np.sum, sizes))) if model.by_root else 0.0
        weights = each(model.weights, operator.absorption_prob, sizes, reach)
        job.start(weights)
        return NoiseWeights._make(vector(weights, name) for name in NoiseWeights._fields)

    def _walk_lengths(self, backend: DaskBackend) -> list[Task]:
        panels = KrylovPanels(*backend.allocate(8))
        panels.rhs.tasks = each(_ones, self._graph.blocks)
        try:
            slack = solve_walk_lengths(self._whole, backend, panels, SPLIT_MOST_PRODUCTS)
        except ConvergenceError:
            raise ConvergenceError(
                "'q' is so small at some nodes that their walks are too long to measure on a split "
                "graph. Raise it there, or pass 'edge_index' as a tensor."
            ) from None
        return each(np.divide, panels.solution.tasks, 1.0 - slack)


def _summarise(block: Block) -> Totals:
    system = block.system
    if not system.diagonal.all():  # A lone node without q, which is refused next.
        return Totals(*np.zeros(6))
    chance, diagonal = system.absorption_prob, system.diagonal
    walks = (diagonal / system.q).sum() if chance.min() > 0 else np.inf
    return Totals(chance.min(), diagonal.min(), diagonal.max(), chance.sum(), system.q.sum(), walks)


def _has_tiny_q(block: Block, mean_absorption_prob: float, mean_q: float) -> bool:
    return has_tiny_q(block.system, mean_absorption_prob, mean_q)


def _ones(block: Block) -> Array:
    return np.ones((block.num_rows, 1))


def _sizes(block: Block, q: Array) -> Array:
    """Return the rows' weights in the result. A coarse node stands for the fine ones in its `q`."""
    return block.system.output_scale**2 * (q / block.system.q)


def _as_column(values: Array) -> Array:
    return values[:, None].copy()


def _nearby_lengths(once: Array, twice: Array) -> Array:
    """Return the walks' lengths as judged from two steps, and zero at fine nodes."""
    return nearby_lengths(once, np.where(twice > 0, twice, np.inf))


def _padded_powers(lengths: Array) -> Array:
    """Return the two powers of the lengths, padded to the width of a panel."""
    return np.pad(np.hstack(length_powers(lengths)), [(0, 0), (0, 2)])


def _least_ratio(means: Array) -> float:
    return float((means[:, 1] / means[:, 0]).min())
