"""Writes uncompressed OME-TIFF, following the OME-TIFF specification with the 2016-06 schema.

tifffile first lays out an empty file. Blocks are then written at their offsets, in any order.
"""

import itertools
import math
import threading
from pathlib import Path
from typing import IO, Any

import numpy as np
import tifffile

from napari_rwpsr.core.support.checks import micrometres_per
from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.io.formats import ome_description
from napari_rwpsr.io.formats.base import Writer
from napari_rwpsr.io.formats.tiff import NODATA_TAG
from napari_rwpsr.io.metadata.calibration import Calibration
from napari_rwpsr.io.output.streaming import EncodingCounts, Output
from napari_rwpsr.io.support.lazy import Pixels

_TILE = 256
_UNTILED_PIXELS = 2**24  # plain ImageJ opens no tiled TIFF, so ordinary planes stay whole
_CLASSIC_TIFF_BYTES = 2**32 - 2**26  # beyond this, BigTIFF; the margin is for the metadata


def _suits(path: Path, calibration: Calibration) -> bool:
    """Returns False for a georeferenced image, unless the name asks for OME-TIFF."""
    return calibration.geo is None or path.stem.lower().endswith(".ome")


def check(lengths: dict[str, int], calibration: Calibration) -> None:
    """Raises ValueError unless OME can hold the axes: TCZYX, samples and up to three others."""
    axes = _stored_axes(calibration)
    try:
        ome_description.layout(lengths, axes, np.dtype("float32"))
    except (tifffile.OmeXmlError, ValueError) as error:
        raise ValueError(f"OME-TIFF cannot hold the axes {axes}. Name them from TCZYX.") from error


def _stored_axes(calibration: Calibration) -> str:
    """Returns the order in which the axes are stored.

    OME's modulo annotation folds a further axis into the T, Z or C just before it, or else into a
    T or Z that the image lacks. The axes are reordered only where that would fail.
    """
    stack = "".join(letter for letter in calibration.axes if letter not in "YXS")
    hosts = [letter for letter in stack if letter in "TZC"]
    others = [letter for letter in stack if letter not in "TZC"]
    adrift = [c for at, c in enumerate(stack) if c in others and stack[at - 1 : at] not in hosts]
    free = len({"T", "Z"} - {*hosts})
    if len(adrift) > free:
        guests = dict(zip(sorted(hosts, key="TZC".find), others[free:], strict=False))
        stack = "".join(letter for letter in others if letter not in guests.values())
        stack += "".join(host + guests.get(host, "") for host in hosts)
    return stack + ("YXS" if "S" in calibration.axes else "YX")


def write(path: Path, output: Output) -> EncodingCounts:
    calibration, dtype = output.calibration, output.encoding.dtype
    axes = _stored_axes(calibration)
    stack = axes.partition("Y")[0]
    data = output.arranged(axes)
    plane, samples = data.shape[len(stack) :][:2], math.prod(data.shape[len(stack) + 2 :])
    tiled = math.prod(plane) > _UNTILED_PIXELS or _has_3d_chunks(data, len(stack))
    segment = (_TILE, _TILE) if tiled else plane
    planes = math.prod(data.shape[: len(stack)])
    padded = math.prod(math.ceil(n / s) * s for n, s in zip(plane, segment, strict=True))
    tifffile.imwrite(
        path,
        shape=data.shape if samples > 1 else data.shape[: len(stack) + 2],
        dtype=dtype,
        bigtiff=planes * (padded * samples * dtype.itemsize + 1024) > _CLASSIC_TIFF_BYTES,
        ome=False,
        tile=segment if tiled else None,
        rowsperstrip=None if tiled else plane[0],
        metadata=None,
        description=_description(output, axes if samples > 1 else stack + "YX"),
        **_tags(output, samples),
    )
    with tifffile.TiffFile(path) as tif:
        grid = (*data.shape[: len(stack)], -1, math.ceil(plane[1] / segment[1]))
        offsets = np.reshape([page.dataoffsets for page in tif.pages], grid)
    with path.open("r+b") as file:
        multiples = {"Y": segment[0], "X": segment[1], "S": samples}
        return output.stream(axes, _Segments(file, offsets, segment), multiples)


def _has_3d_chunks(data: Pixels, depth: int) -> bool:
    """Returns whether chunks hold parts of several planes, which take much memory to join."""
    if isinstance(data, np.ndarray):
        return False
    in_pieces = data.chunksize[depth:][:2] != data.shape[depth:][:2]
    return in_pieces and math.prod(data.chunksize[:depth]) > 1


class _Segments:
    """Writes blocks into the strips or tiles that begin at `offsets[plane..., row, column]`."""

    def __init__(self, file: IO[bytes], offsets: np.ndarray, segment: tuple[int, ...]) -> None:
        self.file, self.offsets, self.segment = file, offsets, segment
        self.lock = threading.Lock()

    def __call__(self, window: Window, block: np.ndarray) -> None:
        depth, (height, width) = self.offsets.ndim - 2, self.segment
        rows, columns = block.shape[depth : depth + 2]
        tops, lefts = range(0, rows, height), range(0, columns, width)
        for local, y, x in itertools.product(np.ndindex(block.shape[:depth]), tops, lefts):
            part = block[local][y : y + height, x : x + width]
            if part.shape[:2] != (height, width):
                extra = [(0, height - part.shape[0]), (0, width - part.shape[1]), (0, 0)]
                part = np.pad(part, extra[: part.ndim])
            *at, row, column = (w.start + i for w, i in zip(window, (*local, y, x), strict=False))
            with self.lock:
                self.file.seek(self.offsets[(*at, row // height, column // width)])
                self.file.write(np.ascontiguousarray(part).data)


def _tags(output: Output, samples: int) -> dict[str, Any]:
    calibration = output.calibration
    rgb = calibration.rgb and samples == 3 + calibration.alpha
    tags: dict[str, Any] = {"photometric": "rgb" if rgb else "minisblack"}
    if samples > 1:
        extra = ["unspecified"] * (samples - (3 if rgb else 1) - calibration.alpha)
        tags["extrasamples"] = extra + ["unassalpha"] * calibration.alpha
        tags["planarconfig"] = "contig"
    if calibration.nodata is not None:
        tags["extratags"] = [(NODATA_TAG, "s", 0, f"{calibration.nodata:.17g}", True)]
    if known := calibration.pixel_size([calibration.axes.index(letter) for letter in "XY"]):
        per_cm = [1e4 / (size * micrometres_per(known[1])) for size in known[0]]
        if all(1e-6 < value < 2**32 for value in per_cm):  # the tag is a ratio of 32-bit integers
            tags |= {"resolution": per_cm, "resolutionunit": "centimeter"}
    return tags


def _description(output: Output, axes: str) -> bytes:
    xml, acquisition = ome_description.describe(output, axes), output.calibration.acquisition
    if acquisition.ome_xml is not None:
        try:
            xml = ome_description.merged(xml, acquisition.ome_xml, acquisition.ome_channels)
        except ValueError:
            output.notify(
                "The input's OME-XML does not follow the schema, so only its calibration, "
                "objective, channels and times were kept."
            )
    return f'<?xml version="1.0" encoding="UTF-8"?>{xml.strip()}'.encode()


WRITER = Writer(
    "ome-tiff", ".ome.tif", (".tif", ".tiff", ".btf"), check, write, _suits, compressed=False
)
