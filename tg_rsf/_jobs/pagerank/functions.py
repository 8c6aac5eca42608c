"""Personalised PageRank: sparse rows, the scores of pairs, and the scores of all nodes.

This file checks the arguments and collects the results. Rows come from `sparse_rows`, or from
`settling` if no tolerance is given, pairs from `pairs`, and all nodes from `solve`.
"""

import math
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
import torch
from scipy.sparse import csr_array, issparse, sparray, spmatrix
from torch import Tensor

from ..._checks.edges import as_edges
from ..._checks.limits import MAX_MAGNITUDE, MAX_NODES, MIN_MAGNITUDE
from ..._checks.nodes import check_nodes, check_pairs
from ..._checks.options import check_flag, check_integer, check_real, least_tol
from ..._checks.strength import check_alpha
from ..._checks.tensors import as_tensor, first_bad, to_array
from ..._graph import Graph, GraphLike, snapshot
from ..._problem.topology import GraphCache, Topology
from ..._runtime.arrays import Array
from ..._runtime.docstrings import shares_arguments
from ..._runtime.executor import Executor, run_job
from ..._runtime.memory import require_memory
from ..._torch.convert import weight_dtype
from ..smoothing import smooth
from .pairs import pair_scores
from .push import LEAST_VALUE, ONES, Queries, check_eps, check_invertible
from .settling import forward_pusher, nearly_whole_rows, settled_rows
from .solve import reversed_graph, solve
from .sparse_rows import (
    EPS_TIMES_COUNT,
    PageRank,
    PushTask,
    RowBlock,
    RowFilter,
    pushed_rows,
    require_room_for_edges,
    with_hubs,
)

# With this tolerance, a push from one source takes well under a millisecond.
_FIRST_EPS = 1e-5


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
    exclude: Tensor | Literal["linked"] | None = None,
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

    With no `eps`, it pushes on until each source's scores add up to 99%, or with `top_k` until at
    least 95% of each ranking is right, apart from near ties. Where that would visit the whole
    graph, it solves for the source, or ranks its last few nodes by walks whose random numbers are
    fixed. A score may then be slightly too high. For many sources, an `eps` saves much time.

    For many calls, pass a `Graph`, which keeps what the first of them prepares.

    Args:
        alpha: The probability of returning to the source at each step. The default is 0.15.
        sources: The nodes to start from: an id, ids of shape `[S]`, or a mask. By default, all.
            Or a sparse `[S, N]` matrix of torch or SciPy, whose rows are weighted sets of seeds.
            Row 0 of the result, and of `exclude`, then counts the sets.
        top_k: Keep each source's highest scores, highest first, its own among them. There are
            fewer only if it reaches fewer allowed nodes. By default, the scores come in no set
            order. They hold 99% of the mass, or with `eps` all that are at least `alpha * eps`.
        eps: The tolerance, by default as low as the result needs. Give one to bound the time: a
            source then costs at most about 1 / (`alpha * eps`) operations, and scores far from the
            source, and those of hubs, come out too low.
        candidates: The nodes that may be returned, as ids or a mask. By default, all. Walks still
            pass through every node.
        exclude: `"linked"` leaves out each source itself, and the nodes that it has an edge to.
            Or pairs of a source and a node that may not be returned for it, of shape `[2, M]`.
            Both this and `candidates` apply before `top_k`.
        degree_power: Divide each score by this power of the weight that enters the reached node,
            before ranking. Above the default of 0, it favours less popular nodes.
        pairs: Return the scores of just these pairs of source and target, of shape `[2, P]`. A
            push from the target meets walks from the source, whose random numbers are fixed. A
            score is then right on average, and typically within 5% if it is above 1e-6. With an
            `eps`, each pair gets a push to that tolerance and 256 walks, whatever error they leave.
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
    alpha = check_alpha(alpha)
    progress = check_flag(progress, "progress")
    count = 0 if top_k is None else check_integer(top_k, "top_k", 1, MAX_NODES)
    eps = None if eps is None else check_eps(eps)
    power = check_real(degree_power, "degree_power", -3, 3)
    graph = snapshot(edge_index, edge_weight, num_nodes, directed)
    cache, topology = graph._cache, graph._topology
    dtype = weight_dtype(edge_index, edge_weight)
    stored = np.float64 if dtype == torch.float64 else np.float32

    def score_pairs(executor: Executor) -> tuple[Array, Array]:
        _refuse_beside_pairs(sources=sources, top_k=top_k, candidates=candidates, exclude=exclude)
        index = check_pairs(pairs, "pairs", topology.num_nodes)
        return index, pair_scores(cache, index, alpha, eps, executor)

    def score_rows(executor: Executor) -> tuple[Array, Array]:
        names, queries = _queries(cache, sources, exclude)
        least = max(alpha * (eps or 0.0), float(np.finfo(stored).tiny), LEAST_VALUE)
        # Without a ranking, the floor is for the plain scores, so the degrees come in afterwards.
        scale = _ranking_scale(topology, candidates, power if count else 0.0)
        keep = RowFilter(count, 0.0 if count else least, scale)
        first_eps = min(_FIRST_EPS, EPS_TIMES_COUNT / max(min(count, topology.num_nodes), 1))
        task = PushTask(queries, PageRank(alpha, restarts=True), eps or first_eps, keep)
        if eps or not names.size:
            pusher = forward_pusher(cache)
            task = with_hubs(pusher, task, executor) if count else task
            blocks = pushed_rows(pusher, task, executor)
        elif count:
            blocks = settled_rows(cache, task, alpha, executor)
        else:
            blocks = nearly_whole_rows(cache, task, alpha, executor)
        return _edge_list(names, blocks, stored)

    index, score = run_job(score_rows if pairs is None else score_pairs, topology.size, progress)
    if power and not count:
        score *= _degree_factor(topology, power)[topology.rank[index[1]]]
    device = graph._device
    return torch.from_numpy(index).to(device), torch.from_numpy(score).to(device, dtype)


