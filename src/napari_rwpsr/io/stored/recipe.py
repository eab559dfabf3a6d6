"""Recipes: settings as a small JSON file that runs unchanged on other images.

A recipe is a `Settings` that leaves to each image what belongs to it: the positions of its axes,
its channels and, unless they are overridden, its pixel size and nodata.
"""

import json
import re
from collections.abc import Collection, Mapping
from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

from napari_rwpsr.core.run.settings import USER_SETTINGS, Settings
from napari_rwpsr.core.support import checks
from napari_rwpsr.io.metadata.calibration import Calibration
from napari_rwpsr.io.stored import values
from napari_rwpsr.io.support.atomic import atomic_output
from napari_rwpsr.io.support.text import metadata_bytes

VERSION = 4  # each adds keys and kinds to the last, and 4 has another fluorescence μ
_VERSION_KEY = "rwpsr_recipe"
SPATIAL = {"planes": (-2, -1), "volume": (-3, -2, -1)}
STORED = USER_SETTINGS
# Settings that each image supplies, and those in which a recipe may override the image.
STRUCTURE = tuple(field.name for field in fields(Settings) if field.name not in STORED)
OVERRIDES = ("pixel_size", "unit", "nodata")
TIME_KEY = "time"  # whether frames are joined; each image says along which axis
_ANY_TIME_AXIS = 0
_SCALES, _POWER = {2: 0.2, 3: 1.5}, 0.5  # an old μ becomes scale * μ ** power, by number of axes


def portable(settings: Settings, keep: Collection[str] = ()) -> Settings:
    """Returns the settings as a recipe, less what belongs to one image.

    `keep` may name "pixel_size" and "nodata", which then stay as overrides.
    """
    kept = {*keep, "unit"} if "pixel_size" in keep else keep
    reset = {name: getattr(Settings, name) for name in STRUCTURE + OVERRIDES if name not in kept}
    reset["axes"] = tuple(range(-len(settings.axes), 0))
    reset["time_axis"] = _ANY_TIME_AXIS if settings.joins_frames else None
    return replace(settings, **reset)


def amended(recipe: Settings, volume: bool | None, changes: Mapping[str, Any]) -> Settings:
    """Returns the recipe with `changes`. `volume` picks a volume or planes, unless it is None."""
    values.check_keys("a recipe", changes, (*STORED, TIME_KEY))
    changes = _with_time_axis(changes)
    axes = recipe.axes if volume is None else SPATIAL["volume" if volume else "planes"]
    factor = changes.get("factor")
    if len(axes) == 2 and checks.is_sequence(factor) and len(changes["factor"]) == 3:
        raise ValueError("Three factors are for a volume. Ask for one (--volume), or give two.")
    changed = replace(recipe, axes=axes, **changes)
    return portable(changed, overrides_of(changed))


def _with_time_axis(given: Mapping[str, Any]) -> dict[str, Any]:
    arguments = dict(given)
    if TIME_KEY in arguments:
        joins = checks.flag(TIME_KEY, arguments.pop(TIME_KEY))
        arguments["time_axis"] = _ANY_TIME_AXIS if joins else None
    return arguments


def overrides_of(recipe: Settings) -> list[str]:
    """Returns which of "pixel_size" and "nodata" the recipe sets in place of each file's own."""
    return [name for name in ("pixel_size", "nodata") if getattr(recipe, name) is not None]


def settings_for(calibration: Calibration, recipe: Settings) -> Settings:
    """Returns the recipe, completed with an image's axes, channels, pixel size and nodata."""
    letters = "YX"
    if _spatial_name(recipe) == "volume":
        depth = next((letter for letter in "ZQ" if letter in calibration.axes), None)
        if depth is None:
            raise ValueError(
                f"A volume needs a Z axis, but the axes are {calibration.axes}. Process planes "
                "instead, or name the axes (--axes ZYX) if the file mislabels them."
            )
        letters = depth + letters
    axes = tuple(map(calibration.axes.index, letters))
    own: dict[str, Any] = {"channel_axis": calibration.channel_axis, "alpha": calibration.alpha}
    own["colours"], own["zero"] = calibration.holds_colours, zero_of(calibration)
    if recipe.joins_frames:
        time = next((at for at in "TQ" if at in calibration.axes and at not in letters), None)
        if time is None:
            raise ValueError(
                f"Joining frames needs a time axis, but the axes are {calibration.axes}. Leave "
                "--time out, or name the axes (--axes TYX) if the file mislabels them."
            )
        own["time_axis"] = calibration.axes.index(time)
    if recipe.pixel_size is None and (known := calibration.pixel_size(axes)):
        own["pixel_size"], own["unit"] = known
    if recipe.nodata is None:
        own["nodata"] = calibration.nodata
    return replace(recipe, axes=axes, **own)


def zero_of(calibration: Calibration) -> float | tuple[float, ...] | None:
    """Returns the stored value of zero radiance or reflectance, -offset / scale.

    It is a tuple if the bands differ, and None unless the image is from a known satellite.
    """
    if calibration.acquisition.sensor is None:
        return None
    offsets = calibration.value_offsets or (0.0,)
    scales = calibration.value_scales or (1.0,) * len(offsets)
    if len(scales) != len(offsets) or min(scales) <= 0:
        return None
    zeros = tuple(0.0 - offset / scale for offset, scale in zip(offsets, scales, strict=True))
    return zeros if len(set(zeros)) > 1 else zeros[0]


