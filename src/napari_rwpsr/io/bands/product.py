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
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, starmap
from lzma import LZMAError
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from napari_rwpsr.core.support.limits import describe_bytes
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.io.bands import band as names
from napari_rwpsr.io.bands import enlarged
from napari_rwpsr.io.bands.alignment import MapGrid
from napari_rwpsr.io.bands.band import Band, BandMetadata, as_stated, bands_of, listed
from napari_rwpsr.io.bands.guides import CLASSES_FILE, CloudMask
from napari_rwpsr.io.bands.metadata import METADATA, Radiometry, is_item, metadata_in, read_item
from napari_rwpsr.io.formats.base import Source
from napari_rwpsr.io.formats.table import is_image
from napari_rwpsr.io.reading import files_in, open_image, read_image
from napari_rwpsr.io.support.atomic import is_zarr_store
from napari_rwpsr.io.support.extras import MissingExtraError

_MOST_FILES = 64
_SAME_GROUND = 0.1  # of the extent, by which bands' corners may differ; more would join two tiles
_FAR_BELOW = -0.01  # a reflectance; the correction for the air can take water to about this
_FALSE_OFFSET = "The stated offset would make much of {} negative"
_LEFT_OUT = ", so it was applied already. It is left out for all bands."
_AS_STATED = ". It is kept, as the item says. If it was applied already, set it to 0 in the item."
_GAPS = "Pixels that the gap mask marks as not measured are missing."
_TOP_OF_SAFE = {"mtd_tl.xml": 2, "manifest.safe": 0}  # folders between each and the SAFE's top
ENDINGS = (".zip", ".tar", ".tar.gz", ".tgz")
# Imagery packs to a half or a third, and a scene that is nearly all fill to about a hundredth.
_MOST_EXPANSION = 200
_ALWAYS_ALLOWED = 2**30  # bytes
_MOST_MEMBERS = 10_000  # a Sentinel-2 product has about 150
_KEPT = 16  # characters of a long folder's name, which still tell the sensor
_BLOCK = 2**22  # bytes
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, gzip.BadGzipFile, zlib.error, LZMAError, EOFError)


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
    named = METADATA.fullmatch(path.name) or path.name.lower() in _TOP_OF_SAFE
    return path.is_file() and (bool(named) or is_item(path))


def is_product(path: Path) -> bool:
    """Returns whether `path` is a product. A damaged one counts, so that reading it says why."""
    if is_archive(path):
        try:
            return any(_is_band(member.path) for member in _members(path))
        except (ValueError, *_DAMAGE):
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
        is_map = open_image(Source(path, at_once=True)).calibration.geo is not None
        bands = [band for band in bands_of(path) if not band.is_auxiliary] if is_map else []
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
    if not is_handle(path) or is_item(path):
        return None
    return _scene_of(path).rstrip("_") or _folder_of(path).absolute().name.removesuffix(".SAFE")


def read_product(source: Path, scratch: Path, progress: Progress) -> Product:
    """Returns the product. What is packed goes into `scratch`, as bands are read repeatedly."""
    folder, metadata, notes, is_firm = source, None, [], False
    if is_archive(source):
        unpack(source, folder := scratch / _short_name(source.name), progress)
        while len(inside := list(folder.iterdir())) == 1 and inside[0].is_dir():
            if inside[0].name == "GRANULE":  # so this is the top of a SAFE
                break
            folder = inside[0]
    elif source.is_file():
        folder = _folder_of(source)
        metadata = source if METADATA.fullmatch(source.name) else None
    if is_item(source):
        item = read_item(source)
        bands = _one_scene(starmap(bands_of, item.assets.items()))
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
    if metadata is None and (metadata := metadata_in(folder, bands[0].path.name)):
        # An item or a stack may lie among other downloads, whose metadata are not its own.
        is_loose = source.is_file() and (is_image(source) or is_item(source))
        scene = _scene_of(metadata)
        metadata = None if is_loose and not (scene and scene in bands[0].path.name) else metadata
    told = Radiometry.read(metadata) if metadata else Radiometry()
    bands = [_described(band, told) for band in bands]
    if belying := [band for band in bands if _belies_offset(band)]:
        bands = bands if is_firm else list(map(_without_offset, bands))
        notes.append(_FALSE_OFFSET.format(listed(belying)) + (_AS_STATED if is_firm else _LEFT_OUT))
    bands, masked = _with_gaps_masked(bands, scratch)
    if masked:
        notes.append(f"{listed(masked)}: {_GAPS}")
    masks = [CloudMask.of(band.path, band.name) for band in bands if band.is_auxiliary]
    masks += map(CloudMask.of, sorted(folder.glob(f"GRANULE/*/QI_DATA/{CLASSES_FILE}")))
    return Product(bands, next((mask for mask in masks if mask.kind), None), tuple(notes))


def _folder_of(handle: Path) -> Path:
    above = _TOP_OF_SAFE.get(handle.name.lower(), 0)
    return handle.absolute().parents[min(above, len(handle.absolute().parents) - 1)]


def _scene_of(path: Path) -> str:
    """Returns the prefix that a Landsat MTL shares with its scene's files, or "" for others."""
    found = METADATA.fullmatch(path.name)
    return (found["scene"] or "") if found else ""


