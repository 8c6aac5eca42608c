"""The cache of compiled code, which rests on private parts of numba."""

import errno
import importlib
import os
import sys

import numba
import pytest

from tg_rsf._runtime.jit import CacheFiles, kernel

SOURCES = {
    "limits": "OFFSET = 100\n",
    "callee": """
from tg_rsf._runtime.jit import inlined
from . import limits
FACTOR = 2
@inlined
def scale(value, shift=0):
    return FACTOR * value + shift + limits.OFFSET
""",
    "caller": """
from tg_rsf._runtime.jit import kernel
from .callee import scale
@kernel
def outer(value):
    return later(value) + 1
@kernel
def later(value):
    return scale(value)
def python():
    return 5
""",
}


def fresh_kernel():
    """A kernel as a new process would find it: with nothing compiled but what is on disk."""

    def double(value):
        return 2 * value

    return kernel(double)


@pytest.mark.parametrize(
    ("module", "old", "new", "expected"),
    [
        ("caller", "+ 1", "+ 2", 108),
        ("caller", "scale(value)", "scale(-value)", 95),
        ("callee", "FACTOR * value", "FACTOR + value", 106),
        ("callee", "FACTOR = 2", "FACTOR = 3", 110),
        ("callee", "shift=0", "shift=9", 116),
        ("limits", "100", "200", 207),
        ("caller", "return 5", "return 6", 107),
        ("caller", "@kernel", "# A comment moves the lines.\n@kernel", 107),
    ],
)
def test_only_an_edit_of_what_a_kernel_uses_compiles_it_again(
    tmp_path, monkeypatch, module, old, new, expected
):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "edited").mkdir()

    def run(sources):
        for name, source in sources.items():
            (tmp_path / "edited" / f"{name}.py").write_text(source)
        importlib.invalidate_caches()
        try:
            outer = importlib.import_module("edited.caller").outer
            return outer(3), len(outer.stats.cache_hits)
        finally:
            for name in [name for name in sys.modules if name.split(".")[0] == "edited"]:
                del sys.modules[name]

    assert run(SOURCES) == (107, 0)
    edited = SOURCES | {module: SOURCES[module].replace(old, new)}
    assert edited != SOURCES
    assert run(edited) == (expected, int(expected == 107))


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0.0, 0.6])
def test_a_cache_file_that_is_cut_short_is_made_again(tmp_path, monkeypatch, suffix, kept):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert fresh_kernel()(1) == 2
    (file,) = tmp_path.rglob(f"*.{suffix}")
    # While it is written, its name is 21 characters longer. Python's own files reach 45.
    assert len(file.name) + 21 <= 45
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    recovered, later = fresh_kernel(), fresh_kernel()
    assert recovered(1) == later(1) == 2
    assert (len(recovered.stats.cache_hits), len(later.stats.cache_hits)) == (0, 1)


def test_a_full_disk_only_costs_the_cache(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(os, "replace", full)
    assert fresh_kernel()(1) == 2
    assert not list(tmp_path.rglob("*.nb*"))


def test_processes_that_compile_at_once_do_not_share_a_cache_file():
    """numba would call each one's new code number 1, and one could then load the other's."""
    files = CacheFiles("folder", "kernel", "stamp")
    assert files._data_name(1) != files._data_name(1)
