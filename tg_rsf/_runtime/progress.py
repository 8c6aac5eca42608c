"""What a waiting user sees: a bar on a terminal, and a notice while the kernels compile."""

import math
import sys
import threading
import time
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

from numba.core import event
from tqdm.std import TqdmDefaultWriteLock, tqdm

_DELAY_SECONDS = 3.0
_COMPILING = "tg_rsf: compiling kernels, which later runs will reuse."
_WATCHED: ContextVar[bool] = ContextVar("watched", default=False)


class _Bar(tqdm):
    """A bar without tqdm's monitor thread, or its process lock, which fixes the start method."""

    monitor_interval = 0
    _lock = TqdmDefaultWriteLock.th_lock


class _Compilation(event.Listener):
    """Says that kernels compile: for as long as they do where a line can be erased, or else once.

    numba calls this for each function that is not in its cache. It holds its own lock meanwhile,
    and compiles a kernel's callees between that kernel's start and end.
    """

    announced = False
    last_ended = -math.inf
    _depth = 0
    _notice: Any = None

    def on_start(self, heard: Any) -> None:
        self._depth += 1
        if self._depth > 1 or not _WATCHED.get() or sys.stderr is None:
            return
        if _can_redraw(sys.stderr):
            self._notice = _Bar(desc=_COMPILING, bar_format="{desc}", leave=False)
        elif not self.announced:
            self.announced = True
            with suppress(OSError, ValueError):  # The stream is closed.
                sys.stderr.write(f"{_COMPILING}\n")

    def on_end(self, heard: Any) -> None:
        self._depth -= 1
        self.last_ended = time.monotonic()
        if not self._depth and self._notice is not None:
            self._notice.close()
            self._notice = None


_COMPILATION = _Compilation()
event.register("numba:compile", _COMPILATION)


class announcing_compilation:
    """If `shown`, say so whenever this block has to compile a kernel.

    It is a class because a generator's overhead would show on a small graph.
    """

    def __init__(self, shown: bool) -> None:
        self._shown = shown

    def __enter__(self) -> None:
        self._token = _WATCHED.set(self._shown or _WATCHED.get())

    def __exit__(self, *_: object) -> None:
        _WATCHED.reset(self._token)


def _can_redraw(stream: Any) -> bool:
    """Whether this is a terminal or a notebook. A log would keep every state of the bar."""
    try:
        return type(stream).__module__.startswith("ipykernel") or stream.isatty()
    except (AttributeError, OSError, ValueError):
        return False


class Progress:
    """A bar that appears once a job has run for a few seconds without compiling."""

    def __init__(self, shown: bool) -> None:
        self._waits = shown
        self._start = time.monotonic()
        self._lock = threading.Lock()
        self._bar: Any = None
        self._done = 0
        self.total: int | None = None

    def advance(self, amount: int = 1) -> None:
        with self._lock:
            self._done += amount
            if self._bar is not None:
                self._bar.update(amount)
            elif self._waits and self._is_due():
                self._waits = False
                if _can_redraw(sys.stderr):
                    self._bar = _Bar(
                        desc="tg_rsf", total=self.total, initial=self._done, leave=False, miniters=1
                    )

    def _is_due(self) -> bool:
        return time.monotonic() - max(self._start, _COMPILATION.last_ended) >= _DELAY_SECONDS

    def close(self) -> None:
        with self._lock:
            self._waits = False
            if self._bar is not None:
                self._bar.close()
