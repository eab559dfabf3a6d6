"""Translates between our names of units and those of ImageJ, OME-XML and OME-Zarr."""

import re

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
SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "hour": 3600.0, "day": 86400.0}
_IMAGEJ_ESCAPE = re.compile(r"\\u([0-9a-fA-F]{4})")
_OURS = {name.lower(): ours for ours, names in _UNITS.items() for name in (ours, *names)}


def our_unit(text: object) -> str | None:
    """Returns our name for a unit, such as "um", or None for "pixel" and anything unknown."""
    spelt = _IMAGEJ_ESCAPE.sub(lambda found: chr(int(found[1], 16)), str(text))
    name = spelt.strip().lower().replace("metre", "meter")
    return _OURS.get(name) or (_OURS.get(name.removesuffix("s")) if len(name) > 3 else None)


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