@shares_arguments(pagerank)
def pagerank_scores(
    edge_index: GraphLike,
    edge_weight: Tensor | None = None,
    *,
    alpha: float | None = None,
    damping: float | None = None,
    restart: Tensor | None = None,
    tol: float = 1e-6,
    num_nodes: int | None = None,
    directed: bool | None = None,
    progress: bool = True,
) -> Tensor:
    """Each node's PageRank, as NetworkX's `pagerank(alpha=damping, personalization=restart)`.

    A walk follows edges from source to target in proportion to their weights. With the chance
    `alpha` at each step, and always from a node with no way out, it restarts at a node drawn by
    `restart`. A node's score is the share of the time that the walk spends there. Nothing is
    sampled, and no gradient is given.

    Args:
        alpha: The probability of restarting at each step. The default is 0.15. A value of 0.85 is
            refused, as that is what NetworkX calls `alpha` and we call `damping`.
        damping: The probability of going on, which is one minus `alpha`. Give at most one of them.
        restart: Each node's weight as a seed, of shape `[N]`, or `[N, S]` for several sets of
            seeds. By default all nodes have the same.
        tol: The most that the errors of a column's scores add up to. The default is 1e-6.
        num_nodes: The number of nodes. By default, one more than the largest id. If most ids then
            have no edge, it must be given, unless `restart` is.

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
    chance = _restart_chance(alpha, damping)
    progress = check_flag(progress, "progress")
    tol = check_real(tol, "tol", least_tol(torch.float64), 1, closed=True)
    dtype = weight_dtype(edge_index, edge_weight, restart)
    dtype = dtype if tol >= least_tol(dtype) else torch.float64
    graph = snapshot(edge_index, edge_weight, num_nodes, directed)
    size = graph.num_nodes
    if restart is None and num_nodes is None and _size_is_guessed(edge_index):
        _refuse_unused_ids(graph._topology)
    weights = np.ones(size) if restart is None else _check_restart(restart, size)
    require_memory(24 * weights.size, "The scores for 'restart'", "Pass fewer columns at a time.")

    def job(executor: Executor) -> Array:
        columns = weights.reshape(size, -1)
        shares = columns / columns.sum(axis=0, dtype=np.float64)
        # Rounding to the result's dtype takes its part of the tolerance.
        left = tol - torch.finfo(dtype).eps
        scores = solve(graph._cache, chance, shares, left, executor, whole=True)
        return np.divide(scores, scores.sum(axis=0, dtype=np.float64), out=scores)

    count = weights.size // max(size, 1)
    scores = run_job(job, graph._topology.size, progress, count) if weights.size else np.empty(0)
    return torch.from_numpy(scores.reshape(weights.shape)).to(graph._device, dtype)


def _restart_chance(alpha: Any, damping: Any) -> float:
    if damping is not None:
        if alpha is not None:
            raise ValueError(
                "Both 'alpha' and 'damping' are given, but each is one minus the other. "
                "Pass one of them."
            )
        hint = "It is the chance that a walk goes on."
        return 1 - check_real(damping, "damping", 0, 1, closed=True, hint=hint)
    chance = 0.15 if alpha is None else check_real(check_alpha(alpha), "alpha", MIN_MAGNITUDE, 2)
    # The tolerance covers a number that was stored in float32.
    if math.isclose(chance, 0.85, rel_tol=1e-7):
        raise ValueError(
            "'alpha' is 0.85, but here it is the chance of restarting, and in NetworkX that of "
            "going on. Pass damping=0.85 for NetworkX's usual PageRank, or damping=0.15 to restart "
            "at 85% of the steps."
        )
    return chance


def _size_is_guessed(edge_index: GraphLike) -> bool:
    if isinstance(edge_index, Graph):
        return edge_index._size_is_guessed
    return as_edges(edge_index, None, None).num_nodes is None


def _refuse_unused_ids(topology: Topology) -> None:
    """Each id below the largest is a node, so the gaps between raw ids would take the mass."""
    size = topology.num_nodes
    # In a component of one node, only a loop can be an edge.
    is_alone = np.bincount(topology.component)[topology.component] == 1
    unused = np.count_nonzero(is_alone & (topology.loops == 0))
    if 2 * unused > size:
        raise ValueError(
            f"'edge_index' has ids up to {size - 1:,}, but {unused:,} of them have no edge, and "
            "those would take much of the scores' sum. Number the nodes from 0, as "
            f"'torch.unique(edge_index, return_inverse=True)' does, or pass num_nodes={size} if "
            "they really are nodes."
        )


def _check_restart(restart: Any, num_nodes: int) -> Array:
    """Return the weights of shape [N] or [N, S], which may be the caller's memory."""
    weights = to_array(as_tensor(restart, "restart"))
    if weights.ndim not in (1, 2) or len(weights) != num_nodes:
        raise ValueError(
            f"'restart' has shape {list(weights.shape)}, but there are {num_nodes} nodes. Pass a "
            "weight for each node, as [N] or [N, S], or set 'num_nodes'."
        )
    _check_seed_weights(weights, "restart")
    if num_nodes:
        _check_totals(np.atleast_1d(weights.any(axis=0)), "restart", "column")
    return weights


