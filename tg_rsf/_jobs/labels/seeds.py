"""Read the user's labels and masks, and turn them into the seeds, the matrix that is propagated.

Labels are classes, or rows of scores, for all nodes or for the masked ones alone. Only those in the
mask reach the seeds. The others can add columns of zeros, as in PyG, and do nothing else.

Users' exported programs hold the op `tg_rsf::label_matrix`, so its schema must not change.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks.edges import as_edges, check_ids, check_num_nodes
from ..._checks.limits import MAX_CLASSES, MAX_MAGNITUDE
from ..._checks.nodes import as_mask, masked_nodes, plain_tensor
from ..._checks.options import check_integer
from ..._checks.tensors import as_tensor, first_bad, to_array
from ..._graph import Graph, GraphLike
from ..._runtime.arrays import Array
from ..._runtime.memory import require_memory
from ..._torch.ops import HOST_OP

# A mini-batch may lack most of this many classes. Beyond it, numbers with wide gaps are amounts.
_MOST_CLASSES_WITH_GAPS = 1000
# A column of whole numbers that all differ holds ids, if it has at least this many.
_LEAST_IDS = 20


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
    values = given.values
    used = given.is_used()
    check_score_columns(values.shape[1], num_classes, name)
    too_large = values >= np.float64(MAX_MAGNITUDE)
    bad = used[:, None] & (((values < 0) & (values != -1)) | too_large)
    if bad.any():
        raise ValueError(
            f"'{name}' holds {first_bad(values, bad)}. Scores must be finite and at least 0, with "
            "-1 or NaN for unknown ones. Signed values can go to tg_rsf.smooth."
        )
    rows = values[used]
    for c in np.flatnonzero((rows >= _LEAST_IDS - 1).any(axis=0)):
        column = rows[rows[:, c] >= 0, c]
        if len(np.unique(column)) == len(column) >= _LEAST_IDS and not (column % 1).any():
            raise ValueError(
                f"'{name}' has {values.shape[1]} columns, which are read as the scores of as many "
                f"classes, but column {c} holds another whole number in each row, as ids do. Pass "
                "the column of classes alone, in the order of the nodes."
            )


def _are_amounts(classes: Array) -> bool:
    """Whether these numbers from 0 leave too many gaps to be classes."""
    count = classes.max(initial=-1) + 1
    return count > _MOST_CLASSES_WITH_GAPS and count > 2 * len(np.unique(classes))


def _refuse_amounts(classes: Array, name: str) -> None:
    if _are_amounts(classes):
        raise ValueError(
            f"'{name}' goes up to {classes.max():,.0f} with only {len(np.unique(classes)):,} "
            "different values, so it seems to hold amounts or ids, not classes. Number classes "
            "from 0, with -1 for unknown ones, or set 'num_classes' if there are that many. For "
            "amounts, use tg_rsf.regress."
        )


def count_classes(given: UsedLabels, num_classes: int | None, name: str) -> int:
    """Check that the used labels are classes, and return the number of classes."""
    values = given.values
    used = given.is_used()
    classes = np.nan_to_num(values.astype(np.float64), nan=-1.0)
    bad = used & ((classes < -1) | (classes != np.floor(classes)))
    if bad.any():
        raise ValueError(
            f"'{name}' holds {first_bad(values, bad)}. Classes are whole numbers from 0, with -1 "
            "or NaN for unknown ones. Soft labels need a column for each class."
            " For amounts, use tg_rsf.regress."
        )
    # As in PyG, labels outside the mask count towards the number of classes, and for nothing else.
    bad = used & (classes >= num_classes) if num_classes else classes >= MAX_CLASSES
    if bad.any():
        raise ValueError(
            f"'{name}' holds the class {first_bad(values, bad)}, but the limit is "
            f"{num_classes or MAX_CLASSES:,} classes. Number them from 0, or set 'num_classes'."
        )
    if not num_classes:
        _refuse_amounts(classes[classes >= 0], name)
    return num_classes or int(classes.max(initial=-1)) + 1


def _score_dtype(labels: Tensor) -> torch.dtype:
    """Return single precision at least, as scores underflow a few edges from a label in half."""
    dtype = labels.dtype if labels.is_floating_point() else torch.get_default_dtype()
    return torch.float64 if dtype == torch.float64 else torch.float32


def label_matrix(
    labels: Tensor, mask: Tensor | None, num_nodes: int, num_classes: int | None, name: str = "y"
) -> Tensor:
    """Return the [N, C] seeds, which are zero outside the mask and where a label is unknown."""
    given = used_labels(labels, mask, num_nodes, name)
    dtype = _score_dtype(labels)
    if labels.dim() == 2:
        check_scores(given, num_classes, name)
        scores = labels.new_zeros(num_nodes, labels.size(1), dtype=dtype)
        # Repeated ids would repeat their gradient.
        nodes, first = np.unique(given.nodes, return_index=True)
        rows = labels.to(dtype)[torch.from_numpy(given.rows[first])]
        scores[torch.from_numpy(nodes)] = torch.where(rows >= 0, rows, 0)
        return scores

    count = count_classes(given, num_classes, name)
    what = f"Scores for {num_nodes:,} nodes and the {count:,} classes of '{name}'"
    require_memory(8 * num_nodes * count, what, "Number the classes from 0.")
    # The classes are read on the CPU, as some devices have no float64 to hold every dtype's.
    classes = given.values[given.rows]
    known = classes >= 0
    places = given.nodes[known], classes[known].astype(np.int64)
    scores = torch.zeros(num_nodes, count, dtype=dtype, device=labels.device)
    scores[tuple(torch.from_numpy(part).to(labels.device) for part in places)] = 1
    return scores


def node_classes(
    labels: Tensor, mask: Tensor | None, num_nodes: int, num_classes: int | None
) -> tuple[Array, int]:
    """Return each node's class or -1, and the number of classes, without building the matrix."""
    given = used_labels(labels, mask, num_nodes, "y")
    count = count_classes(given, num_classes, "y")
    classes = np.full(num_nodes, -1, np.int32)
    classes[given.nodes] = np.nan_to_num(given.values[given.rows], nan=-1)
    return classes, count


