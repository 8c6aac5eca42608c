"""Each worker holds the whole graph, and takes a share of the columns or of the forests.

The client chooses the route, so that all workers take the same one. A task then runs as one machine
does, and so solves where the forests fail.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.utils import parse_bytes
from distributed import as_completed

from .._graph import snapshot
from .._problem import saved
from .._problem.options import Accuracy
from .._problem.system import Strength
from .._problem.topology import Origin, Topology
from .._runtime.arrays import Array
from .._runtime.executor import Executor, run_job
from .._runtime.lazy import lazy
from .._solve.estimator import Estimator
from .._solve.prepared import PreparedOperator, Worker, prepare
from .._solve.route import Problem, Request, Route, make_problem
from .._torch.convert import like_features
from .._torch.options import Options, Smoothing
from ._inputs import checked_matrix, checked_result, origin_of
from ._tasks import CLUSTER_COLUMNS_PER_TASK, Chunk, Job, Task, until_cancelled

# A task holds its columns several times over, and a worker has the next ones waiting.
CLUSTER_CHUNKS_IN_MEMORY = 24


@dataclass(frozen=True)
class _Share:
    """The forests of one task. Without a route, the task chooses its own, and takes them all."""

    accuracy: Accuracy
    seed: int
    route: Route | None = None
    forests: range = range(0)


class _SavedProblem:
    """A problem that moves between workers as a path. Each maps the graph, and sets it up anew."""

    def __init__(self, origin: Origin, strength: Strength) -> None:
        self._origin = origin
        self._strength = strength

    @lazy
    def problem(self) -> Problem:
        return make_problem(saved.load(*self._origin), self._strength)

    def __reduce__(self) -> tuple[Any, ...]:
        return _SavedProblem, (self._origin, self._strength)


def propagate(
    job: Job, x: Any, edge_index: Any, edge_weight: Any, smoothing: Smoothing, options: Options
) -> Any:
    graph = snapshot(edge_index, job.fetch(edge_weight), len(x), options.directed)
    topology = graph._topology
    strength = smoothing.strength(len(x))
    prepared = prepare(graph._cache, strength, options.accuracy)
    is_lazy = isinstance(x, da.Array)
    num_columns = math.prod(x.shape[1:])
    if not len(x) * num_columns:
        return da.zeros_like(x) if is_lazy else x.new_zeros(x.shape)
    matrix = None if is_lazy else checked_matrix(x, ())[0]

    whole = _Share(options.accuracy, int(options.seed_bits()))
    if not options.solver:
        route = run_job(prepared.method, topology.size).route
        # A factorisation is too large to send with each task, so there the workers plan alone.
        if route.plan and route.preconditioner != "factor":
            whole = replace(whole, route=route, forests=range(route.plan.num_forests))

    if topology.origin and all(job.client.run(saved.is_on_disk, topology.origin).values()):
        on_workers = Task(_SavedProblem, topology.origin, strength)
    else:
        # The workers get a copy, which leaves behind what they can derive themselves.
        on_workers = Task(_make_problem, replace(topology), strength)
    job.start([on_workers])
    if matrix is None:
        return _lazily(job, x, on_workers, whole)
    return like_features(_at_once(job, matrix, on_workers, whole), x)


def _make_problem(topology: Topology, strength: Strength) -> Problem:
    """A worker that runs this has imported this package, which tells Dask the result's size."""
    return make_problem(topology, strength)


