"""The transforms that diagonalise convolution, and how sampling aliases their frequencies.

Periodic borders take the Fourier transform. Reflecting borders with a symmetric PSF take the DCT-II
(Ng, Chan and Tang, SIAM J. Sci. Comput. 21, 1999). "Fine" is the output grid and "coarse" the input
grid. Sampling by a factor f sums f fine frequencies per axis into one coarse frequency: `fold` is
that sum, and `spread` is its adjoint.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from napari_rwpsr.core.model.filter import Filter
from napari_rwpsr.core.support.threads import map_threaded, row_blocks, workers

_STRIPS_FROM, _STRIP_ELEMENTS = 2**20, 3 * 2**16  # large arrays go in strips that fit the cache
_COMPILED_ABOVE = 2**18  # pixels: a smaller image is done before the compiler has loaded

Rows = Callable[[slice], np.ndarray]
"""Gives some rows of an array that is too large to be worth making whole."""
Touch = Callable[[np.ndarray], np.ndarray]
"""A pixelwise function, applied to each block of the result while that is still in the cache."""


class Run(NamedTuple):
    """Output frequency `origin + step * j` folds onto input frequency j, for j in first..stop."""

    origin: int
    step: int
    first: int
    stop: int

    def output(self, first: int, stop: int) -> slice:
        return slice(self.origin + self.step * first, self.origin + self.step * stop, self.step)


def along(values: np.ndarray, axis: int, ndim: int) -> np.ndarray:
    """Returns a vector reshaped to broadcast along one axis."""
    return values.reshape([-1 if other == axis else 1 for other in range(ndim)])


def take_rows(array: np.ndarray, rows: slice) -> np.ndarray:
    """Returns these rows of an array, or the whole array if it broadcasts along its first axis."""
    return array if len(array) == 1 else array[rows]


class Basis:
    """Orthonormal transforms of the coarse input grid and of the fine output grid.

    The DCT needs centred sampling and a PSF that is symmetric along each axis. If `periodic`, a
    fine spectrum is the half that a real Fourier transform keeps.
    """

    def __init__(self, shape: tuple[int, ...], factor: tuple[int, ...], periodic: bool) -> None:
        self.shape, self.factor, self.periodic = shape, factor, periodic
        self.ndim, self.size = len(shape), math.prod(shape)
        self.white_kurtosis = 2.0 if periodic else 3.0  # of one coefficient of white noise
        self.fine_shape = fine = tuple(n * f for n, f in zip(shape, factor, strict=True))
        self.spectrum_shape = kept = (*fine[:-1], fine[-1] // 2 + 1) if periodic else fine
        # Per axis: each fine frequency in radians per output pixel, and where they alias to.
        turn = 2 * np.pi if periodic else np.pi
        self.omega = [turn * np.arange(count) / n for count, n in zip(kept, fine, strict=True)]
        self._runs = [list(self._zones(*sides)) for sides in zip(shape, kept, strict=True)]

    def _zones(self, n: int, count: int) -> Iterator[Run]:
        """Yields how `count` fine frequencies alias onto n coarse ones. Cosines zigzag."""
        for zone, start in enumerate(range(0, count, n)):
            if self.periodic or zone % 2 == 0:
                yield Run(start, 1, 0, min(n, count - start))
            else:
                yield Run(start + n, -1, 1, n)
                yield Run(start, 1, 0, 1)  # sampling erases this one: its phase is zero

    @property
    def coarse_omega(self) -> list[np.ndarray]:
        """Per axis, the size of each coarse frequency in radians per input pixel."""
        if self.periodic:
            return [2 * np.pi * np.abs(fft.fftfreq(n)) for n in self.shape]
        return [np.pi * np.arange(n) / n for n in self.shape]

    def sampling_phase(self, axis: int, area: bool) -> np.ndarray:
        """Returns the sign or phase with which each fine frequency aliases onto its coarse one."""
        if self.periodic:
            centre = (self.factor[axis] - 1) / 2 if area else 0.0
            return np.exp(1j * centre * self.omega[axis])
        n, k = self.shape[axis], np.arange(self.fine_shape[axis])
        return np.where(k % (2 * n) == n, 0.0, 1.0 - 2.0 * ((k + n) // (2 * n) % 2))

    def forward(self, image: np.ndarray, overwrite: bool = False) -> np.ndarray:
        if self.periodic:
            return fft.fftn(image, norm="ortho", workers=workers())
        return _cosines(fft.dctn, image, overwrite)

    def inverse(self, spectrum: np.ndarray, overwrite: bool = False) -> np.ndarray:
        if self.periodic:  # it reads only the half that it needs
            return fft.irfftn(spectrum, self.shape, norm="ortho", workers=workers())
        return _cosines(fft.idctn, spectrum, overwrite)

    def forward_fine(self, image: np.ndarray, overwrite: bool = False) -> np.ndarray:
        if self.periodic:
            return fft.rfftn(image, norm="ortho", workers=workers())
        return _cosines(fft.dctn, image, overwrite)

    def invert_rows(self, rows: np.ndarray) -> None:
        """Starts the fine inverse transform on a block of rows, in place, along the later axes."""
        if self.ndim > 1 and not self.periodic:  # a real FFT along the rows has to come last
            done = fft.idctn(rows, axes=range(1, self.ndim), norm="ortho", overwrite_x=True)
            if not np.may_share_memory(done, rows):
                rows[...] = done

    def finish_inverse(self, spectrum: np.ndarray, then: Touch) -> np.ndarray:
        """Returns the fine image once every row has had `invert_rows`. Overwrites `spectrum`."""
        if not self.periodic:
            return _down_columns(fft.idctn, spectrum, then)
        shape = self.fine_shape
        return then(fft.irfftn(spectrum, shape, norm="ortho", overwrite_x=True, workers=workers()))

    def filter_by(self, gain: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Returns a function that multiplies the spectrum of a coarse image by the real `gain`."""
        if self.size > _COMPILED_ABOVE and Filter.suits(gain):
            return Filter.periodic(gain, self.shape) if self.periodic else Filter.mirrored(gain)

        def filtered(image: np.ndarray) -> np.ndarray:
            spectrum = self.forward_fine(image)  # here too, half of an FFT is enough
            spectrum *= gain[..., : spectrum.shape[-1]]
            return self.inverse(spectrum, overwrite=True)

        return filtered

    def fold(self, term: Rows, scale: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Sums `term(rows) * scale` over the fine frequencies that share a coarse one.

        `term` makes a new array. `scale` does not vary along the first axis, and is 1 if it has
        no axes. Blocks of rows stay in the cache, which brings NumPy close to the transforms' cost.
        """
        if not self.periodic:
            return self._summed(term, scale, dtype)
        # The absent half is the mirrored conjugate. Columns that are their own mirror count once.
        k = np.arange(self.spectrum_shape[-1])
        share = np.where(2 * k % self.fine_shape[-1], 1, 0.5).astype(np.float32)
        share = along(share, self.ndim - 1, self.ndim)
        half = self._summed(lambda rows: term(rows) * take_rows(share, rows), scale, dtype)
        return half + np.roll(np.flip(half), 1, tuple(range(self.ndim))).conj()

    def _summed(self, term: Rows, scale: np.ndarray, dtype: np.dtype) -> np.ndarray:
        folded = np.empty(self.shape, dtype)

        def work(rows: slice) -> None:
            aliases = list(self._aliases(rows))
            shape = (rows.stop - rows.start, *self.spectrum_shape[1:])
            covers = aliases and aliases[0][1] == slice(0, shape[0])
            block = term(aliases.pop(0)[0]) if covers else np.zeros(shape, dtype)
            for fine, local in aliases:
                block[local] += term(fine)
            if scale.ndim:
                block *= scale
            for axis in range(1, self.ndim):
                block = self._regrid(block, axis, to_fine=False)
            folded[rows] = block

        map_threaded(work, self._blocks())
        return folded

    def spread(
        self, term: Rows, scale: np.ndarray, emit: Callable[[slice, np.ndarray], None]
    ) -> None:
        """The adjoint of `fold`: hands `emit` every fine row of the coarse `term(rows) * scale`."""

        def work(rows: slice) -> None:
            block = term(rows)
            for axis in range(self.ndim - 1, 0, -1):
                block = self._regrid(block, axis, to_fine=True)
            if scale.ndim:
                block *= scale
            for fine, local in self._aliases(rows):
                emit(fine, block[local])

        map_threaded(work, self._blocks())

    def _blocks(self) -> list[slice]:
        return row_blocks(self.shape[0], math.prod(self.spectrum_shape[1:]))

    def _aliases(self, rows: slice) -> Iterator[tuple[slice, slice]]:
        for run in self._runs[0]:
            first, stop = max(rows.start, run.first), min(rows.stop, run.stop)
            if first < stop:
                yield run.output(first, stop), slice(first - rows.start, stop - rows.start)

    def _regrid(self, block: np.ndarray, axis: int, to_fine: bool) -> np.ndarray:
        length = (self.spectrum_shape if to_fine else self.shape)[axis]
        if self.factor[axis] == 1 and length == block.shape[axis]:
            return block
        shape = (*block.shape[:axis], length, *block.shape[axis + 1 :])
        before, runs = (slice(None),) * axis, self._runs[axis]
        if not to_fine and runs[0] == (0, 1, 0, length):  # the others can be added to it
            result, runs = block[(*before, slice(length))], runs[1:]
        else:
            result = (np.empty if to_fine else np.zeros)(shape, block.dtype)
        for run in runs:
            fine = (*before, run.output(run.first, run.stop))
            coarse = (*before, slice(run.first, run.stop))
            if to_fine:
                result[fine] = block[coarse]
            else:
                result[coarse] += block[fine]
        return result


def _cosines(
    transform: Callable[..., np.ndarray], array: np.ndarray, overwrite: bool
) -> np.ndarray:
    options = {"norm": "ortho", "overwrite_x": overwrite, "workers": workers()}
    if array.ndim == 1 or array.size < _STRIPS_FROM:
        return transform(array, **options)
    return _down_columns(transform, transform(array, axes=range(1, array.ndim), **options))


def _down_columns(
    transform: Callable[..., np.ndarray], array: np.ndarray, then: Touch = np.asarray
) -> np.ndarray:
    """Transforms along the first axis in strips, since SciPy would refetch each cache line."""
    if array.size < _STRIPS_FROM or not array.flags.c_contiguous:
        return then(transform(array, axes=[0], norm="ortho", overwrite_x=True, workers=workers()))
    columns = array.reshape(len(array), -1)

    def work(part: slice) -> None:
        strip = columns[:, part].copy()
        columns[:, part] = then(transform(strip, axes=[0], norm="ortho", overwrite_x=True))

    # An odd number of cache lines, so that the rows of a strip do not evict each other.
    width = 16 * max(_STRIP_ELEMENTS // (16 * len(array)) | 1, 3)
    map_threaded(work, row_blocks(columns.shape[1], 1, width))
    return array
