"""A system as a graph on its unknowns, each with an edge to the ground."""

from typing import NamedTuple

import numpy as np

from .._problem import csr
from .._problem.system import System
from .._runtime.arrays import Array, Csr
from .kernels import flows
from .numba_backend import row_sums

# An edge this much heavier than its ends' way to the ground makes them equal to within rounding.
_MOST_CONTRAST = 1e13


class SeveralMasksError(Exception):
    """The system is hard, and one factorisation cannot serve columns with different known nodes."""


class Forest(NamedTuple):
    """A spanning forest of heavy edges: see `flows.heavy_forest`."""

    order: Array
    parent: Array
    link: Array


class Grounded(NamedTuple):
    """`ground` is q plus the weights from known nodes. Only the `free` nodes of `matrix` count.

    `diagonal` is the one that the system's operator divides by, and zero at the other nodes.
    """

    matrix: Csr
    free: Array
    ground: Array
    diagonal: Array
    forest: Forest | None


def ground_system(system: System) -> Grounded:
    topology, boundary = system.topology, system.boundary
    matrix, free, ground, diagonal = topology.matrix, system.q >= 0, system.q, system.diagonal
    if boundary is not None:
        if boundary.known.shape[1] > 1:
            raise SeveralMasksError
        free, known = boundary.free[:, 0], boundary.known[:, 0].astype(float)
        ground = free * (ground + row_sums(matrix, matrix.indptr[1:], known, topology.locality))
        diagonal = free * boundary.diagonal[:, 0]
    if topology.directed:
        if boundary is not None and boundary.stranded.any():
            live = ~boundary.stranded[matrix.indices, 0]
            matrix = matrix._replace(weights=csr.with_weights(matrix).weights * live)
        return Grounded(matrix, free, ground, diagonal, None)

    order, parent = np.empty(np.count_nonzero(free), np.uint32), np.zeros(free.size, np.uint32)
    forest = Forest(order, parent, np.ones(free.size))
    flows.heavy_forest(matrix, free, ground, *forest)
    if forest.link.min(initial=1.0) * _MOST_CONTRAST < diagonal.max(initial=0.0):
        matrix, forest = _limit_contrast(matrix, ground, forest)
    return Grounded(matrix, free, ground, diagonal, forest)


def _limit_contrast(matrix: Csr, ground: Array, forest: Forest) -> tuple[Csr, Forest]:
    """Lighten the edges inside nearly detached clusters, whose rounding would drown the way out."""
    order, parent, link = forest
    way_out = ground.copy()
    flows.add_to_parents(order, parent, way_out)
    way_out += link
    flows.along_paths(order, parent, way_out, True)
    most = np.full(link.size, np.inf)
    most[order] = _MOST_CONTRAST * way_out[order]
    limits = np.maximum(most[csr.row_of_entries(matrix)], most[matrix.indices])
    weights = np.minimum(csr.with_weights(matrix).weights, limits, out=limits)
    return matrix._replace(weights=weights), Forest(order, parent, np.minimum(link, most))
