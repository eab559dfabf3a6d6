"""The plug-and-play prior: ADMM with a denoiser D in place of a proximal step.

    z = D(x + u)        u = u + x - z        x = argmin w ||S K x - b||^2 + ||x - (z - u)||^2

The scheme is that of Venkatakrishnan, Bouman and Wohlberg (IEEE GlobalSIP, 2013). It starts from
"adaptive", whose mu and curve it reports, and runs with large and then small patches. Our own rule
sets D's noise level and w: both follow from the scene's fitted power law, just beyond the cut-off
of the linear filter. So the final residual need not meet the discrepancy rule's target.
"""

import math
from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import fft

from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.priors.adaptive import (
    IterativeParameters,
    IterativePrior,
    LinearEstimate,
    choose_linear_estimate,
)
from napari_rwpsr.core.priors.admm import ADMM, finish
from napari_rwpsr.core.priors.base import Fit, Options, Sample, Solution
from napari_rwpsr.core.support.pixels import LANES, aligned
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.threads import map_threaded, row_blocks
from napari_rwpsr.core.support.windows import mirrored_starts
from napari_rwpsr.core.time.scene import Scene

# A block-matching collaborative filter, after BM3D. It needs no training.
#
# Similar patches near each other are stacked, the stack's cosine coefficients are shrunk, and the
# patches are averaged back (Dabov, Foi, Katkovnik and Egiazarian, IEEE Trans. Image Process. 16,
# 2007). Our own gain replaces BM3D's hard threshold and Wiener stage:
#
#     gain = 1 - 1 / (1 + s + s^2 / 2)        s = 1.4 c^2 + 0.85 m + 0.1
#
# c is a coefficient over the noise level, and m the mean of c^2 over the stack's non-constant
# cosines at the same frequency of the patch.

T = TypeVar("T")
R = TypeVar("R")

_SHARES = (1.4, 0.85, 0.1)  # the terms of s, fixed on the benchmarks' tuning scenes
_RADIUS = {1: 7, 2: 7}  # of the search in output pixels, by number of axes; 3 for volumes
_BATCH = 2**21  # patch pixels per task
_TASKS_PER_REPORT = 32


class Grouping(NamedTuple):
    side: int  # of a patch, and a multiple of four
    step: int  # between the patches that each lead a group
    members: int  # a multiple of eight


def _cosines(side: int) -> np.ndarray:
    """Returns the DCT matrix and its inverse, with shape (2, side, side)."""
    cosines = fft.dct(np.eye(side), axis=0, norm="ortho")
    return np.array([cosines, cosines.T], np.float32, order="C")


