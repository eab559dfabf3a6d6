"""The Gaussian PSF, exp(-x^2 / (2 sigma^2)) cut off at five sigma, and that of a satellite.

Along each axis, a satellite's modulation transfer function is pixel(f) exp(-a f^2 - b f^4), with f
in units of the Nyquist frequency. By default b = 0, which is the MTF-matched Gaussian of
pansharpening (Aiazzi et al., Photogramm. Eng. Remote Sens. 72, 2006). The quartic term is our own,
for products that were sharpened and resampled.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import Self

import numpy as np
from scipy import optimize

from napari_rwpsr.core.psf.base import PSF, Grid, listed
from napari_rwpsr.core.psf.convolution import block_response, response
from napari_rwpsr.core.support import checks
from napari_rwpsr.core.support.checks import micrometres_per
from napari_rwpsr.core.support.limits import check_psf_shape

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_LOWEST_MTF, _MOST_HALF_MTF = 0.001, 2.0
_SAMPLES, _REACH = 64, 4  # input pixels: the length of the inverse FFT, and the kernel's radius
_LEAST_QUARTIC = 0.05  # the lowest b, so that the MTF falls to zero: less would ring
_FOUR_BANDS = ("Blue", "Green", "Red", "NIR", "Pan")
_EIGHT_BANDS = ("Coastal", "Blue", "Green", "Yellow", "Red", "Red edge", "NIR1", "NIR2", "Pan")


def _bands(names: tuple[str, ...], *mtf: float) -> dict[str, float]:
    return dict(zip(names, mtf, strict=True))


# MTF at Nyquist, at each band's native pixel size. The figures are those of two libraries, not of
# calibration reports: CNES's sensorsio (sentinel2.py, commit 006021f) for Sentinel-2, and
# DLPan-Toolbox (genMTF.m and MTF_PAN.m, commit 3af93d2) for the others. The latter lists
# WorldView's bands by position only, so their names follow the product's order.
SENSORS: dict[str, dict[str, float]] = {
    "Sentinel-2": {
        "B2": 0.304,
        "B3": 0.276,
        "B4": 0.233,
        "B5": 0.343,
        "B6": 0.336,
        "B7": 0.338,
        "B8": 0.222,
        "B8A": 0.325,
        "B9": 0.39,
        "B11": 0.21,
        "B12": 0.19,
    },
    "GeoEye-1": _bands(_FOUR_BANDS, 0.23, 0.23, 0.23, 0.23, 0.16),
    "IKONOS": _bands(_FOUR_BANDS, 0.26, 0.28, 0.29, 0.28, 0.17),
    "QuickBird": _bands(_FOUR_BANDS, 0.34, 0.32, 0.30, 0.22, 0.15),
    "WorldView-2": _bands(_EIGHT_BANDS, 0.35, 0.35, 0.35, 0.35, 0.35, 0.35, 0.35, 0.27, 0.11),
    "WorldView-3": _bands(_EIGHT_BANDS, 0.325, 0.355, 0.36, 0.35, 0.365, 0.36, 0.335, 0.315, 0.14),
}


@dataclass(frozen=True)
class GaussianPSF(PSF):
    """A Gaussian PSF, not counting the pixel's own area.

    Parameters
    ----------
    sigma : float or tuple of float
        Standard deviation, or one per spatial axis. Zero means no blur.
    unit : str, optional
        A length such as "um" or "m", which needs the image's `pixel_size`.
        By default `sigma` is in input pixels.
    """

    kind = "gaussian"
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
        return cls(np.divide(width, FWHM_PER_SIGMA).tolist(), unit)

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


@dataclass(frozen=True)
class SatellitePSF(PSF):
    """A PSF that, together with the pixel's area, has this MTF at Nyquist.

    Parameters
    ----------
    mtf : float or tuple of float
        The contrast left in a wave of two input pixels, or one value per spatial axis.
        As on a sensor's data sheet, it includes the detector.
    half_mtf : float, optional
        The same in a wave of four input pixels. Without it the PSF is Gaussian. A product that
        was sharpened and resampled has a higher one, which may exceed 1.
    """

    kind = "satellite"
    adjustable = False
    sees_fluorescence = False
    remedy = (
        "Check the sensor and the band, and that the product has its native pixels and has not "
        "been sharpened."
    )
    mtf: float | tuple[float, ...]
    half_mtf: float | None = None

    def __post_init__(self) -> None:
        mtf = checks.numbers("The psf's mtf", self.mtf)
        if not _LOWEST_MTF <= np.min(mtf) <= np.max(mtf) <= 1:
            raise ValueError(
                f"The psf's mtf must be between {_LOWEST_MTF} and 1, not {self.mtf!r}. "
                "Write 30 % as 0.3."
            )
        object.__setattr__(self, "mtf", mtf)
        if self.half_mtf is not None:
            half = checks.number("The psf's half_mtf", self.half_mtf)
            if not (least := gaussian_half_mtf(np.max(mtf))) <= half <= _MOST_HALF_MTF:
                raise ValueError(
                    f"The psf's half_mtf must be between a Gaussian's {least:.3f} and "
                    f"{_MOST_HALF_MTF}, not {half:g}. Leave it out for a Gaussian."
                )
            object.__setattr__(self, "half_mtf", half)

    @classmethod
    def from_sensor(cls, sensor: str, band: str) -> "SatellitePSF":
        """The preset for a band at its native pixel size, such as ("Sentinel-2", "B8A")."""
        bands = SENSORS[checks.choice("sensor", sensor, list(SENSORS))]
        if isinstance(band, str):
            band = band.replace("B0", "B")  # as Sentinel-2's file names spell it
        return cls(bands[checks.choice(f"A band of {sensor}", band, list(bands))])

    def describe(self, ndim: int) -> str:
        shape, half = "a Gaussian", ""
        if self.half_mtf is not None:
            shape, half = "a flat-topped", f", and {self.half_mtf:.3g} at half of it"
        return f"{shape} PSF (MTF {listed(self.mtf)} at the Nyquist frequency{half})"

    def scaled(self, share: float) -> Self:
        mtf = np.floor(1000 * np.power(self.mtf, share)).clip(1) / 1000
        return replace(self, mtf=mtf.tolist(), half_mtf=self.half_mtf and self.half_mtf**share)

    def kernel(self, grid: Grid) -> np.ndarray:
        mtf = checks.per_axis("The psf's mtf", self.mtf, grid.ndim)
        axes = zip(mtf, grid.factor, strict=True)
        taps = [_satellite_taps(m, self.half_mtf, f, grid.sampling) for m, f in axes]
        check_psf_shape([len(item) for item in taps])
        return reduce(np.multiply.outer, taps).copy()


def gaussian_half_mtf(mtf: float) -> float:
    """Returns the MTF at half the Nyquist frequency of a Gaussian that has `mtf` at Nyquist."""
    return float(mtf**0.25)


@lru_cache(maxsize=64)
def _satellite_taps(mtf: float, half_mtf: float | None, factor: int, sampling: str) -> np.ndarray:
    """Returns the 1D kernel that, with the pixel's area, has this MTF at Nyquist and half of it."""
    omega = np.array([0.5, 1]) * math.pi / factor
    pixel = block_response(omega, factor if sampling == "area" else 1)
    if half_mtf is not None:
        losses = -np.log(np.array([half_mtf, mtf]) / pixel)
        a, b = np.linalg.solve(np.array([[1 / 4, 1 / 16], [1, 1]]), losses)
        frequency = np.fft.rfftfreq(_SAMPLES * factor) * 2 * factor
        passed = np.exp(-a * frequency**2 - max(b, _LEAST_QUARTIC) * frequency**4)
        taps = np.fft.irfft(passed)[np.abs(np.arange(-_REACH * factor, _REACH * factor + 1))]
        return taps / taps.sum()
    if (wanted := mtf / pixel[1]) >= 1:  # sharper than a bare pixel, as a sharpened product can be
        taps = np.zeros(2 * factor + 1)
        taps[[0, factor, -1]] = (1 - wanted) / 4, (1 + wanted) / 2, (1 - wanted) / 4
        return taps

    # The width is solved on the grid, because the continuous formula is far off at small factors.
    def excess(sigma: float) -> float:
        return response(gaussian_taps(sigma), [omega], symmetric=True)[1] - wanted

    return gaussian_taps(optimize.brentq(excess, 0.0, 2.0 * factor))
