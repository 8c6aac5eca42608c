"""Eliminate the trees that hang from an undirected graph, a leaf at a time.

Their nodes have the noisiest estimates of K_ii. But a leaf only adds to its neighbour's q, and its
entry follows exactly from that neighbour's.
"""

from dataclasses import replace

import numpy as np

from ..._problem import csr
from ..._problem.topology import Topology
from ..._runtime.arrays import Array, Csr, i64
from ..._runtime.jit import allocating_kernel, kernel


def leaves_of(topology: Topology) -> "Leaves | None":
    has_leaves = not topology.directed and (np.diff(topology.matrix.indptr) == 1).any()
    return Leaves(topology) if has_leaves else None


class Leaves:
    """The hanging trees, and the `core` that is left without them.

    The core's ids are its own rows. All other arrays follow the rows of the whole graph.
    """

    def __init__(self, topology: Topology) -> None:
        size, whole = topology.num_nodes, topology.matrix
        remains = np.empty(size, bool)
        links = np.empty(size)
        leaves, parents = np.empty((2, size), np.uint32)
        count = peel(whole, remains, leaves, parents, links)
        self._steps = leaves[:count], parents[:count], links[:count]
        self._nodes = nodes = np.flatnonzero(remains)
        matrix = csr.allocate(nodes.size, whole.indices.size, whole.weights.size > 0)
        place = np.cumsum(remains) - 1
        degree = np.empty(nodes.size)
        num_entries = copy_core(whole, nodes, remains, place, matrix, degree)
        self.core = replace(
            topology,
            matrix=csr.truncate(matrix, num_entries),
            order=np.arange(nodes.size, dtype=np.uint32),
            loops=topology.loops[nodes],
            degree=degree,
            component=topology.component[nodes],
        )

    def _gathered(self, q: Array) -> Array:
        """Return each node's q plus what the trees that hang from it pass on."""
        gathered = q.copy()
        pass_q_inward(*self._steps, gathered)
        return gathered

    def core_q(self, q: Array) -> Array:
        return self._gathered(q)[self._nodes]

    def extend_diagonal(self, q: Array, value: Array, stderr: Array) -> tuple[Array, Array]:
        """Return the diagonal of K and its standard error, given those of the core."""
        gathered = self._gathered(q)
        found = np.zeros((2, q.size))
        core_q = gathered[self._nodes]
        # Where this is zero, so is the q of all that hangs there, and with it K_ii.
        found[:, self._nodes] = np.stack([value, stderr]) / np.where(core_q > 0, core_q, 1.0)
        pass_diagonal_outward(*self._steps, gathered, found[0], found[1])
        return q * found[0], q * found[1]


@allocating_kernel
def peel(matrix: Csr, remains: Array, leaves: Array, parents: Array, links: Array) -> int:
    """List each leaf in its turn, with its neighbour and their edge's weight, and count them."""
    indptr, indices, weights = matrix
    degree = np.empty(remains.size, np.int64)
    for i in range(remains.size):
        degree[i] = indptr[i + 1] - indptr[i]
        remains[i] = True
    count = 0
    for start in range(remains.size):
        node = start
        while degree[node] == 1:
            e = i64(indptr[node])
            while not remains[indices[e]]:
                e += 1
            degree[node], remains[node] = 0, False
            leaves[count], parents[count] = node, indices[e]
            links[count] = weights[e] if weights.size else 1.0
            count += 1
            node = i64(indices[e])
            degree[node] -= 1
    return count


@kernel
def copy_core(
    matrix: Csr, nodes: Array, remains: Array, place: Array, out: Csr, sums: Array
) -> int:
    """Copy the entries among the remaining `nodes`, set the row sums, and count the entries."""
    indptr, indices, weights = matrix
    kept = out.indptr[0] = 0
    for k in range(nodes.size):
        total = 0.0
        for e in range(i64(indptr[nodes[k]]), i64(indptr[nodes[k] + 1])):
            if remains[indices[e]]:
                out.indices[kept] = place[indices[e]]
                if weights.size:
                    out.weights[kept] = weights[e]
                total += weights[e] if weights.size else 1.0
                kept += 1
        out.indptr[k + 1], sums[k] = kept, total
    return kept


@kernel
def pass_q_inward(leaves: Array, parents: Array, links: Array, q: Array) -> None:
    for k in range(leaves.size):
        q[parents[k]] += q[leaves[k]] * (links[k] / (links[k] + q[leaves[k]]))


@kernel
def pass_diagonal_outward(
    leaves: Array, parents: Array, links: Array, q: Array, value: Array, stderr: Array
) -> None:
    """Fill in the inverse's diagonal at the leaves, and its standard error, from their parents'."""
    for k in range(leaves.size - 1, -1, -1):
        inverse = 1.0 / (links[k] + q[leaves[k]])
        gain = (links[k] * inverse) ** 2
        value[leaves[k]] = inverse + gain * value[parents[k]]
        stderr[leaves[k]] = gain * stderr[parents[k]]
