"""Propagate the training labels once, as features or as a baseline."""

from typing import Any

from .._jobs.labels import LabelOptions, label_scores
from .._runtime.docstrings import shares_arguments
from .._torch.options import without_iterations
from ..nn import RSFLabelPropagation as LabelLayer
from ._propagate import RSFPropagate
from ._transform import DEFAULT_WEIGHT, EdgeTypes, Transform, check_name, open_view


@shares_arguments(LabelLayer, RSFPropagate)
class RSFLabelPropagation(LabelOptions, Transform):
    """Store the scores of `tg_rsf.nn.RSFLabelPropagation`, of shape `[N, num_classes]`.

    They estimate D^(1-σ) K D^(σ-1) Y, with K = (Q + L)⁻¹ Q, Q = (1 - α) / α D, and the known
    labels as the one-hot rows of Y. A labelled node's scores come from the other labels alone, so
    that they can be features for training. Across several node types, the labels of each type that
    has both `attr` and `mask` are used, as one set of classes, and every type gets scores.

    Args:
        alpha: As in PyG, one minus the teleport probability. The default is 0.9.
        mu: The weight of the labels beside smoothness, 2 (1 - α) / α, in place of `alpha`.
        leave_one_out: Keep each node's own label out of its scores. That is the default, except
            with `keep_labels`. A `tol` then takes a solve for each label. Where labels times nodes
            and edges pass 500 million, the default holds it for the other nodes only, and
            estimates the labelled rows; pass True to solve for those too.
        attr: The attribute with the labels. The default is `"y"`.
        mask: The attribute that says whose labels to use, by default `"train_mask"`. `None` uses
            all that are known.
        out: The attribute to write. The default is `"y_soft"`.

    Examples:
        >>> from torch_geometric.datasets import KarateClub
        >>> from tg_rsf.transforms import RSFLabelPropagation
        >>> KarateClub(transform=RSFLabelPropagation(alpha=0.9))[0].y_soft.shape
        torch.Size([34, 4])
    """

    # Transforms that were pickled before leaving labels out was the default find this here.
    _leaves_out_unasked = False

    @without_iterations("num_layers")
    def __init__(
        self,
        *,
        alpha: float | None = None,
        mu: float | None = None,
        sigma: float = 0.5,
        num_classes: int | None = None,
        leave_one_out: bool | None = None,
        keep_labels: bool = False,
        balance: bool = False,
        attr: str = "y",
        mask: str | None = "train_mask",
        out: str = "y_soft",
        edge_weight: str | None = DEFAULT_WEIGHT,
        edge_type: EdgeTypes | None = None,
        num_forests: int | None = None,
        steps: int | None = None,
        estimator: str | None = None,
        tol: float | None = None,
        directed: bool | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> None:
        super().__init__(edge_weight, edge_type)
        self._set_options(num_forests, steps, estimator, tol, directed, seed, progress)
        self._set_labelling(alpha, mu, sigma, num_classes)
        self._leaves_out_unasked = leave_one_out is None
        leave_one_out = not keep_labels if leave_one_out is None else leave_one_out
        self._set_variant(leave_one_out, keep_labels, balance)
        self.attr = check_name(attr, "attr")
        self.out = check_name(out, "out")
        self.mask = check_name(mask, "mask", optional=True)

    def forward(self, data: Any) -> Any:
        """Add the scores to `data`, which PyG has copied."""
        with open_view(self, data, self.attr, self.mask) as view:
            seeds = view.seed_scores(self.attr, self.mask, self.num_classes)
            variant = self._variant(lambda: view.known_entries(self.attr, self.mask, seeds))
            if self._leaves_out_unasked:
                variant = variant._replace(effort="affordable")
            method = self._smoothing(), self._options_on(view), variant
            scores = label_scores(seeds, view.edge_index, view.edge_weight, *method)
            view.write(self.out, scores.values)
        return data

    def __repr__(self) -> str:
        return self._describe(
            alpha=None,
            mu=None,
            sigma=0.5,
            num_classes=None,
            attr="y",
            mask="train_mask",
            out="y_soft",
        )
