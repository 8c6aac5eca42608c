"""The linear system behind each kind of smoothing, and behind interpolation.

All are Q + L between two diagonal scales, so the methods need not know whether the user gave `q` or
`alpha`. In an interpolation, each column may have known nodes of its own.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._runtime.arrays import Array, Csr, Segments, u64
from .._runtime.jit import allocating_kernel
from . import csr
from .topology import Topology

# A probability of 1 has infinite odds. These are the same to double precision.
_LARGEST_ODDS = 2.0**53
# The inverses and squares of smaller degrees could leave the range of floating point.
FAINT_DEGREE = 1e-30
# Degrees are lifted no further than this power of two, about 1e50.
_HIGHEST_POWER = 166
# What a node is in one column of an interpolation's mask.
STRANDED, KNOWN, FREE = 0, 1, 2


@dataclass(frozen=True)
class Teleport:
    """Smoothing by D^exponent K D^-exponent, with Q = probability / (1 - probability) D."""

    probability: float
    exponent: float
    add_self_loops: bool

    @property
    def odds(self) -> float:
        p = self.probability
        return p / (1.0 - p) if p < 1 else _LARGEST_ODDS

    def degree(self, off_diagonal: Array, loops: Array) -> Array:
        return off_diagonal + (np.where(loops > 0, loops, 1.0) if self.add_self_loops else loops)


Strength = float | Array | Teleport
"""How much to smooth: one q, a q for each of the user's nodes, or a teleport probability."""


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


@dataclass(frozen=True, eq=False)
class System:
    """The map from x to `output_scale * solve(Q + L, input_scale * x)`, in the topology's order.

    `diagonal` is that of Q + L, and `absorption_prob`, q over it, the chance that a walk ends at
    a node. `detached` lists the user's nodes that get `teleport * x`: those with no degree to scale
    by, or all if `teleport` is 1. With a `boundary`, the rows of the known nodes are those of the
    identity.
    """

    topology: Topology
    q: Array
    diagonal: Array
    inverse_diagonal: Array
    absorption_prob: Array
    components: Segments
    input_scale: Array
    output_scale: Array
    detached: Array = field(default_factory=csr.NO_IDS.view)
    teleport: float = 0.0
    boundary: Boundary | None = None
    # The topology's weights are the user's times two to this power.
    weight_power: int = 0

    def sum_components(self, values: Array) -> Array:
        return np.bincount(self.topology.component, values, self.topology.num_components)

    def scales(self, transposed: bool) -> tuple[Array, Array]:
        """The scales on the way in and out, which the transposed map takes in the other order."""
        scales = self.input_scale, self.output_scale
        return scales[::-1] if transposed else scales

    def rescaled(self, input_scale: Array, output_scale: Array) -> "System":
        """The same matrix between other scales."""
        return replace(
            self, input_scale=input_scale, output_scale=output_scale, detached=csr.NO_IDS
        )


def _system(topology: Topology, q: Array, into: Array, out_of: Array, **rest: Any) -> System:
    diagonal = q + topology.degree
    inverse = 1.0 / diagonal
    mass = np.bincount(topology.component, q, topology.num_components)
    components = Segments(topology.component, mass)
    return System(topology, q, diagonal, inverse, q * inverse, components, into, out_of, **rest)


def lift_faint_weights(topology: Topology, strength: Strength) -> tuple[Topology, int]:
    """Multiply tiny weights by a power of two, where that leaves the map the same.

    Returns the topology to use, and the exponent, which is zero if nothing has changed.
    """
    is_scale_free = isinstance(strength, Teleport) and not strength.add_self_loops
    if not is_scale_free or topology.least_weight > FAINT_DEGREE:
        return topology, 0
    degree = topology.degree + topology.loops
    least = degree.min(initial=1.0, where=degree > 0)
    low, high = math.frexp(least)[1], math.frexp(degree.max())[1]
    power = min(-(low + high) // 2, _HIGHEST_POWER - high)
    if least > FAINT_DEGREE or power <= 0:
        return topology, 0
    given = topology.matrix.weights
    weights = topology.empty(topology.num_entries, np.float64)
    np.ldexp(given if given.size else 1.0, power, out=weights)
    loops = np.ldexp(topology.loops, power)
    links = np.ldexp(topology.degree, power)
    matrix = topology.matrix._replace(weights=weights)
    return replace(topology, matrix=matrix, loops=loops, degree=links), power


def build_system(topology: Topology, strength: Strength) -> System:
    """Return the system of K y for a q, or that of PyG's normalised propagation for a teleport."""
    size = topology.num_nodes
    if not isinstance(strength, Teleport):
        per_node = isinstance(strength, np.ndarray)
        q = np.take(strength, topology.order) if per_node else np.full(size, strength)
        return _system(topology, q, q, np.ones(size))
    degree = strength.degree(topology.degree, topology.loops)
    detached = (degree == 0).nonzero()[0]
    degree[detached] = 1.0
    q = strength.odds * degree
    scale = degree**strength.exponent
    into = q / scale
    if strength.probability == 1:
        detached = np.arange(size)
    into[detached] = scale[detached] = 0.0
    rest = {"detached": topology.order[detached], "teleport": strength.probability}
    return _system(topology, q, into, scale, **rest)


def system_with_known(topology: Topology, known: Array, teleport: float) -> System:
    """Return the system of walks that end at known nodes or, by the chance `teleport`, at zero."""
    odds = teleport / (1.0 - teleport)
    ones = np.ones(topology.num_nodes)
    q = np.where(topology.degree > 0, odds * (topology.degree + topology.loops), 1.0)
    boundary = find_boundary(topology, q, known[topology.order])
    return _system(topology, q, ones, ones, teleport=teleport, boundary=boundary)


def find_boundary(topology: Topology, q: Array, known: Array) -> Boundary:
    state = known.T.astype(np.uint8, order="C")
    free_reached(topology.transposed, state)
    by_node = np.ascontiguousarray(state.T)
    free = by_node == FREE
    stranded = by_node == STRANDED
    degree = topology.degree[:, None]
    if topology.directed and stranded.any():
        degree = csr.to_scipy(topology.matrix) @ ~stranded
    return Boundary(known, free, stranded, np.where(free, q[:, None] + degree, 1.0), state)


@allocating_kernel
def free_reached(outflow: Csr, state: Array) -> None:
    """Turn the stranded nodes that a path from a known one leads to into free ones."""
    indptr, indices, _ = outflow
    queue = np.empty(state.shape[1] + 1, np.uint32)
    for column in state:
        head, tail = u64(0), u64(0)
        for i in range(column.size):
            queue[tail] = i
            tail += u64(column[i] == KNOWN)
        while head < tail:
            node = u64(queue[head])
            head += u64(1)
            for e in range(u64(indptr[node]), u64(indptr[node + u64(1)])):
                other = indices[e]
                is_new = u64(column[other] == STRANDED)
                column[other] += is_new * u64(FREE)
                queue[tail] = other
                tail += is_new
