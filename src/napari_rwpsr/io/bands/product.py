"""Finding the bands of a satellite product, from its folder, archive, metadata or STAC item.

Sentinel-2's SAFE layout and Landsat's file names are known. Any other folder is a product if it
holds georeferenced rasters of one scene that are named as bands or differ in resolution.
"""

import gzip
import math
import re
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from lzma import LZMAError
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import numpy as np

from napari_rwpsr.core.support.limits import describe_bytes
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.io.bands import band as names
from napari_rwpsr.io.bands import enlarged, radiometry, stac
from napari_rwpsr.io.bands.alignment import MapGrid
from napari_rwpsr.io.bands.band import Band, BandMetadata, as_stated, bands_of, listed
from napari_rwpsr.io.bands.guides import CLASSES_FILE, CloudMask, own_mask
from napari_rwpsr.io.bands.radiometry import Radiometry
from napari_rwpsr.io.formats.table import is_image
from napari_rwpsr.io.reading import files_in, read_image
from napari_rwpsr.io.support.atomic import is_zarr_store
from napari_rwpsr.io.support.extras import MissingExtraError

_MOST_FILES = 64
_SAME_GROUND = 0.1  # of the extent, by which bands' corners may differ; more would join two tiles
_FAR_BELOW = -0.01  # a reflectance; the correction for the air can take water to about this
_FALSE_OFFSET = "The stated offset would make much of {} negative"
_LEFT_OUT = ", so it was applied already. It is left out for all bands."
_AS_STATED = ". It is kept, as the item says. If it was applied already, set it to 0 in the item."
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
    if is_archive(path):
        try:
            return holds_any(path, _is_band)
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
    if is_archive(path):
        return re.sub(r"(\.SAFE)?\.(zip|tar|tar\.gz|tgz)$", "", path.name, flags=re.IGNORECASE)
    if not is_handle(path) or stac.is_item(path):
        return None
    return _scene_of(path).rstrip("_") or _folder_of(path).absolute().name.removesuffix(".SAFE")


def read_product(source: Path, scratch: Path, progress: Progress) -> Product:
    """Returns the product. What is packed goes into `scratch`, as bands are read repeatedly."""
    folder, metadata, notes, is_firm = source, None, [], False
    if is_archive(source):
        folder = _unpacked(source, scratch / short_name(source.name), progress)
    elif source.is_file():
        folder = _folder_of(source)
        metadata = source if radiometry.METADATA.fullmatch(source.name) else None
    if stac.is_item(source):
        item = stac.read_item(source)
        bands = _one_scene({path: bands_of(path, told) for path, told in item.assets.items()})
        metadata, is_firm = item.metadata, item.is_firm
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
        bands = bands if is_firm else list(map(_without_offset, bands))
        notes.append(_FALSE_OFFSET.format(listed(belying)) + (_AS_STATED if is_firm else _LEFT_OUT))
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
    unpack(archive, folder, _is_needed, progress)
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
    described = []
    for band in bands:
        own, key = band.calibration, names.plain(names.band_in(band.name) or band.name)
        if key not in told.scales and not band.is_auxiliary:  # named by its colour
            key = own.acquisition.of_channel(0).band or key
        is_counts = band.plane.dtype.kind == "u" and not band.is_auxiliary
        sensor = own.acquisition.sensor or ""
        fills_with_zero = told.scales or sensor.startswith(("Sentinel", "Landsat"))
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
            path = gunzipped(path, scratch, 2 * band.plane.size + 2**20)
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


# Unpacking a product's zip or tar, with guards against path traversal and decompression bombs.

ENDINGS = (".zip", ".tar", ".tar.gz", ".tgz")
# Imagery packs to a half or a third, and a scene that is nearly all fill to about a hundredth.
_MOST_EXPANSION = 200
_ALWAYS_ALLOWED = 2**30  # bytes
_MOST_MEMBERS = 10_000  # a Sentinel-2 product has about 150
_KEPT = 16  # characters of a long folder's name, which still tell the sensor
_BLOCK = 2**22  # bytes
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, gzip.BadGzipFile, zlib.error, LZMAError, EOFError)
_LOCKED = (RuntimeError, NotImplementedError)  # zipfile's, for a password or an unknown method

Wanted = Callable[[PurePosixPath], bool]


class _Member(NamedTuple):
    path: PurePosixPath
    size: int  # in bytes, unpacked. Neither library reads more than this.
    is_file: bool  # and no link, device or folder
    open: Callable[[], Any]
    position: float  # in the archive, from 0 to 1


def is_archive(path: Path) -> bool:
    """Returns whether `path` is a file with an archive's ending. The content is not checked."""
    return path.name.lower().endswith(ENDINGS) and path.is_file()


