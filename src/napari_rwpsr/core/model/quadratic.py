"""Solves the problem of `paper` for one image, which may have missing or weighted pixels.

Our own reduction takes those to the closed form. With R = 1 / (1 + mu eta), that leaves the
residual -R b. A problem with weights W in [0, 1] has the same solution as the closed form on b + u,
where (R + W / (1 - W)) u = -R b, and u = 0 wherever W = 1. Conjugate gradients find u with
transforms of the coarse grid alone.

The inside of a wide gap gets a faint weight, the "anchor", towards the mean of the nearest data.
Left free, it would couple the gap's far sides, which takes many iterations and which no tile could
see. The anchor costs under 0.1 dB along the gap's rim.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce

import numpy as np
from scipy import fft

from napari_rwpsr.core.model.basis import Touch
from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.paper import ForwardModel, closed_form, residual_gain
from napari_rwpsr.core.model.problem import Problem, bridged, dot
from napari_rwpsr.core.model.regularisers import FREE, Penalty
from napari_rwpsr.core.psf import convolution
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.threads import map_threaded, row_blocks

LinearOperator = Callable[[np.ndarray], np.ndarray]

_WEIGHT_MARGIN = 1.05  # keeps the masked solver's weights below 1
_MAX_STEPS, _FIRST_STEPS = 600, 4  # iterations; few at a search's first mu, which is a guess
_SMALL_IMAGE, _SMALL_GRID = 2**12, 2**14  # pixels: in float64, these are solved to rounding error
# Tolerances on the error's energy norm, relative to the data's rms residual. A rough solve only has
# to give the whiteness, so it tests the mean over the image; the others test the worst pixel.
_ROUGH, _FINE, _EXACT = 0.01, 0.012, 1e-11
_NEARBY = ((1.5, 1.0), (4.0, 0.05))  # (sigma in pixels, weight) of the local mean's Gaussians
_USUAL_WIDTH = 3.0  # FWHM in input pixels: under a wider PSF, all lengths grow in proportion
# The preconditioner: the sigma (pixels) and power of its taper, its diagonal where the taper is
# zero, and its share of the anchor. On wedges, frames and asymmetric PSFs, these halved the
# iterations that an untapered edge needs.
_TAPER, _TAPER_POWER, _AT_RIM, _ANCHOR_SHARE = 1.3, 0.75, 2, 0.4
_RIM = 0.01  # the share of data nearby, at which the anchor has a quarter of its strength
_ANCHOR, _ANCHOR_FREQUENCY, _STRONGEST_ANCHOR = 24, 0.25, 0.1  # it is 24 R(0.25 radians per pixel)
_BLOCK = 2**17  # pixels, whose arithmetic stays within the cache
_TAIL = 1e-4  # error allowed from beyond a tile's halo, for a unit step or unit noise in the data
_PROBE_PIXELS = 2**22  # output pixels, beyond which the impulse response's grid stops growing


class Quadratic:
    """Solves one problem for any mu. It is cheap to make, since the Problem caches the spectra."""

    def __init__(self, problem: Problem, penalty: Penalty) -> None:
        self.problem, self.penalty = problem, penalty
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
        model = self.problem.model
        return model.basis.forward(bridged(self._masked.data, model.shape))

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
    def _masked(self) -> "_MaskedSolver":
        problem, basis = self.problem, self.problem.model.basis
        return problem.remember(
            ("masked", self._key),
            lambda: _MaskedSolver(problem.model, basis.inverse(self.misfit), problem.observed),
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


class _MaskedSolver:
    """Finds b + u for one image. Each solve starts from the last, so a nearby mu is cheap."""

    def __init__(self, model: ForwardModel, data: np.ndarray, observed: np.ndarray) -> None:
        self.basis, self.observed = model.basis, observed
        self._missing = (~observed).astype(data.dtype)
        self._stretch = np.maximum(np.array(model.imaging.blur_width) / _USUAL_WIDTH, 1)
        self._precise = data.dtype == np.float64 and model.basis.size <= _SMALL_GRID
        self._anchored = not (self._precise and math.prod(model.shape) <= _SMALL_IMAGE)
        self.data, self._depth = data, self._missing
        if not observed.all():
            self.data, self._depth = self._filled(data, model.shape)
        self.completed = self.data
        self.converged = True

    def _filled(self, data: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Returns the data with local means in the gaps, and the depth in a gap, from 0 to 1."""
        seen, smooth = 1 - self._missing, self._smoothing(_NEARBY)
        share = np.maximum(smooth(seen), 0)
        total = smooth(data * seen)
        depth = self._missing / (1 + share / _RIM) ** 2
        # Far from all data it fades to zero, which in working units is near their mean.
        nearby = total / (share + 2e-5)
        for axis, n in enumerate(shape):  # each half of the padding copies the nearer border
            lines = np.moveaxis(nearby, axis, 0)
            middle = (n + len(lines)) // 2
            lines[n:middle], lines[middle:] = lines[n - 1], lines[0]
        return np.where(self.observed, data, nearby), depth

    def _smoothing(self, gaussians: Sequence[tuple[float, float]]) -> LinearOperator:
        """Returns a filter that is a sum of Gaussians, each given by its sigma and weight."""
        omega = [w * s for w, s in zip(self.basis.coarse_omega, self._stretch, strict=True)]
        dtype, gain = self._missing.dtype, 0.0
        for sigma, weight in gaussians:
            profiles = (np.exp(-((sigma * w) ** 2) / 2).astype(dtype) for w in omega)
            gain = gain + reduce(np.multiply.outer, profiles, weight)
        return self.basis.filter_by(np.asarray(gain, dtype))

    def solve(
        self,
        eta: np.ndarray,
        mu: float,
        weights: np.ndarray | None,
        rough: bool,
        progress: Progress,
    ) -> np.ndarray:
        """Returns b + u on the coarse grid. `weights` of observed pixels must lie in (0, 1)."""
        gain = residual_gain(eta, mu)
        to_residual = self.basis.filter_by(gain)
        anchor = self._anchor(gain)
        stiffness = self._depth * (anchor if self._anchored else 0)
        if weights is None:
            free, completed = self._missing, np.where(self.observed, self.data, self.completed)
        else:
            free, completed = np.ones_like(gain), self.completed.copy()
            stiffness += self.observed * weights / (1 - weights)
        residual = to_residual(completed)
        tolerance = _ROUGH if rough else _EXACT if self._precise else _FINE
        seen = np.count_nonzero(self.observed)
        typical = dot(residual * self.observed, residual) / seen
        guessing = rough and weights is None and self.completed is self.data
        errors = _conjugate_gradients(
            completed,
            -free * residual - stiffness * (completed - self.data),
            (free, to_residual, stiffness),
            self._preconditioner(gain, anchor, None if weights is None else stiffness),
            _FIRST_STEPS if guessing else _MAX_STEPS,
        )
        first, done = 0.0, 0.0
        for step, (total, worst) in enumerate(errors):  # of the error in the result, over mu
            left = total / seen if rough else worst
            first = first or left
            goal = tolerance**2 * max(typical, 1e-6 * first)
            self.converged = left <= goal
            if self.converged:
                break
            done = max(done, step / _MAX_STEPS, math.log(left / first) / math.log(goal / first))
            progress(done, "Solving around missing data and borders")
        self.completed = completed
        return completed

    def _anchor(self, gain: np.ndarray) -> float:
        """Returns the anchor's weight, scaled with R so that it sets in at one depth for any mu."""
        lowest = math.inf
        for axis, omega in enumerate(self.basis.coarse_omega):
            if len(omega) > 1:
                line = np.moveaxis(gain, axis, -1)[(0,) * (gain.ndim - 1)]
                half = slice(1, max(len(omega) // 2, 2))
                logs = np.log(omega[half]), np.log(line[half] + 1e-30)
                wanted = math.log(_ANCHOR_FREQUENCY / self._stretch[axis])
                lowest = min(lowest, math.exp(np.interp(wanted, *logs)))
        return min(max(_ANCHOR * lowest, 1e-9), _STRONGEST_ANCHOR)

    def _preconditioner(
        self, gain: np.ndarray, anchor: float, stiffness: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, LinearOperator | None]:
        """Returns the inverse of R plus the anchor in wide gaps, and of the diagonal elsewhere."""
        mean = float(gain.mean())
        diagonal = self._missing / mean if stiffness is None else 1 / (stiffness + mean)
        if self._depth.max() < 0.02:  # thin gaps hold no low frequencies
            return diagonal, self._missing, None
        diagonal = np.where(self.observed, diagonal, _AT_RIM * (1 - self._taper**2))
        return diagonal, self._taper, self.basis.filter_by(1 / (gain + _ANCHOR_SHARE * anchor))

    @cached_property
    def _taper(self) -> np.ndarray:
        """A window that falls to zero at each gap's rim, where a sharp cut would leave a step."""
        inside = 2 * self._smoothing([(_TAPER, 1.0)])(self._missing) - 1
        return self._missing * np.clip(inside, 0, 1) ** _TAPER_POWER


def _conjugate_gradients(
    solution: np.ndarray,
    residual: np.ndarray,
    system: tuple[np.ndarray, LinearOperator, np.ndarray],
    preconditioner: tuple[np.ndarray, np.ndarray, LinearOperator | None],
    steps: int,
) -> Iterator[tuple[float, float]]:
    """Solves (free R + stiffness) u = residual, and adds u to `solution`. Both change in place.

    R is a convolution, and `free` and `stiffness` are diagonal. The preconditioner is M^-1 r =
    diagonal r + taper boost(taper r). Before each step, it yields the sum and the maximum of
    r M^-1 r over the pixels, which is the error's energy, or zeros if only rounding error is left.
    The method is that of Hestenes and Stiefel (J. Res. Natl. Bur. Stand. 49, 1952).
    """
    (free, convolve, stiffness), (diagonal, taper, boost) = system, preconditioner
    direction, search, previous = np.zeros_like(residual), taper * residual, 1.0
    blocks = row_blocks(len(residual), residual[0].size, _BLOCK)

    def precondition(rows: slice) -> tuple[float, float]:
        if boost is None:
            np.multiply(diagonal[rows], residual[rows], out=search[rows])
        else:
            search[rows] *= taper[rows]
            search[rows] += diagonal[rows] * residual[rows]
        energy = residual[rows] * search[rows]
        return float(energy.sum()), float(energy.max())

    def update_direction(rows: slice) -> None:
        direction[rows] *= total / previous
        direction[rows] += search[rows]

    def apply_system(response: np.ndarray, rows: slice) -> float:
        response[rows] *= free[rows]
        response[rows] += stiffness[rows] * direction[rows]
        return dot(direction[rows], response[rows])

    def update_solution(response: np.ndarray, rows: slice) -> None:
        solution[rows] += np.multiply(direction[rows], total / curvature, out=search[rows])
        residual[rows] -= np.multiply(response[rows], total / curvature, out=search[rows])
        if boost is not None:  # its next input, while in the cache
            np.multiply(residual[rows], taper[rows], out=search[rows])

    for _ in range(steps):
        search = search if boost is None else boost(search)
        sums, peaks = zip(*map_threaded(precondition, blocks), strict=True)
        total = sum(sums)
        yield total, max(peaks)
        map_threaded(update_direction, blocks)
        response = convolve(direction)
        curvature = sum(map_threaded(partial(apply_system, response), blocks))
        if not (curvature > 0 and total > 0):
            yield 0.0, 0.0
            return
        map_threaded(partial(update_solution, response), blocks)
        previous = total
        del response  # so that the next filter has its memory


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
