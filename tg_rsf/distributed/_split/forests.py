"""Sample the same forests as one machine, by popping their cycles in another order.

A block pops its own cycles, with the nodes of its halo as roots. Those that cross blocks are
popped in rounds. Once the nodes that reach no root would fit in a block, one task finishes them.

Several forests share each round: node i has slot `i * count + f` in the f-th of them.
"""

import logging
from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Array, u64
from ..._runtime.hashing import derive_seed
from ..._runtime.jit import kernel
from ..._sampling.wilson import Walk, WalksTooLongError, draw_arrows, pop, pop_cycles
from .._tasks import Task, each, until_cancelled
from .groups import jump
from .mail import Inbox, Outbox, by_owner, deliver
from .partition import NodeBlock, SplitGraph

# One task may always finish a forest with this many rows and entries, which take about a megabyte.
SPLIT_LEAST_ROOM = 1 << 16
# Most cycles have two nodes, and are found in one exchange, where a round of jumping takes ten.
SPLIT_PAIR_EXCHANGES = 4
# Walks count as too long if the pace of the last few rounds would take this many more.
SPLIT_RECENT_ROUNDS = 16
SPLIT_MOST_ROUNDS = 1000

_log = logging.getLogger("tg_rsf.distributed")


class Stacks(NamedTuple):
    """For each forest and node of a block: its arrow, that arrow's number, and where it leads.

    `end` is the root, or the node of the halo, where the path leaves off, as a column of the block.
    """

    arrow: Array
    pops: Array
    end: Array


