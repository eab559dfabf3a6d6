"""What a result was made from: short digests of its input's content, and of its job.

The input is known by its pixels and their place, not by its file, so a layer has the same digest
as the file that it came from. Of a large input only scattered windows are read.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.pixels import with_nan
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.io.bands.area import AREA_KEY
from napari_rwpsr.io.metadata.calibration import Calibration, Image, Record
from napari_rwpsr.io.reading import loaded
from napari_rwpsr.io.stored import recipe
from napari_rwpsr.io.stored.reference import SAME_AS_KEY
from napari_rwpsr.io.stored.values import digest
from napari_rwpsr.job.job import Job
from napari_rwpsr.job.products import ProductJob

FINGERPRINT_KEY = "fingerprint"
# All the images of a job share these. More would catch a smaller edit, and slow each resume.
_WHOLE_PIXELS, _WINDOWS, _SIDE = 2**25, 24, 256
_STRIDES = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41])  # spread evenly on each axis


def fingerprint(job: Job | ProductJob, progress: Progress) -> Record:
    """Returns the digests "input" and "job". Equal ones mean that a run gives the same result."""
    if isinstance(job, Job):
        images = [Image(job.unread_pixels(), job.calibration(fine=False))]
        if (frames := job.unread_frames()) is not None:
            letters = job.frames_letter + job.image.calibration.axes
            images.append(Image(frames, Calibration(letters)))
        images += [guide.image for guide in job.guides]
        jobs, more = [job], [job.entries.get(key) for key in (SAME_AS_KEY, AREA_KEY)]
    else:
        used = dict.fromkeys((*job.wanted, *job.finest))
        images = [Image(b.plane[job.window_on(b.grid)], b.calibration) for b in used]
        jobs, area = [step.job for step in job.steps], job.choices.area
        more = [[band.name for band in job.wanted], area and area.entry]
    masks = dict.fromkeys(one.cloud_mask for one in jobs if one.cloud_mask)
    images += [mask.image() for mask in masks]
    content = [_described(image, len(images), job.name, progress) for image in images]
    return {"input": digest(content), "job": digest([*map(_asked, jobs), *more])}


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
