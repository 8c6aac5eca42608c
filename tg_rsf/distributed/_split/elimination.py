"""Find the nodes that one machine would eliminate, in rounds of exchanges across the borders."""

from typing import Any

import numpy as np

from ..._core.elimination import opening_state
from ..._kernels import elimination as kernels
from ..._kernels.arrays import Array
from .._tasks import Inline, Task, each
from .mail import Inbox, Post, joined, kept, note
from .partition import Block, SplitGraph


def find_eliminated(graph: SplitGraph) -> list[Task]:
    """For each block, whether each of its nodes is eliminated."""
    lengths = each(_lengths, graph.blocks)
    ranks = each(_ranks, graph.blocks, lengths, graph.ghost_rows(lengths))
    states = each(_opening_state, graph.blocks)
    unfinished = active = set(range(len(states)))
    while active:
        ghosts = graph.ghost_rows(states)
        posts = {b: Task(_decide, graph.blocks[b], ranks[b], states[b], ghosts[b]) for b in active}
        states = [Task(kept, posts[b]) if b in posts else old for b, old in enumerate(states)]
        found = graph.job.results([Task(note, post) for post in posts.values()], [*ranks, *states])
        notes = dict(zip(posts, found, strict=True))
        unfinished = unfinished - {b for b, (_, done) in notes.items() if done}
        changed = {b for b, (advanced, _) in notes.items() if advanced}
        # Only news from a neighbour lets a block decide more.
        active = {b for b in unfinished if not changed.isdisjoint(graph.neighbours[b])}
    return [Inline(np.equal, state, kernels.ELIMINATED) for state in states]


def _lengths(block: Block) -> Array:
    return opening_state(block.system.adjacency.matrix[0])[1]


def _opening_state(block: Block) -> Array:
    return opening_state(block.system.adjacency.matrix[0])[0]


def _ranks(block: Block, lengths: Array, ghosts: Inbox) -> Array:
    """Numbers that sort the block's nodes and ghosts by their turns."""
    lengths = np.concatenate([lengths, joined(ghosts, lengths.dtype)])
    return lengths.astype(np.int64) << 32 | block.ids()


def _decide(block: Block, rank: Array, own: Array, ghosts: Inbox) -> Post:
    """The new states, whether any has changed, and whether all are decided."""
    state: Any = np.concatenate([own, joined(ghosts, own.dtype)])
    waiting = np.flatnonzero(own == kernels.OPEN)
    turns = waiting[np.argsort(rank[waiting])].astype(np.uint32)
    indptr, indices, _ = block.system.adjacency.matrix
    kernels.eliminate_what_is_sure(indptr, indices, turns, rank, state)
    left = np.count_nonzero(state[: own.size] == kernels.OPEN)
    return Post(state[: own.size], {}, (left < waiting.size, left == 0))
