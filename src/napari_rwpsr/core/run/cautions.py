"""Warnings that come from looking at the pixels, before and after a solve.

Whether the PSF is too wide is for `PSFCheck` alone to say, from the data. Here we only measure the
harm to a result, in two ways of our own. An undershoot below the data's minimum is ringing,
whatever its cause. Gradients steeper than the data's are what deconvolution is for, so they count
only under a PSF that is too wide or a mu that fits noise. They show what a floor, or a method that
cannot undershoot, would hide.
"""

import math

import numpy as np

from napari_rwpsr.core.flaws import find_filled
from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.priors.base import Fit
from napari_rwpsr.core.psf import convolution
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.pixels import in_blocks, thinned
from napari_rwpsr.core.support.windows import busiest, finer, window_shape
from napari_rwpsr.core.whiteness.power_law import GROSSLY, PLAINLY

# The ringing at which mu is chosen again, and at which a warning is given. Sound results of sparse
# images reach 0.2. Lower limits here and below warn of more faults, and of more sound results.
SEVERE_RINGING, _RINGING, _RINGING_IF_TOO_WIDE = 0.5, 0.35, 0.22
_STEEPER = 1.35, 2.0  # the result's gradients over the data's that mean ringing, and severe ringing
_FAR_TOO_HIGH = 20  # times the automatic mu, for a prior that cannot undershoot
_WIDESPREAD = 0.005  # the share of the pixels that must undershoot
_MEAN_SHIFT = 0.01  # the relative change of the mean that a floor may cause without a warning
_SPOTTED = "μ is so high that noise becomes spots. Lower it, or return to the automatic one."
_THINNED = (
    "The PSF is too wide for this image, or it was sharpened before, so objects may come out too "
    "thin."
)


def about_input(problem: Problem, settings: Settings) -> list[str]:
    found, sample = [], thinned(problem.values, 96)
    sample = sample if problem.missing is None else sample[~thinned(problem.missing, 96)]
    if not settings.mend_flaws and (filled := find_filled(problem)) is not None:
        value = float(problem.values[filled][0])
        found.append(
            f"An area is exactly {value:g}. If that means no data, set nodata to {value:g}; "
            "otherwise its edge will ring."
        )
    if settings.floor is not None and (sample < settings.floor).sum() > 0.75 * sample.size:
        found.append(
            f"Most of the image lies below the floor of {settings.floor:g}, which flattens it. "
            "Lower the floor, in the image's own units, or leave it out."
        )
    return found


def about_blur(kernel: np.ndarray, shape: tuple[int, ...], factors: tuple[int, ...]) -> list[str]:
    for profile, n, factor in zip(convolution.marginals(kernel), shape, factors, strict=True):
        if (profile > profile.max() / 2).sum() <= max(n / 2, 4) * factor:
            return []
    return ["The PSF is over half as wide as the image. Check its width and its unit."]


def ringing(image: np.ndarray, problem: Problem, fit: Fit) -> float:
    """Returns how badly the result `image` rings, on the scale of `_undershoot`."""
    if problem.scaling.constant:
        return 0.0
    found = _undershoot(image, problem, fit) if fit.prior.undershoots else 0.0
    if fit.excess_detail < PLAINLY and not fit.fits_noise:
        return found
    limits = _RINGING_IF_TOO_WIDE, SEVERE_RINGING
    return max(found, float(np.interp(_steepening(image, problem), _STEEPER, limits, left=0)))


def _undershoot(image: np.ndarray, problem: Problem, fit: Fit) -> float:
    """Returns the undershoot of `image` below the data's minimum, as a share of their range.

    Overshoot is ignored, because deconvolution may rightly raise a peak by any amount.
    """
    # The stride over the rows is odd, so that it meets every sub-pixel phase.
    scaling, sample = problem.scaling, image[:: min(image.size // 2**20, 8) * 2 + 1]
    lowest = float(np.fmin.reduce(sample, None))
    # Where haze is removed, the background may fall to zero.
    darkens = fit.prior.darkens or problem.model.imaging.is_widefield_volume
    ground = min(scaling.low, 0) if darkens else scaling.low
    depth, span = max(ground / 2 - lowest / 2, 0), scaling.high / 2 - scaling.low / 2
    if depth > 0.1 * span:  # beside peaks that have risen far, more undershoot does no harm
        span = max(span, (float(np.fmax.reduce(sample, None)) / 2 - ground / 2) / 2)
    if depth > 0.1 * span and not fit.excess_detail:
        # A small dark object is rightly much darker than the data. Ringing is widespread.
        widespread = float(np.nanquantile(thinned(image, 256), _WIDESPREAD))
        depth = min(depth, max(ground - widespread, 0))  # counted double
    return depth / span


def _steepening(image: np.ndarray, problem: Problem) -> float:
    """Returns the result's rms gradient over the data's, which shows ringing within their range."""
    factors, shape = problem.model.imaging.factors, problem.values.shape
    window = busiest(problem.values, problem.missing, window_shape(shape, 2**16))
    blocks, within = in_blocks(image[finer(window, factors)] / problem.scaling.scale, factors)
    result = blocks.mean(within, dtype=float)
    data = np.where(np.isnan(result), np.nan, problem.values[window] / problem.scaling.scale)

    def energy(values: np.ndarray) -> float:
        lines = (np.moveaxis(values, axis, 0) for axis in range(values.ndim)[-2:])
        return sum(float(np.nansum((line[2:] - line[:-2]) ** 2)) for line in lines)

    return math.sqrt(energy(result) / (energy(data) or math.inf))


def about_ringing(ringing: float, fit: Fit, settings: Settings) -> list[str]:
    """Returns at most one warning of ringing or over-sharpening, with its likeliest cause."""
    rings = ringing >= (_RINGING_IF_TOO_WIDE if fit.excess_detail else _RINGING)
    if not fit.prior.undershoots:
        if fit.mu > _FAR_TOO_HIGH * fit.choices["whiteness"] or (rings and fit.fits_noise):
            return [_SPOTTED]
        is_thinned = fit.excess_detail > (0 if rings else GROSSLY)
        return [f"{_THINNED} {settings.blur_remedy}"] if is_thinned else []
    if not rings:
        return []
    sign = "The result falls far below the image's lowest value, which is a sign of ringing."
    if fit.excess_detail or fit.fits_noise:
        sign = "The result shows ringing."
    if fit.mu > 3 * fit.choices["whiteness"]:
        return [f"{sign} Lower μ, or return to the automatic one."]
    if fit.imaging is not None:
        return [f"{sign} For a widefield stack, use the fluorescence method."]
    if fit.excess_detail:
        sign = "The result rings, because the PSF is too wide for this image."
    return [f"{sign} {settings.blur_remedy}"]


def about_mean(residual: np.ndarray, problem: Problem) -> list[str]:
    """Returns a warning if the floor has moved the mean, as the residual's mean shows."""
    scaling, seen = problem.scaling, np.isfinite(residual)
    data = problem.values[seen].astype(float) / scaling.scale
    size = max(abs(float(data.mean())), float(data.std()))
    if abs(float(np.mean(residual[seen] / scaling.scale))) > _MEAN_SHIFT * size:
        return [
            "The floor raised the mean by more than 1 %, so do not compare intensities with the "
            "input's. Lower the floor, or check the PSF: a wrong one rings against the floor."
        ]
    return []
