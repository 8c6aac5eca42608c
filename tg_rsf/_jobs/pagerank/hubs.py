"""Push from the largest hubs once, so that the many sources beside them need not.

A diffusion is linear: mass that reaches a hub gives the hub's own row, times that mass (Jeh and
Widom, 2003). Without this, each of a hub's d neighbours would visit all the others.
"""

import numpy as np

from ..._runtime import tuning
from ..._runtime.executor import Executor
from .kernels.records import Hubs
from .push import PageRank, Pusher, Selection, Task, concatenate, from_each, num_rows


def with_hubs(pusher: Pusher, task: Task, executor: Executor) -> Task:
    """Return the task with the rows of those hubs whose neighbours repay them."""
    diffusion, count, size = task.diffusion, num_rows(task.queries), pusher.ids.size
    if isinstance(diffusion, PageRank):
        passes, arrivals = tuning.HUB_PASSES_TIMES_ALPHA / diffusion.alpha, [diffusion]
    else:
        passes, arrivals = diffusion.size**2 / 2, [diffusion[k:] for k in range(diffusion.size)]  # type: ignore[misc]
    cost = passes * pusher.size
    if count * size < cost or size < tuning.LEAST_HUB_DEGREE:
        return task
    degree = np.diff(pusher.walk.indptr).astype(np.float64)
    saved = degree * np.minimum(degree, count) * (degree >= tuning.LEAST_HUB_DEGREE)
    nodes = np.flatnonzero(saved > cost).astype(np.uint32)
    nodes = nodes[np.argsort(-degree[nodes])][: tuning.MOST_HUB_ROWS // len(arrivals)]
    if not nodes.size:
        return task

    rows, eps = np.zeros((nodes.size, len(arrivals), size)), tuning.HUB_ERROR / pusher.size
    position = np.argsort(pusher.ids)
    for k, arrival in enumerate(arrivals):
        # The source's own mass is divided by what dead ends leave of it only at the end.
        lossy = arrival._replace(restarts=False) if isinstance(arrival, PageRank) else arrival
        # Asking for all nodes makes the push find every one that the hub reaches.
        alone = Task(from_each(nodes), lossy, min(eps, task.eps), Selection(size, -np.inf))
        found = concatenate(list(pusher.push(alone, 0, nodes.size, executor)))
        rows[np.arange(nodes.size).repeat(found.lengths), k, position[found.columns]] = found.values
    if pusher.walk.scale.size:
        rows *= pusher.walk.scale[nodes, None, None]
    flat, lost = rows.reshape(-1, size), np.zeros(nodes.size)
    if isinstance(diffusion, PageRank) and diffusion.restarts:
        lost = flat[:, pusher.dead_ends].sum(axis=1) * (1 - diffusion.alpha) / diffusion.alpha
    if task.selection.scale.size:
        flat *= task.selection.scale
    # Equal scores are ranked by the user's ids, as in the kernel.
    order = np.array([np.lexsort((pusher.ids, -row)) for row in flat], np.uint32)
    return task._replace(hubs=Hubs(nodes, flat, order, lost))
