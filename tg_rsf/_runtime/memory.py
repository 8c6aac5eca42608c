"""How much memory this process may use, and budgets that share it out.

The machine, a container's control groups and `ulimit` each set a limit. Work that is past one is
refused before it starts, since the system would answer it with a kill and no message.
"""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

import psutil

# Limits can change while a process runs, and reading them would slow down a smaller request.
_SMALL_BYTES = 32 << 20
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")


class _CgroupNames(NamedTuple):
    """The files of a control group, and the lines of its `memory.stat` that count cached files."""

    limits: tuple[str, ...]
    usage: str
    cached: tuple[str, ...]


_VERSION_1 = _CgroupNames(
    ("memory.limit_in_bytes",),
    "memory.usage_in_bytes",
    ("total_active_file", "total_inactive_file"),
)
# Past `memory.high` a group is not killed, but slowed down until it all but stands still.
_VERSION_2 = _CgroupNames(
    ("memory.max", "memory.high"), "memory.current", ("active_file", "inactive_file")
)


def _cgroups() -> Iterator[tuple[Path, _CgroupNames]]:
    """Yield the folders of this process's control group and its ancestors, in version 1 or 2."""
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                yield _CGROUP_ROOT / controllers / folder, _VERSION_1 if controllers else _VERSION_2


def _cgroup_limits(folder: Path, names: _CgroupNames) -> Iterator[int]:
    for name in names.limits:
        # A container sees only some of the folders, and no limit reads "max".
        with suppress(OSError, ValueError):
            yield int((folder / name).read_text())


def _cgroup_usage(folder: Path, names: _CgroupNames) -> int:
    """Return what all the group's processes hold, less the cached files that can be dropped."""
    try:
        usage = int((folder / names.usage).read_text())
        stat = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        return usage - sum(int(stat.get(name, 0)) for name in names.cached)
    except (OSError, ValueError):
        # Some sandboxes show the limit alone.
        own = psutil.Process().memory_info()
        return own.rss - own.shared


def _memory_limits() -> Iterator[tuple[int, str]]:
    yield psutil.virtual_memory().total, "this machine has"
    if sys.platform == "linux":
        for group in _cgroups():
            for limit in _cgroup_limits(*group):
                yield limit, "this container or job may use"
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
    free = min(psutil.virtual_memory().available, min(_memory_limits())[0])
    for group in _cgroups():
        for limit in _cgroup_limits(*group):
            free = min(free, max(limit - _cgroup_usage(*group), 0))
    return free


# --- Budgets ------------------------------------------------------------------------------------

# A budget sets this aside for runs of rows on their way to and from files, and all that is small.
RESERVED_BYTES = 8 << 20


class Budget(NamedTuple):
    """The bytes that a call may allocate in all, who set that, and how many are spoken for."""

    total: int
    taken: int = 0
    set_by: Literal["user", "default", "machine"] = "user"

    @property
    def left(self) -> int:
        return self.total - self.taken

    def less(self, num_bytes: int) -> "Budget":
        return self._replace(taken=self.taken + num_bytes)

    def require(self, num_bytes: int, way_out: str = "") -> None:
        """Refuse work that needs more than is left."""
        if num_bytes > self.left:
            raise self.refusal(num_bytes, way_out)

    def refusal(self, num_bytes: int, way_out: str = "") -> ValueError:
        """Return an error that names the total which would leave `num_bytes`."""
        needed = self.taken + num_bytes
        if self.set_by == "machine":
            return ValueError(
                f"'memory' is more than this process can have. {self.total:,} bytes are free, "
                f"which is too little for this job. Use a machine with {needed:,} free{way_out}."
            )
        default = "by default half of what is free, " if self.set_by == "default" else ""
        return ValueError(
            f"'memory' is {default}{self.total:,} bytes, which is too little for this job. "
            f"Pass at least memory={needed:_}{way_out}."
        )


def make_budget(memory: int | None) -> Budget:
    """Return the budget for the user's `memory`, which counts only as far as it can be had."""
    if memory is None:
        return Budget(free_memory() // 2, RESERVED_BYTES, "default")
    if memory > _SMALL_BYTES and memory > min(_memory_limits())[0]:
        return Budget(free_memory(), RESERVED_BYTES, "machine")
    return Budget(memory, RESERVED_BYTES)
