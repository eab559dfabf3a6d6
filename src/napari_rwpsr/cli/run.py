"""`rwpsr run`: from its flags to the choices and the study, which a batch then runs."""

import math
import re
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import fields
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from napari_rwpsr.batch.run import Batch, Console
from napari_rwpsr.batch.study import ALL_SERIES, Study
from napari_rwpsr.cli.options import AS_IMAGE, NO_NODATA
from napari_rwpsr.core.analysis.blur.estimate import estimate_psf
from napari_rwpsr.core.psf.gaussian import SENSORS, GaussianPSF, SatellitePSF
from napari_rwpsr.core.psf.measured import MeasuredPSF
from napari_rwpsr.core.psf.microscope import OPTICS, MicroscopePSF
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.checks import field_of
from napari_rwpsr.core.support.limits import bytes_of, memory_limit
from napari_rwpsr.io import Image, load_recipe, read_image, save_recipe
from napari_rwpsr.io.automatic.plan import label_of
from napari_rwpsr.io.bands.product import is_product
from napari_rwpsr.io.stored import recipe as recipes
from napari_rwpsr.io.stored.snippets import flag_of, to_text
from napari_rwpsr.io.support.atomic import check_replaceable, check_spares
from napari_rwpsr.io.support.lazy import Pixels
from napari_rwpsr.job.choices import Choices
from napari_rwpsr.job.files import read_choices, read_input
from napari_rwpsr.job.outputs import Outputs
from napari_rwpsr.job.plan import plan

_NAMED_FILES = ("recipe", "same_as", "cloud_mask", "aoi", "align_beads")
_LISTED_FILES = ("guide", "psf_file", "psf_beads", "psf_kernel")
_OF_FILES = ("psf_pixel_size", "psf_unit", "psf_symmetrise")
# Each way to describe the PSF, by the flag that selects it, and the flags that may go with that.
_PSF_KINDS = {
    "psf_sigma": ("psf_unit",),
    "psf_fwhm": ("psf_unit",),
    "na": tuple(optic.flag for optic in OPTICS.values())[1:],
    "mtf": (),
    "sensor": ("band",),
    "psf_file": (*_OF_FILES, "psf_background"),
    "psf_beads": (*_OF_FILES, "bead_diameter"),
    "psf_kernel": (),
    "psf_estimate": (),
    "psf": (),
}
_ON_ITSELF = (
    "The beads are among the inputs. If that file is a specimen, aligning it on itself "
    "manufactures colocalisation."
)


def run(flags: Namespace) -> int:
    """Runs a batch and returns the exit status. Raises ValueError for a wrong command."""
    limit = None if flags.memory is None else bytes_of(flags.memory)
    console, study = Console(flags.quiet), _study(flags)
    if not (flags.fuse or flags.recipe or flags.same_as):  # which may make one input of them all
        study.is_single  # noqa: B018  (checks the output, before any PSF is measured)
    choices = choices_from(flags, next(iter(study.inputs)))
    study = study.under(choices)
    if flags.align_beads and flags.align_beads.resolve() in map(Path.resolve, study.inputs):
        console.warn(_ON_ITSELF)
    if flags.psf_estimate:
        console.say(f"Estimated PSF: {to_text(choices.as_recipe.psf)}")
    batch = Batch(study, choices, console)
    if flags.save_recipe:
        check_spares(flags.save_recipe, batch.protected)
        _save_recipe(flags, study, choices)
    with memory_limit(limit):
        counts = batch.run()
    tally = ", ".join(f"{counts[status]} {status}" for status in ("done", "skipped", "failed"))
    console.say(tally + (f". Summary: {study.summary_path}" if study.summary_path else "."))
    if study.report_path and study.report_path.exists():
        console.say(f"Report: {study.report_path}")
    return int(counts["failed"] > 0)


def _study(flags: Namespace) -> Study:
    given = vars(flags)
    spared = [given[name] for name in _NAMED_FILES if given[name]]
    spared += [path for name in _LISTED_FILES for path in given[name] or ()]

    def fields_of(kind: Any) -> dict[str, Any]:
        return {one.name: given[one.name] for one in fields(kind) if one.name in given}

    products = flags.auto and not (flags.guide or flags.stack)
    outputs = Outputs(**fields_of(Outputs), spared=spared)
    return Study(flags.inputs, outputs=outputs, products=products, **fields_of(Study))


