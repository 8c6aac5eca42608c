"""Warnings that point at the user's line, from any depth and from a job's own threads."""

import sys
import traceback
import warnings
from contextvars import Context, ContextVar, copy_context
from types import FrameType
from typing import Any, NamedTuple

# Layers, transforms and autograd put their frames between the user's and ours.
_LIBRARIES = frozenset({"tg_rsf", "torch", "torch_geometric", "contextlib"})
# These mark the file names of the code that torch writes for a compiled or exported program.
_GENERATED = ("<eval_with_key>", ".py:codegen(")


class _Place(NamedTuple):
    file: str
    line: int
    names: dict[str, Any]


_HANDED_OVER_AT: ContextVar[_Place | None] = ContextVar("handed_over_at", default=None)


def _is_library(frame: FrameType) -> bool:
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    return package in _LIBRARIES or any(mark in frame.f_code.co_filename for mark in _GENERATED)


def _caller() -> _Place:
    if place := _HANDED_OVER_AT.get():
        return place
    frame = sys._getframe(1)
    while frame.f_back and _is_library(frame):
        frame = frame.f_back
    return _Place(frame.f_code.co_filename, frame.f_lineno, frame.f_globals)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """As `warnings.warn`, at the first line outside this package, torch and PyG."""
    file, line, names = _caller()
    module = names.get("__name__", "<string>")
    seen = names.setdefault("__warningregistry__", {})
    warnings.warn_explicit(message, category, file, line, module, seen)


def thread_context() -> Context:
    """Return a context that tells another thread the user's line, which its own stack lacks."""
    context = copy_context()
    context.run(_HANDED_OVER_AT.set, _caller())
    return context


def parameter_after(name: str) -> str | None:
    """Return the parameter that follows `name` in the public call that the user made, if any."""
    following = None
    for frame, _ in traceback.walk_stack(sys._getframe()):
        code = frame.f_code
        parameters = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        if name in parameters and str(frame.f_globals.get("__name__")).startswith("tg_rsf."):
            following = next(iter(parameters[parameters.index(name) + 1 :]), None)
    return following
