"""A window of one band beside its guides, in standard units and with their gaps filled."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_rwpsr.core.model.grids import Grids
from napari_rwpsr.core.noise.poisson_gaussian import flat_noise, sample_patches
from napari_rwpsr.core.psf.satellite import SatellitePSF

# Widths are Gaussian sigmas in input pixels.
_FINEST = 0.5  # the gains are fitted on what this low-pass removes: the band's "finest detail"
# From the factor to the width of the low-pass whose complement is a guide's injected detail.
_DETAIL_SIGMAS = (2, 6), (0.7, 1.0)
# From a guide's measured noise share to the one assumed: a low measurement is mostly texture.
_NOISE_SHARES = (0.4, 1.0), (0.0, 0.6)
_FINEST_OF_NOISE = 0.17  # the share of 2D white noise's variance that _FINEST's high-pass passes
_USUAL_WINDOW, _ORDINARY = 4.0, 1.5  # a width, and a multiple of the geometric mean energy in it
_CONTEXT_GUIDES = 4  # how many guides' brightness the scene's gains may vary with
_COMPLETE = 0.98  # the share of a pixel's footprint that must have data


@dataclass(frozen=True)
class Standardisation:
    """Holds a mean and a standard deviation, which take an image to "standard units" (z-scores)."""

    level: float
    spread: float

    @classmethod
    def of(cls, images: list[np.ndarray]) -> "Standardisation":
        values = np.concatenate([image[np.isfinite(image)] for image in images]).astype(float)
        if not values.size or not np.ptp(values):
            return cls(float(values[0]) if values.size else 0.0, 1.0)
        largest = np.abs(values).max()  # so that squares neither overflow nor vanish
        values /= largest
        return cls(float(values.mean() * largest), float(values.std() * largest))

    def standard(self, image: np.ndarray) -> np.ndarray:
        return ((image - self.level) / self.spread).astype(np.float32, copy=False)


def noise_level(image: np.ndarray, gaps: np.ndarray | None) -> float:
    """Returns the noise's standard deviation in the flattest patches. Texture inflates it."""
    return flat_noise([sample_patches(image, gaps, 512)]) if image.ndim > 1 else 0.0


class GuideWindow:
    """Holds standardised guides as (guides, ...) on the output grid. A gap in one is one in all.

    All bands share it, so it is seen through a typical blur, and not through any band's own.
    """

    def __init__(self, standard: np.ndarray, grids: Grids) -> None:
        imaging = grids.imaging
        self._grids = Grids(replace(imaging, kernel=SatellitePSF(0.3).kernel(imaging.grid)))
        self.values, seen = standard, np.isfinite(standard).all(0)
        self.seen = None if seen.all() else seen.astype(np.float32)  # 1 where all have data
        if self.seen is not None:
            around = grids.smooth_fine(np.where(seen, standard, 0), 1.0)
            around /= grids.smooth_fine(self.seen, 1.0) + 1e-4
            self.values = np.where(seen, standard, around)

    @cached_property
    def low(self) -> np.ndarray:
        return self._grids.coarsen(self.values)

    @cached_property
    def hidden_power(self) -> np.ndarray:
        """Per guide, the mean square of the detail that a coarse band cannot show."""
        where = True if self.seen is None else self.seen > 0
        hidden = (one - self._grids.invert(low) for one, low in zip(self.values, self.low))  # noqa: B905
        total = np.array([np.square(one).sum(where=where, dtype=float) for one in hidden])
        return total / max(np.count_nonzero(np.broadcast_to(where, self.values[0].shape)), 1)

    @cached_property
    def noise_share(self) -> np.ndarray:
        """Per guide, how much of that hidden detail is its own noise."""
        gaps = None if self.seen is None else self.seen == 0
        noise = np.array([noise_level(one, gaps) ** 2 for one in self.values])
        noise *= 1 - 1 / math.prod(self._grids.factors)
        return np.interp(noise / (self.hidden_power + 1e-20), *_NOISE_SHARES)

    @cached_property
    def excess(self) -> np.ndarray:
        """How far each guide lies below the range of its coarse neighbours; negative if above."""
        grids, excess = self._grids, np.empty_like(self.values)
        for out, values, low in zip(excess, self.values, self.low, strict=True):
            np.maximum(values, grids.upsample(grids.lowest(low)), out=out)
            np.minimum(out, grids.upsample(-grids.lowest(-low)), out=out)
            out -= values
        return excess

    @cached_property
    def detail(self) -> np.ndarray:
        """The guides' high-pass, which is what gets injected."""
        width = float(np.interp(max(self._grids.factors), *_DETAIL_SIGMAS))
        smooth = self._grids.smooth_fine(self.values, width)
        return np.subtract(self.values, smooth, out=smooth)

    @cached_property
    def ordinariness(self) -> np.ndarray:
        """A weight per output pixel: near 1 for weak local detail, and near 0 for outliers."""
        grids = self._grids
        energy = grids.smooth(np.square(self.detail).sum(0), 1.0) + np.float32(1e-12)
        usual = np.exp(grids.upsample(grids.smooth(grids.coarsen(np.log(energy)), _USUAL_WINDOW)))
        return 1 / np.sqrt(1 + energy / (_ORDINARY * usual))


class Pair:
    """Holds a band, given with NaN for gaps, and its degraded guides, all on the input grid."""

    def __init__(self, band: np.ndarray, guides: GuideWindow, grids: Grids) -> None:
        self.guides, self.grids = guides, grids
        self.low = grids.coarsen(guides.values)  # as the band's sensor would have seen them
        self.usable = np.ones(band.shape, np.float32)  # 0 in and beside any gap
        if guides.seen is not None:
            self.usable *= grids.coarsen(guides.seen) > _COMPLETE
        seen = np.isfinite(band)
        if not seen.all():
            weight = seen.astype(np.float32)
            around = grids.smooth(np.where(seen, band, 0), 1.0) / (grids.smooth(weight, 1.0) + 1e-4)
            band = np.where(seen, band, around)
            self.usable *= grids.smooth(weight, _FINEST) > _COMPLETE
        self.band = band
        self.band_detail, self.low_detail = self.finest(band), self.finest(self.low)

    def finest(self, images: np.ndarray) -> np.ndarray:
        """Returns the finest detail of images on the input grid, and 0 where it is not usable."""
        return (images - self.grids.smooth(images, _FINEST)) * self.usable

    @cached_property
    def context(self) -> np.ndarray:
        """What the scene's gains vary with. Brightness tells plants from roofs or water."""
        levels = np.concatenate([self.band[np.newaxis], self.low[:_CONTEXT_GUIDES]])
        return np.concatenate([np.ones_like(levels[:1]), 2 * np.tanh(levels / 2)])

    @property
    def band_noise_share(self) -> float:
        """The share of the variance of the band's finest detail that is noise."""
        noise = _FINEST_OF_NOISE * noise_level(self.band, self.usable == 0) ** 2
        return noise * float(self.usable.sum()) / (float(np.square(self.band_detail).sum()) + 1e-20)

    def outside_gaps(self, fine: np.ndarray) -> np.ndarray:
        """Returns `fine`, an image on the output grid, faded out where the guides have gaps."""
        seen = self.guides.seen
        if seen is None:
            return fine
        return fine * seen * np.clip(2 * self.grids.smooth_fine(seen, 0.5) - 1, 0, 1)
