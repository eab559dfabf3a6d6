"""The frames that a job fuses: along an axis of one image, or in separate files and products."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

import numpy as np

from napari_rwpsr.core.support.checks import about
from napari_rwpsr.io.bands import band as names
from napari_rwpsr.io.bands.alignment import MapGrid
from napari_rwpsr.io.bands.band import bands_in, listed
from napari_rwpsr.io.bands.enlarged import COARSER
from napari_rwpsr.io.bands.guides import CloudMask
from napari_rwpsr.io.bands.product import Product, chosen
from napari_rwpsr.io.formats import stack
from napari_rwpsr.io.metadata.calibration import AXES_REMEDY, VALUE_FIELDS, Calibration, Image
from napari_rwpsr.io.support.lazy import Pixels
from napari_rwpsr.job.choices import Choices

_SAME_PIXEL = 0.05  # the relative difference in pixel size up to which dates share one blur


def frames_letter(image: Image, volume: bool | None) -> str:
    """Returns the letter of the time axis, or else of an unnamed one that is no depth, or ""."""
    lengths = dict(zip(image.calibration.axes, image.data.shape, strict=True))
    letters = "T" if volume and "Z" not in lengths else "TQ"
    return next((letter for letter in letters if lengths.get(letter, 1) > 1), "")


def first_frame(image: Image, volume: bool | None) -> tuple[Image, Pixels, str]:
    """Returns the first frame, all the frames along a first axis, and that axis's letter."""
    own = image.calibration
    if not (letter := frames_letter(image, volume)):
        problem = (
            f"To fuse, give several frames or dates. This is one image with the axes {own.axes}: "
            "name its axes (--axes TYX) if the file mislabels them."
        )
        raise about("fuse", ValueError(problem))
    frames = image.transposed(letter + own.axes.replace(letter, "")).data
    one = own.with_axes(own.axes.replace(letter, ""))
    if own.channel_axis is None:  # a stack of dates may have a scale for each
        if len(set(own.value_scales)) > 1 or len(set(own.value_offsets)) > 1:
            raise ValueError(
                "Its frames differ in their values' scale. Give them as separate files."
            )
        one = replace(one, **{name: getattr(own, name)[:1] for name in VALUE_FIELDS})
    return replace(image, data=frames[0], calibration=one, levels=()), frames, letter


def as_date(product: Product, choices: Choices) -> Image:
    """Returns a product's chosen bands, or else its finest, with NaN under its clouds."""
    wanted = chosen(product.bands, choices.bands)
    first = min(wanted, key=lambda band: band.pixel)
    bands = [band for band in wanted if band.pixel < COARSER * first.pixel]
    notes = product.notes
    if coarser := [band for band in wanted if band not in bands]:
        advice = f"Only bands of one resolution are fused together, so not {listed(coarser)}."
        if choices.bands:
            raise ValueError(f"{advice} Fuse each resolution in a run of its own.")
        notes = (*notes, f"{advice} Choose those with --bands in another run.")
    grid, mask = first.grid, product.cloud_mask if choices.cloud_mask else None
    data = np.stack([band.on(grid) for band in bands])
    calibration = Calibration.joined([band.calibration.placed(grid.geo) for band in bands])
    files = (*(band.path for band in product.bands), *([mask.path] if mask else ()))
    data = data * mask.clear_sky(grid) if mask else data
    return Image(data, calibration, notes=notes, files=files)


def stacked(dates: Mapping[Path, Image], choices: Choices) -> Image:
    """Returns separate images as the frames of one. On a map, all lie on the first one's grid."""
    if isinstance(choices.cloud_mask, CloudMask):
        raise ValueError("One --cloud-mask cannot serve many dates. Mark their clouds as nodata.")
    (path, first), *others = dates.items()
    grid, own = MapGrid.of(first), first.calibration
    files = tuple(file for image in dates.values() for file in image.files)
    if not others:
        return first
    if grid is None:
        image = stack.read(list(dates), dates.__getitem__).without_notes(AXES_REMEDY)
        return replace(image, files=files)
    wanted = _bands_of(path, first)
    data = np.stack([_placed(*date, grid, wanted, own) for date in dates.items()])
    planes = [replace(own.channel(at), alpha=False) for at in range(len(wanted))]
    one = planes[0] if own.channel_axis is None else Calibration.joined(planes)
    data = data[:, 0] if own.channel_axis is None else data
    return Image(data, one.with_axes(f"T{one.axes}"), notes=first.notes, files=files)


def _bands_of(path: Path, image: Image) -> list[str]:
    """Returns each band's standard name, or "" where neither it nor its file has one."""
    return [names.plain(names.band_in(band.name) or "") for band in bands_in(image, path)]


def _placed(
    path: Path, date: Image, grid: MapGrid, wanted: Sequence[str], like: Calibration
) -> Pixels:
    """Returns a date's bands (band, row, column) on the grid, in the stored units of `like`."""
    own = MapGrid.of(date)
    if own is None or not grid.overlaps(own):
        raise ValueError(f"{path} does not lie on the first date's ground. Leave it out.")
    pairs = zip_longest(_bands_of(path, date), wanted)
    if any(None in pair or len(set(pair) - {""}) > 1 for pair in pairs):
        raise ValueError(
            f"{path} does not hold the first date's bands. Give the files of one band, or each "
            "date's bands as a folder of its own."
        )
    middle, locate = np.reshape(grid.shape, (2, 1)) / 2, grid.locator(own)
    steps = locate(middle + np.eye(2)) - locate(middle)
    if abs(np.hypot(*steps) - 1).max() > _SAME_PIXEL:
        raise ValueError(f"{path} has other pixels than the first date. Leave it out.")
    # Interpolation would blend the aliases away. Fusing finds what is left of the offset.
    is_parallel = bool(abs(steps - np.eye(2)).max() * max(grid.shape) < 0.01)
    planes = []
    for at, band in enumerate(bands_in(date, path)):
        (scale, offset), (unit, zero) = map(_scaling, (band.calibration, like.channel(at)))
        planes.append(band.on(grid, nearest=is_parallel) * (scale / unit) + (offset - zero) / unit)
    return np.stack(planes)


def _scaling(band: Calibration) -> tuple[float, float]:
    return (*band.value_scales, 1.0)[0], (*band.value_offsets, 0.0)[0]
