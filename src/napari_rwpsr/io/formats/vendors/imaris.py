"""Reads Imaris 5.5 files (.ims), which are HDF5, through h5py."""

from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from napari_rwpsr.core.support.checks import micrometres_per
from napari_rwpsr.io.formats import base
from napari_rwpsr.io.formats.base import Reader, Source
from napari_rwpsr.io.metadata import words
from napari_rwpsr.io.metadata.acquisition import Acquisition, Channel, colour_of
from napari_rwpsr.io.metadata.calibration import Image
from napari_rwpsr.io.metadata.words import our_unit
from napari_rwpsr.io.support.extras import require
from napari_rwpsr.io.support.lazy import Pixels, chunks_for

_AXES = "TCZYX"
_VOLUME = "DataSet/ResolutionLevel {}/TimePoint {}/Channel {}"
_LZ4_FILTER = "32004"


class _Level(base.Frames):
    number: int

    def open(self) -> Any:
        return require("h5py").File(self.source.path, "r")

    def frame(self, file: Any, index: tuple[int, ...], window: tuple[slice, ...]) -> np.ndarray:
        return file[_VOLUME.format(self.number, *index)]["Data"][window]


def _texts(file: Any, path: str) -> dict[str, str]:
    """Returns a group's attributes as strings. Imaris stores each as an array of characters."""
    attributes = file[path].attrs if path in file else {}
    return {key: _text(value) for key, value in attributes.items()}


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.dtype.kind == "S":
        value = value.tobytes()
    return value.decode(errors="replace").strip("\0") if isinstance(value, bytes) else str(value)


def read(source: Source) -> Image:
    source.check_series()
    with require("h5py").File(source.path, "r") as file:
        linked = _linked_files(file, "DataSet", source.path.parent)
        if _VOLUME.format(0, 0, 0) not in file:
            raise ValueError("It holds no image in the layout of Imaris 5.5 and later.")
        data, *levels = (_level(source, file, number) for number in range(len(file["DataSet"])))
        about = _texts(file, "DataSetInfo/Image")
        channels = [_texts(file, f"DataSetInfo/Channel {c}") for c in range(data.shape[1])]
        stamps = _texts(file, "DataSetInfo/TimeInfo")
    moments: list[datetime] = []
    with suppress(KeyError, ValueError):
        moments = [datetime.fromisoformat(stamps[f"TimePoint{t + 1}"]) for t in range(len(data))]
    times = tuple((moment - moments[0]).total_seconds() for moment in moments)
    steps, origins = _extent(about, data.shape)
    indices = [words.positive(channel.get("RefractionIndexImmersion")) for channel in channels]
    acquisition = Acquisition(
        tuple(_channel(about | channel) for channel in channels),
        na=words.positive((channels[0] | about).get("NumericalAperture")),
        immersion_index=indices[0],
        magnification=words.positive(about.get("LensPower")),
        deconvolved=about.get("IsDeconvolved", "").lower() == "true" or None,
        date=moments[0].isoformat() if moments else None,
        times_s=times,
    )
    names = [channel.get("Name", "").replace("(name not specified)", "") for channel in channels]
    steps["T"] = base.interval(times)
    # napari takes a pyramid whose levels differ in their planes, but the rest of this package
    # reads the same plane from each.
    levels = [level for level in levels if level.shape[:3] == data.shape[:3]]
    image = base.assembled(data, _AXES, steps, acquisition, names, origins, levels)
    return replace(image, files=tuple(sorted(linked)))


def _linked_files(group: Any, name: str, folder: Path) -> set[Path]:
    """Returns the files that HDF5 links at or below `name` point to, or raises if one is gone."""
    h5py, link = require("h5py"), group.get(name, getlink=True)
    if isinstance(link, h5py.ExternalLink):
        if group.get(name) is None:
            raise ValueError(
                f"Its volumes lie in other files, and {Path(link.filename).name} is missing or "
                "unreadable. Copy them all into its folder."
            )
        return {folder / group[name].file.filename}
    if not isinstance(member := group.get(name), h5py.Group):
        return set()
    return {path for child in member for path in _linked_files(member, child, folder)}


def _level(source: Source, file: Any, number: int) -> Pixels:
    """Returns one resolution level as a dask array with the axes TCZYX."""
    group = file[_VOLUME.format(number, 0, 0)]
    stored, sizes = group["Data"], _texts(group, ".")
    if _LZ4_FILTER in stored._filters:
        try:
            import hdf5plugin  # noqa: F401  (importing it installs the filter)
        except ImportError as error:
            raise ValueError("It is compressed with LZ4. Install hdf5plugin to read it.") from error
    # The arrays are padded to whole chunks.
    volume = [int(sizes.get(f"ImageSize{c}", n)) for c, n in zip("ZYX", stored.shape, strict=True)]
    times = file[f"DataSet/ResolutionLevel {number}"]  # a linked volume's parent is another file
    shape = (len(times), len(times["TimePoint 0"]), *volume)
    level = _Level(source, shape, stored.dtype, 2)
    level.number = number
    depth, *block = stored.chunks or (1, 1, 1)
    return level.lazily((1, 1, min(depth, volume[0]), *chunks_for(shape, _AXES, block)[3:]))


def _extent(
    about: dict[str, str], shape: tuple[int, ...]
) -> tuple[dict[str, float | None], dict[str, float | None]]:
    """Returns the voxel size and the first voxel's centre in µm, from the bounding box."""
    steps: dict[str, float | None] = {}
    origins: dict[str, float | None] = {}
    ratio = micrometres_per(our_unit(about.get("Unit", "um")) or "um")
    for number, letter in enumerate("XYZ"):
        low, high = (words.number(about.get(f"Ext{end}{number}")) for end in ("Min", "Max"))
        if low is not None and high is not None:
            step = ratio * (high - low) / shape[_AXES.index(letter)]
            steps[letter], origins[letter] = step, ratio * low + step / 2
    return steps, origins


def _channel(about: dict[str, str]) -> Channel:
    def numbers(key: str) -> list[float]:
        return [words.number(text) or 0 for text in about.get(key, "").split()]

    colour, window, mode = numbers("Color"), numbers("ColorRange"), about.get("MicroscopeMode")
    return Channel(
        emission_nm=words.positive(about.get("LSMEmissionWavelength")),
        excitation_nm=words.positive(about.get("LSMExcitationWavelength")),
        modality=words.modality_in(mode),
        transmitted=words.says_transmitted(mode),
        colour=colour_of(*(255 * level for level in colour)) if len(colour) == 3 else None,
        window=(window[0], window[1]) if len(window) == 2 else None,
    )


READER = Reader((".ims",), base.by_suffix(".ims"), read)
