"""Reads Olympus OIB and OIF, through oiffile. Each plane is a TIFF, named by its indices."""

import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from napari_rwpsr.io.formats import base
from napari_rwpsr.io.formats.base import Reader, Source
from napari_rwpsr.io.metadata import words
from napari_rwpsr.io.metadata.acquisition import Acquisition, Channel, names_transmission_detector
from napari_rwpsr.io.metadata.calibration import Image
from napari_rwpsr.io.metadata.words import our_unit
from napari_rwpsr.io.support.extras import require

_PLACE = re.compile(r"([A-Z])(\d+)")  # as in s_C001Z002.tif
_LETTERS = {"C": "C", "Z": "Z", "T": "T", "L": "E"}
_PER_UNIT = {"nm": 1e-3, "um": 1.0, "mm": 1e3, "ms": 1e-3, "s": 1.0}
_UNSET = 9999  # stands for an unknown NA
_Sections = Mapping[str, Mapping[str, Any]]


class _Frames(base.Frames):
    names: np.ndarray

    def open(self) -> Any:
        return require("oiffile").OifFile(self.source.path)

    def frame(self, file: Any, index: tuple[int, ...], window: tuple[slice, ...]) -> np.ndarray:
        return file.asarray(self.names[index])[window]


def read(source: Source) -> Image:
    source.check_series()
    oiffile = require("oiffile")
    with oiffile.OifFile(source.path) as file:
        places, names = _planes(list(file.glob("*.tif")))
        first = file.asarray(names.flat[0])
        main, properties = file.mainfile, names.flat[0].removesuffix(".tif") + ".pty"
        listed = properties in set(file.glob())
        plane = oiffile.SettingsFile(file.open_file(properties), properties) if listed else {}
    frames = _Frames(source, names.shape + first.shape, first.dtype, names.ndim)
    frames.names = names
    sections = [main.get(f"Channel {n} Parameters", {}) for n in places.get("C", [1])]
    axes = "".join(_LETTERS.get(letter, "Q") for letter in places) + "YXS"[: first.ndim]
    dyes = [str(section.get("DyeName", "")) for section in sections]
    labels = [
        str(section.get("CH Name", "")) if dye in ("", "None", "(null)") else dye
        for section, dye in zip(sections, dyes, strict=True)
    ]
    system = str(main.get("Version Info", {}).get("SystemName"))
    acquisition = _acquisition(sections, plane.get("Acquisition Parameters Common", {}), system)
    return base.assembled(frames.lazily(), axes, _steps(main), acquisition, labels)


def _planes(files: list[str]) -> tuple[dict[str, list[int]], np.ndarray]:
    """Returns the indices found along each axis, and an array of the planes' file names.

    Reference images, which have an R in their names, are left out.
    """
    groups: dict[str, dict[tuple[int, ...], str]] = defaultdict(dict)
    for name in files:
        pairs = _PLACE.findall(PurePath(name).stem)
        letters = "".join(letter for letter, _ in pairs)
        if "R" not in letters:
            groups[letters][tuple(int(number) for _, number in pairs)] = name
    if not groups:
        raise ValueError("Its planes are missing. Copy the folder that ends in .oif.files too.")
    letters, planes = max(groups.items(), key=lambda group: len(group[1]))
    places = {c: sorted({index[at] for index in planes}) for at, c in enumerate(letters)}
    names = np.array([planes[index] for index in sorted(planes)], object)
    if names.size != np.prod([len(numbers) for numbers in places.values()]):
        raise ValueError("Some of its planes are missing. Copy it again.")
    return places, names.reshape([len(numbers) for numbers in places.values()])


def _steps(main: _Sections) -> dict[str, float | None]:
    """Returns the step along each axis, in µm or seconds by letter."""
    reference, steps = main.get("Reference Image Parameter", {}), {}
    for letter, side in (("Y", "Height"), ("X", "Width")):
        unit = our_unit(reference.get(f"{side}Unit"))
        if unit in ("nm", "um", "mm"):  # the rows of a line scan are times
            steps[letter] = words.positive(reference.get(f"{side}ConvertValue"), _PER_UNIT[unit])
    for title, axis in main.items():
        if title.startswith("Axis") and axis.get("AxisCode") in ("Z", "T"):
            ratio = _PER_UNIT.get(our_unit(axis.get("PixUnit")) or "", 0)
            start, end, count, interval = (
                words.number(axis.get(key)) or 0
                for key in ("StartPosition", "EndPosition", "MaxSize", "Interval")
            )
            steps[axis["AxisCode"]] = ratio * (interval or (end - start) / max(count - 1, 1))
    return steps


def _acquisition(
    sections: list[Mapping[str, Any]], lens: Mapping[str, Any], system: str
) -> Acquisition:
    objective = " ".join(str(lens.get("ObjectiveLens Name", "")).split()) or None
    na = words.positive(lens.get("ObjectiveLens NAValue"))
    na = None if na == _UNSET else na
    magnification = words.positive(lens.get("Magnification"))
    diameter = words.positive(lens.get("PinholeDiameter"), 1e-3)
    enlarged = words.behind("Olympus FV1000" if "FV1000" in system else None, magnification)
    channels = []
    for section in sections:
        emission = words.positive(section.get("EmissionWavelength"))
        channel = Channel(
            emission_nm=emission,
            excitation_nm=words.positive(section.get("ExcitationWavelength")),
            modality="confocal",
            pinhole_au=words.airy_units(diameter, enlarged, emission, na),
            pinhole_um=diameter,
            transmitted=names_transmission_detector(str(section.get("CH Name"))) or None,
        )
        channels.append(channel)
    return Acquisition(
        tuple(channels),
        na=na,
        immersion=words.immersion_in(objective),
        magnification=magnification,
        objective=objective,
    )


READER = Reader((".oib", ".oif"), base.by_suffix(".oib", ".oif"), read)
