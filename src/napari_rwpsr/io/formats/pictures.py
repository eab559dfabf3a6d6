"""Reads PNG, JPEG, BMP, GIF and WebP through Pillow, and writes PNG through imagecodecs."""

import math
import struct
import warnings
import zlib
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import PIL.Image

from napari_rwpsr.core.support.limits import available_memory, describe_shape
from napari_rwpsr.io.formats.base import Source
from napari_rwpsr.io.metadata.calibration import Calibration, Image
from napari_rwpsr.io.output.streaming import EncodingCounts, Output
from napari_rwpsr.io.stored import record
from napari_rwpsr.io.support.lazy import Pixels, check_claim
from napari_rwpsr.io.support.text import first_bytes

SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".webp")
_SIGNATURES = (b"\x89PNG", b"\xff\xd8\xff")
_WEAK_SIGNATURES = (b"GIF8", b"BM", b"RIFF")  # raw data may begin so, so the name must agree
_FORMATS = ("PNG", "JPEG", "GIF", "BMP", "WEBP")
_ORIENTATION = 274  # the EXIF tag
# The orientations that swap rows and columns, and the axes that each then flips.
_TRANSPOSED = (5, 6, 7, 8)
_FLIPPED = {2: "X", 3: "YX", 4: "Y", 6: "X", 7: "YX", 8: "Y"}
_DEPTH_AT, _PNG_HEADER_BYTES = 24, 33  # the bit depth's offset, and where the IHDR chunk ends


def recognises(source: Source) -> bool:
    """Takes pictures that are not georeferenced, and misnamed files for `read` to refuse."""
    named = source.has_suffix(*SUFFIXES)
    if source.start.startswith(_SIGNATURES + _WEAK_SIGNATURES if named else _SIGNATURES):
        return not source.map_sidecars
    return named


def read(source: Source) -> Image:
    source.check_series()
    if not source.start.startswith(_SIGNATURES + _WEAK_SIGNATURES):
        raise ValueError("It is not the kind of picture that its name says.")
    path = source.path
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PIL.Image.DecompressionBombWarning)
        with PIL.Image.open(path, formats=_FORMATS) as picture:
            check_claim(picture.size[::-1], np.uint8, path.stat().st_size)
            found = {str(key): value for key, value in picture.info.items()}
            frames = 1 if picture.format == "MPO" else getattr(picture, "n_frames", 1)
            orientation = picture.getexif().get(_ORIENTATION, 1)
            if picture.format == "PNG" and first_bytes(path, _PNG_HEADER_BYTES)[_DEPTH_AT] == 16:
                data = imagecodecs.png_decode(path.read_bytes())  # Pillow cuts colour to 8 bits
            else:
                colours = "L" if picture.mode in ("1", "L", "LA") else "RGB"
                data = np.array(picture.convert(colours + "A" * picture.has_transparency_data))
    samples = data.shape[2] if data.ndim == 3 else 0
    calibration = Calibration("YXS"[: data.ndim], rgb=samples > 2, alpha=samples in (2, 4))
    image = Image(data, calibration)
    if frames > 1:
        image = image.noting(f"Only the first of its {frames} frames was read. Save it as a TIFF.")
    return record.restore(upright(image, orientation), found)


def upright(image: Image, orientation: int) -> Image:
    """Returns the image turned as its EXIF or TIFF orientation, from 1 to 8, asks."""
    axes, flips = image.calibration.axes, _FLIPPED.get(orientation, "")
    if orientation in _TRANSPOSED:
        image = image.transposed(axes.translate(str.maketrans("YX", "XY"))).calibrated(axes=axes)
    steps = tuple(slice(None, None, -1 if letter in flips else 1) for letter in axes)
    return image.mapped(lambda data: data[steps]) if flips else image


def with_palette(image: Image, colours: np.ndarray) -> Image:
    """Returns the image with its indices looked up in `colours`, an (n, 3) uint8 palette.

    A nodata index becomes transparent. A palette that only brightens smoothly is a display table
    for intensities, so the image is then returned unchanged.
    """
    steps = np.diff(colours.astype(int), axis=0)
    if (steps >= 0).all() and len(colours) >= 256 and steps.max() <= 8:
        return image
    old = image.calibration
    blank = old.nodata
    if image.data.dtype.kind == "f":  # masked indices are NaN, and get an entry of their own
        blank, colours = len(colours), np.pad(colours, ((0, 1), (0, 0)))
        image = image.mapped(lambda data: np.where(np.isnan(data), blank, data).astype(np.int32))
    if blank is not None and 0 <= blank < len(colours):
        colours = np.column_stack([colours, np.full(len(colours), 255, colours.dtype)])
        colours[int(blank), 3] = 0
    count = colours.shape[1]
    plain = Calibration(old.axes + "S", rgb=True, alpha=count == 4, geo=old.geo)
    plain = plain.sized({letter: old.along(letter) for letter in old.axes})
    calibration = replace(plain, acquisition=old.acquisition.without_channels())

    def look_up(data: Any) -> Pixels:
        chunks = (*data.chunks, (count,))
        take = partial(np.take, colours, axis=0, mode="clip")
        return data.map_blocks(take, chunks=chunks, new_axis=data.ndim, dtype=colours.dtype)

    note = "Its palette was applied, giving colours. If they are classes, the result means little."
    return image.mapped(look_up, calibration=calibration).noting(note)


def check(lengths: dict[str, int], calibration: Calibration) -> None:
    samples, size = lengths.get("S", lengths.get("C", 1)), math.prod(lengths.values())
    plain = samples in (1, 3) or (calibration.alpha and samples in (2, 4))
    if not plain or size != lengths["Y"] * lengths["X"] * samples:
        raise ValueError(
            f"A PNG holds one grey or colour picture, not {describe_shape(list(lengths.values()))} "
            f"pixels with the axes {calibration.axes}. Write a TIFF or an OME-Zarr."
        )
    if 6 * size > available_memory():
        raise ValueError(
            "The result is too large for a PNG, which is made in memory. Write a TIFF."
        )


def write(path: Path, output: Output) -> EncodingCounts:
    lengths, dtype = output.lengths, output.encoding.dtype
    axes = "".join(sorted(lengths, key="YXCS".find))
    pixels = np.empty([lengths[letter] for letter in axes], dtype)
    tally = output.stream(axes, pixels.__setitem__, {})
    encoded = imagecodecs.png_encode(pixels.reshape(lengths["Y"], lengths["X"], -1))
    with path.open("wb") as file:
        file.write(encoded[:_PNG_HEADER_BYTES])
        for key, text in record.as_text(output.entries).items():
            chunk = f"tEXt{key}\0{text}".encode("ascii")
            file.write(struct.pack(">I", len(chunk) - 4) + chunk)
            file.write(struct.pack(">I", zlib.crc32(chunk)))
        file.write(encoded[_PNG_HEADER_BYTES:])
    return tally
