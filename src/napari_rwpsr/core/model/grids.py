"""Short separable filters on and between the input and output grids, for guided sharpening.

Their support is finite, so a tile with a halo gives the same values as the whole image.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.psf import convolution

_LANCZOS_LOBES = 4  # more keep finer detail in a shift, and ring further
_INVERSE_REACH = 6  # input pixels: the radius of the filter of `Grids.invert`
_INVERSE_DAMPING = 0.01  # the weight of its regulariser; less is sharper, and noisier


@dataclass(frozen=True)
class Taps:
    """Holds a 1D polyphase filter.

    out[i * len(phases) + p] = sum over j of phases[p][j] * in[i * step + first + j]
    """

    phases: tuple[tuple[float, ...], ...]
    first: int
    step: int = 1

    @classmethod
    def of(cls, weights: np.ndarray, first: int, step: int = 1) -> "Taps":
        """Returns the filter with one phase per row of `weights`, each scaled to sum 1."""
        table = np.atleast_2d(weights)
        return cls(tuple(map(tuple, (table / table.sum(1, keepdims=True)).tolist())), first, step)


def weighted_sums(
    weights: np.ndarray, sources: np.ndarray, length: int, periodic: bool = False
) -> sparse.csr_array:
    """Returns the matrix with each row's `weights` at its `sources`, which wrap or are mirrored."""
    sources = sources % (length if periodic else 2 * length)
    columns = np.minimum(sources, 2 * length - 1 - sources).ravel()
    ends = np.arange(len(weights) + 1) * weights.shape[1]
    matrix = sparse.csr_array((weights.ravel(), columns, ends), shape=(len(weights), length))
    matrix.eliminate_zeros()
    return matrix


@lru_cache(maxsize=256)
def _matrix(taps: Taps, length: int, periodic: bool, dtype: np.dtype) -> sparse.csr_array:
    table, count = np.array(taps.phases, dtype), length // taps.step
    starts = np.repeat(np.arange(count) * taps.step + taps.first, len(table))
    sources = np.add.outer(starts, np.arange(table.shape[1]))
    return weighted_sums(np.tile(table, (count, 1)), sources, length, periodic)


def filtered(images: np.ndarray, per_axis: Sequence[Taps], periodic: bool) -> np.ndarray:
    """Filters the last axes. Sparse products do this several times faster than ndimage."""
    if images.ndim > len(per_axis):
        first = filtered(images[0], per_axis, periodic)
        results = np.empty((len(images), *first.shape), first.dtype)
        results[0] = first
        for number in range(1, len(images)):
            results[number] = filtered(images[number], per_axis, periodic)
        return results
    # Only the first axis needs no transposed copy, so it goes when the image is at its largest.
    order = list(enumerate(per_axis))
    for axis, taps in reversed(order) if len(per_axis[0].phases) > 1 else order:
        moved = images.swapaxes(axis, 0)
        product = _matrix(taps, len(moved), periodic, images.dtype) @ moved.reshape(len(moved), -1)
        images = product.reshape(-1, *moved.shape[1:]).swapaxes(0, axis)
    return np.ascontiguousarray(images)


def _gaussian(sigma: float) -> Taps:
    reach = max(1, round(3 * sigma))
    return Taps.of(np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2), -reach)


def _lanczos(shift: float) -> Taps:
    first = math.floor(-shift) - _LANCZOS_LOBES + 1
    distance = first + np.arange(2 * _LANCZOS_LOBES) + shift
    return Taps.of(np.sinc(distance) * np.sinc(distance / _LANCZOS_LOBES), first)


