"""A job from file to file, in memory that does not grow with the image."""

import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from itertools import compress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from napari_rwpsr._version import __version__
from napari_rwpsr.core.evidence.uncertainty import NONE_UNDER_GUIDES
from napari_rwpsr.core.run.arrays import is_lazy
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.limits import bytes_of, describe_bytes, describe_shape, memory_limit
from napari_rwpsr.core.support.progress import SILENT, Progress, ProgressCallback
from napari_rwpsr.io import writing
from napari_rwpsr.io.automatic.chromatic import alignment_in
from napari_rwpsr.io.bands import product as products
from napari_rwpsr.io.bands.area import Area
from napari_rwpsr.io.bands.band import listed
from napari_rwpsr.io.bands.enlarged import may_undo
from napari_rwpsr.io.bands.guides import CloudMask
from napari_rwpsr.io.bands.product import is_product, read_product
from napari_rwpsr.io.formats.base import Source
from napari_rwpsr.io.formats.gdal import local_sources
from napari_rwpsr.io.formats.stack import in_natural_order
from napari_rwpsr.io.formats.table import is_image, writer_for
from napari_rwpsr.io.metadata.calibration import Calibration, Image, Record
from napari_rwpsr.io.output.curves import mark_of_curves, save_curves, separate_images
from napari_rwpsr.io.output.streaming import active_client
from napari_rwpsr.io.reading import load_reference, open_image, read_image
from napari_rwpsr.io.report import ChannelView, Entry, write_report
from napari_rwpsr.io.stored.snippets import to_text
from napari_rwpsr.io.stored.values import digest
from napari_rwpsr.io.support import atomic
from napari_rwpsr.io.support.atomic import check_replaceable, check_spares, is_zarr_store
from napari_rwpsr.job.choices import Choices
from napari_rwpsr.job.execute import Run, execute
from napari_rwpsr.job.fingerprint import FINGERPRINT_KEY, fingerprint, kept_result
from napari_rwpsr.job.frames import as_date, frames_letter
from napari_rwpsr.job.job import Job
from napari_rwpsr.job.plan import plan, plan_dates
from napari_rwpsr.job.products import ProductJob, jobs_of

_LARGE_BYTES = 10**9  # the size of a larger result is announced before the run
UNCERTAINTY = {"holds": "uncertainty"}  # added to a result's record
RESULT_MARK, _CURVE_MARK, _UNCERTAINTY_MARK = "_rwpsr", "_curve", "_uncertainty"
_Name = str | PathLike[str]


@dataclass(frozen=True)
class Outputs:
    """What to write for a job, and what to do about files that exist."""

    dtype: DTypeLike | None = None
    overwrite: bool = False
    skip_existing: bool = False
    uncertainty: bool = False
    curves: bool = False
    views: bool = False  # for a report
    spared: Sequence[Path] = ()  # files besides the job's own that no output may replace


@dataclass(frozen=True, eq=False)
class Written:
    is_new: bool  # or else an earlier result was kept
    record: Record
    calibration: Calibration
    views: Sequence[ChannelView] = ()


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


def source_name(path: Path) -> str:
    """Returns the input's name, or its path from a Zarr store, as all plates name fields alike."""
    store = next((folder for folder in path.parents if folder.suffix.lower() == ".zarr"), path)
    return path.relative_to(store.parent).as_posix() if path.name else ""


