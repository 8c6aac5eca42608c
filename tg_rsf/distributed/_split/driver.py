"""One call on a split graph: prepare the blocks and the forests now, and the columns lazily."""

import math
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from ..._checks.features import like_features
from ..._core.conditioning import estimator_precision
from ..._core.estimator import Plan, estimate_block
from ..._kernels.arrays import Array
from .._inputs import Request, checked_matrix, origin_of
from .._tasks import Chunk, Job, Task
from .partition import EdgeChunks, SplitGraph, choose_bounds, split_graph
from .planning import Planner, Summary
from .workspace import Parts, SplitForests

_WIDTHS = (1, 4, 8, 16)
_NOT_SPLIT = "or pass 'edge_index' as a tensor, which each worker then holds whole"


def propagate(
    job: Job,
    x: Any,
    edge_index: da.Array,
    edge_weight: Any,
    request: Request,
    num_blocks: int | None,
) -> Any:
    sampling, num_nodes = request.sampling, len(x)
    if sampling.tol is not None:
        raise ValueError(
            "'tol' is given, but there is no solver for a split graph. Raise 'steps' for a smaller "
            f"error, {_NOT_SPLIT}."
        )
    directed, edges = bool(sampling.directed), EdgeChunks(edge_index, edge_weight)
    bounds = choose_bounds(job, edges, num_nodes, directed, num_blocks)
    strength = request.strength(num_nodes)
    if directed and isinstance(strength, np.ndarray) and not strength.all():
        raise ValueError(
            f"'q' is zero at node {strength.argmin()}, which a directed graph does not allow once "
            f"it is split. Make it positive, {_NOT_SPLIT}."
        )
    graph = split_graph(job, edges, bounds, sampling.directed, strength) if num_nodes else None
    lazy = isinstance(x, da.Array)
    if graph is None or not math.prod(x.shape):
        return da.zeros_like(x) if lazy else x.new_zeros(x.shape)

    summary = Summary(graph)
    if lazy:
        matrix = x.reshape(num_nodes, -1)
        peaks = [Task(_peak, Chunk(x, *i), origin_of(x, i)) for i in np.ndindex(x.numblocks)]
        peak = max(job.results(peaks))
    else:
        values, peak = checked_matrix(x, ())
        matrix = da.from_array(values, (tuple(np.diff(bounds)), _WIDTHS[-1]), name=False)

    planner = Planner(graph, summary, replace(sampling, directed=directed))
    plan, space = planner.plan, planner.workspace(estimator_precision(summary, matrix.dtype, peak))
    forests = SplitForests(graph, request.seed, plan.num_forests, plan.by_root)
    result = _estimate(graph, space, forests, plan, directed, matrix)
    if lazy:
        return result.reshape(x.shape).rechunk(x.chunks)
    return like_features(np.require(job.fetch(result), requirements="W"), x)


def _peak(chunk: Array, origin: tuple[int, ...]) -> float:
    return checked_matrix(chunk, origin)[1]


def _estimate(
    graph: SplitGraph, space: Any, forests: Any, plan: Plan, directed: bool, x: da.Array
) -> da.Array:
    x = x.rechunk((tuple(np.diff(graph.bounds).tolist()), _WIDTHS[-1]))
    tasks: dict[Any, Task] = {}
    for j, num_columns in enumerate(x.chunks[1]):
        chunks = [Chunk(x, b, j) for b in range(len(graph.blocks))]
        width = next(width for width in _WIDTHS if width >= num_columns)
        panels: list[Any] = [space.load(chunks, width), Parts([]), Parts([])]
        solution, shifts = estimate_block(space, panels, plan, forests, directed)
        results = space.deliver(solution, shifts, chunks, width)
        tasks.update(((b, j), task) for b, task in enumerate(results))
    return graph.job.array(tasks, x.chunks, x.dtype)