def _checked_matrix(
    labels: Tensor, mask: Tensor | None, size: int, num_classes: int | None
) -> Tensor:
    require_memory(16 * size, f"The {size:,} nodes of 'num_nodes' or 'mask'", "Check their ids.")
    return label_matrix(as_labels(labels, num_classes=num_classes), mask, size, num_classes)


_untraced_matrix = torch.compiler.disable(_checked_matrix)
_matrix_op = torch.library.custom_op(
    "tg_rsf::label_matrix",
    _checked_matrix,
    mutates_args=(),
    schema="(Tensor labels, Tensor? mask, SymInt size, SymInt? num_classes) -> Tensor",
    **HOST_OP,
)


def _size_from_values() -> Any:
    """Return a size that the compiler learns only when the program runs."""
    context = torch.library.get_ctx()
    if torch.__version__ < "2.10" and not context._shape_env.allow_dynamic_output_shape_ops:
        # Later releases allow such sizes under fullgraph=True by themselves.
        from torch._dynamo.symbolic_convert import InstructionTranslator

        if InstructionTranslator.current_tx().one_graph:
            size = context._shape_env.create_unbacked_symint()
            torch.fx.experimental.symbolic_shapes._constrain_range_for_size(size, min=0)
            return size
    return context.new_dynamic_size()


@_matrix_op.register_fake
def _(labels: Tensor, mask: Tensor | None, size: int, num_classes: int | None) -> Tensor:
    known = labels.size(1) if labels.dim() == 2 and labels.size(1) != 1 else num_classes
    columns = _size_from_values() if known is None else known
    return labels.new_empty((size, columns), dtype=_score_dtype(labels))


def _traceable_matrix(labels: Tensor, mask: Tensor | None, size: int, count: int | None) -> Tensor:
    if not torch.compiler.is_compiling():
        return _checked_matrix(labels, mask, size, count)
    # The op has no gradient, so labels that need one break the graph instead.
    return (_untraced_matrix if labels.requires_grad else _matrix_op)(labels, mask, size, count)


