"""Compares the spectrum and autocorrelation of a residual with those that a right model leaves.

Our own. The image's spectrum is fitted as a blurred power law plus white noise, which gives mu_s
and eta_s (see whiteness/power_law). With mu and eta of the linear filter nearest to the prior that
ran,

    expected |r|^2 = constant * (1 + mu_s eta_s) / (1 + mu eta)^2

at each frequency of the residual r. Any measured correlation of the noise is divided out first.
"""

import copy
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_rwpsr.core.analysis.blur.estimate import completed_spectrum
from napari_rwpsr.core.guides.fits import GuidedFit, explained_by_guides
from napari_rwpsr.core.noise.correlation import has_jpeg_blocks, noise_floor
from napari_rwpsr.core.priors.base import Fit
from napari_rwpsr.core.priors.fluorescence.selection import DOUBTED
from napari_rwpsr.core.psf.base import PSF, Grid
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
from napari_rwpsr.core.whiteness.power_law import (
    Aliases,
    PowerLaw,
    fit_power_law,
    gaussian_power,
    is_too_wide,
    off_axis,
    scaled_blur,
    signed,
)
from napari_rwpsr.core.whiteness.selection import FAR_FROM_WHITE, STRIPES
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
        verdict=NOT_JUDGED.sentence,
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
    found = judge_mu(fit, correlation[1])
    if fit.imaging is not None and not fit.prior.runs_fluorescence:
        found = HAZE_LEFT
    if found is None and fit.departure == STRIPES:
        found = STRIPED
    # The spectrum of a widefield volume shows its borders more than its blur.
    # And a blur that was measured against guides or other frames has passed a sharper test.
    is_measured = isinstance(fit, GuidedFit) and fit.blur_origin == "fitted"
    is_measured |= isinstance(fit, FusedFit)
    if found is None and not (is_measured or settings.imaging(channel).is_widefield_volume):
        found = in_terms_of(
            judge_data(image, cells, kernel, grid, fit.detector.whitening is None),
            settings.blur(channel),
        )
    found = found or judge_residual(fit, pixels, settings.boundary)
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


# Weighs the explanations of a poor fit, and puts the outcome in one sentence.
#
# Our own. The image's spectrum is fitted as a blurred power law plus white noise, under the stated
# PSF and under three alternatives: a narrower PSF, a wider one, and noise that was smoothed.
#
#     gain = D(stated) - D(alternative) - _CHANCE / N
#
# D is the deviance per frequency (see whiteness/power_law), and N the number of frequencies. A
# scene that is itself soft or periodic can be taken for a fault.

NOISE, SIGNAL, BLUR, FITTED = "correlated noise", "signal left", "wrong blur", "noise fitted"
HAZE = "haze left"

# Fixed on the tuning scenes of tests/benchmarks/verdicts.py.
_STEEP_FLOOR = 2.0  # the NoiseFloor.slope from which the noise may be correlated
_EVEN_FLOOR = 1.2  # the NoiseFloor.spread below which the quiet blocks hold noise alone
_SMOOTH_ORDER = 1.85  # of the power law: few scenes are smoother than this by themselves
_SLIGHT, _CLEAR, _STRONG = 0.003, 0.012, 0.035  # gains, in deviance per frequency
_CHANCE = 20  # the fall in total deviance that is put down to chance
_RIVAL = 0.6  # an explanation that gains this share of the best one's is as good


class Verdict(NamedTuple):
    sentence: str
    causes: tuple[str, ...] = ()


def _hint(sentence: str, *causes: str) -> Verdict:
    """Returns a verdict on a fit that holds, though the result could be better."""
    return Verdict(f"{ACCEPTABLE} {sentence}", causes)


