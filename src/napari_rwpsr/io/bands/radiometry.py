"""The scale and offset that turn a product's stored numbers into reflectance."""

import re
from pathlib import Path
from xml.etree import ElementTree

from napari_rwpsr.io.bands.names import plain

METADATA = re.compile(r"MTD_MSIL\w+\.xml|[^.].*_MTL\.txt", re.IGNORECASE)  # not macOS's ._ twin
_SENTINEL_BANDS = [*(f"B{n}" for n in range(1, 9)), "B8A", *(f"B{n}" for n in range(9, 13))]
_LANDSAT = re.compile(r"(REFLECTANCE|TEMPERATURE|RADIANCE)_(MULT|ADD)_BAND_(?:ST_B)?(\w+) = (\S+)")


def scales_in(folder: Path) -> dict[str, tuple[float, float]]:
    """By each band's plain name. It is empty without the product's own metadata file."""
    path = next((item for item in sorted(folder.iterdir()) if METADATA.fullmatch(item.name)), None)
    if path is None:
        return {}
    try:
        return _sentinel(path) if path.suffix.lower() == ".xml" else _landsat(path)
    except (ElementTree.ParseError, ValueError, IndexError, KeyError, ZeroDivisionError) as error:
        raise ValueError(
            f"{path} is damaged ({error}). Download it again, or remove it."
        ) from error


def _sentinel(path: Path) -> dict[str, tuple[float, float]]:
    divisor, offsets = None, {}
    for element in ElementTree.parse(path).iter():
        tag = element.tag.rpartition("}")[2].removeprefix("L2A_")
        if tag in ("QUANTIFICATION_VALUE", "BOA_QUANTIFICATION_VALUE"):
            divisor = float(element.text or "")
        elif tag in ("RADIO_ADD_OFFSET", "BOA_ADD_OFFSET"):
            offsets[_SENTINEL_BANDS[int(element.attrib["band_id"])]] = float(element.text or "")
    if divisor is None:
        return {}
    return {band: (1 / divisor, offsets.get(band, 0.0) / divisor) for band in _SENTINEL_BANDS}


def _landsat(path: Path) -> dict[str, tuple[float, float]]:
    text = path.read_text(errors="replace")
    if " = " not in text or ("GROUP = " in text and not re.search(r"^END\b", text, re.MULTILINE)):
        raise ValueError("it is cut short, or is not plain text")
    found: dict[tuple[str, str, str], float] = {}
    for kind, part, band, number in _LANDSAT.findall(text):
        # A level-2 file repeats level 1's figures after its own.
        found.setdefault((kind, part, plain(f"B{band}")), float(number))
    return {
        band: (value, found[kind, "ADD", band])
        for wanted in ("RADIANCE", "TEMPERATURE", "REFLECTANCE")  # the last that a band has counts
        for (kind, part, band), value in found.items()
        if (kind, part) == (wanted, "MULT")
    }