def choices_from(flags: Namespace, first: Path) -> Choices:
    """Returns what the flags set. A PSF that is measured or estimated is made for `first`."""
    try:
        choices = Choices(**_given(flags))
        return _with_psf(choices, flags, partial(_read, first, flags, choices))
    except ValueError as error:
        if (name := field_of(error)) is None:
            raise
        flag = flag_of(next(iter(_psf_flags(flags)), name) if name == "psf" else name)
        flag = flag_of(OPTICS[name].flag) if name in OPTICS and flags.na else flag
        raise ValueError(re.sub(rf"(The psf's )?\b{name}\b", flag, str(error), count=1)) from error


def _read(source: Path, flags: Namespace, choices: Choices) -> Image:
    return read_input(source, flags.series if isinstance(flags.series, int) else 0, choices)


def _given(flags: Namespace) -> dict[str, Any]:
    given = read_choices(
        vars(flags) | {"guides": flags.guide},
        recipe=flags.recipe and (Settings() if flags.auto else load_recipe(flags.recipe)),
        products=not (flags.stack or flags.save_recipe),
        psf=Settings.psf if flags.same_as and _psf_flags(flags) else None,  # to be refused
    )
    if "unit" in given and "pixel_size" not in given:
        raise ValueError("--unit belongs to --pixel-size. For a PSF's width, use --psf-unit.")
    if "pixel_size" in given:
        given.setdefault("unit", Settings.unit)
    if flags.nodata == NO_NODATA:
        given |= {"nodata": None, "ignore_nodata": True}
    return given


def _save_recipe(flags: Namespace, study: Study, choices: Choices) -> None:
    recipe, (first, *others) = choices.as_recipe, study.inputs
    if flags.auto:
        if others or study.dates or flags.series == ALL_SERIES:
            raise ValueError("With --auto each image has its own recipe, which its output holds.")
        if is_product(first):
            raise ValueError("A product has no one recipe. Leave out --save-recipe.")
        job = plan(_read(first, flags, choices), choices, "", glance=True)
        recipe = recipes.portable(job.settings, job.overrides)
    if not (flags.skip_existing and flags.save_recipe.exists()):
        check_replaceable(flags.save_recipe, flags.overwrite)
        save_recipe(flags.save_recipe, recipe)


def _psf_flags(flags: Namespace) -> list[str]:
    """Returns the names of the PSF's flags that were given."""
    known = {name: getattr(flags, name) for name in chain(_PSF_KINDS, *_PSF_KINDS.values())}
    return [name for name, value in known.items() if value is not None and value is not False]


def _with_psf(choices: Choices, flags: Namespace, read_first: Callable[[], Image]) -> Choices:
    """Returns the choices with the flags' PSF. Under --auto, optics only complete each file's."""
    given, recipe, first = set(_psf_flags(flags)), choices.as_recipe, None
    optics = {name: getattr(flags, one.flag) for name, one in OPTICS.items() if one.flag in given}
    if flags.auto and optics:
        choices, given = choices.changed(optics=optics), given - {"na", *_PSF_KINDS["na"]}
    kinds = [name for name in _PSF_KINDS if name in given]
    if len(kinds) > 1:
        raise ValueError(f"{' and '.join(map(flag_of, kinds))} each describe the PSF. Keep one.")
    if strays := given.difference(kinds, *(_PSF_KINDS[kind] for kind in kinds)):
        owners = (flag_of(kind) for kind, others in _PSF_KINDS.items() if min(strays) in others)
        raise ValueError(f"{flag_of(min(strays))} goes with {' or '.join(owners)}.")
    if not kinds:
        return choices
    spots = flags.psf_file or flags.psf_beads or flags.psf_kernel or []
    if flags.psf_estimate:
        first = read_first()
    elif flags.psf_beads or (spots and flags.auto):
        with suppress(OSError, ValueError):  # its own run will report that
            first = read_first()
    if first and flags.auto and choices.implied_volume is None:
        # Such a PSF is made once, so the first input decides between planes and a volume.
        job = plan(first, Choices(auto=True, psf=Settings.psf), "", glance=True)
        recipe = recipes.amended(
            recipe, len(job.settings.axes) > 2 and all(map(_is_stack, spots)), {}
        )
    psfs = tuple(_microscopes(optics) if "na" in kinds else _psfs(kinds[0], flags, recipe, first))
    return choices.changed(psf=psfs if psfs[1:] else psfs[0])


