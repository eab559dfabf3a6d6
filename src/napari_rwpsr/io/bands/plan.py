"""How a product is sharpened: onto which grid, which bands together, and guided by which.

The finest bands are copied, and guide the others. Coarser bands are grouped by their native grid
and solved from fine to coarse. If the bands have one resolution, apart from thermal ones on the
same pixels, all are super-resolved without guides. The command and napari both follow this plan, so
they give the same pixels.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from napari_rwpsr.core import Settings, describe_shape, factor_for_guides
from napari_rwpsr.io.automatic import guided
from napari_rwpsr.io.bands.alignment import MapGrid, Window
from napari_rwpsr.io.bands.area import Area
from napari_rwpsr.io.bands.band import Band, listed
from napari_rwpsr.io.bands.clouds import CloudMask
from napari_rwpsr.io.bands.enlarged import COARSER, Enlargement, enlargement_of, may_undo
from napari_rwpsr.io.bands.product import chosen
from napari_rwpsr.io.stored import values
from napari_rwpsr.io.stored.recipe import zero_of

_PER_BAND = ("psf", "prior", "mu", "zero")  # the settings that may have a value for each


@dataclass(frozen=True, eq=False)
class ProductOptions:
    """The user's choices for a product. Variables of this type are called `order`."""

    settings: Mapping[str, Any] = field(default_factory=dict)  # in place of the automatic ones
    bands: Sequence[str] | None = None
    cloud_mask: CloudMask | bool = True  # True for the product's own, if it has one
    area: Area | None = None
    tile_size: int | tuple[int, ...] | None = None

    @property
    def entry(self) -> dict[str, Any]:
        """The options as JSON values for the record. The area has an entry of its own."""
        mask = self.cloud_mask
        return {
            "settings": {name: values.encode(value) for name, value in self.settings.items()},
            "bands": self.bands and list(self.bands),
            "cloud_mask": mask.path.name if isinstance(mask, CloudMask) else mask and None,
        }


@dataclass(frozen=True, eq=False)
class Step:
    """Bands of one grid, which are solved together."""

    bands: list[Band]
    native: list[Band]  # the same bands at their native resolution
    window: Window  # the part of the native grid that is solved
    settings: Settings  # for an array of bands, rows and columns
    guide_bands: list[Band]  # the guides: the finest bands, and the results of earlier steps

    @property
    def fine_grid(self) -> MapGrid:
        """The grid of the step's result, before it is resampled onto the plan's grid."""
        return self.native[0].grid.cropped(self.window).refined(self.settings)


