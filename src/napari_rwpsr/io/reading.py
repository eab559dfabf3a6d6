"""Reads any supported file as an `Image`. The content picks the reader where it has a signature."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.limits import TooLargeError, available_memory
from napari_rwpsr.core.support.pixels import in_memory, working_dtype
from napari_rwpsr.core.support.progress import SILENT, Cancelled, Progress
from napari_rwpsr.io.formats import gdal, stack
from napari_rwpsr.io.formats.base import Source
from napari_rwpsr.io.formats.table import READER_OF_SUFFIX, is_image, reader_for
from napari_rwpsr.io.formats.tiff_pixels import one_of_each_set
from napari_rwpsr.io.metadata.calibration import AXES_REMEDY, Image
from napari_rwpsr.io.stored import recipe as recipes
from napari_rwpsr.io.stored.record import recipe_of
from napari_rwpsr.io.stored.reference import Reference
from napari_rwpsr.io.support.atomic import is_zarr_store
from napari_rwpsr.io.support.extras import MissingExtraError
from napari_rwpsr.io.support.lazy import Pixels
from napari_rwpsr.io.support.text import metadata_bytes

_IN_MEMORY = 2**28  # bytes; a larger image stays lazy by default
_NODATA_TOLERANCE = 4 * float(np.finfo(np.float32).eps)  # relative; as in GDAL's ARE_REAL_EQUAL
_NEAR_FLOAT32_MAX = 3.39e38  # just under float32's largest value, which tags often hold rounded
_CONVERT = "Save it as OME-TIFF or GeoTIFF, for example with Bio-Formats or GDAL."
_UNSUPPORTED = f"Its format is not supported. {_CONVERT}"
_NOT_SUPPORTED = re.compile("not supported|unsupported|not implemented|not a known", re.IGNORECASE)
_SHARED_SUFFIXES = (".ics", ".img", ".map", ".rec", ".asc")  # unrelated formats have them too
SERIES_REMEDY = "Choose another with --series N, or all with --series all."


def read_image(
    path: str | PathLike[str],
    *,
    axes: str | None = None,
    series: int = 0,
    ignore_nodata: bool = False,
    lazy: bool | None = None,
) -> Image:
    """Reads a local image file, a Zarr store, or a folder with one file per plane.

    docs/formats.md lists the formats.

    Parameters
    ----------
    axes : str, optional
        One letter per axis, such as "TZYX", in place of what the file says.
    series : int
        Which image of a file that holds several: see `Image.scenes`.
    ignore_nodata : bool
        Take pixels with the file's nodata value as valid.
    lazy : bool, optional
        Whether `data` is a dask array. By default it is for files over 256 MB.
    """
    source = Source(Path(path), series, at_once=not lazy)
    return _held(open_image(source, axes, ignore_nodata), path, lazy)


def open_image(source: Source, axes: str | None = None, ignore_nodata: bool = False) -> Image:
    """Returns what `read_image` does, in whichever kind of array the file's reader gives."""
    with _errors_naming(source.path):
        image = _open(replace(source, path=source.path.absolute()))
        if axes is not None:
            image = replace(image, calibration=image.calibration.relabelled(axes.upper()))
            image = image.without_notes(AXES_REMEDY)
        image = _finished(image.calibrated(nodata=None) if ignore_nodata else image)
    if len(image.scenes) > 1:
        name = image.scenes.get(source.series) or next(iter(image.scenes.values()))
        image = image.noting(
            f"The file holds {len(image.scenes)} separate images, and only number {source.series} "
            f"({name}) was read. {SERIES_REMEDY}"
        )
    return image


def read_stack(paths: Sequence[str | PathLike[str]]) -> Image:
    """Reads files of one plane each as one image, just as `read_image` reads a folder of them."""
    folder = Path(paths[0]).absolute().parent
    with _errors_naming(folder):
        image = _finished(_stacked([Path(path).absolute() for path in paths]))
    return _held(image, folder, None)


def _finished(image: Image) -> Image:
    """Marks the missing pixels, and one of our results as deconvolved."""
    own = image.calibration
    working_dtype(image.data.dtype)
    if image.record is not None and "recipe" in image.record:
        image = image.calibrated(acquisition=replace(own.acquisition, deconvolved=True))
    return image.mapped(lambda data: with_nan(data, own.nodata))


def _held(image: Image, path: str | PathLike[str], lazy: bool | None) -> Image:
    """Returns the image with its pixels in memory, unless they are to stay lazy."""
    if lazy or (lazy is None and image.data.nbytes > _IN_MEMORY):
        import dask.array as da

        return replace(image, data=da.asarray(image.data))
    if image.data.nbytes > max(_IN_MEMORY, available_memory() / 2):
        raise TooLargeError(f"{path} is too large to read into memory. Read it lazily.")
    return replace(image, data=loaded(image.data, path))


