"""Find the nodes that one machine would eliminate, in rounds of exchanges across the borders."""

import numpy as np

from ..._problem.elimination import FINE, OPEN, eliminate_what_is_sure, initial_state
from ..._runtime.arrays import Array
from .._tasks import Inline, Task, each
from .mail import Inbox, Outbox, kept, note, with_halo
from .partition import Block, SplitGraph


def find_fine(graph: SplitGraph) -> list[Task]:
    """Return for each block whether each of its nodes is fine, which means eliminated."""
    lengths = each(_lengths, graph.blocks)
    ranks = each(_ranks, graph.blocks, lengths, graph.halo_rows(lengths))
    states = each(_initial_state, graph.blocks)
    unfinished = active = set(range(len(states)))
    while active:
        halo = graph.halo_rows(states)
        posts = {b: Task(_decide, graph.blocks[b], ranks[b], states[b], halo[b]) for b in active}
        states = [Task(kept, posts[b]) if b in posts else old for b, old in enumerate(states)]
        found = graph.job.results([Task(note, post) for post in posts.values()], [*ranks, *states])
        notes = dict(zip(posts, found, strict=True))
        unfinished = unfinished - {b for b, (_, done) in notes.items() if done}
        changed = {b for b, (advanced, _) in notes.items() if advanced}
        # Only news from a neighbour lets a block decide more.
        active = {b for b in unfinished if not changed.isdisjoint(graph.neighbours[b])}
    return [Inline(np.equal, state, FINE) for state in states]


def _lengths(block: Block) -> Array:
    return initial_state(block.system.topology.matrix.indptr)[1]


def _initial_state(block: Block) -> Array:
    return initial_state(block.system.topology.matrix.indptr)[0]


def _ranks(block: Block, lengths: Array, halo: Inbox) -> Array:
    """Return keys that sort the block's nodes and halo by their neighbours' count, then by id."""
    return with_halo(lengths, halo).astype(np.int64) << 32 | block.ids()


def _decide(block: Block, rank: Array, own: Array, halo: Inbox) -> Outbox:
    """Decide what nodes the block can. The note says whether any changed, and if all are done."""
    state = with_halo(own, halo)
    waiting = np.flatnonzero(own == OPEN)
    turns = waiting[np.argsort(rank[waiting])].astype(np.uint32)
    indptr, indices, _ = block.system.topology.matrix
    eliminate_what_is_sure(indptr, indices, turns, rank, state)
    left = np.count_nonzero(state[: own.size] == OPEN)
    return Outbox(state[: own.size], {}, (left < waiting.size, left == 0))
