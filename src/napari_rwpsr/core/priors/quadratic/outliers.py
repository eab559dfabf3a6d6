"""Our own tests of whether a few bright objects or frequencies have set the minimum of W."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.model.quadratic import Quadratic
from napari_rwpsr.core.priors.base import Fit, Options
from napari_rwpsr.core.support.pixels import enlarge_blocks, pad_end
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.whiteness.bright_objects import bright_objects
from napari_rwpsr.core.whiteness.spectral_fit import SpectralFit

_FAR_APART = 3  # the ratio of mu with and without the outliers, above which they are left out
_TOO_MUCH_LEFT = 1.1  # a residual's rms over the noise
BRIGHT = "A few very bright objects would have set μ for the whole image, so it suits the rest."


@dataclass(frozen=True)
class BrightObjectFit:
    """The level above which objects were left out of W, and the Fit that they would have set."""

    level: float
    fit: Fit

    def blend_into(self, fine: np.ndarray, problem: Problem, progress: Progress) -> None:
        """Fades `fine`, in place, into the result of their own Fit around the bright objects."""
        inside = pad_end(bright_objects(problem, self.level), problem.model.basis.shape)
        share = enlarge_blocks(inside.astype(fine.dtype), problem.model.basis.factor)
        share = ndimage.gaussian_filter(share, 0.7 * np.array(problem.model.basis.factor))
        fine += share * (
            Quadratic(problem, self.fit.prior.linear_filter(self.fit).penalty).solve(
                self.fit.mu, progress
            )
            - fine
        )


def is_suspect(fit: Fit, spectral: SpectralFit, pixels: int) -> bool:
    """Whether outliers may have set the whitest mu. The test spares a slow search for them."""
    if fit.departure:
        return True
    whitest = fit.with_mu(fit.choices["whiteness"])
    if whitest.is_white(pixels):
        return False
    too_high = (
        whitest.mu > spectral.bounds(fit.prior.linear_filter(fit).penalty, Options.most_gain).safe
    )
    return too_high or whitest.residual_std > _TOO_MUCH_LEFT * spectral.least_noise


def far_apart(plain: Fit, other: Fit) -> bool:
    """Whether the whitest mu of two Fits differ by more than a factor of `_FAR_APART`."""
    one, two = (fit.whitest or fit.choices["whiteness"] for fit in (plain, other))
    return max(one / two, two / one) > _FAR_APART
