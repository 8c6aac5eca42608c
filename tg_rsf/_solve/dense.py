"""Solve small components exactly, each by Gaussian elimination on a dense matrix.

On a molecule that takes less time than planning the steps would, and it costs the same for any q.
A pivot is the sum of what leaves its row, so the elimination never subtracts (Grassmann, Taksar
and Heyman 1985). Light edges then survive beside heavy ones, and for an x without negative entries
each entry of the result is right to rounding, however tiny it is.

Nothing is kept between calls: the elimination costs about as much as a few columns do.
"""

from dataclasses import replace

import numpy as np

from .._checks.limits import MIN_MAGNITUDE
from .._linalg.setup import too_hard_error
from .._problem.system import FREE, STRANDED, Boundary, Strength, System, Teleport
from .._runtime.arrays import Array, Csr, Segments, i64, u64
from .._runtime.executor import Executor
from .._runtime.jit import allocating_kernel, inlined
from .blocks import restore_detached

# A task solves for about this many values, which takes some milliseconds.
_VALUES_PER_TASK = 1 << 19
# A component's right-hand side is taken in parts of this many columns, which stay in the cache.
_COLUMNS_AT_ONCE = 128
# The inverse of a smaller pivot would overflow.
_LEAST_PIVOT = 1e-305
# Larger features may overflow single precision, which `solve_edge_list` does not check.
_LARGEST_PLAIN_VALUE = 1e20

_ALL_FREE = np.empty((1, 0), np.uint8)
_NO_FLAGS = np.empty(0, bool)


