"""`RSFLabelSpreading`, against scikit-learn's own estimator and its checks."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.datasets import load_digits, load_iris, make_blobs
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import kneighbors_graph
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.semi_supervised import LabelSpreading
from sklearn.utils.estimator_checks import parametrize_with_checks

from tg_rsf.sklearn import RSFLabelSpreading

X, TRUTH = make_blobs(120, centers=[[0, 0], [4, 0], [0, 4]], random_state=0)
Y = np.where(np.arange(120) % 4 == 0, TRUTH, -1)
NAMES = np.array(["ant", "bee", "cat"])


@parametrize_with_checks(
    [
        RSFLabelSpreading(),
        RSFLabelSpreading("precomputed"),
        RSFLabelSpreading("rbf", gamma=1.0, alpha="auto"),
    ]
)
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


def sparse_kernel(fitted, rows):
    weights = rbf_kernel(fitted, rows, gamma=0.5)
    return scipy.sparse.csr_array(weights * (weights > 0.01))


@pytest.mark.parametrize("kernel", ["rbf", partial(rbf_kernel, gamma=2.0), sparse_kernel])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array, np.float32])
def test_kernels_give_the_limit_of_scikit_learns(kernel, form):
    theirs = LabelSpreading(kernel, gamma=0.5, alpha=0.7, max_iter=1000, tol=1e-12).fit(X, Y)
    ours = RSFLabelSpreading(kernel, gamma=0.5, alpha=0.7, tol=1e-10).fit(form(X), Y)
    np.testing.assert_allclose(ours.label_distributions_, theirs.label_distributions_, atol=1e-5)
    new = X[:9] + 0.3
    np.testing.assert_allclose(ours.predict_proba(form(new)), theirs.predict_proba(new), atol=1e-5)
    assert ours.X_.shape == X.shape


@pytest.mark.parametrize("kernel", ["rbf", partial(rbf_kernel, gamma=20)])
def test_three_rows_whose_weights_are_tiny(kernel):
    model = RSFLabelSpreading(kernel, gamma=20).fit(
        [[1.0, 0.0], [0.0, 1.0], [1.0, 2.5]], [0, 1, -1]
    )
    assert model.transduction_.tolist() == model.predict(model.X_).tolist() == [0, 1, 1]
    np.testing.assert_allclose(model.predict_proba([[1.0, 1.0]]), [[0.5, 0.5]])


def test_rbf_serves_rows_whose_weights_all_underflow():
    model = RSFLabelSpreading("rbf", gamma=1.0).fit(X, Y)
    assert model.predict([[500.0, 0.0], [0.0, 500.0]]).tolist() == [1, 2]
    model.fit(np.vstack([X, [[500.0, 0.0], [0.0, 500.0]]]), [*Y, -1, -1])
    assert model.transduction_[-2:].tolist() == [1, 2]


def test_the_default_gamma_fits_the_distances_in_any_unit():
    features, truth = (part[:500] for part in load_digits(return_X_y=True))
    y = np.where(np.arange(500) < 30, truth, -1)
    models = [RSFLabelSpreading("rbf", random_state=0).fit(features * k, y) for k in (1, 1e-4)]
    for model in models:
        assert (model.transduction_ == truth)[30:].mean() > 0.88
    assert models[0].gamma is None
    assert models[1].gamma_ == pytest.approx(1e8 * models[0].gamma_, rel=1e-2)


@pytest.mark.parametrize("options", [{}, {"tol": 1e-6}, {"keep_labels": True}], ids=str)
def test_n_iter_counts_the_products(options, caplog):
    with caplog.at_level("DEBUG", "tg_rsf"):
        model = RSFLabelSpreading(**options).fit(X, Y)
    assert model.n_iter_ > 0
    assert f" {model.n_iter_} products" in caplog.messages[-1]
    assert RSFLabelSpreading(alpha=0).fit(X, Y).n_iter_ == 0


def test_auto_beats_the_default_where_a_wide_kernel_drowns_the_rare_classes():
    features, truth = load_iris(return_X_y=True)
    y = np.where(np.arange(150) % np.where(truth, 10, 3) == 0, truth, -1)
    wide = partial(RSFLabelSpreading, "rbf", gamma=0.1, tol=1e-8)
    auto, usual = wide(alpha="auto").fit(features, y), wide().fit(features, y)
    assert (auto.transduction_ == truth).mean() > (usual.transduction_ == truth).mean() + 0.2
    chosen = {"alpha": auto.alpha_, "sigma": auto.sigma_, "balance": auto.balance_}
    assert chosen in auto.selection_.candidates
    again = wide(**chosen).fit(features, y)
    np.testing.assert_allclose(again.predict_proba(features), auto.predict_proba(features))
    assert (auto.alpha, usual.alpha_, usual.selection_) == ("auto", 0.9, None)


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
        ({"kernel": "poly"}, X, Y, "'kernel' is 'poly'"),
        ({"kernel": "rbf", "gamma": -1}, X, Y, "'gamma' is -1"),
        ({"kernel": lambda a, b: a}, X, Y, r"'kernel' returned shape \[120, 2\], not \[120, 120\]"),
        ({"kernel": lambda a, b: a @ b.T}, X, Y, "Negative values.*the result of 'kernel'"),
        ({"kernel": lambda a, b: a @ b.T * np.nan}, X, Y, "the result of 'kernel' contains NaN"),
        ({"alpha": "best"}, X, Y, "'alpha' is 'best'.*'auto'"),
        ({"n_neighbors": 0}, X, Y, "'n_neighbors' is 0"),
        ({"alpha": 1}, X, Y, "'alpha' is 1"),
        ({}, X, np.where(Y > 0, 1, -1), "one class only.*-1 means that a row has no label"),
        ({}, X, Y * 0 - 1, "'y' holds only -1"),
        ({"kernel": "precomputed"}, abs(X), Y, r"'X' has shape \[120, 2\]"),
        ({"kernel": "precomputed"}, X @ X.T, Y, "Negative values.*the affinity 'X'"),
    ],
)
def test_errors(options, features, y, message):
    with pytest.raises(ValueError, match=message):
        RSFLabelSpreading(**options).fit(features, y)
