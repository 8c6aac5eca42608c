"""A smoothing that is set up once and applied many times."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ._by_id import Translation, by_id, is_labelled
from ._checks.nodes import check_stated_nodes
from ._checks.strength import size_by_q
from ._checks.tensors import as_features
from ._estimates import Estimate
from ._graph import Graph, GraphLike
from ._jobs.smoothing import estimate_with, propagate, smooth
from ._runtime.docstrings import shares_arguments
from ._runtime.executor import run_job
from ._solve.prepared import prepare
from ._torch.options import Options, Smoothing, check_options, choose_smoothing, describe

# With a seed, the forests are kept until they have this many nodes in all: a gigabyte or two.
_MOST_KEPT_NODES = 1 << 28


@shares_arguments(smooth)
class Smoother:
    """`smooth` on one graph and strength, with all set-up done once.

    It is a snapshot: later changes to the tensors it was built from do not reach it, and no
    gradient reaches them. It is differentiable in `x`, and it pickles as its arguments. On a graph
    with ids, it matches pandas objects by their index, as `smooth` does.

    Args:
        edge_index: Sources and targets of shape `[2, E]`, or any other form that `smooth` takes.
        edge_weight: One non-negative weight for each edge.
        q: One number, or one for each node. The default is 1, unless `alpha` is given.
        alpha: APPNP's teleport probability, in place of `q`.
        num_nodes: The number of nodes. By default the graph, or a `q` for each node, sets it.
        seed: Fixes the forests, which are then sampled only once. By default each call draws
            fresh ones from torch's generator.

    Examples:
        >>> import torch, tg_rsf
        >>> smoother = tg_rsf.Smoother(torch.tensor([[0, 1], [1, 2]]), directed=False, seed=0)
        >>> smoother(torch.tensor([8.0, 0.0, 0.0])).round()
        tensor([5., 2., 1.])
        >>> smoother(torch.tensor([0.0, 4.0, 0.0])).round()
        tensor([1., 2., 1.])
    """

    def __init__(
        self,
        edge_index: GraphLike,
        edge_weight: Tensor | None = None,
        *,
        q: float | Tensor | None = None,
        alpha: float | Tensor | None = None,
        num_nodes: int | None = None,
        add_self_loops: bool = True,
        num_forests: int | None = None,
        steps: int | None = None,
        estimator: str | None = None,
        tol: float | None = None,
        directed: bool | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> None:
        options = check_options(num_forests, steps, estimator, tol, directed, seed, progress)
        if is_labelled(q, "q"):
            given = {"edge_index": edge_index, "q": q, "num_nodes": num_nodes}
            q = Translation(given, ["q"]).arguments["q"]
        smoothing = choose_smoothing(q, alpha, add_self_loops)
        for name, tensor in ("edge_weight", edge_weight), ("q", q), ("alpha", alpha):
            if isinstance(tensor, Tensor) and tensor.requires_grad:
                raise ValueError(
                    f"'{name}' requires grad, but a Smoother is a snapshot that no gradient passes "
                    "through. Detach it, or call tg_rsf.smooth."
                )
        if smoothing.tensor is not None:
            smoothing = replace(smoothing, value=smoothing.tensor.clone())
        self._smoothing = smoothing
        self._options = options
        # It has a Graph of its own, so that no other call pushes its operator out of the cache.
        self._graph = Graph(
            edge_index, edge_weight, size_by_q(smoothing.value, num_nodes), directed
        )
        cache = self._graph._cache
        if seed is not None:
            cache.kept_nodes = _MOST_KEPT_NODES
        prepared = prepare(cache, smoothing.strength(self.num_nodes), options.accuracy)
        if self.num_nodes:
            run_job(prepared.method, cache.topology.size, options.progress)

        work = options.estimator
        given = {
            "alpha" if smoothing.teleports else "q": smoothing.value,
            "add_self_loops": None if smoothing.add_self_loops else False,
            "num_forests": work and work.num_forests,
            "steps": work and work.steps,
            "estimator": work and work.estimator,
            "tol": options.solver and options.solver.tol,
            "seed": options.seed,
            "progress": None if options.progress else False,
        }
        self._arguments = {name: value for name, value in given.items() if value is not None}

    @property
    def num_nodes(self) -> int:
        """The number of nodes, and so of rows of `x`."""
        return self._graph.num_nodes

    def __call__(self, x: Tensor) -> Tensor:
        """Return the smoothed features, in the shape, dtype and device of `x`."""
        return _smooth(x, self._graph, self._smoothing, self._options)

    @torch.compiler.disable
    def estimate(self, x: Tensor) -> Estimate:
        """Return the smoothed features with their standard errors, as `tg_rsf.estimate` does."""
        return _estimate(x, self._graph, self._smoothing, self._options)

    def __getstate__(self) -> dict[str, Any]:
        # The constructor's arguments are a format that every later release reads.
        return {"edge_index": self._graph, **self._arguments}

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        Smoother.__init__(self, **arguments)

    def __deepcopy__(self, memo: Any) -> "Smoother":
        return self

    def __repr__(self) -> str:
        shown = (f", {name}={describe(value)}" for name, value in self._arguments.items())
        return f"Smoother({self._graph!r}{''.join(shown)})"


@by_id
def _smooth(x: Any, edge_index: Graph, smoothing: Smoothing, options: Options) -> Tensor:
    return propagate(_checked(x, edge_index.num_nodes), edge_index, None, smoothing, options)


@by_id
def _estimate(x: Any, edge_index: Graph, smoothing: Smoothing, options: Options) -> Estimate:
    return estimate_with(_checked(x, edge_index.num_nodes), edge_index, None, smoothing, options)


def _checked(x: Any, num_nodes: int) -> Tensor:
    x = as_features(x)
    if x.size(0) != num_nodes:
        check_stated_nodes(num_nodes, x.shape)
        raise ValueError(
            f"'x' has {x.size(0)} rows, but the Smoother has {num_nodes} nodes. Pass a row for "
            f"each node, or build it with num_nodes={x.size(0)}."
        )
    return x


torch.serialization.add_safe_globals([Smoother])
