"""Which images a batch takes, and where it writes: each result, and the files for the whole."""

import glob
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path

from napari_rwpsr.io import read_image
from napari_rwpsr.io.bands.product import is_archive, is_product
from napari_rwpsr.io.formats import ome_zarr
from napari_rwpsr.io.formats.stack import in_natural_order
from napari_rwpsr.io.formats.table import READER_OF_SUFFIX, WRITER_NAMED, is_image, writers_for
from napari_rwpsr.io.formats.tiff_pixels import one_of_each_set
from napari_rwpsr.io.support.atomic import is_zarr_store
from napari_rwpsr.job import files
from napari_rwpsr.job.choices import Choices
from napari_rwpsr.job.outputs import RESULT_MARK, Outputs, is_result, stem_of

SUMMARY, REPORT = "rwpsr_summary.csv", "rwpsr_report.html"
ALL_SERIES = "all"
_Test = Callable[[Path], bool]


@dataclass(frozen=True)
class Item:
    """One image to process: a file, and a series in it."""

    source: Path
    series: int = 0
    is_one_of_all: bool = False  # every series is run, so the hint about --series is dropped
    target: Path | None = None  # the output, for a field that must go to its place in a plate
    dates: Sequence[Path] = ()  # all the files, where they are the frames of one image

    @property
    def label(self) -> str:
        """The image's name in messages."""
        return self.labelled(str(self.source))

    def labelled(self, name: str) -> str:
        """Returns a name of its first file, followed by any series and by the other dates."""
        name += f" series {self.series}" if self.series else ""
        return f"{name} and {len(self.dates) - 1} more" if self.dates else name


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
        if len(found) < 2 or files.holds_frames(found[0], choices):
            return study
        return replace(study, dates=found if self.words[1:] else in_natural_order(found))

    @cached_property
    def inputs(self) -> dict[Path, Path]:
        """Each input, and its output's path within the folder, less the ending."""
        if self.dates:
            folder = Path(self.words[0]).expanduser()
            named = folder if folder.is_dir() and not self.words[1:] else self.dates[0]
            return {self.dates[0]: Path(f"{stem_of(named)}_fused")}
        return _find_inputs(self.words, self.recursive, self.stack, self.products)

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
            fields = ome_zarr.images_in(source)
            if not fields:
                raise ValueError(f"{source} is a plate with no images.")
            return [Item(field, target=plate / field.relative_to(source)) for field in fields]
        into_folder = self.series is None and self.format and ome_zarr.is_plate(source)
        if not source.exists() or not (self.series == ALL_SERIES or into_folder):
            number = self.series if isinstance(self.series, int) else 0
            return [Item(source, number, dates=self.dates)]
        numbers = list(read_image(source, lazy=True).scenes) or [0]
        return [Item(source, number, is_one_of_all=True, dates=self.dates) for number in numbers]

    def name_of(self, item: Item) -> str:
        """Returns the image's name in a report: with its subfolder, but no folders above that."""
        path = self.inputs.get(item.source, Path()).parent / files.source_name(item.source)
        return item.labelled(path.as_posix())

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
        if not ome_zarr.is_plate(source) or isinstance(self.series, int):
            return None
        plate = self._named(source, "", self.format or "ome-zarr")
        return plate if plate.suffix.lower() == ".zarr" else None

    def _named(self, source: Path, part: str, kind: str) -> Path:
        name = f"{self.inputs[source]}{part}{RESULT_MARK}{WRITER_NAMED[kind].ending}"
        return self._output if self.is_single else self._output / name


