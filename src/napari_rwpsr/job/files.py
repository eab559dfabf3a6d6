"""Opens files as a job: an image, a product or dates. `super_resolve_file` then delivers it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from numpy.typing import DTypeLike

from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.limits import bytes_of, memory_limit
from napari_rwpsr.core.support.progress import SILENT, Progress, ProgressCallback
from napari_rwpsr.io.automatic.chromatic import alignment_in
from napari_rwpsr.io.bands import product as products
from napari_rwpsr.io.bands.area import Area
from napari_rwpsr.io.bands.enlarged import may_undo
from napari_rwpsr.io.bands.guides import CloudMask
from napari_rwpsr.io.bands.product import is_product, read_product
from napari_rwpsr.io.formats.base import Source
from napari_rwpsr.io.formats.gdal import local_sources
from napari_rwpsr.io.formats.stack import in_natural_order
from napari_rwpsr.io.formats.table import is_image
from napari_rwpsr.io.metadata.calibration import Image, Record
from napari_rwpsr.io.reading import load_reference, open_image, read_image
from napari_rwpsr.io.report import Entry, write_report
from napari_rwpsr.io.support import atomic
from napari_rwpsr.io.support.atomic import check_replaceable, check_spares, is_zarr_store
from napari_rwpsr.job.choices import Choices
from napari_rwpsr.job.frames import as_date, frames_letter
from napari_rwpsr.job.job import Job
from napari_rwpsr.job.outputs import Outputs, deliver, is_result
from napari_rwpsr.job.plan import plan, plan_dates
from napari_rwpsr.job.products import ProductJob

_Name = str | PathLike[str]


def super_resolve_file(
    source: _Name | Sequence[_Name],
    output: _Name,
    recipe: Settings | None = None,
    *,
    auto: bool = False,
    same_as: _Name | None = None,
    volume: bool | None = None,
    optics: Mapping[str, Any] | None = None,
    axes: str | None = None,
    series: int = 0,
    guides: Sequence[_Name] = (),
    align_beads: _Name | None = None,
    bands: Sequence[str] | None = None,
    cloud_mask: _Name | bool = True,
    bbox: Sequence[float] | None = None,
    bbox_crs: str | None = None,
    aoi: _Name | None = None,
    dtype: DTypeLike | None = None,
    overwrite: bool = False,
    skip_existing: bool = False,
    uncertainty: bool = False,
    curves: bool = False,
    report: _Name | None = None,
    tile_size: int | tuple[int, ...] | None = None,
    memory: str | int | None = None,
    progress: ProgressCallback | None = None,
    **settings: object,
) -> Record:
    """Super-resolves a file or a product into a file, and returns the record.

    It is `rwpsr run` for one input, and each argument means what the flag of its name does.

    Parameters
    ----------
    source, output : path
        As for `read_image` and `write_image`. Under `auto` the source may be a satellite product.
        With `fuse=True` it may be a list of dates, or a folder of them.
    recipe : optional
        From `load_recipe`, or the `settings` of a result.
    auto : bool
        Chooses from the file whatever is not given, in place of a recipe.
    same_as : path, optional
        An earlier output, whose method, blur, camera and strength are applied in place of a recipe.
    volume : bool, optional
        Whether a z-stack is one volume or separate planes. Without `auto` the default is planes.
    optics : dict, optional
        Under `auto`, arguments of `MicroscopePSF` that complete or replace the file's.
    guides : list of paths, optional
        Finer bands of the same scene. They are aligned by their georeferencing, and set the
        factor unless it is given.
    align_beads : path, optional
        An image of multicolour beads, by which the channels are aligned.
    cloud_mask : path or bool
        Where guides lend nothing. True takes a product's own mask, and False none.
    memory : str or int, optional
        The most that the process should hold, such as "4GB". By default, what is free.
    **settings
        Arguments of `super_resolve`, which override the recipe. The file supplies the axes, the
        channels and, unless they are given, the pixel size and nodata. So `time=True` stands for
        `time_axis`.
    """
    choices = Choices(**read_choices(locals()), **settings)
    sources, output = _paths(source), Path(output)
    if choices.as_recipe.fuse:
        sources = [date for one in sources for date in _dates_in(one)]
    if len(sources) != 1 and not (sources and choices.as_recipe.fuse):
        raise ValueError("Give one source, or with fuse=True a list of dates.")
    check_suits(choices, sources)
    spared = [Path(path) for path in (same_as, aoi, align_beads) if path is not None]
    if report is not None:
        check_spares(Path(report), [*filter(Path.is_file, sources), output, *spared])
        check_replaceable(Path(report), overwrite or skip_existing)
    outputs = Outputs(dtype, overwrite, skip_existing, uncertainty, curves, bool(report), spared)
    with (
        memory_limit(None if memory is None else bytes_of(memory)),
        opened(sources, series, choices, output) as job,
    ):
        written = deliver(job, output, outputs, Progress(progress))
    if report is not None:
        write_report(Path(report), [Entry(job.name, written.record, written.views)])
    return written.record


def read_choices(arguments: Mapping[str, Any], **others: Any) -> dict[str, Any]:
    """Returns the fields of `Choices` among a run's arguments or flags, with their files read.

    `others` are laid over them. What is None was not set, and is left out.
    """
    given = {name: arguments.get(name) for name in Choices.model_fields}
    same_as, mask, beads = (arguments[name] for name in ("same_as", "cloud_mask", "align_beads"))
    given |= {
        "auto": given["auto"] or None,
        "same_as": same_as and load_reference(same_as),
        "guides": _paths(arguments["guides"] or ()) or None,
        "alignment": beads and alignment_in(read_image(beads)),
        "cloud_mask": CloudMask.of(Path(mask)) if isinstance(mask, str | PathLike) else mask,
        "area": Area.given(arguments["bbox"], arguments["bbox_crs"], arguments["aoi"]),
    }
    return {name: value for name, value in (given | others).items() if value is not None}


def _paths(names: _Name | Sequence[_Name]) -> list[Path]:
    return [*map(Path, [names] if isinstance(names, str | PathLike) else names)]


def _dates_in(path: Path) -> list[Path]:
    """Returns the images and products in a plain folder, or else the path itself."""
    if not path.is_dir() or is_zarr_store(path) or is_product(path):
        return [path]
    inside = (one for one in path.iterdir() if not one.name.startswith("."))
    found = (one for one in inside if is_image(one) or is_product(one))
    return in_natural_order([one for one in found if not is_result(one)]) or [path]


def holds_frames(path: Path, choices: Choices) -> bool:
    """Returns whether an input has frames of its own to fuse, and so is not one date among many."""
    try:
        image = None if is_product(path) else read_input(path, 0, choices)
    except (OSError, ValueError):  # its run reports that
        return False
    return bool(image and frames_letter(image, len(choices.as_recipe.axes) > 2))


def is_whole_product(path: Path, choices: Choices) -> bool:
    """Returns whether the input is run as a product, as one raster of mixed resolutions may be."""
    if choices.as_recipe.fuse:
        return choices.products and is_product(path)
    if not (choices.auto and choices.products) or choices.guides:
        return False
    of_images = choices.axes, choices.volume, choices.optics
    splits = may_undo(choices.settings) and not any(of_images)
    return is_product(path) or (splits and products.is_mixed_stack(path))


def check_suits(choices: Choices, inputs: Iterable[Path]) -> None:
    """Raises ValueError for choices that none of the inputs can use."""
    has_mask = isinstance(choices.cloud_mask, CloudMask) and not choices.guides
    if (choices.bands or has_mask) and not any(is_whole_product(one, choices) for one in inputs):
        raise ValueError(
            "--bands chooses among a satellite product's. Give one, with --auto."
            if choices.bands
            else "--cloud-mask hides clouds in guides. Give a --guide or a product."
        )
    of_stacks = choices.optics or choices.axes or choices.volume
    if of_stacks and all(is_whole_product(one, choices) for one in inputs):
        raise ValueError(
            "A product's bands are planes from a satellite. Leave out --na, --wavelength, --axes "
            "and --volume."
        )


def read_input(source: Path, series: int, choices: Choices) -> Image:
    """Returns an input, which lists the source among its files. It is lazy unless it is small."""
    at_once = not choices.as_recipe.fuse  # dates may be many
    image = open_image(Source(source, series, at_once), choices.axes, choices.ignore_nodata)
    return replace(image, files=(source, *image.files, *local_sources(source)))


@contextmanager
def opened(
    sources: Sequence[Path], series: int, choices: Choices, near: Path, progress: Progress = SILENT
) -> Iterator[Job | ProductJob]:
    """Yields the job for an input or for dates. Archives lie unpacked beside `near` meanwhile."""
    source, name = sources[0], source_name(sources[0])
    if choices.as_recipe.fuse:
        with atomic.scratch_beside(near) as scratch:
            dates = {}
            for at, one in enumerate(sources):
                if is_whole_product(one, choices):
                    product = read_product(one, scratch / str(at), progress.item(at, len(sources)))
                    dates[one] = as_date(product, choices)
                else:
                    dates[one] = read_input(one, series, choices)
            yield plan_dates(dates, choices, name)
    elif is_whole_product(source, choices):
        with atomic.scratch_beside(near) as scratch:
            yield plan(read_product(source, scratch, progress), choices, name)
    elif (is_packaged(source) or products.is_handle(source)) and is_product(source):
        raise ValueError(f"{source} is a satellite product. Pass --auto, and no --guide.")
    else:
        yield plan(read_input(source, series, choices), choices, name)


def is_packaged(path: Path) -> bool:
    """Returns whether `path` is named as a SAFE folder or an archive, as products are."""
    return path.suffix.lower() == ".safe" or products.is_archive(path)


def source_name(path: Path) -> str:
    """Returns the input's name, or its path from a Zarr store, as all plates name fields alike."""
    store = next((folder for folder in path.parents if folder.suffix.lower() == ".zarr"), path)
    return path.relative_to(store.parent).as_posix() if path.name else ""