def _is_band(member: PurePosixPath) -> bool:
    visible = not member.name.startswith(".") and "QI_DATA" not in member.parts
    return visible and is_image(Path(member.name)) and names.band_in(member.stem) is not None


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
    found = []
    for path in paths:
        found.append(bands_of(path))
        if not found[-1] and not names.is_auxiliary(path.stem):
            return []
    bands = _one_scene(found)
    sizes = [band.pixel for band in bands]
    return bands if bands and (by_name or max(sizes) > 1.5 * min(sizes)) else []


def _one_scene(files: Iterable[list[Band]]) -> list[Band]:
    """Returns each band once, or [] if the files are of several scenes."""
    copies: dict[str, list[Band]] = {}
    for band in chain(*files):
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


def _described(band: Band, told: Radiometry) -> Band:
    """Returns the band with the metadata's wavelength and date, and any scale that it lacks."""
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
    return as_stated(band, stated)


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
            path = _gunzipped(path, scratch, 2 * band.plane.size + 2**20)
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


class _Member(NamedTuple):
    path: PurePosixPath
    size: int  # in bytes, unpacked. Neither library reads more than this.
    is_file: bool  # and no link, device or folder
    open: Callable[[], Any]
    offset: int  # in the archive


def is_archive(path: Path) -> bool:
    """Returns whether `path` is a file with an archive's ending. The content is not checked."""
    return path.name.lower().endswith(ENDINGS) and path.is_file()


def unpack(archive: Path, folder: Path, progress: Progress) -> None:
    """Writes a product's files into `folder` in one pass. No link or escaping path is followed."""
    folder.mkdir(parents=True)
    with _naming_damage(archive), closing(_members(archive)) as members:
        for path, size, is_file, opened, offset in members:
            is_gap_mask = "_GM_B" in path.name and path.suffix == ".gz"
            is_metadata = METADATA.fullmatch(path.name) or path.name == CLASSES_FILE
            if not (_is_band(path) or is_gap_mask or is_metadata):
                continue
            if not is_file or path.is_absolute() or ".." in path.parts or ":" in str(path):
                raise ValueError(
                    f"{archive} holds {path}, which is a link or lies outside the product's "
                    "folder, so it is not unpacked. Download the product again from its provider."
                )
            if size > shutil.disk_usage(folder).free:
                raise OSError(f"{folder.parent} has no room to unpack {archive}. Free some space.")
            try:
                source = opened()
            except RuntimeError as error:  # zipfile's, for a password or an unknown method
                problem = f"{archive} has a password or an unusual compression."
                raise ValueError(f"{problem} Unpack it, and give its folder.") from error
            target = folder.joinpath(*map(_short_name, path.parent.parts), path.name)
            target.parent.mkdir(parents=True, exist_ok=True)
            with source, target.open("wb") as file:
                while block := source.read(_BLOCK):
                    progress(offset / archive.stat().st_size, "Unpacking")
                    file.write(block)


def _short_name(name: str) -> str:
    """Returns a folder's name cut short, since ESA's own would pass Windows's limit on a path."""
    digest = zlib.crc32(name.encode(errors="replace"))
    return name if len(name) <= _KEPT + 9 else f"{name[:_KEPT]}~{digest:08x}"


def _gunzipped(path: Path, folder: Path, most_bytes: int) -> Path:
    """Writes a gzipped file's content into `folder`, and returns its path there."""
    with _naming_damage(path), gzip.open(path) as file:
        content = file.read(most_bytes + 1)
    if len(content) > most_bytes:
        raise ValueError(f"{path} unpacks to over {describe_bytes(most_bytes)}. Remove it.")
    folder.mkdir(exist_ok=True)
    (folder / path.stem).write_bytes(content)
    return folder / path.stem


def _members(archive: Path) -> Generator[_Member, None, None]:
    """Yields the members, and raises ValueError once they are too many or too large.

    Members that are not wanted count too, since a tar.gz must inflate them to pass them.
    """
    limit, total = max(_ALWAYS_ALLOWED, _MOST_EXPANSION * archive.stat().st_size), 0
    for count, (name, size, *rest) in enumerate(_listing(archive), 1):
        total += size
        if total > limit or count > _MOST_MEMBERS:
            raise ValueError(
                f"{archive} would unpack to over {describe_bytes(limit)} or {_MOST_MEMBERS} files, "
                "which no product of its size does. If you trust it, unpack it and give its folder."
            )
        yield _Member(PurePosixPath(name.replace("\\", "/")), size, *rest)


def _listing(archive: Path) -> Iterator[tuple[Any, ...]]:
    """Yields the fields of each `_Member` of a zip or a tar, with its path as it is stored."""
    if archive.suffix.lower() == ".zip":
        with zipfile.ZipFile(archive) as zipped:
            for one in zipped.infolist():
                read = partial(zipped.open, one)
                yield one.filename, one.file_size, not one.is_dir(), read, one.header_offset
        return
    with archive.open("rb") as file, tarfile.open(fileobj=file) as tar:
        for item in tar:
            yield item.name, item.size, item.isfile(), partial(tar.extractfile, item), file.tell()
        # tarfile takes a cut or garbled header for the end, and would drop the later bands.
        # Reading on also makes gzip compare its checksum.
        stream: Any = tar.fileobj
        stream.seek(tar.offset - 1)
        ending = stream.read(_BLOCK)[1:]
        if len(ending) < tarfile.BLOCKSIZE or any(ending[: tarfile.BLOCKSIZE]):
            raise tarfile.ReadError("it is cut short")


@contextmanager
def _naming_damage(archive: Path) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        cause = str(error).partition(":\n")[0]
        raise ValueError(f"{archive} is damaged ({cause}). Download it again.") from error