def _width(job: Job, num_columns: int, column_bytes: int, whole: _Share, least: int) -> int:
    """Return one task's columns: as many as fit, but few enough to give each thread a part."""
    budget = parse_bytes(dask.config.get("array.chunk-size"))
    for worker in job.client.scheduler_info(n_workers=-1)["workers"].values():
        if limit := worker["memory_limit"]:
            budget = min(budget, limit // worker["nthreads"] // CLUSTER_CHUNKS_IN_MEMORY)
    most = max(budget // column_bytes, 1)
    seats = len(job.seats)
    most -= most % least if most > least else 0
    width = math.ceil(num_columns / (seats * math.ceil(num_columns / (seats * most))))
    return min(most, width if whole.route is None else math.ceil(width / least) * least)


def _shares(job: Job, whole: _Share, num_pieces: int) -> list[_Share]:
    """Share out the forests among the threads that the columns leave idle."""
    count = min(len(job.seats) // num_pieces, len(whole.forests))
    if count < 2:
        return [whole]
    cuts = [len(whole.forests) * k // count for k in range(count + 1)]
    return [replace(whole, forests=range(*ends)) for ends in pairwise(cuts)]


def _at_once(job: Job, matrix: Array, problem: Task, whole: _Share) -> Array:
    """Smooth features that the client holds, and add up the tasks' results there."""
    width = _width(job, matrix.shape[1], matrix[:, 0].nbytes, whole, CLUSTER_COLUMNS_PER_TASK)
    columns = range(0, matrix.shape[1], width)
    shares = _shares(job, whole, len(columns))
    first_column: dict[Any, int] = {}
    for column in columns:
        piece = np.ascontiguousarray(matrix[:, column : column + width])
        for share in shares:
            # Left to itself, Dask would queue all the tasks where the graph already is.
            seat = job.seats[len(first_column) % len(job.seats)]
            (future,) = job.start([Task(_smooth, problem, piece, (0, column), share)], seat)
            first_column[future] = column

    out = np.zeros_like(matrix)
    job.progress.total = len(first_column)
    # Sums are taken in a fixed order, so that a seed repeats to the last bit.
    in_order = len(shares) > 1
    for future in [*first_column] if in_order else as_completed(first_column, job.client.loop):
        column = first_column.pop(future)
        out[:, column : column + width] += future.result()
        future.release()
        job.progress.advance()
    return checked_result(out, out.dtype)


def _lazily(job: Job, x: da.Array, problem: Task, whole: _Share) -> da.Array:
    """Return a Dask array, each of whose chunks has all the nodes and some of the columns."""
    chunks: list[Any] = [-1] * x.ndim
    if x.ndim > 1:
        least = max(CLUSTER_COLUMNS_PER_TASK // math.prod(x.shape[2:]), 1)
        width = _width(job, x.shape[1], x.nbytes // x.shape[1], whole, least)
        given = x.chunksize[1]
        # Whole chunks of a store, where they fit, are read only once.
        chunks[1] = width - width % given if given < width else width
    x = x.rechunk(tuple(chunks))
    shares = _shares(job, whole, x.npartitions)
    tasks = {}
    for index in np.ndindex(x.numblocks):
        origin = origin_of(x, index)
        parts = [Task(_smooth, problem, Chunk(x, *index), origin, share) for share in shares]
        tasks[index] = Task(_add_up, parts, x.dtype)
    return job.array(tasks, x.chunks, x.dtype)


def _smooth(
    given: Problem | _SavedProblem, chunk: Array, origin: tuple[int, ...], share: _Share
) -> Array:
    problem = given.problem if isinstance(given, _SavedProblem) else given
    matrix, peak = checked_matrix(chunk, origin)

    def work(executor: Executor) -> Array:
        def job(method: Worker) -> Array:
            if share.route and isinstance(method, Estimator):
                return method.apply(matrix, peak, share.seed, executor, share.forests)[0]
            return method.apply(matrix, peak, share.seed, executor)[0]

        out = PreparedOperator(Request(problem, share.accuracy), share.route).run(job, executor)
        # The estimate is an affine function of the forests' mean, so shares add up. A share whose
        # forests gave way to the solver takes the same weight.
        if share.route and share.route.plan:
            out *= len(share.forests) / share.route.plan.num_forests
        return out

    return until_cancelled(work).reshape(chunk.shape)


def _add_up(parts: list[Array], dtype: Any) -> Array:
    return checked_result(sum(parts[1:], parts[0]), dtype)
