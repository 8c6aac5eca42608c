"""Check chunks of edges as they come, and build their graph in bounded memory."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from .._checks.edges import (
    check_ids,
    check_symmetry,
    check_weights,
    refuse_two_tuples,
    symmetry_tolerance,
)
from .._checks.limits import MAX_MAPPED_EDGES
from .._checks.options import is_path, is_sliced
from .._checks.tensors import as_tensor, counting_from, to_array
from .._problem import saved
from .._problem.chunks import EdgeFiles, from_edge_files, require_memory_to_build
from .._problem.csr import NO_WEIGHTS
from .._problem.topology import Topology
from .._runtime.arrays import Csr
from .._runtime.executor import run_job
from .._runtime.memory import Budget
from .._runtime.progress import Progress

# Checks and casts copy the edges, so a chunk of any size is taken this many at a time.
_EDGES_AT_ONCE = 1 << 16
_FORM = "Each chunk is a [2, e] array, or a pair of that and its e weights."


def _sliceable(value: Any, name: str, number: int) -> Any:
    if is_sliced(value):
        return value
    if is_path(value):
        raise TypeError(
            f"Chunk {number} of '{name}' is the path '{value}'. Open the file first, as by "
            f"numpy.load(file, mmap_mode='r') or pandas.read_csv. {_FORM}"
        )
    # pandas gives no dtype to the columns of a file that has only a header.
    if 0 in getattr(value, "shape", ()):
        return np.empty(value.shape)
    try:
        return as_tensor(value, name)
    except TypeError as error:
        raise TypeError(
            f"Chunk {number} of '{name}' holds something other than real numbers. If it was read "
            f"from text, look for a second header, a word or a thousands separator. {_FORM}"
        ) from error


def _pieces(chunks: Any, name: str) -> Iterator[tuple[Tensor, Tensor | None]]:
    """Yield short runs of ids and weights, whose shapes are checked."""
    if is_path(chunks) or hasattr(chunks, "shape") or not isinstance(chunks, Iterable):
        raise TypeError(
            f"'{name}' is a {type(chunks).__name__}. Pass a list or a generator of chunks, as in "
            f"[edge_index]. {_FORM}"
        )
    for number, chunk in enumerate(chunks):
        is_pair = isinstance(chunk, tuple | list) and len(chunk) == 2 and np.ndim(chunk[0]) == 2
        ids, weights = chunk if is_pair else (chunk, None)
        refuse_two_tuples(ids, name)
        ids = _sliceable(ids, name, number)
        if len(ids.shape) != 2 or ids.shape[0] != 2:
            hint = " Transpose it, as in 'frame.to_numpy().T'." * (tuple(ids.shape[1:]) == (2,))
            raise ValueError(f"Chunk {number} of '{name}' has shape {[*ids.shape]}. {_FORM}{hint}")
        count = ids.shape[1]
        weights = None if weights is None else _sliceable(weights, name, number)
        if weights is not None and tuple(weights.shape) not in ((count,), (count, 1)):
            raise ValueError(
                f"Chunk {number} of '{name}' has {count} edges, but weights of shape "
                f"{[*weights.shape]}. {_FORM}"
            )
        for first in range(0, count, _EDGES_AT_ONCE):
            run = slice(first, first + _EDGES_AT_ONCE)
            of_run = None if weights is None else as_tensor(weights[run], name).reshape(-1)
            yield as_tensor(ids[:, run], name), of_run


def build_from_chunks(
    chunks: Any,
    num_nodes: int,
    directed: bool | None,
    folder: Path,
    budget: Budget,
    progress: bool,
    names: tuple[str, str] = ("chunks", "chunks"),
) -> Topology:
    """Return a topology whose edges are in scratch files in `folder`.

    `names` are those of the user's arguments with the ids and with the weights.
    """
    require_memory_to_build(num_nodes, budget)
    name, weight_name = names
    edges = EdgeFiles(folder)
    rtol = 0.0
    is_weighted = None
    # The chunks are read on this thread, as a cursor of a database may work on no other.
    with closing(Progress(progress)) as reading:
        for index, weight in _pieces(chunks, name):
            if is_weighted == (weight is None):
                raise ValueError(f"Only some of '{name}' have weights. Give them to all or none.")
            is_weighted = weight is not None
            ids = to_array(index)
            weights = NO_WEIGHTS
            with counting_from(0, edges.num_edges):
                check_ids(ids, name, num_nodes)
            if weight is not None:
                with counting_from(edges.num_edges):
                    weights = check_weights(to_array(weight), weight_name)
                rtol = max(rtol, symmetry_tolerance(weight.dtype))
            edges.append(ids[0], ids[1], weights)
            reading.advance(ids.shape[1])
            if edges.num_edges > MAX_MAPPED_EDGES:
                raise ValueError(
                    f"'{name}' is past the limit of {MAX_MAPPED_EDGES:,} edges. Split the graph."
                )
    job = partial(from_edge_files, edges, num_nodes, bool(directed), rtol, budget)
    topology, asymmetry = run_job(job, num_nodes + edges.num_edges, progress)
    if directed is None:
        check_symmetry(asymmetry, name)
    return topology


def out_of_scratch_files(topology: Topology, folder: Path | None, budget: Budget) -> Topology:
    """Return the topology as saved in the `folder`, or else in memory.

    It stays in its scratch files if memory is short, or if another writer takes the folder at once.
    """
    if folder:
        try:
            return saved.load(folder, saved.save(topology, folder), verify=False)
        except saved.GraphReplacedError:
            return topology
    if topology.nbytes > budget.left:
        return topology
    return replace(topology, matrix=Csr(*(array.copy() for array in topology.matrix)))
