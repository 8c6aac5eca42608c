"""Choose an order of the nodes in which a sparse product finds its rows in the cache.

Breadth-first search gives one candidate, and the components too. Label propagation, which finds
communities in a few passes over the edges, gives another. A sample of the edges judges them.
"""

from functools import partial

import numpy as np

from .._runtime.arrays import Allocator, Array, Csr, u32, u64
from .._runtime.executor import Executor, cut_by_entries, cut_evenly
from .._runtime.jit import allocating_kernel, kernel
from .._runtime.lanes import prefetch
from . import csr

# The user's order makes x cheap to read, so another must bring this much more of the edges near.
LEAST_GAIN_IN_LOCALITY = 0.1
# This many rows stay in the cache together, so sorting them by length costs no locality.
WINDOW_ROWS = 2048
# Rows count as equally long from this length on, where one mispredicted end hardly matters.
LONG_ROW = 64
# A sample of this many entries gives an order's locality to within about 2%.
ENTRIES_SAMPLED = 1024
# With fewer nodes a panel fits the outer cache in any order, and communities gain too little.
LEAST_NODES_FOR_COMMUNITIES = 100_000
# With this share of the edges near, communities cannot gain enough to repay the search.
AMPLE_LOCALITY = 0.75
# A community's rows should fit the outer cache. The limit also keeps one label from taking all.
LARGEST_COMMUNITY = 1 << 16
# The search ends once a pass puts less than this share more of the edges inside a community. On a
# graph without communities, that is the first pass.
LEAST_GAIN_OF_A_PASS = 0.12
# Labels are counted by their low bits, in a table that fits the first cache. The rare clash only
# makes one node's choice worse.
VOTE_SLOTS = 4096
# The nodes of a batch choose their groups at once, so that threads can share them. A node sees the
# moves of earlier batches, and with this many batches that is nearly all earlier moves.
BATCHES_PER_PASS = 32
# So many neighbours are enough to tell a node's community, and a hub then costs no more.
_MOST_VOTERS = u64(32)
# A vote takes as long as a product would need to read a row of this many bytes.
_COST_OF_A_VOTE = 256
# The kernels fetch memory this many entries, or rows, before they read it.
_ENTRIES_AHEAD = u64(64)
_AHEAD = 8
UNSEEN = 0xFFFFFFFF


def fast_order(
    links: Csr, matrix: Csr, breadth_first: Array, executor: Executor
) -> tuple[Array, float]:
    """Return the user's id for each row, and the share of the edges whose ends are then near.

    The candidates are the user's order, which makes x cheap to read; breadth first, which suits
    meshes and roads; and on a large graph, communities. `links` has each edge both ways.
    """
    order = np.arange(breadth_first.size, dtype=np.uint32)
    ends = _sample_of_edges(links)
    locality = _locality(ends, order.size)
    # The user's order is kept unless another is clearly better.
    to_beat = locality.mean() + LEAST_GAIN_IN_LOCALITY
    if to_beat < 1:
        level = csr.inverse_of(breadth_first)
        if (found := _locality(level[ends], order.size)).mean() > to_beat:
            order, locality, to_beat = breadth_first, found, found.mean()
    if order.size >= LEAST_NODES_FOR_COMMUNITIES and to_beat < AMPLE_LOCALITY:
        label = _communities(links, ends, to_beat, executor)
        if label is not None:
            # A label is a node's id. Sorting by its place breadth first keeps each component
            # together, and puts a small group near its neighbours.
            ids = np.arange(order.size, dtype=np.uint32)
            grouped = csr.group_by_row(level.take(label), ids, csr.NO_WEIGHTS, ids.size).indices
            if (found := _locality(csr.inverse_of(grouped)[ends], ids.size)).mean() > to_beat:
                order, locality = grouped, found
    return _sort_windows(matrix, order, executor), float(locality[0])


