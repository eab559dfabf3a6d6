"""Total variation of first and second order, by ADMM with the iterated whiteness rule.

    x = argmin mu / 2 ||S K x - b||^2 + sum |gradient of x| + sum |Hessian of x|

The norms are Euclidean and Frobenius at each pixel, and mu is in inverse image units. The second
term prevents staircases (Papafitsoros and Schoenlieb, J. Math. Imaging Vis. 48, 2014).

ADMM's x-step is a Tikhonov problem, so whiteness chooses its weight anew at each iteration
(Pragliola, Calatroni, Lanza and Sgallari, arXiv:2108.13091, 2021). Once that weight settles, it
gives mu, and the curve is that of the last x-step. `solve` then runs at this fixed mu.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from napari_rwpsr.core.model.basis import Basis, along
from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.model.regularisers import FREE, laplacian_response
from napari_rwpsr.core.priors.adaptive import IterativeParameters, IterativePrior, LinearEstimate
from napari_rwpsr.core.priors.admm import ADMM, finish, typical_step
from napari_rwpsr.core.priors.base import Fit, Options, Sample, Solution
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.threads import map_threaded, row_blocks
from napari_rwpsr.core.whiteness.selection import (
    CURVE_WARNINGS,
    STRIPES,
    Bounds,
    Curve,
    Selection,
    apply_rules,
)
from napari_rwpsr.core.whiteness.spectrum import pool

# These two were fixed on the tuning scenes of tests/benchmarks/quality.py.
_THRESHOLD = 1.4  # 1 / ADMM's penalty, over the mean gradient, so that it follows the data's scale
_STANDARDISING = 2 / 3  # the exponent of `paper.score`: 1 picks about half the best mu
# The safe and the highest weight, over that which matches the linear estimate. More keeps noise.
_USUAL_OVER_MATCHING, _MOST_OVER_MATCHING = 1.0, 40.0
_SEARCH_STEPS = range(8, 30)  # the fewest and most iterations that choose mu
_RELAXATION = 1.6  # ADMM's over-relaxation, where 1 is none: more is faster, and oscillates


@dataclass(frozen=True)
class TVParameters(IterativeParameters):
    threshold: float  # in the image's units


class TotalVariation(IterativePrior[TVParameters]):
    name = "tv"
    label = "Crisp edges (seconds)"
    advice = "Suits objects with clear outlines."

    def choose(self, sample: Sample, options: Options, progress: Progress) -> Fit[TVParameters]:
        # The linear estimate's mu is in other units, so the user's rule or mu does not apply to it.
        whitest = replace(options, rule="whiteness")
        linear, start, problems = self.choose_start(sample, whitest, progress.part(0, 0.1))
        fit, threshold = choose_tv(problems, start, linear, options, progress.part(0.1, 1))
        return self.fit_from(fit, "total variation", TVParameters(start, threshold))

    def solve(
        self, problem: Problem, fit: Fit[TVParameters], options: Options, progress: Progress
    ) -> Solution:
        start, threshold = fit.parameters.start, fit.parameters.threshold
        problem = start.linear.weighted(problem, progress)
        image = start.image(problem, progress.part(0, 0.05))
        image = solve_tv(problem, image, fit.mu, threshold, options.floor, progress.part(0.05, 1))
        return finish(problem, image, options.floor, start.settled(problem))


def choose_tv(
    problems: Sequence[Problem],
    start: LinearEstimate,
    linear: Selection,
    options: Options,
    progress: Progress,
) -> tuple[Selection, float]:
    """Returns the selection of mu, and the soft threshold in the image's units."""
    images = [start.image(problem, progress.part(0, 0)) for problem in problems]
    steps = [typical_step(p, x, linear.noise_std) for p, x in zip(problems, images, strict=True)]
    threshold = _THRESHOLD * float(np.mean(steps))
    priors = [_Differences(problem, threshold) for problem in problems]
    solvers = [
        ADMM(problem, image, prior.diagonal, None)
        for problem, image, prior in zip(problems, images, priors, strict=True)
    ]
    eta, rule, tau = solvers[0].eta, options.rule, options.tau
    step_rule = rule if isinstance(rule, str) else rule * threshold
    # The weight at which the x-step has the same cut-off frequency as the linear estimate.
    matching = start.mu * (1 + start.cutoff) * start.cutoff ** (1 - start.order)
    bounds, weight = Bounds(_MOST_OVER_MATCHING * matching, _USUAL_OVER_MATCHING * matching), 1.0
    if linear.departure == STRIPES:  # they would mislead each step's W too
        bounds = bounds._replace(most=0)
    for step in range(_SEARCH_STEPS.stop):
        progress(step / _SEARCH_STEPS.stop, "Choosing μ for total variation")
        for admm, prior in zip(solvers, priors, strict=True):
            admm.propose(prior.proposal(admm.image))
        spectrum = pool((admm.problem.frame, admm.spectrum()) for admm in solvers)
        fit = apply_rules(spectrum, eta, step_rule, linear.noise_std, tau, bounds, _STANDARDISING)
        if step >= _SEARCH_STEPS.start and abs(math.log(fit.mu / weight)) < 0.03:
            break
        weight = math.sqrt(weight * fit.mu) if step else fit.mu  # undamped, it swings
        for admm in solvers:
            admm.x_step(weight)
    selection = replace(
        linear,
        mu=fit.mu / threshold if isinstance(rule, str) else rule,
        rule=fit.rule,
        whitest=fit.whitest and fit.whitest / threshold,
        departure=STRIPES if linear.departure == STRIPES else fit.departure,
        curve=Curve(fit.curve.mu / threshold, fit.curve.whiteness, fit.curve.residual_std),
        choices={name: mu / threshold for name, mu in fit.choices.items()},
        warnings=(*(text for text in linear.warnings if text not in CURVE_WARNINGS), *fit.warnings),
    )
    return selection, threshold


