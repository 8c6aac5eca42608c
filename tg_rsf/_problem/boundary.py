"""The known nodes of an interpolation."""

from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Array
from . import csr
from .kernels import boundary as kernels
from .topology import Topology


class Boundary(NamedTuple):
    """A column for each mask: one for all columns of x, or as many as a panel has lanes.

    An entry is known, free, or stranded: no path leads to it from a known one. Stranded entries
    have nothing to tell, so `diagonal` leaves their edges out. It is 1 where an entry is not free.
    `state` has the same three cases as the kernels read them, with a row for each mask.
    """

    known: Array
    free: Array
    stranded: Array
    diagonal: Array
    state: Array


def find_boundary(topology: Topology, q: Array, known: Array) -> Boundary:
    state = known.T.astype(np.uint8, order="C")
    kernels.free_reached(topology.transposed, state)
    by_node = np.ascontiguousarray(state.T)
    free, stranded = by_node == kernels.FREE, by_node == kernels.STRANDED
    degree = topology.degree[:, None]
    if topology.directed and stranded.any():
        degree = csr.to_scipy(topology.matrix) @ ~stranded
    return Boundary(known, free, stranded, np.where(free, q[:, None] + degree, 1.0), state)
