"""Stacks files of one plane each into one image, ordered by the numbers in their names.

A number that varies becomes an axis. The word before it, such as z, t, ch or pos, picks the axis
letter, which is Q after any other word.
"""

import itertools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from napari_rwpsr.core.support.checks import micrometres_per
from napari_rwpsr.core.support.limits import describe_shape
from napari_rwpsr.io.metadata.calibration import (
    AXES_REMEDY,
    VALUE_FIELDS,
    Calibration,
    Image,
    gathered,
    name_unknown_axes,
)

_NUMBER = re.compile(r"(\d+)")
_WORDS = {
    "Z": ("z", "slice", "plane"),
    "T": ("t", "time", "frame"),
    "C": ("c", "ch", "channel", "w"),
    "R": ("s", "pos", "position", "xy"),
}


def in_natural_order(paths: Sequence[Path]) -> list[Path]:
    """Returns the paths sorted with their numbers compared by value, so 2 comes before 10."""

    def key(path: Path) -> list[str | int]:
        parts = _NUMBER.split(str(path).lower())
        return [int(part) if at % 2 else part for at, part in enumerate(parts)]

    return sorted(paths, key=key)


def read(paths: Sequence[Path], read_one: Callable[[Path], Image]) -> Image:
    import dask.array as da

    paths = in_natural_order(paths)
    images = [read_one(path) for path in paths]
    first, own = images[0], images[0].calibration
    if len(images) == 1:
        return first
    for path, image in zip(paths, images, strict=True):
        _check_alike(paths[0], first, path, image)
    letters, lengths, notes = _grid(paths, own.axes)
    data = da.stack([da.asarray(image.data) for image in images])
    files = np.array([image.calibration for image in images], object).reshape(lengths)
    blank, axes = len(letters), name_unknown_axes(letters + own.axes)
    notes.append(
        f"{len(paths)} files, from {paths[0].name} to {paths[-1].name}, were stacked along "
        f"{axes[:blank]}. {AXES_REMEDY}"
    )
    calibration = replace(own, axes=axes[blank:], **_value_fields(files, letters)).with_axes(axes)
    if "C" in letters and own.channel_axis is None:
        each = _firsts(files, letters.index("C")).flat
        joined = Calibration.joined([replace(one, origin=own.origin) for one in each])
        calibration = replace(
            calibration, channel_names=joined.channel_names, acquisition=joined.acquisition
        )
    if "R" in letters and own.pixel_size([own.axes.index(letter) for letter in "YX"]):
        places = tuple(map(_place_um, _firsts(files, letters.index("R")).flat))
        acquisition = replace(calibration.acquisition, places_um=places)
        calibration = replace(calibration, acquisition=acquisition)
    notes += first.without_notes(AXES_REMEDY).notes
    data = data.reshape(*lengths, *first.data.shape)
    return Image(data, calibration, notes=tuple(notes), files=tuple(paths))


def _firsts(files: np.ndarray, axis: int) -> np.ndarray:
    """Returns the first file at each index along one axis, in a shape that broadcasts to all."""
    return files[tuple(slice(None if at == axis else 1) for at in range(files.ndim))]


def _place_um(file: Calibration) -> tuple[float, ...]:
    axes = map(file.along, "YX")
    return tuple(origin * micrometres_per(unit or "um") for _, unit, origin in axes)


def _value_fields(files: np.ndarray, letters: str) -> dict[str, Any]:
    """Returns the stack's value scales, offsets and units, as fields of `Calibration`.

    They may differ along C, or along the only new axis. Any other difference raises ValueError.
    """
    may_differ = files.flat[0].channel_axis is None and (len(letters) == 1 or "C" in letters)
    models = _firsts(files, max(letters.find("C"), 0) if may_differ else files.ndim)
    values = attrgetter(*VALUE_FIELDS)
    if any(values(file) != values(model) for file, model in np.broadcast(files, models)):
        raise ValueError(
            "Its files differ in the scale, offset or unit of their values, so they are not one "
            "stack. Open them one by one."
        )
    return {name: gathered(name, [*models.flat]) for name in VALUE_FIELDS if may_differ}


def _check_alike(first_path: Path, first: Image, path: Path, image: Image) -> None:
    def kind(one: Image) -> str:
        own = one.calibration
        sides = " × ".join(dict.fromkeys(f"{own.along(axis)[0]:.4g}" for axis in "YX"))
        size = f" of {sides} {own.along('X')[1]}" if own.along("X")[1] else ""
        return f"{describe_shape(one.data.shape)} {one.data.dtype} pixels{size}"

    if kind(image) != kind(first):
        raise ValueError(
            f"Its files are not the planes of one stack: {first_path.name} has {kind(first)}, and "
            f"{path.name} has {kind(image)}. Open them one by one."
        )
    ours, theirs = first.calibration, image.calibration
    if (ours.geo, str(ours.nodata)) != (theirs.geo, str(theirs.nodata)):
        raise ValueError(
            f"{first_path.name} and {path.name} differ in their place on the map or their nodata "
            "value, so they are not one stack. Open them one by one."
        )


def _grid(paths: list[Path], taken: str) -> tuple[str, list[int], list[str]]:
    """Returns the new axes' letters and lengths, and notes. Irregular names give one axis, Q."""
    parts = [_NUMBER.split(path.stem) for path in paths]
    letters, lengths, notes = "", [], []
    if len({tuple(part[::2]) for part in parts}) == 1:
        for at in range(1, len(parts[0]), 2):
            numbers = sorted({int(part[at]) for part in parts})
            if len(numbers) > 1:
                letters += _letter(parts[0][at - 1], taken + letters)
                lengths.append(len(numbers))
                uneven = len({b - a for a, b in itertools.pairwise(numbers)}) > 1
                if uneven and letters[-1] in "ZTQ":
                    notes.append("The files' numbers have gaps, so planes may be missing.")
    if math.prod(lengths) != len(paths):
        if len(lengths) > 1 and "Q" not in letters:
            raise ValueError(
                f"Its names call for {describe_shape(lengths)} files along {letters}, but there "
                f"are {len(paths)}. Copy the missing ones."
            )
        letters, lengths = "Q", [len(paths)]
    return letters, lengths, notes


def _letter(before: str, taken: str) -> str:
    """Returns the axis letter that the text before a number calls for, or else Q."""
    word = re.split(r"[^a-z]+", before.lower().rstrip("_-= "))[-1]
    return next((c for c, words in _WORDS.items() if word in words and c not in taken), "Q")
