"""Personalised PageRank: sparse rows, the scores of pairs, and the scores of all nodes."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array, sparray, spmatrix
from torch import Tensor

from ..._checks.limits import MAX_NODES, MIN_MAGNITUDE
from ..._checks.nodes import check_nodes, check_pairs
from ..._checks.options import check_flag, check_integer, check_real, least_tol
from ..._checks.strength import check_alpha
from ..._graph import GraphLike, snapshot
from ..._problem.topology import Topology
from ..._runtime import tuning
from ..._runtime.arrays import Array
from ..._runtime.docstrings import shares_arguments
from ..._runtime.executor import Executor, run_job
from ..._runtime.memory import require_memory
from ..._torch.convert import weight_dtype
from ..smoothing import smooth
from . import checks
from .hubs import with_hubs
from .kernels.records import Queries
from .pairs import pair_scores
from .push import LEAST_VALUE, ONES, PageRank, Rows, Selection, Task, from_each
from .settling import settled_rows
from .solve import forward_pusher, solve


def _queries(topology: Topology, sources: Any, exclude: Any) -> tuple[Array, Queries]:
    """Return what row 0 of the result calls each source or set, and all of them for the kernels."""
    size, rank, num_sets = topology.num_nodes, topology.rank, None
    if checks.is_seed_matrix(sources):
        sets = checks.check_seed_sets(sources, size)
        names = np.arange(num_sets := sets.shape[0])
        queries = from_each(rank[sets.indices])
        queries = queries._replace(seed_ptr=sets.indptr.astype(np.int64), masses=sets.data)
    else:
        names = np.arange(size) if sources is None else check_nodes(sources, "sources", size)
        queries = from_each(rank[names])
    if exclude is not None:
        source, node = check_pairs(exclude, "exclude", size, num_sets)
        shape = size if num_sets is None else num_sets, size
        rows = csr_array((np.ones(node.size, bool), (source, node)), shape)[names]
        pointers = rows.indptr.astype(np.int64)
        queries = queries._replace(excluded=rank[rows.indices], excluded_ptr=pointers)
    return names, queries


def _degree_factor(topology: Topology, power: float) -> Array:
    """Return one over this power of each node's degree, in the topology's order."""
    degree = topology.degree + topology.loops
    checks.check_invertible(degree, topology.order)
    return np.where(degree > 0, degree, 1.0) ** -power


def _ranking_scale(topology: Topology, candidates: Any, power: float) -> Array:
    scale = _degree_factor(topology, power) if power else ONES
    if candidates is None:
        return scale
    is_candidate = np.zeros(topology.num_nodes)
    is_candidate[topology.rank[check_nodes(candidates, "candidates", topology.num_nodes)]] = 1.0
    return is_candidate * scale if power else is_candidate


def _edge_list(sources: Array, pieces: Iterable[Rows], dtype: type) -> tuple[Array, Array]:
    """Collect rows in arrays that grow in place, so that the result is never held twice."""
    index, size = np.empty(0, np.int64), 0
    weight: Array = np.empty(0, dtype)
    lengths = []
    for rows in pieces:
        end = size + rows.values.size
        if end > weight.size:
            way_out = "Set or lower 'top_k', raise 'eps' or pass fewer sources."
            checks.require_room_for_edges(end, way_out)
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
    sources: Tensor | list[int] | int | sparray | spmatrix | None = None,
    top_k: int | None = None,
    eps: float | None = None,
    candidates: Tensor | list[int] | None = None,
    exclude: Tensor | None = None,
    degree_power: float = 0.0,
    pairs: Tensor | None = None,
    num_nodes: int | None = None,
    directed: bool | None = None,
    progress: bool = True,
) -> tuple[Tensor, Tensor]:
    """Personalised PageRank as a sparse edge list, in place of PyG's `get_ppr`.

    The scores of source s are π = α e_s + (1 - α) π P. The walk P follows edges from source to
    target in proportion to their weights, and returns to s from a node with no way out, as in
    NetworkX. No loops are added, equal calls give equal results, and no gradient reaches the
    weights.

    Forward push (Andersen, Chung and Lang, 2006) visits only the surroundings of each source,
    and stops when every node holds less unspread probability than `eps` times its number of
    outgoing edges, or than `eps` if it has none. So no score is too high, and:

    - on an undirected graph with no weights, a score is at most `eps` times its node's degree
      too low;
    - on any graph, a source's scores are too low by at most `eps * (E + N)` in all. Without
      `top_k`, that total error is exactly what they lack to sum to 1.

    With `top_k` and no `eps`, it pushes on until at least 95% of each ranking is proven right,
    apart from near ties. Where that would visit the whole graph, it solves for the source instead,
    and a score may then be slightly too high. For many sources, an `eps` saves much time.

    For many calls, pass a `Graph`, which keeps what the first of them prepares.

    Args:
        alpha: The probability of returning to the source at each step. The default is 0.15.
        sources: The nodes to start from: an id, ids of shape `[S]`, or a mask. By default, all.
            Or a sparse `[S, N]` matrix of torch or SciPy, whose rows are weighted sets of seeds.
            Row 0 of the result, and of `exclude`, then counts the sets.
        top_k: Keep each source's highest scores, highest first, its own among them. There are
            fewer only if it reaches fewer allowed nodes. By default, all scores of at least
            `alpha * eps` are kept, in no set order.
        eps: The tolerance. A source costs at most about 1 / (`alpha * eps`) operations. The
            default is 1e-5, and with `top_k` as low as the ranking needs. Give one to bound the
            time: scores far from the source, and those of hubs, then come out too low.
        candidates: The nodes that may be returned, as ids or a mask. By default, all. Walks still
            pass through every node.
        exclude: Pairs of a source and a node that may not be returned for it, of shape `[2, M]`,
            such as the links that are known. Both this and `candidates` apply before `top_k`.
        degree_power: Divide each score by this power of the weight that enters the reached node,
            before ranking. Above the default of 0, it favours less popular nodes.
        pairs: Return the scores of just these pairs of source and target, of shape `[2, P]`. A
            push from the target meets walks from the source, whose random numbers are fixed. A
            score is then right on average, and typically within 5% if it is above 1e-6. The default
            `eps` is 3e-4, and down to 2e-5 on denser graphs; a lower one is more exact.
        num_nodes: The number of nodes. By default, one more than the largest id.

    Returns:
        The sources and the nodes that they reach, of shape `[2, M]` and in the order of `sources`
        or `pairs`, and the scores, of shape `[M]`. These are float64 if `edge_weight` is, and
        otherwise of torch's default dtype.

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
    alpha, shown = check_alpha(alpha), check_flag(progress, "progress")
    count = 0 if top_k is None else check_integer(top_k, "top_k", 1, MAX_NODES)
    given = None if eps is None else checks.check_eps(eps)
    power = check_real(degree_power, "degree_power", -3, 3)
    graph = snapshot(edge_index, edge_weight, num_nodes, directed)
    dtype = weight_dtype(edge_index, edge_weight)
    cache, topology, size = graph._cache, graph._topology, graph.num_nodes
    stored = np.float64 if dtype == torch.float64 else np.float32

    def score_pairs(executor: Executor) -> tuple[Array, Array]:
        checks.refuse_beside_pairs(
            sources=sources, top_k=top_k, candidates=candidates, exclude=exclude
        )
        index = check_pairs(pairs, "pairs", size)
        return index, pair_scores(cache, index, alpha, given, executor)

    def score_rows(executor: Executor) -> tuple[Array, Array]:
        names, queries = _queries(topology, sources, exclude)
        level = given or min(
            tuning.PUSH_EPS, tuning.PUSH_EPS_TIMES_COUNT / max(min(count, size), 1)
        )
        floor = 0.0 if count else max(alpha * level, float(np.finfo(stored).tiny), LEAST_VALUE)
        # Without a ranking, the floor is for the plain scores, so the degrees come in afterwards.
        scale = _ranking_scale(topology, candidates, power if count else 0.0)
        task = Task(queries, PageRank(alpha, restarts=True), level, Selection(count, floor, scale))
        pusher = forward_pusher(cache)
        task = with_hubs(pusher, task, executor) if count else task
        settles = count and not given and names.size
        found = (
            settled_rows(cache, task, alpha, executor) if settles else pusher.rows(task, executor)
        )
        return _edge_list(names, found, stored)

    index, score = run_job(score_rows if pairs is None else score_pairs, topology.size, shown)
    if power and not count:
        score *= _degree_factor(topology, power)[topology.rank[index[1]]]
    device = graph._device
    return torch.from_numpy(index).to(device), torch.from_numpy(score).to(device, dtype)


