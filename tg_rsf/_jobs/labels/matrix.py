"""Labels and masks as dense tensors. Their ops are in users' exported programs, so stay as is."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks.tensors import to_array
from ..._runtime.arrays import Array
from ..._runtime.memory import require_memory
from .checks import as_labels, check_scores, count_classes, used_labels


def score_dtype(labels: Tensor) -> torch.dtype:
    return labels.dtype if labels.is_floating_point() else torch.get_default_dtype()


def label_matrix(
    labels: Tensor, mask: Tensor | None, num_nodes: int, num_classes: int | None, name: str = "y"
) -> Tensor:
    """The [N, C] scores to propagate: zero outside the mask, and where a label is unknown."""
    nodes, rows, values, used = used_labels(labels, mask, num_nodes, name)
    dtype = score_dtype(labels)

    if labels.dim() == 2:
        check_scores(values, used, num_classes, name)
        given = labels.to(dtype)[rows]
        scores = given.new_zeros(num_nodes, labels.size(1))
        # Repeated ids would repeat their gradient.
        nodes, first = (torch.from_numpy(a) for a in np.unique(to_array(nodes), return_index=True))
        scores[nodes] = torch.where(given >= 0, given, 0)[first]
        return scores

    count = count_classes(values, used, num_classes, name)
    what = f"Scores for {num_nodes:,} nodes and the {count:,} classes of '{name}'"
    require_memory(8 * num_nodes * count, what, "Number the classes from 0.")
    # On the CPU, as some devices have no float64 to hold the classes of every dtype.
    classes = values[to_array(rows)]
    known = classes >= 0
    places = to_array(nodes)[known], classes[known].astype(np.int64)
    scores = torch.zeros(num_nodes, count, dtype=dtype, device=labels.device)
    scores[tuple(torch.from_numpy(part).to(labels.device) for part in places)] = 1
    return scores


def node_classes(
    labels: Tensor, mask: Tensor | None, num_nodes: int, num_classes: int | None
) -> tuple[Array, int]:
    """What `label_matrix` spells out: each node's class or -1, and the number of classes."""
    nodes, rows, values, used = used_labels(labels, mask, num_nodes, "y")
    count = count_classes(values, used, num_classes, "y")
    classes = np.full(num_nodes, -1, np.int32)
    classes[to_array(nodes)] = np.nan_to_num(values[to_array(rows)], nan=-1)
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
)


@_matrix_op.register_fake
def _(labels: Tensor, mask: Tensor | None, size: int, num_classes: int | None) -> Tensor:
    known = labels.size(1) if labels.dim() == 2 and labels.size(1) != 1 else num_classes
    columns = torch.library.get_ctx().new_dynamic_size() if known is None else known
    return labels.new_empty((size, columns), dtype=score_dtype(labels))


def traceable_label_matrix(labels: Tensor, *arguments: Any) -> Tensor:
    if not torch.compiler.is_compiling():
        return _checked_matrix(labels, *arguments)
    # The op has no gradient, so labels that need one break the graph instead.
    return (_untraced_matrix if labels.requires_grad else _matrix_op)(labels, *arguments)


def known_labels(labels: Tensor, mask: Tensor | None, num_nodes: int) -> Tensor:
    """Where `label_matrix` holds a label: a flag for each row, or for each entry of scores."""
    given = (labels >= 0).float()
    given = given if given.dim() == 2 else given[:, None]
    return traceable_label_matrix(given, mask, num_nodes, given.size(1)) > 0
