"""Finding the bands of a satellite product, from its folder, archive, metadata or STAC item.

Sentinel-2's SAFE layout and Landsat's file names are known. Any other folder is a product if it
holds georeferenced rasters of one scene that are named as bands or differ in resolution.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

import numpy as np

from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.io.bands import archives, enlarged, names, radiometry, stac
from napari_rwpsr.io.bands.alignment import MapGrid
from napari_rwpsr.io.bands.band import Band, BandMetadata, as_stated, bands_of, listed
from napari_rwpsr.io.bands.clouds import CLASSES_FILE, CloudMask, own_mask
from napari_rwpsr.io.bands.radiometry import Radiometry
from napari_rwpsr.io.formats.table import is_image
from napari_rwpsr.io.reading import files_in, read_image
from napari_rwpsr.io.support.atomic import is_zarr_store
from napari_rwpsr.io.support.extras import MissingExtraError

_MOST_FILES = 64
_SAME_GROUND = (
    0.1  # share of the extent by which bands' corners may differ; more would join two tiles
)
_FAR_BELOW = -0.01  # a reflectance; the correction for the air can take water to about this
_FALSE_OFFSET = (
    "The stated offset would make much of {} negative, so it was applied already. It is left out "
    "for all bands."
)
_TOP_OF_SAFE = {"mtd_tl.xml": 2, "manifest.safe": 0}  # folders between each and the SAFE's top


@dataclass(frozen=True, eq=False)
class Product:
    """The bands of one scene, unread, with the product's own cloud mask and notes for the user."""

    bands: list[Band]  # each from the file that is nearest to its native resolution
    cloud_mask: CloudMask | None = None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        """Sorts the bands by their numbers, or by wavelength where they are named by colour."""
        self.bands.sort(key=lambda band: names.spectral_order(band.name))
        spectral = [band for band in self.bands if not band.is_auxiliary]
        if all(band.wavelength_um and not names.is_numbered(band.name) for band in spectral):
            self.bands[: len(spectral)] = sorted(spectral, key=lambda band: band.wavelength_um or 0)


def is_handle(path: Path) -> bool:
    """Returns whether `path` is a metadata file or STAC item that stands for a product."""
    named = radiometry.METADATA.fullmatch(path.name) or path.name.lower() in _TOP_OF_SAFE
    return path.is_file() and (bool(named) or stac.is_item(path))


def is_product(path: Path) -> bool:
    """Returns whether `path` is a product. A damaged one counts, so that reading it says why."""
    if archives.is_archive(path):
        try:
            return archives.holds_any(path, _is_band)
        except ValueError:
            return True
    if not path.is_dir() or is_zarr_store(path):
        return is_handle(path)
    if any(path.glob("GRANULE/*/IMG_DATA")):
        return True
    try:
        return bool(_find_bands(path))
    except (ValueError, OSError, MissingExtraError):  # each file's own run reports it
        return False


def is_mixed_stack(path: Path) -> bool:
    """Returns whether one raster mixes bands of several native resolutions. Reads some pixels."""
    if not (path.is_file() and path.suffix.lower() in (".tif", ".tiff", ".vrt", ".img")):
        return False
    try:
        bands = [band for band in bands_of(path) if not band.is_auxiliary]
        if not 1 < len(bands) <= _MOST_FILES:
            return False
        sizes = [enlarged.enlargement_of(band).size for band in bands]
    except (ValueError, OSError, MissingExtraError):  # its own run reports it
        return False
    return max(sizes) >= enlarged.COARSER * min(sizes)


def name_of(path: Path) -> str | None:
    """Returns the name of the product that an archive or metadata file stands for, or None."""
    if archives.is_archive(path):
        return re.sub(r"(\.SAFE)?\.(zip|tar|tar\.gz|tgz)$", "", path.name, flags=re.IGNORECASE)
    if not is_handle(path) or stac.is_item(path):
        return None
    return _scene_of(path).rstrip("_") or _folder_of(path).absolute().name.removesuffix(".SAFE")


