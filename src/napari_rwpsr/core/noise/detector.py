"""Turns a problem with clipped noise, shifted rows or correlated noise into one with white noise.

Subtracting a background from unsigned data clips Gaussian noise of level s at zero. Those zeros
lift the dark parts by up to 0.4 s, and take up to half the contrast of faint objects. Our own
remedy gives each the mean of a truncated Gaussian,

    E[v | v < 0] = s (m - phi(m) / Phi(-m)),    m = -Phi^-1(p)

where p is the share of zeros nearby, and phi and Phi are the normal density and distribution.

Bidirectional scanning moves the odd rows by d, which we find by maximising Re sum over w of
C(w) exp(i w d). C is the cross-spectrum of the odd rows with their even neighbours, weighted by its
coherence. d is accepted only if separate groups of rows agree on it, and show more than noise.

Noise with the power spectrum N (see `correlation`) is whitened by F = N^(-1/2), of unit gain at DC.
Filtering both sides of b = S K x + noise gives F b = S (F K) x + white noise, so least squares on
F b is generalised least squares on b. Every method runs unchanged, on the filtered data and PSF.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import fft, ndimage, special

from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.paper import ForwardModel
from napari_rwpsr.core.model.problem import Problem, fill_gaps
from napari_rwpsr.core.noise.correlation import (
    OMEGA,
    Image,
    axial_correlation,
    lateral_spectrum,
    neighbour_correlation,
)
from napari_rwpsr.core.noise.poisson_gaussian import SIDE
from napari_rwpsr.core.psf import convolution
from napari_rwpsr.core.support.pixels import Scaling, working_dtype
from napari_rwpsr.core.support.threads import workers
from napari_rwpsr.core.support.windows import central, from_even_row

IMAGES, _PIXELS = 4, 2**19  # the most images that a detector is measured on, and pixels of each
_NAMED = 0.03  # the least correlation that a note mentions

# Laxer limits find more clipping, and take more photon counts for it.
_SIDE = 9  # pixels a side of the window in which p is counted
_DARK = (0.2, 0.75)  # the range of p in which the noise is measured
_FEWEST_PIXELS = 1000  # of zeros, and of others
_FEWEST_STEPS = 1.5  # the least s, in quantisation steps: less suggests single photons
_GAUSSIAN = 0.08  # the largest relative error of the second moment, against a clipped Gaussian's

# Laxer limits find smaller offsets, and shift more sound rows by chance.
_MOST_OFFSET, _LEAST_OFFSET = 8.0, 0.15  # pixels
_GROUPS, _SIGNIFICANT = 8, 6  # groups of rows; the least offset, in their standard errors
_ABOVE_CHANCE = 10  # the least peak, over the groups' scatter. Noise alone reaches 5.
_SHORTEST = 32  # pixels a side
_QUICK_SIDE = 192  # pixels: a larger window finds smaller offsets, and slows the closed form

# F is capped: where resampling left almost no noise, more gain only brings out rounding errors.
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
        if ndim == 2:
            return cls(taps, correlation, leftover)
        along_z, next_plane = np.ones(1), 0.0
        if axial is not None:
            power = np.maximum(1 + 2 * axial @ np.cos(np.outer([1, 2], OMEGA)), 0)
            along_z, next_plane = _taps_for(power, _MOST_AXIAL_GAIN), float(axial[0])
        return cls(np.multiply.outer(along_z, taps), (next_plane, *correlation), leftover)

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
        spaced = np.zeros([(n - 1) * f + 1 for n, f in zip(self.taps.shape, factors, strict=True)])
        spaced[tuple(slice(None, None, f) for f in factors)] = self.taps
        return convolution.convolve(convolution.centred(blur), spaced)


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
    taps = half[np.ix_(*(np.abs(np.arange(-n, n + 1)) for n in reach))]
    taps /= (2 * len(OMEGA)) ** gain.ndim
    taps.flat[taps.size // 2] += 1 - taps.sum()
    return taps


@dataclass(frozen=True, eq=False)
class Detector:
    """Holds a detector's departures from white noise. The default has none, and changes nothing."""

    clipped_std: float = 0.0  # the standard deviation of noise that was clipped at zero
    row_offset: float = 0.0  # pixels that the odd rows lie to the right
    whitening: Whitening | None = None
    filtered_std: float = 0.0  # that of white noise as strong as what a median or smoothing left

    @property
    def is_ideal(self) -> bool:
        """Whether the image and the PSF need no correction."""
        return not (self.clipped_std or self.row_offset or self.whitening)

    def corrected(self, values: np.ndarray, missing: np.ndarray | None) -> np.ndarray:
        """Returns the image unclipped, with rows aligned and noise whitened. Gaps hold a guess."""
        if self.is_ideal:
            return values
        image = values.astype(working_dtype(values.dtype))
        if missing is not None:
            image = fill_gaps(image, ~missing)
        if self.clipped_std:
            image = _unclipped(image, self.clipped_std)
        self._move_rows(image, -1, values, missing)
        return image if self.whitening is None else self.whitening.whiten(image)

    def imaging(self, given: Imaging) -> Imaging:
        """Returns the forward model of the corrected image, whose PSF includes the whitening."""
        if self.whitening is None:
            return given
        return given.filtered(partial(self.whitening.kernel, factors=given.factors))

    def applied(self, problem: Problem) -> Problem:
        """Returns the problem with the corrected image and its forward model."""
        if self.is_ideal or problem.scaling.constant:
            return problem
        return problem.remember(self, partial(self._applied, problem))

    def for_choice(self, problem: Problem) -> Problem:
        """Returns the corrected problem on which mu is chosen.

        Smoothed data get white noise added, so that their smoothed noise is not fitted as signal.
        """
        problem = self.applied(problem)
        if not self.filtered_std:
            return problem
        noise = np.random.default_rng(0).normal(0, self.filtered_std, problem.values.shape)
        return _with_values(problem, (problem.values + noise).astype(problem.dtype))

    def _applied(self, problem: Problem) -> Problem:
        values, model = self.corrected(problem.values, problem.missing), problem.model
        if self.whitening is not None:
            model = ForwardModel(model.shape, self.imaging(model.imaging), model.dtype)
            problem = replace(problem, model=model, noise_covariance=self.whitening.leftover)
        return _with_values(problem, values).with_neighbours(self.applied)

    def residual(self, left: np.ndarray, problem: Problem) -> np.ndarray:
        """Returns S K x - b for the uncorrected `problem`, given the corrected residual `left`."""
        if self.is_ideal or problem.scaling.constant:
            return left
        residual = left.copy() if problem.missing is None else np.where(problem.missing, 0, left)
        if self.whitening is not None:
            residual = self.whitening.colour(residual)
        self._move_rows(residual, 1, problem.values, problem.missing)
        return residual + self._added(problem, residual.dtype)

    def corrected_residual(self, residual: np.ndarray, problem: Problem) -> np.ndarray:
        """Returns the corrected image's residual, which inverts `residual`. NaN marks gaps."""
        if self.is_ideal or problem.scaling.constant:
            return residual
        gaps = np.isnan(residual)
        left = np.where(gaps, 0, residual - self._added(problem, residual.dtype))
        self._move_rows(left, -1, problem.values, problem.missing)
        left = left if self.whitening is None else self.whitening.whiten(left)
        return np.where(gaps, np.nan, left)

    def _move_rows(
        self, image: np.ndarray, sign: int, values: np.ndarray, missing: np.ndarray | None
    ) -> None:
        """Adds `sign` times the offset, in place, to the rows of `image` that `values` has moved.

        In a crop they may be odd or even. Fourier interpolation leaves white noise white.
        """
        if not (offset := self.row_offset):
            return
        crossed, columns = _cross_spectra(values, missing).sum(0), image.shape[-1]
        odd, even = _cross_correlation(crossed, np.array([offset, -offset]), columns)
        lines = image[..., int(odd >= even) :: 2, :]
        spectrum = fft.rfft(np.concatenate([lines, lines[..., ::-1]], -1))
        spectrum *= np.exp(-1j * np.pi * sign * offset * np.arange(columns + 1) / columns)
        lines[...] = fft.irfft(spectrum)[..., :columns]

    def _added(self, problem: Problem, dtype: np.dtype) -> np.ndarray | float:
        """Returns what replacing the clipped zeros adds to each pixel."""
        if not self.clipped_std:
            return 0.0
        zeros = problem.values == 0
        return np.where(zeros, _unclipped(problem.values.astype(dtype), self.clipped_std), 0)

    def describe(self) -> list[str]:
        """Returns a short phrase for each correction, for the result's notes."""
        found = []
        if self.whitening is not None:
            values = self.whitening.correlation
            along = zip("zyx"[-len(values) :], values, strict=True)
            named = (f"{value:.2f} along {axis}" for axis, value in along if value > _NAMED)
            found.append(f"noise correlated by {', '.join(named)}")
        if self.clipped_std:
            found.append("noise clipped at zero")
        if self.row_offset:
            side = "right" if self.row_offset > 0 else "left"
            found.append(f"odd rows {abs(self.row_offset):.2f} pixels to the {side}")
        return found


