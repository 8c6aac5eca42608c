"""The converged counterpart of scikit-learn's LabelSpreading."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.neighbors import NearestNeighbors
from sklearn.utils import (
    assert_all_finite,
    check_consistent_length,
    check_random_state,
    column_or_1d,
)
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data

from .._checks.limits import MAX_NODES
from .._checks.options import check_integer
from .._checks.tensors import to_array
from .._graph import Graph
from .._runtime.arrays import Array
from ..nn import RSFLabelPropagation

# An affinity that was computed both ways round differs by rounding.
_SYMMETRY_RTOL = 1e-6


class RSFLabelSpreading(ClassifierMixin, BaseEstimator):
    """Classify the rows of a table, of which only some have a label, by propagating the labels.

    It links each row with its nearest neighbours, and computes the scores
    (1 - α) (I - α D^-σ W D^(σ-1))⁻¹ Y of `tg_rsf.nn.RSFLabelPropagation` on that graph. A link
    holds both ways, with weight 1 if each row is among the other's neighbours, and otherwise ½.
    A new row gets the mean distribution of its neighbours among the fitted rows.

    Args:
        kernel: `"knn"`, the default, for features of shape `[N, F]`. With `"precomputed"`, `X` is
            a dense or sparse affinity: `X[i, j]` is the weight that row i gives to fitted row j,
            as in `kneighbors_graph`. It need not be symmetric, and `fit` ignores its diagonal.
        n_neighbors: How many neighbours a row has under `"knn"`. The default is 7.
        alpha: The share of a row's scores that comes from its neighbours. The default is 0.9.
        sigma: The normalisation, from 0 to 1. The default is ½; 1 averages over the neighbours.
        keep_labels: Labelled rows keep their labels, and the rest get the harmonic extension,
            which has no `alpha` or `sigma`. The default is False.
        balance: Give each class the same total mass, so that a rare one can win. The default is
            False.
        num_forests: How many random forests to average. The default is 4, or 8 with `steps`.
        steps: The sparse products on each side of the forests. By default the graph decides.
        tol: Solve to this relative error, where the default is an estimate. `keep_labels` always
            solves, unless `num_forests` or `steps` is given.
        random_state: Seeds the forests: an integer, a `RandomState`, or by default NumPy's own.
        n_jobs: The processes or threads of the neighbour search. The default is one.

    Attributes:
        classes_: The distinct labels, sorted, of shape `[C]`.
        label_distributions_: Each fitted row's probabilities, of shape `[N, C]`. A row that no
            label reaches has the classes' shares among the labels.
        transduction_: Each fitted row's most likely label, of shape `[N]`.
        n_features_in_: The number of columns of `X`.
        feature_names_in_: Their names, if `X` was a DataFrame.

    Examples:
        >>> from tg_rsf.sklearn import RSFLabelSpreading
        >>> X, y = [[0.0], [0.1], [0.3], [5.0], [5.1], [5.3]], ["low", -1, -1, -1, -1, "high"]
        >>> model = RSFLabelSpreading(n_neighbors=2).fit(X, y)
        >>> model.transduction_.tolist()
        ['low', 'low', 'low', 'high', 'high', 'high']
        >>> model.predict([[4.0]]).tolist()
        ['high']
    """

    def __init__(
        self,
        kernel: str = "knn",
        *,
        n_neighbors: int = 7,
        alpha: float = 0.9,
        sigma: float = 0.5,
        keep_labels: bool = False,
        balance: bool = False,
        num_forests: int | None = None,
        steps: int | None = None,
        tol: float | None = None,
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.kernel, self.n_neighbors, self.alpha, self.sigma = kernel, n_neighbors, alpha, sigma
        self.keep_labels, self.balance = keep_labels, balance
        self.num_forests, self.steps, self.tol = num_forests, steps, tol
        self.random_state, self.n_jobs = random_state, n_jobs

    def fit(self, X: Any, y: Any) -> "RSFLabelSpreading":
        """Propagate the labels over all rows, and return the estimator.

        Args:
            X: The rows, with and without labels: an array, a sparse matrix or a DataFrame.
            y: A number or a string for each row. -1, None or NaN marks a row without a label.
        """
        if self.kernel not in ("knn", "precomputed"):
            raise ValueError(
                f"'kernel' is {self.kernel!r}. Pass 'knn', or 'precomputed' with an affinity as X."
            )
        shared = ("alpha", "sigma", "keep_labels", "balance", "num_forests", "steps", "tol")
        layer = RSFLabelPropagation(
            **{name: getattr(self, name) for name in shared},
            seed=check_random_state(self.random_state).randint(2**31 - 1),
            progress=False,
        )
        X = validate_data(self, X, accept_sparse="csr")
        labels, known = _split_labels(y)
        check_consistent_length(X, known)
        graph = self._knn_graph(X) if self.kernel == "knn" else _affinity_graph(X)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        classes = np.full(len(known), -1.0)
        classes[known] = codes
        self.label_distributions_ = to_array(layer.predict_proba(torch.from_numpy(classes), graph))
        self.transduction_ = self.classes_[self.label_distributions_.argmax(axis=1)]
        counts = np.ones(len(self.classes_)) if self.balance else np.bincount(codes)
        self._prior = counts / counts.sum()
        return self

    def _knn_graph(self, X: Any) -> Graph:
        wanted, size = check_integer(self.n_neighbors, "n_neighbors", 1, MAX_NODES), X.shape[0]
        self._search = NearestNeighbors(n_neighbors=min(wanted, size), n_jobs=self.n_jobs).fit(X)
        if size == 1:
            return Graph(scipy.sparse.csr_array((1, 1)))
        # With no query, a row is not its own neighbour.
        links = self._search.kneighbors_graph(n_neighbors=min(wanted, size - 1))
        # If links held one way only, a label that is nobody's neighbour would reach no row.
        return Graph((links + links.T) / 2)

    def predict_proba(self, X: Any) -> Array:
        """Return the probabilities of new rows, of shape `[M, C]`, in the order of `classes_`.

        Args:
            X: Features `[M, F]`, or under `"precomputed"` affinities `[M, N]` to the fitted rows.
        """
        check_is_fitted(self, "label_distributions_")
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        if self.kernel == "knn":
            X = self._search.kneighbors_graph(X)
        check_non_negative(X, "RSFLabelSpreading, as the affinity 'X'")
        votes = X @ self.label_distributions_
        votes[~votes.any(axis=1)] = self._prior
        return votes / votes.sum(axis=1, keepdims=True)

    def predict(self, X: Any) -> Array:
        """Return the most likely label of each new row. `X` is as in `predict_proba`."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy of `predict` on those rows of `X` that have a label in `y`."""
        (labels, known), predicted = _split_labels(y), self.predict(X)
        check_consistent_length(predicted, known, sample_weight)
        weights = None if sample_weight is None else np.asarray(sample_weight)[known]
        return accuracy_score(labels, predicted[known], sample_weight=weights)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = tags.input_tags.positive_only = self.kernel == "precomputed"
        # The checks' precomputed kernel is linear, which says little of who is near whom.
        tags.classifier_tags.poor_score = self.kernel == "precomputed"
        return tags


