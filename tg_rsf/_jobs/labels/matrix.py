"""Turn labels and masks into a dense matrix, the seeds, which is what gets propagated.

Users' exported programs hold the op `tg_rsf::label_matrix`, so its schema must not change.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks.edges import as_edges, check_ids, check_num_nodes
from ..._checks.limits import MAX_CLASSES
from ..._checks.nodes import as_mask, masked_nodes
from ..._checks.tensors import to_array
from ..._graph import Graph, GraphLike
from ..._runtime.arrays import Array
from ..._runtime.memory import require_memory
from ..._torch.tags import HOST_OP
from .checks import (
    as_labels,
    check_num_classes,
    check_scores,
    count_categories,
    count_classes,
    used_labels,
)


def _score_dtype(labels: Tensor) -> torch.dtype:
    return labels.dtype if labels.is_floating_point() else torch.get_default_dtype()


def label_matrix(
    labels: Tensor, mask: Tensor | None, num_nodes: int, num_classes: int | None, name: str = "y"
) -> Tensor:
    """Return the [N, C] seeds, which are zero outside the mask and where a label is unknown."""
    given, dtype = used_labels(labels, mask, num_nodes, name), _score_dtype(labels)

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
    labels, chosen = as_labels(y, num_classes=count), None if mask is None else as_mask(mask)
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
    labels, chosen = as_labels(y), None if mask is None else as_mask(mask)
    if count_categories(y) or labels.dim() == 2:
        return None
    size = check_num_nodes(num_nodes) or count_nodes(len(labels), chosen, edge_index)
    # With a single class, a column of floats would be read as scores.
    is_column = labels.is_floating_point() and np.ndim(y) == 2
    largest = node_classes(labels, chosen, size, MAX_CLASSES)[0].max(initial=int(is_column))
    if val_mask is not None and len(labels) == size:
        nodes = masked_nodes(as_mask(val_mask, "val_mask"), size, "val_mask")
        largest = node_classes(labels, nodes, size, MAX_CLASSES)[0].max(initial=largest)
    return int(largest) + 1
