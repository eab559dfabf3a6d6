"""A batch's messages and progress, on a terminal or on whatever stands in for one."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from napari_rwpsr.core.support.progress import ProgressCallback

_BAR = "{percentage:3.0f}%|{bar:20}| {elapsed}<{remaining} {desc}"


class FileStatus(NamedTuple):
    source: Path
    label: str
    status: str  # "done", "skipped" or "failed"
    verdict: str  # or the error
    is_warning: bool = False
    output: Path | None = None


class Console:
    def __init__(self, quiet: bool = False) -> None:
        self.quiet = quiet

    def say(self, text: str) -> None:
        if not self.quiet:
            tqdm.write(text, sys.stdout)

    def complain(self, text: str) -> None:
        tqdm.write(text, sys.stderr)

    def warn(self, text: str) -> None:
        """Tells what concerns the whole batch, and no one image."""
        self.complain(text)

    def listed(self, inputs: list[Path]) -> None:
        """Receives the inputs before the first is read. Subclasses may show them."""

    def finished(self, image: FileStatus) -> None:
        """Receives each image's status after its last message. Subclasses may show it."""

    @contextmanager
    def progress(self) -> Iterator[ProgressCallback]:
        hidden = self.quiet or None  # None shows it on a terminal only
        with tqdm(total=1.0, bar_format=_BAR, miniters=0, leave=False, disable=hidden) as bar:

            def show(fraction: float, step: str) -> None:
                bar.set_description_str(step, False)
                bar.update(max(0.0, min(fraction, 0.9999) - bar.n))

            yield show
