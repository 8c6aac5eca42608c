"""The exact diagonal of (Q + L)⁻¹, and exact resistances, by selected inversion.

Its cost depends on the fill of the elimination alone. So it suits small graphs, meshes and roads
whatever their weights and q, where random walks may hardly ever stop.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._problem import csr
from .._problem.topology import Topology
from .._runtime import tuning
from .._runtime.arrays import Array, Csr
from .._runtime.executor import Executor
from .kernels import selected as kernels

# Ctrl-C is seen between kernel calls, each of which takes about this many multiplications.
_WORK_PER_CALL = 1 << 27


class Pattern(NamedTuple):
    """An order of elimination, and the entries that it fills, as the kernels describe them.

    `order` lists the topology's rows by step, and `step` is its inverse. `work` is about the
    number of multiplications in the elimination.
    """

    order: Array
    step: Array
    starts: Array
    later: Array
    work: float

    def stretches(self) -> list[tuple[int, int]]:
        """Cut the steps into ranges, each for one call of a kernel."""
        if self.work <= _WORK_PER_CALL:
            return [(0, self.order.size)]
        done = np.cumsum(np.diff(self.starts) ** 2)
        cuts = np.searchsorted(done, np.arange(_WORK_PER_CALL, done[-1], _WORK_PER_CALL))
        return list(pairwise([0, *cuts.tolist(), self.order.size]))


def links_of(topology: Topology, pairs: tuple[Array, Array] | None = None) -> Csr:
    """Return a symmetric matrix with an entry for each edge, and for each of the `pairs` too."""
    matrix = topology.matrix
    if pairs is None and not topology.directed:
        return matrix
    rows, columns = csr.row_of_entries(matrix), matrix.indices
    if pairs is not None:
        rows, columns = np.concatenate([[rows, columns], pairs], axis=1)
    both = csr.with_transpose(rows, columns, csr.NO_WEIGHTS, topology.num_nodes)
    return csr.symmetrise(*both, 0.0)[0]


def find_pattern(links: Csr, nodes: Array, most_work: float) -> Pattern | None:
    """Order the `nodes`, which make up whole components, unless the fill would be too large."""
    size = nodes.size
    most_fill = min(tuning.MOST_FILL + 2 * links.indices.size + size, np.iinfo(np.int32).max)
    later = np.empty(min(size * (size + 1) // 2, most_fill), np.uint32)
    order, step = np.empty(size, np.uint32), np.empty(links.indptr.size - 1, np.uint32)
    starts = np.empty(size + 1, np.int64)
    work = kernels.order_by_degree(links, nodes, step, order, starts, later, float(most_work))
    return Pattern(order, step, starts, later[: starts[-1]], work) if work < math.inf else None


def _eliminate(
    topology: Topology, pattern: Pattern, q: Array, executor: Executor
) -> tuple[Array, Array, Array]:
    """Return the factors `upper` and `lower` and the inverse pivots. It overwrites `q`."""
    order, step, starts, later, _ = pattern
    upper, diagonal = np.zeros((len(q), later.size)), np.empty_like(q)
    factors = upper, np.zeros_like(upper) if topology.directed else upper, diagonal
    graph = topology.matrix, topology.transposed, order, step
    for first, last in pattern.stretches():
        executor.check()
        kernels.eliminate(starts, later, *graph, q, *factors, topology.directed, first, last)
    return factors


def exact_diagonals(topology: Topology, pattern: Pattern, q: Array, executor: Executor) -> Array:
    """Return K_ii for each row of `q`. The columns of both follow `pattern.order`."""
    upper, lower, diagonal = _eliminate(topology, pattern, q.copy(), executor)
    for first, last in reversed(pattern.stretches()):
        executor.check()
        factors = upper, lower, diagonal
        kernels.invert(pattern.starts, pattern.later, *factors, topology.directed, first, last)
    return q * diagonal


def exact_resistances(
    topology: Topology, pattern: Pattern, q: Array, pairs: tuple[Array, Array], executor: Executor
) -> Array:
    """Return the resistance of each pair of rows, all of which the pattern must hold."""
    if not pairs[0].size:
        return np.empty(0)
    stop, starts, later = q[None, pattern.order], pattern.starts, pattern.later
    (values,), _, (grounded,) = _eliminate(topology, pattern, stop, executor)
    for first, last in reversed(pattern.stretches()):
        executor.check()
        kernels.find_resistances(starts, later, stop[0], values, grounded, first, last)
    table = csr_array((values, later, starts), shape=(q.size, q.size)).sorted_indices()
    steps = pattern.step[np.stack(pairs)]
    return table[steps.min(axis=0), steps.max(axis=0)]
