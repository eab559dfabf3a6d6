"""How much wider than a first guess an image's blur is, from the residuals of wider ones.

A narrow blur always fits a little better, because it lets the scene follow the noise. That gain
fades as the blur nears its true width, and beyond it no scene fits. So the misfit rises least
steeply at about that width.
"""

from collections.abc import Callable

import numpy as np

from napari_rwpsr.core.analysis.blur.misfit import Misfit
from napari_rwpsr.core.psf.base import PSF
from napari_rwpsr.core.support.progress import Progress

STEP = 1.25
_MOST_STEPS = 6
# Simulated bodies with a soft texture led one step too far, so one step is no evidence.
_FEWEST_STEPS = 2


def widening(misfit: Misfit, blur: Callable[[float], PSF], progress: Progress) -> float:
    """1, or a factor of over STEP. `blur` gives the guess, widened by a factor."""
    for steps in range(1, _MOST_STEPS + 1):
        blurs = [blur(STEP**power) for power in (steps - 1, steps, steps + 1)]
        if np.diff(misfit.of(blurs, progress, _MOST_STEPS + 2), 2) > 0:
            break
    return STEP ** (steps - 0.5) if steps >= _FEWEST_STEPS else 1.0
