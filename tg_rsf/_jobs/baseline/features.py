"""Turn a user's features, of any kind and width, into a few hundred dense columns.

Columns that are mostly zero, or only 0 and 1, are words if there are many of them: they get TF-IDF
and a truncated SVD, and stay sparse until then. The others are measurements, and are standardised.
What a column is depends on its values alone, not on how it is stored, and never on a label.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._checks.limits import MAX_MAGNITUDE
from ..._runtime.arrays import DOUBLE, Array
from ..._runtime.executor import Executor
from ..._runtime.files import scratch_folder
from ..._runtime.memory import require_memory
from ..precompute import Features

# Words, and measurements, are each reduced to this many columns. Ridge regression costs its cube.
WIDTH = 384
# Up to this many sparse columns count as measurements, as the categories of a table do.
_MOST_FLAGS = 64
# The directions to keep are found on this many rows.
_ROWS_FOR_SVD = 40_000
# Trees split on every measurement, but only on this many of the words' leading directions.
_WORDS_FOR_TREES = 8
# Beside words, whose variance is about one in all, a measurement weighs as if it were one of these.
_MEASUREMENTS_BESIDE_WORDS = 16
# The number of a node's words is there for the trees, so its spread is too small to sway the rest.
_SPREAD_OF_LENGTH = 0.02
# An outlier counts as this many standard deviations at most.
_MOST_DEVIATIONS = 8.0
# Strings are free text if there are more different ones than this, and most occur once.
_LEAST_TEXTS = 20


class Encoded(NamedTuple):
    """Centred float32 `vectors` for all nodes. Trees should split on the first `num_leading`."""

    vectors: Array
    num_leading: int


def open_features(x: Any, num_nodes: int) -> Features:
    """Check the form of `x`, and return a reader for it."""
    features = Features(_frame_as_matrix(x) if hasattr(x, "iloc") else x)
    if features.num_rows != num_nodes:
        raise ValueError(
            f"'x' has {features.num_rows:,} rows, but there are {num_nodes:,} nodes. Pass a row of "
            "features for each node, labelled or not, in the order of the nodes."
        )
    if not features.num_columns:
        raise ValueError("'x' has no columns. Pass some features, or leave 'x' out.")
    features.compute_into(scratch_folder(features.path))
    return features


def _frame_as_matrix(frame: Any) -> Any:
    """Give each category a column, and each column with gaps another one that flags them."""
    frame = (frame.to_frame() if frame.ndim == 1 else frame).infer_objects()
    blocks = [
        _numbers(name, column) if column.dtype.kind in "biufmM" else _categories(name, column)
        for name, column in frame.items()
    ]
    if sum(block.shape[1] for block in blocks if scipy.sparse.issparse(block)) > _MOST_FLAGS:
        return scipy.sparse.hstack([scipy.sparse.csr_array(block) for block in blocks], "csr")
    dense = [block.toarray() if scipy.sparse.issparse(block) else block for block in blocks]
    return np.hstack([np.empty((len(frame), 0)), *dense])


def _numbers(name: Any, column: Any) -> Any:
    if column.dtype.kind in "mM":
        column = (column - column.min()).dt.total_seconds()
    values = column.to_numpy(np.float64, na_value=np.nan)
    if (too_large := np.abs(values) >= MAX_MAGNITUDE).any():
        raise ValueError(
            f"'x' holds {values[too_large][0]} in its column {name!r}. Features must be finite and "
            f"below {MAX_MAGNITUDE:g}: rescale them, or mark such values as missing, with NaN."
        )
    missing = np.isnan(values)
    if not missing.any():
        block = values[:, None]
    else:
        filling = 0.0 if missing.all() else np.median(values[~missing])
        block = np.column_stack([np.where(missing, filling, values), missing])
    return scipy.sparse.csr_array(block) if hasattr(column, "sparse") else block


def _categories(name: Any, column: Any) -> Any:
    is_stated = hasattr(column, "cat")
    codes, kinds = (column if is_stated else column.astype("string")).factorize(sort=True)
    if not is_stated and len(kinds) > max(_LEAST_TEXTS, (codes >= 0).sum() / 2):
        raise ValueError(
            f"'x' has {len(kinds):,} different strings in its column {name!r}, such as "
            f"{kinds[0][:40]!r}, so that seems to be free text or ids. Drop the column, or turn it "
            "into numbers, as scikit-learn's CountVectorizer does with text. If they are "
            "categories, say so with '.astype(\"category\")'."
        )
    # A missing value has the code -1, and is one more category.
    places = np.arange(len(codes)), codes + 1
    return scipy.sparse.csr_array((np.ones(len(codes)), places), (len(codes), len(kinds) + 1))


def _runs(features: Features, executor: Executor) -> Iterator[tuple[slice, Array]]:
    columns = slice(0, features.num_columns)
    for rows in features.runs(columns):
        executor.check()
        yield rows, features.values(rows, columns, DOUBLE)


def _checked_sparse(features: Features) -> Any:
    """Return a copy of sparse features with no repeated entry and no stored zero."""
    matrix = scipy.sparse.csr_array(features.array, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if (bad := ~(np.abs(matrix.data) < MAX_MAGNITUDE)).any():
        # Reading that row raises the error that dense features get.
        row = int(np.searchsorted(matrix.indptr, bad.argmax(), side="right")) - 1
        features.values(slice(row, row + 1), slice(0, features.num_columns), DOUBLE)
    return matrix


def _find_words(num_nonzero: Array, num_ones: Array, num_rows: int) -> Array:
    is_word = (2 * num_nonzero < num_rows) | (num_nonzero == num_ones)
    return is_word & (np.count_nonzero(num_nonzero[is_word]) > _MOST_FLAGS)


def _split(features: Features, executor: Executor) -> tuple[Array, Any]:
    """Return the measurements as a dense matrix of our own, and the words as a sparse one."""
    size, width = features.num_rows, features.num_columns
    if scipy.sparse.issparse(features.array):
        matrix = _checked_sparse(features)
        num_nonzero = np.bincount(matrix.indices, minlength=width)
        num_ones = np.bincount(matrix.indices[matrix.data == 1], minlength=width)
        is_word = _find_words(num_nonzero, num_ones, size)
        measured = matrix[:, np.flatnonzero(~is_word & (num_nonzero > 0))].toarray()
        measured -= measured[0] * 1.0
        return measured.astype(np.float32), matrix[:, np.flatnonzero(is_word & (num_nonzero > 0))]

    num_nonzero, num_ones = np.zeros((2, width), np.int64)
    for _, values in _runs(features, executor):
        num_nonzero += (values != 0).sum(axis=0, dtype=np.int32)
        num_ones += (values == 1).sum(axis=0, dtype=np.int32)
    is_word = _find_words(num_nonzero, num_ones, size)
    others = np.flatnonzero(~is_word & (num_nonzero > 0))
    require_memory(4 * size * others.size, "A copy of 'x'", "Pass fewer columns.")
    measured = np.empty((size, others.size), np.float32)
    # Single precision would lose the spread of a column with a large offset, such as a time.
    origin = features.values(slice(0, 1), slice(0, width), DOUBLE)[0, others]
    words = []
    for rows, values in _runs(features, executor):
        measured[rows] = values.take(others, axis=1) - origin
        if is_word.any():
            places = np.divmod(np.flatnonzero(values != 0), width)
            words.append(scipy.sparse.csr_array((values[places], places), values.shape))
    if not words:
        return measured, scipy.sparse.csr_array((size, 0))
    return measured, scipy.sparse.vstack(words, "csr")[
        :, np.flatnonzero(is_word & (num_nonzero > 0))
    ]


def standardise(columns: Array) -> Array:
    """Give each column a mean of zero and, unless it is constant, a spread of one, in place."""
    columns -= columns.mean(axis=0, dtype=np.float64).astype(np.float32)
    spread = np.sqrt(np.einsum("ij,ij->j", columns, columns, dtype=np.float64) / len(columns))
    columns /= np.where(spread > 0, spread, 1).astype(np.float32)
    return columns.clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS, out=columns)


def leading_directions(matrix: Any, width: int, random: np.random.Generator) -> Array:
    """Return the rows' coordinates along at most `width` leading right singular vectors."""
    # scikit-learn takes a second to import, so only the calls that need it do.
    from sklearn.utils.extmath import randomized_svd

    size = matrix.shape[0]
    sample = matrix[np.sort(random.permutation(size)[:_ROWS_FOR_SVD])]
    width = min(width, *sample.shape)
    require_memory(12 * size * width, "The leading directions of 'x'", "Pass fewer nodes.")
    directions = randomized_svd(sample, width, n_iter=2, random_state=random.integers(2**31))[2]
    return matrix @ directions.T


