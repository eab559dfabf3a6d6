"""Blind estimation of an Airy or Gaussian PSF from the image's power spectrum.

Our own. `lateral` gives each FWHM a likelihood, and z has its own spectrum. A spectrum shows the
instrument's blur and the scene's softness together. Raw fluorescence is made of things finer than
the optics, so it takes the posterior median. Any other image takes a low quantile, narrowed
further, because undoing a scene's own softness makes it ring.

Soft or periodic scenes, such as large beads and smooth nuclei, come out too wide. Undersampled or
largely saturated images come out too narrow, which costs only sharpness.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from napari_rwpsr.core.analysis.blur import lateral
from napari_rwpsr.core.analysis.blur.lateral import (
    has_bright_detail,
    looks_like_fluorescence,
    width_trusted,
)
from napari_rwpsr.core.model.problem import Problem, fill_gaps
from napari_rwpsr.core.noise.detector import Whitening
from napari_rwpsr.core.priors.base import Options
from napari_rwpsr.core.priors.quadratic import GRADIENT
from napari_rwpsr.core.psf.gaussian import FWHM_PER_SIGMA, GaussianPSF
from napari_rwpsr.core.psf.microscope import AiryPSF
from napari_rwpsr.core.run.arrays import as_sliceable
from napari_rwpsr.core.run.image import make_problem
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.limits import describe_shape
from napari_rwpsr.core.support.pixels import with_nan
from napari_rwpsr.core.support.progress import Progress, ProgressCallback
from napari_rwpsr.core.support.windows import cover, from_even_row, scattered, window_shape
from napari_rwpsr.core.whiteness.spectrum import Spectrum, pool

# A wider estimate sharpens more, and rings sooner. tests/benchmarks/blur_width.py scores these.
# A log-normal prior on the FWHM in pixels: microscopes are built to sample near Nyquist's rate.
_USUAL_WIDTH = 2.3
_WIDTH_PRIOR = -0.5 * (np.log(lateral.WIDTHS / _USUAL_WIDTH) / 0.6) ** 2
_BARE_NOISE = 0.9  # noise's least share of the finest detail, for an image to count as raw

_CAUTIOUS_QUANTILE = 0.3  # of the width's likelihood, for images that are not fluorescence
# From RingSpectrum.contrast to the share of the width that is kept: a clean image rings sooner.
_CONTRAST, _SHARE_KEPT = (5, 100), (0.95, 0.6)

_PLANES_SUMMED = 3


def estimate_psf(
    image: ArrayLike,
    *,
    axes: Sequence[int] = Settings.axes,
    nodata: float | None = Settings.nodata,
    progress: ProgressCallback | None = None,
) -> GaussianPSF:
    """A Gaussian blur that suits this image. Except for raw fluorescence, it errs narrow.

    One image cannot tell a blur from a scene that is itself soft, or from smoothing applied
    afterwards. Where the instrument is known, prefer its model.

    Parameters
    ----------
    image : array-like
        NaN, infinite and masked values are missing data. Of a large or lazy image, a few
        windows are read.
    axes : tuple of int
        The spatial axes. Every other axis indexes images with the same blur, so pass one channel.
    nodata : float, optional
        A value that marks missing pixels.
    progress : callable, optional
        Called with the fraction done and the current step. Raise `Cancelled` in it to stop.

    Returns
    -------
    GaussianPSF
        In input pixels. The last two spatial axes share a width; any other has its own.
    """
    report = Progress(progress)
    array = as_sliceable(image)
    settings = Settings(factor=1, axes=cast("tuple[int, ...]", axes), nodata=nodata)
    layout = Layout(tuple(array.shape), settings)
    if layout.warnings():
        raise ValueError(
            f"The last axis of this {describe_shape(array.shape)} image seems to hold colours. "
            "Pass one channel, or axes=(-3, -2)."
        )
    sample = sample_windows(array, layout, report.part(0, 0.2))
    psf = _Estimator(sample, report.part(0.2, 1)).gaussian()
    vars(psf)["origin"] = "estimated"  # for the methods paragraph; no part of its value
    return psf


def best_blur(
    sample: list[np.ndarray], progress: Progress, whitening: Whitening | None = None
) -> tuple[AiryPSF | GaussianPSF, bool]:
    """Returns the PSF of `sample_windows`'s windows, and whether they look like fluorescence.

    Fluorescence gets an Airy pattern, unless it is a stack without haze, and all else a Gaussian.
    If the sample went through a `whitening`, the PSF is the one that it had before.
    """
    estimator = _Estimator(sample, progress, whitening)
    return estimator.airy() or estimator.gaussian(), estimator.seems_fluorescent


class _Estimator:
    def __init__(
        self, sample: list[np.ndarray], progress: Progress, whitening: Whitening | None = None
    ) -> None:
        self.sample, self.ndim = sample, sample[0].ndim
        self.planes = planes = [plane for window in sample for plane in _planes(window)]
        self.spectrum = _ring_spectrum(planes, progress.part(0, 0.6), whitening)
        progress(0.6, "Fitting the blur")
        # A crop from within a tissue has no dark ground, but its spots and its haze still tell.
        self.seems_fluorescent = looks_like_fluorescence(planes) or (
            self.ndim == 3
            and has_bright_detail(planes)
            and AxialSpectrum(sample, 0, _USUAL_WIDTH).is_widefield
        )
        self.as_airy = self.spectrum.likelihood(lateral.airy, self.seems_fluorescent)
        progress(0.8, "Fitting the blur")
        # Unless the finest detail is noise, it may grow with brightness for other reasons.
        bare_noise = self.as_airy.weights() @ self.as_airy.noise_share > _BARE_NOISE
        self.is_fluorescence = self.seems_fluorescent and bare_noise
        progress(1.0, "Fitting the blur")

    def airy(self) -> AiryPSF | None:
        """Returns an Airy PSF for a fluorescence plane or a widefield stack, or else None."""
        if self.is_fluorescence:
            width = self.as_airy.quantile(0.5, _WIDTH_PRIOR)
            width *= width_trusted(self.planes, width)
        else:
            width = self._margin() * self.as_airy.quantile(_CAUTIOUS_QUANTILE)
        if self.ndim == 2 and self.is_fluorescence:
            return AiryPSF(round(width, 2))
        if self.ndim == 3 and self.seems_fluorescent:
            along_z = AxialSpectrum(self.sample, 0, width)
            if along_z.is_widefield:
                return AiryPSF(_rounded([along_z.widefield_width, width, width]))
        return None

    def gaussian(self) -> GaussianPSF:
        likelihood = self.spectrum.likelihood(lateral.gaussian)
        if self.is_fluorescence:
            # A Gaussian has no cut-off, so it must be too wide to fit the spectrum near one.
            width = min(fit.quantile(0.5, _WIDTH_PRIOR) for fit in (likelihood, self.as_airy))
            kept = min(width_trusted(self.planes, width), 1.0)
        else:
            width, kept = likelihood.quantile(_CAUTIOUS_QUANTILE), self._margin()
        others = (AxialSpectrum(self.sample, axis, width) for axis in range(self.ndim - 2))
        widths = [*(other.gaussian_width for other in others), width, width]
        sigma = _rounded([kept * each / FWHM_PER_SIGMA for each in widths])
        return GaussianPSF(sigma if self.ndim > 2 else sigma[0])

    def _margin(self) -> float:
        return float(np.interp(math.log(self.spectrum.contrast), np.log(_CONTRAST), _SHARE_KEPT))


def _rounded(widths: list[float]) -> tuple[float, ...]:
    return tuple(round(width, 2) for width in widths)


def _planes(window: np.ndarray) -> list[np.ndarray]:
    """Returns a window's planes, averaged a few at a time to lift fine detail out of the noise."""
    if window.ndim < 3:
        return [window]
    stack = window.reshape(-1, *window.shape[-2:])
    groups = np.array_split(stack, max(len(stack) // _PLANES_SUMMED, 1))
    return [group.mean(0) for group in groups]


def _ring_spectrum(
    planes: list[np.ndarray], progress: Progress, whitening: Whitening | None
) -> lateral.RingSpectrum:
    settings = Settings(factor=1, axes=tuple(range(planes[0].ndim)))
    problems = (make_problem(plane, settings) for plane in planes)
    spectra = [
        (index, completed_spectrum(problem, progress.item(index, len(planes))))
        for index, problem in enumerate(problems)
        if not problem.scaling.constant
    ]
    if spectra and min(planes[0].shape) >= 8:
        cells = pool(spectra).cells().off_axis()
        filtered = 1.0 if whitening is None else whitening.lateral_gain(cells.omega) ** 2
        spectrum = lateral.RingSpectrum(cells, filtered)
        if not spectrum.is_flat:
            return spectrum
    raise NoEstimateError(
        "The image is too narrow or looks like noise alone, which says nothing about the blur. "
        "Choose an image with more detail, or give the blur."
    )


def completed_spectrum(problem: Problem, progress: Progress) -> Spectrum:
    """Returns the spectrum with gaps filled by the model, so that their edges add no detail."""
    # The gradient prior fills them with the least effect on the width.
    return GRADIENT.settled_spectrum(problem, Options(), progress)


# The parts of an image, however large, from which its blur is estimated.

_FEWEST_PIXELS = 256  # valid ones, for a window to be used
_WINDOW_PIXELS = 2**19
_WINDOWS = 8
_MOST_HOT = 1e-3  # a greater share of lone bright pixels is taken for the scene's own detail
_ATTEMPTS = 64  # windows read in search of some that are not blank


class NoEstimateError(ValueError):
    """The image does not show its blur."""


def sample_windows(
    image: Any, layout: Layout, progress: Progress, channel: int | None = None
) -> list[np.ndarray]:
    """Returns same-shaped windows that are not blank, scaled to at most 1, with NaN for gaps."""
    sample, spent = [], 0
    for values in _windows(image, layout, channel):
        progress(spent / _WINDOWS, "Reading the image")
        valid = values[np.isfinite(values)]
        if valid.size >= max(_FEWEST_PIXELS, values.size / 20) and valid.min() < valid.max():
            sample.append(values)
            spent += 1 if valid.size == values.size else _WINDOWS // 2  # gaps are slow to fill
        if spent >= _WINDOWS:
            break
    if not sample:
        raise NoEstimateError(
            f"This {describe_shape(layout.shape)} image is too small, constant or empty to "
            "show its blur. Choose a part with more detail, or give the blur."
        )
    largest = max(np.nanmax(np.abs(values)) for values in sample)
    return [_without_hot_pixels(values / largest) for values in sample]


def _without_hot_pixels(values: np.ndarray) -> np.ndarray:
    """Replaces lone bright pixels. They are not blurred, so even a few would hide the PSF."""
    ring = np.ones((1,) * (values.ndim - 2) + (3,) * min(values.ndim, 2), bool)
    ring.flat[ring.size // 2] = False
    known = np.where(np.isnan(values), np.nanmedian(values), values)
    high = ndimage.maximum_filter(known, footprint=ring, mode="mirror")
    low = ndimage.minimum_filter(known, footprint=ring, mode="mirror")
    hot = values - high > 2 * (high - low + np.median(high - low))
    return values if hot.mean() > _MOST_HOT else np.where(hot, (high + low) / 2, values)


def _windows(image: Any, layout: Layout, channel: int | None) -> Iterator[np.ndarray]:
    frames = [i for i in np.ndindex(layout.stack_shape) if channel in (None, layout.channel(i))]
    windows = cover(layout.image_shape, window_shape(layout.image_shape, _WINDOW_PIXELS))
    windows = list(map(from_even_row, windows))
    for frame, window in itertools.islice(scattered(windows, len(frames), 0), _ATTEMPTS):
        yield with_nan(layout.read_part(image, frames[frame], window), layout.settings.nodata)


# Estimates the PSF's width along z, and whether a stack is widefield.
#
# Our own. Small details are as long along z as the PSF makes them, so their axial power spectrum is
# fitted by 2^-(f/h)^2, with f in cycles per plane, and the axial FWHM is a constant over h.
#
# A widefield OTF has a missing cone, so the lowest lateral frequencies hardly change with focus. A
# confocal stack of objects nearly as thick as itself can pass that test too.

# Bands of lateral frequency, in cycles per lateral FWHM. Higher ones hold less haze, and more
# noise.
_DETAIL, _COARSE = (0.25, 0.6), ((0, 0.03), (0.03, 0.06))
_NARROWEST = 1.5  # pixels; under a narrower blur, the bands would lie beyond Nyquist
_FEWEST_PLANES = 6
_SHORTEST_LAG = 3  # planes, over which coarse patterns are compared
_STEADY = 0.19  # 1 - correlation of coarse patterns: less in widefield stacks, more in confocal

# The axial FWHM times h. Theory gives 0.31 for a point under a Gaussian PSF.
_GAUSSIAN_DEPTH, _WIDEFIELD_DEPTH = 0.29, 0.4
_USUAL_ASPECT = 0.8  # axial FWHM in planes over lateral FWHM in pixels, if noise hides h


class AxialSpectrum:
    """Holds the lateral DCTs of stacks with z on `axis`. `width` is the lateral FWHM in pixels."""

    def __init__(self, sample: list[np.ndarray], axis: int, width: float) -> None:
        self._width = width
        self._planes = sample[0].shape[axis]
        self._waves = np.concatenate([_lateral_waves(window, axis) for window in sample])
        self._across = np.hypot.outer(*(np.arange(n) / (2 * n) for n in self._waves.shape[-2:]))
        finest = self._waves[..., self._across >= np.quantile(self._across, 0.8)]
        self._noise = float(np.mean(np.diff(finest, axis=1) ** 2) / 2) if self._planes > 1 else 0.0
        self._half_power = self._find_half_power()

    @property
    def gaussian_width(self) -> float:
        """The axial FWHM in planes, or 0 where the stack is too thin or too noisy to tell."""
        return _GAUSSIAN_DEPTH / self._half_power if self._half_power else 0.0

    @property
    def widefield_width(self) -> float:
        if not self._half_power:
            return _USUAL_ASPECT * self._width
        # Coarse pixels show only the cone's slope, which holds for the finer spot too.
        return _WIDEFIELD_DEPTH / self._half_power * min(self._width / _NARROWEST, 1)

    @property
    def is_widefield(self) -> bool:
        """Whether coarse patterns stay over a distance that changes small details entirely."""
        # Noise can make the details seem short, and over a short lag thick objects stay too.
        length = round(0.5 / self._half_power) if self._half_power else 2
        lag = max(length, min(self._planes // 4, _SHORTEST_LAG), 1)
        if self._planes < max(2 * lag, _FEWEST_PLANES):
            return False
        changes = []
        for band in filter(np.any, map(self._band, _COARSE)):
            waves = self._waves[..., band]
            change = np.mean((waves[:, lag:] - waves[:, :-lag]) ** 2) / 2 - self._noise
            changes.append(change / max(np.mean(waves**2) - self._noise, 1e-30))
        return bool(changes and np.mean(changes) < _STEADY)

    def _band(self, limits: tuple[float, float]) -> np.ndarray:
        scaled = self._across * max(self._width, _NARROWEST)
        return (scaled > limits[0]) & (scaled <= limits[1])

    def _find_half_power(self) -> float | None:
        """Returns h in cycles per plane, or None if the stack is too thin or too noisy."""
        band = self._band(_DETAIL)
        if self._planes < _FEWEST_PLANES or not band.any():
            return None
        taper = np.hanning(self._planes + 2)[1:-1, np.newaxis]
        power = np.abs(fft.rfft(self._waves[..., band] * taper, axis=1)) ** 2 / (taper**2).sum()
        detail = np.average(power.mean(0), axis=1, weights=self._across[band] ** 2) - self._noise
        if detail[:2].mean() <= 8 * self._noise / np.sqrt(band.sum() * len(power)):
            return None
        candidates = np.geomspace(1 / self._planes, 1, 80)
        bells = 0.5 ** (np.outer(1 / candidates, fft.rfftfreq(self._planes)) ** 2)
        return float(candidates[np.argmax(bells @ detail / np.linalg.norm(bells, axis=1))])


def _lateral_waves(window: np.ndarray, axis: int) -> np.ndarray:
    """Returns each plane's DCT as (stack, z, y, x). Any further axes count as more stacks."""
    values = np.moveaxis(fill_gaps(window.astype(float), np.isfinite(window)), axis, -3)
    return fft.dctn(values, axes=(-2, -1), norm="ortho").reshape(-1, *values.shape[-3:])
