"""The scores of label propagation: the map of the seeds that the options describe.

It is one smoothing, D^(1 - sigma) K D^(sigma - 1). `balance` scales the classes before it,
`leave_one_out` replaces the labelled rows after it, and `keep_labels` interpolates instead.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks.options import check_real
from ..._checks.tensors import to_array
from ..._graph import GraphLike, snapshot
from ..._problem.options import SolverOptions
from ..._solve.far_scores import FarScores
from ..._torch.call import Call, Tensors
from ..._torch.convert import as_matrix
from ..._torch.ops import run_call
from ..._torch.options import Options, Smoothing, choose_smoothing
from ..smoothing import bind
from .leave_one_out import Effort, differentiable_rows, left_out_rows

# At a teleport probability of 1, q would be infinite. This is the float just below.
_HIGHEST_TELEPORT = 1 - 2.0**-53
# Far from the labels the harmonic scores of all classes are close, so they need a tight solve.
_HARMONIC_TOL = 1e-6


class Variant(NamedTuple):
    """The options that change the map. Each needs `known`, the result of `known_entries`.

    Unless `classes_are_stated`, the last classes count only if they have a label.
    """

    known: Any = None
    leave_one_out: bool = False
    keep_labels: bool = False
    balance: bool = False
    classes_are_stated: bool = False
    effort: Effort = "within tol"


PLAIN = Variant()


class Scores(NamedTuple):
    """All nodes' scores, the `far` rows once more in a form that cannot underflow, and the work."""

    values: Tensor
    far: FarScores | None = None
    num_products: int = 0

    def comparable(self) -> Tensor:
        """Return rows in proportion to the scores, with none negative and none underflowed."""
        rows = self.values.detach().clone()
        if self.far is not None:
            nodes = torch.from_numpy(self.far.nodes).to(rows.device)
            rows[nodes] = _like(self.far.shares, rows)
        return rows.clamp_(min=0)


def _like(values: np.ndarray, model: Tensor) -> Tensor:
    return torch.from_numpy(values).to(model.dtype).to(model.device)


def _check_number(value: Any, name: str, low: float, high: float) -> None:
    # The compiler cannot read a tensor; the operator checks the probability that it gives.
    if not (isinstance(value, Tensor) and torch.compiler.is_compiling()):
        check_real(value, name, low, high, closed=low == 0)


def check_label_alpha(alpha: Any, name: str = "alpha", hint: str = "") -> float:
    return check_real(alpha, name, 0, 1, closed=True, hint=hint)


def check_sigma(sigma: Any, name: str = "sigma") -> float:
    if isinstance(sigma, Tensor) and sigma.requires_grad:
        raise ValueError(f"'{name}' requires grad, but it cannot be learned. Pass a number.")
    if sigma != 1:
        check_real(sigma, name, 0, 1, closed=True, hint="It may also be 1.")
    return float(sigma)


def teleport_of(alpha: Any) -> Any:
    """Return the teleport probability, 1 - alpha, kept below 1."""
    if not isinstance(alpha, Tensor):
        return min(1 - float(alpha), _HIGHEST_TELEPORT)
    teleport = 1 - alpha
    if not torch.compiler.is_compiling() and teleport == 1:
        return teleport * (1 - torch.finfo(torch.result_type(alpha, 1.0)).eps)
    return teleport


def label_smoothing(alpha: Any, mu: Any = None, sigma: Any = 0.5) -> Smoothing:
    """Check the options, and return the map D^(1 - sigma) K D^(sigma - 1)."""
    if alpha is not None and mu is not None:
        raise ValueError("Both 'alpha' and 'mu' are given. They set the same thing: pass one.")
    if mu is not None:
        _check_number(mu, "mu", 1e-15, 1e15)
        teleport = mu / (mu + 2)
    else:
        alpha = 0.9 if alpha is None else alpha
        _check_number(alpha, "alpha", 0, 1)
        teleport = teleport_of(alpha)
    return choose_smoothing(None, teleport, False, exponent=1.0 - check_sigma(sigma))


def spreads(smoothing: Smoothing) -> bool:
    """Whether alpha may be above zero. Otherwise the scores are the labels themselves."""
    return isinstance(smoothing.value, Tensor) or smoothing.value < _HIGHEST_TELEPORT


def masses_of_others(seeds: Tensor) -> Tensor:
    """Return for each node each class's total over the other nodes."""
    # Add the rows before to those after. Subtracting a node's own would leave a trace of it.
    padded = torch.nn.functional.pad(seeds, (0, 0, 1, 1))
    return padded.cumsum(0)[:-2] + padded.flip(0).cumsum(0).flip(0)[2:]


def counted_classes(masses: Tensor, variant: Variant) -> Tensor:
    """Flag the classes that exist, in rows of their totals, so that no label outside adds one."""
    if variant.classes_are_stated or variant.known.size(1) != 1:
        return torch.ones_like(masses, dtype=torch.bool)
    return (masses > 0).flip(1).cumsum(1).flip(1) > 0


def _excess(masses: Tensor, variant: Variant) -> Tensor:
    """Return rows of the classes' totals over an even share of the labelled nodes."""
    num_classes = counted_classes(masses.sum(dim=0, keepdim=True), variant).sum().clamp(min=1)
    num_labels = variant.known.any(dim=1).sum().clamp(min=1)
    return torch.where(masses > 0, masses, 1) * num_classes / num_labels


