"""The options that the functions, the layer and the transform for labels share."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..._checks.options import check_flag
from ..._graph import snapshot
from ..._runtime.caller import warn
from ..._torch.attributes import SamplingOptions
from ..._torch.smoothing import Smoothing
from .checks import check_num_classes
from .classes import Classifier
from .matrix import known_entries, seed_scores
from .scores import PLAIN, Variant, label_scores, label_smoothing


class LabelOptions(SamplingOptions):
    """Keeps the options of label propagation as plain attributes, and checks them."""

    _local = True
    # Objects that were pickled before these options existed find their defaults here.
    leave_one_out = keep_labels = balance = False

    def _set_labelling(self, alpha: Any, mu: Any, sigma: float, num_classes: int | None) -> None:
        label_smoothing(alpha, mu, sigma)
        self.alpha = 0.9 if alpha is None and mu is None else alpha
        self.mu, self.sigma, self.num_classes = mu, sigma, check_num_classes(num_classes)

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
        return Variant(find_known(), *flags) if any(flags) else PLAIN

    def _scores(
        self, y: Any, edge_index: Any, mask: Any, weight: Any, size: Any, explained: Any = None
    ) -> Tensor:
        seeds = seed_scores(y, edge_index, mask, size, self.num_classes)
        variant = self._variant(lambda: known_entries(y, mask, seeds.size(0)))
        smoothing, options = self._smoothing(), self._options()
        return label_scores(seeds, edge_index, weight, smoothing, options, variant, explained)

    def _classifier(
        self, y: Any, edge_index: Any, mask: Any, weight: Any, size: Any, leave_out: bool = False
    ) -> Classifier:
        seeds, options = seed_scores(y, edge_index, mask, size, self.num_classes), self._options()
        graph = snapshot(edge_index, weight, len(seeds), self.directed, options.slot)
        variant = self._variant(lambda: known_entries(y, mask, len(seeds)), leave_out)
        return Classifier(seeds, graph, self._smoothing(), options, variant)

    def _describe(self, **defaults: Any) -> str:
        return super()._describe(**defaults, leave_one_out=False, keep_labels=False, balance=False)
