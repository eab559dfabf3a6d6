"""The core's messages name Python's arguments and flags. The form has its own words for them."""

import re
from collections.abc import Collection

from napari_rwpsr.core import OPTICS
from napari_rwpsr.io.metadata.calibration import AXES_REMEDY
from napari_rwpsr.io.reading import SERIES_REMEDY
from napari_rwpsr.job.choices import Choices

_NO_WORDS = ("mu", "nodata", "psf", "tau")
_PHRASES = {
    re.escape(AXES_REMEDY): "If that is wrong, change Slices, or Channels under More options.",
    re.escape(SERIES_REMEDY): "Choose another under Scene.",
    r"the adaptive method and a blur from the image \(.*\)": "“transmitted” as its Emission",
    r"name its axes \(--axes TYX\)": "change Channels",
    r" \(--[a-z-]+\)": "",
    r"psf has (\d+) entries": r"The PSF has \1 values",
    r"mu has (\d+) entries": r"μ has \1 values",
    r"Give one per channel, and name the channel_axis\.": "Give one, or one for each.",
    r"give pixel_size as z,y,x, or take it as planes": "type its z step too, or change Slices",
    r"([Cc]hange) axes( \(a volume takes axes=\(-3, -2, -1\)\))?": r"\1 Slices",
    r'needs the prior "fluorescence" or "auto"': "needs the Automatic or the Fluorescence method",
    r"[Tt]he psf's (sigma|fwhm)": "Width",
    r"[Tt]he psf's na\b": "NA",
    r"[Tt]he psf's mtf": "MTF",
    r"[Tt]he psf's image": "The PSF layer",
    r"[Tt]he psf's (?=[a-z]+_)": "",
}
_TITLES = {
    name: f"“{field.title}”" if field.annotation is bool else field.title
    for name, field in Choices.model_fields.items()
    if field.title
} | {name: optic.label.split(" (")[0] for name, optic in OPTICS.items()}
_NAMES = {
    # Names such as "factor" and "noise" are plain words too, and stay as they are.
    **{name: _TITLES[name] for name in _TITLES if "_" in name or name in _NO_WORDS},
    "time_axis": _TITLES["time"],
    "channel_axis": "Channels",
    "diameter_nm": "Beads",
    "blur": "PSF",
    "prior": "method",
}
_NAME = re.compile(rf"(?<![\w/\\.“-])({'|'.join(_NAMES)})(?![\w/\\”-]|\.\w)")


def in_form_words(text: str, kept: Collection[str] = ()) -> str:
    """Returns a message with argument names replaced by the form's labels.

    `kept` holds the user's own names, such as those of layers, which must not be rewritten.
    """
    for pattern, words in _PHRASES.items():
        text = re.sub(pattern, words, text)
    if any(name in text and _NAME.search(name) for name in kept):
        return text
    text = _NAME.sub(lambda found: _NAMES[found[1]], text)
    return re.sub(r"^(image|PSF)(?= has| must)", r"The \1", text)


def is_asked_by_the_form(warning: str) -> bool:
    """Whether a warning concerns only the scene or the axes, for which the form has fields."""
    return warning.endswith((AXES_REMEDY, SERIES_REMEDY))
