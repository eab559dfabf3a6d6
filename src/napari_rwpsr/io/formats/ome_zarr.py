"""Writes multiscale OME-Zarr 0.5, through ngff-zarr.

Each pyramid level halves Y and X by averaging, until a plane fits one chunk. The format is
OME-NGFF: Moore et al., Nature Methods 18, 1496 (2021).
"""

import json
import math
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_rwpsr.core.run.arrays import is_lazy
from napari_rwpsr.core.support.pixels import find_missing
from napari_rwpsr.io.formats.base import Writer
from napari_rwpsr.io.formats.zarr_reading import AS_WRITTEN_KEY, Level
from napari_rwpsr.io.metadata.acquisition import WHITE
from napari_rwpsr.io.metadata.calibration import Calibration
from napari_rwpsr.io.metadata.unit_names import standard_unit
from napari_rwpsr.io.output.streaming import EncodingCounts, Output, active_client
from napari_rwpsr.io.support.extras import require
from napari_rwpsr.io.support.lazy import Sliceable

if TYPE_CHECKING:
    import dask.array as da

_CHUNK = 512
# Any other axis gets a type too, since NGFF's schema takes one with none for space.
_TYPES = {"T": "time", "C": "channel", "S": "channel", "Z": "space", "Y": "space", "X": "space"}
_COLOURS = ("#ff0000", "#00ff00", "#0000ff")
_SAMPLED_PLANES = 8  # at most, along each axis, to find a channel's display range


def check(lengths: dict[str, int], calibration: Calibration) -> None:
    require("ngff_zarr")
    require("zarr")
    if len(lengths.keys() - set("TZYX")) > 1:
        raise ValueError(
            "OME-Zarr holds one axis besides time and space, not those of "
            f"{calibration.axes}. Write an OME-TIFF."
        )


def write(path: Path, output: Output) -> EncodingCounts:
    calibration = output.calibration
    others = "".join(letter for letter in calibration.axes if letter not in "TZYX")
    axes = "".join(letter for letter in f"T{others}ZYX" if letter in calibration.axes)
    arranged = calibration.transposed(list(map(calibration.axes.index, axes)))
    shapes = [output.arranged(axes).shape]
    while len(shapes) < 2 or max(shapes[-1][-2:]) > _CHUNK:
        shapes.append((*shapes[-1][:-2], *(math.ceil(n / 2) for n in shapes[-1][-2:])))
    _create(path, arranged, shapes, output)
    levels = [Level(path / str(number)) for number in range(len(shapes))]
    multiples, coarser = {"Y": _CHUNK, "X": _CHUNK}, output.progress.part(0.85, 1)
    finest = replace(output, progress=output.progress.part(0, 0.85))
    if is_lazy(output.data):
        _check_workers_see(path)
    tally = finest.stream(axes, levels[0], multiples, on_cluster=True)
    for number, level in enumerate(levels[1:]):
        halved = _halved(levels[number].lazily(axes), output.encoding.nodata)
        part = coarser.item(number, len(levels) - 1)
        step = replace(output, data=halved, calibration=arranged, progress=part)
        step.stream(axes, level, multiples, on_cluster=is_lazy(output.data))
    _write_omero(path, arranged, levels[-1], tally)
    return tally


def _check_workers_see(path: Path) -> None:
    client = active_client()
    if client is not None and not all(client.run(os.path.isdir, path, on_error="ignore").values()):
        raise OSError("Some workers cannot see the output's folder. Write to a shared disk.")


def _create(
    path: Path, calibration: Calibration, shapes: list[tuple[int, ...]], output: Output
) -> None:
    """Writes the store's metadata and an empty array for each pyramid level's shape."""
    import dask.array as da

    ngff = require("ngff_zarr")
    dims = list(calibration.axes.replace("S", "C").lower())
    standards = [standard_unit(unit) or (1.0, "", None) for unit in calibration.units]
    axes = [
        ngff.Axis(dim, _TYPES.get(letter, "other"), standard[2])
        for dim, letter, standard in zip(dims, calibration.axes, standards, strict=True)
    ]
    ratios = np.array([standard[0] for standard in standards])
    images, datasets = [], []
    for number, shape in enumerate(shapes):
        coarseness = np.array([1] * (len(dims) - 2) + [2**number] * 2)
        scale = (ratios * calibration.scale * coarseness).tolist()
        origin = ratios * (calibration.origin + (coarseness - 1) / 2 * calibration.scale)
        chunks = (1,) * (len(dims) - 2) + (_CHUNK, _CHUNK)
        empty = da.empty(shape, dtype=output.encoding.dtype, chunks=chunks)
        per_dim = (dict(zip(dims, values, strict=True)) for values in (scale, origin.tolist()))
        images.append(ngff.NgffImage(empty, dims, *per_dim))
        steps = [ngff.Scale(scale), ngff.Translation(origin.tolist())]
        datasets.append(ngff.Dataset(str(number), steps))
    kept = _kept(calibration)
    metadata = ngff.Metadata(axes, datasets, None, name=kept.get("name") or "image")
    attributes = kept.get("others", {}) | output.entries
    multiscales = ngff.NgffMultiscales(images, metadata, root_attributes=attributes)
    ngff.to_ome_zarr(path, multiscales, version="0.5", metadata_only=True)


