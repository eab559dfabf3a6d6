"""Every format that is read or written. A new one is a module and an entry here."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from napari_rwpsr.io.formats import gdal, geotiff, npy, ome_tiff, ome_zarr, pictures, tiff
from napari_rwpsr.io.formats.base import Source
from napari_rwpsr.io.formats.vendors import deltavision, ics, imaris, leica, nikon, olympus, zeiss
from napari_rwpsr.io.metadata.calibration import Calibration, Image
from napari_rwpsr.io.output.streaming import EncodingCounts, Output
from napari_rwpsr.io.support.atomic import is_zarr_store


@dataclass(frozen=True)
class Reader:
    """A format's `read`, and the files that it takes: by their first bytes, or else their names."""

    read: Callable[[Source], Image]
    suffixes: tuple[str, ...]  # what a search of a folder picks up
    recognises: Callable[[Source], bool] | None = None  # decides in place of the suffixes
    signatures: tuple[bytes, ...] = ()

    def takes(self, source: Source) -> bool:
        if self.recognises is not None:
            return self.recognises(source)
        return source.start.startswith(self.signatures) or source.has_suffix(*self.suffixes)


@dataclass(frozen=True)
class Writer:
    name: str  # as --format takes it
    ending: str  # of the outputs that the command names
    suffixes: tuple[str, ...]
    check: Callable[[dict[str, int], Calibration], None]  # raises if the axes do not fit
    write: Callable[[Path, Output], EncodingCounts]
    compressed: bool = True
    holds_crs: bool = False  # whether other programs can read the CRS from it
    is_picture: bool = False  # holds uint8 and uint16 only
    on_cluster: bool = False  # whether a cluster's workers write it directly


# The first that fits is taken, so GDAL, which tries any file, stays last.
_READERS = (
    Reader(ome_zarr.read, (".zarr",), lambda source: is_zarr_store(source.path)),
    Reader(tiff.read, tiff.SUFFIXES, lambda source: source.start.startswith(tiff.SIGNATURES)),
    Reader(tiff.read_companion, (".ome",)),
    Reader(npy.read, (".npy",), lambda source: source.start.startswith(b"\x93NUMPY")),
    Reader(nikon.read, (".nd2",), signatures=(b"\xda\xce\xbe\x0a",)),
    Reader(zeiss.read, (".czi",), signatures=(b"ZISRAWFI",)),
    Reader(leica.read, (".lif",)),
    Reader(ics.read, (".ics",), ics.recognises),  # not .ids, so that a pair is one input
    Reader(deltavision.read, (*deltavision.SUFFIXES, ".map", ".rec"), deltavision.recognises),
    Reader(olympus.read, (".oib", ".oif")),
    Reader(imaris.read, (".ims",)),
    Reader(pictures.read, pictures.SUFFIXES, pictures.recognises),
    Reader(gdal.read, gdal.SUFFIXES, lambda source: source.path.is_file()),
)
_TIFF = (".tif", ".tiff", ".btf")
_WRITERS = (
    Writer("ome-tiff", ".ome.tif", _TIFF, ome_tiff.check, ome_tiff.write, compressed=False),
    Writer("geotiff", ".tif", _TIFF, geotiff.check, geotiff.write, holds_crs=True),
    Writer("ome-zarr", ".ome.zarr", (".zarr",), ome_zarr.check, ome_zarr.write, on_cluster=True),
    Writer("png", ".png", (".png",), pictures.check, pictures.write, is_picture=True),
)

READER_OF_SUFFIX = {suffix: reader for reader in _READERS for suffix in reader.suffixes}
WRITER_NAMED = {writer.name: writer for writer in _WRITERS}


def reader_for(source: Source) -> Reader:
    for reader in _READERS:
        if reader.takes(source):
            return reader
    raise ValueError("It is neither a file nor a Zarr store.")


def is_image(path: Path) -> bool:
    """Returns whether the path is a Zarr store, or has a suffix that some reader takes."""
    return is_zarr_store(path) if path.is_dir() else path.suffix.lower() in READER_OF_SUFFIX


def writers_for(path: Path) -> list[Writer]:
    """Returns the writers that take the path's suffix, or raises ValueError if none does."""
    writers = [writer for writer in _WRITERS if path.suffix.lower() in writer.suffixes]
    if not writers and any(folder.suffix.lower() == ".zarr" for folder in path.parents):
        return [WRITER_NAMED["ome-zarr"]]  # an image within a plate
    if not writers:
        raise ValueError(f"Cannot write {path}. End its name in .ome.tif, .tif, .zarr or .png.")
    return writers


def writer_for(path: Path, calibration: Calibration) -> Writer:
    """Returns the path's writer. A map's TIFF is a GeoTIFF, unless its name asks for OME."""
    is_map = calibration.geo is not None and not path.stem.lower().endswith(".ome")
    return writers_for(path)[-1 if is_map else 0]