def read_product(source: Path, scratch: Path, progress: Progress) -> Product:
    """Returns the product. What is packed goes into `scratch`, as bands are read repeatedly."""
    folder, metadata, notes = source, None, []
    if archives.is_archive(source):
        folder = _unpacked(source, scratch / archives.short_name(source.name), progress)
    elif source.is_file():
        folder = _folder_of(source)
        metadata = source if radiometry.METADATA.fullmatch(source.name) else None
    if stac.is_item(source):
        item = stac.read_item(source)
        bands = _one_scene({path: bands_of(path, told) for path, told in item.assets.items()})
        metadata = item.metadata
        if item.absent:
            notes.append(f"Left out, as not on this machine: {', '.join(item.absent)}.")
    elif source.is_file() and is_image(source):
        bands = bands_of(source)
    else:
        bands = _find_bands(folder, _scene_of(source))
    if not bands:
        raise ValueError(
            f"{source} does not lead to the georeferenced bands of one scene. Keep each scene's "
            "band files and metadata together, in a folder of their own."
        )
    if metadata is None and (metadata := radiometry.metadata_in(folder, bands[0].path.name)):
        # An item or a stack may lie among other downloads, whose metadata are not its own.
        is_loose = source.is_file() and (is_image(source) or stac.is_item(source))
        scene = _scene_of(metadata)
        metadata = None if is_loose and not (scene and scene in bands[0].path.name) else metadata
    bands = _described(bands, Radiometry.read(metadata) if metadata else Radiometry())
    if belying := [band for band in bands if _belies_offset(band)]:
        bands = list(map(_without_offset, bands))
        notes.append(_FALSE_OFFSET.format(listed(belying)))
    bands, masked = _with_gaps_masked(bands, scratch)
    if masked:
        notes.append(
            f"{listed(masked)}: Pixels that the gap mask marks as not measured are missing."
        )
    return Product(bands, own_mask(bands, folder), tuple(notes))


def _folder_of(handle: Path) -> Path:
    above = _TOP_OF_SAFE.get(handle.name.lower(), 0)
    return handle.absolute().parents[min(above, len(handle.absolute().parents) - 1)]


def _scene_of(path: Path) -> str:
    """Returns the prefix that a Landsat MTL shares with its scene's files, or "" for others."""
    found = radiometry.METADATA.fullmatch(path.name)
    return (found["scene"] or "") if found else ""


def _is_band(member: PurePosixPath) -> bool:
    visible = not member.name.startswith(".") and "QI_DATA" not in member.parts
    return visible and is_image(Path(member.name)) and names.band_in(member.stem) is not None


def _is_needed(member: PurePosixPath) -> bool:
    is_metadata = radiometry.METADATA.fullmatch(member.name) is not None
    is_gap_mask = "_GM_B" in member.name and member.suffix == ".gz"
    return _is_band(member) or is_metadata or is_gap_mask or member.name == CLASSES_FILE


def _unpacked(archive: Path, folder: Path, progress: Progress) -> Path:
    """Returns the folder of the bands, or the top of a SAFE."""
    archives.unpack(archive, folder, _is_needed, progress)
    while len(inside := list(folder.iterdir())) == 1 and inside[0].is_dir():
        if inside[0].name == "GRANULE":
            break
        folder = inside[0]
    return folder


def _find_bands(folder: Path, scene: str = "") -> list[Band]:
    """Returns the bands in files whose names contain `scene`, or [] if they are not one scene."""
    granule = sorted(folder.glob("GRANULE/*/IMG_DATA/**/[!.]*"))
    paths = [path for path in granule if is_image(path)] or files_in(folder)
    paths = [path for path in paths if scene in path.name]
    paths = [path for path in paths if not re.search(r"_rwpsr(_curve|_uncertainty)?\b", path.name)]
    named = [path for path in paths if names.band_in(path.stem)]
    by_name = sum(not names.is_auxiliary(path.stem) for path in named) > 1
    paths = named if by_name else paths
    if not 1 < len(paths) <= _MOST_FILES:
        return []
    found = {}
    for path in paths:
        found[path] = bands_of(path)
        if not found[path] and not names.is_auxiliary(path.stem):
            return []
    bands = _one_scene(found)
    sizes = [band.pixel for band in bands]
    return bands if bands and (by_name or max(sizes) > 1.5 * min(sizes)) else []


def _one_scene(files: dict[Path, list[Band]]) -> list[Band]:
    """Returns each band once, or [] if the files are of several scenes."""
    copies: dict[str, list[Band]] = {}
    for band in (band for found in files.values() for band in found):
        others = copies.setdefault(names.plain(band.name), [])
        if any(math.isclose(other.pixel, band.pixel, rel_tol=0.01) for other in others):
            return []
        others.append(band)
    bands = [min(found, key=_distance_from_native) for found in copies.values()]
    bands.sort(key=lambda band: names.spectral_order(band.name))
    return bands if all(same_ground(bands[0].grid, band.grid) for band in bands) else []


