"""Convolution kernels with their origin at size // 2: symmetry, transfer functions and adjoints."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import fft

from napari_rwpsr.core.support.threads import product, row_blocks

_ROUNDING = 1e-10  # differences below this share of the peak count as rounding error
_FACTORISE_FROM = 2**20  # frequencies, from which a 2D response is computed in low-rank form


def offsets(length: int) -> np.ndarray:
    return np.arange(length) - length // 2


def centred(kernel: np.ndarray) -> np.ndarray:
    """Returns the kernel zero-padded to odd sides, so that a flip keeps its origin."""
    widths = [(0, 1 - n % 2) for n in kernel.shape]
    return np.pad(kernel, widths) if np.any(widths) else kernel


def nearly_equal(one: np.ndarray, other: np.ndarray, tolerance: float = _ROUNDING) -> bool:
    return bool(np.abs(one - other).max() <= tolerance * np.abs(one).max())


def is_symmetric(kernel: np.ndarray) -> bool:
    """Returns whether the kernel is even about its origin along every axis."""
    kernel = np.atleast_2d(centred(kernel))
    allowed = _ROUNDING * max(kernel.max(), -kernel.min())
    # In blocks, and no further than the first difference: a widefield PSF can be very large.
    blocks = row_blocks(len(kernel), kernel[0].size, 2**16)
    mirrors = [np.flip(kernel, axis) for axis in range(kernel.ndim)]
    return all(
        np.array_equal(kernel[rows], mirror[rows])
        or np.abs(kernel[rows] - mirror[rows]).max() <= allowed
        for rows in blocks[: len(blocks) // 2 + 1]
        for mirror in mirrors
    )


def suits_reflection(kernel: np.ndarray) -> bool:
    """Returns whether the DCT-II diagonalises L'L, for this kernel of L and reflecting borders."""
    kernel = np.pad(centred(kernel), 1)
    for axis in range(kernel.ndim):
        mirror = np.flip(kernel, axis)
        differences = (-np.roll(mirror, shift, axis) for shift in (-1, 0, 1))
        if not any(nearly_equal(kernel, other) for other in (mirror, *differences)):
            return False
    return True


def marginals(kernel: np.ndarray) -> list[np.ndarray]:
    axes = range(kernel.ndim)
    return [kernel.sum(tuple(other for other in axes if other != axis)) for axis in axes]


def separate(kernel: np.ndarray, tolerance: float) -> list[np.ndarray] | None:
    """Returns the 1D factors of a kernel of sum 1, or None if it is not separable."""
    taps = marginals(kernel)
    return taps if nearly_equal(kernel, reduce(np.multiply.outer, taps), tolerance) else None


def extent(kernel: np.ndarray, share: float = 0.999) -> list[int]:
    """Returns, per axis, the radius in pixels that holds `share` of the kernel's absolute sum."""
    reach = []
    for profile in marginals(np.abs(kernel)):
        by_distance = np.bincount(np.abs(offsets(len(profile))), profile)
        reach.append(int(np.searchsorted(by_distance.cumsum(), share * by_distance.sum())))
    return reach


def lines_through_peak(kernel: np.ndarray) -> list[np.ndarray]:
    peak = np.unravel_index(np.argmax(kernel), kernel.shape)
    return [np.moveaxis(kernel, a, -1)[peak[:a] + peak[a + 1 :]] for a in range(kernel.ndim)]


def equivalent_widths(kernel: np.ndarray) -> list[float]:
    """Returns a width in pixels per axis that haze hardly affects: for a Gaussian, the FWHM."""
    squares = (np.maximum(line, 0) ** 2 for line in lines_through_peak(kernel))
    return [0.94 * float(item.sum() ** 2 / (item**2).sum()) for item in squares]


