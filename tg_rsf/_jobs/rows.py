"""Sparse, unbiased rows of the smoothing matrix: its heaviest entries, and a sample of the rest.

A few pushes leave Kᵢ = p + Σ rᵤ Kᵤ. Nodes u are drawn from r, and each gives its root in another
forest. Arrows are pure functions of the forest's key, so Wilson's walks from these nodes alone find
the roots that the whole forest has. The pushes keep what they visit in a short list and the walks
in a hash table, so that neither time nor memory depends on the size of the graph.
"""

from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from .._checks.limits import MAX_FORESTS
from .._checks.nodes import check_nodes
from .._checks.options import check_flag, check_integer
from .._checks.strength import size_by_q
from .._graph import Graph, GraphLike, snapshot
from .._linalg.setup import ConvergenceError, Setup
from .._problem.options import Accuracy, SolverOptions
from .._runtime.arrays import Array, Csr, i64, u64
from .._runtime.docstrings import shares_arguments
from .._runtime.executor import Executor, run_job
from .._runtime.jit import allocating_kernel, inlined
from .._runtime.lanes import prefetch
from .._runtime.lazy import lazy
from .._runtime.memory import require_memory
from .._sampling.wilson import (
    Walk,
    WalksTooLongError,
    choose,
    draw_budget,
    follow,
    forest_key,
    walk_of,
)
from .._solve.prepared import PreparedOperator
from .._solve.route import Problem, Request, problem_on
from .._torch.convert import seed_tensor, weight_dtype
from .._torch.options import Smoothing, choose_smoothing
from .smoothing import smooth

_BYTES_PER_SAMPLE = 64
# A row is pushed at most this often, and over this many entries in all.
_MOST_PUSHES = 16
_MOST_ENTRIES = 128

# Solving for a row takes as long as this many steps of a walk for each node and entry, after a
# set-up that takes as long as the second number.
_STEPS_PER_SOLVED_ENTRY = 10
_STEPS_WORTH_A_SOLVER = 1 << 20
# A solved row's error is then far below the noise of its samples.
_TOL_OF_SOLVED_ROWS = 1e-4
# Solved rows are dense and in float64, so only this many are held at a time.
_ROWS_SOLVED_AT_ONCE = 64
# Up to this size, a rough solve for the walks' lengths takes a few milliseconds.
_LARGEST_SIZE_TO_PROBE_WALKS = 100_000
# Past this many steps, a walk's chance of stopping is lost in the rounding of the degrees.
_ENDLESS_WALK = 1e15

# This many forests are walked in turns, about as many loads as a core can wait for at once.
_FORESTS_WALKED_AT_ONCE = 16
# Their hash tables have at most this many slots in all, which take 64 MiB.
_WALK_SLOTS_AT_ONCE = 1 << 22
# Longer walks tend to meet, so their length would overstate the slots that they need.
_LONGEST_WALK_FOR_SLOTS = 50
_STEPS_BETWEEN_CHECKS = 1 << 19

# A table's slot: its node plus one or zero, the arrows drawn there, the slot that the last one
# led to, and the node's root plus one or zero.
_NODE, _DRAWN, _NEXT, _ROOT = range(4)
_SLOT_WIDTH = 4
# A forest's cursor: the walks done, the current node, the slot before it plus one or zero, the
# slot that the walk began at, and the slots in use.
_DONE, _AT, _LAST, _FIRST, _USED = range(5)
_CURSOR_WIDTH = 5


