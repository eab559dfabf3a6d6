"""Fits the image's spectrum as a blurred power law plus white noise, by maximum likelihood.

    variance of c = s^2 (1 + mu eta)        eta = sum over aliases of |OTF|^2 / laplacian^q

c is a coefficient of the image's transform, s^2 the noise power and q the order of smoothness. The
OTF includes the pixel's own response. Coefficients count as independent Gaussians (Whittle, Ark.
Mat. 2, 1953), so the best fit leaves c / sqrt(1 + mu eta) flattest. The fitted mu is that of the
Wiener filter for such a scene.
"""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from napari_rwpsr.core.model.basis import along
from napari_rwpsr.core.model.paper import parabola_minimum, power
from napari_rwpsr.core.model.regularisers import FREE, Penalty, Smoothness, laplacian_response
from napari_rwpsr.core.psf import convolution
from napari_rwpsr.core.psf.base import Grid
from napari_rwpsr.core.psf.gaussian import gaussian_taps
from napari_rwpsr.core.whiteness.spectrum import Cells

ORDER_RANGE = np.linspace(0.75, 2.5, 8)  # the values of q that are scanned
_STEP = 0.25  # of the scan over mu, in the natural logarithms of eta and mu


@dataclass(frozen=True)
class PowerLaw:
    """The fitted q (`order`), mu and s^2 (`noise_power`), and how well they fit."""

    order: float
    mu: float
    noise_power: float  # per frequency, in the cells' units
    deviance: float  # twice the negative log likelihood per frequency, up to a constant


def alias_frequencies(omega: Sequence[np.ndarray], grid: Grid) -> list[np.ndarray]:
    """Returns, per axis, the output frequencies that alias onto the input frequencies `omega`."""
    return [
        np.add.outer(2 * np.pi * np.arange(f), coarse).ravel() / f
        for coarse, f in zip(omega, grid.factor, strict=True)
    ]


class Aliases:
    """|OTF|^2 (`gain`) and the Laplacian's response, at all the aliases of a frequency grid."""

    def __init__(self, omega: Sequence[np.ndarray], kernel: np.ndarray, grid: Grid) -> None:
        self._fine = fine = alias_frequencies(omega, grid)
        sampling = [
            convolution.block_response(item, f if grid.sampling == "area" else 1) / np.sqrt(f)
            for item, f in zip(fine, grid.factor, strict=True)
        ]
        mirrors = convolution.is_symmetric(kernel)
        self.gain = power(convolution.response(kernel, fine, symmetric=mirrors, weights=sampling))
        parts = (along(laplacian_response(item), i, grid.ndim) for i, item in enumerate(fine))
        self.laplacian = np.maximum(reduce(np.add, parts), 1e-12)
        self._split = [
            n for f, item in zip(grid.factor, omega, strict=True) for n in (f, len(item))
        ]

    def eta(self, order: float) -> np.ndarray:
        return self.fold(self.gain * self.laplacian**-order)

    def penalty(self, penalty: Penalty) -> np.ndarray:
        """Returns the regulariser's L'L at the same frequencies."""
        if isinstance(penalty, Smoothness):
            return self.laplacian**penalty.order
        return (
            reduce(np.add, (power(convolution.response(k, self._fine)) for k in penalty.kernels))
            + FREE
        )

    def fold(self, fine: np.ndarray) -> np.ndarray:
        """Sums the aliases of each coarse frequency."""
        folded = fine.reshape(self._split)
        for axis in range(fine.ndim):  # one at a time is far faster
            folded = folded.sum(axis)
        return folded


def fit_power_law(cells: Cells, aliases: Aliases, orders: np.ndarray = ORDER_RANGE) -> PowerLaw:
    """Returns the likeliest law, with its order interpolated between the evenly spaced `orders`."""
    used = cells.count > 0
    if not cells.second.any():
        return PowerLaw(1.0, 1.0, 0.0, 0.0)
    share, second = cells.count[used] / cells.count.sum(), cells.second[used] / cells.count.sum()

    def best_mu(candidates: np.ndarray) -> list[PowerLaw]:
        eta = np.array([aliases.eta(order)[used] for order in candidates]) + 1e-30
        mu = _likeliest_mu(eta, share, second)
        variance = 1 + mu[:, np.newaxis] * eta
        noise = np.einsum("ij,j->i", 1 / variance, second)
        deviances = np.log(noise) + np.einsum("ij,j->i", np.log(variance), share)
        found = zip(candidates, mu, noise, deviances, strict=True)
        return [PowerLaw(*map(float, values)) for values in found]

    scan = best_mu(orders)
    if len(scan) == 1:
        return scan[0]
    order = parabola_minimum(orders, np.array([law.deviance for law in scan]))
    return best_mu(np.array([order]))[0]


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


# Tests whether an image holds finer detail than its stated PSF could have let through.
#
# Our own likelihood-ratio test, on the fit of `power_law`:
#
#     excess detail = deviance under the stated PSF - least deviance under a narrower one
#
# Only this direction can be shown, since a PSF that is too narrow looks like a soft scene.
# Compressed or resampled noise can also give an excess, and heavy noise can hide one.