def balanced(values: Tensor, seeds: Tensor, variant: Variant) -> Tensor:
    """Under `balance`, scale the columns as if each class had as many of the labelled nodes."""
    if not variant.balance:
        return values
    return values / _excess(seeds.sum(dim=0, keepdim=True), variant)


def label_scores(
    seeds: Tensor,
    edge_index: GraphLike,
    edge_weight: Any,
    smoothing: Smoothing,
    options: Options,
    variant: Variant,
    explained: Callable[[Tensor, GraphLike, Any, Smoothing], Tensor] | None = None,
) -> Scores:
    """Return the scores of every node, with their gradients.

    A layer that `Explainer` is looking at passes its masked propagation as `explained`.
    """
    # The classes are scaled first, as a row that underflows keeps only the one that wins.
    x = balanced(seeds, seeds, variant)
    if explained and spreads(smoothing):
        if variant.keep_labels or variant.leave_one_out:
            name = "keep_labels" if variant.keep_labels else "leave_one_out"
            raise ValueError(f"'{name}' is True, which takes no edge mask. Set it to False.")
        return Scores(_detach_underflow(explained(x, edge_index, edge_weight, smoothing)))
    if variant.keep_labels:
        harmonic = Smoothing(0.0), converging(options), variant.known
        scores = _run(*bind(x, edge_index, edge_weight, *harmonic))
        return Scores(torch.where(variant.known, seeds, scores.values), None, scores.num_products)
    if not spreads(smoothing):
        if not torch.compiler.is_compiling():
            # The graph has no part in the result, but a bad one should still be refused.
            snapshot(edge_index, edge_weight, len(seeds), options.directed, options.slot)
        return Scores(x * (not variant.leave_one_out))
    x, tensors, call = bind(x, edge_index, edge_weight, smoothing, options)
    if variant.leave_one_out:
        return _without_own_labels(seeds, variant, x, tensors, call)
    return _run(x, tensors, call)


def _run(x: Tensor, tensors: Tensors, call: Call) -> Scores:
    values = _detach_underflow(run_call(x, tensors, call))
    return Scores(values, call.far_scores, call.stats.num_products if call.stats else 0)


def _detach_underflow(scores: Tensor) -> Tensor:
    """Take the gradient from rows that only mark their class. A logarithm's would overflow."""
    if not scores.requires_grad:
        return scores
    is_mark = (scores == torch.finfo(scores.dtype).tiny).any(dim=1, keepdim=True)
    return torch.where(is_mark, scores.detach(), scores)


@torch.compiler.disable
def _without_own_labels(
    seeds: Tensor, variant: Variant, x: Tensor, tensors: Tensors, call: Call
) -> Scores:
    """Propagate `x`, but give the labelled nodes their rows from the other seeds alone."""
    scores = _run(x, tensors, call)
    is_labelled = to_array(variant.known.any(dim=1))
    nodes = np.flatnonzero(is_labelled)
    if not (nodes.size and seeds.numel()):
        return scores
    ids = torch.from_numpy(nodes).to(seeds.device)
    labels = seeds[ids]
    excess = _excess(masses_of_others(labels), variant) if variant.balance else None
    effort = variant.effort
    if effort == "within tol" and not call.options.solver:
        # The default may have fallen back on the solver, whose limits must not refuse the call.
        effort = "affordable"
    arguments = call.prepared, nodes, as_matrix(labels), call.seed, effort
    found, far = call.run(lambda executor: left_out_rows(*arguments, executor))
    if excess is not None:
        found = found / as_matrix(excess)
        far = far.divided_by(as_matrix(excess)[far.nodes])
    found[far.nodes] = far.rows(found.dtype)
    rows = _like(found, scores.values)
    if scores.values.requires_grad:
        # The rows have no gradient. They borrow that of an estimate with the same mean.
        fitted = differentiable_rows(
            lambda columns: run_call(columns, tensors, call), len(seeds), ids, labels, call.seed
        )
        fitted = fitted if excess is None else fitted / excess
        rows = _detach_underflow(rows + (fitted - fitted.detach()))
    far = far._replace(nodes=nodes[far.nodes])
    if scores.far is not None:
        far = far.joined(scores.far.select(~is_labelled[scores.far.nodes]))
    return Scores(scores.values.index_copy(0, ids, rows), far, scores.num_products)


def left_out_scores(
    targets: Tensor,
    labelled: Tensor,
    graph: GraphLike,
    smoothing: Smoothing,
    options: Options,
    *,
    rough: bool = False,
) -> Tensor:
    """Propagate `targets` of any sign, so that no `labelled` node's row depends on its own.

    The other rows of `targets` must be zero. `rough` takes less work, for about twice the noise.
    """
    effort: Effort = "rough" if rough else "affordable"
    variant = Variant(labelled[:, None], leave_one_out=True, effort=effort)
    return label_scores(targets, graph, None, smoothing, options, variant).values


def converging(options: Options) -> Options:
    """Return the options for `keep_labels`, which solves unless the user asked for an estimate."""
    work = options.estimator
    solver = options.solver
    if solver is None and work and (work.num_forests is not None or work.steps is not None):
        return options
    tol = min(solver.tol, _HARMONIC_TOL) if solver else _HARMONIC_TOL
    return options.with_accuracy(work if solver else None, SolverOptions(tol, tol, local=True))
