"""The record of how a result was made, and how an output embeds it and its calibration.

A record is JSON values, and a layer's metadata hold it too. Among its entries are:

recipe     the settings that repeat the run, with any estimated PSF
applied    what the image supplied: its axes, channels, pixel size and nodata
ran        for each channel, the prior, rule, PSF and noise model that were really used
decisions  for each channel, the numbers that `--same-as` applies to other images

Beside it, an output embeds the calibration that its format cannot hold. That only fills gaps, so
that a later edit by another program wins.
"""

import json
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_rwpsr._version import __version__
from napari_rwpsr.core.evidence.account import accounts, as_run, methods_paragraph
from napari_rwpsr.core.evidence.decisions import decisions_of
from napari_rwpsr.core.guides.fits import explained_by_guides, guide_shift
from napari_rwpsr.core.run.result import Labelled, concerning
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.io.metadata.calibration import Calibration, Image, Record
from napari_rwpsr.io.metadata.words import standard_unit
from napari_rwpsr.io.stored import recipe, values

RECORD_KEY = "rwpsr"
ASKED_KEY = "asked"  # the recipe as given, where the run went on to estimate its blur
CHANNEL_WARNINGS_KEY = "channel_warnings"  # those of each channel, where they differ
DATE_KEY = "acquired"  # when the input was, in ISO 8601
UNCERTAINTY = {"holds": "uncertainty"}  # added to the record of the result that it belongs to
VERSION, DECISIONS_VERSION = 1, 2
_APPLIED = recipe.STRUCTURE + recipe.OVERRIDES
# Entries of "applied" that older records lack, and the values that those were made with.
_ADDED = {"colours": False, "time_axis": None, "zero": None}
CALIBRATION_KEY = "rwpsr_calibration"
_CALIBRATION_VERSION = 2  # 1 had no acquisition
_NEWER = (
    "A newer napari-rwpsr wrote it, so only the format's own calibration was read. Update "
    "napari-rwpsr to get the rest."
)
_OFF_THE_MAP = "Another program has changed its grid, so its place on the map no longer holds."


def make_record(
    settings: Settings,
    fits: np.ndarray,
    warnings: Sequence[str] = (),
    keep: Collection[str] = (),
    notes: Iterable[str] = (),
    names: Sequence[str] = (),
) -> Record:
    """Returns the record of a run. `fits` holds one Fit per separate image.

    `keep` is as in `recipe.portable`, and `names` are those of the channels.
    """
    ran = accounts(settings, fits, names)
    solved = [fit for fit in fits.flat if not math.isnan(fit.mu)]
    said = dict.fromkeys(map(str, notes))
    departures = dict.fromkeys(fit.departure for fit in solved)
    record = {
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
        "warnings": list(map(str, warnings)),
        "notes": [*said, *(why for why in departures if why not in " ".join(said))],
    }
    if any(isinstance(warning, Labelled) for warning in warnings):
        record[CHANNEL_WARNINGS_KEY] = [list(concerning(warnings, at)) for at in range(len(ran))]
    if (shift := guide_shift(fits)) is not None:
        shares = np.array([explained_by_guides(fit) for fit in fits.flat], object)
        record |= {"explained": shares.reshape(fits.shape).tolist(), "guide_shift": list(shift)}
    return record


def _decisions(settings: Settings, fits: np.ndarray) -> dict[str, Any]:
    channels, used = decisions_of(settings, fits), as_run(settings, fits)
    for at, channel in enumerate(channels):
        if channel is not None and channel.pop("blur_was_replaced"):
            channel["psf"] = values.encode(used.blur(at))
    return {"version": DECISIONS_VERSION, "channels": channels}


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


def separate_images(
    record: Mapping[str, Any], calibration: Calibration
) -> Iterator[tuple[str, tuple[int, ...]]]:
    """Yields (name, index into the record's figures) for each image or channel with its own μ."""
    applied, mu = record["applied"], np.array(record["mu"], float)
    stack = [axis for axis in range(len(calibration.axes)) if axis not in applied["axes"]]
    seen = set()
    for index in np.ndindex(mu.shape):
        parts = []
        for axis, at, length in zip(stack, index, mu.shape, strict=True):
            if axis == applied["channel_axis"]:
                names = dict(enumerate(calibration.channel_names))
                parts.append(f"channel {at} {names.get(at, '')}".strip())
            elif length > 1 and not record["recipe"]["share_mu"]:
                parts.append(f"{calibration.axes[axis]} {at}")
        name = ", ".join(parts)
        if name not in seen and not np.isnan(mu[index]):
            seen.add(name)
            yield name, index


