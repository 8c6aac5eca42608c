"""The results of `select_alpha`, `classify` and `regress`. Users' files name this module."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ._checks.options import check_real
from ._runtime.notebook import html_view

# A gain counts as real from this many standard errors on, and as none if it is surely below this.
_SURE = 2.0
_NEGLIGIBLE_GAIN = 0.02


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

    def _repr_html_(self) -> str:
        facts = {"alpha": self.alpha, self.scoring: float(self.scores.max())}
        return html_view("AlphaSelection", facts, candidates=self.candidates, scores=self.scores)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Judged:
    """What a baseline expects to score, and how it says so."""

    score: float
    stderr: float
    baselines: dict[str, float]
    gain_stderr: float
    parts: dict[str, float]
    scoring: str
    evidence: str
    num_scored: int
    num_unreached: int

    def _verdict(self, constant: str) -> str:
        """Say whether the graph helped, against the best baseline that does without it."""
        if math.isnan(self.score):
            return "There are too few labels to tell whether the graph helped."
        plain = self.baselines["constant"]
        best = max(plain, self.baselines.get("features", plain))
        rival = constant if best == plain else "the features alone"
        gain = self.score - best
        margin = _SURE * self.gain_stderr
        if gain > margin:
            answer = "The graph helped"
        elif gain + margin < _NEGLIGIBLE_GAIN or gain < -self.gain_stderr:
            answer = "The graph did not help"
        else:
            answer = "The labels cannot tell whether the graph helped"
        return f"{answer}: {gain:+.3f} ± {margin:.3f} against {rival}."

    def _facts(self, constant: str) -> dict[str, str]:
        facts = {f"expected {self.scoring}": "unknown, as no label could be scored"}
        if not math.isnan(self.score):
            facts[f"expected {self.scoring}"] = (
                f"{self.score:.3f} ± {_SURE * self.stderr:.3f}, "
                f"from {self.num_scored:,} labels ({self.evidence})"
            )
            titles = {"constant": constant, "features": "features alone", "labels": "labels alone"}
            facts |= {titles[name]: f"{score:.3f}" for name, score in self.baselines.items()}
        return facts | {"nodes that no label reached": f"{self.num_unreached:,}"}

    def _text(self, title: str, constant: str) -> str:
        facts = self._facts(constant)
        width = max(map(len, facts))
        lines = (f"  {name:{width}}  {value}" for name, value in facts.items())
        return "\n".join([title, *lines, self._verdict(constant)])

    def _html(self, title: str, constant: str, **arrays: Any) -> str:
        facts = self._facts(constant) | {"verdict": self._verdict(constant)}
        return html_view(title, facts, **arrays)


@dataclass(frozen=True, eq=False, repr=False)
class Classification(_Judged):
    """The classes that `classify` found, what it expects to score, and the evidence for that.

    Printing it gives the verdict, in which ± is two standard errors.

    Attributes:
        classes: Each node's class, of shape `[N]`. Without `x` it is -1 where no label reaches.
            With several labels a node it is a boolean `[N, C]`.
        proba: Calibrated chances, `[N, C]`. Rows sum to one, unless a node has several labels.
        names: What each column of `proba` stands for: the categories or the columns of `y`, or
            else 0, 1, 2 and so on.
        score: The `scoring` to expect on nodes like the labelled ones, from predictions that
            never saw a node's own label. It is NaN if no label could be scored.
        stderr: Its standard error.
        baselines: The same score for the `"constant"` guess, for the `"labels"` with the graph,
            and with `x` for the `"features"` without the graph.
        gain_stderr: The standard error of the lead over the best baseline without the graph.
        parts: Each part's share of the weight, by its name.
        scoring: The name of the score.
        evidence: What was scored: `"leave-one-out"`, `"val_mask"`, both, or `"prior"` for nothing.
        num_scored: The number of labelled nodes that the scores rest on.
        num_unreached: The number of nodes that no path joins to a label in `mask`.
        options: The arguments with which `RSFLabelPropagation` gives these classes again. This
            and the next two are empty with `x`, or with several labels a node.
        candidates: The `alpha`, `sigma` and `balance` of each setting that was scored.
        scores: The score of each. Higher is better.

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
    names: list[Any]
    options: dict[str, Any]
    candidates: list[dict[str, Any]]
    scores: Tensor

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "score" not in state:
            # Format 3 has no baselines, and knows the score of its choice only as a candidate's.
            scored = zip(state["candidates"], state["scores"].tolist(), strict=True)
            own = (score for each, score in scored if each.items() <= state["options"].items())
            state = state | {
                "names": list(range(state["proba"].shape[1])),
                "score": next(own, math.nan),
                "stderr": math.nan,
                "baselines": {},
                "gain_stderr": math.nan,
                "parts": {"propagated labels": 1.0},
                "num_unreached": int((state["classes"] < 0).sum()),
            }
        vars(self).update(state)

    def _title(self) -> str:
        chosen = (name for name in ("alpha", "sigma", "balance") if name in self.options)
        setting = ", ".join(f"{name}={self.options[name]}" for name in chosen)
        if self.baselines:
            what = "labels" if self.classes.ndim == 2 else "classes"
            title = f"Classification of {len(self.classes):,} nodes, with {len(self.names)} {what}"
            return f"{title} ({setting})" if setting else title
        reason = "the prior alone, as there are too few labels to score"
        if self.candidates:
            reason = (
                f"{self.scoring} {self.score:.3f} on {self.num_scored} labels ({self.evidence}), "
                f"where {len(self.candidates)} candidates score {self.scores.min():.3f} to "
                f"{self.scores.max():.3f}"
            )
        return f"Classification({len(self.classes)} nodes, {setting}; chosen by {reason})"

    def _constant(self) -> str:
        return "a constant guess" if self.classes.ndim == 2 else "the commonest class"

    def __repr__(self) -> str:
        return self._text(self._title(), self._constant()) if self.baselines else self._title()

    def _repr_html_(self) -> str | None:
        if not self.baselines:
            return None
        return self._html(self._title(), self._constant(), classes=self.classes, proba=self.proba)


