"""What is left of an undirected graph without the trees that hang from it."""

from dataclasses import replace

import numpy as np

from ..._problem import csr
from ..._problem.topology import Topology
from ..._runtime.arrays import Array
from .kernels import leaves as kernels


class Leaves:
    """The exact elimination of all hanging trees, which only add to the q of the `core`.

    The core's ids are its own rows. All other arrays follow the rows of the whole graph.
    """

    def __init__(self, topology: Topology) -> None:
        size, whole = topology.num_nodes, topology.matrix
        remains, links = np.empty(size, bool), np.empty(size)
        leaves, parents = np.empty((2, size), np.uint32)
        count = kernels.peel(whole, remains, leaves, parents, links)
        self._steps = leaves[:count], parents[:count], links[:count]
        self._nodes = nodes = np.flatnonzero(remains)
        matrix = csr.allocate(nodes.size, whole.indices.size, whole.weights.size > 0)
        place, degree = np.cumsum(remains) - 1, np.empty(nodes.size)
        num_entries = kernels.copy_core(whole, nodes, remains, place, matrix, degree)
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
        kernels.pass_q_inward(*self._steps, gathered)
        return gathered

    def core_q(self, q: Array) -> Array:
        return self._gathered(q)[self._nodes]

    def extend_diagonal(self, q: Array, value: Array, stderr: Array) -> tuple[Array, Array]:
        """Return the diagonal of K and its standard error, given those of the core."""
        gathered, found = self._gathered(q), np.zeros((2, q.size))
        core_q = gathered[self._nodes]
        # Where this is zero, so is the q of all that hangs there, and with it K_ii.
        found[:, self._nodes] = np.stack([value, stderr]) / np.where(core_q > 0, core_q, 1.0)
        kernels.extend_diagonal(*self._steps, gathered, found[0], found[1])
        return q * found[0], q * found[1]
