"""What a result was made from, as digests of its input and its job, and whether it may be kept.

The input is known by its pixels and their place, not by its file, so a layer has the same digest
as the file that it came from. Of a large input only scattered windows are read.
"""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.pixels import with_nan
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.windows import central, finer
from napari_rwpsr.io.bands.area import AREA_KEY
from napari_rwpsr.io.metadata.calibration import Calibration, Image, Record
from napari_rwpsr.io.reading import loaded, read_image
from napari_rwpsr.io.stored import recipe
from napari_rwpsr.io.stored.record import was_made_with
from napari_rwpsr.io.stored.reference import SAME_AS_KEY
from napari_rwpsr.io.stored.values import digest
from napari_rwpsr.job.job import Job
from napari_rwpsr.job.products import ProductJob, jobs_of

FINGERPRINT_KEY = "fingerprint"
# All the images of a job share these. More would catch a smaller edit, and slow each resume.
_WHOLE_PIXELS, _WINDOWS, _SIDE = 2**25, 24, 256
_ALIKE = 0.5  # the least correlation of a result with its input; two specimens have about none
_STRIDES = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41])  # spread evenly on each axis


def fingerprint(job: Job | ProductJob, progress: Progress) -> Record:
    """Returns the digests "input" and "job". Equal ones mean that a run gives the same result."""
    if isinstance(job, Job):
        images = [Image(job.unread_pixels(), job.calibration(fine=False))]
        if (frames := job.unread_frames()) is not None:
            letters = job.frames_letter + job.image.calibration.axes
            images.append(Image(frames, Calibration(letters)))
        images += [guide.image for guide in job.guides]
        more = [job.entries.get(key) for key in (SAME_AS_KEY, AREA_KEY)]
    else:
        used = dict.fromkeys((*job.wanted, *job.finest))
        images = [Image(b.plane[job.window_on(b.grid)], b.calibration) for b in used]
        more = [[band.name for band in job.wanted], job.choices.area and job.choices.area.entry]
    masks = dict.fromkeys(one.cloud_mask for one in jobs_of(job) if one.cloud_mask)
    images += [mask.image() for mask in masks]
    content = [_described(image, len(images), job.name, progress) for image in images]
    return {"input": digest(content), "job": digest([*map(_asked, jobs_of(job)), *more])}


def _asked(job: Job) -> Record:
    """Returns the settings that are not at their defaults, so that a new setting changes none."""
    settings, defaults = job.settings, recipe.to_dict(Settings())
    stored = recipe.to_dict(recipe.portable(settings, job.overrides)) | {"factor": settings.factors}
    changed = {name: value for name, value in stored.items() if value != defaults.get(name)}
    return changed | {"kind": [settings.alpha, settings.colours, settings.zero, job.open_factor]}


def _described(image: Image, among: int, name: str, progress: Progress) -> list[Any]:
    """Returns an image's shape, place and digest of pixels, whatever the order of its axes."""
    own = image.calibration
    lengths = dict(zip(own.axes, map(int, image.data.shape), strict=True))
    letters = sorted(letter for letter in own.axes if lengths[letter] > 1 or letter in "YX")
    rest = [letter for letter in own.axes if letter not in letters]
    data = image.transposed("".join(rest + letters)).data[(0,) * len(rest)]
    if data.size * among > _WHOLE_PIXELS:
        windows = _scattered(data.shape, letters, max(_WINDOWS // among, 2))
        data = np.stack([data[window] for window in windows])
    values = with_nan(loaded(data, name, progress))
    pixels = hashlib.sha256(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)
    steps = [own.along(letter)[::2] for letter in letters if letter in "TZYX"]
    numbers = [*np.ravel(steps), *own.value_scales, *own.value_offsets, own.nodata or 0]
    place = [f"{number + 0:.9g}" for number in numbers], own.geo and own.geo.crs
    return [[(letter, lengths[letter]) for letter in letters], place, pixels.hexdigest()]


def _scattered(shape: Sequence[int], letters: Sequence[str], count: int) -> list[tuple[slice, ...]]:
    sides = [min(n, _SIDE) if c in "YX" else 1 for c, n in zip(letters, shape, strict=True)]
    shares = (0.5 + np.outer(range(count), _STRIDES[: len(shape)])) % 1
    starts = (shares * (np.subtract(shape, sides) + 1)).astype(int)
    return [tuple(map(slice, start.tolist(), (start + sides).tolist())) for start in starts]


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
    window, factors = central(layout.image_shape, 256), tuple(zoom[len(first) :].tolist())
    before = with_nan(coarse[(*first, *window)], job.settings.nodata)
    fine = with_nan(fine[(*first, *finer(window, factors))], nodata)
    after = block_reduce(fine, factors, np.mean)
    known = np.isfinite(before + after)
    with np.errstate(invalid="ignore"):
        return known.sum() > 1 and np.corrcoef(before[known], after[known])[0, 1] > _ALIKE
