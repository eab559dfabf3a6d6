"""The core's messages name Python's arguments. The form shows them with its own labels."""

import re
from collections.abc import Collection

from napari_rwpsr.job.choices import Choices

_NO_WORDS = ("mu", "nodata", "psf", "tau")
_PHRASES = {
    r" \(--[a-z-]+\)": "",
    r"psf has (\d+) entries": r"The blur has \1 values",
    r"mu has (\d+) entries": r"μ has \1 values",
    r"Give one per channel, and name the channel_axis\.": "Give one, or one for each.",
    r"change axes \(a volume takes axes=\(-3, -2, -1\)\)": "change Slices",
    r"Change axes": "Change Slices",
    r'needs the prior "fluorescence" or "auto"': "needs the Automatic or the Fluorescence method",
    r"[Tt]he psf's (sigma|fwhm)": "Width",
    r"[Tt]he psf's na\b": "NA",
    r"[Tt]he psf's mtf": "MTF",
    r"[Tt]he psf's (?=[a-z]+_)": "",
}
_TITLES = {
    name: f"“{field.title}”" if field.annotation is bool else field.title
    for name, field in Choices.model_fields.items()
    if field.title
}
_NAMES = {
    # Names such as "factor" and "noise" are plain words too, and stay as they are.
    **{name: _TITLES[name] for name in _TITLES if "_" in name or name in _NO_WORDS},
    "time_axis": _TITLES["time"],
    "channel_axis": "Channels",
    "depth_slope": "Depth per µm",
    "depth_um": "Depth",
    "diameter_nm": "Diameter",
    "excitation_nm": "Laser",
    "immersion_index": "Immersion",
    "pinhole_au": "Pinhole",
    "pinhole_spacing": "Disk spacing",
    "sample_index": "Mountant",
    "sheet_um": "Sheet",
    "wavelength_nm": "Emission",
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
    return re.sub(r"^(image|blur)(?= has| must)", r"The \1", text)
