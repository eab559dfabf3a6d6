"""Fits the image's spectrum as a blurred power law plus white noise, by maximum likelihood.

    variance of c = s^2 (1 + mu eta)        eta = sum over aliases of |OTF|^2 / laplacian^q

c is a coefficient of the image's transform, s^2 the noise power and q the order of smoothness. The
OTF includes the pixel's own response. Coefficients count as independent Gaussians (Whittle, Ark.
Mat. 2, 1953), so the best fit leaves c / sqrt(1 + mu eta) flattest. The fitted mu is that of the
Wiener filter for such a scene.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from napari_rwpsr.core.model.basis import along
from napari_rwpsr.core.model.paper import parabola_minimum, power
from napari_rwpsr.core.model.regularisers import FREE, Penalty, Smoothness, laplacian_response
from napari_rwpsr.core.psf import convolution
from napari_rwpsr.core.psf.base import Grid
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
