"""From an image and the user's choices to a job: the automatic plan, with the choices over it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, overload

import numpy as np

from napari_rwpsr.core.psf.microscope import MicroscopePSF
from napari_rwpsr.core.run.arrays import as_lazy
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support import checks
from napari_rwpsr.core.support.checks import about, micrometres_per
from napari_rwpsr.core.support.limits import describe_shape
from napari_rwpsr.core.support.windows import whole
from napari_rwpsr.io.automatic import plan as guided
from napari_rwpsr.io.automatic.chromatic import for_channels
from napari_rwpsr.io.automatic.microscopes import misfit
from napari_rwpsr.io.automatic.plan import Plan, label_of, one_or_each, plan_for, prior_under
from napari_rwpsr.io.bands.alignment import MapGrid
from napari_rwpsr.io.bands.area import AREA_KEY
from napari_rwpsr.io.bands.band import refuse_classes
from napari_rwpsr.io.bands.enlarged import NativeImage, may_undo
from napari_rwpsr.io.bands.guides import CloudMask, Guide
from napari_rwpsr.io.bands.product import Product
from napari_rwpsr.io.metadata.acquisition import Acquisition, Channel
from napari_rwpsr.io.metadata.calibration import AXES_REMEDY, Calibration, Image
from napari_rwpsr.io.reading import with_nan
from napari_rwpsr.io.stored import recipe as recipes
from napari_rwpsr.io.stored.reference import SAME_AS_KEY
from napari_rwpsr.job.choices import Choices
from napari_rwpsr.job.frames import first_frame, stacked
from napari_rwpsr.job.job import Job
from napari_rwpsr.job.products import ProductJob

_FINEST_PIXEL_UM = 0.001  # no light microscope has finer pixels
_UNIT_SLIP = 200  # given over stored pixel size; by judgement, below a wrong unit's 1000
_ALPHA_ON_A_MAP = (  # it is often a mislabelled near-infrared band
    "The last band is labelled as alpha, so it was enlarged and not sharpened. The axes YXC make "
    f"it a band like the others. {AXES_REMEDY}"
)


@overload
def plan(subject: Image, choices: Choices, name: str, glance: bool = False) -> Job: ...
@overload
def plan(subject: Product, choices: Choices, name: str, glance: bool = False) -> ProductJob: ...


def plan(
    subject: Image | Product, choices: Choices, name: str, glance: bool = False
) -> Job | ProductJob:
    """Returns the job for an image or a product, whose source is called `name`.

    A few windows of a map are read, to find bands that were delivered enlarged. A `glance` reads
    no pixel, and so is quick enough to follow a form.
    """
    if isinstance(subject, Product):
        return ProductJob(subject, choices, name, glance)
    recipe, frames, letter = choices.as_recipe, None, ""
    if recipe.fuse:
        subject, frames, letter = first_frame(subject, len(recipe.axes) > 2)
    native, given = NativeImage(subject), choices.settings
    if not (glance or "psf" in given or choices.recipe or choices.same_as):
        refuse_classes(subject, Path(name))
    if choices.auto and may_undo(given) and not (glance or choices.volume or letter):
        native = NativeImage.of(subject, Path(name))
    automatic = Plan(recipe, "")
    if choices.auto:
        recipe, automatic = _automatic(native.image, choices)
        recipe = native.adapted(recipe, "factor" in given)
    image, guides = native.image, tuple(Guide.beside(subject, one) for one in choices.guides)
    if guides:
        recipe = _for_guides(image, recipe, guides, "factor" in given)

    own = image.calibration
    settings, doubts = for_channels(recipes.settings_for(own, recipe), image)
    cautions = [*image.notes, *doubts, *automatic.cautions]
    cautions += [_ALPHA_ON_A_MAP] if own.alpha and own.geo else []
    cautions += _doubts_on_pixel_size(own, recipe, settings)
    if choices.same_as:
        labels = [label_of(own, at) for at in range(own.channel_count(image.data.shape))]
        cautions += choices.same_as.differences(settings, own.channel_names, labels)
    if recipe.nodata is not None and image.data.dtype.kind == "f":
        image = image.mapped(lambda data: with_nan(as_lazy(data, settings), recipe.nodata))
        frames = None if frames is None else with_nan(frames, recipe.nodata)
    mask = choices.cloud_mask if guides and isinstance(choices.cloud_mask, CloudMask) else None
    entries = {
        "auto": automatic.summary,
        SAME_AS_KEY: choices.same_as and choices.same_as.entry,
        AREA_KEY: choices.area and choices.area.entry,
    }
    job = Job(
        image=replace(image, calibration=_overridden(own, recipe)),
        window=whole(image.data.shape),
        settings=settings,
        name=name,
        overrides=tuple(recipes.overrides_of(recipe)),
        open_factor=automatic.open_factor,
        reference=choices.same_as,
        guides=guides,
        frames=frames,
        frames_letter=letter,
        cloud_mask=mask,
        tile_size=choices.tile_size,
        summary=automatic.summary,
        advice=automatic.advice,
        cautions=tuple(cautions),
        notes=(*automatic.notes, *native.notes),
        entries={key: value for key, value in entries.items() if value},
    )
    areas = tuple(filter(None, (native.extent, choices.area)))
    return replace(job.narrowed(_window(image, choices)), areas=areas)


def plan_dates(
    dates: Mapping[Path, Image], choices: Choices, name: str, glance: bool = False
) -> Job:
    """Returns the job that fuses separate images, or the frames of a single one."""
    job = plan(stacked(dates, choices), choices, name, glance)
    named = {"dates": [path.name for path in dates]} if len(dates) > 1 else {}
    return replace(job, entries={**job.entries, **named})


def _window(image: Image, choices: Choices) -> tuple[slice, ...]:
    """Returns the part to solve: the chosen window, and of an area its box with a halo."""
    parts = dict(choices.window)
    if choices.area is not None:
        if (grid := MapGrid.of(image)) is None:
            raise ValueError("It has no place on a map, so leave out --bbox and --aoi.")
        choices.area.check_on(grid)
        parts["Y"], parts["X"] = choices.area.context_on(grid)
    axes = zip(image.calibration.axes, whole(image.data.shape), strict=True)
    return tuple(parts.get(letter, part) for letter, part in axes)


def _automatic(image: Image, choices: Choices) -> tuple[Settings, Plan]:
    """Returns the image's automatic recipe with the choices over it, and the plan behind it."""
    given, calibration, shape = choices.settings, image.calibration, image.data.shape
    channels = calibration.channel_count(shape) - calibration.alpha
    size = choices.pixel_size
    sizes_depth = choices.volume or (isinstance(size, tuple) and len(size) == 3)
    if size is not None:
        axes = recipes.SPATIAL["volume" if sizes_depth else "planes"]
        typed = Settings(axes=axes, pixel_size=size, unit=choices.unit)
        calibration = _overridden(calibration, typed)
    known, own = calibration, calibration.acquisition
    if "psf" in given:  # optics that are not used must cause no warnings
        kinds = tuple(Channel(transmitted=channel.transmitted) for channel in own.channels)
        known = replace(calibration, acquisition=Acquisition(kinds, deconvolved=own.deconvolved))
    found = plan_for(shape, known, volume=choices.implied_volume, optics=choices.optics)

    # One number cannot have meant z too, unless the user asked for a volume.
    if found.is_volume and not choices.volume and isinstance(given.get("factor"), int):
        given["factor"] = (1, given["factor"], given["factor"])
    if found.is_volume and size is not None and not sizes_depth:
        if (voxel := calibration.pixel_size(found.settings.axes)) is None:
            problem = "It is a z-stack, so give pixel_size as z,y,x, or take it as planes."
            raise about("pixel_size", ValueError(problem))
        given["pixel_size"], given["unit"] = voxel

    if choices.guides and (calibration.geo or own.sensor):
        blurs = tuple(guided.blur_of(calibration.channel(index)) for index in range(channels))
        guides = (Guide.beside(image, one).factors_over(image, "YX") for one in choices.guides)
        factors = choices.as_recipe.factors if "factor" in given else max(guides)
        for_bands: dict[str, Any] = {
            "psf": blurs if channels > 1 else blurs[0],
            "prior": guided.prior_for(math.prod(shape) // channels, factors, is_guided=True),
            "refine_psf": "psf" not in given,
        }
        given, found = for_bands | given, replace(found, summary=guided.GUIDED)
    if "psf" in choices.settings:
        given.setdefault("prior", prior_under(calibration, channels, choices.as_recipe))
        found = replace(found, summary="PSF as given")
    if "factor" in given or "psf" in given or choices.guides:
        found = replace(found, open_factor=False)
    recipe = recipes.amended(recipes.portable(found.settings), None, given)
    return replace(recipe, refine_psf=given.get("refine_psf", recipe.suits_refining)), found


def _for_guides(
    image: Image, recipe: Settings, guides: tuple[Guide, ...], keep_factor: bool
) -> Settings:
    """Returns the recipe with the finest guide's factor, unless the user gave one."""
    axes = recipes.settings_for(image.calibration, recipe).axes
    letters = "".join(image.calibration.axes[axis] for axis in axes)
    factors = [guide.factors_over(image, letters) for guide in guides]
    if not keep_factor:
        recipe = replace(recipe, factor=one_or_each(np.max(factors, 0).tolist()))
    for guide, own in zip(guides, factors, strict=True):
        if own != recipe.factors and (guide.grid is None or len(letters) > 2):
            raise ValueError(
                f"The guide {guide.name} is {describe_shape(own)} times finer than the image, but "
                f"the factor is {describe_shape(recipe.factors)}. Without georeferencing, every "
                "guide must lie on the result's grid."
            )
    return recipe


def _overridden(calibration: Calibration, recipe: Settings) -> Calibration:
    """Returns the calibration with the recipe's pixel size, if it has one and there is no map."""
    if recipe.pixel_size is None or calibration.geo is not None:
        return calibration
    settings = recipes.settings_for(calibration, recipe)
    sizes, along = checks.per_axis("pixel_size", recipe.pixel_size, len(settings.axes)), {}
    for axis, size in zip(settings.axes, sizes, strict=True):
        ratio = size / calibration.scale[axis]
        if own := calibration.pixel_size([axis]):  # a stage's position stays where it is
            ratio = micrometres_per(own[1]) / micrometres_per(settings.unit)
        along[calibration.axes[axis]] = size, settings.unit, calibration.origin[axis] * ratio
    return calibration.sized(along)


def _doubts_on_pixel_size(own: Calibration, recipe: Settings, settings: Settings) -> list[str]:
    """Returns warnings if the pixel size seems to be in the wrong unit, or raises if it must be."""
    sizes = settings.grid.pixel_size_um
    if sizes is None:
        return []
    remedy = "Check its unit (--unit), which is um unless given."
    for psf in settings.blurs:
        if isinstance(psf, MicroscopePSF) and (problem := misfit(psf, sizes[-1])):
            if sizes[-1] < _FINEST_PIXEL_UM:
                raise ValueError(f"{problem}, so the pixel size is wrong. {remedy}")
            return [f"{problem}, so the pixel size is probably wrong. {remedy}"]
    known = own.pixel_size(settings.axes[-1:])
    if recipe.pixel_size is None or known is None:
        return []
    (size,), unit = known
    if 1 / _UNIT_SLIP < sizes[-1] / (size * micrometres_per(unit)) < _UNIT_SLIP:
        return []
    return [f"The pixel size of {sizes[-1]:g} um is far from the file's {size:g} {unit}. {remedy}"]
