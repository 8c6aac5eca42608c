"""One propagation, from tensors to arrays and back. The values of all tensors are checked here."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._checks.edges import Edges
from .._checks.features import check_finite
from .._checks.known import check_degrees, check_known_values, warn_of_default_fill
from .._checks.node_dim import check_implied_nodes
from .._checks.options import Options, check_estimator
from .._checks.strength import check_alpha, check_dropout_q, check_q_values, check_solver_range
from .._checks.tensors import to_array
from .._cuda.dispatch import apply_on_device, stays_on_device
from .._linalg.numba_backend import largest_magnitude
from .._problem.dropout import drop_edges, dropout_factors
from .._problem.reach import reached
from .._problem.system import Strength, Teleport
from .._problem.topology import Topology
from .._runtime.arrays import Array
from .._runtime.caller import warn
from .._runtime.executor import Executor, ignoring_underflow
from .._runtime.progress import announcing_compilation
from .._sampling.streams import Stream, derive_seed
from .._solve.gradients import parameter_gradients
from .._solve.known_entries import Interpolation
from .._solve.prepared import PreparedOperator
from .convert import as_matrix, like_features, new_executor
from .slot import GraphCache, build_topology

T = TypeVar("T")
_FADED_SHARE = 0.01


@dataclass(frozen=True)
class Smoothing:
    """Which map to apply. `value` is q, or the teleport probability, unless a tensor is.

    Beside known nodes `value` is a teleport probability, which may be zero, and `fill_value` is
    the result where none of them reaches. `default_fill` and `default_node_dim` say that the user
    left these to us, and so should hear where that looks wrong.
    """

    value: float = 1.0
    teleports: bool = False
    exponent: float = 0.5
    add_self_loops: bool = True
    dropout: float = 0.0
    fill_value: float = 0.0
    default_fill: bool = False
    default_node_dim: bool = False

    def strength(self, tensor: Tensor | None, num_nodes: int) -> Strength:
        value = self.value if tensor is None else tensor
        if self.teleports:
            return Teleport(check_alpha(value), self.exponent, self.add_self_loops)
        return check_q_values(value, num_nodes)


class Tensors(NamedTuple):
    """A call's tensors besides x. `edge_index` is `None` for a Graph; `known` broadcasts to x."""

    edge_index: Tensor | None
    edge_weight: Tensor | None
    strength: Tensor | None
    seed: Tensor
    known: Tensor | None = None


