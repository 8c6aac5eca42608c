"""A few rows of the powers of S = D^-½ W D^-½, from the neighbourhoods of their nodes alone."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._problem.topology import Topology
from ..._runtime.arrays import Array


class SparseRows(NamedTuple):
    """Rows whose column k belongs to the user's node `ids[k]`. The ids rise."""

    matrix: csr_array
    ids: Array


def _loops_and_scales(topology: Topology, rows: Array, add_self_loops: bool) -> tuple[Array, Array]:
    """Return the loops and D^-½ of these rows, which is zero where no edge leads to the node."""
    loops = topology.loops[rows]
    loops = np.where(loops > 0, loops, 1.0) if add_self_loops else loops
    roots = np.sqrt(topology.degree[rows] + loops)
    return loops, np.divide(1.0, roots, out=np.zeros_like(roots), where=roots > 0)


def _rows_of_adjacency(topology: Topology, ids: Array, add_self_loops: bool) -> SparseRows:
    (indptr, indices, weights), own = topology.matrix, topology.rank[ids]
    starts, lengths = indptr[own].astype(np.int64), _lengths(topology, ids)
    row = np.repeat(np.arange(own.size), lengths)
    entries = np.arange(row.size) + (starts - (np.cumsum(lengths) - lengths))[row]
    loops, scales = _loops_and_scales(topology, own, add_self_loops)
    values = scales[row] * _loops_and_scales(topology, indices[entries], add_self_loops)[1]
    values = np.append(values * weights[entries] if weights.size else values, loops * scales**2)
    sources = np.append(topology.order[indices[entries]], ids)
    reached, column = np.unique(sources, return_inverse=True)
    places = np.append(row, np.arange(own.size)), column
    return SparseRows(csr_array((values, places), (own.size, reached.size)), reached)


def _lengths(topology: Topology, ids: Array) -> Array:
    indptr, own = topology.matrix.indptr, topology.rank[ids]
    return (indptr[own + 1] - indptr[own]).astype(np.int64)


def rows_of_powers(
    topology: Topology, nodes: Array, hops: list[int], add_self_loops: bool, most_entries: int
) -> list[SparseRows] | None:
    """Return the nodes' rows of each power, or `None` if that would touch too many entries."""
    ids, column = np.unique(nodes, return_inverse=True)
    matrix = csr_array((np.ones(nodes.size), (np.arange(nodes.size), column)))
    powers = [SparseRows(matrix, ids)]
    for _ in range(max(hops)):
        most_entries -= int((_lengths(topology, ids) + 1)[matrix.indices].sum())
        if most_entries < 0:
            return None
        step, ids = _rows_of_adjacency(topology, ids, add_self_loops)
        matrix = matrix @ step
        powers.append(SparseRows(matrix, ids))
    return [powers[k] for k in hops]
