"""Binning one georeferenced image back to its native resolution, if it was delivered upsampled."""

from dataclasses import dataclass, replace
from pathlib import Path

from napari_rwpsr.core.psf.gaussian import SatellitePSF
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.io.bands.alignment import MapGrid
from napari_rwpsr.io.bands.area import Area
from napari_rwpsr.io.bands.band import bands_in
from napari_rwpsr.io.bands.enlarged import Enlargement, enlargement_of
from napari_rwpsr.io.metadata.image import Image

_MOST_LOOKED_AT = 16  # bands
_UNEVEN = (
    "Only some of its bands were enlarged before ({}), and they gain little from these pixels. "
    "Save each resolution as a file of its own, and give their folder."
)


@dataclass(frozen=True, eq=False)
class NativeImage:
    """An image at its native resolution, and what maps its result back onto the file's grid."""

    image: Image
    enlargement: Enlargement = Enlargement()  # noqa: RUF009  (it is frozen)
    extent: Area | None = None  # the file's footprint, which the binned pixels may overhang
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, image: Image, path: Path) -> "NativeImage":
        """Returns the image, binned only if all bands were upsampled alike, as they share a run."""
        own, grid = image.calibration, MapGrid.of(image)
        if grid is None or own.alpha or set(own.axes) - set("CYXS"):
            return cls(image)
        bands = bands_in(image, path)[:_MOST_LOOKED_AT]
        first, *others = found = [enlargement_of(band) for band in bands]
        if any((one.bins, one.phases) != (first.bins, first.phases) for one in others):
            names = ", ".join(band.name for band, one in zip(bands, found, strict=True) if one)
            return cls(image.noting(_UNEVEN.format(names)))
        if not first:
            return cls(image)
        data = first.binned(image.data, own.nodata, tuple(map(own.axes.index, "YX")))
        binned = replace(
            image, data=data, levels=(), calibration=own.placed(first.grid_for(grid).geo)
        )
        return cls(binned, first, Area.covering(grid), (first.note(bands[0].is_thermal),))

    def adapted(self, recipe: Settings, factor_is_given: bool) -> Settings:
        """Returns the recipe for the binned image. A given factor refers to the file's pixels."""
        own = self.enlargement
        if not own:
            return recipe
        factors = recipe.factors if factor_is_given else (own.usual_factor,) * 2
        blurs = [own.blur(psf) if isinstance(psf, SatellitePSF) else psf for psf in recipe.blurs]
        return replace(
            recipe,
            factor=tuple(factor * size for factor, size in zip(factors, own.bins, strict=True)),
            psf=tuple(blurs) if isinstance(recipe.psf, tuple) else blurs[0],
        )