def _find_inputs(
    words: Sequence[str], recursive: bool, stacks: bool, products: bool
) -> dict[Path, Path]:
    """Returns a map from each input to its output's path within a folder, less the ending.

    With `stacks` the inputs are folders. With `products`, the folder or archive of one is an input.
    Our own results are left out, unless they are named. A name that matches nothing stays in the
    list, to be reported as a failure.
    """
    found: dict[Path, tuple[Path, Path]] = {}
    is_whole = cache(is_product) if products else lambda path: False
    for word in words:
        path = Path(word).expanduser()
        matches = _folders(path, recursive) if stacks else _files(path, recursive, is_whole)
        if path.exists() or RESULT_MARK not in path.name:
            matches = [(one, at) for one, at in matches if one == path or not is_result(one)]
        for path, folder in matches or [(Path(word), Path())]:
            found.setdefault(path.resolve(), (path, folder / stem_of(path)))
    names = dict(found.values())
    return _told_apart({path: names[path] for path in one_of_each_set(list(names))})


def _files(path: Path, recursive: bool, is_whole: _Test) -> list[tuple[Path, Path]]:
    """Returns (input, subfolder it was found in) for a file, a folder or a pattern."""
    if path.is_dir() and not is_zarr_store(path) and not is_whole(path):
        return [(item, item.parent.relative_to(path)) for item in _walk(path, recursive, is_whole)]
    if path.exists():
        return [(path, Path())]
    exact = not path.name.endswith("*")  # "*.dat" means that ending, known to us or not
    return [
        (m, Path())
        for m in _matches(path)
        if is_image(m) or (exact and m.is_file()) or ((m.is_dir() or is_archive(m)) and is_whole(m))
    ]


def _folders(path: Path, recursive: bool) -> list[tuple[Path, Path]]:
    found = []
    for top in [path] if path.exists() else _matches(path):
        if not top.is_dir() or is_zarr_store(top):
            raise ValueError(f"--stack takes folders of planes, and {top} is not one.")
        planes = (p for p in _walk(top, recursive) if p.is_file() and not is_result(p))
        for folder in dict.fromkeys(plane.parent for plane in planes):
            found.append((folder, folder.relative_to(top).parent))
    return found


def _matches(pattern: Path) -> list[Path]:
    """Expands a pattern, as Windows shells do not. Folders that exist are taken literally."""
    root = next((folder for folder in pattern.parents if folder.is_dir()), Path())
    rest = str(pattern.relative_to(root))
    for text in (rest, rest.replace("[", "[[]")):  # brackets may be a name's own
        if found := glob.glob(text, root_dir=root, recursive=True):  # noqa: PTH207
            return [root / name for name in sorted(found)]
    return []


def _walk(folder: Path, recursive: bool, is_whole: _Test = lambda path: False) -> Iterator[Path]:
    for item in sorted(folder.iterdir()):
        if item.name.startswith(".") or item.name.lower().endswith(".oif.files"):
            continue
        may_be_product = files.is_packaged(item) or (recursive and item.is_dir())
        if is_image(item) or (may_be_product and is_whole(item)):
            yield item
        elif recursive and item.is_dir() and not item.is_symlink():
            yield from _walk(item, recursive, is_whole)


def _told_apart(names: dict[Path, Path]) -> dict[Path, Path]:
    """Returns unique output names. Those that clash gain their folder, ending, then a number."""
    names = dict(names)
    for group in _clashes(names):
        if len({path.absolute().anchor for path in group}) == 1:
            common = os.path.commonpath([path.parent.resolve() for path in group])
            for path in group:
                below = path.parent.resolve().relative_to(common)
                names[path] = names[path].parent / below / names[path].name
    for group in _clashes(names):
        names |= {path: Path(f"{names[path]}_{path.suffix[1:]}") for path in group}
    while groups := _clashes(names):
        for group in groups:
            names |= {path: Path(f"{names[path]}_{n}") for n, path in enumerate(group, 1)}
    return names


def _clashes(names: dict[Path, Path]) -> list[list[Path]]:
    groups = defaultdict(list)
    for path, name in names.items():
        groups[str(name).casefold()].append(path)  # many disks ignore case
    return [group for group in groups.values() if len(group) > 1]