def _microscopes(optics: dict[str, Any]) -> list[MicroscopePSF]:
    if "wavelength_nm" not in optics:
        raise ValueError("--na needs --wavelength, the emission in nm.")
    for optic in (OPTICS[name] for name in optics):
        if optics.get("mode", MicroscopePSF.mode) not in optic.modes:
            modes = " or ".join(optic.modes)
            raise ValueError(f"{flag_of(optic.flag)} goes with --microscope {modes}.")
    return MicroscopePSF.per_channel(optics)


def _psfs(kind: str, flags: Namespace, recipe: Settings, first: Image | None) -> Iterable[Any]:
    """Returns one PSF, or one for each channel, of any kind but a microscope's."""
    value = getattr(flags, kind)
    match kind:
        case "psf_sigma":
            return [GaussianPSF(value, flags.psf_unit)]
        case "psf_fwhm":
            return [GaussianPSF.from_fwhm(value, flags.psf_unit)]
        case "mtf":
            return map(SatellitePSF, value if isinstance(value, tuple) else [value])
        case "sensor" if flags.band is None:
            raise ValueError(f"--sensor {value} needs --band, from {', '.join(SENSORS[value])}.")
        case "sensor":
            return [SatellitePSF.from_sensor(value, band) for band in flags.band]
        case "psf_file":
            cleaning = flags.psf_background, flags.psf_symmetrise
            return [MeasuredPSF(*spot, *cleaning) for spot in _spots(value, flags, recipe)]
        case "psf_beads":
            return _from_beads(flags, recipe, first)
        case "psf_kernel":
            return [kernel for kernel, _, _ in _spots(value, flags, recipe)]
        case "psf_estimate" if first is not None:
            channels = _channels(first, recipe)
            return [estimate_psf(data, axes=own.axes, nodata=own.nodata) for data, own in channels]
    return value


def _from_beads(flags: Namespace, recipe: Settings, first: Image | None) -> Iterator[MeasuredPSF]:
    """Yields each channel's PSF from beads. For planes, a z-stack gives its plane in focus."""
    how = {"symmetrise": flags.psf_symmetrise, "diameter_nm": flags.bead_diameter or 0}
    read_as = (
        Settings(axes=recipes.SPATIAL["volume"]) if all(map(_is_stack, flags.psf_beads)) else recipe
    )
    for channel, (beads, size, unit) in enumerate(_spots(flags.psf_beads, flags, read_as)):
        psf = MeasuredPSF.from_beads(beads, size, unit, **how)
        if psf.beads is not None and not flags.quiet:
            print(psf.beads.beside(label_of(first.calibration, channel) if first else None))
        yield psf.in_focus() if beads.ndim > len(recipe.axes) else psf


def _is_stack(path: Path) -> bool:
    return bool({"Z", "Q"} & set(read_image(path, lazy=True).calibration.axes))


def _spots(paths: list[Path], flags: Namespace, like: Settings) -> Iterator[tuple[Any, Any, str]]:
    """Yields each file's channels with only the spatial axes, each with its pixel size and unit.

    A size of None means that of the inputs.
    """
    typed = None if flags.psf_pixel_size == AS_IMAGE else flags.psf_pixel_size, flags.psf_unit
    for path in paths:
        image = read_image(path, lazy=False)
        mismatch = ValueError(
            f"{path} has the axes {image.calibration.axes}. A PSF must be one plane or, with "
            "--volume, one z-stack."
        )
        try:
            channels = list(_channels(image, Settings(axes=like.axes)))
        except ValueError as error:
            raise mismatch from error
        for data, own in channels:
            shape = [data.shape[axis] for axis in own.axes]
            if data.size != math.prod(shape):
                raise mismatch
            size, unit = (own.pixel_size, own.unit) if flags.psf_pixel_size is None else typed
            spot = np.moveaxis(np.asarray(data), own.axes, range(len(shape))).reshape(shape)
            yield spot, size, unit or Settings.unit


def _channels(image: Image, recipe: Settings) -> Iterator[tuple[Pixels, Settings]]:
    """Yields (pixels, settings) for each channel of an image, but for alpha."""
    calibration, axis = image.calibration, image.calibration.channel_axis
    count = 1 if axis is None else image.data.shape[axis] - calibration.alpha
    for index in range(count):
        data = image.data if axis is None else image.data[(slice(None),) * axis + (index,)]
        yield data, recipes.settings_for(calibration.channel(index), recipe)
