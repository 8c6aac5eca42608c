"""Threads that live for one call, so that a fork never inherits them."""

from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np
import torch

from . import tuning
from .caller import thread_context
from .progress import Progress, announcing_compilation

T = TypeVar("T")


def ignoring_underflow() -> np.errstate:
    """Tiny values are meant to round to zero, whatever the user has given `np.seterr`."""
    return np.errstate(under="ignore")


def _submit(pool: ThreadPoolExecutor, job: Callable[[], T]) -> "Future[T]":
    return pool.submit(thread_context().run, job)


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
        member.progress, member._cancelled = self.progress, self._cancelled
        return member

    def for_size(self, num_nodes: int) -> "Executor":
        """Return the executor for tasks of one pass over the nodes: serial, if they are few."""
        return self if num_nodes >= tuning.LEAST_NODES_FOR_THREADS else self.serial()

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

    def dismiss(self) -> None:
        """End the job's threads and its progress bar. A kernel that still runs stops at its end."""
        self._cancelled[0] = True
        self.progress.close()
        if self._pool is not None:
            self._pool.shutdown(wait=False)


def run_job(
    job: Callable[[Executor], T], size: int, progress: bool = False, total: int | None = None
) -> T:
    """Run a job on a graph of `size` nodes and edges, with torch's number of threads.

    Every entry point runs its kernels through here, which gives it threads, a progress bar and
    Ctrl-C. Python sees Ctrl-C only between kernels. So a large job runs on another thread, which
    an interrupt leaves behind to finish its kernel and notice that it was dismissed.

    `total` is the length of the progress bar, which the job may also set itself.
    """
    executor = Executor(torch.get_num_threads(), progress)
    executor.progress.total = total
    try:
        with announcing_compilation(progress), ignoring_underflow():
            if size < tuning.LEAST_SIZE_FOR_BACKGROUND:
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
