"""Every format that is read or written. A new one is a module and an entry here."""

from pathlib import Path

from napari_rwpsr.io.formats import gdal, geotiff, npy, ome_tiff, ome_zarr, pictures, tiff
from napari_rwpsr.io.formats.base import Reader, Source, Writer
from napari_rwpsr.io.formats.vendors import deltavision, ics, imaris, leica, nikon, olympus, zeiss
from napari_rwpsr.io.metadata.calibration import Calibration
from napari_rwpsr.io.support.atomic import is_zarr_store

# The first that fits is taken, so GDAL, which tries any file, stays last.
_READERS = (
    ome_zarr.READER,
    tiff.READER,
    tiff.COMPANION_READER,
    npy.READER,
    *(vendor.READER for vendor in (nikon, zeiss, leica, ics, deltavision, olympus, imaris)),
    pictures.READER,
    gdal.READER,
)
_WRITERS = (ome_tiff.WRITER, geotiff.WRITER, ome_zarr.WRITER, pictures.WRITER)

READER_OF_SUFFIX = {suffix: reader for reader in _READERS for suffix in reader.suffixes}
WRITER_NAMED = {writer.name: writer for writer in _WRITERS}


def reader_for(source: Source) -> Reader:
    for reader in _READERS:
        if reader.recognises(source):
            return reader
    raise ValueError("It is neither a file nor a Zarr store.")


def is_image(path: Path) -> bool:
    """Returns whether the path is a Zarr store, or has a suffix that some reader takes."""
    return is_zarr_store(path) if path.is_dir() else path.suffix.lower() in READER_OF_SUFFIX


def writers_for(path: Path) -> list[Writer]:
    """Returns the writers that take the path's suffix, or raises ValueError if none does."""
    writers = [writer for writer in _WRITERS if path.suffix.lower() in writer.suffixes]
    if not writers and any(folder.suffix.lower() == ".zarr" for folder in path.parents):
        return [ome_zarr.WRITER]  # an image within a plate
    if not writers:
        raise ValueError(f"Cannot write {path}. End its name in .ome.tif, .tif, .zarr or .png.")
    return writers


def writer_for(path: Path, calibration: Calibration) -> Writer:
    return next(writer for writer in writers_for(path) if writer.suits(path, calibration))