class Call:
    """All of a call that is not a tensor. Its derivatives use what its first pass prepared."""

    def __init__(
        self,
        smoothing: Smoothing,
        options: Options,
        cache: GraphCache | None,
        topology: Topology | None = None,
    ) -> None:
        self.smoothing, self.options, self.cache = smoothing, options, cache
        self._topology = topology
        self._operator: PreparedOperator | None = None
        self._interpolation: Interpolation | None = None

    def run(self, job: Callable[[Executor], T]) -> T:
        executor = new_executor(self.options.progress)
        return executor.run(lambda: job(executor), self._topology.size if self._topology else 0)

    def _graph(self, num_nodes: int, tensors: Tensors) -> tuple[GraphCache, Topology]:
        if self._topology is None:
            index, directed = tensors.edge_index, self.options.directed
            edges = None if index is None else Edges(index, tensors.edge_weight, num_nodes)
            if self.cache is None and edges is not None:
                self._topology = build_topology(edges, directed)
            else:
                self._topology = (self.cache or GraphCache(named=False)).fill(edges, directed)
        self.cache, self.seed = self.cache or GraphCache(named=False), int(tensors.seed)
        return self.cache, self._topology

    def operator(self, num_nodes: int, tensors: Tensors) -> PreparedOperator:
        if self._operator is None:
            cache, topology = self._graph(num_nodes, tensors)
            self._strength = self.smoothing.strength(tensors.strength, num_nodes)
            if dropout := self.smoothing.dropout:
                check_dropout_q(self._strength)
                cache, whole = GraphCache(named=False), topology
                topology = self.run(lambda _: drop_edges(whole, dropout, self._dropout_key()))
            self._operator = cache.prepare(topology, self._strength, self.options)
        return self._operator

    def _dropout_key(self) -> np.uint64:
        return np.uint64(derive_seed(self.seed, Stream.DROPOUT))

    def _interpolation_of(self, x: Tensor, known: Tensor, tensors: Tensors) -> Interpolation:
        if self._interpolation:
            return self._interpolation
        topology, options = self._graph(len(x), tensors)[1], self.options
        check_estimator(options, topology.directed)
        check_degrees(topology)
        masks = to_array(known if known.numel() == len(x) else known.expand(x.shape))
        masks = masks.reshape(len(x), masks.size // max(len(x), 1))
        is_shared = bool((masks == masks[:, :1]).all())
        problem = topology, masks[:, :1] if is_shared else masks, self.smoothing.value
        found = self.run(lambda _: Interpolation(*problem, options.estimator, options.solver))
        # Under `vmap`, the next pass may have more columns.
        self._interpolation = found if is_shared else None
        return found

    def apply(self, x: Tensor, tensors: Tensors, transposed: bool, is_derivative: bool) -> Tensor:
        """Derivatives pass NaN on, as gradient scalers count on that."""
        index = None if is_derivative or x.dim() < 3 else tensors.edge_index
        if self.smoothing.default_node_dim and index is not None:
            check_implied_nodes(to_array(index), x.shape)
        with announcing_compilation(self.options.progress), ignoring_underflow():
            return self._apply(x, tensors, transposed, is_derivative)

    def _apply(self, x: Tensor, tensors: Tensors, transposed: bool, is_derivative: bool) -> Tensor:
        if tensors.known is None and stays_on_device(x):
            work = self.operator(len(x), tensors), x, self.seed, transposed, is_derivative
            if (found := apply_on_device(*work, self.options.progress, _warn_if_faded)) is not None:
                return found
        known, matrix = tensors.known, as_matrix(x)
        if known is None:
            operator = self.operator(len(x), tensors)
            if transposed and operator.solver:
                check_solver_range(operator.setup.system, self._strength, transposed)
        elif matrix.size:
            interpolation = self._interpolation_of(x, known, tensors)
        else:
            self._graph(len(x), tensors)
        if not matrix.size:
            return torch.zeros_like(x, memory_format=torch.contiguous_format)

        def job(executor: Executor) -> Array:
            peak = largest_magnitude(matrix, executor)
            if not is_derivative:
                (check_finite if known is None else check_known_values)(matrix, peak, x.shape)
            elif not math.isfinite(peak):
                return np.full_like(matrix, np.nan)
            if known is not None:
                fill = 0.0 if is_derivative else self.smoothing.fill_value
                is_default = self.smoothing.default_fill and not is_derivative
                # NaN shows afterwards which entries no known one reached.
                fill = math.nan if is_default else fill
                out = interpolation.apply(matrix, peak, self.seed, executor, transposed, fill)
                return _filled_with_zeros(out) if is_default else out
            out = operator.apply(matrix, peak, self.seed, executor, transposed)
            if not is_derivative:
                _warn_if_faded(operator, matrix, out)
            return out

        return like_features(self.run(job), x)

    def parameter_gradients(
        self, x: Tensor, grad: Tensor, tensors: Tensors, wants_weights: bool
    ) -> tuple[Tensor, Tensor]:
        """The gradients in the weights and in the strength; empty where there is no tensor."""
        weight, edges = tensors.edge_weight if wants_weights else None, None
        if weight is not None and tensors.edge_index is not None:
            edges = to_array(tensors.edge_index).astype(np.uint32, order="C")
        matrices = as_matrix(x), as_matrix(grad)
        peak = largest_magnitude(matrices[1], Executor())
        of_weights: Array | float
        of_strength: Array | float
        if not x.numel() or not math.isfinite(peak):
            of_weights = of_strength = math.nan if x.numel() else 0.0
        elif tensors.known is not None and edges is not None:
            gradient = self._interpolation_of(x, tensors.known, tensors).weight_gradient
            of_weights, of_strength = (
                self.run(lambda e: gradient(*matrices, edges, self.seed, e)),
                0,
            )
        else:
            problem = self.operator(len(x), tensors), self._strength, *matrices, edges, self.seed
            if problem[0].solver:
                check_solver_range(problem[0].setup.system, self._strength, transposed=True)
            of_weights, per_node = self.run(
                lambda executor: parameter_gradients(*problem, executor)
            )
            of_strength = per_node if isinstance(self._strength, np.ndarray) else per_node.sum()
            if self.smoothing.dropout and edges is not None:
                dropout = problem[0].setup.summary.directed, self.smoothing.dropout
                of_weights *= dropout_factors(edges[0], edges[1], *dropout, self._dropout_key())
        return _shaped_as(of_weights, weight, x), _shaped_as(of_strength, tensors.strength, x)


def _filled_with_zeros(out: Array) -> Array:
    stranded = np.isnan(out)
    if count := np.count_nonzero(stranded):
        warn_of_default_fill(int(count), np.asarray(stranded.all(axis=0)))
        out[stranded] = 0
    return out


def _warn_if_faded(operator: PreparedOperator, labels: Array, scores: Array) -> None:
    """Tiny scores add nothing to the error's norm, but without them a node has no class."""
    options, system = operator.estimator, operator.setup.system
    if operator.solver or not (options and options.local and options.steps is None):
        return
    faded, few = ~scores.any(axis=1), _FADED_SHARE * len(scores)
    if faded.sum() <= few:
        return
    senders = np.count_nonzero(labels, axis=1) > 0
    senders[system.detached] = False
    if (count := (faded & reached(system.topology, senders)).sum()) > few:
        warn(
            f"{count} nodes are further from all labels than the default steps reach, and score "
            "zero. Raise 'steps' to about the most edges from a label to a node; for classes, "
            "RSFLabelPropagation.predict does so itself.",
            RuntimeWarning,
        )


def _shaped_as(values: Array | float, model: Tensor | None, x: Tensor) -> Tensor:
    if model is None:
        return x.new_empty(0)
    flat = np.broadcast_to(values, model.numel()).copy()
    return torch.from_numpy(flat.reshape(model.shape)).to(model.device, model.dtype)
