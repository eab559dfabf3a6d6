"""Judges a result in one sentence, and compares its residual with what a right model leaves.

Our own. The image's spectrum is fitted as a blurred power law plus white noise, which gives mu_s
and eta_s (see whiteness/power_law). With mu and eta of the linear filter nearest to the prior that
ran,

    expected |r|^2 = constant * (1 + mu_s eta_s) / (1 + mu eta)^2

at each frequency of the residual r. Any measured correlation of the noise is divided out first.

The verdict weighs the stated PSF against a narrower one, a wider one, and noise that was smoothed.
A scene that is itself soft or periodic can be taken for a fault.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import itemgetter
from typing import Any

import numpy as np
from scipy import fft, ndimage

from napari_rwpsr.core.guides.fits import GuidedFit, explained_by_guides
from napari_rwpsr.core.noise.correlation import has_jpeg_blocks, noise_floor
from napari_rwpsr.core.priors.base import Fit
from napari_rwpsr.core.priors.fluorescence.selection import DOUBTED
from napari_rwpsr.core.priors.quadratic import cells_of
from napari_rwpsr.core.psf.base import PSF, Grid
from napari_rwpsr.core.run.fused import FusedFit
from napari_rwpsr.core.run.image import make_problem
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.pixels import with_nan
from napari_rwpsr.core.support.windows import Window, sampled, window_shape
from napari_rwpsr.core.whiteness.guards import faded
from napari_rwpsr.core.whiteness.power_law import FROM_STACK_ENDS, Aliases, PowerLaw, PSFCheck
from napari_rwpsr.core.whiteness.selection import FAR_FROM_WHITE, STRIPES

_FEWEST_PIXELS = 256  # valid ones, below which nothing is judged
_WINDOW_PIXELS = 2**18  # read from a large image
_ATTEMPTS = 6  # windows read in search of one that is not blank
_LONGEST_LAG = 12  # input pixels, of the plotted autocorrelation
_FREQUENCY_BINS = 24
_FILTER_SAMPLES = 2**19  # of the fine spectrum

# Fixed on the tuning scenes of tests/benchmarks/verdicts.py.
_STEEP_FLOOR = 2.0  # the slope of `noise_floor` from which the noise may be correlated
_EVEN_FLOOR = 1.2  # its spread, below which the quiet patches hold noise alone
_SMOOTH_ORDER = 1.85  # of the power law: few scenes are smoother than this by themselves
_SLIGHT, _CLEAR, _STRONG = 0.003, 0.012, 0.035  # falls in the deviance per frequency
_RIVAL = 0.6  # an explanation that gains this share of the best one's is as good

NOISE, SIGNAL, BLUR, FITTED = "correlated noise", "signal left", "wrong blur", "noise fitted"
HAZE = "haze left"
_EMPTY = partial(np.empty, 0)


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """Holds a verdict, and the residual's radially averaged curves, empty if nothing was judged.

    Even an ideal residual is not white, because the fit takes up part of the noise. The expected
    curves are what this mu leaves of a scene like this one, under this PSF, in white noise.
    """

    verdict: str
    causes: tuple[str, ...] = ()  # none for a good fit; two where the data cannot tell them apart
    lag: np.ndarray = field(default_factory=_EMPTY)  # in input pixels
    autocorrelation: np.ndarray = field(default_factory=_EMPTY)
    expected_autocorrelation: np.ndarray = field(default_factory=_EMPTY)
    autocorrelation_band: float = math.nan  # two standard deviations of white noise's
    frequency: np.ndarray = field(default_factory=_EMPTY)  # in cycles per input pixel
    spectrum: np.ndarray = field(default_factory=_EMPTY)  # power, in units of the noise's variance
    expected_spectrum: np.ndarray = field(default_factory=_EMPTY)


def _hint(sentence: str, *causes: str) -> Diagnosis:
    """Returns a verdict on a fit that holds, though the result could be better."""
    return Diagnosis(f"{ACCEPTABLE} {sentence}", causes)


ACCEPTABLE = "The fit is acceptable."
_RAW = "use the raw data, or lower μ if the result looks grainy"
_GOOD = Diagnosis(
    "Good fit: only noise is left unexplained, which does not make every detail real."
)
_GOOD_WITH_GUIDES = Diagnosis(
    "Good fit: the result agrees with the measured band, but its finest detail is inferred from "
    "the guides."
)
NOT_JUDGED = Diagnosis("There are too few varying pixels to judge the fit: try a larger region.")
_SIGNAL_LEFT = Diagnosis(
    "Signal is left in the residual, so the result is too smooth: raise μ, or return to the "
    "automatic one.",
    (SIGNAL,),
)
_NOISE_FITTED = Diagnosis(
    "μ is so high that noise is being sharpened as if it were detail: lower it, or return to "
    "the automatic one.",
    (FITTED,),
)
_HAZE_LEFT = _hint(
    "This method leaves the haze of a widefield stack: the fluorescence method removes it.", HAZE
)
_STRIPED = _hint(
    "The image has stripes or a regular pattern, which stay in the result: remove them first.",
    NOISE,
)
_JPEG = _hint(f"The noise is correlated, in the 8-pixel blocks of JPEG: {_RAW}.", NOISE)
_CORRELATED = _hint(
    f"The noise is correlated, as after resampling, compression or denoising: {_RAW}.", NOISE
)
_TOO_WIDE = Diagnosis(
    "The PSF is too wide, because the image has finer detail than it would let through: "
    "narrow it, and check the pixel size.",
    (BLUR,),
)
_TOO_NARROW = _hint(
    "The PSF is too narrow, unless the scene itself is soft: a wider one may sharpen it more.", BLUR
)
_WIDE_OR_CORRELATED = Diagnosis(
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
_UNEXPLAINED = Diagnosis(
    "The residual is far from white, from signal left in it or from patterned noise, and the data "
    "cannot tell which: look at the residual, and try another method.",
    (SIGNAL, NOISE),
)
_WRAPPED = Diagnosis(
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


def verdict_of(warnings: Sequence[str], diagnosis: Diagnosis | None) -> str:
    """Returns the warnings as one message if there are any, or else the diagnosis's verdict."""
    return " ".join(warnings) or (diagnosis.verdict if diagnosis else "")


