"""Label propagation as a function, and the options that it shares with the layer and transform."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..._checks.options import check_flag
from ..._graph import GraphLike, snapshot
from ..._runtime.caller import warn
from ..._runtime.docstrings import shares_arguments
from ..._torch.options import SamplingOptions, Smoothing
from ..smoothing import smooth
from .classifier import Classifier
from .scores import PLAIN, Variant, label_scores, label_smoothing
from .seeds import check_num_classes, check_several_classes, known_entries, seed_scores


class LabelOptions(SamplingOptions):
    """Keeps the options of label propagation as plain attributes, and checks them."""

    _local = True
    # Objects that were pickled before these options existed find their defaults here.
    leave_one_out = keep_labels = balance = False

    def _set_labelling(self, alpha: Any, mu: Any, sigma: float, num_classes: int | None) -> None:
        label_smoothing(alpha, mu, sigma)
        self.alpha = 0.9 if alpha is None and mu is None else alpha
        self.mu = mu
        self.sigma = sigma
        self.num_classes = check_num_classes(num_classes)

    def _set_variant(self, leave_one_out: bool, keep_labels: bool, balance: bool) -> None:
        self.leave_one_out = check_flag(leave_one_out, "leave_one_out")
        self.keep_labels = check_flag(keep_labels, "keep_labels")
        self.balance = check_flag(balance, "balance")
        if self.leave_one_out and self.keep_labels:
            raise ValueError(
                "Both 'leave_one_out' and 'keep_labels' are True, but a node cannot both ignore "
                "its label and keep it. Pass one."
            )
        if self.keep_labels and (self.alpha != 0.9 or self.sigma != 0.5):
            warn("'alpha', 'mu' and 'sigma' have no effect with keep_labels=True. Leave them out.")

    def _smoothing(self) -> Smoothing:
        return label_smoothing(self.alpha, self.mu, self.sigma)

    def _variant(self, find_known: Callable[[], Tensor], leave_one_out: bool = False) -> Variant:
        """Collect the flags. `find_known` is called only if one is on, as it costs a pass."""
        flags = self.leave_one_out or leave_one_out, self.keep_labels, self.balance
        return Variant(find_known(), *flags, self.num_classes is not None) if any(flags) else PLAIN

    def _scores(
        self, y: Any, edge_index: Any, mask: Any, weight: Any, size: Any, explained: Any = None
    ) -> Tensor:
        seeds = seed_scores(y, edge_index, mask, size, self.num_classes)
        variant = self._variant(lambda: known_entries(y, mask, seeds.size(0)))
        method = self._smoothing(), self._options(), variant
        return label_scores(seeds, edge_index, weight, *method, explained).values

    def _classifier(
        self, y: Any, edge_index: Any, mask: Any, weight: Any, size: Any, leave_out: bool = False
    ) -> Classifier:
        seeds = seed_scores(y, edge_index, mask, size, self.num_classes)
        options = self._options()
        graph = snapshot(edge_index, weight, len(seeds), self.directed, options.slot)
        if self.num_classes is None:
            check_several_classes(y, seeds)
        variant = self._variant(lambda: known_entries(y, mask, len(seeds)), leave_out)
        return Classifier(seeds, graph, self._smoothing(), options, variant)

    def _describe(self, **defaults: Any) -> str:
        return super()._describe(**defaults, leave_one_out=False, keep_labels=False, balance=False)


@shares_arguments(smooth)
def label_propagation(
    y: Tensor,
    edge_index: GraphLike,
    mask: Tensor | None = None,
    edge_weight: Tensor | None = None,
    *,
    num_nodes: int | None = None,
    alpha: float | None = None,
    mu: float | None = None,
    sigma: float = 0.5,
    num_classes: int | None = None,
    leave_one_out: bool = False,
    keep_labels: bool = False,
    balance: bool = False,
    num_forests: int | None = None,
    steps: int | None = None,
    estimator: str | None = None,
    tol: float | None = None,
    directed: bool | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Tensor:
    """Propagate labels to convergence, as `tg_rsf.nn.RSFLabelPropagation` does.

    The scores are (1 - α) (I - α D^-σ W D^(σ-1))⁻¹ Y, for the weights W with no added loops, their
    degrees D, and the known labels Y. For classes, with the options chosen for you, see `classify`.

    Args:
        y: Classes of shape `[N]` or `[N, 1]`, or one-hot, soft or multi-label rows. -1 or NaN
            marks an unknown label. It may also hold the labels of the masked nodes only. One
            column of floats holds scores if any has a fraction, or if `num_classes` is 1. A
            pandas Categorical of names stands for its codes.
        edge_index: Sources and targets of shape `[2, E]`, a sparse matrix, or a `Graph`.
        mask: The nodes whose labels are used, as booleans or ids. By default, all.
        edge_weight: One non-negative weight for each edge.
        num_nodes: Needed only if neither `y`, `mask` nor the graph shows the last node.
        alpha: As in PyG, one minus the teleport probability. The default is 0.9; 0 gives Y.
        mu: The weight of the labels beside smoothness, 2 (1 - α) / α, in place of `alpha`.
        sigma: The normalisation, from 0 to 1. PyG's is ½, and 1 averages labels. On an undirected
            graph 0 gives PageRank; on a directed one it does not, as D holds the in-degrees.
        num_classes: The number of classes. By default, one more than the largest in `y`. A class
            that appears only outside the mask gets a column of zeros, and changes nothing else.
        leave_one_out: Remove the diagonal of that matrix, so that a node's scores do not depend on
            its own label, whatever the seed. They can then be features for training. They are
            unbiased, and by default within about 10% on the labelled rows. With `tol` it takes a
            solve for each labelled node. Where labels times nodes pass 4 million, their gradients
            are unbiased but noisy, by half their size or more. The default is False.
        keep_labels: Labelled nodes keep their labels, and each other node gets the weighted mean
            of its neighbours' scores: the harmonic classifier, which has no `alpha` or `sigma`. It
            is solved to 10⁻⁶, unless `num_forests` or `steps` asks for an estimate. The default
            is False.
        balance: Scale each class's column of Y to the same total, so that a rare class can win.
            That total is the number of labelled nodes over `num_classes`, or without it over one
            more than the largest labelled class, in the whole of a `Batch`. The default is False.

    Returns:
        The scores, of shape `[N, num_classes]`, in single precision at least. A row is zero only
        if no label reaches it. One that underflows has the smallest normal number in its class,
        and no gradient.

    Examples:
        >>> import torch, tg_rsf
        >>> y, path = torch.tensor([0, -1, -1, 1]), torch.tensor([[0, 1, 2], [1, 2, 3]])
        >>> tg_rsf.label_propagation(y, path, alpha=0.5, directed=False).argmax(dim=1)
        tensor([0, 0, 1, 1])
    """
    settings = LabelOptions()
    settings._set_options(num_forests, steps, estimator, tol, directed, seed, progress)
    settings._set_labelling(alpha, mu, sigma, num_classes)
    settings._set_variant(leave_one_out, keep_labels, balance)
    return settings._scores(y, edge_index, mask, edge_weight, num_nodes)
