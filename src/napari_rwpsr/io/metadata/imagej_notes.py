"""Reads an ImageJ TIFF's calibration, and the optics in the notes that Bio-Formats leaves in it.

The notes are the "key = value" lines of ImageJ's Info property. They hold the vendor's own keys,
and still describe all of the original file's channels after some have been split off.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from napari_rwpsr.io.metadata import words
from napari_rwpsr.io.metadata.acquisition import (
    COLOURS,
    Channel,
    colour_of,
    objective_of,
    window_of,
)
from napari_rwpsr.io.metadata.calibration import Header

_SLICE_LABEL = re.compile(r"c:(\d+)/(\d+)")
_ZEISS = r"Information\|Image\|Channel\|"
_OLYMPUS = r"\[Channel (\d+) Parameters\] "
# Patterns for each topic's keys: Zeiss's, then Nikon's, Leica's and Olympus's.
_KEYS = {
    "na": r"Objective\|LensNA|dObjectiveNA|Numerical ?Aperture|ObjectiveLens NAValue",
    "index": r"Image\|RefractiveIndex|^Refractive Index|dRefractIndex1|\|RefractionIndex",
    "medium": r"Instrument\|Objective\|Immersion|Definition\|Immersion",
    "objective": r"Objective\|Manufacturer\|Model|w?sObjectiveName|\|ObjectiveName|Lens Name",
    "name": rf"{_ZEISS}Name|^Name|{_OLYMPUS}DyeName",
    "emission": rf"{_ZEISS}EmissionWavelength|^Emission wavelength|{_OLYMPUS}EmissionWavelength",
    "excitation": rf"{_ZEISS}ExcitationWavelength|{_OLYMPUS}ExcitationWavelength",
    "mode": rf"{_ZEISS}AcquisitionMode|^Modality|DataSourceTypeName|Common\] Acquisition Device",
    "contrast": rf"{_ZEISS}ContrastMethod",
    "pinhole": rf"{_ZEISS}PinholeSizeAiry",
    "leica pinhole": r"\|PinholeAiry",
    "channels": r"^SizeC",
}


def describe(
    header: Header, metadata: Mapping[str, Any], per_unit: Sequence[float], count: int
) -> None:
    """Adds what ImageJ says of an image with `count` channels and `per_unit` pixels in X and Y."""
    steps = [*(pixels and 1 / pixels for pixels in per_unit), metadata.get("spacing", 1)]
    for letter, step in zip("XYZ", steps, strict=True):
        header.add_step(letter, step, metadata.get(f"{letter.lower()}unit", metadata.get("unit")))
    header.add_step("T", metadata.get("finterval"), metadata.get("tunit", "s"))
    for letter, (step, _) in header.steps.items():
        if offset := words.number(metadata.get(f"{letter.lower()}origin")):
            header.origins.setdefault(letter, -offset * step)

    text, labels = str(metadata.get("Info", "")), metadata.get("Labels", ())
    labels = [one.partition("\n")[0] for one in ([labels] if isinstance(labels, str) else labels)]
    notes = _Notes(text, count)
    places = _original_indices(labels, count, notes.total)
    name, na, index, medium = map(notes.single, ("objective", "na", "index", "medium"))
    channels = (
        _channel(notes, place, **_looks(metadata, at, count)) for at, place in enumerate(places)
    )
    lens = objective_of(name, na, index, None, medium)
    names = _names(labels, count) or [notes.numbered("name", place) or "" for place in places]
    header.add(replace(lens, channels=tuple(channels), notes=text or None), names)


class _Notes:
    """The notes' values by topic. `place` indexes the original file's `total` channels."""

    def __init__(self, text: str, count: int) -> None:
        pairs = (line.partition(" = ") for line in text.splitlines())
        entries = {key.strip(): value.strip() for key, equals, value in pairs if equals}
        # By topic, then by the number that the key carries; 0 if it has none.
        self.values: dict[str, dict[int, set[str]]] = {topic: {} for topic in _KEYS}
        for topic, pattern in _KEYS.items():
            wanted = re.compile(rf"(?:{pattern})(?: #(\d+))?$")
            for key, value in entries.items():
                if found := wanted.search(key):
                    number = int(next(filter(None, found.groups()), 0))
                    self.values[topic].setdefault(number, set()).add(value)
        self.total = int(words.number(self.single("channels")) or count)

    def single(self, topic: str) -> str | None:
        """Returns the topic's value if all of its keys agree, or else None."""
        return _only(set().union(*self.values[topic].values()))

    def numbered(self, topic: str, place: int | None) -> str | None:
        """Returns the value for one channel, or None unless every channel has one.

        Bio-Formats numbers only the channels that have the key, so a shorter list is ambiguous.
        """
        values = self.values[topic]
        if place is None or len(values) < self.total:
            return None
        return _only(values.get(place + 1) or values.get(0, set()))


def _only(values: set[str]) -> str | None:
    return next(iter(values)) if len(values) == 1 else None


def _original_indices(labels: Sequence[str], count: int, total: int) -> Sequence[int | None]:
    """Returns each channel's index in the original file, or None where that is unknown."""
    marks = [found for label in labels[:count] if (found := _SLICE_LABEL.match(label))]
    if len(marks) == count and all(int(mark[2]) == total for mark in marks):
        return [int(mark[1]) - 1 for mark in marks]
    return range(count) if count == total else [None] * count


def _channel(notes: _Notes, place: int | None, **looks: Any) -> Channel:
    emission, excitation, mode, pinhole, leica = (
        notes.numbered(topic, place) or notes.single(topic)
        for topic in ("emission", "excitation", "mode", "pinhole", "leica pinhole")
    )
    emission_nm = words.positive(emission)
    leica_au = words.at_emission(words.positive(leica), words.LEICA_REFERENCE_NM, emission_nm)
    return Channel(
        emission_nm=emission_nm,
        excitation_nm=words.positive(excitation),
        modality=words.modality_in(mode),
        pinhole_au=words.positive(pinhole) or leica_au,
        transmitted=words.says_transmitted(mode, notes.numbered("contrast", place)),
        **looks,
    )


def _looks(metadata: Mapping[str, Any], index: int, count: int) -> dict[str, Any]:
    """Returns the colour and display range that ImageJ shows a channel in."""
    tables, colour = metadata.get("LUTs", []), None
    tables = tables if isinstance(tables, list) else [tables]
    if len(tables) == count:
        colour = colour_of(*map(int, tables[index][:, -1]))
    elif metadata.get("mode") in ("composite", "color") and 1 < count <= len(COLOURS):
        colour = list(COLOURS.values())[index]
    limits = metadata.get("Ranges") or (metadata.get("min"), metadata.get("max"))
    ends = limits[2 * index : 2 * index + 2] if len(limits) == 2 * count else ()
    return {"colour": colour, "window": window_of(ends)}


def _names(labels: Sequence[str], count: int) -> tuple[str, ...]:
    """Returns the channel names, if the planes' labels repeat with the channels, or else ()."""
    names = tuple(labels[:count])
    repeated = count > 1 and tuple(labels) == names * (len(labels) // count)
    return names if repeated and not any(map(_SLICE_LABEL.match, names)) else ()
