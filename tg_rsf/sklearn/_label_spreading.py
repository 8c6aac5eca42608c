"""The converged counterpart of scikit-learn's LabelSpreading."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.optimize import brentq
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.metrics.pairwise import euclidean_distances
from sklearn.neighbors import NearestNeighbors
from sklearn.utils import (
    assert_all_finite,
    check_array,
    check_consistent_length,
    check_random_state,
    column_or_1d,
)
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data

from .._checks.limits import MAX_NODES
from .._checks.options import check_integer, check_real
from .._checks.tensors import to_array
from .._graph import Graph
from .._jobs.baseline import classify
from .._runtime.arrays import Array
from .._runtime.memory import require_memory
from ..nn import RSFLabelPropagation

# An affinity that was computed both ways round differs by rounding.
_SYMMETRY_RTOL = 1e-6
# A dense kernel, the sparse copies that check it, and the graph, for each pair of rows.
_BYTES_PER_PAIR = 80
# The default gamma gives a typical row weights that sum to this many times its largest. That is
# enough to link a class, and too few for the many far rows to drown the near ones.
_EFFECTIVE_NEIGHBOURS = 3.0
# It looks at this many rows, evenly spaced.
_ROWS_FOR_GAMMA = 200
# Its product with a typical row's least squared distance stays within these limits.
_RATES_AT_THE_NEAREST = 1e-2, 1e2
# A squared distance below this share of the median is the rounding of zero.
_ROUNDING_OF_DISTANCES = 1e-10


class RSFLabelSpreading(ClassifierMixin, BaseEstimator):
    """Classify the rows of a table, of which only some have a label, by propagating the labels.

    It links the rows by a kernel, and computes the scores (1 - α) (I - α D^-σ W D^(σ-1))⁻¹ Y of
    `tg_rsf.nn.RSFLabelPropagation` on that graph. A new row gets the mean distribution of the
    fitted rows, weighted by the kernel.

    Args:
        kernel: `"knn"`, the default, links each row with its nearest neighbours, both ways: with
            weight 1 if each is among the other's neighbours, and otherwise ½. `"rbf"` links all
            pairs, by exp(-`gamma` distance²). With `"precomputed"`, `X` is a dense or sparse
            affinity: `X[i, j]` is the weight that row i gives to fitted row j, as in
            `kneighbors_graph`. It need not be symmetric, and `fit` ignores its diagonal. A function
            takes the N fitted rows and M rows, and returns the weights `[N, M]` between them.
        gamma: How fast the weights fall under `"rbf"`. By default it fits the distances, so that a
            typical row's weights sum to three times its largest, whatever the features' unit.
        n_neighbors: How many neighbours a row has under `"knn"`. The default is 7.
        alpha: The share of a row's scores that comes from its neighbours. The default is 0.9.
            `"auto"` lets `tg_rsf.classify` choose it, and `sigma` and `balance` too, whatever they
            are set to.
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
        alpha_: The `alpha` that was used, and likewise `sigma_` and `balance_`.
        gamma_: The `gamma` that was used, under `"rbf"`.
        selection_: Under `alpha="auto"`, the `Classification` with the evidence for the choice,
            which `tg_rsf.plot.selection` draws. Otherwise None.
        n_iter_: The number of sparse products that the propagation took, those of the search under
            `"auto"` aside.
        X_: The fitted rows, or None under `"precomputed"`.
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

    # An estimator that was pickled before there was such an option lacks it.
    gamma: float | None = 20

    def __init__(
        self,
        kernel: str | Callable[[Any, Any], Any] = "knn",
        *,
        gamma: float | None = None,
        n_neighbors: int = 7,
        alpha: float | str = 0.9,
        sigma: float = 0.5,
        keep_labels: bool = False,
        balance: bool = False,
        num_forests: int | None = None,
        steps: int | None = None,
        tol: float | None = None,
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.kernel = kernel
        self.gamma = gamma
        self.n_neighbors = n_neighbors
        self.alpha = alpha
        self.sigma = sigma
        self.keep_labels = keep_labels
        self.balance = balance
        self.num_forests = num_forests
        self.steps = steps
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any) -> "RSFLabelSpreading":
        """Propagate the labels over all rows, and return the estimator.

        Args:
            X: The rows, with and without labels: an array, a sparse matrix or a DataFrame.
            y: A number or a string for each row. -1, None or NaN marks a row without a label.
                There must be two classes at least.
        """
        if not callable(self.kernel) and self.kernel not in ("knn", "rbf", "precomputed"):
            raise ValueError(
                f"'kernel' is {self.kernel!r}. Pass 'knn', 'rbf', a function, or 'precomputed' "
                "with an affinity as X."
            )
        is_auto = isinstance(self.alpha, str)
        if is_auto and self.alpha != "auto":
            raise ValueError(f"'alpha' is {self.alpha!r}. Pass a number in [0, 1), or 'auto'.")
        work = {name: getattr(self, name) for name in ("num_forests", "steps", "tol")}
        work |= {
            "seed": check_random_state(self.random_state).randint(2**31 - 1),
            "progress": False,
        }
        given = {name: getattr(self, name) for name in ("sigma", "balance", "keep_labels")}
        given["alpha"] = 0.9 if is_auto else self.alpha
        # Building the layer checks the options, ahead of the slow search for neighbours.
        layer = RSFLabelPropagation(**given, **work)

        X = validate_data(self, X, accept_sparse="csr", ensure_min_samples=2)
        labels, known = _split_labels(y)
        check_consistent_length(X, known)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        # A single class is a slip only beside rows that it would be spread to.
        if len(self.classes_) == 1 and not known.all():
            raise ValueError(
                f"'y' has labels of one class only, {self.classes_[0]}, which every row would get. "
                "-1 means that a row has no label, so for classes of -1 and +1, pass (y + 1) // 2."
            )
        layer.num_classes = len(self.classes_)
        self.X_: Any = None if self.kernel == "precomputed" else X
        graph = self._graph(X)
        classes = np.full(len(known), -1.0)
        classes[known] = codes
        targets = torch.from_numpy(classes)
        self.selection_ = None
        if is_auto and not self.keep_labels:
            self.selection_ = classify(targets, graph, torch.from_numpy(known), **work)
            layer = RSFLabelPropagation(**self.selection_.options, progress=False)

        classifier = layer._classifier(targets, graph, None, None, None)
        found = classifier.propagate()
        scores = found.comparable()
        self.label_distributions_ = to_array(classifier.probabilities(scores))
        if self.kernel == "rbf":
            self._fill_cut_off_rows(to_array(scores.any(dim=1)))
        self.transduction_ = self.classes_[self.label_distributions_.argmax(axis=1)]
        self.n_iter_ = found.num_products
        self.alpha_ = layer.alpha
        self.sigma_ = layer.sigma
        self.balance_ = layer.balance
        counts = np.ones(len(self.classes_)) if layer.balance else np.bincount(codes)
        self._prior = counts / counts.sum()
        return self

    def _graph(self, X: Any) -> Graph:
        if self.kernel == "knn":
            return self._knn_graph(X)
        if self.kernel == "rbf":
            return _affinity_graph(self._rbf_weights(X))
        if callable(self.kernel):
            # This follows scikit-learn, which reads the kernel by rows in `fit` alone.
            return _affinity_graph(self._affinity(X).T)
        return _affinity_graph(self._affinity(X))

    def _knn_graph(self, X: Any) -> Graph:
        wanted = check_integer(self.n_neighbors, "n_neighbors", 1, MAX_NODES)
        size = X.shape[0]
        self._search = NearestNeighbors(n_neighbors=min(wanted, size), n_jobs=self.n_jobs).fit(X)
        # With no query, a row is not its own neighbour.
        links = self._search.kneighbors_graph(n_neighbors=min(wanted, size - 1))
        # If links held one way only, a label that is nobody's neighbour would reach no row.
        return Graph((links + links.T) / 2)

    def _rbf_weights(self, X: Any) -> Array:
        """Set `gamma_`, and return the weights between the fitted rows."""
        if self.gamma is not None:
            self.gamma_ = check_real(self.gamma, "gamma", 0, np.inf, closed=True)
        weights = _squared_distances(X, None)
        if self.gamma is None:
            self.gamma_ = _fitting_gamma(weights)
        weights *= -self.gamma_
        np.exp(weights, out=weights)
        # Below this, a weight has too few digits to be the same both ways.
        weights[weights < np.finfo(np.float64).tiny] = 0
        return weights

    def _fill_cut_off_rows(self, is_reached: Array) -> None:
        """Treat as new rows those whose every weight to the others has underflowed."""
        if not is_reached.all():
            weights = _rbf_ratios(self.X_[~is_reached], self.X_[is_reached], self.gamma_)
            votes = weights @ self.label_distributions_[is_reached]
            self.label_distributions_[~is_reached] = votes / votes.sum(axis=1, keepdims=True)

    def _affinity(self, X: Any) -> Any:
        """Return the weight that each row of `X` gives to each fitted row."""
        if self.kernel == "knn":
            return self._search.kneighbors_graph(X)
        if self.kernel == "rbf":
            # An estimator that was pickled before `gamma` was fitted has no `gamma_`.
            gamma: Any = getattr(self, "gamma_", self.gamma)
            return _rbf_ratios(X, self.X_, gamma)
        if callable(self.kernel):
            return _checked_kernel(self.kernel(self.X_, X), (self.X_.shape[0], X.shape[0])).T
        check_non_negative(X, "RSFLabelSpreading, as the affinity 'X'")
        return X

    def predict_proba(self, X: Any) -> Array:
        """Return the probabilities of new rows, of shape `[M, C]`, in the order of `classes_`.

        Args:
            X: Features `[M, F]`, or under `"precomputed"` affinities `[M, N]` to the fitted rows.
        """
        check_is_fitted(self, "label_distributions_")
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        votes = self._affinity(X) @ self.label_distributions_
        votes[~votes.any(axis=1)] = self._prior
        return votes / votes.sum(axis=1, keepdims=True)

    def predict(self, X: Any) -> Array:
        """Return the most likely label of each new row. `X` is as in `predict_proba`."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy of `predict` on those rows of `X` that have a label in `y`."""
        labels, known = _split_labels(y)
        predicted = self.predict(X)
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


