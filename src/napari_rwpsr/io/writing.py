"""Writes an array and its calibration to a file, whose name picks the format."""

import math
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from napari_rwpsr.core.run.arrays import is_lazy
from napari_rwpsr.core.support import checks
from napari_rwpsr.core.support.limits import describe_bytes
from napari_rwpsr.core.support.pixels import in_memory, working_dtype
from napari_rwpsr.core.support.progress import Progress, ProgressCallback
from napari_rwpsr.io.formats.table import writer_for
from napari_rwpsr.io.metadata.calibration import Calibration, guess_axes
from napari_rwpsr.io.output.streaming import DTYPES, Encoding, Output, limits
from napari_rwpsr.io.support.atomic import atomic_output
from napari_rwpsr.io.support.lazy import Pixels, as_dask, chunks_for

PNG_DTYPES = ("uint8", "uint16")


def write_image(
    path: str | PathLike[str],
    data: ArrayLike,
    calibration: Calibration | None = None,
    record: Mapping[str, Any] | None = None,
    *,
    dtype: DTypeLike | None = None,
    overwrite: bool = False,
    progress: ProgressCallback | None = None,
) -> tuple[str, ...]:
    """Writes a file that appears whole or not at all, and returns notices such as saturation.

    Parameters
    ----------
    path
        Ends in .ome.tif, .tif (a GeoTIFF if the calibration is on a map, else OME-TIFF), .zarr
        or .png.
    data : array
        NaN is missing, and so is `calibration.nodata` in integer data. A dask array streams;
        with a `distributed.Client` open, its workers write an OME-Zarr directly.
    dtype : optional
        float32 by default; for a PNG, uint8 or uint16. Integer types round and saturate.
    """
    path = Path(path)
    pixels, calibration = _as_pixels(data, calibration)
    writer = writer_for(path, calibration)
    if dtype is None and writer.is_picture:
        dtype = _png_dtype(pixels)
    check_writable(path, pixels.shape, calibration, dtype)
    dtype, given = _dtype(dtype), calibration.nodata
    kept = given if given is not None and _can_hold(dtype, given) else None
    notices: list[str] = []
    with atomic_output(path, overwrite) as partial:
        # Only a first attempt shows whether a value must be set aside for missing pixels.
        for nodata in (kept, limits(dtype)[0]):
            encoding, marked = Encoding(dtype, nodata, given), replace(calibration, nodata=nodata)
            output = Output(pixels, marked, record, encoding, Progress(progress), notices.append)
            tally = writer.write(partial, output)
            if nodata is not None or not tally.missing or dtype.kind == "f" or calibration.alpha:
                break
            shutil.rmtree(partial) if partial.is_dir() else partial.unlink()
    if nodata is not kept:
        notices.append(f"Missing pixels were written as {nodata:g}, the new nodata.")
    if given is not None and kept is None and not math.isnan(given):
        notices.append(f"The nodata value {given:g} does not fit {dtype}, so it was not kept.")
    if calibration.geo is not None and not writer.holds_crs:
        notices.append("Only napari-rwpsr reads the CRS from this format. For a GIS, write a .tif.")
    return (*dict.fromkeys(notices), *encoding.notices(tally))


def _as_pixels(data: Any, calibration: Calibration | None) -> tuple[Pixels, Calibration]:
    """Returns the data as a NumPy or dask array, and the calibration or a guess at the axes.

    Another library's array is wrapped in dask, since it may not fit in memory.
    """
    if not (hasattr(data, "shape") and hasattr(data, "dtype")):
        data = np.asarray(data)
    working_dtype(data.dtype)
    calibration = calibration or Calibration(guess_axes(data.shape))
    if len(calibration.axes) != len(data.shape) or not all(data.shape):
        raise ValueError(f"An array of shape {data.shape} is no image of axes {calibration.axes}.")
    if not (isinstance(data, np.ndarray) or is_lazy(data)):
        chunks = chunks_for(data.shape, calibration.axes)
        data = as_dask(data.__getitem__, data.shape, data.dtype, chunks)
    return data, calibration


