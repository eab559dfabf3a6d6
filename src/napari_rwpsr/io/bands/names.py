"""Recognising spectral and auxiliary bands by their names, or by the names of their files."""

import re

from napari_rwpsr.io.metadata.sensors import designation_of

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
TRUE_COLOUR = "True colour"
# Wavelengths in µm: of what is shown as red, green and blue, and of the bands named by colour.
_COMPOSITES = [
    (TRUE_COLOUR, (0.66, 0.56, 0.485)),
    ("False colour", (0.86, 0.66, 0.56)),
    ("SWIR colour", (2.2, 0.86, 0.66)),
    ("SWIR colour", (1.63, 0.86, 0.66)),
]
_COLOURS = {"BLUE": 0.485, "GREEN": 0.56, "RED": 0.66, "NIR": 0.84, "NIR1": 0.84, "NIR08": 0.865}
_COLOURS |= {"SWIR1": 1.61, "SWIR16": 1.61, "SWIR2": 2.2, "SWIR22": 2.2}
_NEAR = 0.045  # of a wavelength; any more would take Landsat's pan band for green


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


def composites(sensor: str | None, names: list[str]) -> dict[str, list[int]]:
    """Returns the usual composites that these bands allow, as indices for red, green and blue."""
    keys = [plain(band_in(name) or name) for name in names]
    centres = {
        at: known.wavelength_um if known else _COLOURS[key]
        for at, key in enumerate(keys)
        if keys.count(key) == 1 and ((known := designation_of(sensor, key)) or key in _COLOURS)
    }
    found: dict[str, list[int]] = {}
    for title, wanted in _COMPOSITES if centres else ():
        nearest = [min((abs(own / one - 1), at) for at, own in centres.items()) for one in wanted]
        if max(nearest)[0] < _NEAR:
            found.setdefault(title, [at for _, at in nearest])
    return found


def true_colour(sensor: str | None, names: list[str]) -> list[int] | None:
    return composites(sensor, names).get(TRUE_COLOUR)
