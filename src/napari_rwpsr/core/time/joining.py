"""Multi-frame fusion: adds the photons of registered neighbouring frames on the output grid.

Our own, built on shift-and-add. Each pixel of a neighbour goes to the nearest output pixel without
interpolation, so the noise stays white and sub-pixel drift gives finer sampling:

    exposure = sum of w        photons = sum of w (g b + o) / exposure

b is the neighbour in photons, and its gain g and offset o undo bleaching and flicker. The weight w
is 1 / g where the two frames differ by noise alone, after a variance-stabilising root (Anscombe,
Biometrika 35, 1948), and falls to zero elsewhere. So what appears or jumps keeps only its own
frame's light, but a change below one frame's noise is spread over time.
"""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.noise.camera import Camera
from napari_rwpsr.core.support.pixels import in_blocks, thinned

# More frames and laxer limits remove more noise, and smear more of what changes.
REACH = 8  # frames on each side
_SMOOTHING, _LEAST_SMOOTHING = 0.3, 0.7  # sigma in FWHM of the PSF, and its minimum in pixels
_MOST_GAIN = 4.0  # between two frames: a dimmer one is blank, or another scene
_SLIP = 0.1  # pixels of misalignment, or as much aliasing, that still count as agreement
# (window in FWHM, threshold, scale). The squared difference over its expected variance is averaged
# in each window, and w falls as exp(-excess over the threshold / scale). The first window sees
# events, and the second a changing texture. Set on simulated movies: stricter values cost still
# scenes more than they spared others.
_TESTS = ((2.0, 1.6, 0.5), (7.0, 1.05, 0.15))


class JoinedFrames(NamedTuple):
    """Holds the fused samples, in the output's shape. Input pixel p lies at index factor * p."""

    photons: np.ndarray  # the mean of the samples at each place
    exposure: np.ndarray  # how many frames' worth they are; zero where there is none
    factors: tuple[int, ...]
    correlation: float  # in time, of what the aligned frames differ by; zero if that is white

    def pooled(self, values: np.ndarray | float) -> np.ndarray:
        """Returns the sum of exposure times `values` within each input pixel."""
        blocks, within = in_blocks(self.exposure * values, self.factors)
        return blocks.sum(within)


class _Frame(NamedTuple):
    photons: np.ndarray
    observed: np.ndarray | None
    smooth: np.ndarray


def join(problem: Problem, camera: Camera, factors: tuple[int, ...]) -> JoinedFrames:
    """Fuses a frame with its `neighbours`, on a grid that is finer by these factors."""
    assert problem.neighbours is not None
    if problem.placed is not None:
        return _stacked(chain(*problem.neighbours()), problem.values.shape, camera, factors)
    joiner = _Joiner(problem, camera, factors)
    for side in problem.neighbours():
        joiner.add(side)
    return joiner.result()


def _stacked(
    frames: Iterable[Problem], shape: tuple[int, ...], camera: Camera, factors: tuple[int, ...]
) -> JoinedFrames:
    """Adds frames that are `placed` already, on a grid with a pixel to spare on each side."""
    light, exposure = np.zeros((2, *np.multiply(np.add(shape, 2), factors)), np.float32)
    for frame in frames:
        assert frame.placed is not None
        photons, observed = camera.photons(frame)
        weight = np.float32(frame.placed.exposure) * (1 if observed is None else observed)
        sides = zip(frame.placed.shift, factors, shape, strict=True)
        starts = ((f + round(f * shift), f, n) for shift, f, n in sides)
        places = tuple(slice(start, start + f * n, f) for start, f, n in starts)
        light[places] += weight * photons
        exposure[places] += weight
    inside = tuple(slice(f, -f) for f in factors)
    light, exposure = light[inside], exposure[inside].copy()
    return JoinedFrames(light / np.maximum(exposure, np.float32(1e-6)), exposure, factors, 0.0)


