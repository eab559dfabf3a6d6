"""Reads Olympus OIB and OIF, through oiffile. Each plane is a TIFF, named by its indices."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np

from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.io.formats.base import Source, assembled
from napari_rwpsr.io.metadata import words
from napari_rwpsr.io.metadata.acquisition import (
    Acquisition,
    Channel,
    names_transmission_detector,
    objective_of,
)
from napari_rwpsr.io.metadata.calibration import Image
from napari_rwpsr.io.support.extras import require
from napari_rwpsr.io.support.lazy import Frames

_PLACE = re.compile(r"([A-Z])(\d+)")  # as in s_C001Z002.tif
_LETTERS = {"C": "C", "Z": "Z", "T": "T", "L": "E"}
_UNSET = 9999  # stands for an unknown NA
_Section = Mapping[str, Any]


def _frame(names: np.ndarray, file: Any, index: tuple[int, ...], window: Window) -> np.ndarray:
    return file.asarray(names[index])[window]


def read(source: Source) -> Image:
    source.check_series()
    oiffile = require("oiffile")
    opened = partial(oiffile.OifFile, source.path)
    with opened() as file:
        places, names = _planes(list(file.glob("*.tif")))
        first = file.asarray(names.flat[0])
        main, properties = file.mainfile, names.flat[0].removesuffix(".tif") + ".pty"
        listed = properties in set(file.glob())
        plane = oiffile.SettingsFile(file.open_file(properties), properties) if listed else {}
    frames = Frames(opened, partial(_frame, names), names.shape, first.shape, first.dtype)
    sections = [main.get(f"Channel {n} Parameters", {}) for n in places.get("C", [1])]
    axes = "".join(_LETTERS.get(letter, "Q") for letter in places) + "YXS"[: first.ndim]
    dyes = [str(section.get("DyeName", "")) for section in sections]
    labels = [
        str(section.get("CH Name", "")) if dye in ("", "None", "(null)") else dye
        for section, dye in zip(sections, dyes, strict=True)
    ]
    system = str(main.get("Version Info", {}).get("SystemName"))
    acquisition = _acquisition(sections, plane.get("Acquisition Parameters Common", {}), system)
    return assembled(frames.lazily(), axes, _steps(main), acquisition, labels)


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


def _steps(main: Mapping[str, _Section]) -> dict[str, float | None]:
    """Returns the step along each axis, in µm or seconds by letter."""
    reference, steps = main.get("Reference Image Parameter", {}), {}
    for letter, side in (("Y", "Height"), ("X", "Width")):
        size = words.positive(reference.get(f"{side}ConvertValue"))
        steps[letter] = words.converted(size, reference.get(f"{side}Unit"), "um")  # or it is a time
    for title, axis in main.items():
        if title.startswith("Axis") and (letter := axis.get("AxisCode", "")) in ("Z", "T"):
            start, end, count, step = (
                words.number(axis.get(key)) or 0
                for key in ("StartPosition", "EndPosition", "MaxSize", "Interval")
            )
            step, to = step or (end - start) / max(count - 1, 1), "s" if letter == "T" else "um"
            steps[letter] = words.converted(step, axis.get("PixUnit"), to)
    return steps


def _acquisition(sections: list[_Section], scan: _Section, system: str) -> Acquisition:
    name, na = scan.get("ObjectiveLens Name"), words.number(scan.get("ObjectiveLens NAValue"))
    lens = objective_of(name, None if na == _UNSET else na, None, scan.get("Magnification"))
    diameter = words.positive(scan.get("PinholeDiameter"), 1e-3)
    enlarged = words.behind("Olympus FV1000" if "FV1000" in system else None, lens.magnification)
    channels = []
    for section in sections:
        emission = words.positive(section.get("EmissionWavelength"))
        channel = Channel(
            emission_nm=emission,
            excitation_nm=words.positive(section.get("ExcitationWavelength")),
            modality="confocal",
            pinhole_au=words.airy_units(diameter, enlarged, emission, lens.na),
            pinhole_um=diameter,
            transmitted=names_transmission_detector(str(section.get("CH Name"))) or None,
        )
        channels.append(channel)
    return replace(lens, channels=tuple(channels))
