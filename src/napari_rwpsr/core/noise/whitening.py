"""Prewhitening: the filter F = N^(-1/2) for noise with the power spectrum N, with unit gain at DC.

Filtering both sides of b = S K x + noise gives F b = S (F K) x + white noise, so least squares on
F b is generalised least squares on b. Every method runs unchanged, on the filtered data and PSF.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft

from napari_rwpsr.core.noise.poisson_gaussian import SIDE
from napari_rwpsr.core.noise.spectrum import OMEGA, neighbour_correlation
from napari_rwpsr.core.psf import convolution
from napari_rwpsr.core.support.threads import workers

# F is capped: where resampling left almost no noise, more gain would only bring out rounding
# errors.
_MOST_GAIN, _MOST_AXIAL_GAIN = 12.0, 4.0
_LONGEST_REACH, _NEGLIGIBLE = 6, 0.004  # F's radius in pixels; the least tap, over the central one
_MOSAIC_WIDTH = 0.25  # radians per pixel: not a spike, since the scene modulates the mosaic


@dataclass(frozen=True, eq=False)
class Whitening:
    taps: np.ndarray  # on the input grid, with odd sides and sum 1
    correlation: tuple[float, ...]  # of the noise in neighbouring pixels, along each axis
    leftover: np.ndarray | None  # the covariance after filtering, as in Problem

    @classmethod
    def of(cls, lateral: np.ndarray | None, axial: np.ndarray | None, ndim: int) -> Self | None:
        """Returns F from `lateral_spectrum` and `axial_correlation`, or None for white noise."""
        if lateral is None and axial is None:
            return None
        taps, correlation, leftover = np.ones((1, 1)), (0.0, 0.0), None
        if lateral is not None:
            taps, correlation = _taps_for(lateral, _MOST_GAIN), neighbour_correlation(lateral)
            left = lateral * convolution.response(taps, [OMEGA] * 2, symmetric=True) ** 2
            leftover = fft.dctn(left / left[0, 0])[:SIDE, :SIDE] / (4 * left.size)
        if axial is None:
            return cls(
                taps.reshape((1,) * (ndim - 2) + taps.shape),
                (0.0,) * (ndim - 2) + correlation,
                leftover,
            )
        power = np.maximum(1 + 2 * axial @ np.cos(np.outer([1, 2], OMEGA)), 0)
        along_z = _taps_for(power, _MOST_AXIAL_GAIN)
        return cls(np.multiply.outer(along_z, taps), (float(axial[0]), *correlation), leftover)

    @property
    def reach(self) -> list[int]:
        """The filter's radius per axis, in input pixels."""
        return [n // 2 for n in self.taps.shape]

    def lateral_gain(self, omega: Sequence[np.ndarray]) -> np.ndarray:
        """Returns F within a plane, at `omega` along y and x, in radians per pixel."""
        taps = self.taps.reshape(-1, *self.taps.shape[-2:]).sum(0)
        return convolution.response(taps, omega, symmetric=True)

    def whiten(self, image: np.ndarray) -> np.ndarray:
        """Returns F b for a floating-point image b, with reflecting borders."""
        return self._filtered(image, 1)

    def colour(self, image: np.ndarray) -> np.ndarray:
        """Applies the inverse of `whiten`."""
        return self._filtered(image, -1)

    def _filtered(self, image: np.ndarray, exponent: int) -> np.ndarray:
        omega = [np.pi * np.arange(n) / n for n in image.shape]
        spectrum = fft.dctn(image, workers=workers())
        gain = convolution.response(self.taps, omega, symmetric=True, dtype=image.dtype)
        spectrum *= (gain + (1 - gain) * _mosaic(*omega[-2:]).astype(image.dtype)) ** exponent
        return fft.idctn(spectrum, overwrite_x=True, workers=workers())

    def kernel(self, blur: np.ndarray, factors: tuple[int, ...]) -> np.ndarray:
        """Returns the filtered PSF F K on the output grid, where F's taps lie `factors` apart."""
        from scipy import signal  # slow to import

        spaced = np.zeros([(n - 1) * f + 1 for n, f in zip(self.taps.shape, factors, strict=True)])
        spaced[tuple(slice(None, None, f) for f in factors)] = self.taps
        return signal.convolve(convolution.centred(blur), spaced)


def _mosaic(along_y: np.ndarray, along_x: np.ndarray) -> np.ndarray:
    """Returns 1 around the three frequencies of a 2 × 2 Bayer pattern, and 0 elsewhere.

    A colour camera leaves a trace of its mosaic there, which is no noise and must not be raised.
    """
    (low_y, high_y), (low_x, high_x) = (
        np.exp(-((np.array([omega, np.pi - omega]) / _MOSAIC_WIDTH) ** 4))
        for omega in (along_y, along_x)
    )
    return np.outer(high_y, low_x + high_x) + np.outer(low_y, high_x)


def _taps_for(power: np.ndarray, most_gain: float) -> np.ndarray:
    """Returns the truncated kernel of F, with sum 1, given N at `OMEGA` along each axis."""
    gain = (power / power.flat[0] + most_gain**-2) ** -0.5
    half = fft.dctn(gain)
    matters = np.argwhere(np.abs(half) > _NEGLIGIBLE * half.flat[0])
    reach = np.minimum(matters.max(0), _LONGEST_REACH)
    taps = (
        half[np.ix_(*(np.abs(np.arange(-n, n + 1)) for n in reach))] / (2 * len(OMEGA)) ** gain.ndim
    )
    taps.flat[taps.size // 2] += 1 - taps.sum()
    return taps
