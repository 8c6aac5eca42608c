"""Effective resistances."""

import numbers
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks.edges import as_edges, check_num_nodes
from ..._checks.limits import MAX_MAGNITUDE, MIN_MAGNITUDE
from ..._checks.nodes import check_pairs
from ..._checks.options import check_directed, check_flag, check_num_forests, check_real
from ..._checks.strength import check_q_values, size_by_q
from ..._checks.tensors import as_tensor, to_array
from ..._estimates import Estimate
from ..._graph import Graph, GraphLike, snapshot
from ..._problem.topology import Topology
from ..._runtime import tuning
from ..._runtime.arrays import Array
from ..._runtime.caller import warn
from ..._runtime.docstrings import shares_arguments
from ..._runtime.executor import run_job
from ..._torch.convert import on_device, seed_tensor
from ..smoothing import smooth
from .network import estimate_resistances

# The squares of larger resistances, which the standard errors need, would overflow.
_LEAST_WEIGHT = 1e-140


def refuse_directed(directed: bool | None) -> None:
    if directed:
        raise ValueError(
            "'directed' is True, but resistance is defined only on an undirected graph. Pass "
            "directed=False, here or to the Graph, to make every edge hold both ways."
        )


def graph_and_columns(
    edge_index: GraphLike, edge_weight: Any, num_nodes: Any, directed: Any, warns: bool = False
) -> tuple[Graph, tuple[Array, Array]]:
    """Return an undirected graph, and the two ends of each column of its edge list."""
    refuse_directed(check_directed(directed))
    if isinstance(edge_index, Graph):
        graph = snapshot(edge_index, edge_weight, num_nodes, directed)
        refuse_directed(graph.directed)
        source, target, _ = graph._topology.edge_list()
        order = np.lexsort((target, source))
        return graph, (source[order], target[order])
    edges = as_edges(edge_index, edge_weight, check_num_nodes(num_nodes))
    graph = snapshot(*edges, directed)
    source, target = to_array(edges.edge_index).astype(np.uint32, order="C")
    if warns and edges.weight is not None and directed is False:
        _warn_if_halved(source, target, to_array(edges.weight) == 0)
    return graph, (source, target)


def _warn_if_halved(source: Array, target: Array, is_zero: Array) -> None:
    """Warn of columns of weight zero whose reverse alone has a weight, since the mean is taken."""
    if not is_zero.any():
        return
    forward, backward = (
        a.astype(np.int64) << 32 | b for a, b in ((source, target), (target, source))
    )
    weighted = forward[~is_zero]
    halves = np.isin(backward[is_zero], weighted) & ~np.isin(forward[is_zero], weighted)
    if halves.any():
        column = np.flatnonzero(is_zero)[halves.argmax()]
        warn(
            f"'edge_weight' is zero in column {column} ({source[column]} -> {target[column]}), "
            "which halves the weight of the reverse edge, as directed=False takes their mean. "
            f"Columns of this kind: {halves.sum()}. Remove them, and ask about nodes by 'pairs'."
        )


def check_conductances(topology: Topology) -> None:
    if topology.matrix.weights.min(initial=1.0) < _LEAST_WEIGHT:
        raise ValueError(
            f"'edge_weight' holds {topology.matrix.weights.min():g}, whose resistance is too large "
            f"to work with. Remove the edges below {_LEAST_WEIGHT:g}, or scale the weights up."
        )


def _as_q(q: Any, num_nodes: int) -> Array:
    if isinstance(q, Tensor) and q.numel() != 1:
        return np.asarray(check_q_values(q, num_nodes))
    value = check_real(q, "q", 0, MAX_MAGNITUDE, closed=True)
    if value:
        check_real(value, "q", MIN_MAGNITUDE, MAX_MAGNITUDE, hint="Zero is allowed too.")
    return np.full(num_nodes, value)


