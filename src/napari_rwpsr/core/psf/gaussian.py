"""The Gaussian PSF, exp(-x^2 / (2 sigma^2)) along each axis, truncated at five sigma."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import ClassVar, Self

import numpy as np

from napari_rwpsr.core.psf.base import PSF, Grid, listed
from napari_rwpsr.core.support import checks
from napari_rwpsr.core.support.lengths import micrometres_per
from napari_rwpsr.core.support.limits import check_psf_shape

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


@dataclass(frozen=True)
class GaussianPSF(PSF):
    """A Gaussian blur, not counting the pixel's own area.

    Parameters
    ----------
    sigma : float or tuple of float
        Standard deviation, or one per spatial axis. Zero means no blur.
    unit : str, optional
        A length such as "um" or "m", which needs the image's `pixel_size`.
        By default `sigma` is in input pixels.
    """

    kind: ClassVar[str] = "gaussian"
    sigma: float | tuple[float, ...]
    unit: str | None = None

    def __post_init__(self) -> None:
        sigma = checks.numbers("The psf's sigma", self.sigma, above=0, inclusive=True)
        object.__setattr__(self, "sigma", sigma)
        if self.unit is not None:
            micrometres_per(self.unit)

    @classmethod
    def from_fwhm(cls, fwhm: float | tuple[float, ...], unit: str | None = None) -> "GaussianPSF":
        """Returns the Gaussian with this full width at half maximum."""
        width = checks.numbers("The psf's fwhm", fwhm, above=0, inclusive=True)
        if isinstance(width, tuple):
            return cls(tuple(item / FWHM_PER_SIGMA for item in width), unit)
        return cls(width / FWHM_PER_SIGMA, unit)

    def describe(self, ndim: int) -> str:
        unit = (self.unit or "input pixels").replace("um", "µm")
        return f"a Gaussian PSF (sigma {listed(self.sigma)} {unit})"

    @property
    def needs_pixel_size(self) -> bool:
        return self.unit is not None

    def scaled(self, share: float) -> Self:
        sigma = np.multiply(self.sigma, math.sqrt(share))
        return replace(self, sigma=np.vectorize(lambda one: float(f"{one:.3g}"))(sigma).tolist())

    def kernel(self, grid: Grid) -> np.ndarray:
        sigma = np.array(checks.per_axis("The psf's sigma", self.sigma, grid.ndim))
        if self.unit is None:
            return gaussian_kernel(tuple(sigma * grid.factor))
        pixel = grid.output_pixel_um(f"A Gaussian psf in {self.unit}")
        return gaussian_kernel(tuple(sigma * micrometres_per(self.unit) / pixel))


def gaussian_kernel(sigmas: tuple[float, ...]) -> np.ndarray:
    """Returns a Gaussian kernel of sum 1, given one sigma per axis in the kernel's own pixels."""
    check_psf_shape([2 * _radius(sigma) + 1 for sigma in sigmas])
    return reduce(np.multiply.outer, (gaussian_taps(float(sigma)) for sigma in sigmas))


@lru_cache(maxsize=64)
def gaussian_taps(sigma: float) -> np.ndarray:
    """Returns samples of a Gaussian, widened where needed so that their variance is sigma squared.

    Plain samples fall short below a sigma of 0.7: at 0.3 they hold a tenth of the variance.
    """
    squares = np.arange(-_radius(sigma), _radius(sigma) + 1.0) ** 2

    def taps(width: float) -> np.ndarray:
        values = np.exp(-squares / (2 * width**2))
        return values / values.sum()

    low, high = sigma, max(sigma, 1.0)
    for _ in range(40 if sigma < 1 else 0):
        middle = (low + high) / 2
        low, high = (middle, high) if taps(middle) @ squares < sigma**2 else (low, middle)
    result = taps(high)
    result.flags.writeable = False
    return result


def _radius(sigma: float) -> int:
    return math.ceil(min(5 * sigma, 1e12))
