"""`rwpsr run`: from its flags to the choices and the study, which a batch then runs."""

import re
from argparse import Namespace
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from napari_rwpsr.batch.run import Batch, Console
from napari_rwpsr.batch.study import ALL_SERIES, Study
from napari_rwpsr.cli import blur
from napari_rwpsr.cli.options import NO_NODATA
from napari_rwpsr.core.psf.microscope import OPTICS
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.checks import field_of
from napari_rwpsr.core.support.limits import bytes_of, memory_limit
from napari_rwpsr.io import Image, load_recipe, save_recipe
from napari_rwpsr.io.bands.product import is_product
from napari_rwpsr.io.stored import recipe as recipes
from napari_rwpsr.io.stored.snippets import flag_of, to_text
from napari_rwpsr.io.support.atomic import check_replaceable, check_spares
from napari_rwpsr.job.choices import Choices
from napari_rwpsr.job.files import Outputs, read_choices, read_input
from napari_rwpsr.job.plan import plan

_NAMED_FILES = ("recipe", "same_as", "cloud_mask", "aoi", "align_beads")
_LISTED_FILES = ("guide", "psf_file", "psf_beads", "psf_kernel")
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
        return blur.with_psf(choices, flags, partial(_read, first, flags, choices))
    except ValueError as error:
        if (name := field_of(error)) is None:
            raise
        flag = flag_of(next(iter(blur.given_in(flags)), name) if name == "psf" else name)
        flag = flag_of(OPTICS[name].flag) if name in OPTICS and flags.na else flag
        raise ValueError(re.sub(rf"(The psf's )?\b{name}\b", flag, str(error), count=1)) from error


def _read(source: Path, flags: Namespace, choices: Choices) -> Image:
    return read_input(source, flags.series if isinstance(flags.series, int) else 0, choices)


def _given(flags: Namespace) -> dict[str, Any]:
    given = read_choices(
        vars(flags) | {"guides": flags.guide},
        recipe=flags.recipe and (Settings() if flags.auto else load_recipe(flags.recipe)),
        products=not (flags.stack or flags.save_recipe),
        psf=Settings.psf if flags.same_as and blur.given_in(flags) else None,  # to be refused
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