ACCEPTABLE = "The fit is acceptable."
_RAW = "use the raw data, or lower μ if the result looks grainy"
GOOD = Verdict("Good fit: only noise is left unexplained, which does not make every detail real.")
_GOOD_WITH_GUIDES = Verdict(
    "Good fit: the result agrees with the measured band, but its finest detail is inferred from "
    "the guides."
)
NOT_JUDGED = Verdict("There are too few varying pixels to judge the fit: try a larger region.")
_SIGNAL_LEFT = Verdict(
    "Signal is left in the residual, so the result is too smooth: raise μ, or return to the "
    "automatic one.",
    (SIGNAL,),
)
_NOISE_FITTED = Verdict(
    "μ is so high that noise is being sharpened as if it were detail: lower it, or return to "
    "the automatic one.",
    (FITTED,),
)
HAZE_LEFT = _hint(
    "This method leaves the haze of a widefield stack: the fluorescence method removes it.", HAZE
)
STRIPED = _hint(
    "The image has stripes or a regular pattern, which stay in the result: remove them first.",
    NOISE,
)
_JPEG = _hint(f"The noise is correlated, in the 8-pixel blocks of JPEG: {_RAW}.", NOISE)
_CORRELATED = _hint(
    f"The noise is correlated, as after resampling, compression or denoising: {_RAW}.", NOISE
)
_TOO_WIDE = Verdict(
    "The PSF is too wide, because the image has finer detail than it would let through: "
    "narrow it, and check the pixel size.",
    (BLUR,),
)
_TOO_NARROW = _hint(
    "The PSF is too narrow, unless the scene itself is soft: a wider one may sharpen it more.", BLUR
)
_WIDE_OR_CORRELATED = Verdict(
    "Either the PSF is too wide or the noise is correlated (compressed or resampled), and the "
    "data cannot tell which: narrow the PSF, or use the raw data.",
    (BLUR, NOISE),
)
_NARROW_OR_CORRELATED = _hint(
    "Either the PSF is too narrow or resampling or denoising has left correlated noise, and the "
    "data cannot tell which: widen the PSF a little, or use the raw data.",
    BLUR,
    NOISE,
)
_MODEL_ERRS = _hint(
    "The model leaves more than noise, so the result was kept soft: check the PSF and the pixel "
    "size.",
    BLUR,
    NOISE,
)
_UNEXPLAINED = Verdict(
    "The residual is far from white, from signal left in it or from patterned noise, and the data "
    "cannot tell which: look at the residual, and try another method.",
    (SIGNAL, NOISE),
)
_WRAPPED = Verdict(
    "The residual is far from white, as when the image does not wrap around: try mirrored "
    "borders, and then another method.",
    (SIGNAL, NOISE),
)


def asks_for_action(message: str) -> bool:
    """Whether the message on a result, or on a product's bands, says more than that all is well."""
    return "." in re.sub(r"Good fit: [^.]*\.", "", message)


def fit_holds(message: str) -> bool:
    """Whether figures that rest on the model, such as the resolution, may stand beside it."""
    return not asks_for_action(re.sub(rf"{ACCEPTABLE} [^.]*\.", "", message))


def judge_mu(fit: Fit, neighbour_correlation: float) -> Verdict | None:
    """Returns what is wrong with a mu that is far from the automatic one, or else None."""
    automatic = fit.choices.get("whiteness", fit.mu)
    if fit.mu < automatic / 2 and neighbour_correlation > 0.1:
        return _SIGNAL_LEFT
    if fit.mu > 5 * max(automatic, fit.choices.get("gcv", 0)):
        return _NOISE_FITTED
    return None


def in_terms_of(found: Verdict | None, blur: PSF | np.ndarray | str) -> Verdict | None:
    """Rewords a verdict for an instrument's PSF, which can be checked but not made narrower."""
    if found is None or not isinstance(blur, PSF) or blur.adjustable:
        return found
    if found in (_TOO_WIDE, _WIDE_OR_CORRELATED):
        remedy = blur.remedy[0].lower() + blur.remedy[1:]
        return Verdict(f"The image has finer detail than this PSF passes: {remedy}", found.causes)
    if found == _NARROW_OR_CORRELATED:
        return _hint(f"The noise may be correlated, as after resampling: {_RAW}.", NOISE)
    return None if found == _TOO_NARROW else found


