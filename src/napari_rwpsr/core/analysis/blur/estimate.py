"""Blind estimation of an Airy or Gaussian PSF from the image's power spectrum.

Our own. `widths` gives each FWHM a likelihood, and z has its own spectrum. A spectrum shows the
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
from scipy import ndimage

from napari_rwpsr.core.analysis.blur import widths
from napari_rwpsr.core.analysis.blur.widths import AxialSpectrum, RingSpectrum
from napari_rwpsr.core.model.problem import Problem, fill_gaps
from napari_rwpsr.core.noise.detector import Whitening
from napari_rwpsr.core.priors.auto import fluorescence_cues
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
_WIDTH_PRIOR = -0.5 * (np.log(widths.WIDTHS / _USUAL_WIDTH) / 0.6) ** 2
_BARE_NOISE = 0.9  # noise's least share of the finest detail, for an image to count as raw

_CAUTIOUS_QUANTILE = 0.3  # of the width's likelihood, for images that are not fluorescence
# From RingSpectrum.contrast to the share of the width that is kept: a clean image rings sooner.
_CONTRAST, _SHARE_KEPT = (5, 100), (0.95, 0.6)
_BRIGHT_SKEW = 0.3  # of the detail: noise, and texture as dark as it is bright, give about 0

# Fixed on simulated planes, by the score of the fluorescence prior.
_BY_SOLIDITY = (0.55, 0.75), (0.98, 0.78)  # from solidity to the factor on the width
_HAZE, _IN_HAZE = (0.15, 0.3), 1.1  # the range of haze over which that factor moves to 1.1
_PLANES_SEEN, _PLANES_SUMMED = 4, 3  # the planes that are measured for it, and averaged into each

_FEWEST_PIXELS = 256  # valid ones, for a window to be used
_WINDOW_PIXELS = 2**19
_WINDOWS = 8
_MOST_HOT = 1e-3  # a greater share of lone bright pixels is taken for the scene's own detail
_ATTEMPTS = 64  # windows read in search of some that are not blank


class NoEstimateError(ValueError):
    """The image does not show its PSF."""


def estimate_psf(
    image: ArrayLike,
    *,
    axes: Sequence[int] = Settings.axes,
    nodata: float | None = Settings.nodata,
    progress: ProgressCallback | None = None,
) -> GaussianPSF:
    """A Gaussian PSF that suits this image. Except for raw fluorescence, it errs narrow.

    One image cannot tell a blur from a scene that is itself soft, or from smoothing applied
    afterwards. Where the instrument is known, prefer its model.

    Parameters
    ----------
    image : array-like
        NaN, infinite and masked values are missing data. Of a large or lazy image, a few
        windows are read.
    axes : tuple of int
        The spatial axes. Every other axis indexes images with the same PSF, so pass one channel.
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
    psf = BlindEstimate(sample, report.part(0.2, 1)).gaussian()
    vars(psf)["origin"] = "estimated"  # for the methods paragraph; no part of its value
    return psf


class BlindEstimate:
    """Fits the windows of `sample_windows`. If they were whitened, the PSF is the one before."""

    def __init__(
        self, sample: list[np.ndarray], progress: Progress, whitening: Whitening | None = None
    ) -> None:
        self._sample, self._ndim = sample, sample[0].ndim
        self._planes = planes = [plane for window in sample for plane in _planes(window)]
        settings = Settings(factor=1, axes=tuple(range(planes[0].ndim)))
        problems = [make_problem(plane, settings) for plane in planes]
        self._spectrum = _ring_spectrum(problems, progress.part(0, 0.6), whitening)
        progress(0.6, "Fitting the PSF")
        # A crop from within a tissue has no dark ground, but its spots and its haze still tell.
        self.seems_fluorescent = fluorescence_cues(problems).agree or (
            self._ndim == 3
            and _has_bright_detail(planes)
            and AxialSpectrum(sample, 0, _USUAL_WIDTH).is_widefield
        )
        self._as_airy = self._spectrum.likelihood(widths.airy, self.seems_fluorescent)
        # Unless the finest detail is noise, it may grow with brightness for other reasons.
        bare_noise = self._as_airy.weights() @ self._as_airy.noise_share > _BARE_NOISE
        self._is_raw_fluorescence = self.seems_fluorescent and bare_noise
        self._kept = np.interp(math.log(self._spectrum.contrast), np.log(_CONTRAST), _SHARE_KEPT)
        progress(1.0, "Fitting the PSF")

    def airy(self) -> AiryPSF | None:
        """Returns an Airy PSF for a fluorescence plane or a widefield stack, or else None."""
        if self._is_raw_fluorescence:
            width = self._as_airy.quantile(0.5, _WIDTH_PRIOR)
            width *= self._trusted(width)
        else:
            width = float(self._kept * self._as_airy.quantile(_CAUTIOUS_QUANTILE))
        if self._ndim == 2 and self._is_raw_fluorescence:
            return AiryPSF(round(width, 2))
        if self._ndim == 3 and self.seems_fluorescent:
            along_z = AxialSpectrum(self._sample, 0, width)
            if along_z.is_widefield:
                return AiryPSF(np.round([along_z.widefield_width, width, width], 2).tolist())
        return None

    def gaussian(self) -> GaussianPSF:
        likelihood = self._spectrum.likelihood(widths.gaussian)
        if self._is_raw_fluorescence:
            # A Gaussian has no cut-off, so it must be too wide to fit the spectrum near one.
            width = min(fit.quantile(0.5, _WIDTH_PRIOR) for fit in (likelihood, self._as_airy))
            kept = min(self._trusted(width), 1.0)
        else:
            width, kept = likelihood.quantile(_CAUTIOUS_QUANTILE), float(self._kept)
        others = (AxialSpectrum(self._sample, axis, width) for axis in range(self._ndim - 2))
        fwhm = np.array([*(other.gaussian_width for other in others), width, width])
        sigma = np.round(kept * fwhm / FWHM_PER_SIGMA, 2).tolist()
        return GaussianPSF(sigma if self._ndim > 2 else sigma[0])

    def _trusted(self, width: float) -> float:
        """Returns the factor by which to correct a fitted FWHM, given in pixels, for fluorescence.

        Solid bodies have a soft texture, which the fit counts as blur, and too wide a PSF cannot
        explain their edges against black. Haze is the reverse: blur that the fit counts as scene.
        """
        spread = self._planes[:: math.ceil(len(self._planes) / _PLANES_SEEN)]
        solid, haze = np.median([_solidity_and_haze(plane, width) for plane in spread], axis=0)
        return float(np.interp(haze, _HAZE, (np.interp(solid, *_BY_SOLIDITY), _IN_HAZE)))


