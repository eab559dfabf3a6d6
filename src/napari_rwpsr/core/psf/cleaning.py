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
    centre, widths = core_widths(image - lowest)
    places = [(image, far_from(image.shape, centre, widths))]
    if image.ndim == 3:
        # Haze fills the far planes of a widefield stack, but leaves those in focus dark.
        focus = np.abs(np.arange(len(image)) - centre[0]) <= max(widths[0] / 2, 1)
        far = far_from(image.shape[1:], centre[1:], widths[1:])
        places.append((image[focus], np.broadcast_to(far, image[focus].shape)))
    found = [_background_in(part, far) for part, far in places if far.sum() >= 16]
    return min(found, default=Background(lowest))


def _background_in(image: np.ndarray, far: np.ndarray) -> Background:
    level, noise = level_and_noise(image[far])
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


# Measurements on the image of a point: its width, centre, background and noise.

# The range of the radius of the centroid's window, in units of `widths`. A wider one gathers noise.
_NARROWEST, _WIDEST = 1.8, 3.0


def brightest(image: np.ndarray) -> tuple[int, ...]:
    """Returns the index of the peak, after a smoothing that keeps a hot pixel from winning."""
    smooth = ndimage.gaussian_filter(image, 1.0, mode="constant", cval=float(image.min()))
    return tuple(int(i) for i in np.unravel_index(np.argmax(smooth), image.shape))


def half_widths(image: np.ndarray, peak: tuple[int, ...]) -> np.ndarray:
    """Returns the full width at half of `image[peak]` (FWHM) along each axis, in pixels."""
    widths = np.zeros(image.ndim)
    for axis, at in enumerate(peak):
        line = np.moveaxis(image, axis, -1)[peak[:axis] + peak[axis + 1 :]] / image[peak]
        for side in (np.r_[line[at:], 0], np.r_[line[at::-1], 0]):
            below = int(np.argmax(side < 0.5))
            widths[axis] += below - (0.5 - side[below]) / (side[below - 1] - side[below])
    return widths


def core_widths(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the centre and sides, in pixels, of the box around the spot above half its height."""
    bright = image >= image[brightest(image)] / 2
    regions = ndimage.label(bright, np.ones((3,) * image.ndim))[0]
    light = ndimage.sum_labels(image, regions, np.arange(1, regions.max() + 1))
    where = np.argwhere(np.isin(regions, 1 + np.flatnonzero(light >= light.max() / 2)))
    return (where.max(0) + where.min(0)) / 2, np.ptp(where, axis=0) + 1.0


def centroid(image: np.ndarray, start: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Returns the centroid in a soft moving window, so that distant noise and haze are ignored."""
    centre = np.array(start, float)
    room = np.minimum(centre, np.array(image.shape) - 1 - centre)
    # Haze that the frame cuts off on one side must not count on the other.
    reach = np.clip(0.8 * room, _NARROWEST * widths, _WIDEST * widths)
    for _ in range(100):
        offsets = [np.arange(n) - at for n, at in zip(image.shape, centre, strict=True)]
        windows = [np.exp(-((item / far) ** 8)) for item, far in zip(offsets, reach, strict=True)]
        total, step = _weighted_sum(image, windows), np.zeros(image.ndim)
        if not total > 0:
            break
        for axis, item in enumerate(offsets):
            moment = [*windows[:axis], windows[axis] * item, *windows[axis + 1 :]]
            step[axis] = _weighted_sum(image, moment) / total
        centre += step
        if np.abs(step).max() < 1e-7:
            break
    return centre


def _weighted_sum(image: np.ndarray, weights: list[np.ndarray]) -> float:
    return float(reduce(np.dot, reversed(weights), image))


def level_and_noise(values: np.ndarray) -> tuple[float, float]:
    """Returns the mean and standard deviation without outliers. A median would snap to integers."""
    low, middle, high = np.percentile(values, [10, 50, 90])
    kept = values[np.abs(values - middle) <= 1.5 * (high - low)]
    return float(kept.mean()), float(kept.std())


def is_only_noise(image: np.ndarray) -> bool:
    """Returns whether nothing stands out from the noise, or False for a frame too small to tell."""
    if image.size < 256:
        return False
    scatter = np.median(np.abs(np.diff(image.ravel())))  # 0.95 deviations of white noise
    return bool(image.max() - np.median(image) <= 6 * scatter)


def far_from(shape: tuple[int, ...], centre: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Returns a mask of the quarter of the frame farthest from the spot, beyond 1.5 `widths`."""
    squares = (
        ((np.arange(n) - at) / width) ** 2
        for n, at, width in zip(shape, centre, widths, strict=True)
    )
    distance = reduce(np.add.outer, squares)
    return distance >= max(float(np.quantile(distance, 0.75)), 1.5**2)