@contextmanager
def _errors_naming(path: str | PathLike[str]) -> Iterator[None]:
    """Turns a decoder's error, of whatever type, into one whose message names the file."""
    try:
        yield
    except (Cancelled, FileNotFoundError, PermissionError):
        raise
    except MissingExtraError as error:
        raise MissingExtraError(f"Cannot read {path}. {error}") from error
    except Exception as error:
        ours = type(error) is ValueError and str(error).endswith(".")
        raise ValueError(f"Cannot read {path}. {error if ours else _explained(error)}") from error


def _explained(error: Exception) -> str:
    """Returns a message that says whether a library's error means damage or no support."""
    cause = str(error.__cause__ or error).rstrip(".") or type(error).__name__
    if isinstance(error, NotImplementedError) or _NOT_SUPPORTED.search(cause):
        return f"It uses a feature that is not supported ({cause}). {_CONVERT}"
    return f"It is truncated or damaged ({cause}). Copy it again."


def _open(source: Source) -> Image:
    path = source.path
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Only local files are read.")
    if not (path.is_dir() or (path.is_file() and path.stat().st_size)):
        raise ValueError("It is empty.")
    if path.is_dir() and not is_zarr_store(path):
        source.check_series()
        return _stacked(files_in(path))
    read = reader_for(source).read
    return _read_other(source) if read is gdal.read else read(source)


def _read_other(source: Source) -> Image:
    """Reads with GDAL, the last resort, whose failure may only mean an unknown format."""
    suffix = source.path.suffix.lower()
    try:
        return gdal.read(source)
    except MissingExtraError as error:
        if suffix in gdal.SUFFIXES:
            raise
        raise MissingExtraError(f"{_UNSUPPORTED} If it is a map: {error}") from error
    except PermissionError:
        raise
    except OSError as error:
        is_unknown = f"{source.path.name}' not recognized" in str(error)
        if suffix not in READER_OF_SUFFIX or (is_unknown and suffix in _SHARED_SUFFIXES):
            raise ValueError(_UNSUPPORTED) from error
        if is_unknown:
            problem = f"It does not begin as a {suffix} file does, so it is damaged or misnamed."
            raise ValueError(problem) from error
        raise


def files_in(folder: Path) -> list[Path]:
    """Returns the image files directly in the folder, sorted and without hidden ones."""
    visible = (item for item in sorted(folder.iterdir()) if not item.name.startswith("."))
    return [item for item in visible if item.is_file() and is_image(item)]


def _stacked(paths: list[Path]) -> Image:
    if not paths:
        raise ValueError("It is a folder with no images, and not an OME-Zarr store.")

    def read_one(path: Path) -> Image:
        with _errors_naming(path.name):
            image = _open(Source(path))
        if image.scenes and len(paths) > 1:
            raise ValueError(f"{path.name} holds several images. Open the files one by one.")
        return image

    return stack.read(one_of_each_set(paths), read_one)


def with_nan(data: Pixels, nodata: float | None) -> Pixels:
    """Returns float data with NaN in place of `nodata`. Integer data are returned unchanged.

    The match allows a tolerance, because a file's tag holds the value as rounded text.
    """
    if nodata is None or data.dtype.kind != "f" or math.isnan(nodata):
        return data
    largest, size = float(np.finfo(data.dtype).max), abs(nodata)
    low, high = size * (1 - _NODATA_TOLERANCE), size * (1 + _NODATA_TOLERANCE)
    if size >= _NEAR_FLOAT32_MAX:  # the type's largest value is meant, however few digits were kept
        low, high = _NEAR_FLOAT32_MAX, math.inf
    if low > largest:
        return data
    low, high = sorted(math.copysign(end, nodata) for end in (low, min(high, largest)))
    kind = data.dtype.type
    # A product, because np.where alone would drop the mask of a masked array.
    return data * np.where((data >= kind(low)) & (data <= kind(high)), kind(np.nan), kind(1))


def loaded(data: Pixels, path: str | PathLike[str], progress: Progress = SILENT) -> np.ndarray:
    """Returns the data as a NumPy array. An error in decoding them names `path`."""
    with _errors_naming(path):
        return in_memory(data, progress)


def load_recipe(path: str | PathLike[str]) -> Settings:
    """Returns the settings in a recipe file, or those that made an output. It runs no code."""
    if Path(path).suffix.lower() not in READER_OF_SUFFIX:
        return recipes.load_json(path)
    record = read_image(path, lazy=True).record
    if record is None:
        raise ValueError(f"{path} holds no recipe: it is not an output of napari-rwpsr.")
    return recipe_of(record)


def load_reference(path: str | PathLike[str]) -> Reference:
    """Returns the reference for `--same-as`, from an output or from its record as JSON."""
    path = Path(path)
    if path.suffix.lower() in READER_OF_SUFFIX:
        record = read_image(path, lazy=True).record
    else:
        try:
            record = json.loads(metadata_bytes(path))
        except (ValueError, RecursionError):
            record = None
    if not isinstance(record, dict) or "recipe" not in record:
        raise ValueError(f"{path} is not a result of napari-rwpsr. For a recipe, use --recipe.")
    return Reference.of(record, path.name)
