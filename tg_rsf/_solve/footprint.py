"""How much memory each way of working takes, so that a route can keep within a budget."""

from typing import Literal, NamedTuple

from .._problem.topology import Topology
from .._runtime import tuning
from .._runtime.arrays import DOUBLE, DType
from .._runtime.memory import Budget

Method = Literal["estimator", "solver", "diffusion"]


class Extras(NamedTuple):
    """The ways to save time that need memory, and that a route can do without."""

    reduction: bool = True
    factor: bool = True
    sweeps: bool = True


def _num_panels(method: Method, directed: bool) -> int:
    return (8 if directed else 5) if method == "solver" else 3


def _vector_bytes(num_nodes: int, method: Method, directed: bool) -> int:
    per_node = tuning.SETUP_BYTES_PER_NODE[method] + directed * tuning.DIRECTED_BYTES_PER_NODE
    return num_nodes * per_node + min(num_nodes * tuning.GAP_BYTES_PER_NODE, tuning.MOST_GAP_BYTES)


def setup_bytes(topology: Topology, method: Method, extras: Extras) -> int:
    """Return the size of all that does not grow with the number of columns."""
    costs = [tuning.REDUCTION_BYTES] * extras.reduction + [tuning.FACTOR_BYTES] * extras.factor
    extra = sum(node * topology.num_nodes + entry * topology.num_entries for node, entry in costs)
    return extra + _vector_bytes(topology.num_nodes, method, topology.directed)


def sum_bytes(topology: Topology, num_trees: int, width: int, precision: DType) -> int:
    """Return the size of a block's sums over the components, and over its forests' trees."""
    tables = tuning.TABLES_PER_BLOCK * topology.num_components * width * DOUBLE.itemsize
    return tables + num_trees * (width * precision.itemsize + DOUBLE.itemsize)


def least_memory(num_nodes: int, method: Method, directed: bool) -> int:
    """Return what any graph of this size needs for one column at a time, in double precision."""
    # Beside the panels and the tables there are x, the result, and the sums over the trees.
    # A directed graph's plan takes a probe of several lanes, which needs about as much again.
    vectors = _num_panels(method, directed) + tuning.TABLES_PER_BLOCK + (8 if directed else 4)
    return _vector_bytes(num_nodes, method, directed) + vectors * num_nodes * DOUBLE.itemsize


def affordable_extras(topology: Topology, method: Method, budget: Budget | None) -> Extras:
    """Return the extras that leave room for the columns."""
    if budget is None:
        return Extras()
    budget.require(least_memory(topology.num_nodes, method, topology.directed))

    def leaves(extras: Extras, per_node: int) -> bool:
        return setup_bytes(topology, method, extras) + per_node * topology.num_nodes <= budget.left

    # A hard system gains far more from a factor than from wide panels. The reduction gains less.
    factor = leaves(Extras(False, True), tuning.COLUMN_BYTES_BESIDE_FACTOR)
    reduction = leaves(Extras(True, factor), tuning.COLUMN_BYTES_BESIDE_REDUCTION)
    # A sweep cannot share out its rows, so each thread needs columns of its own.
    return Extras(reduction, factor, leaves(Extras(False, False), tuning.COLUMN_BYTES_FOR_SWEEPS))


def require_factor(topology: Topology, method: Method, budget: Budget | None) -> None:
    """Refuse a budget without room for a factorisation, which this system cannot do without."""
    if budget is not None:
        columns = tuning.COLUMN_BYTES_BESIDE_FACTOR * topology.num_nodes
        needed = setup_bytes(topology, method, Extras(False, True)) + columns
        budget.require(needed, ", or a larger 'q' or 'alpha', which needs no factorisation")


def columns_that_fit(
    room: int, topology: Topology, method: Method, num_trees: int, precision: DType, dtype: DType
) -> int:
    """Return how many columns of `dtype` to pass at once, so that `room` holds the widest panels.

    Each column is there twice, in x and in the result.
    """
    size, panels = max(topology.num_nodes, 1), _num_panels(method, topology.directed)
    for width in reversed(tuning.PANEL_WIDTHS):
        panel, columns = size * width * precision.itemsize, 2 * size * width * dtype.itemsize
        left = room - panels * panel - sum_bytes(topology, num_trees, width, precision)
        # With one block, a panel can lie in the result's memory while that is not yet written.
        if columns <= left + panel * (precision == dtype):
            return min(max(left // columns, 1) * width, tuning.MOST_COLUMNS_READ_AT_ONCE)
    return 1
