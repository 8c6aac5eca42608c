"""Check the chunks of an edge list, and sort them into blocks of consecutive nodes.

No process sees all edges. Each chunk sends its entries to the blocks of their ends, and each block
builds its own rows, compares them with the transpose's, and asks other blocks for its halo.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from ..._checks.edges import as_edges, check_ids, check_symmetry, check_weights, symmetry_tolerance
from ..._checks.limits import MAX_EDGES
from ..._checks.strength import check_solvable
from ..._checks.tensors import counting_from, to_array
from ..._problem import csr
from ..._problem.system import Strength, System, build_system
from ..._problem.topology import Topology
from ..._runtime.arrays import Array, Csr
from .._inputs import origin_of, stand_in
from .._tasks import Chunk, Job, Task, each
from .mail import Inbox, Outbox, Routes, by_owner, deliver, send

# By default, a block of a split graph has at most this many nodes and edges, to fit any worker.
SPLIT_BLOCK_SIZE = 16_000_000

# Blocks begin at one of this many evenly spaced nodes.
_BINS = 1 << 14


class NodeBlock(NamedTuple):
    """The rows of the nodes from `first` on.

    Their columns count those nodes first, and then the halo: their neighbours in other blocks.
    Within a row the entries stay in the order of the user's ids, on which the arrows rest.
    """

    first: int
    system: System
    halo: Array
    # For each other block, the rows that are in its halo.
    border: dict[int, Array]

    @property
    def num_rows(self) -> int:
        return self.system.topology.num_nodes

    def ids(self) -> Array:
        """Return the user's id of each column."""
        own = np.arange(self.first, self.first + self.num_rows, dtype=np.uint32)
        return np.concatenate([own, self.halo])


@dataclass
class SplitGraph:
    """The blocks on the workers, where they begin, and which blocks own the halo of each."""

    job: Job
    blocks: list[Task]
    bounds: Array
    neighbours: Routes
    size: int

    def halo_rows(self, values: list[Task]) -> list[list[Task]]:
        """Return each block's inbox of the rows of `values` that belong to its halo."""
        return [
            [Task(_border_rows, self.blocks[a], values[a], a, b) for a in owners]
            for b, owners in enumerate(self.neighbours)
        ]


def _border_rows(block: NodeBlock, values: Array, sender: int, receiver: int) -> tuple[int, Array]:
    return sender, values.take(block.border[receiver], axis=0)


class EdgeChunks:
    """An edge list of checked shape, with the same chunks for the ids and the weights."""

    def __init__(self, edge_index: da.Array, edge_weight: Any) -> None:
        forms = stand_in(edge_index, "edge_index"), stand_in(edge_weight, "edge_weight")
        index, weight, _ = as_edges(*forms, None)
        self.num_edges = index.size(1)
        self.rtol = 0.0 if weight is None else symmetry_tolerance(weight.dtype)
        # Each chunk has its ids, its weights if any, and the number of its first edge.
        self.chunks: list[tuple[Chunk, Chunk | None, int]] = []
        if not self.num_edges:
            return
        ids = edge_index.rechunk({0: -1})
        weights = None
        if isinstance(edge_weight, da.Array):
            weights = edge_weight.reshape(-1).rechunk((ids.chunks[1],))
        elif weight is not None:
            weights = da.from_array(to_array(weight), (ids.chunks[1],), name=False)
        for k in range(ids.numblocks[1]):
            part = None if weights is None else Chunk(weights, k)
            self.chunks.append((Chunk(ids, 0, k), part, origin_of(ids, (0, k))[1]))


def scan_edges(job: Job, edge_index: da.Array) -> int:
    """Check the ids, and return the number of nodes that they imply."""
    chunks = EdgeChunks(edge_index, None).chunks
    return max(job.results([Task(_check_chunk, *chunk, None) for chunk in chunks]), default=0)


def _check_chunk(ids: Array, weights: Array | None, first: int, num_nodes: int | None) -> int:
    with counting_from(0, first):
        needed = check_ids(ids, "edge_index", num_nodes)
    if weights is not None:
        with counting_from(first):
            check_weights(weights)
    return needed


