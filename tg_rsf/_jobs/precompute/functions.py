"""`precompute`: check the arguments, share out the memory, and run the passes."""

from collections.abc import Sequence
from os import PathLike
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._checks.files import check_memory
from ..._checks.nodes import check_nodes
from ..._checks.options import check_flag, check_reachable
from ..._graph import Graph, GraphLike
from ..._problem.cache import GraphCache
from ..._problem.topology import Topology
from ..._runtime import tuning
from ..._runtime.arrays import DOUBLE, SINGLE
from ..._runtime.docstrings import shares_arguments
from ..._runtime.executor import Executor, run_job
from ..._runtime.files import scratch_folder
from ..._runtime.memory import Budget
from ..._solve.footprint import Extras, Method, least_memory, setup_bytes
from ..._solve.request import problem_on
from ..._torch.options import Options, check_options
from ..._torch.smoothing import Smoothing, choose_smoothing
from ..diffusion import check_hops_or_time, check_normalisable
from ..smoothing import smooth
from .arrays import Features
from .graph import bytes_to_build, topology_within
from .maps import DiffusionMaps, SmoothingMap
from .neighbourhoods import rows_of_powers
from .passes import Work, apply_maps, apply_sparse_rows, apply_walks
from .progress import JobProgress
from .results import Destinations
from .walks import Walks

# A q for each node is held in double precision, and once more as the key of its set-up.
_BYTES_PER_OWN_Q = 16


class Amounts(NamedTuple):
    """What to compute. Two of the lists are empty. `length` is that of the user's list, if any."""

    smoothings: list[Smoothing]
    hops: list[int]
    times: list[float]
    add_self_loops: bool
    length: int | None
    method: Method = "diffusion"

    @property
    def has_own_q(self) -> bool:
        return any(s.tensor is not None and s.tensor.numel() > 1 for s in self.smoothings)


