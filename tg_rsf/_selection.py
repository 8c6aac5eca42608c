"""The result of `select_q`. Users' files name this module, so the class stays here."""

from dataclasses import dataclass

import torch
from torch import Tensor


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


torch.serialization.add_safe_globals([QSelection])
