"""One propagation, from tensors to arrays and back.

Above this file only shapes and options are checked, so that a compiler can trace it. Here the
tensors' values are read and checked, the graph is built or found, and the work goes to the host or
to a device.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._checks.edges import Edges
from .._checks.strength import check_dropout_q
from .._checks.tensors import check_finite, to_array
from .._cuda.estimator import Pass, apply_on_device, wanted_device
from .._linalg.backend import largest_magnitude
from .._problem.topology import GraphCache, drop_edges, dropout_factors
from .._runtime.arrays import Array
from .._runtime.executor import Executor, ignoring_underflow, run_job
from .._runtime.hashing import Stream, derive_seed
from .._runtime.progress import announcing_compilation
from .._solve.dense import solve_edge_list
from .._solve.far_scores import FarScores, settle_scores
from .._solve.gradients import parameter_gradients
from .._solve.known_entries import Interpolation, prepare_interpolation
from .._solve.prepared import PreparedOperator, prepare
from .._solve.route import HOST, Stats, needs_no_graph
from .convert import as_matrix, direction_shares, like_features, overflow_error
from .options import Options, Smoothing
from .slot import GraphSlot, build_graph

T = TypeVar("T")

# Only features this large are worth a pass over the result, to see whether float32 could hold it.
_LARGE_FEATURES = 1e20


class Tensors(NamedTuple):
    """A call's tensors besides x. `edge_index` is `None` for a Graph; `known` broadcasts to x.

    A derivative has the `rounds` of steps that its forward pass took, which broadcast to a row.
    """

    edge_index: Tensor | None
    edge_weight: Tensor | None
    strength: Tensor | None
    seed: Tensor
    known: Tensor | None = None
    rounds: Tensor | None = None


class Call:
    """All of a call that is not a tensor. Its derivatives use what its first pass prepared.

    After that pass, `prepared` holds its operator unless it had known entries, and `stats` says
    what it did unless there was nothing to do. `far_scores` holds the faint rows of label scores
    that were solved anew.
    """

    prepared: PreparedOperator

    def __init__(
        self,
        smoothing: Smoothing,
        options: Options,
        slot: GraphSlot | None,
        graph: GraphCache | None = None,
    ) -> None:
        self.smoothing = smoothing
        self.options = options
        self.slot = slot
        self._graph = graph
        self._is_prepared = False
        self.stats: Stats | None = None
        self.far_scores: FarScores | None = None

    def run(self, job: Callable[[Executor], T]) -> T:
        """Run more work on the call's graph."""
        return run_job(job, self._graph.topology.size if self._graph else 0, self.options.progress)

    def _find_graph(self, num_nodes: int, tensors: Tensors) -> GraphCache:
        if tensors.edge_index is not None:
            edges = Edges(tensors.edge_index, tensors.edge_weight, num_nodes)
            return (self.slot.fill if self.slot else build_graph)(edges, self.options.directed)
        if self.slot is None or self.slot.graph is None:
            raise RuntimeError(
                "'edge_index' was a Graph when this program was traced, and that Graph is "
                "gone. Export with tensors for 'edge_index' and 'edge_weight' instead."
            )
        return self.slot.graph

    def _prepare(self, x: Tensor, tensors: Tensors) -> GraphCache:
        """Find or build the graph, and make the request. Later passes reuse both."""
        graph = self._graph = self._graph or self._find_graph(len(x), tensors)
        if self._is_prepared:
            return graph
        self.seed = int(tensors.seed)
        if tensors.known is not None:
            return graph
        strength = self.smoothing.strength(len(x), tensors.strength)
        if dropout := self.smoothing.dropout:
            check_dropout_q(strength)
            whole = graph.topology
            kept = self.run(lambda _: drop_edges(whole, dropout, self._dropout_key()))
            graph = self._graph = GraphCache(kept)
        self.prepared = prepare(graph, strength, self.options.accuracy, wanted_device(x))
        self._is_prepared = True
        return graph

    def _dropout_key(self) -> np.uint64:
        return np.uint64(derive_seed(self.seed, Stream.DROPOUT))

    def _interpolation(self, graph: GraphCache, x: Tensor, known: Tensor) -> Interpolation:
        masks = to_array(known if known.numel() == len(x) else known.expand(x.shape))
        teleport = float(self.smoothing.value)
        accuracy = self.options.accuracy
        return prepare_interpolation(graph, masks.reshape(len(x), -1), teleport, accuracy)

    def apply_without_graph(self, x: Tensor, tensors: Tensors) -> Tensor | None:
        """Solve a molecule straight from its edges, or return `None` if this is any other call."""
        index = tensors.edge_index
        if index is None or tensors.edge_weight is not None or tensors.known is not None:
            return None
        if self.slot or self.smoothing.dropout or self.smoothing.tensor is not None:
            return None
        if index.dtype != torch.int64 or not needs_no_graph(x.shape[0], self.options.accuracy):
            return None
        strength = self.smoothing.strength(x.shape[0])
        directed = bool(self.options.directed)
        with announcing_compilation(self.options.progress):
            out = solve_edge_list(to_array(index), directed, strength, as_matrix(x))
        return None if out is None else like_features(out, x)

    def apply_with_rounds(
        self, x: Tensor, tensors: Tensors, transposed: bool, is_derivative: bool
    ) -> tuple[Tensor, Tensor]:
        """Return the result, and the rounds that its columns took, in the shape of a row."""
        out = self.apply(x, tensors, transposed, is_derivative)
        rounds = np.zeros(x.shape[1:], np.int64)
        if tensors.rounds is not None:
            rounds[...] = to_array(tensors.rounds)
        elif x.numel() and self.stats and self.stats.rounds is not None:
            rounds[...] = self.stats.rounds.reshape(rounds.shape)
        return out, torch.from_numpy(rounds)

    def apply(self, x: Tensor, tensors: Tensors, transposed: bool, is_derivative: bool) -> Tensor:
        """Apply the map or its transpose. Derivatives pass NaN on, which gradient scalers need."""
        with announcing_compilation(self.options.progress), ignoring_underflow():
            graph = self._prepare(x, tensors)
        if not x.numel():
            return torch.zeros_like(x, memory_format=torch.contiguous_format)
        rounds = None
        if tensors.rounds is not None:
            rounds = np.broadcast_to(to_array(tensors.rounds), x.shape[1:]).reshape(-1)
        wanted = Pass(self.seed, transposed, is_derivative, rounds)
        if tensors.known is None and self.prepared.request.device != HOST:
            out = self._apply_on_device(graph, x, wanted)
            if out is not None:
                return out
        known = tensors.known
        operator = self.prepared if known is None else self._interpolation(graph, x, known)
        job = partial(self._apply_on_host, operator, as_matrix(x), x.shape, wanted)
        return like_features(self.run(job), x, is_derivative)

    def _apply_on_host(
        self,
        operator: PreparedOperator | Interpolation,
        x: Array,
        shape: tuple[int, ...],
        wanted: Pass,
        executor: Executor,
    ) -> Array:
        seed, transposed, is_derivative, rounds = wanted
        apply: Callable[..., tuple[Array, Stats]] = operator.apply
        if isinstance(operator, PreparedOperator):
            apply = partial(operator.apply, rounds=rounds)
        peak = largest_magnitude(x, executor)
        if is_derivative:
            if not math.isfinite(peak):
                return np.full_like(x, np.nan)
            return apply(x, peak, seed, executor, transposed)[0]
        check_finite(x, peak, shape, known=isinstance(operator, Interpolation))
        out, self.stats = apply(x, peak, seed, executor, transposed)
        if peak > _LARGE_FEATURES and np.isinf(out).any():
            raise overflow_error(torch.float32)
        if self.stats.unreached is not None:
            out[np.broadcast_to(self.stats.unreached, out.shape)] = self.smoothing.fill_value
        if self.options.local and isinstance(operator, PreparedOperator):
            self._settle(x, out, executor)
        return out

    def _apply_on_device(self, graph: GraphCache, x: Tensor, wanted: Pass) -> Tensor | None:
        # The set-up may be long, and is interruptible only as a job of its true size.
        self.run(lambda executor: self.prepared.method(executor, wanted.transposed))
        job = partial(apply_on_device, graph, self.prepared, x, wanted)
        # A size of zero keeps the job on this thread, which has the caller's CUDA stream.
        if (done := run_job(job, 0, self.options.progress)) is None:
            return None
        out, stats = done
        if not wanted.is_derivative:
            if out.dtype == torch.float16 and out.isinf().any():
                raise overflow_error(out.dtype)
            self.stats = stats
            if self.options.local:
                scores = as_matrix(out)
                self.run(partial(self._settle, as_matrix(x), scores))
                if self.far_scores and self.far_scores.nodes.size:
                    out = like_features(scores, x)
        return out

    def _settle(self, labels: Array, scores: Array, executor: Executor) -> None:
        system = self.prepared.setup.system
        self.far_scores = settle_scores(system, self.options.accuracy, labels, scores, executor)

    def parameter_gradients(
        self, x: Tensor, grad: Tensor, tensors: Tensors, wants_weights: bool
    ) -> tuple[Tensor, Tensor]:
        """Return the gradients in the weights and the strength, each empty if that is no tensor."""
        weight = tensors.edge_weight if wants_weights else None
        edges = None
        if weight is not None and tensors.edge_index is not None:
            edges = to_array(tensors.edge_index).astype(np.uint32, order="C")
        graph = self._prepare(x, tensors)
        values = as_matrix(x)
        grads = as_matrix(grad)
        of_weights: Array | float
        of_strength: Array | float = 0.0
        if not x.numel() or not math.isfinite(largest_magnitude(grads, Executor())):
            of_weights = of_strength = math.nan if x.numel() else 0.0
        elif tensors.known is not None and edges is not None:
            gradient = self._interpolation(graph, x, tensors.known).weight_gradient
            of_weights = self.run(partial(gradient, values, grads, edges, self.seed))
        else:
            job = partial(parameter_gradients, self.prepared, values, grads, edges, self.seed)
            of_weights, per_node = self.run(job)
            is_per_node = isinstance(self.prepared.problem.strength, np.ndarray)
            of_strength = per_node if is_per_node else per_node.sum()
            if self.smoothing.dropout and edges is not None:
                of_weights *= dropout_factors(
                    edges[0],
                    edges[1],
                    graph.topology.directed,
                    self.smoothing.dropout,
                    self._dropout_key(),
                )
        if self.options.directed is False and weight is not None and edges is not None:
            of_weights *= _factors_beside_zeros(edges, weight, len(x))
        return _shaped_as(of_weights, weight, x), _shaped_as(of_strength, tensors.strength, x)


def _factors_beside_zeros(edges: Array, weight: Tensor, num_nodes: int) -> Array | float:
    """Correct a gradient that took the mean of every edge stored both ways, even with a zero."""
    if weight.all():
        return 1.0
    index = torch.from_numpy(edges)
    shares = direction_shares(index, weight.cpu(), num_nodes)
    return to_array(shares / direction_shares(index, None, num_nodes))


def _shaped_as(values: Array | float, model: Tensor | None, x: Tensor) -> Tensor:
    if model is None:
        return x.new_empty(0)
    flat = np.broadcast_to(values, model.numel()).copy()
    return torch.from_numpy(flat.reshape(model.shape)).to(model.device, model.dtype)
