"""Our own tests of whether the stated PSF is too wide, or spreads as the stack does not.

A non-negative result hides both: where a linear filter would ring, it draws thin lines and points.
"""

import math

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.model.quadratic import Quadratic
from napari_rwpsr.core.model.regularisers import Smoothness
from napari_rwpsr.core.noise.camera import Camera
from napari_rwpsr.core.psf.gaussian import FWHM_PER_SIGMA
from napari_rwpsr.core.whiteness.power_law import Aliases, PowerLaw, fit_power_law
from napari_rwpsr.core.whiteness.spectrum import Spectrum
from napari_rwpsr.core.whiteness.too_wide import FROM_STACK_ENDS, excess_detail

# The smoothing that brings structure out of the noise, in pixels along z, y and x.
_SIGMA, _PIXELS_POOLED = (0, 2, 2), 25
# The share of the structure's variance that the fit may leave. Real widefield stacks left 0.004 at
# most, and confocal ones 0.1.
_UNEXPLAINED = 0.03
# A deconvolved stack leaves less, but its residual's rms is over _CLEAN times its noise.
_UNEXPLAINED_IF_CLEAN, _CLEAN = 0.005, 6.0
# The excess detail of a PSF that is about a sixth too wide. The network has met lesser errors.
_TOO_WIDE = {2: 0.05, 3: FROM_STACK_ENDS}
# At this many axial FWHM, a widefield spot keeps little of its detail, and a still focus all.
_OUT_OF_FOCUS, _SHARED = 3.0, 0.9


def read_blur(problem: Problem) -> tuple[PowerLaw, float]:
    """Returns the scene's power law under the stated PSF, and `excess_detail`, or 0 if slight."""
    imaging = problem.model.imaging
    cells = Spectrum.of(problem, Quadratic(problem, Smoothness(1)).first_misfit()).cells()
    law = fit_power_law(cells, Aliases(cells.omega, imaging.kernel, imaging.grid))
    if imaging.is_widefield_volume:  # its spectrum shows its borders more than its blur
        return law, 0.0
    # Where the PSF changes with depth, only detail beyond its sharpest is too fine.
    sharpest = max([imaging.kernel, *(layer.kernel for layer in imaging.layers)], key=np.max)
    own = law
    if imaging.layers:
        own = fit_power_law(cells, Aliases(cells.omega, sharpest, imaging.grid))
    excess = excess_detail(cells, own, sharpest, imaging.grid)
    return law, excess if excess > _TOO_WIDE[sharpest.ndim] else 0.0


def lacks_haze(problem: Problem, camera: Camera, predicted: np.ndarray) -> bool:
    """Whether the best scene under a widefield blur leaves much of the stack unexplained."""
    photons, observed = camera.photons(problem)
    residual = (predicted - photons) * (True if observed is None else observed)
    left, whole = (ndimage.gaussian_filter(x, _SIGMA) for x in (residual, predicted - residual))
    left -= left.mean(0)  # the camera's own pattern
    chance = 4 * left.var() * np.sqrt(_PIXELS_POOLED / left.size)
    clean = np.mean(residual**2 / (np.maximum(predicted, 0) + camera.dark_variance)) > _CLEAN**2
    allowed = _UNEXPLAINED_IF_CLEAN if clean else _UNEXPLAINED
    return bool(_axial_covariance(left) - chance > allowed * max(_axial_covariance(whole), 0))


def has_one_focus(problem: Problem, camera: Camera) -> bool:
    """Whether planes far apart in a stack share their fine detail, as if the focus never moved."""
    width, values = problem.model.imaging.blur_width, problem.values
    lag = math.ceil(_OUT_OF_FOCUS * width[0])
    if values.ndim < 3 or len(values) <= lag:
        return False
    image, exposure = camera.photons(problem)
    sigma = np.maximum(np.divide(width[1:], FWHM_PER_SIGMA), 0.7)
    fine, coarse = (ndimage.gaussian_filter(image, k * sigma, axes=(1, 2)) for k in (1, 2))
    detail = (fine - coarse).astype(float) * (1 if exposure is None else exposure)
    own, near, far = (np.mean(detail[k:] * detail[: len(detail) - k]) for k in (0, 1, lag))
    return bool(near > own / 2 and far > _SHARED * near)


def _axial_covariance(stack: np.ndarray) -> float:
    """Returns the covariance of neighbouring planes, which white noise does not add to."""
    centred = stack - stack.mean()
    return float(np.sum(centred[1:] * centred[:-1], dtype=float)) / centred.size
