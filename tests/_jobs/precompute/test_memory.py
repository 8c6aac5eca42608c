"""`memory` is a promise, from the least that a refusal names upwards."""

import re
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import torch
from reference import gaussian, grid_edges, random_graph, relative_error

import tg_rsf
from tg_rsf import Graph, precompute
from tg_rsf._jobs.precompute import arrays
from tg_rsf._runtime import memory as limits

RESERVE = 1 << 19


@pytest.fixture(autouse=True)
def _small_reserve(monkeypatch):
    """The usual reserve would hide all that graphs of this size take."""
    monkeypatch.setattr(limits, "RESERVED_BYTES", RESERVE)
    monkeypatch.setattr(arrays, "VALUES_PER_RUN", 1 << 13)


def least_named(job, memory=1):
    with pytest.raises(ValueError, match="too little") as refusal:
        job(memory=memory)
    return int(re.search(r"at least memory=([\d_]+)", str(refusal.value))[1])


def traced(job, memory):
    """Return the result and the peak of NumPy and numba, which make all the large arrays."""
    job(memory=memory)  # Compiling would be traced too.
    tracemalloc.start()
    try:
        return job(memory=memory), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def saved(kind, size, folder):
    edges = {
        "weighted": lambda: random_graph(size, 6 * size),
        "directed": lambda: random_graph(size, 6 * size, directed=True),
        "grid": lambda: (grid_edges(int(size**0.5)), None),
        "many components": lambda: random_graph(size, size // 8),
    }[kind]()
    Graph(*edges, size, kind == "directed").save(folder / "graph")
    return folder / "graph"


@pytest.mark.parametrize(
    ("kind", "size", "options"),
    [
        ("weighted", 10_000, {"alpha": 0.1}),
        ("weighted", 40_000, {"alpha": 0.1}),
        ("weighted", 20_000, {"alpha": 0.1, "tol": 1e-3}),
        ("weighted", 20_000, {"t": 2.0}),
        ("directed", 20_000, {"alpha": 0.2}),
        ("directed", 20_000, {"hops": 2}),
        ("grid", 22_500, {"q": 0.5}),
        ("many components", 20_000, {"q": 5.0}),
    ],
)
@pytest.mark.parametrize("nodes", [None, [9, 4, 77]], ids=["all", "few"])
def test_the_peak_is_within_memory(tmp_path, kind, size, options, nodes):
    folder, x = saved(kind, size, tmp_path), gaussian(size, 20).float()
    np.save(tmp_path / "x.npy", x)

    def job(memory):
        files = {"x": tmp_path / "x.npy", "out": tmp_path / "z.npy"}
        return precompute(**files, edge_index=folder, nodes=nodes, memory=memory, seed=0, **options)

    is_exact = "t" in options or "hops" in options
    function = tg_rsf.diffuse if is_exact else tg_rsf.smooth
    truth = function(x, Graph.load(folder), **options | ({} if is_exact else {"tol": 1e-4}))
    least = least_named(job)
    assert least_named(job, least - 1) == least
    for memory in least, 2 * least, 6 * least:
        result, peak = traced(job, memory)
        assert peak <= memory
        assert relative_error(torch.tensor(result), truth[nodes or slice(None)]) < 0.02


def test_few_columns_at_once_leave_the_rows_to_the_threads(tmp_path, caplog):
    folder, x = saved("weighted", 20_000, tmp_path), gaussian(20_000)
    for per_node, preconditioner in (300, "polynomial"), (600, "sweeps"):
        with caplog.at_level("DEBUG", "tg_rsf"):
            precompute(x, folder, alpha=0.1, memory=RESERVE + per_node * 20_000)
        assert f"{preconditioner} preconditioner" in caplog.messages[-1]


@pytest.mark.parametrize("form", ["edge list", "SciPy", "torch"])
def test_the_peak_includes_building_the_graph(tmp_path, monkeypatch, form):
    monkeypatch.setattr(limits, "RESERVED_BYTES", 4 << 20)
    size, x = 10_000, gaussian(10_000, 4)
    index, weight = random_graph(size, 200_000)
    matrix = scipy.sparse.csr_array((weight.numpy(), tuple(index.numpy())), (size, size))
    adj_t = torch.sparse_coo_tensor(index.flip(0), weight, (size, size), check_invariants=True)
    edges = {"SciPy": (matrix,), "torch": (adj_t,)}.get(form, (index, weight))

    def job(memory):
        return precompute(x, *edges, hops=1, out=tmp_path / "z.npy", memory=memory)

    for memory in (least := least_named(job)), 10 * least:
        result, peak = traced(job, memory)
        assert peak <= memory
        torch.testing.assert_close(torch.tensor(result), tg_rsf.diffuse(x, index, weight, hops=1))


@pytest.mark.parametrize("options", [{}, {"tol": 1e-6}], ids=["default", "tol"])
def test_a_hard_system_is_solved_in_the_memory_that_it_asks_for(options):
    graph, x = Graph(grid_edges(100), directed=False), gaussian(10_000, 3)
    q = 1.0 * (torch.arange(10_000) == 0)

    def job(memory):
        return precompute(x + 1, graph, q=q, memory=memory, seed=0, **options)

    memory = least_named(job)
    result, peak = traced(job, memory)
    assert peak <= memory
    assert relative_error(result, (x[0] + 1).expand_as(x)) < 0.01


def path_with_cliques(size):
    """Ten cliques on a path, whose weights span six decades."""
    cliques = [torch.combinations(k * size // 10 + torch.arange(20)).T for k in range(10)]
    edges = torch.cat([torch.arange(size).unfold(0, 2, 1).T, *cliques], dim=1)
    return edges, 10 ** (6 * torch.rand(edges.size(1), dtype=torch.float64) - 3)


def bare_least(job):
    """Return the least that is not refused at once, which an easy system would get by with."""
    with pytest.raises(ValueError, match="too little") as refusal:
        job(memory=1)
    return int(re.search(r"([\d_]+) is enough", str(refusal.value))[1])


@pytest.mark.parametrize("form", ["Graph", "edge list"])
@pytest.mark.parametrize("options", [{}, {"tol": 1e-4}], ids=["default", "tol"])
def test_one_refusal_names_a_value_that_works(form, options):
    edges, x = grid_edges(60), gaussian(3600, 2)
    edges = torch.cat([edges, edges.flip(0)], dim=1)
    weights = gaussian(edges.size(1)).exp()
    graph = (Graph(edges, weights, directed=True),) if form == "Graph" else (edges, weights)

    def job(memory):
        return precompute(x, *graph, q=1e-4, directed=True, memory=memory, seed=0, **options)

    # A refusal may also come late, once the set-up has shown how hard the system is.
    memory = least_named(job)
    assert least_named(job, bare_least(job)) == memory
    result, peak = traced(job, memory)
    assert peak <= memory
    assert relative_error(result, tg_rsf.exact(x, *graph, q=1e-4, directed=True)) < 0.03


@pytest.mark.parametrize("options", [{}, {"tol": 1e-4}], ids=["default", "tol"])
def test_a_hard_system_asks_for_its_factorisation_and_does_not_crawl(caplog, options):
    graph, x = Graph(*path_with_cliques(3000), directed=False), gaussian(3000, 2)

    def job(memory):
        return precompute(x, graph, q=1e-6, memory=memory, seed=0, **options)

    memory = least_named(job, int(1.3 * bare_least(job)))
    with caplog.at_level("DEBUG", "tg_rsf"):
        assert relative_error(job(memory), tg_rsf.exact(x, graph, q=1e-6)) < 0.03
    assert "factor preconditioner" in caplog.messages[0]


def test_long_walks_that_need_no_factorisation_are_spared():
    graph, x = Graph(grid_edges(60), directed=False), gaussian(3600, 2)

    def job(memory):
        return precompute(x, graph, alpha=0.005, memory=memory, seed=0)

    assert relative_error(job(bare_least(job)), tg_rsf.exact(x, graph, alpha=0.005)) < 0.03


def test_the_peak_includes_the_chunks_of_a_dask_array(tmp_path):
    da, folder = pytest.importorskip("dask.array"), saved("weighted", 10_000, tmp_path)
    x = 2 * da.random.default_rng(0).random((10_000, 128), chunks=(5000, 128))

    def job(memory):
        return precompute(x, folder, hops=1, out=tmp_path / "z.npy", memory=memory)

    result, peak = traced(job, memory := least_named(job))
    assert peak <= memory
    truth = tg_rsf.diffuse(x.compute(), Graph.load(folder), hops=1)
    torch.testing.assert_close(torch.tensor(result), truth)


@pytest.mark.parametrize("role", ["x", "out"])
def test_a_sharded_zarr_array_is_charged_for_what_it_holds(tmp_path, role):
    zarr = pytest.importorskip("zarr", minversion="3")
    graph, x = Graph.load(saved("weighted", 10_000, tmp_path)), gaussian(10_000, 16).numpy()
    layout = {"shape": x.shape, "dtype": x.dtype, "chunks": (500, 16), "shards": (2500, 16)}
    stored = zarr.create_array(tmp_path / "x", **layout)
    stored[:] = x
    plain = {"x": x, "out": np.empty_like(x)}

    def job(memory, places=plain | {role: stored}):
        return precompute(edge_index=graph, hops=1, memory=memory, **places)

    memory, shard = least_named(job), 2500 * 16 * 8
    charge = memory - least_named(lambda memory: job(memory, plain))
    assert charge <= (2 * shard if role == "x" else 5 * shard)
    result, peak = traced(job, memory)
    assert peak <= memory
    assert np.allclose(result[:], tg_rsf.diffuse(x, graph, hops=1))


UNDER_A_LIMIT = """
import resource, numpy as np, psutil, tg_rsf
size, memory = 300_000, 100_000_000
np.lib.format.open_memmap("x.npy", "w+", np.float16, (size, 64))[::2] = 1

def job():
    chunks = (random.integers(size, size=(2, 100_000)) for _ in range(15))
    options = {"num_nodes": size, "directed": False, "path": "graph", "memory": memory}
    graph = tg_rsf.Graph.from_chunks(chunks, **options)
    return graph, tg_rsf.precompute("x.npy", graph, q=2, out="z.npy", memory=memory)[::999]

random = np.random.default_rng(0)
truth = tg_rsf.smooth(1.0 - np.arange(size) % 2, job()[0], q=2, tol=1e-4)[::999, None].numpy()
random = np.random.default_rng(0)
limit = psutil.Process().memory_info().data + memory
resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
graph, rows = job()
assert np.abs(rows - truth).max() < 0.05
try:
    tg_rsf.smooth(np.load("x.npy", mmap_mode="r"), graph, q=2)
except (MemoryError, RuntimeError, ValueError):
    print("smooth does not fit")
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on a process's own data")
def test_it_runs_under_a_matching_ulimit(tmp_path):
    command = [sys.executable, "-c", UNDER_A_LIMIT]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert "smooth does not fit" in done.stdout, done.stderr
