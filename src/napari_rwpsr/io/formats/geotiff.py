"""Writes Cloud Optimized GeoTIFF (COG, as in OGC 21-026), through rasterio.

A COG has overviews, and its directories come before its tiles, so HTTP range requests suffice.
Blocks stream into a tiled draft, which `_rewrite` then copies into that layout.
"""

import math
import shutil
import threading
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_rwpsr.core.support.threads import core_count
from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.io.formats.tiff_pixels import open_checked
from napari_rwpsr.io.metadata.acquisition import Channel
from napari_rwpsr.io.metadata.calibration import Calibration
from napari_rwpsr.io.metadata.sensors import BAND_TAG, DATE_TAG, SENSOR_TAG, WAVELENGTH_TAGS
from napari_rwpsr.io.output.streaming import EncodingCounts, Output
from napari_rwpsr.io.stored import record
from napari_rwpsr.io.support.atomic import scratch_beside
from napari_rwpsr.io.support.extras import require

_TILE = 256
_CACHE_BYTES = 2**26  # caps GDAL's block cache while writing
_COARSEST_SIDE = 512  # pixels; overviews are added until one is this small
_GDAL_METADATA = 42112  # the TIFF tag in which GDAL keeps its tags as XML
_MOST_INTERLEAVED = 64  # bands stored pixel by pixel; of more, a reader seldom wants all
_NOT_WRITTEN = "The file could not be written in full. Check the free space on the disk."


def check(lengths: dict[str, int], calibration: Calibration) -> None:
    require("rasterio")
    if sum(length > 1 for letter, length in lengths.items() if letter not in "YX") > 1:
        raise ValueError(
            f"A GeoTIFF holds one stack of bands, not the axes {calibration.axes}. Write an "
            "OME-Zarr or an .ome.tif."
        )


def write(path: Path, output: Output) -> EncodingCounts:
    rasterio, dtype = require("rasterio"), output.encoding.dtype
    layout = {
        "tiled": True,
        "blockxsize": _TILE,
        "blockysize": _TILE,
        "interleave": "pixel" if "S" in output.calibration.axes else "band",
        "photometric": "rgb" if output.calibration.rgb else "minisblack",
        "bigtiff": "if_safer",
    }
    packing = {"compress": "deflate", "zlevel": 1, "predictor": 3 if dtype.kind == "f" else 2}
    packing["num_threads"] = core_count()
    # The draft is compressed only if disk space is short, since compression takes most of the time.
    roomy = shutil.disk_usage(path.parent).free > 3 * output.data.size * dtype.itemsize
    with (
        rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES),
        warnings.catch_warnings(),
        scratch_beside(path) as scratch,
    ):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        drafting = replace(output, progress=output.progress.part(0, 0.7))
        try:
            tally = _write_draft(scratch / "draft", drafting, layout if roomy else layout | packing)
        except rasterio.errors.RasterioIOError as error:  # its own text names no cause
            raise OSError(f"{_NOT_WRITTEN} GDAL says: {error.__cause__ or error}") from error
        _check_complete(scratch / "draft")
        output.progress(0.7, "Compressing")
        own = output.calibration.acquisition
        has_domains = any((*own.tags, own.date, *map(_imagery, own.channels)))
        _rewrite(scratch / "draft", path, layout | packing, has_domains)
    _check_complete(path)
    return tally


def _write_draft(path: Path, output: Output, options: dict[str, Any]) -> EncodingCounts:
    rasterio, calibration, dtype = require("rasterio"), output.calibration, output.encoding.dtype
    lengths = output.lengths
    stack = "".join(letter for letter in calibration.axes if letter not in "YX")
    count, lock = math.prod(lengths[letter] for letter in stack), threading.Lock()

    def sink(window: Window, block: np.ndarray) -> None:
        first = 1 + sum(part.start for part in window[:-2])
        bands = block.reshape(-1, *block.shape[-2:])
        area = tuple((part.start, part.stop) for part in window[-2:])
        with lock:
            dataset.write(bands, list(range(first, first + len(bands))), window=area)

    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        height=lengths["Y"],
        width=lengths["X"],
        count=count,
        dtype=dtype,
        nodata=calibration.nodata,
        **options,
        **_placement(calibration),
    ) as dataset:
        _describe(dataset, output)
        tally = output.stream(stack + "YX", sink, {"Y": _TILE, "X": _TILE, "S": count})
        if tally.missing and calibration.nodata is None and dtype.kind == "f":
            dataset.nodata = np.nan
        _add_overviews(dataset)
    return tally


def _placement(calibration: Calibration) -> dict[str, Any]:
    """Returns the georeference as keyword arguments of `rasterio.open`."""
    rasterio, geo = require("rasterio"), calibration.geo
    assert geo is not None
    options: dict[str, Any] = {"crs": rasterio.CRS.from_wkt(geo.crs) if geo.crs else None}
    if geo.transform is not None:
        options["transform"] = rasterio.Affine(*geo.transform)
    elif geo.gcps:
        options["gcps"] = [rasterio.control.GroundControlPoint(*point) for point in geo.gcps]
        options["crs"] = options["crs"] or rasterio.CRS()
    if geo.rpcs is not None:
        options["rpcs"] = rasterio.rpc.RPC(**geo.rpcs)
    return options


