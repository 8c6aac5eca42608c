"""The diagonal of K and its trace, by whichever route suits the system.

`_solve/inverse_entries.py` chooses between an exact elimination, the forests of `mixture.py`, and
random projections.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks.options import check_flag, check_num_forests
from ..._checks.strength import size_by_q
from ..._estimates import Estimate
from ..._graph import Graph, GraphLike, snapshot
from ..._linalg.inverse import exact_diagonals
from ..._linalg.setup import ConvergenceError
from ..._problem.system import System, build_system
from ..._runtime.arrays import Array
from ..._runtime.docstrings import shares_arguments
from ..._runtime.executor import Executor, run_job
from ..._sampling.moments import Found, Moments, samples
from ..._sampling.wilson import WalksTooLongError
from ..._solve.inverse_entries import (
    Eliminations,
    EntryRoute,
    choose_entry_route,
    find_entries,
    random_potentials,
)
from ..._solve.route import problem_on
from ..._torch.convert import on_device, seed_tensor
from ..._torch.options import Smoothing, choose_smoothing
from ..smoothing import smooth
from .leaves import Leaves, leaves_of
from .mixture import Mixture

# The default takes at least this many forests for the diagonal. The trace averages over the nodes,
# and so needs fewer.
_LEAST_FORESTS, _FORESTS_FOR_TRACE = 48, 16
# Components of up to this many nodes count as small, and are eliminated exactly.
MOST_EXACT_NODES = 512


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
    normalised adjacency S. It is the sum of `diagonal`, and needs fewer forests. On a small graph,
    or where the walks would be slow, it solves instead, and the result's `num_forests` is 0.

    Args:
        num_nodes: The number of nodes. By default the graph, or a `q` for each node, sets it.
        num_forests: Sample this many forests, at least 2, even on a small graph. The default is 16.
            The error falls as one over its square root.

    Returns:
        An `Estimate` of one number, with no gradient. It is in float64 if the device has that.

    Examples:
        >>> import torch, tg_rsf
        >>> path = torch.tensor([[0, 1], [1, 2]])
        >>> found = tg_rsf.trace(path, q=1.0, directed=False)
        >>> round(float(found.value), 2)
        1.75
    """
    smoothing = choose_smoothing(q, alpha, add_self_loops)
    graph = snapshot(edge_index, edge_weight, size_by_q(smoothing.value, num_nodes), directed)
    return _of_operator(_find_trace, graph, smoothing, num_forests, seed, progress)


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
    """Find the diagonal of K: the weight of each node's own value in its result.

    K is the matrix that `smooth` applies: (Q + L)⁻¹Q, or with `alpha`, α(I − (1 − α)S)⁻¹ for the
    normalised adjacency S. K_ii is also the chance that a random walk from i ends at i. An
    isolated node has 1, or α under `add_self_loops=False`.

    By default the result is exact where that is cheap, as on small graphs and roads. Elsewhere it
    is an unbiased estimate, from enough forests to bring 99% of the values within 10%. Where walks
    would be slow, as under a tiny `q`, random projections take their place. The result's
    `num_forests` is 0 unless it comes from forests.

    Under a large `q`, a node's estimate may hardly vary between the forests. Its standard error is
    then that of one event that they all missed, and errs on the high side.

    Args:
        num_nodes: The number of nodes. By default the graph, or a `q` for each node, sets it.
        num_forests: Sample this many forests, at least 2, even where a solve would be cheap. The
            error falls as one over its square root.

    Returns:
        An `Estimate` of shape `[N]`, with no gradient. It is in float64 if the device has that.

    Examples:
        >>> import torch, tg_rsf
        >>> path = torch.tensor([[0, 1], [1, 2]])
        >>> found = tg_rsf.diagonal(path, q=1.0, directed=False)
        >>> found.value
        tensor([0.6250, 0.5000, 0.6250], dtype=torch.float64)
    """
    smoothing = choose_smoothing(q, alpha, add_self_loops)
    graph = snapshot(edge_index, edge_weight, size_by_q(smoothing.value, num_nodes), directed)
    return _of_operator(_find_diagonal, graph, smoothing, num_forests, seed, progress)


def _of_operator(
    method: Callable[..., Found],
    graph: Graph,
    smoothing: Smoothing,
    num_forests: Any,
    seed: Any,
    progress: Any,
) -> Estimate:
    """Check the options that `trace` and `diagonal` share, and run the `method` of one of them."""
    count = None if num_forests is None else check_num_forests(num_forests, least=2)
    shown = check_flag(progress, "progress")
    system = problem_on(graph._cache, smoothing.strength(graph.num_nodes)).setup.system
    job = partial(method, system, int(seed_tensor(seed)), count)
    found = run_job(job, graph._topology.size, shown, total=count)
    # Rounding to float32 could exceed the trace's standard error.
    value, stderr = (on_device(part, graph._device) for part in (found.value, found.stderr))
    return Estimate(value, stderr, found.num_forests)


