"""Sparse personalised PageRank."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from ..._checks.limits import MAX_NODES
from ..._checks.nodes import check_nodes
from ..._checks.options import check_flag, check_integer
from ..._checks.strength import check_alpha
from ..._graph import GraphLike, snapshot
from ..._problem.topology import Topology
from ..._runtime import tuning
from ..._runtime.arrays import Array
from ..._runtime.docstrings import shares_arguments
from ..._runtime.executor import Executor, run_job
from ..._torch.convert import weight_dtype
from ..smoothing import smooth
from .checks import check_eps, check_invertible, require_room_for_edges
from .push import LEAST_VALUE, PageRank, Pusher, Rows, Selection, out_degree


def _pusher_of(topology: Topology) -> Pusher:
    leaving, loops = out_degree(topology), topology.loops
    check_invertible(leaving + loops, topology.order)
    return Pusher(topology.transposed, leaving, loops, topology.order)


def _edge_list(sources: Array, pieces: Iterable[Rows], dtype: type) -> tuple[Array, Array]:
    """Collect rows in arrays that grow in place, so that the result is never held twice."""
    index, size = np.empty(0, np.int64), 0
    weight: Array = np.empty(0, dtype)
    lengths = []
    for rows in pieces:
        end = size + rows.values.size
        if end > weight.size:
            require_room_for_edges(end, "Set or lower 'top_k', raise 'eps' or pass fewer sources.")
            for array in index, weight:
                array.resize(end + end // 8, refcheck=False)
        index[size:end], weight[size:end], size = rows.columns, rows.values, end
        lengths.append(rows.lengths)
    weight.resize(size, refcheck=False)
    index.resize(2 * size, refcheck=False)
    index[size:] = index[:size]
    first = start = 0
    for some in lengths:
        repeated = sources[first : first + some.size].repeat(some)
        index[start : start + repeated.size] = repeated
        first, start = first + some.size, start + repeated.size
    return index.reshape(2, size), weight


@shares_arguments(smooth)
def pagerank(
    edge_index: GraphLike,
    edge_weight: Tensor | None = None,
    *,
    alpha: float = 0.15,
    sources: Tensor | list[int] | int | None = None,
    top_k: int | None = None,
    eps: float | None = None,
    num_nodes: int | None = None,
    directed: bool | None = None,
    progress: bool = True,
) -> tuple[Tensor, Tensor]:
    """Personalised PageRank as a sparse edge list, in place of PyG's `get_ppr`.

    The scores of source s are π = α e_s + (1 - α) π P. The walk P follows edges from source to
    target in proportion to their weights, and returns to s from a node with no way out, as in
    NetworkX. No loops are added, nothing is sampled, and no gradient reaches the weights.

    Forward push (Andersen, Chung and Lang, 2006) visits only the surroundings of each source,
    and stops when every node holds less unspread probability than `eps` times its number of
    outgoing edges, or than `eps` if it has none. So no score is too high, and:

    - on an undirected graph with no weights, a score is at most `eps` times its node's degree
      too low;
    - on any graph, a source's scores are too low by at most `eps * (E + N)` in all. Without
      `top_k`, that total error is exactly what they lack to sum to 1.

    For many calls, pass a `Graph`: after the first, their cost does not depend on its size.

    Args:
        alpha: The probability of returning to the source at each step. The default is 0.15.
        sources: The nodes to start from: an id, ids of shape `[S]`, or a mask. By default, all.
        top_k: Keep each source's highest scores, highest first, its own among them. There are
            fewer only if it reaches fewer nodes. By default, all scores of at least `alpha * eps`
            are kept, in no set order.
        eps: The tolerance. A source costs at most about 1 / (`alpha * eps`) operations. The
            default is 1e-5, or 1e-3 / `top_k` if that is less. Lower it where the ranking must be
            exact and walks spread widely, as with hubs or a small `alpha`.
        num_nodes: The number of nodes. By default, one more than the largest id.

    Returns:
        The sources and the nodes that they reach, of shape `[2, M]` and in the order of `sources`,
        and the scores, of shape `[M]`. These are float64 if `edge_weight` is, and otherwise of
        torch's default dtype.

    Examples:
        >>> import torch, tg_rsf
        >>> chain = torch.tensor([[0, 1], [1, 2]])
        >>> index, score = tg_rsf.pagerank(chain, alpha=0.5, sources=[0], top_k=2, directed=True)
        >>> index
        tensor([[0, 0],
                [0, 1]])
        >>> score
        tensor([0.5714, 0.2857])
    """
    diffusion, shown = PageRank(check_alpha(alpha), True), check_flag(progress, "progress")
    count = 0 if top_k is None else check_integer(top_k, "top_k", 1, MAX_NODES)
    level = None if eps is None else check_eps(eps)
    graph = snapshot(edge_index, edge_weight, num_nodes, directed)
    topology, size = graph._topology, graph.num_nodes
    nodes = np.arange(size) if sources is None else check_nodes(sources, "sources", size)
    level = level or min(tuning.PUSH_EPS, tuning.PUSH_EPS_TIMES_COUNT / max(min(count, size), 1))
    dtype = weight_dtype(edge_index, edge_weight)
    stored = np.float64 if dtype == torch.float64 else np.float32
    floor = max(0.0 if count else diffusion.alpha * level, float(np.finfo(stored).tiny))
    selection = Selection(count, max(floor, LEAST_VALUE))

    def job(executor: Executor) -> tuple[Array, Array]:
        pusher = graph._cache.get(("pusher",), lambda: _pusher_of(topology))
        starts = topology.rank[nodes]
        return _edge_list(nodes, pusher.rows(starts, diffusion, level, selection, executor), stored)

    # Few sources cost what they touch, and are not worth a thread that waits for Ctrl-C.
    index, weight = run_job(job, min(topology.size, int(nodes.size / level)), shown)
    device = graph._device
    return torch.from_numpy(index).to(device), torch.from_numpy(weight).to(device, dtype)
