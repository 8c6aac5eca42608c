"""Compiled kernels on disk. The cache only saves time, so none of its faults may fail a call."""

import hashlib
import re
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

# The decorators in `jit` are left out, as a kernel's name holds the options that they give it.
_RELATIVE_IMPORT = re.compile(r"^from (\.+)(?![\w.]*\bjit )([\w.]*) import (.*)", re.MULTILINE)


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:10]


@cache
def source_digest(file: Path) -> str:
    """Return a digest of a source file and of all that it imports from this package."""
    source = file.read_text(encoding="utf-8")
    parts = [source]
    for dots, module, names in _RELATIVE_IMPORT.findall(source):
        target = file.parents[len(dots) - 1].joinpath(*module.split("."))
        imported = [target / name for name in names.split(", ")] if target.is_dir() else [target]
        parts += [source_digest(path.with_suffix(".py")) for path in imported]
    return digest(*parts)


class _Files(IndexDataCacheFile):
    def _data_name(self, number: int) -> str:
        # numba takes the next free number with no lock, so two processes that compile at once
        # could leave one signature's code under the name of another's. Nine random digits make that
        # unlikely, and keep the name short.
        return super()._data_name(secrets.randbelow(10**9))


class KernelCache(FunctionCache):
    """numba's cache, with short file names, which survives damaged files and a full disk."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # numba's own names can pass Windows' limit of 260 characters in a path.
        name = digest(function.__qualname__, sys.implementation.cache_tag)
        self._cache_file = _Files(self._cache_path, name, self._impl.locator.get_source_stamp())

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise any error.
            try:
                self.flush()
            except OSError:
                self.disable()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)
