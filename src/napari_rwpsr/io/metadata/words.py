"""Numbers, units, immersion media and kinds of microscope, from the many ways files put them."""

import math
import re
from collections.abc import Iterable
from functools import cache

from napari_rwpsr.core.support.checks import micrometres_per

# By our name: OME-XML's symbol, OME-Zarr's name, and then other spellings.
_UNITS = {
    "angstrom": ("Å", "angstrom", "ångström", "\u212b"),
    "pm": ("pm", "picometer"),
    "nm": ("nm", "nanometer"),
    "um": ("µm", "micrometer", "micron", "μm"),
    "mm": ("mm", "millimeter"),
    "cm": ("cm", "centimeter"),
    "m": ("m", "meter"),
    "km": ("km", "kilometer"),
    "inch": ("in", "inch", "inches"),
    "ft": ("ft", "foot", "feet"),
    "us": ("µs", "microsecond", "μs", "usec"),
    "ms": ("ms", "millisecond", "msec"),
    "s": ("s", "second", "sec"),
    "min": ("min", "minute"),
    "hour": ("h", "hour", "hr"),
    "day": ("d", "day"),
}
_SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "hour": 3600.0, "day": 86400.0}
_IMAGEJ_ESCAPE = re.compile(r"\\u([0-9a-fA-F]{4})")
_OURS = {name.lower(): ours for ours, names in _UNITS.items() for name in (ours, *names)}
_MEDIA = {
    "silicone": r"sil",
    "glycerol": r"gly",
    "oil": r"oil|\bo\b",
    "water": r"water|\bwi?\b",
    "air": r"\bair\b|\bdry\b",
}
# The first pattern that matches wins, so the special kinds of confocal come before the plain one.
_MODALITIES = {
    r"sted": "STED",
    r"structuredillum|^i?sim$|apotome|sora|livesr": "structured illumination",
    r"palm|storm|singlemolecule": "localisation",
    r"spinning|nipkow": "spinning-disk",
    r"multiphoton|twophoton|2photon|secondharmonic": "two-photon",
    r"spim|lightsheet": "light-sheet",
    r"confocal|laserscan": "confocal",
    r"tirf|totalinternal": "TIRF",
    r"widefield|camera": "widefield",
}
_TRANSMITTED = re.compile(r"transmit|brightfield|^dic$|dicontrast|^phase|hoffman|darkfield|oblique")
SHORTEST_TWO_PHOTON_NM = 690  # a laser from here up may be a two-photon one; set by judgement
_LEADING_NUMBER = re.compile(r"\s*\"?([-+]?(\d+[.,]?\d*|\.\d+)(e[-+]?\d+)?)", re.IGNORECASE)
# The magnification between the objective's image and a scan head's pinhole. The figures come from
# the University of Queensland's calculator (UQ-RCC/ipp, src/utils/pcSettings.json). Nikon gives a
# hexagon's diagonal, and the circle of the same area is 0.91 as wide. Only the A1 and the LSM 710
# were checked on real files. An LSM's stand is not known: a rear port has 1.6, an Examiner 2.37.
_SCAN_HEADS = {
    "Nikon A1": 1 / 0.91,
    "Olympus FV1000": 3.82,
    "Zeiss LSM 510": 3.33,
    "Zeiss LSM 700": 1.52,
    "Zeiss LSM 710": 1.74,  # also the 780 and 880
}
LEICA_REFERENCE_NM = 580.0  # Leica gives Airy units at this wavelength, unless a file names one


def number(value: object) -> float | None:
    """Returns the finite number that a value begins with, or None. A decimal comma is allowed."""
    found = _LEADING_NUMBER.match(str(value))
    result = float(found[1].replace(",", ".")) if found else math.nan
    return result if math.isfinite(result) else None


def positive(value: object, times: float = 1.0) -> float | None:
    """Returns the number multiplied by `times`, or None for the 0 or -1 that means unknown."""
    found = number(value)
    return found * times if found is not None and found > 0 else None


