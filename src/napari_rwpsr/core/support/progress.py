"""The one way that long work reports progress and is stopped."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, replace

ProgressCallback = Callable[[float, str], object]
"""Called with the fraction done and the current step. Raise `Cancelled` in it to stop."""


class Cancelled(Exception):
    """Raised by a progress callback to stop the work. No partial result is returned."""


def never_back(callback: ProgressCallback | None) -> ProgressCallback | None:
    """Wraps a callback so that its fraction never falls, even when a step is repeated."""
    if callback is None:
        return None
    highest = 0.0

    def report(fraction: float, step: str) -> object:
        nonlocal highest
        highest = max(highest, fraction)
        return callback(highest, step)

    return report


@dataclass(frozen=True)
class Progress:
    """Reports one step's progress, mapped onto the range `start` to `stop` of the whole job."""

    callback: ProgressCallback | None = None
    start: float = 0.0
    stop: float = 1.0
    name: str = ""  # if set, it is reported in place of each step's own name

    def __call__(self, fraction: float, step: str) -> None:
        if self.callback is not None:
            self.callback(self._overall(fraction), self.name or step)

    def part(self, start: float, stop: float) -> "Progress":
        return replace(self, start=self._overall(start), stop=self._overall(stop))

    def item(self, index: int, count: int) -> "Progress":
        return self.part(index / count, (index + 1) / count)

    def named(self, name: str) -> "Progress":
        return replace(self, name=name)

    def _overall(self, fraction: float) -> float:
        return self.start + (self.stop - self.start) * min(fraction, 1.0)


SILENT = Progress()
# Lets a long dask task report and be cancelled. `pixels.in_memory` sets it in each of its threads.
OF_THREAD = ContextVar("progress", default=SILENT)
of_this_thread = OF_THREAD.get
