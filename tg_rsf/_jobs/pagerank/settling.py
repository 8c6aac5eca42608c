"""Push until a ranking has settled, and solve for the rows where that would take longer."""

from collections.abc import Iterator

import numpy as np

from ..._problem.cache import GraphCache
from ..._runtime import tuning
from ..._runtime.arrays import Array
from ..._runtime.caller import warn
from ..._runtime.executor import Executor
from .kernels.records import Settling
from .push import Rows, Task, num_rows
from .solve import columns_at_once, descending, forward_pusher, solve, work_of_a_solve


def settled_rows(graph: GraphCache, task: Task, alpha: float, executor: Executor) -> Iterator[Rows]:
    """Yield the task's rows, in each of which at least 95% are truly among the `top_k`."""
    lack, by_lack = graph.get(("lack", alpha), lambda: _lack(graph, alpha, executor))
    scale, largest = task.selection.scale, 1.0
    if scale.size:
        by_lack, largest = descending(lack * scale), float(scale.max())
    patience = tuning.LEAST_PUSH_PATIENCE + int(work_of_a_solve(graph.topology, alpha))
    settling = Settling(lack, by_lack, patience, tuning.LEAST_SOLVED_SCORE * largest, largest)
    task = task._replace(settling=settling, unsettled=np.zeros(num_rows(task.queries), bool))
    first = 0
    for rows in forward_pusher(graph).rows(task, executor):
        flags = task.unsettled[first : first + rows.lengths.size]
        if task.hubs.nodes.size and rows.values.size:
            # The proof leaves out the error of the hubs' own rows, which only tiny scores feel.
            error = tuning.HUB_ERROR / graph.topology.size * largest
            flags |= (rows.values[rows.lengths.cumsum() - 1] < 100 * error) & (rows.lengths > 0)
        if flags.any():
            rows = _with_solved(graph, task, alpha, rows, first, executor)
        first += rows.lengths.size
        yield rows
    if task.unsettled.any():
        warn(
            f"The ranking did not settle for {task.unsettled.sum():,} of the sources: their last "
            "scores are tiny, so their order is doubtful. Lower 'top_k', allow nearer nodes, or "
            "pass an 'eps' to stop sooner.",
            RuntimeWarning,
        )


def _lack(graph: GraphCache, alpha: float, executor: Executor) -> tuple[Array, Array]:
    """Return each node's score if all nodes held their thresholds, and the nodes by that."""
    topology, pusher = graph.topology, forward_pusher(graph)
    if pusher.by_threshold is not None:
        return pusher.thresholds, pusher.by_threshold
    total = pusher.thresholds.sum()
    restart = topology.to_user_order(pusher.thresholds / total)[:, None]
    scores = solve(graph, alpha, restart, 1 / total, executor, whole=False)
    # The solver's error is at most 1 here, so adding that keeps the bound safe.
    lack = scores[topology.order, 0].astype(np.float64) * total + 1
    return lack, descending(lack)


def _with_solved(
    graph: GraphCache, task: Task, alpha: float, rows: Rows, first: int, executor: Executor
) -> Rows:
    """Replace the unsettled rows that a solver can resolve, and clear their flags."""
    topology, queries, top_k = graph.topology, task.queries, task.selection.top_k
    ends, flags = rows.lengths.cumsum(), task.unsettled[first : first + rows.lengths.size]
    columns, values = np.split(rows.columns, ends[:-1]), np.split(rows.values, ends[:-1])
    scale = topology.to_user_order(task.selection.scale) if task.selection.scale.size else 1.0
    due = [i for i in np.flatnonzero(flags) if values[i][-1:].sum() >= task.settling.solvable]
    # Rows with similar last scores need similar tolerances.
    due.sort(key=lambda i: values[i][-1])
    width = columns_at_once(topology.num_nodes)
    # Dead ends may leave only alpha of the mass, and dividing by that magnifies the error.
    kept = alpha if topology.directed and forward_pusher(graph).dead_ends.any() else 1.0
    error = tuning.SOLVED_RANKING_ERROR * kept / task.settling.largest_scale
    for some in (due[start : start + width] for start in range(0, len(due), width)):
        restart = np.zeros((topology.num_nodes, len(some)))
        for column, row in enumerate(first + i for i in some):
            span = slice(*queries.seed_ptr[row : row + 2]) if queries.seed_ptr.size else row
            masses = queries.masses[span] if queries.seed_ptr.size else 1.0
            restart[topology.order[queries.seeds[span]], column] = masses
        tol = error * values[some[0]][-1]
        solved = solve(graph, alpha, restart, tol, executor, whole=False)
        for i, lossy in zip(some, solved.T.copy(), strict=True):
            scores = lossy * (scale / lossy.sum(dtype=np.float64))
            if queries.excluded_ptr.size:
                span = slice(*queries.excluded_ptr[first + i : first + i + 2])
                scores[topology.order[queries.excluded[span]]] = 0.0
            # The push's scores are lower bounds, so few nodes come near its last.
            found = np.flatnonzero(scores >= 0.9 * values[i][-1])
            best = found[np.argsort(-scores[found], kind="stable")[:top_k]]
            columns[i], values[i], flags[i] = best.astype(np.uint32), scores[best], False
    lengths = np.array([row.size for row in values])
    return Rows(lengths, np.concatenate(columns), np.concatenate(values))
