"""Pure tasks, which Dask may schedule, move and, after a worker's death, repeat.

`dask.delayed` would do, but it copies its list of layers at every call, and a split graph takes
many thousands of calls.
"""

import itertools
import uuid
import weakref
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from types import TracebackType
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
from dask import task_spec
from dask.highlevelgraph import HighLevelGraph
from dask.sizeof import sizeof
from distributed import Client, Future, Reschedule, get_client, get_worker

from .._linalg.setup import Setup
from .._problem.system import System
from .._problem.topology import Topology
from .._runtime.executor import Executor, ignoring_underflow, run_job
from .._runtime.progress import Progress
from .._solve.route import Problem

# A product costs about the same for any number of columns up to this, so a task takes that many.
CLUSTER_COLUMNS_PER_TASK = 16

T = TypeVar("T")

# Data sent inside a task stays with the scheduler, so unlike scattered data it outlives a worker.
_SENDS_DATA = {"distributed.admin.large-graph-warning-threshold": "1 PB"}
_POLL_SECONDS = 0.1


@sizeof.register(Problem)
@sizeof.register(Setup)
@sizeof.register(System)
@sizeof.register(Topology)
def _size_of_attributes(value: Any) -> int:
    """Dask places and spills results by their size, and would take these for a few bytes."""
    arrays = (part for part in vars(value).values() if not isinstance(part, dict))
    return sum(map(sizeof, arrays))


class Task:
    """A call to make on a worker. Tasks and chunks among its arguments stand for their values."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function = function
        self.arguments = arguments
        self.future: Future | None = None


class Inline(Task):
    """A call too cheap to schedule. The task that needs its value makes it."""


class Chunk:
    """One chunk of a Dask array."""

    def __init__(self, array: da.Array, *index: int) -> None:
        self.array = array
        self.index = index


def each(function: Callable[..., Any], *arguments: Any) -> list[Task]:
    """Make a task for each block. A list holds an argument for each, and the rest are shared."""
    count = next(len(argument) for argument in arguments if isinstance(argument, list))
    return [
        Task(function, *(a[b] if isinstance(a, list) else a for a in arguments))
        for b in range(count)
    ]


class Job:
    """One call's work on the cluster. If the call fails or is interrupted, all of it is dropped."""

    def __init__(self, client: Client, progress: bool) -> None:
        if not isinstance(client, Client) or client.asynchronous:
            raise TypeError(
                f"'client' is a {type(client).__name__}. Pass a dask.distributed.Client that is "
                "not asynchronous as the first argument, before the arguments of one machine."
            )
        self.client = client
        self.progress = Progress(progress)
        self._token = uuid.uuid4().hex
        self._numbers = itertools.count()
        self._futures: weakref.WeakSet[Future] = weakref.WeakSet()
        threads = client.nthreads()
        # Each worker's address appears once for each thread. An adaptive cluster may have none.
        self.seats = [
            worker
            for thread in range(max(threads.values(), default=0))
            for worker in threads
            if thread < threads[worker]
        ] or [None]

    def __enter__(self) -> "Job":
        self._underflow = ignoring_underflow()
        self._underflow.__enter__()
        return self

    def __exit__(self, kind: type | None, error: Any, trace: TracebackType | None) -> None:
        self._underflow.__exit__(None, None, None)
        self.progress.close()
        # The traceback would keep the futures, and so their data, alive.
        if kind is not None and self.client.status == "running":
            # Not `Client.cancel`: on futures that depend on each other it can fail an assertion
            # in the scheduler, which then drops the client and all of the user's other work.
            for future in list(self._futures):
                future.release()

    def start(self, tasks: Sequence[Task], seat: str | None = None) -> list[Future]:
        """Submit the tasks, preferably to the worker `seat`. A result lives as long as its Task."""
        fresh = [task for task in tasks if task.future is None]
        if fresh:
            layer, keys, arrays = self._layer(fresh)
            graph = HighLevelGraph.from_collections(uuid.uuid4().hex, layer, arrays)
            place: Any = {"workers": [seat], "allow_other_workers": True} if seat else {}
            with dask.config.set(_SENDS_DATA):
                futures = self.client.get(graph, keys, sync=False, **place)
            self._futures.update(futures)
            for task, future in zip(fresh, futures, strict=True):
                task.future = future
                task.arguments = ()
        return [task.future for task in tasks if task.future is not None]

    def results(self, tasks: Sequence[Task], keep: Iterable[Task] = ()) -> list[Any]:
        """Fetch the tasks' values, and leave those of `keep` on the workers.

        Of several errors the first is raised, as one machine would.
        """
        futures = self.start([*tasks, *keep])[: len(tasks)]
        for future in futures:
            if future.exception() is not None:
                future.result()
        self.progress.advance()
        return self.client.gather(futures)

    def fetch(self, value: Any) -> Any:
        """Bring a Dask array to the client. Anything else is returned as it is."""
        if not isinstance(value, da.Array):
            return value
        future = self.client.compute(value)
        self._futures.add(future)
        return future.result()

    def array(self, tasks: dict[tuple[int, ...], Task], chunks: Any, dtype: Any) -> da.Array:
        """Return a lazy array, given a task for the index of each chunk."""
        layer, keys, arrays = self._layer(list(tasks.values()))
        name = f"rsf_result-{uuid.uuid4().hex}"
        for index, key in zip(tasks, keys, strict=True):
            layer[(name, *index)] = task_spec.Alias((name, *index), key)
        graph = HighLevelGraph.from_collections(name, layer, arrays)
        return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))

    def _layer(self, tasks: list[Task]) -> tuple[dict[Any, Any], list[Any], list[Any]]:
        """Return Dask's graph of the tasks and their inputs, their keys, and the arrays read."""
        layer: dict[Any, Any] = {}
        keys: dict[Task, Any] = {}
        arrays: dict[str, da.Array] = {}
        pending: list[Task] = []

        def refer(value: Any) -> Any:
            if isinstance(value, list):
                return task_spec.List(*map(refer, value)) if value else value
            if isinstance(value, Chunk):
                arrays[value.array.name] = value.array
                return task_spec.TaskRef((value.array.name, *value.index))
            if not isinstance(value, Task):
                return value
            if isinstance(value, Inline):
                return task_spec.Task(None, value.function, *map(refer, value.arguments))
            if value.future is not None:
                layer[value.future.key] = value.future
                return task_spec.TaskRef(value.future.key)
            if value not in keys:
                name = f"rsf_{value.function.__name__.strip('_')}-{self._token}"
                keys[value] = name, next(self._numbers)
                pending.append(value)
            return task_spec.TaskRef(keys[value])

        outputs = [refer(task).key for task in tasks]
        while pending:
            task = pending.pop()
            arguments = map(refer, task.arguments)
            layer[keys[task]] = task_spec.Task(keys[task], task.function, *arguments)
        return layer, outputs, list(arrays.values())


