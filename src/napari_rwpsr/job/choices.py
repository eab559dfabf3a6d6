"""What the user set for a run. Whatever is not set is left to the image, a recipe or a default."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support import checks
from napari_rwpsr.core.support.checks import Checked, about
from napari_rwpsr.io.bands.area import Area
from napari_rwpsr.io.bands.guides import CloudMask, Guide
from napari_rwpsr.io.stored import recipe as recipes
from napari_rwpsr.io.stored import values
from napari_rwpsr.io.stored.reference import Reference

_Settings: Any = checks.model_of(Settings, *recipes.STORED)
_DECIDING = (*recipes.STORED, "time", "volume", "auto", "recipe", "optics", "guides", "bands")
_AS_GIVEN = Checked()


class Choices(_Settings):
    """The settings that a recipe can hold, and what else decides a job. See `given`."""

    volume: Annotated[
        bool | None,
        Checked.optional(checks.flag),
        Field(title="Slices", description="Take a z-stack as a volume, not as planes."),
    ] = None
    time: Annotated[
        bool,
        Checked(checks.flag),
        Field(
            title="Let the frames help each other",
            description="For a dim time-lapse. The motion is followed, and frames are "
            "joined where they agree. Their noise is then no longer independent.",
        ),
    ] = False

    # What the settings are laid over: the image's automatic plan, a recipe or an earlier result.
    auto: Annotated[bool, Checked(checks.flag)] = False
    recipe: Annotated[Settings | None, _AS_GIVEN] = None
    same_as: Annotated[Reference | None, _AS_GIVEN] = None
    optics: Annotated[Mapping[str, Any], _AS_GIVEN] = {}  # complete the file's, under `auto`

    # How a file is read.
    axes: str | None = None  # a letter for each
    ignore_nodata: bool = False
    products: bool = True  # whether `auto` takes a satellite product as one input

    guides: Annotated[Sequence[Guide | Path], _AS_GIVEN] = ()
    cloud_mask: Annotated[CloudMask | bool, _AS_GIVEN] = True  # True for a product's own
    bands: Annotated[Sequence[str] | None, _AS_GIVEN] = None  # of a product
    area: Annotated[Area | None, _AS_GIVEN] = None
    window: Annotated[Mapping[str, slice], _AS_GIVEN] = {}  # the part to solve, by axis letter
    tile_size: Annotated[int | tuple[int, ...] | None, _AS_GIVEN] = None

    @model_validator(mode="before")
    @classmethod
    def _check_names(cls, given: dict[str, Any]) -> dict[str, Any]:
        values.check_keys("a recipe", given, list(cls.model_fields))
        return given

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        for name in _DECIDING if self.same_as else ():
            if name in self.model_fields_set and name not in recipes.OVERRIDES:
                problem = f"A reference decides everything, so it takes no {name}. Keep one."
                raise about(name, ValueError(problem))
        if self.auto and self.recipe is not None:
            problem = "A recipe sets everything, so it leaves auto nothing. Keep one."
            raise about("auto", ValueError(problem))
        if self.optics and ("psf" in self.model_fields_set or not self.auto):
            problem = "The optics complete the automatic PSF, but there is another PSF. Keep one."
            raise ValueError(problem)
        self.as_recipe  # noqa: B018  (checks the settings against each other)
        return self

    @property
    def given(self) -> dict[str, Any]:
        """The fields that were set, by name, even where that was to their defaults."""
        return {name: value for name, value in self if name in self.model_fields_set}

    def changed(self, **changes: Any) -> "Choices":
        return Choices(**self.given | changes)

    @cached_property
    def as_recipe(self) -> Settings:
        """The settings over the recipe, the reference's or the defaults."""
        base = self.same_as.recipe if self.same_as else self.recipe
        base = base or (Settings(prior="auto") if self.auto else Settings())
        named = (*recipes.STORED, recipes.TIME_KEY)
        given = {name: value for name, value in self.given.items() if name in named}
        return recipes.amended(base, self.implied_volume if self.auto else self.volume, given)

    @property
    def settings(self) -> dict[str, Any]:
        """Those of the fields that were set that a recipe can hold, as `Settings` has them."""
        given = {name: getattr(self.as_recipe, name) for name in recipes.STORED}
        given[recipes.TIME_KEY] = self.time
        return {name: value for name, value in given.items() if name in self.model_fields_set}

    @property
    def implied_volume(self) -> bool | None:
        """`volume`, or else whether the values given per axis are for three. None if none is."""
        blurs = self.psf if isinstance(self.psf, tuple | list) else (self.psf,)
        per_axis = (self.factor, self.pixel_size, *(getattr(one, "sigma", None) for one in blurs))
        counts = {len(item) for item in per_axis if isinstance(item, tuple)}
        spots = (getattr(one, "image", one) for one in blurs)
        counts |= {spot.ndim for spot in spots if isinstance(spot, np.ndarray)} - {1}
        return self.volume if self.volume is not None or not counts else 3 in counts
