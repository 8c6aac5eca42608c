"""`classify` and `regress`: check the arguments, fit as one job, and build the result."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from ..._checks.edges import check_num_nodes
from ..._checks.nodes import as_mask
from ..._checks.tensors import to_array
from ..._graph import Graph, GraphLike, snapshot
from ..._label_accuracy import Classification, Regression
from ..._problem.topology import reached
from ..._runtime.arrays import Array
from ..._runtime.docstrings import shares_arguments
from ..._runtime.executor import Executor, run_job
from ..._torch.options import Options, check_options
from .. import labels
from ..labels import Scoring
from .features import WIDTH, open_features
from .fitting import Fit, calibrate, decisions, learn
from .learners import Kind
from .parts import NUM_STAGES, Sources
from .stack import Verdict
from .targets import (
    as_values,
    check_classes,
    has_several_labels,
    names_of,
    read_classes,
    read_labels,
    read_values,
)

T = TypeVar("T")
# The result's `options` hold these arguments too, where they were given.
_REPEATED = ("num_classes", "num_forests", "steps", "estimator", "tol", "directed", "seed")


@shares_arguments(labels.label_propagation)
@torch.compiler.disable
@torch.no_grad()
def classify(
    y: Tensor,
    edge_index: GraphLike,
    mask: Tensor | None = None,
    edge_weight: Tensor | None = None,
    *,
    x: Any = None,
    val_mask: Tensor | None = None,
    scoring: Scoring | None = None,
    num_nodes: int | None = None,
    num_classes: int | None = None,
    num_forests: int | None = None,
    steps: int | None = None,
    estimator: str | None = None,
    tol: float | None = None,
    directed: bool | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Classification:
    """Classify the nodes from the graph, some labels and any features, with nothing to tune.

    With `x` it fits simple models on the features, on their smoothed versions and on the labels,
    and learns from the labelled nodes how far to trust each. A labelled node gets the prediction
    from the others. Without `x` it propagates the labels, and chooses `alpha`, `sigma` and
    `balance` for that. Labels outside the two masks play no part, except that a class that appears
    only there gets a column of zeros.

    Args:
        y: Classes of shape `[N]` or `[N, 1]`, names of classes, or one-hot or soft rows. -1 or NaN
            marks an unknown label. It may also hold the labels of the masked nodes only. Rows of 0
            and 1, of which some have several ones, are several labels a node.
        mask: The nodes whose labels are used, as booleans or ids. It is needed if `y` has a label
            for every node.
        x: Features for every node: all that `precompute` takes, sparse ones included, or a frame
            with numbers, booleans, categories, times and missing values. They need no scaling.
        val_mask: More labelled nodes, none of them in `mask`; `y` then needs a row for every node.
            They guide the choices and are scored, but are neither propagated nor fitted.
        scoring: What to report, and without `x` to choose by, in scikit-learn's names:
            `"accuracy"`, the default; `"balanced_accuracy"`, the mean recall of the classes, under
            which rare ones are predicted more often; `"roc_auc"`, the mean AUC of each class
            against the rest; or `"neg_log_loss"`. Several labels a node have `"f1_micro"` too, as
            their default. Or a function that takes the scored nodes' classes and probabilities, as
            tensors on the CPU, and returns a mean over those nodes, for which higher is better.
        num_classes: The number of classes. By default, one more than the largest in `y`. It is
            needed if all labels are of one class.
        seed: Fixes the forests and all other chance. By default it is drawn from torch's generator.

    Returns:
        The `.classes`, their calibrated `.proba`, and the `.score` to expect. Printing it says
        whether the graph helped.

    Examples:
        >>> import tg_rsf
        >>> from torch_geometric.datasets import KarateClub
        >>> data = KarateClub()[0]
        >>> result = tg_rsf.classify(data.y, data.edge_index, data.train_mask, x=data.x)
        >>> result.classes.shape, result.proba.shape
        (torch.Size([34]), torch.Size([34, 4]))
    """
    settings = labels.LabelOptions()
    settings._set_options(num_forests, steps, estimator, tol, directed, seed, progress)
    if settings.seed is None and settings._options().estimator:
        # All candidates share their forests, and the options can then repeat the result.
        settings.seed = int(settings._options().seed_bits()) % 2**31
    stated = labels.check_num_classes(num_classes)
    count = stated or labels.count_masked_classes(y, edge_index, mask, val_mask, num_nodes)
    settings._set_labelling(None, None, 0.5, count)
    settings._set_variant(leave_one_out=False, keep_labels=False, balance=True)
    classifier = settings._classifier(y, edge_index, mask, edge_weight, num_nodes)
    seeds, graph = classifier.seeds, classifier.graph
    given = to_array(seeds)
    check_classes(given, has_mask=mask is not None)
    if count and not stated:
        labels.check_several_classes(y, seeds)
        settings.num_classes = max(count, labels.count_all_classes(y))

    kind: Kind = "labels" if has_several_labels(given) else "classes"
    usual = "f1_micro" if kind == "labels" else "accuracy"
    scoring = usual if scoring is None else scoring
    name = usual if isinstance(scoring, str) and scoring == usual else labels.check_scoring(scoring)
    if kind == "classes" and x is None:
        fit, classes, fields = _propagate(classifier, y, val_mask, scoring)
        repeated = {key: getattr(settings, key) for key in _REPEATED}
        fields["options"] |= {key: value for key, value in repeated.items() if value is not None}
    else:
        if kind == "classes":
            fitted, guiding = read_classes(y, val_mask, seeds)
        else:
            fitted, guiding = read_labels(y, mask, val_mask, len(seeds))
        # A class that neither mask holds must change nothing, so it is put back only at the end.
        is_seen: Any = fitted.truth.any(axis=0) | guiding.truth.any(axis=0) | (kind == "labels")
        task = kind, fitted.in_columns(is_seen), guiding.in_columns(is_seen)
        narrow = _for_columns(scoring, is_seen)
        fit = _run(lambda sources: learn(sources, *task, narrow), graph, x, classifier.options, 1)
        fit = fit._replace(predictions=_widened(fit.predictions, is_seen))
        chosen = decisions(scoring, kind, fit.predictions, fitted.truth.mean(axis=0))
        classes = torch.from_numpy(chosen if kind == "labels" else chosen.argmax(axis=1))
        fields = {"options": {}, "candidates": [], "scores": torch.from_numpy(np.empty(0))}
        fields |= _facts(fit.verdict, graph, fitted.nodes, val_mask)

    # The classes that appear only outside the masks have had no part so far.
    width = settings.num_classes or seeds.size(1)
    proba = _widened(fit.predictions, np.arange(width) < seeds.size(1))
    return Classification(
        classes=classes.to(seeds.device),
        proba=torch.from_numpy(proba).to(seeds.dtype).to(seeds.device),
        names=names_of(y, width),
        parts=fit.parts,
        scoring=name,
        **fields,
    )


def _widened(columns: Array, is_kept: Array) -> Array:
    if is_kept.all():
        return columns
    out = np.zeros((len(columns), len(is_kept)), columns.dtype)
    out[:, is_kept] = columns
    return out


def _for_columns(scoring: Scoring, is_kept: Array) -> Scoring:
    """Let a user's function see its own numbers of the classes, though only some are kept."""
    if not callable(scoring) or is_kept.all():
        return scoring
    numbers = torch.from_numpy(np.flatnonzero(is_kept))
    return lambda truth, proba: scoring(
        numbers[truth], torch.from_numpy(_widened(proba.numpy(), is_kept))
    )


