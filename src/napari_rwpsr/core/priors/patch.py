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
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.priors.adaptive import IterativeParameters, IterativePrior, LinearEstimate
from napari_rwpsr.core.priors.admm import ADMM, finish
from napari_rwpsr.core.priors.base import Fit, Options, Sample, Solution
from napari_rwpsr.core.support.pixels import LANES, aligned
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.threads import map_threaded, row_blocks
from napari_rwpsr.core.support.windows import mirrored_starts
from napari_rwpsr.core.time.scene import Scene

_SHARES = (1.4, 0.85, 0.1)  # the terms of `_Denoiser`'s s, fixed on the benchmarks' tuning scenes
_RADIUS, _RADIUS_IN_VOLUMES = 7, 3  # of the search, in output pixels
_BATCH = 2**21  # patch pixels per task
_TASKS_PER_REPORT = 32  # few, to bound the memory and the wait for Cancel
# These two were fixed on the tuning scenes of tests/benchmarks/quality.py.
_ERROR_FREQUENCY = 3.2  # the squared frequency where the power law is read, over the cut-off's
_DATA_WEIGHT = 0.62  # the factor in w
_SETTLED = 2e-3  # the rms change that ends a stage, over D's noise level
# For fused frames: the steps, and a multiple of D's level and of w that gets further in so few.
_FUSED_STEPS, _FUSED = 5, 2.0


class Stage(NamedTuple):
    side: int  # of a patch, and a multiple of four
    spacing: int  # between the patches that each lead a group
    members: int  # of a group, and a multiple of eight
    steps: int  # at most: more gain little, and on noisy images they lose


LARGE = Stage(side=8, spacing=6, members=32, steps=4)
SMALL = Stage(side=4, spacing=3, members=32, steps=10)
# For a blend, which makes up for most of what these lose.
QUICK_LARGE = Stage(side=8, spacing=6, members=16, steps=3)
QUICK_SMALL = Stage(side=4, spacing=3, members=24, steps=10)


class Patch(IterativePrior[IterativeParameters]):
    name = "patch"
    advice = "Suits lines and patterns that repeat."
    pace = 3.5
    fuses = True

    def choose(
        self, sample: Sample, options: Options, progress: Progress
    ) -> Fit[IterativeParameters]:
        linear, start, _ = self.choose_start(sample, options, progress)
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
    denoiser = _Denoiser(image, stage, basis.periodic, progress.part(0, 0.2))
    admm = ADMM(problem, image, np.ones(basis.spectrum_shape, np.float32), floor)
    for step in range(stage.steps):
        part = progress.part(0.2, 1).item(step, stage.steps)
        target = denoiser.target(admm.image, error_std, part)
        admm.propose(basis.forward_fine(target, overwrite=True))
        if admm.x_step(weight) < _SETTLED * error_std:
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
    denoiser = _Denoiser(image, QUICK_SMALL, True, progress.part(0, 0.2))
    nearest = scene.nearest(_FUSED * weight, progress.part(0.2, 0.2))
    for step in range(_FUSED_STEPS):
        part = progress.part(0.2, 1).item(step, _FUSED_STEPS)
        image = nearest(denoiser.target(image, _FUSED * error_std, part))
    return image


def _strengths(start: LinearEstimate, mu: float, unit: float) -> tuple[float, float]:
    """Returns D's noise level, in this unit, and the weight w."""
    spectrum = (_ERROR_FREQUENCY * start.cutoff) ** -start.order
    error_std = start.linear.amplitude / unit * math.sqrt(spectrum * start.cutoff)
    return error_std, _DATA_WEIGHT * mu * spectrum * start.cutoff**0.6  # the power is empirical


