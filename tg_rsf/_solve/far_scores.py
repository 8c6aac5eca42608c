"""The tiny scores far from any label, which still decide a class.

An error that is small beside the whole result says nothing of those. Distance fades a score, and so
do light edges, until it is all error, or zero, or too small for floating point. So each faint row
is checked against its own equation, and relaxed until its residual is small beside its own terms.

The largest changes are passed on first. The work then moves outwards as a band, and a row takes
about as many relaxations however far away it is. Each row has an exponent of its own, so that none
underflows on the way. Rows that were right already keep their values.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._problem import csr
from .._problem.options import Accuracy
from .._problem.system import System
from .._problem.topology import nearest_source, reached
from .._runtime.arrays import Array, Csr, i64
from .._runtime.executor import Executor, cut_evenly
from .._runtime.jit import inlined, kernel
from .._runtime.lanes import prefetch
from .route import LOOSEST_LABEL_TOL

# An estimate's rows are checked below this share of the largest score, and a solver's below this
# many times its tolerance too. The others are clear of the error.
_FAINT_SHARE = 1e-3
_FAINT_BESIDE_TOL = 100
# A labelled node's row from the other labels takes a search of its own, so it must be this faint.
_FAINT_SHARE_OF_OTHERS = 1e-6
# Rows below this share start again from zero, as an error there would be slow to die away.
_VANISHED_SHARE = 1e-12
# A settled row's classes are right to about this share of its largest score.
SETTLED_ERROR = 0.02
# A row keeps its value if relaxation confirms it within this share, as it may be more exact.
_CONFIRMED_ERROR = 0.002
# Residuals add up along a walk, so a row may keep this much of its terms times the chance that a
# walk ends there. The least share stays clear of the rounding of single precision.
_RESIDUAL_PER_WALK = 0.002
_RESIDUAL_PER_WALK_UNDER_TOL = 0.0002
_LEAST_RESIDUAL = 1e-5
# Over-relaxation by more than this would be slow to damp the rough part of the error.
_MOST_OVERRELAXATION = 1.9
# Each round passes on the changes that are within this many binary digits of the largest.
_BAND_DIGITS = 6
# The search from one node goes on for this many digits past the label that counts most.
_DIGITS_PAST_A_LABEL = 12
# One call of the kernel reads about this many values, between which Ctrl-C is noticed.
_VALUES_AT_ONCE = 1 << 24

# Rows of scores are fetched this many rows early.
_AHEAD = 16

# Stands for the exponent of zero, and for the urgency of a row that is not queued.
_NONE = -(1 << 60)
# The urgency of a row that must keep its value, and so never joins the queue.
_PINNED = 1 << 60
# The places in an agenda's tally.
_QUEUED, _CHANGED, _FLOOR, _MARGIN = range(4)
# Sums are taken this many digits higher, so that even the lightest edge's term is a normal number.
_LIFT = 300
_POWERS = np.append(np.ldexp(1.0, _LIFT - np.arange(1200)), 0.0)
# A class's share below this counts as zero, as subnormal numbers are slow.
_LEAST_SHARE = 1e-30


class FarScores(NamedTuple):
    """Some nodes' scores, as `shares` that peak at one, times a `scale` that may underflow."""

    nodes: Array
    shares: Array
    scale: Array

    @classmethod
    def of(cls, nodes: Array, values: Array, exponent: Array | int) -> "FarScores":
        """Return the scores `values` times two to each row's `exponent`, but no row of zeros."""
        peaks = _row_peaks(values)
        scale = np.ldexp(peaks, np.maximum(exponent, -5000).astype(np.int32))
        shares = values / np.where(peaks > 0, peaks, 1)[:, None]
        return cls(nodes, shares, scale).select(peaks > 0)

    @classmethod
    def none(cls, width: int) -> "FarScores":
        return cls(np.empty(0, np.int64), np.empty((0, width)), np.empty(0))

    def joined(self, other: "FarScores") -> "FarScores":
        return FarScores(*map(np.concatenate, zip(self, other, strict=True)))

    def divided_by(self, divisors: Array) -> "FarScores":
        found = FarScores.of(self.nodes, self.shares / divisors, 0)
        return found._replace(scale=found.scale * self.scale)

    def select(self, chosen: Array) -> "FarScores":
        return FarScores(self.nodes[chosen], self.shares[chosen], self.scale[chosen])

    def rows(self, dtype: np.dtype) -> Array:
        """Return the scores. A row that underflows has the smallest normal number in its class."""
        rows = (self.shares * self.scale[:, None]).astype(dtype)
        tiny = np.finfo(dtype).tiny
        lost = np.flatnonzero(self.scale < tiny)
        rows[lost] = 0
        rows[lost, self.shares[lost].argmax(axis=1)] = tiny
        return rows

    def unlike(self, rows: Array) -> "FarScores":
        """Return those that the given `rows` miss. The others may be more exact than these."""
        errors = _row_peaks(rows - self.shares * self.scale[:, None])
        is_lost = self.scale < np.finfo(rows.dtype).tiny
        return self.select(is_lost | (errors > _CONFIRMED_ERROR * self.scale))


