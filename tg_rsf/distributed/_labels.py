"""Label propagation on a cluster.

The workers smooth the labels. The faint rows far from any label are then mended as on one machine.
That work follows the graph outwards, a band at a time, so it cannot be shared out. The client does
it, and of a split graph it fetches only the part around those rows.
"""

from typing import Any

import dask.array as da
import numpy as np
import torch
from distributed import Client
from torch import Tensor

from .._by_id import by_id
from .._checks.edges import check_ids, check_num_nodes
from .._checks.nodes import as_mask
from .._checks.tensors import as_tensor, counting_from, to_array
from .._graph import Graph, snapshot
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
from .._problem.topology import reached
from .._runtime.arrays import Array
from .._runtime.docstrings import shares_arguments
from .._runtime.executor import run_job
from .._runtime.memory import require_memory
from .._solve.far_scores import faint_share, settle_scores
from .._solve.route import make_problem
from .._torch.options import Options, Smoothing, check_options
from ..nn import RSFLabelPropagation as LabelLayer
from ._inputs import checked_features, opened_graph, origin_of, refuse_gradients, stand_in
from ._smoothing import propagate, smooth
from ._split.partition import scan_edges
from ._tasks import CLUSTER_COLUMNS_PER_TASK, Chunk, Job, Task, bound_to

# The client's copies of an edge, while it makes a graph of them, and of a score.
_BYTES_PER_EDGE = 100
_BYTES_PER_SCORE = 48
_ADVICE = "Label some of those nodes, raise 'alpha', or give the client more memory."


