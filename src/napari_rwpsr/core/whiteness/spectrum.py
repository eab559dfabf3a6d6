"""Power spectra pooled over frames or tiles, and binned so that a scan of mu is cheap.

The spectrum is that of c, the data's misfit in `model/quadratic`. W depends on the data only
through the sums of |c|^2 and |c|^4 over frequencies of equal eta, which `Bins` holds. `Cells` is a
coarser summary that does not depend on the PSF or the prior. The pooling is our own.
"""

import copy
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from operator import itemgetter
from typing import Self

import numpy as np

from napari_rwpsr.core.model.basis import Basis
from napari_rwpsr.core.model.paper import Bins, power
from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.support.pixels import thinned
from napari_rwpsr.core.support.threads import map_threaded, row_blocks

_UNBINNED_UP_TO = 4096  # frequencies: so few are cheap to sum exactly
_BIN_SHIFT = 17  # a float32's top bits index 64 bins to the octave, with no logarithm to take
_BIN_COUNT = 1 << (31 - _BIN_SHIFT)
_ROWS_MERGED = (32, 8)  # how many rows may share one eta, tried in this order
_CELLS_PER_AXIS = {1: 128, 2: 32, 3: 12}  # by number of axes
_AXIS_WEDGE = 0.15  # radians: the half-angle around each frequency axis that `off_axis` drops


def signed(omega: np.ndarray) -> np.ndarray:
    """Returns the same frequencies, between -pi and pi."""
    return (omega + np.pi) % (2 * np.pi) - np.pi


@dataclass(frozen=True)
class Cells:
    """Sums of |c|^2 over boxes of frequencies, for fits that try many priors or blurs."""

    omega: list[np.ndarray]  # per axis, each box's centre in radians per input pixel
    count: np.ndarray  # zero for the mean, which says nothing about noise or blur
    second: np.ndarray

    def off_axis(self) -> "Cells":
        """Returns the cells without those near the axes, where stripes and straight edges lie."""
        squares = np.ix_(*(signed(omega) ** 2 for omega in self.omega))
        total = reduce(np.add, squares)
        kept = total - reduce(np.maximum, squares) > _AXIS_WEDGE**2 * total
        second = self.second * kept
        return Cells(self.omega, self.count * kept, second) if second.any() else self