def faint_share(accuracy: Accuracy) -> float:
    """Return the share of the largest score below which a row may be wrong."""
    tol = min(accuracy.solver.tol, LOOSEST_LABEL_TOL) if accuracy.solver else 0.0
    return max(_FAINT_SHARE, _FAINT_BESIDE_TOL * tol)


def _has_given_steps(accuracy: Accuracy) -> bool:
    """Whether the user asked for the plain estimate, which must stay linear and unbiased."""
    work = accuracy.estimator
    return accuracy.solver is None and work is not None and work.steps is not None


def settle_scores(
    system: System,
    accuracy: Accuracy,
    x: Array,
    scores: Array,
    executor: Executor,
    is_free: Array | None = None,
) -> FarScores | None:
    """Mend the faint rows of the `scores` of the labels `x` in place, and return those rows.

    On a part of a graph, `is_free` flags the faint rows, and the others stand in for the rest.
    """
    peaks = _row_peaks(scores)
    is_plain = _has_given_steps(accuracy)
    is_empty: Any = ~(scores > 0).any(axis=1) if is_plain else peaks == 0
    if is_free is None:
        is_free = is_empty | (peaks < faint_share(accuracy) * peaks.max())
    is_free[system.detached] = False
    may_change = is_free & is_empty if is_plain else is_free
    # Values of both signs are no labels, and their faint rows decide no class.
    if not may_change.any() or x.min() < 0:
        return None

    has_label = _row_peaks(x) > 0
    sends = has_label | ~(is_free | is_empty)
    sends[system.detached] = False
    is_reached = reached(system.topology, sends)
    is_cut_off = is_free & ~is_reached
    scores[is_cut_off] = 0
    far = _behind_detached_labels(system, x, has_label, is_cut_off)
    if (may_change & is_reached).any():
        far = far.joined(_relaxed(system, accuracy, x, scores, is_free & is_reached, executor))

    if is_plain:
        # Marking the class of a row of zeros is the only change that leaves no bias.
        far = far.select(is_empty[far.nodes])
        marks = far._replace(scale=np.zeros_like(far.scale)).select(peaks[far.nodes] == 0)
        scores[marks.nodes] = marks.rows(scores.dtype)
    else:
        far = far.unlike(scores[far.nodes])
        scores[far.nodes] = far.rows(scores.dtype)
    return far


def _behind_detached_labels(
    system: System, x: Array, has_label: Array, is_cut_off: Array
) -> FarScores:
    """Give the nearest label to nodes that only labels with no edge into them reach.

    Such a label has no degree to be scaled by, so the scores that it sends are zero.
    """
    if not (system.topology.directed and has_label[system.detached].any()):
        return FarScores.none(x.shape[1])
    nearest, _ = nearest_source(system.topology, has_label)
    nodes = np.flatnonzero(is_cut_off & (nearest >= 0))
    return FarScores.of(nodes, x[nearest[nodes]], _NONE)


def faint_rows_from_others(
    system: System, accuracy: Accuracy, nodes: Array, labels: Array, rows: Array, executor: Executor
) -> FarScores:
    """Mend the faintest `rows`, the scores of the labelled `nodes` from each other's `labels`.

    The result counts its nodes by their places in `nodes`. No row depends on its own label.
    """
    work = accuracy.solver or accuracy.estimator
    if not (work and work.local) or _has_given_steps(accuracy):
        return FarScores.none(labels.shape[1])
    share = (
        min(accuracy.solver.tol, LOOSEST_LABEL_TOL) if accuracy.solver else _FAINT_SHARE_OF_OTHERS
    )
    is_faint = _row_peaks(rows) < share * _largest_of_others(_row_peaks(labels))
    if not is_faint.any():
        return FarScores.none(labels.shape[1])
    labelled = system.topology.rank[nodes]
    sent = system.input_scale[labelled, None] * labels
    wanted = np.flatnonzero(is_faint & _may_meet_another(system, labelled, _row_peaks(sent) > 0))
    far = _searched(system, accuracy, labelled, sent, wanted, executor)
    return far.unlike(rows[far.nodes])


