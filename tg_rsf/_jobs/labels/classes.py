"""Turn the scores of label propagation into classes and probabilities."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..._checks.strength import check_solver_range
from ..._checks.tensors import to_array
from ..._graph import Graph
from ..._linalg.conditioning import ConvergenceError, Summary
from ..._problem.options import SolverOptions
from ..._problem.reach import nearest_source
from ..._runtime import tuning
from ..._runtime.arrays import Array
from ..._runtime.caller import warn
from ..._solve.plan import count_forests, steps_needed
from ..._solve.request import problem_on
from ..._torch.ops import run_call
from ..._torch.options import Options
from ..._torch.smoothing import Smoothing
from ..smoothing import bind, propagate
from .scores import PLAIN, Variant, class_masses, label_scores

# Each node's nearest labelled node or -1, and the most edges from one to the other.
Reach = tuple[Array, int]
T = TypeVar("T")


class Classifier(NamedTuple):
    """Checked labels on a prepared graph, and how they are to be propagated."""

    seeds: Tensor
    graph: Graph
    smoothing: Smoothing
    options: Options
    variant: Variant
    run: Callable[..., Tensor] = propagate

    def predict(self) -> Tensor:
        return best_classes(self.scores())

    def predict_proba(self) -> Tensor:
        return self.probabilities(self.scores())

    def proba_and_products(self) -> tuple[Tensor, int]:
        """Return `predict_proba`, and the number of sparse products that it took."""
        counts = [0]

        def run(*arguments: Any) -> Tensor:
            x, tensors, call = bind(*arguments)
            out = run_call(x, tensors, call)
            counts.append(call.stats.num_products if call.stats else 0)
            return out

        return self._replace(run=run).predict_proba(), sum(counts)

    def raw_scores(self, options: Options) -> Tensor:
        seeds, graph, variant = self.seeds, self.graph, self.variant
        return label_scores(seeds, graph, None, self.smoothing, options, variant, run=self.run)

    def reach(self) -> Reach:
        return nearest_source(self.graph._topology, to_array(self.seeds.any(dim=1)))

    def scores(self, nodes: Array | slice = slice(None), reach: Reach | None = None) -> Tensor:
        """Return scores to classify by. None is negative, and a row that no label reaches is 0."""
        seeds, variant = self.seeds, self.variant
        if not seeds.numel():
            return seeds[nodes]
        nearest, hops = reach or self.reach()
        scores = self.run_to_reach(hops, Classifier.raw_scores)[nodes].clamp(min=0)
        if self.has_faint_weights():
            peaks = scores.amax(dim=1, keepdim=True)
            scores = (scores / torch.where(peaks > 0, peaks, 1)).to(seeds)
        # Where the scores have vanished all the same, the nearest label decides.
        source = torch.from_numpy(nearest[nodes]).to(scores.device)
        faded = (source >= 0) & ~(scores > 0).any(dim=1)
        if variant.leave_one_out or variant.keep_labels:
            faded &= ~variant.known[nodes].any(dim=1)
        scores[faded] = seeds[source[faded]].to(scores.dtype)
        return scores * (source >= 0)[:, None]

    def has_faint_weights(self) -> bool:
        """Whether some edges are so light that a few of them fade a score like a long way."""
        weights, span = self.graph._topology.matrix.weights, tuning.WIDEST_SPAN_TO_ESTIMATE
        return weights.size > 0 and self.graph._cache.get(
            ("faint weights", span), lambda: bool(weights.max() > span * weights.min())
        )

    def is_in_solver_range(self) -> bool:
        """Whether the solver can take these degrees. It takes most where sigma is one half."""
        if self.has_faint_weights():
            strength = self.smoothing.strength(len(self.seeds))
            system = problem_on(self.graph._cache, strength).setup.system
            try:
                check_solver_range(system, strength)
            except ValueError:
                return False
        return True

    def widened(self) -> "Classifier":
        """Return the classifier in double precision where faint weights need its range."""
        needs_range = self.has_faint_weights() and self.seeds.device.type != "mps"
        return self._replace(seeds=self.seeds.double()) if needs_range else self

    def run_to_reach(self, hops: int, job: Callable[["Classifier", Options], T]) -> T:
        """Run a job with the precision and the options that carry a score over `hops` edges."""
        options = self._options_to_reach(hops, may_solve=True)
        try:
            return job(self.widened(), options)
        except ConvergenceError:
            if self.options.solver or self.variant.keep_labels or not options.solver:
                raise
        # The solver was our choice and not the user's, so its failure must not end the call.
        warn(
            "The weights span too many decades to prove the labels' scores, so these are "
            "estimated, and the classes of weakly linked nodes are in doubt. Clamp the weights to "
            "fewer decades.",
            RuntimeWarning,
        )
        return job(self.widened(), self._options_to_reach(hops, may_solve=False))

    def _options_to_reach(self, hops: int, may_solve: bool) -> Options:
        """Return the options, with more work if the default would not carry a score that far."""
        options, work = self.options, self.options.estimator
        is_default = may_solve and work and work.steps is None and work.num_forests is None
        solves = is_default and not self.variant.leave_one_out and self.has_faint_weights()
        if solves and (self.variant.keep_labels or self.is_in_solver_range()):
            tol = tuning.LOOSEST_LABEL_TOL
            options = options.with_accuracy(None, SolverOptions(tol, tol, local=True))
        if options.solver:
            # The solver goes that far by itself.
            return replace(options, solver=replace(options.solver, reports_faded=False))
        if not work or work.steps is not None or self.variant.keep_labels:
            return options
        # Without added loops, every node has the same chance of ending a walk.
        teleport = float(self.smoothing.value)
        even = Summary(0, self.graph.directed, teleport, 1 / teleport, 1.0, 1.0)
        steps = steps_needed(teleport, even, work)
        if hops <= tuning.LABEL_HOPS_PER_STEP * steps or steps >= tuning.MOST_LABEL_HOPS:
            return options
        steps, num_forests = min(hops, tuning.MOST_LABEL_HOPS), count_forests(work)
        return replace(options, estimator=replace(work, steps=steps, num_forests=num_forests))

    def probabilities(self, scores: Tensor) -> Tensor:
        """Scale the rows of `scores()` to sum to one, with the prior in place of zeros."""
        masses = class_masses(self.seeds, PLAIN)
        prior = (masses > 0).to(masses.dtype) if self.variant.balance else masses
        if self.variant.leave_one_out:
            # The shares among the other labels would betray a node's own, as the one that is short.
            prior = prior * ~self.variant.known.any(dim=1, keepdim=True)
        prior = torch.where((prior > 0).any(dim=1, keepdim=True), prior, 1)
        rows = torch.where((scores > 0).any(dim=1, keepdim=True), scores, prior)
        return (rows / rows.sum(dim=1, keepdim=True)).to(scores.dtype)


def best_classes(scores: Tensor) -> Tensor:
    """Return the column of each row's highest score, or -1 if none is above zero."""
    if not scores.numel():
        return torch.full((len(scores),), -1, device=scores.device)
    top, best = scores.max(dim=1)
    return torch.where(top > 0, best, -1)
