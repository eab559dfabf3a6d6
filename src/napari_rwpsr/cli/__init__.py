"""The `rwpsr` command: napari with the widget docked, or `rwpsr run` on files."""

import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from napari_rwpsr.cli import options, viewer
from napari_rwpsr.cli import run as command
from napari_rwpsr.io.support.extras import MissingExtraError

_USAGE_ERROR, _INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # not every console can print μ
    try:
        if words[:1] != ["run"]:
            return viewer.start(options.viewer_parser().parse_args(words).files)
        with _terminating_cleanly():
            for warning in options.check(words[1:]):
                print(f"warning: {warning}", file=sys.stderr)
            return command.run(options.parse_run(words[1:]))
    except (ValueError, OSError, MissingExtraError) as error:
        print(f"rwpsr: {error}", file=sys.stderr)
        return _USAGE_ERROR
    except KeyboardInterrupt:
        print(
            "rwpsr: stopped. Finished outputs are kept; --skip-existing resumes.", file=sys.stderr
        )
        return _INTERRUPTED


@contextmanager
def _terminating_cleanly() -> Iterator[None]:
    """Makes a job scheduler's SIGTERM act as Ctrl+C, so that the unfinished output is removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
