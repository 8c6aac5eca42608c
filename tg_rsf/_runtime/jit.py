"""The decorators that compile kernels."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from .kernel_cache import KernelCache, digest, source_digest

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


def _compile(function: F, **options: Any) -> F:
    options |= {"nogil": True, **_OPTIONS}
    # numba's cache notices neither an edited callee in another file nor a change of options.
    source = source_digest(Path(function.__code__.co_filename))
    function.__qualname__ += "_" + digest(source, options, getattr(numba.config, "BOUNDSCHECK", 0))
    compiled = numba.njit(**options)(function)
    with suppress(RuntimeError):  # No cache folder is writable.
        compiled._cache = KernelCache(function)
    return cast(F, compiled)


def inlined(function: F) -> F:
    """Compile a helper, which may not allocate, into the kernels that call it."""
    # Counting references to its arrays would cost ten times the work that such a helper does.
    options = {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True, **_OPTIONS}
    return cast(F, numba.njit(**options)(function))