def _with_values(problem: Problem, values: np.ndarray) -> Problem:
    return replace(problem, values=values, scaling=Scaling.of(values, problem.missing))


def measure_detector(images: Sequence[Image], align_rows: bool) -> Detector:
    """Estimates the detector from same-shaped planes or stacks that each begin at an even row."""
    ndim = images[0][0].ndim
    if ndim not in (2, 3):
        return Detector()
    clipped, offset = _clipped_noise(images), _row_offset(images) if align_rows else 0.0
    images = [(Detector(row_offset=offset).corrected(*image), image[1]) for image in images]
    whitening = Whitening.of(lateral_spectrum(images), axial_correlation(images), ndim)
    return Detector(clipped, offset, whitening)


def _clipped_noise(images: Sequence[Image]) -> float:
    """Returns the standard deviation of the dark parts' noise if it is a clipped Gaussian, or 0."""
    dark = np.concatenate([_dark_values(*image) for image in images])
    lit = dark[dark > 0]
    if min(len(lit), len(dark) - len(lit)) < _FEWEST_PIXELS:
        return 0.0
    unit, step = lit.max(), lit.min()
    excess = (lit - step / 2) / unit  # what rounds to zero is cut as well
    level = special.ndtri(len(lit) / len(dark))  # in noise levels
    mean = _mean_above_zero(level)
    noise_std = excess.mean() / mean
    # Photon counts have zeros too, but a longer tail.
    shape = np.mean(excess**2) / (noise_std**2 * (1 + level * mean))
    plausible = abs(shape - 1) < _GAUSSIAN and noise_std * unit > _FEWEST_STEPS * step
    return float(noise_std * unit) if plausible else 0.0


