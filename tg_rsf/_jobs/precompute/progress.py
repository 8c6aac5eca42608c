"""One progress bar for a job that is made of many calls."""

from collections.abc import Iterator

from ..._runtime.progress import Progress

_TICKS = 1000


class JobProgress(Progress):
    """Each call sets `total` and advances as if the bar were its own, and fills just its part."""

    def __init__(self, bar: Progress) -> None:
        super().__init__(False)
        self._whole, bar.total = bar, _TICKS
        self._first, self._share, self._steps, self._ticks = 0.0, 1.0, 0, 0

    def in_parts(self, items: range) -> Iterator[int]:
        """Give each item an equal part of the present one."""
        first, share = self._first, self._share / max(len(items), 1)
        for k, item in enumerate(items):
            self._first, self._share, self._steps, self.total = first + k * share, share, 0, None
            yield item
            self._move_to(first + (k + 1) * share)

    def advance(self, amount: int = 1) -> None:
        # A solver cannot tell how long it will take, so its part fills when it is done.
        if self.total:
            self._steps += amount
            self._move_to(self._first + self._share * min(self._steps / self.total, 1.0))

    def _move_to(self, share: float) -> None:
        with self._lock:
            ticks = max(round(share * _TICKS) - self._ticks, 0)
            self._ticks += ticks
        self._whole.advance(ticks)

    def close(self) -> None:
        self._whole.close()