_NARROWER, _STILL_NARROWER = 0.9, (0.75, 0.6)  # trial widths, over the stated one
_KNEES = (0.06, 0.12, 0.25, 0.5, 1.0)  # radians per input pixel: see `_as_spots`
# The deviance must fall by _MISMATCH + _CHANCE / frequencies. The first allows for scenes that are
# not quite power laws. Both were fixed on the tuning scenes of tests/benchmarks/blur_width.py.
_MISMATCH = 0.001
_CHANCE = 20
# A smaller excess can come from a scene of like objects under the true PSF.
PLAINLY = 0.01
# Up to this much comes from bright objects that a stack's first and last planes cut.
FROM_STACK_ENDS = 0.15


def is_too_wide(cells: Cells, law: PowerLaw, kernel: np.ndarray, grid: Grid) -> bool:
    return excess_detail(cells, law, kernel, grid) > FROM_STACK_ENDS * (grid.ndim > 2)


def excess_detail(cells: Cells, law: PowerLaw, kernel: np.ndarray, grid: Grid) -> float:
    """Returns how far a narrower PSF lowers the deviance, or 0 if that is not significant."""
    if not cells.second.any():
        return 0.0
    needed = _MISMATCH + _CHANCE / cells.count.sum()
    narrower = scaled_blur(cells, kernel, grid, _NARROWER)
    # A quick look settles most runs. A narrower blur leaves a smoother scene.
    nearby = np.minimum(law.order + np.array([0, 0.1, 0.2]), ORDER_RANGE[-1])
    if law.deviance - fit_power_law(cells, narrower, nearby).deviance < needed / 2:
        return 0.0
    cells = off_axis(cells)
    stated = scaled_blur(cells, kernel, grid, 1.0)
    as_stated, best = (fit_power_law(cells, blur).deviance for blur in (stated, narrower))
    if as_stated - best < needed:
        return 0.0
    still_narrower = (scaled_blur(cells, kernel, grid, scale) for scale in _STILL_NARROWER)
    best = min(best, *(fit_power_law(cells, blur).deviance for blur in still_narrower))
    # A field of spots is rich in fine detail too. If spots fit better, repeat the test for them.
    as_spots = _as_spots(cells, stated, grid)
    proved = best < as_spots or as_spots - _as_spots(cells, narrower, grid) > needed
    return as_stated - best if proved else 0.0


def _as_spots(cells: Cells, blur: Aliases, grid: Grid) -> float:
    """Returns the least deviance for a scene whose spectrum is flat above one of `_KNEES`."""
    levelled, found = copy.copy(blur), []
    for knee in _KNEES:
        levelled.laplacian = 1 / (1 / blur.laplacian + (max(grid.factor) / knee) ** 2)
        found.append(fit_power_law(cells, levelled).deviance)
    return min(found)


# The squared OTFs of trial PSFs, for comparing their fits to a spectrum.

_AXIS_WEDGE = 0.15  # radians: the half-angle around each frequency axis that `off_axis` drops


def signed(omega: np.ndarray) -> np.ndarray:
    return (omega + np.pi) % (2 * np.pi) - np.pi


def fine_power(
    kernel: np.ndarray, omega: Sequence[np.ndarray], grid: Grid, scale: float = 1.0
) -> np.ndarray:
    """Returns |OTF|^2 of `kernel`, made `scale` times as wide, laid out as in `Aliases`."""
    fine = [scale * signed(item) for item in alias_frequencies(omega, grid)]
    return power(convolution.response(kernel, fine))


def gaussian_power(sigma: Iterable[float], omega: Sequence[np.ndarray], grid: Grid) -> np.ndarray:
    """Returns `fine_power` of a Gaussian, whose `sigma` is in input pixels, axis by axis."""
    parts = (
        fine_power(gaussian_taps(float(width * f)), [coarse], Grid((f,)))
        for width, coarse, f in zip(sigma, omega, grid.factor, strict=True)
    )
    return reduce(np.multiply.outer, parts)


def scaled_blur(cells: Cells, kernel: np.ndarray, grid: Grid, scale: float) -> Aliases:
    """Returns the aliases for a PSF that is `scale` times as wide, and an unchanged pixel."""
    aliases = Aliases(cells.omega, np.ones((1,) * grid.ndim), grid)
    aliases.gain = aliases.gain * fine_power(kernel, cells.omega, grid, scale)
    return aliases


def off_axis(cells: Cells) -> Cells:
    """Returns the cells without those near the axes, where stripes and straight edges lie."""
    if cells.count.ndim == 1:
        return cells
    squares = np.ix_(*(signed(omega) ** 2 for omega in cells.omega))
    total = reduce(np.add, squares)
    kept = total - reduce(np.maximum, squares) > _AXIS_WEDGE**2 * total
    if not (cells.second * kept).any():
        return cells
    return replace(cells, count=cells.count * kept, second=cells.second * kept)