def _propagate(
    classifier: labels.Classifier, y: Any, val_mask: Any, scoring: Scoring
) -> tuple[Fit, Tensor, dict[str, Any]]:
    """Choose a label propagation. Return its chances, classes and the result's other fields."""
    found = labels.search(classifier, y, val_mask, scoring)
    scores = found.classifier.scores()
    seeds = to_array(classifier.seeds)
    masses = seeds.sum(axis=0, dtype=np.float64)
    is_seen: Any = (masses > 0) | to_array(found.truth).any(axis=0)
    if masses.any():
        rows = to_array(scores)[:, is_seen]
        fit = calibrate(found, is_seen, rows, masses / masses.sum(), _for_columns(scoring, is_seen))
        fit = fit._replace(predictions=_widened(fit.predictions, is_seen))
    else:
        verdict = Verdict.unknown(["constant", "labels"])
        fit = Fit(to_array(classifier.probabilities(scores)), {"even chances": 1.0}, verdict)
    fields = _facts(fit.verdict, classifier.graph, np.flatnonzero(seeds.any(axis=1)), val_mask) | {
        "options": found.best._asdict(),
        "candidates": [candidate._asdict() for candidate in found.scores],
        "scores": torch.tensor(list(found.scores.values()), dtype=torch.float64, device="cpu"),
        "evidence": found.evidence,
    }
    return fit, labels.best_classes(scores), fields


