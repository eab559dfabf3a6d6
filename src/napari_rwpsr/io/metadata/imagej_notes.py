"""Reads an ImageJ TIFF's channels, and the optics in the notes that Bio-Formats leaves in it.

The notes are the "key = value" lines of ImageJ's Info property. They hold the vendor's own keys,
and still describe all of the original file's channels after some have been split off.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from napari_rwpsr.io.metadata import words
from napari_rwpsr.io.metadata.acquisition import Acquisition, Channel, colour_of

# ImageJ's default colours for the channels of a composite image.
_COMPOSITE = ("#ff0000", "#00ff00", "#0000ff", "#ffffff", "#00ffff", "#ff00ff", "#ffff00")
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


def describe(metadata: Mapping[str, Any], count: int) -> tuple[Acquisition, tuple[str, ...]]:
    """Returns the acquisition and the channel names of an image with `count` channels."""
    notes = _Notes(str(metadata.get("Info", "")))
    labels = metadata.get("Labels", ())
    labels = [text.partition("\n")[0] for text in ([labels] if isinstance(labels, str) else labels)]
    total = int(words.number(notes.single("channels")) or count)
    places = _original_indices(labels, count, total)
    objective = notes.single("objective")
    magnification, na = words.engraved(objective)
    channels = [
        _displayed(_channel(notes, place, total), metadata, index, count)
        for index, place in enumerate(places)
    ]
    acquisition = Acquisition(
        tuple(channels),
        na=words.positive(notes.single("na")) or na,
        immersion=words.immersion_in(notes.single("medium"), objective),
        immersion_index=words.positive(notes.single("index")),
        magnification=magnification,
        objective=objective,
        notes=str(metadata.get("Info", "")) or None,
    )
    noted = tuple(notes.numbered("name", place, total) or "" for place in places)
    return acquisition, _names(labels, count) or noted


class _Notes:
    """The notes' values by topic. `place` indexes the original file's `total` channels."""

    def __init__(self, text: str) -> None:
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

    def single(self, topic: str) -> str | None:
        """Returns the topic's value if all of its keys agree, or else None."""
        return _only(set().union(*self.values[topic].values()))

    def numbered(self, topic: str, place: int | None, total: int) -> str | None:
        """Returns the value for one channel, or None unless every channel has one.

        Bio-Formats numbers only the channels that have the key, so a shorter list is ambiguous.
        """
        values = self.values[topic]
        if place is None or len(values) < total:
            return None
        return _only(values.get(place + 1) or values.get(0, set()))

    def of_channel(self, topic: str, place: int | None, total: int) -> str | None:
        return self.numbered(topic, place, total) or self.single(topic)


def _only(values: set[str]) -> str | None:
    return next(iter(values)) if len(values) == 1 else None


def _original_indices(labels: Sequence[str], count: int, total: int) -> Sequence[int | None]:
    """Returns each channel's index in the original file, or None where that is unknown."""
    marks = [found for label in labels[:count] if (found := _SLICE_LABEL.match(label))]
    if len(marks) == count and all(int(mark[2]) == total for mark in marks):
        return [int(mark[1]) - 1 for mark in marks]
    return range(count) if count == total else [None] * count


def _channel(notes: _Notes, place: int | None, total: int) -> Channel:
    mode = notes.of_channel("mode", place, total)
    emission, pinhole, leica = (
        words.positive(notes.of_channel(topic, place, total))
        for topic in ("emission", "pinhole", "leica pinhole")
    )
    return Channel(
        emission_nm=emission,
        excitation_nm=words.positive(notes.of_channel("excitation", place, total)),
        modality=words.modality_in(mode),
        pinhole_au=pinhole or words.at_emission(leica, words.LEICA_REFERENCE_NM, emission),
        transmitted=words.says_transmitted(mode, notes.numbered("contrast", place, total)),
    )


def _displayed(channel: Channel, metadata: Mapping[str, Any], index: int, count: int) -> Channel:
    """Returns the channel with the colour and display range that ImageJ shows it in."""
    tables, colour = metadata.get("LUTs", []), None
    tables = tables if isinstance(tables, list) else [tables]
    if len(tables) == count:
        colour = colour_of(*map(int, tables[index][:, -1]))
    elif metadata.get("mode") in ("composite", "color") and 1 < count <= len(_COMPOSITE):
        colour = _COMPOSITE[index]
    limits = metadata.get("Ranges") or (metadata.get("min"), metadata.get("max"))
    window = None
    if len(limits) == 2 * count:
        low, high = map(words.number, limits[2 * index : 2 * index + 2])
        window = None if low is None or high is None else (low, high)
    return replace(channel, colour=colour, window=window)


def _names(labels: Sequence[str], count: int) -> tuple[str, ...]:
    """Returns the channel names, if the planes' labels repeat with the channels, or else ()."""
    names = tuple(labels[:count])
    repeated = count > 1 and tuple(labels) == names * (len(labels) // count)
    return names if repeated and not any(map(_SLICE_LABEL.match, names)) else ()
