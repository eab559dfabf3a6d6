"""Measures the image of a point, and removes its background and noise but not its haze.

Our own. Haze too faint to see in one pixel is plain in the mean of a ring around the optical axis.
So each plane p becomes m + shrink(p - m), where m is its radial average and the shrinkage keeps
only what exceeds the local noise. A plane ends at the radius where m sinks into the background.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

# More smoothing removes more noise, and more of the faint rings.
_PATCH = 9  # pixels a side, over which the background's unevenness is measured
_SMOOTH = 1.5  # pixels: the Gaussian sigma that separates fine detail from coarse
_CORE = 0.1  # of the peak: brighter pixels are kept as they were measured
_UNEVEN_IN_RING = 0.25  # a ring's mean cancels most of the background's unevenness
_MEDIAN_SQUARE = 0.455  # the median of the square of a standard normal variable
# The range of the radius of the centroid's window, in units of `widths`. A wider one gathers noise.
_NARROWEST, _WIDEST = 1.8, 3.0


class Background(NamedTuple):
    level: float
    noise: float = 0.0  # standard deviation from pixel to pixel
    unevenness: float = 0.0  # standard deviation of the level from patch to patch


def find_background(image: np.ndarray) -> Background:
    """Estimates the background far from the spot, or as the minimum if the spot fills the frame."""
    lowest = float(image.min())
    centre, widths = _core(image - lowest)
    places = [(image, _distances(image.shape, centre, widths))]
    if image.ndim == 3:
        # Haze fills the far planes of a widefield stack, but leaves those in focus dark.
        focus = np.abs(np.arange(len(image)) - centre[0]) <= max(widths[0] / 2, 1)
        places.append((image[focus], _distances(image.shape[1:], centre[1:], widths[1:])))
    found, axes = [], tuple(range(image.ndim))[-2:]
    for part, distance in places:
        far = np.broadcast_to(distance >= max(np.quantile(distance, 0.75), 1.5), part.shape)
        if far.sum() < 16:
            continue
        level, noise = level_and_noise(part[far])
        if not noise:  # sparse photon counts are nearly all equal
            noise = float(np.minimum(part[far] - level, 2).std())
        clipped = np.clip(part, level - 4 * noise, level + 4 * noise)
        patches = ndimage.uniform_filter(clipped, _PATCH, axes=axes)[far]
        excess = patches.var() - 2 * noise**2 / _PATCH ** len(axes)
        found.append(Background(level, noise, math.sqrt(max(excess, 0))))
    return min(found, default=Background(lowest))


def _distances(shape: tuple[int, ...], centre: np.ndarray, widths: ArrayLike = 1) -> np.ndarray:
    """Returns each pixel's distance from `centre`, in units of each axis's width."""
    axes = zip(shape, centre, np.broadcast_to(widths, len(shape)), strict=True)
    return np.sqrt(reduce(np.add.outer, (((np.arange(n) - at) / w) ** 2 for n, at, w in axes)))


def without_hot_pixels(spot: np.ndarray, noise: float) -> np.ndarray:
    bright = spot > 4 * noise
    neighbours = ndimage.convolve(bright.astype(np.uint8), np.ones((3,) * spot.ndim)) - bright
    alone = bright & (neighbours == 0) & (spot > 6 * noise)
    if not (bright & (neighbours > 0)).any():  # the spot itself is one pixel
        return spot
    return np.where(alone, 0, spot)


def denoised(spot: np.ndarray, background: Background) -> tuple[np.ndarray, np.ndarray]:
    """Returns the background-free `spot` denoised, and the noise variance that each pixel had."""
    # Rings are half a pixel wide at the axis, and wider farther out.
    ring = (20 * np.log1p(_distances(spot.shape[-2:], centre_of(spot)[-2:]) / 10)).astype(int)
    planes, count = spot.reshape(-1, *ring.shape), np.bincount(ring.ravel())
    sums = np.array([np.bincount(ring.ravel(), plane.ravel()) for plane in planes])
    model = (sums / np.maximum(count, 1))[:, ring]
    # Optics leave a fine pattern too, in the spot or in its departure from a round one.
    gain = min(_gain(item, model, background.noise) for item in (planes, planes - model))
    core = _CORE * spot.max()
    result, variance = np.empty_like(planes), np.empty_like(planes)
    for i, plane in enumerate(planes):
        light = np.maximum(model[i], ndimage.uniform_filter(plane, 3)).clip(0)
        variance[i] = background.noise**2 + gain * light
        kept = model[i] + _significant(plane - model[i], variance[i], background.unevenness)
        kept += (plane - kept) * np.clip(2 * light / core - 1, 0, 1)
        lit = np.clip((_lit_rings(count, sums[i], background) - ring) / 3, 0, 1)
        result[i] = kept.clip(0) * lit
    return result.reshape(spot.shape), variance.reshape(spot.shape)


def _lit_rings(count: np.ndarray, light: np.ndarray, background: Background) -> int:
    """Returns how many rings hold light, pooling five at a time to bridge the dark fringes."""
    count, light = (np.convolve(item, np.ones(5))[4:] for item in (count, light))
    uneven = _UNEVEN_IN_RING * background.unevenness * count
    uncertainty = np.hypot(2 * background.noise * np.sqrt(count), uneven)
    clearest = int(np.argmax(light / uncertainty))
    dark = np.flatnonzero(light[clearest:] <= uncertainty[clearest:])
    return clearest + int(dark[0]) if dark.size else len(light)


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


def _brightest(image: np.ndarray) -> tuple[int, ...]:
    """Returns the index of the peak, after a smoothing that keeps a hot pixel from winning."""
    smooth = ndimage.gaussian_filter(image, 1.0, mode="constant", cval=float(image.min()))
    return tuple(int(i) for i in np.unravel_index(np.argmax(smooth), image.shape))


def half_widths(
    image: np.ndarray, peak: tuple[int, ...] | None = None, beyond: float = 0.0
) -> np.ndarray:
    """Returns the FWHM around `image[peak]` per axis, in pixels. `beyond` surrounds the frame."""
    widths, peak = np.zeros(image.ndim), peak or _brightest(image)
    for axis, at in enumerate(peak):
        line = np.moveaxis(image, axis, -1)[peak[:axis] + peak[axis + 1 :]] / image[peak]
        for side in (np.r_[line[at:], beyond], np.r_[line[at::-1], beyond]):
            below = int(np.argmax(side < 0.5))
            widths[axis] += below - (0.5 - side[below]) / (side[below - 1] - side[below])
    return widths


def _core(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the centre and sides, in pixels, of the box around the spot above half its height."""
    bright = image >= image[_brightest(image)] / 2
    regions = ndimage.label(bright, np.ones((3,) * image.ndim))[0]
    light = ndimage.sum_labels(image, regions, np.arange(1, regions.max() + 1))
    where = np.argwhere(np.isin(regions, 1 + np.flatnonzero(light >= light.max() / 2)))
    return (where.max(0) + where.min(0)) / 2, np.ptp(where, axis=0) + 1.0


def centre_of(spot: np.ndarray) -> np.ndarray:
    return centroid(spot, *_core(spot))


def centroid(image: np.ndarray, start: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Returns the centroid in a soft moving window, so that distant noise and haze are ignored."""
    centre = np.array(start, float)
    room = np.minimum(centre, np.array(image.shape) - 1 - centre)
    # Haze that the frame cuts off on one side must not count on the other.
    reach = np.clip(0.8 * room, _NARROWEST * widths, _WIDEST * widths)
    for _ in range(100):
        offsets = [np.arange(n) - at for n, at in zip(image.shape, centre, strict=True)]
        windows = [np.exp(-((item / far) ** 8)) for item, far in zip(offsets, reach, strict=True)]
        if not (total := reduce(np.dot, windows[::-1], image)) > 0:
            break
        moments = (
            [*windows[:a], windows[a] * at, *windows[a + 1 :]] for a, at in enumerate(offsets)
        )
        step = np.array([reduce(np.dot, moment[::-1], image) for moment in moments]) / total
        centre += step
        if np.abs(step).max() < 1e-7:
            break
    return centre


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
