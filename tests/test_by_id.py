"""The rule for ids: each public call gives by id what it gives by position."""

import inspect
import pickle
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch_geometric.data import Data

import tg_rsf
from tg_rsf import Graph
from tg_rsf.nn import RSFCorrectAndSmooth, RSFLabelPropagation, RSFPropagate

pytestmark = pytest.mark.filterwarnings("ignore:The best", "ignore:All \\d+ candidates")

# Two rings with chords and a bridge, and a last node without edges.
N = 17
RANDOM = np.random.default_rng(0)
RING = np.array([[*range(8), 0, 1, 2], [*range(1, 8), 0, 3, 5, 6]])
ENDS = np.concatenate([RING, RING + 8, [[0], [8]]], axis=1)
WEIGHTS = RANDOM.uniform(0.5, 2, ENDS.shape[1])
X = RANDOM.normal(size=(N, 2))
Q = RANDOM.uniform(0.5, 2, N)
LABELLED = [1, 2, 4, 7, 9, 10, 12, 15]
CLASSES = np.array(["cat", "dog"])
Y = np.where(np.isin(range(N), LABELLED), np.arange(N) // 8, -1)

NAMINGS = {
    "strings": lambda order: pd.Index([f"n{k}" for k in order]),
    "large integers": lambda order: pd.Index(2**62 + 3 * order),
    "the positions in another order": pd.Index,
    "Arrow": lambda order: pd.Index(100 + order, dtype="int32[pyarrow]"),
    "categories": lambda order: pd.CategoricalIndex([f"n{k}" for k in order]),
    "tuples": lambda order: pd.Index([divmod(int(k), 4) for k in order], tupleize_cols=False),
}


class ByPosition:
    """The arguments of a call, and a reading of its result as plain numbers by position."""

    graph = Graph(ENDS, WEIGHTS, N, directed=False)
    y = Y

    def rows(self, values, only=None):
        return values

    def nodes(self, places):
        return places

    def weights(self, seeds):
        return np.bincount(list(seeds), list(seeds.values()), N)

    def read(self, result, places=None):
        return result.numpy()

    classes = read

    def pairs(self, result):
        return np.vstack(result)

    def sampled(self, rows, places):
        return rows.to_dense().numpy()

    def forests(self, nodes):
        return nodes.numpy()

    def resistances(self, value, pairs):
        return value.numpy()


class ById:
    """The same by id. Node k is called `names[k]`, and the rows of each table are shuffled."""

    def __init__(self, naming, seed, keeps_order):
        self.random = np.random.default_rng(seed)
        self.names = NAMINGS[naming](self.random.permutation(N))
        self.place = {name: k for k, name in enumerate(self.names)}
        edges = pd.DataFrame({"a": self.names[ENDS[0]], "b": self.names[ENDS[1]], "w": WEIGHTS})
        nodes = self.names if keeps_order else self.names[self.random.permutation(N)]
        edges = edges.sample(frac=1, random_state=seed)
        self.graph = Graph.from_pandas(edges, "a", "b", "w", nodes=nodes, directed=False)
        self.y = self.rows(CLASSES[Y], LABELLED)

    def rows(self, values, only=range(N)):
        table = (pd.Series if values.ndim == 1 else pd.DataFrame)(values, self.names)
        return table.iloc[self.random.permutation(only)]

    def nodes(self, places):
        return self.names[places].tolist()

    def weights(self, seeds):
        return dict(zip(self.nodes(list(seeds)), seeds.values(), strict=True))

    def places(self, names):
        return [self.place.get(name, -1) for name in names]

    def read(self, table, places=None):
        if places is not None:
            assert self.places(table.index) == places
            return table.to_numpy()
        assert table.index.equals(self.graph.ids)
        return table.to_numpy()[np.argsort(self.places(table.index))]

    def classes(self, named):
        return self.read(named.map({"cat": 0, "dog": 1}).fillna(-1))

    def pairs(self, frame):
        assert frame.columns.tolist() == ["source", "node", "score"]
        return np.array([self.places(frame.source), self.places(frame.node), frame.score])

    def sampled(self, frame, places):
        source, node, score = self.pairs(frame)
        dense = np.zeros((N, N))
        dense[source.astype(int), node.astype(int)] = score
        return dense[places]

    def forests(self, frame):
        return np.array([self.read(pd.Series(self.places(frame[k]), frame.index)) for k in frame])

    def resistances(self, value, pairs):
        assert [self.places(ends) for ends in zip(*value.index, strict=True)] == pairs
        return value.to_numpy()


def classify(s):
    mask, val_mask = s.nodes(LABELLED[1:-1]), s.nodes([1, 15])
    result = tg_rsf.classify(s.y, s.graph, mask, x=s.rows(X), val_mask=val_mask, seed=0)
    return np.column_stack([s.classes(result.classes), s.read(result.proba)])


def regress(s):
    y = s.rows(np.where(Y < 0, np.nan, X[:, 0] + 9 * Y), LABELLED)
    result = tg_rsf.regress(y, s.graph, seed=0)
    return [s.read(part) for part in (result.values, *result.interval(0.5))]


def pagerank(s):
    options = {"candidates": s.nodes(list(range(2, 12))), "exclude": [s.nodes([3]), s.nodes([4])]}
    return s.pairs(tg_rsf.pagerank(s.graph, sources=s.nodes([9, 3]), top_k=3, eps=1e-9, **options))


def resistance(s):
    pairs = [[0, 3, 9], [12, 2, 1]]
    result = tg_rsf.resistance(s.graph, q=s.rows(Q), pairs=[s.nodes(row) for row in pairs])
    return s.resistances(result.value, pairs)


def sample_forests(s):
    forests = tg_rsf.sample_forests(s.graph, q=0.5, num_forests=2, seed=0)
    return [s.forests(forests.root), s.forests(forests.parent)]


def correct_and_smooth(s):
    y_soft = s.rows(torch.tensor(X).softmax(1).numpy())
    if isinstance(s, ById):
        y_soft.columns = CLASSES
    layer = RSFCorrectAndSmooth(correction_alpha=0.8, smoothing_alpha=0.8, tol=1e-8)
    return s.read(layer(y_soft, s.y, s.nodes([9, 2, 12]), s.graph))


CALLS = {
    "classify": classify,
    "diagonal": lambda s: s.read(tg_rsf.diagonal(s.graph, q=s.rows(Q)).value),
    "diffuse": lambda s: [s.read(z) for z in tg_rsf.diffuse(s.rows(X), s.graph, hops=[1, 2])],
    "estimate": lambda s: s.read(tg_rsf.estimate(s.rows(X), s.graph, steps=0, seed=0).stderr),
    "exact": lambda s: s.read(tg_rsf.exact(s.rows(X[:, 0]), s.graph, q=s.rows(Q))),
    "interpolate": lambda s: s.read(
        tg_rsf.interpolate(s.rows(X), s.nodes([12, 3, 16]), s.graph, tol=1e-8)
    ),
    "label_propagation": lambda s: s.read(
        tg_rsf.label_propagation(s.y, s.graph, s.rows(np.arange(N) != 9), tol=1e-6)
    ),
    "pagerank": pagerank,
    "pagerank_scores": lambda s: s.read(
        tg_rsf.pagerank_scores(s.graph, restart=s.weights({3: 1, 12: 2}))
    ),
    "precompute": lambda s: s.read(
        tg_rsf.precompute(s.rows(X), s.graph, q=[s.rows(Q)], nodes=s.nodes([9, 2]), tol=1e-8)[0],
        [9, 2],
    ),
    "regress": regress,
    "resistance": resistance,
    "sample_forests": sample_forests,
    "sample_rows": lambda s: s.sampled(
        tg_rsf.sample_rows(s.graph, nodes=s.nodes([9, 2]), seed=0), [9, 2]
    ),
    "select_q": lambda s: tg_rsf.select_q(s.rows(X), s.graph, candidates=[1, 2], seed=0).scores,
    "smooth": lambda s: s.read(tg_rsf.smooth(s.rows(X), s.graph, alpha=0.2, tol=1e-8)),
    "trace": lambda s: tg_rsf.trace(s.graph, q=s.rows(Q), seed=0).value,
    "Smoother": lambda s: s.read(tg_rsf.Smoother(s.graph, q=s.rows(Q), tol=1e-8)(s.rows(X))),
    "nn.RSFPropagate": lambda s: s.read(RSFPropagate(alpha=0.2, tol=1e-8)(s.rows(X), s.graph)),
    "nn.RSFLabelPropagation": lambda s: s.classes(
        RSFLabelPropagation(tol=1e-6).predict(s.y, s.graph, s.nodes([12, 2]))
    ),
    "nn.RSFCorrectAndSmooth": correct_and_smooth,
}
# A seed fixes the forests by the rows of the graph, so these repeat only in one order of `nodes`.
SAMPLED = {"classify", "estimate", "regress", "sample_forests", "sample_rows", "select_q", "trace"}


def public_functions():
    return [name for name in tg_rsf.__all__ if inspect.isfunction(getattr(tg_rsf, name))]


def test_every_public_function_is_tried_and_keeps_its_face():
    assert set(public_functions()) - {"precompile"} <= set(CALLS)
    for name in public_functions():
        function = getattr(tg_rsf, name)
        assert pickle.loads(pickle.dumps(function)) is function
        assert function.__name__ == name
        assert "args" not in inspect.signature(function).parameters


@pytest.mark.parametrize("name", CALLS)
def test_shuffled_tables_of_renamed_nodes_give_the_same_answer(name):
    expected = CALLS[name](ByPosition())

    @settings(max_examples=2 if name in ("classify", "regress") else 6)
    @given(st.sampled_from(list(NAMINGS)), st.integers(0, 1000))
    def check(naming, seed):
        found = CALLS[name](ById(naming, seed, keeps_order=name in SAMPLED))
        np.testing.assert_allclose(found, expected, atol=1e-5)

    check()


# A triangle of a, b and c, with d hanging from c, and e alone.
EDGES = pd.DataFrame({"source": list("abcc"), "target": list("bcad")})
GRAPH = Graph.from_pandas(EDGES, nodes=list("edcba"), directed=False)
VALUES = pd.Series([1.0, 2, 3, 4, 5], list("abcde"), name="age")


def test_arrays_follow_the_ids_and_give_tensors():
    by_id = tg_rsf.exact(VALUES, GRAPH)
    assert by_id.name == "age"
    assert tg_rsf.exact(VALUES[GRAPH.ids].to_numpy(), GRAPH).tolist() == by_id.tolist()
    assert isinstance(tg_rsf.pagerank_scores(GRAPH, restart=torch.ones(5)), torch.Tensor)
    # Labels for the masked nodes alone come in the mask's order.
    scores = tg_rsf.label_propagation(torch.tensor([0, 1]), GRAPH, ["a", "e"])
    assert scores.argmax(1).tolist() == [1, 0, 0, 0, 0]


def test_integers_are_ids_and_not_places():
    graph = nx.Graph([(10, 2), (2, 1), (1, 0), (0, 2)])
    found = tg_rsf.resistance(graph, pairs=torch.tensor([[0], [1]])).value
    assert found.to_dict() == {(0, 1): pytest.approx(2 / 3)}
    for form in graph, Graph(graph):
        edges = tg_rsf.resistance(form).value
        assert len(edges) == 8
        for (u, v), value in edges.items():
            assert value == pytest.approx(nx.resistance_distance(graph, u, v))


@pytest.mark.parametrize(
    ("labels", "dtype"),
    [
        (["x", "y"], None),
        (["x", "y"], object),
        (["x", "y"], "string[pyarrow]"),
        (["x", "y"], pd.CategoricalDtype(["y", "z", "x"], ordered=True)),
        ([20, 10], "category"),
        ([1, 0], "Int64"),
        ([True, False], None),
    ],
)
def test_labels_come_back_as_they_were_given(labels, dtype):
    y = pd.Series(labels, ["a", "d"], dtype, name="kind")
    result = tg_rsf.classify(y, GRAPH)
    assert result.classes[["a", "d"]].tolist() == labels
    assert result.classes.isna().to_dict() == {name: name == "e" for name in "abcde"}
    assert result.classes.name == "kind"
    assert result.proba.loc[["a", "d"]].idxmax(axis=1).tolist() == labels
    assert result.names == result.proba.columns.tolist()
    assert (result.classes.dtype == y.dtype) or y.dtype != "category"


def test_several_labels_a_node_keep_their_columns():
    y = pd.DataFrame({"red": [1, 0, 1], "big": [1, 1, 0]}, list("dab"))
    result = tg_rsf.classify(y, GRAPH)
    assert result.names == result.classes.columns.tolist() == ["red", "big"]
    assert result.classes.index.equals(GRAPH.ids)


def test_strings_name_the_classes_on_a_graph_without_ids_too():
    result = tg_rsf.classify(["x", None, None, "y"], nx.path_graph(4))
    assert result.names == ["x", "y"]
    assert result.classes.tolist() == [0, 0, 1, 1]


def test_a_mask_of_entries_is_matched_by_rows_and_columns():
    x = pd.DataFrame({"u": VALUES, "v": -VALUES})
    known = pd.DataFrame({"v": [False, True], "u": [True, False]}, ["a", "d"])
    assert tg_rsf.interpolate(x, known, GRAPH).loc["b"].round(1).to_dict() == {"u": 1, "v": -4}


@pytest.mark.parametrize("named", [True, False])
def test_dicts_give_seeds_as_in_networkx(named):
    graph = nx.karate_club_graph()
    graph = nx.relabel_nodes(graph, lambda k: 7 * k % 34) if named else graph
    seeds = {5: 1, 30: 3}
    truth = pd.Series(nx.pagerank(graph, personalization=seeds, tol=1e-12, max_iter=999))
    scores = tg_rsf.pagerank_scores(graph, restart=seeds)
    assert isinstance(scores, pd.Series) == named
    np.testing.assert_allclose(scores, truth, atol=1e-6)
    best = tg_rsf.pagerank(graph, sources=seeds, top_k=3, eps=1e-9)
    assert (best.node if named else best[0][1]).tolist() == truth.nlargest(3).index.tolist()


def test_sets_of_seeds_have_names():
    sets = {"one": {"a": 1, "b": 1}, "two": ["e"]}
    exclude = pd.DataFrame({"node": ["a", "b"], "source": "one"})
    frame = pd.DataFrame({"one": {"a": 1, "b": 1}, "two": {"e": 1}})
    for sources in sets, frame:
        best = tg_rsf.pagerank(GRAPH, sources=sources, top_k=1, exclude=exclude)
        assert best[["source", "node"]].to_numpy().tolist() == [["one", "c"], ["two", "e"]]
    assert tg_rsf.pagerank_scores(GRAPH, restart=frame).loc["e"].to_dict() == {"one": 0, "two": 1}


def test_one_id_may_be_a_string_or_a_tuple():
    assert set(tg_rsf.pagerank(GRAPH, sources="a").source) == {"a"}
    assert set(tg_rsf.pagerank(nx.grid_2d_graph(2, 2), sources=(0, 1)).source) == {(0, 1)}


def test_a_saved_graph_takes_ids_by_its_path(tmp_path):
    GRAPH.save(tmp_path)
    found = tg_rsf.precompute(VALUES, tmp_path, hops=0, nodes=["b", "e"])
    assert found.to_dict() == {"b": 2, "e": 5}
    assert tg_rsf.precompute(torch.arange(5.0), str(tmp_path), hops=0, nodes="a").tolist() == [4]


def test_floats_match_integers_as_far_as_they_are_exact():
    ids = [2**53, 2**53 + 1, 7]
    graph = Graph.from_pandas(pd.DataFrame({"source": ids[:2], "target": 7.0}), directed=False)
    assert graph.ids.tolist() == sorted(ids)
    scores = tg_rsf.pagerank_scores(graph, restart=pd.Series(1, [2.0**53]))
    assert scores[2**53] > scores[2**53 + 1]
    with pytest.raises(ValueError, match=r"loses digits above 2\*\*53"):
        tg_rsf.pagerank(graph, sources=np.array([2.0**54]))


NUMBERED = Graph.from_pandas(pd.DataFrame({"source": [17, 0], "target": [1, 1]}), directed=False)
PATH = nx.path_graph(3)
SHUFFLED = pd.Series([1.0, 2, 3], [2, 0, 1])
MISTAKES = {
    "no row for 2 of the graph's nodes: 'e', 'd'": lambda: tg_rsf.smooth(VALUES[:3], GRAPH),
    "repeats 1 of its ids: 'a'": lambda: tg_rsf.smooth(VALUES[list("aabcde")], GRAPH),
    "1 in all: 'e'.*nodes=table.index": lambda: tg_rsf.smooth(
        VALUES, Graph.from_pandas(EDGES, directed=False)
    ),
    "Its own are 'e', .*set_index": lambda: tg_rsf.smooth(VALUES.reset_index(drop=True), GRAPH),
    "'17'. It has 17. They differ only in type": lambda: tg_rsf.pagerank(NUMBERED, sources=["17"]),
    "' a'. It has 'a'.*str.strip": lambda: tg_rsf.classify(pd.Series({" a": 1}), GRAPH),
    "'mask' lacks an id": lambda: tg_rsf.classify(VALUES > 2, GRAPH, ["a", None]),
    "flags or node ids": lambda: tg_rsf.classify([0, 1, 1], NUMBERED, [1, 0, 1]),
    r"holds nan at \['b'\]": lambda: tg_rsf.smooth(VALUES.mask(VALUES == 2), GRAPH),
    "zero at node 'e'": lambda: tg_rsf.smooth(VALUES, GRAPH, q=5 - VALUES),
    "two tuples": lambda: tg_rsf.resistance(GRAPH, pairs=[("a", "b"), ("c", "d")]),
    "two equally long rows": lambda: tg_rsf.resistance(GRAPH, pairs=[("a", "b")] * 3),
    "x.sort_index.*x.reset_index": lambda: tg_rsf.smooth(SHUFFLED, PATH),
    "mask.sort_index": lambda: tg_rsf.label_propagation([0, 1, 1], PATH, SHUFFLED > 1),
    "same index in two orders": lambda: tg_rsf.smooth(VALUES[:3], PATH, q=VALUES[2::-1]),
    "lists node 2 in place 0": lambda: tg_rsf.smooth(
        SHUFFLED, nx.path_graph([2, 0, 1]), q=np.ones(3)
    ),
    "'q' has an index of its own": lambda: RSFPropagate(q=VALUES),
    "'x' could hold ids": lambda: tg_rsf.transforms.RSFPropagate()(Data(VALUES, GRAPH)),
    "'train_mask' could hold ids": lambda: tg_rsf.transforms.RSFLabelPropagation()(
        Data(edge_index=NUMBERED, y=torch.arange(3), train_mask=torch.tensor([1]), num_nodes=3)
    ),
    "'input_nodes' could hold ids": lambda: tg_rsf.loader.RSFLoader(
        Data(edge_index=NUMBERED, num_nodes=3), input_nodes=[1]
    ),
    "'x' has the index 2, 0, 1": lambda: tg_rsf.transforms.RSFPropagate()(Data(SHUFFLED, PATH)),
    "relations cannot share": lambda: tg_rsf.nn.RSFHeteroPropagate()(
        {"n": torch.ones(2, 1)}, {("n", "to", "n"): nx.path_graph("ab")}
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


def test_a_table_settles_the_order_of_a_bare_networkx_graph():
    graph = nx.path_graph([1, 0, 2])
    expected = tg_rsf.exact(SHUFFLED[[1, 0, 2]].to_numpy(), PATH).tolist()
    assert tg_rsf.exact(SHUFFLED, graph)[[1, 0, 2]].tolist() == expected


def test_the_callers_tables_stay_as_they_were():
    x = VALUES[GRAPH.ids].to_frame()
    result = tg_rsf.diffuse(x, GRAPH, hops=0)
    result.iloc[:] = 0
    result.index.name = "changed"
    pd.testing.assert_frame_equal(x, VALUES[::-1].to_frame())
    assert GRAPH.ids.name is None


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(UserWarning, match="does not change") as caught:
        tg_rsf.select_q(0 * VALUES, GRAPH)
    assert caught[0].filename == __file__


def test_only_a_call_that_needs_pandas_asks_for_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    graph = nx.path_graph("ab")
    assert tg_rsf.exact(torch.tensor([3.0, 0.0]), graph).tolist() == pytest.approx([2, 1])
    assert tg_rsf.trace(graph).value > 1
    with pytest.raises(ImportError, match="pip install pandas"):
        tg_rsf.pagerank_scores(graph)


def test_tensors_on_a_graph_with_ids_compile_whole():
    def model(x, known):
        return tg_rsf.interpolate(tg_rsf.exact(x, GRAPH), known, GRAPH, tol=1e-5)

    arguments = torch.arange(5.0), torch.arange(5) % 2 == 0
    found = torch.compile(model, backend="eager", fullgraph=True)(*arguments)
    torch.testing.assert_close(found, model(*arguments))


def test_notebooks_show_short_views_with_escaped_names():
    name = "<script>&"
    graph = Graph(nx.path_graph([name, *range(40)]))
    y = pd.Series({name: name, 39: "b"})
    x = pd.DataFrame(RANDOM.normal(size=(41, 30)), graph.ids).rename(columns={0: name})
    named = [
        graph,
        tg_rsf.estimate(x, graph),
        tg_rsf.resistance(graph),
        tg_rsf.sample_forests(graph, q=1),
        tg_rsf.classify(y, graph),
        tg_rsf.regress(x[:9].iloc[:, :2], graph),
    ]
    plain = [
        Graph(PATH),
        tg_rsf.estimate(torch.ones(3, 2, 4), PATH),
        tg_rsf.trace(PATH),
        tg_rsf.sample_forests(PATH, q=1),
        tg_rsf.select_q(x, graph, candidates=[1, 2]),
        RSFLabelPropagation().select_alpha(y, graph, candidates=[0.5, 0.9]),
    ]
    for item in named + plain:
        html = item._repr_html_()
        assert type(item).__name__ in html
        assert type(item).__name__ in repr(item)
        assert len(html) < 3000
        assert "<script" not in html
        assert ("&lt;script&gt;&amp;" in html) == any(item is other for other in named)
