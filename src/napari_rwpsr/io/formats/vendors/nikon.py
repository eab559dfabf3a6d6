"""Reads Nikon ND2, through nd2. Each stage position is a series.

The lasers that were on, and a CSU spinning disk, are parsed from the file's free-text description.
"""

import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.io.formats.base import Source, assembled, interval
from napari_rwpsr.io.metadata import words
from napari_rwpsr.io.metadata.acquisition import Acquisition, Channel, colour_of, objective_of
from napari_rwpsr.io.metadata.calibration import Image
from napari_rwpsr.io.support.extras import require
from napari_rwpsr.io.support.lazy import Frames

_IN_FRAME = ("C", "Y", "X", "S")
_JULIAN_1970 = 2440587.5  # the Julian date of the Unix epoch
# Patterns for the file's description, which has a section for each channel.
_PLANE = re.compile(r"^\s*Plane #\d+:", re.MULTILINE)
_LASER_ON = re.compile(r"ExW:\s*([\d.]+);[^\n]*;\s*(?:On|Active)\b")
_DISK_MODE = re.compile(r"CSU[^\n]*Observation Mode:[ \t]*(\w+)")
_DISK_PINHOLE = re.compile(r"CSU[^\n]*Disk[^\n:]*:[^\n]*?(\d+) ?[µμu]m")
_TUBE_LENS = re.compile(r"^\s*Zoom:\s*([\d.,]+)x", re.MULTILINE)
_DISK_ZOOM = re.compile(r"SoRa Magnification:\s*[^\n]*?([\d.,]+)x")
_A1 = re.compile(r"Camera Name:[^\n]*\b(A1|AX)")


def _opened(path: Path) -> Any:
    return require("nd2").ND2File(path)


def _loops(file: Any) -> dict[str, int]:
    return {axis: length for axis, length in file.sizes.items() if axis not in _IN_FRAME}


def _pixels(file: Any, index: tuple[int, ...], window: Window) -> np.ndarray:
    number = np.ravel_multi_index(index, tuple(_loops(file).values()))
    frame = np.reshape(file.read_frame(number), [file.sizes.get(axis, 1) for axis in _IN_FRAME])
    # A colour camera's samples are stored blue first (ome/bioformats, pull request 4321), and nd2
    # hands them on as they are.
    return (frame[..., ::-1] if frame.shape[-1] == 3 else frame)[window]


def read(source: Source) -> Image:
    opened = partial(_opened, source.path)
    with opened() as file:
        loops, inner = _loops(file), [file.sizes.get(axis, 1) for axis in _IN_FRAME]
        source.check_series(loops.get("P", 1))
        frames = Frames(opened, _pixels, [*loops.values()], inner, file.dtype)
        position = slice(source.series, source.series + 1)
        data = frames.lazily()[tuple(position if axis == "P" else slice(None) for axis in loops)]
        axes = "".join(axis if axis in ("T", "Z") else "Q" for axis in loops) + "CYXS"
        channels = getattr(file.metadata, "channels", None) or ()
        starts = [_frame(file, P=source.series, T=t) for t in range(loops.get("T", 1))]
        times = [start.time.relativeTimeMs / 1000 for start in starts] if all(starts) else []
        origins = dict(zip("XYZ", starts[0].position.stagePositionUm, strict=True)) if times else {}
        calibrated = channels[0].volume.axesCalibrated if channels else ()
        steps = dict(compress(zip("XYZ", file.voxel_size(), strict=True), calibrated))
        text = file.text_info.get("description", "")
        places = [_frame(file, P=number) for number in range(loops.get("P", 1))]
    acquisition = _acquisition(channels, starts[0], times, text)
    names = [channel.channel.name for channel in channels]
    image = assembled(data, axes, steps | {"T": interval(times)}, acquisition, names, origins)
    return image.among(dict(enumerate(place and place.position.name for place in places)))


def _frame(file: Any, **at: int) -> Any:
    """Returns the time and position of the frame at these loop indices, or None in old files."""
    loops = _loops(file)
    number = np.ravel_multi_index(tuple(at.get(axis, 0) for axis in loops), tuple(loops.values()))
    channels = getattr(file.frame_metadata(int(number)), "channels", None)
    return channels[0] if channels else None


def _acquisition(channels: Any, start: Any, times: list[float], text: str) -> Acquisition:
    if not channels:
        return Acquisition()
    date = None
    if start and 0 < (days := start.time.absoluteJulianDayNumber - _JULIAN_1970) < 1e5:
        since = timedelta(days, milliseconds=-start.time.relativeTimeMs)  # the times count from it
        date = (datetime(1970, 1, 1, tzinfo=UTC) + since).isoformat(timespec="seconds")
    sections = _PLANE.split(text)[1:] or [text]
    if len(sections) != len(channels):  # then nothing says which text is whose
        sections = [""] * len(channels)
    own = tuple(map(partial(_channel, text=text), channels, sections))
    return replace(_lens(channels[0].microscope), channels=own, date=date, times_s=tuple(times))


def _lens(microscope: Any) -> Acquisition:
    na, index = microscope.objectiveNumericalAperture, microscope.immersionRefractiveIndex
    return objective_of(microscope.objectiveName, na, index, microscope.objectiveMagnification)


def _channel(found: Any, section: str, text: str) -> Channel:
    """Returns a channel's optics. `section` is its part of the file's description, `text`."""
    own, microscope = found.channel, found.microscope
    emission = words.positive(own.emissionLambdaNm)
    # nd2 gives the first line of a bank of lasers, whichever was on.
    laser = words.laser_for(emission, map(words.number, _LASER_ON.findall(section)))
    modality = words.modality_in(*microscope.modalityFlags)
    # A disk that NIS-Elements drives as an accessory is flagged as a plain camera.
    disk_modes = _DISK_MODE.findall(section) or (_DISK_MODE.findall(text) if laser else [])
    if modality == "widefield" and "CSU" in section and set(disk_modes) == {"Confocal"}:
        modality = "spinning-disk"
    diameter, enlarged = words.positive(microscope.pinholeDiameterUm), None
    lens, zoom = _lens(microscope), _figure(_TUBE_LENS, section)
    if modality == "spinning-disk":
        diameter = diameter or _figure(_DISK_PINHOLE, section)
        zoom = zoom or words.positive(microscope.zoomMagnification)
        enlarged = (lens.magnification or 0) * (zoom or 1) * (_figure(_DISK_ZOOM, section) or 1)
    elif modality == "confocal" and _A1.search(text):  # a scanner's zoom only narrows its sweep
        enlarged = words.behind("Nikon A1", (lens.magnification or 0) * (zoom or 1))
    return Channel(
        emission_nm=emission,
        excitation_nm=laser or words.positive(own.excitationLambdaNm),
        modality=modality,
        pinhole_au=words.airy_units(diameter, enlarged, emission, lens.na),
        pinhole_um=diameter,
        # Every camera is flagged as fluorescence unless the user says otherwise.
        transmitted=words.says_transmitted(*microscope.modalityFlags) or None,
        colour=colour_of(own.color.r, own.color.g, own.color.b),
    )


def _figure(pattern: re.Pattern[str], text: str) -> float | None:
    found = pattern.search(text)
    return words.positive(found[1]) if found else None
