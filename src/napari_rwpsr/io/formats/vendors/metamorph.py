"""Reads what MetaMorph and MetaXpress write into a TIFF: MetaSeries XML, or an STK's older tags.

Planes lie along C if each has its own wavelength or name, along Z if the focus moves evenly, along
T if only the time advances, and otherwise along Q. The wavelength is taken as the emission.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
import tifffile

from napari_rwpsr.io.formats import base
from napari_rwpsr.io.metadata import words
from napari_rwpsr.io.metadata.acquisition import Acquisition, Channel
from napari_rwpsr.io.metadata.words import our_unit

_Plane = Mapping[str, Any]  # by MetaSeries's keys
_DISK = re.compile(r"IN\b.*?(\d+) ?um pinhole")
_MAGNIFICATION = re.compile(r"(\d+(?:\.\d+)?) ?x", re.IGNORECASE)
_TIME, _FOCUS = "acquisition-time-local", "z-position"


@dataclass(frozen=True)
class Description:
    stack: str  # the letter of the axis along which its planes lie
    steps: Mapping[str, tuple[Any, Any]]  # with their units
    place_um: Mapping[str, float]
    acquisition: Acquisition
    names: tuple[str, ...]


def describe(tif: Any) -> Description | None:
    """Returns the description, or None for another program's TIFF or unreadable XML."""
    planes: list[_Plane] = []
    if tif.is_stk:
        planes = _stk_planes(tif.stk_metadata)
    elif tif.is_metaseries:
        with suppress(ParseError, ValueError, KeyError):
            texts = (page.aspage().description for page in tif.series[0])
            planes = [
                tifffile.tifffile.metaseries_description_metadata(t)["PlaneInfo"] for t in texts
            ]
    return _described(planes) if planes else None


def _stk_planes(tags: Mapping[str, Any]) -> list[_Plane]:
    """Returns an STK's tags as one mapping per plane, under MetaSeries's keys."""
    shared = {one["name"]: one["value"] for one in tags.get("PlaneProperty", ())} | {
        "spatial-calibration-state": bool(tags.get("SpatialCalibration")),
        "spatial-calibration-x": tags.get("XCalibration"),
        "spatial-calibration-y": tags.get("YCalibration"),
        "spatial-calibration-units": tags.get("CalibrationUnits"),
    }
    waves, times = tags.get("Wavelengths"), tags.get("DatetimeCreated")
    step = float(np.nan_to_num(np.ravel(tags.get("ZDistance", 0))[0]))
    return [
        shared
        | {
            "wavelength": tags.get("wavelength") if waves is None else waves[index],
            _TIME: None if times is None else times[index].astype("datetime64[us]").item(),
            "z-offset": index * step,
        }
        for index in range(tags["NumberPlanes"])
    ]


def _described(planes: Sequence[_Plane]) -> Description:
    first, channels = planes[0], [(_channel(plane), _name(plane)) for plane in planes]
    depths = [words.number(plane.get(_FOCUS, plane.get("z-offset"))) or 0 for plane in planes]
    moments = [plane[_TIME] for plane in planes if isinstance(plane.get(_TIME), datetime)]
    times = [(moment - moments[0]).total_seconds() for moment in moments]
    kinds = len({(channel.emission_nm, name) for channel, name in channels})
    moved = len({(p.get("stage-position-x"), p.get("stage-position-y")) for p in planes}) > 1
    steps: dict[str, tuple[Any, Any]] = {}
    stack = "Q"
    if kinds > 1:
        stack = "C" if kinds == len(planes) else "Q"
    elif _is_ramp(depths):
        stack, steps["Z"] = "Z", (base.interval(depths), "um")
    elif len(times) == len(planes) > 1 and min(np.diff(times)) > 0 and not moved:
        stack, steps["T"] = "T", (base.interval(times), "s")
    unit = our_unit(first.get("spatial-calibration-units"))
    if first.get("spatial-calibration-state") is True:
        steps |= {c: (first.get(f"spatial-calibration-{c.lower()}"), unit) for c in "YX"}
    keys = {"Z": _FOCUS, "Y": "stage-position-y", "X": "stage-position-x"}
    place = {c: at for c, key in keys.items() if (at := words.number(first.get(key))) is not None}
    if stack != "C":
        channels = channels[:1] if kinds == 1 else []
    objective = str(first.get("_MagSetting_", "")) or None
    magnification = _MAGNIFICATION.search(objective or "")
    acquisition = Acquisition(
        tuple(channel for channel, _ in channels),
        na=words.positive(first.get("_MagNA_")) or words.engraved(objective)[1],
        immersion=words.immersion_in(objective),
        immersion_index=words.positive(first.get("_MagRI_")),
        magnification=words.positive(magnification[1]) if magnification else None,
        objective=objective,
        date=moments[0].isoformat() if moments else None,
        times_s=tuple(times) if stack == "T" else (),
        focus_um=None if stack == "Z" else place.get("Z"),
    )
    return Description(stack, steps, place, acquisition, tuple(name for _, name in channels))


def _is_ramp(depths: Sequence[float]) -> bool:
    """Returns whether the depths are evenly spaced, to a tolerance that is set by judgement."""
    step = base.interval(depths) or 0
    return abs(step) > 0 and bool(np.allclose(np.diff(depths), step, rtol=0.25, atol=0))


def _name(plane: _Plane) -> str:
    return str(plane.get("_IllumSetting_") or "")


def _channel(plane: _Plane) -> Channel:
    disk = _DISK.match(str(plane.get("IXConfocal Module Disk")))
    exposure, _, unit = str(plane.get("Exposure Time")).partition(" ")
    return Channel(
        emission_nm=words.positive(plane.get("wavelength")),
        modality="spinning-disk" if disk else None,
        pinhole_um=float(disk[1]) if disk else None,
        exposure_s=words.positive(exposure, {"ms": 1e-3, "s": 1}.get(our_unit(unit) or "", 0))
        or None,
    )