def response(
    kernel: np.ndarray,
    omega: Sequence[np.ndarray],
    *,
    symmetric: bool = False,
    dtype: np.dtype | type = np.float64,
    weights: Sequence[np.ndarray] | None = None,
) -> np.ndarray:
    """Returns the transfer function (OTF) on the grid of `omega`, in radians per pixel per axis.

    Direct sums allow any frequencies, and a kernel larger than the image. A `symmetric` kernel
    needs only cosines and gives a real result. `weights` multiply the result, with one vector per
    axis.
    """
    if symmetric:  # one half stands for both
        kernel = kernel[tuple(slice(n // 2, None) for n in kernel.shape)]
    is_large = symmetric and kernel.ndim == 2 and math.prod(map(len, omega)) >= _FACTORISE_FROM
    waves = []
    for axis, n in enumerate(kernel.shape):
        lags = np.arange(n) if symmetric else offsets(n)
        phase = np.outer(omega[axis], lags).astype(dtype if is_large else float)
        wave = np.cos(phase) * np.where(lags, 2, 1) if symmetric else np.exp(-1j * phase)
        wave = wave if weights is None else wave * weights[axis][:, np.newaxis]
        waves.append(wave.astype(dtype if symmetric else np.result_type(dtype, np.complex64)))
    if is_large:  # then the kernel is written as a sum of a few separable ones
        terms = (
            item.astype(dtype) for item in _few_terms(kernel, 100 * float(np.finfo(dtype).eps))
        )
        columns, rows = map(product, waves, terms)
        return product(columns, np.ascontiguousarray(rows.T))
    result = kernel.astype(waves[0].dtype)
    for axis, wave in reversed(list(enumerate(waves))):
        before, after = result.shape[:axis], result.shape[axis + 1 :]
        stacked = result.reshape(math.prod(before), wave.shape[1], -1)
        result = product(wave, stacked) if after else product(stacked[..., 0], wave.T)
        result = result.reshape(*before, len(wave), *after)
    return result


def _few_terms(matrix: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns U and V of low rank with U V' = matrix, to within the relative `tolerance`.

    It uses Gaussian elimination with full pivoting, because an SVD would wake BLAS's threads.
    """
    left, terms = matrix.copy(), list[tuple[np.ndarray, np.ndarray]]()
    goal = tolerance * np.abs(matrix).sum()
    while np.abs(left).sum() > goal and len(terms) < min(matrix.shape):
        row, column = np.unravel_index(np.abs(left).argmax(), left.shape)
        terms.append((left[:, column].copy(), left[row] / left[row, column]))
        left -= np.outer(*terms[-1])
    columns, rows = zip(*terms, strict=True)
    return np.stack(columns, 1), np.stack(rows, 1)


def block_response(omega: np.ndarray, factor: int) -> np.ndarray:
    """Returns the transfer function of an average over `factor` samples, about their centre."""
    return np.cos(np.outer(omega, np.arange(factor) - (factor - 1) / 2)).mean(1)


def convolve(images: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Returns the full convolution along the last axes. scipy.signal is slow to import."""
    sides = np.add(images.shape[-kernel.ndim :], kernel.shape) - 1
    fast = [fft.next_fast_len(n, True) for n in sides]
    spectrum = fft.rfftn(images, fast) * fft.rfftn(kernel, fast)
    return fft.irfftn(spectrum, fast)[(..., *map(slice, sides))]


def convolve_adjoint(image: np.ndarray, kernel: np.ndarray, periodic: bool) -> np.ndarray:
    """Applies the adjoint of a convolution with periodic or reflecting borders."""
    kernel = centred(kernel)
    result = convolve(image, np.flip(kernel))
    for axis, n in enumerate(image.shape):
        source = np.pad(np.arange(n), kernel.shape[axis] // 2, "wrap" if periodic else "symmetric")
        moved = np.moveaxis(result, axis, 0)
        folded = np.zeros((n, *moved.shape[1:]))
        np.add.at(folded, source, moved)
        result = np.moveaxis(folded, 0, axis)
    return result
