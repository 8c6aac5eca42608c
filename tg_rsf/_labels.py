"""Label propagation, as the layer and the transform share it."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._checks.edges import as_edges, check_ids, check_num_nodes
from ._checks.labels import as_labels, as_mask, check_num_classes, label_matrix
from ._checks.limits import require_memory
from ._checks.options import check_real
from ._checks.tensors import to_array
from ._core.adjacency import Adjacency
from ._core.plan import Sampling
from ._core.reach import nearest_source, reached
from ._graph import Graph
from ._options import SamplingOptions
from ._propagation import Operator, choose_operator


def label_operator(alpha: Any, mu: Any = None, sigma: Any = 0.5) -> Operator:
    """D^(1 - sigma) K D^(sigma - 1), where `alpha` is one minus the teleport probability."""
    if alpha is not None and mu is not None:
        raise ValueError("Both 'alpha' and 'mu' are given. They set the same thing: pass one.")
    if mu is not None:
        check_real(mu, "mu", 1e-15, 1e15)
        teleport = mu / (mu + 2)
    else:
        alpha = 0.9 if alpha is None else alpha
        check_real(alpha, "alpha", 1e-15, 1)
        teleport = 1 - alpha
    if sigma != 1:
        check_real(sigma, "sigma", 0, 1, closed=True, hint="It may also be 1.")
    return choose_operator(None, teleport, False, exponent=1.0 - float(sigma))


def seed_scores(
    y: Any, edge_index: Any, mask: Any, num_nodes: Any, num_classes: int | None
) -> Tensor:
    """The [N, C] matrix of known labels, from any accepted form."""
    labels, chosen = as_labels(y), None if mask is None else as_mask(mask)
    size = check_num_nodes(num_nodes)
    if size is None:
        size = count_nodes(len(labels), chosen, edge_index)
    require_memory(16 * size, f"The {size:,} nodes of 'num_nodes' or 'mask'", "Check their ids.")
    return label_matrix(labels, chosen, size, check_num_classes(num_classes))


def count_nodes(num_labels: int, mask: Tensor | None, edge_index: Any) -> int:
    if mask is not None and mask.dtype == torch.bool:
        return len(mask)
    if mask is None or len(mask) != num_labels:
        return num_labels
    # The labels are for the masked nodes only, so the graph has to tell.
    if isinstance(edge_index, Graph):
        return edge_index.num_nodes
    edges = as_edges(edge_index, None, None)
    in_graph = check_ids(to_array(edges.edge_index), "edge_index", edges.num_nodes)
    return max(in_graph, check_ids(to_array(mask), "mask", edges.num_nodes), num_labels)


def classes_of(scores: Tensor, seeds: Tensor, adjacency: Adjacency) -> Tensor:
    """The best class, or -1 where no path leads from a label."""
    if not scores.size(1):
        return torch.full((len(scores),), -1, device=scores.device)
    top, best = (to_array(part) for part in scores.max(dim=1))
    labelled = to_array((seeds > 0).any(dim=1))
    within_reach = reached(adjacency, labelled)
    # Far from all labels the scores vanish, and the exact ones favour the nearest label.
    faded = within_reach & (top <= 0)
    if faded.any():
        best[faded] = to_array(seeds.argmax(dim=1))[nearest_source(adjacency, labelled)[faded]]
    return torch.from_numpy(np.where(within_reach, best, -1)).to(scores.device)


class LabelOptions(SamplingOptions):
    """The options of label propagation."""

    def _set_labelling(self, alpha: Any, mu: Any, sigma: float, num_classes: int | None) -> None:
        label_operator(alpha, mu, sigma)
        self.alpha = 0.9 if alpha is None and mu is None else alpha
        self.mu, self.sigma, self.num_classes = mu, sigma, check_num_classes(num_classes)

    def _operator(self) -> Operator:
        return label_operator(self.alpha, self.mu, self.sigma)

    def _sampling(self) -> Sampling:
        return replace(super()._sampling(), local=True)
