"""Compares the spectrum and autocorrelation of a residual with those that a right model leaves.

Our own. The image's spectrum is fitted as a blurred power law plus white noise, which gives mu_s
and eta_s (see whiteness/power_law). With mu and eta of the linear filter nearest to the prior that
ran,

    expected |r|^2 = constant * (1 + mu_s eta_s) / (1 + mu eta)^2

at each frequency of the residual r. Any measured correlation of the noise is divided out first.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import itemgetter
from typing import Any

import numpy as np
from scipy import fft, ndimage

from napari_rwpsr.core.analysis import verdict
from napari_rwpsr.core.analysis.blur.estimate import completed_spectrum
from napari_rwpsr.core.guides.fits import GuidedFit
from napari_rwpsr.core.priors.base import Fit
from napari_rwpsr.core.psf.base import Grid
from napari_rwpsr.core.psf.convolution import is_symmetric
from napari_rwpsr.core.run.arrays import as_lazy, is_lazy
from napari_rwpsr.core.run.fused import FusedFit
from napari_rwpsr.core.run.image import make_problem
from napari_rwpsr.core.run.request import Request
from napari_rwpsr.core.run.result import Result, fits_of
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.pixels import with_nan
from napari_rwpsr.core.support.progress import SILENT
from napari_rwpsr.core.support.windows import Window, cover, scattered, window_shape
from napari_rwpsr.core.whiteness.power_law import Aliases, PowerLaw, fit_power_law
from napari_rwpsr.core.whiteness.selection import STRIPES
from napari_rwpsr.core.whiteness.spectrum import Cells

_FEWEST_PIXELS = 256  # valid ones, below which nothing is judged
_WINDOW_PIXELS = 2**18  # read from a large image
_ATTEMPTS = 6  # windows read in search of one that is not blank
_LONGEST_LAG = 12  # input pixels, of the plotted autocorrelation
_FREQUENCY_BINS = 24
_FILTER_SAMPLES = 2**19  # of the fine spectrum


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """Holds a verdict, and the residual's radially averaged curves, empty if nothing was judged.

    Even an ideal residual is not white, because the fit takes up part of the noise. The expected
    curves are what this mu leaves of a scene like this one, under this blur, in white noise.
    """

    verdict: str
    causes: tuple[str, ...]  # empty for a good fit; two where the data cannot tell them apart
    lag: np.ndarray  # in input pixels
    autocorrelation: np.ndarray
    expected_autocorrelation: np.ndarray
    autocorrelation_band: float  # two standard deviations of the autocorrelation of white noise
    frequency: np.ndarray  # in cycles per input pixel
    spectrum: np.ndarray  # power, in units of the noise's variance
    expected_spectrum: np.ndarray


def diagnose(
    image: Any, residual: Any, fit: Fit, settings: Settings, channel: int = 0
) -> Diagnosis:
    """Judges one image and its residual, with spatial axes only. A large one is cropped."""
    if image.shape != residual.shape or len(image.shape) != len(settings.axes):
        raise ValueError(
            f"The image has shape {image.shape} and its residual {residual.shape}. Give one image "
            f"with {len(settings.axes)} spatial axes, and its own residual."
        )
    nothing = np.empty(0)
    blank = Diagnosis(
        verdict=verdict.NOT_JUDGED.sentence,
        causes=(),
        lag=nothing,
        autocorrelation=nothing,
        expected_autocorrelation=nothing,
        autocorrelation_band=math.nan,
        frequency=nothing,
        spectrum=nothing,
        expected_spectrum=nothing,
    )
    window = _window(image, settings)
    mended = make_problem(with_nan(image[window], settings.nodata), settings, channel)
    residual = with_nan(residual[window]).astype(float)
    # The image and the residual are both whitened, so that the tests can assume white noise.
    corrected = fit.detector.applied(mended)
    residual = fit.detector.corrected_residual(residual, mended)
    image = np.where(mended.observed[mended.model.crop], corrected.values.astype(float), np.nan)
    valid = np.isfinite(image) & np.isfinite(residual)
    pixels = int(valid.sum())
    if pixels < _FEWEST_PIXELS or not (np.ptp(image[valid]) and residual[valid].any()):
        return blank
    image = np.where(valid, image - image[valid].mean(), np.nan)
    image /= np.nanmax(np.abs(image))
    unit = fit.noise_std if fit.noise_std > 0 else np.abs(residual[valid]).max()
    measured = np.abs(fft.fftn(np.where(valid, residual / unit, 0))) ** 2 / pixels

    kernel, grid = corrected.model.imaging.kernel, settings.grid
    cells = _cells(image, kernel, grid.factor)
    law = fit_power_law(cells, Aliases(cells.omega, kernel, grid))
    expected = _expected_power(image.shape, law, fit, kernel, grid)
    expected *= measured.mean() / expected.mean()

    lag, (correlation, expected_correlation) = _autocorrelations(measured, expected)
    frequency, (spectrum, expected_spectrum) = _radial_spectra(measured, expected)
    found = verdict.judge_mu(fit, correlation[1])
    if fit.imaging is not None and not fit.prior.runs_fluorescence:
        found = verdict.HAZE_LEFT
    if found is None and fit.departure == STRIPES:
        found = verdict.STRIPED
    # The spectrum of a widefield volume shows its borders more than its blur.
    # And a blur that was measured against guides or other frames has passed a sharper test.
    is_measured = isinstance(fit, GuidedFit) and fit.blur_origin == "fitted"
    is_measured |= isinstance(fit, FusedFit)
    if found is None and not (is_measured or settings.imaging(channel).is_widefield_volume):
        found = verdict.in_terms_of(
            verdict.judge_data(image, cells, kernel, grid, fit.detector.whitening is None),
            settings.blur(channel),
        )
    found = found or verdict.judge_residual(fit, pixels, settings.boundary)
    return replace(
        blank,
        verdict=found.sentence,
        causes=found.causes,
        lag=lag,
        autocorrelation=correlation,
        expected_autocorrelation=expected_correlation,
        autocorrelation_band=2 / math.sqrt(pixels),
        frequency=frequency,
        spectrum=spectrum,
        expected_spectrum=expected_spectrum,
    )


def _cells(image: np.ndarray, kernel: np.ndarray, factors: tuple[int, ...]) -> Cells:
    """Returns a zero-mean image's binned power spectrum, free of leakage from edges and gaps."""
    plain = Settings(factors, kernel, axes=tuple(range(image.ndim)))
    if not is_symmetric(kernel):
        # Reflection would mix up the two diagonals, and the masked solver is slow.
        image = image * reduce(np.multiply.outer, map(_taper, image.shape))
        plain = replace(plain, boundary="periodic")
    return completed_spectrum(make_problem(image.astype(np.float32), plain), SILENT).cells()