def _squared_distances(X: Any, fitted: Any) -> Array:
    """Return those from the rows of `X` to the `fitted` ones, or without these to each other."""
    shape = X.shape[0], (X if fitted is None else fitted).shape[0]
    num_bytes = (_BYTES_PER_PAIR if fitted is None else 8) * shape[0] * shape[1]
    what = f"kernel='rbf' on {shape[0]:,} by {shape[1]:,} rows"
    require_memory(num_bytes, what, "Use kernel='knn', or pass fewer rows.")
    # In single precision, most weights would round to zero.
    others = None if fitted is None else fitted.astype(np.float64)
    return euclidean_distances(X.astype(np.float64), others, squared=True)


def _fitting_gamma(squared: Array) -> float:
    """Return the gamma at which the median row has `_EFFECTIVE_NEIGHBOURS`.

    A distance alone would not do, as in many dimensions all rows are about equally far apart.
    """
    sample = squared[:: -(-len(squared) // _ROWS_FOR_GAMMA)]
    # Copies of a row, and the row itself, say nothing of the scale.
    apart = np.where(sample > _ROUNDING_OF_DISTANCES * np.median(sample), sample, np.inf)
    apart = apart[np.isfinite(apart).any(axis=1)]
    if not apart.size:
        return 1.0
    nearest = apart.min(axis=1, keepdims=True)
    unit = float(np.median(nearest))
    gaps = (apart - nearest) / unit

    def excess(log_rate: float) -> float:
        totals = np.exp(-np.exp(log_rate) * gaps).sum(axis=1)
        return float(np.median(totals)) - _EFFECTIVE_NEIGHBOURS

    # Ties, as on a lattice, may leave too many neighbours at any rate, and a tiny table too few.
    low, high = np.log(_RATES_AT_THE_NEAREST)
    if excess(low) <= 0 or excess(high) >= 0:
        return float(np.exp(low if excess(low) <= 0 else high)) / unit
    return float(np.exp(brentq(excess, low, high, xtol=1e-3))) / unit


def _rbf_ratios(X: Any, fitted: Any, gamma: float) -> Array:
    """Return each row's weights over its largest, which survive however far away it is."""
    weights = _squared_distances(X, fitted)
    weights -= weights.min(axis=1, keepdims=True)
    weights *= -gamma
    return np.exp(weights, out=weights)


def _checked_kernel(weights: Any, shape: tuple[int, int]) -> Any:
    if np.shape(weights) != shape:
        raise ValueError(
            f"'kernel' returned shape {list(np.shape(weights))}, not {list(shape)}. It must give a "
            "row for each row of its first argument, and a column for each of its second."
        )
    weights = check_array(weights, accept_sparse="csr", input_name="the result of 'kernel'")
    check_non_negative(weights, "RSFLabelSpreading, as the result of 'kernel'")
    return weights


def _affinity_graph(X: Any) -> Graph:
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
