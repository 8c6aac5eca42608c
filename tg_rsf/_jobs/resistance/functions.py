"""The public function `resistance`, and the checks that it shares with `RSFSparsify`."""

import numbers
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
from ..._runtime.arrays import Array
from ..._runtime.docstrings import shares_arguments
from ..._runtime.executor import Executor, run_job
from ..._sampling.moments import Found
from ..._solve.inverse_entries import find_entries
from ..._torch.convert import on_device, seed_tensor
from ..smoothing import smooth
from .network import Resistances, advising

# The default takes at least this many forests, as fewer would leave single edges far off.
_LEAST_FORESTS = 96
# The squares of larger resistances, which the standard errors need, would overflow.
_LEAST_WEIGHT = 1e-140


def refuse_directed(directed: bool | None) -> None:
    if directed:
        raise ValueError(
            "'directed' is True, but resistance is defined only on an undirected graph. Pass "
            "directed=False, here or to the Graph, to make every edge hold both ways."
        )


def graph_and_columns(
    edge_index: GraphLike, edge_weight: Any, num_nodes: Any, directed: Any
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
    return graph, (source, target)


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
    """Find the effective resistance across every edge, or between `pairs`.

    R(u, v) = (δ_u − δ_v)ᵀ (Q + L)⁻¹ (δ_u − δ_v), with the weights as conductances. At q = 0, an
    edge's weight times R is the chance that a random spanning tree holds it: 1 for a bridge, and
    little where many paths run beside it. Bridges are then exact, and those products add up to the
    number of nodes less the number of components, whatever the seed. The values are those of
    NetworkX's `resistance_distance(graph, weight="weight", invert_weight=False)`.

    By default the result is exact where that is cheap, as on small graphs, chains of clusters and
    roads. Elsewhere it is an unbiased estimate, from enough forests to bring 99% of the values
    within 10%. Where walks would be slow, as behind a light cut, random projections take their
    place. The result's `num_forests` is 0 unless it comes from forests.

    Args:
        q: Each node's conductance to the ground: one number, or one for each node. It may be zero.
        pairs: Pairs of nodes to measure in place of the edges, of shape `[2, P]`. They need not be
            edges.
        num_nodes: The number of nodes. By default the graph, or a `q` for each node, sets it.
        num_forests: Sample this many forests, at least 2, even where a solve would be cheap. An
            edge's relative error is then at most about 1 / √(num_forests · weight · R), and usually
            far less. Where that bound is above 1, the standard error may come out too low.
            Projections in their place have an error of about 0.7 / √num_forests.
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

    Examples:
        >>> import torch, tg_rsf
        >>> triangle_with_tail = torch.tensor([[0, 1, 2, 2], [1, 2, 0, 3]])
        >>> tg_rsf.resistance(triangle_with_tail, directed=False).value
        tensor([0.6667, 0.6667, 0.6667, 1.0000], dtype=torch.float64)
        >>> path = torch.tensor([[0, 1, 3], [1, 2, 4]])
        >>> tg_rsf.resistance(path, pairs=[[0, 0, 0], [0, 2, 4]], directed=False).value
        tensor([0., 2., inf], dtype=torch.float64)
    """
    count = None if num_forests is None else check_num_forests(num_forests, least=2)
    bits = int(seed_tensor(seed))
    shown = check_flag(progress, "progress")
    given = q if q is None or isinstance(q, numbers.Real | str) else as_tensor(q, "q")
    size = size_by_q(given, num_nodes)
    graph, columns = graph_and_columns(edge_index, edge_weight, size, directed)
    if pairs is not None:
        first, second = check_pairs(pairs, "pairs", graph.num_nodes).astype(np.uint32, order="C")
        columns = first, second
    topology = graph._topology
    values = _as_q(given, graph.num_nodes)
    check_conductances(topology)

    def job(executor: Executor) -> Found:
        with advising(values):
            entries = Resistances(topology, values, columns)
            return find_entries(entries, bits, count, _LEAST_FORESTS, executor)

    found = run_job(job, topology.size, shown, total=count)
    value, stderr = (on_device(part, graph._device) for part in (found.value, found.stderr))
    return Estimate(value, stderr, found.num_forests)
