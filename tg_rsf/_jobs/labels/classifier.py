"""Turn the scores of label propagation into classes and probabilities, and say which are in doubt.

A class is in doubt where its lead over another is within the noise of the scores. That noise comes
from the spread of the forests, from the solver's remaining error, or from other seeds.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from ..._graph import Graph
from ..._runtime.arrays import Array
from ..._runtime.executor import Executor
from ..._runtime.hashing import derive_seed
from ..._sampling.moments import Moments
from ..._solve.errors import group_estimates, remaining_error
from ..._solve.estimator import Estimator
from ..._solve.far_scores import SETTLED_ERROR
from ..._torch.convert import as_matrix, finite_matrix
from ..._torch.ops import run_call
from ..._torch.options import Options, Smoothing
from ..smoothing import bind, require_spread
from .scores import Scores, Variant, balanced, converging, counted_classes, label_scores, spreads

# The solver's remaining error is known only roughly at a single node, so it counts this many times.
_MARGIN_ON_REMAINING_ERROR = 3.0
# Where the scores are no mean over forests, this many other seeds show their noise.
_REPEATS = 8
# Where they come from the solver, a solve to a hundredth of their `tol` or of this shows its error.
_LOOSEST_TOL = 1e-4


class Classifier(NamedTuple):
    """Checked labels on a prepared graph, and how they are to be propagated."""

    seeds: Tensor
    graph: Graph
    smoothing: Smoothing
    options: Options
    variant: Variant

    def propagate(self) -> Scores:
        # Only a row's shares count here, and these are then the same for any number of columns.
        variant = self.variant._replace(classes_are_stated=False)
        return label_scores(self.seeds, self.graph, None, self.smoothing, self.options, variant)

    def scores(self) -> Tensor:
        """Return scores to classify by. None is negative, and a row that no label reaches is 0."""
        return self.propagate().comparable()

    def predict(self) -> Tensor:
        return best_classes(self.scores())

    def predict_proba(self) -> Tensor:
        return self.probabilities(self.scores())

    def probabilities(self, scores: Tensor) -> Tensor:
        """Scale the rows of `scores()` to sum to one, with the prior in place of zeros."""
        masses = self.seeds.sum(dim=0, keepdim=True)
        prior = (masses > 0).to(masses.dtype) if self.variant.balance else masses
        if self.variant.leave_one_out:
            # The shares among the other labels would betray a node's own, as the one that is short.
            even = counted_classes(masses, self.variant).to(masses.dtype)
            prior = torch.where(self.variant.known.any(dim=1, keepdim=True), even, prior)
        prior = torch.where((prior > 0).any(dim=1, keepdim=True), prior, 1)
        rows = torch.where((scores > 0).any(dim=1, keepdim=True), scores, prior)
        # A running sum rounds alike, however many columns of zeros follow.
        return (rows / rows.cumsum(dim=1)[:, -1:]).to(scores.dtype)


def best_classes(scores: Tensor) -> Tensor:
    """Return the column of each row's highest score, or -1 if none is above zero."""
    if not scores.numel():
        return torch.full((len(scores),), -1, device=scores.device)
    top, best = scores.max(dim=1)
    return torch.where(top > 0, best, -1)


def uncertain_nodes(classifier: Classifier, confidence: float) -> Tensor:
    """Flag the nodes whose best score fails to beat some other by more than the noise."""
    seeds = classifier.seeds
    variant = classifier.variant
    is_linear = spreads(classifier.smoothing) and not (variant.leave_one_out or variant.keep_labels)
    if is_linear:
        require_spread(classifier.options)
    if not len(seeds) or seeds.size(1) < 2:
        return torch.zeros(len(seeds), dtype=torch.bool, device=seeds.device)
    measure = _noise_of_forests if is_linear else _noise_of_repeats
    found, noise = measure(classifier, confidence)

    scores = as_matrix(found.values)
    top = scores.max(axis=1, keepdims=True)
    doubtful = np.zeros(len(scores), bool)
    if (far := found.far) is not None:
        noise[far.nodes] = SETTLED_ERROR * top[far.nodes]
        # The small errors of such rows add up on their long way, until the scores have vanished.
        doubtful[far.nodes] = top[far.nodes, 0] <= np.finfo(scores.dtype).tiny
    rivals = _leads_over(scores)(scores) <= noise + 16 * np.finfo(scores.dtype).eps * top
    np.put_along_axis(rivals, scores.argmax(axis=1)[:, None], False, 1)
    doubtful |= scores.any(axis=1) & ((top[:, 0] <= 0) | rivals.any(axis=1))
    return torch.from_numpy(doubtful).to(seeds.device)


def _leads_over(scores: Array) -> Callable[[Array], Array]:
    """Return a function that says how far the best class of `scores` is ahead of each."""
    best = scores.argmax(axis=1)[:, None]
    return lambda values: np.take_along_axis(values, best, 1) - values


def _noise_of_forests(classifier: Classifier, confidence: float) -> tuple[Scores, Array]:
    """Return the scores, and the noise of their leads by the forests' spread or the residual."""
    x = balanced(classifier.seeds, classifier.seeds, classifier.variant)
    x, tensors, call = bind(x, classifier.graph, None, classifier.smoothing, classifier.options)
    found = Scores(run_call(x, tensors, call), call.far_scores)
    scores = as_matrix(found.values)
    matrix, peak = finite_matrix(x)
    leads = _leads_over(scores)

    def noise_of_leads(executor: Executor) -> Array:
        method = call.prepared.method(executor)
        if not isinstance(method, Estimator):
            error = remaining_error(call.prepared, matrix, scores, executor)
            return _MARGIN_ON_REMAINING_ERROR * np.abs(leads(error))
        # Classes share their forests, so a lead's noise is not that of its two scores.
        moments = Moments(*matrix.shape)
        for sample, count in group_estimates(method, matrix, peak, call.seed, executor):
            moments.add(leads(sample), count)
        return stdtrit(moments.count - 1, confidence) * moments.stderr()

    return found, call.run(noise_of_leads)


def _noise_of_repeats(classifier: Classifier, confidence: float) -> tuple[Scores, Array]:
    """Return the scores, and the noise of their leads by other seeds or by a tighter solve."""
    options = classifier.options
    options = (converging(options) if classifier.variant.keep_labels else options).with_fixed_seed()

    def run(options: Options) -> Array:
        return as_matrix(classifier._replace(options=options).propagate().values)

    found = classifier._replace(options=options).propagate()
    scores = as_matrix(found.values)
    leads = _leads_over(scores)
    if solver := options.solver:
        tol = min(solver.tol, _LOOSEST_TOL)
        tighter = replace(options, solver=replace(solver, tol=tol / 100, fallback_tol=tol))
        return found, _MARGIN_ON_REMAINING_ERROR * np.abs(leads(run(tighter) - scores))
    moments = Moments(*scores.shape)
    for repeat in range(_REPEATS):
        seed = derive_seed(int(options.seed_bits()), repeat)
        moments.add(leads(run(replace(options, seed=seed))))
    return found, stdtrit(_REPEATS - 1, confidence) * moments.stderr() * math.sqrt(_REPEATS)
