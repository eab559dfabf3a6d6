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
from functools import partial, reduce
from itertools import chain
from typing import Any, NamedTuple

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
# For each update of `Tracker`'s flow: the window's side and s, in PSF FWHM. Smaller windows follow
# finer motion, and noise.
_WINDOWS = ((math.inf, 1.0), (12.0, 0.4), (12.0, 0.2))
_FARTHEST = 0.4  # of a side: a larger shift leaves too little overlap to be sure of
_TAPER, _AXIAL_STEPS = 0.25, 3  # the Tukey window's tapered share; updates along z
_BEYOND_CHANCE = 4  # standard deviations of the correlation, by which a shift must beat none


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


def join(problem: Problem, camera: Camera, factors: tuple[int, ...]) -> JoinedFrames:
    """Fuses a frame with its `neighbours`, on a grid that is finer by these factors."""
    assert problem.neighbours is not None
    if problem.placed is not None:
        return _stacked(chain(*problem.neighbours()), problem.values.shape, camera, factors)
    joiner = _Joiner(problem, camera, factors)
    for side in problem.neighbours():
        joiner.add(side)
    # White noise differs as much over two frames as over one. What is left of a change grows.
    count, far, near = joiner.differences
    correlation = float(1 - near / far) if count > 256 and far > 0 else 0.0
    photons = joiner.light / np.maximum(joiner.exposure, np.float32(1e-6))
    return JoinedFrames(photons, joiner.exposure, factors, correlation)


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
        photons, observed = camera.photons(problem)
        self._own = ndimage.gaussian_filter(photons, self._sigma, truncate=3)
        self._root = self._anscombe(self._own)
        self._tracker = Tracker(self._root, self._width)
        self._places = np.indices(photons.shape, np.int32)
        self.light, self.exposure = np.zeros((2, *np.multiply(photons.shape, factors)), np.float32)
        self._deposit(photons, 1 if observed is None else observed, 0 * self._places)
        self._noise = np.float32(1 / np.prod(2 * math.sqrt(math.pi) * self._sigma))
        slopes = np.square(np.gradient(self._root, axis=(-2, -1))).sum(0)
        self._slack = _SLIP**2 * self._local_mean(slopes, 2.0)
        # The weight of all runs of three frames, and their squared change over two frames and one.
        self.differences = np.zeros(3)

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
        level, recent = (1.0, 0.0), [(self._root, np.ones_like(self._root))]
        for problem in side:
            if problem.scaling.constant:
                continue
            photons, observed = self._camera.photons(problem)
            smooth = ndimage.gaussian_filter(photons, self._sigma, truncate=3)
            found = self._tracker.follow(self._anscombe(level[0] * smooth + level[1]), flow)
            seen, inside = self._tracker.warped(smooth, found)
            if (matching := self._brightness(seen, inside)) is None:
                continue
            gain, offset = matching
            root = self._anscombe(gain * seen + offset)
            weight = self._agreement(root, gain, inside) * inside
            whole = np.round(found)
            places = tuple(self._places + whole.astype(np.int32))
            nearest = np.ravel_multi_index(places, photons.shape, "clip")
            counted = weight / gain * (1 if observed is None else observed.take(nearest))
            self._deposit(gain * photons.take(nearest) + offset, counted, whole - found)
            if weight.mean() > 0.2:  # else its motion is no guide to the next frame's
                flow, level = found, matching
            recent = [*recent[-2:], (root, weight)]
            if len(recent) == 3:
                (first, second, third), weights = zip(*recent, strict=True)
                shared, far = np.prod(weights, 0), (third - first) ** 2
                near = ((second - first) ** 2 + (third - second) ** 2) / 2
                self.differences += shared.sum(), np.vdot(shared, far), np.vdot(shared, near)

    def _brightness(self, seen: np.ndarray, inside: np.ndarray) -> tuple[float, float] | None:
        """Returns a robust gain and offset that match `seen` to this frame, or else None."""
        kept = thinned(inside, 96)
        own, other = both = np.array([thinned(one, 96)[kept] for one in (self._own, seen)], float)
        if len(own) < 16:
            return None
        noise = self._noise * (np.maximum(own + other, 0) / 2 + self._camera.dark_variance)
        weights = 1 / noise
        for _ in range(4):
            means = np.average(both, 1, weights)
            spreads = np.average((both - means[:, np.newaxis]) ** 2, 1, weights)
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

    def _deposit(self, values: np.ndarray, weight: Any, off: np.ndarray) -> None:
        """Adds weighted samples to the output grid, each `off` input pixels from its own pixel."""
        sides = zip(self._places, off, self._factors, strict=True)
        places = tuple(f * at + np.round(f * part).astype(np.int32) for at, part, f in sides)
        for at, n in zip(places, self.light.shape, strict=True):
            weight = weight * ((at >= 0) & (at < n))
        weight = weight.astype(np.float32, copy=False)
        index = np.ravel_multi_index(places, self.light.shape, "clip").ravel()
        np.add.at(self.light.ravel(), index, (weight * values).astype(np.float32).ravel())
        np.add.at(self.exposure.ravel(), index, weight.ravel())