def recipe_of(record: Mapping[str, Any]) -> Settings:
    values.check_version("result", record.get("version"), VERSION)
    return recipe.from_dict(record.get("recipe"))


def settings_of(record: Mapping[str, Any]) -> Settings:
    """Returns the record's recipe, completed with what its image supplied."""
    applied = _ADDED | record["applied"]
    return replace(recipe_of(record), **{name: applied[name] for name in _APPLIED})


def entries(
    shape: Sequence[int], calibration: Calibration, record: Mapping[str, Any] | None
) -> dict[str, Any]:
    """Returns the entries to embed in an output of this shape, by their keys."""
    # The input's own descriptions are left out, to save space.
    own = calibration.acquisition
    own = replace(own, ome_xml=None, ome_creator=None, ome_channels=(), notes=None, zarr_json=None)
    calibration = replace(calibration, acquisition=own.as_stated())
    stored = {"version": _CALIBRATION_VERSION, "shape": list(map(int, shape))}
    stored |= calibration.to_dict()
    return {CALIBRATION_KEY: stored} | ({} if record is None else {RECORD_KEY: record})


def as_text(entries: Mapping[str, Any]) -> dict[str, str]:
    return {key: json.dumps(value, allow_nan=False) for key, value in entries.items()}


def entry(found: Mapping[str, Any], key: str) -> dict[str, Any] | None:
    """Returns the entry `key` of a file's metadata as a dict, or None if absent or invalid."""
    try:
        value = json.loads(found[key]) if isinstance(found.get(key), str) else found.get(key)
    except ValueError:
        return None
    return value if isinstance(value, dict) else None


def restore(image: Image, found: Mapping[str, Any], placed: Collection[str] = ()) -> Image:
    """Returns the image, completed from our entries in `found`. The format's own fields win.

    `placed` holds the letters of the axes whose origin the file states.
    """
    image = replace(image, record=entry(found, RECORD_KEY))
    fields = dict(entry(found, CALIBRATION_KEY) or {})
    if not fields:
        return image
    if fields.pop("version", None) not in range(1, _CALIBRATION_VERSION + 1):
        return image.noting(_NEWER)
    shape, stored, native = fields.pop("shape"), Calibration.from_dict(fields), image.calibration
    if "S" in stored.axes and "S" not in native.axes:  # OME-Zarr keeps channels first
        placed = {*placed, "S"} if "C" in placed else placed
        native = replace(native, axes=native.axes.replace("C", "S"))
    lengths = dict(zip(stored.axes, shape, strict=True))
    if native.axes == "YXS" and "S" not in stored.axes and lengths.get("C", 1) > 1:
        lengths["S"] = lengths.pop("C")  # a PNG keeps channels last, as colours
        stored = replace(stored, axes=stored.axes.replace("C", "S"), rgb=native.rgb)
        stored = stored.with_axes("".join(sorted(stored.axes, key="YXS".find)))
    present = dict(zip(native.axes, image.data.shape, strict=True))
    if any(present.get(letter, 1) != lengths.get(letter) for letter in {*present, *lengths}):
        return image.noting(_OFF_THE_MAP) if stored.geo else image
    axes = "".join(letter for letter in stored.axes if letter in native.axes)
    stored = stored.with_axes(axes)
    image = replace(image, calibration=native).transposed(axes)
    edited = [letter for letter in axes if not _agrees(native, stored, letter, letter in placed)]
    if stored.geo is not None and {"Y", "X"} & set(edited):
        image, stored = image.noting(_OFF_THE_MAP), replace(stored, geo=None)
    calibration = replace(
        stored.sized({letter: native.along(letter) for letter in edited}),
        channel_names=native.channel_names or stored.channel_names,
        nodata=stored.nodata if native.nodata is None else native.nodata,
        acquisition=native.acquisition.completed_by(stored.acquisition),
    )
    return replace(image, calibration=calibration)


def _agrees(native: Calibration, stored: Calibration, letter: str, is_placed: bool) -> bool:
    """Returns whether the format's step, unit and origin for this axis are as we wrote them."""
    step, unit, origin = native.along(letter)
    our_step, our_unit, our_origin = stored.along(letter)
    if unit is None and not is_placed:
        return True
    ratio, symbol, _ = standard_unit(our_unit) or (1.0, None, None)
    return (
        symbol == (standard_unit(unit) or (1.0, None))[1]
        and math.isclose(abs(step), abs(our_step) * ratio, rel_tol=1e-6)
        and (not is_placed or abs(origin - our_origin * ratio) <= 1e-4 * abs(step))
    )
