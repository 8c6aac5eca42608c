"""Find the nodes whose class is within the noise of their scores."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from ..._checks.tensors import to_array
from ..._runtime import tuning
from ..._runtime.arrays import Array
from ..._runtime.executor import Executor
from ..._sampling.moments import Moments
from ..._sampling.streams import derive_seed
from ..._solve.errors import group_estimates, remaining_error
from ..._solve.estimator import Estimator
from ..._torch.convert import as_matrix, finite_matrix
from ..._torch.ops import run_call
from ..._torch.options import Options
from ..smoothing import bind, require_spread
from .classes import Classifier
from .scores import balanced, converging, spreads


def uncertain_nodes(classifier: Classifier, confidence: float) -> Tensor:
    """Flag the nodes whose best score fails to beat some other by more than the noise."""
    seeds, variant = classifier.seeds, classifier.variant
    is_linear = spreads(classifier.smoothing) and not (variant.leave_one_out or variant.keep_labels)
    if is_linear:
        require_spread(classifier.options)
    if not len(seeds) or seeds.size(1) < 2:
        return torch.zeros(len(seeds), dtype=torch.bool, device=seeds.device)
    nearest, hops = classifier.reach()
    measure = _noise_of_forests if is_linear else _noise_of_repeats
    scores, noise = classifier.run_to_reach(hops, partial(measure, confidence=confidence))

    top = scores.max(axis=1, keepdims=True)
    rounding = max(16 * float(np.finfo(scores.dtype).eps), torch.finfo(seeds.dtype).eps)
    rivals = _leads_over(scores)(scores) <= noise + rounding * top
    np.put_along_axis(rivals, scores.argmax(axis=1)[:, None], False, 1)
    faded = top[:, 0] <= 0
    doubtful = (nearest >= 0) & (faded | rivals.any(axis=1))
    if variant.leave_one_out:
        # A labelled node without a score may be one that only its own label reaches.
        doubtful &= ~(faded & to_array(variant.known.any(dim=1)))
    return torch.from_numpy(doubtful).to(seeds.device)


def _leads_over(scores: Array) -> Callable[[Array], Array]:
    """Return a function that says how far the best class of `scores` is ahead of each."""
    best = scores.argmax(axis=1)[:, None]
    return lambda values: np.take_along_axis(values, best, 1) - values


def _noise_of_forests(
    classifier: Classifier, options: Options, confidence: float
) -> tuple[Array, Array]:
    """Return the scores, and the noise of their leads by the forests' spread or the residual."""
    seeds = balanced(classifier.seeds, classifier.seeds, classifier.variant)
    seeds, tensors, call = bind(seeds, classifier.graph, None, classifier.smoothing, options)
    scores = as_matrix(run_call(seeds, tensors, call))
    prepared, (matrix, peak) = call.prepared, finite_matrix(seeds)
    leads = _leads_over(scores)

    def noise_of_leads(executor: Executor) -> Array:
        method = prepared.method(executor)
        if not isinstance(method, Estimator):
            error = remaining_error(prepared, matrix, scores, executor)
            return tuning.MARGIN_ON_REMAINING_ERROR * np.abs(leads(error))
        # Classes share their forests, so a lead's noise is not that of its two scores.
        moments = Moments(*matrix.shape)
        for sample, count in group_estimates(method, matrix, peak, call.seed, executor):
            moments.add(leads(sample), count)
        return stdtrit(moments.count - 1, confidence) * moments.stderr()

    return scores, call.run(noise_of_leads)


def _noise_of_repeats(
    classifier: Classifier, options: Options, confidence: float
) -> tuple[Array, Array]:
    """Return the scores, and the noise of their leads by other seeds or by a tighter solve."""
    options = (converging(options) if classifier.variant.keep_labels else options).with_fixed_seed()

    def run(options: Options) -> Array:
        return as_matrix(classifier.raw_scores(options))

    scores, repeats = run(options), tuning.REPEATS_FOR_UNCERTAINTY
    leads = _leads_over(scores)
    if solver := options.solver:
        tol = min(solver.tol, tuning.LOOSEST_LABEL_TOL)
        tighter = replace(options, solver=replace(solver, tol=tol / 100, fallback_tol=tol))
        return scores, tuning.MARGIN_ON_REMAINING_ERROR * np.abs(leads(run(tighter) - scores))
    moments = Moments(*scores.shape)
    for repeat in range(repeats):
        moments.add(
            leads(run(replace(options, seed=derive_seed(int(options.seed_bits()), repeat))))
        )
    return scores, stdtrit(repeats - 1, confidence) * moments.stderr() * math.sqrt(repeats)
