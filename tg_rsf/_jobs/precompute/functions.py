"""`precompute`: what `smooth` or `diffuse` gives, from file to file and in bounded memory.

All that can be refused is refused before the work: the arguments, the destinations in `results`,
and the `memory` in `budget`. The `passes` then carry the `arrays` through, a block at a time.
"""

from collections.abc import Sequence
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks.nodes import check_nodes
from ..._checks.options import check_flag, check_memory, check_reachable
from ..._graph import Graph, GraphLike
from ..._problem.system import Strength
from ..._problem.topology import GraphCache, Topology
from ..._runtime.arrays import DOUBLE, SINGLE
from ..._runtime.docstrings import shares_arguments
from ..._runtime.executor import Executor, run_job
from ..._runtime.files import scratch_folder
from ..._runtime.memory import Budget
from ..._solve.footprint import Method, NoRoomForFactorError, least_memory
from ..._solve.prepared import prepare
from ..._torch.options import Options, Smoothing, check_options, choose_smoothing
from ..diffusion import check_hops_or_time, check_normalisable
from ..smoothing import smooth
from .arrays import Features
from .budget import GivenGraph, bytes_with_factor, require_least, topology_within
from .passes import (
    DiffusionMaps,
    Diffusions,
    JobProgress,
    SmoothingMap,
    Work,
    apply_maps,
    hop_through_neighbourhoods,
)
from .results import Destinations


class _Wanted(NamedTuple):
    """What to compute: smoothings or diffusions. `length` is that of the user's list, if any."""

    smoothings: list[Smoothing]
    diffusions: Diffusions | None
    length: int | None
    method: Method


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
            such as a memmap, or a Zarr, HDF5 or Dask array.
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
        ValueError: If `memory` is too little. The message names a value that is enough.
        OSError: If the disk has no room for `out`, or `out` is a file that is read-only.

    Examples:
        >>> import torch, tg_rsf
        >>> ring = torch.tensor([[0, 1, 2, 3], [1, 2, 3, 0]])
        >>> x = torch.tensor([9.0, 0.0, 0.0, 0.0])
        >>> results = tg_rsf.precompute(x, ring, hops=[1, 2], nodes=[2, 0], directed=False)
        >>> [z.round() for z in results]
        [tensor([0., 3.]), tensor([2., 3.])]
    """
    options = check_options(tol=tol, directed=directed, seed=seed, progress=progress)
    wanted = _check_wanted(alpha, q, hops, t, add_self_loops, tol)
    budget = check_memory(memory)
    features = Features(x)
    num_nodes = features.num_rows
    ids = None if nodes is None else check_nodes(nodes, "nodes", num_nodes)
    is_half = features.dtype.itemsize < 4
    if options.solver and is_half and torch.is_autocast_enabled(features.device.type):
        # Autocast chose this dtype, and would refuse a `tol` that held without it.
        features.dtype = torch.float32
    places = Destinations(out, dtype, wanted.length, features, ids)
    for kind in places.dtypes:
        check_reachable(options.solver, kind, wider="a wider 'dtype'")
    strengths = [smoothing.strength(num_nodes) for smoothing in wanted.smoothings]
    if isinstance(edge_index, str | PathLike):
        edge_index = Graph.load(edge_index)
    graph = GivenGraph(edge_index, edge_weight, num_nodes, options)

    held = _bytes_of_own_q(strengths) + (0 if ids is None else ids.nbytes)
    budget = budget.less(held + features.overhead + places.overhead + places.in_memory)
    least = max(least_memory(num_nodes, wanted.method, graph.directed), features.bytes_to_compute)
    way_out = ", or a path for 'out'" if places.in_memory > least else ""
    require_least(graph, strengths, least, budget, way_out)
    origin = edge_index._topology.origin if isinstance(edge_index, Graph) else None
    folder = scratch_folder(*places.paths, origin.folder if origin else None, features.path)
    topology, for_work = topology_within(graph, least, budget, folder)
    features.compute_into(folder)

    options = options.with_fixed_seed() if strengths else options
    precision = DOUBLE if torch.float64 in (features.dtype, *places.dtypes) else SINGLE
    with places.open() as results:

        def job(executor: Executor) -> None:
            executor.progress = JobProgress(executor.progress)
            work = Work(features, results, ids, precision, executor, executor.progress)
            if wanted.diffusions:
                _diffuse(wanted.diffusions, topology, for_work, work)
            else:
                _smooth(strengths, topology, options, for_work, work)

        try:
            if places.shape[0] and features.num_columns:
                run_job(job, topology.size, options.progress)
        except NoRoomForFactorError:
            way_out = ", or a larger 'q' or 'alpha', which needs no factorisation"
            raise budget.refusal(bytes_with_factor(graph), way_out) from None
    finished = places.finished()
    return finished[0] if wanted.length is None else finished


def _check_wanted(alpha: Any, q: Any, hops: Any, t: Any, add_self_loops: Any, tol: Any) -> _Wanted:
    named = {"alpha": alpha, "q": q, "hops": hops, "t": t}
    given = [f"'{name}'" for name, value in named.items() if value is not None]
    if len(given) != 1:
        found = f"Both {' and '.join(given[:2])} are given. " if given else ""
        raise ValueError(f"{found}Pass exactly one of 'alpha', 'q', 'hops' and 't'.")
    loops = check_flag(add_self_loops, "add_self_loops")
    is_diffusion = hops is not None or t is not None
    if is_diffusion:
        if tol is not None:
            raise ValueError(f"'tol' is given, but {given[0]} is exact. Leave 'tol' out.")
        hops, t = check_hops_or_time(hops, t)
        value = t if hops is None else hops
    else:
        value = q if alpha is None else alpha
        # An array for `q` has a value for each node, but one for `alpha` can only be a list.
        is_list = isinstance(value, list | tuple) or (q is None and getattr(value, "ndim", 0) == 1)
        value = list(value) if is_list else value
    values = value if isinstance(value, list) else [value]
    length = len(value) if isinstance(value, list) else None
    if not values or any(item is None for item in values):
        raise ValueError(f"{given[0]} is {value}. Pass at least one value, and no None.")
    if is_diffusion:
        powers, times = ([], values) if hops is None else (values, [])
        return _Wanted([], Diffusions(powers, times, loops), length, "diffusion")
    if q is None:
        smoothings = [choose_smoothing(None, item, loops) for item in values]
    else:
        smoothings = [choose_smoothing(item, None, loops) for item in values]
    return _Wanted(smoothings, None, length, "estimator" if tol is None else "solver")


def _bytes_of_own_q(strengths: list[Strength]) -> int:
    """Each q with a value for every node is held, and one of them again as its set-up's key."""
    sizes = [strength.nbytes for strength in strengths if isinstance(strength, np.ndarray)]
    return sum(sizes) + max(sizes, default=0)


def _smooth(
    strengths: list[Strength], topology: Topology, options: Options, budget: Budget, work: Work
) -> None:
    seed = int(options.seed_bits())
    for place in work.progress.in_parts(range(len(strengths))):
        # A cache of its own lets go of this set-up before the next one takes its memory.
        prepared = prepare(GraphCache(topology), strengths[place], options.accuracy, memory=budget)
        apply_maps(SmoothingMap(place, prepared, seed, work.executor), work)
        del prepared


def _diffuse(wanted: Diffusions, topology: Topology, budget: Budget, work: Work) -> None:
    check_normalisable(topology, wanted.add_self_loops)
    if not hop_through_neighbourhoods(topology, wanted, budget, work):
        apply_maps(DiffusionMaps(topology, wanted, budget), work)
