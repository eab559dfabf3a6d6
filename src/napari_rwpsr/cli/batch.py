"""`rwpsr run`: one recipe on many files. A file that fails does not stop the others."""

import os
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path

from tqdm import tqdm

from napari_rwpsr.cli import guides
from napari_rwpsr.cli.automatic import Automatic, announcement
from napari_rwpsr.cli.flags import ALL_SERIES, read_input
from napari_rwpsr.cli.guides import Products
from napari_rwpsr.cli.inputs import PACKAGED, RESULT_MARK, find_inputs
from napari_rwpsr.cli.jobs import Job, jobs_for
from napari_rwpsr.cli.options import recipe_from
from napari_rwpsr.cli.reports import complain, curve_of, labelled, report
from napari_rwpsr.cli.summary import Row, Summary
from napari_rwpsr.core import Layout, Progress, Settings, describe_bytes, describe_shape
from napari_rwpsr.io import Calibration, Image, read_image, save_recipe, writing
from napari_rwpsr.io.bands.alignment import guides_for
from napari_rwpsr.io.bands.product import is_product
from napari_rwpsr.io.formats import zarr_groups
from napari_rwpsr.io.formats.table import READER_OF_SUFFIX, WRITER_NAMED, writers_for
from napari_rwpsr.io.metadata.image import Record
from napari_rwpsr.io.processing import Outcome, check_spares, process, source_name
from napari_rwpsr.io.products import process_product
from napari_rwpsr.io.stored.recipe import overrides_of, settings_for
from napari_rwpsr.io.stored.record import was_made_with
from napari_rwpsr.io.stored.snippets import to_text
from napari_rwpsr.io.support.atomic import PARTIAL_PREFIX, check_replaceable, is_zarr_store
from napari_rwpsr.io.support.extras import require

_SUMMARY = "rwpsr_summary.csv"
_BAR = "{percentage:3.0f}%|{bar:20}| {elapsed}<{remaining} {desc}"
_LARGE_BYTES = 10**9
_EXISTS = "exists. Pass --skip-existing to keep it or --overwrite to replace it."


def run(arguments: Namespace) -> int:
    batch = Batch(arguments)
    with _cluster(arguments.scheduler):
        try:
            counts = batch.run()
        finally:
            batch.summary.save()
    tally = ", ".join(f"{counts[status]} {status}" for status in ("done", "skipped", "failed"))
    batch.say(tally + (f". Summary: {batch.summary.path}" if batch.summary.path else "."))
    return int(counts["failed"] > 0)


@contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    if address is None:
        yield
        return
    with require("distributed").Client(address) as client:
        if not client.nthreads():
            complain(f"Waiting for a worker to join {address}.")
            client.wait_for_workers(1)
        yield


def _is_packaged_product(path: Path) -> bool:
    return path.suffix.lower() in PACKAGED and is_product(path)


def _show(bar: tqdm, position: str, fraction: float, step: str) -> None:
    bar.set_description_str(f"{position} {step}", False)
    bar.update(max(0.0, min(fraction, 0.9999) - bar.n))


