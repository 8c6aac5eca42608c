"""The result of `select_q`. Users' files name this module, so the class stays here."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ._runtime.notebook import html_view


@dataclass(frozen=True, eq=False, repr=False)
class QSelection:
    """The choice of `select_q`, and the curve behind it.

    Attributes:
        q: The candidate with the lowest score.
        candidates: The values of q that were tried, in rising order.
        scores: The criterion at each, as a mean over the entries of `x`.
        criterion: `"sure"`, which estimates the squared error against the clean signal, or
            `"gcv"`, which estimates that error plus the noise's variance.
        noise_std: The noise's size that `"sure"` assumed, given or measured, or else `None`.
    """

    q: float
    candidates: Tensor
    scores: Tensor
    criterion: str
    noise_std: float | None = None

    def __repr__(self) -> str:
        return (
            f"QSelection(q={self.q:.4g}, criterion={self.criterion!r}, {len(self.candidates)} "
            f"candidates from {self.candidates[0]:.3g} to {self.candidates[-1]:.3g})"
        )

    def _repr_html_(self) -> str:
        lowest, highest = self.candidates[[0, -1]].tolist()
        facts = {
            "q": self.q,
            self.criterion.upper(): self.scores.min().item(),
            "noise_std": "not assumed" if self.noise_std is None else self.noise_std,
            "candidates": f"{len(self.candidates)}, from {lowest:.3g} to {highest:.3g}",
        }
        return html_view("QSelection", facts)


torch.serialization.add_safe_globals([QSelection])