def _spatial_name(recipe: Settings) -> str:
    for name, axes in SPATIAL.items():
        if len(axes) == len(recipe.axes):
            return name
    raise ValueError(f"A recipe is for planes or a volume, not {len(recipe.axes)} spatial axes.")


def to_dict(recipe: Settings) -> dict[str, Any]:
    """Returns the recipe as JSON values, with defaults, so that a new default changes no recipe."""
    stored = {name: values.encode(getattr(recipe, name)) for name in STORED}
    if recipe.pixel_size is None:
        del stored["unit"]
    used = {name: value for name, value in stored.items() if value is not None}
    header = {_VERSION_KEY: VERSION, "spatial": _spatial_name(recipe)}
    return {**header, **used, TIME_KEY: recipe.joins_frames}


def from_dict(stored: object) -> Settings:
    """Returns the recipe that `to_dict` stored. Raises ValueError if `stored` is not valid."""
    if not isinstance(stored, dict) or _VERSION_KEY not in stored:
        raise ValueError(f'It is not a recipe: it lacks the entry "{_VERSION_KEY}": {VERSION}.')
    values.check_version("recipe", stored[_VERSION_KEY], VERSION)
    values.check_keys("a recipe", stored, (_VERSION_KEY, "spatial", *STORED, TIME_KEY))
    spatial = checks.choice("spatial", stored.get("spatial", "planes"), list(SPATIAL))
    try:
        stored = _upgraded(stored) if stored[_VERSION_KEY] < 4 else stored
        names = (name for name in (*STORED, TIME_KEY) if name in stored)
        given = {name: values.decode(name, stored[name]) for name in names}
        return Settings(axes=SPATIAL[spatial], **_with_time_axis(given))
    except (TypeError, OverflowError) as error:
        raise ValueError(f"One of its values has the wrong type or size: {error}.") from error


def _upgraded(stored: dict[str, Any]) -> dict[str, Any]:
    """Returns a recipe of version 1 to 3 with today's μ wherever it is surely fluorescence."""
    given = [stored.get(name) for name in ("mu", "prior", "psf")]
    count = max(len(item) if isinstance(item, list) else 1 for item in given)
    each = [item if isinstance(item, list) else [item] * count for item in given]
    ndim, mus = 3 if stored.get("spatial") == "volume" else 2, []
    for mu, prior, psf in zip(*each, strict=False):  # a run says if their lengths differ
        is_dye = isinstance(psf, dict) and psf.get("kind") == "microscope"
        is_dye = is_dye or bool(stored.get("time") or stored.get("remove_haze"))
        is_fluorescence = prior == "fluorescence" or (prior == "auto" and is_dye)
        mus.append(todays_mu(mu, ndim) if is_fluorescence else mu)
    mus += each[0][len(mus) :]
    if mus == each[0]:
        return stored
    return stored | {"mu": mus if isinstance(given[0], list) or len(set(mus)) > 1 else mus[0]}


def todays_mu(mu: Any, ndim: int) -> Any:
    """Returns the μ of the same sharpness as one of the fluorescence method before release 0.4.

    Sharpness is the rms frequency of the results in `tests/release`. A rule stays as it is.
    """
    is_number = isinstance(mu, int | float) and not isinstance(mu, bool) and mu > 0
    return _SCALES[ndim] * mu**_POWER if is_number else mu


def save_recipe(path: str | PathLike[str], recipe: Settings) -> None:
    """Writes a recipe, replacing any file at `path`."""
    text = json.dumps(to_dict(recipe), indent=2, allow_nan=False)
    # Each innermost list on one line, so that a kernel reads as rows.
    text = re.sub(r"\[\n[^\[\]{}]*\]", lambda found: json.dumps(json.loads(found[0])), text)
    with atomic_output(Path(path), overwrite=True) as partial:
        partial.write_text(text + "\n", encoding="utf-8")


def load_json(path: str | PathLike[str]) -> Settings:
    """Reads a recipe in UTF-8, UTF-16 or UTF-32. It is only ever data: nothing in it is run."""
    path = Path(path)
    try:
        return from_dict(json.loads(metadata_bytes(path), object_pairs_hook=_without_repeats))
    except json.JSONDecodeError as error:
        problem = (
            f"It is not valid JSON at line {error.lineno}, column {error.colno} ({error.msg}). "
            "JSON needs straight double quotes, and allows no comments or trailing commas."
        )
    except UnicodeDecodeError:
        problem = "It is not Unicode text. If it is a recipe, save it as UTF-8."
    except RecursionError:
        problem = "It is nested too deeply to be a recipe."
    except ValueError as error:
        problem = str(error)
    raise ValueError(f"Cannot use the recipe {path}. {problem}")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for key, value in pairs:
        if key in entries:
            raise ValueError(f'It gives "{key}" twice. Keep one.')
        entries[key] = value
    return entries
