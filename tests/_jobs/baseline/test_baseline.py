"""`classify(x=)` and `regress`: what they learn, what they claim, and what they may not see."""

import io
import math

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import gaussian, grid_edges, random_graph
from sklearn.linear_model import Ridge
from sklearn.metrics import f1_score, r2_score, roc_auc_score
from torch_geometric.utils import to_undirected

import tg_rsf
from tg_rsf import classify, regress
from tg_rsf._jobs.baseline import learners

N = 900
NODES = torch.arange(N)
Y = NODES % 3
MASK, VAL, TEST = NODES // 3 % 5 == 0, NODES // 3 % 5 == 1, NODES // 3 % 5 > 1
X = (torch.eye(3, 6)[Y] + gaussian(N, 6)).float()


def linked(shift):
    """Most edges of a node lead to the class that is `shift` after its own."""
    seeded = torch.Generator().manual_seed(0)
    source = NODES.repeat(3)
    classes = torch.where(
        torch.rand(3 * N, generator=seeded) < 0.85,
        (Y[source] + shift) % 3,
        torch.randint(3, (3 * N,), generator=seeded),
    )
    return torch.stack([source, 3 * torch.randint(N // 3, (3 * N,), generator=seeded) + classes])


ALIKE, UNLIKE, NOISE = to_undirected(linked(0)), to_undirected(linked(1)), random_graph(N, 2700)[0]


def accuracy(result, y=Y, mask=TEST):
    return float((result.classes == y)[mask].double().mean())


@pytest.mark.parametrize(
    ("edge_index", "directed", "least"),
    [(ALIKE, None, 0.92), (UNLIKE, None, 0.75), (linked(1), True, 0.85)],
    ids=["agree", "differ", "directed"],
)
def test_it_uses_the_graph_whether_neighbours_agree_or_differ(edge_index, directed, least):
    result = classify(Y, edge_index, MASK, x=X, directed=directed, seed=0)
    # The features alone allow 63%.
    assert accuracy(result) > least
    assert abs(result.score - accuracy(result)) < 4 * result.stderr
    assert result.baselines["features"] == pytest.approx(0.63, abs=0.1)
    assert result.baselines["constant"] == pytest.approx(1 / 3, abs=0.01)
    assert "The graph helped" in repr(result)


def test_a_graph_of_noise_gets_no_credit_and_does_no_harm():
    result = classify(Y, NOISE, MASK | VAL, x=X, seed=0)
    assert accuracy(result) > 0.58
    assert "The graph helped" not in repr(result)


@pytest.mark.parametrize("x", [X, None], ids=["features", "none"])
@pytest.mark.parametrize("val_mask", [None, VAL], ids=["alone", "val_mask"])
def test_on_random_labels_it_expects_chance_and_is_unsure(x, val_mask):
    y = torch.randint(3, (N,))
    result = classify(y, ALIKE, MASK, x=x, val_mask=val_mask, seed=0)
    assert result.score < 1 / 3 + 3 * math.sqrt(2 / 9 / result.num_scored)
    assert result.proba.amax(dim=1).mean() < 0.45


@pytest.mark.parametrize("x", [X, None], ids=["features", "none"])
def test_the_chances_are_calibrated(x):
    result = classify(Y, ALIKE, MASK, x=x, seed=0)
    assert float(result.proba[TEST].amax(dim=1).mean()) == pytest.approx(accuracy(result), abs=0.05)
    torch.testing.assert_close(result.proba.sum(dim=1), torch.ones(N))


@pytest.mark.parametrize("x", [X, None], ids=["features", "none"])
def test_labels_outside_the_masks_only_add_columns_of_zeros(x):
    found, expected = (
        classify(y, ALIKE, MASK, x=x, val_mask=VAL, seed=0) for y in (Y.where(~TEST, 4), Y)
    )
    assert torch.equal(found.proba, torch.nn.functional.pad(expected.proba, (0, 2)))
    assert (found.score, found.baselines) == (expected.score, expected.baselines)


def test_validation_labels_are_neither_propagated_nor_fitted():
    y = Y.where(~(VAL & (X[:, 5] > 0)), 3)
    # One feature gives the fourth class away, to any part that is fitted on it.
    fitted = classify(y, ALIKE, MASK | VAL, x=X, seed=0)
    assert roc_auc_score(X[TEST, 5] > 0, fitted.proba[TEST, 3]) > 0.85
    guided = classify(y, ALIKE, MASK, x=X, val_mask=VAL, seed=0)
    assert roc_auc_score(X[TEST, 5] > 0, guided.proba[TEST, 3]) < 0.6


@pytest.mark.parametrize("count", [12, 60])
def test_ridge_regression_leaves_each_label_out_exactly(count, monkeypatch):
    monkeypatch.setattr(learners, "_PENALTIES", [0.5])
    x, y = gaussian(count, 20).numpy(), gaussian(count, 2, seed=1).numpy()
    task = learners.Task("values", np.arange(count), count, y - y.mean(axis=0))
    model = Ridge(0.5 * x.var(axis=0).sum())
    for node, found in enumerate(learners.ridge(x, task).rows):
        others = np.arange(count) != node
        expected = model.fit(x[others], y[others]).predict(x[[node]])[0] - y[others].mean(axis=0)
        assert found == pytest.approx(expected, abs=1e-4)


def bags_of_words(width):
    random = np.random.default_rng(0)
    rows = np.arange(N).repeat(8)
    topic = np.where(random.random(rows.size) < 0.3, rows % 3, random.integers(3, size=rows.size))
    words = (3 * random.integers(40, size=rows.size) + topic) * (width // 120)
    return scipy.sparse.csr_array((np.ones(rows.size), (rows, words)), (N, width))


def test_words_give_one_result_however_they_are_stored(tmp_path):
    words = bags_of_words(120)
    np.save(tmp_path / "x.npy", words.toarray())
    expected = classify(Y, ALIKE, MASK, x=words, seed=0)
    assert accuracy(expected) > 0.9
    # As a dense matrix, the first of these would take 86 GB.
    for x in bags_of_words(12_000_000), torch.from_numpy(words.toarray()), tmp_path / "x.npy":
        torch.testing.assert_close(classify(Y, ALIKE, MASK, x=x, seed=0).proba, expected.proba)


def test_a_table_with_categories_times_and_gaps():
    table = pd.DataFrame(
        {
            "colour": np.array(["red", "green", None])[Y.clamp(max=1) * (1 + NODES % 2)],
            "age": pd.Series(30 + 9 * (Y == 2) + NODES % 4, dtype="Int64").mask(
                NODES.numpy() % 50 == 0
            ),
            "joined": pd.Timestamp("2020-01-01") + pd.to_timedelta(NODES.numpy(), "D"),
            "member": (NODES % 7 == 0).numpy(),
        }
    )
    names = pd.Categorical.from_codes(Y.numpy(), ["c", "a", "b"])
    before = table.copy()
    result = classify(names, NOISE, MASK, x=table, seed=0)
    assert result.names == ["c", "a", "b"]
    assert accuracy(result) > 0.95
    pd.testing.assert_frame_equal(table, before)


def test_it_counts_the_nodes_that_no_label_reaches_and_still_classifies_them():
    is_cut_off = NODES >= 840
    edge_index = ALIKE[:, ~is_cut_off[ALIKE].any(dim=0)]
    result = classify(Y, edge_index, MASK & ~is_cut_off, x=X, seed=0)
    assert 60 <= result.num_unreached < 65
    assert accuracy(result, mask=is_cut_off) > 0.5


def test_several_labels_a_node():
    y = torch.stack([Y == 0, Y != 2, X[:, 5] > 0], dim=1)
    result = classify(y.float(), ALIKE, MASK, x=X, seed=0)
    assert (result.classes.dtype, result.classes.shape) == (torch.bool, (N, 3))
    found = f1_score(y[TEST], result.classes[TEST], average="micro")
    assert found > 0.85
    assert result.score == pytest.approx(found, abs=0.06)
    alone = classify(y.float(), ALIKE, MASK, seed=0)
    assert roc_auc_score(y[TEST, 0], alone.proba[TEST, 0]) > 0.9


GRID = to_undirected(grid_edges(30))
FIELD = 290 + 3 * (NODES // 30 / 4).sin() + 2 * X[:, 4] + 0.5 * gaussian(N, seed=3).float()


def test_values_join_the_features_and_the_graph():
    known = torch.rand(N) < 0.5
    result = regress(FIELD.where(known, torch.nan), GRID, x=X, seed=0)
    found = r2_score(FIELD[~known], result.values[~known])
    assert found > 0.9
    assert result.score == pytest.approx(found, abs=0.03)
    assert max(result.baselines.values()) < 0.6
    for coverage in 0.5, 0.9:
        low, high = result.interval(coverage)
        held = ((low <= FIELD) & (high >= FIELD))[~known].double().mean()
        assert held == pytest.approx(coverage, abs=0.08)


def test_each_target_has_gaps_of_its_own_and_values_outside_the_mask_change_nothing():
    y = torch.stack([FIELD, -FIELD.where(NODES % 2 == 0, torch.nan)], dim=1)
    result = regress(y, GRID, MASK, x=X, seed=0)
    assert r2_score(-FIELD[TEST], result.values[TEST, 1]) > 0.7
    assert torch.equal(
        regress(y.where(MASK[:, None], 1e9), GRID, MASK, x=X, seed=0).values, result.values
    )


def test_a_nodes_own_value_is_not_in_its_prediction():
    noise = gaussian(N, seed=4)
    result = regress(noise, GRID, x=X, seed=0)
    assert max(result.score, r2_score(noise, result.values)) < 0.02


@settings(max_examples=25)
@given(st.sampled_from([2, 3, 9, 60]), st.integers(0, 999), st.booleans(), st.integers(1, 3))
def test_any_small_problem_gives_finite_results(size, seed, directed, width):
    edge_index, weight = random_graph(size, size * (seed % 3), seed, directed)
    x = gaussian(size, width, seed=seed).round() * 10.0 ** (seed % 40 - 20)
    nodes = torch.arange(size)
    given = edge_index, nodes < max(size * 3 // 4, 2), weight ** (1 + 7 * (seed % 2))
    result = classify(nodes % 2, *given, x=x, directed=directed, seed=seed)
    torch.testing.assert_close(result.proba.sum(dim=1), torch.ones(size))
    assert regress(nodes.double(), *given, x=x, directed=directed).values.isfinite().all()


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (X[1:], "'x' has 899 rows, but there are 900 nodes"),
        (X[:, :0], "'x' has no columns"),
        (X.where(NODES[:, None] != 7, torch.inf), r"'x' holds inf at \[7, 0\]"),
        (scipy.sparse.csr_array(X.where(NODES[:, None] != 7, torch.inf)), r"'x' holds inf at \[7"),
        (pd.DataFrame({"a": [math.inf] * N}), "'x' holds inf in its column 'a'"),
        (pd.DataFrame({"bio": [f"I am {k}" for k in range(N)]}), "'bio'.*free text"),
    ],
)
def test_bad_features(x, message):
    with pytest.raises(ValueError, match=message):
        classify(Y, ALIKE, MASK, x=x)


def test_bad_targets():
    with pytest.raises(ValueError, match="'y' is constant, at 2"):
        regress(torch.full((N,), 2.0), ALIKE, MASK, x=X)
    with pytest.raises(ValueError, match="class 1 only"):
        classify(torch.ones(N).long(), ALIKE, MASK, x=X)
    with pytest.raises(ValueError, match="'y' holds inf at node 0"):
        regress(FIELD.where(NODES > 0, torch.inf), ALIKE, MASK)
    with pytest.raises(ValueError, match="'val_mask' shares 180"):
        regress(FIELD, ALIKE, MASK, val_mask=MASK)


def test_results_are_stored_drawn_and_shown_with_their_names_escaped():
    figure = pytest.importorskip("matplotlib.figure")
    names = pd.Series(np.array(["<script>", "b", "c"])[Y])
    results = (
        classify(Y, ALIKE, MASK, x=X),
        classify(Y, ALIKE, [0, 1, 2]),
        regress(FIELD, GRID, MASK),
    )
    for result in results:
        torch.save(result, file := io.BytesIO())
        file.seek(0)
        assert repr(torch.load(file, weights_only=True)) == repr(result)
        assert "nodes that no label reached" in result._repr_html_()
        bars = tg_rsf.plot.selection(result, ax=figure.Figure().gca()).patches
        assert sum(bar.get_width() for bar in bars) == pytest.approx(1)
    graph = tg_rsf.Graph.from_pandas(pd.DataFrame(ALIKE.T), 0, 1)
    view = classify(names, graph, MASK, x=X)._repr_html_()
    assert ("<script>" in view, "&lt;script&gt;" in view) == (False, True)


@pytest.mark.parametrize(("name", "least"), [("cora", 0.82), ("citeseer", 0.71), ("pubmed", 0.79)])
def test_it_rivals_a_gnn_on_the_public_splits(real_graph, name, least):
    data = real_graph(name)
    masks = {"mask": data.train_mask, "val_mask": data.val_mask}
    result = classify(data.y, data.edge_index, **masks, x=data.x, seed=0)
    assert accuracy(result, data.y, data.test_mask) > least


def test_a_node_that_no_label_reaches_gets_the_shares_of_the_labels():
    y = torch.cat([Y, Y[:1]])
    mask = torch.cat([MASK & ((Y < 2) | (NODES < 200)), torch.tensor([False])])
    result = classify(y, ALIKE, mask, seed=0)
    assert result.classes[-1] == -1
    torch.testing.assert_close(result.proba[-1], y[mask].bincount() / mask.sum())


@pytest.mark.parametrize("has_ids", [False, True])
@pytest.mark.parametrize(("job", "name"), [(classify, "club"), (regress, "spend")])
def test_the_target_among_the_features_is_refused(job, name, has_ids):
    table = pd.DataFrame({"age": X[:, 0], "spend": X[:, 1], "club": np.array(list("abc"))[Y]})
    table.loc[~MASK.numpy(), name] = None
    graph, y = ALIKE, table[name]
    if has_ids:
        graph = tg_rsf.Graph.from_pandas(pd.DataFrame(ALIKE.T.numpy()), 0, 1)
        y = y.dropna()[::-1]
    with pytest.raises(ValueError, match=f"target itself, in its column '{name}'"):
        job(y, graph, x=table)
    # A column of that name with other values, such as last year's, is a feature like any other.
    assert job(y, graph, x=table.assign(**{name: X[:, 2].numpy()}), seed=0).score < 0.99
