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
    energies: list[float] = []
    for step in range(_MOST_STEPS + 2):
        residual = misfit.residual(blur(STEP**step), progress.item(step, _MOST_STEPS + 2))
        energies.append(float(np.square(residual).sum()))
        if step >= 2 and np.diff(energies[-3:], 2) > 0:
            break
    steps = len(energies) - 2
    return STEP ** (steps - 0.5) if steps >= _FEWEST_STEPS else 1.0