def diagnose(
    image: Any, residual: Any, fit: Fit, settings: Settings, channel: int = 0
) -> Diagnosis:
    """Judges one image and its residual, with spatial axes only. A large one is cropped."""
    window = judged_window(image, settings)
    mended = make_problem(with_nan(image[window], settings.nodata), settings, channel)
    residual = with_nan(residual[window]).astype(float)
    # The image and the residual are both whitened, so that the tests can assume white noise.
    corrected = fit.detector.applied(mended)
    residual = fit.detector.corrected_residual(residual, mended)
    image = np.where(mended.observed[mended.model.crop], corrected.values.astype(float), np.nan)
    valid = np.isfinite(image) & np.isfinite(residual)
    pixels = int(valid.sum())
    if pixels < _FEWEST_PIXELS or not (np.ptp(image[valid]) and residual[valid].any()):
        return NOT_JUDGED
    image = np.where(valid, image - image[valid].mean(), np.nan)
    image /= np.nanmax(np.abs(image))
    unit = fit.noise_std if fit.noise_std > 0 else np.abs(residual[valid]).max()
    measured = np.abs(fft.fftn(np.where(valid, residual / unit, 0))) ** 2 / pixels

    kernel, grid = corrected.model.imaging.kernel, settings.grid
    plain = Settings(grid.factor, kernel, axes=tuple(range(image.ndim)))
    posed = make_problem(image.astype(np.float32), plain)
    law = PSFCheck(cells_of(posed), kernel, grid).law
    expected = _expected_power(image.shape, law, fit, kernel, grid)
    expected *= measured.mean() / expected.mean()
    lag, correlation, expected_correlation = _autocorrelations(measured, expected)

    found = _judge_choice(fit, correlation[1])
    # The spectrum of a widefield volume shows its borders more than its PSF.
    # And a PSF that was measured against guides or other frames has passed a sharper test.
    is_measured = isinstance(fit, GuidedFit) and fit.blur_origin == "fitted"
    is_measured |= isinstance(fit, FusedFit)
    if not (found or is_measured or settings.imaging(channel).is_widefield_volume):
        found = _judge_data(image, PSFCheck(cells_of(faded(posed)).off_axis(), kernel, grid), fit)
        found = _in_terms_of(found, settings.blur(channel))
    found = found or judge_residual(fit, pixels, settings.boundary)
    lags = lag, correlation, expected_correlation, 2 / math.sqrt(pixels)
    return Diagnosis(found.verdict, found.causes, *lags, *_radial_spectra(measured, expected))


def _judge_choice(fit: Fit, neighbour_correlation: float) -> Diagnosis | None:
    """Returns what is wrong with the method, or with a mu far from the automatic one, or None."""
    if fit.imaging is not None and not fit.prior.runs_fluorescence:
        return _HAZE_LEFT
    if fit.mu < fit.choices["whiteness"] / 2 and neighbour_correlation > 0.1:
        return _SIGNAL_LEFT
    if fit.fits_noise:
        return _NOISE_FITTED
    return _STRIPED if fit.departure == STRIPES else None


