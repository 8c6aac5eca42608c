"""Choose an order of the nodes in which a sparse product finds its rows in the cache."""

import numpy as np

from .._runtime import tuning
from .._runtime.arrays import Array, Csr
from . import csr
from .kernels import communities


def fast_order(links: Csr, matrix: Csr, breadth_first: Array) -> tuple[Array, float]:
    """Return the user's id for each row, and the share of the edges whose ends are then near.

    The candidates are the user's order, which makes x cheap to read; breadth first, which suits
    meshes and roads; and on a large graph, communities. `links` has each edge both ways.
    """
    order = np.arange(breadth_first.size, dtype=np.uint32)
    ends = _sample_of_edges(links)
    locality = _locality(ends, order)
    # The user's order is kept unless another is clearly better.
    to_beat = locality.mean() + tuning.LEAST_GAIN_IN_LOCALITY
    if to_beat < 1 and (found := _locality(ends, breadth_first)).mean() > to_beat:
        order, locality, to_beat = breadth_first, found, found.mean()
    if order.size >= tuning.LEAST_NODES_FOR_COMMUNITIES and to_beat < tuning.AMPLE_LOCALITY:
        grouped = _by_community(links, ends, breadth_first, to_beat)
        if grouped is not None and (found := _locality(ends, grouped)).mean() > to_beat:
            order, locality = grouped, found
    return _sort_windows(matrix, order), float(locality[0])


def _sample_of_edges(matrix: Csr) -> Array:
    size = matrix.indices.size
    entries = np.arange(0, size, 1 + size // tuning.ENTRIES_SAMPLED, dtype=matrix.indptr.dtype)
    return np.stack([matrix.indptr.searchsorted(entries, "right") - 1, matrix.indices[entries]])


def _locality(ends: Array, order: Array) -> Array:
    """Return the shares of the edges whose ends are near enough for the inner and outer cache."""
    first, second = csr.inverse_of(order)[ends].astype(np.int64)
    reach = np.array([[2 * tuning.WINDOW_ROWS], [_largest_group(order.size)]])
    return 1.0 - (np.abs(first - second) >= reach).sum(axis=1) / max(first.size, 1)


def _largest_group(num_nodes: int) -> int:
    return min(max(num_nodes // 16, 2 * tuning.WINDOW_ROWS), tuning.LARGEST_COMMUNITY)


def _by_community(links: Csr, ends: Array, breadth_first: Array, to_beat: float) -> Array | None:
    """List the nodes by community, or return `None` if too few edges would lie inside one."""
    count, inside = breadth_first.size, 0.0
    label, size = np.arange(count, dtype=np.uint32), np.ones(count, np.uint32)
    votes, limit = np.zeros(communities.VOTE_SLOTS, np.uint32), _largest_group(count)
    while True:
        communities.propagate_labels(links.indptr, links.indices, label, size, votes, limit)
        before, inside = inside, np.equal(*label[ends]).mean()
        if inside < before + tuning.LEAST_GAIN_OF_A_PASS or inside > tuning.AMPLE_LOCALITY:
            break
    if inside <= to_beat:
        return None
    # A label is a node's id. Sorting by its place breadth first keeps each component together,
    # and puts a small group near its neighbours.
    place, ids = csr.inverse_of(breadth_first).take(label), np.arange(count, dtype=np.uint32)
    return csr.group_by_row(place, ids, csr.NO_WEIGHTS, count).indices


def _sort_windows(matrix: Csr, order: Array) -> Array:
    """Sort each window of `order` by row length, so that the processor predicts a row's end."""
    lengths = np.minimum(np.diff(matrix.indptr), tuning.LONG_ROW).astype(np.uint8).take(order)
    windows = [slice(k, k + tuning.WINDOW_ROWS) for k in range(0, order.size, tuning.WINDOW_ROWS)]
    return np.concatenate([order[w].take(lengths[w].argsort(kind="stable")) for w in windows])
