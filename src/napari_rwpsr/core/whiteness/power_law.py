"""Fits an image's spectrum as a blurred power law plus white noise, and checks the PSF by it.

    variance of c = s^2 (1 + mu eta)        eta = sum over aliases of |OTF|^2 / laplacian^q

c is a coefficient of the image's transform, s^2 the noise power and q the order of smoothness. The
OTF includes the pixel's own response. Coefficients count as independent Gaussians (Whittle, Ark.
Mat. 2, 1953), so the best fit leaves c / sqrt(1 + mu eta) flattest. The fitted mu is that of the
Wiener filter for such a scene.

`PSFCheck` is our own. It fits again under other PSFs, and compares the likelihoods.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from napari_rwpsr.core.model.paper import parabola_minimum, power
from napari_rwpsr.core.model.regularisers import FREE, Penalty, Smoothness, laplacian_response
from napari_rwpsr.core.psf.base import Grid
from napari_rwpsr.core.psf.convolution import block_response, is_symmetric, response
from napari_rwpsr.core.psf.gaussian import gaussian_taps
from napari_rwpsr.core.whiteness.spectrum import Cells, signed

_ORDERS = np.linspace(0.75, 2.5, 8)  # the values of q that are scanned
_STEP = 0.25  # of the scan over mu, in the natural logarithms of eta and mu

_NARROWER, _STILL_NARROWER = 0.9, (0.75, 0.6)  # trial widths, over the stated one
_KNEES = (0.06, 0.12, 0.25, 0.5, 1.0)  # radians per input pixel, above which spots are flat
# The deviance must fall by _MISMATCH + _CHANCE / frequencies. The first allows for scenes that are
# not quite power laws. Both were fixed on the tuning scenes of tests/benchmarks/blur_width.py.
_MISMATCH, _CHANCE = 0.001, 20
# Less excess detail than the first can come from a scene of like objects under the true PSF, and up
# to the last from bright objects that a stack's first and last planes cut. The second is that of a
# PSF which is about a sixth too wide.
PLAINLY, GROSSLY, FROM_STACK_ENDS = 0.01, 0.05, 0.15


class PowerLaw(NamedTuple):
    """The fitted q (`order`), mu and s^2 (`noise_power`), and how well they fit."""

    order: float
    mu: float
    noise_power: float  # per frequency, in the cells' units
    deviance: float  # twice the negative log likelihood per frequency, up to a constant


@dataclass(frozen=True, eq=False)
class Aliases:
    """|OTF|^2 (`gain`) and the Laplacian's response, at all the aliases of a frequency grid."""

    omega: list[np.ndarray]  # per axis, in radians per output pixel
    factors: tuple[int, ...]
    gain: np.ndarray
    laplacian: np.ndarray

    @classmethod
    def of(
        cls, omega: Sequence[np.ndarray], kernel: np.ndarray, grid: Grid, width: float = 1.0
    ) -> Self:
        """`omega` is in radians per input pixel. The PSF, but not the pixel, is `width` as wide."""
        fine, pixel = [], []
        for coarse, f in zip(omega, grid.factor, strict=True):
            fine.append(np.add.outer(2 * np.pi * np.arange(f), coarse).ravel() / f)
            pixel.append(block_response(fine[-1], f if grid.sampling == "area" else 1) / np.sqrt(f))
        scaled = [width * signed(item) for item in fine]
        gain = power(response(kernel, scaled, symmetric=is_symmetric(kernel), weights=pixel))
        laplacian = reduce(np.add.outer, map(laplacian_response, fine))
        return cls(fine, grid.factor, gain, np.maximum(laplacian, 1e-12))

    def eta(self, order: float) -> np.ndarray:
        return self.fold(self.gain * self.laplacian**-order)

    def penalty(self, penalty: Penalty) -> np.ndarray:
        """Returns the regulariser's L'L at the same frequencies."""
        if isinstance(penalty, Smoothness):
            return self.laplacian**penalty.order
        return reduce(np.add, (power(response(k, self.omega)) for k in penalty.kernels)) + FREE

    def fold(self, fine: np.ndarray) -> np.ndarray:
        """Sums the aliases of each coarse frequency."""
        for axis, f in enumerate(self.factors):  # one at a time is far faster
            fine = fine.reshape(*fine.shape[:axis], f, -1, *fine.shape[axis + 1 :]).sum(axis)
        return fine


def fit_power_law(cells: Cells, aliases: Aliases, orders: np.ndarray = _ORDERS) -> PowerLaw:
    """Returns the likeliest law, with its order interpolated between the evenly spaced `orders`."""
    if not cells.second.any():
        return PowerLaw(1.0, 1.0, 0.0, 0.0)
    used = cells.count > 0
    share, second = cells.count[used] / cells.count.sum(), cells.second[used] / cells.count.sum()

    def fitted(candidates: Sequence[float] | np.ndarray) -> np.ndarray:
        """Returns the fields of a PowerLaw, with a column for each order."""
        eta = np.array([aliases.eta(order)[used] for order in candidates]) + 1e-30
        mu = _likeliest_mu(eta, share, second)
        variance = 1 + mu[:, np.newaxis] * eta
        noise = np.einsum("ij,j->i", 1 / variance, second)
        deviance = np.log(noise) + np.einsum("ij,j->i", np.log(variance), share)
        return np.array([candidates, mu, noise, deviance])

    best = parabola_minimum(orders, fitted(orders)[-1])
    return PowerLaw(*fitted([best])[:, 0].tolist())