def judge_residual(fit: Fit, pixels: int, boundary: str) -> Verdict:
    """Returns the verdict from the residual's whiteness alone, for data with no other fault."""
    if not fit.is_white(pixels, FAR_FROM_WHITE):
        return _WRAPPED if boundary == "periodic" else _UNEXPLAINED
    if fit.departure == DOUBTED:
        return _MODEL_ERRS
    return _GOOD_WITH_GUIDES if explained_by_guides(fit) else GOOD


def judge_data(
    image: np.ndarray, cells: Cells, kernel: np.ndarray, grid: Grid, taken_as_white: bool = True
) -> Verdict | None:
    """Returns what contradicts this PSF with white noise, whatever mu is, or else None.

    The spectrum alone confuses a wrong PSF with correlated noise, so the image's quietest blocks
    are read too. That is skipped if the image was whitened, so that `taken_as_white` is False.
    """
    if has_jpeg_blocks(image):
        return _JPEG
    floor, alternatives = noise_floor(image), _AlternativeModels(cells, kernel, grid)
    too_wide = is_too_wide(alternatives.cells, alternatives.law, kernel, grid)
    blur_gain = alternatives.narrower() if too_wide else alternatives.wider()
    too_narrow = not too_wide and alternatives.law.order > _SMOOTH_ORDER and blur_gain > _CLEAR
    if taken_as_white and not floor.slope < _STEEP_FLOOR:
        noise_gain = alternatives.smoothed()
        plausible = noise_gain > max(_SLIGHT, _RIVAL * blur_gain)
        if plausible and floor.spread < _EVEN_FLOOR:
            return _CORRELATED
        if too_wide:
            return _WIDE_OR_CORRELATED
        if plausible and (too_narrow or noise_gain > min(_STRONG, blur_gain / _RIVAL)):
            return _NARROW_OR_CORRELATED
    if too_wide:
        return _TOO_WIDE
    return _TOO_NARROW if too_narrow else None


class _AlternativeModels:
    """Scores other models of the spectrum by their gain over the stated one."""

    def __init__(self, cells: Cells, kernel: np.ndarray, grid: Grid) -> None:
        self.cells, self._kernel, self._grid = off_axis(cells), kernel, grid
        self._stated = Aliases(cells.omega, kernel, grid)
        self.law = fit_power_law(self.cells, self._stated)
        self._squares = reduce(np.add, np.ix_(*(signed(w) ** 2 for w in cells.omega)))

    def _gain(self, cells: Cells, aliases: Aliases) -> float:
        chance = _CHANCE / cells.count.sum()
        return self.law.deviance - fit_power_law(cells, aliases).deviance - chance

    def narrower(self) -> float:
        return max(
            self._gain(self.cells, scaled_blur(self.cells, self._kernel, self._grid, scale))
            for scale in (0.85, 0.7, 0.5, 0.25)
        )

    def wider(self) -> float:
        """Returns the best gain from a further Gaussian blur, which widens even a delta PSF."""
        gains = []
        for sigma in np.geomspace(0.25, 4, 8):
            aliases = copy.copy(self._stated)
            extra = gaussian_power([sigma] * self._grid.ndim, self.cells.omega, self._grid)
            aliases.gain = aliases.gain * extra
            gains.append(self._gain(self.cells, aliases))
        return max(gains)

    def smoothed(self) -> float:
        """Returns the best gain from a low-pass filter that acted on scene and noise alike."""
        cells, gains = self.cells, []
        soft = [self._squares * width**2 for width in (0.15, 0.25, 0.35, 0.5, 0.7, 1.0)]
        sharp = [(self._squares * width**2) ** 2 for width in (0.2, 0.3, 0.45, 0.6)]
        for exponent in (*soft, *sharp):
            passed = np.exp(-exponent) + 1e-4
            gain = self._gain(replace(cells, second=cells.second / passed), self._stated)
            gains.append(gain - np.average(np.log(passed), weights=cells.count))
        return float(max(gains))
