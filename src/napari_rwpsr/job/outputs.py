"""A job's result and side files: their names, and writing them or keeping an earlier run's."""

import os
import shutil
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from napari_rwpsr._version import __version__
from napari_rwpsr.core.evidence.uncertainty import NONE_UNDER_GUIDES
from napari_rwpsr.core.run.arrays import is_lazy
from napari_rwpsr.core.support.limits import describe_bytes, describe_shape
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.io import writing
from napari_rwpsr.io.bands import product as products
from napari_rwpsr.io.bands.band import listed
from napari_rwpsr.io.formats.table import writer_for
from napari_rwpsr.io.metadata.calibration import Calibration, Record
from napari_rwpsr.io.output.curves import mark_of_curves, save_curves
from napari_rwpsr.io.output.streaming import active_client
from napari_rwpsr.io.reading import read_image
from napari_rwpsr.io.report import ChannelView
from napari_rwpsr.io.stored.record import UNCERTAINTY, separate_images
from napari_rwpsr.io.stored.snippets import to_text
from napari_rwpsr.io.stored.values import digest
from napari_rwpsr.io.support import atomic
from napari_rwpsr.io.support.atomic import check_replaceable, check_spares, is_zarr_store
from napari_rwpsr.job.execute import Run, execute
from napari_rwpsr.job.fingerprint import FINGERPRINT_KEY, fingerprint, kept_result
from napari_rwpsr.job.job import Job
from napari_rwpsr.job.products import ProductJob, jobs_of

_LARGE_BYTES = 10**9  # the size of a larger result is announced before the run
RESULT_MARK, _CURVE_MARK, _UNCERTAINTY_MARK = "_rwpsr", "_curve", "_uncertainty"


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
