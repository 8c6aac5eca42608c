"""The converged counterpart of LabelPropagation."""

from typing import Any

import torch
from torch import Tensor

from .._by_id import by_id
from .._checks.options import check_real
from .._graph import GraphLike
from .._jobs import labels
from .._label_accuracy import AlphaSelection
from .._runtime.docstrings import shares_arguments
from .._torch.options import without_iterations
from ._layer import Layer


@shares_arguments(labels.label_propagation)
class RSFLabelPropagation(labels.LabelOptions, Layer):
    """Propagate labels to convergence: the limit of PyG's `LabelPropagation`, without its clamp.

    The scores are (1 - α) (I - α D^-σ W D^(σ-1))⁻¹ Y, for the weights W with no added loops, their
    degrees D, and the known labels Y. Weights are normalised too, where PyG uses them as they are.
    An isolated node scores (1 - α) y.

    Seeds and the cache work as in `RSFPropagate`. The default takes twice the steps of
    `tg_rsf.smooth`, as small scores decide classes too. For the same reason a `tol` above 10⁻⁴
    counts as 10⁻⁴. Rows that are faint, far from the labels or behind light edges, are then checked
    one by one, and solved anew where they are wrong.

    Args:
        cached: Keep the prepared graph for as long as the edges and weights stay the same.

    Examples:
        >>> import torch
        >>> from tg_rsf.nn import RSFLabelPropagation
        >>> path = torch.tensor([[0, 1, 2], [1, 2, 3]])
        >>> y = torch.tensor([0, -1, -1, 1, -1])
        >>> RSFLabelPropagation(alpha=0.5, directed=False).predict(y, path)
        tensor([ 0,  0,  1,  1, -1])
    """

    @without_iterations("num_layers")
    def __init__(
        self,
        *,
        alpha: float | None = None,
        mu: float | None = None,
        sigma: float = 0.5,
        num_classes: int | None = None,
        leave_one_out: bool = False,
        keep_labels: bool = False,
        balance: bool = False,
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
        self._set_labelling(alpha, mu, sigma, num_classes)
        self._set_variant(leave_one_out, keep_labels, balance)
        self._start_parameters()

    @by_id
    def forward(
        self,
        y: Tensor,
        edge_index: GraphLike,
        mask: Tensor | None = None,
        edge_weight: Tensor | None = None,
        *,
        num_nodes: int | None = None,
    ) -> Tensor:
        """Return the scores, of shape `[N, num_classes]`."""
        explained = self._propagate if self.explain else None
        return self._scores(y, edge_index, mask, edge_weight, num_nodes, explained)

    @by_id
    @torch.no_grad()
    def predict(
        self,
        y: Tensor,
        edge_index: GraphLike,
        mask: Tensor | None = None,
        edge_weight: Tensor | None = None,
        *,
        num_nodes: int | None = None,
    ) -> Tensor:
        """Return each node's class, or -1 where no path leads to it from a label.

        Unless `num_classes` is given, it refuses labels that are all of one class.
        """
        return self._classifier(y, edge_index, mask, edge_weight, num_nodes).predict()

    @by_id
    @torch.no_grad()
    def predict_proba(
        self,
        y: Tensor,
        edge_index: GraphLike,
        mask: Tensor | None = None,
        edge_weight: Tensor | None = None,
        *,
        num_nodes: int | None = None,
    ) -> Tensor:
        """Return the scores behind `predict`, as rows `[N, num_classes]` that sum to one.

        No entry is negative. A node that no label reaches gets the classes' shares among the
        labels. They are even under `balance`, and for a labelled node under `leave_one_out`. The
        rows are not calibrated, and have no gradient.

        Examples:
            >>> import torch
            >>> from tg_rsf.nn import RSFLabelPropagation
            >>> path, y = torch.tensor([[0, 1, 2, 3], [1, 2, 3, 4]]), [0, -1, -1, -1, 1, -1]
            >>> RSFLabelPropagation(keep_labels=True, directed=False).predict_proba(y, path)[:, 1]
            tensor([0.0000, 0.2500, 0.5000, 0.7500, 1.0000, 0.5000])
        """
        return self._classifier(y, edge_index, mask, edge_weight, num_nodes).predict_proba()

    @by_id
    @torch.no_grad()
    def uncertain(
        self,
        y: Tensor,
        edge_index: GraphLike,
        mask: Tensor | None = None,
        edge_weight: Tensor | None = None,
        *,
        num_nodes: int | None = None,
        confidence: float = 0.99,
    ) -> Tensor:
        """Return a mask of the nodes whose class is within the sampling noise.

        These are the nodes whose class more forests, or the exact scores, might change. It says
        nothing of whether the exact class is the true one. Ties count, as do nodes whose scores
        vanish; nodes that no label reaches do not. In `eval()`, or with a `seed`, it judges the
        very forests that `predict` uses.

        Args:
            confidence: The level of the one-sided t-test that the best score must pass against
                each other one. Under `tol`, the solver's remaining error decides instead.

        Examples:
            >>> import torch
            >>> from tg_rsf.nn import RSFLabelPropagation
            >>> path = torch.tensor([[0, 1, 2, 3], [1, 2, 3, 4]])
            >>> y = torch.tensor([0, -1, -1, -1, 1])
            >>> RSFLabelPropagation(num_forests=32, directed=False, seed=0).uncertain(y, path)
            tensor([False, False,  True, False, False])
        """
        level = check_real(confidence, "confidence", 0.5, 1)
        classifier = self._classifier(y, edge_index, mask, edge_weight, num_nodes)
        return labels.uncertain_nodes(classifier, level)

    @by_id
    @torch.no_grad()
    def select_alpha(
        self,
        y: Tensor,
        edge_index: GraphLike,
        mask: Tensor | None = None,
        edge_weight: Tensor | None = None,
        *,
        val_mask: Tensor | None = None,
        candidates: Any = None,
        scoring: labels.Scoring = "accuracy",
    ) -> AlphaSelection:
        """Choose the alpha with which the labels of `mask` best predict each other, or others.

        The graph is prepared once, and all candidates share one seed and the layer's other
        options. The layer keeps its own alpha.

        Args:
            val_mask: The nodes to score on, as booleans or ids, and none of them in `mask`; `y`
                then needs a row for every node. By default each labelled node is predicted from
                all the others, by leave-one-out, which spends no labels on validation. A node
                that no label reaches is wrong for the two accuracies, and otherwise counts with
                its row of `predict_proba`. One without a label does not count.
            candidates: The values to try. The default is ten, from 0.1 to 0.995.
            scoring: What to maximise, by scikit-learn's names: `"accuracy"`, the default;
                `"balanced_accuracy"`, the mean recall of the classes; `"roc_auc"`, the mean AUC of
                each class against the rest; or `"neg_log_loss"`. Or a function that takes the
                scored nodes' classes `[M]` and their rows of `predict_proba` `[M, num_classes]`,
                as tensors on the CPU, and returns a number for which higher is better.

        Returns:
            The choice as `.alpha`, and the curve as `.candidates` and `.scores`.

        Warns:
            UserWarning: If all candidates tie, or the choice is at an end of the range.

        Examples:
            >>> from torch_geometric.datasets import KarateClub
            >>> from tg_rsf.nn import RSFLabelPropagation
            >>> data, layer = KarateClub()[0], RSFLabelPropagation(seed=0)
            >>> layer.select_alpha(data.y, data.edge_index, scoring="neg_log_loss").alpha
            0.1
        """
        if self.keep_labels:
            raise ValueError(
                "'keep_labels' is True, and the harmonic classifier has no alpha to choose. "
                "Call select_alpha on a layer without it."
            )
        classifier = self._classifier(y, edge_index, mask, edge_weight, None, val_mask is None)
        return labels.select_alpha(classifier, y, val_mask, candidates, scoring)

    def __repr__(self) -> str:
        return self._describe(alpha=None, mu=None, sigma=0.5, num_classes=None, cached=False)