class ProductPlan:
    """The grid, settings and steps for a product. Making a plan reads a window of each band.

    Attributes
    ----------
    wanted : the output's bands.
    finest : the bands that are copied, and guide the others.
    grid : the grid of the work. It is the output's, with a margin around any area of interest.
    steps : from fine to coarse.
    """

    def __init__(
        self, bands: list[Band], own_mask: CloudMask | None, order: ProductOptions
    ) -> None:
        self.order = order
        if "nodata" in order.settings:
            nodata = order.settings["nodata"]
            bands = [replace(b, calibration=replace(b.calibration, nodata=nodata)) for b in bands]
        self.wanted = chosen(bands, order.bands)
        self._left_out = [band for band in bands if band.is_auxiliary and not order.bands]
        spectral = [band for band in bands if not band.is_auxiliary]
        undoes = may_undo(order.settings)
        self._enlarged = {b: enlargement_of(b) if undoes else Enlargement() for b in spectral}
        self.finest, scene = self._finest_and_grid(spectral)
        self._solved = sorted(
            (band for band in self.wanted if not band.is_auxiliary and band not in self.finest),
            key=self._native_pixel,
        )
        if not self._solved:
            raise ValueError("The bands chosen need no sharpening. Choose a coarser one too.")
        self._native = {band: self._enlarged[band].undone(band) for band in self._solved}
        self._reach = self._with_context(order.area, scene)
        self.grid = scene.cropped(self._window_on(scene))
        self.settings = self._settings(scene)
        self.steps = self._steps()
        mask = order.cloud_mask if isinstance(order.cloud_mask, CloudMask) else own_mask
        self.cloud_mask = mask if order.cloud_mask and self.steps[-1].guide_bands else None

    def _native_pixel(self, band: Band) -> float:
        """Returns the side of a band's pixel before any upsampling, in the map's unit."""
        return band.pixel * self._enlarged[band].size

    def _finest_and_grid(self, spectral: list[Band]) -> tuple[list[Band], MapGrid]:
        """Returns the bands to copy and use as guides, if any, and the scene's output grid."""
        least = min(map(self._native_pixel, spectral))
        finest = [band for band in spectral if self._native_pixel(band) < COARSER * least]
        first, factor = min(finest, key=lambda band: band.pixel), self.order.settings.get("factor")
        finest = [band for band in finest if band.pixel < COARSER * first.pixel]
        if any(band.pixel >= COARSER * first.pixel for band in spectral):
            if factor is not None:
                raise ValueError("Its finest bands set the factor. Leave out --factor.")
            return finest, first.grid
        # A thermal band is no reason to leave all the others as they are.
        coarser = [band for band in spectral if band not in finest and not band.is_thermal]
        if coarser and factor is None:
            return finest, first.grid
        usual = self._enlarged[first].usual_factor
        return [], first.grid.refined(Settings(usual if factor is None else factor))

    def _with_context(self, area: Area | None, scene: MapGrid) -> Area | None:
        """Returns the area with its halo, in whole coarsest pixels so that all grids end alike."""
        if area is None:
            return None
        area.check_on(scene)
        coarsest = self._native[self._solved[-1]].grid
        return Area.covering(coarsest.cropped(area.context_on(coarsest)))

    def _window_on(self, grid: MapGrid) -> Window:
        return grid.whole if self._reach is None else self._reach.window_on(grid)

    def _factor(self, band: Band) -> tuple[int, int]:
        own = self._native[band].grid
        return factor_for_guides(band.name, own.locator(self.grid), own.shape)

    def _settings(self, scene: MapGrid) -> Settings:
        """Returns the settings for all of `wanted`, so that a flag's list has a value for each."""
        automatic: dict[str, Any] = {
            "psf": tuple(map(self._blur, self.wanted)),
            # By the whole scene, so that an area is solved as it would be within it.
            "prior": guided.prior_for(scene.shape, len(self._solved)),
        }
        zeros = [
            zero_of(band.calibration) if band in self._solved else None for band in self.wanted
        ]
        automatic["zero"] = tuple(zeros) if any(zero is not None for zero in zeros) else None
        automatic["refine_psf"] = "psf" not in self.order.settings
        given = automatic | dict(self.order.settings)
        given |= {"factor": self._factor(self._solved[0]), "nodata": None, "colours": True}
        for name in _PER_BAND:
            if isinstance(given.get(name), tuple) and len(given[name]) == 1:
                given[name] = given[name][0]
            if isinstance(given.get(name), tuple) and len(given[name]) != len(self.wanted):
                raise ValueError(
                    f"{name} needs one value, or one for each of {listed(self.wanted)}."
                )
        return Settings(axes=(1, 2), channel_axis=0, **given)

    def _blur(self, band: Band) -> Any:
        own = guided.blur_of(self._native.get(band, band).calibration)
        return self._enlarged[band].blur(own) if band in self._native else own

    def _steps(self) -> list[Step]:
        groups: dict[MapGrid, list[Band]] = {}
        for band in self._solved:
            groups.setdefault(self._native[band].grid, []).append(band)
        steps: list[Step] = []
        for grid, group in groups.items():
            places = [self.wanted.index(band) for band in group]
            native = [self._native[band] for band in group]
            changes: dict[str, Any] = {"factor": self._factor(group[0])}
            for name in _PER_BAND:
                if isinstance(each := getattr(self.settings, name), tuple):
                    changes[name] = tuple(each[place] for place in places)
            known = native[0].calibration.pixel_size((0, 1))
            if self.settings.pixel_size is None and known:
                changes["pixel_size"], changes["unit"] = known
            limit = self._native_pixel(group[0]) / COARSER
            earlier = (band for step in steps for band in step.bands)
            guide_bands = self.finest + [
                band for band in earlier if self._native_pixel(band) <= limit
            ]
            changes["refine_psf"] = self.settings.refine_psf and bool(guide_bands)
            settings = replace(self.settings, **changes)
            steps.append(Step(group, native, self._window_on(grid), settings, guide_bands))
        return steps

    @property
    def output_grid(self) -> MapGrid:
        area = self.order.area
        return self.grid if area is None else self.grid.cropped(area.window_on(self.grid))

    @property
    def summary(self) -> str:
        steps = (f"{listed(step.bands)} ×{step.settings.factors[1]}" for step in self.steps)
        guided_by = f", guided by {listed(self.finest)}" if self.finest else ""
        text = f"{'; '.join(steps)}{guided_by}, to {describe_shape(self.output_grid.shape)} pixels"
        left = f" Left out, as not spectral: {listed(self._left_out)}." if self._left_out else ""
        return f"{text}, with the prior {self.settings.prior}.{left}"

    def notes_on(self, band: Band) -> list[str]:
        """Returns the notes on a solved band: any upsampling undone, and any cloud mask used."""
        enlargement = self._enlarged[band]
        notes = [enlargement.note(band.is_thermal)] if enlargement else []
        is_guided = any(step.guide_bands for step in self.steps if band in step.bands)
        if self.cloud_mask is not None and is_guided:
            notes.append(f"Nothing is borrowed under the clouds of {self.cloud_mask.path.name}.")
        return notes
