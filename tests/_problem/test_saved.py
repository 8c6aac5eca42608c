"""Saved graphs. Run this file to store today's format under a new name. Never replace one."""

import errno
import gc
import json
import multiprocessing
import pickle
import shutil
import stat
import sys
import threading
import traceback
from collections import namedtuple
from dataclasses import replace
from functools import partial
from multiprocessing.reduction import ForkingPickler
from pathlib import Path

import numpy as np
import pytest
import torch
from reference import dense_smooth, gaussian, grid_edges, random_graph, relative_error
from torch_geometric.data import Data
from torch_geometric.utils import scatter

import tg_rsf
from tg_rsf import Graph
from tg_rsf._problem import csr, saved
from tg_rsf._runtime.files import LOCK
from tg_rsf.loader import RSFLoader

STORED = Path(__file__).parents[1] / "stored"
# The stored graphs have these edges, with a repeat and a loop. Node 5 has none.
EDGES = torch.tensor([[0, 1, 2, 2, 3, 0, 4], [1, 2, 0, 3, 3, 1, 2]])
WEIGHTS = torch.tensor([1.0, 2.0, 0.5, 4.0, 3.0, 1.0, 0.25], dtype=torch.float64)
IDS = ["zoë", "ann", "17", "", "bob", "eve"]


@pytest.fixture
def folder(tmp_path):
    Graph(*random_graph(300, 900)).save(tmp_path / "graph")
    return tmp_path / "graph"


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_loaded_graph_gives_the_same_results(tmp_path, directed, weighted):
    graph = Graph(*random_graph(300, 900, 0, directed, weighted), 310, directed)
    graph.save(tmp_path / "graph")
    loaded, x = Graph.load(str(tmp_path / "graph")), gaussian(310, 3)
    assert repr(loaded) == repr(graph)
    assert torch.equal(tg_rsf.smooth(x, loaded, seed=0), tg_rsf.smooth(x, graph, seed=0))


def _uses(graph):
    x, known = gaussian(graph.num_nodes, 2), torch.arange(graph.num_nodes) % 7 == 0
    yield tg_rsf.smooth(x, graph, alpha=0.1, seed=0)
    yield tg_rsf.exact(x, graph, q=1e-7)
    yield tg_rsf.diffuse(x, graph, hops=2)
    yield tg_rsf.interpolate(x, known, graph, fill_value=0.0, seed=0)
    yield tg_rsf.diagonal(graph, q=0.5, seed=0).value
    yield tg_rsf.pagerank(graph, sources=[0, 5], top_k=5)[1]
    yield tg_rsf.pagerank_scores(graph)
    if not graph.directed:
        yield tg_rsf.resistance(graph, q=0.5, seed=0).value
    yield tg_rsf.sample_rows(graph, nodes=[0, 5], seed=0).to_dense()


@pytest.mark.slow
@pytest.mark.parametrize("directed", [False, True])
def test_mapped_and_wide_offsets_serve_every_job(tmp_path, monkeypatch, directed, always_reduced):
    edges = random_graph(300, 1500, 0, directed)
    expected = list(_uses(Graph(*edges, directed=directed)))
    monkeypatch.setattr(csr, "offset_type", lambda _: np.int64)
    graph = Graph.from_chunks([edges], num_nodes=300, directed=directed, path=tmp_path / "graph")
    assert graph._topology.matrix.indptr.dtype == np.int64
    for value, truth in zip(_uses(Graph.load(tmp_path / "graph")), expected, strict=True):
        assert torch.equal(value, truth)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs sparse files")
@pytest.mark.parametrize("shift", [2**31 - 700, 2**32 - 700], ids=["unsigned", "wide"])
def test_rows_beyond_32_bit_offsets(tmp_path, shift):
    graph = Graph(grid_edges(20), directed=False)
    indptr, indices, weights = graph._topology.matrix
    far = np.lib.format.open_memmap(tmp_path / "far.npy", "w+", np.uint32, (shift + indices.size,))
    far[shift:] = indices
    offsets = indptr.astype(csr.offset_type(far.size)) + shift
    with (tmp_path / "far.npy").open("rb") as file:
        matrix = csr.Csr(offsets, saved.map_for_kernels(file), weights)
    moved, x = Graph._of(replace(graph._topology, matrix=matrix)), gaussian(400, 2)
    powers, exact = tg_rsf.diffuse(x, graph, hops=2), dense_smooth(x, grid_edges(20), alpha=0.1)
    cases = [({"hops": 2}, powers, 1e-9), ({"alpha": 0.1, "tol": 1e-6}, exact, 1e-6)]
    for options, truth, limit in *cases, ({"alpha": 0.1}, exact, 0.03):
        for nodes in None, [7]:
            value = tg_rsf.precompute(x, moved, nodes=nodes, seed=0, **options)
            assert relative_error(value, truth[nodes or slice(None)]) < limit


