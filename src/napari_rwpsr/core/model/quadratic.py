"""Solves the problem of `paper` for one image, which may have missing or weighted pixels.

Those go through `masked` first, which reduces them to the closed form.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import fft

from napari_rwpsr.core.model.basis import Touch
from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.masked import MaskedSolver
from napari_rwpsr.core.model.paper import ForwardModel, closed_form, residual_gain
from napari_rwpsr.core.model.problem import Problem, bridged
from napari_rwpsr.core.model.regularisers import FREE, Penalty
from napari_rwpsr.core.psf import convolution
from napari_rwpsr.core.support.progress import Progress

_WEIGHT_MARGIN = 1.05  # keeps the masked solver's weights below 1


class Quadratic:
    """Solves one problem for any mu. It is cheap to make, since the Problem caches the spectra."""

    def __init__(self, problem: Problem, penalty: Penalty) -> None:
        self.problem = problem
        self.penalty = penalty
        self._key = None if penalty.ignores_level else penalty
        # The spectra of x0, where None means zero, and of c.
        self.start, self.misfit = problem.remember(("misfit", self._key), self._start_and_misfit)

    def _start_and_misfit(self) -> tuple[np.ndarray | None, np.ndarray]:
        problem, model = self.problem, self.problem.model
        if self.penalty.ignores_level:
            return None, problem.data_spectrum
        basis, scaling = model.basis, problem.scaling
        diagonal = model.quadratic(self.penalty)[0](slice(0, None))
        start = np.zeros(basis.spectrum_shape, problem.data_spectrum.dtype)
        start.flat[0] = scaling.level(0) * math.sqrt(math.prod(basis.fine_shape))
        free = diagonal <= 2 * FREE
        pull = self.penalty.pull(basis, model.imaging.periodic)
        if pull is not None:
            start += np.where(free, 0, pull) / scaling.scale / diagonal
        start[free] = 0
        return start, problem.data_spectrum - model.apply(start)

    @property
    def eta(self) -> np.ndarray:
        return self.problem.model.quadratic(self.penalty)[1]

    def solve(self, mu: float, progress: Progress, then: Touch = np.asarray) -> np.ndarray:
        """Returns x(mu) in working units, on the model's fine grid with any padding."""
        model = self.problem.model
        misfit, mu = self._equivalent(mu, progress, rough=False)
        start = None if self.start is None else self.start.copy()
        progress(1.0, "Building the result")
        return closed_form(model, start, misfit, mu, *model.quadratic(self.penalty), then)

    def residual(self, mu: float, progress: Progress, rough: bool = False) -> np.ndarray:
        """Returns A x(mu) - b in working units, with zero at missing pixels."""
        problem = self.problem
        misfit, equivalent_mu = self._equivalent(mu, progress, rough)
        spectrum = -residual_gain(self.eta, equivalent_mu) * misfit
        residual = problem.model.basis.inverse(spectrum, overwrite=True)
        if not problem.is_uniform:
            residual = (residual + self._masked.completed - self._masked.data) * problem.observed
        return residual

    def first_misfit(self) -> np.ndarray:
        """Returns the spectrum of c before any mu is known, with a rough fill in the gaps."""
        if self.problem.is_uniform:
            return self.misfit
        return self.problem.model.basis.forward(
            bridged(self._masked.data, self.problem.model.shape)
        )

    def implied_misfit(self, mu: float, progress: Progress) -> np.ndarray:
        """Returns the spectrum of a c that gives this weighted residual in the plain closed form.

        Its whiteness W(mu) is exact at this mu and close nearby. The residual is nearly white, so
        masking it leaks little between frequencies, unlike masking the data.
        """
        problem = self.problem
        if problem.weights is None:
            return self._equivalent(mu, progress, rough=True)[0]
        residual = self.residual(mu, progress, rough=True)
        filled = np.where(problem.observed, self._masked.data, self._masked.completed)
        return problem.model.basis.forward(filled + (1 - problem.weights) * residual)

    @property
    def converged(self) -> bool:
        return self.problem.is_uniform or self._masked.converged

    @property
    def _masked(self) -> MaskedSolver:
        problem, basis = self.problem, self.problem.model.basis
        return problem.remember(
            ("masked", self._key),
            lambda: MaskedSolver(problem.model, basis.inverse(self.misfit), problem.observed),
        )

    def _equivalent(self, mu: float, progress: Progress, rough: bool) -> tuple[np.ndarray, float]:
        """Returns the c (as a spectrum) and mu with which the closed form solves this problem."""
        model, weights = self.problem.model, self.problem.weights
        if self.problem.is_uniform:
            return self.misfit, mu
        if weights is not None:
            top = _WEIGHT_MARGIN * float(weights.max())
            weights, mu = weights / top, mu * top
        completed = self._masked.solve(self.eta, mu, weights, rough, progress)
        return model.basis.forward(completed), mu


# The halo that a tile needs, measured from the impulse response of the closed form.

_TAIL = 1e-4  # error allowed from beyond the halo, for a unit step or unit noise in the data
_PROBE_PIXELS = 2**22  # output pixels, beyond which the impulse response's grid stops growing


def filter_reach(
    imaging: Imaging, penalty: Penalty, mu: float, shape: tuple[int, ...]
) -> list[int]:
    """Returns, per axis and in input pixels, how far one pixel of data affects the result."""
    blur, periodic = imaging.blur_reach, replace(imaging, periodic=True)
    probe = [
        min(fft.next_fast_len(max(48, 4 * r), True), 2 * n)
        for r, n in zip(blur, shape, strict=True)
    ]
    while True:
        model = ForwardModel(tuple(probe), periodic, np.dtype(np.float32))
        impulse = np.full(probe, model.basis.size**-0.5, np.complex64)
        response = closed_form(model, None, impulse, mu, *model.quadratic(penalty))
        reach = _reach_of(response, imaging.factors)
        cramped = [r > 0.4 * p and p < 2 * n for r, p, n in zip(reach, probe, shape, strict=True)]
        if not any(cramped) or math.prod(model.basis.fine_shape) > _PROBE_PIXELS:
            return [r + b for r, b in zip(reach, blur, strict=True)]
        probe = [2 * p if grow else p for p, grow in zip(probe, cramped, strict=True)]


def _reach_of(response: np.ndarray, factors: tuple[int, ...]) -> list[int]:
    """Returns the radii in input pixels beyond which the response is negligible, by `_TAIL`."""
    reach, gain = [], math.prod(factors)
    profiles = zip(convolution.marginals(response), convolution.marginals(response**2), strict=True)
    for factor, (total, energy) in zip(factors, profiles, strict=True):
        position = np.arange(len(total))
        distance = np.minimum(position, len(total) - position)
        edge = np.abs(np.bincount(distance, total)[::-1].cumsum()) / gain
        noise = np.sqrt(np.bincount(distance, energy)[::-1].cumsum() / gain)
        felt = np.maximum.accumulate(np.maximum(edge, noise)) > _TAIL
        reach.append(math.ceil(felt.sum() / factor))
    return reach
