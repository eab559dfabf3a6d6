"""Finds a few objects so bright that they alone would decide W, and removes them.

Our own guard. W takes fourth powers, so such objects would set a mu that does not suit the rest.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.model.gaps import fill_gaps
from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.support.pixels import thinned
from napari_rwpsr.core.support.scaling import Scaling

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