def test_degree_is_the_weight_that_enters():
    truth = scatter(WEIGHTS, EDGES[1], dim_size=6)
    graph = Graph(EDGES, WEIGHTS, 6, directed=True)
    assert torch.equal(graph.degree(), truth.float())
    assert torch.equal(graph.degree(torch.float64), truth)
    edge_index, weight = random_graph(400, 900)
    assert torch.allclose(
        Graph(edge_index, weight, 400).degree().double(),
        scatter(weight, edge_index[1], dim_size=400),
    )


@pytest.mark.parametrize("stored", sorted(STORED.glob("graph_*")), ids=lambda path: path.name)
def test_stored_graphs_load(stored):
    x, truth = gaussian(6, 2), dense_smooth(gaussian(6, 2), EDGES, WEIGHTS, True, alpha=0.2)
    assert relative_error(tg_rsf.exact(x, Graph.load(stored), alpha=0.2), truth) < 1e-9


def test_stored_ids_load():
    assert Graph.load(STORED / "graph_1").ids is None
    assert Graph.load(STORED / "graph_2").ids.tolist() == IDS


@pytest.mark.parametrize("size", [0, 3])
def test_a_graph_without_edges(tmp_path, size):
    Graph.from_chunks([], num_nodes=size, path=tmp_path / "graph")
    assert Graph.load(tmp_path / "graph").degree().tolist() == [0] * size


@pytest.mark.parametrize("harm", ["cut", "flip", "empty", "delete"])
def test_damage_to_any_file_is_refused(folder, harm):
    for file in folder.iterdir():
        whole = file.read_bytes()
        at = len(whole) * 2 // 3
        flipped = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
        file.write_bytes({"cut": whole[:-4], "flip": flipped}.get(harm, b""))
        if harm == "delete":
            file.unlink()
        with pytest.raises((ValueError, FileNotFoundError), match=file.name):
            Graph.load(folder)
        file.write_bytes(whole)
    Graph.load(folder)


EXTRAS = {
    "ids": np.array(["a", "é"]),
    "days": np.array([["2024-01-31"] * 2] * 3, "M8[D]").T,
    "none": np.empty(0, np.uint8),
    "one": np.array(2.5),
}


def test_extra_arrays_come_and_go_with_their_graph(folder):
    topology = Graph(EDGES, directed=True)._topology
    saved.save(topology, folder, EXTRAS)
    np.testing.assert_equal(saved.load_with_extras(folder)[1], EXTRAS)
    # A release that knows no extras must refuse the folder, and not drop them.
    assert json.loads((folder / "graph.json").read_text())["version"] == 2
    with pytest.raises(TypeError, match="no Python objects"):
        saved.save(topology, folder, {"ids": np.array([None])})
    (ids,) = folder.glob("ids-*")
    ids.write_bytes(ids.read_bytes().replace(b"a\0", b"b\0"))
    with pytest.raises(ValueError, match=ids.name):
        saved.load(folder)
    saved.save(topology, folder)
    assert saved.load_with_extras(folder)[1] == {}
    assert json.loads((folder / "graph.json").read_text())["version"] == 1
    assert len(contents(folder)) == 8


def test_the_manifest_is_checked(folder):
    manifest = json.loads((folder / "graph.json").read_text())
    for change, message in ({"version": 3}, "Upgrade"), ({"directed": True}, "altered"):
        (folder / "graph.json").write_text(json.dumps(manifest | change))
        with pytest.raises(ValueError, match=message):
            Graph.load(folder)


@pytest.mark.parametrize(
    ("name", "place", "value"),
    [
        ("indptr", 5, 2**31),
        ("indptr", 0, 1),
        ("indices", 7, 300),
        ("indices", 7, 299),
        ("weights", 7, np.nan),
        ("order", 3, 300),
        ("order", slice(2), 0),
        ("component", 3, 10**6),
        ("degree", 299, 0.0),
        ("loops", 3, -1.0),
    ],
)
def test_wrong_arrays_with_right_checksums_are_refused(tmp_path, name, place, value):
    topology = Graph(*random_graph(300, 900))._topology
    getattr(topology.matrix if name in csr.Csr._fields else topology, name)[place] = value
    saved.save(topology, tmp_path / "graph")
    with pytest.raises(ValueError, match="do not describe a graph"):
        Graph.load(tmp_path / "graph")