def _taper(length: int) -> np.ndarray:
    """Returns a Tukey window that fades over a tenth of the length at each end."""
    position = (np.arange(length) + 0.5) / length
    return np.sin(np.pi / 2 * np.minimum(10 * np.minimum(position, 1 - position), 1)) ** 2


def _window(image: Any, settings: Settings) -> Window:
    """Returns a window that is not largely missing or flat, or else the fullest of a few."""
    windows = cover(image.shape, window_shape(image.shape, _WINDOW_PIXELS))
    shares: list[tuple[float, Window]] = []
    for _, window in itertools.islice(scattered(windows, 1, 0), _ATTEMPTS):
        steps = np.diff(with_nan(image[window], settings.nodata).ravel())
        shares.append((np.count_nonzero(np.abs(steps) > 0) / max(steps.size, 1), window))
        if shares[-1][0] > 0.5:
            break
    return max(shares, key=itemgetter(0))[1]


def _expected_power(
    shape: tuple[int, ...], law: PowerLaw, fit: Fit, kernel: np.ndarray, grid: Grid
) -> np.ndarray:
    """Returns the residual's expected power on the image's FFT grid, up to a factor."""
    # The power is smooth, so it is interpolated from a few samples.
    side = max(4, int((_FILTER_SAMPLES / math.prod(grid.factor)) ** (1 / len(shape))))
    sides = [min(n, side) for n in shape]
    aliases = Aliases([2 * np.pi * np.arange(n) / n for n in sides], kernel, grid)
    penalty, mu = fit.prior.linear_filter(fit)
    eta = aliases.fold(aliases.gain / aliases.penalty(penalty))
    power = (1 + law.mu * aliases.eta(law.order)) / (1 + mu * eta) ** 2
    power = np.ones_like(power) if isinstance(fit, FusedFit) else power  # it follows no one frame
    power.flat[0] = 0
    steps = np.diag(np.divide(sides, shape))
    return ndimage.affine_transform(power, steps, 0, shape, order=1, mode="grid-wrap")


def _radius(steps: list[np.ndarray]) -> np.ndarray:
    return np.sqrt(reduce(np.add.outer, (step**2 for step in steps)))


def _autocorrelations(*powers: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    shape = powers[0].shape
    radius = _radius([fft.fftfreq(n, 1 / n) for n in shape])
    # Rounding up keeps the nearest neighbours apart from the diagonal ones.
    ring = np.ceil(radius - 1e-6).astype(int)
    lags = [fft.ifftn(power).real / power.mean() for power in powers]
    return _ring_means(ring, min(_LONGEST_LAG, max(shape) // 2) + 1, radius, lags)


def _radial_spectra(*powers: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    shape = powers[0].shape
    radius = _radius([fft.fftfreq(n) for n in shape])
    count = min(_FREQUENCY_BINS, max(shape) // 4)
    ring = np.where(radius > 0, 2 * count * radius, count).astype(int)
    return _ring_means(ring, count, radius, list(powers))


def _ring_means(
    ring: np.ndarray, count: int, radius: np.ndarray, arrays: list[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    inside = ring < count
    sizes = np.bincount(ring[inside])
    position, *means = (
        np.bincount(ring[inside], array[inside])[sizes > 0] / sizes[sizes > 0]
        for array in (radius, *arrays)
    )
    return position, means


def verdict_of(warnings: Sequence[str], diagnosis: Diagnosis | None) -> str:
    """Returns the warnings as one message if there are any, or else the diagnosis's verdict."""
    return " ".join(warnings) or (diagnosis.verdict if diagnosis else "")


def judge(request: Request, result: Result) -> str:
    """Returns the message on a result. Of several images, the first channel's typical one does."""
    if result.warnings:
        return verdict_of(result.warnings, None)
    image, layout, fits = request.image, request.layout, fits_of(result)
    if is_lazy(result.image):
        image = as_lazy(image, result.settings)
    solved = [index for index, fit in np.ndenumerate(fits) if not math.isnan(fit.mu)]
    solved = [index for index in solved if layout.channel(index) == layout.channel(solved[0])]
    frames = image if isinstance(image, np.ndarray) else as_lazy(image, result.settings)
    index = layout.typical(frames.transpose(layout.order), solved)
    fit = fits[index]
    one, residual = (layout.view(array, index) for array in (image, result.residual))
    return verdict_of((), diagnose(one, residual, fit, result.settings, layout.channel(index)))
