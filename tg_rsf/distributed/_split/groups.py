"""Groups of nodes that span blocks, which are trees or components: find them, and take means.

A group is named by its root, which pointer jumping finds across the blocks. The root's block adds
up the group's rows, and sends the mean back.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ..._linalg.transfer import shift_components, sum_components
from ..._runtime.arrays import Array, as_panel
from .._tasks import Inline, Job, Task, each
from .mail import Inbox, Outbox, by_owner, deliver, joined, kept, note, reverse, send, with_halo
from .partition import NodeBlock, SplitGraph


class Members(NamedTuple):
    """A block's view of the groups that its nodes belong to, each of which is a row of a table.

    `row[f, i]` is the row of node i in grouping f, and `counted[f, i]` says whether the node adds
    to it. `owners` gives the slice of the rows whose roots lie in each block.
    """

    row: Array
    counted: Array | None
    owners: dict[int, slice]
    num_rows: int


class Ledger(NamedTuple):
    """The groups that a block owns: where each sender's rows go, and each group's total q."""

    places: dict[int, Array]
    mass: Array


class Groups:
    """Groups the nodes in `count` ways at once, such as by the trees of that many forests.

    In grouping f, a node has the slot `node * count + f`. At each slot, `roots` holds the slot of
    its group's root, bitwise inverted.

    With `by_root`, a group's root alone counts towards its mean.
    """

    def __init__(
        self, graph: SplitGraph, roots: list[Task], q: list[Task], count: int, by_root: bool
    ) -> None:
        self._blocks = graph.blocks
        self.count = count
        posts = each(_enrol, graph.blocks, roots, q, graph.bounds * count, count, by_root)
        self._routes, _ = send(graph.job, posts)
        self._members = each(kept, posts)
        self._ledgers = each(_open_ledger, deliver(posts, self._routes))
        graph.job.start([*self._members, *self._ledgers])

    def means(self, panels: list[Task], weight: list[Task] | None, dtype: Any) -> list[Task]:
        """Return each block's table of its groups' weighted sums of rows, over their total q."""
        inboxes = deliver(self._totals(panels, weight, dtype), reverse(self._routes))
        return [Inline(joined, inbox, dtype) for inbox in inboxes]

    def sum_of_means(self, panels: list[Task], weight: list[Task] | None) -> list[Task]:
        """Return for each block the sum of the means of the groups that it owns."""
        return each(note, self._totals(panels, weight, np.float64))

    def without_q(self) -> list[Task]:
        """Return for each block how many of its nodes are in a group with no q, and the first."""
        posts = each(_report_mass, self._ledgers)
        return each(_massless, self._blocks, self._members, deliver(posts, reverse(self._routes)))

    def add(
        self,
        panels: list[Task],
        gain: float,
        means: list[Task],
        weight: list[Task] | None,
        of: float,
    ) -> list[Task]:
        """Return `gain` times the panels, plus `of` times each node's weight and groups' means."""
        return each(_add_means, self._members, panels, gain, means, weight, of)

    def _totals(self, panels: list[Task], weight: list[Task] | None, dtype: Any) -> list[Task]:
        posts = each(_sum_rows, self._members, panels, weight, dtype)
        return each(_total, self._ledgers, deliver(posts, self._routes))


def _enrol(
    block: NodeBlock, roots: Array, q: Array, bounds: Array, count: int, by_root: bool
) -> Outbox:
    """Number the block's groups, and send each one's part of the total q to its owner."""
    names, row = np.unique(~roots, return_inverse=True)
    row = row.reshape(-1, count).T.astype(np.uint32, order="C")
    counted = None
    if by_root:
        counted = (~roots - block.first * count == np.arange(roots.size)).reshape(-1, count).T
    members = Members(row, counted, by_owner(names, bounds), names.size)
    mass = _local_sums(members, np.ones((block.num_rows, 1)), q)[:, 0]
    return Outbox(members, {b: (names[part], mass[part]) for b, part in members.owners.items()})


def _open_ledger(inbox: Inbox) -> Ledger:
    if not inbox:
        return Ledger({}, np.empty(0))
    names, masses = zip(*(letter for _, letter in inbox), strict=True)
    place = np.unique(np.concatenate(names), return_inverse=True)[1].astype(np.uint32)
    places = np.split(place, np.cumsum([len(part) for part in names])[:-1])
    senders = [sender for sender, _ in inbox]
    mass = np.bincount(place, np.concatenate(masses))
    return Ledger(dict(zip(senders, places, strict=True)), mass)


def _report_mass(ledger: Ledger) -> Outbox:
    return Outbox(None, {sender: ledger.mass[place] for sender, place in ledger.places.items()})


def _massless(block: NodeBlock, members: Members, masses: Inbox) -> tuple[int, list[int]]:
    nodes = np.flatnonzero(joined(masses, float)[members.row[0]] == 0)
    return nodes.size, (block.first + nodes[:1]).tolist()


def _local_sums(members: Members, panel: Array, weight: Array) -> Array:
    sums = np.zeros((members.num_rows, panel.shape[1]))
    for f, row in enumerate(members.row):
        counted = weight if members.counted is None else weight * members.counted[f]
        sum_components(as_panel(panel), counted, row, as_panel(sums))
    return sums


def _sum_rows(members: Members, panel: Array, weight: Array | None, dtype: Any) -> Outbox:
    sums = _local_sums(members, panel, np.ones(len(panel)) if weight is None else weight)
    return Outbox(None, {b: sums[part].astype(dtype) for b, part in members.owners.items()})


def _total(ledger: Ledger, inbox: Inbox) -> Outbox:
    """Add up the sums that the owner has received, and send the means back."""
    if not inbox:
        return Outbox(None, {}, 0.0)
    means = np.zeros((ledger.mass.size, inbox[0][1].shape[1]), inbox[0][1].dtype)
    for sender, sums in inbox:
        means[ledger.places[sender]] += sums
    means /= ledger.mass[:, None]
    letters = {sender: means.take(place, axis=0) for sender, place in ledger.places.items()}
    return Outbox(None, letters, float(means.sum()))


def _add_means(
    members: Members, panel: Array, gain: float, means: Array, weight: Array | None, factor: float
) -> Array:
    out = panel * gain
    shifts = as_panel(means.astype(panel.dtype, copy=False))
    weights = np.full(len(panel), factor) if weight is None else factor * weight
    for row in members.row:
        shift_components(as_panel(out), weights, row, shifts, 0, len(out))
    return out


def jump(job: Job, pointers: list[Task], bounds: Array) -> tuple[list[Task], list[Task] | None]:
    """Follow all paths to their ends. Also return the slots on cycles, if there are any.

    Each block has an array with a pointer for each of its slots, which are numbered through all
    blocks. A pointer is another slot, or `~root` once the end of its path is known.

    Each doubling asks about fewer slots. Once it asks about the same ones, the pointers permute
    them, so they are exactly those on cycles.
    """
    firsts = bounds[:-1].tolist()
    num_asked = -1
    questions = each(_ask, pointers, bounds)
    routes, _ = send(job, questions)
    while any(routes):
        answers = each(_answer, questions, deliver(questions, routes), firsts)
        questions = each(_advance, questions, deliver(answers, reverse(routes)), answers, bounds)
        routes, counts = send(job, questions, answers)
        if sum(counts) == num_asked:
            return each(_pointers, questions), each(kept, answers)
        num_asked = sum(counts)
    return each(_pointers, questions), None


def _ask(pointers: Array, bounds: Array, note: int = 0) -> Outbox:
    """Ask the owners of the slots that are pointed to where those point in turn."""
    slots, which = np.unique(pointers[pointers >= 0], return_inverse=True)
    letters = {owner: slots[part] for owner, part in by_owner(slots, bounds).items()}
    return Outbox((pointers, which), letters, note)


def _answer(own: Outbox, questions: Inbox, first: int) -> Outbox:
    pointers = _pointers(own)
    asked = np.zeros(pointers.size, bool)
    letters = {}
    for sender, slots in questions:
        asked[slots - first] = True
        letters[sender] = pointers[slots - first]
    return Outbox(np.flatnonzero(asked), letters)


def _advance(own: Outbox, replies: Inbox, answered: Outbox, bounds: Array) -> Outbox:
    """Replace each pointer by the reply about it, which doubles its reach, and ask again."""
    pointers, which = own.kept
    pointers = pointers.copy()
    pointers[pointers >= 0] = joined(replies, pointers.dtype)[which]
    return _ask(pointers, bounds, answered.kept.size)


def _pointers(questions: Outbox) -> Array:
    return questions.kept[0]


def find_components(graph: SplitGraph) -> list[Task]:
    """Label each node by the least id in its weak component, bitwise inverted as in `jump`.

    Each round hooks labels to smaller ones beside them, and jumps to the ends of those chains.
    """
    job = graph.job
    bounds = graph.bounds
    pieces = each(_local_pieces, graph.blocks)
    labels = each(_own_labels, graph.blocks)
    while True:
        hooks = each(_propose_hooks, pieces, labels, graph.halo_rows(labels), bounds)
        routes, _ = send(job, hooks, [*pieces, *labels])
        if not any(routes):
            return labels
        hooked = each(_hook, labels, deliver(hooks, routes), bounds[:-1].tolist())
        labels, _ = jump(job, hooked, bounds)


def _own_labels(block: NodeBlock) -> Array:
    return ~np.arange(block.first, block.first + block.num_rows, dtype=np.int64)


def _local_pieces(block: NodeBlock) -> Array:
    """Return the components that the block's own edges make of its nodes and halo."""
    indptr, indices, _ = block.system.topology.matrix
    size = block.num_rows + block.halo.size
    indptr = np.pad(indptr, (0, block.halo.size), "edge")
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
