"""How much memory each way of working takes, so that a route can keep within a budget.

The sizes are peaks in bytes, rounded up. The tests of `precompute` hold them.
"""

from typing import Literal, NamedTuple

from .._problem.topology import Topology
from .._runtime.arrays import DOUBLE, PANEL_WIDTHS, DType
from .._runtime.memory import Budget

Method = Literal["estimator", "solver", "diffusion"]

# The vectors of a system and of its operators, and an estimator's forests.
_SETUP_BYTES_PER_NODE = {"estimator": 96, "solver": 120, "diffusion": 88}
# On a directed graph, a forest also lists its roots, and the solver bounds the walks' lengths.
_DIRECTED_BYTES_PER_NODE = 32
# The C library keeps the gaps that freed vectors leave, until vectors are too large for its heap.
_GAP_BYTES_PER_NODE = 48
_MOST_GAP_BYTES = 200 << 20
# What the reduced system and a factorisation add, for each node and for each entry.
_REDUCTION_BYTES = 128, 16
_FACTOR_BYTES = 400, 200
# Each is built only if it leaves this much for each node's columns.
_COLUMN_BYTES_BESIDE_REDUCTION = 400
_COLUMN_BYTES_BESIDE_FACTOR = 200
# With less for the columns, sweeps would leave all threads but one idle.
_COLUMN_BYTES_FOR_SWEEPS = 300
# A block has up to this many tables with a row for each component.
_TABLES_PER_BLOCK = 4
# This many steps a side take three times as long as a factorisation and its cycles.
_MOST_STEPS_WITHOUT_FACTOR = 600
# If walks stop at every node with this chance, one level is enough for any `tol`. On a directed
# graph the steps grow with the walks' length, and not with its root.
_EASY_ABSORPTION_PROB = 0.01
_EASY_ABSORPTION_PROB_DIRECTED = 0.05


class Extras(NamedTuple):
    """The ways to save time that need memory, and that a route can do without."""

    reduction: bool = True
    factor: bool = True
    sweeps: bool = True


class NoRoomForFactorError(ValueError):
    """The system has turned out hard, and the budget lacks `memory_with_factor`."""


def _num_panels(method: Method, directed: bool) -> int:
    if method == "solver":
        return 8 if directed else 5
    return 4 if method == "estimator" else 3


def _vector_bytes(num_nodes: int, method: Method, directed: bool) -> int:
    per_node = _SETUP_BYTES_PER_NODE[method] + directed * _DIRECTED_BYTES_PER_NODE
    return num_nodes * per_node + min(num_nodes * _GAP_BYTES_PER_NODE, _MOST_GAP_BYTES)


def setup_bytes(topology: Topology, method: Method, extras: Extras) -> int:
    """Return the size of all that does not grow with the number of columns."""
    costs = [_REDUCTION_BYTES] * extras.reduction + [_FACTOR_BYTES] * extras.factor
    extra = sum(node * topology.num_nodes + entry * topology.num_entries for node, entry in costs)
    return extra + _vector_bytes(topology.num_nodes, method, topology.directed)


def sum_bytes(topology: Topology, num_trees: int, width: int, precision: DType) -> int:
    """Return the size of a block's sums over the components, and over its forests' trees."""
    tables = _TABLES_PER_BLOCK * topology.num_components * width * DOUBLE.itemsize
    return tables + num_trees * (width * precision.itemsize + DOUBLE.itemsize)


def least_memory(num_nodes: int, method: Method, directed: bool) -> int:
    """Return what an easy system of this size needs for one column at a time, in float64."""
    # Beside the panels and the tables there are x, the result, and the sums over the trees.
    # A directed graph's plan takes a probe of several lanes, which needs about as much again.
    vectors = _num_panels(method, directed) + _TABLES_PER_BLOCK + (8 if directed else 4)
    return _vector_bytes(num_nodes, method, directed) + vectors * num_nodes * DOUBLE.itemsize


def memory_with_factor(num_nodes: int, num_entries: int, directed: bool) -> int:
    """Return what any system of this size needs. A hard estimate may fall to the solver."""
    per_node, per_entry = _FACTOR_BYTES
    factor = (per_node + _COLUMN_BYTES_BESIDE_FACTOR) * num_nodes + per_entry * num_entries
    return _vector_bytes(num_nodes, "solver", directed) + factor


def may_need_factor(least_absorption_prob: float, directed: bool) -> bool:
    easy = _EASY_ABSORPTION_PROB_DIRECTED if directed else _EASY_ABSORPTION_PROB
    return least_absorption_prob < easy


def refuse_many_steps(steps: float) -> None:
    """Refuse to take so many steps a side in the place of a factorisation that has no room."""
    if steps > _MOST_STEPS_WITHOUT_FACTOR:
        raise NoRoomForFactorError


def affordable_extras(topology: Topology, method: Method, budget: Budget | None) -> Extras:
    """Return the extras that leave room for the columns."""
    if budget is None:
        return Extras()
    if least_memory(topology.num_nodes, method, topology.directed) > budget.left:
        # The budget was checked for the method that was asked for, so the forests have failed.
        raise NoRoomForFactorError

    def leaves(extras: Extras, per_node: int) -> bool:
        return setup_bytes(topology, method, extras) + per_node * topology.num_nodes <= budget.left

    # A hard system gains far more from a factor than from wide panels. The reduction gains less.
    factor = leaves(Extras(False, True), _COLUMN_BYTES_BESIDE_FACTOR)
    reduction = leaves(Extras(True, factor), _COLUMN_BYTES_BESIDE_REDUCTION)
    # A sweep cannot share out its rows, so each thread needs columns of its own.
    return Extras(reduction, factor, leaves(Extras(False, False), _COLUMN_BYTES_FOR_SWEEPS))


def columns_that_fit(
    room: int, topology: Topology, method: Method, num_trees: int, precision: DType, dtype: DType
) -> int:
    """Return how many columns of `dtype` to pass at once, so that `room` holds the widest panels.

    Each column is there twice, in x and in the result.
    """
    size = max(topology.num_nodes, 1)
    num_panels = _num_panels(method, topology.directed)
    for width in reversed(PANEL_WIDTHS):
        panel = size * width * precision.itemsize
        columns = 2 * size * width * dtype.itemsize
        left = room - num_panels * panel - sum_bytes(topology, num_trees, width, precision)
        # With one block, a panel can lie in the result's memory while that is not yet written.
        if columns <= left + panel * (precision == dtype):
            return max(left // columns, 1) * width
    return 1
