"""Curves: the error of `smooth`, what a selection tried, and the parts of a baseline."""

import timeit
from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter
from torch import Tensor

from .._by_id import by_id
from .._checks.options import check_num_forests
from .._checks.tensors import as_features, to_array
from .._graph import GraphLike, snapshot
from .._jobs.smoothing import exact, smooth
from .._label_accuracy import AlphaSelection, Classification, Regression
from .._runtime.docstrings import shares_arguments
from .._selection import QSelection
from ._canvas import axes_or_current

_SHARED_WITH_EXACT = ("q", "alpha", "add_self_loops", "progress")
_TIMED_RUNS = 3


@shares_arguments(smooth)
@by_id
@torch.no_grad()
def error(
    x: Tensor,
    edge_index: GraphLike,
    edge_weight: Tensor | None = None,
    *,
    num_forests: Iterable[int] = (1, 2, 4, 8, 16, 32, 64),
    against: str = "forests",
    label: str | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Run `tg_rsf.smooth` with several numbers of forests, and draw its error on log axes.

    The error is the norm of the difference from `tg_rsf.exact`, over the norm of that result, with
    all columns together. To compare options, call it again on the same axes.

    Args:
        num_forests: The numbers of forests to try.
        against: `"forests"`, or `"time"` for the fastest of three calls on the prepared graph.
        label: The curve's name in the legend.
        ax: Where to draw. By default, the current axes.
        **options: Passed on to `tg_rsf.smooth`, as are the first three arguments.

    Returns:
        The axes that it drew on.

    Examples:
        >>> import torch, tg_rsf.plot
        >>> from matplotlib.figure import Figure
        >>> from torch_geometric.utils import grid
        >>> x, edge_index, ax = torch.randn(400), grid(20, 20)[0], Figure().gca()
        >>> ax = tg_rsf.plot.error(x, edge_index, q=1.0, steps=0, label="forests alone", ax=ax)
        >>> ax = tg_rsf.plot.error(x, edge_index, q=1.0, label="default", ax=ax)
    """
    if against not in ("forests", "time"):
        raise ValueError(f"'against' is {against!r}. Pass 'forests' or 'time'.")
    listed = num_forests if isinstance(num_forests, Iterable) else ()
    counts = sorted(check_num_forests(count) for count in listed)
    if not counts:
        raise ValueError(f"'num_forests' is {num_forests!r}. Pass a list, such as [1, 4, 16].")
    x = as_features(x)
    graph = snapshot(edge_index, edge_weight, len(x), options.pop("directed", None))
    shared = {name: options[name] for name in _SHARED_WITH_EXACT if name in options}
    truth = exact(x.double(), graph, **shared)
    if not truth.any():
        raise ValueError("'x' smooths to zero, so there is no relative error. Pass another signal.")

    errors, seconds = [], []
    for count in counts:
        job = partial(smooth, x, graph, num_forests=count, **options)
        errors.append(float((job() - truth).norm() / truth.norm()))
        if against == "time":
            seconds.append(min(timeit.repeat(job, repeat=_TIMED_RUNS, number=1)))

    ax = axes_or_current(ax)
    ax.plot(seconds if against == "time" else counts, errors, marker="o", label=label)
    ax.set(xscale="log", xlabel="seconds" if against == "time" else "forests")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)) if against == "time" else LogLocator(base=2))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set(yscale="log" if any(errors) else ax.get_yscale(), ylabel="relative error")
    if label is not None:
        ax.legend()
    return ax


def selection(
    result: QSelection | AlphaSelection | Classification | Regression, *, ax: Axes | None = None
) -> Axes:
    """Draw what a result chose from: the score of each q or alpha, or the weights of its parts.

    A baseline with features, values or several labels a node has a bar for each part. `classify`
    without features has a curve for each `sigma` and `balance`, and a ring round the choice. That
    need not be the highest point, as the prior has a say.

    Args:
        result: What `tg_rsf.select_q`, `tg_rsf.classify`, `tg_rsf.regress` or
            `RSFLabelPropagation.select_alpha` returned.
        ax: Where to draw. By default, the current axes.

    Returns:
        The axes that it drew on.

    Examples:
        >>> import torch, tg_rsf.plot
        >>> from matplotlib.figure import Figure
        >>> from torch_geometric.utils import grid
        >>> edge_index, pos = grid(20, 20)
        >>> noisy = (pos[:, 0] / 3).sin() + 0.3 * torch.randn(400)
        >>> choice = tg_rsf.select_q(noisy, edge_index, noise_std=0.3)
        >>> ax = tg_rsf.plot.selection(choice, ax=Figure().gca())
    """
    if not isinstance(result, QSelection | AlphaSelection | Classification | Regression):
        raise TypeError(
            f"'result' is a {type(result).__name__}. Pass that of tg_rsf.select_q, "
            "tg_rsf.classify, tg_rsf.regress or RSFLabelPropagation.select_alpha."
        )
    ax = axes_or_current(ax)
    if isinstance(result, Classification) and result.candidates:
        return _candidates(result, ax)
    if isinstance(result, Classification | Regression):
        return _parts(result, ax)
    (curve,) = ax.plot(to_array(result.candidates), to_array(result.scores), marker=".")
    if isinstance(result, QSelection):
        name, choice = "q", result.q
        ax.set(xscale="log", ylabel=result.criterion.upper())
    else:
        name, choice = "alpha", result.alpha
        _label_alphas(ax, result.scoring, has_zero=not result.candidates[0] > 0)
    ax.axvline(choice, color=curve.get_color(), linestyle="--", label=f"{name} = {choice:.3g}")
    ax.set(xlabel=name)
    ax.legend()
    return ax


def _label_alphas(ax: Axes, scoring: str, has_zero: bool = False) -> None:
    # The candidates crowd towards 1, and a logit axis has no place for 0.
    ax.set(xscale="linear" if has_zero else "logit", xlabel="alpha", ylabel=scoring)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())


def _parts(result: Classification | Regression, ax: Axes) -> Axes:
    shares = sorted(result.parts.items(), key=lambda part: part[1])
    ax.bar_label(ax.barh(*zip(*shares, strict=True)), fmt="{:.0%}", padding=2)
    ax.set(xlabel="share of the weight", xlim=(0, 1.15 * (shares[-1][1] or 1)))
    return ax


def _candidates(result: Classification, ax: Axes) -> Axes:
    curves: dict[str, dict[float, float]] = {}
    for candidate, score in zip(result.candidates, result.scores.tolist(), strict=True):
        curves.setdefault(_curve_name(candidate), {})[candidate["alpha"]] = score
    for name, points in curves.items():
        ax.plot(list(points), list(points.values()), marker=".", label=name)
    alpha, name = result.options["alpha"], _curve_name(result.options)
    ring: dict[str, Any] = {"markersize": 12, "fillstyle": "none", "color": "black"}
    ax.plot(alpha, curves[name][alpha], "o", label=f"chosen by {result.evidence}", **ring)
    _label_alphas(ax, result.scoring)
    ax.set_xticks(sorted({candidate["alpha"] for candidate in result.candidates}))
    ax.legend()
    return ax


def _curve_name(options: dict[str, Any]) -> str:
    return f"sigma={options['sigma']:g}, balance={options['balance']}"
