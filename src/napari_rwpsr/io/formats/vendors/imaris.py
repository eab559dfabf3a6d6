"""Reads Imaris 5.5 files (.ims), which are HDF5, through h5py."""

from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.io.formats.base import Source, assembled, interval
from napari_rwpsr.io.metadata import words
from napari_rwpsr.io.metadata.acquisition import Channel, colour_of, objective_of, window_of
from napari_rwpsr.io.metadata.calibration import Image
from napari_rwpsr.io.support.extras import require
from napari_rwpsr.io.support.lazy import Frames, Pixels, chunks_for
from napari_rwpsr.io.support.text import decoded

_AXES = "TCZYX"
_VOLUME = "DataSet/ResolutionLevel {}/TimePoint {}/Channel {}"
_LZ4_FILTER = "32004"


def _volume(level: int, file: Any, index: tuple[int, ...], window: Window) -> np.ndarray:
    return file[_VOLUME.format(level, *index)]["Data"][window]


def _texts(file: Any, path: str) -> dict[str, str]:
    """Returns a group's attributes as strings. Imaris stores each as an array of characters."""
    attributes = file[path].attrs if path in file else {}
    return {key: _text(value) for key, value in attributes.items()}


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.dtype.kind == "S":
        value = value.tobytes()
    return decoded(value).strip("\0") if isinstance(value, bytes) else str(value)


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
    sizes, origins = _extent(about, data.shape)
    steps = {**sizes, "T": interval(times)}
    keys = ("NumericalAperture", "RefractionIndexImmersion", "LensPower")
    acquisition = replace(
        objective_of(None, *map((channels[0] | about).get, keys)),
        channels=tuple(_channel(about | channel) for channel in channels),
        deconvolved=about.get("IsDeconvolved", "").lower() == "true" or None,
        date=moments[0].isoformat() if moments else None,
        times_s=times,
    )
    names = [channel.get("Name", "").replace("(name not specified)", "") for channel in channels]
    # napari takes a pyramid whose levels differ in their planes, but the rest of this package
    # reads the same plane from each.
    levels = [level for level in levels if level.shape[:3] == data.shape[:3]]
    image = assembled(data, _AXES, steps, acquisition, names, origins, levels)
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
    stack = (len(times), len(times["TimePoint 0"]))
    opened = partial(require("h5py").File, source.path, "r")
    level = Frames(opened, partial(_volume, number), stack, volume, stored.dtype)
    depth, *block = stored.chunks or (1, 1, 1)
    return level.lazily((1, 1, min(depth, volume[0]), *chunks_for(volume, "ZYX", block)[1:]))


def _extent(about: dict[str, str], shape: tuple[int, ...]) -> tuple[dict[str, float], ...]:
    """Returns the voxel size and the first voxel's centre in µm, from the bounding box."""
    steps, origins, ratio = {}, {}, words.converted(1, about.get("Unit"), "um") or 1
    for number, letter in enumerate("XYZ"):
        low, high = (words.number(about.get(f"Ext{end}{number}")) for end in ("Min", "Max"))
        if low is not None and high is not None:
            step = ratio * (high - low) / shape[_AXES.index(letter)]
            steps[letter], origins[letter] = step, ratio * low + step / 2
    return steps, origins


def _channel(about: dict[str, str]) -> Channel:
    colour = [255 * (words.number(level) or 0) for level in about.get("Color", "").split()]
    mode = about.get("MicroscopeMode")
    return Channel(
        emission_nm=words.positive(about.get("LSMEmissionWavelength")),
        excitation_nm=words.positive(about.get("LSMExcitationWavelength")),
        modality=words.modality_in(mode),
        transmitted=words.says_transmitted(mode),
        colour=colour_of(*colour) if len(colour) == 3 else None,
        window=window_of(about.get("ColorRange", "").split()),
    )