def _solidity_and_haze(plane: np.ndarray, width: float) -> tuple[float, float]:
    """Returns the solidity and the haze, both from 0 to 1.

    Solidity is the share of light in objects over four widths across. Haze is the local minimum
    over the value, at the steepest edges.
    """
    valid = np.isfinite(plane)
    if not valid.any():
        return 0.0, 0.0
    light = ndimage.gaussian_filter(fill_gaps(plane.astype(float), valid), width / 2)
    black, white = np.percentile(light, [1, 99])
    if white <= black:
        return 0.0, 0.0
    light = np.maximum((light - black) / (white - black), 1e-6)
    side = int(4 * width) | 1
    foot = ndimage.minimum_filter(light, side)
    bodies, bright = ndimage.maximum_filter(foot, side), light > 0.3
    slope = ndimage.gaussian_gradient_magnitude(light, 0.5)
    edges = slope >= np.percentile(slope, 95)
    return bodies[bright].sum() / light[bright].sum(), float(np.median((foot / light)[edges]))


def _has_bright_detail(planes: list[np.ndarray]) -> bool:
    """Returns whether small objects are brighter than their ground, as in no absorbing specimen."""
    stack = np.array(planes, float)
    fine, coarse = (ndimage.gaussian_filter(stack, sigma, axes=(1, 2)) for sigma in (1, 3))
    detail = (fine - coarse)[np.isfinite(coarse)]
    return bool(detail.size and np.mean(detail**3) > _BRIGHT_SKEW * np.mean(detail**2) ** 1.5)


def _planes(window: np.ndarray) -> list[np.ndarray]:
    """Returns a window's planes, averaged a few at a time to lift fine detail out of the noise."""
    if window.ndim < 3:
        return [window]
    stack = window.reshape(-1, *window.shape[-2:])
    groups = np.array_split(stack, max(len(stack) // _PLANES_SUMMED, 1))
    return [group.mean(0) for group in groups]


def _ring_spectrum(
    problems: list[Problem], progress: Progress, whitening: Whitening | None
) -> RingSpectrum:
    spectra = [
        (index, completed_spectrum(problem, progress.item(index, len(problems))))
        for index, problem in enumerate(problems)
        if not problem.scaling.constant
    ]
    if spectra and min(problems[0].values.shape) >= 8:
        cells = pool(spectra).cells().off_axis()
        filtered = 1.0 if whitening is None else whitening.lateral_gain(cells.omega) ** 2
        spectrum = RingSpectrum(cells, filtered)
        if not spectrum.is_flat:
            return spectrum
    raise NoEstimateError(
        "The image is too narrow or looks like noise alone, which says nothing about the PSF. "
        "Choose an image with more detail, or give the PSF."
    )


def completed_spectrum(problem: Problem, progress: Progress) -> Spectrum:
    """Returns the spectrum with gaps filled by the model, so that their edges add no detail."""
    # The gradient prior fills them with the least effect on the width.
    return GRADIENT.settled_spectrum(problem, Options(), progress)


def sample_windows(
    image: Any, layout: Layout, progress: Progress, channel: int | None = None
) -> list[np.ndarray]:
    """Returns same-shaped windows that are not blank, scaled to at most 1, with NaN for gaps."""
    sample, spent = [], 0
    shape = window_shape(layout.image_shape, _WINDOW_PIXELS)
    for values in itertools.islice(read_windows(image, layout, channel, shape), _ATTEMPTS):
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
            "show its PSF. Choose a part with more detail, or give the PSF."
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


def read_windows(
    image: Any, layout: Layout, channel: int | None, shape: tuple[int, ...]
) -> Iterator[np.ndarray]:
    """Yields windows of this shape from all over a channel, or all channels, with NaN for gaps."""
    frames = [i for i in np.ndindex(layout.stack_shape) if channel in (None, layout.channel(i))]
    windows = list(map(from_even_row, cover(layout.image_shape, shape)))
    for frame, window in scattered(windows, len(frames), 0):
        yield with_nan(layout.read_part(image, frames[frame], window), layout.settings.nodata)
