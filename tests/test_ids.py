"""Graphs from tables and from NetworkX, and their ids in users' files."""

import datetime
import io
import pickle
from multiprocessing.reduction import ForkingPickler
from uuid import UUID

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import tg_rsf
from tg_rsf import Graph
from tg_rsf._ids import to_plain
from tg_rsf._problem import saved


def table(source, target, **columns):
    return pd.DataFrame({"source": source, "target": target, **columns})


def matrix_of(graph):
    source, target, weight = graph._topology.edge_list()
    matrix = np.zeros((graph.num_nodes, graph.num_nodes))
    matrix[source, target] = weight
    return matrix


@settings(max_examples=40)
@given(
    st.lists(st.tuples(*[st.sampled_from("abcd")] * 2, st.integers(0, 3)), min_size=1, max_size=12),
    st.sampled_from(["w", None]),
)
def test_rows_either_way_join_as_in_networkx(rows, weight):
    edges = pd.DataFrame(rows, columns=["source", "target", "w"])

    def theirs(kind):
        graph = nx.from_pandas_edgelist(edges, edge_attr=weight, create_using=kind)
        matrix = nx.to_numpy_array(graph, sorted(graph), weight=weight)
        ours = Graph.from_networkx(graph, weight, nodes=sorted(graph), directed=graph.is_directed())
        np.testing.assert_array_equal(matrix_of(ours), matrix)
        return matrix

    one_way = theirs(nx.MultiDiGraph)
    stored = np.maximum(np.sign(one_way) + np.sign(one_way.T), 1)
    expected = {
        "sum": theirs(nx.MultiGraph),
        "max": np.maximum(one_way, one_way.T),
        "mean": (one_way + one_way.T) / stored,
    }
    for reduce, matrix in expected.items():
        graph = Graph.from_pandas(edges, weight=weight, directed=False, reduce=reduce)
        np.testing.assert_array_equal(matrix_of(graph), matrix)
    assert graph.ids.tolist() == sorted({*edges.source, *edges.target})
    directed = Graph.from_pandas(edges, weight=weight, directed=True)
    np.testing.assert_array_equal(matrix_of(directed), one_way)


def test_a_sum_doubles_an_edge_that_is_listed_both_ways():
    assert Graph([[0, 1], [1, 0]], directed=False, reduce="sum").degree().tolist() == [2, 2]


NUMBERS = ["int64", "uint8", "float64", "Int64", "Float32", "int64[pyarrow]", "category", object]


@pytest.mark.parametrize(("first", "second"), list(zip(NUMBERS, np.roll(NUMBERS, 3), strict=True)))
def test_columns_of_two_dtypes_share_their_ids(first, second):
    edges = table([30, 10], [10, 200], w=[1, 2])
    edges = edges.astype({"source": first, "target": second, "w": first})
    graph = Graph.from_pandas(edges, weight="w", directed=False)
    pd.testing.assert_index_equal(graph.ids, pd.Index([10, 30, 200]))
    assert graph.degree().tolist() == [3, 1, 2]


def test_signed_and_unsigned_ids_keep_every_digit():
    ids = [2**62, 2**62 + 1, 2**64 - 2, 2**64 - 1]
    edges = table(np.array(ids[:2]), np.array(ids[2:], np.uint64))
    assert Graph.from_pandas(edges, directed=True).ids.tolist() == ids
    assert Graph.from_pandas(edges, nodes=ids, directed=True).degree().tolist() == [0, 0, 1, 1]


def test_tables_without_rows():
    assert Graph.from_pandas(table([], [])).num_nodes == 0
    assert Graph.from_pandas(table([], []), nodes=["a"]).ids.tolist() == ["a"]
    assert Graph.from_networkx(nx.Graph()).num_nodes == 0


def test_which_networkx_graphs_have_ids():
    assert Graph(nx.path_graph(3)).ids is None
    assert Graph.from_networkx(nx.path_graph(3)).ids.tolist() == [0, 1, 2]
    assert Graph(Graph(nx.path_graph("ba"))).ids.tolist() == ["b", "a"]


