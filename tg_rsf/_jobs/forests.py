"""Hand the user the random spanning forests that `smooth` averages over, in their own ids."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._checks.options import check_flag, check_num_forests
from .._checks.strength import check_q_values, choose_strength, size_by_q
from .._forests import Forests
from .._graph import GraphLike, snapshot
from .._problem.system import System
from .._runtime.arrays import Array
from .._runtime.docstrings import shares_arguments
from .._runtime.executor import Executor, run_job
from .._runtime.memory import require_memory
from .._sampling.wilson import forest_key, sample_forest, walk_of
from .._solve.route import problem_on
from .._torch.convert import seed_tensor
from .smoothing import smooth


@shares_arguments(smooth)
def sample_forests(
    edge_index: GraphLike,
    edge_weight: Tensor | None = None,
    *,
    q: float | Tensor,
    num_nodes: int | None = None,
    num_forests: int = 8,
    directed: bool | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Forests:
    """Sample independent rooted spanning forests by Wilson's algorithm.

    A forest's probability is proportional to the product of its roots' q and its edges' weights.
    Node i then has root j with probability K_ij, for K = (Q + L)⁻¹ Q. On a directed graph, a node's
    parent is the source of one of its incoming edges.

    A seed gives the same forests whatever the threads or the order of the edges, and they are the
    ones that `smooth` averages over.

    Args:
        q: One number, or one for each node. A larger q gives more and smaller trees.
        num_nodes: The number of nodes. By default the graph, or a `q` for each node, sets it.
        num_forests: How many forests to return.

    Returns:
        `Forests`, whose `root` and `parent` have the shape `[num_forests, N]`.

    Examples:
        >>> import torch, tg_rsf
        >>> path = torch.tensor([[0, 1], [1, 2]])
        >>> q = torch.tensor([1.0, 0.0, 0.0])
        >>> tg_rsf.sample_forests(path, q=q, num_forests=1, directed=False).parent
        tensor([[-1,  0,  1]])
    """
    count = check_num_forests(num_forests)
    shown = check_flag(progress, "progress")
    strength, _ = choose_strength(q, None)
    graph = snapshot(edge_index, edge_weight, size_by_q(strength, num_nodes), directed)
    values = check_q_values(strength, graph.num_nodes)
    topology, device = graph._topology, graph._device
    what = f"{count:,} forests of {topology.num_nodes:,} nodes"
    require_memory(16 * count * topology.num_nodes, what, "Lower 'num_forests'.")
    system = problem_on(graph._cache, values).setup.system
    job = partial(_sample_parents, system, int(seed_tensor(seed)), count)
    root, parent = run_job(job, topology.size, shown, total=count)
    return Forests(torch.from_numpy(root).to(device), torch.from_numpy(parent).to(device))


def _sample_parents(
    system: System, seed: int, count: int, executor: Executor
) -> tuple[Array, Array]:
    """Each forest's root and parent of each node, in the user's order and ids."""
    walk = walk_of(system)
    ids = system.topology.order.astype(np.int64)
    root, parent = np.empty((count, ids.size), np.int64), np.empty((count, ids.size), np.int64)

    def fill(index: int) -> None:
        forest = sample_forest(walk, forest_key(seed, index), executor)
        roots = ids[forest.roots()]
        root[index, ids] = roots[forest.tree]
        parent[index, ids] = ids[forest.arrow]
        parent[index, roots] = -1
        executor.progress.advance()

    executor.for_size(ids.size).each(fill, range(count))
    return root, parent