def deliver(
    job: Job | ProductJob,
    target: Path,
    outputs: Outputs,
    progress: Progress,
    say: Callable[[str], object] = lambda text: None,
) -> Written:
    """Executes a job, and writes its result and side files. All checks come first.

    Under `skip_existing` a result of this very job is kept, and only what it lacks is made.
    """
    is_guided = any(one.guides for one in jobs_of(job))
    lacks = [NONE_UNDER_GUIDES] if outputs.uncertainty and is_guided else []
    spread, curves = uncertainty_of(target), curve_of(target)
    sides = list(compress((spread, curves), (outputs.uncertainty and not lacks, outputs.curves)))
    stale = _sides_of(target, record_in(target)) if outputs.overwrite else []
    for path in (target, *sides, *stale):
        check_spares(path, [*job.files, *outputs.spared])
        check_free(path, outputs)
    calibration, dtype, views = job.calibration(), outputs.dtype, outputs.views
    writer, kept, made_from = writer_for(target, calibration), None, None
    if outputs.skip_existing and target.exists():
        made_from = fingerprint(job, progress.part(0, 0))
        kept = kept_result(job, made_from, target, dtype)
        sides = list(set(sides).difference(_sides_of(target, kept)))
        views = views and _can_repeat(kept)
        say(f"{target} is kept")
        if not (sides or views):
            return Written(False, kept, calibration)
        _check_repeats(kept, kept, target)  # before the work, where that can be told
    else:
        check_replaceable(target, outputs.overwrite)
        dtype = _png_dtype(job) if dtype is None and writer.is_picture else dtype
        _announce(job, dtype, say)
        writing.check_writable(target, job.final_shape, calibration, dtype)

    shares = np.cumsum([1, 3 * (spread in sides), views])
    run_ends, spread_ends, _ = (shares / shares[-1]).tolist()
    on_cluster = active_client() is not None and writer.on_cluster
    is_tiled = isinstance(job, Job) and (on_cluster or job.needs_tiles())
    solved = run_ends * (0.2 if is_tiled else 0.75)  # tiles are solved as they are written
    with nullcontext() if isinstance(job, Job) else atomic.scratch_beside(target) as scratch:
        where: Any = {"on_cluster": on_cluster, "scratch": scratch, "made_from": made_from}
        run = execute(job, progress.part(0, solved), **where)
        record, notices = kept or run.record(), tuple[str, ...]()
        if kept is None:
            options: Any = {"dtype": dtype, "overwrite": outputs.overwrite}
            options["progress"] = progress.part(solved, run_ends)
            notices = writing.write_image(target, run.image(), run.calibration, record, **options)
            for path in stale:
                shutil.rmtree(path) if path.is_dir() else path.unlink()
        else:
            _check_repeats(run.record(), kept, target)
        if curves in sides:
            fits = {name: run.fits[at] for name, at in separate_images(record, run.calibration)}
            save_curves(curves, fits, Path(record["source"]).name, _mark_of(record))
        stds = [None] * len(run.parts)
        if spread in sides:
            stds = _write_uncertainty(run, record, spread, progress.part(run_ends, spread_ends))
        shown = _views(run, target, stds, progress.part(spread_ends, 1)) if views else []
    warnings = {"warnings": [*record["warnings"], *notices, *lacks]}
    return Written(kept is None, record | warnings, run.calibration, shown)


def check_free(path: Path, outputs: Outputs) -> None:
    """Raises FileExistsError if `path` exists, unless `outputs` says what to do about that."""
    if path.exists() and not (outputs.overwrite or outputs.skip_existing):
        remedy = "Pass --skip-existing to keep it or --overwrite to replace it."
        raise FileExistsError(f"{path} exists. {remedy}")


def _announce(job: Job | ProductJob, dtype: DTypeLike | None, say: Callable[[str], object]) -> None:
    if isinstance(job, ProductJob):
        left = f" Left out, as not spectral: {listed(job.left_out)}." if job.left_out else ""
        say(job.summary + left)
    elif job.summary:
        kind = "As a volume" if len(job.settings.axes) > 2 else "As planes"
        chosen = f"{job.summary}. {kind}, factor {to_text(job.settings.factor)}."
        say(" ".join([chosen, *job.advice]))
    if (size := writing.uncompressed_bytes(job.final_shape, dtype)) > _LARGE_BYTES:
        say(f"the result is {describe_shape(job.final_shape)}, {describe_bytes(size)}")


def _png_dtype(job: Job | ProductJob) -> str:
    dtype = job.image.data.dtype if isinstance(job, Job) else job.wanted[0].plane.dtype
    if dtype.name not in writing.PNG_DTYPES:
        raise ValueError(
            f"A PNG cannot hold {dtype} values. Write a TIFF, or ask for the dtype uint8 or "
            "uint16, which rounds and saturates."
        )
    return str(dtype.name)