@shares_arguments(smooth)
@torch.compiler.disable
def resistance(
    edge_index: GraphLike,
    edge_weight: Tensor | None = None,
    *,
    q: float | Tensor = 0.0,
    pairs: Tensor | None = None,
    num_nodes: int | None = None,
    num_forests: int | None = None,
    directed: bool | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Estimate:
    """Estimate the effective resistance across every edge, or between `pairs`, without bias.

    R(u, v) = (δ_u − δ_v)ᵀ (Q + L)⁻¹ (δ_u − δ_v), with the weights as conductances. At q = 0, an
    edge's weight times R is the chance that a random spanning tree holds it: 1 for a bridge, and
    little where many paths run beside it. Bridges are then exact, and those products add up to the
    number of nodes less the number of components, whatever the seed.

    An edge's relative error is at most about 1 / √(num_forests · weight · R), and usually far less.
    Where that bound is above 1, as for one of very many weak edges between two tight groups,
    both the value and its standard error may come out too low.

    Where walks would be slow, as behind a light cut or on a large mesh, no forest is sampled. The
    result is then exact if the graph is small or mesh-like, and otherwise comes from random
    projections, with an error of about 0.7 / √num_forests. Its `num_forests` is 0.

    Args:
        q: Each node's conductance to the ground: one number, or one for each node. It may be zero.
        pairs: Pairs of nodes to measure in place of the edges, of shape `[2, P]`. They need not be
            edges. Their error is larger, at 2% to 12% by default.
        num_nodes: The number of nodes. By default the graph, or a `q` for each node, sets it.
        num_forests: At least 2; the default is 128, for an RMS relative error of 1% to 6%.
        directed: `None` requires a symmetric graph, and `False` makes each edge hold both ways.

    Returns:
        An `Estimate` of shape `[E]`, with no gradient, in float64 if the device has that. It
        follows the columns of `edge_index`, or the entries of a sparse matrix once coalesced. For a
        `Graph` it follows the distinct edges, both ways, sorted by source and then by target.
        With `pairs` it has shape `[P]`, and follows those. A node has 0 to itself, and infinity to
        another component unless both have a positive q. A column of weight zero is such a pair.

    Raises:
        ValueError: If the graph is directed, or if it is too large to solve exactly and its weights
            span more than about twelve decades.

    Warns:
        UserWarning: If a column of weight zero halves the weight of the edge in the other
            direction, as `directed=False` takes their mean. Ask by `pairs` instead.

    Examples:
        >>> import torch, tg_rsf
        >>> triangle_with_tail = torch.tensor([[0, 1, 2, 2], [1, 2, 0, 3]])
        >>> tg_rsf.resistance(triangle_with_tail, directed=False).value
        tensor([0.6667, 0.6667, 0.6667, 1.0000], dtype=torch.float64)
        >>> path = torch.tensor([[0, 1, 3], [1, 2, 4]])
        >>> tg_rsf.resistance(path, pairs=[[0, 0, 0], [0, 2, 4]], directed=False).value
        tensor([0., 2., inf], dtype=torch.float64)
    """
    count = tuning.FORESTS_FOR_RESISTANCE if num_forests is None else num_forests
    count = check_num_forests(count, least=2)
    bits, shown = int(seed_tensor(seed)), check_flag(progress, "progress")
    given = q if q is None or isinstance(q, numbers.Real | str) else as_tensor(q, "q")
    size = size_by_q(given, num_nodes)
    graph, columns = graph_and_columns(edge_index, edge_weight, size, directed, warns=True)
    if pairs is not None:
        first, second = check_pairs(pairs, "pairs", graph.num_nodes).astype(np.uint32, order="C")
        columns = first, second
    topology, values = graph._topology, _as_q(given, graph.num_nodes)
    check_conductances(topology)
    job = partial(estimate_resistances, topology, values, columns, bits, count)
    found = run_job(job, topology.size, shown, total=count)
    value, stderr = (on_device(part, graph._device) for part in (found.value, found.stderr))
    return Estimate(value, stderr, found.num_forests)