def find_roots(graph: SplitGraph, seed: int, indices: range) -> list[Task]:
    """Sample the seed's forests, and return for each slot its root's slot, bitwise inverted."""
    job = graph.job
    blocks = graph.blocks
    count = len(indices)
    keys = np.array([derive_seed(seed, index) for index in indices], np.uint64)
    room = max(graph.size // len(blocks), SPLIT_LEAST_ROOM)
    bounds = graph.bounds * count
    posts = each(_first_arrows, blocks, keys, graph.bounds)
    pointers: list[Task] | None = None
    left: list[int] = []
    while True:
        for _ in range(SPLIT_PAIR_EXCHANGES if graph.size > room else 0):
            inboxes = deliver(posts, graph.neighbours)
            posts = each(_pop_pairs, blocks, posts, inboxes, keys, graph.bounds)
        job.start(posts)
        pointers, cycles = jump(job, each(_point, blocks, posts, pointers), bounds)
        if cycles is None:
            break
        sizes = job.results(each(_open_sizes, blocks, pointers, count), [*pointers, *cycles])
        left.append(int(np.sum(sizes, axis=0).max()))
        if left[-1] <= room:
            pointers = _finish(graph, posts, pointers, keys)
            break
        recent = left[-SPLIT_RECENT_ROUNDS:]
        to_come = SPLIT_MOST_ROUNDS * (recent[0] - recent[-1]) / len(recent)
        if len(recent) == SPLIT_RECENT_ROUNDS and to_come < left[-1] - room:
            raise WalksTooLongError
        posts = each(_pop_crossings, blocks, posts, cycles, keys, graph.bounds)
    _log.info("%d forests took %d rounds", count, len(left) + (cycles is None))
    return pointers


def _ids_of(walk: Walk) -> Array:
    return walk[-1]


def _with_halo(walk: Walk, halo: Array) -> Walk:
    """Add empty rows, at which every walk stops."""
    indptr, indices, keep, alias, stop, ids = walk
    indptr = np.pad(indptr, (0, halo.size), "edge")
    stop = np.pad(stop, (0, halo.size), constant_values=1.0)
    return indptr, indices, keep, alias, stop, np.concatenate([ids, halo])


def _walk_of(block: NodeBlock) -> Walk:
    topology = block.system.topology
    own = block.ids()[: block.num_rows]
    walk = *topology.matrix[:2], *topology.alias_tables, block.system.absorption_prob, own
    return _with_halo(walk, block.halo)


def _settle(
    walk: Walk, key: np.uint64, arrow: Array, pops: Array, entries: Array | None
) -> tuple[Array, Array, Array]:
    """Pop the paths from `entries`, or draw first arrows, and then all cycles within the walk."""
    size = _ids_of(walk).size
    own = arrow.size
    arrow = np.concatenate([arrow, np.arange(own, size, dtype=np.uint32)])
    pops = np.pad(pops, (0, size - own))
    if entries is None:
        draw_arrows(walk, key, arrow, pops)
    else:
        pop_stretches(walk, key, arrow, pops, entries.astype(np.uint32), own)
    forest = until_cancelled(lambda executor: pop_cycles(walk, key, arrow, pops, executor))
    return arrow[:own], pops[:own], forest.roots().astype(np.uint32)[forest.tree[:own]]


def _pop(block: NodeBlock, stacks: Stacks, entries: list, keys: Array, bounds: Array) -> Outbox:
    """Pop, and tell each neighbour of the arrows into it, as targets, sources and forests."""
    walk = _walk_of(block)
    stacks = Stacks(*(part.copy() for part in stacks))
    for f, key in enumerate(keys):
        if entries[f] is None or entries[f].size:
            settled = _settle(walk, key, stacks.arrow[f], stacks.pops[f], entries[f])
            stacks.arrow[f], stacks.pops[f], stacks.end[f] = settled

    forest, source = np.nonzero(stacks.arrow >= block.num_rows)
    outside = stacks.arrow[forest, source] - np.uint32(block.num_rows)
    arrows = np.stack([block.halo[outside], _ids_of(walk)[source], forest.astype(np.uint32)])
    parts = by_owner(block.halo, bounds)
    sizes = [part.stop - part.start for part in parts.values()]
    owner = np.repeat(np.array(list(parts), np.uint16), sizes)[outside]
    arrows = arrows[:, np.argsort(owner, kind="stable")]
    cuts = np.append(0, np.cumsum(np.bincount(owner, minlength=len(bounds))))
    return Outbox(stacks, {b: arrows[:, cuts[b] : cuts[b + 1]].copy() for b in parts})


def _first_arrows(block: NodeBlock, keys: Array, bounds: Array) -> Outbox:
    blank = Stacks(*np.zeros((3, keys.size, block.num_rows), np.uint32))
    return _pop(block, blank, [None] * keys.size, keys, bounds)


def _pop_pairs(block: NodeBlock, own: Outbox, inbox: Inbox, keys: Array, bounds: Array) -> Outbox:
    """Pop the nodes whose arrows come straight back. The other block does the same."""
    target, source, forest = np.hstack([np.empty((3, 0), np.uint32), *(a for _, a in inbox)])
    node = target - np.uint32(block.first)
    paired = block.ids()[own.kept.arrow[forest, node]] == source
    node, forest = node[paired], forest[paired]
    return _pop(block, own.kept, [node[forest == f] for f in range(keys.size)], keys, bounds)


def _pop_crossings(
    block: NodeBlock, own: Outbox, slots: Array, keys: Array, bounds: Array
) -> Outbox:
    node, forest = np.divmod(slots, keys.size)
    return _pop(block, own.kept, [node[forest == f] for f in range(keys.size)], keys, bounds)


def _point(block: NodeBlock, own: Outbox, known: Array | None) -> Array:
    """Point each slot to its root or into the halo. A root that is `known` never changes."""
    end = own.kept.end.T
    slots = block.ids().astype(np.int64)[end] * end.shape[1] + np.arange(end.shape[1])
    pointers = np.where(end < block.num_rows, ~slots, slots).reshape(-1)
    return pointers if known is None else np.where(known < 0, known, pointers)


def _open_sizes(block: NodeBlock, pointers: Array, count: int) -> Array:
    """Count for each forest the rows and entries of the nodes that reach no root yet."""
    sizes = np.diff(block.system.topology.matrix.indptr).astype(np.int64) + 1
    return sizes @ (pointers.reshape(-1, count) >= 0)


def _finish(graph: SplitGraph, posts: list[Task], pointers: list[Task], keys: Array) -> list[Task]:
    """Finish each forest in one task, and return the pointers to the roots."""
    count = keys.size
    everyone = range(len(graph.blocks))
    finished = []
    for f, key in enumerate(keys):
        open_rows = each(_open_rows, graph.blocks, posts, pointers, f)
        finished.append(Task(_finish_forest, open_rows, key, f, count))
    inboxes = deliver(finished, [everyone] * count, len(everyone))
    return jump(graph.job, each(_close, pointers, inboxes, count), graph.bounds * count)[0]


def _open_rows(block: NodeBlock, own: Outbox, pointers: Array, f: int) -> tuple[Array, ...]:
    """Return all that the sampler reads of the nodes that reach no root yet, in the user's ids."""
    stacks = own.kept
    ids = block.ids()
    topology = block.system.topology
    is_open = pointers[f :: len(stacks.arrow)] >= 0
    lengths = np.diff(topology.matrix.indptr)
    entries = np.repeat(is_open, lengths)
    nodes = ids[: block.num_rows][is_open]
    columns = ids[topology.matrix.indices[entries]]
    keep, alias = topology.alias_tables
    if keep.size:
        keep, alias = keep[entries], alias[entries]
    else:
        # Other blocks may have weights where this one has none, so it needs tables that keep all.
        keep = np.ones(columns.size, np.float32)
        alias = np.zeros(columns.size, np.uint32)
    stop = block.system.absorption_prob[is_open]
    arrow = ids[stacks.arrow[f, is_open]]
    return nodes, lengths[is_open], columns, keep, alias, stop, arrow, stacks.pops[f, is_open]


def _finish_forest(parts: list[tuple[Array, ...]], key: np.uint64, f: int, count: int) -> Outbox:
    """Pop all cycles among the blocks' open rows, and send each block its nodes' pointers."""
    fields = list(zip(*parts, strict=True))
    nodes, lengths, columns, keep, alias, stop, arrow, pops = map(np.concatenate, fields)
    ids, place = np.unique(np.concatenate([nodes, columns, arrow]), return_inverse=True)
    # The neighbours that are not open reach a root, and so stand for one.
    in_halo = np.ones(ids.size, bool)
    in_halo[place[: nodes.size]] = False
    column = np.where(in_halo, nodes.size + np.cumsum(in_halo), np.cumsum(~in_halo)) - 1
    columns, arrow = np.split(column.astype(np.uint32)[place[nodes.size :]], [columns.size])
    indptr = np.append(0, np.cumsum(lengths, dtype=np.int64)).astype(np.uint32)
    walk = _with_halo((indptr, columns, keep, alias, stop, nodes), ids[in_halo])

    _, _, end = _settle(walk, key, arrow, pops, nodes[:0])
    slots = _ids_of(walk)[end].astype(np.int64) * count + f
    pointers = np.where(end < nodes.size, ~slots, slots)
    ends = np.cumsum([len(own_nodes) for own_nodes, *_ in parts])
    return Outbox(None, dict(enumerate(np.split(pointers, ends[:-1]))))


def _close(pointers: Array, finished: Inbox, count: int) -> Array:
    pointers = pointers.copy()
    for f, found in finished:
        forest = pointers[f::count]
        forest[forest >= 0] = found
    return pointers


@kernel
def pop_stretches(
    walk: Walk, key: np.uint64, arrow: Array, pops: Array, entries: Array, num_own: int
) -> None:
    """Redraw each node on the way from each entry to the first node past the block's own."""
    for entry in entries:
        node = entry
        while node < num_own:
            onward = arrow[node]
            pop(walk, key, arrow, pops, u64(node))
            node = onward
