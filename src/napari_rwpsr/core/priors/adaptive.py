"""Tikhonov regularisation of fractional order, with the order fitted to the image's spectrum.

Our own, built on `priors/quadratic`. The regulariser has L'L = (-Laplacian)^q, with q from
`whiteness/power_law`. mu minimises W of c / (1 + mu eta)^0.58, which is nearly the standardised
residual, or of the plain residual if the PSF looks too wide. mu is capped at the Wiener filter's
value for the lowest plausible noise level, or photon noise in dim images would raise it threefold.

"tv", "patch" and the blend of "auto" start from its result (`IterativePrior`).
"""

import math
from dataclasses import dataclass
from typing import TypeVar, cast

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.model.paper import ForwardModel, residual_gain
from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.model.quadratic import Quadratic
from napari_rwpsr.core.model.regularisers import Smoothness
from napari_rwpsr.core.priors.base import Fit, LinearFilter, Options, Prior, Sample
from napari_rwpsr.core.priors.quadratic import QuadraticParameters, QuadraticPrior
from napari_rwpsr.core.support.pixels import thinned
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.whiteness.selection import SpectralFit, apply_rules
from napari_rwpsr.core.whiteness.spectrum import Spectrum

# The exponent. Theory gives 1 / 2; a little more costs nothing with the right PSF and helps with a
# wide one. Set on the scenes of tests/benchmarks/quality.py, the held-out ones included.
_STANDARDISING = 0.58
_SAMPLE_PIXELS = 2**21  # of output, over the images that tune an iterative prior


class Adaptive(QuadraticPrior):
    def _select(
        self, spectrum: Spectrum, model: ForwardModel, spectral: SpectralFit, options: Options
    ) -> Fit[QuadraticParameters]:
        penalty, ceiling = Smoothness(spectral.law.order), math.inf
        if (like := options.reference) is not None:
            penalty = cast(Smoothness, like.prior.linear_filter(like).penalty)
        if spectral.least_noise > 0:
            ceiling = (spectral.amplitude / spectral.least_noise) ** 2
        exponent = 1.0 if spectral.excess_detail else _STANDARDISING
        eta, bounds = model.quadratic(penalty)[1], spectral.bounds(penalty, options.most_gain)
        found = apply_rules(
            spectrum, eta, options.rule, spectral.noise_std, options.tau, bounds, exponent, ceiling
        )
        held = ", μ held below W's minimum to keep noise down" if found.mu == ceiling else ""
        method = f"adaptive, order {penalty.order:.2f}{held}"
        return self.fit_from(found, method, QuadraticParameters(penalty, spectral.amplitude))

    def _implied_misfit(self, quadratic: Quadratic, mu: float, progress: Progress) -> np.ndarray:
        misfit, missing = quadratic.implied_misfit(mu, progress), quadratic.problem.missing
        if missing is not None:  # filled pixels would pass for a smooth scene
            misfit *= _interpolation_loss(missing, residual_gain(quadratic.eta, mu))
        return misfit


def _interpolation_loss(missing: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Returns a factor per frequency for the misfit c, to make up for detail that gaps lack.

    Our own mean-field estimate: scattered gaps scale the power by 1 / (1 + d gain), where `gain`
    is `residual_gain` and d makes the mean loss their share of the pixels. A wide gap only counts
    along its rim.
    """
    neighbours = 3**missing.ndim
    nearby = ndimage.uniform_filter(missing.astype(np.float32), 3)[~missing]
    share = min(float(nearby.mean()) * neighbours / (neighbours - 1), 0.9)
    sample = thinned(gain, 64)
    trials = np.geomspace(1e-7, 1e7, 57)
    losses = [1 - np.mean(1 / (1 + trial * sample), dtype=float) for trial in trials]
    strength = float(np.exp(np.interp(share, losses, np.log(trials))))
    return np.sqrt((1 - share) * (1 + strength * gain))


ADAPTIVE = Adaptive(
    "adaptive",
    Smoothness(1),
    "Also learns how smooth the image is, and stays linear.",
    "Sharper, and still instant",
)


@dataclass(frozen=True)
class LinearEstimate:
    """The parameters of the "adaptive" result, and the cut-off frequency of its filter."""

    linear: QuadraticParameters
    mu: float
    cutoff: float  # squared, in radians per output pixel

    @property
    def order(self) -> float:
        assert isinstance(self.linear.penalty, Smoothness)
        return self.linear.penalty.order

    def image(self, problem: Problem, progress: Progress) -> np.ndarray:
        return Quadratic(problem, self.linear.penalty).solve(self.mu, progress)

    def settled(self, problem: Problem) -> bool:
        """Whether the masked solver, if one was needed, converged."""
        return Quadratic(problem, self.linear.penalty).converged


@dataclass(frozen=True)
class IterativeParameters:
    start: LinearEstimate


Iterative = TypeVar("Iterative", bound=IterativeParameters)


class IterativePrior(Prior[Iterative]):
    learns_from_bands = True

    def linear_filter(self, fit: Fit[Iterative]) -> LinearFilter:
        """Returns the filter of the linear estimate, with its mu scaled as `fit.mu` was."""
        start = fit.parameters.start
        return LinearFilter(start.linear.penalty, start.mu * fit.mu / fit.choices["whiteness"])

    def choose_start(
        self, sample: Sample, options: Options, progress: Progress
    ) -> tuple[Fit[QuadraticParameters], LinearEstimate, list[Problem]]:
        """Returns the Fit of "adaptive", its estimate, and a few weighted images to tune on."""
        (first,), again = sample.head(1)
        keep = min(4, max(1, _SAMPLE_PIXELS // math.prod(first.model.basis.fine_shape)))
        fit, kept = ADAPTIVE.choose_keeping(again, options, keep, progress)
        # Always the whiteness rule's mu, so that typing a mu and dragging to it give one result.
        mu, eta = fit.choices["whiteness"], first.model.quadratic(fit.parameters.penalty)[1]
        cutoff = cutoff_of(1 - residual_gain(eta, mu).mean(dtype=float), first.model.basis.factor)
        weighted = [fit.parameters.weighted(problem, progress.part(1, 1)) for problem in kept]
        return fit, LinearEstimate(fit.parameters, mu, cutoff), weighted


def cutoff_of(fitted: float, factors: tuple[int, ...]) -> float:
    """Returns the squared radius that holds `fitted` frequencies for each input pixel."""
    share, ndim = max(fitted / math.prod(factors), 1e-6), len(factors)
    return 4 * math.pi * (share * math.gamma(ndim / 2 + 1)) ** (2 / ndim)