def _count_ends(
    ids: Array, weights: Array | None, first: int, num_nodes: int, directed: bool, spacing: int
) -> Array:
    """Count the entries that the chunk gives to each bin of nodes, with those of the transpose."""
    _check_chunk(ids, weights, first, num_nodes)
    ends = ids[1] if directed else ids.reshape(-1)
    return np.bincount(ends.astype(np.intp) // spacing, minlength=math.ceil(num_nodes / spacing))


def choose_bounds(
    job: Job, edges: EdgeChunks, num_nodes: int, directed: bool, num_blocks: int | None
) -> Array:
    """Check the edges, and cut the nodes into blocks of about equal numbers of rows and entries."""
    spacing = num_nodes // _BINS + 1
    ends = np.append(np.arange(0, num_nodes, spacing), num_nodes)
    counts = [Task(_count_ends, *chunk, num_nodes, directed, spacing) for chunk in edges.chunks]
    cost = ends + np.append(0, np.cumsum(sum(job.results(counts), np.zeros(len(ends) - 1, int))))
    needed = math.ceil((num_nodes + edges.num_edges) / SPLIT_BLOCK_SIZE)
    count = num_blocks or max(len(job.seats), needed)
    cuts = np.unique(np.searchsorted(cost, np.linspace(0, cost[-1], count + 1)))
    if np.diff(cost[cuts]).max(initial=0) > MAX_EDGES:
        raise ValueError(
            f"'num_blocks' leaves a block with over {MAX_EDGES:,} edges. Raise it, or number the "
            "nodes so that the largest hubs are far apart."
        )
    return ends[cuts]


def split_graph(
    job: Job, edges: EdgeChunks, bounds: Array, directed: bool | None, strength: Strength
) -> SplitGraph:
    """Send each edge to the block of its target, check the symmetry, and build the systems."""
    count = len(bounds) - 1
    spans = list(pairwise(bounds.tolist()))
    posts = [Task(_sort_chunk, ids, w, bounds, bool(directed)) for ids, w, _ in edges.chunks]
    inboxes = deliver(posts, [range(count)] * len(posts), count)
    built = each(_build_rows, inboxes, spans, bounds, bool(directed), edges.rtol)
    neighbours, notes = send(job, built)
    faults = [asymmetry for asymmetry, _ in notes if asymmetry.one_way or asymmetry.unequal]
    if directed is None and faults:
        one_way = sum(f.one_way for f in faults)
        unequal = sum(f.unequal for f in faults)
        check_symmetry(faults[0]._replace(one_way=one_way, unequal=unequal))

    strengths = [strength[a:b] if isinstance(strength, np.ndarray) else strength for a, b in spans]
    blocks = each(_finish_block, built, deliver(built, neighbours), strengths)
    return SplitGraph(job, blocks, bounds, neighbours, sum(size for _, size in notes))


def _sort_chunk(ids: Array, weights: Array | None, bounds: Array, directed: bool) -> Outbox:
    """Send each block its rows, columns and weights in W, and unless `directed` in Wᵀ too."""
    source, target = ids.astype(np.uint32, order="C")
    values = csr.NO_WEIGHTS if weights is None else check_weights(weights)
    letters: dict[int, list[Any]] = {owner: [] for owner in range(len(bounds) - 1)}
    for row, column in [(target, source)] if directed else [(target, source), (source, target)]:
        owner = np.searchsorted(bounds[1:].astype(np.uint32), row, "right").astype(np.uint16)
        cuts = np.cumsum(np.bincount(owner, minlength=len(letters)))[:-1]
        for b, chosen in enumerate(np.split(np.argsort(owner, kind="stable"), cuts)):
            part = values[chosen] if values.size else values
            letters[b].append((row[chosen], column[chosen], part))
    return Outbox(None, letters)


def _build_rows(
    inbox: Inbox, span: tuple[int, int], bounds: Array, directed: bool, rtol: float
) -> Outbox:
    """Build one block's topology from its entries, and tell other blocks which rows it needs."""
    first, end = span
    size = end - first
    nothing = csr.NO_IDS, csr.NO_IDS, csr.NO_WEIGHTS
    # The first side is W, and the second its transpose. Each has rows, columns and weights.
    sides = [
        list(map(np.concatenate, zip(nothing, *(got[side] for _, got in inbox), strict=True)))
        for side in range(1 if directed else 2)
    ]
    # Number the columns in use without gaps but in order, so that no array spans all nodes.
    columns = np.concatenate([column for _, column, _ in sides])
    outside = (columns < first) | (columns >= end)
    halo, rank = np.unique(columns[outside], return_inverse=True)
    before = int(np.searchsorted(halo, first))
    columns -= np.uint32(first - before)
    columns[outside] = rank + size * (rank >= before)
    del rank, outside

    shape = (size, size + halo.size)
    cut = sides[0][0].size
    matrix, *mirror = (
        csr.from_entries(row - np.uint32(first), column, weights, shape)
        for (row, _, weights), column in zip(sides, np.split(columns, [cut]), strict=False)
    )
    asymmetry = csr.Asymmetry(0, 0, 0, 0)
    if mirror:
        matrix, asymmetry = csr.symmetrise(matrix, mirror[0], rtol)
    (indptr, indices, weights), loops, degree = csr.strip_loops(matrix, before)

    own = np.arange(size, dtype=np.uint32)
    ids = np.concatenate([halo[:before], own + np.uint32(first), halo[before:]])
    asymmetry = asymmetry._replace(row=first + asymmetry.row, column=int(ids[asymmetry.column]))
    place = np.arange(ids.size, dtype=np.uint32)
    place[:before] += np.uint32(size)
    place[before : before + size] = own
    matrix = Csr(indptr, place[indices], weights.copy())
    # Components span blocks, so `find_components` finds them later and this topology has one.
    topology = Topology(matrix, own, loops, degree, np.zeros_like(own), 1, directed)
    letters = {owner: halo[part] for owner, part in by_owner(halo, bounds).items()}
    return Outbox((first, topology, halo), letters, (asymmetry, topology.size))


def _finish_block(built: Outbox, wanted: Inbox, strength: Strength) -> NodeBlock:
    first, topology, halo = built.kept
    with counting_from(first), np.errstate(divide="ignore", invalid="ignore"):
        # Whether each node reaches a positive q is a question for the whole graph.
        if not isinstance(strength, np.ndarray):
            check_solvable(topology, strength)
        system = build_system(topology, strength)
    return NodeBlock(first, system, halo, {b: ids - np.uint32(first) for b, ids in wanted})