def _likeliest_mu(eta: np.ndarray, share: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Returns the likeliest mu for each row of `eta`, which has shape (orders, cells).

    With eta and mu on one logarithmic grid, the scan over mu is a correlation.
    """
    log_eta = np.log(np.maximum(eta, 1e-16)) / _STEP
    top = np.floor(log_eta.max(1)) + 1
    place = top[:, np.newaxis] - log_eta  # in steps below the largest
    below = place.astype(np.intp)
    place -= below
    bins = int(below.max()) + 2
    below += bins * np.arange(len(eta))[:, np.newaxis]

    def binned(weights: np.ndarray) -> np.ndarray:
        lower = place * weights
        total = np.bincount(below.ravel(), (weights - lower).ravel(), bins * len(eta))
        total[1:] += np.bincount(below.ravel(), lower.ravel(), bins * len(eta))[:-1]
        return total.reshape(len(eta), bins)

    # Each is log(mu eta) at the largest eta: from smoothing everything away to fitting it all.
    trials = np.arange(round(math.log(0.03) / _STEP), bins + round(math.log(100) / _STEP))
    products = _STEP * np.arange(trials[0] - bins + 1, trials[-1] + 1)
    variance = 1 + np.exp(products)

    def summed(weights: np.ndarray, terms: np.ndarray) -> np.ndarray:
        windows = np.lib.stride_tricks.sliding_window_view(terms, bins)
        return np.einsum("ik,jk->ij", binned(weights)[:, ::-1].copy(), windows)

    deviances = np.log(summed(second, 1 / variance)) + summed(share, np.log(variance))
    highest = top + np.log(100 / np.maximum(eta.min(1), 1e-12)) / _STEP
    kept = np.maximum((trials <= highest[:, np.newaxis]).sum(1), 1)
    best = [parabola_minimum(trials[:n], row[:n]) for row, n in zip(deviances, kept, strict=True)]
    return np.exp(_STEP * (np.array(best) - top))


class PSFCheck:
    """Fits the power law under the stated PSF, and tells how much better other models fit.

    Each method returns a fall in the deviance per frequency. Only too wide a PSF can be proved,
    since one that is too narrow looks like a soft scene.
    """

    def __init__(self, cells: Cells, kernel: np.ndarray, grid: Grid) -> None:
        self._cells, self._kernel, self._grid = cells, kernel, grid
        self.aliases = Aliases.of(cells.omega, kernel, grid)
        self.law = fit_power_law(cells, self.aliases)

    def excess_detail(self) -> float:
        """Returns the fall under a narrower PSF, or 0 if that is not significant.

        Compressed or resampled noise can also give an excess, and heavy noise can hide one.
        """
        if not self._cells.second.any():
            return 0.0
        needed, narrower = _MISMATCH + _CHANCE / self._cells.count.sum(), self._scaled(_NARROWER)
        # A quick look settles most runs. A narrower PSF leaves a smoother scene.
        nearby = np.minimum(self.law.order + np.array([0, 0.1, 0.2]), _ORDERS[-1])
        if self.law.deviance - fit_power_law(self._cells, narrower, nearby).deviance < needed / 2:
            return 0.0
        cells = self._cells.off_axis()
        as_stated, best = (fit_power_law(cells, psf).deviance for psf in (self.aliases, narrower))
        if as_stated - best < needed:
            return 0.0
        further = [self._scaled(width) for width in _STILL_NARROWER]
        best = min(best, *(fit_power_law(cells, psf).deviance for psf in further))

        def as_spots(psf: Aliases) -> float:
            flat = (1 / (1 / psf.laplacian + (max(psf.factors) / knee) ** 2) for knee in _KNEES)
            return min(fit_power_law(cells, replace(psf, laplacian=one)).deviance for one in flat)

        # A field of spots is rich in fine detail too. If spots fit better, test again for them.
        if best < (spots := as_spots(self.aliases)):
            return as_stated - best
        fall = spots - min(map(as_spots, (narrower, *further)))
        return fall if fall > needed else 0.0

    def wider(self) -> float:
        """Returns the fall under a further Gaussian blur, which widens even a delta PSF."""
        aliases, falls = self.aliases, []
        for sigma in np.geomspace(0.25, 4, 8).tolist():
            axes = zip(aliases.omega, aliases.factors, strict=True)
            passed = (response(gaussian_taps(sigma * f), [w], symmetric=True) for w, f in axes)
            gain = aliases.gain * reduce(np.multiply.outer, passed) ** 2
            falls.append(self._fall(self._cells, replace(aliases, gain=gain)))
        return max(falls)

    def smoothed(self) -> float:
        """Returns the fall under a low-pass filter that acted on scene and noise alike."""
        cells, falls = self._cells, []
        squares = reduce(np.add.outer, (signed(omega) ** 2 for omega in cells.omega))
        soft = [squares * width**2 for width in (0.15, 0.25, 0.35, 0.5, 0.7, 1.0)]
        sharp = [(squares * width**2) ** 2 for width in (0.2, 0.3, 0.45, 0.6)]
        for exponent in (*soft, *sharp):
            passed = np.exp(-exponent) + 1e-4
            fall = self._fall(replace(cells, second=cells.second / passed), self.aliases)
            falls.append(fall - np.average(np.log(passed), weights=cells.count))
        return float(max(falls))

    def _scaled(self, width: float) -> Aliases:
        return Aliases.of(self._cells.omega, self._kernel, self._grid, width)

    def _fall(self, cells: Cells, aliases: Aliases) -> float:
        chance = _CHANCE / cells.count.sum()
        return self.law.deviance - fit_power_law(cells, aliases).deviance - chance
