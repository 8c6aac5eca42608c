"""The converged counterpart of CorrectAndSmooth."""

from typing import Any

import torch
from torch import Tensor

from .._by_id import by_id
from .._checks.edges import as_edges
from .._checks.limits import MAX_MAGNITUDE
from .._checks.options import check_flag, check_real
from .._graph import Graph, GraphLike, refuse_learned_weights, snapshot
from .._jobs import labels
from .._jobs.smoothing import smooth
from .._runtime.docstrings import shares_arguments
from .._torch.options import Smoothing, without_iterations
from ._layer import Layer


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
    counts as 10⁻⁴.

    Args:
        correction_alpha: As in PyG, the share of an error that comes from the neighbours. With
            `autoscale=False` it may be 1. The default is 0.8.
        smoothing_alpha: The same for the scores. The default of 0.8 does best on average over the
            citation, shopping and co-author graphs. With most nodes labelled, try 0.5.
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
        >>> post = RSFCorrectAndSmooth(smoothing_alpha=0.5, directed=False)
        >>> path = torch.tensor([[0, 1, 2], [1, 2, 3]])
        >>> y_soft = torch.tensor([[0.6, 0.4]]).repeat(4, 1)
        >>> post(y_soft, torch.tensor([0, 1]), torch.tensor([0, 3]), path).argmax(dim=1)
        tensor([0, 0, 1, 1])
    """

    # `autoscale` magnifies tiny errors far from the labels, so noise must stay near its cause.
    _local = True
    # Layers that were pickled before these options existed find their defaults here.
    correction_sigma = smoothing_sigma = 0.5

    @without_iterations("num_correction_layers", "num_smoothing_layers")
    def __init__(
        self,
        *,
        correction_alpha: float = 0.8,
        smoothing_alpha: float = 0.8,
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
            labels.check_label_alpha(correction_alpha, "correction_alpha", hint)
        self.correction_alpha = float(correction_alpha)
        self.smoothing_alpha = labels.check_label_alpha(smoothing_alpha, "smoothing_alpha")
        self.correction_sigma = labels.check_sigma(correction_sigma, "correction_sigma")
        self.smoothing_sigma = labels.check_sigma(smoothing_sigma, "smoothing_sigma")
        self.scale = check_real(scale, "scale", 0, MAX_MAGNITUDE, closed=True)
        self._start_parameters()

    @by_id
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

    @by_id
    def correct(
        self,
        y_soft: Tensor,
        y_true: Tensor,
        mask: Tensor,
        edge_index: GraphLike,
        edge_weight: Tensor | None = None,
    ) -> Tensor:
        """Add the spread errors to the predictions."""
        y_soft, truth, known = labels.check_predictions(y_soft, y_true, mask)
        error = torch.where(known, truth - y_soft, 0)
        if not self.autoscale:
            return y_soft + self.scale * self._spread_fixed(error, known, edge_index, edge_weight)
        smoothing = labels.label_smoothing(self.correction_alpha, None, self.correction_sigma)
        spread = self._spread(error, edge_index, edge_weight, smoothing)
        return y_soft + labels.autoscaled(spread, error, known)

    @by_id
    def smooth(
        self,
        y_soft: Tensor,
        y_true: Tensor,
        mask: Tensor,
        edge_index: GraphLike,
        edge_weight: Tensor | None = None,
    ) -> Tensor:
        """Propagate the predictions with the labels put in."""
        y_soft, truth, known = labels.check_predictions(y_soft, y_true, mask)
        smoothing = labels.label_smoothing(self.smoothing_alpha, None, self.smoothing_sigma)
        return self._spread(torch.where(known, truth, y_soft), edge_index, edge_weight, smoothing)

    def _spread(
        self, x: Tensor, edge_index: GraphLike, edge_weight: Any, smoothing: Smoothing
    ) -> Tensor:
        if not labels.spreads(smoothing):
            return x
        return self._propagate(x, edge_index, edge_weight, smoothing)

    @torch.compiler.disable
    def _spread_fixed(
        self, error: Tensor, known: Tensor, edge_index: GraphLike, edge_weight: Any
    ) -> Tensor:
        if self.explain:
            raise ValueError("'autoscale' is False, which takes no edge mask. Set it to True.")
        if not isinstance(edge_index, Graph):
            edge_index, edge_weight, _ = as_edges(edge_index, edge_weight, len(error))
        if torch.is_grad_enabled():
            refuse_learned_weights(edge_weight, "the graph under autoscale=False", "set it to True")
        graph = snapshot(edge_index, edge_weight, len(error), self.directed, self._slot())
        return labels.spread_fixed_errors(
            error, known, graph, self.correction_alpha, self.correction_sigma, self._options()
        )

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
