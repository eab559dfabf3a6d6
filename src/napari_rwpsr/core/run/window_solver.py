"""Solving a part of an image, or a padded one, as if it were the whole.

The result at a pixel depends on the data within the filter's reach. So a tile with a halo of
that width equals the whole, and an image whose size is slow to transform can be mirrored out to
a fast size.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import fft

from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.paper import ForwardModel
from napari_rwpsr.core.model.problem import FindSurroundings
from napari_rwpsr.core.priors.base import Fit, Solution
from napari_rwpsr.core.run.image import Neighbours, make_problem_with, model_for, solve
from napari_rwpsr.core.run.lower_bound import BOUND_REACH
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.pixels import working_dtype
from napari_rwpsr.core.support.progress import Progress

_PAD_ABOVE_PIXELS = 2**18
_SMALL_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31)


def slow_axes(
    shape: tuple[int, ...], dtype: np.dtype, imaging: Imaging, settings: Settings
) -> list[bool]:
    """Returns which axes to pad for a fast FFT. Small images and float64 closed forms get none."""
    slow = [n > 256 and _has_large_prime(n) for n in shape]
    exact = working_dtype(dtype) == np.float64 and settings.is_closed_form
    small = math.prod(shape) < _PAD_ABOVE_PIXELS
    if exact or small or not any(slow) or not settings.is_local:
        return [False] * len(shape)
    mirrors = not (imaging.periodic or imaging.extended)
    return [mirrors and axis for axis in slow]


def _has_large_prime(n: int) -> bool:
    for prime in _SMALL_PRIMES:
        while n % prime == 0:
            n //= prime
    return n > 1


class WindowSolver:
    """Solves any image or window of one channel with one Fit. It can be sent to a worker."""

    def __init__(self, imaging: Imaging, settings: Settings, fit: Fit) -> None:
        self.imaging = imaging
        self.settings = settings
        self.fit = fit
        self._reach: tuple[int, ...] | None = None

    def reach(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        fit = self.fit
        if math.isnan(fit.mu):
            return (0,) * len(shape)
        if self._reach is None:
            imaging = fit.imaging_for(self.imaging)
            self._reach = fit.prior.reach(imaging, fit, self.settings.options(), shape)
            if fit.zero is not None:
                self._reach = tuple(reach + BOUND_REACH for reach in self._reach)
        return self._reach

    def flaws(self, image: np.ndarray) -> np.ndarray:
        """Returns the code of the flaw that `solve` would find at each input pixel, or 0."""
        model = model_for(image.shape, image.dtype, self.imaging, self.fit.prior)
        marks = make_problem_with(image, model, self.settings).flaws
        return np.zeros(image.shape, np.uint8) if marks is None else marks

    def solve(
        self,
        image: np.ndarray,
        progress: Progress,
        model: ForwardModel | None = None,
        neighbours: Neighbours = (),
        surroundings: FindSurroundings | None = None,
    ) -> Solution:
        """Returns the Solution for an image or window. A `model` of the right shape is reused."""
        shape, settings = image.shape, self.settings
        slow = slow_axes(shape, image.dtype, self.imaging, settings)
        if any(slow) and not any(neighbours) and surroundings is None:
            image = _mirror(
                image,
                [
                    fft.next_fast_len(n + reach, True) - n if pad else 0
                    for n, reach, pad in zip(shape, self.reach(shape), slow, strict=True)
                ],
            )
        if model is None or model.shape != image.shape:
            model = model_for(image.shape, image.dtype, self.imaging, self.fit.prior)
        problem = make_problem_with(image, model, settings, 0, neighbours)
        solution = solve(replace(problem, surroundings=surroundings), self.fit, settings, progress)
        return crop_solution(solution, tuple(slice(0, n) for n in shape), settings.factors)


def _mirror(image: np.ndarray, extra: list[int]) -> np.ndarray:
    widths = [(0, n) for n in extra]
    values = np.pad(np.ma.getdata(image), widths, "symmetric")
    if not np.ma.is_masked(image):
        return values
    return np.ma.array(values, mask=np.pad(np.ma.getmaskarray(image), widths, "symmetric"))


def crop_solution(
    solution: Solution, window: tuple[slice, ...], factors: tuple[int, ...]
) -> Solution:
    fine = tuple(slice(w.start * f, w.stop * f) for w, f in zip(window, factors, strict=True))
    flaws = None if solution.flaws is None else solution.flaws[window]
    residual = partial(_crop, solution, window)
    return replace(solution, image=solution.image[fine], residual=residual, flaws=flaws)


def _crop(solution: Solution, window: tuple[slice, ...]) -> np.ndarray:
    return solution.residual()[window]
