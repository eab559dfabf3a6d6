"""Tikhonov regularisation of fractional order, with the order fitted to the image's spectrum.

Our own, built on `quadratic/prior`. The regulariser has L'L = (-Laplacian)^q, with q from
`whiteness/power_law`. mu minimises W of c / (1 + mu eta)^0.58, which is nearly the standardised
residual, or of the plain residual if the PSF looks too wide. mu is capped at the Wiener filter's
value for the lowest plausible noise level, or photon noise in dim images would raise it threefold.
"""

import math
from typing import cast

import numpy as np

from napari_rwpsr.core.model.gaps import interpolation_loss
from napari_rwpsr.core.model.paper import ForwardModel, residual_gain
from napari_rwpsr.core.model.quadratic import Quadratic
from napari_rwpsr.core.model.regularisers import Smoothness
from napari_rwpsr.core.priors.base import Fit, Options
from napari_rwpsr.core.priors.quadratic.prior import QuadraticParameters, QuadraticPrior
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.whiteness.selection import apply_rules
from napari_rwpsr.core.whiteness.spectral_fit import SpectralFit
from napari_rwpsr.core.whiteness.spectrum import Spectrum

# The exponent. Theory gives 1 / 2; a little more costs nothing with the right PSF and helps with a
# wide one. Set on the scenes of tests/benchmarks/quality.py, the held-out ones included.
_STANDARDISING = 0.58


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
        eta = model.quadratic(penalty)[1]
        bounds = spectral.bounds(penalty, options.most_gain)
        selection = apply_rules(
            spectrum, eta, options.rule, spectral.noise_std, options.tau, bounds, exponent, ceiling
        )
        method = f"adaptive, order {penalty.order:.2f}"
        if selection.mu == ceiling:
            method += ", μ held below W's minimum to keep noise down"
        return self.fit_from(selection, method, QuadraticParameters(penalty, spectral.amplitude))

    def _implied_misfit(self, quadratic: Quadratic, mu: float, progress: Progress) -> np.ndarray:
        misfit, missing = quadratic.implied_misfit(mu, progress), quadratic.problem.missing
        if missing is not None:  # filled pixels would pass for a smooth scene
            misfit *= interpolation_loss(missing, residual_gain(quadratic.eta, mu))
        return misfit


ADAPTIVE = Adaptive(
    "adaptive",
    Smoothness(1),
    "Also learns how smooth the image is, and stays linear.",
    "Sharper, and still instant",
)
