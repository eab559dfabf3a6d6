"""A file of beads as an alignment, and which of its channels belongs to which of an image's."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_rwpsr.core.psf.chromatic import ChannelShift, measure_alignment
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.checks import about
from napari_rwpsr.core.support.progress import ProgressCallback
from napari_rwpsr.io.metadata.calibration import Calibration, Image

_SAME_DYE_NM = 35  # between emissions: a bead's dye is seldom the specimen's, but shares its filter
_OTHER_FIELD = (
    "The beads were imaged in a field of another size, which was taken to share this one's centre. "
    "If it does not, image them as the specimen."
)


def alignment_in(
    beads: Image, progress: ProgressCallback | None = None
) -> tuple[ChannelShift, ...]:
    """Returns the shift of each dye in an image of beads, from its first time point."""
    own = beads.calibration
    lengths = dict(zip(own.axes, beads.data.shape, strict=True))
    channels = next((letter for letter in "CSQ" if letter in lengths), "")
    depth = next((one for one in "ZQ" if lengths.get(one, 1) > 1 and one != channels), "")
    dyes = _dyes(own, lengths.get(channels, 0))
    if len(dyes) < 2:
        raise ValueError(
            f"The beads have the axes {own.axes}, without two fluorescence channels to compare. "
            "Save all their channels in one file."
        )
    letters = f"{channels}{depth}YX"
    rest = "".join(letter for letter in own.axes if letter not in letters)
    data = beads.transposed(rest + letters).data[(0,) * len(rest)][dyes]
    size, unit = own.pixel_size([*map(own.axes.index, letters[1:])]) or (None, Settings.unit)
    names = dict(enumerate(own.channel_names))
    return tuple(
        replace(one, name=names.get(at, ""), emission_nm=own.acquisition.of_channel(at).emission_nm)
        for at, one in zip(dyes, measure_alignment(data, size, unit, progress), strict=True)
    )


def for_channels(settings: Settings, image: Image) -> tuple[Settings, list[str]]:
    """Returns the settings with a shift for each of the image's channels, and any doubt."""
    if (given := settings.alignment) is None:
        return settings, []
    shifts, own = given if isinstance(given, tuple) else (given,), image.calibration
    every = range(own.channel_count(image.data.shape) - own.alpha)
    dyes = _dyes(own, own.channel_count(image.data.shape))
    found = _matched(shifts, own, dyes) or _in_order(shifts, own, dyes, every)
    still = replace(shifts[0], matrix=0 * shifts[0].matrix, name="", emission_nm=None, report="")
    each = tuple(shifts[found[at]] if at in found else still for at in every)
    first, sizes = shifts[0], settings.grid.pixel_size_um
    zoom = np.divide(sizes[-2:], first.pixel_um[-2:]) if sizes and first.pixel_um else 1
    field = zoom * np.take(image.data.shape, settings.axes[-2:])
    doubts = [_OTHER_FIELD] if first.field and not np.allclose(field, first.field, 0.01) else []
    return replace(settings, alignment=each if each[1:] else each[0]), doubts


def _dyes(own: Calibration, count: int) -> list[int]:
    return [at for at in range(count - own.alpha) if not own.acquisition.of_channel(at).transmitted]


def _matched(shifts: Any, own: Calibration, dyes: list[int]) -> dict[int, int]:
    """Returns each dye's shift by emission, or else by name. Empty unless all have their own."""
    names = [one.name for one in shifts]
    named = {at: name for at, name in enumerate(own.channel_names) if at in dyes and name}
    by_name = {at: names.index(name) for at, name in named.items() if name in names}
    by_light: dict[int, int] = {}
    for at in dyes:
        light = own.acquisition.of_channel(at).emission_nm or np.inf
        gaps = [abs(light - (one.emission_nm or 0)) for one in shifts]
        by_light |= {at: int(np.argmin(gaps))} if min(gaps) < _SAME_DYE_NM else {}
    return next((one for one in (by_light, by_name) if len(set(one.values())) == len(dyes)), {})


def _in_order(shifts: Any, own: Calibration, dyes: list[int], every: range) -> dict[int, int]:
    ours = [own.acquisition.of_channel(at).emission_nm for at in dyes]
    theirs = [one.emission_nm for one in shifts]
    if len(shifts) in (len(dyes), len(every)) and not (dyes and all(ours) and all(theirs)):
        return {at: n for n, at in enumerate(dyes if len(dyes) == len(shifts) else every)}
    problem = (
        f"Its {len(dyes)} fluorescence channel(s) do not match the {len(shifts)} of the beads, by "
        "their emission, names or number. Image the beads in the specimen's channels."
    )
    raise about("alignment", ValueError(problem))
