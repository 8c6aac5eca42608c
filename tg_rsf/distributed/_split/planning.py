"""What all blocks must agree on: whether the system can be sampled, and the steps."""

from typing import Any

import numpy as np

from ..._checks.strength import stranded_error
from ..._core.conditioning import has_tiny_q, is_even
from ..._core.estimator import Plan
from ..._core.forests import WalksTooLongError, draw_budget
from ..._core.plan import Sampling, plan_for
from .._tasks import each
from .components import find_components
from .groups import TOTAL, Groups
from .lengths import constant_panel, judged_lengths, solved_lengths, typical_stop
from .partition import Block, SplitGraph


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


def checked_components(graph: SplitGraph, summary: Summary, sampling: Sampling) -> Groups | None:
    """The components, if the estimate needs their means or a refusal may rest on them."""
    job, budget = graph.job, draw_budget(summary.num_nodes)
    in_doubt = not sampling.directed and summary.least_stop * budget < summary.num_nodes
    if not (in_doubt or sampling.centres):
        return None
    components = _components(graph)
    if summary.least_stop == 0:
        counts, firsts = zip(*job.results(components.without_q()), strict=True)
        if any(counts):
            raise stranded_error(next(filter(None, firsts))[0], sum(counts))
    if in_doubt:
        first_walks = components.sum_of_means(each(constant_panel, graph.blocks, 1.0), TOTAL)
        if sum(job.results(first_walks)) > budget:
            raise WalksTooLongError
    return components


def make_plan(
    graph: SplitGraph, summary: Summary, components: Groups | None, sampling: Sampling
) -> Plan:
    if sampling.steps == 0:
        return plan_for(1.0, 1.0, False, sampling)
    lopsided = any(graph.job.results(each(_has_tiny_q, graph.blocks, summary)))
    if not lopsided and is_even(summary):
        return plan_for(1.0 / summary.mean_walk(), summary.least_stop, False, sampling)
    lengths = solved_lengths(graph, bool(sampling.directed)) if lopsided else judged_lengths(graph)
    stop = typical_stop(graph, components or _components(graph), lengths)
    return plan_for(stop, summary.least_stop, lopsided, sampling)


def _components(graph: SplitGraph) -> Groups:
    return Groups(graph, find_components(graph), 1, by_root=False)


def _has_tiny_q(block: Block, summary: Summary) -> bool:
    return has_tiny_q(block.system, summary.mean_stop, summary.mean_q)