class _Joiner:
    def __init__(self, problem: Problem, camera: Camera, factors: tuple[int, ...]) -> None:
        self._camera, self._factors, self._width = camera, factors, problem.model.imaging.blur_width
        self._sigma = np.maximum(_SMOOTHING * np.array(self._width), _LEAST_SMOOTHING)
        self._own = own = self._frame(problem)
        self._root = self._anscombe(own.smooth)
        self._tracker = Tracker(self._root, self._width)
        self._places = np.indices(own.photons.shape, np.int32)
        self._fine_shape = tuple(np.multiply(own.photons.shape, self._factors))
        self._sum, self._exposure = np.zeros((2, math.prod(self._fine_shape)), np.float32)
        self._deposit(own.photons, np.ones_like(own.photons), own.observed, 0 * self._places)
        self._noise = np.float32(1 / np.prod(2 * math.sqrt(math.pi) * self._sigma))
        slopes = np.square(np.gradient(self._root, axis=(-2, -1))).sum(0)
        self._slack = _SLIP**2 * self._local_mean(slopes, 2.0)
        # The weight of all runs of three frames, and their squared change over two frames and one.
        self._differences = np.zeros(3)

    def _frame(self, problem: Problem) -> _Frame:
        photons, observed = self._camera.photons(problem)
        return _Frame(photons, observed, ndimage.gaussian_filter(photons, self._sigma, truncate=3))

    def _anscombe(self, photons: np.ndarray) -> np.ndarray:
        """Applies a generalised Anscombe transform, after which the noise has a variance near 1."""
        dark = np.float32(self._camera.dark_variance)
        return 2 * np.sqrt(np.maximum(photons + dark, dark / 4))

    def _local_mean(self, values: np.ndarray, widths: float) -> np.ndarray:
        sides = [round(widths * width / 2) * 2 + 1 for width in self._width]
        return ndimage.uniform_filter(values, sides)

    def add(self, side: Iterable[Problem]) -> None:
        """Registers and adds the frames on one side in time, from the nearest outwards."""
        flow = np.zeros(self._places.shape, np.float32)
        gain, offset, recent = 1.0, 0.0, [(self._root, np.ones_like(self._root))]
        for problem in side:
            if problem.scaling.constant:
                continue
            other = self._frame(problem)
            found = self._tracker.follow(self._anscombe(gain * other.smooth + offset), flow)
            seen, inside = self._tracker.warped(other.smooth, found), self._tracker.inside(found)
            level = self._brightness(seen, inside)
            if level is None:
                continue
            root = self._anscombe(level[0] * seen + level[1])
            weight = self._agreement(root, level[0], inside) * inside
            self._sample(other, found, weight / level[0], *level)
            if weight.mean() > 0.2:  # else its motion is no guide to the next frame's
                flow, (gain, offset) = found, level
            recent = [*recent[-2:], (root, weight)]
            self._add_differences(recent)

    def _brightness(self, seen: np.ndarray, inside: np.ndarray) -> tuple[float, float] | None:
        """Returns a robust gain and offset that match `seen` to this frame, or else None."""
        own, other, kept = (thinned(item, 96) for item in (self._own.smooth, seen, inside))
        own, other = own[kept].astype(float), other[kept].astype(float)
        if len(own) < 16:
            return None
        noise = self._noise * (np.maximum(own + other, 0) / 2 + self._camera.dark_variance)
        weights = 1 / noise
        for _ in range(4):
            means = [np.average(item, weights=weights) for item in (own, other)]
            spreads = [
                np.average((item - mean) ** 2, weights=weights)
                for item, mean in zip((own, other), means, strict=True)
            ]
            # Noise adds alike to both, so with no contrast the gain stays at 1.
            gain = math.sqrt((spreads[0] + 1e-12) / (spreads[1] + 1e-12))
            offset = means[0] - gain * means[1]
            squares = (own - gain * other - offset) ** 2 / noise
            weights = 1 / noise / (1 + (squares / (20 * np.median(squares) + 1e-12)) ** 2)
        return (gain, float(offset)) if 1 / _MOST_GAIN < gain < _MOST_GAIN else None

    def _agreement(self, root: np.ndarray, gain: float, inside: np.ndarray) -> np.ndarray:
        """Returns a weight per pixel: 1 where the frames differ by noise alone, and down to 0."""
        energy = (self._root - root) ** 2 / (self._noise * np.float32(1 + gain) + self._slack)
        energy[~inside] = 1
        excess = sum(
            np.maximum(self._local_mean(energy, widths) - allowed, 0) / np.float32(fall)
            for widths, allowed, fall in _TESTS
        )
        return np.exp(-excess)

    def _sample(
        self, other: _Frame, flow: np.ndarray, weight: np.ndarray, gain: float, offset: float
    ) -> None:
        whole = np.round(flow)
        nearest = np.ravel_multi_index(
            tuple(self._places + whole.astype(np.int32)), weight.shape, "clip"
        )
        observed = None if other.observed is None else other.observed.ravel()[nearest]
        values = np.float32(gain) * other.photons.ravel()[nearest] + np.float32(offset)
        self._deposit(values, weight, observed, whole - flow)

    def _deposit(
        self, values: np.ndarray, weight: np.ndarray, observed: np.ndarray | None, off: np.ndarray
    ) -> None:
        """Adds weighted samples to the output grid, each `off` input pixels from its own pixel."""
        places = [
            f * at + np.round(f * part).astype(np.int32)
            for at, part, f in zip(self._places, off, self._factors, strict=True)
        ]
        for at, n in zip(places, self._fine_shape, strict=True):
            weight = weight * ((at >= 0) & (at < n))
        weight = weight if observed is None else weight * observed
        index = np.ravel_multi_index(tuple(places), self._fine_shape, "clip").ravel()
        np.add.at(self._sum, index, (weight * values).astype(np.float32).ravel())
        np.add.at(self._exposure, index, weight.astype(np.float32).ravel())

    def _add_differences(self, frames: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
        if len(frames) == 3:
            (first, second, third), weights = zip(*frames, strict=True)
            weight = np.prod(weights, 0)
            near = ((second - first) ** 2 + (third - second) ** 2) / 2
            self._differences += (
                weight.sum(),
                np.vdot(weight, (third - first) ** 2),
                np.vdot(weight, near),
            )

    def result(self) -> JoinedFrames:
        exposure = self._exposure.reshape(self._fine_shape)
        photons = self._sum.reshape(self._fine_shape) / np.maximum(exposure, np.float32(1e-6))
        # White noise differs as much over two frames as over one. What is left of a change grows.
        count, far, near = self._differences
        correlation = 1 - near / far if count > 256 and far > 0 else 0.0
        return JoinedFrames(photons, exposure, self._factors, float(correlation))


# Registers two frames: a global shift by cross-correlation, and then dense optical flow.
#
# The flow along y and x is Lucas and Kanade's (IJCAI 1981), over the whole image and then in
# windows. With g the gradient and e the difference between the frames, each update d solves
#
#     (mean(g g') + damping I) d = mean(g e),    damping = 2 / (pixels in the window * s^2)
#
# The damping is that of a Gaussian prior on d with the deviation s, so that empty background moves
# with its surroundings. Along z, the whole stack moves as one.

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
