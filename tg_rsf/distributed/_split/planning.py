"""What all blocks must agree on: whether the system can be sampled, and the steps."""

from typing import Any

import numpy as np

from ..._checks.strength import stranded_error
from ..._core.conditioning import has_tiny_q, is_even
from ..._core.estimator import Plan
from ..._core.forests import WalksTooLongError, draw_budget
from ..._core.memory import DOUBLE, DType
from ..._core.plan import Sampling, plan_for, reduces
from .._tasks import Task, each
from .components import find_components
from .groups import TOTAL, Groups
from .lengths import constant_panel, judged_lengths, solved_lengths, typical_stop
from .partition import Block, SplitGraph
from .reduction import ReducedSplitWorkspace, SplitReduction
from .workspace import SplitWorkspace


class Summary:
    """The few numbers of the whole system that decide the plan and the precision."""

    def __init__(self, graph: SplitGraph) -> None:
        found = graph.job.results(each(_summarise, graph.blocks), graph.blocks)
        least_stop, least_total, most_total, *sums = np.transpose(found)
        self.num_nodes = int(graph.bounds[-1])
        self.least_stop = float(least_stop.min())
        self.total = np.array([least_total.min(), most_total.max()])
        self.mean_stop, self.mean_q, self._mean_walk = np.sum(sums, axis=1) / self.num_nodes
        self.derived: dict[Any, Any] = {}

    def mean_walk(self) -> float:
        return float(self._mean_walk)


def _summarise(block: Block) -> tuple[float, ...]:
    system = block.system
    if not system.total.all():  # A lone node without q, which is refused later.
        return (0.0,) * 6
    walks = system.mean_walk() * block.num_rows if system.least_stop > 0 else np.inf
    extremes = system.least_stop, system.total.min(), system.total.max()
    return *extremes, system.stop.sum(), system.q.sum(), walks


class Planner:
    """Refuses a system that cannot be sampled, and otherwise finds its plan and its workspace."""

    def __init__(self, graph: SplitGraph, summary: Summary, sampling: Sampling) -> None:
        self._graph, self._summary = graph, summary
        self._labels: list[Task] = []
        self._groups: Groups | None = None
        self._reduction: SplitReduction | None = None
        self._check(sampling)
        self.plan = self._make_plan(sampling)

    def workspace(self, dtype: DType) -> SplitWorkspace:
        components = self._components() if self.plan.centred else None
        return self._space(components, dtype)

    def _space(self, components: Groups | None, dtype: DType) -> SplitWorkspace:
        if self._reduction is None:
            return SplitWorkspace(self._graph, components, dtype)
        return ReducedSplitWorkspace(self._reduction, components, dtype)

    def _components(self) -> Groups:
        """With the q of the system that the steps run on, once that is known."""
        if self._groups is None:
            self._labels = self._labels or find_components(self._graph)
            self._groups = Groups(self._walked(), self._labels, 1, by_root=False)
        return self._groups

    def _walked(self) -> SplitGraph:
        return self._graph if self._reduction is None else self._reduction.kept

    def _check(self, sampling: Sampling) -> None:
        graph, summary = self._graph, self._summary
        job, budget = graph.job, draw_budget(summary.num_nodes)
        if sampling.directed or summary.least_stop * budget >= summary.num_nodes:
            return
        components = self._components()
        if summary.least_stop == 0:
            counts, firsts = zip(*job.results(components.without_q()), strict=True)
            if any(counts):
                raise stranded_error(next(filter(None, firsts))[0], sum(counts))
        first_walks = components.sum_of_means(each(constant_panel, graph.blocks, 1.0), TOTAL)
        if sum(job.results(first_walks)) > budget:
            raise WalksTooLongError

    def _make_plan(self, sampling: Sampling) -> Plan:
        graph, summary = self._graph, self._summary
        if sampling.steps == 0:
            return plan_for(1.0, 1.0, False, sampling)
        lopsided = any(graph.job.results(each(_has_tiny_q, graph.blocks, summary)))
        if reduced := reduces(graph.size, lopsided, sampling):
            self._reduction, self._groups = SplitReduction(graph), None
        elif not lopsided and is_even(summary):
            return plan_for(1.0 / summary.mean_walk(), summary.least_stop, False, sampling)
        if lopsided:
            lengths = solved_lengths(graph, bool(sampling.directed))
        else:
            lengths = judged_lengths(self._walked(), self._space(None, DOUBLE))
        stop = typical_stop(self._walked(), self._components(), lengths)
        return plan_for(stop, summary.least_stop, lopsided, sampling, reduced)


def _has_tiny_q(block: Block, summary: Summary) -> bool:
    return has_tiny_q(block.system, summary.mean_stop, summary.mean_q)
