"""Check the user's labels and masks."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks.limits import MAX_CLASSES, MAX_MAGNITUDE
from ..._checks.nodes import masked_nodes, plain_tensor
from ..._checks.options import check_integer
from ..._checks.tensors import as_tensor, first_bad, to_array
from ..._runtime.arrays import Array

# A solve for each label takes some minutes once labels times nodes and edges reach this number.
_MOST_SOLVED_ENTRIES = 10**10


def check_num_classes(num_classes: Any) -> int | None:
    if num_classes is None:
        return None
    return check_integer(num_classes, "num_classes", 1, MAX_CLASSES)


def _named_categories(y: Any) -> Any:
    """Return `y` as a pandas Categorical if its categories are names, and otherwise None."""
    if isinstance(y, Tensor):
        return None
    if getattr(y, "ndim", 1) == 2 and hasattr(y, "iloc") and y.shape[1] == 1:
        y = y.iloc[:, 0]
    categories = getattr(getattr(y, "dtype", None), "categories", None)
    return None if categories is None or categories.dtype.kind in "biuf" else getattr(y, "array", y)


def count_categories(y: Any) -> int | None:
    categorical = _named_categories(y)
    return None if categorical is None else len(categorical.categories) or None


def check_same_categories(labels: Mapping[str, Any], name: str) -> None:
    """Require one list of categories on all node types, as a class is a place in that list."""
    named = {kind: _named_categories(y) for kind, y in labels.items()}
    lists = {kind: tuple(y.categories) for kind, y in named.items() if y is not None}
    if len(set(lists.values())) > 1:
        raise ValueError(
            f"'{name}' has other categories, or another order of them, on each of {list(lists)}, "
            "so a class would change its meaning. Give all the same list, by 'set_categories'."
        )


def as_labels(y: Any, name: str = "y", num_classes: int | None = None) -> Tensor:
    """Return the labels as classes of shape [M], or as scores of shape [M, C]."""
    categorical = _named_categories(y)
    try:
        labels = plain_tensor(as_tensor(y if categorical is None else categorical.codes, name))
    except TypeError as error:
        raise TypeError(f"{error} Names of classes can go in a pandas.Categorical.") from error
    if labels.dim() not in (1, 2):
        raise ValueError(
            f"'{name}' has shape {list(labels.shape)}. Pass a class for each node, or a row of "
            "scores for each node."
        )
    if labels.dim() == 1 or labels.size(1) != 1:
        return labels
    if labels.is_floating_point() and (num_classes == 1 or _may_be_soft(labels)):
        return labels
    return labels.squeeze(1)


def _may_be_soft(column: Tensor) -> bool:
    """Whether one column of floats holds scores, as a fraction shows, and not classes."""
    # The compiler cannot read the values, so its op looks at the column again.
    if torch.compiler.is_compiling():
        return True
    return not column.is_meta and bool((column.detach().frac().abs() > 0).any())


class UsedLabels(NamedTuple):
    """The masked `nodes`, and for each its row in `values`, which holds all the given labels."""

    nodes: Array
    rows: Array
    values: Array

    def is_used(self) -> Array:
        """Flag the rows of `values` that belong to a masked node."""
        return np.bincount(self.rows, minlength=len(self.values)) > 0


def used_labels(labels: Tensor, mask: Tensor | None, num_nodes: int, name: str) -> UsedLabels:
    """Match the labels, which are for all nodes or for the masked ones alone, with the mask."""
    nodes = np.arange(num_nodes) if mask is None else to_array(masked_nodes(mask, num_nodes))
    return UsedLabels(nodes, _label_rows(len(labels), nodes, num_nodes, name), to_array(labels))


def _label_rows(num_labels: int, nodes: Array, num_nodes: int, name: str) -> Array:
    if num_labels == num_nodes:
        return nodes
    if num_labels != len(nodes):
        masked = f", {len(nodes)} of them in 'mask'" if len(nodes) != num_nodes else ""
        raise ValueError(
            f"'{name}' has {num_labels} rows, but there are {num_nodes} nodes{masked}. "
            "Pass a label for each node, or for each node in 'mask'."
        )
    if len(np.unique(nodes)) != len(nodes):
        raise ValueError(
            f"'mask' repeats a node, so '{name}' gives it several labels. Remove the repeats."
        )
    return np.arange(num_labels)


def check_score_columns(num_columns: int, num_classes: int | None, name: str = "y") -> None:
    if num_classes is not None and num_columns != num_classes:
        raise ValueError(
            f"'{name}' has {num_columns} columns, but there are {num_classes} classes. "
            "Pass a column for each class."
        )


def check_scores(given: UsedLabels, num_classes: int | None, name: str) -> None:
    values, used = given.values, given.is_used()
    check_score_columns(values.shape[1], num_classes, name)
    too_large = values >= np.float64(MAX_MAGNITUDE)
    bad = used[:, None] & (((values < 0) & (values != -1)) | too_large)
    if bad.any():
        raise ValueError(
            f"'{name}' holds {first_bad(values, bad)}. Scores must be finite and at least 0, with "
            "-1 or NaN for unknown ones. Signed values can go to tg_rsf.smooth."
        )


def count_classes(given: UsedLabels, num_classes: int | None, name: str) -> int:
    """Check that the used labels are classes, and return the number of classes."""
    values, used = given.values, given.is_used()
    classes = np.nan_to_num(values.astype(np.float64), nan=-1.0)
    bad = used & ((classes < -1) | (classes != np.floor(classes)))
    if bad.any():
        raise ValueError(
            f"'{name}' holds {first_bad(values, bad)}. Classes are whole numbers from 0, with -1 "
            "or NaN for unknown ones. Soft labels need a column for each class."
        )
    # As in PyG, labels outside the mask count towards the number of classes, and for nothing else.
    bad = used & (classes >= num_classes) if num_classes else classes >= MAX_CLASSES
    if bad.any():
        raise ValueError(
            f"'{name}' holds the class {first_bad(values, bad)}, but the limit is "
            f"{num_classes or MAX_CLASSES:,} classes. Number them from 0, or set 'num_classes'."
        )
    return num_classes or int(classes.max(initial=-1)) + 1


def check_column_solves(num_labels: int, graph_size: int) -> None:
    if num_labels * graph_size > _MOST_SOLVED_ENTRIES:
        raise ValueError(
            f"'tol' is given, and to leave each label out within it takes a solve for each of the "
            f"{num_labels:,} labels, which is too slow on this graph. Leave 'tol' out, and raise "
            "'num_forests' for a smaller error."
        )
