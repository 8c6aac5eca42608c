"""The result of `select_alpha`. Users' files name this module, so the class stays here."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False, repr=False)
class AlphaSelection:
    """The choice of `RSFLabelPropagation.select_alpha`, and the curve behind it.

    Attributes:
        alpha: The candidate with the highest score, or the middle one of several.
        candidates: The values of alpha that were tried, in rising order.
        scores: The score at each. Higher is better.
        scoring: The name of the score.
    """

    alpha: float
    candidates: Tensor
    scores: Tensor
    scoring: str = "accuracy"

    def __repr__(self) -> str:
        return (
            f"AlphaSelection(alpha={self.alpha:.4g}, {self.scoring}={self.scores.max():.3f}, "
            f"{len(self.candidates)} candidates from {self.candidates[0]:.4g} to "
            f"{self.candidates[-1]:.4g})"
        )


torch.serialization.add_safe_globals([AlphaSelection])
