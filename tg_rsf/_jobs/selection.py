"""Choose the q that best removes independent noise from a signal.

Each candidate is scored by how far smoothing moves x, and by the trace of K. Given the noise's
size, Stein's unbiased risk estimate (SURE) turns those into the squared error. Generalised
cross-validation (GCV) needs no size, but it chooses as SURE would for a size of its own: one that
counts a signal's jumps as noise, and that is too small for a smooth signal. So the noise is also
measured directly and robustly, and GCV's choice stands only where the two agree.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.special import gammainc, ndtri
from torch import Tensor

from .._checks.limits import MAX_MAGNITUDE, MIN_MAGNITUDE
from .._checks.options import (
    check_candidates,
    check_flag,
    check_num_forests,
    check_real,
    warn_at_edge,
)
from .._checks.tensors import as_features
from .._graph import GraphLike, snapshot
from .._linalg.setup import ConvergenceError
from .._problem import csr
from .._problem.options import Accuracy, SolverOptions
from .._problem.topology import Topology
from .._runtime.arrays import Array
from .._runtime.caller import warn
from .._runtime.docstrings import shares_arguments
from .._runtime.executor import Executor, run_job
from .._selection import QSelection
from .._solve.blocks import column_chunks
from .._solve.errors import laplacian_times
from .._solve.inverse_entries import Eliminations
from .._solve.prepared import PreparedOperator
from .._solve.route import Request, make_problem
from .._torch.convert import finite_matrix, seed_tensor
from .diagonal import StrengthTooSmallError, estimate_trace
from .smoothing import refuse_batch, smooth

# The trace's relative error falls with the nodes as it does with the forests, so each q samples
# about this many nodes in all.
_NODES_SAMPLED = 1 << 20
_LEAST_FORESTS, _MOST_FORESTS = 8, 256
# Scores near the best q differ by a small part of the noise's variance, so they need close solves.
_TOL = 1e-6

# The search starts this many decades to each side of the median degree, and halves its stride so
# many times.
_FIRST_DECADES, _STRIDE, _HALVINGS = 2.0, 0.5, 3
# At this many times the largest degree, K is the identity to within 0.2%.
_HIGHEST_OVER_DEGREE = 1e3
# Further below the median degree than this, it goes on only while a stride lowers the trace by the
# second number. Otherwise K has become the mean of each component.
_USUAL_DECADES_BELOW, _LEAST_FALL_OF_TRACE = 5.0, 0.1

# This many values give the noise's variance to about 1%.
_VALUES_FOR_NOISE = 1 << 18
# Taking off the neighbours' mean this often leaves next to nothing of a smooth signal.
_FILTER_ORDER = 4
# So many random columns tell how much of the noise a filter leaves at each node.
_PROBES = 32
# With more than this share of exact ties along the edges, the values are discrete or clipped, and
# small differences say nothing about the noise.
_MOST_TIES = 0.2
# Differences beyond this many deviations count as jumps of the signal. A filter spreads a jump over
# more values, and so its cut is wider.
_CUT_OF_EDGES, _CUT_OF_FILTERS = 2.0, 2.5
# If a sharper reading of the noise is lower by some factor, the signal was leaking into it, and may
# still be. The least plausible variance is then lower by this power of that factor. It was fitted
# on paths, grids, point clouds, block models, citation graphs and weather stations.
_DISTRUST = 2.5
# Trimming understates noise with heavy tails, so GCV may assume this many times the measured one.
_ALLOWANCE_FOR_TAILS = 1.5


@shares_arguments(smooth)
def select_q(
    x: Tensor,
    edge_index: GraphLike,
    edge_weight: Tensor | None = None,
    *,
    noise_std: float | None = None,
    candidates: Any = None,
    num_forests: int | None = None,
    directed: bool | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> QSelection:
    """Choose the one q with which `smooth` best removes independent noise from `x`.

    With `noise_std` it minimises Stein's unbiased estimate of the squared error. Without, it tries
    generalised cross-validation, and checks that against a robust measure of the noise, from the
    differences between neighbours. If they disagree, it minimises Stein's estimate for the measured
    noise. Each candidate costs one solve, and the trace of K. All columns share the
    choice, so give them the same units.

    Args:
        x: The noisy signal, with the nodes first.
        noise_std: The noise's standard deviation, if it is known. Pass it if the clean signal
            itself varies from node to node as noise would, since nothing else tells the two apart.
        candidates: The values of q to try. By default the search spans 0.01 to 100 times the
            median weighted degree, widens while an end is best, and refines the best to about 7%.
        num_forests: Forests for each trace. By default the traces are exact where that is cheap,
            and elsewhere the number falls from 256 to 8 as the graph grows.

    Returns:
        The choice as `.q`, the curve as `.candidates` and `.scores`, `.criterion` and `.noise_std`.

    Warns:
        UserWarning: If the choice is at an end of the range, or if q makes no difference.

    Examples:
        >>> import torch, tg_rsf
        >>> path = torch.stack([torch.arange(999), torch.arange(1, 1000)])
        >>> graph = tg_rsf.Graph(path, directed=False)
        >>> clean = torch.linspace(0, 20, 1000).sin()
        >>> noisy = clean + 0.3 * torch.randn(1000, generator=torch.Generator().manual_seed(0))
        >>> choice = tg_rsf.select_q(noisy, graph, seed=0)
        >>> bool((tg_rsf.smooth(noisy, graph, q=choice.q, seed=0) - clean).std() < 0.1)
        True
    """
    x = as_features(x)
    refuse_batch(x, edge_index)
    if noise_std is not None:
        noise_std = check_real(noise_std, "noise_std", 0, MAX_MAGNITUDE)
    if candidates is not None:
        candidates = check_candidates(candidates, MIN_MAGNITUDE, MAX_MAGNITUDE)
    count = None if num_forests is None else check_num_forests(num_forests, least=2)
    bits = int(seed_tensor(seed))
    shown = check_flag(progress, "progress")
    topology = snapshot(edge_index, edge_weight, len(x), directed)._topology
    matrix, _ = finite_matrix(x)

    def job(executor: Executor) -> tuple[dict[float, float], float | None]:
        criteria = Criteria(topology, matrix, count, bits, executor)
        if criteria.is_flat:
            return {}, noise_std
        assumed = noise_std
        if assumed is None:
            curve = _curve(criteria, criteria.gcv, candidates)
            implied = criteria.implied_variance(_lowest(curve))
            noise = measure_noise(topology, matrix)
            if noise is None or noise.least <= implied <= noise.most:
                return curve, None
            assumed = math.sqrt(noise.likely if implied < noise.least else noise.measured)
        return _curve(criteria, partial(criteria.sure, noise_std=assumed), candidates), assumed

    curve, assumed = run_job(job, topology.size, shown) if matrix.size else ({}, noise_std)
    if curve:
        q = _lowest(curve)
        warn_at_edge("q", q, list(curve), _advice(q == max(curve), noise_std))
    else:
        warn("'x' does not change along any edge, so every q gives the same result.")
        q = 1.0 if candidates is None else candidates[-1]
        curve = {q: 0.0}
    tried = torch.tensor(list(curve), dtype=torch.float64, device="cpu")
    scores = tried.new_tensor(list(curve.values()))
    return QSelection(q, tried, scores, "gcv" if assumed is None else "sure", assumed)


def _advice(at_top: bool, noise_std: float | None) -> str:
    if not at_top:
        return "Pass smaller 'candidates', unless 'x' is just noise around a constant."
    if noise_std is None:
        return (
            "'x' shows too little noise for smoothing to help. Pass 'noise_std' if you know it, or "
            "larger 'candidates' if yours were small."
        )
    return "Pass larger 'candidates', unless the noise is too weak for smoothing to help."


class Fit(NamedTuple):
    """The mean square of x - K x for one q, and the trace of K with its standard error."""

    misfit: float
    trace: float
    stderr: float


class Criteria:
    """SURE and GCV for one signal, which share the work for each q.

    The residual x - K x comes from the solver, since an estimate's variance would add to its
    square. Where tr K is sampled, every q has the same seed.
    """

    def __init__(
        self, topology: Topology, x: Array, num_forests: int | None, seed: int, executor: Executor
    ) -> None:
        self.topology = topology
        self._num_values = x.size
        usual = min(max(_NODES_SAMPLED // topology.num_nodes, _LEAST_FORESTS), _MOST_FORESTS)
        self._num_forests = num_forests or usual
        self._eliminations = Eliminations(topology)
        if num_forests is None:
            self._eliminations.cheaper_than(usual)
        self._seed = seed
        self._executor = executor
        self._fits: dict[float, Fit] = {}
        # x - K x = K L x / q, which loses no digits to an offset or to a large q.
        self._roughness = [laplacian_times(topology, part) for _, part in column_chunks(x)]
        self._peak = max(float(np.abs(part).max()) for part in self._roughness)
        self.is_flat = self._peak == 0
        for part in self._roughness:
            part /= self._peak or 1.0

    def fit(self, q: float) -> Fit:
        if q not in self._fits:
            problem = make_problem(self.topology, q)
            sampling = self._seed, self._num_forests, self._executor
            trace = estimate_trace(problem.setup.system, self._eliminations, *sampling)
            accuracy = Accuracy(solver=SolverOptions(_TOL, _TOL))
            smoother = PreparedOperator(Request(problem, accuracy))
            squares = 0.0
            for part in self._roughness:
                residual = smoother.apply(part, 1.0, 0, self._executor)[0].reshape(-1)
                residual *= self._peak / q
                squares += float(np.einsum("i,i", residual, residual))
            self._fits[q] = Fit(squares / self._num_values, float(trace.value), float(trace.stderr))
        return self._fits[q]

    def sure(self, q: float, noise_std: float) -> float:
        misfit, trace, _ = self.fit(q)
        return misfit + noise_std**2 * (2 * trace / self.topology.num_nodes - 1)

    def gcv(self, q: float) -> float:
        misfit, trace, stderr = self.fit(q)
        size = self.topology.num_nodes
        if size - trace < 1e-12 * size:
            return math.inf  # K is the identity to within rounding, and leaves nothing to validate.
        # To first order, the trace's variance raises the mean of 1 / (N - tr K)² by this much.
        return misfit * size**2 / ((size - trace) ** 2 + 3 * stderr**2)

    def implied_variance(self, q: float) -> float:
        """Return the noise's variance for which SURE has a minimum at q, if GCV has one there."""
        misfit, trace, _ = self.fit(q)
        return misfit / max(1.0 - trace / self.topology.num_nodes, 1e-12)


