"""One propagation, from tensors to arrays and back. The values of all tensors are checked here."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ._checks.edges import Edges
from ._checks.features import as_matrix, check_finite, largest_magnitude, like_features
from ._checks.options import check_estimator
from ._checks.strength import check_alpha, check_q_values, checked_system
from ._checks.tensors import to_array
from ._core.dropout import drop_edges, dropout_factors
from ._core.engine import apply_system
from ._core.gradients import Sensitivities
from ._core.plan import Sampling
from ._core.reach import reached
from ._core.system import Strength, System, Teleport, known_system
from ._core.team import Team
from ._graph import Slot

_FADED_SHARE = 0.01


@dataclass(frozen=True)
class Smoothing:
    """Which operator to apply. `value` is q, or the teleport probability, unless a tensor is."""

    value: float = 1.0
    teleports: bool = False
    exponent: float = 0.5
    add_self_loops: bool = True
    dropout: float = 0.0


def new_team(sampling: Sampling) -> Team:
    return Team(torch.get_num_threads(), sampling.progress)


class Call:
    """The checked system of one call. `edge_index` is `None` if the slot is a Graph's."""

    def __init__(
        self,
        num_nodes: int,
        edge_index: Tensor | None,
        edge_weight: Tensor | None,
        strength: Tensor | None,
        seed: Tensor,
        slot: Slot,
        smoothing: Smoothing,
        sampling: Sampling,
    ) -> None:
        self._edges = None if edge_index is None else Edges(edge_index, edge_weight, num_nodes)
        self._given_strength, self._dropout = strength, smoothing.dropout
        self.seed = int(seed)
        adjacency = slot.fill(self._edges, sampling.directed)
        if sampling.directed != adjacency.directed:
            sampling = replace(sampling, directed=adjacency.directed)
            check_estimator(sampling)
        self.sampling, self.size = sampling, adjacency.size

        value = smoothing.value if strength is None else strength
        self.strength: Strength = (
            Teleport(check_alpha(value), smoothing.exponent, smoothing.add_self_loops)
            if smoothing.teleports
            else check_q_values(value, num_nodes)
        )
        if self._dropout and isinstance(self.strength, np.ndarray) and not self.strength.all():
            raise ValueError(
                f"'dropout' could cut node {self.strength.argmin()}, whose q is zero, off from "
                "every positive q. Make q positive everywhere, or pass dropout=0."
            )
        # A thread to wait on is not worth starting for a system that is at hand.
        at_hand = not self._dropout and known_system(adjacency, self.strength)
        self.system = Team().run(
            lambda: checked_system(
                drop_edges(adjacency, self._dropout, self.seed) if self._dropout else adjacency,
                self.strength,
            ),
            0 if at_hand else self.size,
        )

    def apply(self, x: Tensor, adjoint: bool = False, is_derivative: bool = False) -> Tensor:
        """Smooth `x`. Derivatives pass NaN on, as gradient scalers count on that."""
        matrix, team = as_matrix(x), new_team(self.sampling)
        if not matrix.size:
            return torch.zeros_like(x, memory_format=torch.contiguous_format)

        def job() -> np.ndarray:
            if not is_derivative:
                peak = check_finite(matrix, x.shape, team)
            elif not math.isfinite(peak := largest_magnitude(matrix, team)):
                return np.full_like(matrix, np.nan)
            out = apply_system(self.system, matrix, peak, self.sampling, self.seed, team, adjoint)
            if self.sampling.local and not is_derivative:
                _warn_if_faded(self.system, matrix, out, self.sampling)
            return out

        return like_features(team.run(job, self.size), x)

    def parameter_gradients(
        self, x: Tensor, grad: Tensor, wants_weights: bool
    ) -> tuple[Tensor, Tensor]:
        """The gradients in the weights and in the strength; empty where there is no tensor."""
        weight = self._edges.weight if wants_weights and self._edges else None
        matrices, team = (as_matrix(x), as_matrix(grad)), new_team(self.sampling)

        def job() -> tuple[np.ndarray | float, np.ndarray | float]:
            peaks = largest_magnitude(matrices[0], team), largest_magnitude(matrices[1], team)
            if not x.numel() or not math.isfinite(peaks[1]):
                return (math.nan, math.nan) if x.numel() else (0.0, 0.0)
            found = Sensitivities(
                self.system, self.strength, *matrices, peaks, self.sampling, self.seed, team
            )
            per_node = isinstance(self.strength, np.ndarray)
            of_strength = found.of_strength if per_node else found.of_strength.sum()
            if weight is None or self._edges is None:
                return 0.0, of_strength
            source, target = to_array(self._edges.edge_index).astype(np.uint32, order="C")
            of_weights = found.of_weights(source, target)
            if self._dropout:
                directed = self.system.adjacency.directed
                of_weights *= dropout_factors(source, target, directed, self._dropout, self.seed)
            return of_weights, of_strength

        of_weights, of_strength = team.run(job, self.size)
        return _shaped_as(of_weights, weight, x), _shaped_as(of_strength, self._given_strength, x)


def _warn_if_faded(
    system: System, labels: np.ndarray, scores: np.ndarray, sampling: Sampling
) -> None:
    """Tiny scores add nothing to the error's norm, but without them a node has no class."""
    faded, few = ~scores.any(axis=1), _FADED_SHARE * len(scores)
    if sampling.steps is not None or sampling.tol is not None or faded.sum() <= few:
        return
    senders = np.count_nonzero(labels, axis=1) > 0
    senders[system.detached] = False
    if (count := (faded & reached(system.adjacency, senders)).sum()) > few:
        warnings.warn(
            f"{count} nodes are further from all labels than the default steps reach, and score "
            "zero. Raise 'steps' to about the most edges from a label to a node; for classes, "
            "RSFLabelPropagation.predict does so itself.",
            RuntimeWarning,
            stacklevel=2,
        )


def _shaped_as(values: np.ndarray | float, model: Tensor | None, x: Tensor) -> Tensor:
    if model is None:
        return x.new_empty(0)
    flat = np.broadcast_to(values, model.numel()).copy()
    return torch.from_numpy(flat.reshape(model.shape)).to(model.device, model.dtype)
