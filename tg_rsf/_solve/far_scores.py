"""The tiny scores far from any label, which still decide a class.

A bound on the error's norm says nothing of those, and is met before they have been reached. So a
polynomial follows the solver, with enough products to carry a score to the furthest node. Weights
can fade a score as much as distance does, so longer polynomials follow until each row's residual
is small beside its own scores. None magnifies any part of the error, so the bound still holds.
"""

from functools import partial, reduce

import numpy as np

from .._linalg.operator import Iterates
from .._linalg.polynomial import accelerated_steps, plain_steps
from .._linalg.setup import Setup
from .._problem import csr
from .._problem.reach import nearest_source, reached
from .._problem.system import System
from .._runtime import tuning
from .._runtime.arrays import DOUBLE, Array, Panel
from .._runtime.caller import warn
from .._runtime.executor import Executor
from .blocks import Block, Blocks, column_chunks


def settle_far_scores(setup: Setup, x: Array, result: Array, executor: Executor) -> int:
    """Add to `result` polynomials' solutions for its residual, and return the products taken."""
    _, hops = nearest_source(setup.system.topology, np.count_nonzero(x, axis=1) > 0)
    # A product carries a score one edge on, and it needs as many again to settle there.
    first = 2 * min(hops, tuning.MOST_LABEL_HOPS)
    system, topology, gap = setup.system, setup.system.topology, setup.summary.least_absorption_prob
    limit = np.clip(tuning.SETTLING_WORK // max(topology.size, 1), *tuning.SETTLING_PRODUCTS)
    operator = setup.rescaled(np.ones(len(x)), system.output_scale).operator()
    links, (scale_in, scale_out) = csr.to_scipy(topology.matrix), system.scales(False)
    unscale = np.divide(1.0, scale_out, out=np.zeros(len(x)), where=scale_out > 0)

    # Below this, a score loses digits in the result's dtype.
    floor = unscale * np.finfo(result.dtype).tiny

    def job(count: int, block: Block) -> tuple[Panel, None]:
        steps = plain_steps(count) if topology.directed else accelerated_steps(count, gap, 2 - gap)
        solution, gain = steps.improve(operator, block.backend, Iterates(*block.panels), None)
        assert gain == 1, "only a single step leaves a factor"
        return solution, None

    most, doubtful = 0, np.zeros(len(x), bool)
    for columns, part in column_chunks(x):
        rhs, count, taken = scale_in[:, None] * part[topology.order], first, 0
        while True:
            solution = unscale[:, None] * result[topology.order, columns]
            residual = rhs + links @ solution - system.diagonal[:, None] * solution
            if taken or not first:
                peaks = _row_peaks(solution) + floor
                allowed = tuning.SETTLED_RESIDUAL * (system.diagonal * peaks + links @ peaks)
                unsettled = _row_peaks(residual) > allowed
                count = min(max(taken, tuning.LEAST_SETTLING_PRODUCTS), int(limit) - taken)
                if count < 2 or not unsettled.any():
                    break
            blocks = Blocks(operator, topology.to_user_order(residual), DOUBLE, 3, executor)
            result[:, columns] += blocks.run(partial(job, count))
            taken += count
        most, doubtful = max(most, taken), doubtful | unsettled
    if doubtful.any():
        warn(
            f"The scores of {doubtful.sum()} nodes are too small for 'tol' to hold for them, and "
            f"had not settled after {most} more products, so their classes are in doubt. Raise "
            "'alpha', label some of those nodes, or use weights that span fewer decades.",
            RuntimeWarning,
        )
    return most


def _row_peaks(values: Array) -> Array:
    # NumPy reduces short rows slowly, so this goes a column at a time.
    return reduce(np.maximum, np.abs(values).T)


def warn_if_faded(system: System, labels: Array, scores: Array, solved: bool = False) -> None:
    """Warn if many nodes are left with no score, although a label reaches them."""
    faded, few = ~scores.any(axis=1), tuning.MOST_FADED_SHARE * len(scores)
    if faded.sum() <= few:
        return
    senders = np.count_nonzero(labels, axis=1) > 0
    senders[system.detached] = False
    if (count := (faded & reached(system.topology, senders)).sum()) > few:
        limit = f"{scores.dtype} scores" if solved else "the default steps"
        advice = (
            "Pass 'y' as float64, raise 'alpha', or label some of those nodes; for classes, "
            "RSFLabelPropagation.predict takes the nearest label's there."
            if solved
            else "Raise 'steps' to about the most edges from a label to a node; for classes, "
            "RSFLabelPropagation.predict does so itself."
        )
        warn(
            f"{count} nodes are further from all labels than {limit} reach, and score zero. "
            + advice,
            RuntimeWarning,
        )