def taper_of(shape: tuple[int, ...]) -> np.ndarray:
    """Returns a Tukey window, which keeps an image's borders out of its correlations."""
    inwards = (np.minimum(np.arange(n) + 1, n - np.arange(n)) / (n + 1) for n in shape)
    sides = (np.sin(np.pi * np.minimum(part / _TAPER, 0.5)) ** 2 for part in inwards)
    return reduce(np.multiply.outer, sides).astype(np.float32)


def highest_near_zero(match: np.ndarray, reach: Sequence[int]) -> np.ndarray:
    """Returns the lag of a circular correlation's peak, within `reach` along each axis."""
    near = match[np.ix_(*(np.arange(-n, n + 1) for n in reach))]
    return np.subtract(np.unravel_index(near.argmax(), near.shape), reach)


class Tracker:
    """Registers frames to a smoothed `target` whose noise had a variance of 1 before smoothing.

    `width` is the PSF's FWHM per axis, in pixels. Cross-correlation gives a global shift. The flow
    along y and x is then Lucas and Kanade's (IJCAI 1981), over the whole image and then in windows.
    With g the gradient and e the difference between the frames, each update d solves

        (mean(g g') + damping I) d = mean(g e),    damping = 2 / (pixels in the window * s^2)

    The damping is that of a Gaussian prior on d with the deviation s, so that empty background
    moves with its surroundings. Along z, the whole stack moves as one.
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
        flow = flow + self._shift(self.warped(other, flow)[0]).reshape(-1, *(1,) * other.ndim)
        for _ in range(_AXIAL_STEPS if other.ndim > 2 and len(other) > 2 else 0):
            flow[0] += self._axial_step(*self.warped(other, flow))
        for side, prior_std in _WINDOWS:
            flow[-2:] += self._lucas_kanade_step(*self.warped(other, flow), side, prior_std)
        return flow

    def warped(self, other: np.ndarray, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the other frame at the target's pixels, and a mask of those that it shows."""
        places = self._places + flow
        within = ((at > -0.5) & (at < n - 0.5) for at, n in zip(places, other.shape, strict=True))
        seen = ndimage.map_coordinates(other, places, order=1, mode="nearest")
        return seen, reduce(np.logical_and, within)

    def _high_passed(self, image: np.ndarray) -> np.ndarray:
        detail = image - ndimage.uniform_filter(image, np.ceil(6 * self._width).astype(int))
        return detail * self._taper

    def _shift(self, other: np.ndarray) -> np.ndarray:
        """Returns the whole-pixel shift at the cross-correlation's peak, or zeros if in doubt."""
        match = fft.irfftn(fft.rfftn(self._high_passed(other)) * self._spectrum, other.shape)
        peak = highest_near_zero(match, [int(_FARTHEST * n) for n in other.shape])
        return peak.astype(np.float32) * (match[tuple(peak)] > match.flat[0] + self._chance)

    def _axial_step(self, seen: np.ndarray, inside: np.ndarray) -> float:
        """Returns one update along z, where a stack has too few planes for cross-correlation."""
        slope = np.gradient(seen + self._target, axis=0) / 2 * inside
        change = self._target - seen
        change -= change.mean((1, 2), keepdims=True)  # flicker is no motion
        damping = 2 / self._width[0] ** 2
        return float(np.vdot(slope, change) / (np.vdot(slope, slope) + damping))

    def _lucas_kanade_step(
        self, seen: np.ndarray, inside: np.ndarray, side: float, prior_std: float
    ) -> np.ndarray:
        change = (self._target - seen) * inside
        change -= change.mean()
        own = np.gradient(seen, axis=(-2, -1))
        y, x = ((a + b) / 2 * inside for a, b in zip(self._gradient, own, strict=True))
        products = np.stack([y * y, x * x, y * x, y * change, x * change])
        if math.isinf(side):
            sums, area = products.mean(tuple(range(1, products.ndim)), keepdims=True), seen.size
        else:
            sides = np.minimum(np.round(side * self._width / 1.4).astype(int) | 1, seen.shape)
            box = partial(ndimage.uniform_filter, size=(1, *sides))
            sums, area = box(box(products)), math.prod(1.5 * sides)
        yy, xx, yx, along_y, along_x = sums
        damping = np.float32(2 / (area * (prior_std * self._width[-1]) ** 2))
        yy, xx = yy + damping, xx + damping
        step = np.stack([xx * along_y - yx * along_x, yy * along_x - yx * along_y])
        step /= np.maximum(yy * xx - yx * yx, damping * damping)
        return np.clip(step, -self._width[-1], self._width[-1])