class StrengthTooSmallError(ValueError):
    """No route can cope with so small a q."""


@contextmanager
def advising() -> Iterator[None]:
    """Word the errors of the sampler and the solver for the arguments that the diagonal has."""
    try:
        yield
    except (WalksTooLongError, ConvergenceError):
        raise StrengthTooSmallError(
            "'q' (or 'alpha') is too small beside the edge weights: random walks would take too "
            "long to stop, and the graph is too large to solve exactly. Raise it, or clamp the "
            "largest weights."
        ) from None


def _find_diagonal(system: System, seed: int, count: int | None, executor: Executor) -> Found:
    with advising():
        return find_entries(Diagonal(system), seed, count, _LEAST_FORESTS, executor)


def _find_trace(system: System, seed: int, count: int | None, executor: Executor) -> Found:
    topology = system.topology
    eliminations = Eliminations(topology)
    # On a large component, looking for an elimination takes as long as these few forests.
    if count is None and np.bincount(topology.component).max(initial=0) <= MOST_EXACT_NODES:
        eliminations.cheaper_than(_FORESTS_FOR_TRACE)
    return estimate_trace(system, eliminations, seed, count or _FORESTS_FOR_TRACE, executor)


def estimate_trace(
    system: System, eliminations: Eliminations, seed: int, count: int, executor: Executor
) -> Found:
    """Return the trace of K: exactly if an elimination is known, or else from `count` forests."""
    with advising():
        route = eliminations.known or choose_entry_route(system, eliminations, count, executor)
        (value,), (stderr,), num_forests = _measure(system, route, seed, count, executor, True)
    # The system has a 1 for each node without a degree, where K has the teleport probability.
    return Found(value - system.detached.size * (1.0 - system.teleport), stderr, num_forests)


class Diagonal:
    """The entries K_ii of a system. It reuses what an `earlier` one found out about the graph."""

    def __init__(self, whole: System, earlier: "Diagonal | None" = None) -> None:
        self._whole = whole
        self._leaves: Leaves | None = earlier._leaves if earlier else leaves_of(whole.topology)
        leaves = self._leaves
        self.system = build_system(leaves.core, leaves.core_q(whole.q)) if leaves else whole
        self.eliminations: Eliminations = (
            earlier.eliminations if earlier else Eliminations(self.system.topology)
        )

    def choose_route(self, count: int, executor: Executor) -> EntryRoute:
        return choose_entry_route(self.system, self.eliminations, count, executor)

    def measure(self, route: EntryRoute, seed: int, count: int, executor: Executor) -> Found:
        """Return K_ii in the user's order."""
        whole = self._whole
        value, stderr, num_forests = _measure(self.system, route, seed, count, executor, False)
        if self._leaves:
            value, stderr = self._leaves.extend_diagonal(whole.q, value, stderr)
        value, stderr = map(whole.topology.to_user_order, (value, stderr))
        value[whole.detached] = whole.teleport
        return Found(value, stderr, num_forests)


def _measure(
    system: System, route: EntryRoute, seed: int, count: int, executor: Executor, summed: bool
) -> Found:
    """Return K_ii for each of the system's rows or, if `summed`, their sum alone."""
    if pattern := route.pattern:
        (value,) = exact_diagonals(
            system.topology, pattern, system.q[None, pattern.order], executor
        )
        value = value.sum(keepdims=True) if summed else value[pattern.step]
        return Found(value, np.zeros_like(value), 0)
    if route.method == "forests":
        mixture = Mixture(system)
        found = samples(mixture.sample, system.q.size, seed, count, executor)
        least = mixture.least_stderr(count)
    else:
        found = _projected(system, seed, count, executor)
        least = np.zeros(system.q.size)
    moments = Moments(1 if summed else system.q.size)
    for sample in found:
        moments.add(sample.sum(keepdims=True) if summed else sample)
    stderr = np.maximum(moments.stderr(), least.max(initial=0.0) if summed else least)
    return Found(moments.mean, stderr, count if route.method == "forests" else 0)


def _projected(system: System, seed: int, count: int, executor: Executor) -> Iterator[Array]:
    """Yield estimates of K_ii. The components' means, most of it under a tiny q, are exact."""
    of_means = 1.0 / system.components.mass[system.topology.component]
    for potential in random_potentials(system, seed, count, executor, centred=True):
        yield system.q * (of_means + potential**2)
