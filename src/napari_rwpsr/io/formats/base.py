"""What the formats' readers share: their input, and the building of an `Image`."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from napari_rwpsr.io.metadata.acquisition import PRIMARIES, Acquisition, Channel
from napari_rwpsr.io.metadata.calibration import (
    Calibration,
    Header,
    Image,
    guess_axes,
    name_unknown_axes,
    note_on_axes,
)
from napari_rwpsr.io.support.lazy import Pixels
from napari_rwpsr.io.support.text import decoded, first_bytes, metadata_bytes

_ORDER = "TCZYXS"  # other axes go first
_PLACED = re.compile("<GeoTransform|<GCPList")


@dataclass(frozen=True)
class Source:
    """A reader's input: a file or folder, and the number of the image to read from it."""

    path: Path
    series: int = 0
    at_once: bool = False  # whether a small image may come as a NumPy array, with no need of dask

    @cached_property
    def start(self) -> bytes:
        """The file's first 8 bytes, which hold most formats' signatures. Empty for a folder."""
        return first_bytes(self.path, 8)

    def beside(self, *endings: str) -> list[Path]:
        """Returns the other files that have this one's stem and one of these endings."""
        cases = (case for ending in endings for case in (ending, ending.upper()))
        paths = (self.path.with_name(self.path.stem + case) for case in cases)
        return [path for path in paths if path != self.path and path.is_file()]

    @cached_property
    def map_sidecars(self) -> list[Path]:
        """The world files, RPC files and georeferenced .aux.xml that lie beside the file."""
        suffix = self.path.suffix.lower()
        found = self.beside(f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w", ".wld", ".rpb", "_rpc.txt")
        notes = self.beside(f"{self.path.suffix}.aux.xml")
        return found + [one for one in notes if _PLACED.search(decoded(metadata_bytes(one)))]

    def has_suffix(self, *suffixes: str) -> bool:
        return self.path.suffix.lower() in suffixes and self.path.is_file()

    def check_series(self, count: int = 1) -> None:
        if not 0 <= self.series < count:
            raise ValueError(f"It has {count} series, from 0, so none is number {self.series}.")


def bare(shape: Sequence[int], lazily: Callable[[str], Pixels]) -> Image:
    """Returns an array that has no metadata. `lazily(axes)` gives its pixels."""
    axes = guess_axes(shape)
    notes = note_on_axes(axes, shape) if len(shape) > 2 else ()
    return Image(lazily(axes), Calibration(axes), notes=notes)


def assembled(
    data: Pixels,
    axes: str,
    steps: Mapping[str, float | None],
    acquisition: Acquisition,
    names: Sequence[str] = (),
    origins: Mapping[str, float | None] | None = None,
    levels: Sequence[Pixels] = (),
    grey: Collection[int] = (),
) -> Image:
    """Returns an `Image` in the order TCZYXS, without axes of length 1 other than Y and X.

    `steps` and `origins` are by axis letter, in µm and seconds. `grey` holds the indices of the
    monochrome channels in a file whose other channels are RGB.
    """
    lengths = dict(zip(axes, data.shape, strict=True))
    if lengths.get("C", 1) > 1 and lengths.get("S", 1) >= len(PRIMARIES):
        data, axes, acquisition, names = _colours_apart(data, axes, acquisition, names, grey)
    stays = [n > 1 or letter in "YX" for letter, n in zip(axes, data.shape, strict=True)]
    kept, index = "".join(compress(axes, stays)), tuple(slice(None) if s else 0 for s in stays)
    letters, data, origins = name_unknown_axes(kept), data[index], origins or {}
    focus_um = None if "Z" in letters else origins.get("Z")
    header = Header(replace(acquisition, focus_um=focus_um), names)
    for letter in set(kept) & set("TZYX"):
        header.add_step(letter, steps.get(letter), "s" if letter == "T" else "um")
    header.origins = {letter: origins.get(letter) or 0.0 for letter in header.steps}
    rgb = "S" in letters and lengths["S"] == len(PRIMARIES)
    calibration = header.calibration(letters, data.shape, rgb=rgb)
    image = Image(data, calibration, tuple(level[index] for level in levels))
    return image.transposed("".join(sorted(letters, key=_ORDER.find)))


def into_channels(data: Pixels, axes: str, letter: str) -> tuple[Pixels, str]:
    """Merges the axis `letter` into C, varying fastest, and returns the data and their axes."""
    if "C" not in axes:
        return data, axes.replace(letter, "C")
    order = axes.replace(letter, "").replace("C", "C" + letter)
    data, at = data.transpose([axes.index(c) for c in order]), order.index("C")
    return data.reshape(*data.shape[:at], -1, *data.shape[at + 2 :]), order.replace(letter, "")


def _colours_apart(
    data: Pixels, axes: str, acquisition: Acquisition, names: Sequence[str], grey: Collection[int]
) -> tuple[Pixels, str, Acquisition, list[str]]:
    """Splits each RGB channel into three, because an image has only one axis of channels."""
    count, samples = (data.shape[axes.index(letter)] for letter in "CS")
    picked: list[int] = []
    channels: list[Channel] = []
    labels: list[str] = []
    for index in range(count):
        own, name = acquisition.of_channel(index), dict(enumerate(names)).get(index, "")
        parts = {"": own.colour} if index in grey else PRIMARIES
        picked += range(index * samples, index * samples + len(parts))
        channels += [replace(own, colour=colour) for colour in parts.values()]
        labels += [f"{name or f'Channel {index}'} {part}".strip() for part in parts]
    data, axes = into_channels(data, axes, "S")
    pick: Any = (*[slice(None)] * axes.index("C"), picked)
    return data[pick], axes, replace(acquisition, channels=tuple(channels)), labels


def interval(times: Sequence[float]) -> float | None:
    """Returns the median step between successive values, or None for fewer than two."""
    return float(np.median(np.diff(times))) if len(times) > 1 else None
