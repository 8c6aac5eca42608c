"""Sizes and magnitudes past which input is refused, before anything is allocated."""

from functools import cache

import psutil

MAX_NODES = 1_000_000_000
MAX_EDGES = 2_000_000_000
MAX_CLASSES = 1_000_000
MAX_FORESTS = 10_000_000
MAX_STEPS = 1_000_000
# Products and squares of two or three such numbers stay within float64.
MAX_MAGNITUDE = 1e60
MIN_MAGNITUDE = 1e-60


@cache
def _memory_bytes() -> int:
    return int(psutil.virtual_memory().total)


def require_memory(num_bytes: int, what: str, way_out: str) -> None:
    if num_bytes > _memory_bytes():
        raise ValueError(
            f"{what} would take {num_bytes / 2**30:.0f} GiB, and this machine has "
            f"{_memory_bytes() / 2**30:.0f} GiB. {way_out}"
        )
