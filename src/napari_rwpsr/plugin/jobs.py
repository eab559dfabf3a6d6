"""Runs work off the GUI thread, with progress and cancelling, and drops superseded results.

An action of several steps is a generator. It runs on the GUI thread, and `answer = yield work`
waits there, without blocking the window, while another thread calls `work(progress)`. An action
may return a message for the user.
"""

import atexit
import gc
import threading
import time
from collections.abc import Callable, Generator
from functools import cache, partial
from typing import Any

from qtpy.QtCore import QObject, Qt, Signal

from napari_rwpsr.core.support.progress import Cancelled, Progress, ProgressCallback

Work = Callable[[Progress], Any]
Steps = Generator[Work, Any, Any]
_Job = tuple[Work, Callable[[Any], object]]  # and what gets its answer

THREAD_NAME = "rwpsr-job"
EXPLAINED = (ValueError, OSError, ImportError)  # errors whose messages are written for users
_REPORT_EVERY = 0.1  # seconds; more reports would only keep the GUI thread busy
_exiting = threading.Event()


def _ignore(*_: object) -> None:
    pass


class Runner:
    """Runs one job at a time. Only the newest job waits, so requests never pile up.

    Each job has its own thread: Qt's shared pool has one per core, so long runs would hold up
    previews. Every method but `post` is for the GUI thread, which also gets the callbacks.
    """

    def __init__(
        self,
        failed: Callable[[str], object],
        progress: ProgressCallback = _ignore,
        busy: Callable[[bool], object] = _ignore,
        said: Callable[[str], object] = _ignore,
    ) -> None:
        self._failed, self._progress, self._busy, self._said = failed, progress, busy, said
        self._relay, self._is_open = _relay(), True
        self._running: _Job | None = None
        self._wanted: _Job | None = None  # the running one, unless it is stale
        self._waiting: _Job | None = None

    @property
    def busy(self) -> bool:
        return bool(self._waiting or self._wanted)

    def submit(self, work: Work, done: Callable[[Any], object], interrupt: bool = True) -> None:
        """Runs `work` on a thread, and passes its return value to `done` on the GUI thread.

        Without `interrupt`, the job already running still delivers, so that a drag shows its steps.
        """
        if self._is_open:
            self._wanted, self._waiting = None if interrupt else self._wanted, (work, done)
            self._advance()

    def run(self, steps: Steps, answer: Any = None) -> None:
        """Takes the steps of an action. It ends early if it is cancelled or superseded."""
        self.attempt(lambda: self.submit(steps.send(answer), partial(self.run, steps)))

    def attempt(self, action: Callable[[], str | None]) -> None:
        """Calls `action` at once, and reports its message or its error."""
        try:
            message = action()
        except StopIteration as end:
            message = end.value
        except EXPLAINED as error:
            self._failed(str(error))
            return
        if message:
            self._said(message)

    def post(self, function: Callable[[], object]) -> None:
        """Calls `function` on the GUI thread, unless the runner has closed. Any thread may post."""
        self._relay.posted.emit(lambda: self._is_open and function())

    def cancel(self) -> None:
        self._wanted = self._waiting = None
        self._advance()

    def abandon(self) -> None:
        """Cancels without waiting for the running job, since compiling cannot be interrupted."""
        self._running = None
        self.cancel()

    def detach(self, failed: Callable = _ignore, said: Callable = _ignore) -> None:
        """Lets go of the callbacks. Its work goes on, and only its end is reported."""
        self._failed, self._progress, self._busy, self._said = failed, _ignore, _ignore, said

    def close(self) -> None:
        self._is_open = False
        self.detach()
        self.cancel()

    def _advance(self) -> None:
        if self._running is None and (job := self._waiting):
            self._running, self._wanted, self._waiting = job, job, None
            threading.Thread(target=self._work, args=(job,), name=THREAD_NAME, daemon=True).start()
        self._busy(self.busy)

    def _work(self, job: _Job) -> None:
        (work, done), reported = job, time.monotonic()  # so a quick job reports nothing

        def progress(fraction: float, step: str) -> None:
            nonlocal reported
            if self._wanted is not job or _exiting.is_set():
                raise Cancelled
            if time.monotonic() - reported >= _REPORT_EVERY:
                reported = time.monotonic()
                self.post(lambda: self._wanted is job and self._progress(fraction, step))

        finish: Callable[[], object]
        try:
            finish = partial(done, work(Progress(progress)))
        except Exception as error:
            finish = partial(self._fail, error)
        if not _exiting.is_set():
            self._relay.posted.emit(partial(self._finish, job, finish))

    def _finish(self, job: _Job, finish: Callable[[], object]) -> None:
        if self._running is job:
            self._running = None
        try:
            if self._wanted is job:
                self._wanted = None
                finish()
        finally:
            self._advance()

    def _fail(self, error: Exception) -> None:
        if isinstance(error, EXPLAINED):
            self._failed(str(error))
        elif isinstance(error, MemoryError):
            self._failed("The memory ran out. Lower the factor, or process a region.")
        else:
            self._failed(f"Stopped by {type(error).__name__}: {error}")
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


_relay = cache(_Relay)


@atexit.register
def _stop_jobs() -> None:
    """Waits for the jobs at exit, since a thread in compiled code can crash Python's shutdown."""
    _exiting.set()
    for thread in threading.enumerate():
        if thread.name == THREAD_NAME:
            thread.join(5)
