"""Identifies a satellite's sensor and bands from a raster's tags and its product's name."""

import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from napari_rwpsr.core.psf.gaussian import SENSORS

# Patterns for lower-case text. A group in one is the number that completes the name.
_SENSOR_PATTERNS = {
    r"sentinel[ _-]?2|s2[a-d]_(?:msi|oper)|t\d\d[a-z]{3}_\d{8}t\d{6}_b": "Sentinel-2",
    r"landsat[ _-]?([4-9])(?!\d)": "Landsat ",
    r"l[cote]0([4-9])_l[12]": "Landsat ",
    r"l[cote]([4-9])\d{13}": "Landsat ",
    r"(?:worldview[ _-]?|wv0)([23])(?!\d)": "WorldView-",
    r"geoeye|ge01": "GeoEye-1",
    r"ikonos": "IKONOS",
    r"quickbird|qb02": "QuickBird",
}
_SENSOR_TAG = re.compile(
    r"spacecraft|satellite|satid|platform|constellation|mission|sensor|product_(uri|id)"
)
_NUMBERED_BAND = re.compile(r"(?<![a-z\d])b(?:and)?[ _]?0?(8a|\d\d?)(?![a-z\d])")
_MULTISPECTRAL_SCANNER = re.compile(r"LM0?[1-5]")  # MSS, whose bands differ from TM's
SENSOR_TAG, BAND_TAG = "rwpsr_sensor", "rwpsr_band"  # for outputs, which lack the product's name
_FOLDERS = 5  # parent folders searched; a Sentinel-2 band lies this deep in its product
# GDAL's names, which belong in a band's IMAGERY domain.
WAVELENGTH_TAGS = ("CENTRAL_WAVELENGTH_UM", "FWHM_UM")
DATE_TAG = "ACQUISITIONDATETIME"  # in the file's IMAGERY domain
_DATE = re.compile(r"T\d\d[A-Z]{3}_(\d{8}T\d{6})_|L[COTE]0\d_L[12]\w\w_\d{6}_(\d{8})_")


class SensorBand(NamedTuple):
    """One band's centre wavelength and ground sampling distance, as its operator lists them."""

    wavelength_um: float  # at its centre
    metres: float  # between the samples that were measured, whatever the files' pixels


def _designations(metres: float, **centres: float) -> dict[str, SensorBand]:
    return {band: SensorBand(centre, metres) for band, centre in centres.items()}


# Landsat's are the middles of the ranges in the USGS's "What are the band designations for the
# Landsat satellites?". Sentinel-2's are ESA's nominal ones; products list each satellite's own.
_TM = _designations(30, B1=0.485, B2=0.56, B3=0.66, B4=0.83, B5=1.65, B7=2.215)
_OLI = (
    _designations(30, B1=0.44, B2=0.48, B3=0.56, B4=0.655, B5=0.865, B6=1.61, B7=2.2, B9=1.37)
    | _designations(15, B8=0.59)
    | _designations(100, B10=10.895, B11=12.005)
)
_DESIGNATIONS = {
    "Sentinel-2": _designations(10, B2=0.49, B3=0.56, B4=0.665, B8=0.842)
    | _designations(20, B5=0.705, B6=0.74, B7=0.783, B8A=0.865, B11=1.61, B12=2.19)
    | _designations(60, B1=0.443, B9=0.945, B10=1.375),
    "Landsat 4": _TM | _designations(120, B6=11.45),
    "Landsat 5": _TM | _designations(120, B6=11.45),
    "Landsat 7": _TM
    | _designations(30, B4=0.835, B7=2.22)
    | _designations(15, B8=0.71)
    | _designations(60, B6=11.45),
    "Landsat 8": _OLI,
    "Landsat 9": _OLI,
}


def designation_of(sensor: str | None, band: str | None) -> SensorBand | None:
    return _DESIGNATIONS.get(sensor or "", {}).get(band or "")


def wavelength_tags(centre_um: float | None, fwhm_um: float | None = None) -> dict[str, str]:
    pairs = zip(WAVELENGTH_TAGS, (centre_um, fwhm_um), strict=True)
    return {tag: f"{value:g}" for tag, value in pairs if value is not None}


def nominal_wavelength(sensor: str | None, band: str | None) -> dict[str, str]:
    """Returns GDAL's tag for a band's nominal centre wavelength, or {} if it is unknown."""
    known = designation_of(sensor, band)
    return wavelength_tags(known and known.wavelength_um)


def sensor_of(path: Path, tags: Mapping[str, Mapping[str, str]]) -> str | None:
    """Returns the sensor that the tags name, or else the nearest part of the path, or None."""
    pairs = (pair for domain in tags.values() for pair in domain.items())
    tagged = [value for key, value in pairs if _SENSOR_TAG.search(key.lower())]
    if _MULTISPECTRAL_SCANNER.match(path.name):
        return None
    for text in (*tagged, *path.parts[::-1][: _FOLDERS + 1]):
        named = {
            name + "".join(found.groups())
            for pattern, name in _SENSOR_PATTERNS.items()
            if (found := re.search(rf"(?<![a-z])(?:{pattern})", text.lower()))
        }
        if named:
            return named.pop() if len(named) == 1 else None
    return None


def date_of(path: Path, imagery: Mapping[str, str]) -> str | None:
    """Returns when a raster was sensed, in ISO 8601, from GDAL's tag or the product's file name."""
    found = _DATE.search(path.name)
    return iso_date(imagery.get(DATE_TAG) or (found[1] or found[2] if found else ""))


def iso_date(text: object) -> str | None:
    """Returns a date, or a date and a time in UTC to the second, or None if `text` is neither."""
    try:
        moment = datetime.fromisoformat(str(text))
        moment = moment.astimezone(UTC) if moment.tzinfo else moment
    except (ValueError, OverflowError):
        return None
    return f"{moment:%Y-%m-%dT%H:%M:%SZ}" if len(str(text)) > 10 else moment.date().isoformat()


def bands_of(sensor: str, path: Path, labels: Sequence[str], rgb: bool) -> list[str | None]:
    """Returns each band's standard name, such as "B8A" or "Pan", or None where it is unknown.

    `labels` holds what the file calls each band. Unlabelled bands are taken in the sensor's order
    if they are as many as its multispectral ones.
    """
    from_name = [path.stem] if len(labels) == 1 else []
    # Programs label the bands of any file Band 1, Band 2 and so on, whichever they hold.
    counted = all(re.fullmatch(rf"(?i)band[ _]?0?{n}", text) for n, text in enumerate(labels, 1))
    bands = [_band(sensor, from_name if counted else [label, *from_name]) for label in labels]
    in_order = [band for band in SENSORS.get(sensor, ()) if band != "Pan"]
    if not (any(labels) or rgb) and "Blue" in in_order and len(in_order) == len(labels):
        return list(in_order)
    return bands


def _band(sensor: str, texts: Iterable[str]) -> str | None:
    for text in map(str.lower, texts):
        if sensor.startswith(("Sentinel", "Landsat")):
            found = {f"B{number.upper()}" for number in _NUMBERED_BAND.findall(text)}
        else:
            found = {band for band in SENSORS.get(sensor, ()) if band.lower() == text}
            found |= {"Pan"} if re.search(r"(?<![a-z])pan(?![a-z])|-p[123][a-d]s", text) else set()
        if len(found) == 1:
            return found.pop()
    return None