@shares_arguments(smooth)
@torch.compiler.disable
def precompute(
    x: Any,
    edge_index: GraphLike | str | PathLike[str],
    edge_weight: Tensor | None = None,
    *,
    alpha: float | Sequence[float] | None = None,
    q: float | Tensor | Sequence[float | Tensor] | None = None,
    hops: int | Sequence[int] | None = None,
    t: float | Sequence[float] | None = None,
    nodes: Any = None,
    out: Any = None,
    dtype: Any = None,
    memory: float | None = None,
    add_self_loops: bool = True,
    tol: float | None = None,
    directed: bool | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Any:
    """Compute what `smooth` or `diffuse` gives, with no gradients and in bounded memory.

    It takes as many columns at a time as `memory` allows, and reads and writes them by runs of
    rows. Pass exactly one of `alpha`, `q`, `hops` and `t`. A list gives a list of results.

    Args:
        x: All that `smooth` takes; the path of a `.npy` file; or an array that is read by slices,
            such as a memmap, or a Zarr or HDF5 array.
        edge_index: As for `smooth`, or the path of a saved graph. That, or a `Graph` mapped from
            one, takes the least memory.
        alpha: APPNP's teleport probability, as for `smooth`, or a list of several.
        q: The diagonal of Q, as for `smooth`, or a list of several.
        hops: The power of the normalised adjacency, as for `diffuse`, or a list of several, which
            share their sparse products.
        t: The heat kernel's time, as for `diffuse`, or a list of several.
        nodes: Ids or a mask. Only these rows are returned, in this order, and they are as accurate
            as in the whole result.
        out: The path of a `.npy` file, or a writable array; a list of them for a list. A file
            appears only once it is whole, and an older one survives any failure.
        dtype: The result's, of torch or NumPy. By default it is that of `out` or else of `x`.
            Integers give torch's default dtype.
        memory: The bytes that the call may allocate, mapped files aside. The default is half of
            what is free. About 300 for each node are enough for a good speed.
        add_self_loops: Give each node without a loop one of weight 1. `q` does not see loops.
        tol: With `alpha` or `q`, a bound on each whole column's error, as for `smooth`.
        seed: Fixes the forests. The result then repeats for the same `memory`.

    Returns:
        A tensor, or with `out` that array. A path comes back as a read-only memmap.

    Raises:
        ValueError: If `memory` is too little. The message names the least that would do.
        OSError: If the disk has no room for `out`.

    Examples:
        >>> import torch, tg_rsf
        >>> ring = torch.tensor([[0, 1, 2, 3], [1, 2, 3, 0]])
        >>> x = torch.tensor([9.0, 0.0, 0.0, 0.0])
        >>> results = tg_rsf.precompute(x, ring, hops=[1, 2], nodes=[2, 0], directed=False)
        >>> [z.round() for z in results]
        [tensor([0., 3.]), tensor([2., 3.])]
    """
    options = check_options(tol=tol, directed=directed, seed=seed, progress=progress)
    amounts = _check_amounts(alpha, q, hops, t, add_self_loops, tol)
    budget, features = check_memory(memory), Features(x)
    size = features.num_rows
    ids = None if nodes is None else check_nodes(nodes, "nodes", size)
    shape = (size if ids is None else ids.size, *features.shape[1:])
    if (
        options.solver
        and features.dtype.itemsize < 4
        and torch.is_autocast_enabled(features.device.type)
    ):
        # Autocast chose this dtype, and would refuse a `tol` that held without it.
        features.dtype = torch.float32
    places = Destinations(out, dtype, amounts.length, shape, features)
    for kind in places.dtypes:
        check_reachable(options.solver, kind, wider="a wider 'dtype'")
    for smoothing in amounts.smoothings:
        smoothing.strength(size)

    if isinstance(edge_index, str | PathLike):
        edge_index = Graph.load(edge_index)
    graph = edge_index if isinstance(edge_index, Graph) else None
    is_directed = graph.directed if graph else bool(options.directed)
    least = least_memory(size, amounts.method, is_directed)
    held = _BYTES_PER_OWN_Q * size * amounts.has_own_q + (0 if ids is None else ids.nbytes)
    budget = budget.less(held + features.overhead + places.overhead + places.in_memory)
    way_out = ", or a path for 'out'" if places.in_memory > least else ""
    budget.require(least + bytes_to_build(edge_index, size), way_out)
    origin = graph._topology.origin if graph else None
    folder = scratch_folder(*places.paths, origin.folder if origin else None, features.path)
    topology, budget = topology_within(
        edge_index, edge_weight, size, options, budget, least, folder
    )

    options = options.with_fixed_seed() if amounts.smoothings else options
    precision = DOUBLE if torch.float64 in (features.dtype, *places.dtypes) else SINGLE
    with places.open() as results:

        def job(executor: Executor) -> None:
            executor.progress = bar = JobProgress(executor.progress)
            work = Work(features, results, ids, precision, executor, bar)
            _run(amounts, topology, options, budget, work)

        if shape[0] and features.num_columns:
            run_job(job, topology.size, options.progress)
    return places.finished[0] if amounts.length is None else places.finished


def _check_amounts(alpha: Any, q: Any, hops: Any, t: Any, add_self_loops: Any, tol: Any) -> Amounts:
    named = {"alpha": alpha, "q": q, "hops": hops, "t": t}
    given = [f"'{name}'" for name, value in named.items() if value is not None]
    if len(given) != 1:
        found = f"Both {' and '.join(given[:2])} are given. " if given else ""
        raise ValueError(f"{found}Pass exactly one of 'alpha', 'q', 'hops' and 't'.")
    loops = check_flag(add_self_loops, "add_self_loops")
    if hops is not None or t is not None:
        if tol is not None:
            raise ValueError(f"'tol' is given, but {given[0]} is exact. Leave 'tol' out.")
        hops, t = check_hops_or_time(hops, t)
        value = t if hops is None else hops
    else:
        value = q if alpha is None else alpha
        # An array for `q` has a value for each node, but one for `alpha` can only be a list.
        is_list = isinstance(value, list | tuple) or (q is None and getattr(value, "ndim", 0) == 1)
        value = list(value) if is_list else value
    values, count = (value, len(value)) if isinstance(value, list) else ([value], None)
    if not values or any(item is None for item in values):
        raise ValueError(f"{given[0]} is {value}. Pass at least one value, and no None.")
    if q is None and alpha is None:
        return Amounts([], *(([], values) if hops is None else (values, [])), loops, count)
    if q is None:
        smoothings = [choose_smoothing(None, item, loops) for item in values]
    else:
        smoothings = [choose_smoothing(item, None, loops) for item in values]
    return Amounts(smoothings, [], [], loops, count, "estimator" if tol is None else "solver")


def _run(
    amounts: Amounts, topology: Topology, options: Options, budget: Budget, work: Work
) -> None:
    for place in work.progress.in_parts(range(len(amounts.smoothings))):
        # A cache of its own lets go of this set-up before the next one takes its memory.
        _smooth(place, amounts.smoothings[place], GraphCache(topology), options, budget, work)
    if not amounts.smoothings:
        check_normalisable(topology, amounts.add_self_loops)
        if not _hop_through_neighbourhoods(amounts, topology, budget, work):
            kinds = amounts.hops, amounts.times, amounts.add_self_loops
            apply_maps(DiffusionMaps(topology, *kinds, budget), work)


def _smooth(
    place: int,
    smoothing: Smoothing,
    graph: GraphCache,
    options: Options,
    budget: Budget,
    work: Work,
) -> None:
    strength, seed = smoothing.strength(graph.topology.num_nodes), int(options.seed_bits())
    if work.nodes is not None and work.has_few_nodes and not options.solver:
        room = budget.left - setup_bytes(graph.topology, "estimator", Extras(False, False))
        walks = Walks(problem_on(graph, strength).setup, work.nodes, seed, room, work.executor)
        if walks.are_cheaper():
            apply_walks(walks, work.results[place], work)
            return
    settings = options.accuracy, seed, budget, work.executor
    apply_maps(SmoothingMap(place, graph, strength, *settings), work)


def _hop_through_neighbourhoods(
    amounts: Amounts, topology: Topology, budget: Budget, work: Work
) -> bool:
    """Fill the results from the nodes' neighbourhoods, and return whether those were small."""
    if work.nodes is None or not amounts.hops:
        return False
    columns = work.x.num_columns
    # Half of the memory is for the sums of a block of columns, which are there twice.
    sums = 2 * work.nodes.size * min(columns, tuning.MOST_COLUMNS_READ_AT_ONCE) * DOUBLE.itemsize
    worthwhile = topology.size * min(columns, work.nodes.size) // tuning.VALUES_PER_NEARBY_ENTRY
    most = min(worthwhile, budget.left // 2 // tuning.BYTES_PER_NEARBY_ENTRY)
    if 2 * sums > budget.left or work.nodes.size > most:
        return False
    powers = rows_of_powers(topology, work.nodes, amounts.hops, amounts.add_self_loops, most)
    for rows, result in zip(powers or [], work.results, strict=False):
        apply_sparse_rows(*rows, result, work)
    return powers is not None
