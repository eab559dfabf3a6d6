"""Our own heuristics for the kind of scene, which decides how far a fitted PSF width is trusted."""

import math

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.model.gaps import fill_gaps

_FINEST = np.array([1.0, -4, 6, -4, 1])  # the fourth difference, which passes little but noise
# Laxer limits take more photographs for fluorescence, whose PSF is estimated less cautiously.
_DARK = 0.4  # the median's greatest place in the range
_NOISIER = 1.4  # how many times the dark parts' variance the bright parts must have
_BRIGHT_SKEW = 0.3  # of the detail: noise, and texture as dark as it is bright, give about 0

# Fixed on simulated planes, by the score of the fluorescence prior.
_BY_SOLIDITY = (0.55, 0.75), (0.98, 0.78)  # from solidity to the factor on the width
_HAZE, _IN_HAZE = (0.15, 0.3), 1.1  # the range of haze over which that factor moves to 1.1
_PLANES_SEEN = 4


def looks_like_fluorescence(planes: list[np.ndarray]) -> bool:
    """Returns whether the planes are mostly dark, with noise that grows with brightness."""
    levels, details = [], []
    for plane in planes:
        detail = plane.astype(float)
        for axis in range(plane.ndim):
            detail = ndimage.convolve1d(detail, _FINEST, axis)
        level = ndimage.gaussian_filter(plane.astype(float), 1.0, radius=2)
        known = np.isfinite(detail) & (detail != 0)  # clipped areas have no noise
        levels.append(level[known])
        details.append(np.abs(detail[known]))
    level, detail = np.concatenate(levels), np.concatenate(details)
    if level.size < 256:
        return False
    low, dark, middle, bright, high = np.percentile(level, [1, 30, 50, 97, 99.5])
    noisier = (np.median(detail[level >= bright]) / np.median(detail[level <= dark])) ** 2
    return bool(middle - low < _DARK * (high - low) and noisier > _NOISIER)


def has_bright_detail(planes: list[np.ndarray]) -> bool:
    """Returns whether small objects are brighter than their ground, as in no absorbing specimen."""
    detail = np.concatenate(
        [
            (ndimage.gaussian_filter(plane, 1) - ndimage.gaussian_filter(plane, 3)).ravel()
            for plane in map(np.float64, planes)
        ]
    )
    detail = detail[np.isfinite(detail)]
    detail /= np.abs(detail).max(initial=0) or 1.0
    return bool(
        np.sum(detail**3) > _BRIGHT_SKEW * np.sum(detail**2) ** 1.5 / math.sqrt(len(detail) or 1)
    )


def width_trusted(planes: list[np.ndarray], width: float) -> float:
    """Returns the factor by which to correct a fitted FWHM, given in pixels, for fluorescence.

    Solid bodies have a soft texture, which the fit counts as blur, and too wide a PSF cannot
    explain their edges against black. Haze is the reverse: blur that the fit counts as scene.
    """
    spread = planes[:: math.ceil(len(planes) / _PLANES_SEEN)]
    solid, haze = np.median([_solidity_and_haze(plane, width) for plane in spread], axis=0)
    on_black = np.interp(solid, *_BY_SOLIDITY)
    return float(np.interp(haze, _HAZE, (on_black, _IN_HAZE)))


def _solidity_and_haze(plane: np.ndarray, width: float) -> tuple[float, float]:
    """Returns the solidity and the haze, both from 0 to 1.

    Solidity is the share of light in objects over four widths across. Haze is the local minimum
    over the value, at the steepest edges.
    """
    valid = np.isfinite(plane)
    if not valid.any():
        return 0.0, 0.0
    light = ndimage.gaussian_filter(fill_gaps(plane.astype(float), valid), width / 2)
    black, white = np.percentile(light, [1, 99])
    if white <= black:
        return 0.0, 0.0
    light = np.maximum((light - black) / (white - black), 1e-6)
    side = int(4 * width) | 1
    foot = ndimage.minimum_filter(light, side)
    bodies, bright = ndimage.maximum_filter(foot, side), light > 0.3
    slope = ndimage.gaussian_gradient_magnitude(light, 0.5)
    edges = slope >= np.percentile(slope, 95)
    return bodies[bright].sum() / light[bright].sum(), float(np.median((foot / light)[edges]))
