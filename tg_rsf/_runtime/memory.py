"""Refuse work that cannot fit in the memory that this process may use."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

# Limits can change while a process runs, and reading them would slow down a smaller request.
_SMALL_BYTES = 32 << 20
_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of this process's control group and its ancestors, in version 1 or 2."""
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                # A container sees only some of the folders, and no limit reads "max".
                with suppress(OSError, ValueError):
                    yield int((_CGROUP_ROOT / controllers / folder / name).read_text())


def _memory_limits() -> Iterator[tuple[int, str]]:
    yield psutil.virtual_memory().total, "this machine has"
    if sys.platform == "linux":
        yield from ((limit, "this container or job may use") for limit in _cgroup_limits())
        process = psutil.Process()
        used = process.memory_info()
        for kind, in_use in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield max(limit - in_use, 0), "'ulimit' leaves this process"


def require_memory(num_bytes: int, what: str, way_out: str) -> None:
    """Raise an error that names `what` and the `way_out`, if so much memory cannot be had."""
    if num_bytes <= _SMALL_BYTES:
        return
    limit, cause = min(_memory_limits())
    if num_bytes > limit:
        raise ValueError(
            f"{what} would take {num_bytes / 2**30:,.2f} GiB, and {cause} "
            f"{limit / 2**30:,.2f} GiB. {way_out}"
        )


def free_memory() -> int:
    """Return the bytes that this process could still allocate."""
    own = psutil.Process().memory_info()
    in_use = own.rss - getattr(own, "shared", 0)
    in_groups = (max(limit - in_use, 0) for limit in _cgroup_limits())
    return min(psutil.virtual_memory().available, min(_memory_limits())[0], *in_groups)


class Budget(NamedTuple):
    """The bytes that a call may allocate in all, and how many of them are spoken for."""

    total: int
    taken: int = 0
    is_default: bool = False

    @property
    def left(self) -> int:
        return self.total - self.taken

    def less(self, num_bytes: int) -> "Budget":
        return self._replace(taken=self.taken + num_bytes)

    def require(self, num_bytes: int, way_out: str = "") -> None:
        """Refuse work that needs more than is left, and name the least total that would do."""
        if num_bytes > self.left:
            given = "by default half of what is free, " * self.is_default + f"{self.total:,} bytes"
            raise ValueError(
                f"'memory' is {given}, which is too little for this job. "
                f"Pass at least memory={self.taken + num_bytes:_}{way_out}."
            )
