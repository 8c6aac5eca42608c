"""Label propagation, which finds communities in a few passes over the edges."""

from ..._runtime.arrays import Array, u32, u64
from ..._runtime.jit import kernel
from ..._runtime.lanes import prefetch

# Labels are counted by their low bits, in a table that fits the first cache. The rare clash only
# makes one node's choice worse.
VOTE_SLOTS = 4096
# So many neighbours are enough to tell a node's community, and a hub then costs no more.
_MOST_VOTERS = u64(32)
_AHEAD = u64(64)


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
            prefetch(label, indices[min(e + _AHEAD, last)])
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
