"""The `rwpsr` command: napari with the widget docked, or `rwpsr run` on files."""

import atexit
import gc
import itertools
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from napari_rwpsr.cli import options, run
from napari_rwpsr.io import save_recipe, write_image
from napari_rwpsr.io.stored.recipe import portable
from napari_rwpsr.io.support.extras import MissingExtraError, pip_command

_USAGE_ERROR, _INTERRUPTED = 2, 130
_FEW_COLLECTIONS = 50_000  # objects between them: the usual 700 slow the compiler by a tenth
_RESULTS = "rwpsr_results"
_STOPPED = "stopped. Finished outputs are kept; --skip-existing resumes."


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # not every console can print μ
    try:
        if words[:1] != ["run"]:
            return _open(options.viewer_parser().parse_args(words).files)
        atexit.register(gc.freeze)  # or Python's last collection would take most of a second
        gc.set_threshold(_FEW_COLLECTIONS)
        with _terminating_cleanly():
            for warning in options.check(words[1:]):
                print(f"warning: {warning}", file=sys.stderr)
            return run.run(options.parse_run(words[1:]))
    except (ValueError, OSError, MissingExtraError) as error:
        print(f"rwpsr: {error}", file=sys.stderr)
        return _USAGE_ERROR
    except KeyboardInterrupt:
        print(f"rwpsr: {_STOPPED}", file=sys.stderr)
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


def _open(files: list[str]) -> int:
    """Opens napari or, where there is no display, writes the results as files."""
    for name in files:
        if not Path(name).exists():
            raise FileNotFoundError(f"{name} does not exist. See rwpsr --help.")
    if not has_display():
        return _without_display(files)
    if not any(map(find_spec, ("PySide6", "PyQt6", "PyQt5"))):
        raise MissingExtraError(
            f"napari needs a Qt binding. Install one with: {pip_command(['napari[pyside6]'])}"
        )
    from napari_rwpsr.plugin.launch import launch

    launch(files)
    return 0


def has_display() -> bool:
    if os.environ.get("QT_QPA_PLATFORM") in ("offscreen", "minimal"):
        return False
    named = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    return sys.platform in ("win32", "darwin") or bool(named)


def _without_display(files: list[str]) -> int:
    names = itertools.chain([_RESULTS], (f"{_RESULTS}_{n}" for n in itertools.count(2)))
    folder = next(name for name in names if not os.path.lexists(name))
    print(
        f"There is no display, so napari is not opened. Processing "
        f"{'the files' if files else 'the sample'} instead: the result and its whiteness curve "
        f"go to {Path(folder).absolute()}"
    )
    inputs = ["--auto", *files] if files else _write_sample(Path(folder))
    return run.run(options.parse_run(["-o", folder, "--curves", *inputs]))


def _write_sample(folder: Path) -> list[str]:
    """Saves the sample and its recipe, and returns the arguments that run them."""
    from napari_rwpsr.plugin.samples import cells

    sample, image, recipe = cells(), folder / "sample.ome.tif", folder / "sample_recipe.json"
    write_image(image, sample.image, sample.calibration, dtype=sample.image.dtype)
    save_recipe(recipe, portable(sample.settings))
    return ["--recipe", str(recipe), str(image)]
