"""A cluster on the loopback address, and what watches its workers. They import this file too."""

import contextlib
import importlib
import os
import signal
import time
import tracemalloc

from distributed import Client, LocalCluster, WorkerPlugin

MEMORY_LIMIT = 900_000_000


@contextlib.contextmanager
def local_client(num_workers, folder):
    # Each address is spelt out, as the dashboard's default listens on every interface.
    cluster = LocalCluster(
        n_workers=num_workers,
        threads_per_worker=1,
        processes=True,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        memory_limit=MEMORY_LIMIT,
        local_directory=str(folder),
    )
    with cluster, Client(cluster) as client:
        client.run(_import_package)
        yield client


def _import_package():
    importlib.import_module("tg_rsf.distributed")


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)


def on_workers(client, function):
    return list(client.run(lambda dask_worker: function(dask_worker)).values())


def is_empty(client):
    """Whether no worker holds a result or runs a task, and the scheduler knows of none."""
    busy = on_workers(client, lambda w: len(w.data) + len(w.state.tasks) + len(w.active_keys))
    return not any(busy) and not client.cluster.scheduler.tasks


@contextlib.contextmanager
def watching(client, plugin):
    client.register_plugin(plugin, name="watch")
    try:
        yield
    finally:
        client.unregister_worker_plugin("watch")


class DieAt(WorkerPlugin):
    """The first worker to reach its `count`-th task of this name ends itself without warning."""

    def __init__(self, name, count, marker):
        self.task_name, self.left, self.marker = name, count, marker

    def transition(self, key, start, finish, **_):
        if finish == "executing" and self.task_name in str(key):
            self.left -= 1
            if self.left == 0:
                with contextlib.suppress(FileExistsError):
                    self.marker.touch(exist_ok=False)
                    os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))


class PeakMemory(WorkerPlugin):
    """The most bytes that one task took, in inputs and allocations. For one worker's one thread."""

    def setup(self, worker):
        self.worker, self.peak, self.baseline = worker, 0, 0
        tracemalloc.start()
        execute = worker.executors["default"].submit

        def measured(function, *arguments, **options):
            def call():
                tracemalloc.reset_peak()
                before = tracemalloc.get_traced_memory()[0]
                (task,) = worker.state.all_running_tasks
                inputs = sum(dependency.get_nbytes() for dependency in task.dependencies)
                result = function(*arguments, **options)
                self.peak = max(self.peak, inputs + tracemalloc.get_traced_memory()[1] - before)
                return result

            return execute(call)

        worker.executors["default"].submit = measured

    def teardown(self, worker):
        del worker.executors["default"].submit
        tracemalloc.stop()
