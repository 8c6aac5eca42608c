"""What a waiting user sees: a bar on a terminal, and one line while the kernels compile."""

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
_WATCHED: ContextVar[bool] = ContextVar("watched", default=False)


class _Bar(tqdm):
    """A bar without tqdm's monitor thread, or its process lock, which fixes the start method."""

    monitor_interval = 0
    _lock = TqdmDefaultWriteLock.th_lock


class _Compilation(event.Listener):
    """numba calls this for each function that it compiles, but not for those in its cache."""

    announced = False
    last_ended = -math.inf

    def on_start(self, heard: Any) -> None:
        if _WATCHED.get() and not self.announced and sys.stderr is not None:
            self.announced = True
            with suppress(OSError, ValueError):  # The stream is closed.
                sys.stderr.write("tg_rsf: compiling kernels, which later runs will reuse.\n")

    def on_end(self, heard: Any) -> None:
        self.last_ended = time.monotonic()


_COMPILATION = _Compilation()
event.register("numba:compile", _COMPILATION)


class announcing_compilation:
    """If `shown`, print a line when this block starts the process's first compilation.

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
