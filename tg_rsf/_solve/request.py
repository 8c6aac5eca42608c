"""What a call asks for. Nothing here depends on the features, so many calls can share it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._checks.strength import check_solvable
from .._linalg.setup import Setup
from .._problem.cache import GraphCache
from .._problem.options import Accuracy
from .._problem.system import Strength, build_system, lift_faint_weights
from .._problem.topology import Topology
from .._runtime.arrays import Array
from .._runtime.memory import Budget

# The numba kernels on the CPU. Any other device means torch ops on that device.
HOST = "host"


@dataclass(frozen=True, eq=False)
class Problem:
    """A graph, a strength and any known nodes, checked. `setup` holds the linear system."""

    strength: Strength
    setup: Setup

    def rescaled(self, input_scale: Array, output_scale: Array) -> "Problem":
        """Return the same matrix between other scales, which shares all that is known of it."""
        return Problem(self.strength, self.setup.rescaled(input_scale, output_scale))


class Request(NamedTuple):
    """A problem, and how accurately and on which device it is to be solved.

    `kept_nodes` makes room to keep forests of that many nodes in all between calls. `memory`
    limits the set-up, the panels, and the columns of x and of the result that are passed at once.
    """

    problem: Problem
    accuracy: Accuracy
    device: str = HOST
    kept_nodes: int = 0
    memory: Budget | None = None


def make_problem(topology: Topology, strength: Strength) -> Problem:
    """Check that the system has a solution that floating point can hold, and build it."""
    topology, power = lift_faint_weights(topology, strength)
    check_solvable(topology, strength)
    system = build_system(topology, strength)
    return Problem(strength, Setup(replace(system, weight_power=power) if power else system))


def problem_on(graph: GraphCache, strength: Strength) -> Problem:
    """Return the graph's problem for this strength, which all calls on the graph share."""
    # Arrays compare entry by entry, so a key holds their bytes.
    key: Any = strength.tobytes() if isinstance(strength, np.ndarray) else strength
    return graph.get(("problem", key), lambda: make_problem(graph.topology, strength))
