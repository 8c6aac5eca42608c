"""The decorators that compile kernels."""

import hashlib
import re
import secrets
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])
_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (.*)", re.MULTILINE)


@cache
def _cache_tag(file: Path) -> str:
    """A digest of a source file, of all that it imports from this package, and of bounds checks.

    numba's own cache notices neither an edited callee in another file nor bounds checking.
    """
    source = file.read_text(encoding="utf-8")
    parts = [source, str(getattr(numba.config, "BOUNDSCHECK", None))]
    for dots, module, names in _RELATIVE_IMPORT.findall(source):
        target = file.parents[len(dots) - 1].joinpath(*module.split("."))
        imported = [target / name for name in names.split(", ")] if target.is_dir() else [target]
        parts += [_cache_tag(path.with_suffix(".py")) for path in imported]
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:10]


# Wrappers that nothing calls would only add to the time of the first call.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile on first use, without the GIL, and cache the code where a folder is writable.

    It may not allocate. Without counts of references to arrays, it compiles and starts sooner.
    """
    return _compile(function, _nrt=False)


def allocating_kernel(function: F) -> F:
    """A `kernel` that makes arrays of its own."""
    return _compile(function, _nrt=True)


def _compile(function: F, **options: Any) -> F:
    function.__qualname__ += "_" + _cache_tag(Path(function.__code__.co_filename))
    options |= {"nogil": True, **_OPTIONS}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No writable cache folder.
        return cast(F, numba.njit(**options)(function))
    _number_files_at_random(compiled)
    return cast(F, compiled)


def _number_files_at_random(compiled: Any) -> None:
    # numba takes the next free number with no lock, so two processes that compile at once can
    # leave one signature's code under the name of another's.
    files = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if files is not None and hasattr(files, "_data_name"):
        name_of = files._data_name
        files._data_name = lambda _: name_of(secrets.randbits(48))


def inlined(function: F) -> F:
    """Compile a helper, which may not allocate, into the kernels that call it."""
    # Counting references to its arrays would cost ten times the work that such a helper does.
    options = {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True, **_OPTIONS}
    return cast(F, numba.njit(**options)(function))
