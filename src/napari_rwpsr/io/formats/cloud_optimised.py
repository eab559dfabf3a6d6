"""Turns a tiled GeoTIFF into a Cloud Optimized GeoTIFF (COG, as in OGC 21-026).

A COG has overviews, and its directories come before its tiles, so HTTP range requests suffice.
"""

from pathlib import Path
from typing import Any

import tifffile

from napari_rwpsr.core.support.threads import core_count
from napari_rwpsr.io.support.extras import require

_COARSEST_SIDE = 512  # pixels; overviews are added until one is this small
_GDAL_METADATA = 42112  # the TIFF tag in which GDAL keeps its tags as XML
_MOST_INTERLEAVED = 64  # bands stored pixel by pixel; of more, a reader seldom wants all


def compression(is_float: bool) -> dict[str, Any]:
    predictor = 3 if is_float else 2
    return {"compress": "deflate", "zlevel": 1, "predictor": predictor, "num_threads": core_count()}


def add_overviews(dataset: Any) -> None:
    factors: list[int] = []
    while max(dataset.shape) > _COARSEST_SIDE * 2 ** len(factors):
        factors.append(2 ** (len(factors) + 1))
    if factors:
        dataset.build_overviews(factors, require("rasterio").enums.Resampling.average)


def rewrite(draft: Path, path: Path, options: dict[str, Any], has_domains: bool) -> None:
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