def test_saving_replaces_a_graph_and_nothing_else(folder):
    older, degree = Graph.load(folder), Graph.load(folder).degree()
    (folder / "notes.txt").write_text("mine")
    older.save(folder)
    Graph(EDGES, directed=True).save(folder)
    assert Graph.load(folder).num_nodes == 5
    assert torch.equal(older.degree(), degree)
    assert torch.equal(pickle.loads(ForkingPickler.dumps(older)).degree(), degree)
    for taken in folder.parent, folder / "notes.txt":
        with pytest.raises(FileExistsError, match="not a saved graph"):
            older.save(taken)
    # Windows keeps the older files while they are mapped, so there the next save deletes them.
    if sys.platform == "win32":
        del older
        gc.collect()
        Graph(EDGES, directed=True).save(folder)
    assert len(contents(folder)) == 9


def contents(folder):
    files = (file for file in folder.iterdir() if file.name != LOCK)
    return {file.name: file.is_file() and file.read_bytes() for file in files}


def test_a_users_file_that_is_named_like_ours_stays(folder):
    mine = {"weights-20240131.npy": b"mine", "order-deadbeef.npy": b"also mine"}
    for name, content in mine.items():
        (folder / name).write_bytes(content)
    Graph(EDGES, directed=True).save(folder)
    assert Graph.load(folder).num_nodes == 5
    assert len(contents(folder)) == 10
    assert mine.items() <= contents(folder).items()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("weights-20240131.npy", "mine"),
        ("graph.json", '{"note": "made for tg_rsf.Graph"}'),
        ("graph.json", '{"format": "tg_rsf.Graph", "version": 1, "mine": true}'),
        ("graph.20240131-20240201.partial", "mine"),
    ],
)
def test_a_folder_that_only_looks_like_ours_is_refused(tmp_path, name, content):
    (tmp_path / name).write_text(content)
    with pytest.raises(FileExistsError, match="not a saved graph"):
        Graph(EDGES, directed=True).save(tmp_path)
    with pytest.raises(FileExistsError, match="not a saved graph"):
        Graph.from_chunks([EDGES], num_nodes=5, directed=True, path=tmp_path)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {name: content}


def test_a_users_file_with_the_very_name_that_we_need_stays(folder, tmp_path):
    graph = Graph(EDGES, directed=True)
    graph.save(tmp_path / "other")
    (needed,) = (tmp_path / "other").glob("degree-*")
    (folder / needed.name).write_text("mine")
    before = contents(folder)
    with pytest.raises(FileExistsError, match=needed.name):
        graph.save(folder)
    assert contents(folder) == before


def test_saving_again_mends_a_damaged_array(folder):
    next(folder.glob("indices-*")).write_bytes(b"damaged")
    Graph(*random_graph(300, 900)).save(folder)
    assert Graph.load(folder).num_nodes == 300


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
def test_a_private_graph_stays_private(folder):
    for file in folder.iterdir():
        file.chmod(0o600)
    Graph(EDGES, directed=True).save(folder)
    assert {stat.S_IMODE((folder / name).stat().st_mode) for name in contents(folder)} == {0o600}


def test_a_read_only_graph_loads_and_is_not_replaced(folder):
    before = sorted(folder.iterdir())
    for file in before:
        file.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        Graph(EDGES, directed=True).save(folder)
    folder.chmod(0o555)
    changed = folder.stat().st_mtime_ns
    assert Graph.load(folder).num_nodes == 300
    # The superuser could have written there, so this shows that nothing was tried.
    assert (folder.stat().st_mtime_ns, sorted(folder.iterdir())) == (changed, before)
    folder.chmod(0o755)


def test_a_reader_that_a_save_overtakes_gets_the_newer_graph(folder, monkeypatch):
    real = saved._read_manifest

    def overtaken(place):
        manifest = real(place)
        monkeypatch.setattr(saved, "_read_manifest", real)
        Graph(EDGES, directed=True).save(folder)
        return manifest

    monkeypatch.setattr(saved, "_read_manifest", overtaken)
    assert Graph.load(folder).num_nodes == 5


