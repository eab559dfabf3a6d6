"""Which images a batch takes, and where it writes: each result, and the files for the whole."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from napari_rwpsr.batch.inputs import find_inputs
from napari_rwpsr.io import read_image
from napari_rwpsr.io.formats import zarr_groups
from napari_rwpsr.io.formats.stack import in_natural_order
from napari_rwpsr.io.formats.table import READER_OF_SUFFIX, WRITER_NAMED, writers_for
from napari_rwpsr.io.support.atomic import is_zarr_store
from napari_rwpsr.job.beside import RESULT_MARK, stem_of
from napari_rwpsr.job.choices import Choices
from napari_rwpsr.job.files import Outputs, holds_frames, source_name

SUMMARY, REPORT = "rwpsr_summary.csv", "rwpsr_report.html"
ALL_SERIES = "all"


@dataclass(frozen=True)
class Item:
    """One image to process: a file, and a series in it."""

    source: Path
    series: int = 0
    is_one_of_all: bool = False  # every series is run, so the hint about --series is dropped
    target: Path | None = None  # the output, for a field that must go to its place in a plate

    @property
    def label(self) -> str:
        """The image's name in messages."""
        return f"{self.source} series {self.series}" if self.series else str(self.source)


@dataclass(frozen=True, eq=False)
class Study:
    """The fields mean what the command's flags of their names do."""

    words: Sequence[str]  # files, folders and patterns
    output: str  # a folder, or for one input a file
    outputs: Outputs = field(default_factory=Outputs)
    products: bool = False  # whether a satellite product is one input
    recursive: bool = False
    stack: bool = False
    series: int | str | None = None
    format: str | None = None
    summary: Path | None = None
    report: str | None = None  # "" for the usual name
    scheduler: str | None = None
    dates: Sequence[Path] = ()  # all the inputs, where they are the frames of one image

    def under(self, choices: Choices) -> "Study":
        """Returns the study for these choices. Inputs without frames of their own fuse into one."""
        if not choices.as_recipe.fuse or self.stack or self.dates:
            return self
        study = replace(self, products=True)
        found = list(study.inputs)
        if len(found) < 2 or holds_frames(found[0], choices):
            return study
        return replace(study, dates=found if self.words[1:] else in_natural_order(found))

    @cached_property
    def inputs(self) -> dict[Path, Path]:
        """Each input, and its output's path within the folder, less the ending."""
        if self.dates:
            folder = Path(self.words[0]).expanduser()
            named = folder if folder.is_dir() and not self.words[1:] else self.dates[0]
            return {self.dates[0]: Path(f"{stem_of(named)}_fused")}
        return find_inputs(self.words, self.recursive, self.stack, self.products)

    @cached_property
    def _output(self) -> Path:
        return Path(self.output).expanduser()

    @cached_property
    def is_single(self) -> bool:
        """Whether the output is a file, not a folder. Raises ValueError if the fields disagree."""
        output, suffix = self._output, self._output.suffix.lower()
        folder = self.output.endswith(("/", os.sep)) or (output.is_dir() and suffix != ".zarr")
        single = not folder and suffix in READER_OF_SUFFIX
        if not single and output.is_file():
            raise ValueError(f"{output} is a file. Name a folder, or an image to write.")
        wanted = WRITER_NAMED.get(self.format or "")
        writer = writers_for(output)[0] if single else wanted
        if single and len(self.inputs) > 1:
            raise ValueError(f"There are {len(self.inputs)} inputs, so -o must name a folder.")
        if single and self.series == ALL_SERIES:
            raise ValueError("--series all makes several outputs, so -o must name a folder.")
        if single and wanted and not suffix.startswith(wanted.suffixes[0]):
            raise ValueError(f"--format {self.format} contradicts the name {output}.")
        if self.scheduler and writer and not writer.on_cluster:
            raise ValueError("A cluster's workers write OME-Zarr only. Ask for that format.")
        return single

    @property
    def folder(self) -> Path:
        return self._output.parent if self.is_single else self._output

    @property
    def summary_path(self) -> Path | None:
        return self.summary or (None if self.is_single else self.folder / SUMMARY)

    @property
    def report_path(self) -> Path | None:
        usual = self.folder / (f"{stem_of(self._output)}_report.html" if self.is_single else REPORT)
        return None if self.report is None else Path(self.report or usual).expanduser()

    def items_of(self, source: Path) -> list[Item]:
        """Returns the images of an input: one, each of its series, or each field of a plate."""
        if (plate := self.plate_of(source)) is not None:
            fields = zarr_groups.images_in(source)
            if not fields:
                raise ValueError(f"{source} is a plate with no images.")
            return [Item(field, target=plate / field.relative_to(source)) for field in fields]
        into_folder = self.series is None and self.format and zarr_groups.is_plate(source)
        if not source.exists() or not (self.series == ALL_SERIES or into_folder):
            return [Item(source, self.series if isinstance(self.series, int) else 0)]
        numbers = list(read_image(source, lazy=True).scenes) or [0]
        return [Item(source, number, is_one_of_all=True) for number in numbers]

    def name_of(self, item: Item) -> str:
        """Returns the image's name in a report: with its subfolder, but no folders above that."""
        path = self.inputs.get(item.source, Path()).parent / source_name(item.source)
        return path.as_posix() + (f" series {item.series}" if item.series else "")

    def target_of(self, item: Item, is_on_map: bool) -> Path:
        kind = self.format
        if kind is None and (is_zarr_store(item.source) or self.scheduler):
            kind = "ome-zarr"
        elif kind in (None, "geotiff"):
            kind = "geotiff" if is_on_map else "ome-tiff"
        part = f"_series{item.series}" if item.series else ""
        return item.target or self._named(item.source, part, kind)

    def plate_of(self, source: Path) -> Path | None:
        """Returns the output plate, or None unless `source` is a plate that is written as one."""
        if not zarr_groups.is_plate(source) or isinstance(self.series, int):
            return None
        if self.is_single:
            return self._output if self._output.suffix.lower() == ".zarr" else None
        return self._named(source, "", "ome-zarr") if self.format in (None, "ome-zarr") else None

    def _named(self, source: Path, part: str, kind: str) -> Path:
        name = f"{self.inputs[source]}{part}{RESULT_MARK}{WRITER_NAMED[kind].ending}"
        return self._output if self.is_single else self._output / name
