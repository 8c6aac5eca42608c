"""What is free in a container, whose control group is mocked by a folder."""

import sys
from types import SimpleNamespace

import psutil
import pytest

from tg_rsf._runtime import memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="control groups are Linux's")

GIB = 2**30
FULL = {"memory.max": 8 * GIB, "memory.current": 7 * GIB, "memory.stat": f"anon {7 * GIB}"}
# Shared memory counts among the `file` pages, but cannot be dropped.
CACHED = f"file {6 * GIB}\nshmem {GIB}\nactive_file {2 * GIB}\ninactive_file {3 * GIB}"


@pytest.mark.parametrize(
    ("line", "files", "free"),
    [
        ("0::/", FULL, 1),
        ("0::/", FULL | {"memory.stat": CACHED}, 6),
        ("0::/", FULL | {"memory.stat": CACHED, "memory.high": 5 * GIB}, 3),
        ("0::/", FULL | {"memory.max": "max", "memory.high": 6 * GIB}, 0),
        (
            "0::/job",
            FULL | {"job/memory.max": 4 * GIB, "job/memory.current": GIB, "job/memory.stat": "a 0"},
            1,
        ),
        (
            "4:memory:/docker/unseen",
            {
                "memory/memory.limit_in_bytes": 8 * GIB,
                "memory/memory.usage_in_bytes": 7 * GIB,
                "memory/memory.stat": f"inactive_file 0\ntotal_inactive_file {GIB}",
            },
            2,
        ),
    ],
    ids=["full", "cached", "high", "past high", "full parent", "version 1"],
)
def test_free_memory_counts_the_whole_group(monkeypatch, tmp_path, line, files, free):
    for name, content in {"own": line, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    machine = SimpleNamespace(total=64 * GIB, available=60 * GIB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: machine)
    assert memory.free_memory() == free * GIB
