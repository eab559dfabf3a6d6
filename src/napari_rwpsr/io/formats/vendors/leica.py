"""Reads Leica LIF, through liffile. Each image of the project, or tile of a scan, is a series.

The rows of an XZ scan are read as Y, with the step of z. Lifetime (FLIM) images are left out. The
parsing of camera and sequential-scan settings has not been tested on real files.
"""

from dataclasses import replace
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.io.formats.base import Source, assembled, into_channels
from napari_rwpsr.io.metadata import words
from napari_rwpsr.io.metadata.acquisition import (
    COLOURS,
    Acquisition,
    Channel,
    objective_of,
    window_of,
)
from napari_rwpsr.io.metadata.calibration import Image
from napari_rwpsr.io.support.extras import require
from napari_rwpsr.io.support.lazy import Frames, check_length

_SWEEPS = {"λ": "E", "Λ": "L"}  # spectral scans over the emission, and over the excitation
_LETTERS = _SWEEPS | {"A": "A", "S": "S", "T": "T", "C": "C", "Z": "Z", "Y": "Y", "X": "X"}
_CONFOCAL, _CAMERA = "ATLConfocalSettingDefinition", "ATLCameraSettingDefinition"
_PINHOLE_REFERENCE = "EmissionWavelengthForPinholeAiryCalculation"
_DECONVOLVED = ("_Lng", "_SVCC", "_LVCC")  # in the names of what Lightning and Thunder made
_ABSENT = Element("absent")
_XZ_NOTE = "It is an XZ scan, so its rows, which are called Y here, run along z."


def _frame(
    number: int, outer: list[str], file: Any, index: tuple[int, ...], window: Window
) -> np.ndarray:
    return file.images[number].frame(**dict(zip(outer, index, strict=True)))[window]


def read(source: Source) -> Image:
    with require("liffile").LifFile(source.path) as file:
        scenes = [
            (number, tile, f"{found.path} tile {tile}" if "M" in found.sizes else found.path)
            for number, found in enumerate(file.images)
            if not found.is_flim and "X" in found.sizes
            for tile in range(found.sizes.get("M", 1))
        ]
        source.check_series(len(scenes))
        number, tile, _ = scenes[source.series]
        image = _read_image(source, number, tile, file.images[number])
    return image.among(dict(enumerate(name for *_, name in scenes)))


def _read_image(source: Source, number: int, tile: int, found: Any) -> Image:
    block, element = found.memory_block, found.xml_element
    check_length(block.offset + found.nbytes, source.path.stat().st_size)
    inner = found.frames.frame_sizes
    outer = [axis for axis in found.sizes if axis not in inner]
    opened, stack = partial(require("liffile").LifFile, source.path), map(found.sizes.get, outer)
    frames = Frames(opened, partial(_frame, number, outer), [*stack], inner.values(), found.dtype)
    data = frames.lazily()[tuple(slice(tile, tile + 1) if a == "M" else slice(None) for a in outer)]
    axes = "".join(_LETTERS.get(axis, "Q") for axis in (*outer, *inner))
    steps = {
        axis: float(places[1] - places[0]) * (1 if axis == "T" else 1e6)
        for axis, places in found.coords.items()
        if axis in ("T", "Z", "Y", "X") and len(places) > 1
    }
    settings = _settings(element)
    reference = words.positive(settings.get(_PINHOLE_REFERENCE)) or words.LEICA_REFERENCE_NM
    acquisition, names = _acquisition(element, settings, found.path)
    for sweep in (sweep for sweep in _SWEEPS if sweep in found.sizes):
        data, axes = into_channels(data, axes, _SWEEPS[sweep])
        acquisition, names = _spectral_channels(acquisition, names, sweep, found, settings)
    channels = (
        replace(one, pinhole_au=words.at_emission(one.pinhole_au, reference, one.emission_nm))
        for one in acquisition.channels
    )
    acquisition = replace(acquisition, channels=tuple(channels))
    tiles = list(element.iter("Tile"))
    stage = tiles[tile].attrib if tile < len(tiles) else {}
    metres = {c: words.number(stage.get(f"Pos{c}", settings.get(f"StagePos{c}"))) for c in "YX"}
    origins = {letter: place and place * 1e6 for letter, place in metres.items()}
    if "Y" in axes:
        return assembled(data, axes, steps, acquisition, names, origins)
    if "Z" not in axes:
        raise ValueError(f"{found.path} is a scan of one line, not an image.")
    steps["Y"], origins["Y"] = steps.get("Z", 0), None
    acquisition = replace(acquisition, rows_are_depth=True)
    image = assembled(data, axes.replace("Z", "Y"), steps, acquisition, names, origins)
    return image.noting(_XZ_NOTE)


def _settings(element: Element) -> Element:
    """Returns the image's own hardware settings, in preference to a sequential scan's copies."""
    paths = (f".//Attachment/{_CONFOCAL}", f".//{_CONFOCAL}", f".//{_CAMERA}")
    return next((one for path in paths for one in element.iterfind(path)), _ABSENT)


