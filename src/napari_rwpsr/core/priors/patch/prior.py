"""The plug-and-play prior: ADMM with a denoiser D in place of a proximal step.

    z = D(x + u)        u = u + x - z        x = argmin w ||S K x - b||^2 + ||x - (z - u)||^2

The scheme is that of Venkatakrishnan, Bouman and Wohlberg (IEEE GlobalSIP, 2013). It starts from
"adaptive", whose mu and curve it reports, and runs with large and then small patches. Our own rule
sets D's noise level and w: both follow from the scene's fitted power law, just beyond the cut-off
of the linear filter. So the final residual need not meet the discrepancy rule's target.
"""

import math
from typing import NamedTuple

import numpy as np

from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.priors.base import Fit, Options, Sample, Solution
from napari_rwpsr.core.priors.iterative import (
    IterativeParameters,
    IterativePrior,
    LinearEstimate,
    choose_linear_estimate,
)
from napari_rwpsr.core.priors.patch.denoiser import Grouping, PatchDenoiser
from napari_rwpsr.core.priors.solvers.admm import ADMM
from napari_rwpsr.core.priors.solvers.finish import finish
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.time.scene import Scene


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
