"""Warnings, advice, the progress bar and the memory guard."""

import io
import multiprocessing
import subprocess
import sys
import textwrap
import warnings

import pytest
import torch
from reference import dense_smooth, gaussian, grid_edges, path_edges
from sklearn.neighbors import kneighbors_graph
from torch_geometric.data import Data
from torch_geometric.utils import to_undirected

import tg_rsf
from tg_rsf._runtime import executor, memory, progress
from tg_rsf.nn import RSFLabelPropagation, RSFPropagate
from tg_rsf.transforms import RSFSparsify

PATH = to_undirected(path_edges(6))


@pytest.mark.parametrize("large", [False, True])
def test_warnings_point_at_the_callers_line_and_obey_filters(monkeypatch, large):
    if large:
        monkeypatch.setattr("tg_rsf._runtime.executor.LEAST_SIZE_FOR_BACKGROUND", 0)
    transform, data = RSFSparsify(keep=0.1), Data(edge_index=PATH, num_nodes=6)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("default")
        for _ in range(2):
            line, _ = sys._getframe().f_lineno, transform(data)
        assert [(warning.filename, warning.lineno) for warning in heard] == [(__file__, line)]
        warnings.filterwarnings("error", module=__name__)
        with pytest.raises(UserWarning):
            transform(data)


def test_the_advice_on_one_way_edges_gives_each_case_its_answer():
    points = gaussian(12, 2)
    nearest = kneighbors_graph(points, 3)
    cases = r"stored once.*sampled subgraph.*users and items.*kneighbors_graph: pass its transpose"
    with pytest.raises(ValueError, match=cases):
        tg_rsf.exact(points, nearest)
    smoothed = tg_rsf.exact(points, nearest.T, q=1.0, directed=True)
    torch.testing.assert_close(4 * smoothed, points + torch.from_numpy(nearest @ smoothed.numpy()))


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = RSFPropagate(alpha=0.1)

    def forward(self, x, edge_index):
        return self.layer(x, edge_index)


def smooth_it(x, edge_index):
    return tg_rsf.smooth(x, edge_index)


def test_torchscript_names_its_successor():
    x, labels = gaussian(6, 2), RSFLabelPropagation()
    for call in (
        lambda: torch.jit.script(Model()),
        lambda: torch.jit.script(labels),
        lambda: torch.jit.script(smooth_it),
        lambda: torch.jit.trace(Model(), (x, PATH)),
        lambda: torch.jit.trace(smooth_it, (x, PATH)),
        lambda: torch.jit.trace(lambda y: labels.predict(y, PATH), torch.arange(6)),
    ):
        with pytest.raises(RuntimeError, match=r"torch\.export"):
            call()
    torch.testing.assert_close(tg_rsf.exact(x, PATH), dense_smooth(x, PATH))


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_the_bar_waits_can_be_turned_off_and_needs_a_terminal(monkeypatch):
    def shows_bar(stream=Terminal, **options):
        monkeypatch.setattr(sys, "stderr", stream())
        tg_rsf.smooth(gaussian(100), grid_edges(10), directed=False, **options)
        return "\rtg_rsf" in (sys.stderr.getvalue() if sys.stderr else "")

    # The notice that kernels compile would look like a bar, so they are compiled first.
    shows_bar()
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 1e9)
    assert not shows_bar()
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0.0)
    assert shows_bar()
    assert shows_bar(tol=1e-3)
    assert not shows_bar(progress=False)
    assert not shows_bar(io.StringIO)
    assert not shows_bar(lambda: None)


@pytest.mark.parametrize(("stream", "notices"), [(Terminal, 2), (io.StringIO, 1)])
def test_a_terminal_hears_of_each_compilation_and_a_log_of_one(monkeypatch, stream, notices):
    numba = pytest.importorskip("numba")
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress._COMPILATION, "announced", False)

    def compile_something(shown):
        def job(running):
            running.progress._start -= 60
            callee = numba.njit(lambda: 1)
            numba.njit(lambda: callee())()
            running.progress.advance()

        executor.run_job(job, 0, shown)
        return sys.stderr.getvalue()

    assert compile_something(False) == ""
    compile_something(True)
    notice = "tg_rsf: compiling kernels, which later runs will reuse."
    assert compile_something(True).count(notice) == notices
    assert not sys.stderr.getvalue().replace(notice, "").strip()


@pytest.mark.skipif("spawn" not in multiprocessing.get_all_start_methods(), reason="cannot spawn")
def test_the_bar_leaves_no_thread_and_fixes_no_start_method():
    script = f"""
        import multiprocessing, runpy, sys, threading
        module = runpy.run_path({progress.__file__!r})
        sys.stderr.isatty = lambda: True
        bar = module["Progress"](True)
        bar._start -= 60
        bar.advance()
        bar.close()
        assert threading.active_count() == 1
        multiprocessing.set_start_method("spawn")
    """
    done = subprocess.run([sys.executable, "-c", textwrap.dedent(script)], capture_output=True)
    assert done.returncode == 0, done.stderr
    assert b"tg_rsf: 1it" in done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="control groups are Linux's")
@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/jobs/one", {"jobs/one/memory.max": "max", "jobs/memory.max": 2**26}),
        ("0::/", {"memory.max": 2**26}),
        ("4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": 2**26}),
    ],
)
def test_the_memory_guard_reads_control_groups(monkeypatch, tmp_path, line, files):
    for name, content in {"own": f"3:cpu:/\n{line}", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    with pytest.raises(ValueError, match=r"0\.12 GiB, and this container or job may use 0\.06 GiB"):
        tg_rsf.Graph(PATH, num_nodes=2**20)
    assert tg_rsf.Graph(PATH, num_nodes=300_000).num_nodes == 300_000