class Grids:
    """Filters and resamples on one band's two grids. The linear methods also take stacks.

    With a `shift`, in output pixels, fine images lie that far before the band. That is where its
    guides lie, and `onto_band` moves such an image to the band's own place.
    """

    def __init__(self, imaging: Imaging, shift: Sequence[float] = ()) -> None:
        self.imaging = imaging
        self.shift = tuple(shift) or (0.0,) * len(imaging.factors)
        self.factors = imaging.factors
        self.periodic = imaging.periodic
        self._area = imaging.grid.sampling == "area"
        self._kernel = convolution.centred(imaging.kernel)

    def smooth(self, images: np.ndarray, sigma: float) -> np.ndarray:
        """Smooths on either grid by a Gaussian, with `sigma` in that grid's pixels."""
        return filtered(images, [_gaussian(sigma)] * len(self.factors), self.periodic)

    def smooth_fine(self, images: np.ndarray, sigma: float) -> np.ndarray:
        """Smooths on the output grid by a Gaussian, with `sigma` in input pixels."""
        return filtered(images, [_gaussian(sigma * f) for f in self.factors], self.periodic)

    def lowest(self, image: np.ndarray) -> np.ndarray:
        """Returns the minimum of each input pixel and its neighbours."""
        least = np.pad(image, 1, "wrap" if self.periodic else "edge")
        for axis in range(image.ndim):  # slices are ten times as fast as ndimage's filter
            before, own, after = (
                least[(slice(None),) * axis + (slice(k, k + image.shape[axis]),)] for k in range(3)
            )
            least = np.minimum(np.minimum(before, own), after)
        return least

    def onto_band(self, images: np.ndarray) -> np.ndarray:
        if not any(self.shift):
            return images
        return filtered(images, [_lanczos(step) for step in self.shift], self.periodic)

    def coarsen(self, images: np.ndarray) -> np.ndarray:
        """Applies A = S K, which blurs on the output grid and samples onto the input grid."""
        if self._is_separable:
            return filtered(images, self._coarsening, self.periodic)
        stacked = images.ndim - len(self.factors)
        widths = [(0, 0)] * stacked + [(n // 2, n // 2) for n in self._kernel.shape]
        padded = np.pad(self.onto_band(images), widths, "wrap" if self.periodic else "symmetric")
        full = convolution.convolve(padded, self._kernel.astype(images.dtype))
        blurred = full[tuple(slice(2 * w, -2 * w or None) for w, _ in widths)]
        return filtered(blurred, [Taps.of(self._pixel(f), 0, f) for f in self.factors], False)

    def upsample(self, images: np.ndarray) -> np.ndarray:
        """Interpolates linearly from the input grid onto the output grid."""
        return filtered(images, self._upsampling, self.periodic)

    def invert(self, images: np.ndarray) -> np.ndarray:
        """Applies a fixed Tikhonov inverse of `coarsen`, as a cheap stand-in for a full solve."""
        return filtered(images, [_inverse(taps) for taps in self._coarsening], self.periodic)

    def _pixel(self, factor: int) -> np.ndarray:
        return np.ones(factor if self._area else 1)

    @cached_property
    def _is_separable(self) -> bool:
        return convolution.separate(self._kernel, 1e-7) is not None

    @cached_property
    def _coarsening(self) -> list[Taps]:
        profiles, per_axis = convolution.marginals(self._kernel), []
        for profile, f, shift in zip(profiles, self.factors, self.shift, strict=True):
            moved = _lanczos(shift) if shift else Taps(((1.0,),), 0)
            weights = np.convolve(np.convolve(profile[::-1], self._pixel(f)), moved.phases[0])
            per_axis.append(Taps.of(weights, moved.first - len(profile) // 2, f))
        return per_axis

    @cached_property
    def _upsampling(self) -> list[Taps]:
        per_axis = []
        for f, shift in zip(self.factors, self.shift, strict=True):
            places = (np.arange(f) + shift - (len(self._pixel(f)) - 1) / 2) / f
            sources = np.arange(math.floor(places[0]), math.ceil(places[-1]) + 1)
            tents = np.maximum(1 - np.abs(places[:, np.newaxis] - sources), 0)
            per_axis.append(Taps.of(tents, int(sources[0])))
        return per_axis


@lru_cache(maxsize=64)
def _inverse(coarsening: Taps) -> Taps:
    factor, count = coarsening.step, 4 * _INVERSE_REACH
    forward = _matrix(coarsening, count * factor, True, np.dtype(float)).toarray()
    identity = np.eye(count * factor)
    rough = 2 * identity - np.roll(identity, 1, 0) - np.roll(identity, -1, 0)
    penalty = _INVERSE_DAMPING * factor / 2 * (rough + factor**2 * rough @ rough)
    inverse = np.linalg.solve(forward.T @ forward + penalty, forward.T)
    rows = slice(_INVERSE_REACH * factor, (_INVERSE_REACH + 1) * factor)
    return Taps.of(inverse[rows, : 2 * _INVERSE_REACH + 1], -_INVERSE_REACH)
