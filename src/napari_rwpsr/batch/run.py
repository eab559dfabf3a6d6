"""Runs a batch and tells how it goes. A file that fails does not stop the others."""

import os
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from napari_rwpsr.batch.study import Item, Study
from napari_rwpsr.batch.summary import Report, Row, Summary, rows_of
from napari_rwpsr.core.support.progress import Cancelled, Progress, ProgressCallback
from napari_rwpsr.io.bands.product import is_product
from napari_rwpsr.io.formats import ome_zarr
from napari_rwpsr.io.reading import SERIES_REMEDY
from napari_rwpsr.io.report import Entry
from napari_rwpsr.io.stored.record import separate_images
from napari_rwpsr.io.support import atomic
from napari_rwpsr.io.support.atomic import check_spares, is_zarr_store
from napari_rwpsr.io.support.extras import require
from napari_rwpsr.job import files
from napari_rwpsr.job.choices import Choices
from napari_rwpsr.job.job import Job
from napari_rwpsr.job.outputs import Written, check_free, curve_of, deliver, uncertainty_of

_BAR = "{percentage:3.0f}%|{bar:20}| {elapsed}<{remaining} {desc}"
_OUR_OWN = "It is a result of napari-rwpsr, so it is left out. Name it to sharpen it again."


class FileStatus(NamedTuple):
    source: Path
    label: str
    status: str  # "done", "skipped" or "failed"
    verdict: str  # or the error
    is_warning: bool = False
    output: Path | None = None


class Console:
    """A batch's messages and progress, on a terminal or on whatever stands in for one."""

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