@shares_arguments(smooth)
def sample_rows(
    edge_index: GraphLike,
    edge_weight: Tensor | None = None,
    *,
    nodes: Tensor | list[int] | int,
    q: float | Tensor | None = None,
    alpha: float | Tensor | None = None,
    num_samples: int = 64,
    add_self_loops: bool = True,
    num_nodes: int | None = None,
    directed: bool | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Tensor:
    """Sample sparse rows of the smoothing matrix, so that the mean of `rows @ x` is `K x` there.

    K = (Q + L)⁻¹ Q, or APPNP's limit with `alpha`: the mean is `exact(x, ...)[nodes]`. A row's
    heaviest part is worked out by a few pushes. The rest is sampled: each sample is the root of a
    nearby node in another random forest. The error falls as 1 / √`num_samples`.

    Only the paths to those roots are drawn. So after the first call on a `Graph`, with one number
    for `q` or `alpha`, the cost does not depend on the graph's size. No gradient reaches the
    weights, `q` or `alpha`. Where `q` is so small that the paths would cost more than a solve,
    the rows are solved for, and then sampled.

    Args:
        nodes: The rows to sample: an id, ids of shape `[B]`, or a mask.
        num_samples: The samples for each row; 64 by default. A row has at most 16 more entries.
        num_nodes: The number of nodes. By default the graph, or a `q` for each node, sets it.

    Returns:
        A sparse CSR tensor of shape `[B, N]`. It is float64 if `edge_weight` is, and otherwise of
        torch's default dtype.

    Examples:
        >>> import torch, tg_rsf
        >>> path = torch.tensor([[0, 1], [1, 2]])
        >>> rows = tg_rsf.sample_rows(path, nodes=[0, 2], q=1.0, directed=False)
        >>> (rows @ torch.tensor([8.0, 0.0, 0.0])).round()
        tensor([5., 1.])
    """
    count = check_num_samples(num_samples)
    shown = check_flag(progress, "progress")
    smoothing = choose_smoothing(q, alpha, add_self_loops)
    graph = snapshot(edge_index, edge_weight, size_by_q(smoothing.tensor, num_nodes), directed)
    ids = check_nodes(nodes, "nodes", graph.num_nodes)
    bits = int(seed_tensor(seed))
    rows = csr_array((0, graph.num_nodes))
    if graph.num_nodes:
        rows = draw_rows(row_sampler(graph, smoothing), ids, count, bits, shown)
    return torch.sparse_csr_tensor(
        torch.from_numpy(rows.indptr).long(),
        torch.from_numpy(rows.indices).long(),
        torch.from_numpy(rows.data).to(weight_dtype(edge_index, edge_weight)),
        rows.shape,
        device="cpu",
        check_invariants=False,
    ).to(graph._device)


def check_num_samples(num_samples: Any) -> int:
    return check_integer(num_samples, "num_samples", 1, MAX_FORESTS)


def row_sampler(graph: Graph, smoothing: Smoothing) -> "RowSampler":
    """Return a sampler that shares its set-up with `smooth` on the same Graph."""
    problem = problem_on(graph._cache, smoothing.strength(graph.num_nodes))
    return graph._cache.get(("row sampler", problem), lambda: RowSampler(problem))


def draw_rows(
    sampler: "RowSampler", nodes: Array, num_samples: int, seed: int, progress: bool
) -> csr_array:
    count = nodes.size * num_samples
    what = f"{num_samples:,} samples for each of {nodes.size:,} nodes"
    require_memory(_BYTES_PER_SAMPLE * count, what, "Lower 'num_samples', or take fewer nodes.")
    return run_job(partial(sampler.sample, nodes, num_samples, seed), count, progress)


class RowSamples(NamedTuple):
    """Rows of one width: their heaviest entries, and then `num_samples` samples of the rest.

    Each row's samples are systematic, from its offset in [0, 1).
    """

    columns: Array
    values: Array
    num_samples: int
    offsets: Array


class RowSampler:
    """Draws rows whose mean is the map's. Worker processes can have a copy of it."""

    def __init__(self, problem: Problem) -> None:
        setup = problem.setup
        system = setup.system
        summary = setup.summary
        self._problem = problem
        self._system = system
        self._mean_walk = summary.mean_walk
        self._walk: Walk | None = None
        with suppress(WalksTooLongError):
            self._walk = walk_of(system, summary.least_absorption_prob)
        # The mean length of a walk in each component, exactly so if the graph is undirected.
        self._lengths = system.sum_components(system.diagonal) / system.components.mass
        if summary.has_negligible_q and summary.size < _LARGEST_SIZE_TO_PROBE_WALKS:
            # That mean is weighted by q, so it misses a region without q behind a light cut.
            floor = setup.diagonal_floor(Executor(), False)
            longest = np.inf if floor is None else 1 / floor.min()
            self._lengths = np.maximum(self._lengths, min(longest, _ENDLESS_WALK / 2))

    def __getstate__(self) -> dict[str, Any]:
        # The walk begins with the topology's arrays, which reach a worker by their path if mapped.
        state = vars(self) | {"_walk": self._walk and self._walk[2:]}
        # A worker sets up a solver of its own, if it needs one.
        state.pop("_solver", None)
        return state | {"_problem": Problem(self._problem.strength, Setup(self._system))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        arrays = state["_system"].topology.matrix[:2]
        vars(self).update(state, _walk=state["_walk"] and (*arrays, *state["_walk"]))

    @lazy
    def _solver(self) -> PreparedOperator:
        options = SolverOptions(_TOL_OF_SOLVED_ROWS, _TOL_OF_SOLVED_ROWS)
        return PreparedOperator(Request(self._problem, Accuracy(solver=options)))

    def sample(self, nodes: Array, num_samples: int, seed: int, executor: Executor) -> csr_array:
        """Return a sorted row for each of the user's `nodes`, in the user's ids."""
        topology = self._system.topology
        rows = topology.rank[nodes]
        width = min(num_samples, _MOST_PUSHES) + num_samples
        columns = np.empty((rows.size, width), np.uint32)
        values = np.empty((rows.size, width))
        offsets = np.random.default_rng(seed % 2**64).random(rows.size)
        samples = RowSamples(columns, values, num_samples, offsets)
        if self._should_solve(rows, num_samples, executor):
            try:
                self._by_solving(nodes, samples, executor)
            except ConvergenceError as error:
                raise WalksTooLongError from error
        else:
            self._by_walking(rows, samples, seed, executor)
        indptr = np.arange(rows.size + 1, dtype=np.int64) * width
        parts = values.reshape(-1), columns.reshape(-1).astype(np.int64), indptr
        matrix = csr_array(parts, (rows.size, topology.num_nodes))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def _should_solve(self, rows: Array, num_samples: int, executor: Executor) -> bool:
        """Decide before any draw, since giving up on long walks would bias the result."""
        topology = self._system.topology
        # In a forest, the walks of a component soon meet its first.
        lengths = self._lengths[np.unique(topology.component[rows])]
        solve = _STEPS_PER_SOLVED_ENTRY * topology.size * max(rows.size, 8)
        worthwhile = (solve + _STEPS_WORTH_A_SOLVER) / num_samples
        if topology.directed and lengths.sum() > worthwhile:
            # Directed walks may all end soon, at nodes that no edge enters.
            floor = self._problem.setup.diagonal_floor(executor, False)
            lengths = lengths if floor is None else np.minimum(lengths, 1 / floor[rows].min())
        is_cheaper = lengths.sum() > worthwhile
        return (is_cheaper or self._walk is None) and lengths.max(initial=0) < _ENDLESS_WALK

    def _by_walking(self, rows: Array, samples: RowSamples, seed: int, executor: Executor) -> None:
        """Push a little, and take the rest from the roots of forests."""
        if self._walk is None:
            raise WalksTooLongError
        system = self._system
        columns, values, num_samples, _ = samples
        starts = np.empty((num_samples, rows.size), np.uint32)
        transitions = system.topology.matrix, system.absorption_prob, system.inverse_diagonal
        _push_and_draw(transitions, rows, samples, starts)
        roots = find_roots(self._walk, starts, seed, self._mean_walk, executor)
        columns[:, -num_samples:] = roots.T
        if system.teleport:
            # The samples estimate K = M⁻¹ Q, and the map has its own scales on both sides of M⁻¹.
            scale = system.output_scale[rows]
            values *= scale[:, None] * system.input_scale[columns] / system.q[columns]
            values[scale == 0, 0] = system.teleport
        columns[:] = system.topology.order[columns]

    def _by_solving(self, nodes: Array, samples: RowSamples, executor: Executor) -> None:
        """Solve for whole rows, keep their largest entries, and sample the rest systematically."""
        columns, values, num_samples, offsets = samples
        size = self._system.topology.num_nodes
        num_kept = min(columns.shape[1] - num_samples, size)
        columns[:] = values[:] = 0
        for first in range(0, nodes.size, _ROWS_SOLVED_AT_ONCE):
            some = nodes[first : first + _ROWS_SOLVED_AT_ONCE]
            units = np.zeros((size, some.size))
            units[some, np.arange(some.size)] = 1.0
            solved, _ = self._solver.apply(units, 1.0, 0, executor, transposed=True)
            for b, row in enumerate(np.maximum(solved.T, 0.0, order="C"), first):
                kept = np.argpartition(-row, num_kept - 1)[:num_kept]
                columns[b, :num_kept] = kept
                values[b, :num_kept] = row[kept]
                row[kept] = 0.0
                passed = row.cumsum()
                points = (np.arange(num_samples) + offsets[b]) * (passed[-1] / num_samples)
                columns[b, -num_samples:] = np.searchsorted(passed, points)
                values[b, -num_samples:] = passed[-1] / num_samples


@allocating_kernel
def _push_and_draw(
    transitions: tuple[Csr, Array, Array], nodes: Array, samples: RowSamples, starts: Array
) -> None:
    """Settle the heaviest part of each node's row of K, and draw where walks take over the rest.

    Row b of the samples gets the pushed nodes and their mass, and then the mass of each walk. The
    walks start at `starts[:, b]`.
    """
    matrix, absorption_prob, inverse_diagonal = transitions
    columns, values, num_samples, offsets = samples
    num_pushes = columns.shape[1] - num_samples
    reached = np.empty(_MOST_ENTRIES + 1, np.uint32)
    residual = np.empty(reached.size)
    too_long = np.empty(reached.size, np.bool_)
    for b in range(nodes.size):
        columns[b] = reached[0] = nodes[b]
        values[b] = 0.0
        residual[0] = 1.0
        too_long[:] = False
        count = 1
        pushes = 0
        entries_left = _MOST_ENTRIES
        for _ in range(2 * num_pushes):
            best, mass = _heaviest(residual, too_long, count)
            if mass == 0 or pushes == num_pushes:
                break
            node = reached[best]
            length = i64(matrix.indptr[i64(node) + 1]) - i64(matrix.indptr[node])
            if length > entries_left:
                too_long[best] = True
                continue
            columns[b, pushes] = node
            values[b, pushes] = mass * absorption_prob[node]
            residual[best] = 0.0
            pushes += 1
            entries_left -= length
            count = _share_out(
                matrix, node, mass * inverse_diagonal[node], reached, residual, count
            )
        values[b, num_pushes:] = _draw(reached, residual[:count], offsets[b], starts[:, b])


@inlined
def _heaviest(residual: Array, too_long: Array, count: int) -> tuple[int, float]:
    """Return the place and size of the largest residual that may be pushed."""
    best = 0
    mass = 0.0
    for p in range(count):
        if residual[p] > mass and not too_long[p]:
            best = p
            mass = residual[p]
    return best, mass


@inlined
def _share_out(
    matrix: Csr, node: int, share: float, reached: Array, residual: Array, count: int
) -> int:
    """Add `share` times each edge's weight to a short list of residuals, and return its length."""
    indptr, indices, weights = matrix
    for e in range(u64(indptr[node]), u64(indptr[i64(node) + 1])):
        other = indices[e]
        place = count
        for p in range(count):
            place = min(place, p if reached[p] == other else count)
        if place == count:
            prefetch(indptr, other)
            reached[count] = other
            residual[count] = 0.0
            count += 1
        residual[place] += share * weights[e] if weights.size else share
    return count


@inlined
def _draw(reached: Array, residual: Array, offset: float, out: Array) -> float:
    """Take a systematic sample of the nodes by their residuals, and return each sample's mass."""
    total = 0.0
    last = 0
    for p in range(residual.size):
        total += residual[p]
        last = p if residual[p] > 0 else last
    place = 0
    passed = residual[0]
    for j in range(out.size):
        while place < last and passed <= (j + offset) * total / out.size:
            place += 1
            passed += residual[place]
        out[j] = reached[place]
    return total / out.size


def find_roots(walk: Walk, starts: Array, seed: int, mean_walk: float, executor: Executor) -> Array:
    """Return the root of each `starts[f, b]` in the seed's forest number f."""
    num_forests, num_walks = starts.shape
    roots = np.empty_like(starts)
    if not num_walks:
        return roots
    enough = 2 * walk[-1].size + 2
    length = min(mean_walk, _LONGEST_WALK_FOR_SLOTS)
    capacity = min(int(2 * length * (num_walks + 16)), enough)
    step = min(_FORESTS_WALKED_AT_ONCE, -(-num_forests // executor.size))
    executor.progress.total = num_forests

    def work(first: int) -> None:
        nonlocal capacity
        end = min(first + step, num_forests)
        while first < end:
            slots = capacity
            last = min(end, first + max(_WALK_SLOTS_AT_ONCE // slots, 1))
            keys = np.array([forest_key(seed, f) for f in range(first, last)])
            if _fill(walk, keys, starts[first:last], roots[first:last], slots, executor):
                executor.progress.advance(last - first)
                first = last
            else:
                # The arrows will be the same, so starting again changes no result.
                capacity = max(capacity, min(4 * slots, enough))

    executor.for_size(starts.size).each(work, range(0, num_forests, step))
    return roots


def _fill(
    walk: Walk, keys: Array, starts: Array, roots: Array, capacity: int, executor: Executor
) -> bool:
    """Find some forests' roots with tables of the given size, and say whether that sufficed."""
    table = np.zeros((keys.size, capacity, _SLOT_WIDTH), np.uint32)
    cursor = np.zeros((keys.size, _CURSOR_WIDTH), np.int64)

    def advance(some: slice) -> None:
        parts = keys[some], starts[some], roots[some], table[some], cursor[some]
        _walk_from(walk, *parts, _STEPS_BETWEEN_CHECKS)

    advance(slice(None))
    # Long work goes on forest by forest, so that a hopeless one is known after one budget.
    for f in range(keys.size):
        budget = draw_budget(walk[-1].size) + starts.shape[1]
        while cursor[f, _DONE] < starts.shape[1]:
            if 4 * cursor[:, _USED].max() >= 3 * capacity:
                return False
            if budget <= 0:
                raise WalksTooLongError
            executor.check()
            advance(slice(f, f + 1))
            budget -= _STEPS_BETWEEN_CHECKS
    return True


@inlined
def _home(node: int, capacity: int) -> int:
    return ((u64(node) * u64(0x9E3779B97F4A7C15)) >> u64(32)) * u64(capacity) >> u64(32)


@inlined
def _find(table: Array, f: int, node: int) -> int:
    """The node's slot, or the free one that it is to take."""
    capacity = u64(table.shape[1])
    slot = _home(node, capacity)
    while table[f, slot, _NODE] != 0 and table[f, slot, _NODE] != node + 1:
        slot = slot + u64(1) if slot + u64(1) < capacity else u64(0)
    return slot


@inlined
def _go_to(walk: Walk, table: Array, cursor: Array, f: int, node: int) -> None:
    indptr, _, _, _, absorption_prob, ids = walk
    cursor[f, _AT] = node
    prefetch(indptr, node)
    prefetch(absorption_prob, node)
    prefetch(ids, node)
    capacity = table.shape[1]
    prefetch(table, (f * capacity + i64(_home(node, capacity))) * _SLOT_WIDTH)


@allocating_kernel
def _walk_from(
    walk: Walk, keys: Array, starts: Array, roots: Array, table: Array, cursor: Array, steps: int
) -> None:
    """Write the root in forest f of each node in `starts[f]`, with `table[f]` and `cursor[f]`.

    Those two start as zeros. It returns after `steps` in each forest, or once a table is three
    quarters full, and another call goes on from there. The forests take turns, one step each, so
    that they wait for memory at the same time.
    """
    indptr, indices, keep, alias, _, _ = walk
    num_forests, num_walks = starts.shape
    points = np.empty(num_forests)
    for f in range(num_forests):
        if cursor[f, _USED] == 0:
            cursor[f, _AT] = starts[f, 0]
    for _ in range(steps):
        stop = True
        for f in range(num_forests):
            stop &= cursor[f, _DONE] == num_walks
        for f in range(num_forests):
            stop |= 4 * cursor[f, _USED] >= 3 * table.shape[1]
        if stop:
            return
        for f in range(num_forests):
            points[f] = -1.0
            if cursor[f, _DONE] == num_walks:
                continue
            node = cursor[f, _AT]
            slot = _find(table, f, node)
            cursor[f, _USED] += table[f, slot, _NODE] == 0
            table[f, slot, _NODE] = node + 1
            if cursor[f, _LAST]:
                table[f, u64(cursor[f, _LAST] - 1), _NEXT] = slot
            else:
                cursor[f, _FIRST] = slot
            if table[f, slot, _ROOT] == 0:
                # A node's next visit draws its next arrow, which pops the cycle in between.
                point = choose(walk, keys[f], node, table[f, slot, _DRAWN])
                table[f, slot, _DRAWN] += 1
                if point >= 0:
                    points[f] = point
                    cursor[f, _LAST] = i64(slot) + 1
                    e = i64(indptr[node]) + i64(point)
                    prefetch(indices, e)
                    if keep.size:
                        prefetch(keep, e)
                        prefetch(alias, e)
                    continue
                table[f, slot, _ROOT] = node + 1
            root = table[f, slot, _ROOT]
            slot = u64(cursor[f, _FIRST])
            while table[f, slot, _ROOT] == 0:
                table[f, slot, _ROOT] = root
                slot = u64(table[f, slot, _NEXT])
            roots[f, cursor[f, _DONE]] = root - 1
            cursor[f, _DONE] += 1
            cursor[f, _LAST] = 0
            if cursor[f, _DONE] < num_walks:
                _go_to(walk, table, cursor, f, i64(starts[f, cursor[f, _DONE]]))
        for f in range(num_forests):
            if points[f] >= 0:
                _go_to(walk, table, cursor, f, i64(follow(walk, cursor[f, _AT], points[f])))
