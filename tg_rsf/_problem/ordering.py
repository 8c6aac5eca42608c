"""Choose an order of the nodes in which a sparse product finds its rows in the cache.

Breadth-first search gives one candidate, and the components too. Label propagation, which finds
communities in a few passes over the edges, gives another. A sample of the edges judges them.
"""

import numpy as np

from .._runtime.arrays import Array, Csr, u32, u64
from .._runtime.jit import kernel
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
# So many neighbours are enough to tell a node's community, and a hub then costs no more.
_MOST_VOTERS = u64(32)
# The kernels fetch memory this many entries, or rows, before they read it.
_ENTRIES_AHEAD = u64(64)
_AHEAD = 8
UNSEEN = 0xFFFFFFFF


def fast_order(links: Csr, matrix: Csr, breadth_first: Array) -> tuple[Array, float]:
    """Return the user's id for each row, and the share of the edges whose ends are then near.

    The candidates are the user's order, which makes x cheap to read; breadth first, which suits
    meshes and roads; and on a large graph, communities. `links` has each edge both ways.
    """
    order = np.arange(breadth_first.size, dtype=np.uint32)
    ends = _sample_of_edges(links)
    locality = _locality(ends, order)
    # The user's order is kept unless another is clearly better.
    to_beat = locality.mean() + LEAST_GAIN_IN_LOCALITY
    if to_beat < 1 and (found := _locality(ends, breadth_first)).mean() > to_beat:
        order, locality, to_beat = breadth_first, found, found.mean()
    if order.size >= LEAST_NODES_FOR_COMMUNITIES and to_beat < AMPLE_LOCALITY:
        grouped = _by_community(links, ends, breadth_first, to_beat)
        if grouped is not None and (found := _locality(ends, grouped)).mean() > to_beat:
            order, locality = grouped, found
    return _sort_windows(matrix, order), float(locality[0])


def _sample_of_edges(matrix: Csr) -> Array:
    size = matrix.indices.size
    entries = np.arange(0, size, 1 + size // ENTRIES_SAMPLED, dtype=matrix.indptr.dtype)
    return np.stack([matrix.indptr.searchsorted(entries, "right") - 1, matrix.indices[entries]])


def _locality(ends: Array, order: Array) -> Array:
    """Return the shares of the edges whose ends are near enough for the inner and outer cache."""
    first, second = csr.inverse_of(order)[ends].astype(np.int64)
    reach = np.array([[2 * WINDOW_ROWS], [_largest_group(order.size)]])
    return 1.0 - (np.abs(first - second) >= reach).sum(axis=1) / max(first.size, 1)


def _largest_group(num_nodes: int) -> int:
    return min(max(num_nodes // 16, 2 * WINDOW_ROWS), LARGEST_COMMUNITY)


def _by_community(links: Csr, ends: Array, breadth_first: Array, to_beat: float) -> Array | None:
    """List the nodes by community, or return `None` if too few edges would lie inside one."""
    count = breadth_first.size
    inside = 0.0
    label = np.arange(count, dtype=np.uint32)
    size = np.ones(count, np.uint32)
    votes = np.zeros(VOTE_SLOTS, np.uint32)
    limit = _largest_group(count)
    while True:
        propagate_labels(links.indptr, links.indices, label, size, votes, limit)
        before, inside = inside, np.equal(*label[ends]).mean()
        if inside < before + LEAST_GAIN_OF_A_PASS or inside > AMPLE_LOCALITY:
            break
    if inside <= to_beat:
        return None
    # A label is a node's id. Sorting by its place breadth first keeps each component together,
    # and puts a small group near its neighbours.
    place = csr.inverse_of(breadth_first).take(label)
    ids = np.arange(count, dtype=np.uint32)
    return csr.group_by_row(place, ids, csr.NO_WEIGHTS, count).indices


def _sort_windows(matrix: Csr, order: Array) -> Array:
    """Sort each window of `order` by row length, so that the processor predicts a row's end."""
    lengths = np.minimum(np.diff(matrix.indptr), LONG_ROW).astype(np.uint8).take(order)
    windows = [slice(k, k + WINDOW_ROWS) for k in range(0, order.size, WINDOW_ROWS)]
    return np.concatenate([order[w].take(lengths[w].argsort(kind="stable")) for w in windows])


@kernel
def propagate_labels(
    indptr: Array, indices: Array, label: Array, size: Array, votes: Array, limit: int
) -> None:
    """Move each node in turn to the group that most of its neighbours are in, if that has room.

    `size` counts each label's nodes, up to `limit`, which is below 2²⁴. `votes` holds zeros.
    """
    last, mask = u64(indices.size - 1), u32(VOTE_SLOTS - 1)
    for i in range(u64(label.size)):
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
        if size[u32(best)] < limit:
            size[label[i]] -= 1
            size[u32(best)] += 1
            label[i] = u32(best)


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
def renumber(matrix: Csr, order: Array, rank: Array, out: Csr) -> None:
    """Permute rows and columns. A row's entries keep their order, so a seed keeps its forests."""
    starts, columns, weights = matrix
    indptr, indices, values = out
    place = u64(0)
    indptr[0] = 0
    for i in range(order.size):
        prefetch(columns, starts[order[min(i + _AHEAD, order.size - 1)]])
        for e in range(u64(starts[order[i]]), u64(starts[order[i] + 1])):
            indices[place] = rank[columns[e]]
            if weights.size:
                values[place] = weights[e]
            place += u64(1)
        indptr[i + 1] = place