def embed_words(words: Any, width: int, random: np.random.Generator) -> Array:
    """Return centred rows of about unit length, by TF-IDF and an SVD. Counts may have any sign."""
    from sklearn.preprocessing import normalize

    size = words.shape[0]
    rarity = 1 + np.log((1 + size) / (1 + np.bincount(words.indices)))
    weights = np.sign(words.data) * np.log1p(np.abs(words.data)) * rarity[words.indices]
    weighted = scipy.sparse.csr_array((weights, words.indices, words.indptr), words.shape)
    vectors = leading_directions(normalize(weighted).astype(np.float32), width, random)
    vectors = normalize(vectors, copy=False)
    vectors -= vectors.mean(axis=0, dtype=np.float64).astype(np.float32)
    return vectors


def encode(features: Features, random: np.random.Generator, executor: Executor) -> Encoded:
    measured, words = _split(features, executor)
    if not measured.shape[1] and not words.shape[1]:
        return Encoded(np.zeros((len(measured), 1), np.float32), 1)
    standardise(measured)
    count = measured.shape[1]
    if count > WIDTH:
        measured = leading_directions(measured, WIDTH, random)
    if not words.shape[1]:
        return Encoded(measured, measured.shape[1])
    measured /= max(count, _MEASUREMENTS_BESIDE_WORDS) ** 0.5
    length = standardise(np.log1p(np.diff(words.indptr), dtype=np.float32)[:, None])
    vectors = np.hstack([measured, _SPREAD_OF_LENGTH * length, embed_words(words, WIDTH, random)])
    return Encoded(vectors, measured.shape[1] + 1 + _WORDS_FOR_TREES)
