"""The converged counterpart of CorrectAndSmooth."""

from typing import Any

import torch
from torch import Tensor

from .._checks.edges import as_edges
from .._checks.features import as_features
from .._checks.limits import MAX_MAGNITUDE
from .._checks.nodes import as_mask, masked_nodes
from .._checks.options import check_flag, check_real
from .._checks.tensors import to_array
from .._graph import Graph, GraphLike, refuse_learned_weights, snapshot
from .._jobs.interpolation import extend, root_degrees
from .._jobs.labels import (
    as_labels,
    check_label_alpha,
    check_sigma,
    known_labels,
    label_matrix,
    label_smoothing,
    spreads,
    teleport_of,
)
from .._jobs.smoothing import smooth
from .._problem.reach import reached
from .._runtime.docstrings import shares_arguments
from .._torch.convert import finite_matrix
from .._torch.smoothing import Smoothing
from ._layer import Layer

# PyG leaves an error unscaled if it would have to grow by more than this.
_LARGEST_AUTOSCALE = 1000.0


@shares_arguments(smooth)
class RSFCorrectAndSmooth(Layer):
    """Post-process a classifier's predictions: the limit of PyG's `CorrectAndSmooth`.

    `correct` spreads the errors on the labelled nodes over the graph, and adds them to the
    predictions. `smooth` puts the labels in, and propagates them with the rest. Each applies
    (1 - α) (I - α D^-σ W D^(σ-1))⁻¹, for the weights W and their degrees D, with its own α and σ.
    With `autoscale=False`, `correct` instead holds the known errors fixed.

    It differs from PyG's in four ways. Both stages run to convergence, so there are no numbers of
    layers. Nothing is clamped, where PyG clamps each step's errors to [-1, 1] under `autoscale`,
    and its scores to [0, 1], so scores may lie outside that range. Weights are normalised by
    D^-½ W D^-½, where PyG does that only if there are none. Gradients pass through both stages,
    except that with `autoscale=False`, `correct` refuses weights that require them.

    Seeds and the cache work as in `RSFPropagate`. As in `RSFLabelPropagation`, a `tol` above 10⁻⁴
    counts as 10⁻⁴, and the solver goes on until it has reached the furthest node.

    Args:
        correction_alpha: As in PyG, the share of an error that comes from the neighbours. With
            `autoscale=False` it may be 1.
        smoothing_alpha: The same for the scores.
        correction_sigma: The errors spread by D^-σ W D^(σ-1), with σ from 0 to 1. The default is
            PyG's ½; 1 averages over the neighbours.
        smoothing_sigma: The same for the scores.
        autoscale: Scale each node's correction to the mean size of the known errors. Otherwise
            the known errors stay fixed while they spread, and `scale` multiplies the result.
        scale: The factor for `autoscale=False`.
        cached: Keep the prepared graph for as long as the edges and weights stay the same.

    Examples:
        >>> import torch
        >>> from tg_rsf.nn import RSFCorrectAndSmooth
        >>> post = RSFCorrectAndSmooth(correction_alpha=0.8, smoothing_alpha=0.5, directed=False)
        >>> path = torch.tensor([[0, 1, 2], [1, 2, 3]])
        >>> y_soft = torch.tensor([[0.6, 0.4]]).repeat(4, 1)
        >>> post(y_soft, torch.tensor([0, 1]), torch.tensor([0, 3]), path).argmax(dim=1)
        tensor([0, 0, 1, 1])
    """

    # `autoscale` magnifies tiny errors far from the labels, so noise must stay near its cause.
    _local = True
    # For pickles from before these options.
    correction_sigma = smoothing_sigma = 0.5

    def __init__(
        self,
        *,
        correction_alpha: float,
        smoothing_alpha: float,
        correction_sigma: float = 0.5,
        smoothing_sigma: float = 0.5,
        autoscale: bool = True,
        scale: float = 1.0,
        cached: bool = False,
        num_forests: int | None = None,
        steps: int | None = None,
        estimator: str | None = None,
        tol: float | None = None,
        directed: bool | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> None:
        super().__init__(cached)
        self._set_options(num_forests, steps, estimator, tol, directed, seed, progress)
        self.autoscale = check_flag(autoscale, "autoscale")
        if self.autoscale or correction_alpha != 1:
            hint = "It may be 1 with autoscale=False; otherwise the limit forgets the errors."
            check_label_alpha(correction_alpha, "correction_alpha", hint)
        self.correction_alpha = float(correction_alpha)
        self.smoothing_alpha = check_label_alpha(smoothing_alpha, "smoothing_alpha")
        self.correction_sigma = check_sigma(correction_sigma, "correction_sigma")
        self.smoothing_sigma = check_sigma(smoothing_sigma, "smoothing_sigma")
        self.scale = check_real(scale, "scale", 0, MAX_MAGNITUDE, closed=True)
        self._start_parameters()

    def forward(
        self,
        y_soft: Tensor,
        y_true: Tensor,
        mask: Tensor,
        edge_index: GraphLike,
        edge_weight: Tensor | None = None,
    ) -> Tensor:
        """Apply `correct`, then `smooth`, and return scores in the shape of `y_soft`.

        Args:
            y_soft: The predictions, of shape `[N, C]`.
            y_true: Classes or rows of scores, for the nodes in `mask` or for all nodes. -1 or NaN
                marks an unknown label.
            mask: The nodes whose labels are used, as booleans or ids.
            edge_index: Sources and targets of shape `[2, E]`, a sparse matrix, or a `Graph`.
            edge_weight: One non-negative weight for each edge.
        """
        corrected = self.correct(y_soft, y_true, mask, edge_index, edge_weight)
        return self.smooth(corrected, y_true, mask, edge_index, edge_weight)

    def correct(
        self,
        y_soft: Tensor,
        y_true: Tensor,
        mask: Tensor,
        edge_index: GraphLike,
        edge_weight: Tensor | None = None,
    ) -> Tensor:
        """Add the spread errors to the predictions."""
        y_soft, truth, known = _checked(y_soft, y_true, mask)
        error = torch.where(known, truth - y_soft, 0)
        if not self.autoscale:
            return y_soft + self.scale * self._spread_fixed(error, known, edge_index, edge_weight)
        strength = self.correction_alpha, self.correction_sigma
        spread = self._spread(error, edge_index, edge_weight, *strength)
        # Half precision would overflow in the sum.
        wide = torch.promote_types(error.dtype, torch.float32)
        typical = error.abs().sum(dtype=wide) / known.any(dim=1).sum().clamp(min=1)
        size = spread.abs().sum(dim=1, keepdim=True, dtype=wide)
        scaled = (size > 0) & (size * _LARGEST_AUTOSCALE >= typical)
        factor = torch.where(scaled, typical / torch.where(scaled, size, 1), 1)
        return y_soft + factor.to(spread.dtype) * spread

    def smooth(
        self,
        y_soft: Tensor,
        y_true: Tensor,
        mask: Tensor,
        edge_index: GraphLike,
        edge_weight: Tensor | None = None,
    ) -> Tensor:
        """Propagate the predictions with the labels put in."""
        y_soft, truth, known = _checked(y_soft, y_true, mask)
        strength = self.smoothing_alpha, self.smoothing_sigma
        return self._spread(torch.where(known, truth, y_soft), edge_index, edge_weight, *strength)

    def _spread(
        self, x: Tensor, edge_index: GraphLike, edge_weight: Any, alpha: float, sigma: float
    ) -> Tensor:
        smoothing = label_smoothing(alpha, None, sigma)
        return self._propagate(x, edge_index, edge_weight, smoothing) if spreads(smoothing) else x

    @torch.compiler.disable
    def _spread_fixed(
        self, error: Tensor, known: Tensor, edge_index: GraphLike, edge_weight: Any
    ) -> Tensor:
        """Solve z = α D^-σ W D^(σ-1) z away from the labels: interpolate D^(σ-1) z with a leak."""
        if self.explain:
            raise ValueError("'autoscale' is False, which takes no edge mask. Set it to True.")
        if not isinstance(edge_index, Graph):
            edge_index, edge_weight, _ = as_edges(edge_index, edge_weight, len(error))
        if torch.is_grad_enabled():
            refuse_learned_weights(edge_weight, "the graph under autoscale=False", "set it to True")
        graph = snapshot(edge_index, edge_weight, len(error), self.directed, self._slot())
        topology, options = graph._topology, self._options()
        root, pinned = root_degrees(topology, error), known.clone()
        scale = torch.where(root > 0, root ** (2 - 2 * self.correction_sigma), 0)
        if topology.directed:
            # As in PyG, nodes that no label reaches pass on an error of zero.
            for column in pinned.T:
                column |= torch.from_numpy(~reached(topology, to_array(column))).to(column.device)
        given = error * torch.where(scale > 0, 1 / scale, 0)
        leak = Smoothing(teleport_of(self.correction_alpha))
        # Two stages on the same arrows would be biased, so this one takes another seed.
        options = options.with_state(~options.seed_bits(), options.slot)
        spread = scale * extend(given, pinned, graph, None, leak, options)
        return torch.where(known, error, spread.to(error.dtype))

    def __repr__(self) -> str:
        return self._describe(
            correction_alpha=None,
            smoothing_alpha=None,
            correction_sigma=0.5,
            smoothing_sigma=0.5,
            autoscale=True,
            scale=1.0,
            cached=False,
        )


@torch.compiler.disable
def _checked(y_soft: Any, y_true: Any, mask: Any) -> tuple[Tensor, Tensor, Tensor]:
    """The predictions, the labels in the same shape, and where the labels are known."""
    y_soft = as_features(y_soft, "y_soft")
    if y_soft.dim() != 2:
        raise ValueError(
            f"'y_soft' has shape {list(y_soft.shape)}. Pass a row of class scores for each node."
        )
    finite_matrix(y_soft, "y_soft")
    labels, chosen, (size, count) = as_labels(y_true, "y_true"), as_mask(mask), y_soft.shape
    if count == 1 and labels.dim() == 1:
        labels = labels[:, None]
    nodes = masked_nodes(chosen, size)
    if len(labels) == len(nodes) == len(nodes.unique()) == size:
        # As in PyG, the labels follow the mask's order, even if it lists every node.
        labels = labels[nodes.argsort().to(labels.device)]
    truth = label_matrix(labels, chosen, size, count, "y_true").to(y_soft)
    return y_soft, truth, known_labels(labels, chosen, size).to(y_soft.device)
