"""Find the roots of a few nodes in many forests, at a cost that depends on those nodes alone."""

import numpy as np

from ..._runtime import tuning
from ..._runtime.arrays import Array
from ..._runtime.executor import Executor
from ..._sampling.kernels.arrows import Walk
from ..._sampling.streams import derive_seed
from ..._sampling.wilson import WalksTooLongError, draw_budget
from . import kernels

_STEPS_BETWEEN_CHECKS = 1 << 19


def _fill(
    walk: Walk, keys: Array, starts: Array, roots: Array, capacity: int, executor: Executor
) -> bool:
    """Find some forests' roots with tables of the given size, and say whether that sufficed."""
    table = np.zeros((keys.size, capacity, kernels.SLOT_WIDTH), np.uint32)
    cursor = np.zeros((keys.size, kernels.CURSOR_WIDTH), np.int64)

    def advance(some: slice) -> None:
        parts = keys[some], starts[some], roots[some], table[some], cursor[some]
        kernels.walk_from(walk, *parts, _STEPS_BETWEEN_CHECKS)

    advance(slice(None))
    # Long work goes on forest by forest, so that a hopeless one is known after one budget.
    for f in range(keys.size):
        budget = draw_budget(walk[-1].size) + starts.shape[1]
        while cursor[f, kernels.DONE] < starts.shape[1]:
            if 4 * cursor[:, kernels.USED].max() >= 3 * capacity:
                return False
            if budget <= 0:
                raise WalksTooLongError
            executor.check()
            advance(slice(f, f + 1))
            budget -= _STEPS_BETWEEN_CHECKS
    return True


def find_roots(walk: Walk, starts: Array, seed: int, mean_walk: float, executor: Executor) -> Array:
    """Return the root of each `starts[f, b]` in the seed's forest number f."""
    (num_forests, num_walks), roots = starts.shape, np.empty_like(starts)
    if not num_walks:
        return roots
    enough, length = 2 * walk[-1].size + 2, min(mean_walk, tuning.LONGEST_WALK_FOR_SLOTS)
    capacity = min(int(2 * length * (num_walks + 16)), enough)
    step = min(tuning.FORESTS_WALKED_AT_ONCE, -(-num_forests // executor.size))
    executor.progress.total = num_forests

    def work(first: int) -> None:
        nonlocal capacity
        end = min(first + step, num_forests)
        while first < end:
            slots = capacity
            last = min(end, first + max(tuning.WALK_SLOTS_AT_ONCE // slots, 1))
            keys = np.array([derive_seed(seed, f) for f in range(first, last)], np.uint64)
            if _fill(walk, keys, starts[first:last], roots[first:last], slots, executor):
                executor.progress.advance(last - first)
                first = last
            else:
                # The arrows will be the same, so starting again changes no result.
                capacity = max(capacity, min(4 * slots, enough))

    executor.for_size(starts.size).each(work, range(0, num_forests, step))
    return roots