def test_from_chunks_returns_its_own_graph_if_another_takes_the_folder(folder, monkeypatch):
    real = saved.save

    def overtaken(topology, place):
        checksum = real(topology, place)
        real(Graph([[0], [1]], directed=True)._topology, place)
        return checksum

    monkeypatch.setattr(saved, "save", overtaken)
    assert Graph.from_chunks([EDGES], num_nodes=5, directed=True, path=folder).num_nodes == 5


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.parametrize("rounds", [8, pytest.param(200, marks=pytest.mark.slow)])
def test_racing_writers_and_readers_always_find_a_whole_graph(tmp_path, monkeypatch, rounds):
    """Two writers and a reader start together, on a graph, on an empty folder or on nothing."""
    # Waiting for the disk would only lengthen the times in which nothing can go wrong.
    monkeypatch.setattr(saved, "sync", lambda _: None)
    graphs = [Graph(*random_graph(300, 900, seed), 300) for seed in range(3)]
    degrees = [graph.degree().tolist() for graph in graphs]
    folders = [tmp_path / str(k) for k in range(rounds)]
    for folder in folders[::4] + folders[1::4]:
        graphs[2].save(folder)
    for folder in folders[2::4]:
        folder.mkdir()
    Graph.load(folders[0])  # The children then find its kernel compiled.
    # Where a new process would have to import torch anew, threads race for the same system locks.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    worker = context.Process if sys.platform == "linux" else threading.Thread
    start, errors, saves = context.Barrier(3), context.Queue(), context.Value("i", 0)

    def write(graph, k):
        graph.save(folders[k])
        with saves.get_lock():
            saves.value += 1

    def read(k):
        has_graph = k % 4 < 2
        while saves.value < 2 * (k + 1) and not start.broken:
            has_graph = has_graph or (folders[k] / "graph.json").exists()
            assert not has_graph or Graph.load(folders[k]).degree().tolist() in degrees

    def race(job):
        try:
            for k in range(len(folders)):
                start.wait(120)
                job(k)
            errors.put(None)
        except Exception:
            errors.put(traceback.format_exc())
            start.abort()

    jobs = partial(write, graphs[0]), partial(write, graphs[1]), read
    workers = [worker(target=race, args=(job,)) for job in jobs]
    for each in workers:
        each.start()
    failures = [error for _ in workers if (error := errors.get(timeout=600))]
    assert not failures, "\n".join(failures)
    for each in workers:
        each.join()
    for folder in folders:
        assert Graph.load(folder).degree().tolist() in degrees[:2]
        assert len(contents(folder)) == 8 or sys.platform == "win32"


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "full")])
@pytest.mark.parametrize("step", ["sync", "replace"])
def test_an_older_graph_survives_a_failure(folder, monkeypatch, error, step):
    owner = saved if step == "sync" else Path
    calls, real = [], getattr(owner, step)

    def fail_late(*arguments):
        if len(calls) == 7:
            raise error
        calls.append(real(*arguments))

    monkeypatch.setattr(owner, step, fail_late)
    with pytest.raises(type(error)):
        Graph(EDGES, directed=True).save(folder)
    assert Graph.load(folder).num_nodes == 300
    assert not list(folder.parent.rglob("*.partial"))


def test_too_little_disk_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(10))
    with pytest.raises(OSError, match="has 10 free"):
        Graph(EDGES, directed=True).save(tmp_path / "graph")


def test_workers_get_the_path_and_pickles_get_the_edges(tmp_path):
    Graph(*random_graph(50, 5000)).save(tmp_path / "graph")
    graph = Graph.load(tmp_path / "graph")
    sent, stored = ForkingPickler.dumps(graph), pickle.dumps(graph)
    assert len(sent) < 1000
    assert torch.equal(pickle.loads(sent).degree(), graph.degree())
    collate = RSFLoader(Data(edge_index=graph, num_nodes=50)).collate_fn
    assert graph._topology.matrix.indices.tobytes() not in bytes(ForkingPickler.dumps(collate))
    assert pickle.loads(ForkingPickler.dumps(collate))([3]).n_id[0] == 3
    shutil.rmtree(tmp_path / "graph", ignore_errors=True)
    assert torch.equal(pickle.loads(stored).degree(), graph.degree())


if __name__ == "__main__":
    import pandas as pd

    table = pd.DataFrame(np.array(IDS)[EDGES.T], columns=["source", "target"]).assign(w=WEIGHTS)
    Graph.from_pandas(table, weight="w", nodes=IDS, directed=True).save(STORED / sys.argv[1])