def _write_uncertainty(run: Run, record: Record, path: Path, progress: Progress) -> list[Any]:
    """Writes the run's uncertainty, and returns that of each part."""
    share = 0 if any(is_lazy(part.image) for part in run.parts) else 0.95
    solving, count = progress.part(0, share), len(run.parts)
    stds = [part.uncertainty(solving.item(at, count)) for at, part in enumerate(run.parts)]
    given = run.uncertainty(stds), run.calibration.of_uncertainty(), record | UNCERTAINTY
    writing.write_image(path, *given, overwrite=True, progress=progress.part(share, 1))
    return stds


def _views(run: Run, target: Path, stds: list[Any], progress: Progress) -> list[ChannelView]:
    views = []
    for at, (part, std) in enumerate(zip(run.parts, stds, strict=True)):
        if is_lazy(part.image) and not part.is_stored:  # or it would be solved again
            stored = read_image(target, lazy=True).data
            if stored.shape == part.image.shape:
                part = replace(part, image=stored, is_stored=True)
        views += part.views(progress.item(at, len(stds)), std)
    return views


def stem_of(path: Path) -> str:
    """Returns the product's name, or the file's without endings such as .ome.tif or .SAFE."""
    path = Path(os.path.abspath(path))  # noqa: PTH100  (".." has a name too, and links keep theirs)
    if product := products.name_of(path):
        return product
    stem = path.name if path.is_dir() and not is_zarr_store(path) else path.stem
    if stem.lower().endswith(".ome"):
        return stem[:-4]
    return stem.removesuffix(".companion").removesuffix(".SAFE")


def is_result(path: Path) -> bool:
    """Returns whether `path` is named as a result of ours, or as one of its side files."""
    stem = stem_of(path).removesuffix(_CURVE_MARK).removesuffix(_UNCERTAINTY_MARK)
    return stem.endswith(RESULT_MARK)


def is_packaged(path: Path) -> bool:
    """Returns whether `path` is named as a SAFE folder or an archive, as products are."""
    return path.suffix.lower() == ".safe" or products.is_archive(path)


def curve_of(target: Path) -> Path:
    return target.with_name(f"{stem_of(target)}{_CURVE_MARK}.png")


def uncertainty_of(target: Path) -> Path:
    """Returns the path for a result's uncertainty: in its format, or OME-TIFF beside a PNG."""
    stem = stem_of(target)
    ending = ".ome.tif" if target.suffix.lower() == ".png" else target.name[len(stem) :]
    return target.with_name(f"{stem}{_UNCERTAINTY_MARK}{ending}")


def record_in(path: Path) -> Record:
    """Returns the record of one of our outputs, or {} for any other file or none."""
    try:
        return read_image(path, lazy=True).record or {}
    except (OSError, ValueError):
        return {}


def _mark_of(record: Record) -> str:
    """Returns what tells a result's curves from another's."""
    return digest([record[FINGERPRINT_KEY], record["mu"]]) if FINGERPRINT_KEY in record else ""


def _sides_of(target: Path, record: Record) -> list[Path]:
    """Returns the side files that belong to the result at `target`, which has this record."""
    spread, curves = uncertainty_of(target), curve_of(target)
    are_own = record_in(spread) == record | UNCERTAINTY, mark_of_curves(curves) == _mark_of(record)
    return list(compress((spread, curves), are_own)) if record else []


def _can_repeat(record: Record) -> bool:
    """Returns whether running the job again gives this result, and so its evidence."""
    return FINGERPRINT_KEY in record and record["product_version"] == __version__


def _check_repeats(record: Record, kept: Record, target: Path) -> None:
    """Raises FileExistsError unless the new run, with `record`, chose what the kept result did."""
    new, old = (np.array(one["mu"], float) for one in (record, kept))
    if not (_can_repeat(kept) and np.allclose(new, old, rtol=1e-3, equal_nan=True)):
        raise FileExistsError(
            f"{target} lacks a side file, and this run cannot repeat it to make one. Choose "
            "another output, or pass --overwrite."
        )