def _is_seed_matrix(sources: Any) -> bool:
    return issparse(sources) or (isinstance(sources, Tensor) and sources.layout != torch.strided)


def _check_seed_sets(sources: Any, num_nodes: int) -> csr_array:
    """Return a sparse [S, N] matrix as fresh rows that each sum to 1, with no zero stored."""
    if sources.ndim != 2 or sources.shape[1] != num_nodes:
        raise ValueError(
            f"'sources' is a sparse matrix of shape {list(sources.shape)}, but there are "
            f"{num_nodes} nodes. Give it a row for each set and a column for each node, or set "
            "'num_nodes'."
        )
    if isinstance(sources, Tensor):
        entries = sources.detach().to_sparse_coo().coalesce()
        values = entries.values()
        rows, columns = to_array(entries.indices())
    else:
        entries = sources.tocoo()
        values, rows, columns = entries.data, entries.row, entries.col
    weights = to_array(as_tensor(values, "sources")).astype(np.float64)
    _check_seed_weights(weights, "sources")
    sets = csr_array((weights, (rows, columns)), tuple(sources.shape))
    totals = sets.sum(axis=1)
    _check_totals(totals > 0, "sources", "row")
    sets.data /= totals.repeat(np.diff(sets.indptr))
    sets.eliminate_zeros()
    return sets


def _check_seed_weights(weights: Array, name: str) -> None:
    if not (weights.min(initial=0) >= 0 and float(weights.max(initial=0)) < MAX_MAGNITUDE):
        bad = ~((weights >= 0) & (weights.astype(np.float64) < MAX_MAGNITUDE))
        raise ValueError(
            f"'{name}' holds the weight {first_bad(weights, bad)}. Weights of seeds must be at "
            f"least 0 and below {MAX_MAGNITUDE:g}: clamp them."
        )


