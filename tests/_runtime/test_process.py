"""Threads, forks, interrupts, limits and installs."""

import os
import shutil
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from reference import gaussian, grid_edges
from torch_geometric.data import Data
from torch_geometric.datasets import FakeDataset
from torch_geometric.loader import DataLoader

import tg_rsf

posix_only = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals and limits")


def run_python(source, **options):
    command = [sys.executable, "-c", textwrap.dedent(source)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_python_threads_share_a_graph(threads):
    threads(2)
    graph, x = tg_rsf.Graph(grid_edges(150), directed=False), gaussian(22_500, 40)

    def smooth(k):
        return tg_rsf.smooth(x, graph, q=1 + k % 3, seed=k)

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(smooth, range(12)))
    assert all(torch.equal(result, smooth(k)) for k, result in enumerate(found))


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_loader_workers_after_use_in_the_parent(threads, method):
    if method not in torch.multiprocessing.get_all_start_methods():
        pytest.skip(f"this system cannot {method}")
    threads(2)
    transform = tg_rsf.transforms.RSFPropagate(seed=0, directed=False)
    dataset = FakeDataset(transform=transform)
    graphs = [Data(x=gaussian(22_500, 40, seed=k), edge_index=grid_edges(150)) for k in range(2)]
    dataset.data, dataset.slices = dataset.collate(graphs)
    expected = [data.x for data in dataset]
    loader = DataLoader(dataset, num_workers=1, multiprocessing_context=method, timeout=120)
    assert all(torch.equal(batch.x, x) for batch, x in zip(loader, expected, strict=True))


@posix_only
def test_ctrl_c_limits_and_global_settings():
    """In one fresh process, whose memory is capped. Each interrupted call would last hours."""
    run_python("""
        import os, resource, signal, sys, threading, time
        import numba, numpy as np, pytest, torch, torch_geometric

        def settings():
            return (
                torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled(),
                torch.get_rng_state().tolist(), np.geterr(), np.random.get_state()[1].tolist(),
                {k: v for k, v in vars(numba.config).items() if k.isupper()}, dict(os.environ),
                signal.getsignal(signal.SIGINT),
            )

        signal.signal(signal.SIGINT, signal.default_int_handler)
        before = settings()
        import tg_rsf
        assert not {"dask", "matplotlib"} & set(sys.modules)

        for size in (1000, 1_100_000):
            ids, x = torch.arange(size), torch.linspace(0, 1, size)
            graph = tg_rsf.Graph(torch.stack([ids[:-1], ids[1:]]), directed=False)
            expected = tg_rsf.smooth(x, graph, seed=0)
            threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
            with pytest.raises(KeyboardInterrupt):
                tg_rsf.smooth(x, graph, num_forests=10**7, seed=0)
            assert torch.equal(tg_rsf.smooth(x, graph, seed=0), expected)
        while threading.active_count() > 1:
            time.sleep(0.01)
        assert settings() == before

        in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**28,) * 2)
        huge, pair = torch.tensor([[0], [10**12]]), torch.tensor([[0, 1], [1, 0]])
        labels = tg_rsf.nn.RSFLabelPropagation()
        for call, message in [
            (lambda: tg_rsf.Graph(huge), "'edge_index' holds the id 1000000000000.*limit"),
            (lambda: tg_rsf.sample_forests(huge, q=1), "'edge_index' holds the id"),
            (lambda: tg_rsf.Graph(pair, num_nodes=10**12), "'num_nodes' is 1000000000000"),
            (lambda: tg_rsf.sample_forests(graph, q=1, num_forests=10**7), "GiB.*'num_forests'"),
            (lambda: labels(torch.tensor([0, 10**9]), pair), "'y' holds the class 1000000000"),
            (lambda: labels(torch.tensor([0]), pair, huge[1]), "'mask' holds the id"),
            (lambda: tg_rsf.sample_forests(graph, q=1, num_forests=32), "'ulimit' leaves"),
            (lambda: labels(ids % 999_999, graph), "classes of 'y' would take .* GiB"),
        ]:
            with pytest.raises(ValueError, match=message):
                call()
    """)


def test_an_install_with_no_writable_cache_folder(tmp_path):
    # Files stand where the folders would go, which stops root too.
    package = tmp_path / "tg_rsf"
    shutil.copytree(
        Path(tg_rsf.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    folders = {file.parent / "__pycache__" for file in package.rglob("*.py")}
    for blocked in (*folders, tmp_path / "home"):
        blocked.touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "home"))
    output = run_python(
        "import tg_rsf; print(tg_rsf.__file__, tg_rsf.Graph([[0, 1], [1, 0]]))",
        cwd=tmp_path,
        env={**os.environ, **homes},
    )
    assert str(package) in output
    assert "num_edges=2" in output
    assert not list(tmp_path.rglob("*.nbi"))
