"""The plain learners. Each predicts a node that it was fitted on without that node's label.

Ridge regression does so exactly, from one eigendecomposition. Self-training is repeated over folds.
A random forest asks only the trees that did not see the node. All three regress on the centred
targets, so that classes, several labels a node and values need no learners of their own.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import scipy.linalg
from scipy.special import softmax

from ..._runtime.arrays import Array
from ..._runtime.executor import Executor

Kind = Literal["classes", "labels", "values"]
"""Whether a node has one class, any number of labels, or real values."""

NUM_FOLDS = 5
# The penalties to try, as multiples of a row's mean squared length.
_PENALTIES = 10.0 ** np.arange(-2, 2.6, 0.5)
# Few labels cannot tell them apart, so their logarithm has a normal prior around this one.
_USUAL_PENALTY = 2.0
_SPREAD_OF_PENALTY = 1.0
# The penalty is chosen on this many of the labelled nodes.
_ROWS_FOR_PENALTY = 10_000
# In single precision, eigenvalues below this share of the largest are mostly rounding.
_LEAST_EIGENVALUE = 1e-5
# Self-training takes this many rounds. Its guesses are a softmax of scores with this spread, and
# it fits them under this penalty for each row.
_ROUNDS = 3
_SHARPNESS = 3.0
_PENALTY_OF_GUESSES = 0.01
_NUM_TREES = 48
_LEAST_IN_A_LEAF = 3
# A tree's time grows with its rows times the targets, so it gets about this many of those.
_ENTRIES_PER_TREE = 30_000
_LEAST_ROWS_PER_TREE = 1000
# Trees predict this many rows at a time, which then stay in the cache.
_ROWS_AT_ONCE = 1 << 13


class Task(NamedTuple):
    """What is to be learned.

    `nodes` lists the `num_fitted` nodes of `mask` in a random order, then those of `val_mask`, and
    then a sample of the rest. `targets` has a row for each of the first two kinds, less the mean
    of the fitted ones.
    """

    kind: Kind
    nodes: Array
    num_fitted: int
    targets: Array

    @property
    def fitted(self) -> Array:
        return self.targets[: self.num_fitted]


class Linear(NamedTuple):
    """Predictions at a task's nodes, and the map `x @ weights - shift` that gives any other's."""

    rows: Array
    weights: Array
    shift: Array


def _mean_square(rows: Array) -> float:
    return float(np.einsum("ij,ij->", rows, rows, dtype=np.float64)) / len(rows) or 1.0


def _principal_axes(x: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of xᵀx, from the smaller of the two Gram matrices."""
    is_tall = x.shape[0] >= x.shape[1]
    values, vectors = scipy.linalg.eigh(x.T @ x if is_tall else x @ x.T, driver="evd")
    kept = values > 0.1 * _LEAST_EIGENVALUE * max(values[-1], 0)
    values, vectors = values[kept], vectors[:, kept]
    return values, vectors if is_tall else x.T @ (vectors / np.sqrt(values))