def _split_labels(y: Any) -> tuple[Array, Array]:
    """Return the labels that are known, and which rows have one."""
    if isinstance(y, list | tuple) and any(isinstance(label, str) for label in y):
        y = np.array(y, dtype=object)  # Otherwise NaN would become a string.
    labels = column_or_1d(y, warn=True)
    if labels.dtype.kind in "OUS":
        known = np.array([not _is_missing(label) for label in labels], bool)
        labels = np.array(labels[known].tolist()) if labels.dtype == object else labels[known]
    else:
        known = (labels == labels) & (labels != -1)
        labels = labels[known]
        assert_all_finite(labels, input_name="y")
    if not known.any():
        raise ValueError("'y' holds only -1, None or NaN, which mean no label. Label some rows.")
    check_classification_targets(labels)
    return labels, known


def _is_missing(label: Any) -> bool:
    # NaN differs from itself, and pandas' NA answers a comparison with itself.
    differs = label != label
    if not isinstance(differs, bool | np.bool_):
        return True
    # An array of strings turns -1 and NaN into strings too.
    return bool(differs) or label in (None, -1, "-1", "nan")


def _affinity_graph(X: Any) -> Graph:
    check_non_negative(X, "RSFLabelSpreading, as the affinity 'X'")
    if X.shape[0] != X.shape[1]:
        raise ValueError(
            f"'X' has shape {list(X.shape)}, but kernel='precomputed' takes a square affinity. "
            "Pass one, or use kernel='knn' for features."
        )
    links = scipy.sparse.csr_array(X, dtype=np.float64)
    links = links - scipy.sparse.diags_array(links.diagonal())
    excess = abs(links - links.T) - _SYMMETRY_RTOL * (links + links.T)
    # A Graph takes the sources as rows, and labels flow to the row that gives the weight.
    return Graph(links.T, directed=bool(excess.max() > 0))
