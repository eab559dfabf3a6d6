"""Recognising spectral and auxiliary bands by their names, or by the names of their files."""

import re

_END = r"(?:_\d+M)?$"  # Sentinel-2's level 2A appends the pixel size
_SPECTRAL = re.compile(
    r"(?:^|[_. -])(B(?:AND)?_?\d\d?A?(?:_VCID_\d)?|MS\d*|MUL|PAN|COASTAL|BLUE|GREEN|YELLOW|RED|"
    rf"REDEDGE\d?|NIR\d*|SWIR\d*){_END}"
)
# Flags, classes, angles and by-products, whose values must never be blended.
_AUXILIARY = re.compile(
    r"(?:^|[_. -])(BQA|(?:[A-Z]+_)??QA(?:_?[A-Z\d]+)?|SCL|TCI|PVI|AOT|WVP|CLD|SNW|[SV][AZ]A|"
    r"ST_(?:ATRAN|CDIST|[DTU]RAD|EMIS|EMSD)|SR_ATMOS_OPACITY|MSK_\w+|[A-Z]*MASK|UDM2?|"
    rf"GM_B\d(?:_VCID_\d)?|CLOUDS?|CLASS[A-Z]*){_END}"
)
_TRUE_COLOUR = {
    "Sentinel-2": ("B4", "B3", "B2"),
    "Landsat 8": ("B4", "B3", "B2"),
    "Landsat 9": ("B4", "B3", "B2"),
    "Landsat 4": ("B3", "B2", "B1"),
    "Landsat 5": ("B3", "B2", "B1"),
    "Landsat 7": ("B3", "B2", "B1"),
}


def band_in(stem: str) -> str | None:
    """Returns the band's name within a file's stem, such as "B8A" or "QA_PIXEL", or None."""
    found = _AUXILIARY.search(stem.upper()) or _SPECTRAL.search(stem.upper())
    return stem[found.start(1) : found.end(1)] if found else None


def is_auxiliary(name: str) -> bool:
    return _AUXILIARY.search(name.upper()) is not None


def holds_classes(name: str) -> bool:
    """Returns whether the name is that of a band of quality flags, classes or a mask."""
    return (
        is_auxiliary(name)
        and re.search("QA|SCL|MA?SK|CLASS|GM_", (band_in(name) or "").upper()) is not None
    )


def plain(name: str) -> str:
    """Returns a band's canonical name, so that B02, b2 and band_2 all become B2."""
    return re.sub(r"^B(?:AND)?_?0?(?=\d)", "B", name.strip().upper())


def is_numbered(name: str) -> bool:
    return re.match(r"(B|MS)?\d", plain(band_in(name) or name)) is not None


def spectral_order(name: str) -> tuple[bool, list[str]]:
    """Returns a sort key that puts B8A between B08 and B09, and auxiliary bands last."""
    parts = re.split(r"(\d+)", plain(name))
    return is_auxiliary(name), [part.zfill(8) if part.isdigit() else part for part in parts]


def true_colour(sensor: str | None, names: list[str]) -> list[int] | None:
    """Returns the indices of red, green and blue in `names`, or None unless each occurs once."""
    known = [plain(band_in(name) or name) for name in names]
    for wanted in (("RED", "GREEN", "BLUE"), _TRUE_COLOUR.get(sensor or "", ())):
        if wanted and all(known.count(name) == 1 for name in wanted):
            return [known.index(name) for name in wanted]
    return None
