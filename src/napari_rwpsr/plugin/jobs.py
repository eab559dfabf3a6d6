"""Runs jobs off the GUI thread, with progress and cancelling, and drops superseded results."""

import atexit
import gc
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, TypeVar

from qtpy.QtCore import QObject, Qt, Signal

from napari_rwpsr.core.support.progress import Cancelled, ProgressCallback

Answer = TypeVar("Answer")
Work = Callable[[ProgressCallback], Answer]

THREAD_NAME = "rwpsr-job"
_REPORT_EVERY = 0.1  # seconds
EXPLAINED = (ValueError, OSError, ImportError)  # errors whose messages are written for users
_exiting = threading.Event()


@dataclass(frozen=True)
class _Job:
    number: int
    work: Work[Any]
    done: Callable[[Any], object]


@dataclass
class Listener:
    """The callbacks through which a `Runner` reports, all called on the GUI thread."""

    failed: Callable[[str], object]
    progress: Callable[[float, str], object] = field(default=lambda fraction, step: None)
    busy: Callable[[bool], object] = field(default=lambda busy: None)


class Runner:
    """Runs one job at a time. Only the newest job waits, so requests never pile up.

    Each job has its own thread: Qt's shared pool has one per core, so long runs would hold up
    previews. Call every method but `post` on the GUI thread.
    """

    def __init__(self, listener: Listener) -> None:
        self._listener: Listener | None = listener
        self._post = _relay().posted.emit
        self._count = 0
        self._wanted_from = 0  # jobs with a lower number are stale
        self._running: _Job | None = None
        self._waiting: _Job | None = None

    @property
    def busy(self) -> bool:
        return self._waiting is not None or self._is_wanted(self._running)

    def submit(
        self, work: Work[Answer], done: Callable[[Answer], object], interrupt: bool = True
    ) -> None:
        """Runs `work` on a thread, and passes its return value to `done` on the GUI thread.

        Without `interrupt`, the job already running still delivers, so that a drag shows its steps.
        """
        if self._listener is None:
            return
        self._count += 1
        if interrupt:
            self._wanted_from = self._count
        self._waiting = _Job(self._count, work, done)
        self._advance()

    def post(self, function: Callable[[], object]) -> None:
        """Calls `function` on the GUI thread, unless the runner has closed. Any thread may post."""
        self._post(lambda: self._listener and function())

    def cancel(self) -> None:
        self._wanted_from, self._waiting = self._count + 1, None
        self._advance()

    def abandon(self) -> None:
        """Cancels without waiting for the running job, since compiling cannot be interrupted."""
        self._running = None
        self.cancel()

    def report_to(self, listener: Listener) -> None:
        self._listener = listener

    def close(self) -> None:
        self._listener = None
        self.cancel()

    def _is_wanted(self, job: _Job | None) -> bool:
        return job is not None and job.number >= self._wanted_from and not _exiting.is_set()

    def _advance(self) -> None:
        if self._running is None and self._waiting is not None:
            job = self._running = self._waiting
            self._waiting = None
            threading.Thread(target=self._work, args=(job,), name=THREAD_NAME, daemon=True).start()
        if self._listener is not None:
            self._listener.busy(self.busy)

    def _work(self, job: _Job) -> None:
        reported = time.monotonic()  # so a quick job reports nothing

        def progress(fraction: float, step: str) -> None:
            nonlocal reported
            if not self._is_wanted(job):
                raise Cancelled
            if time.monotonic() - reported >= _REPORT_EVERY:
                reported = time.monotonic()
                self._post(partial(self._report, job, fraction, step))

        finish: Callable[[], object]
        try:
            finish = partial(job.done, job.work(progress))
        except Exception as error:
            finish = partial(self._fail, error)
        if not _exiting.is_set():
            self._post(partial(self._finish, job, finish))

    def _report(self, job: _Job, fraction: float, step: str) -> None:
        if self._listener is not None and self._is_wanted(job):
            self._listener.progress(fraction, step)

    def _finish(self, job: _Job, finish: Callable[[], object]) -> None:
        if self._running is job:
            self._running = None
        try:
            if self._is_wanted(job):
                finish()
        finally:
            self._advance()

    def _fail(self, error: Exception) -> None:
        assert self._listener is not None
        if isinstance(error, EXPLAINED):
            self._listener.failed(str(error))
        elif isinstance(error, MemoryError):
            self._listener.failed("The memory ran out. Lower the factor, or process a region.")
        else:
            self._listener.failed(f"Stopped by {type(error).__name__}: {error}")
            raise error  # napari shows it with its traceback


@cache
def load_without_a_stall(load: Callable[[], object]) -> None:
    """Calls `load` once, without the full garbage collection that a large import sets off.

    Such a collection pauses all threads. Freezing and unfreezing moves the new objects to the
    oldest generation without one.
    """
    if not gc.isenabled() or gc.get_freeze_count():  # the host program manages its own
        load()
        return
    gc.disable()
    try:
        load()
    finally:
        gc.freeze()
        gc.unfreeze()
        gc.enable()


class _Relay(QObject):
    """Calls functions on the GUI thread. It outlives every widget, so threads can always post."""

    posted = Signal(object)

    def __init__(self) -> None:
        super().__init__()
        self.posted.connect(self._call, Qt.ConnectionType.QueuedConnection)

    def _call(self, function: Callable[[], object]) -> None:
        function()


@cache
def _relay() -> _Relay:
    return _Relay()


@atexit.register
def _stop_jobs() -> None:
    """Waits for the jobs at exit, since a thread in compiled code can crash Python's shutdown."""
    _exiting.set()
    for thread in threading.enumerate():
        if thread.name == THREAD_NAME:
            thread.join(5)