def check_writable(
    path: Path, shape: Sequence[int], calibration: Calibration, dtype: DTypeLike | None
) -> None:
    """Raises if the format cannot hold this image, or the disk has too little free space.

    A format that compresses is given the benefit of a ratio of 4.
    """
    writer = writer_for(path, calibration)
    folder = next(parent for parent in path.absolute().parents if parent.is_dir())
    size, free = uncompressed_bytes(shape, dtype), shutil.disk_usage(folder).free
    if size > free * (4 if writer.compressed else 1):
        raise OSError(
            f"The result takes {describe_bytes(size)} uncompressed, and {folder} has "
            f"{describe_bytes(free)} free. Lower the factor or write to another disk."
        )
    writer.check(dict(zip(calibration.axes, shape, strict=True)), calibration)
    if writer.is_picture:
        checks.choice("The dtype of a PNG", _dtype(dtype).name, PNG_DTYPES)


def lossless_dtype(data: Any) -> np.dtype:
    """Returns the writable dtype that holds these values exactly, or else float64."""
    if data.dtype.name in DTYPES:
        return np.dtype(data.dtype.name)
    if data.dtype.kind in "iu":
        lazy = _as_pixels(data, None)[0]
        low, high = (int(in_memory(end)) for end in (lazy.min(), lazy.max()))
        fitting = (
            n for n in ("int32", "uint32") if np.iinfo(n).min <= low <= high <= np.iinfo(n).max
        )
        return np.dtype(next(fitting, "float64"))
    return np.dtype({"bool": "uint8", "float16": "float32"}.get(data.dtype.name, "float64"))


def in_16_bits(
    data: Any, calibration: Calibration, progress: Progress
) -> tuple[Pixels, Calibration, np.dtype, float]:
    """Returns float data for a 16-bit file, their calibration, the dtype and the scale.

    The type is signed if a value is negative. Values that would saturate, or keep under 8 bits, are
    divided by the scale, a power of two. The calibration holds it in its `value_scales`.
    """
    pixels = _as_pixels(data, calibration)[0]
    ends = in_memory(np.stack([np.nanmin(pixels), np.nanmax(pixels)]), progress)
    dtype, peak = np.dtype("int16" if ends[0] < -0.5 else "uint16"), float(np.abs(ends).max())
    most = limits(dtype)[1]
    if not (0 < peak < 2**8 or peak > most):
        return pixels, calibration, dtype, 1.0
    scale, count = 2.0 ** math.ceil(math.log2(peak / most)), calibration.channel_count(pixels.shape)
    scales = tuple(scale * own for own in calibration.value_scales or (1.0,) * count)
    offsets = calibration.value_offsets or (0.0,) * count
    scaled = replace(calibration, value_scales=scales, value_offsets=offsets)
    return pixels / scale, scaled, dtype, scale


def uncompressed_bytes(shape: Sequence[int], dtype: DTypeLike | None) -> int:
    return math.prod(shape) * _dtype(dtype).itemsize


def _dtype(dtype: DTypeLike | None) -> np.dtype:
    name = dtype if isinstance(dtype, str) else np.dtype(dtype or DTYPES[0]).name
    return np.dtype(checks.choice("dtype", name, DTYPES))


def _can_hold(dtype: np.dtype, value: float) -> bool:
    low, high = limits(dtype)
    if dtype.kind == "f":
        return math.isnan(value) or low <= value <= high
    return low <= value <= high and value == round(value)


def _png_dtype(data: Pixels) -> np.dtype:
    # Sharpening overshoots, so values somewhat over 255 still come from an 8-bit picture.
    limit = 1.5 * 255 if data.dtype.kind == "f" else 255
    return np.dtype(np.uint16 if in_memory((data > limit).any()) else np.uint8)
