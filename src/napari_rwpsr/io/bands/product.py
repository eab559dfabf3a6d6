"""Finding the bands of a Sentinel-2 SAFE folder or zip, a Landsat folder, or a folder of bands."""

import math
import re
import shutil
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

import numpy as np

from napari_rwpsr.core import Progress, describe_bytes
from napari_rwpsr.io.bands import names
from napari_rwpsr.io.bands.alignment import MapGrid, planes_of
from napari_rwpsr.io.bands.radiometry import METADATA, scales_in
from napari_rwpsr.io.formats.table import is_image
from napari_rwpsr.io.metadata.calibration import Calibration
from napari_rwpsr.io.reading import files_in, read_image
from napari_rwpsr.io.support.atomic import is_zarr_store
from napari_rwpsr.io.support.extras import MissingExtraError
from napari_rwpsr.io.support.lazy import Pixels

_MOST_FILES = 64
_SAME_GROUND = 0.1  # of the extent, by which the corners of one product's bands may differ


@dataclass(frozen=True, eq=False)
class Band:
    name: str
    path: Path
    plane: Pixels
    calibration: Calibration  # of this band alone
    grid: MapGrid

    @property
    def pixel(self) -> float:
        return math.sqrt(math.prod(self.calibration.scale))

    @property
    def is_auxiliary(self) -> bool:
        return names.is_auxiliary(self.name)


def is_product(path: Path) -> bool:
    if path.is_file():
        return path.suffix.lower() == ".zip" and bool(_members(path))
    if not path.is_dir() or is_zarr_store(path):
        return False
    if any(path.glob("GRANULE/*/IMG_DATA")):
        return True
    try:
        return bool(_find_bands(path, {}))  # damaged metadata are for its run to report
    except (ValueError, OSError, MissingExtraError):  # each file's own run reports it
        return False


def _members(archive: Path) -> list[zipfile.ZipInfo]:
    """The bands and the metadata, if it holds any bands."""
    try:
        with zipfile.ZipFile(archive) as opened:
            listed = [(item, PurePosixPath(item.filename)) for item in opened.infolist()]
    except zipfile.BadZipFile:
        return []
    listed = [(item, at) for item, at in listed if not at.name.startswith(".")]
    bands = [
        item
        for item, at in listed
        if is_image(Path(at.name)) and names.band_in(at.stem) and "QI_DATA" not in at.parts
    ]
    return bands and bands + [item for item, at in listed if METADATA.fullmatch(at.name)]


def read_product(source: Path, scratch: Path, progress: Progress) -> list[Band]:
    """A zip is unpacked into `scratch`, since its bands are read several times."""
    folder = source
    if source.is_file():
        folder = _unpacked(source, scratch / source.stem, progress)
    bands = bands_in(folder)
    if not bands:
        raise ValueError(f"{source} does not hold the georeferenced bands of one scene.")
    return bands


def _unpacked(archive: Path, folder: Path, progress: Progress) -> Path:
    members = _members(archive)
    if (size := sum(item.file_size for item in members)) > shutil.disk_usage(folder.parent).free:
        raise OSError(f"Unpacking {archive} takes {describe_bytes(size)}. Free some disk space.")
    try:
        with zipfile.ZipFile(archive) as opened:
            for number, item in enumerate(members):
                progress(number / len(members), "Unpacking")
                opened.extract(item, folder)
    except zipfile.BadZipFile as error:
        raise ValueError(f"{archive} is damaged ({error}). Download it again.") from error
    while len(inside := list(folder.iterdir())) == 1 and inside[0].is_dir():
        if inside[0].name == "GRANULE":
            break
        folder = inside[0]
    return folder


def bands_in(folder: Path) -> list[Band]:
    """In spectral order, each at its finest. It is empty if the files are not of one scene."""
    return _find_bands(folder, scales_in(folder))


def _find_bands(folder: Path, scales: dict[str, tuple[float, float]]) -> list[Band]:
    granule = sorted(folder.glob("GRANULE/*/IMG_DATA/**/[!.]*"))
    paths = [path for path in granule if is_image(path)] or files_in(folder)
    paths = [path for path in paths if not re.search(r"_rwpsr(_curve)?\b", path.name)]
    named = [path for path in paths if names.band_in(path.stem)]
    by_name = sum(not names.is_auxiliary(path.stem) for path in named) > 1
    paths = named if by_name else paths
    if not 1 < len(paths) <= _MOST_FILES:
        return []
    finest: dict[str, Band] = {}
    for path in paths:
        found = _bands_of(path, scales)
        if not found and not names.is_auxiliary(path.stem):
            return []
        for band in found:
            rival = finest.setdefault(names.plain(band.name), band)
            if rival is not band and math.isclose(rival.pixel, band.pixel, rel_tol=0.01):
                return []  # several scenes
            finest[names.plain(band.name)] = min(rival, band, key=lambda one: one.pixel)
    bands = sorted(finest.values(), key=lambda band: names.spectral_order(band.name))
    sizes = [band.pixel for band in bands]
    if not bands or not (by_name or max(sizes) > 1.5 * min(sizes)):
        return []
    return bands if all(_same_ground(bands[0].grid, band.grid) for band in bands) else []


def _same_ground(one: MapGrid, other: MapGrid) -> bool:
    corners = one.locator(other)(np.array([(0, 0), one.shape]).T - 0.5) + 0.5
    off = np.abs(corners - np.array([(0, 0), other.shape]).T) / np.reshape(other.shape, (2, 1))
    return bool(off.max() < _SAME_GROUND)


def _bands_of(path: Path, scales: dict[str, tuple[float, float]]) -> list[Band]:
    image = read_image(path, lazy=True)
    grid, stem = MapGrid.of(image), names.band_in(path.stem) or path.stem
    if grid is None or image.record is not None:
        return []
    planes, bands = planes_of(path, image), []
    for index, plane in enumerate(planes):
        own = image.calibration.channel(index)
        name = stem
        if len(planes) > 1:
            described = "" if names.is_auxiliary(stem) else "".join(own.channel_names)
            name = described or f"{index + 1}_{stem}"
        own = replace(own, channel_names=(name,))
        if names.plain(name) in scales and not own.value_scales:
            scale, offset = scales[names.plain(name)]
            own = replace(own, value_scales=(scale,), value_offsets=(offset,))
        fills_with_zero = scales or (own.acquisition.sensor or "").startswith(
            ("Sentinel", "Landsat")
        )
        if own.nodata is None and fills_with_zero and plane.dtype.kind == "u":
            own = replace(own, nodata=None if names.is_auxiliary(name) else 0)
        bands.append(Band(name, path, plane, own, grid))
    return bands


def chosen(bands: list[Band], wanted: Sequence[str] | None) -> list[Band]:
    """Those named, in that order, or else all but the auxiliary ones."""
    if wanted is None:
        return [band for band in bands if not band.is_auxiliary]
    known = {names.plain(band.name): band for band in bands}
    for name in wanted:
        if names.plain(name) not in known:
            listed = ", ".join(band.name for band in bands)
            raise ValueError(f"It has no band {name}. Choose among {listed}.")
    return [known[name] for name in dict.fromkeys(map(names.plain, wanted))]
