"""How a file's layers first look: a channel's colour, and named bands in true colour."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_rwpsr.io.bands.band import true_colour
from napari_rwpsr.io.metadata.acquisition import WHITE, Channel, colour_of
from napari_rwpsr.io.metadata.calibration import Calibration, Image

_NAMED = {
    "#00ff00": "green",
    "#ff00ff": "magenta",
    "#00ffff": "cyan",
    "#ffff00": "yellow",
    "#ff0000": "red",
    "#0000ff": "blue",
    WHITE: "gray",
}
_TRANSMITTED_OPACITY = 0.3  # its bright background would wash the dyes out
# From the bottom up. The first is opaque, so that it hides the other bands.
_PRIMARIES = (("blue", "translucent_no_depth"), ("green", "additive"), ("red", "additive"))


def _colormap(colour: str) -> str:
    return _NAMED.get(colour.lower(), colour)


def _stated(channel: Channel) -> str | None:
    return None if channel.colour == "#000000" else channel.colour


def alone(calibration: Calibration) -> dict[str, Any]:
    """Returns the `add_image` keywords that colour a file's only channel."""
    return {"colormap": _colormap(_stated(calibration.acquisition.of_channel(0)) or WHITE)}


def together(calibration: Calibration, count: int) -> list[dict[str, Any]]:
    """Returns `add_image` keywords per channel, in the file's colours if all its dyes' differ."""
    channels = [calibration.acquisition.of_channel(index) for index in range(count)]
    dyes = {at: _stated(one) for at, one in enumerate(channels) if not one.transmitted}
    if None in dyes.values() or len(set(dyes.values())) < len(dyes):
        spare = list(_NAMED)
        dyes = {at: spare[number % len(spare)] for number, at in enumerate(dyes)}
    return [
        {
            "colormap": _colormap(dyes.get(at) or WHITE),
            "blending": "additive",
            "opacity": _TRANSMITTED_OPACITY if dyes and at not in dyes else 1.0,
        }
        for at in range(count)
    ]


def of_colormap(colormap: Mapping[str, Any]) -> str | None:
    """Returns "#rrggbb" for a colormap that ramps from black to one colour, or else None."""
    colours = np.asarray(colormap["colors"], float)[:, :3]
    ramp = np.linspace(0, 1, len(colours))[:, None] * colours[-1]
    return (
        colour_of(*(255 * colours[-1]).tolist()) if np.allclose(colours, ramp, atol=0.01) else None
    )


def in_true_colour(image: Image) -> Image | None:
    """Returns the red, green and blue bands of a CYX stack as one RGB image, or else None."""
    own = image.calibration
    if own.axes != "CYX":
        return None
    channels = [own.acquisition.of_channel(index) for index in range(len(image.data))]
    names = own.channel_names or [""] * len(channels)
    known = [
        one.band or one.interpretation or name for one, name in zip(channels, names, strict=True)
    ]
    found = true_colour(own.acquisition.sensor, known) or true_colour(None, list(names))
    if found is None:
        return None
    joined = own.joined([own.channel(index) for index in found], axis=2)
    coloured = replace(joined, axes="YXS", rgb=True)
    return replace(image.mapped(lambda data: data[found].transpose(1, 2, 0), coloured), record=None)


def composed(keywords: Sequence[dict[str, Any]], sensor: str | None) -> list[int]:
    """Styles a product's layers in place as a true-colour composite, and returns their order."""
    found = true_colour(sensor, [one["name"] for one in keywords])
    if found is None:
        return list(range(len(keywords)))
    rest = [index for index in range(len(keywords)) if index not in found]
    for index in rest:
        keywords[index]["visible"] = False
    for index, (colormap, blending) in zip(reversed(found), _PRIMARIES, strict=True):
        keywords[index] |= {"colormap": colormap, "blending": blending}
    return [*rest, *reversed(found)]
