"""Finds the few bright objects or frequencies that alone would decide W.

Our own guard. W takes fourth powers, so such objects would set a mu that does not suit the rest.
"""

from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.model.basis import Basis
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


def bright_level(problem: Problem, noise_std: float) -> float | None:
    """Returns the value where bright objects begin, or None unless the rest has structure too."""
    sample = thinned(problem.values, 96).astype(float)
    sample = sample.ravel() if problem.missing is None else sample[~thinned(problem.missing, 96)]
    if sample.size < 256:
        return None
    lower, middle, upper, high = np.quantile(sample, [0.25, 0.5, 0.75, 0.95])
    noise_std = max(noise_std, _FAINTEST * (problem.scaling.high - middle))
    step = max(high - middle, upper - lower)
    if (
        problem.scaling.high < middle + _FAR_BRIGHTER * step
        or upper - lower <= _STRUCTURED * noise_std
    ):
        return None
    return float(middle + _BRIGHT * step)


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
    scaling = Scaling.of(painted[kept])
    return None if scaling.constant else replace(problem, values=painted, scaling=scaling)


# Suppresses stripes and hum: a few frequencies so strong that they alone would decide W.
#
# Our own guard. Stripes along rows or columns lie on a frequency axis, and hum (a periodic pattern)
# in isolated peaks. Only the spectrum that chooses mu is changed, never the image.

# Lower limits find fainter patterns, and take more regular scenes for them.
_STRIPED = 4  # the power on a frequency axis over that beside it, which signals stripes
_HUM, _USUAL = 60, 12  # a peak's power over the mean: what signals hum, and what it is cut to


def without_patterns(spectrum: Spectrum) -> Spectrum | None:
    """Returns the spectrum with stripes and hum cut down, or None if there are none."""
    basis = spectrum.basis
    if basis.ndim < 2 or min(basis.shape[-2:]) < 16:
        return None
    power, fine = spectrum.power(), _finer_than(0.25, basis)
    kept = power
    for axis in (-2, -1):
        (on, *beside), finer = np.moveaxis(power, axis, 0)[:3], fine.take(0, axis)
        level = np.mean([line[finer] for line in beside], dtype=float)
        # Stripes matter only if they add much to W's sum of fourth powers.
        weighty = np.sum(on[finer].astype(float) ** 2) > 0.1 * basis.size * level**2
        if weighty and on[finer].mean() > _STRIPED * level:
            # Low frequencies that are far stronger than the stripes belong to the scene.
            kept = _axis_replaced(kept, finer | (on < 20 * np.quantile(on[finer], 0.98)), axis)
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


def _finer_than(share: float, basis: Basis) -> np.ndarray:
    """Returns a mask of the frequencies beyond this share of Nyquist along some axis."""
    turns = 2 if basis.periodic else 1
    index = (np.minimum(np.arange(n), 2 * n // turns - np.arange(n)) / n for n in basis.shape)
    return reduce(np.logical_or.outer, (item > share / turns for item in index))


def _axis_replaced(power: np.ndarray, where: np.ndarray, axis: int) -> np.ndarray:
    """Returns a copy in which index 0 along `axis` takes the power of index 1, within `where`."""
    power = power.copy()
    lines = np.moveaxis(power, axis, 0)
    lines[0][where] = lines[1][where]
    return power
