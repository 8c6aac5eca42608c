"""Messages between blocks. Each is a task of its own, so that nothing else crosses the network.

A round has three parts. Each block's task returns an `Outbox` of letters, `deliver` sorts them into
an `Inbox` for each receiver, and the next tasks take those as arguments.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.arrays import Array
from .._tasks import Inline, Job, Task, each

Routes = Sequence[Iterable[int]]
"""For each sender, the blocks that it writes to."""

Inbox = list[tuple[int, Any]]
"""Senders, in rising order, and their letters."""


class Outbox(NamedTuple):
    """A block's output: what it keeps, a letter for each receiver, and a note to the client."""

    kept: Any
    letters: dict[int, Any]
    note: Any = None


def deliver(posts: list[Task], routes: Routes, num_blocks: int | None = None) -> list[list[Task]]:
    """Return each block's inbox. Give `num_blocks` if the senders are not the blocks themselves."""
    inboxes: list[list[Task]] = [[] for _ in range(num_blocks or len(posts))]
    for sender, receivers in enumerate(routes):
        for receiver in receivers:
            call = Inline if receiver == sender and num_blocks is None else Task
            inboxes[receiver].append(call(_letter, posts[sender], sender, receiver))
    return inboxes


def reverse(routes: Routes) -> Routes:
    """Return the routes that the replies take."""
    back: list[list[int]] = [[] for _ in routes]
    for sender, receivers in enumerate(routes):
        for receiver in receivers:
            back[receiver].append(sender)
    return back


def send(job: Job, posts: list[Task], keep: Iterable[Task] = ()) -> tuple[Routes, list[Any]]:
    """Compute the posts, and return their routes and notes."""
    found = job.results(each(_envelopes, posts), [*posts, *keep])
    return [receivers for receivers, _ in found], [note for _, note in found]


def by_owner(ids: Array, bounds: Array) -> dict[int, slice]:
    """Return the slice of the sorted `ids` that each block owns, if it owns any."""
    cuts = np.searchsorted(ids, bounds.astype(ids.dtype)).tolist()
    return {owner: slice(a, b) for owner, (a, b) in enumerate(pairwise(cuts)) if a < b}


def joined(inbox: Inbox, dtype: Any) -> Array:
    """Concatenate the letters. Replies about sorted ids thus come in the order of those ids."""
    return np.concatenate([letter for _, letter in inbox]) if inbox else np.empty(0, dtype)


def with_halo(own: Array, halo: Inbox) -> Array:
    """Append the rows that a block has received for its halo to its own."""
    return np.concatenate([own, *(rows for _, rows in halo)])


def kept(post: Outbox) -> Any:
    return post.kept


def note(post: Outbox) -> Any:
    return post.note


def _letter(post: Outbox, sender: int, receiver: int) -> tuple[int, Any]:
    return sender, post.letters[receiver]


def _envelopes(post: Outbox) -> tuple[list[int], Any]:
    return list(post.letters), post.note