def _check_totals(has_weight: Array, name: str, line: str) -> None:
    if not has_weight.all():
        raise ValueError(
            f"'{name}' is all zero in {line} {has_weight.argmin()}, so its walks have nowhere to "
            f"start. Give a node a positive weight, or leave that {line} out."
        )


def _refuse_beside_pairs(**options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(
                f"Both 'pairs' and '{name}' are given, but 'pairs' already says which scores to "
                "return. Pass one of them."
            )


def _queries(graph: GraphCache, sources: Any, exclude: Any) -> tuple[Array, Queries]:
    """Return what row 0 of the result calls each source or set, and all of them for the kernels."""
    size, rank = graph.topology.num_nodes, graph.topology.rank
    num_sets = None
    if _is_seed_matrix(sources):
        sets = _check_seed_sets(sources, size)
        names = np.arange(num_sets := sets.shape[0])
        queries = Queries(rank[sets.indices], sets.indptr.astype(np.int64), sets.data)
    else:
        names = np.arange(size) if sources is None else check_nodes(sources, "sources", size)
        queries = Queries(rank[names])
    if exclude is None:
        return names, queries
    if isinstance(exclude, str):
        if exclude != "linked":
            raise ValueError(
                f"'exclude' is {exclude!r}. Pass \"linked\", or pairs of nodes of shape [2, M]."
            )
        return names, _without_linked(reversed_graph(graph).topology, queries)
    source, node = check_pairs(exclude, "exclude", size, num_sets)
    shape = size if num_sets is None else num_sets, size
    rows = csr_array((np.ones(node.size, bool), (source, node)), shape)[names]
    pointers = rows.indptr.astype(np.int64)
    return names, queries._replace(excluded=rank[rows.indices], excluded_ptr=pointers)


def _without_linked(out: Topology, queries: Queries) -> Queries:
    """Leave out each row's seeds, and the nodes that they have an edge to."""
    seeds = queries.seeds
    firsts = out.matrix.indptr[seeds].astype(np.int64)
    degrees = out.matrix.indptr[seeds + 1] - firsts
    before = degrees.cumsum() - degrees
    entries = np.arange(degrees.sum()) + (firsts - before).repeat(degrees)
    excluded = np.insert(out.matrix.indices[entries], before, seeds)
    pointers = np.append(0, (degrees + 1).cumsum())
    if queries.seed_ptr.size:
        pointers = pointers[queries.seed_ptr]
    return queries._replace(excluded=excluded, excluded_ptr=pointers)


def _degree_factor(topology: Topology, power: float) -> Array:
    """Return one over this power of each node's degree, in the topology's order."""
    degree = topology.degree + topology.loops
    check_invertible(degree, topology.order)
    return np.where(degree > 0, degree, 1.0) ** -power


def _ranking_scale(topology: Topology, candidates: Any, power: float) -> Array:
    scale = _degree_factor(topology, power) if power else ONES
    if candidates is None:
        return scale
    is_candidate = np.zeros(topology.num_nodes)
    is_candidate[topology.rank[check_nodes(candidates, "candidates", topology.num_nodes)]] = 1.0
    return is_candidate * scale if power else is_candidate


def _edge_list(sources: Array, blocks: Iterable[RowBlock], dtype: type) -> tuple[Array, Array]:
    """Collect rows in arrays that grow in place, so that the result is never held twice."""
    index = np.empty(0, np.int64)
    weight: Array = np.empty(0, dtype)
    lengths = []
    size = 0
    for block in blocks:
        end = size + block.values.size
        if end > weight.size:
            require_room_for_edges(end, "Set or lower 'top_k', raise 'eps' or pass fewer sources.")
            for array in index, weight:
                array.resize(end + end // 8, refcheck=False)
        index[size:end] = block.columns
        weight[size:end] = block.values
        lengths.append(block.lengths)
        size = end
    weight.resize(size, refcheck=False)
    index.resize(2 * size, refcheck=False)
    index[size:] = index[:size]
    first = start = 0
    for some in lengths:
        repeated = sources[first : first + some.size].repeat(some)
        index[start : start + repeated.size] = repeated
        first += some.size
        start += repeated.size
    return index.reshape(2, size), weight
