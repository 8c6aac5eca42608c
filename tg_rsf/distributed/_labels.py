"""Label propagation on a cluster."""

from typing import Any

import dask.array as da
import numpy as np
import torch
from distributed import Client
from torch import Tensor

from .._checks.edges import check_ids, check_num_nodes
from .._checks.nodes import as_mask
from .._checks.tensors import counting_from, to_array
from .._jobs.labels import (
    as_labels,
    check_num_classes,
    check_score_columns,
    count_nodes,
    label_matrix,
    label_smoothing,
    node_classes,
    seed_scores,
)
from .._runtime import tuning
from .._runtime.arrays import Array
from .._runtime.docstrings import shares_arguments
from .._torch.options import check_options
from ..nn import RSFLabelPropagation as LabelLayer
from ._inputs import checked_features, opened_graph, origin_of, refuse_gradients, stand_in
from ._smoothing import propagate, smooth
from ._split.partition import scan_edges
from ._tasks import Chunk, Job, Task


@shares_arguments(LabelLayer, smooth, LabelLayer.forward)
def label_propagation(
    client: Client,
    y: Any,
    edge_index: Any,
    mask: Any = None,
    edge_weight: Any = None,
    *,
    num_nodes: int | None = None,
    alpha: float | None = None,
    mu: float | None = None,
    sigma: float = 0.5,
    num_classes: int | None = None,
    num_forests: int | None = None,
    steps: int | None = None,
    estimator: str | None = None,
    tol: float | None = None,
    directed: bool | None = None,
    seed: int | None = None,
    progress: bool = True,
    num_blocks: int | None = None,
) -> Any:
    """Compute the scores of `tg_rsf.nn.RSFLabelPropagation` on a Dask cluster.

    The classes are shared out like the columns in `tg_rsf.distributed.smooth`.

    Args:
        y: Classes, or rows of scores, as a tensor or a Dask array. A Dask array of scores needs a
            row for each node.
        mask: The nodes whose labels are used, as booleans or ids. By default, all.

    Returns:
        Scores of shape `[N, num_classes]`: a tensor, or a lazy Dask array if `y` is one. The client
        then holds a class for each node at most.

    Examples:
        With `client` a `dask.distributed.Client`:

        >>> import torch
        >>> from tg_rsf.distributed import label_propagation
        >>> y, path = torch.tensor([0, -1, -1, 1]), torch.tensor([[0, 1, 2], [1, 2, 3]])
        >>> label_propagation(client, y, path, directed=False).argmax(dim=1)  # doctest: +SKIP
        tensor([0, 0, 1, 1])
    """
    options = check_options(
        num_forests, steps, estimator, tol, directed, seed, progress, local=True
    )
    smoothing = label_smoothing(alpha, mu, sigma)
    num_classes, size = check_num_classes(num_classes), check_num_nodes(num_nodes)
    refuse_gradients(y=y)
    with Job(client, options.progress) as job:
        edge_index = opened_graph(client, edge_index)
        labels = as_labels(stand_in(y, "y"), num_classes=num_classes)
        chosen = None if mask is None else as_mask(job.fetch(mask))
        if size is None:
            size = _count_nodes(job, len(labels), chosen, edge_index)
        if not isinstance(y, da.Array):
            seeds: Any = seed_scores(y, None, chosen, size, num_classes)
        elif labels.dim() == 2 or (labels := as_labels(job.fetch(y))).dim() == 2:
            seeds = _lazy_scores(job, checked_features(y), chosen, size, num_classes)
        else:
            classes, count = node_classes(labels, chosen, size, num_classes)
            seeds = _lazy_one_hot(job, classes, count, checked_features(y).dtype)
        return propagate(job, seeds, edge_index, edge_weight, smoothing, options, num_blocks)


def _count_nodes(job: Job, num_labels: int, mask: Tensor | None, edge_index: Any) -> int:
    needs_graph = mask is not None and mask.dtype != torch.bool and len(mask) == num_labels
    if mask is None or not needs_graph or not isinstance(edge_index, da.Array):
        return count_nodes(num_labels, mask, edge_index)
    return max(scan_edges(job, edge_index), check_ids(to_array(mask), "mask", None), num_labels)


def _send_rows(job: Job, values: Array, sizes: tuple[int, ...]) -> list[Task]:
    """Put a value for each node on the workers, in chunks of the given sizes."""
    rows = [Task(np.asarray, part) for part in np.split(values, np.cumsum(sizes[:-1], 0, int))]
    job.start(rows)
    return rows


def _lazy_one_hot(job: Job, classes: Array, count: int, dtype: Any) -> da.Array:
    shape = len(classes), count
    if 0 in shape:
        return da.zeros(shape, dtype=dtype)
    chunks = da.core.normalize_chunks(("auto", tuning.CLUSTER_COLUMNS_PER_TASK), shape, dtype=dtype)
    rows = _send_rows(job, classes, chunks[0])
    columns = np.split(np.arange(count), np.cumsum(chunks[1][:-1], 0, int))
    tasks: dict[Any, Task] = {
        (i, j): Task(_one_hot, rows[i], columns[j], dtype)
        for i, j in np.ndindex(len(rows), len(columns))
    }
    return job.array(tasks, chunks, dtype)


def _one_hot(classes: Array, columns: Array, dtype: Any) -> Array:
    return (classes[:, None] == columns).astype(dtype)


def _lazy_scores(
    job: Job, y: da.Array, mask: Tensor | None, num_nodes: int, num_classes: int | None
) -> da.Array:
    # The scores stay on the workers, so the checks of the rows and the mask get dummy classes.
    dummies = torch.zeros(len(y), dtype=torch.int8, device="cpu")
    used = node_classes(dummies, mask, num_nodes, 1)[0] == 0
    check_score_columns(y.shape[1], num_classes)
    if len(y) != num_nodes:
        raise ValueError(
            f"'y' is a Dask array of scores for {len(y)} of the {num_nodes} nodes. Give it a row "
            "for each node, or pass it as a tensor."
        )
    rows = _send_rows(job, used, y.chunks[0])
    tasks = {
        index: Task(_masked_scores, Chunk(y, *index), rows[index[0]], origin_of(y, index))
        for index in np.ndindex(y.numblocks)
    }
    return job.array(tasks, y.chunks, y.dtype)


def _masked_scores(scores: Array, used: Array, origin: tuple[int, ...]) -> Array:
    with counting_from(*origin):
        copies = torch.tensor(scores, device="cpu"), torch.tensor(used, device="cpu")
        return to_array(label_matrix(*copies, len(used), None))
