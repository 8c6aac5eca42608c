"""Label propagation, as the layer and the transform share it."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._checks.edges import as_edges, check_ids, check_num_nodes
from ..._checks.nodes import as_mask
from ..._checks.options import check_real
from ..._checks.tensors import to_array
from ..._graph import Graph, GraphLike, snapshot
from ..._linalg.conditioning import Summary
from ..._problem.options import SolverOptions
from ..._problem.reach import nearest_source
from ..._runtime import tuning
from ..._solve.plan import count_forests, steps_needed
from ..._torch.options import Options
from ..._torch.smoothing import Smoothing, choose_smoothing
from ..smoothing import propagate
from .checks import as_labels, check_num_classes, count_categories
from .leave_one_out import without_own_labels
from .matrix import known_labels, traceable_label_matrix

_HIGHEST_TELEPORT = 1 - 2.0**-53
# Far from the labels, the harmonic scores of all classes are close to each other.
_HARMONIC_TOL = 1e-6


class Variant(NamedTuple):
    """Which options are on. They need `known`: a flag for each row, or each entry, of the seeds."""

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
    """One minus alpha, but below 1, where q would be infinite."""
    if not isinstance(alpha, Tensor):
        return min(1 - float(alpha), _HIGHEST_TELEPORT)
    teleport = 1 - alpha
    if not torch.compiler.is_compiling() and teleport == 1:
        return teleport * (1 - torch.finfo(torch.result_type(alpha, 1.0)).eps)
    return teleport


def label_smoothing(alpha: Any, mu: Any = None, sigma: Any = 0.5) -> Smoothing:
    """D^(1 - sigma) K D^(sigma - 1), where `alpha` is one minus the teleport probability."""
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
    """False where alpha is zero, and the scores are the labels themselves."""
    return isinstance(smoothing.value, Tensor) or smoothing.value < _HIGHEST_TELEPORT


def seed_scores(
    y: Any, edge_index: GraphLike, mask: Any, num_nodes: Any, num_classes: int | None
) -> Tensor:
    """The [N, C] matrix of known labels, from any accepted form."""
    count = check_num_classes(num_classes) or count_categories(y)
    labels, chosen = as_labels(y, num_classes=count), None if mask is None else as_mask(mask)
    size = check_num_nodes(num_nodes)
    if size is None:
        size = count_nodes(labels.size(0), chosen, edge_index)
    return traceable_label_matrix(labels, chosen, size, count)


def known_entries(y: Any, mask: Any, num_nodes: int) -> Tensor:
    """Where `seed_scores` holds a label, even a zero: [N, 1] for classes, [N, C] for scores."""
    return known_labels(as_labels(y), None if mask is None else as_mask(mask), num_nodes)


def count_nodes(num_labels: int, mask: Tensor | None, edge_index: GraphLike) -> int:
    if mask is not None and mask.dtype == torch.bool:
        return mask.size(0)
    if mask is None or mask.size(0) != num_labels:
        return num_labels
    # The labels are for the masked nodes only, so the graph has to tell.
    if isinstance(edge_index, Graph):
        return edge_index.num_nodes
    edges = as_edges(edge_index, None, None)
    in_graph = check_ids(to_array(edges.edge_index), "edge_index", edges.num_nodes)
    return max(in_graph, check_ids(to_array(mask), "mask", edges.num_nodes), num_labels)


def _class_masses(seeds: Tensor, variant: Variant) -> Tensor:
    """Each class's total, in one row; or a row for each node, with its own label left out."""
    wide = seeds.to(torch.promote_types(seeds.dtype, torch.float32))
    if not variant.leave_one_out:
        return wide.sum(dim=0, keepdim=True)
    # Sums over the nodes before and after, as a subtraction would leave a trace of the label.
    padded = torch.nn.functional.pad(wide, (0, 0, 1, 1))
    return padded.cumsum(0)[:-2] + padded.flip(0).cumsum(0).flip(0)[2:]


