"""Warnings for `--same-as`, where a file's metadata differ from those of the reference."""

import numpy as np

from napari_rwpsr.core.psf.microscope import MicroscopePSF
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.io.automatic.plan import label_of
from napari_rwpsr.io.metadata.calibration import Calibration
from napari_rwpsr.io.stored.record import settings_of
from napari_rwpsr.io.stored.reference import Reference

_PIXEL_TOLERANCE, _OPTICS_TOLERANCE = 0.02, 0.03  # relative; set by judgement
_REMEDY = "Treat it with a reference of its own."


def differences(reference: Reference, calibration: Calibration, settings: Settings) -> list[str]:
    """Returns a warning for each pixel size, channel name or optics unlike the reference's.

    `settings` are the reference's recipe, completed for this image.
    """
    found, theirs = [], settings_of(reference.record).grid.pixel_size_um
    ours = settings.grid.pixel_size_um
    if ours and theirs and not np.allclose(ours, theirs, _PIXEL_TOLERANCE, 0):
        found.append(f"Its pixels measure {_sizes(ours)}, and the reference's {_sizes(theirs)}.")
    for channel, account in enumerate(reference.record["ran"]):
        if account is None:
            continue
        name = dict(enumerate(calibration.channel_names)).get(channel)
        if name and account["name"] and name != account["name"]:
            found.append(f"Its channel {channel} is {name}, and the reference's {account['name']}.")
        label, used = label_of(calibration, channel), settings.blur(channel)
        if label and isinstance(used, MicroscopePSF) and not _alike(label, used):
            found.append(f"Its optics are {_optics(label)}, and the reference's {_optics(used)}.")
    return [f"{text} {_REMEDY}" for text in dict.fromkeys(found)]


def _sizes(sizes: tuple[float, ...]) -> str:
    return " × ".join(f"{size:.3g}" for size in sizes) + " µm"


def _alike(one: MicroscopePSF, other: MicroscopePSF) -> bool:
    figures = [(psf.na, psf.wavelength_nm) for psf in (one, other)]
    return one.mode == other.mode and np.allclose(figures[0], figures[1], _OPTICS_TOLERANCE, 0)


def _optics(psf: MicroscopePSF) -> str:
    return f"{psf.mode}, NA {psf.na:.3g}, {psf.wavelength_nm:.0f} nm"
