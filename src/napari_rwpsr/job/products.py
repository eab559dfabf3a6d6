"""The job for a product: onto which grid, which bands together, and guided by which.

The finest bands are copied, and guide the others. Coarser bands are grouped by their native grid.
Thermal bands borrow no detail, since reflected light says little of temperature. If the other bands
have one resolution, all are super-resolved without guides. No band depends on which others were
asked for.
"""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_rwpsr.core.guides.resampling import factor_for_guides
from napari_rwpsr.core.run.settings import PER_CHANNEL, Settings
from napari_rwpsr.core.support.limits import describe_shape
from napari_rwpsr.io.automatic import plan
from napari_rwpsr.io.bands.alignment import MapGrid, Window
from napari_rwpsr.io.bands.area import AREA_KEY, Area
from napari_rwpsr.io.bands.band import Band, listed
from napari_rwpsr.io.bands.enlarged import COARSER, Enlargement, enlargement_of, may_undo
from napari_rwpsr.io.bands.guides import CloudMask, Guide
from napari_rwpsr.io.bands.product import Product, chosen
from napari_rwpsr.io.metadata.calibration import Calibration, Image
from napari_rwpsr.io.stored import values
from napari_rwpsr.io.stored.recipe import TIME_KEY, zero_of
from napari_rwpsr.io.support.lazy import Pixels
from napari_rwpsr.job.choices import Choices
from napari_rwpsr.job.job import Job

_UNGUIDED = "Each band's preset, or else a typical satellite's PSF"
_THERMAL = "A thermal band borrows no detail, so that its temperatures stay measured ones."


@dataclass(frozen=True, eq=False)
class Step:
    """Bands of one grid, which are solved together."""

    bands: list[Band]
    job: Job  # for an array (band, row, column)


