"""Missing and unequally weighted pixels, reduced to the closed form.

With R = 1 / (1 + mu eta), the closed form leaves the residual -R b. A problem with weights W in
[0, 1] has the same solution as the closed form on b + u, where (R + W / (1 - W)) u = -R b, and
u = 0 wherever W = 1. Conjugate gradients find u with transforms of the coarse grid alone.

The inside of a wide gap is anchored: it gets a faint weight, towards the mean of the nearest data.
Left free, it would couple the gap's far sides, which takes many steps and which no tile could see.
"""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np

from napari_rwpsr.core.model.forward import ForwardModel, residual_gain
from napari_rwpsr.core.model.gaps import dot
from napari_rwpsr.core.support.progress import Progress

_MAX_STEPS, _FIRST_STEPS = 600, 4  # the first mu of a search is only a guess
_SMALL_IMAGE, _SMALL_GRID = 2**12, 2**14  # in float64, these are solved to rounding error
# The error left, in typical steps from one pixel of the result to the next. A rough solve only has
# to give W, so there it is the mean over the image; otherwise it is the worst pixel's.
_ROUGH, _FINE, _EXACT = 0.01, 0.015, 1e-11
_NEARBY = ((1.5, 1.0), (4.0, 0.05))  # sigma and weight of the Gaussians that the mean is over
_USUAL_WIDTH = 3.0  # input pixels: under a wider blur, all lengths grow in step
_RIM = 0.01  # the share of data nearby, at which the anchor has a quarter of its strength
_ANCHOR, _ANCHOR_FREQUENCY, _STRONGEST_ANCHOR = 24, 0.25, 0.1  # it is 24 R(0.25 radians per pixel)


class MaskedSolver:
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
        """With the mean of the nearest data in its gaps, and how deep in a gap each pixel is."""
        basis, seen = self.basis, 1 - self._missing
        omega = [w * s for w, s in zip(basis.coarse_omega, self._stretch, strict=True)]
        gain = sum(
            reduce(
                np.multiply.outer,
                [np.exp(-((sigma * w) ** 2) / 2).astype(data.dtype) for w in omega],
                weight,
            )
            for sigma, weight in _NEARBY
        )
        smoothing = np.asarray(gain, data.dtype)
        share = np.maximum(basis.filter(seen, smoothing), 0)
        total = basis.filter(data * seen, smoothing)
        depth = self._missing / (1 + share / _RIM) ** 2
        # Far from all data it fades to zero, which in working units is near their mean.
        nearby = total / (share + 2e-5)
        for axis, n in enumerate(shape):  # each half of the room goes with its own border
            lines = np.moveaxis(nearby, axis, 0)
            middle = (n + len(lines)) // 2
            lines[n:middle], lines[middle:] = lines[n - 1], lines[0]
        return np.where(self.observed, data, nearby), depth

    def solve(
        self,
        eta: np.ndarray,
        mu: float,
        weights: np.ndarray | None,
        rough: bool,
        progress: Progress,
    ) -> np.ndarray:
        """The data that the closed form needs. `weights` of observed pixels lie in (0, 1)."""
        basis, gain = self.basis, residual_gain(eta, mu)
        anchor = self._anchor(gain)
        stiffness = self._depth * (anchor if self._anchored else 0)
        if weights is None:
            free, completed = self._missing, np.where(self.observed, self.data, self.completed)
        else:
            free, completed = np.ones_like(gain), self.completed.copy()
            stiffness += self.observed * weights / (1 - weights)
        precondition = self._preconditioner(gain, anchor, None if weights is None else stiffness)
        residual = basis.filter(completed, gain)
        error = -free * residual - stiffness * (completed - self.data)
        tolerance = _ROUGH if rough else _EXACT if self._precise else _FINE
        seen = np.count_nonzero(self.observed)
        typical = dot(residual * self.observed, residual) / seen
        direction, previous, first, done = np.zeros_like(error), 1.0, 0.0, 0.0
        guessing = rough and weights is None and self.completed is self.data
        for step in range(_FIRST_STEPS if guessing else _MAX_STEPS):
            search = precondition(error)
            energy = error * search  # of the error in the result, pixel by pixel, over mu
            alignment = dot(error, search)
            left = alignment / seen if rough else float(energy.max())
            first = first or left
            goal = tolerance**2 * max(typical, 1e-6 * first)
            self.converged = left <= goal
            if self.converged:
                break
            done = max(done, step / _MAX_STEPS, math.log(left / first) / math.log(goal / first))
            progress(done, "Solving around missing data and borders")
            direction *= alignment / previous
            direction += search
            response = basis.filter(direction, gain)
            response *= free
            response += np.multiply(stiffness, direction, out=energy)
            curvature = dot(direction, response)
            if not (curvature > 0 and alignment > 0):
                self.converged = True  # only rounding error is left
                break
            completed += np.multiply(direction, alignment / curvature, out=energy)
            error -= np.multiply(response, alignment / curvature, out=energy)
            previous = alignment
        self.completed = completed
        return completed

    def _anchor(self, gain: np.ndarray) -> float:
        """In step with R's lowest waves, so that it takes over at one depth whatever mu is."""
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
    ) -> Callable[[np.ndarray], np.ndarray]:
        """The inverse of R and the anchor in wide gaps, and of the diagonal elsewhere."""
        missing, mean = self._missing, float(gain.mean())
        diagonal = 1 / mean if stiffness is None else 1 / (stiffness + mean)
        if self._depth.max() < 0.02:  # thin gaps hold no long waves
            return lambda error: diagonal * error
        boost = 1 / (gain + anchor)
        if stiffness is None:
            return lambda error: missing * self.basis.filter(error, boost)
        diagonal = diagonal * self.observed
        return lambda error: diagonal * error + missing * self.basis.filter(missing * error, boost)
