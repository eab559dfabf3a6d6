"""What Zeiss's files say: the XML of a CZI, and the records of an LSM."""

import re
from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from napari_rwpsr.io.metadata import optics_words as words
from napari_rwpsr.io.metadata.acquisition import (
    Acquisition,
    Channel,
    colour_of,
    is_transmitted_name,
)

_IMAGE = "Metadata/Information/Image/"
_ABSENT = Element("absent")


def _first(parent: Element, path: str) -> Element:
    return next(parent.iterfind(path), _ABSENT)


def _with_id(candidates: list[Element], wanted: str | None) -> Element:
    matches = [one for one in candidates if wanted in (None, one.get("Id"))]
    return matches[0] if len(matches) == 1 else _ABSENT


def steps(root: Element) -> dict[str, float | None]:
    metres = "Metadata/Scaling/Items/Distance[@Id='{}']/Value"
    found = {c: words.positive(root.findtext(metres.format(c)), 1e6) for c in "ZYX"}
    interval = root.findtext(_IMAGE + "Dimensions/T/Positions/Interval/Increment")
    return found | {"T": words.positive(interval)}


def scene(root: Element, number: int) -> Element:
    return _first(root, f"{_IMAGE}Dimensions/S/Scenes/Scene[@Index='{max(number, 0)}']")


def position(root: Element, number: int) -> dict[str, float | None]:
    own = scene(root, number)
    centre = dict(zip("XY", own.findtext("CenterPosition", "").split(","), strict=False))
    stage = _first(own, "Positions/Position").attrib or centre
    return {letter: words.number(stage.get(letter)) for letter in "ZYX"}


def describe(
    root: Element, numbers: Sequence[int], full_scale: float | None
) -> tuple[Acquisition, list[str]]:
    """The acquisition of the channels with these numbers, and their names."""
    listed = dict(enumerate(root.iterfind(_IMAGE + "Dimensions/Channels/Channel")))
    shown = dict(enumerate(root.iterfind("Metadata/DisplaySetting/Channels/Channel")))
    pairs = [(listed.get(number, _ABSENT), shown.get(number, _ABSENT)) for number in numbers]
    settings = _first(root, _IMAGE + "ObjectiveSettings")
    objective = _with_id(
        root.findall("Metadata/Information/Instrument/Objectives/Objective"),
        _first(settings, "ObjectiveRef").get("Id"),
    )
    index = settings.findtext("RefractiveIndex") or objective.findtext("ImmersionRefractiveIndex")
    processing = "".join(
        one.tag for one in _first(root, "Metadata/Information/Processing").iter()
    ) + "".join(own.findtext("ChannelType", "") for own, _ in pairs)
    acquisition = Acquisition(
        tuple(_channel(own, display, full_scale) for own, display in pairs),
        na=words.positive(objective.findtext("LensNA")),
        immersion=words.immersion_in(objective.findtext("Immersion"), settings.findtext("Medium")),
        immersion_index=words.positive(index),
        magnification=words.positive(objective.findtext("NominalMagnification")),
        objective=objective.findtext("Manufacturer/Model") or objective.get("Name"),
        deconvolved=bool(re.search("Deconvol|AiryScanSuperResolution", processing)) or None,
        date=root.findtext(_IMAGE + "AcquisitionDateAndTime"),
    )
    return acquisition, [own.get("Name") or display.get("Name", "") for own, display in pairs]


def _channel(own: Element, display: Element, full_scale: float | None) -> Channel:
    kinds = [own.findtext(key) for key in ("AcquisitionMode", "IlluminationType", "ContrastMethod")]
    colour = display.findtext("Color") or own.findtext("Color") or ""  # #AARRGGBB or #RRGGBB
    low, high = (words.number(display.findtext(end)) for end in ("Low", "High"))
    return Channel(
        emission_nm=words.positive(own.findtext("EmissionWavelength")),
        excitation_nm=words.positive(own.findtext("ExcitationWavelength")),
        modality=words.modality_in(kinds[0]),
        pinhole_au=words.positive(own.findtext("PinholeSizeAiry")),
        transmitted=words.says_transmitted(*kinds),
        exposure_s=words.positive(own.findtext("ExposureTime"), 1e-9),
        colour=f"#{colour[-6:].lower()}" if re.fullmatch("#[0-9a-fA-F]{6,8}", colour) else None,
        window=((low or 0) * full_scale, high * full_scale) if high and full_scale else None,
    )


def describe_lsm(metadata: Mapping[str, Any]) -> tuple[Acquisition, tuple[str, ...]]:
    """From tifffile's `lsm_metadata`."""
    scan, shown = metadata.get("ScanInformation") or {}, metadata.get("ChannelColors") or {}
    count = int(metadata.get("DimensionChannels", 1))
    names, colours = tuple(shown.get("ColorNames", ())), dict(enumerate(shown.get("Colors", ())))
    bands = dict(enumerate(np.reshape(metadata.get("ChannelWavelength", ()), (-1, 2))))
    detectors = [
        (detector, track)
        for track in scan.get("Tracks", ())
        for detector in track.get("DetectionChannels", ())
        if track.get("Acquire", 1) and detector.get("Acquire", 1)
    ]
    channels = []
    for index in range(count):
        detector, track = detectors[index] if len(detectors) == count else ({}, {})
        ends = [detector.get(f"SpiWavelength{end}", 0) for end in ("Start", "Stop")]
        emission = words.emission_within(*1e9 * bands.get(index, np.zeros(2)))
        emission = emission or words.emission_within(*ends)
        lasers = [laser.get("Wavelength", 0) for laser in track.get("IlluminationChannels", ())]
        name = names[index] if index < len(names) else ""
        channel = Channel(
            emission_nm=emission,
            excitation_nm=max((nm for nm in lasers if 0 < nm < (emission or 0)), default=None),
            modality="confocal",
            pinhole_um=words.positive(detector.get("PinholeDiameter")),
            transmitted=name.startswith("ChD") or is_transmitted_name(name) or None,
            colour=colour_of(*colours[index][:3]) if index in colours else None,
        )
        channels.append(channel)
    objective = scan.get("Objective")
    magnification, na = words.engraved(objective)
    stamps = np.asarray(metadata.get("TimeStamps", ()), float)
    acquisition = Acquisition(
        tuple(channels),
        na=na,
        immersion=words.immersion_in(objective),
        magnification=magnification,
        objective=objective,
        times_s=tuple(stamps - stamps[:1]) if len(stamps) == metadata.get("DimensionTime") else (),
    )
    return acquisition, names