def _describe(dataset: Any, output: Output) -> None:
    """Writes the tags, the record, and each band's name, colour, scale and unit to the dataset."""
    calibration, colours = output.calibration, require("rasterio").enums.ColorInterp
    acquisition, geo = calibration.acquisition, calibration.geo
    for domain, tags in acquisition.tags.items():
        _tag(dataset, 0, domain, tags)
    if len(acquisition.channels) == dataset.count:
        for band, channel in enumerate(acquisition.channels, 1):
            imagery = _imagery(channel)
            _tag(dataset, band, "", {k: v for k, v in channel.tags.items() if k not in imagery})
            _tag(dataset, band, "IMAGERY", imagery)
            _tag(dataset, band, "", {BAND_TAG: channel.band} if channel.band else {})
        pairs = zip(acquisition.channels, dataset.colorinterp, strict=True)
        dataset.colorinterp = [colours.__members__.get(c.interpretation, old) for c, old in pairs]
    if acquisition.date is not None:
        _tag(dataset, 0, "IMAGERY", {DATE_TAG: acquisition.date.replace("T", " ").rstrip("Z")})
    if acquisition.sensor is not None:
        dataset.update_tags(**{SENSOR_TAG: acquisition.sensor})
    # Under this label GDAL moves control points on writing, in a direction that depends on its
    # version. Without it they are stored from the corner, which means the same to every reader.
    if geo is not None and geo.pixel_is_point and (geo.transform is not None or not geo.gcps):
        dataset.update_tags(AREA_OR_POINT="Point")
    if output.record is not None:
        dataset.update_tags(**record.as_text({record.RECORD_KEY: output.record}))
    if calibration.alpha:
        dataset.colorinterp = (*dataset.colorinterp[:-1], colours.alpha)
    per_band = {
        "descriptions": calibration.channel_names,
        "scales": calibration.value_scales,
        "offsets": calibration.value_offsets,
        "units": calibration.value_units,
    }
    for name, values in per_band.items():
        if name != "descriptions" and len(set(values)) == 1:  # a finer z adds bands
            values = values[:1] * dataset.count
        if len(values) == dataset.count:
            setattr(dataset, name, values)


def _imagery(channel: Channel) -> dict[str, str]:
    return {tag: channel.tags[tag] for tag in WAVELENGTH_TAGS if tag in channel.tags}


def _tag(dataset: Any, band: int, domain: str, tags: Mapping[str, str]) -> None:
    # These two keys would clash with the parameters of update_tags.
    named = {key: value for key, value in tags.items() if key not in ("bidx", "ns")}
    dataset.update_tags(band, domain or None, **named)


def _check_complete(path: Path) -> None:
    """Raises OSError if a tile is missing, since GDAL only logs a write that fails on closing."""
    with suppress(ValueError), open_checked(path) as tif:
        if all(all(page.databytecounts) for page in tif.pages):
            return
    raise OSError(_NOT_WRITTEN)


def _add_overviews(dataset: Any) -> None:
    factors: list[int] = []
    while max(dataset.shape) > _COARSEST_SIDE * 2 ** len(factors):
        factors.append(2 ** (len(factors) + 1))
    if factors:
        dataset.build_overviews(factors, require("rasterio").enums.Resampling.average)


def _rewrite(draft: Path, path: Path, options: dict[str, Any], has_domains: bool) -> None:
    """Copies `draft` to `path` in the COG layout, which GDAL can only make as a copy.

    GDAL's copy keeps either the bands' tags or the further metadata domains. So if the draft
    `has_domains`, a padding tag reserves space, and the draft's GDAL_METADATA is written over it.
    """
    rasterio, failure = require("rasterio"), require("rasterio._err").CPLE_BaseError
    tags = None
    if has_domains:
        with tifffile.TiffFile(draft) as tif:
            if (tag := tif.pages.first.tags.get(_GDAL_METADATA)) is not None:
                tif.filehandle.seek(tag.valueoffset)
                tags = tif.filehandle.read(tag.count)
    with rasterio.open(draft, "r+" if tags else "r") as dataset:
        if tags:
            dataset.update_tags(rwpsr_room="x" * len(tags))
        if dataset.count <= _MOST_INTERLEAVED:  # only then does GDAL itself call it optimised
            options = options | {"interleave": "pixel"}
    try:
        require("rasterio.shutil").copy(draft, path, "GTiff", copy_src_overviews=True, **options)
    except failure as error:
        raise OSError(f"The file could not be written ({error}). Check the disk.") from error
    if tags:
        with tifffile.TiffFile(path, mode="r+") as tif:
            tif.pages.first.tags[_GDAL_METADATA].overwrite(tags)