def our_unit(text: object) -> str | None:
    """Returns our name for a unit, such as "um", or None for "pixel" and anything unknown."""
    spelt = _IMAGEJ_ESCAPE.sub(lambda found: chr(int(found[1], 16)), str(text))
    name = spelt.strip().lower().replace("metre", "meter")
    return _OURS.get(name) or (_OURS.get(name.removesuffix("s")) if len(name) > 3 else None)


@cache
def standard_unit(unit: str | None) -> tuple[float, str, str] | None:
    """Returns a multiplier for the values, OME-XML's symbol and OME-Zarr's name, or None.

    A length that neither format names is converted to metres.
    """
    if ours := our_unit(unit):
        return 1.0, _UNITS[ours][0], _UNITS[ours][1]
    try:
        return (micrometres_per(unit) / 1e6, "m", "meter") if unit else None
    except ValueError:
        return None


def converted(value: object, unit: object, to: str) -> float | None:
    """Returns a length in "um" or a time in "s", or None if the value or its unit is neither."""
    size, ours = number(value), our_unit(unit)
    if size is None or ours is None or (ours in _SECONDS) != (to == "s"):
        return None
    return size * (_SECONDS.get(ours) or micrometres_per(ours))


def emission_within(low: float, high: float) -> float | None:
    """Estimates the emission wavelength in nm from a detector's band, which is also in nm.

    A dye's spectrum falls off towards the red, so the estimate is the band's middle but at most
    30 nm above its short edge. The 30 nm was set by judgement.
    """
    return positive(min((low + high) / 2, low + 30)) if low > 0 else None


def laser_for(emission_nm: float | None, lasers_nm: Iterable[float | None]) -> float | None:
    """Returns the longest laser line below the emission, or else a two-photon line, or None."""
    lasers = [nm for nm in lasers_nm if nm and nm > 0] if emission_nm else []
    below = [nm for nm in lasers if nm < (emission_nm or 0)]
    return max(below or [nm for nm in lasers if nm >= SHORTEST_TWO_PHOTON_NM], default=None)


def immersion_in(*texts: object) -> str | None:
    for text in filter(None, texts):
        for medium, pattern in _MEDIA.items():
            if re.search(pattern, str(text), re.IGNORECASE):
                return medium
    return None


def modality_in(*texts: object) -> str | None:
    words = [_squeezed(text) for text in texts]
    matches = (kind for key, kind in _MODALITIES.items() if any(re.search(key, w) for w in words))
    return next(matches, None)


def says_transmitted(*texts: object) -> bool | None:
    """Returns True if the texts say transmitted light, False if fluorescence, or else None."""
    words = [_squeezed(text) for text in texts]
    if any(map(_TRANSMITTED.search, words)):
        return True
    return False if any(word in ("fluorescence", "epifluorescence") for word in words) else None


def _squeezed(text: object) -> str:
    return re.sub(r"[\s_-]", "", str(text or "")).lower()


def airy_units(
    diameter_um: float | None,
    magnification: float | None,
    emission_nm: float | None,
    na: float | None,
) -> float | None:
    """Returns a pinhole's size in Airy units, (d / M) / (1.22 lambda / NA), or None if unknown.

    d is its physical diameter, and M the `magnification` from the sample to it: that of the
    objective and any zoom on a spinning disk, and of the scan head too on a point scanner.
    """
    if not (diameter_um and magnification and emission_nm and na):
        return None
    return round(diameter_um / magnification / (1.22e-3 * emission_nm / na), 3)


def behind(scan_head: str | None, objective_magnification: float | None) -> float | None:
    """Returns the magnification from the sample to a point scanner's pinhole, or None."""
    return _SCAN_HEADS.get(scan_head or "", 0) * (objective_magnification or 0) or None


def at_emission(size_au: float | None, of_nm: float, emission_nm: float | None) -> float | None:
    """Converts Airy units at the wavelength `of_nm` to those at the emission, if it is known."""
    return round(size_au * of_nm / emission_nm, 3) if size_au and emission_nm else size_au
