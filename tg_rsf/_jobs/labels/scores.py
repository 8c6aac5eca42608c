"""The scores of label propagation: the linear map of the seeds that the options describe."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._checks.options import check_real
from ..._graph import GraphLike, snapshot
from ..._problem.options import SolverOptions
from ..._runtime import tuning
from ..._torch.options import Options
from ..._torch.smoothing import Smoothing, choose_smoothing
from ..smoothing import propagate
from .leave_one_out import without_own_labels

# At a teleport probability of 1, q would be infinite. This is the float just below.
_HIGHEST_TELEPORT = 1 - 2.0**-53


class Variant(NamedTuple):
    """The options that change the map. Each needs `known`, the result of `known_entries`."""

    known: Any = None
    leave_one_out: bool = False
    keep_labels: bool = False
    balance: bool = False


PLAIN = Variant()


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


def class_masses(seeds: Tensor, variant: Variant) -> Tensor:
    """Return each class's total in one row, or under `leave_one_out` each node's of the others."""
    wide = seeds.to(torch.promote_types(seeds.dtype, torch.float32))
    if not variant.leave_one_out:
        return wide.sum(dim=0, keepdim=True)
    # Add the rows before to those after. Subtracting a node's own would leave a trace of it.
    padded = torch.nn.functional.pad(wide, (0, 0, 1, 1))
    return padded.cumsum(0)[:-2] + padded.flip(0).cumsum(0).flip(0)[2:]


def balanced(scores: Tensor, seeds: Tensor, variant: Variant) -> Tensor:
    """Under `balance`, scale the scores as if each class had as many of the labelled nodes."""
    if not variant.balance:
        return scores
    masses, even = class_masses(seeds, variant), variant.known.any(dim=1).sum()
    return (scores / torch.where(masses > 0, masses, 1) * even / seeds.size(1)).to(scores.dtype)


def label_scores(
    seeds: Tensor,
    edge_index: GraphLike,
    edge_weight: Any,
    smoothing: Smoothing,
    options: Options,
    variant: Variant,
    explained: Callable[[Tensor, GraphLike, Any, Smoothing], Tensor] | None = None,
    run: Callable[..., Tensor] = propagate,
) -> Tensor:
    """Return the scores of every node, with their gradients.

    A layer that `Explainer` is looking at passes its masked propagation as `explained`. A
    caller that wants to see the call passes `run`, which stands in for `propagate`.
    """
    if explained and spreads(smoothing):
        if variant.keep_labels or variant.leave_one_out:
            name = "keep_labels" if variant.keep_labels else "leave_one_out"
            raise ValueError(f"'{name}' is True, which takes no edge mask. Set it to False.")
        return balanced(explained(seeds, edge_index, edge_weight, smoothing), seeds, variant)
    if variant.keep_labels:
        scores = run(
            seeds, edge_index, edge_weight, Smoothing(0.0), converging(options), variant.known
        )
        return torch.where(variant.known, seeds, balanced(scores, seeds, variant))
    if not spreads(smoothing):
        if not torch.compiler.is_compiling():
            # The graph has no part in the result, but a bad one should still be refused.
            snapshot(edge_index, edge_weight, len(seeds), options.directed, options.slot)
        scores = seeds * (not variant.leave_one_out)
    elif variant.leave_one_out:
        labelled = variant.known.any(dim=1)
        scores = without_own_labels(seeds, labelled, edge_index, edge_weight, smoothing, options)
    else:
        scores = run(seeds, edge_index, edge_weight, smoothing, options)
    return balanced(scores, seeds, variant)


def converging(options: Options) -> Options:
    """Return the options for `keep_labels`, which solves unless the user asked for an estimate."""
    work, solver = options.estimator, options.solver
    if solver is None and work and (work.num_forests is not None or work.steps is not None):
        return options
    tol = min(solver.tol, tuning.HARMONIC_TOL) if solver else tuning.HARMONIC_TOL
    return options.with_accuracy(work if solver else None, SolverOptions(tol, tol, local=True))
