"""Find the nodes whose class is within the noise of their scores."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from ..._checks.tensors import to_array
from ..._graph import Graph
from ..._problem.reach import reached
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
from ..._torch.smoothing import Smoothing
from ..smoothing import bind, require_spread
from .scores import PLAIN, Variant, balanced, converging, label_scores, spreads

# The solver's remaining error is known only roughly at a single node.
_ERROR_MARGIN = 3.0
_REPEATS = 8


def uncertain_nodes(
    seeds: Tensor,
    graph: Graph,
    smoothing: Smoothing,
    options: Options,
    confidence: float,
    variant: Variant = PLAIN,
) -> Tensor:
    """Whether each node's best score fails to beat some other by more than the noise."""
    if variant.leave_one_out or variant.keep_labels or not spreads(smoothing):
        return _uncertain_by_repeats(seeds, graph, smoothing, options, confidence, variant)
    require_spread(options)
    seeds = balanced(seeds, seeds, variant)
    seeds, tensors, call = bind(seeds, graph, None, smoothing, options)
    if not len(seeds) or seeds.size(1) < 2:
        return torch.zeros(len(seeds), dtype=torch.bool, device=seeds.device)
    scores = as_matrix(run_call(seeds, tensors, call))
    prepared, (matrix, peak) = call.prepared, finite_matrix(seeds)
    leads = _leads_over(scores)

    def noise_of_leads(executor: Executor) -> Array:
        method = prepared.method(executor)
        if not isinstance(method, Estimator):
            error = remaining_error(prepared, matrix, scores, executor)
            return _ERROR_MARGIN * np.abs(leads(error))
        # Classes share their forests, so a lead's noise is not that of its two scores.
        moments = Moments(*matrix.shape)
        for sample, count in group_estimates(method, matrix, peak, call.seed, executor):
            moments.add(leads(sample), count)
        return stdtrit(moments.count - 1, confidence) * moments.stderr()

    return _within_noise(scores, call.run(noise_of_leads), seeds, graph)


def _leads_over(scores: Array) -> Callable[[Array], Array]:
    """A function that says how far the best class of `scores` is ahead of each."""
    best = scores.argmax(axis=1)[:, None]
    return lambda values: np.take_along_axis(values, best, 1) - values


def _within_noise(scores: Array, noise: Array | float, seeds: Tensor, graph: Graph) -> Tensor:
    top = scores.max(axis=1, keepdims=True)
    rounding = max(16 * float(np.finfo(scores.dtype).eps), torch.finfo(seeds.dtype).eps)
    rivals = _leads_over(scores)(scores) <= noise + rounding * top
    np.put_along_axis(rivals, scores.argmax(axis=1)[:, None], False, 1)
    within_reach = reached(graph._topology, to_array((seeds > 0).any(dim=1)))
    faded = top[:, 0] <= 0
    return torch.from_numpy(within_reach & (faded | rivals.any(axis=1))).to(seeds.device)


def _uncertain_by_repeats(
    seeds: Tensor,
    graph: Graph,
    smoothing: Smoothing,
    options: Options,
    confidence: float,
    variant: Variant,
) -> Tensor:
    """For scores that are no plain mean over forests: compare other seeds, or a tighter solve."""
    if not len(seeds) or seeds.size(1) < 2:
        return torch.zeros(len(seeds), dtype=torch.bool, device=seeds.device)
    options = (converging(options) if variant.keep_labels else options).with_fixed_seed()

    def run(options: Options) -> Array:
        return as_matrix(label_scores(seeds, graph, None, smoothing, options, variant))

    scores = run(options)
    leads = _leads_over(scores)
    if solver := options.solver:
        tol = min(solver.tol, tuning.LOOSEST_LABEL_TOL)
        tighter = replace(options, solver=replace(solver, tol=tol / 100, fallback_tol=tol))
        noise = _ERROR_MARGIN * np.abs(leads(run(tighter) - scores))
    else:
        moments = Moments(*scores.shape)
        for repeat in range(_REPEATS):
            seed = derive_seed(int(options.seed_bits()), repeat)
            moments.add(leads(run(replace(options, seed=seed))))
        noise = stdtrit(_REPEATS - 1, confidence) * moments.stderr() * math.sqrt(_REPEATS)
    doubtful = _within_noise(scores, noise, seeds, graph)
    if variant.leave_one_out:
        # A node's own label does not reach it.
        unscored = torch.from_numpy(scores.max(axis=1) <= 0).to(seeds.device)
        doubtful &= ~(unscored & variant.known.any(dim=1))
    return doubtful