class _Denoiser:
    """D, a block-matching collaborative filter after BM3D, and the dual u. It needs no training.

    Similar patches near each other in `pilot` are stacked, the stack's cosine coefficients are
    shrunk, and the patches are averaged back (Dabov, Foi, Katkovnik and Egiazarian, IEEE Trans.
    Image Process. 16, 2007). Our own gain replaces BM3D's hard threshold and Wiener stage:

        gain = 1 - 1 / (1 + s + s^2 / 2)        s = 1.4 c^2 + 0.85 m + 0.1

    c is a coefficient over the noise level, and m the mean of c^2 over the stack's non-constant
    cosines at the same frequency of the patch.
    """

    def __init__(self, pilot: np.ndarray, stage: Stage, periodic: bool, progress: Progress) -> None:
        from napari_rwpsr.core.priors import loops

        (side, spacing, members, _), radius = stage, _RADIUS
        if pilot.ndim > 2:  # patches of this side hold far more pixels there
            spacing, members, radius = side, min(members, 16), _RADIUS_IN_VOLUMES
        self._side, self._margin, self._periodic = side, radius + side // 2 + 1, periodic
        self._dual = np.zeros_like(pilot)
        # Each transform, and its inverse. Across a group they take half the points, and the even
        # cosines' rows lie above the odd ones'.
        within, across = (fft.dct(np.eye(n), axis=0, norm="ortho") for n in (side, members))
        even, odd = across[::2, : members // 2], across[1::2, : members // 2]
        tables = [within, within.T], [np.r_[even, odd], np.r_[even.T, odd.T]], _SHARES
        self._tables = [np.array(table, np.float32, order="C") for table in tables]
        padded = self._padded(pilot)
        flat = np.pad(padded.ravel(), (0, LANES))

        def offsets(per_axis: list[np.ndarray]) -> np.ndarray:
            scaled = (at * math.prod(padded.shape[k + 1 :]) for k, at in enumerate(per_axis))
            return reduce(np.add.outer, scaled).ravel().astype(np.int64)

        self._patch = patch = offsets([np.arange(side)] * pilot.ndim)
        # No patch is centred on a border, where mirror images would tie for its matches.
        starts = [radius + 2 + mirrored_starts(max(n - 2, 0), spacing) for n in pilot.shape]
        corners, span = offsets(starts), np.arange(-radius, radius + 1)
        rows = offsets([*[span] * (pilot.ndim - 1), span[:1]])

        def match(part: slice) -> tuple[slice, np.ndarray]:
            work = aligned(2, (members + LANES) * LANES)
            groups = loops.match_patches(flat, corners[part], patch, rows, len(span), members, work)
            reach = slice(int(groups.min()), int(groups.max() + patch[-1] + 1))
            return reach, groups - reach.start

        parts = row_blocks(len(corners), members * len(patch), _BATCH)
        self._batches = list(_each(match, parts, progress))

    def _padded(self, image: np.ndarray) -> np.ndarray:
        return np.pad(image, self._margin, "wrap" if self._periodic else "symmetric")

    def target(self, image: np.ndarray, noise_std: float, progress: Progress) -> np.ndarray:
        """Takes the z and u steps from an x, and returns z - u."""
        from napari_rwpsr.core.priors import loops

        noisy, patch, margin = image + self._dual, self._patch, self._margin
        flat = self._padded(noisy).ravel() / np.float32(noise_std)

        def filtered(batch: tuple[slice, np.ndarray]) -> tuple[slice, np.ndarray]:
            reach, groups = batch
            work = aligned(groups.shape[1] * (len(patch) + 2) * LANES)
            return reach, loops.filter_groups(flat[reach], groups, patch, *self._tables, work)

        totals = np.zeros((2, len(flat)), np.float32)
        for reach, part in _each(filtered, self._batches, progress):
            totals[:, reach] += part
        sums, weights = totals.reshape(2, *np.add(image.shape, 2 * margin))
        for axis, n in enumerate(image.shape):  # spreads each corner's weight over its patch
            lines = np.moveaxis(weights, axis, 0)
            total = lines[margin : margin + n].copy("K")
            for first in range(margin - 1, margin - self._side, -1):
                total += lines[first : first + n]
            weights = np.moveaxis(total, 0, axis)
        clean = sums[(slice(margin, -margin),) * image.ndim] / weights * np.float32(noise_std)
        np.subtract(noisy, clean, out=self._dual)
        return np.subtract(clean, self._dual, out=noisy)


def _each(work: Callable[[Any], Any], items: list[Any], progress: Progress) -> Iterator[Any]:
    for start in range(0, len(items), _TASKS_PER_REPORT):
        progress(start / len(items), "Filtering groups of similar patches")
        yield from map_threaded(work, items[start : start + _TASKS_PER_REPORT])
