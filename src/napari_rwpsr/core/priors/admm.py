"""What the least-squares priors share: ADMM's x-step, weights for photon noise, and the last steps.

    x = argmin mu / 2 ||S K x - d||^2 + 1 / 2 ||L (x - x0)||^2

The prior's own step proposes x0, and the closed form solves for x. The target d is the image
itself, unless a splitting on the input grid adjusts it for missing and weighted pixels. A second
splitting, on the output grid, imposes x >= floor. Dual variables are scaled, as in Boyd, Parikh,
Chu, Peleato and Eckstein (Found. Trends Mach. Learn. 3, 2011).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.model.paper import closed_form, residual_gain
from napari_rwpsr.core.model.problem import Problem, dot
from napari_rwpsr.core.model.quadratic import Quadratic
from napari_rwpsr.core.model.regularisers import Penalty
from napari_rwpsr.core.noise.poisson_gaussian import DARKEST_SHARE, PhotonNoise
from napari_rwpsr.core.priors.base import Solution
from napari_rwpsr.core.support.pixels import enlarge_blocks
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.whiteness.spectrum import Spectrum

Proposal = Callable[[np.ndarray], np.ndarray]
"""A prior's own step, from the image to the spectrum of x0."""

_DATA_RELAXATION = 0.6  # over-relaxes d, where 1 / 2 is plain ADMM: more is faster, and oscillates
_LIGHT_REACH = 6  # input pixels: the sigma over which lost intensity is put back
_UNSETTLED = (
    "The solver stopped before it settled, so the result is approximate, most of all "
    "beside borders and missing data. A narrower PSF or a lower μ helps."
)


class ADMM:
    """Iterates from `image`, in working units. `penalty` is the x-step's L'L.

    `floor` is in the image's units, and `floor_weight` is its ADMM penalty.
    """

    def __init__(
        self,
        problem: Problem,
        image: np.ndarray,
        penalty: np.ndarray,
        floor: float | None,
        floor_weight: float = 1.0,
    ) -> None:
        self.problem, self.image, model = problem, image, problem.model
        self._floor = None if floor is None else problem.scaling.level(floor)
        if self._floor is not None:
            self._floor_share = floor_weight / (penalty + floor_weight)
            self._feasible, self._floor_dual = np.maximum(image, self._floor), np.zeros_like(image)
            penalty = penalty + floor_weight
        self._penalty = penalty.__getitem__
        self.eta = model.eta(self._penalty)
        self._target_spectrum = problem.data_spectrum
        if not problem.is_uniform:
            weights = 1 if problem.weights is None else problem.weights
            self._weights = (problem.observed * weights).astype(model.dtype)
            self._counted = enlarge_blocks(problem.observed, model.basis.factor)
            predicted = model.basis.inverse(model.apply(model.basis.forward_fine(image)))
            self._set_target(predicted + self._weights * (problem.data - predicted))

    def propose(self, start: np.ndarray) -> None:
        """Takes the spectrum of x0, and may overwrite it."""
        model = self.problem.model
        if self._floor is not None:
            pull = model.basis.forward_fine(self._feasible - self._floor_dual, overwrite=True)
            start += self._floor_share * (pull - start)
        self._start, self._misfit = start, self._target_spectrum - model.apply(start)

    def spectrum(self) -> Spectrum:
        """Returns this x-step's c, whose residual tends to the true one times the weights."""
        return Spectrum.of(self.problem, self._misfit)

    def x_step(self, mu: float) -> float:
        """Updates `image` and the splittings, after `propose`. Returns the rms of the change."""
        problem, model, previous = self.problem, self.problem.model, self.image
        self.image = closed_form(model, self._start, self._misfit, mu, self._penalty, self.eta)
        step = self.image - previous
        if not problem.is_uniform:
            step *= self._counted
            self._update_target(model.basis.inverse(residual_gain(self.eta, mu) * self._misfit))
        energy = dot(step, step)
        if self._floor is not None:
            self._feasible = np.maximum(self.image + self._floor_dual, self._floor)
            breach = self.image - self._feasible
            self._floor_dual += breach
            energy += dot(breach, breach)
        return math.sqrt(energy / (problem.pixel_count * math.prod(model.basis.factor)))

    def _update_target(self, excess: np.ndarray) -> None:
        """A pixel of weight 1 keeps its value as its target; one of weight 0 follows the fit."""
        weights = self._weights
        reflected = self._target - 2 * excess
        wanted = (2 * weights * self.problem.data + (1 - weights) * reflected) / (1 + weights)
        self._set_target(self._target + _DATA_RELAXATION * (wanted - self._target))

    def _set_target(self, target: np.ndarray) -> None:
        self._target, self._target_spectrum = target, self.problem.model.basis.forward(target)

    @property
    def result(self) -> np.ndarray:
        return self.image if self._floor is None else self._feasible

    def converge(
        self, proposal: Proposal, mu: float, size: float, report: Callable[[float], None]
    ) -> np.ndarray:
        """Returns the result once its change is small beside `size`, the typical gradient."""
        is_small = self.image.size <= 2**12  # and so cheap to solve closely
        goal, limit = (1e-5 * size, 3000) if is_small else (4e-3 * size, 300)
        first, done = 0.0, 0.0
        for step in range(limit):
            report(done)
            self.propose(proposal(self.image))
            if (change := self.x_step(mu)) <= goal:
                break
            first = first or change
            done = max(done, step / limit, math.log(first / change) / math.log(first / goal))
        return self.result


