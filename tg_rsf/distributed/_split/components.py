"""Weakly connected components across blocks, by hooking labels to smaller ones and jumping."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ..._runtime.arrays import Array
from .._tasks import Task, each
from .mail import Inbox, Outbox, by_owner, deliver, send, with_halo
from .partition import Block, SplitGraph
from .pointers import jump


def find_components(graph: SplitGraph) -> list[Task]:
    """Label each node by the least id in its component, bitwise inverted as a root is in `jump`."""
    job, bounds = graph.job, graph.bounds
    pieces, labels = each(_local_pieces, graph.blocks), each(_own_labels, graph.blocks)
    while True:
        hooks = each(_propose_hooks, pieces, labels, graph.halo_rows(labels), bounds)
        routes, _ = send(job, hooks, [*pieces, *labels])
        if not any(routes):
            return labels
        hooked = each(_hook, labels, deliver(hooks, routes), bounds[:-1].tolist())
        labels, _ = jump(job, hooked, bounds)


def _own_labels(block: Block) -> Array:
    return ~np.arange(block.first, block.first + block.num_rows, dtype=np.int64)


def _local_pieces(block: Block) -> Array:
    """Return the components that the block's own edges make of its nodes and halo."""
    indptr, indices, _ = block.system.topology.matrix
    size, indptr = block.num_rows + block.halo.size, np.pad(indptr, (0, block.halo.size), "edge")
    links = csr_array((np.ones(indices.size), indices, indptr), shape=(size, size))
    return connected_components(links, directed=False)[1]


def _propose_hooks(piece: Array, own: Array, halo: Inbox, bounds: Array) -> Outbox:
    """Ask the node that each label names to point to the least label in a piece with it."""
    label = ~with_halo(own, halo)
    least = np.full(piece.max() + 1, bounds[-1], np.int64)
    np.minimum.at(least, piece, label)
    lower = least[piece] < label
    names, which = np.unique(label[lower], return_inverse=True)
    targets = names.copy()
    np.minimum.at(targets, which, least[piece[lower]])
    return Outbox(None, {b: (names[p], targets[p]) for b, p in by_owner(names, bounds).items()})


def _hook(labels: Array, hooks: Inbox, first: int) -> Array:
    parent = ~labels
    for _, (names, targets) in hooks:
        np.minimum.at(parent, names - first, targets)
    return np.where(parent == np.arange(first, first + parent.size), ~parent, parent)
