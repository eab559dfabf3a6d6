"""Convolves a float32 plane or volume, by multiplying its FFT or DCT by a transfer function.

Two real lines are transformed as one complex line Z. Each real coefficient, of the Fourier or of
the cosine transform, is then t Z(k) + conj(t) Z(-k) for some k and t. The DCT by an FFT of the same
length is Makhoul's (IEEE Trans. Acoust. Speech Signal Process. 28, 1980).
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from napari_rwpsr.core.support.pixels import LANES, aligned
from napari_rwpsr.core.support.threads import map_threaded, row_blocks, workers

_LEAST_SHARE = 2**16  # elements: less work is not worth a task of its own
_LARGEST_RADIX = 256  # a larger prime factor is faster in SciPy, which pads it
_ALL = slice(None)


class Axis(NamedTuple):
    """The tables of radices, twiddle factors and indices for the transform along one axis."""

    radices: np.ndarray  # their product is the period, which is the transform's length
    roots: np.ndarray  # of unity
    given: np.ndarray  # where in the period each value of the input lies
    wanted: np.ndarray  # and where the transform leaves each value of the output
    picks: np.ndarray = np.zeros(0, np.intp)  # k of each real coefficient; none if all are complex
    turns: np.ndarray = np.zeros(0, np.complex64)  # and its t

    @classmethod
    def complex(cls, period: int, given: slice = _ALL, wanted: slice = _ALL) -> Self:
        """Returns the tables of a complex FFT, whose inverse is the forward one read backwards."""
        places = np.arange(period)
        roots = np.exp(-2j * np.pi * places / period).astype(np.complex64)
        return cls(_radices(period), roots, places[given].copy(), -places[wanted] % period)

    @classmethod
    def real(cls, period: int, given: slice, wanted: slice) -> Self:
        """Returns the tables of a real FFT: real and imaginary parts in turn, up to period // 2."""
        axis, count = cls.complex(period, given, wanted), period // 2 + 1
        picks, turns = np.arange(count).repeat(2), np.tile([0.5, -0.5j], count).astype(np.complex64)
        return axis._replace(wanted=-axis.wanted % period, picks=picks, turns=turns)

    @classmethod
    def cosine(cls, length: int) -> Self:
        """Returns the tables of a DCT-II: even pixels go forwards in the period, odd ones back."""
        k = np.arange(length)
        places = np.where(k % 2, length - 1 - k // 2, k // 2)
        turns = (np.exp(-0.5j * np.pi * k / length) / 2).astype(np.complex64)
        return cls.complex(length)._replace(given=places, wanted=places, picks=k, turns=turns)

    def swapped(self) -> Self:
        sign, period = 1 if len(self.picks) else -1, len(self.roots)
        return self._replace(given=sign * self.wanted % period, wanted=sign * self.given % period)


def _radices(period: int) -> np.ndarray:
    found = []
    for radix in (4, 2, *range(3, period + 1, 2)):
        while period % radix == 0:
            found.append(radix)
            period //= radix
    return np.array(found, np.intp)


class Filter:
    """A callable convolution, made by `periodic` or `mirrored`. Threads may share one."""

    def __init__(self, axes: Sequence[Axis], gain: np.ndarray, sign: float) -> None:
        planes, _, columns = (len(axis.roots) for axis in axes)
        if gain.shape[1:3] != (columns, planes):  # the loops would not notice
            raise ValueError("The gain does not have one value for each frequency.")
        self._axes, self._gain, self._sign = axes, gain, sign

    @staticmethod
    def suits(gain: np.ndarray) -> bool:
        """Returns whether a Filter with this gain would be as exact as SciPy, and faster."""
        easy = all(_radices(n).max(initial=1) <= _LARGEST_RADIX for n in gain.shape)
        return easy and gain.dtype == np.float32 and gain.ndim in (2, 3)

    @classmethod
    def periodic(
        cls,
        gain: np.ndarray,
        periods: Sequence[int],
        given: Sequence[slice] | None = None,
        wanted: Sequence[slice] | None = None,
    ) -> Self:
        """Returns a circular convolution. `gain` is its FFT, and half of the rows are enough.

        The input fills the part `given` of the periods, the rest is zero, and the output is the
        part `wanted`. Lines that lie outside those parts cost nothing.
        """
        period, whole = periods[-2], [_ALL] * len(periods)
        rows = np.arange(period // 2 + 1)
        weights = np.where(2 * rows % period, 2, 1) / math.prod(periods)
        banded = _banded(gain, weights, np.dtype(np.complex64))
        *_, z, y, x = (1, _ALL, _ALL), *zip(periods, given or whole, wanted or whole, strict=True)
        return cls([Axis.complex(*z), Axis.real(*y), Axis.complex(*x)], banded, 1.0)

    @classmethod
    def mirrored(cls, gain: np.ndarray) -> Self:
        """Returns a convolution with reflecting borders. `gain` is its real DCT-II response."""
        *outer, rows, columns = (np.where(np.arange(n), 2, 1) / n for n in gain.shape)
        banded = _banded(gain, rows, np.dtype(np.float32))
        across = np.outer(columns, outer[0] if outer else 1).astype(np.float32)
        banded *= across[..., np.newaxis]
        return cls([Axis.cosine(n) for n in (1, *gain.shape)[-3:]], banded, 0.0)

    def adjoint(self) -> Self:
        """Returns the adjoint filter, which shares the gain's memory."""
        other = copy.copy(self)
        other._axes, other._sign = [axis.swapped() for axis in self._axes], -self._sign
        return other

    def __call__(self, image: np.ndarray) -> np.ndarray:
        from napari_rwpsr.core.model import filter_loops

        z, y, x = self._axes
        given, wanted = [len(a.given) for a in self._axes], [len(a.wanted) for a in self._axes]
        source = np.ascontiguousarray(image, np.float32).reshape(given)
        planes, _, columns = map(max, given, wanted)
        spectrum = aligned(len(self._gain), planes, LANES * math.ceil(columns / LANES) + 1, LANES)

        def down(part: slice) -> None:
            filter_loops.transform_columns(spectrum, source, y, part.start, part.stop, self._work())

        def across(part: slice) -> None:
            # An odd number of cache lines to a plane, so that the planes do not evict each other.
            slab, work = aligned(planes, (len(x.roots) | 1) * LANES), self._work()
            for band in range(part.start, part.stop):
                filter_loops.filter_band(spectrum, band, self._gain, self._sign, z, x, slab, work)

        def up(part: slice) -> None:
            filter_loops.restore_columns(result, spectrum, y, part.start, part.stop, self._work())

        map_threaded(down, _shares(given[0] * math.ceil(given[2] / LANES), spectrum.size))
        map_threaded(across, _shares(len(self._gain), spectrum.size))
        result = aligned(*wanted)
        map_threaded(up, _shares(wanted[0] * math.ceil(wanted[2] / LANES), spectrum.size))
        return result.reshape(wanted[-image.ndim :])

    def _work(self) -> np.ndarray:
        longest = max(len(axis.roots) for axis in self._axes)
        return aligned(2 * (longest + 2 * LANES + 1) * LANES)


def _shares(count: int, elements: int) -> list[slice]:
    """Splits `count` items into tasks: several per thread in case one is held up, but none tiny."""
    shares = 1 if workers() == 1 else min(4 * workers(), max(elements // _LEAST_SHARE, 1))
    return row_blocks(count, 1, math.ceil(count / shares))


def _banded(gain: np.ndarray, weights: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Returns the gain as [band][column][plane][lane], with each row times its weight."""
    volume, count = gain.reshape(-1, *gain.shape[-2:]), 4 * LANES // dtype.itemsize
    parts = row_blocks(len(weights), 1, count)
    banded = aligned(len(parts), gain.shape[-1], len(volume), LANES)
    weights = weights.astype(np.float32)

    def fill(band: int) -> None:
        rows, into = parts[band], banded[band].view(dtype)
        into[..., rows.stop - rows.start :] = 0
        weighted = volume[:, rows] * weights[rows, np.newaxis]
        into[..., : rows.stop - rows.start] = weighted.transpose(2, 0, 1)

    map_threaded(fill, range(len(parts)))
    return banded
