"""Writers that are really killed, or whose writes the system really refuses."""

import errno
import multiprocessing
import os
import platform
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from reference import gaussian, random_graph

from tg_rsf import Graph, precompute
from tg_rsf._jobs.precompute.results import Result
from tg_rsf._problem import saved
from tg_rsf._runtime.files import LOCK

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="forks"),
    pytest.mark.filterwarnings("ignore:This process .* is multi-threaded"),
]

EDGES, X = random_graph(300, 900), gaussian(300, 4).numpy()


def exit_code(job):
    child = multiprocessing.get_context("fork").Process(target=job)
    child.start()
    child.join()
    return child.exitcode


def killed_after(count, owner, name, job):
    """Run the job in a process that ends itself after so many calls of a function."""
    real, calls = getattr(owner, name), []

    def count_down(*arguments):
        calls.append(real(*arguments))
        if len(calls) == count:
            os.kill(os.getpid(), signal.SIGKILL)

    assert exit_code(lambda: (setattr(owner, name, count_down), job())) == -signal.SIGKILL


def test_a_kill_spares_the_older_file_and_the_next_call_clears_up(tmp_path, monkeypatch):
    out, graph = tmp_path / "z.npy", Graph(*EDGES)
    older = precompute(X, graph, hops=1, out=out).copy()
    killed_after(1, Result, "store", lambda: precompute(X, graph, hops=2, out=out))
    assert np.array_equal(np.load(out), older)
    assert len(list(tmp_path.glob("*.partial"))) == 1
    # The next call runs on another machine, and a name that merely looks like a draft's stays.
    monkeypatch.setattr(platform, "node", lambda: "another machine")
    mine = tmp_path / "z.npy.20240131-20240201.partial"
    mine.mkdir()
    (mine / "newer.npy").touch()
    precompute(X, graph, hops=2, out=out)
    assert set(tmp_path.iterdir()) == {out, mine}


def test_a_disk_without_locks_can_be_written_and_keeps_its_drafts(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    out, graph = tmp_path / "z.npy", Graph(*EDGES)
    killed_after(1, Result, "store", lambda: precompute(X, graph, hops=2, out=out))
    monkeypatch.setattr("filelock.FileLock.acquire", refuse)
    assert np.array_equal(precompute(X, graph, hops=0, out=out), X)
    assert len(list(tmp_path.glob("*.partial"))) == 1
    for _ in range(2):
        graph.save(tmp_path / "graph")
    assert Graph.load(tmp_path / "graph").num_nodes == 300


@pytest.mark.parametrize(
    ("before", "step"),
    [
        ("nothing", "sync"),
        ("an empty folder", "sync"),
        ("an empty folder", "replace"),
        ("a graph", "sync"),
        ("a graph", "replace"),
    ],
)
def test_a_kill_while_saving(tmp_path, before, step):
    folder, graph = tmp_path / "graph", Graph(*EDGES)
    if before != "nothing":
        folder.mkdir()
    if before == "a graph":
        Graph([[0], [1]], directed=True).save(folder)
    killed_after(7, saved if step == "sync" else Path, step, lambda: graph.save(folder))
    if before == "a graph":
        assert Graph.load(folder).num_nodes == 2
    else:
        assert folder.exists() == (before != "nothing")
        with pytest.raises(FileNotFoundError, match="no saved graph"):
            Graph.load(folder)
    graph.save(folder)
    assert Graph.load(folder).num_nodes == 300
    assert len([file for file in tmp_path.rglob("*") if file.name != LOCK]) == 9


def test_what_a_kill_leaves_of_the_older_graph_is_cleared_up(tmp_path):
    folder = tmp_path / "graph"
    Graph([[0], [1]], directed=True).save(folder)
    killed_after(8, Path, "replace", lambda: Graph(*EDGES).save(folder))
    assert Graph.load(folder).num_nodes == 300
    assert len(list(folder.glob("*.npy"))) == 14
    Graph(*EDGES).save(folder)
    assert len(list(folder.rglob("*.npy"))) == 7


@pytest.mark.parametrize("writer", ["precompute", "from_chunks", "save"])
def test_a_disk_that_fills_up_changes_nothing(tmp_path, writer):
    resource, graph = pytest.importorskip("resource"), Graph(*EDGES)
    job = {
        "precompute": lambda: precompute(X, graph, hops=1, out=tmp_path / "z.npy"),
        "from_chunks": lambda: Graph.from_chunks([EDGES], num_nodes=300, path=tmp_path / "graph"),
        "save": lambda: graph.save(tmp_path / "graph"),
    }[writer]

    def contents():
        return {file: file.is_file() and file.read_bytes() for file in tmp_path.rglob("*")}

    def with_little_room():
        # The free space looks ample, and then a write fails half-way, as on a shared disk.
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
        try:
            job()
        except OSError as error:
            if f"found no room on the disk of '{tmp_path}" in str(error) and "Free" in str(error):
                os._exit(errno.ENOSPC)

    job()
    before = contents()
    assert exit_code(with_little_room) == errno.ENOSPC
    assert contents() == before