def typical_step(problem: Problem, image: np.ndarray, noise_std: float) -> float:
    """Returns the mean gradient per output pixel in the image's units, at least noise_std / 50."""
    image = image[problem.model.fine_crop]
    squares = sum(
        np.diff(image, axis=a, append=image.take([-1], a)) ** 2 for a in range(image.ndim)
    )
    steps = np.sqrt(squares)
    if problem.missing is not None:
        steps = steps[~enlarge_blocks(problem.missing, problem.model.basis.factor)]
    return max(float(steps.mean(dtype=float)) * problem.scaling.scale, 0.02 * noise_std)


def finish(
    problem: Problem, fine: np.ndarray, floor: float | None, settled: bool, dimmed: bool = False
) -> Solution:
    """Returns the Solution for `fine`, in working units on the model's grid, which it overwrites.

    Lost intensity is put back: `dimmed` says that the solver loses some, as weights do too. Unless
    the masked solver has `settled`, the Solution carries a warning.
    """
    if dimmed or problem.weights is not None:
        # It goes back near where it was lost, so tiles agree, and mostly to noisy pixels.
        smooth = partial(ndimage.gaussian_filter, sigma=_LIGHT_REACH)
        variance = problem.observed.astype(fine.dtype)
        variance = variance if problem.weights is None else variance / problem.weights**2
        lost = smooth(-problem.residual_of(fine)) / np.maximum(smooth(variance), 1e-20)
        fine += enlarge_blocks(variance * smooth(lost), problem.model.basis.factor)
    if floor is not None:
        np.maximum(fine, problem.scaling.level(floor), out=fine)
    residual = problem.residual_of(fine).view
    image = problem.scaling.restore(fine.astype(problem.dtype, copy=False))
    return solution_of(problem, image, residual, settled)


def solution_of(
    problem: Problem, image: np.ndarray, residual: Callable[[], np.ndarray], settled: bool
) -> Solution:
    """Returns the cropped Solution. Only `residual` is still in working units."""
    return Solution(
        np.ascontiguousarray(image[problem.model.fine_crop]),
        partial(_residual, problem, residual),
        () if settled else (_UNSETTLED,),
    )


def _residual(problem: Problem, working: Callable[[], np.ndarray]) -> np.ndarray:
    return working()[problem.model.crop].astype(problem.dtype) * problem.scaling.scale


@dataclass(frozen=True)
class Weighting:
    """Photon noise, as a weight w on each squared residual.

        w = noise_std / sqrt(gain m + intercept),        m = the pixel's value in an unweighted fit

    Our own variant of weighted least squares. The usual inverse variance did worse, because bright
    areas hold more contrast as well as more noise. w times the residual is the standardised
    residual, whose whiteness chooses mu.
    """

    photons: PhotonNoise
    noise_std: float  # of a pixel whose weight is 1
    penalty: Penalty  # of the unweighted fit, as is mu
    mu: float

    def applied(self, problem: Problem, progress: Progress) -> Problem:
        def build() -> Problem:
            residual = Quadratic(problem, self.penalty).residual(self.mu, progress, rough=True)
            level = problem.scaling.restore((problem.data + residual).astype(float))
            photons, std = self.photons, self.noise_std
            variance = (photons.gain / std * level + photons.intercept / std) / std
            weights = np.clip(variance, DARKEST_SHARE, 1 / DARKEST_SHARE**2) ** -0.5
            weights = np.where(problem.observed, weights, 1).astype(problem.model.dtype)
            return replace(problem, weights=weights)

        return problem.remember(self, build)