def balanced(scores: Tensor, seeds: Tensor, variant: Variant) -> Tensor:
    """The scores as if the classes of `seeds` had even shares of the labelled nodes."""
    if not variant.balance:
        return scores
    masses, even = _class_masses(seeds, variant), variant.known.any(dim=1).sum()
    return (scores / torch.where(masses > 0, masses, 1) * even / seeds.size(1)).to(scores.dtype)


def label_scores(
    seeds: Tensor,
    edge_index: GraphLike,
    edge_weight: Any,
    smoothing: Smoothing,
    options: Options,
    variant: Variant = PLAIN,
) -> Tensor:
    """The scores of every node, with their gradients."""
    if variant.keep_labels:
        scores = propagate(
            seeds, edge_index, edge_weight, Smoothing(0.0), converging(options), variant.known
        )
        return torch.where(variant.known, seeds, balanced(scores, seeds, variant))
    if not spreads(smoothing):
        if not torch.compiler.is_compiling():
            snapshot(edge_index, edge_weight, len(seeds), options.directed, options.slot)
        scores = seeds * (not variant.leave_one_out)
    elif variant.leave_one_out:
        labelled = variant.known.any(dim=1)
        scores = without_own_labels(seeds, labelled, edge_index, edge_weight, smoothing, options)
    else:
        scores = propagate(seeds, edge_index, edge_weight, smoothing, options)
    return balanced(scores, seeds, variant)


def converging(options: Options) -> Options:
    """Solve, unless the options ask for samples alone."""
    work, solver = options.estimator, options.solver
    if solver is None and work and (work.num_forests is not None or work.steps is not None):
        return options
    tol = min(solver.tol, _HARMONIC_TOL) if solver else _HARMONIC_TOL
    return options.with_accuracy(work if solver else None, SolverOptions(tol, tol, local=True))


def class_scores(
    seeds: Tensor,
    graph: Graph,
    smoothing: Smoothing,
    options: Options,
    variant: Variant = PLAIN,
) -> Tensor:
    """Scores to classify by: none is negative, and a row is zero where no label reaches."""
    if not seeds.numel():
        return seeds
    nearest, hops = nearest_source(graph._topology, to_array((seeds > 0).any(dim=1)))
    work = options.estimator
    if work and work.steps is None and not (options.solver or variant.keep_labels):
        teleport = float(smoothing.value)
        even = Summary(0, graph.directed, teleport, 1 / teleport, 1.0, 1.0)
        if 2 * hops > 3 * steps_needed(teleport, even, work) < 3 * tuning.MOST_LABEL_HOPS:
            # A product carries a score one edge on, and it needs some more to settle there.
            work = replace(
                work, steps=min(hops, tuning.MOST_LABEL_HOPS), num_forests=count_forests(work)
            )
            options = replace(options, estimator=work)
    scores = label_scores(seeds, graph, None, smoothing, options, variant).clamp(min=0)
    source = torch.from_numpy(nearest).to(scores.device)
    # Still further from all labels, the scores vanish.
    faded = (source >= 0) & ~(scores > 0).any(dim=1)
    if variant.leave_one_out or variant.keep_labels:
        faded &= ~variant.known.any(dim=1)
    scores[faded] = seeds[source[faded]].to(scores.dtype)
    return scores * (source >= 0)[:, None]


def best_classes(scores: Tensor) -> Tensor:
    if not scores.numel():
        return torch.full((len(scores),), -1, device=scores.device)
    top, best = scores.max(dim=1)
    return torch.where(top > 0, best, -1)


def probabilities(scores: Tensor, seeds: Tensor, variant: Variant) -> Tensor:
    """A result of `class_scores` with rows that sum to one, and the prior in place of zeros."""
    masses = _class_masses(seeds, PLAIN)
    prior = (masses > 0).to(masses.dtype) if variant.balance else masses
    if variant.leave_one_out:
        # The shares among the other labels would betray a node's own, as the one that is short.
        prior = prior * ~variant.known.any(dim=1, keepdim=True)
    prior = torch.where((prior > 0).any(dim=1, keepdim=True), prior, 1)
    rows = torch.where((scores > 0).any(dim=1, keepdim=True), scores, prior)
    return (rows / rows.sum(dim=1, keepdim=True)).to(scores.dtype)