class Batch:
    """Checks the whole command when it is made, before any file is processed."""

    def __init__(self, arguments: Namespace) -> None:
        self.arguments = arguments
        self.output = Path(arguments.output).expanduser()
        self.products = Products(arguments)
        self.inputs = find_inputs(
            arguments.inputs, arguments.recursive, arguments.stack, self.output, self.products.holds
        )
        self.is_single = self._names_one_file()
        first = next(iter(self.inputs))
        self.automatic = Automatic(arguments, first) if arguments.auto else None
        self.recipe = self.automatic.flagged if self.automatic else recipe_from(arguments, first)
        self.products.check(list(self.inputs))
        self.guides = guides.files_to_fit(arguments, self.recipe, complain)
        named = [arguments.recipe, arguments.cloud_mask, *(arguments.guide or ())]
        for paths in (arguments.psf_file, arguments.psf_beads, arguments.psf_kernel):
            named += paths or ()
        images = [path for path in self.inputs if self._is_image(path)]
        self.protected = images + [path for path in named if path]
        summary = arguments.summary or (None if self.is_single else self.output / _SUMMARY)
        for path in filter(None, (summary, arguments.save_recipe)):
            check_spares(path, self.protected)
        self.summary = Summary(summary, arguments.overwrite)
        if arguments.psf_estimate:
            self.say(f"Estimated blur: {to_text(self.recipe.psf)}")
        if arguments.save_recipe and self.automatic:
            if len(self.inputs) > 1 or arguments.series == ALL_SERIES:
                raise ValueError(
                    "With --auto each image has its own recipe, which its output holds."
                )
            recipe, _ = self.automatic.recipe_for(read_input(first, arguments))
            self._save_recipe(arguments.save_recipe, recipe)
        elif arguments.save_recipe:
            self._save_recipe(arguments.save_recipe, self.recipe)
        folder = self.output.parent if self.is_single else self.output
        for left in folder.glob(PARTIAL_PREFIX + "*"):
            complain(f"{left} is unfinished work. Unless another run is writing it, delete it.")

    def _names_one_file(self) -> bool:
        arguments, suffix = self.arguments, self.output.suffix.lower()
        folder = arguments.output.endswith(("/", os.sep)) or (
            self.output.is_dir() and suffix != ".zarr"
        )
        single = not folder and suffix in READER_OF_SUFFIX
        if not single and self.output.is_file():
            raise ValueError(f"{self.output} is a file. Name a folder, or an image to write.")
        wanted = WRITER_NAMED.get(arguments.format)
        writer = writers_for(self.output)[0] if single else wanted
        if single and len(self.inputs) > 1:
            raise ValueError(f"There are {len(self.inputs)} inputs, so -o must name a folder.")
        if single and arguments.series == ALL_SERIES:
            raise ValueError("--series all makes several outputs, so -o must name a folder.")
        if single and wanted and not suffix.startswith(wanted.suffixes[0]):
            raise ValueError(f"--format {arguments.format} contradicts the name {self.output}.")
        if arguments.scheduler and writer and not writer.on_cluster:
            raise ValueError("A cluster's workers write OME-Zarr only. Ask for that format.")
        return single

    def _save_recipe(self, path: Path, recipe: Settings) -> None:
        if not (self.arguments.skip_existing and path.exists()):
            check_replaceable(path, self.arguments.overwrite)
            save_recipe(path, recipe)

    def _is_image(self, path: Path) -> bool:
        return path.is_file() or is_zarr_store(path) or (self.arguments.stack and path.is_dir())

    def say(self, text: str) -> None:
        if not self.arguments.quiet:
            tqdm.write(text, sys.stdout)

    def run(self) -> Counter[str]:
        counts: Counter[str] = Counter()
        hidden = self.arguments.quiet or None  # None shows it on a terminal only
        with tqdm(total=1.0, bar_format=_BAR, miniters=0, leave=False, disable=hidden) as bar:
            for number, source in enumerate(self.inputs):
                show = partial(_show, bar, f"{number + 1}/{len(self.inputs)}")
                counts += self._run_input(source, Progress(show).item(number, len(self.inputs)))
        return counts

    def _run_input(self, source: Path, progress: Progress) -> Counter[str]:
        plate = self._plate_for(source)
        try:
            whole = self.products.holds(source)
            jobs = [Job(source)] if whole else jobs_for(source, self.arguments, plate)
            if plate is not None:
                self._check_plate(plate)
        except Exception as error:
            return Counter([self._failed(Job(source), error)])
        try:
            parts = (progress.item(number, len(jobs)) for number in range(len(jobs)))
            return Counter(map(self._attempt, jobs, parts))
        finally:
            if plate is not None:
                zarr_groups.copy_plate(source, plate)

    def _check_plate(self, plate: Path) -> None:
        check_spares(plate, self.protected)
        if plate.exists() and not (self.arguments.overwrite or self.arguments.skip_existing):
            raise FileExistsError(f"{plate} {_EXISTS}")
        if is_zarr_store(plate) and not zarr_groups.is_plate(plate):
            raise FileExistsError(f"{plate} is not a plate. Choose another output.")

    def _plate_for(self, source: Path) -> Path | None:
        """Where a plate goes, if this is one and is run whole."""
        if not zarr_groups.is_plate(source) or isinstance(self.arguments.series, int):
            return None
        if self.is_single:
            return self.output if self.output.suffix.lower() == ".zarr" else None
        whole = self.arguments.format in (None, "ome-zarr")
        return self._named(source, "", "ome-zarr") if whole else None

    def _attempt(self, job: Job, progress: Progress) -> str:
        try:
            if self.products.holds(job.source):
                rows = self._process_product(job, progress)
            else:
                rows = self._process(job, progress)
        except Exception as error:
            return self._failed(job, error)
        status = rows[0]["status"]
        if status == "done" or not self.summary.has_result(job.source, job.series):
            self.summary.add(job.source, job.series, rows)
        return str(status)

    def _failed(self, job: Job, error: Exception) -> str:
        message = str(error) or type(error).__name__
        named = job.label in message
        complain(f"failed: {message if named else f'{job.label}: {message}'}")
        if not (
            isinstance(error, FileExistsError) and self.summary.has_result(job.source, job.series)
        ):
            self.summary.add(job.source, job.series, [{"status": "failed", "error": message}])
        return "failed"

    def _process(self, job: Job, progress: Progress) -> list[Row]:
        arguments, source = self.arguments, job.source
        if _is_packaged_product(source):
            raise ValueError(f"{source} is a satellite product. Pass --auto, and no --guide.")
        if not self._is_image(source):
            raise FileNotFoundError(f"{source} matches no image. For subfolders, pass --recursive.")
        progress(0.0, "Reading")
        image = job.read(arguments)
        if self.automatic:
            guides.refuse_classes(source, image.calibration)
        target = job.target or (self.output if self.is_single else self._target(job, image))
        recipe, plan = self.automatic.recipe_for(image) if self.automatic else (self.recipe, None)
        aligned = None
        if self.guides:
            fixed = arguments.factor is not None
            recipe, aligned = guides_for(image, recipe, self.guides, fixed, arguments.cloud_mask)
        settings = settings_for(image.calibration, recipe)
        if arguments.skip_existing and target.exists():
            same = partial(was_made_with, settings=settings, keep=overrides_of(recipe))
            record = self._finished(job, target, same, aligned.entries if aligned else {})[0]
            return labelled(record, image.calibration, target, "skipped")
        self._check_free(target)
        if plan is not None:
            self.say(f"{job.label}: {announcement(plan, settings)}")
            image = image.noting(*plan.cautions)
        shape = Layout(image.data.shape, settings).output_shape
        if (size := writing.uncompressed_bytes(shape, arguments.dtype)) > _LARGE_BYTES:
            self.say(f"{job.label}: the result is {describe_shape(shape)}, {describe_bytes(size)}")
        outcome = process(
            image,
            source,
            target,
            recipe,
            dtype=arguments.dtype,
            overwrite=arguments.overwrite,
            tile_size=arguments.tile_size,
            progress=progress,
            plan=plan,
            guides=aligned,
        )
        return self._reported(job, target, outcome, image.calibration)

    def _process_product(self, job: Job, progress: Progress) -> list[Row]:
        arguments = self.arguments
        assert self.automatic is not None
        order = self.products.order(self.automatic.given)
        kind = arguments.format or ("ome-zarr" if arguments.scheduler else "geotiff")
        target = self.output if self.is_single else self._named(job.source, "", kind)
        if arguments.skip_existing and target.exists():
            found = self._finished(job, target, lambda _: True, {"order": order.entry})
            return labelled(*found, target, "skipped")
        self._check_free(target)

        def say(text: str) -> None:
            self.say(f"{job.label}: {text}")

        done = process_product(job.source, target, order, arguments.overwrite, say, progress)
        return self._reported(job, target, *done)

    def _check_free(self, target: Path) -> None:
        for path in [target, curve_of(target)] if self.arguments.curves else [target]:
            # A new name can clash with folders only, which spares a large batch n² checks.
            check_spares(path, self.protected if path.exists() else self._stores)
            if path.exists() and not self.arguments.overwrite:
                raise FileExistsError(f"{path} {_EXISTS}")

    def _reported(
        self, job: Job, target: Path, outcome: Outcome, calibration: Calibration
    ) -> list[Row]:
        return report(job, target, outcome, calibration, self.arguments, self.say)

    @cached_property
    def _stores(self) -> list[Path]:
        return [path for path in self.protected if path.is_dir()]

    def _target(self, job: Job, image: Image) -> Path:
        kind = self.arguments.format
        if kind is None and (is_zarr_store(job.source) or self.arguments.scheduler):
            kind = "ome-zarr"
        elif kind in (None, "geotiff"):
            kind = "geotiff" if image.calibration.geo else "ome-tiff"
        return self._named(job.source, f"_series{job.series}" if job.series else "", kind)

    def _named(self, source: Path, part: str, kind: str) -> Path:
        return self.output / f"{self.inputs[source]}{part}{RESULT_MARK}{WRITER_NAMED[kind].ending}"

    def _finished(
        self, job: Job, target: Path, same_settings: Callable[[Record], bool], entries: Record
    ) -> tuple[Record, Calibration]:
        """`entries` is what the record must say of guides and bands."""
        earlier, source = read_image(target, lazy=True), job.source
        record = earlier.record or {}
        if not (
            record.get("source") in (source_name(source), source.name)
            and same_settings(record)
            and all(record.get(key) == value for key, value in entries.items())
            and bool(entries) == ("guides" in record)
            and self.arguments.dtype in (None, earlier.data.dtype.name)
        ):
            raise FileExistsError(
                f"{target} exists, but was not made from {source} with these settings. Choose "
                "another output, or pass --overwrite."
            )
        self.say(f"{job.label}: {target} is kept")
        return record, earlier.calibration