def holds_any(archive: Path, wanted: Wanted) -> bool:
    """Returns whether any member is wanted. Raises ValueError on damage before the first such."""
    try:
        with closing(_members(archive)) as members:
            return any(wanted(member.path) for member in members)
    except _DAMAGE as error:
        raise _damaged(archive, error) from error


def unpack(archive: Path, folder: Path, wanted: Wanted, progress: Progress) -> None:
    """Writes the wanted members into `folder` as plain files, in one pass over the archive."""
    folder.mkdir()
    try:
        with closing(_members(archive)) as members:
            for member in members:
                if wanted(member.path):
                    target = _place_of(member, archive, folder)
                    report = partial(progress, member.position, "Unpacking")
                    _write(member, archive, target, report)
    except _DAMAGE as error:
        raise _damaged(archive, error) from error


def _place_of(member: _Member, archive: Path, folder: Path) -> Path:
    """Returns a member's path in `folder`. Raises for a link, an escaping path or a full disk."""
    path = member.path
    if not member.is_file or path.is_absolute() or ".." in path.parts or ":" in str(path):
        raise ValueError(
            f"{archive} holds {path}, which is a link or lies outside the product's folder, so "
            "it is not unpacked. Download the product again from its provider."
        )
    if member.size > shutil.disk_usage(folder).free:
        raise OSError(f"{folder.parent} has no room to unpack {archive}. Free some disk space.")
    return folder.joinpath(*map(short_name, path.parent.parts), path.name)


def short_name(name: str) -> str:
    """Returns a folder's name cut short, since ESA's own would pass Windows's limit on a path."""
    digest = zlib.crc32(name.encode(errors="replace"))
    return name if len(name) <= _KEPT + 9 else f"{name[:_KEPT]}~{digest:08x}"


def gunzipped(path: Path, folder: Path, most_bytes: int) -> Path:
    """Writes a gzipped file's content into `folder`, and returns its path there."""
    try:
        with gzip.open(path) as file:
            content = file.read(most_bytes + 1)
    except _DAMAGE as error:
        raise _damaged(path, error) from error
    if len(content) > most_bytes:
        raise ValueError(f"{path} unpacks to over {describe_bytes(most_bytes)}. Remove it.")
    (folder / path.stem).write_bytes(content)
    return folder / path.stem


def _write(member: _Member, archive: Path, target: Path, report: Callable[[], None]) -> None:
    try:
        source: IO[bytes] = member.open()
    except _LOCKED as error:
        raise ValueError(
            f"{archive} has a password or an unusual compression. Unpack it, and give its folder."
        ) from error
    target.parent.mkdir(parents=True, exist_ok=True)
    with source, target.open("wb") as file:
        while block := source.read(_BLOCK):
            report()
            file.write(block)


def _members(archive: Path) -> Generator[_Member, None, None]:
    """Yields the members, and raises ValueError once they are too many or too large.

    Members that are not wanted count too, since a tar.gz must inflate them to pass them.
    """
    limit, total = max(_ALWAYS_ALLOWED, _MOST_EXPANSION * archive.stat().st_size), 0
    listed = _in_zip if archive.suffix.lower() == ".zip" else _in_tar
    for count, member in enumerate(listed(archive), 1):
        total += member.size
        if total > limit or count > _MOST_MEMBERS:
            raise ValueError(
                f"{archive} would unpack to over {describe_bytes(limit)} or {_MOST_MEMBERS} files, "
                "which no product of its size does. If you trust it, unpack it and give its folder."
            )
        yield member


def _in_zip(archive: Path) -> Iterator[_Member]:
    with zipfile.ZipFile(archive) as opened:
        for item in opened.infolist():
            at = item.header_offset / archive.stat().st_size
            path, is_file = _path(item.filename), not item.is_dir()
            yield _Member(path, item.file_size, is_file, partial(opened.open, item), at)


def _in_tar(archive: Path) -> Iterator[_Member]:
    with archive.open("rb") as file, tarfile.open(fileobj=file) as opened:
        for item in opened:
            at = file.tell() / archive.stat().st_size
            read = partial(opened.extractfile, item)
            yield _Member(_path(item.name), item.size, item.isfile(), read, at)
        # tarfile takes a cut or garbled header for the end, and would drop the later bands.
        # Reading on also makes gzip compare its checksum.
        stream: Any = opened.fileobj
        stream.seek(opened.offset - 1)
        ending = stream.read(_BLOCK)[1:]
        if len(ending) < tarfile.BLOCKSIZE or any(ending[: tarfile.BLOCKSIZE]):
            raise tarfile.ReadError("it is cut short")


def _path(name: str) -> PurePosixPath:
    return PurePosixPath(name.replace("\\", "/"))


def _damaged(archive: Path, error: Exception) -> ValueError:
    cause = str(error).partition(":\n")[0]
    return ValueError(f"{archive} is damaged ({cause}). Download it again.")
