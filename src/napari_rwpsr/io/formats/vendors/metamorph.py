"""Reads what MetaMorph and MetaXpress write into a TIFF: MetaSeries XML, or an STK's older tags.

Planes lie along C if each has its own wavelength or name, along Z if the focus moves evenly, along
T if only the time advances, and otherwise along Q. The wavelength is taken as the emission.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
import tifffile

from napari_rwpsr.io.formats.base import interval
from napari_rwpsr.io.metadata import words
from napari_rwpsr.io.metadata.acquisition import Channel, objective_of
from napari_rwpsr.io.metadata.calibration import Header

_Plane = Mapping[str, Any]  # by MetaSeries's keys
_DISK = re.compile(r"IN\b.*?(\d+) ?um pinhole")
_MAGNIFICATION = re.compile(r"(\d+(?:\.\d+)?) ?x", re.IGNORECASE)
_TIME, _FOCUS = "acquisition-time-local", "z-position"
_STAGE = {"Z": _FOCUS, "Y": "stage-position-y", "X": "stage-position-x"}


def describe(header: Header, tif: Any) -> str | None:
    """Adds what MetaMorph says, and returns the letter of the axis along which the planes lie.

    Returns None for another program's TIFF or unreadable XML.
    """
    planes: list[_Plane] = []
    if tif.is_stk:
        planes = _stk_planes(tif.stk_metadata)
    elif tif.is_metaseries:
        parse = tifffile.tifffile.metaseries_description_metadata
        with suppress(ParseError, ValueError, KeyError):
            planes = [parse(page.aspage().description)["PlaneInfo"] for page in tif.series[0]]
    return _describe(header, planes) if planes else None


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


def _describe(header: Header, planes: Sequence[_Plane]) -> str:
    first, channels = planes[0], tuple(map(_channel, planes))
    names = [str(plane.get("_IllumSetting_") or "") for plane in planes]
    depths = [words.number(plane.get(_FOCUS, plane.get("z-offset"))) or 0 for plane in planes]
    moments = [plane[_TIME] for plane in planes if isinstance(plane.get(_TIME), datetime)]
    times = [(moment - moments[0]).total_seconds() for moment in moments]
    kinds = len({(one.emission_nm, name) for one, name in zip(channels, names, strict=True)})
    moved = len({(p.get("stage-position-x"), p.get("stage-position-y")) for p in planes}) > 1
    stack = "Q"
    if kinds > 1:
        stack = "C" if kinds == len(planes) else "Q"
    elif _is_ramp(depths):
        stack = "Z"
        header.add_step("Z", interval(depths), "um")
    elif len(times) == len(planes) > 1 and min(np.diff(times)) > 0 and not moved:
        stack = "T"
        header.add_step("T", interval(times), "s")
    if first.get("spatial-calibration-state") is True:
        unit = first.get("spatial-calibration-units")
        for letter in "YX":
            header.add_step(letter, first.get(f"spatial-calibration-{letter.lower()}"), unit)
    header.add_stage({c: words.number(first.get(key)) for c, key in _STAGE.items()}, stack + "YX")
    objective = str(first.get("_MagSetting_", ""))
    magnification = found[1] if (found := _MAGNIFICATION.search(objective)) else None
    count = kinds if kinds == 1 or stack == "C" else 0
    acquisition = replace(
        objective_of(objective, first.get("_MagNA_"), first.get("_MagRI_"), magnification),
        channels=channels[:count],
        date=moments[0].isoformat() if moments else None,
        times_s=tuple(times) if stack == "T" else (),
    )
    header.add(acquisition, names[:count])
    return stack


def _is_ramp(depths: Sequence[float]) -> bool:
    """Returns whether the depths are evenly spaced, to a tolerance that is set by judgement."""
    step = interval(depths) or 0
    return abs(step) > 0 and bool(np.allclose(np.diff(depths), step, rtol=0.25, atol=0))


def _channel(plane: _Plane) -> Channel:
    disk = _DISK.match(str(plane.get("IXConfocal Module Disk")))
    exposure, _, unit = str(plane.get("Exposure Time")).partition(" ")
    return Channel(
        emission_nm=words.positive(plane.get("wavelength")),
        modality="spinning-disk" if disk else None,
        pinhole_um=float(disk[1]) if disk else None,
        exposure_s=words.converted(words.positive(exposure), unit, "s"),
    )