def until_cancelled(work: Callable[[Executor], T]) -> T:
    """Do long work inside a task, and give it up if the task is cancelled, which Dask cannot do."""
    worker = get_worker()
    state = worker.state.tasks.get(worker.get_current_task())

    def watch(executor: Executor) -> T:
        pool = ThreadPoolExecutor(1, "tg_rsf")
        outcome = pool.submit(work, executor.serial())
        pool.shutdown(wait=False)
        while not wait([outcome], _POLL_SECONDS).done:
            if state is not None and state.state == "cancelled":
                # Not an error, in case the same task has just been asked for again.
                raise Reschedule
        return outcome.result()

    return run_job(watch, 0)


class BoundArray(da.Array):
    """A lazy result of a client that is not Dask's default, which still computes on its cluster.

    Arrays derived from it are ordinary ones.
    """

    _client: Client

    @property
    def __dask_scheduler__(self) -> Any:  # type: ignore[override]
        return self._client.get

    def _on_cluster(self, method: str, *arguments: Any, **options: Any) -> Any:
        with dask.config.set(scheduler=self._client):
            return getattr(super(), method)(*arguments, **options)

    def compute(self, **options: Any) -> Any:
        return self._on_cluster("compute", **options)

    def persist(self, **options: Any) -> Any:
        return bound_to(self._client, self._on_cluster("persist", **options))

    def store(self, *arguments: Any, **options: Any) -> Any:
        return self._on_cluster("store", *arguments, **options)

    def to_zarr(self, *arguments: Any, **options: Any) -> Any:
        return self._on_cluster("to_zarr", *arguments, **options)


def bound_to(client: Client, result: Any) -> Any:
    """Tie a lazy result to its client, as another scheduler would not find its futures."""
    if not isinstance(result, da.Array):
        return result
    with suppress(ValueError):  # There is no default client.
        if get_client() is client:
            return result
    bound = BoundArray(result.dask, result.name, result.chunks, dtype=result.dtype)
    bound._client = client
    return bound
