"""Unbiased sparse rows of a system's map: push a little, and sample the rest from forests."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..._linalg.setup import Setup
from ..._runtime.arrays import Array
from ..._runtime.executor import Executor
from ..._sampling.wilson import walk_of
from . import kernels
from .roots import find_roots


class RowSampler:
    """Draws rows whose mean is the map's. It holds only arrays, so worker processes can have it."""

    def __init__(self, setup: Setup) -> None:
        system, summary = setup.system, setup.summary
        self._walk = walk_of(system, summary.least_absorption_prob)
        self._mean_walk = summary.mean_walk
        self._system, self._rank = system, system.topology.rank

    def __getstate__(self) -> dict[str, Any]:
        # The walk begins with the topology's arrays, which reach a worker by their path if mapped.
        return vars(self) | {"_walk": self._walk[2:]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _walk=(*state["_system"].topology.matrix[:2], *state["_walk"]))

    def sample(self, nodes: Array, num_samples: int, seed: int, executor: Executor) -> csr_array:
        """Return a sorted row for each of the user's `nodes`, in the user's ids."""
        system, topology, rows = self._system, self._system.topology, self._rank[nodes]
        num_pushes = min(num_samples, kernels.MOST_PUSHES)
        width = num_pushes + num_samples
        columns, values = np.empty((rows.size, width), np.uint32), np.empty((rows.size, width))
        starts = np.empty((num_samples, rows.size), np.uint32)
        offsets = np.random.default_rng(seed % 2**64).random(rows.size)
        walk = topology.matrix, system.absorption_prob, system.inverse_diagonal
        kernels.push_and_draw(*walk, rows, offsets, columns, values, starts)
        columns[:, num_pushes:] = find_roots(self._walk, starts, seed, self._mean_walk, executor).T
        if system.teleport:
            # The samples estimate K = M⁻¹ Q, and the map has its own scales on both sides of M⁻¹.
            scale = system.output_scale[rows]
            values *= scale[:, None] * system.input_scale[columns] / system.q[columns]
            values[scale == 0, 0] = system.teleport
        indptr = np.arange(rows.size + 1, dtype=np.int64) * width
        parts = values.reshape(-1), topology.order[columns.reshape(-1)].astype(np.int64), indptr
        matrix = csr_array(parts, (rows.size, topology.num_nodes))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix
