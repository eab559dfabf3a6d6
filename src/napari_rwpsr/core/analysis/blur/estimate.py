"""Blind estimation of an Airy or Gaussian PSF from the image's power spectrum.

Our own. `lateral` gives each FWHM a likelihood, and `axial` the width along z. A spectrum shows the
instrument's blur and the scene's softness together. Raw fluorescence is made of things finer than
the optics, so it takes the posterior median. Any other image takes a low quantile, narrowed
further, because undoing a scene's own softness makes it ring.

Soft or periodic scenes, such as large beads and smooth nuclei, come out too wide. Undersampled or
largely saturated images come out too narrow, which costs only sharpness.
"""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from napari_rwpsr.core.analysis.blur import lateral
from napari_rwpsr.core.analysis.blur.axial import AxialSpectrum
from napari_rwpsr.core.analysis.blur.sample import NoEstimateError, sample_windows
from napari_rwpsr.core.analysis.blur.scene import (
    has_bright_detail,
    looks_like_fluorescence,
    width_trusted,
)
from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.noise.whitening import Whitening
from napari_rwpsr.core.priors.base import Options
from napari_rwpsr.core.priors.quadratic.prior import GRADIENT
from napari_rwpsr.core.psf.airy import AiryPSF
from napari_rwpsr.core.psf.gaussian import FWHM_PER_SIGMA, GaussianPSF
from napari_rwpsr.core.run.arrays import as_sliceable
from napari_rwpsr.core.run.image import make_problem
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.limits import describe_shape
from napari_rwpsr.core.support.progress import Progress, ProgressCallback
from napari_rwpsr.core.whiteness.spectrum import Spectrum, pool
from napari_rwpsr.core.whiteness.trial_blurs import off_axis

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
        cells = off_axis(pool(spectra).cells())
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
