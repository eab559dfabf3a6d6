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
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.noise.camera import Camera
from napari_rwpsr.core.support.pixels import in_blocks, thinned
from napari_rwpsr.core.time.motion import Tracker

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