def solve_tv(
    problem: Problem,
    start: np.ndarray,
    mu: float,
    threshold: float,
    floor: float | None,
    progress: Progress,
) -> np.ndarray:
    """Returns the minimiser in working units, iterating from `start`."""
    prior = _Differences(problem, threshold)
    admm = ADMM(problem, start, prior.diagonal, floor)
    report = partial(progress, step="Minimising total variation")
    return admm.converge(prior.proposal, mu * threshold, prior.threshold, report)


class _Differences:
    """The splitting t = L x and its soft thresholding. `threshold` is in the image's units.

    L stacks the gradient and the Hessian, and |gradient|^2 averages the forward and backward
    differences. They are taken on a flat copy of the image with a margin of one pixel.
    """

    def __init__(self, problem: Problem, threshold: float) -> None:
        self._basis, shape = problem.model.basis, problem.model.basis.fine_shape
        self.threshold, self.diagonal = threshold / problem.scaling.scale, _diagonal(self._basis)
        padded = tuple(n + 2 for n in shape)
        strides = [math.prod(padded[axis + 1 :]) for axis in range(len(shape))]
        # Every stencil set is centred on its pixel, so that no direction is favoured.
        half, eighth = math.sqrt(1 / 2), math.sqrt(1 / 8)
        stencils = [([0, d, 0, 0], [-half, half, 0, 0]) for s in strides for d in (s, -s)]
        stencils += [([-s, 0, s, 0], [1, -2, 1, 0]) for s in strides]
        for s, t in itertools.combinations(strides, 2):
            stencils.append(([s + t, s - t, t - s, -s - t], [eighth, -eighth, -eighth, eighth]))
        offsets, taps = zip(*stencils, strict=True)
        self._stencils = np.array(offsets, np.int64), np.array(taps, np.float32)
        size, self._margin = math.prod(padded), 2 * strides[0]
        self._rows = np.arange(size).reshape(padded)[(slice(1, -1),) * len(shape)][..., 0].ravel()
        self._dual = np.zeros((len(stencils), size), np.float32)
        self._kept = np.zeros((len(stencils), size + 2 * self._margin), np.float32)
        self._relaxation = 1.0  # until there is a t to relax from

    def proposal(self, image: np.ndarray) -> np.ndarray:
        """Shrinks L x into t and updates the dual u. Returns the spectrum of (L'L)^-1 L'(t - u)."""
        from napari_rwpsr.core.priors import loops

        padded = np.pad(image, 1, "wrap" if self._basis.periodic else "edge")
        flat, width, stencils = padded.ravel(), image.shape[-1], self._stencils
        state = 2 * image.ndim, self._dual, self._kept, self._margin
        steps = np.float32(self.threshold), np.float32(self._relaxation)

        def shrink(part: slice) -> None:
            loops.shrink_differences(flat, self._rows[part], width, *stencils, *state, *steps)

        def pull(part: slice) -> None:
            loops.sum_adjoints(flat[part], self._kept, self._margin + part.start, *stencils)

        map_threaded(shrink, row_blocks(len(self._rows), width))
        map_threaded(pull, row_blocks(len(flat), 1, 2**14))
        self._relaxation = _RELAXATION
        pulled = flat.reshape(padded.shape)
        low, high = (-2, 1) if self._basis.periodic else (1, -2)
        for axis in range(image.ndim):  # the adjoint of the padding
            lines = np.moveaxis(pulled, axis, 0)
            lines[low] += lines[0]
            lines[high] += lines[-1]
            pulled = np.moveaxis(lines[1:-1], 0, axis)
        start = self._basis.forward_fine(pulled)
        start.flat[0] = 0
        start /= self.diagonal
        return start


def _diagonal(basis: Basis) -> np.ndarray:
    """Returns L'L of `_Differences`, which is diagonal in this basis."""
    omega = [along(item, axis, basis.ndim) for axis, item in enumerate(basis.omega)]
    own = (laplacian_response(item).astype(np.float32) for item in omega)
    central = [(np.sin(item) ** 2).astype(np.float32) for item in omega]
    total = reduce(np.add, (item * (1 + item) for item in own))
    for one, other in itertools.combinations(central, 2):
        total += 2 * one * other
    total.flat[0] = FREE
    return total