def _acquisition(element: Element, settings: Element, name: str) -> tuple[Acquisition, list[str]]:
    described = list(element.iter("ChannelDescription"))
    is_confocal = settings.tag == _CONFOCAL
    found = _confocal_channels(element, settings) if is_confocal else _camera_channels(settings)
    if len(found) != len(described):  # then nothing says which detector made which channel
        shared = {replace(one, emission_nm=None, excitation_nm=None) for one, _ in found}
        found = [(shared.pop() if len(shared) == 1 else Channel(), "")] * len(described)
    scalings, channels = dict(enumerate(element.iter("ChannelScalingInfo"))), []
    for index, ((channel, _), shown) in enumerate(zip(found, described, strict=True)):
        ends = [scalings.get(index, _ABSENT).get(end, 0) for end in ("BlackValue", "WhiteValue")]
        window = window_of(ends, words.positive(shown.get("Max")))
        colour = COLOURS.get(shown.get("LUTName", "").lower())
        channels.append(replace(channel, colour=colour, window=window))
    keys = ("ObjectiveName", "NumericalAperture", "RefractionIndex", "Magnification", "Immersion")
    lens = objective_of(*map(settings.get, keys))
    deconvolved = any(mark in name for mark in _DECONVOLVED) or None
    return replace(lens, channels=tuple(channels), deconvolved=deconvolved), [n for _, n in found]


def _confocal_channels(element: Element, settings: Element) -> list[tuple[Channel, str]]:
    """Returns a channel and its name for each active detector in each step of a confocal scan."""
    found = []
    for step in element.findall(f".//LDM_Block_Sequential_List/{_CONFOCAL}") or [settings]:
        bands = _bands(settings) | _bands(step)
        sted = "1" in (step.get("IsSTEDActive"), settings.get("IsSTEDActive"))
        for detector in step.iter("Detector"):
            if detector.get("IsActive") != "1":
                continue
            band = bands.get(detector.get("Channel"), _ABSENT)
            low, high = (words.number(band.get(end)) or 0 for end in ("LeftWorld", "RightWorld"))
            channel = Channel(
                emission_nm=words.emission_within(low, high),
                excitation_nm=words.laser_for(low and low + 1, _lasers(step)),
                modality="STED" if sted else "confocal",
                pinhole_au=words.positive(step.get("PinholeAiry", settings.get("PinholeAiry"))),
                transmitted=detector.get("ScanType") == "TLD" or None,
            )
            dye = band.get("DyeName", "").rpartition("/")[2]
            found.append((channel, dye or detector.get("Name", "")))
    return found


def _bands(settings: Element) -> dict[str | None, Element]:
    """Returns each detector's spectral band, ignoring those from before a spectral scan began."""
    earlier = set(settings.iterfind(".//PreLambdaSpectro//MultiBand"))
    return {band.get("Channel"): band for band in settings.iter("MultiBand") if band not in earlier}


def _spectral_channels(
    acquisition: Acquisition, names: list[str], sweep: str, found: Any, settings: Element
) -> tuple[Acquisition, list[str]]:
    """Returns the acquisition and names with a channel per spectral step, as each has its PSF."""
    steps_nm = [round(1e9 * float(metres), 3) for metres in found.coords[sweep]]
    definition = next(found.xml_element.iter("LambdaDefinition"), _ABSENT)
    half_band = (words.positive(definition.get("LambdaDetectionBandWidth")) or 0) / 2
    channels, labels = [], []
    for index, name in enumerate(names):
        own = acquisition.of_channel(index)
        for nm in steps_nm:
            if sweep == "Λ":
                label, channel = f"{name} excited at {nm:g} nm", replace(own, excitation_nm=nm)
            else:  # the axis gives the band's short edge
                nm += half_band
                label, channel = f"{name} {nm:g} nm", replace(own, emission_nm=nm)
                channel = replace(channel, excitation_nm=words.laser_for(nm, _lasers(settings)))
            channels.append(own if own.transmitted else channel)
            labels.append(label.strip())
    return replace(acquisition, channels=tuple(channels)), labels


def _lasers(settings: Element) -> list[float | None]:
    """Returns the laser lines that were on, in nm."""
    lines = settings.iter("LaserLineSetting")
    lit = (line for line in lines if words.positive(line.get("IntensityDev")))
    return [words.number(line.get("LaserLine")) for line in lit]


def _camera_channels(settings: Element) -> list[tuple[Channel, str]]:
    """Returns a channel and its name for each of a widefield camera's settings."""
    found = []
    for info in settings.iter("WideFieldChannelInfo"):
        method = info.get("ContrastingMethodName", "")
        channel = Channel(
            emission_nm=words.positive(info.get("EmissionWavelength")),
            modality="widefield",
            transmitted=method.startswith("TL") if method.startswith(("TL", "FLUO")) else None,
            exposure_s=words.positive(info.get("ExposureTime")),
        )
        found.append((channel, info.get("UserDefName") or info.get("FluoCubeName", "")))
    return found