class ProductJob:
    """The grid, settings and steps for a product.

    Attributes
    ----------
    wanted : the output's bands.
    finest : the bands that are copied, and guide the others.
    grid : the grid of the work. It is the output's, with a margin around any area of interest.
    steps : from fine to coarse.
    """

    def __init__(self, product: Product, choices: Choices, name: str, glance: bool) -> None:
        self.choices, self.name, self.notes, bands = choices, name, product.notes, product.bands
        self._given = given = choices.settings
        if given.pop(TIME_KEY, False):
            raise ValueError(
                "A product is of one date, so it has no frames to join (--time). "
                "To make one image from several, use --fuse."
            )
        if given.get("fuse") or given.get("alignment"):
            raise ValueError("One product has neither frames to fuse nor colours to align.")
        if choices.ignore_nodata or choices.nodata is not None:
            nodata = choices.nodata
            bands = [replace(b, calibration=replace(b.calibration, nodata=nodata)) for b in bands]
        self._bands, self.wanted = bands, chosen(bands, choices.bands)
        self.left_out = [band for band in bands if band.is_auxiliary and not choices.bands]
        spectral = [band for band in bands if not band.is_auxiliary]
        undoes = may_undo(given) and not glance
        self._enlarged = {b: enlargement_of(b) if undoes else Enlargement() for b in spectral}
        self.finest, scene = self._finest_and_grid(spectral)
        self._solved = sorted(
            (band for band in self.wanted if not band.is_auxiliary and band not in self.finest),
            key=self._native_pixel,
        )
        if not self._solved:
            raise ValueError("The bands chosen need no sharpening. Choose a coarser one too.")
        self._native = {band: self._enlarged[band].undone(band) for band in self._solved}
        self._reach = None
        if choices.area:  # with its halo, in whole coarsest pixels so that all grids end alike
            choices.area.check_on(scene)
            coarsest = self._native[self._solved[-1]].grid
            self._reach = Area.covering(coarsest.cropped(choices.area.context_on(coarsest)))
        self.grid = scene.cropped(self.window_on(scene))
        self.settings = self._settings()
        mask = choices.cloud_mask
        self._mask = mask if isinstance(mask, CloudMask) else product.cloud_mask if mask else None
        groups: dict[object, list[Band]] = {}
        for band in self._solved:  # bands without guides go singly, or they would be mixed
            key = self._native[band].grid if self._is_guided(band) else band
            groups.setdefault(key, []).append(band)
        self.steps = [Step(group, self._job(group)) for group in groups.values()]

    def _native_pixel(self, band: Band) -> float:
        """Returns the side of a band's pixel before any upsampling, in the map's unit."""
        return band.pixel * self._enlarged[band].size

    def _finest_and_grid(self, spectral: list[Band]) -> tuple[list[Band], MapGrid]:
        """Returns the bands to copy and use as guides, if any, and the scene's output grid."""
        least = min(map(self._native_pixel, spectral))
        finest = [band for band in spectral if self._native_pixel(band) < COARSER * least]
        first, factor = min(finest, key=lambda band: band.pixel), self._given.get("factor")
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

    def window_on(self, grid: MapGrid) -> Window:
        """Returns the part of a band's grid that the work needs."""
        return grid.whole if self._reach is None else self._reach.window_on(grid)

    def _factor(self, band: Band) -> tuple[int, int]:
        own = self._native[band].grid
        return factor_for_guides(band.name, own.locator(self.grid), own.shape)

    def _settings(self) -> Settings:
        """Returns the settings for all of `wanted`, so that a flag's list has a value for each."""
        wanted, usual = self.wanted, self._prior(min(self._solved, key=self.wanted.index))
        zeros = tuple(zero_of(b.calibration) if b in self._solved else None for b in wanted)
        priors = [self._prior(band) if band in self._solved else usual for band in wanted]
        given = {
            "psf": tuple(map(self._blur, wanted)),
            "prior": plan.one_or_each(priors),
            "zero": zeros if any(zero is not None for zero in zeros) else None,
            "refine_psf": "psf" not in self._given,
        } | self._given
        given |= {"factor": self._factor(self._solved[0]), "nodata": None, "colours": True}
        for name in PER_CHANNEL:
            if isinstance(given.get(name), tuple) and len(given[name]) == 1:
                given[name] = given[name][0]
            if isinstance(given.get(name), tuple) and len(given[name]) != len(wanted):
                raise ValueError(f"{name} needs one value, or one for each of {listed(wanted)}.")
        return Settings(axes=(1, 2), channel_axis=0, **given)

    def _prior(self, band: Band) -> str:
        if band.is_thermal:  # a linear method draws no edge into a field of temperatures
            return "adaptive"
        pixels = math.prod(self._native[band].grid.shape)  # of the scene, whatever the area
        return plan.prior_for(pixels, self._factor(band), bool(self.finest))

    def _blur(self, band: Band) -> Any:
        own = plan.blur_of(self._native.get(band, band).calibration)
        return self._enlarged[band].blur(own) if band in self._native else own

    def _is_guided(self, band: Band) -> bool:
        return bool(self.finest) and not band.is_thermal

    def _job(self, group: list[Band]) -> Job:
        is_guided = self._is_guided(group[0])
        guides = (Guide(band.name, band.image, band.grid) for band in self.finest)
        native, area = [self._native[band] for band in group], self.choices.area
        changes: dict[str, Any] = {"factor": self._factor(group[0])}
        for name in PER_CHANNEL:
            if isinstance(each := getattr(self.settings, name), tuple):
                changes[name] = tuple(each[self.wanted.index(band)] for band in group)
        known = native[0].calibration.pixel_size((0, 1))
        if self.settings.pixel_size is None and known:
            changes["pixel_size"], changes["unit"] = known
        changes["refine_psf"] = self.settings.refine_psf and is_guided
        planes = [band.on(band.grid) for band in native]
        return Job(
            image=Image(np.stack(planes), Calibration.joined([b.calibration for b in native])),
            window=(slice(0, len(group)), *self.window_on(native[0].grid)),
            settings=replace(self.settings, **changes),
            name=self.name,
            guides=tuple(guides) if is_guided else (),
            cloud_mask=self._mask if is_guided else None,
            onto=self.grid,
            areas=() if area is None else (area,),
            tile_size=self.choices.tile_size,
            summary=plan.GUIDED if is_guided else _UNGUIDED,
            entries={} if area is None else {AREA_KEY: area.entry},
        )

    @property
    def files(self) -> list[Path]:
        return [*(band.path for band in self._bands), *self.steps[0].job.files]

    def copied(self, band: Band) -> Pixels:
        """Returns a band's own pixels on the grid of the work."""
        return band.on(self.grid, nearest=band.is_auxiliary, undershoots=False)

    @property
    def final_shape(self) -> tuple[int, ...]:
        return (len(self.wanted), *self.steps[0].job.final_grid().shape)

    def calibration(self) -> Calibration:
        """Returns the calibration of the result, a stack (band, row, column)."""
        geo = self.steps[0].job.final_grid().geo
        joined = Calibration.joined([band.calibration.placed(geo) for band in self.wanted])
        return replace(joined, acquisition=replace(joined.acquisition, deconvolved=True))

    @property
    def summary(self) -> str:
        groups: dict[str, list[Band]] = {}
        for step in self.steps:
            own = step.job.settings
            priors = " and ".join(dict.fromkeys(method.name for method in own.methods))
            alone = ", alone" if self.finest and not step.job.guides else ""
            groups.setdefault(f"×{own.factors[1]} by {priors}{alone}", []).extend(step.bands)
        steps = "; ".join(f"{listed(bands)} {how}" for how, bands in groups.items())
        guided_by = f". The guides are {listed(self.finest)}" * bool(self.steps[0].job.guides)
        return f"{steps}, to {describe_shape(self.final_shape[1:])} pixels{guided_by}."

    @property
    def order(self) -> dict[str, Any]:
        """What the user chose, as JSON values for the record."""
        mask, bands = self.choices.cloud_mask, self.choices.bands
        return {
            "settings": {name: values.encode(value) for name, value in self._given.items()},
            "bands": bands and list(bands),
            "cloud_mask": mask.path.name if isinstance(mask, CloudMask) else mask and None,
        }

    def notes_on(self, band: Band, step: Step) -> list[str]:
        """Returns the notes on a solved band: any upsampling undone, and any cloud mask used."""
        enlargement, mask = self._enlarged[band], step.job.cloud_mask
        notes = [enlargement.note(band.is_thermal)] if enlargement else []
        if self.finest and band.is_thermal:
            notes.append(_THERMAL)
        if mask is not None:
            notes.append(f"Nothing is borrowed under the clouds of {mask.path.name}.")
        return notes


def jobs_of(job: Job | ProductJob) -> list[Job]:
    """Returns the job itself, or those of a product's steps."""
    return [job] if isinstance(job, Job) else [step.job for step in job.steps]
