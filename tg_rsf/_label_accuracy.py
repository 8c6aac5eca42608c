"""The results of `select_alpha` and `classify`. Users' files name this module, so they stay."""

from dataclasses import dataclass
from typing import Any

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


@dataclass(frozen=True, eq=False, repr=False)
class Classification:
    """The classes that `classify` found, the options that it chose, and the evidence for them.

    Attributes:
        classes: Each node's class, of shape `[N]`, or -1 where no label reaches.
        proba: Rows `[N, num_classes]` that sum to one, as `predict_proba` gives them. They are not
            calibrated: near `alpha=1` they are almost even.
        options: The arguments with which `RSFLabelPropagation` gives these classes again.
        candidates: The `alpha`, `sigma` and `balance` of each setting that was scored.
        scores: The score of each. Higher is better.
        scoring: The name of the score.
        evidence: `"val_mask"`, `"leave-one-out"`, or `"prior"` if no label could be scored.
        num_scored: The number of labelled nodes that the scores rest on.

    Examples:
        >>> import tg_rsf
        >>> from torch_geometric.datasets import KarateClub
        >>> data = KarateClub()[0]
        >>> result = tg_rsf.classify(data.y, data.edge_index, data.train_mask)
        >>> layer = tg_rsf.nn.RSFLabelPropagation(**result.options)
        >>> layer.predict(data.y, data.edge_index, data.train_mask).equal(result.classes)
        True
    """

    classes: Tensor
    proba: Tensor
    options: dict[str, Any]
    candidates: list[dict[str, Any]]
    scores: Tensor
    scoring: str
    evidence: str
    num_scored: int

    def __repr__(self) -> str:
        chosen = {name: self.options[name] for name in ("alpha", "sigma", "balance")}
        setting = ", ".join(f"{name}={value}" for name, value in chosen.items())
        reason = "the prior alone, as there are too few labels to score"
        if self.candidates:
            reason = (
                f"{self.scoring} {self.scores[self.candidates.index(chosen)]:.3f} on "
                f"{self.num_scored} labels ({self.evidence}), where {len(self.candidates)} "
                f"candidates score {self.scores.min():.3f} to {self.scores.max():.3f}"
            )
        return f"Classification({len(self.classes)} nodes, {setting}; chosen by {reason})"


torch.serialization.add_safe_globals([AlphaSelection, Classification])