def _kept(calibration: Calibration) -> dict[str, Any]:
    """Returns the attributes that were kept from an OME-Zarr input, or {}."""
    return dict(json.loads(calibration.acquisition.zarr_json or "{}"))


def _write_omero(
    path: Path, calibration: Calibration, coarsest: Level, tally: EncodingCounts
) -> None:
    """Writes the `omero` block of channel names, colours and display ranges.

    This comes last because the block needs the range of the values that were written.
    """
    array, acquisition = coarsest.open(), calibration.acquisition
    count = calibration.channel_count(array.shape)
    styled = any(channel.colour or channel.window for channel in acquisition.channels)
    if not (calibration.channel_names or styled):
        return
    low, high = (tally.low, tally.high) if tally.low <= tally.high else (0.0, 1.0)
    colours = dict(enumerate(_COLOURS if calibration.rgb else ()))
    names = dict(enumerate(calibration.channel_names))
    omero = _kept(calibration).get("omero", {})
    before = {channel.get("label"): channel for channel in omero.get("channels", ())}
    channels = []
    for index in range(count):
        own = acquisition.of_channel(index)
        start, end = own.window or _range_of(array, calibration, index) or (low, high)
        channel = {
            "label": names.get(index, ""),
            "color": (own.colour or colours.get(index, WHITE))[1:].upper(),
            "window": {"min": min(low, start), "max": max(high, end), "start": start, "end": end},
        }
        channels.append({"active": True} | before.get(names.get(index), {}) | channel)
    root = require("zarr").open_group(path, mode="r+")
    # `rdefs` names the plane to show first, which may be gone or have moved.
    shown = {key: item for key, item in omero.items() if key not in ("version", "rdefs")}
    root.attrs["ome"] = {**root.attrs["ome"], "omero": shown | {"channels": channels}}
    root.attrs[AS_WRITTEN_KEY] = channels


def _range_of(array: Sliceable, calibration: Calibration, channel: int) -> tuple[float, ...]:
    """Returns a channel's minimum and maximum over a few planes, or () if all are missing."""
    window = [slice(None, None, math.ceil(n / _SAMPLED_PLANES)) for n in array.shape[:-2]]
    if calibration.channel_axis is not None:
        window[calibration.channel_axis] = slice(channel, channel + 1)
    values = np.asarray(array[(*window, slice(None), slice(None))])
    missing = find_missing(values, calibration.nodata)
    valid = values if missing is None else values[~missing]
    return (float(valid.min()), float(valid.max())) if valid.size else ()


def _halved(level: "da.Array", nodata: float | None) -> "da.Array":
    chunks = (*level.chunks[:-2], *(tuple(-(-n // 2) for n in axis) for axis in level.chunks[-2:]))
    dtype = np.result_type(level.dtype, np.float32)
    meta = np.empty((0,) * level.ndim, dtype)
    return level.map_blocks(_halve_block, nodata, chunks=chunks, dtype=dtype, meta=meta)


def _halve_block(block: np.ndarray, nodata: float | None) -> np.ndarray:
    """Returns the mean of the valid pixels in each 2 × 2 square, or NaN where it has none."""
    odd = [(0, 0)] * (block.ndim - 2) + [(0, n % 2) for n in block.shape[-2:]]
    values = np.pad(block, odd, "edge").astype(np.result_type(block.dtype, np.float32))
    missing = find_missing(values, nodata)
    valid = np.ones(values.shape, np.uint8) if missing is None else (~missing).view(np.uint8)
    values[valid == 0] = 0
    total, count = (
        sum(array[..., y::2, x::2] for y in (0, 1) for x in (0, 1)) for array in (values / 4, valid)
    )
    with np.errstate(invalid="ignore"):
        return np.asarray(total / count * 4)


WRITER = Writer("ome-zarr", ".ome.zarr", (".zarr",), check, write, on_cluster=True)