def _lowest(curve: dict[float, float]) -> float:
    return min(curve, key=curve.__getitem__)


def _curve(
    criteria: Criteria, score: Callable[[float], float], candidates: list[float] | None
) -> dict[float, float]:
    """Score the candidates, or else a range that widens while an end is best, and is refined."""
    if candidates is not None:
        return {q: score(q) for q in candidates}
    degree = criteria.topology.degree
    centre = float(np.clip(np.median(degree[degree > 0]), 1e6 * MIN_MAGNITUDE, MAX_MAGNITUDE / 1e4))
    highest = min(_HIGHEST_OVER_DEGREE * max(degree.max(), centre), MAX_MAGNITUDE / 10)
    # The keys are decades from the centre, which add up without rounding.
    scores: dict[float, float] = {}

    def q_at(decades: float) -> float:
        return centre * 10.0**decades

    def visit(decades: float) -> None:
        scores[decades] = score(q_at(decades))

    def has_room_below(decades: float) -> bool:
        fall = criteria.fit(q_at(decades + _STRIDE)).trace - criteria.fit(q_at(decades)).trace
        is_falling = fall > _LEAST_FALL_OF_TRACE and q_at(decades - _STRIDE) > MIN_MAGNITUDE
        return decades > -_USUAL_DECADES_BELOW or is_falling

    for decades in np.arange(_FIRST_DECADES, -_FIRST_DECADES - _STRIDE, -_STRIDE).tolist():
        visit(decades)
    while _lowest(scores) == max(scores) and q_at(max(scores)) < highest:
        visit(max(scores) + _STRIDE)
    while _lowest(scores) == min(scores) and has_room_below(min(scores)):
        try:
            visit(min(scores) - _STRIDE)
        except (ConvergenceError, StrengthTooSmallError):
            break  # No smaller q can be solved for, and a choice at the end is reported.
    if min(scores) < _lowest(scores) < max(scores):
        for halving in range(1, _HALVINGS + 1):
            middle = _lowest(scores)
            visit(middle - _STRIDE / 2**halving)
            visit(middle + _STRIDE / 2**halving)
    return {q_at(decades): scores[decades] for decades in sorted(scores)}


