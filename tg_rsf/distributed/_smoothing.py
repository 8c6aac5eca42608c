"""Smoothing on a cluster, and the choice between its two modes.

A Dask array of edges is split into blocks of nodes. Any other graph goes whole to each worker, and
so does a split one on which the forests fail, if it fits there.
"""

from typing import Any

import dask.array as da
from distributed import Client

from .._by_id import by_id
from .._checks.nodes import check_nodes_come_first
from .._checks.options import check_integer, check_reachable
from .._jobs.smoothing import refuse_batch
from .._jobs.smoothing import smooth as smooth_on_one_machine
from .._linalg.setup import ConvergenceError
from .._runtime.docstrings import shares_arguments
from .._sampling.wilson import WalksTooLongError
from .._torch.options import Options, Smoothing, check_options, choose_smoothing
from . import _replicated, _split
from ._inputs import checked_features, opened_graph, refuse_gradients, stand_in
from ._split.partition import SPLIT_BLOCK_SIZE, scan_edges
from ._tasks import Job, bound_to

_MOST_BLOCKS = 1024
_SOLVE_INSTEAD = (
    "Or pass 'edge_index' as a tensor, and no 'steps': a worker that holds the whole graph can "
    "solve without sampling."
)


@shares_arguments(smooth_on_one_machine)
@by_id
def smooth(
    client: Client,
    x: Any,
    edge_index: Any,
    edge_weight: Any = None,
    *,
    q: Any = None,
    alpha: Any = None,
    add_self_loops: bool = True,
    num_forests: int | None = None,
    steps: int | None = None,
    estimator: str | None = None,
    tol: float | None = None,
    directed: bool | None = None,
    seed: int | None = None,
    progress: bool = True,
    num_blocks: int | None = None,
) -> Any:
    """Compute `tg_rsf.smooth` on a Dask cluster, for features or a graph too large for one machine.

    A seed gives the same forests as on one machine, whatever the workers and the chunks. Unless the
    graph is split, it also gives the same result up to rounding. There are no gradients.

    Args:
        client: The cluster's client.
        x: Features with the nodes first, as a tensor or a Dask array.
        edge_index: Any form that one machine accepts is sent whole to each worker. Given the
            path of a saved graph, or a `Graph` loaded from one that they see, they map it. A Dask
            array of shape `[2, E]` is split into blocks of nodes instead, and no process holds
            all of it. A split graph takes no `tol`, and if it is directed no zeros in `q`.
        edge_weight: One non-negative weight for each edge, as a tensor or a Dask array.
        num_blocks: How many blocks to split the graph into. By default there is one for each
            thread of the cluster, or more if each would exceed 16 million nodes and edges.

    Returns:
        A tensor, or a lazy Dask array if `x` is one. That array keeps the prepared graph on the
        workers for as long as it lives.

    Examples:
        With `client` a `dask.distributed.Client`:

        >>> import dask.array as da, numpy as np, tg_rsf
        >>> x, path = da.from_array(np.array([8.0, 0.0, 0.0])), np.array([[0, 1], [1, 2]])
        >>> z = tg_rsf.distributed.smooth(client, x, path, directed=False, seed=0)  # doctest: +SKIP
        >>> z.compute().round()  # doctest: +SKIP
        array([5., 2., 1.])
    """
    options = check_options(num_forests, steps, estimator, tol, directed, seed, progress)
    refuse_gradients(x=x, q=q, alpha=alpha)
    with Job(client, options.progress) as job:
        smoothing = choose_smoothing(job.fetch(q), alpha, add_self_loops)
        edge_index = opened_graph(client, edge_index)
        return propagate(job, x, edge_index, edge_weight, smoothing, options, num_blocks)


def propagate(
    job: Job,
    x: Any,
    edge_index: Any,
    edge_weight: Any,
    smoothing: Smoothing,
    options: Options,
    num_blocks: Any,
) -> Any:
    x = checked_features(x)
    refuse_gradients(edge_index=edge_index, edge_weight=edge_weight)
    if not isinstance(edge_index, da.Array):
        refuse_batch(stand_in(x, "x"), edge_index)
    elif x.ndim > 2 and (num_used := scan_edges(job, edge_index)):
        check_nodes_come_first(num_used, x.shape)
    check_reachable(options.solver, stand_in(x, "x").dtype)
    options = options.with_fixed_seed()
    if num_blocks is not None:
        num_blocks = check_integer(num_blocks, "num_blocks", 1, _MOST_BLOCKS)
    if isinstance(edge_index, da.Array):
        try:
            result = _split.propagate(
                job, x, edge_index, edge_weight, smoothing, options, num_blocks
            )
            return bound_to(job.client, result)
        except (WalksTooLongError, ConvergenceError) as error:
            # A split graph has no solver to fall back on, but a worker that holds it whole has.
            if len(x) + edge_index.shape[1] > SPLIT_BLOCK_SIZE:
                raise type(error)(f"{error} {_SOLVE_INSTEAD}") from None
        edge_index = job.fetch(edge_index)
    elif num_blocks is not None:
        raise ValueError(
            "'num_blocks' is given, but 'edge_index' is not a Dask array, so the graph goes whole "
            "to each worker. Leave it out, or pass 'dask.array.from_array(edge_index.numpy())'."
        )
    return bound_to(
        job.client, _replicated.propagate(job, x, edge_index, edge_weight, smoothing, options)
    )