def _largest_of_others(values: Array) -> Array:
    largest = np.full_like(values, values.max())
    largest[values.argmax()] = np.delete(values, values.argmax()).max(initial=0)
    return largest


def _may_meet_another(system: System, labelled: Array, sends: Array) -> Array:
    """Rule out the labelled rows that no other one reaches, as far as one pass can tell."""
    topology = system.topology
    component = topology.component[labelled]
    has_company = np.bincount(component, sends)[component] > sends
    if not topology.directed:
        return has_company
    is_source = np.zeros(topology.num_nodes, bool)
    is_source[topology.order[labelled[sends]]] = True
    is_reached = reached(topology, is_source)[topology.order]
    return has_company & (csr.to_scipy(topology.matrix)[labelled] @ is_reached > 0)


class _Equations(NamedTuple):
    """Each row equals its source, plus the rows that it `reads` over its entry of the diagonal.

    `read_by` is the transpose of `reads`. `source_of` has each row's place in `sources`, or -1.
    A row has settled once its residual is below its `tolerance` times its terms.
    """

    reads: Csr
    read_by: Csr
    inverse_diagonal: Array
    tolerance: Array
    overrelaxation: float
    source_of: Array
    sources: Array
    source_exponent: Array


class _Rows(NamedTuple):
    """Each row is its `mantissa` times two to its `exponent`, and is `changed` or not.

    A queued row's `urgency` is the exponent of the largest change that it has not yet seen.
    """

    mantissa: Array
    exponent: Array
    changed: Array
    urgency: Array

    @classmethod
    def zeros(cls, size: int, width: int) -> "_Rows":
        exponent, urgency = np.full((2, size), _NONE)
        return cls(np.zeros((size, width), np.float32), exponent, np.zeros(size, bool), urgency)


class _Agenda(NamedTuple):
    """The rows in the `queue`, room for the `next_queue`, and the rows in order of first change.

    Changes below a floor are dropped. A row with a `worth` raises that floor to its own exponent
    plus that worth, less a margin. `tally` holds those two, and counts the queued and changed rows.
    """

    queue: Array
    next_queue: Array
    changed: Array
    worth: Array
    tally: Array

    @classmethod
    def empty(cls, size: int) -> "_Agenda":
        queue, next_queue, changed = np.empty((3, size), np.uint32)
        return cls(queue, next_queue, changed, np.full(size, _NONE), np.array([0, 0, _NONE, 0]))


def _equations(
    system: System, accuracy: Accuracy, rows: Array, sources: Array, transposed: bool
) -> _Equations:
    """Return the system's equations, for a right-hand side that is `sources` in these `rows`."""
    topology = system.topology
    matrices = topology.matrix, topology.transposed
    # This is Young's best factor. It could diverge on a directed graph.
    end_chance = 1.0 if topology.directed else float(system.absorption_prob.min())
    factor = min(2 / (1 + math.sqrt(end_chance * (2 - end_chance))), _MOST_OVERRELAXATION)
    source_of = np.full(topology.num_nodes, -1, np.int32)
    source_of[rows] = np.arange(rows.size)
    exponent = np.frexp(_row_peaks(sources))[1]
    per_walk = _RESIDUAL_PER_WALK_UNDER_TOL if accuracy.solver else _RESIDUAL_PER_WALK
    return _Equations(
        *(matrices[::-1] if transposed else matrices),
        system.inverse_diagonal,
        np.maximum(per_walk * system.absorption_prob, _LEAST_RESIDUAL),
        factor,
        source_of,
        np.ldexp(sources, -exponent[:, None]),
        exponent.astype(np.int64),
    )


