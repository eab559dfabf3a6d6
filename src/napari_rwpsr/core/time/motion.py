"""Registers two frames: a global shift by cross-correlation, and then dense optical flow.

The flow along y and x is Lucas and Kanade's (IJCAI 1981), over the whole image and then in windows.
With g the gradient and e the difference between the frames, each update d solves

    (mean(g g') + damping I) d = mean(g e),    damping = 2 / (pixels in the window * s^2)

The damping is that of a Gaussian prior on d with the deviation s, so that empty background moves
with its surroundings. Along z, the whole stack moves as one.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import fft, ndimage

# Per update: the window's side and s, in PSF FWHM. Smaller windows follow finer motion, and noise.
_WINDOWS = ((math.inf, 1.0), (12.0, 0.4), (12.0, 0.2))
_FARTHEST = 0.4  # of a side: a larger shift leaves too little overlap to be sure of
_TAPER, _AXIAL_STEPS = 0.25, 3  # the Tukey window's tapered share; updates along z
_BEYOND_CHANCE = 4  # standard deviations of the correlation, by which a shift must beat none


def taper_of(shape: tuple[int, ...]) -> np.ndarray:
    """Returns a Tukey window, which keeps an image's borders out of its correlations."""
    inwards = (np.minimum(np.arange(n) + 1, n - np.arange(n)) / (n + 1) for n in shape)
    sides = (np.sin(np.pi * np.minimum(part / _TAPER, 0.5)) ** 2 for part in inwards)
    return reduce(np.multiply.outer, sides).astype(np.float32)


class Tracker:
    """Registers frames to a smoothed `target` whose noise had a variance of 1 before smoothing.

    `width` is the PSF's FWHM per axis, in pixels.
    """

    def __init__(self, target: np.ndarray, width: Sequence[float]) -> None:
        self._target, self._width = target, np.array(width)
        self._places = np.indices(target.shape, np.float32)
        self._gradient = np.gradient(target, axis=(-2, -1))
        self._taper = taper_of(target.shape)
        detail = self._high_passed(target)
        self._spectrum = fft.rfftn(detail).conj()
        self._chance = _BEYOND_CHANCE * float(np.linalg.norm(detail))

    def follow(self, other: np.ndarray, flow: np.ndarray) -> np.ndarray:
        """Refines `flow` to u, in pixels as (axes, *shape), with other(p + u) = target(p)."""
        flow = flow + self._shift(self.warped(other, flow)).reshape(-1, *(1,) * other.ndim)
        for _ in range(_AXIAL_STEPS if other.ndim > 2 and len(other) > 2 else 0):
            flow[0] += self._axial_step(other, flow)
        for side, prior_std in _WINDOWS:
            flow[-2:] += self._lucas_kanade_step(other, flow, side, prior_std)
        return flow

    def warped(self, other: np.ndarray, flow: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(other, self._places + flow, order=1, mode="nearest")

    def inside(self, flow: np.ndarray) -> np.ndarray:
        """Returns a mask of the target's pixels that the other frame shows too."""
        sides = zip(self._places + flow, self._target.shape, strict=True)
        return reduce(np.logical_and, ((at > -0.5) & (at < n - 0.5) for at, n in sides))

    def _high_passed(self, image: np.ndarray) -> np.ndarray:
        detail = image - ndimage.uniform_filter(image, np.ceil(6 * self._width).astype(int))
        return detail * self._taper

    def _shift(self, other: np.ndarray) -> np.ndarray:
        """Returns the whole-pixel shift at the cross-correlation's peak, or zeros if in doubt."""
        match = fft.irfftn(fft.rfftn(self._high_passed(other)) * self._spectrum, other.shape)
        lags = [np.arange(-int(_FARTHEST * n), int(_FARTHEST * n) + 1) for n in other.shape]
        near = match[np.ix_(*lags)]
        peak = np.unravel_index(near.argmax(), near.shape)
        is_clear = near[peak] > match.flat[0] + self._chance
        return np.array(
            [lag[at] * is_clear for lag, at in zip(lags, peak, strict=True)], np.float32
        )

    def _axial_step(self, other: np.ndarray, flow: np.ndarray) -> float:
        """Returns one update along z, where a stack has too few planes for cross-correlation."""
        seen, inside = self.warped(other, flow), self.inside(flow)
        slope = np.gradient(seen + self._target, axis=0) / 2 * inside
        change = self._target - seen
        change -= change.mean((1, 2), keepdims=True)  # flicker is no motion
        damping = 2 / self._width[0] ** 2
        return float(np.vdot(slope, change) / (np.vdot(slope, slope) + damping))

    def _lucas_kanade_step(
        self, other: np.ndarray, flow: np.ndarray, side: float, prior_std: float
    ) -> np.ndarray:
        seen, inside = self.warped(other, flow), self.inside(flow)
        change = (self._target - seen) * inside
        change -= change.mean()
        own = np.gradient(seen, axis=(-2, -1))
        y, x = ((a + b) / 2 * inside for a, b in zip(self._gradient, own, strict=True))
        products = np.stack([y * y, x * x, y * x, y * change, x * change])
        if math.isinf(side):
            sums, area = products.mean(tuple(range(1, products.ndim)), keepdims=True), other.size
        else:
            sides = np.minimum(np.round(side * self._width / 1.4).astype(int) | 1, other.shape)
            sums = ndimage.uniform_filter(
                ndimage.uniform_filter(products, (1, *sides)), (1, *sides)
            )
            area = math.prod(1.5 * sides)
        yy, xx, yx, along_y, along_x = sums
        damping = np.float32(2 / (area * (prior_std * self._width[-1]) ** 2))
        yy, xx = yy + damping, xx + damping
        step = np.stack([xx * along_y - yx * along_x, yy * along_x - yx * along_y])
        step /= np.maximum(yy * xx - yx * yx, damping * damping)
        return np.clip(step, -self._width[-1], self._width[-1])
