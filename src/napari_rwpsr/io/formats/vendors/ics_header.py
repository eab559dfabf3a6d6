"""Parses the text header of an ICS file, with the keys that libics writes."""

import re
from dataclasses import dataclass
from pathlib import Path

from napari_rwpsr.io.metadata import optics_words as words
from napari_rwpsr.io.metadata import pinholes
from napari_rwpsr.io.metadata.acquisition import Acquisition, Channel
from napari_rwpsr.io.support.text import decoded

_MOST_BYTES = 2**22  # read in search of the header's end
_WIDEST_PINHOLE_UM = 15  # a radius; as many nanometres would pass no light
_VERSION = re.compile(r"ics_version(.)", re.IGNORECASE)
_END = re.compile(rb"[\r\n]end[^\w\r\n]?\r?\n")  # in version 2 the pixels follow it
_RESTORED = re.compile(r"\b([cqg]mle|ictm|qtm)\b", re.IGNORECASE)  # Huygens's algorithms


@dataclass(frozen=True)
class Header:
    lines: tuple[tuple[str, ...], ...]
    end: int | None  # where the pixels begin, if they follow it

    def values(self, *key: str) -> tuple[str, ...]:
        """Returns the remaining fields of the line that begins with `key`, given in lower case."""
        found = {
            line[len(key) :]
            for line in self.lines
            if tuple(field.lower() for field in line[: len(key)]) == key
        }
        if len(found) > 1:
            raise ValueError(f"Its header gives “{' '.join(key)}” twice. Keep one of the lines.")
        return found.pop() if found else ()

    def word(self, *key: str) -> str:
        return "".join(self.values(*key)[:1]).lower()

    def integers(self, *key: str) -> list[int]:
        texts = self.values(*key)
        if not all(text.isdecimal() for text in texts):
            raise ValueError(
                f"Its header's “{' '.join(key)}” must be whole numbers, not {' '.join(texts)}."
            )
        return list(map(int, texts))


def is_header(path: Path) -> bool:
    """Returns whether the file begins as an ICS header. Calendars also end in .ics."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = decoded(file.read(256))
    return any(_VERSION.match(line.strip()) for line in start.splitlines()[:3])


def read(path: Path) -> Header:
    with path.open("rb") as file:
        content = file.read(_MOST_BYTES)
    end = _END.search(content)
    text = decoded(content[: end.start()] if end else content)
    separator = found[1] if (found := _VERSION.search(text)) else "\t"
    lines = (_fields(line, separator) for line in text.splitlines())
    return Header(tuple(filter(None, lines)), end.end() if end else None)


def _fields(line: str, separator: str) -> tuple[str, ...]:
    """Returns a line's fields without the blank ones, except where Huygens means a blank unit."""
    fields = [field.strip() for field in line.split(separator) if field]
    has_units = [field.lower() for field in fields[:2]] == ["parameter", "units"]
    return tuple(field or "undefined" for field in fields if field or has_units)


def acquisition_of(header: Header, count: int) -> Acquisition:
    """Returns the optics of `count` channels. Values that Huygens marks `default` are unknown."""

    def figure(name: str, channel: int = 0) -> float | None:
        values, states = (header.values("sensor", kind, name) for kind in ("s_params", "s_states"))
        is_placeholder = _of_channel(states, channel, count).lower() == "default"
        return None if is_placeholder else words.positive(_of_channel(values, channel, count))

    na, channels = figure("numaperture"), []
    for index in range(count):
        kind, emission = (
            _of_channel(header.values("sensor", "type"), index, count),
            figure("lambdaem", index),
        )
        radius_um = figure("pinholeradius", index)  # back-projected to the sample
        if radius_um and radius_um > _WIDEST_PINHOLE_UM:  # libics says µm, but Huygens writes nm
            radius_um /= 1000
        modality = "two-photon" if figure("exphotoncnt", index) == 2 else words.modality_in(kind)
        channel = Channel(
            emission_nm=emission,
            excitation_nm=figure("lambdaex", index),
            modality=modality,
            pinhole_au=pinholes.airy_units(radius_um and 2 * radius_um, 1, emission, na),
            transmitted=words.says_transmitted(kind),
        )
        channels.append(channel)
    history = (" ".join(line) for line in header.lines if line[0].lower() == "history")
    return Acquisition(
        tuple(channels),
        na=na,
        immersion_index=figure("refrinxlensmedium"),
        deconvolved=any(map(_RESTORED.search, history)) or None,
    )


def _of_channel(values: tuple[str, ...], channel: int, count: int) -> str:
    """Returns a channel's value from a list of one for all or one for each, or else ""."""
    if len(set(values)) == 1:
        return values[0]
    return values[channel] if len(values) == count else ""
