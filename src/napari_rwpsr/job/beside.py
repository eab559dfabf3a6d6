"""What lies at and beside an output: the names, and whether earlier files belong to this job."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from napari_rwpsr._version import __version__
from napari_rwpsr.core.support.pixels import with_nan
from napari_rwpsr.io.bands.archives import is_archive
from napari_rwpsr.io.bands.area import AREA_KEY
from napari_rwpsr.io.bands.product import name_of
from napari_rwpsr.io.metadata.image import Image, Record
from napari_rwpsr.io.output.curves import mark_of_curves
from napari_rwpsr.io.reading import read_image
from napari_rwpsr.io.stored.record import was_made_with
from napari_rwpsr.io.stored.reference import SAME_AS_KEY
from napari_rwpsr.io.support.atomic import is_zarr_store
from napari_rwpsr.job.fingerprint import FINGERPRINT_KEY, digest
from napari_rwpsr.job.job import Job
from napari_rwpsr.job.products import ProductJob

UNCERTAINTY = {"holds": "uncertainty"}  # added to a result's record
_ALIKE = 0.5  # the least correlation of a result with its input; two specimens have about none
RESULT_MARK, CURVE_MARK, UNCERTAINTY_MARK = "_rwpsr", "_curve", "_uncertainty"


def stem_of(path: Path) -> str:
    """Returns the product's name, or the file's without endings such as .ome.tif or .SAFE."""
    path = Path(os.path.abspath(path))  # noqa: PTH100  (".." has a name too, and links keep theirs)
    if product := name_of(path):
        return product
    stem = path.name if path.is_dir() and not is_zarr_store(path) else path.stem
    return (
        stem[:-4]
        if stem.lower().endswith(".ome")
        else stem.removesuffix(".companion").removesuffix(".SAFE")
    )


def is_result(path: Path) -> bool:
    """Returns whether `path` is named as a result of ours, or as one of its side files."""
    stem = stem_of(path).removesuffix(CURVE_MARK).removesuffix(UNCERTAINTY_MARK)
    return stem.endswith(RESULT_MARK)


def is_packaged(path: Path) -> bool:
    """Returns whether `path` is named as a SAFE folder or an archive, as products are."""
    return path.suffix.lower() == ".safe" or is_archive(path)


def curve_of(target: Path) -> Path:
    return target.with_name(f"{stem_of(target)}{CURVE_MARK}.png")


def uncertainty_of(target: Path) -> Path:
    """Returns the path for a result's uncertainty: in its format, or OME-TIFF beside a PNG."""
    stem = stem_of(target)
    ending = ".ome.tif" if target.suffix.lower() == ".png" else target.name[len(stem) :]
    return target.with_name(f"{stem}{UNCERTAINTY_MARK}{ending}")


def record_in(path: Path) -> Record:
    """Returns the record of one of our outputs, or {} for any other file or none."""
    try:
        return read_image(path, lazy=True).record or {}
    except (OSError, ValueError):
        return {}


def mark_of(record: Record) -> str:
    """Returns what tells a result's curves from another's."""
    return digest([record[FINGERPRINT_KEY], record["mu"]]) if FINGERPRINT_KEY in record else ""


def kept_result(
    job: Job | ProductJob, made_from: Record, target: Path, dtype: DTypeLike | None
) -> Record:
    """Returns the record at `target`. Raises FileExistsError unless this job made that file."""
    earlier = read_image(target, lazy=True)
    record = earlier.record or {}
    found = record.get(FINGERPRINT_KEY) or (made_from if _looks_made_by(job, earlier) else {})
    if not isinstance(found, dict) or found.get("input") != made_from["input"] or "holds" in record:
        problem = f"was not made from this {job.name}" if found else "cannot be traced to this run"
    elif found != made_from or (dtype is not None and np.dtype(dtype) != earlier.data.dtype):
        problem = f"was not made from {job.name} with these settings"
    else:
        return record
    raise FileExistsError(
        f"{target} exists, but {problem}. Choose another output, or pass --overwrite."
    )


def _looks_made_by(job: Job | ProductJob, earlier: Image) -> bool:
    """Judges a result from before 0.4, which has no fingerprint, by its record and pixels."""
    from skimage.measure import block_reduce

    record = earlier.record or {}
    if isinstance(job, ProductJob) or job.areas or job.guides or {"guides", AREA_KEY} & {*record}:
        return False
    if not (
        record.get("source") == job.name
        and record.get(SAME_AS_KEY) == job.entries.get(SAME_AS_KEY)
        and was_made_with(record, job.settings, job.overrides)
    ):
        return False
    letters, layout, nodata = job.calibration().axes, job.layout, earlier.calibration.nodata
    if sorted(letters) != sorted(earlier.calibration.axes):
        return False
    fine: Any = earlier.transposed(letters).data.transpose(layout.order)
    coarse: Any = job.unread_pixels().transpose(layout.order)
    zoom, rest = np.divmod(fine.shape, coarse.shape)
    if rest.any():
        return False
    # The middle of the first image, and the result's mean over each of those pixels.
    first = (0,) * len(layout.stack_shape)
    window = [slice(max(n // 2 - 128, 0), min(n // 2 + 128, n)) for n in layout.image_shape]
    factors = zoom[len(first) :].tolist()
    finer = (slice(w.start * f, w.stop * f) for w, f in zip(window, factors, strict=True))
    before = with_nan(coarse[(*first, *window)], job.settings.nodata)
    after = block_reduce(with_nan(fine[(*first, *finer)], nodata), tuple(factors), np.mean)
    known = np.isfinite(before + after)
    with np.errstate(invalid="ignore"):
        return known.sum() > 1 and np.corrcoef(before[known], after[known])[0, 1] > _ALIKE


def missing_sides(target: Path, record: Record) -> tuple[bool, bool]:
    """Returns whether the result lacks an uncertainty of its own, and whether it lacks curves."""
    has_uncertainty = record_in(uncertainty_of(target)) == record | UNCERTAINTY
    return not has_uncertainty, mark_of_curves(curve_of(target)) != mark_of(record)


def can_repeat(record: Record) -> bool:
    """Returns whether running the job again gives this result, and so its evidence."""
    return FINGERPRINT_KEY in record and record["product_version"] == __version__


def check_repeats(record: Record, kept: Record, target: Path) -> None:
    """Raises FileExistsError unless the new run, with `record`, chose what the kept result did."""
    new, old = (np.array(one["mu"], float) for one in (record, kept))
    if not (can_repeat(kept) and np.allclose(new, old, rtol=1e-3, equal_nan=True)):
        raise FileExistsError(
            f"{target} lacks a side file, and this run cannot repeat it to make one. Choose "
            "another output, or pass --overwrite."
        )


def own_sides(target: Path) -> list[Path]:
    """Returns the side files that belong to the result at `target`, if there is one."""
    record, sides = record_in(target), (uncertainty_of(target), curve_of(target))
    lacking = missing_sides(target, record) if record else (True, True)
    return [path for path, is_missing in zip(sides, lacking, strict=True) if not is_missing]
