"""The tiny scores far from any label, which still decide a class.

A bound on the error's norm says nothing of those, and is met before they have been reached. So a
polynomial follows the solver, with enough products to carry a score to the furthest node. It
magnifies no part of the error, so the solver's bound still holds.
"""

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
    """Add to `result` a polynomial's solution for its residual, and return the products taken."""
    _, hops = nearest_source(setup.system.topology, np.count_nonzero(x, axis=1) > 0)
    # A product carries a score one edge on, and it needs as many again to settle there.
    count = 2 * min(hops, tuning.MOST_LABEL_HOPS)
    if not count:
        return 0
    system, topology, gap = setup.system, setup.system.topology, setup.summary.least_absorption_prob
    steps = plain_steps(count) if topology.directed else accelerated_steps(count, gap, 2 - gap)
    operator = setup.rescaled(np.ones(len(x)), system.output_scale).operator()
    links, (scale_in, scale_out) = csr.to_scipy(topology.matrix), system.scales(False)
    unscale = np.divide(1.0, scale_out, out=np.zeros(len(x)), where=scale_out > 0)

    def job(block: Block) -> tuple[Panel, None]:
        solution, gain = steps.improve(operator, block.backend, Iterates(*block.panels), None)
        assert gain == 1, "only a single step leaves a factor"
        return solution, None

    for columns, part in column_chunks(x):
        solution = unscale[:, None] * result[topology.order, columns]
        residual = scale_in[:, None] * part[topology.order] + links @ solution
        residual = topology.to_user_order(residual - system.diagonal[:, None] * solution)
        result[:, columns] += Blocks(operator, residual, DOUBLE, 3, executor).run(job)
    return count


def warn_if_faded(system: System, labels: Array, scores: Array) -> None:
    """Warn if an estimate has left many nodes with no score, although a label reaches them."""
    faded, few = ~scores.any(axis=1), tuning.MOST_FADED_SHARE * len(scores)
    if faded.sum() <= few:
        return
    senders = np.count_nonzero(labels, axis=1) > 0
    senders[system.detached] = False
    if (count := (faded & reached(system.topology, senders)).sum()) > few:
        warn(
            f"{count} nodes are further from all labels than the default steps reach, and score "
            "zero. Raise 'steps' to about the most edges from a label to a node; for classes, "
            "RSFLabelPropagation.predict does so itself.",
            RuntimeWarning,
        )
