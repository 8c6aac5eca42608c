"""How sure label propagation is of its classes, and which alpha suits the labels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from ._call import new_team
from ._checks.features import as_matrix, largest_magnitude
from ._checks.labels import as_labels, as_mask, label_matrix, masked_nodes
from ._checks.tensors import to_array
from ._core.errors import group_estimates, num_groups, remaining_error
from ._core.moments import Moments
from ._core.plan import Sampling, make_plan
from ._core.reach import reached
from ._estimates import require_spread
from ._graph import Graph
from ._op import apply_operator
from ._propagation import Operator, bind

USUAL_ALPHAS = (0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995)
# The solver's remaining error is known only roughly at a single node.
_ERROR_MARGIN = 3.0


@dataclass(frozen=True, eq=False, repr=False)
class AlphaSelection:
    """The choice of `RSFLabelPropagation.select_alpha`, and the curve behind it.

    Attributes:
        alpha: The candidate with the highest score, or the middle one of several.
        candidates: The values of alpha that were tried, in rising order.
        scores: The accuracy on the validation nodes at each, from 0 to 1.
    """

    alpha: float
    candidates: Tensor
    scores: Tensor

    def __repr__(self) -> str:
        return (
            f"AlphaSelection(alpha={self.alpha:.4g}, accuracy={self.scores.max():.3f}, "
            f"{len(self.candidates)} candidates from {self.candidates[0]:.4g} to "
            f"{self.candidates[-1]:.4g})"
        )


def uncertain_nodes(
    seeds: Tensor,
    graph: Graph,
    operator: Operator,
    sampling: Sampling,
    seed: Any,
    confidence: float,
) -> Tensor:
    """Whether each node's best score fails to beat some other by more than the noise."""
    require_spread(sampling)
    tensors, settings = bind(seeds, graph, None, operator, sampling, seed)
    if not len(seeds) or seeds.size(1) < 2:
        return torch.zeros(len(seeds), dtype=torch.bool, device=seeds.device)
    scores = as_matrix(apply_operator(seeds, tensors, settings))
    best = scores.argmax(axis=1)[:, None]
    call, matrix, team = settings.call(seeds, tensors), as_matrix(seeds), new_team(sampling)

    def leads(values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, best, 1) - values

    def noise_of_leads() -> np.ndarray:
        if sampling.tol is not None:
            return _ERROR_MARGIN * np.abs(leads(remaining_error(call.system, matrix, scores, team)))
        plan, peak = make_plan(call.system, call.sampling, team), largest_magnitude(matrix, team)
        # Classes share their forests, so a lead's noise is not that of its two scores.
        moments = Moments(*matrix.shape)
        for sample, count in group_estimates(call.system, plan, matrix, peak, call.seed, team):
            moments.add(leads(sample), count)
        return stdtrit(num_groups(plan) - 1, confidence) * moments.stderr()

    top = scores.max(axis=1, keepdims=True)
    rounding = max(16 * float(np.finfo(scores.dtype).eps), torch.finfo(seeds.dtype).eps)
    rivals = leads(scores) <= team.run(noise_of_leads, call.size) + rounding * top
    np.put_along_axis(rivals, best, False, 1)
    within_reach = reached(graph._adjacency, matrix.max(axis=1) > 0)
    faded = top[:, 0] <= 0
    return torch.from_numpy(within_reach & (faded | rivals.any(axis=1))).to(seeds.device)


def validation_labels(y: Any, val_mask: Any, seeds: Tensor) -> tuple[Tensor, Tensor]:
    """The validation nodes that have a label, and which classes count as right for each."""
    labels, (num_nodes, num_classes) = as_labels(y), seeds.shape
    if len(labels) != num_nodes:
        raise ValueError(
            f"'y' has {len(labels)} rows, but there are {num_nodes} nodes. Pass a label for each "
            "node, so that those of 'val_mask' have theirs."
        )
    chosen = torch.zeros(num_nodes, dtype=torch.bool)
    chosen[masked_nodes(as_mask(val_mask, "val_mask"), num_nodes, "val_mask").cpu()] = True
    truth = label_matrix(labels, chosen, num_nodes, num_classes or None)
    nodes = (truth > 0).any(dim=1).nonzero().squeeze(1)
    if not len(nodes):
        raise ValueError("'val_mask' holds no node with a known label. Pick some that have one.")
    leaked = to_array(nodes[(seeds[nodes] > 0).any(dim=1)])
    if leaked.size:
        raise ValueError(
            f"'val_mask' shares {leaked.size} labelled nodes with 'mask', such as node "
            f"{leaked[0]}, which would favour the smallest alpha. Pass masks that do not overlap."
        )
    return nodes, truth[nodes] == truth[nodes].amax(dim=1, keepdim=True)


def accuracy_of(classes: Tensor, is_right: Tensor) -> float:
    hits = is_right.gather(1, classes.clamp(min=0)[:, None]).squeeze(1) & (classes >= 0)
    return int(hits.sum()) / len(hits)


def best_alpha(candidates: list[float], accuracies: list[float]) -> AlphaSelection:
    """Small validation sets give ties, of which the middle is safest, and an end least so."""
    tied = [k for k, accuracy in enumerate(accuracies) if accuracy == max(accuracies)]
    inner = [k for k in tied if 0 < k < len(candidates) - 1] or tied
    tried, scores = torch.tensor([candidates, accuracies], dtype=torch.float64)
    return AlphaSelection(candidates[inner[(len(inner) - 1) // 2]], tried, scores)


torch.serialization.add_safe_globals([AlphaSelection])