EDGES = table(["a", "b"], ["b", "c"], w=[1.0, None], text=["x", "y"], debt=[1, -1])
MISTAKES = {
    r"'source' is 'from'.*\['source', 'target'": lambda: Graph.from_pandas(EDGES, "from"),
    "'edges' is a dict": lambda: Graph.from_pandas({"source": [0], "target": [1]}),
    "'weight' is a Series": lambda: Graph.from_pandas(EDGES, weight=EDGES.w),
    r"edges\['w'\]' lacks an id in 1 .* row 1": lambda: Graph.from_pandas(EDGES, "w"),
    "lacks a weight in 1 .* row 1": lambda: Graph.from_pandas(EDGES, weight="w"),
    "such as 'x', 'y'. Convert": lambda: Graph.from_pandas(EDGES, weight="text"),
    r"edges\['debt'\]' holds -1": lambda: Graph.from_pandas(EDGES, weight="debt"),
    "first: 'a' -> 'b'.*directed=False": lambda: Graph.from_pandas(EDGES),
    "'nodes' lacks, 1 in all: 'c'": lambda: Graph.from_pandas(EDGES, nodes=["a", "b"]),
    "'nodes' repeats": lambda: Graph.from_pandas(EDGES, nodes=list("abca")),
    "'nodes' is a DataFrame": lambda: Graph.from_pandas(EDGES, nodes=EDGES),
    "look alike.*' b', 'b'": lambda: Graph.from_pandas(table(["a", "b"], [" b", " c"])),
    "look alike.*17, '17'": lambda: Graph.from_pandas(table([17, 5], ["5x", "17"])),
    r"above 2\*\*24": lambda: Graph.from_pandas(table(np.float32([2**25]), [1])),
    "'reduce' is 'add'": lambda: Graph.from_pandas(EDGES, directed=False, reduce="add"),
    "'reduce' is 'sum'.*directed=False": lambda: Graph.from_pandas(EDGES, reduce="sum"),
    "joined its edges": lambda: Graph(Graph(nx.path_graph(2)), directed=False, reduce="max"),
    r"no edge has.*\['weight'\]": lambda: Graph.from_networkx(nx.karate_club_graph(), "wieght"),
    "'graph' is a DataFrame": lambda: Graph.from_networkx(EDGES),
    "'nodes' lacks, 1 in all: 2": lambda: Graph.from_networkx(nx.path_graph(3), nodes=[0, 1]),
    r"nodes=sorted\(graph\)": lambda: Graph(nx.path_graph([1, 0])),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


STORED_IDS = {
    "strings": pd.Index(["b\0", "", "é😀"], name="person"),
    "integers": pd.Index([2**63 - 1, -5, 2**63 - 2]),
    "unsigned": pd.Index([2**64 - 1, 0, 2**64 - 2], name=("a", 1)),
    "tuples": pd.MultiIndex.from_tuples([("u", 1), ("u", 2), ("v", 1)]),
    "mixed": pd.Index([1, "1", (2.5, None)]),
    "times": pd.date_range("2020-03-28", periods=3),
    "zoned times": pd.date_range("2020-03-28", periods=3, tz="Europe/Paris"),
    "periods": pd.period_range("2020-01", periods=3, freq="M"),
    "objects": pd.Index([UUID(int=1), b"\xff", datetime.date(2020, 1, 1)]),
}


@pytest.mark.parametrize("ids", STORED_IDS.values(), ids=STORED_IDS)
def test_ids_are_stored_as_plain_arrays(ids, tmp_path):
    ids = ids.to_flat_index()
    graph = Graph.from_pandas(table(ids[:2], ids[1:]), nodes=ids, directed=False)
    graph.save(tmp_path)
    for file in tmp_path.glob("*.npy"):
        np.load(file, allow_pickle=False)
    torch.save(tg_rsf.Smoother(graph), buffer := io.BytesIO())
    buffer.seek(0)
    copies = [
        Graph.load(tmp_path),
        pickle.loads(pickle.dumps(graph)),
        pickle.loads(ForkingPickler.dumps(Graph.load(tmp_path))),
        torch.load(buffer, weights_only=True)._graph,
    ]
    for copy in copies:
        assert (copy.ids.dtype, copy.ids.name) == (graph.ids.dtype, graph.ids.name)
        assert copy.ids.tolist() == ids.tolist()
        assert copy.degree().tolist() == [1, 2, 1]


def test_other_objects_pickle_but_are_not_saved(tmp_path):
    graph = Graph(nx.path_graph([frozenset("a"), frozenset("b")]))
    assert pickle.loads(pickle.dumps(graph)).ids.equals(graph.ids)
    with pytest.raises(TypeError, match="only a pickle could hold"):
        graph.save(tmp_path / "graph")
    assert not list(tmp_path.iterdir())


def test_saved_ids_must_fit_the_nodes(tmp_path):
    saved.save(Graph(nx.path_graph(3))._topology, tmp_path, to_plain(pd.Index(["a", "b"])))
    with pytest.raises(ValueError, match="damaged: its ids do not fit"):
        Graph.load(tmp_path)
