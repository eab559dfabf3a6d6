"""The interface of a format's module: a `Reader`, a `Writer`, or both."""

import itertools
import threading
import weakref
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from napari_rwpsr.io.metadata.acquisition import Acquisition, Channel
from napari_rwpsr.io.metadata.calibration import Calibration, Image, name_unknown_axes
from napari_rwpsr.io.output.streaming import EncodingCounts, Output
from napari_rwpsr.io.support.lazy import Pixels, as_dask, check_claim
from napari_rwpsr.io.support.text import first_bytes, metadata_bytes


@dataclass(frozen=True)
class Source:
    """A reader's input: a file or folder, and the number of the image to read from it."""

    path: Path
    series: int = 0

    @cached_property
    def start(self) -> bytes:
        """The file's first 8 bytes, which hold most formats' signatures. Empty for a folder."""
        return first_bytes(self.path, 8)

    @property
    def has_map_sidecar(self) -> bool:
        """Whether a world file, an RPC file or a georeferenced .aux.xml lies beside the file."""
        path, suffix = self.path, self.path.suffix.lower()
        endings = (f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w", ".wld", ".rpb", "_rpc.txt")
        names = (path.stem + case for ending in endings for case in (ending, ending.upper()))
        if any(path.with_name(name).is_file() for name in names if name != path.name):
            return True
        notes, marks = path.with_name(path.name + ".aux.xml"), (b"<GeoTransform", b"<GCPList")
        return notes.is_file() and any(mark in metadata_bytes(notes) for mark in marks)

    def has_suffix(self, *suffixes: str) -> bool:
        return self.path.suffix.lower() in suffixes and self.path.is_file()

    def check_series(self, count: int = 1) -> None:
        if not 0 <= self.series < count:
            raise ValueError(f"It has {count} series, from 0, so none is number {self.series}.")


@dataclass(frozen=True)
class Reader:
    suffixes: tuple[str, ...]  # what a search of a folder picks up; the content picks the reader
    recognises: Callable[[Source], bool]
    read: Callable[[Source], Image]


@dataclass(frozen=True)
class Writer:
    name: str  # as --format takes it
    ending: str  # of the outputs that the command names
    suffixes: tuple[str, ...]
    check: Callable[[dict[str, int], Calibration], None]  # raises if the axes do not fit
    write: Callable[[Path, Output], EncodingCounts]
    suits: Callable[[Path, Calibration], bool] = lambda path, calibration: True
    compressed: bool = True
    holds_crs: bool = False  # whether other programs can read the CRS from it
    is_picture: bool = False  # holds uint8 and uint16 only
    on_cluster: bool = False  # whether a cluster's workers write it directly


# What the vendors' readers share: reading frames on demand, and building an `Image`.

_UNITS = {"T": "s", "Z": "um", "Y": "um", "X": "um"}
_ORDER = "TCZYXS"  # other axes go first
_PRIMARIES = {"red": "#ff0000", "green": "#00ff00", "blue": "#0000ff"}


class Frames:
    """An array in a file that is read frame by frame. Each process opens the file once.

    The first `leading` axes index the frames. A subclass supplies `open`, and `frame`, which
    returns a window of the frame at one such index.
    """

    def __init__(self, source: Source, shape: Sequence[int], dtype: np.dtype, leading: int) -> None:
        check_claim(shape, dtype)
        self.source, self.shape, self.dtype, self.leading = source, tuple(shape), dtype, leading
        self._file: Any = None
        self._lock = threading.Lock()

    def open(self) -> Any:
        raise NotImplementedError

    def frame(self, file: Any, index: tuple[int, ...], window: tuple[slice, ...]) -> np.ndarray:
        raise NotImplementedError

    def __getitem__(self, window: tuple[slice, ...]) -> np.ndarray:
        block = np.empty([part.stop - part.start for part in window], self.dtype)
        indices = itertools.product(*(range(p.start, p.stop) for p in window[: self.leading]))
        with self._lock:
            if self._file is None:
                self._file = self.open()
                weakref.finalize(self, self._file.close)
            for local, index in zip(np.ndindex(block.shape[: self.leading]), indices, strict=True):
                block[local] = self.frame(self._file, index, window[self.leading :])
        return block

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_file": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def lazily(self, chunks: Sequence[int] | None = None) -> Pixels:
        return as_dask(self, chunks or (1,) * self.leading + self.shape[self.leading :])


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
    if lengths.get("C", 1) > 1 and lengths.get("S", 1) >= len(_PRIMARIES):
        data, axes, acquisition, names = _colours_apart(data, axes, acquisition, names, grey)
    kept = [at for at, n in enumerate(data.shape) if n > 1 or axes[at] in "YX"]
    letters = name_unknown_axes("".join(axes[at] for at in kept))
    index = tuple(slice(None) if at in kept else 0 for at in range(len(axes)))
    sizes = [abs(steps.get(axes[at]) or 0) for at in kept]
    units = [_UNITS.get(axes[at]) if size else None for at, size in zip(kept, sizes, strict=True)]
    origins = origins or {}
    calibration = Calibration(
        letters,
        tuple(size if unit else 1.0 for size, unit in zip(sizes, units, strict=True)),
        tuple(units),
        tuple(origins.get(c) or 0.0 if u else 0.0 for c, u in zip(letters, units, strict=True)),
        rgb="S" in letters and data.shape[axes.index("S")] == 3,
    )
    if "Z" not in letters:
        acquisition = replace(acquisition, focus_um=origins.get("Z"))
    data = data[index]
    calibration = calibration.described(data.shape, acquisition, names)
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
        parts = {"": own.colour} if index in grey else _PRIMARIES
        picked += range(index * samples, index * samples + len(parts))
        channels += [replace(own, colour=colour) for colour in parts.values()]
        labels += [f"{name or f'Channel {index}'} {part}".strip() for part in parts]
    data, axes = into_channels(data, axes, "S")
    pick: Any = (*[slice(None)] * axes.index("C"), picked)
    return data[pick], axes, replace(acquisition, channels=tuple(channels)), labels


def interval(times: Sequence[float]) -> float | None:
    """Returns the median step between successive values, or None for fewer than two."""
    return float(np.median(np.diff(times))) if len(times) > 1 else None


def by_suffix(*suffixes: str, signature: bytes | None = None) -> Callable[[Source], bool]:
    def recognises(source: Source) -> bool:
        return source.has_suffix(*suffixes) or bool(
            signature and source.start.startswith(signature)
        )

    return recognises