def _folded_cosines(side: int) -> np.ndarray:
    """Returns `_cosines` for half the points, with the even cosines' rows above the odd ones'."""
    cosines = _cosines(side)[0, :, : side // 2]
    even, odd = cosines[::2], cosines[1::2]
    return np.array([np.r_[even, odd], np.r_[even.T, odd.T]], order="C")


class PatchDenoiser:
    """Groups the patches of `pilot` once, then denoises images of the same scene with them."""

    def __init__(
        self, pilot: np.ndarray, grouping: Grouping, periodic: bool, progress: Progress
    ) -> None:
        from napari_rwpsr.core.priors import loops

        radius = _RADIUS.get(pilot.ndim, 3)
        side, step, members = grouping
        if pilot.ndim > 2:  # patches of this side hold far more pixels there
            step, members = side, min(members, 16)
        self._transforms, self._periodic = (_cosines(side), _folded_cosines(members)), periodic
        self._margin = radius + side // 2 + 1
        shape = tuple(n + 2 * self._margin for n in pilot.shape)
        self._shape = shape
        strides = [math.prod(shape[axis + 1 :]) for axis in range(pilot.ndim)]

        def offsets(per_axis: list[np.ndarray]) -> np.ndarray:
            scaled = (item * stride for item, stride in zip(per_axis, strides, strict=True))
            return reduce(np.add.outer, scaled).ravel().astype(np.int64)

        self._patch = offsets([np.arange(side)] * pilot.ndim)
        # No patch is centred on a border, where mirror images would tie for its matches.
        corners = offsets([radius + 2 + mirrored_starts(max(n - 2, 0), step) for n in pilot.shape])
        span = np.arange(-radius, radius + 1)
        rows = offsets([*[span] * (pilot.ndim - 1), span[:1]])
        flat = np.pad(self._flatten(pilot), (0, LANES))

        def match(part: slice) -> tuple[slice, np.ndarray]:
            work = aligned(2, (members + LANES) * LANES)
            groups = loops.match_patches(
                flat, corners[part], self._patch, rows, len(span), members, work
            )
            reach = slice(int(groups.min()), int(groups.max() + self._patch[-1] + 1))
            return reach, groups - reach.start

        parts = row_blocks(len(corners), members * len(self._patch), _BATCH)
        self._batches = list(_each(match, parts, progress))

    def _flatten(self, image: np.ndarray) -> np.ndarray:
        return np.pad(image, self._margin, "wrap" if self._periodic else "symmetric").ravel()

    def __call__(self, image: np.ndarray, noise_std: float, progress: Progress) -> np.ndarray:
        from napari_rwpsr.core.priors import loops

        flat = self._flatten(image) / np.float32(noise_std)
        constants = *self._transforms, np.array(_SHARES, np.float32)

        def filtered(batch: tuple[slice, np.ndarray]) -> tuple[slice, np.ndarray]:
            reach, groups = batch
            work = aligned(groups.shape[1] * (len(self._patch) + 2) * LANES)
            return reach, loops.filter_groups(flat[reach], groups, self._patch, *constants, work)

        totals = np.zeros((2, len(flat)), np.float32)
        for reach, part in _each(filtered, self._batches, progress):
            totals[:, reach] += part
        sums, weights = totals.reshape(2, *self._shape)
        inside = (slice(self._margin, -self._margin),) * image.ndim
        return sums[inside] / self._over_patches(weights) * np.float32(noise_std)

    def _over_patches(self, weights: np.ndarray) -> np.ndarray:
        """Spreads each corner's weight over its patch, and cuts off the margin."""
        for axis, n in enumerate(self._shape):
            lines, first, stop = np.moveaxis(weights, axis, 0), self._margin, n - self._margin
            total = lines[first:stop].copy("K")
            for step in range(1, len(self._transforms[0][0])):
                total += lines[first - step : stop - step]
            weights = np.moveaxis(total, 0, axis)
        return weights


def _each(work: Callable[[T], R], items: list[T], progress: Progress) -> Iterator[R]:
    """Yields `work` of each item, a few at a time, to bound memory and the wait for Cancel."""
    for start in range(0, len(items), _TASKS_PER_REPORT):
        progress(start / len(items), "Filtering groups of similar patches")
        yield from map_threaded(work, items[start : start + _TASKS_PER_REPORT])


# The plug-and-play prior: ADMM with a denoiser D in place of a proximal step.


class Stage(NamedTuple):
    grouping: Grouping
    steps: int  # at most: more gain little, and on noisy images they lose


LARGE = Stage(Grouping(side=8, step=6, members=32), steps=4)
SMALL = Stage(Grouping(side=4, step=3, members=32), steps=10)
# For a blend, which makes up for most of what these lose.
QUICK_LARGE = Stage(Grouping(side=8, step=6, members=16), steps=3)
QUICK_SMALL = Stage(Grouping(side=4, step=3, members=24), steps=10)
# These two were fixed on the tuning scenes of tests/benchmarks/quality.py.
_ERROR_FREQUENCY = 3.2  # the squared frequency where the power law is read, over the cut-off's
_DATA_WEIGHT = 0.62  # the factor in w
_SETTLED = 2e-3  # the rms change that ends a stage, over D's noise level
# For fused frames: the steps, and a multiple of D's level and of w that gets further in so few.
_FUSED_STEPS, _FUSED = 5, 2.0


class Patch(IterativePrior[IterativeParameters]):
    name = "patch"
    advice = "Suits lines and patterns that repeat."
    pace = 3.5
    fuses = True

    def choose(
        self, sample: Sample, options: Options, progress: Progress
    ) -> Fit[IterativeParameters]:
        linear, start, _ = choose_linear_estimate(sample, options, progress)
        return self.fit_from(linear, "patch", IterativeParameters(start))

    def solve(
        self, problem: Problem, fit: Fit[IterativeParameters], options: Options, progress: Progress
    ) -> Solution:
        start, floor = fit.parameters.start, options.floor
        problem = start.linear.weighted(problem, progress)
        image = start.image(problem, progress.part(0, 0.05))
        image = solve_patch(problem, image, start, fit.mu, floor, LARGE, progress.part(0.05, 0.45))
        image = solve_patch(problem, image, start, fit.mu, floor, SMALL, progress.part(0.45, 1))
        return finish(problem, image, floor, start.settled(problem), dimmed=True)


def solve_patch(
    problem: Problem,
    image: np.ndarray,
    start: LinearEstimate,
    mu: float,
    floor: float | None,
    stage: Stage,
    progress: Progress,
) -> np.ndarray:
    """Returns one stage's result in working units. Patches are matched in the start, `image`."""
    basis, (error_std, weight) = problem.model.basis, _strengths(start, mu, problem.scaling.scale)
    denoise = PatchDenoiser(image, stage.grouping, basis.periodic, progress.part(0, 0.2))
    admm = ADMM(problem, image, np.ones(basis.spectrum_shape, np.float32), floor)
    dual = np.zeros_like(image)
    for step in range(stage.steps):
        noisy = admm.image + dual
        clean = denoise(noisy, error_std, progress.part(0.2, 1).item(step, stage.steps))
        dual = noisy - clean
        admm.propose(basis.forward_fine(clean - dual, overwrite=True))
        admm.x_step(weight)
        if admm.change < _SETTLED * error_std:
            break
    return admm.result


def solve_fused(
    scene: Scene,
    image: np.ndarray,
    unit: float,
    start: LinearEstimate,
    mu: float,
    progress: Progress,
) -> np.ndarray:
    """Returns the result for a solved scene, from an `image` of it. Its 1 is `unit` in the data."""
    error_std, weight = _strengths(start, mu, unit)
    denoise = PatchDenoiser(image, QUICK_SMALL.grouping, True, progress.part(0, 0.2))
    nearest, dual = scene.nearest(_FUSED * weight, progress.part(0.2, 0.2)), np.zeros_like(image)
    for step in range(_FUSED_STEPS):
        noisy = image + dual
        clean = denoise(noisy, _FUSED * error_std, progress.part(0.2, 1).item(step, _FUSED_STEPS))
        dual = noisy - clean
        image = nearest(clean - dual)
    return image


def _strengths(start: LinearEstimate, mu: float, unit: float) -> tuple[float, float]:
    """Returns D's noise level, in this unit, and the weight w."""
    spectrum = (_ERROR_FREQUENCY * start.cutoff) ** -start.order
    error_std = start.linear.amplitude / unit * math.sqrt(spectrum * start.cutoff)
    return error_std, _DATA_WEIGHT * mu * spectrum * start.cutoff**0.6  # the power is empirical
