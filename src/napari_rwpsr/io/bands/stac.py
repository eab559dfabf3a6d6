"""The local rasters of a STAC item (SpatioTemporal Asset Catalog 1.0 and 1.1).

Bands are described by the specification's `eo` and `raster` extensions. Nothing is downloaded.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

from napari_rwpsr.io.bands import band
from napari_rwpsr.io.bands.band import BandMetadata
from napari_rwpsr.io.bands.radiometry import METADATA
from napari_rwpsr.io.formats.table import is_image
from napari_rwpsr.io.metadata import sensors
from napari_rwpsr.io.support.text import PRODUCT_LIMIT, decoded, metadata_bytes

_PICTURES = {"thumbnail", "overview", "visual", "metadata"}  # roles of assets that are no bands
_INVALID = ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError


@dataclass(frozen=True)
class Item:
    assets: dict[Path, list[BandMetadata]]  # the metadata of each band of each file
    absent: list[str]  # the spectral bands whose files are remote or missing
    metadata: Path | None  # the product's own file, if the item lists it and it is here
    is_firm: bool  # whether it states an offset, and is not Earth Search's, whose flag may be wrong


def is_item(path: Path) -> bool:
    """Returns whether the file claims to be STAC. Only `read_item` checks that it is valid."""
    if path.suffix.lower() != ".json" or not path.is_file():
        return False
    with path.open("rb") as file:
        return "stac_version" in decoded(file.read(PRODUCT_LIMIT))


def read_item(path: Path) -> Item:
    """Returns the item's rasters. A remote one counts if a file of its name is beside `path`."""
    text = decoded(metadata_bytes(path, PRODUCT_LIMIT))
    try:
        content = json.loads(text)
        is_single = content.get("type") not in ("Catalog", "Collection", "FeatureCollection")
        item = _parsed(content, path.parent) if is_single else None
    except _INVALID as error:
        raise ValueError(f"{path} is no valid STAC item ({error}). Download it again.") from error
    if item is None:
        raise ValueError(f"{path} is a STAC catalogue or collection. Give one of its items.")
    spectral = (one for found in item.assets.values() for one in found)
    if all(band.is_auxiliary(one.name or "") for one in spectral):
        raise ValueError(
            f"The bands of {path} are not on this machine, and nothing is fetched. Download "
            f"{', '.join(item.absent) or 'them'} into its folder, under their own file names."
        )
    return item


def _parsed(content: Mapping[str, Any], folder: Path) -> Item:
    about = content["properties"]
    tags = {key: str(about.get(key)) for key in ("platform", "constellation", "mission")}
    tags["product_id"] = str(content["id"])
    sensor = sensors.sensor_of(Path(), {"": tags})
    assets: dict[Path, list[BandMetadata]] = {}
    absent, seen, metadata, is_firm = [], set(), None, False
    for key, asset in content["assets"].items():
        named = PurePosixPath(asset["href"].partition("?")[0].replace("\\", "/"))
        if METADATA.fullmatch(named.name):
            metadata = metadata or _local(asset["href"], folder)
        if _PICTURES & set(asset.get("roles") or ()) or not is_image(Path(named.name)):
            continue
        described = _descriptions(asset, about)
        # Catalogues mark masks and angles as data too, so only their names tell.
        flags = [band.band_in(text) for text in (key, named.stem) if band.is_auxiliary(text)]
        if len(described) == 1:
            name = flags[0] if flags else described[0].get("name") or key
            described[0]["name"] = name
        if sensor == "Sentinel-2" and not flags:
            is_firm |= any(b.get("offset") and "boa_offset_applied" not in b for b in described)
            described = [_with_sentinel_scale(one, named.suffix) for one in described]
        stated = [_stated(one, sensor) for one in described]
        label = ", ".join(one.name or key for one in stated)
        if (file := _local(asset["href"], folder)) is None:
            absent += [] if flags else [label]
        elif label not in seen:  # some catalogues list each band in two formats
            seen.add(label)
            assets[file] = stated
    absent = [label for label in dict.fromkeys(absent) if label not in seen]
    return Item(assets, absent, metadata, is_firm)


def _descriptions(asset: Mapping[str, Any], about: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Returns a dict of fields for each band of an asset, without prefixes such as "eo:".

    In STAC 1.1 a band inherits fields from its asset and from the item's properties, `about`.
    """
    lists = (asset.get(key) or () for key in ("eo:bands", "raster:bands", "bands"))
    shared = {key: value for key, value in {**about, **asset}.items() if key != "name"}
    return [
        {key.rpartition(":")[2]: value for part in (shared, *own) for key, value in part.items()}
        for own in list(zip_longest(*lists, fillvalue={})) or [()]
    ]


def _with_sentinel_scale(described: dict[str, Any], suffix: str) -> dict[str, Any]:
    """Returns a band's fields with the scale and offset that its file really has.

    ESA has added 1000 since its baseline 4. Earth Search takes that out of its GeoTIFFs, but not
    of ESA's JPEG 2000 files, and states the offset for both.
    """
    if described.get("scale") is None and "processing_baseline" in described:
        is_offset = float(described["processing_baseline"]) >= 4
        described = described | {"scale": 1e-4, "offset": -0.1 if is_offset else 0.0}
    is_applied = described.get("boa_offset_applied") is True and suffix.lower() != ".jp2"
    return described | {"offset": 0.0} if is_applied else described


def _stated(described: Mapping[str, Any], sensor: str | None) -> BandMetadata:
    def number(key: str) -> float | None:
        value = None if described.get(key) is None else float(described[key])
        if key != "nodata" and value is not None and not math.isfinite(value):
            raise ValueError(f"its {key} is {value}")
        return value

    scale, offset, name = number("scale"), number("offset"), described.get("name")
    if scale == 0:
        raise ValueError("its scale is 0")
    return BandMetadata(
        name=None if name is None else str(name),
        sensor=sensor,
        scaling=None if scale is None and offset is None else (scale or 1.0, offset or 0.0),
        nodata=number("nodata"),
        wavelength_um=number("center_wavelength"),
        fwhm_um=number("full_width_half_max"),
        date=sensors.iso_date(described.get("datetime")),
    )


def _local(href: str, folder: Path) -> Path | None:
    """Returns the local file that an asset's `href` stands for, or None if there is none."""
    parts, href = urlsplit(href), href.replace("\\", "/")
    if parts.scheme == "file" and parts.netloc in ("", "localhost"):
        href, parts = url2pathname(parts.path), parts._replace(scheme="")
    is_remote = len(parts.scheme) > 1 or href.replace("\\", "/").startswith(("//", "/vsi"))
    beside = folder / PurePosixPath(unquote(parts.path)).name
    places = [beside] if is_remote else [folder / href, folder / unquote(href)]
    return next((place for place in places if place.is_file()), None)
