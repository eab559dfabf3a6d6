"""Reads the optics of a Zeiss LSM file from tifffile's `lsm_metadata`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_rwpsr.io.metadata import optics_words as words
from napari_rwpsr.io.metadata.acquisition import (
    Acquisition,
    Channel,
    colour_of,
    names_transmission_detector,
)

Record = Mapping[str, Any]


def describe(metadata: Record) -> tuple[Acquisition, tuple[str, ...]]:
    """Returns the acquisition and the channel names. The NA comes from the objective's name."""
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
    objective = scan.get("Objective")
    magnification, na = words.engraved(objective)
    channels = []
    for index in range(count):
        detector, track = detectors[index] if len(detectors) == count else ({}, {})
        ends = [detector.get(f"SpiWavelength{end}", 0) for end in ("Start", "Stop")]
        emission = words.emission_within(*1e9 * bands.get(index, np.zeros(2)))
        emission = emission or words.emission_within(*ends)
        lasers = [laser.get("Wavelength") for laser in track.get("IlluminationChannels", ())]
        diameter = words.positive(detector.get("PinholeDiameter"))
        enlarged = words.behind(_scan_head(track), magnification)
        channel = Channel(
            emission_nm=emission,
            excitation_nm=words.laser_for(emission, lasers),
            modality="confocal",
            pinhole_au=words.airy_units(diameter, enlarged, emission, na),
            pinhole_um=diameter,
            transmitted=names_transmission_detector(detector.get("ChannelName", "")) or None,
            colour=colour_of(*colours[index][:3]) if index in colours else None,
        )
        channels.append(channel)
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


def _scan_head(track: Record) -> str | None:
    """Infers the model, which the file does not name, from its main beam splitter's name."""
    splitters = " ".join(str(one.get("Filter", "")) for one in track.get("BeamSplitters", ()))
    if "MBS" in splitters:
        return "Zeiss LSM 700" if "555/639" in splitters else "Zeiss LSM 710"
    return "Zeiss LSM 510" if "HFT" in splitters else None
