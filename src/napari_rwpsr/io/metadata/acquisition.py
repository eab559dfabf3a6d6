"""How an image was acquired, as far as its file says. The values are not validated here."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from napari_rwpsr.io.metadata import words

WHITE = "#ffffff"
PRIMARIES = {"red": "#ff0000", "green": "#00ff00", "blue": "#0000ff"}
# In the order in which ImageJ gives them to the channels of a composite image.
COLOURS = PRIMARIES | {"gray": WHITE, "cyan": "#00ffff", "magenta": "#ff00ff", "yellow": "#ffff00"}
_ENGRAVING = re.compile(r"(\d+(?:\.\d+)?)\s*x\s*(?:/|.*?\bNA:?)\s*(\d[.,]\d+)", re.IGNORECASE)
# Names of channels that are transmitted light rather than fluorescence.
_DETECTOR = re.compile(r"(?i:(?<![a-z])(t[ _-]?pmt|pmt trans|esid)(?![a-z]))|^ChD\b|^TD\d?$")
_METHOD = re.compile(
    r"(?<![a-z])(bright[ _-]?field|bf|dic|transmi(tted|ssion)|phase[ _-]?contrast)(?![a-z])", re.I
)
# These also occur in the names of stains, as in trans-Golgi, S-phase and PH-GFP, so they count only
# among words for the hardware. The case tells the phase ring Ph3 from pH3, and Dia from DiA.
_AMBIGUOUS = re.compile(r"(?i:phase|phc|(ch)?td|tl|trans)\d*|Ph[123]?|PH[12]?|ph|[Dd]ia|DIA")
_HARDWARE = re.compile(r"\d*x?|(t|ch|cam)\d*|channel|camera|mono|light|lamp|led|oil|dry", re.I)


@dataclass(frozen=True)
class Channel:
    """One channel or band. Its name is in `Calibration.channel_names`. None means unknown."""

    emission_nm: float | None = None
    excitation_nm: float | None = None
    modality: str | None = None  # as `words.modality_in` names it
    pinhole_au: float | None = None  # in Airy units of this emission
    pinhole_um: float | None = None  # the physical diameter, not back-projected to the sample
    transmitted: bool | None = None  # False where the file says fluorescence
    exposure_s: float | None = None
    colour: str | None = None  # "#rrggbb"
    window: tuple[float, float] | None = None  # the values shown as black and as full colour
    band: str | None = None  # a satellite band's standard name, such as "B8A"
    interpretation: str | None = None  # GDAL's name for a band's colour
    tags: Mapping[str, str] = field(default_factory=dict, hash=False)  # GDAL's tags of the band
    guessed: bool | None = None  # whether `transmitted` is our guess from a name or a colour

    def __post_init__(self) -> None:
        if self.window is not None:
            low, high = map(float, self.window)
            object.__setattr__(self, "window", (low, high) if low < high else None)

    def guessed_transmitted(self) -> "Channel":
        return replace(self, transmitted=True, guessed=True)

    def as_stated(self) -> "Channel":
        """Returns a copy without our guess at `transmitted`."""
        return replace(self, transmitted=None, guessed=None) if self.guessed else self


@dataclass(frozen=True)
class Acquisition:
    """The instrument's settings. `channels` is empty or has one entry per channel."""

    channels: tuple[Channel, ...] = ()
    na: float | None = None
    immersion: str | None = None  # air, water, silicone, glycerol or oil
    immersion_index: float | None = None
    magnification: float | None = None
    objective: str | None = None
    deconvolved: bool | None = None
    rows_are_depth: bool | None = None  # an XZ scan, whose z is read as Y
    date: str | None = None  # ISO 8601
    times_s: tuple[float, ...] = ()  # of each time point
    places_um: tuple[tuple[float, ...], ...] = ()  # the stage's y and x along an R axis
    focus_um: float | None = None  # the stage's z, for an image with no Z axis
    sensor: str | None = None  # a satellite, such as "Sentinel-2"
    # GDAL's tags of the file, by metadata domain; "" is the default one.
    tags: Mapping[str, Mapping[str, str]] = field(default_factory=dict, hash=False)
    # The input's own description of this image, which an OME-TIFF output edits and keeps.
    ome_xml: str | None = field(default=None, repr=False, compare=False)
    ome_creator: str | None = field(default=None, repr=False, compare=False)  # the program
    ome_channels: tuple[int, ...] = field(default=(), compare=False)  # our channels' indices in it
    notes: str | None = field(default=None, repr=False, compare=False)  # ImageJ's, as free text
    # An OME-Zarr's own attributes, as JSON, which an OME-Zarr output edits and keeps.
    zarr_json: str | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        blank = all(channel == Channel() for channel in self.channels)
        object.__setattr__(self, "channels", () if blank else tuple(self.channels))
        object.__setattr__(self, "times_s", tuple(map(float, self.times_s)))
        object.__setattr__(self, "ome_channels", tuple(self.ome_channels))
        object.__setattr__(self, "places_um", tuple(map(tuple, self.places_um)))

    def of_channel(self, index: int) -> Channel:
        return self.channels[index] if index < len(self.channels) else Channel()

    def of_channels(self, kept: slice) -> "Acquisition":
        return replace(self, channels=self.channels[kept], ome_channels=self.ome_channels[kept])

    def without_channels(self) -> "Acquisition":
        return replace(self, channels=(), ome_channels=())

    def along(self, axes: str) -> "Acquisition":
        """Returns a copy that keeps the times only if `axes` has T, and the places only with R."""
        times, places = self.times_s if "T" in axes else (), self.places_um if "R" in axes else ()
        return replace(self, times_s=times, places_um=places)

    @classmethod
    def joined(cls, parts: Sequence["Acquisition"]) -> "Acquisition":
        """Joins single-channel acquisitions into one. Fields that differ become unknown."""
        first = parts[0]
        shared = {
            one.name: getattr(first, one.name)
            for one in fields(cls)
            if all(getattr(part, one.name) == getattr(first, one.name) for part in parts)
        }
        shared["channels"] = tuple(part.of_channel(0) for part in parts)
        shared["ome_channels"] = tuple(index for part in parts for index in part.ome_channels)
        if any(part.deconvolved for part in parts):
            shared["deconvolved"] = True
        return cls(**shared)

    def completed_by(self, other: "Acquisition") -> "Acquisition":
        """Returns a copy whose unknown fields are filled from `other`, of the same image."""
        channels = self.channels or other.channels
        if len(channels) == len(other.channels):
            channels = tuple(map(_completed_channel, channels, other.channels))
        return replace(replace(other, **_known(self)), channels=channels)

    def with_transmitted_found(self, names: Sequence[str]) -> "Acquisition":
        """Returns a copy in which channels that look like transmitted light are guessed to be.

        A channel with an emission never is. The evidence is its name, or that it is white and has
        no wavelength while others have one.
        """
        channels = self.channels or (Channel(),) * len(names)
        some_emit = any(channel.emission_nm for channel in channels)
        found = []
        for channel, name in zip(channels, names or [""] * len(channels), strict=True):
            odd_one_out = some_emit and not channel.excitation_nm and channel.colour == WHITE
            likely = channel.transmitted is None and (odd_one_out or suggests_transmitted(name))
            # A confocal's transmission detector shares the settings of the dyes scanned with it.
            likely = likely or (not channel.transmitted and names_transmission_detector(name))
            guess = likely and not channel.emission_nm
            found.append(channel.guessed_transmitted() if guess else channel)
        return replace(self, channels=tuple(found))

    def as_stated(self) -> "Acquisition":
        """Returns a copy without our guesses, which an output must not pass on as facts."""
        return replace(self, channels=tuple(channel.as_stated() for channel in self.channels))

    def to_dict(self) -> dict[str, Any]:
        """Returns the known fields as JSON values."""
        return _known(self) | {"channels": [_known(channel) for channel in self.channels]}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Acquisition":
        channels = tuple(Channel(**channel) for channel in stored.get("channels", ()))
        return cls(**{**stored, "channels": channels})


