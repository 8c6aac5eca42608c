"""The arithmetic of Correct and Smooth (Huang et al. 2021), as PyG defines it."""

from typing import Any

import torch
from torch import Tensor

from ..._checks.nodes import as_mask, masked_nodes
from ..._checks.tensors import as_features, to_array
from ..._graph import Graph
from ..._problem.topology import reached
from ..._torch.convert import finite_matrix, narrowed
from ..._torch.options import Options, Smoothing
from ..interpolation import extend, root_degrees
from .scores import teleport_of
from .seeds import as_labels, known_labels, label_matrix

# PyG leaves an error unscaled if it would have to grow by more than this.
_LARGEST_AUTOSCALE = 1000.0


@torch.compiler.disable
def check_predictions(y_soft: Any, y_true: Any, mask: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Return the predictions, the labels in the same shape, and where the labels are known."""
    y_soft = as_features(y_soft, "y_soft")
    if y_soft.dim() != 2:
        raise ValueError(
            f"'y_soft' has shape {list(y_soft.shape)}. Pass a row of class scores for each node."
        )
    finite_matrix(y_soft, "y_soft")
    labels = as_labels(y_true, "y_true")
    chosen = as_mask(mask)
    size, count = y_soft.shape
    if count == 1 and labels.dim() == 1:
        labels = labels[:, None]
    nodes = masked_nodes(chosen, size)
    if len(labels) == len(nodes) == len(nodes.unique()) == size:
        # As in PyG, the labels follow the mask's order, even if it lists every node.
        labels = labels[nodes.argsort().to(labels.device)]
    truth = label_matrix(labels, chosen, size, count, "y_true").to(y_soft)
    return y_soft, truth, known_labels(labels, chosen, size).to(y_soft.device)


def autoscaled(spread: Tensor, error: Tensor, known: Tensor) -> Tensor:
    """Scale each row of the spread errors to the mean size of the known ones."""
    # Half precision would overflow in the sum.
    wide = torch.promote_types(error.dtype, torch.float32)
    typical = error.abs().sum(dtype=wide) / known.any(dim=1).sum().clamp(min=1)
    size = spread.abs().sum(dim=1, keepdim=True, dtype=wide)
    scaled = (size > 0) & (size * _LARGEST_AUTOSCALE >= typical)
    factor = torch.where(scaled, typical / torch.where(scaled, size, 1), 1)
    return factor.to(spread.dtype) * spread


def spread_fixed_errors(
    error: Tensor, known: Tensor, graph: Graph, alpha: float, sigma: float, options: Options
) -> Tensor:
    """Solve z = α D^-σ W D^(σ-1) z away from the labels, where z keeps the known errors.

    That is an interpolation of D^(σ-1) z, whose walks end at a zero with the chance 1 - α a step.
    """
    topology = graph._topology
    root = root_degrees(topology, error)
    pinned = known.clone()
    scale = torch.where(root > 0, root ** (2 - 2 * sigma), 0)
    if topology.directed:
        # As in PyG, nodes that no label reaches pass on an error of zero.
        for column in pinned.T:
            column |= torch.from_numpy(~reached(topology, to_array(column))).to(column.device)
    given = error * torch.where(scale > 0, 1 / scale, 0)
    leak = Smoothing(teleport_of(alpha))
    # Two stages on the same arrows would be biased, so this one takes another seed.
    options = options.with_state(~options.seed_bits(), options.slot)
    spread = scale * extend(given, pinned, graph, None, leak, options)
    return torch.where(known, error, narrowed(spread, error.dtype))
