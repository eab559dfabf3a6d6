"""Finds how much wider than a first guess the PSF is, from the misfits of ever wider ones.

Our own. A narrow PSF always fits a little better, because it lets the solution follow the noise.
That gain fades as the PSF nears its true width, and beyond it no non-negative scene fits. So a
guess that is too narrow shows as a misfit that first levels off, and then climbs steeply (the
"wall").
"""

from collections.abc import Callable

import numpy as np

from napari_rwpsr.core.analysis.blur.misfit import Misfit
from napari_rwpsr.core.psf.base import PSF
from napari_rwpsr.core.support.progress import Progress

STEP = 1.25  # the ratio of each trial's width to the last
# Set on 24 real micrographs and 8 simulated ones. The slope must fall to this share of an earlier
# value within the fewest steps, and then rise to this many times its least.
_LEVELS_OFF, _WALL = 0.85, 1.8
_FEWEST_STEPS, _MOST_STEPS = 3, 7


def widening(misfit: Misfit, blur: Callable[[float], PSF], progress: Progress) -> float:
    """Returns the factor a step short of the wall, or 1. `blur` widens the guess by a factor."""
    for steps in range(_FEWEST_STEPS, _MOST_STEPS + 1):
        blurs = [blur(STEP**power) for power in range(steps + 1)]
        slopes = np.diff(misfit.of(blurs, progress, _MOST_STEPS + 1))
        if slopes.min() <= 0 or (slopes > _LEVELS_OFF * np.maximum.accumulate(slopes)).all():
            break
        if slopes[-1] > _WALL * slopes.min():
            return STEP ** (steps - 2) if steps > _FEWEST_STEPS else 1.0
    return 1.0