def _unclipped(image: np.ndarray, noise_std: float) -> np.ndarray:
    """Returns the float image with each zero replaced by its expected value before clipping."""
    zeros = image == 0
    expected = -_mean_above_zero(special.ndtri(np.clip(_share_around(zeros), 0.02, 0.9)))
    return np.where(zeros, (noise_std * expected).astype(image.dtype), image)


def _dark_values(values: np.ndarray, missing: np.ndarray | None) -> np.ndarray:
    rows = slice(max(_PIXELS // values[0].size, 1))
    values, known = values[rows], np.s_[...] if missing is None else ~missing[rows]
    if values[known].min(initial=1) != 0:
        return np.empty(0)
    values, share = values.astype(float), _share_around(values == 0)
    dark = ((share > _DARK[0]) & (share < _DARK[1]))[known]
    if not dark.any():
        return np.empty(0)
    # The rims of objects are left out by their neighbours alone, which does not select the noise.
    around = (ndimage.uniform_filter(values, 5, axes=(-2, -1)) - values / 25)[known][dark]
    return values[known][dark][around <= np.median(around)]


def _share_around(zeros: np.ndarray) -> np.ndarray:
    return ndimage.uniform_filter(zeros.astype(np.float32), _SIDE, axes=(-2, -1))


def _mean_above_zero(level: np.ndarray) -> np.ndarray:
    """Returns the mean of the positive values of a unit Gaussian around `level`."""
    return level + np.exp(-level * level / 2) / math.sqrt(2 * math.pi) / special.ndtr(level)


def _row_offset(images: Sequence[Image]) -> float:
    """Returns how many pixels the odd rows lie to the right of the even, or 0 if insignificant."""
    rows, columns = images[0][0].shape[-2:]
    if min(rows, columns) < _SHORTEST:
        return 0.0
    crossed = np.sum([_cross_spectra(*image) for image in images], 0)
    offset, each = _offset(crossed.sum(0), columns), [_offset(one, columns) for one in crossed]
    # 1.86 = 1.48 × 1.25 turns a median absolute deviation into the standard error of a median.
    error = 1.86 * np.median(np.abs(np.subtract(each, offset))) / np.sqrt(_GROUPS)
    significant = max(_LEAST_OFFSET, _SIGNIFICANT * error) < abs(offset) < _MOST_OFFSET
    # In blank rows, the weights pick a few frequencies on which the groups agree by chance.
    peak = _cross_correlation(crossed.sum(0), np.array([offset]), columns).item()
    is_scene = peak > _ABOVE_CHANCE * np.linalg.norm(crossed - crossed.mean(0))
    return offset if significant and is_scene and crossed.any(1).all() else 0.0


def scanned_row_offset(values: np.ndarray, missing: np.ndarray | None) -> float:
    """Returns the rows' offset in an image's middle: quick enough for the instant methods."""
    if values.ndim not in (2, 3):
        return 0.0
    window = from_even_row(central(values.shape, _QUICK_SIDE))
    if values.ndim > 2:
        window = (slice(len(values) // 2, len(values) // 2 + 1), *window[1:])
    return _row_offset([(values[window], None if missing is None else missing[window])])


def _cross_spectra(values: np.ndarray, missing: np.ndarray | None) -> np.ndarray:
    """Returns the odd rows' cross-spectra with both their neighbours, as (groups, frequencies).

    A slanted structure moves those two in opposite ways, so only a true offset turns the phase.
    """
    rows, columns = values.shape[-2:]
    planes = slice(None, None, 1 + values.size // _PIXELS)
    steps = np.diff(values.reshape(-1, rows, columns)[planes].astype(float))
    if missing is not None:
        gaps = missing.reshape(-1, rows, columns)[planes]
        steps[gaps[..., 1:] | gaps[..., :-1]] = 0
    steps /= np.abs(steps).max(initial=0) or 1.0
    # Under half of Nyquist: finer detail is aliased, or is the pattern of a colour camera.
    waves = fft.rfft(steps, 2 * columns)[..., : columns // 2]
    crossed = (waves[:, 1:-1:2] * (waves[:, :-2:2] + waves[:, 2::2]).conj()).sum(0)
    # Frequencies count by their coherence, so that noise does not drown a smooth scene.
    shared, whole = np.abs(crossed.sum(0)), (np.abs(waves) ** 2).sum((0, 1))
    shared, whole = (ndimage.uniform_filter1d(item, 1 + columns // 16) for item in (shared, whole))
    crossed *= (shared / (whole + 1e-30)) ** 2
    return np.array([crossed[group::_GROUPS].sum(0) for group in range(_GROUPS)])


def _cross_correlation(crossed: np.ndarray, offsets: np.ndarray, columns: int) -> np.ndarray:
    omega = np.pi * np.arange(len(crossed)) / columns
    return np.einsum("ij,j->i", np.exp(1j * np.outer(offsets, omega)), crossed).real


def _offset(crossed: np.ndarray, columns: int) -> float:
    best = 0.0
    for reach in (_MOST_OFFSET, 0.25):
        offsets = best + reach * np.linspace(-1, 1, 51)
        best = float(offsets[np.argmax(_cross_correlation(crossed, offsets, columns))])
    return best
