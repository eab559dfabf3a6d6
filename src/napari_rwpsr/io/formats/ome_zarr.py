"""Reads OME-Zarr and plain Zarr arrays, and writes multiscale OME-Zarr 0.5.

The format is OME-NGFF, read up to 0.6: Moore et al., Nature Methods 18, 1496 (2021). Zarr defines a
missing chunk as blank, so an incomplete copy cannot be told from a sparse image.

ngff-zarr writes the metadata. We read them ourselves, because it leaves out the transformations
that all levels share, and the channels that have no display range.
"""

import json
import math
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_rwpsr.core.run.arrays import is_lazy
from napari_rwpsr.core.support.pixels import find_missing
from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.io.formats import tiff_pixels
from napari_rwpsr.io.formats.base import Source, bare
from napari_rwpsr.io.metadata import ome_xml, words
from napari_rwpsr.io.metadata.acquisition import PRIMARIES, WHITE, Acquisition, Channel, window_of
from napari_rwpsr.io.metadata.calibration import AXIS_LETTERS, Calibration, Image, name_unknown_axes
from napari_rwpsr.io.output.streaming import EncodingCounts, Output, active_client
from napari_rwpsr.io.stored import record
from napari_rwpsr.io.support.extras import require
from napari_rwpsr.io.support.lazy import as_dask, check_claim, chunks_for
from napari_rwpsr.io.support.text import metadata_bytes

if TYPE_CHECKING:
    import dask.array as da


# OMERO's block must give each channel a colour and a window, so we make up any that are unknown.
# A copy under this key tells those placeholders from what another program has set since.
_AS_WRITTEN_KEY = "rwpsr_omero"
_OF_THE_STORE = re.compile("ome|omero|multiscales|image-label|_creator|bioformats2raw.*|rwpsr.*")
_KNOWN_VERSION = re.compile(r"0\.[1-6](?!\d)")
_CHUNK = 512
# Any other axis gets a type too, since NGFF's schema takes one with none for space.
_TYPES = {"T": "time", "C": "channel", "S": "channel", "Z": "space", "Y": "space", "X": "space"}
_SAMPLED_PLANES = 8  # at most, along each axis, to find a channel's display range


@dataclass(frozen=True)
class _Level:
    """One array of a local store, opened anew by each process. Calling it writes a block."""

    path: Path

    def open(self, mode: str = "r") -> Any:
        return require("zarr").open_array(self.path, mode=mode)

    def __call__(self, window: Window, block: np.ndarray) -> None:
        self.open("r+")[window] = block

    def lazily(self, axes: str) -> "da.Array":
        array = self.open()
        check_claim(array.shape, array.dtype)
        block = [array.chunks[axes.index(letter)] for letter in "YX"]
        chunks = tuple(map(max, chunks_for(array.shape, axes, block), array.chunks))
        return as_dask(array.__getitem__, array.shape, array.dtype, chunks)


def read(source: Source) -> Image:
    path, zarr = source.path, require("zarr")
    root = zarr.open(path, mode="r")
    if not isinstance(root, zarr.Group):
        source.check_series()
        return bare(root.shape, _Level(path).lazily)
    folders = images_in(path)
    if not folders:
        raise ValueError("It holds no OME-Zarr image. Name the folder of one image or array in it.")
    if folders == [path]:
        listed = _ome_attributes(path)["multiscales"]
        source.check_series(len(listed))
        image = _read_image(path, source.series)
        return image.among(dict(enumerate(one.get("name") for one in listed)))
    source.check_series(len(folders))
    image = _with_ome_xml(_read_image(folders[source.series], 0), path, source.series, len(folders))
    return image.among(dict(enumerate(one.relative_to(path).as_posix() for one in folders)))


def _read_image(path: Path, which: int) -> Image:
    ome = _ome_attributes(path)
    if "multiscales" not in ome:
        raise ValueError(f"Its image {path.name} is missing. Copy it again.")
    multiscale = ome["multiscales"][which]
    arrays = [_Level(_inside(path, one["path"])) for one in multiscale["datasets"]]
    steps = multiscale["datasets"][0].get("coordinateTransformations") or []
    for_all, listed = multiscale.get("coordinateTransformations") or [], _axes(multiscale, steps)
    axes = _letters(listed, arrays[0].open().ndim)
    data, *levels = (array.lazily(axes) for array in arrays)
    notes = []
    if "coordinateSystems" in multiscale and for_all:
        for_all = []
        notes.append("Its transformations into further coordinate systems were not applied.")
    if (path / "labels").is_dir():
        notes.append("Its label images were not read.")
    scale, origin = _composed([*steps, *for_all], np.ones(data.ndim), np.zeros(data.ndim))
    units = tuple(words.our_unit(axis.get("unit")) for axis in listed)
    attributes = require("zarr").open_group(path, mode="r").attrs
    ours, omero = dict(enumerate(attributes.get(_AS_WRITTEN_KEY, ()))), ome.get("omero") or {}
    shown = omero.get("channels", ())
    channels = tuple(_channel(one, ours.get(at, {})) for at, one in enumerate(shown))
    # What stays true on a finer grid, for an output to keep.
    others = {key: item for key, item in attributes.items() if not _OF_THE_STORE.fullmatch(key)}
    portable = {"name": multiscale.get("name"), "omero": omero, "others": others}
    calibration = Calibration(axes, tuple(scale), units, tuple(origin)).described(
        data.shape,
        Acquisition(channels, zarr_json=json.dumps(portable)),
        [channel.get("label") or "" for channel in shown],
    )
    image = Image(data, calibration, tuple(levels), notes=tuple(notes))
    return record.restore(image, attributes, axes)


