"""The public functions `trace` and `diagonal`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._checks.options import check_flag, check_num_forests
from ..._checks.strength import size_by_q
from ..._estimates import Estimate
from ..._graph import Graph, GraphLike, snapshot
from ..._problem.system import System
from ..._runtime import tuning
from ..._runtime.docstrings import shares_arguments
from ..._runtime.executor import Executor, run_job
from ..._sampling.moments import Found
from ..._solve.request import problem_on
from ..._torch.convert import on_device, seed_tensor
from ..._torch.smoothing import Smoothing, choose_smoothing
from ..smoothing import smooth
from .estimates import estimate_diagonal, estimate_trace


def _of_operator(
    method: Callable[[System, int, int, Executor], Found],
    graph: Graph,
    smoothing: Smoothing,
    num_forests: Any,
    seed: Any,
    progress: Any,
) -> Estimate:
    """Check the options that `trace` and `diagonal` share, and run the `method` of one of them."""
    count, shown = check_num_forests(num_forests, least=2), check_flag(progress, "progress")
    system = problem_on(graph._cache, smoothing.strength(graph.num_nodes)).setup.system
    job = partial(method, system, int(seed_tensor(seed)), count)
    found = run_job(job, graph._topology.size, shown, total=count)
    # Rounding to float32 could exceed the trace's standard error.
    value, stderr = (on_device(part, graph._device) for part in (found.value, found.stderr))
    return Estimate(value, stderr, found.num_forests)


@shares_arguments(smooth)
@torch.compiler.disable
def trace(
    edge_index: GraphLike,
    edge_weight: Tensor | None = None,
    *,
    q: float | Tensor | None = None,
    alpha: float | Tensor | None = None,
    add_self_loops: bool = True,
    num_nodes: int | None = None,
    num_forests: int | None = None,
    directed: bool | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Estimate:
    """Estimate the trace of K without bias: the smoother's effective degrees of freedom.

    K is the matrix that `smooth` applies: (Q + L)⁻¹Q, or with `alpha`, α(I − (1 − α)S)⁻¹ for the
    normalised adjacency S. Each forest gives one estimate from how often its walks visit each node,
    and an independent one from the trees around each node; they are mixed. Where the walks would
    be slow, it solves instead, as `diagonal` does.

    Args:
        num_nodes: The number of nodes. By default the graph, or a `q` for each node, sets it.
        num_forests: At least 2; the default is 16. The error falls as one over its square root.

    Returns:
        An `Estimate` of one number, with no gradient. It is in float64 if the device has that.

    Examples:
        >>> import torch, tg_rsf
        >>> path = torch.tensor([[0, 1], [1, 2]])
        >>> found = tg_rsf.trace(path, q=1.0, num_forests=1000, directed=False, seed=0)
        >>> round(float(found.value), 2)
        1.75
    """
    count = tuning.FORESTS_FOR_TRACE if num_forests is None else num_forests
    smoothing = choose_smoothing(q, alpha, add_self_loops)
    graph = snapshot(edge_index, edge_weight, size_by_q(smoothing.value, num_nodes), directed)
    return _of_operator(estimate_trace, graph, smoothing, count, seed, progress)


@shares_arguments(smooth)
@torch.compiler.disable
def diagonal(
    edge_index: GraphLike,
    edge_weight: Tensor | None = None,
    *,
    q: float | Tensor | None = None,
    alpha: float | Tensor | None = None,
    add_self_loops: bool = True,
    num_nodes: int | None = None,
    num_forests: int | None = None,
    directed: bool | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Estimate:
    """Estimate the diagonal of K without bias: the weight of each node's own value in its result.

    K is the matrix that `smooth` applies: (Q + L)⁻¹Q, or with `alpha`, α(I − (1 − α)S)⁻¹ for the
    normalised adjacency S. K_ii is also the chance that a random walk from i ends at i. An
    isolated node has 1, or α under `add_self_loops=False`.

    Where the walks would be slow, as under a tiny `q`, the result is exact if the graph is small or
    mesh-like, and otherwise comes from random projections. Its `num_forests` is then 0.

    Args:
        num_nodes: The number of nodes. By default the graph, or a `q` for each node, sets it.
        num_forests: At least 2; the default is 64. The error falls as one over its square root.

    Returns:
        An `Estimate` of shape `[N]`, with no gradient. It is in float64 if the device has that.

    Examples:
        >>> import torch, tg_rsf
        >>> path = torch.tensor([[0, 1], [1, 2]])
        >>> found = tg_rsf.diagonal(path, q=1.0, num_forests=1000, directed=False, seed=0)
        >>> (8 * found.value).round().tolist()
        [5.0, 4.0, 5.0]
    """
    count = tuning.FORESTS_FOR_DIAGONAL if num_forests is None else num_forests
    smoothing = choose_smoothing(q, alpha, add_self_loops)
    graph = snapshot(edge_index, edge_weight, size_by_q(smoothing.value, num_nodes), directed)
    return _of_operator(estimate_diagonal, graph, smoothing, count, seed, progress)