@dataclass(frozen=True, eq=False, repr=False)
class Regression(_Judged):
    """The values that `regress` found, how far off they may be, and the evidence for that.

    Printing it gives the verdict, in which ± is two standard errors.

    Attributes:
        values: Each node's values, in the shape of `y`. A labelled node's come from the others.
        score: The R² to expect on nodes like the labelled ones, as a mean over the targets.
        stderr: Its standard error.
        baselines: The same score for the `"constant"` mean, for the `"labels"` with the graph,
            and with `x` for the `"features"` without the graph.
        gain_stderr: The standard error of the lead over the best baseline without the graph.
        parts: Each part's share of the weight, by its name.
        scoring: The name of the score.
        evidence: What was scored: `"leave-one-out"`, alone or with `"val_mask"`.
        num_scored: The number of labelled nodes that the scores rest on.
        num_unreached: The number of nodes that no path joins to a label in `mask`.
        errors: For each target, the sizes of its errors at the labelled nodes, in rising order.

    Examples:
        >>> import torch, tg_rsf
        >>> from torch_geometric.utils import grid
        >>> edge_index, pos = grid(20, 20)
        >>> result = tg_rsf.regress(pos[:, 0], edge_index, torch.arange(400) % 3 == 0, seed=0)
        >>> low, high = result.interval(0.9)
        >>> result.score > 0.9, bool((low < high).all())
        (True, True)
    """

    values: Tensor
    errors: list[Tensor]

    def interval(self, coverage: float = 0.9) -> tuple[Tensor, Tensor]:
        """Return bounds that hold the true value at this share of nodes like the labelled ones.

        They are conformal: as wide at every node, by a quantile of the `errors`. With fewer than
        coverage / (1 - coverage) labels nothing can be promised, and they are infinite.

        Args:
            coverage: The share, between 0 and 1. The default is 0.9.
        """
        share = check_real(coverage, "coverage", 0, 1)
        widths = []
        for errors in self.errors:
            # Rounding must not push a product such as 0.9 × 10 up to the next rank.
            rank = max(math.ceil(share * (len(errors) + 1) - 1e-9), 1)
            widths.append(float(errors[rank - 1]) if rank <= len(errors) else math.inf)
        width: Any = widths if self.values.ndim == 2 else widths[0]
        if isinstance(self.values, Tensor):
            width = self.values.new_tensor(width)
        return self.values - width, self.values + width

    def _title(self) -> str:
        targets = f", with {len(self.errors)} targets" if len(self.errors) > 1 else ""
        return f"Regression on {len(self.values):,} nodes{targets}"

    def __repr__(self) -> str:
        return self._text(self._title(), "the mean")

    def _repr_html_(self) -> str:
        return self._html(self._title(), "the mean", values=self.values)


torch.serialization.add_safe_globals([AlphaSelection, Classification, Regression])