def _judge_data(image: np.ndarray, check: PSFCheck, fit: Fit) -> Diagnosis | None:
    """Returns what contradicts this PSF with white noise, whatever mu is, or else None.

    The spectrum alone confuses a wrong PSF with correlated noise, so the image's quietest patches
    are read too, unless it was whitened.
    """
    if has_jpeg_blocks(image):
        return _JPEG
    excess = check.excess_detail()
    too_wide = excess > FROM_STACK_ENDS * (image.ndim > 2)
    by_psf = excess if too_wide else check.wider()
    too_narrow = not too_wide and check.law.order > _SMOOTH_ORDER and by_psf > _CLEAR
    slope, spread = noise_floor(image)
    if fit.detector.whitening is None and not slope < _STEEP_FLOOR:
        by_noise = check.smoothed()
        plausible = by_noise > max(_SLIGHT, _RIVAL * by_psf)
        if plausible and spread < _EVEN_FLOOR:
            return _CORRELATED
        if too_wide:
            return _WIDE_OR_CORRELATED
        if plausible and (too_narrow or by_noise > min(_STRONG, by_psf / _RIVAL)):
            return _NARROW_OR_CORRELATED
    return _TOO_WIDE if too_wide else _TOO_NARROW if too_narrow else None


def _in_terms_of(found: Diagnosis | None, blur: PSF | np.ndarray | str) -> Diagnosis | None:
    """Rewords a verdict for an instrument's PSF, which can be checked but not made narrower."""
    if found is None or not isinstance(blur, PSF) or blur.adjustable:
        return found
    if found in (_TOO_WIDE, _WIDE_OR_CORRELATED):
        remedy = blur.remedy[0].lower() + blur.remedy[1:]
        return Diagnosis(f"The image has finer detail than this PSF passes: {remedy}", found.causes)
    if found is _NARROW_OR_CORRELATED:
        return _hint(f"The noise may be correlated, as after resampling: {_RAW}.", NOISE)
    return None if found is _TOO_NARROW else found


def judge_residual(fit: Fit, pixels: int, boundary: str) -> Diagnosis:
    """Returns the verdict from the residual's whiteness alone, for data with no other fault."""
    if not fit.is_white(pixels, FAR_FROM_WHITE):
        return _WRAPPED if boundary == "periodic" else _UNEXPLAINED
    if fit.departure == DOUBTED:
        return _MODEL_ERRS
    return _GOOD_WITH_GUIDES if explained_by_guides(fit) else _GOOD


def judged_window(image: Any, settings: Settings) -> Window:
    """Returns a window that is not largely missing or flat, or else the fullest of a few."""
    shares: list[tuple[float, Window]] = []
    for window in sampled(image.shape, window_shape(image.shape, _WINDOW_PIXELS), _ATTEMPTS):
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
    aliases = Aliases.of([2 * np.pi * np.arange(n) / n for n in sides], kernel, grid)
    penalty, mu = fit.prior.linear_filter(fit)
    eta = aliases.fold(aliases.gain / aliases.penalty(penalty))
    power = (1 + law.mu * aliases.eta(law.order)) / (1 + mu * eta) ** 2
    power = np.ones_like(power) if isinstance(fit, FusedFit) else power  # it follows no one frame
    power.flat[0] = 0
    steps = np.diag(np.divide(sides, shape))
    return ndimage.affine_transform(power, steps, 0, shape, order=1, mode="grid-wrap")


def _autocorrelations(*powers: np.ndarray) -> list[np.ndarray]:
    """Returns the lags, and the radially averaged autocorrelation of each power spectrum."""
    shape = powers[0].shape
    radius = np.sqrt(reduce(np.add.outer, (fft.fftfreq(n, 1 / n) ** 2 for n in shape)))
    # Rounding up keeps the nearest neighbours apart from the diagonal ones.
    ring = np.ceil(radius - 1e-6).astype(int)
    lags = (fft.ifftn(power).real / power.mean() for power in powers)
    return _ring_means(ring, min(_LONGEST_LAG, max(shape) // 2) + 1, radius, *lags)


def _radial_spectra(*powers: np.ndarray) -> list[np.ndarray]:
    """Returns the frequencies, and the radial average of each power spectrum."""
    shape = powers[0].shape
    radius = np.sqrt(reduce(np.add.outer, (fft.fftfreq(n) ** 2 for n in shape)))
    count = min(_FREQUENCY_BINS, max(shape) // 4)
    ring = np.where(radius > 0, 2 * count * radius, count).astype(int)
    return _ring_means(ring, count, radius, *powers)


def _ring_means(ring: np.ndarray, count: int, *arrays: np.ndarray) -> list[np.ndarray]:
    inside = ring < count
    return [ndimage.mean(array[inside], ring[inside], np.unique(ring[inside])) for array in arrays]