@shares_arguments(pagerank)
def pagerank_scores(
    edge_index: GraphLike,
    edge_weight: Tensor | None = None,
    *,
    alpha: float = 0.15,
    restart: Tensor | None = None,
    tol: float = 1e-6,
    num_nodes: int | None = None,
    directed: bool | None = None,
    progress: bool = True,
) -> Tensor:
    """Each node's PageRank, as NetworkX's `pagerank(alpha=1 - alpha, personalization=restart)`.

    A walk follows edges from source to target in proportion to their weights. With the chance
    `alpha` at each step, and always from a node with no way out, it restarts at a node drawn by
    `restart`. A node's score is the share of the time that the walk spends there. Nothing is
    sampled, and no gradient is given.

    Args:
        alpha: The probability of restarting at each step. The default is 0.15.
        restart: Each node's weight as a seed, of shape `[N]`, or `[N, S]` for several sets of
            seeds. By default all nodes have the same.
        tol: The most that the errors of a column's scores add up to. The default is 1e-6.

    Returns:
        Scores of the shape of `restart`, or `[N]`, whose columns each sum to 1. They are float64
        if `edge_weight` or `restart` is, or if `tol` needs it, and otherwise of torch's default
        dtype.

    Examples:
        >>> import torch, tg_rsf
        >>> chain = torch.tensor([[0, 1], [1, 2]])
        >>> tg_rsf.pagerank_scores(chain, alpha=0.5, directed=True)
        tensor([0.2353, 0.3529, 0.4118])
    """
    alpha = check_real(check_alpha(alpha), "alpha", MIN_MAGNITUDE, 2)
    shown = check_flag(progress, "progress")
    tol = check_real(tol, "tol", least_tol(torch.float64), 1, closed=True)
    dtype = weight_dtype(edge_index, edge_weight, restart)
    dtype = dtype if tol >= least_tol(dtype) else torch.float64
    graph = snapshot(edge_index, edge_weight, num_nodes, directed)
    size = graph.num_nodes
    weights = np.ones(size) if restart is None else checks.check_restart(restart, size)
    require_memory(24 * weights.size, "The scores for 'restart'", "Pass fewer columns at a time.")

    def job(executor: Executor) -> Array:
        columns = weights.reshape(size, -1)
        shares = columns / columns.sum(axis=0, dtype=np.float64)
        # Rounding to the result's dtype takes its part of the tolerance.
        left = tol - torch.finfo(dtype).eps
        scores = solve(graph._cache, alpha, shares, left, executor, whole=True)
        return np.divide(scores, scores.sum(axis=0, dtype=np.float64), out=scores)

    count = weights.size // max(size, 1)
    scores = run_job(job, graph._topology.size, shown, count) if weights.size else np.empty(0)
    return torch.from_numpy(scores.reshape(weights.shape)).to(graph._device, dtype)