def _axes(multiscale: dict[str, Any], steps: list[dict[str, Any]]) -> list[Any]:
    """Returns the axes' entries, which from 0.6 on belong to the arrays' coordinate system."""
    if "coordinateSystems" not in multiscale:
        return [{"name": a} if isinstance(a, str) else a for a in multiscale.get("axes", ())]
    systems = {system["name"]: system["axes"] for system in multiscale["coordinateSystems"]}
    target = steps[0].get("output") if steps else None
    name = target.get("name") if isinstance(target, dict) else target
    if name not in systems and len(systems) > 1:
        raise ValueError("It does not say which of its coordinate systems its pixels lie in.")
    return list(systems.get(name) or systems.popitem()[1])


def _composed(
    steps: list[dict[str, Any]], scale: np.ndarray, origin: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the scale and origin of each axis after the coordinate transformations `steps`."""
    for step in steps:
        kind = step.get("type")
        if kind == "sequence":
            scale, origin = _composed(step["transformations"], scale, origin)
        elif kind == "scale" and kind in step:
            scale, origin = scale * step[kind], origin * step[kind]
        elif kind == "translation" and kind in step:
            origin = origin + step[kind]
        elif kind != "identity":
            raise ValueError(f"Its pixels are placed by a kind of {kind} that we cannot read.")
    return scale, origin


def _channel(shown: dict[str, Any], as_written: dict[str, Any]) -> Channel:
    """Returns the channel in an `omero` entry, ignoring values that are as we wrote them."""
    shown = {key: value for key, value in shown.items() if value != as_written.get(key)}
    colour = re.fullmatch("#?([0-9a-f]{6})", str(shown.get("color")).lower())
    return Channel(
        emission_nm=words.positive(shown.get("emissionWave")),
        colour=f"#{colour[1]}" if colour else None,
        window=window_of([(shown.get("window") or {}).get(end) for end in ("start", "end")]),
    )


def _with_ome_xml(image: Image, path: Path, series: int, count: int) -> Image:
    """Completes the image from the OME-XML that bioformats2raw keeps beside a store's images."""
    notes = path / "OME" / "METADATA.ome.xml"
    ome = tiff_pixels.describe(notes, metadata_bytes(notes)) if notes.is_file() else None
    if ome is None or len(ome.images) != count:
        return image
    own, described = image.calibration, ome.images[series]
    acquisition = own.acquisition.completed_by(ome_xml.acquisition_of(ome.root, described))
    names = own.channel_names or ome_xml.channel_names(described)
    return replace(image, calibration=own.described(image.data.shape, acquisition, names))


def _letters(listed: list[Any], ndim: int) -> str:
    """Returns a letter for each axis, from its name or else its type. Spatial ones end in YX."""
    letters, spatial = [], iter("XYZ")
    for axis in reversed(listed):
        by_type = {"time": "T", "channel": "C"}.get(axis.get("type", ""), "Q")
        by_type = next(spatial, "Q") if axis.get("type") == "space" else by_type
        name = axis["name"].upper()
        letters.append(name if name in set(AXIS_LETTERS) else by_type)
    return name_unknown_axes("".join(reversed(letters))) or "TCZYX"[-ndim:]


def _ome_attributes(path: Path) -> dict[str, Any]:
    """Returns a group's OME attributes, or raises ValueError for an unknown version."""
    file = next(filter(Path.is_file, (path / "zarr.json", path / ".zattrs")), None)
    found = json.loads(metadata_bytes(file)) if file else {}
    found = found.get("attributes", {}) if file == path / "zarr.json" else found
    ome = found.get("ome", found)
    holders = [*ome.get("multiscales", ()), ome.get("plate", {}), ome.get("well", {})]
    for holder in [ome] if "ome" in found else holders:
        version = str(holder.get("version", "0.4"))
        if not _KNOWN_VERSION.match(version):
            raise ValueError(
                f"It is OME-Zarr {version}, and this napari-rwpsr knows versions up to "
                "0.6. Update napari-rwpsr, or convert the store."
            )
    return dict(ome)


def _inside(path: Path, name: str) -> Path:
    """Returns `path / name`, or raises ValueError if the name leads out of the store."""
    if ".." in Path(name).parts or Path(name).anchor:
        raise ValueError(f"It refers to {name}, which lies outside the store.")
    return path / name


def images_in(path: Path) -> list[Path]:
    """Returns the folder of each image: the store itself, or those that it groups."""
    ome = _ome_attributes(path)
    if "multiscales" in ome:
        return [path]
    if "plate" in ome:
        wells = (_inside(path, well["path"]) for well in ome["plate"]["wells"])
        return [image for well in wells for image in _fields(well)]
    if "well" in ome:
        return _fields(path)
    names = _ome_attributes(path / "OME").get("series")
    if names is None:
        folders = (item.name for item in path.iterdir() if item.is_dir() and item.name != "labels")
        names = sorted(folders, key=lambda name: (len(name), name))
    groups = (_inside(path, name) for name in names)
    return [group for group in groups if "multiscales" in _ome_attributes(group)]


def _fields(well: Path) -> list[Path]:
    listed = _ome_attributes(well).get("well")
    if listed is None:
        raise ValueError(f"Its well {well.parent.name}/{well.name} is missing. Copy it again.")
    return [_inside(well, image["path"]) for image in listed["images"]]


def is_plate(path: Path) -> bool:
    try:
        return "plate" in _ome_attributes(path)
    except (ValueError, OSError):  # reported when it is read
        return False


def copy_plate(source: Path, target: Path) -> None:
    """Writes the plate metadata of `source` to `target`, listing only the images it has so far."""
    zarr, plate = require("zarr"), _ome_attributes(source)["plate"]

    def group(path: Path, key: str | None = None, content: dict[str, Any] | None = None) -> None:
        made = zarr.open_group(path, mode="a", zarr_format=3)
        if key and content:
            kept = {name: value for name, value in content.items() if name != "version"}
            made.attrs["ome"] = {"version": "0.5", key: kept}

    wells = []
    for listed in plate["wells"]:
        well = _ome_attributes(source / listed["path"])["well"]
        folder = _inside(target, listed["path"])
        images = [one for one in well["images"] if (folder / one["path"] / "zarr.json").is_file()]
        if images:
            wells.append(_with_indices(listed, plate))
            group(folder.parent)
            group(folder, "well", well | {"images": images})
    if wells:
        group(target, "plate", plate | {"wells": wells})


def _with_indices(well: dict[str, Any], plate: dict[str, Any]) -> dict[str, Any]:
    """Returns a well's entry with the row and column indices that versions before 0.4 lack."""
    if "rowIndex" in well:
        return well
    row, column = well["path"].split("/")
    rows, columns = ([one["name"] for one in plate[key]] for key in ("rows", "columns"))
    return well | {"rowIndex": rows.index(row), "columnIndex": columns.index(column)}


def check(lengths: dict[str, int], calibration: Calibration) -> None:
    require("ngff_zarr")
    require("zarr")
    if len(lengths.keys() - set("TZYX")) > 1:
        raise ValueError(
            "OME-Zarr holds one axis besides time and space, not those of "
            f"{calibration.axes}. Write an OME-TIFF."
        )


def write(path: Path, output: Output) -> EncodingCounts:
    """Writes a pyramid whose levels halve Y and X by averaging, until a plane fits one chunk."""
    calibration = output.calibration
    others = "".join(letter for letter in calibration.axes if letter not in "TZYX")
    axes = "".join(letter for letter in f"T{others}ZYX" if letter in calibration.axes)
    arranged = calibration.with_axes(axes)
    shapes = [output.arranged(axes).shape]
    while len(shapes) < 2 or max(shapes[-1][-2:]) > _CHUNK:
        shapes.append((*shapes[-1][:-2], *(math.ceil(n / 2) for n in shapes[-1][-2:])))
    _create(path, arranged, shapes, output)
    levels = [_Level(path / str(number)) for number in range(len(shapes))]
    multiples, coarser = {"Y": _CHUNK, "X": _CHUNK}, output.progress.part(0.85, 1)
    finest = replace(output, progress=output.progress.part(0, 0.85))
    client = active_client() if is_lazy(output.data) else None
    if client is not None and not all(client.run(os.path.isdir, path, on_error="ignore").values()):
        raise OSError("Some workers cannot see the output's folder. Write to a shared disk.")
    tally = finest.stream(axes, levels[0], multiples, on_cluster=True)
    for number, level in enumerate(levels[1:]):
        halved = _halved(levels[number].lazily(axes), output.encoding.nodata)
        part = coarser.item(number, len(levels) - 1)
        step = replace(output, data=halved, calibration=arranged, progress=part)
        step.stream(axes, level, multiples, on_cluster=client is not None)
    _write_omero(path, arranged, levels[-1], tally)
    return tally


def _create(
    path: Path, calibration: Calibration, shapes: list[tuple[int, ...]], output: Output
) -> None:
    """Writes the store's metadata and an empty array for each pyramid level's shape."""
    import dask.array as da

    ngff = require("ngff_zarr")
    dims = list(calibration.axes.replace("S", "C").lower())
    standards = [words.standard_unit(unit) or (1.0, "", None) for unit in calibration.units]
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
    path: Path, calibration: Calibration, coarsest: _Level, tally: EncodingCounts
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
    colours = dict(enumerate(PRIMARIES.values() if calibration.rgb else ()))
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
    root.attrs[_AS_WRITTEN_KEY] = channels


def _range_of(array: Any, calibration: Calibration, channel: int) -> tuple[float, ...]:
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
