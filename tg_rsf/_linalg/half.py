"""Iterate on rows of 16 bits, so that a product waits for half as much memory.

Sums stay in single precision, and only what is stored is rounded. That is done at random, up or
down with the chances that keep the mean. Every step is linear, so the estimate stays unbiased.
"""

from collections.abc import Callable

import numpy as np

from .._runtime.arrays import HALF, SINGLE, Array, Panel, new_panels, row_type, u64
from .._runtime.hashing import derive_seed
from .backend import NumbaBackend
from .operators import Iterates

# Narrower rows than this share their cache lines anyway.
LEAST_COLUMNS = 16
# Each lane is scaled so that its solution stays below this. That leaves room for the forests'
# noise above it, and 32 binary digits below it.
_LARGEST_SOLUTION = 256.0


class HalfBackend(NumbaBackend):
    """A backend for panels in half precision, whose passes each round by a key of their own."""

    def __init__(self, wide: NumbaBackend, seed: int) -> None:
        super().__init__(wide.num_rows, SINGLE, wide.width, wide.executor)
        self._seed = seed
        self.begin_stage(0)

    def allocate(self, count: int) -> list[Panel]:
        return new_panels([self.num_rows] * count, HALF, self.width)

    def _room_for_sums(self, num_forests: int) -> int:
        # Each pass rounds, so their number must not follow the width, which follows the threads.
        return self.num_rows // 2

    def begin_stage(self, stage: int) -> None:
        """Count the passes anew, so that the rounds of one column change no key of another."""
        self._key = derive_seed(self._seed, stage)

    def rounding_key(self) -> np.uint64:
        self._key = derive_seed(self._key, 0)
        return u64(self._key)


def in_half_precision(
    solve: Callable[[HalfBackend, Iterates, Array], Panel],
    wide: NumbaBackend,
    panels: Iterates,
    lowest: float,
    seed: int,
) -> Panel:
    """Run `solve` on a rounded copy of the right-hand side, and return its solution in full.

    It is also given the factors that scaled the lanes. Its panels lie in the memory of the two
    iterates. `lowest` is the operator's lowest eigenvalue, which bounds the solution.
    """
    backend = HalfBackend(wide, seed)
    row = row_type(HALF, wide.width)
    narrow = Iterates(
        panels.first.view(row)[: wide.num_rows], *np.split(panels.second.view(row), 2)
    )
    exponent = np.frexp(wide.largest(panels.rhs) / (lowest * _LARGEST_SOLUTION))[1]
    # A power of two scales without rounding. This range keeps it and its inverse normal.
    scale = np.ldexp(1.0, -exponent.clip(-126, 126))
    backend.axpby(narrow.rhs, scale, panels.rhs, 0.0, panels.rhs)
    solution = solve(backend, narrow, scale)
    wide.axpby(panels.first, 1 / scale, solution, 0.0, solution)
    return panels.first
