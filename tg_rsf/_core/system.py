"""The linear system behind each kind of smoothing."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._kernels.arrays import Array
from .adjacency import Adjacency


@dataclass(frozen=True)
class Teleport:
    """Smoothing by D^exponent K D^-exponent, with Q = probability / (1 - probability) D."""

    probability: float
    exponent: float
    add_self_loops: bool

    def degree(self, off_diagonal: Array, loops: Array) -> Array:
        return off_diagonal + (np.where(loops > 0, loops, 1.0) if self.add_self_loops else loops)


Strength = float | Array | Teleport
"""How much to smooth: one q, a q for each of the user's nodes, or a teleport probability."""


@dataclass(eq=False)
class System:
    """The map from x to `leave * solve(Q + L, enter * x)`, in the adjacency's order.

    The kernels work on the system divided by its diagonal, `total`. There `stop`, the chance that
    a walk ends at a node, takes the place of q. `lingers` is the chance that it stays where it is,
    and empty except in a reduced system.

    `detached` lists the user's nodes that have no degree to scale by. They get `teleport * x`.
    """

    adjacency: Adjacency
    q: Array
    enter: Array
    leave: Array
    detached: Array
    teleport: float
    lingers: Array = field(default_factory=lambda: np.empty(0))
    # What has been worked out from the matrix alone, and what from `enter` and `leave` too.
    derived: dict[Any, Any] = field(default_factory=dict)
    of_scales: dict[Any, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.total = self.q + self.adjacency.degree
        self.inverse_total = 1.0 / self.total
        self.stop = self.q * self.inverse_total
        self.component_q = self.sum_components(self.q)
        self.least_stop = float(self.stop.min(initial=1.0))

    def sum_components(self, values: Array) -> Array:
        adjacency = self.adjacency
        return np.bincount(adjacency.component, values, adjacency.num_components)

    def mean_walk(self) -> float:
        """The mean length of a walk if each stayed among nodes like its first. Needs q > 0."""
        if "mean walk" not in self.derived:
            self.derived["mean walk"] = float((self.total / self.q).sum()) / self.q.size
        return self.derived["mean walk"]

    def scales(self, adjoint: bool) -> tuple[Array, Array]:
        """What multiplies x on its way into the divided system, and the solution on its way out."""
        if ("scales", adjoint) not in self.of_scales:
            enter, leave = (self.leave, self.enter) if adjoint else (self.enter, self.leave)
            self.of_scales["scales", adjoint] = enter * self.inverse_total, leave
        return self.of_scales["scales", adjoint]

    def rescaled(self, enter: Array, leave: Array) -> "System":
        """The same matrix between other scalings."""
        return replace(self, enter=enter, leave=leave, detached=self.detached[:0], of_scales={})


def known_system(adjacency: Adjacency, strength: Strength) -> System | None:
    """The system of the last call, if it had this scalar strength."""
    last = adjacency.last_system
    if last is None or isinstance(strength, np.ndarray) or last[0] != strength:
        return None
    return last[1]


def build_system(adjacency: Adjacency, strength: Strength) -> System:
    """Set up the system. The last one with a scalar strength is kept for the next call."""
    nobody, size = np.empty(0, np.uint32), adjacency.num_nodes
    if isinstance(strength, np.ndarray):
        q = strength[adjacency.order]
        return System(adjacency, q, q, np.ones(size), nobody, 0.0)

    if known := known_system(adjacency, strength):
        return known
    # A twin without the memo, or a reference cycle would keep a large graph alive.
    twin = replace(adjacency, last_system=None)
    if isinstance(strength, Teleport):
        degree = strength.degree(adjacency.degree, adjacency.loops)
        attached = degree > 0
        degree = np.where(attached, degree, 1.0)
        q = strength.probability / (1.0 - strength.probability) * degree
        scale = degree**strength.exponent
        detached = adjacency.order[~attached]
        system = System(
            twin, q, attached * q / scale, attached * scale, detached, strength.probability
        )
    else:
        q = np.full(size, strength)
        system = System(twin, q, q, np.ones(size), nobody, 0.0)
    adjacency.last_system = strength, system
    return system