class Batch:
    """Making one checks all that can be checked before any file is processed."""

    def __init__(self, study: Study, choices: Choices, console: Console) -> None:
        study = study.under(choices)
        self.study, self.choices, self.console = study, choices, console
        outputs, report = study.outputs, study.report_path
        files.check_suits(choices, study.inputs)
        self.protected = [*filter(self._is_image, study.dates or study.inputs), *outputs.spared]
        self._folders = [path for path in self.protected if path.is_dir()]
        self._named = {Path(word).expanduser() for word in study.words}
        for path in filter(None, (study.summary_path, report)):
            check_spares(path, self.protected)
        self.summary = Summary(study.summary_path, outputs.overwrite)
        self.report = Report(report, study.folder)
        is_the_folders = self.report.earlier and not (study.report or study.is_single)
        if report and not is_the_folders:
            atomic.check_replaceable(report, outputs.overwrite or outputs.skip_existing)

    def _is_image(self, path: Path) -> bool:
        return path.is_file() or is_zarr_store(path) or (self.study.stack and path.is_dir())

    def run(self) -> Counter[str]:
        """Returns how many images were done, were skipped and failed."""
        study, console, counts = self.study, self.console, Counter[str]()
        folders = dict.fromkeys(study.folder / name.parent for name in study.inputs.values())
        for left in (one for path in folders for one in path.glob(f"{atomic.PARTIAL_PREFIX}*")):
            console.warn(f"{left} is unfinished work. Unless another run is writing it, delete it.")
        console.listed(list(study.inputs))
        with ExitStack() as stack:
            stack.callback(self.report.save)
            stack.callback(self.summary.save)
            if study.scheduler is not None:
                client = stack.enter_context(require("distributed").Client(study.scheduler))
                if not client.nthreads():
                    console.warn(f"Waiting for a worker to join {study.scheduler}.")
                    client.wait_for_workers(1)
            show, total = stack.enter_context(console.progress()), len(study.inputs)
            for number, source in enumerate(study.inputs):
                own = Progress(partial(_show, show, f"{number + 1}/{total}"))
                counts += self._run_input(source, own.item(number, total))
        return counts

    def _run_input(self, source: Path, progress: Progress) -> Counter[str]:
        study, plate = self.study, None
        try:
            is_whole = study.series is not None and files.is_whole_product(source, self.choices)
            items = [Item(source, dates=study.dates)] if is_whole else study.items_of(source)
            if (plate := study.plate_of(source)) is not None:
                self._check_plate(plate)
        except Exception as error:
            return Counter([self._failed(Item(source), error)])
        try:
            parts = (progress.item(number, len(items)) for number in range(len(items)))
            return Counter(map(self._attempt, items, parts))
        finally:
            if plate is not None:
                ome_zarr.copy_plate(source, plate)

    def _check_plate(self, plate: Path) -> None:
        check_spares(plate, self.protected)
        if self.study.outputs.uncertainty:
            raise ValueError("A plate has no room for --uncertainty. Add --format ome-tiff.")
        check_free(plate, self.study.outputs)
        if is_zarr_store(plate) and not ome_zarr.is_plate(plate):
            raise FileExistsError(f"{plate} is not a plate. Choose another output.")

    def _attempt(self, item: Item, progress: Progress) -> str:
        """Processes one image, records the outcome, and returns "done", "skipped" or "failed"."""
        try:
            return self._process(item, progress)
        except Cancelled:
            raise
        except Exception as error:
            return self._failed(item, error)

    def _process(self, item: Item, progress: Progress) -> str:
        study, source, name = self.study, item.source, self.study.name_of(item)
        if not (self._is_image(source) or is_product(source)):
            raise FileNotFoundError(
                f"{source} matches no image, or only our results. For subfolders, pass --recursive."
            )
        progress(0.0, "Reading")
        sources, near = item.dates or [source], study.folder / "input"
        with files.opened(sources, item.series, self.choices, near, progress.part(0, 0.02)) as job:
            if isinstance(job, Job) and self._is_stray_result(item, job):
                self._say(item, _OUR_OWN)
                self.console.finished(FileStatus(source, name, "skipped", _OUR_OWN))
                return "skipped"
            if isinstance(job, Job) and item.is_one_of_all:
                cautions = tuple(text for text in job.cautions if not text.endswith(SERIES_REMEDY))
                job = replace(job, cautions=cautions)
            target = study.target_of(item, job.calibration().geo is not None)
            place = Path(os.path.relpath(target, study.folder)).as_posix()
            is_pictured = study.outputs.skip_existing and target.exists()
            shown = self.report.earlier.get(place) if is_pictured else None
            # A new name can clash with folders only, which spares a large batch n² checks.
            names = target, curve_of(target), uncertainty_of(target)
            spared = self.protected if any(map(Path.exists, names)) else self._folders
            views = study.report is not None and shown is None
            outputs = replace(study.outputs, views=views, spared=spared)
            done = deliver(job, target, outputs, progress.part(0.02, 1), partial(self._say, item))
        status = "done" if done.is_new else "skipped"
        own = {"output": str(target), "status": status}
        rows = [row | own for row in rows_of(done.record, done.calibration)]
        if done.is_new:
            self._announce(item, target, done, rows)
        self.summary.add(source, item.series, rows, gives_way=not done.is_new)
        self.report.add(shown or Entry(name, done.record, done.views, output=place))
        warnings = done.record.get("warnings", ())
        verdict = " ".join(warnings) or done.record.get("verdict", "")
        self.console.finished(FileStatus(source, name, status, verdict, bool(warnings), target))
        return status

    def _is_stray_result(self, item: Item, job: Job) -> bool:
        """Whether it is a result of ours under another name, which was merely found in a folder."""
        found_in = any(folder in self._named for folder in item.source.parents)
        is_found = found_in and item.source not in self._named and item.target is None
        return is_found and "recipe" in (job.image.record or {})

    def _failed(self, item: Item, error: Exception) -> str:
        message, name = str(error) or type(error).__name__, self.study.name_of(item)
        named = item.label in message or any(str(date) in message for date in item.dates)
        self.console.complain(f"failed: {message if named else f'{item.label}: {message}'}")
        row = {"status": "failed", "error": message}
        self.summary.add(item.source, item.series, [row], isinstance(error, FileExistsError))
        self.report.add(Entry(name, error=message))
        self.console.finished(FileStatus(item.source, name, "failed", message, True))
        return "failed"

    def _say(self, item: Item, text: str) -> None:
        self.console.say(f"{item.label}: {text}")

    def _announce(self, item: Item, target: Path, done: Written, rows: list[Row]) -> None:
        """Prints a finished image's figures, warnings and verdict."""
        record, console = done.record, self.console
        curve = f" and {curve_of(target).name}" if self.study.outputs.curves else ""
        console.say(f"{item.label} -> {target}{curve}  {_in_brief(rows)}")
        if item.dates:
            console.say(f"  Fused from {', '.join(date.name for date in item.dates)}.")
        if "explained" in record:
            self._say(item, _on_guides(done))
        verdict, name = record["verdict"], item.labelled(files.source_name(item.source))
        for warning in record["warnings"]:
            console.complain(f"warning: {name}: {warning}")
            verdict = verdict.replace(warning, "")  # it repeats them
        for remark in filter(None, (verdict.strip(), *record["notes"])):
            console.say(f"  {remark}")


def _in_brief(rows: list[Row]) -> str:
    def span(name: str) -> str:
        known = [row[name] for row in rows if row[name] is not None] or [float("nan")]
        return " to ".join(dict.fromkeys(f"{end(known):.3g}" for end in (min, max)))

    return f"(mu {span('mu')}, noise {span('noise_std')}, whiteness {span('whiteness')})"


def _on_guides(done: Written) -> str:
    """Returns a message on how much detail the guides explain, and how far they were shifted."""
    record, calibration = done.record, done.calibration
    shares = np.array(record["explained"], float)
    parts = (
        f"{100 * np.nan_to_num(shares[index]):.0f} % in {name or 'the image'}"
        for name, index in separate_images(record, calibration)
    )
    text = f"Of the finest detail, the guides explain {', '.join(parts)}."
    if any(record["guide_shift"]):
        steps = ", ".join(f"{step:.2f}" for step in record["guide_shift"])
        text += f" They were moved by ({steps}) output pixels."
    return text


def _show(show: ProgressCallback, position: str, fraction: float, step: str) -> None:
    show(fraction, f"{position} {step}")
