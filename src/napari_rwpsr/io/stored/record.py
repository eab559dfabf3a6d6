"""The record of how a result was made, as JSON values, in a layer's metadata and every output.

recipe     the settings that repeat the run, with any estimated PSF
applied    what the image supplied: its axes, channels, pixel size and nodata
ran        for each channel, the prior, rule, PSF and noise model that were really used
decisions  for each channel, the numbers that `--same-as` applies to other images
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_rwpsr._version import __version__
from napari_rwpsr.core.evidence.account import accounts, as_run
from napari_rwpsr.core.evidence.decisions import decisions_of
from napari_rwpsr.core.evidence.methods import methods_paragraph
from napari_rwpsr.core.guides.fits import explained_by_guides, guide_shift
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.io.metadata.image import Record
from napari_rwpsr.io.stored import recipe, values

RECORD_KEY = "rwpsr"
ASKED_KEY = "asked"  # the recipe as given, where the run went on to estimate its blur
DATE_KEY = "acquired"  # when the input was, in ISO 8601
VERSION, DECISIONS_VERSION = 1, 2
_APPLIED = recipe.STRUCTURE + recipe.OVERRIDES
# Entries of "applied" that older records lack, and the values that those were made with.
_ADDED = {"colours": False, "time_axis": None, "zero": None}


def make_record(
    settings: Settings,
    fits: np.ndarray,
    warnings: Iterable[str] = (),
    keep: Collection[str] = (),
    notes: Iterable[str] = (),
    names: Sequence[str] = (),
) -> Record:
    """Returns the record of a run. `fits` holds one Fit per separate image.

    `keep` is as in `recipe.portable`, and `names` are those of the channels.
    """
    ran = accounts(settings, fits, names)
    solved = [fit for fit in fits.flat if not math.isnan(fit.mu)]
    return {
        "version": VERSION,
        "product_version": __version__,
        "recipe": recipe.to_dict(recipe.portable(as_run(settings, fits, "fixed"), keep)),
        "applied": _applied(settings),
        "ran": ran,
        "methods": methods_paragraph(ran, __version__),
        "decisions": _decisions(settings, fits),
        **{name: _figures(fits, name) for name in ("mu", "noise_std", "whiteness")},
        "rule": "; ".join(dict.fromkeys(fit.rule for fit in solved)),
        "method": "; ".join(dict.fromkeys(fit.method for fit in fits.flat)),
        "warnings": list(warnings),
        "notes": list(dict.fromkeys((*notes, *(fit.departure for fit in solved if fit.departure)))),
        **_of_guides(fits),
    }


def _decisions(settings: Settings, fits: np.ndarray) -> dict[str, Any]:
    channels, used = decisions_of(settings, fits), as_run(settings, fits)
    for at, channel in enumerate(channels):
        if channel is not None and channel.pop("blur_was_replaced"):
            channel["psf"] = values.encode(used.blur(at))
    return {"version": DECISIONS_VERSION, "channels": channels}


def _of_guides(fits: np.ndarray) -> dict[str, Any]:
    shift = guide_shift(fits)
    if shift is None:
        return {}
    shares = np.array([explained_by_guides(fit) for fit in fits.flat], object)
    return {"explained": shares.reshape(fits.shape).tolist(), "guide_shift": list(shift)}


def _applied(settings: Settings) -> dict[str, Any]:
    return {name: values.encode(getattr(settings, name)) for name in _APPLIED}


def was_made_with(record: Mapping[str, Any], settings: Settings, keep: Collection[str]) -> bool:
    """Returns whether the record's run was asked for with these settings, for --skip-existing."""
    stored: Any = record.get(ASKED_KEY, record.get("recipe"))
    try:  # read and written again, an older recipe gains today's keys and version
        recorded = recipe.to_dict(recipe.from_dict(stored))
    except ValueError:
        return False
    if "auto" in record and "refine_psf" not in stored:  # --auto could not fit the optics then
        recorded["refine_psf"] = settings.refine_psf
    wanted = recipe.to_dict(recipe.portable(settings, keep)), _applied(settings)
    applied = record.get("applied")
    if isinstance(applied, Mapping):  # an older output is not made again for a newer entry
        applied = {name: wanted[1][name] for name in _ADDED} | dict(applied)
        applied["zero"] = wanted[1]["zero"]  # the run may have rejected it
    return (recorded, applied) == wanted


def _figures(fits: np.ndarray, name: str) -> Any:
    """Returns the attribute `name` of each Fit as nested lists, with None where it has no value."""
    numbers = [math.nan if math.isnan(fit.mu) else float(getattr(fit, name)) for fit in fits.flat]
    known = [number if math.isfinite(number) else None for number in numbers]
    return np.array(known, object).reshape(fits.shape).tolist()


def recipe_of(record: Mapping[str, Any]) -> Settings:
    values.check_version("result", record.get("version"), VERSION)
    return recipe.from_dict(record.get("recipe"))


def settings_of(record: Mapping[str, Any]) -> Settings:
    """Returns the record's recipe, completed with what its image supplied."""
    applied = _ADDED | record["applied"]
    return replace(recipe_of(record), **{name: applied[name] for name in _APPLIED})
