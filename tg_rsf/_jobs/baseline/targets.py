"""Read what is to be predicted: classes, several labels a node, or values.

Each comes out as the labelled nodes of `mask`, which are fitted, and those of `val_mask`, which
guide. Nothing else of `y` is passed on, so no other label can reach a result.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks.limits import MAX_MAGNITUDE
from ..._checks.nodes import as_mask, masked_nodes, plain_tensor
from ..._checks.tensors import as_tensor, first_bad, to_array
from ..._runtime.arrays import Array
from ..labels import as_labels, count_categories, used_labels, validation_labels

# Probabilities that were rounded may exceed one by a little.
_HIGHEST_CHANCE = 1.01


class Labelled(NamedTuple):
    """Some `nodes`, and a row of `truth` for each."""

    nodes: Array
    truth: Array

    def select(self, places: Any) -> "Labelled":
        return Labelled(self.nodes[places], self.truth[places])

    def in_columns(self, columns: Any) -> "Labelled":
        return Labelled(self.nodes, self.truth[:, columns])


def names_of(y: Any, count: int) -> list[Any]:
    """Return what each of `count` columns of the result stands for."""
    if count_categories(y):
        column = y.iloc[:, 0] if getattr(y, "ndim", 1) == 2 else y
        names = column.dtype.categories.tolist()
    else:
        names = y.columns.tolist() if hasattr(y, "iloc") and y.shape[1:] == (count,) else []
    return [*names, *range(len(names), count)][:count]


def check_classes(seeds: Array, has_mask: bool) -> None:
    """Refuse labels that are no classes, or that leave nothing to predict."""
    if (too_high := seeds > _HIGHEST_CHANCE).any():
        raise ValueError(
            f"'y' has {seeds.shape[1]} columns, which are read as the chances of as many classes, "
            f"but it holds {first_bad(seeds, too_high)}. If it is a table, pass the column of "
            "classes alone, in the order of the nodes. If it holds counts, divide each row by its "
            "sum."
        )
    if not has_mask and len(seeds) and seeds.any(axis=1).all():
        raise ValueError(
            "'mask' is not given, and 'y' has a label for every node, so there is nothing left to "
            "predict, and test labels would be used. Pass the training nodes as 'mask', such as "
            "data.train_mask, or set the other labels to -1."
        )


def has_several_labels(seeds: Array) -> bool:
    is_one = seeds == 1
    return bool((is_one | (seeds == 0)).all() and (is_one.sum(axis=1) > 1).any())


def read_classes(y: Any, val_mask: Any, seeds: Tensor) -> tuple[Labelled, Labelled]:
    """Return the fitted and the guiding nodes, with rows that sum to one."""

    def labelled(nodes: Tensor, rows: Tensor) -> Labelled:
        truth = to_array(rows).astype(np.float64)
        return Labelled(to_array(nodes), truth / truth.sum(axis=1, keepdims=True))

    nodes = seeds.any(dim=1).nonzero().flatten()
    if not len(nodes):
        raise ValueError("'y' has no label in 'mask', so nothing can be learned. Label some nodes.")
    fitted = labelled(nodes, seeds[nodes])
    if val_mask is None:
        return fitted, fitted.select(np.arange(0))
    return fitted, labelled(*validation_labels(y, val_mask, seeds))


def _masked_rows(table: Tensor, mask: Any, val_mask: Any, size: int) -> tuple[Labelled, Labelled]:
    """Return the rows of each mask in double precision, known or not."""
    given = used_labels(table, None if mask is None else as_mask(mask), size, "y")
    nodes, first = np.unique(given.nodes, return_index=True)
    fitted = Labelled(nodes, given.values[given.rows[first]].astype(np.float64))
    if val_mask is None:
        return fitted, fitted.select(np.arange(0))
    if len(table) != size:
        raise ValueError(
            f"'y' has {len(table)} rows, but there are {size} nodes. Pass a row for each node, so "
            "that those of 'val_mask' have theirs."
        )
    nodes = np.unique(to_array(masked_nodes(as_mask(val_mask, "val_mask"), size, "val_mask")))
    return fitted, Labelled(nodes, given.values[nodes].astype(np.float64))


def _check_apart(fitted: Labelled, guiding: Labelled, val_mask: Any) -> None:
    if val_mask is not None and not len(guiding.nodes):
        raise ValueError("'val_mask' holds no node with a known label. Pick some that have one.")
    if (shared := np.intersect1d(fitted.nodes, guiding.nodes)).size:
        raise ValueError(
            f"'val_mask' shares {shared.size} labelled nodes with 'mask', such as node "
            f"{shared[0]}. Pass masks that do not overlap, or leave 'val_mask' out."
        )


def read_labels(y: Any, mask: Any, val_mask: Any, size: int) -> tuple[Labelled, Labelled]:
    """Read several labels a node.

    A row of zeros is a node with none of them. But if neither a mask nor an unknown row says which
    nodes are unlabelled, it is those.
    """
    found: list[Labelled] = []
    for each in _masked_rows(as_labels(y), mask, val_mask, size):
        is_known = each.truth >= 0
        is_labelled = is_known.any(axis=1)
        if (is_bad := is_labelled & ~np.isin(each.truth, (0, 1)).all(axis=1)).any():
            raise ValueError(
                f"'y' has several labels a node, but the row of node {each.nodes[is_bad][0]} is "
                "not all 0 and 1. Fill that row in, or make all of it unknown, by -1 or NaN."
            )
        if not found and mask is None and is_labelled.all():
            is_labelled = each.truth.any(axis=1)
        found.append(each.select(is_labelled))
    _check_apart(found[0], found[1], val_mask)
    return found[0], found[1]


def as_values(y: Any) -> Tensor:
    if count_categories(y):
        raise TypeError("'y' holds names, not numbers. For classes, use tg_rsf.classify.")
    values = plain_tensor(as_tensor(y, "y"))
    if values.dim() not in (1, 2) or 0 in values.shape[1:]:
        raise ValueError(
            f"'y' has shape {list(values.shape)}. Pass a value for each node, or a row of them."
        )
    return values


def read_values(y: Tensor, mask: Any, val_mask: Any, size: int) -> list[tuple[Labelled, Labelled]]:
    """Return the fitted and the guiding nodes of each target."""
    both = _masked_rows(y if y.dim() == 2 else torch.unsqueeze(y, 1), mask, val_mask, size)
    for nodes, truth in both:
        if (too_large := np.abs(truth) >= MAX_MAGNITUDE).any():
            raise ValueError(
                f"'y' holds {truth[too_large][0]} at node {nodes[too_large.any(axis=1)][0]}. "
                f"Values must be finite and below {MAX_MAGNITUDE:g}, with NaN for unknown ones."
            )
    fitted, guiding = (each.select(~np.isnan(each.truth).all(axis=1)) for each in both)
    _check_apart(fitted, guiding, val_mask)
    targets = []
    for c in range(both[0].truth.shape[1]):
        fitted, guiding = (
            each.in_columns([c]).select(~np.isnan(each.truth[:, c])) for each in both
        )
        if len(np.unique(fitted.truth)) < 2:
            column = f" in its column {c}" if y.dim() == 2 else ""
            found = (
                f"is constant, at {fitted.truth[0, 0]:g}," if fitted.nodes.size else "is unknown"
            )
            raise ValueError(
                f"'y' {found} on the nodes of 'mask'{column}, so there is nothing to learn. Pass "
                "labelled nodes whose values differ."
            )
        targets.append((fitted, guiding))
    return targets