def _sample_of_edges(matrix: Csr) -> Array:
    size = matrix.indices.size
    entries = np.arange(0, size, 1 + size // ENTRIES_SAMPLED, dtype=matrix.indptr.dtype)
    return np.stack([matrix.indptr.searchsorted(entries, "right") - 1, matrix.indices[entries]])


def _locality(ends: Array, num_nodes: int) -> Array:
    """Return the shares of the edges whose ends are near enough for the inner and outer cache."""
    first, second = ends.astype(np.int64)
    reach = np.array([[2 * WINDOW_ROWS], [_largest_group(num_nodes)]])
    return 1.0 - (np.abs(first - second) >= reach).sum(axis=1) / max(first.size, 1)


def _largest_group(num_nodes: int) -> int:
    return min(max(num_nodes // 16, 2 * WINDOW_ROWS), LARGEST_COMMUNITY)


def _communities(links: Csr, ends: Array, to_beat: float, executor: Executor) -> Array | None:
    """Label each node's community, or return `None` if too few edges would lie inside one."""
    indptr, indices, _ = links
    count = indptr.size - 1
    label, choice = np.tile(np.arange(count, dtype=np.uint32), (2, 1))
    size = np.ones(count, np.uint32)
    limit = _largest_group(count)
    choose = partial(choose_groups, indptr, indices, label, size, limit, choice)
    inside = 0.0
    while True:
        for k in range(BATCHES_PER_PASS):
            batch = count * k // BATCHES_PER_PASS, count * (k + 1) // BATCHES_PER_PASS
            executor.over(choose, cut_by_entries(indptr, *batch, _COST_OF_A_VOTE, executor.size))
            join_groups(label, size, limit, choice, *batch)
        before, inside = inside, np.equal(*label[ends]).mean()
        if inside < before + LEAST_GAIN_OF_A_PASS or inside > AMPLE_LOCALITY:
            return label if inside > to_beat else None


def _sort_windows(matrix: Csr, order: Array, executor: Executor) -> Array:
    """Sort each window of `order` by row length, so that the processor predicts a row's end."""
    lengths = np.minimum(np.diff(matrix.indptr), LONG_ROW).astype(np.uint8)
    out = np.empty_like(order)
    count = -(-order.size // WINDOW_ROWS)
    ranges = cut_evenly(count, _COST_OF_A_VOTE * WINDOW_ROWS, executor.size)
    executor.over(partial(_sort_by_length, order, lengths, out), ranges)
    return out


def renumbered(matrix: Csr, order: Array, rank: Array, empty: Allocator, executor: Executor) -> Csr:
    """List the rows in this `order`, and give each column its `rank`.

    A row's entries keep their order, so a seed keeps its forests.
    """
    out = csr.allocate(order.size, matrix.indices.size, matrix.weights.size > 0, empty)
    out.indptr[0] = 0
    np.diff(matrix.indptr).take(order).cumsum(out=out.indptr[1:])
    executor.over_rows(partial(_renumber, matrix, order, rank, out), out.indptr)
    return out


@allocating_kernel
def _sort_by_length(order: Array, lengths: Array, out: Array, start: int, stop: int) -> None:
    """Sort a range of windows by counting."""
    places = np.empty(LONG_ROW + 2, np.int64)
    for first in range(start * WINDOW_ROWS, stop * WINDOW_ROWS, WINDOW_ROWS):
        window = order[first : first + WINDOW_ROWS]
        places[:] = 0
        for node in window:
            places[lengths[node] + 1] += 1
        for length in range(LONG_ROW):
            places[length + 1] += places[length]
        for node in window:
            out[first + places[lengths[node]]] = node
            places[lengths[node]] += 1


@allocating_kernel
def choose_groups(
    indptr: Array,
    indices: Array,
    label: Array,
    size: Array,
    limit: int,
    choice: Array,
    start: int,
    stop: int,
) -> None:
    """Choose for each node the group that most of its neighbours are in.

    `size` counts each label's nodes, up to `limit`, which is below 2²⁴.
    """
    votes = np.empty(VOTE_SLOTS, np.uint32)
    votes[:] = 0
    last, mask = u64(indices.size - 1), u32(VOTE_SLOTS - 1)
    for i in range(u64(start), u64(stop)):
        first, best = u64(indptr[i]), u64(label[i])
        end = min(u64(indptr[i + u64(1)]), first + _MOST_VOTERS)
        for e in range(first, end):
            prefetch(label, indices[min(e + _ENTRIES_AHEAD, last)])
            group = label[indices[e]]
            votes[group & mask] += 1
            # Votes rank first and then size, so that a tie goes to the larger group. Groups then
            # grow in the first pass already, where all votes tie.
            room = u64(size[group] < limit)
            score = (u64(votes[group & mask]) << u64(24)) | (u64(size[group]) * room)
            best = max(best, (score << u64(32)) | u64(group))
        for e in range(first, end):
            votes[label[indices[e]] & mask] = 0
        choice[i] = u32(best)


@kernel
def join_groups(
    label: Array, size: Array, limit: int, choice: Array, start: int, stop: int
) -> None:
    """Move each node in turn to the group of its choice, if that has room."""
    for i in range(u64(start), u64(stop)):
        if size[choice[i]] < limit:
            size[label[i]] -= 1
            size[choice[i]] += 1
            label[i] = choice[i]


@kernel
def breadth_first(indptr: Array, indices: Array, order: Array, component: Array) -> int:
    """List the nodes breadth first, label their components, and return how many there are."""
    component[:] = UNSEEN
    count = head = tail = 0
    for start in range(order.size):
        if component[start] != UNSEEN:
            continue
        component[start], order[tail] = count, start
        tail += 1
        while head < tail < order.size:
            node = order[head]
            head += 1
            if head + 2 * _AHEAD < tail:
                prefetch(indptr, order[head + 2 * _AHEAD])
                prefetch(indices, indptr[order[head + _AHEAD]])
            for e in range(u64(indptr[node]), u64(indptr[node + 1])):
                if component[indices[e]] == UNSEEN:
                    component[indices[e]], order[tail] = count, indices[e]
                    tail += 1
        count += 1
    return count


@kernel
def spread_breadth_first(
    indptr: Array, indices: Array, queue: Array, tail: int, marks: Array
) -> int:
    """Pass the marks of the queued nodes on to those with -1, and count the levels reached."""
    head = levels = 0
    while head < tail:
        level_end = tail
        for node in queue[head:level_end]:
            for e in range(u64(indptr[node]), u64(indptr[node + 1])):
                if marks[indices[e]] < 0:
                    marks[indices[e]], queue[tail] = marks[node], indices[e]
                    tail += 1
        head, levels = level_end, levels + (tail > level_end)
    return levels


@kernel
def _renumber(matrix: Csr, order: Array, rank: Array, out: Csr, start: int, stop: int) -> None:
    starts, columns, weights = matrix
    indptr, indices, values = out
    place = u64(indptr[start])
    for i in range(start, stop):
        prefetch(starts, order[min(i + 2 * _AHEAD, order.size - 1)])
        prefetch(columns, starts[order[min(i + _AHEAD, order.size - 1)]])
        for e in range(u64(starts[order[i]]), u64(starts[order[i] + 1])):
            indices[place] = rank[columns[e]]
            if weights.size:
                values[place] = weights[e]
            place += u64(1)