def known_labels(labels: Tensor, mask: Tensor | None, num_nodes: int) -> Tensor:
    """Flag where `label_matrix` holds a label, even a zero: [N, 1] for classes, else [N, C]."""
    given = (labels >= 0).float()
    given = given if given.dim() == 2 else given[:, None]
    return _traceable_matrix(given, mask, num_nodes, given.size(1)) > 0


def seed_scores(
    y: Any, edge_index: GraphLike, mask: Any, num_nodes: Any, num_classes: int | None
) -> Tensor:
    """Return `label_matrix` for the user's labels and mask, in any accepted form."""
    count = check_num_classes(num_classes) or count_categories(y)
    labels = as_labels(y, num_classes=count)
    chosen = None if mask is None else as_mask(mask)
    size = check_num_nodes(num_nodes)
    if size is None:
        size = count_nodes(labels.size(0), chosen, edge_index)
    return _traceable_matrix(labels, chosen, size, count)


def known_entries(y: Any, mask: Any, num_nodes: int) -> Tensor:
    """Return `known_labels` for the user's labels and mask, in any accepted form."""
    return known_labels(as_labels(y), None if mask is None else as_mask(mask), num_nodes)


def count_nodes(num_labels: int, mask: Tensor | None, edge_index: GraphLike) -> int:
    """Infer the number of nodes from the mask, the labels or, as a last resort, the graph."""
    if mask is not None and mask.dtype == torch.bool:
        return mask.size(0)
    if mask is None or mask.size(0) != num_labels:
        return num_labels
    # The labels are for the masked nodes only, so the graph has to tell.
    if isinstance(edge_index, Graph):
        return edge_index.num_nodes
    edges = as_edges(edge_index, None, None)
    in_graph = check_ids(to_array(edges.edge_index), "edge_index", edges.num_nodes)
    return max(in_graph, check_ids(to_array(mask), "mask", edges.num_nodes), num_labels)


def count_masked_classes(
    y: Any, edge_index: GraphLike, mask: Any, val_mask: Any, num_nodes: Any
) -> int | None:
    """Count the classes by the labels in the two masks alone. Rows of scores need no count."""
    labels = as_labels(y)
    if count_categories(y) or labels.dim() == 2:
        return None
    chosen = None if mask is None else as_mask(mask)
    size = check_num_nodes(num_nodes) or count_nodes(len(labels), chosen, edge_index)
    classes, _ = node_classes(labels, chosen, size, MAX_CLASSES)
    if val_mask is not None and len(labels) == size:
        nodes = masked_nodes(as_mask(val_mask, "val_mask"), size, "val_mask")
        classes = np.maximum(classes, node_classes(labels, nodes, size, MAX_CLASSES)[0])
    _refuse_amounts(classes[classes >= 0], "y")
    # With a single class, a column of floats would be read as scores.
    is_column = labels.is_floating_point() and np.ndim(y) == 2
    return int(classes.max(initial=int(is_column))) + 1


def count_all_classes(y: Any) -> int:
    """Count the classes outside the masks too, but pass over any value that can be no class."""
    values = to_array(as_labels(y)).astype(np.float64)
    classes = values[(values >= 0) & (values < MAX_CLASSES)]
    return 0 if _are_amounts(classes) else int(classes.max(initial=-1)) + 1


def check_several_classes(y: Any, seeds: Tensor) -> None:
    """Refuse to predict from one class. Categories and rows of scores state that there are more."""
    if count_categories(y) or (as_labels(y).dim() == 2 and seeds.size(1) > 1):
        return
    labelled = seeds.any(dim=0).nonzero().flatten().tolist()
    if len(labelled) != 1:
        return
    if as_labels(y).dim() == 2:
        raise ValueError(
            "'y' is one column with fractions, which are read as the scores of a single class, so "
            "every node would get that class. Pass a column for each class. For amounts, use "
            "tg_rsf.regress."
        )
    raise ValueError(
        f"'y' has labels of the class {labelled[0]} only, so every node would get that class. -1 "
        "means that a node has no label, so number the classes from 0: for labels of -1 and +1, "
        "pass (y + 1) // 2. If one class is what you meant, set 'num_classes'."
    )
