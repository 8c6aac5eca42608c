"""`RSFLabelSpreading`, against scikit-learn's own estimator and its checks."""

import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_digits, make_blobs
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import kneighbors_graph
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.semi_supervised import LabelSpreading
from sklearn.utils.estimator_checks import parametrize_with_checks

import tg_rsf
from tg_rsf.sklearn import RSFLabelSpreading

X, TRUTH = make_blobs(120, centers=[[0, 0], [4, 0], [0, 4]], random_state=0)
Y = np.where(np.arange(120) % 4 == 0, TRUTH, -1)
NAMES = np.array(["ant", "bee", "cat"])


@parametrize_with_checks([RSFLabelSpreading(), RSFLabelSpreading("precomputed")])
def test_estimator_checks(estimator, check):
    if check.func.__name__ == "check_classifiers_classes":
        # It spares estimators of this name the class -1, which here too means no label.
        check.func("LabelSpreading", estimator)
    else:
        check(estimator)


def test_an_affinity_gives_the_limit_of_scikit_learns():
    theirs = LabelSpreading(gamma=0.5, alpha=0.9, max_iter=1000, tol=1e-12).fit(X, Y)
    ours = RSFLabelSpreading("precomputed", tol=1e-10).fit(rbf_kernel(X, gamma=0.5), Y)
    np.testing.assert_allclose(ours.label_distributions_, theirs.label_distributions_, atol=1e-8)
    new = X[:9] + 0.3
    found = ours.predict_proba(rbf_kernel(new, X, gamma=0.5))
    np.testing.assert_allclose(found, theirs.predict_proba(new), atol=1e-8)
    np.testing.assert_allclose(ours.predict_proba(np.zeros((1, 120)))[0], np.bincount(Y[::4]) / 30)


def test_a_row_listens_to_its_neighbours():
    affinity = np.array([[0, 0, 0, 1], [1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0]])
    model = RSFLabelSpreading("precomputed", keep_labels=True).fit(affinity, [0, -1, 1, 1])
    assert model.label_distributions_[1].tolist() == [1, 0]


def test_the_neighbour_graph_holds_both_ways():
    links = kneighbors_graph(X, 5).toarray()
    weights = links + links.T
    root = weights.sum(axis=1) ** -0.5
    step, seeds = 0.8 * root[:, None] * weights * root, np.eye(4)[Y + 1, 1:]
    scores = np.linalg.solve(np.eye(120) - step, seeds)
    model = RSFLabelSpreading(n_neighbors=5, alpha=0.8, random_state=0).fit(X, Y)
    expected = scores / scores.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(model.label_distributions_, expected, atol=5e-3)


@pytest.mark.parametrize(
    "y",
    [
        [NAMES[c].item() if c >= 0 else -1 for c in Y],
        [NAMES[c].item() if c >= 0 else np.nan for c in Y],
        np.array([NAMES[c].item() if c >= 0 else np.nan for c in Y]),
        np.where(Y >= 0, NAMES[Y], "-1"),
        np.where(Y >= 0, NAMES[Y], None),
        pd.Series(NAMES[Y], dtype="string").where(Y >= 0),
        pd.Series(pd.Categorical.from_codes(Y, NAMES)),
    ],
)
def test_string_labels_and_frames(y):
    frame, plain = pd.DataFrame(X, columns=["u", "v"]), RSFLabelSpreading(random_state=0).fit(X, Y)
    model = RSFLabelSpreading(random_state=0).fit(frame, y)
    assert model.classes_.tolist() == NAMES.tolist()
    assert model.transduction_.tolist() == NAMES[plain.transduction_].tolist()
    assert model.predict(frame + 0.1).tolist() == NAMES[plain.predict(X + 0.1)].tolist()
    assert model.score(frame, y) == (plain.predict(X) == Y)[Y >= 0].mean()


def test_a_grid_search_over_a_pipeline_scores_the_labelled_rows():
    pipeline = make_pipeline(StandardScaler(), RSFLabelSpreading(random_state=0))
    search = GridSearchCV(pipeline, {"rsflabelspreading__n_neighbors": [7, 200]}, cv=3).fit(X, Y)
    assert search.best_params_ == {"rsflabelspreading__n_neighbors": 7}
    assert search.best_score_ > 0.9


def test_on_digits_it_is_as_accurate_as_scikit_learns():
    (features, truth), ours, theirs = load_digits(return_X_y=True), [], []
    for draw in range(3):
        hidden = np.random.default_rng(draw).permutation(len(truth)) >= 50
        models = RSFLabelSpreading(random_state=0), LabelSpreading("knn", alpha=0.9, max_iter=300)
        for model, accuracies in zip(models, (ours, theirs), strict=True):
            model.fit(features, np.where(hidden, -1, truth))
            accuracies.append((model.transduction_ == truth)[hidden].mean())
    assert np.mean(ours) >= np.mean(theirs)


@pytest.mark.parametrize(
    ("options", "features", "y", "message"),
    [
        ({"kernel": "rbf"}, X, Y, "'kernel' is 'rbf'"),
        ({"n_neighbors": 0}, X, Y, "'n_neighbors' is 0"),
        ({"alpha": 1}, X, Y, "'alpha' is 1"),
        ({}, X, Y * 0 - 1, "'y' holds only -1"),
        ({"kernel": "precomputed"}, abs(X), Y, r"'X' has shape \[120, 2\]"),
        ({"kernel": "precomputed"}, X @ X.T, Y, "Negative values.*the affinity 'X'"),
    ],
)
def test_errors(options, features, y, message):
    with pytest.raises(ValueError, match=message):
        RSFLabelSpreading(**options).fit(features, y)


def test_a_missing_scikit_learn_names_the_extra(monkeypatch):
    monkeypatch.delitem(vars(tg_rsf), "sklearn")
    monkeypatch.delitem(sys.modules, "tg_rsf.sklearn")
    monkeypatch.setitem(sys.modules, "sklearn.utils.validation", None)
    with pytest.raises(ImportError, match=r"pip install '\.\[sklearn\]'"):
        _ = tg_rsf.sklearn
