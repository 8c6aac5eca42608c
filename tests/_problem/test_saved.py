"""Saved graphs. Run this file to store today's format under a new name. Never replace one."""

import errno
import json
import pickle
import shutil
import sys
from collections import namedtuple
from dataclasses import replace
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
from tg_rsf._runtime.files import map_for_kernels
from tg_rsf.loader import RSFLoader

STORED = Path(__file__).parents[1] / "stored"
# The stored graphs have these edges, with a repeat and a loop. Node 5 has none.
EDGES = torch.tensor([[0, 1, 2, 2, 3, 0, 4], [1, 2, 0, 3, 3, 1, 2]])
WEIGHTS = torch.tensor([1.0, 2.0, 0.5, 4.0, 3.0, 1.0, 0.25], dtype=torch.float64)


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
    matrix = csr.Csr(offsets, map_for_kernels(tmp_path / "far.npy"), weights)
    moved, x = Graph._of(replace(graph._topology, matrix=matrix)), gaussian(400, 2)
    powers, exact = tg_rsf.diffuse(x, graph, hops=2), dense_smooth(x, grid_edges(20), alpha=0.1)
    cases = [({"hops": 2}, powers, 1e-9), ({"alpha": 0.1, "tol": 1e-6}, exact, 1e-6)]
    for options, truth, limit in *cases, ({"alpha": 0.1}, exact, 0.02):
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


def test_the_manifest_is_checked(folder):
    manifest = json.loads((folder / "graph.json").read_text())
    for change, message in ({"version": 2}, "Upgrade"), ({"directed": True}, "altered"):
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
    assert len(list(folder.iterdir())) == 9
    assert torch.equal(older.degree(), degree)
    assert torch.equal(pickle.loads(ForkingPickler.dumps(older)).degree(), degree)
    for taken in folder.parent, folder / "notes.txt":
        with pytest.raises(FileExistsError, match="not a saved graph"):
            older.save(taken)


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
    Graph(EDGES, WEIGHTS, 6, directed=True).save(STORED / sys.argv[1])
