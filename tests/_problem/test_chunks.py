import re
import tracemalloc
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import random_graph

from tg_rsf import Graph
from tg_rsf._problem import chunks
from tg_rsf._runtime.memory import RESERVED_BYTES


def assert_same(graph, truth):
    ours, theirs = graph._topology, truth._topology
    assert repr(graph) == repr(truth)
    assert ours.num_components == theirs.num_components
    for name in "order", "loops", "degree", "component":
        assert np.array_equal(getattr(ours, name), getattr(theirs, name))
    assert all(map(np.array_equal, ours.matrix, theirs.matrix))


@settings(max_examples=60)
@given(st.integers(1, 400), st.integers(0, 900), st.sampled_from([None, False, True]), st.data())
def test_it_equals_the_graph_of_all_chunks(size, count, directed, data):
    seed, weighted = data.draw(st.integers(0, 99)), data.draw(st.booleans())
    index, weight = random_graph(size, count, seed, directed is not None, weighted)
    if weighted and directed is not None:
        weight = weight**40 * (torch.arange(len(weight)) % 5 > 0)
    cuts = sorted(data.draw(st.lists(st.integers(0, index.size(1)), max_size=4)))
    parts = index.tensor_split(cuts, 1)
    parts = zip(parts, weight.tensor_split(cuts), strict=True) if weighted else iter(parts)
    # The buckets then hold twice as many entries as there are nodes.
    with mock.patch.object(chunks, "_EDGES_AT_ONCE", 50):
        graph = Graph.from_chunks(parts, num_nodes=size, directed=directed)
    assert_same(graph, Graph(index, weight, size, directed))


def test_chunks_as_people_read_them(tmp_path):
    pd, h5py = pytest.importorskip("pandas"), pytest.importorskip("h5py")
    index, weight = (part.numpy() for part in random_graph(50, 200))
    truth, weight = Graph(index, weight.round(3), 50), weight.round(3)
    pd.DataFrame({"u": index[0], "v": index[1], "w": weight}).to_csv(tmp_path / "edges.csv")
    with pd.read_csv(tmp_path / "edges.csv", chunksize=64) as frames:
        parts = [(frame[["u", "v"]].T, frame["w"]) for frame in frames]
    header = pd.read_csv(tmp_path / "edges.csv", nrows=0)
    parts.append((header[["u", "v"]].T, header["w"]))
    with h5py.File(tmp_path / "edges.h5", "w") as file:
        file["ids"], file["weights"] = index.astype(">u2"), weight
        for form in parts, [(file["ids"], file["weights"])], [[index.tolist(), weight[:, None]]]:
            assert_same(Graph.from_chunks(form, num_nodes=50), truth)
    assert_same(Graph.from_chunks([tuple(index)], num_nodes=50), Graph(index, num_nodes=50))


PAIR = np.array([[0, 1, 2], [1, 0, 2]])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (PAIR, "Pass a list or a generator"),
        ("edges.csv", "Pass a list or a generator"),
        (["edges.npy"], "Chunk 0 .* Open the file first"),
        ([PAIR, PAIR.T], "Chunk 1 .* Transpose it"),
        ([(PAIR, np.ones(2))], "3 edges, but weights of shape"),
        ([PAIR, (PAIR, np.ones(3))], "all or none"),
        ([(PAIR, np.ones(3)), PAIR], "all or none"),
        ([PAIR, PAIR + 1], r"'chunks' holds the id 3 at \[0, 5\]"),
        ([[(0, 1), (1, 2)]], "two tuples of two"),
        ([PAIR - 1], "negative id"),
        ([PAIR, (PAIR, np.array(["1", "2", "1,500"], object))], "Chunk 1 .* thousands separator"),
        ([PAIR / 2], "whole numbers"),
        ([(PAIR, -np.ones(3))], "'chunks' holds -1.0"),
        ([PAIR, [[2], [1]]], r"'chunks' is not symmetric: 1 edges .* 2 -> 1"),
    ],
)
def test_bad_chunks_leave_nothing_behind(tmp_path, given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Graph.from_chunks(given, num_nodes=3, path=tmp_path / "graph")
    assert not list(tmp_path.iterdir())


def test_what_cannot_end_well_is_refused_before_any_chunk_is_read(tmp_path):
    unread = (pytest.fail("read") for _ in range(1))
    with pytest.raises(ValueError, match="at least memory="):
        Graph.from_chunks(unread, num_nodes=10**8, memory=1e9)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        Graph.from_chunks(unread, num_nodes=3, path=tmp_path / "no" / "graph")


def test_memory_that_the_machine_lacks_does_not_count(monkeypatch):
    monkeypatch.setattr("tg_rsf._runtime.memory._memory_limits", lambda: [(2**33, "")])
    unread = (pytest.fail("read") for _ in range(1))
    with pytest.raises(ValueError, match="more than this process can have"):
        Graph.from_chunks(unread, num_nodes=10**9, memory=1e12)
    assert Graph.from_chunks([PAIR], num_nodes=3, memory=1e12).num_edges == 3


def test_the_memory_that_a_refusal_names_has_room_for_a_hub():
    size = 200_000
    leaves = np.arange(1, size)
    star = np.stack([0 * leaves, leaves])
    edges = np.concatenate([star, star[::-1]], axis=1)
    with pytest.raises(ValueError, match="too little") as refusal:
        Graph.from_chunks([edges], num_nodes=size, memory=1)
    memory = int(re.search(r"at least memory=([\d_]+)", str(refusal.value))[1])
    assert_same(Graph.from_chunks([edges], num_nodes=size, memory=memory), Graph(edges))


def test_a_graph_too_large_for_memory_stays_in_its_scratch_files():
    edges = random_graph(300, 9000)
    graph = Graph.from_chunks([edges], num_nodes=300, memory=RESERVED_BYTES + 300 * 128)
    assert graph._topology.nbytes > 300 * 128
    assert_same(graph, Graph(*edges, 300))


@pytest.mark.parametrize("directed", [False, True])
def test_it_keeps_within_memory(tmp_path, directed):
    size, memory = 100_000, 20_000_000
    index, weight = random_graph(size, 600_000, directed=True)
    truth = Graph(index, weight, size, directed)
    options = {"num_nodes": size, "directed": directed, "memory": memory}
    Graph.from_chunks([(index[:, :9], weight[:9])], **options)
    tracemalloc.start()
    graph = Graph.from_chunks([(index, weight)], path=tmp_path / "graph", **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= memory
    assert_same(graph, truth)