def _facts(verdict: Verdict, graph: Graph, labelled: Array, val_mask: Any) -> dict[str, Any]:
    is_labelled = np.zeros(graph.num_nodes, bool)
    is_labelled[labelled] = True
    evidence = "leave-one-out" if val_mask is None else "leave-one-out and val_mask"
    return verdict._asdict() | {
        "evidence": evidence if verdict.num_scored else "prior",
        "num_unreached": int(np.count_nonzero(~reached(graph._topology, is_labelled))),
    }


def _run(work: Callable[[Sources], T], graph: Graph, x: Any, options: Options, num_fits: int) -> T:
    """Check the features, and then do the work as one job, with one bar for all its steps."""
    features = None if x is None else open_features(x, graph.num_nodes)
    asked = options.estimator
    sampling = (asked.num_forests, asked.steps, asked.estimator) if asked else (None, None, None)
    tol = options.solver.tol if options.solver else None
    quiet = check_options(*sampling, tol, options.directed, options.seed).with_fixed_seed()

    def job(executor: Executor) -> T:
        # NumPy and SciPy each bring threads for their products, which would fight over the cores
        # and change the rounding.
        with threadpool_limits(1):
            sources = Sources(graph, features, quiet, executor)
            executor.progress.advance()
            return work(sources)

    # Each step passes over many columns, so Ctrl-C needs a thread of its own on smaller graphs.
    size = graph._topology.size + WIDTH * graph.num_nodes
    return run_job(job, size, options.progress, total=1 + NUM_STAGES * num_fits)


@shares_arguments(classify)
@torch.compiler.disable
@torch.no_grad()
def regress(
    y: Tensor,
    edge_index: GraphLike,
    mask: Tensor | None = None,
    edge_weight: Tensor | None = None,
    *,
    x: Any = None,
    val_mask: Tensor | None = None,
    num_nodes: int | None = None,
    num_forests: int | None = None,
    steps: int | None = None,
    estimator: str | None = None,
    tol: float | None = None,
    directed: bool | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Regression:
    """Predict real values from the graph, the known ones and any features, with nothing to tune.

    It works as `classify` does with `x`, and fits each target by itself. To fill gaps by the graph
    alone, with gradients, see `interpolate`.

    Args:
        y: Values of any sign, `[N]` or `[N, T]`, with NaN where unknown. It may also hold those of
            the masked nodes only.
        mask: The nodes whose values are used, as booleans or ids. By default, all.

    Returns:
        The `.values`, an `.interval()` around them, and the R² to expect, as `.score`. Printing it
        says whether the graph helped.

    Examples:
        >>> import torch, tg_rsf
        >>> from torch_geometric.utils import grid
        >>> edge_index, pos = grid(20, 20)
        >>> height = (pos[:, 0] / 3).sin()
        >>> result = tg_rsf.regress(height, edge_index, torch.arange(400) % 3 == 0, seed=0)
        >>> bool((result.values - height).abs().mean() < 0.1)
        True
    """
    options = check_options(num_forests, steps, estimator, tol, directed, seed, progress)
    given = as_values(y)
    size = check_num_nodes(num_nodes)
    if size is None:
        size = labels.count_nodes(len(given), None if mask is None else as_mask(mask), edge_index)
    graph = snapshot(edge_index, edge_weight, size, options.directed)
    targets = read_values(given, mask, val_mask, size)

    def fit_all(sources: Sources) -> list[Fit]:
        fits = []
        for both in targets:
            mean, spread = both[0].truth.mean(), both[0].truth.std()
            fitted, guiding = (each._replace(truth=(each.truth - mean) / spread) for each in both)
            fit = learn(sources, "values", fitted, guiding, "r2")
            fits.append(
                fit._replace(predictions=mean + spread * fit.predictions.astype(np.float64))
            )
        return fits

    fits = _run(fit_all, graph, x, options, len(targets))
    errors = [
        np.sort(np.concatenate([abs(fit.predictions[n] - truth).ravel() for n, truth in both]))
        for fit, both in zip(fits, targets, strict=True)
    ]
    values = np.hstack([fit.predictions for fit in fits]).reshape(size, *given.shape[1:])
    dtype = given.dtype if given.is_floating_point() else torch.get_default_dtype()
    names = dict.fromkeys(name for fit in fits for name in fit.parts)
    labelled = np.concatenate([fitted.nodes for fitted, _ in targets])
    return Regression(
        values=torch.from_numpy(values)
        .to(torch.promote_types(dtype, torch.float32))
        .to(given.device),
        errors=[torch.from_numpy(each) for each in errors],
        parts={name: sum(fit.parts.get(name, 0) for fit in fits) / len(fits) for name in names},
        scoring="R²",
        **_facts(Verdict.mean([fit.verdict for fit in fits]), graph, labelled, val_mask),
    )