class Noise(NamedTuple):
    """The noise's variance as `measured`, and as is `likely` if some of that was signal.

    Any variance from `least` to `most` agrees with the measurement.
    """

    measured: float
    likely: float
    least: float
    most: float


def measure_noise(topology: Topology, x: Array) -> Noise | None:
    """Measure the noise in x, unless its values are discrete.

    Differences along edges are pure noise inside a constant piece. Taking off the neighbours' mean
    again and again leaves pure noise of a smooth signal. Any signal only adds to either reading, so
    the lower one counts.
    """
    stride = -(-x.size // _VALUES_FOR_NOISE)
    values = x[:, ::stride][topology.order].astype(np.float64)
    links = csr.to_scipy(topology.matrix)
    stride = -(-links.nnz * values.shape[1] // (2 * _VALUES_FOR_NOISE))
    ends = csr.row_of_entries(topology.matrix)[::stride], links.indices[::stride]
    differences = (values[ends[0]] - values[ends[1]]) / math.sqrt(2)
    if np.mean(differences == 0) > _MOST_TIES:
        return None
    by_edges = _trimmed_variance(differences, _CUT_OF_EDGES)
    blunt, sharp = _high_pass(links, values)
    by_filter = _trimmed_variance(sharp, _CUT_OF_FILTERS)

    if by_edges < by_filter:
        measured = sharpest = by_edges
        bluntest = _trimmed_variance(differences, _CUT_OF_FILTERS)
    else:
        measured = sharpest = by_filter
        bluntest = _trimmed_variance(blunt, _CUT_OF_FILTERS)
    if values.shape[1] > 1:
        # What the columns have in common, such as a station's altitude, is not independent noise.
        between_columns = np.diff(sharp, axis=1) / math.sqrt(2)
        sharpest = min(sharpest, _trimmed_variance(between_columns, _CUT_OF_FILTERS))
    # Two readings of the same noise may differ by this factor by chance.
    slack = 1.0 + 3.0 / math.sqrt(sharp.size)
    agreement = slack * sharpest / bluntest if slack * sharpest < bluntest else 1.0
    likely = measured * agreement**_DISTRUST
    return Noise(measured, likely, likely / slack, measured * _ALLOWANCE_FOR_TAILS * slack)


def _high_pass(links: csr_array, values: Array) -> list[Array]:
    """Take off the neighbours' mean once, and many times. Both keep the variance of white noise."""
    degree = links.sum(axis=1)
    linked = degree > 0

    def filtered(columns: Array) -> list[Array]:
        steps = [columns]
        for _ in range(_FILTER_ORDER):
            means = links @ steps[-1] / np.where(linked, degree, 1.0)[:, None]
            steps.append((steps[-1] - means) * linked[:, None])
        return [steps[1][linked], steps[-1][linked]]

    # The probes have a seed of their own, so that the measurement depends on the signal alone.
    random = np.random.default_rng(0)
    gains = np.zeros((2, np.count_nonzero(linked), 1))
    for _ in range(_PROBES):
        gains += np.square(filtered(random.standard_normal((degree.size, 1))))
    # One over a sum of n squares has the mean 1 / (n - 2).
    return list(filtered(values - values[0]) / np.sqrt(gains / (_PROBES - 2)))


def _trimmed_variance(values: Array, cut: float) -> float:
    """Return the variance of the narrowest normal distribution that holds many of the values.

    It starts from the lowest quarter, so that up to about two thirds of them may be outliers.
    """
    squares = np.sort(np.square(values), axis=None)
    sums = np.cumsum(squares)
    # A normal distribution keeps this share of its variance when it is cut.
    kept_share = gammainc(1.5, cut**2 / 2) / gammainc(0.5, cut**2 / 2)
    variance = squares[squares.size // 4] / ndtri(0.625) ** 2
    counts = [0]
    # The variance grows with the count, so the counts move one way until they settle.
    while (count := max(int(np.searchsorted(squares, cut**2 * variance)), 1)) not in counts:
        counts.append(count)
        variance = sums[count - 1] / count / kept_share
    return float(variance)