class Spectrum:
    """The power of c, summed over same-shaped images, in units of `scale` squared."""

    def __init__(self, basis: Basis, misfit: np.ndarray, scale: float, observed: int) -> None:
        self.basis = basis
        self.scale = scale
        self.observed = observed  # pixels, over all the images
        self._first = misfit
        self._sums: tuple[np.ndarray, np.ndarray] | None = None
        self._levels: list[float] = []  # of each frame's finest frequencies, once there are two

    @classmethod
    def of(cls, problem: Problem, misfit: np.ndarray) -> "Spectrum":
        return cls(problem.model.basis, misfit, problem.scaling.scale, problem.pixel_count)

    @property
    def per_pixel(self) -> float:
        """The factor from the root of a sum over frequencies to an rms in the image's units."""
        return self.scale / math.sqrt(max(self.observed, 1))

    def add_tile(self, other: "Spectrum") -> Self:
        """Pools another part of the same image, so that W is what the whole image would give."""
        (second, fourth), (more, more_fourth) = self._align(other)
        # The whole's coefficients mix the tiles', which are independent and near Gaussian.
        fourth += more_fourth + 2 * self.basis.white_kurtosis * second * more
        second += more
        return self

    def add_frame(self, other: "Spectrum") -> Self:
        """Pools another image. Frames may show the same scene, so their moments only add."""
        (second, fourth), (more, more_fourth) = self._align(other)
        finest = tuple(
            slice(n // 4, n - n // 4) if self.basis.periodic else slice(n // 2, n)
            for n in self.basis.shape
        )
        self._levels = [*(self._levels or [second[finest].mean()]), more[finest].mean()]
        second += more
        fourth += more_fourth
        return self

    def _align(self, other: "Spectrum") -> list[tuple[np.ndarray, np.ndarray]]:
        """Adds up the pixel counts, and returns both spectra's moments in the larger scale."""
        self.observed += other.observed
        scale, sums = max(self.scale, other.scale), []
        for spectrum in (self, other):
            if spectrum._sums is None:
                own = power(spectrum._first).astype(np.float64)
                spectrum._sums = own, own * own
            if spectrum.scale < scale:
                shrink, spectrum.scale = (spectrum.scale / scale) ** 2, scale
                spectrum._sums = spectrum._sums[0] * shrink, spectrum._sums[1] * shrink**2
                spectrum._levels = [level * shrink for level in spectrum._levels]
            sums.append(spectrum._sums)
        return sums

    def power(self, rows: slice = slice(None)) -> np.ndarray:
        return power(self._first[rows]) if self._sums is None else self._sums[0][rows]

    def scaled(self, share: np.ndarray) -> "Spectrum":
        """Returns a copy with each frequency's power multiplied by its `share`."""
        other = copy.copy(self)
        other._first = self._first * np.sqrt(share, dtype=np.float32)
        if self._sums is not None:
            other._sums = self._sums[0] * share, self._sums[1] * share**2
        return other

    def bins(self, eta: np.ndarray) -> Bins:
        # What white noise gives for sum |c|^4 / (sum |c|^2)^2 over the frames.
        levels = np.array(self._levels)
        share = (levels**2).sum() / levels.sum() ** 2 if levels.any() else 1 / max(len(levels), 1)
        kurtosis = self.basis.white_kurtosis * float(share)
        if eta.size <= _UNBINNED_UP_TO:
            second = self.power().ravel().astype(float)
            fourth = second**2 if self._sums is None else self._sums[1].ravel()
            return Bins(eta.ravel().astype(float), np.ones(eta.size), second, fourth / kurtosis)

        ripple = 1e-3 * float(np.quantile(thinned(eta, 32), 0.9))  # as beyond a lens's cut-off

        def work(rows: slice) -> tuple[int, np.ndarray]:
            block, second = eta[rows], self.power(rows)
            merged = next((n for n in _ROWS_MERGED if _changes_slowly(block, n, ripple)), 1)
            runs = second.reshape(len(block) // merged, merged, -1)
            if self._sums is None:
                fourth = np.einsum("ijk,ijk->ik", runs, runs)
            else:
                fourth = self._sums[1][rows].reshape(runs.shape).sum(1)
            if merged > 1:
                block = block[merged // 2 - 1 :: merged] + block[merged // 2 :: merged]
                block /= 2
                second = runs.sum(1)
            bits = block.astype(np.float32, copy=False).ravel().view(np.int32) >> _BIN_SHIFT
            lowest = int(bits.min())
            index = np.subtract(bits, lowest, dtype=np.intp)
            sums = (np.bincount(index, moment.ravel()) for moment in (second, fourth))
            return lowest, np.array([merged * np.bincount(index), *sums])

        totals, least = np.zeros((3, _BIN_COUNT)), _ROWS_MERGED[0 if eta[0].size <= 2**13 else -1]
        blocks = row_blocks(len(eta), 1, least * max(1, 2**18 // (least * eta[0].size)))
        for lowest, sums in map_threaded(work, blocks):
            totals[:, lowest : lowest + sums.shape[1]] += sums
        count, second, fourth = totals
        used = np.flatnonzero(count)
        centres = ((2 * used + 1) << (_BIN_SHIFT - 1)).astype(np.int32).view(np.float32)
        return Bins(centres.astype(float), count[used], second[used], fourth[used] / kurtosis)

    def cells(self) -> Cells:
        basis = self.basis
        edges = [_cell_edges(n, basis) for n in basis.shape]

        def work(rows: slice) -> np.ndarray:
            if self._sums is None and not basis.periodic:
                return np.einsum("i...,i...->...", self._first[rows], self._first[rows])
            return self.power(rows).sum(0)

        bands = [slice(*ends) for ends in itertools.pairwise(edges[0])]
        second = np.array(map_threaded(work, bands), float)
        for axis in range(1, basis.ndim):
            second = np.add.reduceat(second, edges[axis][:-1], axis)
        count = reduce(np.multiply.outer, (np.diff(edge).astype(float) for edge in edges))
        count.flat[0] = second.flat[0] = 0
        turn = 2 * np.pi if basis.periodic else np.pi
        omega = [turn * (edge[:-1] + edge[1:] - 1) / (2 * edge[-1]) for edge in edges]
        return Cells(omega, count, second)


def pool(spectra: Iterable[tuple[int, Spectrum]]) -> Spectrum:
    """Pools pairs of frame number and spectrum. The tiles of a frame must be consecutive."""
    frames = (map(itemgetter(1), tiles) for _, tiles in itertools.groupby(spectra, itemgetter(0)))
    return reduce(Spectrum.add_frame, (reduce(Spectrum.add_tile, tiles) for tiles in frames))


def _changes_slowly(eta: np.ndarray, rows: int, ripple: float) -> bool:
    """Whether runs of rows may share one eta, as most do in a large image. Binning is costly."""
    if len(eta) % rows:
        return False
    first, last = eta[::rows], eta[rows - 1 :: rows]
    return bool((np.abs(first - last) <= 0.2 * first + ripple).all())


def _cell_edges(n: int, basis: Basis) -> np.ndarray:
    """Returns the edges of boxes that narrow towards frequency zero, where spectra are steep."""
    count = _CELLS_PER_AXIS.get(basis.ndim, 6)
    if basis.periodic and basis.ndim > 2:  # both signs of each frequency make eight times as many
        count = count * 2 // 3
    steps = np.linspace(0, 1, count + 1) ** 1.6
    if not basis.periodic:
        return np.unique(np.r_[1, np.round(steps * n)]).astype(int)
    half = np.unique(np.r_[1, np.round(steps * ((n + 1) // 2))]).astype(int)
    return np.unique(np.r_[half, n + 1 - half[1:]])
