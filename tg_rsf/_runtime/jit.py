"""The decorators that compile kernels, and the cache of their code on disk.

numba's own cache goes by the date of the file that defines a kernel. It would miss an edited
callee or constant in another file, and compile again after any edit of the Python beside a kernel.
This one goes by a fingerprint of all that the kernel is compiled from. The cache only saves time,
so none of its faults may fail a call.
"""

import hashlib
import inspect
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.extending import is_jitted

F = TypeVar("F", bound=Callable[..., Any])

# Wrappers that nothing calls would only add to the time of the first call.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile a function on first use, to run without the GIL, and cache its code on disk.

    It may not allocate. It then counts no references to arrays, and so compiles and starts sooner.
    """
    return _compile(function, _nrt=False)


def allocating_kernel(function: F) -> F:
    """Compile a `kernel` that makes arrays of its own."""
    return _compile(function, _nrt=True)


def inlined(function: F) -> F:
    """Compile a helper, which may not allocate, into the kernels that call it."""
    # Counting references to its arrays would cost ten times the work that such a helper does.
    options = {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True, **_OPTIONS}
    return cast(F, numba.njit(**options)(function))


def _compile(function: F, **options: Any) -> F:
    compiled = numba.njit(nogil=True, **options, **_OPTIONS)(function)
    with suppress(RuntimeError):  # No cache folder is writable.
        compiled._cache = KernelCache(compiled)
    return cast(F, compiled)


def fingerprint(compiled: Any) -> str:
    """Return a digest of a kernel's code and options, and of the kernels and constants it uses."""
    parts = []
    found = [compiled]
    for each in found:
        function = each.py_func
        instructions, names = _read(function.__code__)
        parts += [instructions, function.__defaults__, sorted(each.targetoptions.items())]
        scope = function.__globals__ | inspect.getclosurevars(function).nonlocals
        values = [scope[name] for name in names if name in scope]
        modules = [value for value in values if isinstance(value, ModuleType)]
        for module in modules:
            if module.__name__.partition(".")[0] == function.__module__.partition(".")[0]:
                values += [vars(module)[name] for name in names if name in vars(module)]
        parts += [_describe(value) for value in values]
        found += [value for value in values if is_jitted(value) and value not in found]
    return _digest(*parts)


def _read(code: CodeType) -> tuple[list[object], list[str]]:
    """Return what some code does, apart from its line numbers, and the names that it looks up."""
    names = [*code.co_names, *code.co_freevars]
    instructions: list[object] = [code.co_code, code.co_varnames, *names]
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            constant, inner_names = _read(constant)
            names += inner_names
        instructions.append(constant)
    return instructions, names


def _describe(value: Any) -> object:
    """Return what a global stands for in compiled code, in a form that every process agrees on."""
    if isinstance(value, ModuleType):
        return value.__name__
    if is_jitted(value):
        return value.__module__, value.__qualname__
    if isinstance(value, type):
        return value, getattr(value, "_fields", None)
    if isinstance(value, np.ndarray):
        return value.dtype, value.tolist()
    if callable(value) and hasattr(value, "__wrapped__"):
        # An intrinsic writes its code with the help of the rest of its module.
        return value.__name__, _source(value.__module__)
    return value.__name__ if callable(value) else value


@cache
def _source(module: str) -> bytes:
    return Path(inspect.getfile(sys.modules[module])).read_bytes()


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:10]


class CacheFiles(IndexDataCacheFile):
    """A kernel's index, and a file of code for each of its signatures."""

    def _data_name(self, number: int) -> str:
        # numba takes the next free number with no lock, so two processes that compile at once
        # could leave one signature's code under the name of another's. Nine random digits make that
        # unlikely, and keep the name short.
        return super()._data_name(secrets.randbelow(10**9))


class KernelCache(FunctionCache):
    """numba's cache, with short file names, which survives damaged files and a full disk."""

    def __init__(self, compiled: Any) -> None:
        super().__init__(compiled.py_func)
        self._compiled = compiled

    def load_overload(self, signature: Any, context: Any) -> Any:
        # The fingerprint waits until now, as a kernel's callees may be defined after it.
        stamp = fingerprint(self._compiled)
        # numba's own names can pass Windows' limit of 260 characters in a path.
        build = sys.implementation.cache_tag, getattr(numba.config, "BOUNDSCHECK", None)
        name = _digest(self._compiled.__module__, self._compiled.__qualname__, build)
        self._cache_file = CacheFiles(self._cache_path, name, stamp)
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