@shares_arguments(LabelLayer, smooth, LabelLayer.forward)
@by_id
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

    The classes are shared out like the columns in `tg_rsf.distributed.smooth`. The client then
    mends the faint rows far from the labels, for which it fetches those and the edges near them.

    Args:
        y: Classes, or rows of scores, as a tensor or a Dask array. A Dask array of scores needs a
            row for each node.
        mask: The nodes whose labels are used, as booleans or ids. By default, all.

    Returns:
        Scores of shape `[N, num_classes]`: a tensor, or if `y` is a Dask array, one that the
        workers hold.

    Examples:
        With `client` a `dask.distributed.Client`:

        >>> import torch
        >>> from tg_rsf.distributed import label_propagation
        >>> y, path = torch.tensor([0, -1, -1, 1]), torch.tensor([[0, 1, 2], [1, 2, 3]])
        >>> label_propagation(client, y, path, directed=False).argmax(dim=1)  # doctest: +SKIP
        tensor([0, 0, 1, 1])
    """
    options = check_options(num_forests, steps, estimator, tol, directed, seed, progress)
    options = options.for_labels()
    smoothing = label_smoothing(alpha, mu, sigma)
    num_classes = check_num_classes(num_classes)
    size = check_num_nodes(num_nodes)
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
            seeds = _lazy_scores(job, _in_score_dtype(y), chosen, size, num_classes)
        else:
            classes, count = node_classes(labels, chosen, size, num_classes)
            seeds = _lazy_one_hot(job, classes, count, _in_score_dtype(y).dtype)
        if not isinstance(edge_index, da.Array):
            refuse_gradients(edge_index=edge_index, edge_weight=edge_weight)
            edge_index = snapshot(edge_index, job.fetch(edge_weight), size, options.directed)
            edge_weight = None
        scores = propagate(job, seeds, edge_index, edge_weight, smoothing, options, num_blocks)
        return _with_far_scores(job, seeds, scores, (edge_index, edge_weight), smoothing, options)


def _in_score_dtype(y: da.Array) -> da.Array:
    """Return the labels in single precision at least, as scores underflow in half."""
    features = checked_features(y)
    return features.astype(np.promote_types(features.dtype, np.float32))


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
    chunks = da.core.normalize_chunks(("auto", CLUSTER_COLUMNS_PER_TASK), shape, dtype=dtype)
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


def _with_far_scores(
    job: Job,
    seeds: Any,
    scores: Any,
    edges: tuple[Any, Any],
    smoothing: Smoothing,
    options: Options,
) -> Any:
    """Return the `scores` of the `seeds` with their faint rows mended. Both may be Dask arrays."""
    if 0 in scores.shape:
        return scores
    is_lazy = isinstance(scores, da.Array)
    values = job.client.persist(scores) if is_lazy else to_array(scores)
    peaks = job.fetch(values.max(axis=1))
    is_faint = (peaks <= 0) | (peaks < faint_share(options.accuracy) * peaks.max())
    if isinstance(edges[0], Graph):
        is_faint &= reached(edges[0]._topology, job.fetch(_as_array(seeds).any(axis=1)))
    if not is_faint.any() or not peaks.any():
        return bound_to(job.client, values) if is_lazy else scores

    nodes, graph = _part_around(job, is_faint, *edges, options.directed)
    what = f"The {is_faint.sum():,} nodes that are far from all labels"
    require_memory(_BYTES_PER_SCORE * nodes.size * scores.shape[1], what, _ADVICE)
    labels = job.fetch(_as_array(seeds)[nodes])
    rows = np.array(job.fetch(values[nodes]))
    system = make_problem(graph._topology, smoothing.strength(nodes.size)).setup.system
    arguments = system, options.accuracy, labels, rows
    run_job(lambda executor: settle_scores(*arguments, executor, is_faint[nodes]), graph.num_nodes)

    mended = np.flatnonzero(is_faint)
    rows = rows[is_faint[nodes]]
    if not is_lazy:
        scores[torch.from_numpy(mended)] = torch.from_numpy(rows).to(scores.device)
        return scores
    values[mended] = rows
    return bound_to(job.client, values)


def _as_array(values: Any) -> Any:
    return values if isinstance(values, da.Array) else to_array(values)


def _part_around(
    job: Job, is_faint: Array, edge_index: Any, edge_weight: Any, directed: bool | None
) -> tuple[Array, Graph]:
    """Return some nodes, among them the faint ones and their neighbours, and the graph on them.

    The neighbours keep all their edges too, as their scores are scaled by their degrees.
    """
    if isinstance(edge_index, Graph):
        return np.arange(edge_index.num_nodes), edge_index
    edge_index = edge_index.rechunk({0: -1})
    is_near = is_faint.copy()
    is_near[_fetch_edges(job, edge_index, _touching(edge_index, is_faint))] = True
    chosen = _touching(edge_index, is_near)
    ends = _fetch_edges(job, edge_index, chosen)
    if isinstance(edge_weight, da.Array):
        edge_weight = job.fetch(edge_weight.reshape(-1)[chosen])
    elif edge_weight is not None:
        weights = as_tensor(edge_weight, "edge_weight").flatten()
        edge_weight = weights[torch.from_numpy(job.fetch(chosen))]
    is_near[ends] = True
    nodes = np.flatnonzero(is_near)
    return nodes, Graph(np.searchsorted(nodes, ends), edge_weight, nodes.size, directed)


def _touching(edge_index: da.Array, is_chosen: Array) -> da.Array:
    """Flag the edges that have a chosen node at either end."""
    flags = da.from_array(is_chosen, chunks=-1, name=False)
    return da.blockwise(
        _has_end_in, "e", edge_index, "se", flags, "n", concatenate=True, meta=np.empty(0, bool)
    )


def _has_end_in(ends: Array, is_chosen: Array) -> Array:
    return is_chosen[ends[0]] | is_chosen[ends[1]]


def _fetch_edges(job: Job, edge_index: da.Array, chosen: da.Array) -> Array:
    count = int(job.fetch(chosen.sum()))
    what = f"The {count:,} edges around the nodes that are far from all labels"
    require_memory(_BYTES_PER_EDGE * count, what, _ADVICE)
    return job.fetch(edge_index[:, chosen])
