"""Finds the few bright objects or frequencies that alone would decide W, and fades out borders.

Our own guard. W takes fourth powers, so such objects would set a mu that does not suit the rest.
Stripes along rows or columns lie on a frequency axis, and hum (a periodic pattern) in isolated
peaks. Only the data that choose mu are changed, never the image.
"""

from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.model.problem import Problem, fill_gaps
from napari_rwpsr.core.support.pixels import Scaling, enlarge_blocks, thinned
from napari_rwpsr.core.whiteness.spectrum import Spectrum

# Lower limits leave more of the scene out of W. The first two are heights above the median, in
# units of its distance to the 95th percentile: what the peak must reach, and where a bright object
# begins.
_FAR_BRIGHTER, _BRIGHT = 8, 3
_FAINTEST = 2e-4  # of the peak: anything fainter is only the tails of the bright objects
_MOST_AREA = 0.25  # the share of the image that bright objects may cover
_STRUCTURED = 2  # interquartile range over noise, below which the rest is empty background
# Lower limits find fainter patterns, and take more regular scenes for them.
_STRIPED = 4  # the power on a frequency axis over that beside it, which signals stripes
_HUM, _USUAL = 60, 12  # a peak's power over the mean: what signals hum, and what it is cut to
_FADED = 0.25  # of each end of a plane: less leaks at its borders, and more leaves fewer pixels


def bright_level(problem: Problem, noise_std: float) -> float | None:
    """Returns the value where bright objects begin, or None unless the rest has structure too."""
    sample = thinned(problem.values, 96).astype(float)
    sample = sample.ravel() if problem.missing is None else sample[~thinned(problem.missing, 96)]
    if sample.size < 256:
        return None
    lower, middle, upper, high = np.quantile(sample, [0.25, 0.5, 0.75, 0.95])
    noise_std = max(noise_std, _FAINTEST * (problem.scaling.high - middle))
    step = max(high - middle, upper - lower)
    stands_out = problem.scaling.high >= middle + _FAR_BRIGHTER * step
    has_structure = upper - lower > _STRUCTURED * noise_std
    return float(middle + _BRIGHT * step) if stands_out and has_structure else None


def bright_objects(problem: Problem, level: float) -> np.ndarray:
    """Returns a mask of the pixels above `level`, dilated by the PSF's width."""
    bright = problem.values > level
    if problem.missing is not None:
        bright &= ~problem.missing
    sides = [2 * round(width) + 1 for width in problem.model.imaging.blur_width]
    return ndimage.maximum_filter(bright, sides)


def painted_over(problem: Problem, level: float) -> Problem | None:
    """Returns the problem with the bright objects inpainted, or None if little else is left."""
    bright = bright_objects(problem, level)
    kept = ~bright if problem.missing is None else ~(bright | problem.missing)
    if bright.mean() > _MOST_AREA or not kept.any():
        return None
    painted = fill_gaps(problem.values.astype(problem.dtype), kept)
    scaling = Scaling.of(painted, ~kept)
    return None if scaling.constant else replace(problem, values=painted, scaling=scaling)


def faded(problem: Problem) -> Problem:
    """Returns the problem for a `PSFCheck`, with each plane faded out under a Tukey window.

    A bright line that a border cuts would pass for detail that is too fine. A stack is too thin to
    fade along z.
    """
    inwards = (0.5 - np.abs((np.arange(n) + 0.5) / n - 0.5) for n in problem.values.shape[-2:])
    fades = (np.sin(np.pi / 2 * np.minimum(item / _FADED, 1)) ** 2 for item in inwards)
    middle, window = problem.scaling.offset, reduce(np.multiply.outer, fades)
    problem = replace(problem, values=middle + (problem.with_nan() - middle) * window)
    if (imaging := problem.model.imaging).extended and problem.values.ndim < 3:
        return problem.under(replace(imaging, periodic=True))  # a mirror would flip a lopsided PSF
    return problem


def without_patterns(spectrum: Spectrum) -> Spectrum | None:
    """Returns the spectrum with stripes and hum cut down, or None if there are none."""
    basis = spectrum.basis
    if basis.ndim < 2 or min(basis.shape[-2:]) < 16:
        return None
    # The fine frequencies are those beyond a quarter of Nyquist's along some axis.
    turns = 2 if basis.periodic else 1
    index = (np.minimum(np.arange(n), 2 * n // turns - np.arange(n)) / n for n in basis.shape)
    fine = reduce(np.logical_or.outer, (item > 0.25 / turns for item in index))
    kept = power = spectrum.power()
    for axis in (-2, -1):
        (on, *beside), finer = np.moveaxis(power, axis, 0)[:3], fine.take(0, axis)
        level = np.mean([line[finer] for line in beside], dtype=float)
        # Stripes matter only if they add much to W's sum of fourth powers.
        weighty = np.sum(on[finer].astype(float) ** 2) > 0.1 * basis.size * level**2
        if weighty and on[finer].mean() > _STRIPED * level:
            # Low frequencies that are far stronger than the stripes belong to the scene.
            striped, kept = finer | (on < 20 * np.quantile(on[finer], 0.98)), kept.copy()
            lines = np.moveaxis(kept, axis, 0)
            lines[0][striped] = lines[1][striped]
    finest = kept[fine]
    if finest.max() > _HUM * finest.mean():
        kept = np.where(fine, np.minimum(kept, _USUAL * _level_around(kept)), kept)
    return None if kept is power else spectrum.scaled(kept / np.maximum(power, 1e-30))


def _level_around(power: np.ndarray) -> np.ndarray:
    """Returns the local mean power, from the geometric mean, which a peak hardly moves."""
    step = 3 if min(power.shape[-2:]) >= 512 else 1
    logs = np.log(power[..., ::step, ::step] + 1e-30)
    level = 3.56 * np.exp(ndimage.uniform_filter(logs, 15))  # the two means' ratio for chi^2(1)
    steps = (1,) * (power.ndim - 2) + (step, step)
    return enlarge_blocks(level, steps)[..., : power.shape[-2], : power.shape[-1]]
