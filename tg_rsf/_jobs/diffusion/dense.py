"""Hops on a graph so small that setting up the sparse products would take longer than they do."""

from collections.abc import Sequence

import numpy as np

from ..._problem import csr
from ..._problem.topology import Topology
from ..._runtime import tuning
from ..._runtime.arrays import Array


def is_tiny(x: Array) -> bool:
    num_nodes, num_columns = x.shape
    return num_nodes**2 * max(num_columns, tuning.COLUMNS_TO_FILL) <= tuning.MOST_DENSE_WORK


def dense_powers(
    topology: Topology, add_self_loops: bool, hops: Sequence[int], x: Array, transposed: bool
) -> list[Array]:
    """Return Sᵏ x for each k, by products with a dense S in double precision."""
    rows, order, loops = topology.matrix, topology.order, topology.loops
    if add_self_loops:
        loops = np.where(loops > 0, loops, 1.0)
    matrix, degree = np.zeros((order.size, order.size)), topology.degree + loops
    weights = rows.weights if rows.weights.size else 1.0
    matrix[order.take(csr.row_of_entries(rows)), order.take(rows.indices)] = weights
    matrix[order, order] = loops
    # As in PyG, a node that no edge leads to has a zero row and column.
    degree[degree == 0] = np.inf
    root = topology.to_user_order(np.sqrt(degree))
    matrix /= root[:, None] * root
    wanted, powers = set(hops), {0: x}
    for k in range(1, max(hops) + 1):
        x = (matrix.T if transposed else matrix).dot(x)
        if k in wanted:
            powers[k] = x
    return [powers[k].astype(powers[0].dtype) for k in hops]
