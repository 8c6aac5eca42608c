"""Run a job on threads, with a progress bar and an answer to Ctrl-C, and share out its rows.

The threads live for one call, so that a fork never inherits them. Kernels release the GIL, and each
takes a range of rows that is large enough to repay handing it over.
"""

import os
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import nullcontext
from itertools import pairwise
from typing import TypeVar

import numpy as np
import torch

from .arrays import Array
from .caller import thread_context
from .lanes import CACHE_LINE
from .progress import Progress, announcing_compilation

# From this many nodes and entries on, one kernel can outlast a user's patience with Ctrl-C.
LEAST_SIZE_FOR_BACKGROUND = 3_000_000
# A pass over fewer nodes is over before another thread could take it.
LEAST_NODES_FOR_THREADS = 8192

T = TypeVar("T")


def num_cores() -> int:
    """Return the number of cores that this process may use. Only Linux can restrict it so."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def ignoring_underflow() -> np.errstate:
    """Tiny values are meant to round to zero, whatever the user has given `np.seterr`."""
    return np.errstate(under="ignore")


def _submit(pool: ThreadPoolExecutor, job: Callable[[], T]) -> "Future[T]":
    """Run a job on another thread, with those of this thread's settings that it depends on.

    Only inference mode may write to the tensors that it made, and only the caller's stream is sure
    to see a GPU's tensors finished. Autocast and the default device stay behind, as a job names the
    precision and the device of all that it makes.
    """
    is_inference = torch.is_inference_mode_enabled()
    has_gradients = torch.is_grad_enabled()
    stream = torch.cuda.current_stream() if torch.cuda.is_initialized() else None

    def run() -> T:
        with (
            torch.inference_mode(is_inference),
            torch.set_grad_enabled(has_gradients),
            torch.cuda.stream(stream) if stream else nullcontext(),
        ):
            return job()

    return pool.submit(thread_context().run, run)


class Executor:
    """The threads of one job, its progress, and the flag that ends it early."""

    def __init__(self, size: int = 1, progress: bool = False) -> None:
        self.size = size
        self.progress = Progress(progress)
        self._cancelled = [False]  # A list, so that `serial` executors can share the flag.
        self._pool: ThreadPoolExecutor | None = None

    def serial(self) -> "Executor":
        """Return an executor with no threads, for work that already runs on one of ours."""
        if self.size == 1:
            return self
        member = Executor()
        member.progress = self.progress
        member._cancelled = self._cancelled
        return member

    def for_size(self, num_nodes: int) -> "Executor":
        """Return the executor for tasks of one pass over the nodes: serial, if they are few."""
        return self if num_nodes >= LEAST_NODES_FOR_THREADS else self.serial()

    def check(self) -> None:
        """Raise if the job has been given up, as after Ctrl-C."""
        if self._cancelled[0]:
            raise CancelledError

    def each(self, function: Callable[[T], None], items: Iterable[T]) -> None:
        """Call `function` on every item, and wait."""
        if self.size == 1:
            for item in items:
                self.check()
                function(item)
            return
        pending = list(items)
        queue = iter(pending)

        def work() -> None:
            for item in queue:
                self.check()
                function(item)

        helpers: list[Future[None]] = []
        if len(pending) > 1:
            self._pool = self._pool or ThreadPoolExecutor(self.size - 1, "tg_rsf")
            helpers = [_submit(self._pool, work) for _ in range(min(self.size, len(pending)) - 1)]
        work()
        for helper in helpers:
            helper.result()

    def over(self, function: Callable[[int, int], T], ranges: "Ranges") -> list[T]:
        """Call `function` on the start and the stop of every range, and return the results."""
        if len(ranges) == 1:
            self.check()
            return [function(*ranges[0])]
        results: dict[int, T] = {}
        self.each(lambda k: results.update({k: function(*ranges[k])}), range(len(ranges)))
        return [results[k] for k in range(len(ranges))]

    def over_rows(self, function: Callable[[int, int], T], indptr: Array) -> list[T]:
        """The same for ranges of a sparse matrix's rows."""
        return self.over(function, cut_by_entries(indptr, 0, indptr.size - 1, 0, self.size))

    def dismiss(self) -> None:
        """End the job's threads and its progress bar. A kernel that still runs stops at its end."""
        self._cancelled[0] = True
        self.progress.close()
        if self._pool is not None:
            self._pool.shutdown(wait=False)


SERIAL = Executor()
"""For work that is too small, or too rare, to be worth threads."""


def run_job(
    job: Callable[[Executor], T], size: int, progress: bool = False, total: int | None = None
) -> T:
    """Run a job on a graph of `size` nodes and edges, with torch's number of threads.

    Every entry point runs its kernels through here, which gives it threads, a progress bar and
    Ctrl-C. Python sees Ctrl-C only between kernels. So a large job runs on another thread, which
    an interrupt leaves behind to finish its kernel and notice that it was dismissed.

    `total` is the length of the progress bar, which the job may also set itself.
    """
    # Threads without a core of their own would only take one from those that work.
    executor = Executor(min(torch.get_num_threads(), num_cores()), progress)
    executor.progress.total = total
    try:
        with announcing_compilation(progress), ignoring_underflow():
            if size < LEAST_SIZE_FOR_BACKGROUND:
                return job(executor)
            leader = ThreadPoolExecutor(1, "tg_rsf")
            outcome = _submit(leader, lambda: job(executor))
        leader.shutdown(wait=False)
        # Windows does not interrupt a wait that has no timeout.
        while not wait([outcome], timeout=0.05).done:
            pass
        return outcome.result()
    finally:
        executor.dismiss()


# --- Ranges of rows for the threads -------------------------------------------------------------

# Handing a piece of work to a running thread takes about as long as reading this many bytes.
BYTES_PER_PIECE = 8 << 20
# Rows differ in cost and cores in speed, so a thread that finishes early should find more work.
PIECES_PER_THREAD = 4
# In a product, a row costs about as much as this many entries.
ROW_COST = 4

Ranges = list[tuple[int, int]]


def _num_pieces(entries: int, row_bytes: int, threads: int) -> int:
    # Narrow rows are read faster, but an entry has a cost of its own too.
    most = entries * (CACHE_LINE + row_bytes) // BYTES_PER_PIECE
    if most < threads:
        return max(most, 1)
    return threads * min(max(most // (4 * threads), 1), PIECES_PER_THREAD)


def cut_by_entries(indptr: Array, first: int, end: int, row_bytes: int, threads: int) -> Ranges:
    """Cut the rows from `first` to `end` into ranges that cost a product about the same."""
    if threads == 1:
        return [(first, end)]
    entries = int(indptr[end]) - int(indptr[first]) + ROW_COST * (end - first)
    count = _num_pieces(entries, row_bytes, threads)
    if count == 1:
        return [(first, end)]
    # Cuts fall on a sample of the rows. NumPy 1 on Windows would count in 32 bits, and overflow.
    samples = first + np.arange(128 * count + 1, dtype=np.int64) * (end - first) // (128 * count)
    cost = indptr[samples] + ROW_COST * samples
    inner = cost[0] + np.arange(1, count, dtype=np.int64) * entries // count
    return list(pairwise([first, *samples[np.searchsorted(cost, inner)].tolist(), end]))


def cut_evenly(size: int, row_bytes: int, threads: int) -> Ranges:
    """Cut the rows into ranges of equal length, for a pass that reads and writes panels."""
    if threads == 1:
        return [(0, size)]
    count = _num_pieces(2 * size, row_bytes, threads)
    return list(pairwise([size * k // count for k in range(count + 1)]))