def _known(part: Channel | Acquisition) -> dict[str, Any]:
    values = {one.name: getattr(part, one.name) for one in fields(part)}
    return {name: value for name, value in values.items() if value not in (None, (), {})}


def _completed_channel(channel: Channel, other: Channel) -> Channel:
    """Merges two descriptions of a channel. What either states overrides the other's guess."""
    stated = replace(other.as_stated(), **_known(channel.as_stated()))
    is_open = stated.transmitted is None and not stated.emission_nm
    was_guessed = channel.guessed or other.guessed
    return stated.guessed_transmitted() if is_open and was_guessed else stated


def objective_of(
    name: object,
    na: object = None,
    index: object = None,
    magnification: object = None,
    *media: object,
) -> Acquisition:
    """Returns an objective from what a file says of it, as numbers or as text.

    `index` is the immersion's refractive index, and `media` are texts that may name the immersion.
    A name such as "Plan-Apochromat 63x/1.40 Oil" fills the gaps.
    """
    objective = " ".join(str(name or "").split())
    engraved = _ENGRAVING.search(objective) or (None,) * 3
    return Acquisition(
        na=words.positive(na) or words.positive(engraved[2]),
        immersion=words.immersion_in(*media, objective),
        immersion_index=words.positive(index),
        magnification=words.positive(magnification) or words.positive(engraved[1]),
        objective=objective or None,
    )


def window_of(ends: Sequence[object], scale: float | None = 1.0) -> tuple[float, float] | None:
    """Returns a display range from its two ends, as fractions of `scale`, if all are known."""
    known = [end * scale for end in map(words.number, ends) if end is not None and scale]
    return (known[0], known[1]) if len(known) == 2 else None


def colour_of(red: float, green: float, blue: float) -> str:
    """Returns "#rrggbb" for levels from 0 to 255."""
    return "#" + "".join(f"{min(max(round(level), 0), 255):02x}" for level in (red, green, blue))


def names_transmission_detector(name: str) -> bool:
    """Returns whether the name is that of a confocal's transmission detector, such as T-PMT."""
    return _DETECTOR.search(name) is not None


def suggests_transmitted(name: str) -> bool:
    if names_transmission_detector(name) or _METHOD.search(name):
        return True
    parts = [part for part in re.split(r"[\W_]+", name) if not _HARDWARE.fullmatch(part)]
    return bool(parts) and all(map(_AMBIGUOUS.fullmatch, parts))