def ridge(x: Array, task: Task) -> Linear:
    """Regress the targets on `x`, which has a row for each of the task's nodes."""
    count = task.num_fitted
    centre = x[:count].mean(axis=0, dtype=np.float64).astype(np.float32)
    x = x - centre
    unit = _mean_square(x)
    values, axes = _principal_axes(x[:count])
    x = x @ axes
    moments = x[:count].T @ task.fitted

    def predict(rows: Array, penalty: float) -> tuple[Array, Array]:
        """Return the coefficients, and the predictions for a rising list of rows."""
        inverse = 1 / (values + np.float32(penalty))
        coefficients = inverse[:, None] * moments
        chosen = x[rows]
        out = chosen @ coefficients
        own = rows[rows < count]
        if count > 1:
            leverage = np.square(chosen[: own.size]) @ inverse + 1 / count
            truth = task.targets[own]
            errors = (truth - out[: own.size]) / np.maximum(1 - leverage, 1e-6)[:, None]
            # The others' mean is taken off, as it is lower wherever a node's own target is higher.
            out[: own.size] = truth - errors + truth / (count - 1)
        return coefficients, out

    judged = np.arange(len(task.targets))[:: -(-len(task.targets) // _ROWS_FOR_PENALTY)]
    truth = task.targets[judged]
    least = _LEAST_EIGENVALUE * values.max(initial=0)

    def cost(penalty: float) -> float:
        """Judge by the correlation, since the stack will undo any shrinking."""
        out = predict(judged, max(penalty * unit, least))[1]
        fit = max(float((out * truth).sum(dtype=np.float64)) / len(out), 0) ** 2
        unexplained = max(1 - fit / (_mean_square(out) * _mean_square(truth)), 1e-6)
        doubt = (np.log(penalty / _USUAL_PENALTY) / _SPREAD_OF_PENALTY) ** 2
        return len(out) * np.log(unexplained) + doubt

    coefficients, out = predict(np.arange(len(x)), max(min(_PENALTIES, key=cost) * unit, least))
    weights = axes @ coefficients
    return Linear(out, weights, centre @ weights)


def self_trained(x: Array, task: Task) -> Linear:
    """Fit the classes, and then fit again on the guesses for all of the task's nodes.

    There is one model for each fold, which is not told that fold's labels, and one that has all.
    They share their matrix, so they are fitted side by side.
    """
    count = task.num_fitted
    centre = x.mean(axis=0)
    x = x - centre
    unit = _mean_square(x)
    identity = unit * np.eye(x.shape[1], dtype=np.float32)
    labels = task.fitted - task.fitted.min(axis=0)
    fold = folds_of(labels)
    is_told = fold[:, None] != np.arange(NUM_FOLDS + 1)

    starts = []
    for told in is_told.T:
        rows = x[:count][told]
        # Each class pulls equally hard, also the one that a fold leaves short.
        pulls = labels[told] / np.maximum(labels[told].sum(axis=0), 1)
        pulls -= pulls.mean(axis=1, keepdims=True)
        gram = rows.T @ rows + _USUAL_PENALTY * identity
        starts.append(scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram), rows.T @ pulls))
    weights = np.hstack(starts)

    factor = scipy.linalg.cho_factor(x.T @ x + _PENALTY_OF_GUESSES * len(x) * identity)
    shape = len(x), NUM_FOLDS + 1, labels.shape[1]
    for _ in range(_ROUNDS):
        scores = (x @ weights).reshape(shape)
        spread = np.sqrt(np.square(scores).mean(axis=(0, 2), keepdims=True))
        guesses = softmax(_SHARPNESS * scores / np.where(spread > 0, spread, 1), axis=2)
        guesses[:count] = np.where(is_told[:, :, None], labels[:, None], guesses[:count])
        weights = scipy.linalg.cho_solve(factor, x.T @ guesses.reshape(len(x), -1))

    scores = (x @ weights).reshape(shape)
    out = scores[:, -1].copy()
    out[:count] = scores[np.arange(count), fold]
    weights = weights[:, -shape[2] :]
    return Linear(out, weights, centre @ weights)


def folds_of(labels: Array, count: int = NUM_FOLDS) -> Array:
    """Deal rows, which are in a random order, into folds with like shares of each top column."""
    fold = np.empty(len(labels), np.int64)
    fold[np.argsort(labels.argmax(axis=1), kind="stable")] = np.arange(len(labels)) % count
    return fold


def random_forest(
    table: Callable[[Array], Array], task: Task, random: np.random.Generator, executor: Executor
) -> tuple[Array, Callable[[Array], Array]]:
    """Return the predictions at the task's nodes, and a function that gives those of any nodes.

    `table` returns some nodes' rows. Trees come in pairs that share no node, so that at least half
    of them can predict each node.
    """
    from sklearn import config_context
    from sklearn.tree import DecisionTreeRegressor

    count, width = task.fitted.shape
    size = min(count // 2, max(_ENTRIES_PER_TREE // width, _LEAST_ROWS_PER_TREE))
    pairs = [random.choice(count, 2 * size, replace=False) for _ in range(_NUM_TREES // 2)]
    samples = np.reshape(pairs, (_NUM_TREES, size))
    x = table(task.nodes[:count])
    tried = round(1.3 * x.shape[1] ** 0.5)
    trees = [
        DecisionTreeRegressor(min_samples_leaf=_LEAST_IN_A_LEAF, max_features=tried, random_state=s)
        for s in random.integers(2**31, size=_NUM_TREES)
    ]

    def fit(k: int) -> None:
        with config_context(skip_parameter_validation=True):
            trees[k].fit(x[samples[k]], task.fitted[samples[k]], check_input=False)

    executor.each(fit, range(_NUM_TREES))
    leaves = [tree.tree_.value[:, :, 0].astype(np.float32) for tree in trees]

    def answer(k: int, rows: Array) -> Array:
        return leaves[k].take(trees[k].tree_.apply(rows), axis=0)

    def predict(nodes: Array) -> Array:
        out = np.zeros((len(nodes), width), np.float32)

        def add(first: int) -> None:
            rows = table(nodes[first : first + _ROWS_AT_ONCE])
            for k in range(_NUM_TREES):
                out[first : first + _ROWS_AT_ONCE] += answer(k, rows)

        executor.each(add, range(0, len(nodes), _ROWS_AT_ONCE))
        return out / _NUM_TREES

    total = np.zeros((count, width), np.float32)
    for k, sample in enumerate(samples):
        executor.check()
        answers = answer(k, x)
        answers[sample] = 0
        total += answers
    total /= _NUM_TREES - np.bincount(samples.ravel(), minlength=count)[:, None]
    return np.vstack([total, predict(task.nodes[count:])]), predict
