"""Pointer jumping across blocks.

Each block has an array with a pointer for each of its slots, which are numbered through all
blocks. A pointer is another slot, or `~root` once the end of its path is known.
"""

import numpy as np

from ..._runtime.arrays import Array
from .._tasks import Job, Task, each
from .mail import Inbox, Outbox, by_owner, deliver, joined, kept, reverse, send


def jump(job: Job, pointers: list[Task], bounds: Array) -> tuple[list[Task], list[Task] | None]:
    """Follow all paths to their ends. Also return the slots on cycles, if there are any.

    Each doubling asks about fewer slots. Once it asks about the same ones, the pointers permute
    them, so they are exactly those on cycles.
    """
    firsts, num_asked = bounds[:-1].tolist(), -1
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
    asked, letters = np.zeros(pointers.size, bool), {}
    for sender, slots in questions:
        asked[slots - first], letters[sender] = True, pointers[slots - first]
    return Outbox(np.flatnonzero(asked), letters)


def _advance(own: Outbox, replies: Inbox, answered: Outbox, bounds: Array) -> Outbox:
    """Replace each pointer by the reply about it, which doubles its reach, and ask again."""
    pointers, which = own.kept
    pointers = pointers.copy()
    pointers[pointers >= 0] = joined(replies, pointers.dtype)[which]
    return _ask(pointers, bounds, answered.kept.size)


def _pointers(questions: Outbox) -> Array:
    return questions.kept[0]
