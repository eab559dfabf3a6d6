"""Measurements on the image of a point: its width, centre, background and noise."""

from functools import reduce

import numpy as np
from scipy import ndimage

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
