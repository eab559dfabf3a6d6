"""Each band's scale, offset and wavelength, and the date, from a product's metadata file.

    Sentinel-2 (ESA's MTD_MSIL*.xml)  reflectance = (DN + ADD_OFFSET) / QUANTIFICATION_VALUE
    Landsat (the USGS's *_MTL.*)      value = DN * MULT + ADD

DN is the stored number. Landsat's value is a reflectance, else a temperature, else a radiance.
"""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from napari_rwpsr.io.bands.band import plain
from napari_rwpsr.io.metadata.sensors import iso_date
from napari_rwpsr.io.support.text import PRODUCT_LIMIT, decoded, metadata_bytes

# Not the twin ._NAME that macOS leaves. A scene's files all begin as its MTL does.
METADATA = re.compile(r"MTD_MSIL\w+\.xml|(?P<scene>[^.].*_)MTL\.(txt|xml|json)", re.IGNORECASE)
_SENTINEL_BANDS = [*(f"B{n}" for n in range(1, 9)), "B8A", *(f"B{n}" for n in range(9, 13))]
_LANDSAT = re.compile(r"(REFLECTANCE|TEMPERATURE|RADIANCE)_(MULT|ADD)_BAND_(?:ST_B)?(\w+)")
# What the USGS made to order from Collection 1 comes with level 1's MTL, but has these scales.
_TO_ORDER = {"sr": 1e-4, "toa": 1e-4, "bt": 0.1}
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
    parse = {".xml": _xml_entries, ".json": _json_entries}.get(suffix, _odl_entries)
    found: dict[tuple[str, str, str], float] = {}
    # A level-2 file also holds level 1's figures, under the same keys.
    entries = sorted(parse(text), key=lambda entry: "LEVEL2" not in entry[0])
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


def _odl_entries(text: str) -> Iterator[_Entry]:
    """Yields the entries of an MTL in Object Description Language, with `KEY = value` lines."""
    lines = [line.strip("\0").strip() for line in text.splitlines()]
    pairs = [[part.strip().strip('"') for part in line.split("=", 1)] for line in lines]
    keys = [pair[0] for pair in pairs if len(pair) == 2]
    if not keys or ("GROUP" in keys and ["END"] not in pairs):
        raise ValueError("it is cut short, or is not plain text")
    group = ""
    for key, value in (pair for pair in pairs if len(pair) == 2):
        group = value if key == "GROUP" else group
        yield group, key, value


def _xml_entries(text: str) -> Iterator[_Entry]:
    for group, element in _elements(text):
        yield from ((group, child.tag, child.text) for child in element)


def _json_entries(text: str) -> Iterator[_Entry]:
    for group, entries in dict(json.loads(text)["LANDSAT_METADATA_FILE"]).items():
        yield from ((group, key, value) for key, value in dict(entries).items())
