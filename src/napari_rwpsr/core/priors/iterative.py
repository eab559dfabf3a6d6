"""What "tv", "patch" and the blend of "auto" share: they start from the result of "adaptive"."""

import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from napari_rwpsr.core.model.paper import residual_gain
from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.model.quadratic import Quadratic
from napari_rwpsr.core.model.regularisers import Smoothness
from napari_rwpsr.core.priors.adaptive import ADAPTIVE
from napari_rwpsr.core.priors.base import Fit, LinearFilter, Options, Prior, Sample
from napari_rwpsr.core.priors.quadratic.prior import QuadraticParameters
from napari_rwpsr.core.support.progress import Progress

_SAMPLE_PIXELS = 2**21  # of output, over the images that tune an iterative prior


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


def choose_linear_estimate(
    sample: Sample, options: Options, progress: Progress
) -> tuple[Fit[QuadraticParameters], LinearEstimate, list[Problem]]:
    """Returns the Fit of "adaptive", its estimate, and up to four weighted images to tune on."""
    (first,), again = sample.head(1)
    basis = first.model.basis
    keep = min(4, max(1, _SAMPLE_PIXELS // math.prod(basis.fine_shape)))
    fit, kept = ADAPTIVE.choose_keeping(again, options, keep, progress)
    # Always the whiteness rule's mu, so that typing a mu and dragging to it give the same result.
    mu = fit.choices["whiteness"]
    fitted = 1 - residual_gain(first.model.quadratic(fit.parameters.penalty)[1], mu).mean(
        dtype=float
    )
    cutoff = cutoff_of(fitted, basis.factor)
    weighted = [fit.parameters.weighted(problem, progress.part(1, 1)) for problem in kept]
    return fit, LinearEstimate(fit.parameters, mu, cutoff), weighted


def cutoff_of(fitted: float, factors: tuple[int, ...]) -> float:
    """Returns the squared radius that holds `fitted` frequencies for each input pixel."""
    share, ndim = max(fitted / math.prod(factors), 1e-6), len(factors)
    return 4 * math.pi * (share * math.gamma(ndim / 2 + 1)) ** (2 / ndim)
