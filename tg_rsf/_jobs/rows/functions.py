"""Sparse, unbiased rows of the smoothing matrix."""

from functools import partial
from typing import Any

import torch
from scipy.sparse import csr_array
from torch import Tensor

from ..._checks.limits import MAX_FORESTS
from ..._checks.nodes import check_nodes
from ..._checks.options import check_flag, check_integer
from ..._checks.strength import size_by_q
from ..._graph import Graph, GraphLike, snapshot
from ..._runtime.arrays import Array
from ..._runtime.docstrings import shares_arguments
from ..._runtime.executor import run_job
from ..._runtime.memory import require_memory
from ..._solve.request import problem_on
from ..._torch.convert import seed_tensor, weight_dtype
from ..._torch.smoothing import Smoothing, choose_smoothing
from ..smoothing import smooth
from .sampler import RowSampler

_BYTES_PER_SAMPLE = 64


def check_num_samples(num_samples: Any) -> int:
    return check_integer(num_samples, "num_samples", 1, MAX_FORESTS)


def row_sampler(graph: Graph, smoothing: Smoothing) -> RowSampler:
    """Return a sampler that shares its set-up with `smooth` on the same Graph."""
    problem = problem_on(graph._cache, smoothing.strength(graph.num_nodes))
    return graph._cache.get(("row sampler", problem), lambda: RowSampler(problem))


def draw_rows(
    sampler: RowSampler, nodes: Array, num_samples: int, seed: int, progress: bool
) -> csr_array:
    count = nodes.size * num_samples
    what = f"{num_samples:,} samples for each of {nodes.size:,} nodes"
    require_memory(_BYTES_PER_SAMPLE * count, what, "Lower 'num_samples', or take fewer nodes.")
    return run_job(partial(sampler.sample, nodes, num_samples, seed), count, progress)


@shares_arguments(smooth)
def sample_rows(
    edge_index: GraphLike,
    edge_weight: Tensor | None = None,
    *,
    nodes: Tensor | list[int] | int,
    q: float | Tensor | None = None,
    alpha: float | Tensor | None = None,
    num_samples: int = 64,
    add_self_loops: bool = True,
    num_nodes: int | None = None,
    directed: bool | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Tensor:
    """Sample sparse rows of the smoothing matrix, so that the mean of `rows @ x` is `K x` there.

    K = (Q + L)⁻¹ Q, or APPNP's limit with `alpha`: the mean is `exact(x, ...)[nodes]`. A row's
    heaviest part is worked out by a few pushes. The rest is sampled: each sample is the root of a
    nearby node in another random forest. The error falls as 1 / √`num_samples`.

    Only the paths to those roots are drawn. So after the first call on a `Graph`, with one number
    for `q` or `alpha`, the cost does not depend on the graph's size. No gradient reaches the
    weights, `q` or `alpha`. Where `q` is so small that the paths would cost more than a solve,
    the rows are solved for, and then sampled.

    Args:
        nodes: The rows to sample: an id, ids of shape `[B]`, or a mask.
        num_samples: The samples for each row; 64 by default. A row has at most 16 more entries.
        num_nodes: The number of nodes. By default the graph, or a `q` for each node, sets it.

    Returns:
        A sparse CSR tensor of shape `[B, N]`. It is float64 if `edge_weight` is, and otherwise of
        torch's default dtype.

    Examples:
        >>> import torch, tg_rsf
        >>> path = torch.tensor([[0, 1], [1, 2]])
        >>> rows = tg_rsf.sample_rows(path, nodes=[0, 2], q=1.0, directed=False)
        >>> (rows @ torch.tensor([8.0, 0.0, 0.0])).round()
        tensor([5., 1.])
    """
    count, shown = check_num_samples(num_samples), check_flag(progress, "progress")
    smoothing = choose_smoothing(q, alpha, add_self_loops)
    graph = snapshot(edge_index, edge_weight, size_by_q(smoothing.tensor, num_nodes), directed)
    ids, bits = check_nodes(nodes, "nodes", graph.num_nodes), int(seed_tensor(seed))
    rows = csr_array((0, graph.num_nodes))
    if graph.num_nodes:
        rows = draw_rows(row_sampler(graph, smoothing), ids, count, bits, shown)
    return torch.sparse_csr_tensor(
        torch.from_numpy(rows.indptr).long(),
        torch.from_numpy(rows.indices).long(),
        torch.from_numpy(rows.data).to(weight_dtype(edge_index, edge_weight)),
        rows.shape,
        device="cpu",
        check_invariants=False,
    ).to(graph._device)