def _settle(equations: _Equations, rows: _Rows, agenda: _Agenda, executor: Executor) -> Array:
    """Relax until the queue is empty, and return the rows that have changed."""
    width = rows.mantissa.shape[1]
    total = np.empty(width)
    while agenda.tally[_QUEUED]:
        _relax_queue(equations, rows, agenda, total, _VALUES_AT_ONCE // width)
        executor.check()
    return agenda.changed[: agenda.tally[_CHANGED]]


def _relaxed(
    system: System, accuracy: Accuracy, x: Array, scores: Array, is_free: Array, executor: Executor
) -> FarScores:
    """Return the free rows that relaxation changes."""
    order = system.topology.order
    labelled = np.flatnonzero((is_free & (_row_peaks(x) > 0))[order])
    into = system.input_scale[labelled] * system.inverse_diagonal[labelled]
    equations = _equations(system, accuracy, labelled, into[:, None] * x[order[labelled]], False)
    rows = _Rows.zeros(*x.shape)
    agenda = _Agenda.empty(len(x))
    rows.urgency[~is_free[order]] = _PINNED
    least = _VANISHED_SHARE * float(scores.max())
    load = partial(_load, scores, order, system.output_scale, least, rows)
    executor.over(load, cut_evenly(len(x), x.strides[0], executor.size))
    agenda.tally[_QUEUED] = _queue_first_round(equations, rows, agenda.queue)
    changed = _settle(equations, rows, agenda, executor)
    values = rows.mantissa[changed] * system.output_scale[changed, None]
    return FarScores.of(order[changed].astype(np.int64), values, rows.exponent[changed])


def _searched(
    system: System,
    accuracy: Accuracy,
    labelled: Array,
    sent: Array,
    wanted: Array,
    executor: Executor,
) -> FarScores:
    """Return the scores of the rows `labelled[wanted]`, each from what the others have `sent`.

    Each takes its own row of the inverse, but only as far out as the labels that count.
    """
    size = system.q.size
    place = np.full(size, -1)
    place[labelled] = np.arange(labelled.size)
    rows = _Rows.zeros(size, 1)
    agenda = _Agenda.empty(size)
    peaks = _row_peaks(sent)
    agenda.worth[labelled] = np.where(peaks > 0, np.frexp(peaks)[1].astype(np.int64), _NONE)
    margins = np.frexp(_largest_of_others(peaks))[1] + _DIGITS_PAST_A_LABEL
    equations = _equations(system, accuracy, labelled[:0], np.ones((1, 1)), transposed=True)

    values = np.zeros((wanted.size, sent.shape[1]))
    exponent = np.zeros(wanted.size, np.int64)
    for k, row in enumerate(labelled[wanted]):
        own_worth = agenda.worth[row]
        agenda.worth[row] = _NONE
        equations.source_of[row] = rows.urgency[row] = 0
        agenda.queue[0] = row
        agenda.tally[:] = 1, 0, _NONE, margins[wanted[k]]
        changed = _settle(equations, rows, agenda, executor)
        if (met := changed[agenda.worth[changed] != _NONE]).size:
            exponent[k] = rows.exponent[met].max()
            below = np.maximum(rows.exponent[met] - exponent[k], -5000).astype(np.int32)
            weights = np.ldexp(rows.mantissa[met, 0].astype(np.float64), below)
            scale = system.inverse_diagonal[row] * system.output_scale[row]
            values[k] = scale * weights @ sent[place[met]]
        rows.mantissa[changed] = 0
        rows.exponent[changed] = _NONE
        rows.changed[changed] = False
        equations.source_of[row] = -1
        agenda.worth[row] = own_worth
    return FarScores.of(wanted, values, exponent)


def _row_peaks(values: Array) -> Array:
    """Return each row's largest magnitude. NumPy reduces short rows slowly."""
    peaks = np.empty(len(values))
    _find_row_peaks(np.ascontiguousarray(values), peaks)
    return peaks


@inlined
def _peak(row: Array) -> float:
    peak = 0.0
    for value in row:
        peak = max(peak, abs(value))
    return peak


@kernel
def _find_row_peaks(values: Array, peaks: Array) -> None:
    for i in range(peaks.size):
        peaks[i] = _peak(values[i])


@inlined
def _store(rows: _Rows, i: int, values: Array, exponent: int) -> None:
    """Set a row to `values` times two to the `exponent`."""
    peak = _peak(values)
    fraction, digits = math.frexp(peak)
    factor = fraction / peak if peak > 0 else 0.0
    for c in range(values.size):
        share = values[c] * factor
        rows.mantissa[i, c] = share if abs(share) > _LEAST_SHARE else 0.0
    rows.exponent[i] = exponent + digits if peak > 0 else _NONE


@kernel
def _load(
    scores: Array,
    order: Array,
    output_scale: Array,
    least: float,
    rows: _Rows,
    start: int,
    stop: int,
) -> None:
    """Fill the rows with the solution behind the scores. Free rows below `least` stay zero."""
    for i in range(start, stop):
        prefetch(scores[order[min(i + _AHEAD, stop - 1)]], 0)
        given = scores[order[i]]
        peak = _peak(given)
        if output_scale[i] > 0 and peak > (1e-300 if rows.urgency[i] == _PINNED else least):
            fraction, rows.exponent[i] = math.frexp(peak / output_scale[i])
            for c in range(given.size):
                rows.mantissa[i, c] = given[c] / peak * fraction


@inlined
def _largest_exponent(equations: _Equations, rows: _Rows, i: int) -> int:
    """Return the largest exponent among a row and the terms of its equation."""
    indptr, indices, _ = equations.reads
    largest = rows.exponent[i]
    if equations.source_of[i] >= 0:
        largest = max(largest, equations.source_exponent[equations.source_of[i]])
    for e in range(indptr[i], indptr[i + 1]):
        largest = max(largest, rows.exponent[indices[e]])
    return largest


@kernel
def _queue_first_round(equations: _Equations, rows: _Rows, queue: Array) -> int:
    """Queue the free rows that have a value or a term, and count them."""
    count = 0
    first = _NONE
    for i in range(queue.size):
        if rows.urgency[i] != _PINNED:
            own = rows.exponent[i]
            largest = own if own != _NONE else _largest_exponent(equations, rows, i)
            if largest != _NONE:
                queue[count] = i
                count += 1
                first = max(first, largest)
    for k in range(count):
        rows.urgency[queue[k]] = first
    return count


@inlined
def _power(digits_below: int) -> float:
    return _POWERS[min(digits_below, _POWERS.size - 1)]


@inlined
def _relax(equations: _Equations, rows: _Rows, i: int, total: Array) -> int:
    """Relax a row unless it has settled. Return the exponent of its change, or `_NONE`."""
    indptr, indices, weights = equations.reads
    top = _largest_exponent(equations, rows, i)
    if top == _NONE:
        return _NONE
    terms = 0.0
    for c in range(total.size):
        total[c] = 0.0
    for e in range(indptr[i], indptr[i + 1]):
        j = indices[e]
        factor = _power(top - rows.exponent[j]) * (weights[e] if weights.size else 1.0)
        terms += factor
        for c in range(total.size):
            total[c] += factor * rows.mantissa[j, c]
    inverse = equations.inverse_diagonal[i]
    own = _power(top - rows.exponent[i])
    terms *= inverse
    for c in range(total.size):
        total[c] = total[c] * inverse - own * rows.mantissa[i, c]
    source = equations.source_of[i]
    if source >= 0:
        unit = _power(top - equations.source_exponent[source])
        terms += unit
        for c in range(total.size):
            total[c] += unit * equations.sources[source, c]

    residual = _peak(total)
    if residual <= terms * equations.tolerance[i]:
        return _NONE
    for c in range(total.size):
        total[c] = own * rows.mantissa[i, c] + equations.overrelaxation * total[c]
    _store(rows, i, total, top - _LIFT)
    return top - _LIFT + math.frexp(residual)[1]


@inlined
def _enqueue(rows: _Rows, i: int, urgency: int, queue: Array, count: int) -> int:
    if rows.urgency[i] == _NONE:
        queue[count] = i
        count += 1
    rows.urgency[i] = max(rows.urgency[i], urgency)
    return count


@kernel
def _relax_queue(
    equations: _Equations, rows: _Rows, agenda: _Agenda, total: Array, budget: int
) -> None:
    """Relax the most urgent rows in rounds, until none is left or `budget` edges have been read."""
    indptr, indices, _ = equations.read_by
    queue, next_queue, changed, worth, tally = agenda
    while tally[_QUEUED] and budget > 0:
        count = 0
        most = _NONE
        for k in range(tally[_QUEUED]):
            most = max(most, rows.urgency[queue[k]])
        for k in range(tally[_QUEUED]):
            i = queue[k]
            if most >= tally[_FLOOR] and rows.urgency[i] < most - _BAND_DIGITS:
                next_queue[count] = i
                count += 1
                continue
            rows.urgency[i] = _NONE
            change = _relax(equations, rows, i, total) if most >= tally[_FLOOR] else _NONE
            budget -= 1 + i64(indptr[i + 1]) - i64(indptr[i])
            if change == _NONE:
                continue
            if not rows.changed[i]:
                rows.changed[i] = True
                changed[tally[_CHANGED]] = i
                tally[_CHANGED] += 1
            if worth[i] != _NONE:
                tally[_FLOOR] = max(tally[_FLOOR], rows.exponent[i] + worth[i] - tally[_MARGIN])
            if equations.overrelaxation > 1:
                count = _enqueue(rows, i, change, next_queue, count)
            for e in range(indptr[i], indptr[i + 1]):
                count = _enqueue(rows, indices[e], change, next_queue, count)
        for k in range(count):
            queue[k] = next_queue[k]
        tally[_QUEUED] = count
