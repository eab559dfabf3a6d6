"""Removes the background and the noise from a measured PSF, and keeps its out-of-focus haze.

Our own. Haze too faint to see in one pixel is plain in the mean of a ring around the optical axis.
So each plane p becomes m + shrink(p - m), where m is its radial average and the shrinkage keeps
only what exceeds the local noise. A plane ends at the radius where m sinks into the background.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.psf import spots

# More smoothing removes more noise, and more of the faint rings.
_PATCH = 9  # pixels a side, over which the background's unevenness is measured
_SMOOTH = 1.5  # pixels: the Gaussian sigma that separates fine detail from coarse
_CORE = 0.1  # of the peak: brighter pixels are kept as they were measured
_UNEVEN_IN_RING = 0.25  # a ring's mean cancels most of the background's unevenness
_MEDIAN_SQUARE = 0.455  # the median of the square of a standard normal variable


class Background(NamedTuple):
    level: float
    noise: float = 0.0  # standard deviation from pixel to pixel
    unevenness: float = 0.0  # standard deviation of the level from patch to patch


def find_background(image: np.ndarray) -> Background:
    """Estimates the background far from the spot, or as the minimum if the spot fills the frame."""
    lowest = float(image.min())
    centre, widths = spots.core_widths(image - lowest)
    places = [(image, spots.far_from(image.shape, centre, widths))]
    if image.ndim == 3:
        # Haze fills the far planes of a widefield stack, but leaves those in focus dark.
        focus = np.abs(np.arange(len(image)) - centre[0]) <= max(widths[0] / 2, 1)
        far = spots.far_from(image.shape[1:], centre[1:], widths[1:])
        places.append((image[focus], np.broadcast_to(far, image[focus].shape)))
    found = [_background_in(part, far) for part, far in places if far.sum() >= 16]
    return min(found, default=Background(lowest))


def _background_in(image: np.ndarray, far: np.ndarray) -> Background:
    level, noise = spots.level_and_noise(image[far])
    if not noise:  # sparse photon counts are nearly all equal
        noise = float(np.minimum(image[far] - level, 2).std())
    axes = _lateral(image)
    clipped = np.clip(image, level - 4 * noise, level + 4 * noise)
    patches = ndimage.uniform_filter(clipped, _PATCH, axes=axes)[far]
    excess = patches.var() - 2 * noise**2 / _PATCH ** len(axes)
    return Background(level, noise, math.sqrt(max(excess, 0)))


def _lateral(image: np.ndarray) -> tuple[int, ...]:
    return tuple(range(image.ndim))[-2:]


def without_hot_pixels(spot: np.ndarray, noise: float) -> np.ndarray:
    bright = spot > 4 * noise
    neighbours = ndimage.convolve(bright.astype(np.uint8), np.ones((3,) * spot.ndim)) - bright
    alone = bright & (neighbours == 0) & (spot > 6 * noise)
    if not (bright & (neighbours > 0)).any():  # the spot itself is one pixel
        return spot
    return np.where(alone, 0, spot)


def denoised(
    spot: np.ndarray, centre: np.ndarray, background: Background
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the background-free `spot` denoised, and the noise variance that each pixel had."""
    rings = _Rings(spot.shape[-2:], centre[-2:])
    planes = spot.reshape(-1, *spot.shape[-2:])
    profiles = [rings.means(plane) for plane in planes]
    model = np.array([profile[rings.index] for profile in profiles])
    # Optics leave a fine pattern too, in the spot or in its departure from a round one.
    gain = min(_gain(item, model, background.noise) for item in (planes, planes - model))
    core = _CORE * spot.max()
    result, variance = np.empty_like(planes), np.empty_like(planes)
    for i, (plane, profile) in enumerate(zip(planes, profiles, strict=True)):
        light = np.maximum(model[i], ndimage.uniform_filter(plane, 3)).clip(0)
        variance[i] = background.noise**2 + gain * light
        kept = model[i] + _significant(plane - model[i], variance[i], background.unevenness)
        kept += (plane - kept) * np.clip(2 * light / core - 1, 0, 1)
        lit = np.clip((rings.lit(profile, background) - rings.index) / 3, 0, 1)
        result[i] = kept.clip(0) * lit
    return result.reshape(spot.shape), variance.reshape(spot.shape)


class _Rings:
    """Holds each pixel's ring. Rings are half a pixel wide at the axis, and wider farther out."""

    def __init__(self, shape: tuple[int, ...], centre: np.ndarray) -> None:
        squares = ((np.arange(n) - at) ** 2 for n, at in zip(shape, centre, strict=True))
        radius = np.sqrt(reduce(np.add.outer, squares))
        self.index = (20 * np.log1p(radius / 10)).astype(int)
        self.count = np.bincount(self.index.ravel())

    def means(self, plane: np.ndarray) -> np.ndarray:
        return np.bincount(self.index.ravel(), plane.ravel()) / np.maximum(self.count, 1)

    def lit(self, profile: np.ndarray, background: Background) -> int:
        """Returns how many rings hold light, pooling five at a time to bridge the dark fringes."""
        band = np.ones(5)
        count, light = (np.convolve(v, band)[4:] for v in (self.count, self.count * profile))
        uneven = _UNEVEN_IN_RING * background.unevenness * count
        uncertainty = np.hypot(2 * background.noise * np.sqrt(count), uneven)
        clearest = int(np.argmax(light / uncertainty))
        dark = np.flatnonzero(light[clearest:] <= uncertainty[clearest:])
        return clearest + int(dark[0]) if dark.size else len(profile)


def _gain(planes: np.ndarray, light: np.ndarray, noise: float) -> float:
    """Returns the noise variance per unit of light, from fine detail that optics hardly pass."""
    for axis in range(1, planes.ndim):
        planes = ndimage.convolve1d(planes, np.array([1, -4, 6, -4, 1]) / math.sqrt(70), axis)
    lit = light > 3 * noise
    if lit.sum() < 100:
        return 0.0
    return max(float(np.median((planes[lit] ** 2 / _MEDIAN_SQUARE - noise**2) / light[lit])), 0)


def _significant(departure: np.ndarray, variance: np.ndarray, unevenness: float) -> np.ndarray:
    """Returns `departure` with its fine and coarse bands shrunk where they are only noise."""
    coarse = ndimage.gaussian_filter(departure, _SMOOTH)
    coarse_share = (4 * np.pi * _SMOOTH**2) ** (-departure.ndim / 2)
    result = np.zeros_like(departure)
    for part, noise, side in [
        (departure - coarse, variance, 5),
        (coarse, coarse_share * variance + unevenness**2, 11),
    ]:
        power, expected = (ndimage.uniform_filter(v, side) for v in (part**2, noise))
        ratio = expected / np.maximum(power, expected)
        result += part * np.clip(1.5 - 2.5 * ratio, 0, 1)
    return result
