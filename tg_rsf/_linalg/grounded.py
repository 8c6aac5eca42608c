"""A system as a graph on its unknowns, each with an edge to the ground."""

from typing import NamedTuple

import numpy as np

from .._problem import csr
from .._runtime import tuning
from .._runtime.arrays import Array, Csr
from .kernels import flows


class Forest(NamedTuple):
    """A spanning forest of heavy edges: see `flows.heavy_forest`."""

    order: Array
    parent: Array
    link: Array


class Grounded(NamedTuple):
    """The graph `matrix` on its `free` nodes, whose edges to the ground weigh `ground`.

    `diagonal` is the one that the system's operator divides by, and zero at the other nodes.
    """

    matrix: Csr
    free: Array
    ground: Array
    diagonal: Array
    forest: Forest | None = None


def with_heavy_forest(system: Grounded) -> Grounded:
    """Add the spanning forest that bounds an undirected system's error."""
    matrix, free, ground = system.matrix, system.free, system.ground
    order, parent = np.empty(np.count_nonzero(free), np.uint32), np.zeros(free.size, np.uint32)
    forest = Forest(order, parent, np.ones(free.size))
    flows.heavy_forest(matrix, free, ground, *forest)
    if forest.link.min(initial=1.0) * tuning.MOST_CONTRAST < system.diagonal.max(initial=0.0):
        matrix, forest = _limit_contrast(matrix, ground, forest)
    return system._replace(matrix=matrix, forest=forest)


def _limit_contrast(matrix: Csr, ground: Array, forest: Forest) -> tuple[Csr, Forest]:
    """Lighten the edges inside nearly detached clusters, whose rounding would drown the way out."""
    order, parent, link = forest
    way_out = ground.copy()
    flows.add_to_parents(order, parent, way_out)
    way_out += link
    flows.along_paths(order, parent, way_out, True)
    most = np.full(link.size, np.inf)
    most[order] = tuning.MOST_CONTRAST * way_out[order]
    limits = np.maximum(most[csr.row_of_entries(matrix)], most[matrix.indices])
    weights = np.minimum(csr.with_weights(matrix).weights, limits, out=limits)
    return matrix._replace(weights=weights), Forest(order, parent, np.minimum(link, most))
