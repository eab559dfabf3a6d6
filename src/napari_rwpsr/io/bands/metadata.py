"""What a product's metadata file or STAC item says: scales, offsets, wavelengths and the date.

    Sentinel-2 (ESA's MTD_MSIL*.xml)  reflectance = (DN + ADD_OFFSET) / QUANTIFICATION_VALUE
    Landsat (the USGS's *_MTL.*)      value = DN * MULT + ADD

DN is the stored number. Landsat's value is a reflectance, else a temperature, else a radiance.
An item (SpatioTemporal Asset Catalog 1.0 or 1.1) describes its bands by the `eo` and `raster`
extensions. Nothing is downloaded.
"""

import json
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname
from xml.etree import ElementTree

from napari_rwpsr.io.bands.band import BandMetadata, band_in, is_auxiliary, plain
from napari_rwpsr.io.formats.table import is_image
from napari_rwpsr.io.metadata import sensors
from napari_rwpsr.io.metadata.sensors import iso_date
from napari_rwpsr.io.support.text import PRODUCT_LIMIT, decoded, metadata_bytes

# Not the twin ._NAME that macOS leaves. A scene's files all begin as its MTL does.
METADATA = re.compile(r"MTD_MSIL\w+\.xml|(?P<scene>[^.].*_)MTL\.(txt|xml|json)", re.IGNORECASE)
_SENTINEL_BANDS = [*(f"B{n}" for n in range(1, 9)), "B8A", *(f"B{n}" for n in range(9, 13))]
_LANDSAT = re.compile(r"(REFLECTANCE|TEMPERATURE|RADIANCE)_(MULT|ADD)_BAND_(?:ST_B)?(\w+)")
# What the USGS made to order from Collection 1 comes with level 1's MTL, but has these scales.
_TO_ORDER = {"sr": 1e-4, "toa": 1e-4, "bt": 0.1}
_PICTURES = {"thumbnail", "overview", "visual", "metadata"}  # roles of assets that are no bands
_DAMAGED = SyntaxError, ValueError, LookupError, TypeError, ArithmeticError, RuntimeError
_Entry = tuple[str, str, Any]  # of an MTL: the group, the key and the value


@dataclass(frozen=True)
class Radiometry:
    """What a metadata file says, by each band's `plain` name."""

    scales: dict[str, tuple[float, float]] = field(default_factory=dict)  # with the offsets
    wavelengths_um: dict[str, float] = field(default_factory=dict)
    date: str | None = None  # of the sensing

    @classmethod
    def read(cls, path: Path) -> "Radiometry":
        text = decoded(metadata_bytes(path, PRODUCT_LIMIT))
        is_sentinel = path.name.upper().startswith("MTD_MSIL")
        try:
            return _sentinel(text) if is_sentinel else _landsat(path.suffix.lower(), text)
        except _DAMAGED as e:
            raise ValueError(f"{path} is damaged ({e}). Download it again, or remove it.") from e

    def scale_of(self, band: str, file: Path) -> tuple[float, float] | None:
        made = re.search(r"_(sr|toa|bt)_band\d+$", file.stem.lower())
        return (_TO_ORDER[made[1]], 0.0) if made else self.scales.get(band)


def metadata_in(folder: Path, band: str = "") -> Path | None:
    """Returns the folder's metadata file, or None. The file name `band` picks among scenes."""
    found = {
        item: match["scene"] or ""
        for item in sorted(folder.iterdir(), key=lambda item: (item.suffix != ".txt", item))
        if (match := METADATA.fullmatch(item.name))
    }
    if len(set(found.values())) > 1:
        return next((item for item, scene in found.items() if scene in band), None)
    return next(iter(found), None)


def _number(text: Any) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text} is no number")
    return number


def _elements(text: str) -> Iterator[tuple[str, ElementTree.Element]]:
    for element in ElementTree.fromstring(text.strip()).iter():
        yield element.tag.rpartition("}")[2], element


def _sentinel(text: str) -> Radiometry:
    divisor, offsets, centres, date = None, {}, {}, None
    for tag, element in _elements(text):
        if tag.removeprefix("L2A_") in ("QUANTIFICATION_VALUE", "BOA_QUANTIFICATION_VALUE"):
            divisor = _number(element.text)
        elif tag in ("RADIO_ADD_OFFSET", "BOA_ADD_OFFSET"):
            offsets[_SENTINEL_BANDS[int(element.attrib["band_id"])]] = _number(element.text)
        elif tag == "Spectral_Information" and (centre := element.findtext(".//{*}CENTRAL")):
            centres[plain(element.attrib["physicalBand"])] = _number(centre) / 1000
        elif tag == "PRODUCT_START_TIME":
            date = iso_date(element.text)
    if divisor is None:
        return Radiometry({}, centres, date)
    scales = {band: (1 / divisor, offsets.get(band, 0.0) / divisor) for band in _SENTINEL_BANDS}
    return Radiometry(scales, centres, date)


def _landsat(suffix: str, text: str) -> Radiometry:
    found: dict[tuple[str, str, str], float] = {}
    # A level-2 file also holds level 1's figures, under the same keys.
    entries = sorted(_mtl_entries(suffix, text), key=lambda entry: "LEVEL2" not in entry[0])
    for _, key, value in entries:
        if (match := _LANDSAT.fullmatch(key)) and value != "NULL":  # for a band that was off
            kind, part, band = match.groups()
            found.setdefault((kind, part, plain(f"B{band}")), _number(value))
    scales = {
        band: (value, found[kind, "ADD", band])
        for wanted in ("RADIANCE", "TEMPERATURE", "REFLECTANCE")  # the last that a band has counts
        for (kind, part, band), value in found.items()
        if (kind, part) == (wanted, "MULT")
    }
    told = {key: value for _, key, value in entries}
    day, time = told.get("DATE_ACQUIRED"), told.get("SCENE_CENTER_TIME")
    return Radiometry(scales, {}, iso_date(f"{day}T{time}") or iso_date(day))


def _mtl_entries(suffix: str, text: str) -> list[_Entry]:
    """Returns the entries of an MTL in XML, in JSON, or else in lines of `KEY = value`."""
    if suffix == ".xml":
        return [(group, one.tag, one.text) for group, element in _elements(text) for one in element]
    if suffix == ".json":
        groups = dict(json.loads(text)["LANDSAT_METADATA_FILE"]).items()
        return [(group, *entry) for group, entries in groups for entry in dict(entries).items()]
    lines = [line.strip("\0").strip() for line in text.splitlines()]
    group, entries = None, []
    for line in (line for line in lines if "=" in line):
        key, value = (part.strip().strip('"') for part in line.split("=", 1))
        group = value if key == "GROUP" else group
        entries.append((group or "", key, value))
    if not entries or (group is not None and "END" not in lines):
        raise ValueError("it is cut short, or is not plain text")
    return entries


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
    except (*_DAMAGED, AttributeError) as error:
        raise ValueError(f"{path} is no valid STAC item ({error}). Download it again.") from error
    if item is None:
        raise ValueError(f"{path} is a STAC catalogue or collection. Give one of its items.")
    spectral = (one for found in item.assets.values() for one in found)
    if all(is_auxiliary(one.name or "") for one in spectral):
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
        flags = [band_in(text) for text in (key, named.stem) if is_auxiliary(text)]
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
        date=iso_date(described.get("datetime")),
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