def solve_small(
    system: System,
    x: Array,
    executor: Executor,
    transposed: bool = False,
    large_rows: Array | None = None,
) -> Array:
    """Return the system's map of x, or its transpose. Both x and it are in the user's order.

    The time is cubic in the size of a component, so all must be small, but for those of the
    `large_rows`. Their part of the result is left unwritten.
    """
    topology = system.topology
    skipped = _NO_FLAGS if large_rows is None else large_rows
    members = _list_members(topology.component, topology.num_components, skipped)
    states = _ALL_FREE if system.boundary is None else system.boundary.state
    num_columns = x.shape[1]
    # Either all columns share their known nodes, or each has its own.
    width = num_columns if len(states) == 1 else 1
    count = max(topology.num_components * _VALUES_PER_TASK // max(x.size, topology.size), 1)
    out = np.empty_like(x)

    def solve(first: int) -> None:
        components = first, min(first + count, topology.num_components)
        for state, column in zip(states, range(0, num_columns, width), strict=False):
            rows = system.q, *system.scales(transposed), topology.order, state
            ranges = components, (column, column + width)
            if not _solve(topology.matrix, rows, members, ranges, transposed, x, out):
                raise too_hard_error()
        executor.progress.advance()

    executor.each(solve, range(0, topology.num_components, count))
    return restore_detached(system, x, out)


def solve_edge_list(edges: Array, directed: bool, strength: Strength, x: Array) -> Array | None:
    """Return the bits that `solve_small` would, for a small graph without weights.

    One kernel does it all, in half the time of a call that builds the graph and its system.
    Return `None` for anything unusual or wrong, which those then handle or explain.
    """
    if isinstance(strength, Teleport):
        if strength.exponent != 0.5 or not MIN_MAGNITUDE < strength.probability < 1:
            return None
        form = strength.odds, True, strength.add_self_loops
    else:
        form = float(strength), False, False
    out = np.empty_like(x)
    return out if _solve_edge_list(np.ascontiguousarray(edges), directed, form, x, out) else None


def large_part(system: System, large_rows: Array) -> tuple[System, Array]:
    """Return the system on the components of these rows, and the user's id of each of its nodes."""
    topology = system.topology
    indptr, indices, weights = topology.matrix
    lengths = np.diff(indptr)
    entries = large_rows.repeat(lengths)
    new_row = np.cumsum(large_rows, dtype=np.uint32) - np.uint32(1)
    matrix = Csr(
        np.append(0, np.cumsum(lengths[large_rows], dtype=np.int64)).astype(indptr.dtype),
        new_row[indices[entries]],
        weights[entries] if weights.size else weights,
    )
    ids, order = np.unique(topology.order[large_rows], return_inverse=True)
    labels, component = np.unique(topology.component[large_rows], return_inverse=True)
    part = replace(
        topology,
        matrix=matrix,
        order=order.astype(np.uint32),
        loops=topology.loops[large_rows],
        degree=topology.degree[large_rows],
        component=component.astype(np.uint32),
        num_components=labels.size,
    )
    boundary = system.boundary
    if boundary is not None:
        *by_row, state = boundary
        state = np.ascontiguousarray(state[:, large_rows])
        boundary = Boundary._make([*(values[large_rows] for values in by_row), state])
    return replace(
        system,
        topology=part,
        q=system.q[large_rows],
        diagonal=system.diagonal[large_rows],
        inverse_diagonal=system.inverse_diagonal[large_rows],
        absorption_prob=system.absorption_prob[large_rows],
        components=Segments(part.component, system.components.mass[labels]),
        input_scale=system.input_scale[large_rows],
        output_scale=system.output_scale[large_rows],
        detached=np.searchsorted(ids, np.intersect1d(system.detached, ids)),
        boundary=boundary,
    ), ids


@allocating_kernel
def _list_members(
    component: Array, num_components: int, skipped: Array
) -> tuple[Array, Array, Array]:
    """Return where each component starts in a list of rows, that list, and each row's position."""
    starts = np.zeros(num_components + 1, np.uint32)
    position = np.empty(component.size, np.uint32)
    for i in range(component.size):
        if not (skipped.size and skipped[i]):
            position[i] = starts[component[i] + 1]
            starts[component[i] + 1] += 1
    for c in range(num_components):
        starts[c + 1] += starts[c]
    rows = np.empty(component.size, np.uint32)
    for i in range(component.size):
        if not (skipped.size and skipped[i]):
            rows[starts[component[i]] + position[i]] = i
    return starts, rows, position


@allocating_kernel
def _solve(
    matrix: Csr,
    rows: tuple[Array, Array, Array, Array, Array],
    members: tuple[Array, Array, Array],
    ranges: tuple[tuple[int, int], tuple[int, int]],
    transposed: bool,
    x: Array,
    out: Array,
) -> bool:
    """Solve a range of components for a range of columns. Return whether no pivot vanished.

    `state` is that of a `Boundary` for these columns, or empty if no node is known.
    """
    components, columns = ranges
    q, input_scale, output_scale, ids, state = rows
    starts, listed, position = members
    most = 0
    for c in range(components[0], components[1]):
        most = max(most, i64(starts[c + 1] - starts[c]))
    links = np.empty((most, most))
    pivots = np.empty(most)
    values = np.empty((most, min(columns[1] - columns[0], _COLUMNS_AT_ONCE)))

    for c in range(components[0], components[1]):
        nodes = listed[starts[c] : starts[c + 1]]
        size = u64(nodes.size)
        _assemble(matrix, q, state, nodes, position, links, pivots)
        if not _eliminate(links, pivots, size):
            return False
        if transposed:
            _transpose(links, size)
        for first in range(columns[0], columns[1], _COLUMNS_AT_ONCE):
            width = u64(min(columns[1] - first, _COLUMNS_AT_ONCE))
            for i in range(size):
                node = nodes[i]
                scale = input_scale[node] if not state.size or state[node] != STRANDED else 0.0
                for k in range(width):
                    values[i, k] = x[ids[node], u64(first) + k] * scale
            _substitute(links, pivots, values, size, width)
            for i in range(size):
                node = nodes[i]
                scale = output_scale[node]
                for k in range(width):
                    out[ids[node], u64(first) + k] = values[i, k] * scale
    return True


@allocating_kernel
def _solve_edge_list(
    edges: Array, directed: bool, form: tuple[float, bool, bool], x: Array, out: Array
) -> bool:
    """`form` is q or the odds of a teleport, whether it is those, and whether to add loops."""
    strength, teleports, add_self_loops = form
    size, width = x.shape
    links = np.zeros((size, size))
    for e in range(edges.shape[1]):
        source, target = edges[0, e], edges[1, e]
        if min(source, target) < 0 or max(source, target) >= size:
            return False
        links[target, source] += 1.0

    pivots = np.empty(size)
    scales = np.empty(size)
    values = np.empty((size, width))
    for i in range(size):
        degree = 1.0 if add_self_loops and not links[i, i] else 0.0
        for j in range(size):
            degree += links[i, j]
            if not directed and links[i, j] != links[j, i]:
                return False
        if teleports and not degree:
            return False
        pivots[i] = strength * degree if teleports else strength
        scales[i] = np.sqrt(degree) if teleports else 1.0
        input_scale = pivots[i] / scales[i]
        for k in range(width):
            if not abs(x[i, k]) < _LARGEST_PLAIN_VALUE:
                return False
            values[i, k] = x[i, k] * input_scale

    # Every q is positive, so no pivot vanishes.
    _eliminate(links, pivots, u64(size))
    _substitute(links, pivots, values, u64(size), u64(width))
    for i in range(size):
        for k in range(width):
            out[i, k] = values[i, k] * scales[i]
    return True


@inlined
def _assemble(
    matrix: Csr, q: Array, state: Array, nodes: Array, position: Array, links: Array, ground: Array
) -> None:
    """Write a component's weights and its q. A node that is not free has the identity's row."""
    indptr, indices, weights = matrix
    for i in range(nodes.size):
        node = nodes[i]
        for j in range(nodes.size):
            links[i, j] = 0.0
        ground[i] = 1.0
        if state.size and state[node] != FREE:
            continue
        ground[i] = q[node]
        for e in range(u64(indptr[node]), u64(indptr[node + 1])):
            other = indices[e]
            if not state.size or state[other] != STRANDED:
                links[i, position[other]] = weights[e] if weights.size else 1.0


@inlined
def _eliminate(links: Array, ground: Array, size: int) -> bool:
    """Factorise in place, and turn `ground` into the pivots. Return whether none vanished.

    It goes from the last node to the first. Lists of atoms and searches of a graph put a leaf after
    its neighbour, so this order leaves most zeros as they are, and those are skipped.
    """
    for turn in range(size):
        k = size - u64(1) - turn
        pivot = ground[k]
        for j in range(k):
            pivot += links[k, j]
        if not pivot > _LEAST_PIVOT:
            return False
        for i in range(k):
            if links[i, k] > 0:
                # What would return to node i lands on the diagonal, which nothing reads.
                share = links[i, k] / pivot
                ground[i] += share * ground[k]
                _add_row(links, i, k, share, k)
        ground[k] = pivot
    return True


@inlined
def _transpose(links: Array, size: int) -> None:
    for i in range(size):
        for j in range(i):
            links[i, j], links[j, i] = links[j, i], links[i, j]


@inlined
def _substitute(links: Array, pivots: Array, values: Array, size: int, width: int) -> None:
    """Turn the right-hand sides in `values` into the solutions."""
    for turn in range(size):
        i = size - u64(1) - turn
        for k in range(i + u64(1), size):
            if links[i, k] > 0:
                _add_row(values, i, k, links[i, k], width)
        inverse = 1.0 / pivots[i]
        for column in range(width):
            values[i, column] *= inverse
    for i in range(size):
        for k in range(i):
            if links[i, k] > 0:
                _add_row(values, i, k, links[i, k] / pivots[i], width)


@inlined
def _add_row(table: Array, target: int, source: int, factor: float, width: int) -> None:
    for column in range(width):
        table[target, column] += factor * table[source, column]