def _distance_from_native(band: Band) -> float:
    """Returns a key that ranks Sentinel-2's resampled copies of a band behind the native one."""
    known, metres = band.designation, band.grid.metres
    if known is None or metres is None:
        return band.pixel
    return abs(math.log(math.sqrt(math.prod(metres)) / known.metres))


def same_ground(one: MapGrid, other: MapGrid) -> bool:
    corners = one.locator(other)(np.array([(0, 0), one.shape]).T - 0.5) + 0.5
    off = np.abs(corners - np.array([(0, 0), other.shape]).T) / np.reshape(other.shape, (2, 1))
    return bool(off.max() < _SAME_GROUND)


def _described(bands: list[Band], told: Radiometry) -> list[Band]:
    """Returns the bands with the metadata's wavelengths and date, and any scale that they lack."""
    scales = told.scales
    described = []
    for band in bands:
        own, key = band.calibration, names.plain(names.band_in(band.name) or band.name)
        if key not in scales and not band.is_auxiliary:  # named by its colour
            key = own.acquisition.of_channel(0).band or key
        is_counts = band.plane.dtype.kind == "u" and not band.is_auxiliary
        fills_with_zero = scales or (own.acquisition.sensor or "").startswith(
            ("Sentinel", "Landsat")
        )
        stated = BandMetadata(
            scaling=None if own.value_scales else told.scale_of(key, band.path),
            nodata=0 if own.nodata is None and is_counts and fills_with_zero else None,
            wavelength_um=told.wavelengths_um.get(key),
            date=told.date,
        )
        described.append(as_stated(band, stated))
    return described


def _belies_offset(band: Band) -> bool:
    """Whether a copy of a Sentinel-2 band lies far below its zero. ESA's own files never do."""
    own = band.calibration
    if own.acquisition.sensor != "Sentinel-2" or band.path.suffix.lower() == ".jp2":
        return False
    if band.is_auxiliary or not any(own.value_offsets):
        return False
    stored = np.concatenate([window[np.isfinite(window)] for _, window in band.windows()])
    below = stored * own.value_scales[0] + own.value_offsets[0] < _FAR_BELOW
    return below.sum() > below.size / 4


def _without_offset(band: Band) -> Band:
    scales = () if band.is_auxiliary else band.calibration.value_scales
    return as_stated(band, BandMetadata(scaling=(scales[0], 0.0))) if scales else band


def _with_gaps_masked(bands: list[Band], scratch: Path) -> tuple[list[Band], list[Band]]:
    """Returns all the bands, with gaps marked as missing, and those that had a gap mask.

    Landsat 7's products interpolate into the gaps between its scans, and the masks are 0 there.
    """
    masked = {}
    for band in bands:
        name = re.sub(r"_(B\d(_VCID_\d)?\.\w+)$", r"_GM_\1", band.path.name)
        folders = band.path.parent, band.path.parent / "gap_mask"  # Collection 1 has the second
        places = (folder / f"{name}{ending}" for folder in folders for ending in ("", ".gz"))
        path = next(filter(Path.is_file, places), None)
        if band.is_auxiliary or name == band.path.name or path is None:
            continue
        if path.suffix == ".gz":
            path = archives.gunzipped(path, scratch, 2 * band.plane.size + 2**20)
        mask, nodata = read_image(path, lazy=True).data, band.calibration.nodata
        if mask.shape != band.grid.shape:
            raise ValueError(f"The gap mask {path} is not of its band's size. Remove it.")
        missing = np.float32(np.nan) if nodata is None else band.plane.dtype.type(nodata)
        masked[band] = replace(band, plane=np.where(mask == 0, missing, band.plane))
    return [masked.get(band, band) for band in bands], list(masked)


def chosen(bands: list[Band], wanted: Sequence[str] | None) -> list[Band]:
    """Returns the bands named in `wanted`, in that order, or else all but the auxiliary ones."""
    if wanted is None:
        return [band for band in bands if not band.is_auxiliary]
    known = {names.plain(band.name): band for band in bands}
    for name in wanted:
        if names.plain(name) not in known:
            raise ValueError(f"It has no band {name}. Choose among {listed(bands)}.")
    return [known[name] for name in dict.fromkeys(map(names.plain, wanted))]
