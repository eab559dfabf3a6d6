"""Weighs the explanations of a poor fit, and puts the outcome in one sentence.

Our own. The image's spectrum is fitted as a blurred power law plus white noise, under the stated
PSF and under three alternatives: a narrower PSF, a wider one, and noise that was smoothed.

    gain = D(stated) - D(alternative) - _CHANCE / N

D is the deviance per frequency (see whiteness/power_law), and N the number of frequencies. A scene
that is itself soft or periodic can be taken for a fault.
"""

import copy
import re
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from napari_rwpsr.core.guides.fits import explained_by_guides
from napari_rwpsr.core.noise.correlation import has_jpeg_blocks, noise_floor
from napari_rwpsr.core.priors.base import Fit
from napari_rwpsr.core.priors.fluorescence.selection import DOUBTED
from napari_rwpsr.core.psf.base import PSF, Grid
from napari_rwpsr.core.whiteness import too_wide as trial_blurs
from napari_rwpsr.core.whiteness.power_law import Aliases, fit_power_law
from napari_rwpsr.core.whiteness.selection import FAR_FROM_WHITE
from napari_rwpsr.core.whiteness.spectrum import Cells
from napari_rwpsr.core.whiteness.too_wide import is_too_wide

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
        self.cells, self._kernel, self._grid = trial_blurs.off_axis(cells), kernel, grid
        self._stated = Aliases(cells.omega, kernel, grid)
        self.law = fit_power_law(self.cells, self._stated)
        self._squares = reduce(np.add, np.ix_(*(trial_blurs.signed(w) ** 2 for w in cells.omega)))

    def _gain(self, cells: Cells, aliases: Aliases) -> float:
        chance = _CHANCE / cells.count.sum()
        return self.law.deviance - fit_power_law(cells, aliases).deviance - chance

    def narrower(self) -> float:
        return max(
            self._gain(
                self.cells, trial_blurs.scaled_blur(self.cells, self._kernel, self._grid, scale)
            )
            for scale in (0.85, 0.7, 0.5, 0.25)
        )

    def wider(self) -> float:
        """Returns the best gain from a further Gaussian blur, which widens even a delta PSF."""
        gains = []
        for sigma in np.geomspace(0.25, 4, 8):
            aliases = copy.copy(self._stated)
            extra = trial_blurs.gaussian_power(
                [sigma] * self._grid.ndim, self.cells.omega, self._grid
            )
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
