"""Finds correlated noise in the quietest patches of an image, and estimates its power spectrum N.

Our own. Noise is as strong in one quiet patch as in the next, whereas texture varies from place to
place and ends at the optics' cut-off. The patches' high DCT frequencies are fitted as a separable N
plus the tail of a blurred scene, and a chi-squared test prefers white noise. Failing that, as after
demosaicking, log N is a smooth fit to all frequencies. An image that is small, or filled with
bright detail, hides its noise, which is then taken as white.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft, ndimage, optimize

from napari_rwpsr.core.noise.poisson_gaussian import SIDE, sample_patches
from napari_rwpsr.core.support.windows import central

Image = tuple[np.ndarray, np.ndarray | None]  # the values, and where they are missing
OMEGA = np.pi * (np.arange(32) + 0.5) / 32  # radians per pixel, at which N is given

_PATCHES, _FEWEST_PATCHES = 8192, 200
_ROWS, _COLUMNS = np.indices((SIDE, SIDE))
_RADIUS = np.hypot(_ROWS, _COLUMNS) / SIDE  # in Nyquist frequencies
_BEYOND_OPTICS = _RADIUS > 0.7
# [coefficient, frequency]: what each of a patch's cosines picks up, along one axis.
_LEAKAGE = np.abs(fft.dct(np.exp(1j * np.outer(range(SIDE), OMEGA)), axis=0, norm="ortho")) ** 2
_SMOOTH_TERMS = [(a, b) for a in range(6) for b in range(6) if a + b <= 6]
_ROUNDS = 4  # iterations that correct the smooth fit for leakage

# Set on 110 images: micrographs with white, resampled or scanner noise, photographs and satellite
# bands. The second-quietest quarter of their patches had at most 1.27 times the power of the
# quietest where that was noise, and 1.35 or more where it was texture with a like spectrum.
_EVEN = 1.3
# Chi squared, over about 35 frequencies: the least fall that justifies more parameters, and the
# most that a separable N may leave. Lower values whiten more textures by mistake.
_LEAST_IMPROVEMENT, _MISFIT = 20, 130
_OVER_TEXTURE = 6  # the factor by which it must fall in textures: grass and gravel reached 4
_SLIGHT, _STRONG = 0.03, 0.18  # the least lag-1 correlation for 1, and 3, parameters per axis
# Power ratios between bands: above the first is texture, and above the second, filtered noise.
# Scenes fall at least as 1 / w^2, which is by 5.3 from a quarter to half of Nyquist.
_LOW_OVER_MIDDLE, _MIDDLE_OVER_TOP = 4.0, 3.0
_LEAST_AXIAL, _AXIAL_LAGS, _AXIAL_PIXELS = 0.1, 4, 2**19  # correlation, planes, voxels read
# For `filtered_noise`. Set on 45 real micrographs and 26 filtered simulations, between the nearest
# of each kind.
_FALLS, _ALIKE = 3.0, 1.8  # the coarse band's power over the finest one's, and over the quietest
_TIES = 1.9  # equal neighbours, over those one level higher: noise gives 1, a median 2.2 or more
_NO_FLOOR = 100  # the middle band's power over the finest one's: real noise left at most 20
_TIE_PIXELS = 2**17


def _patches(images: Sequence[Image], most: int, fewest: int) -> tuple[Any, ...] | None:
    """Returns the patches' levels, their 8 × 8 DCT power and its unit, or None if too few."""
    samples = [sample_patches(*image, most // len(images), SIDE // 2) for image in images]
    level, spectrum = (np.concatenate(parts) for parts in zip(*samples, strict=True))
    if len(level) < fewest or spectrum.shape[1:] != (SIDE, SIDE):
        return None
    unit = np.abs(spectrum[:, _RADIUS > 0]).max() or 1.0
    return level, (spectrum / unit) ** 2, unit


def _quietest(power: np.ndarray, low: float = 0.0, high: float = 2.0) -> np.ndarray:
    """Returns the mean power of the quarter of patches that is quietest in a band, and the next's.

    Half the frequencies rank the patches and the others are measured, to avoid selection bias.
    """
    found = np.empty((2, SIDE, SIDE))
    for parity in (0, 1):
        ranking = parity == (_ROWS + _COLUMNS) % 2
        order = np.argsort(power[:, ranking & (low < _RADIUS) & (high >= _RADIUS)].sum(1))
        for mean, quarter in zip(found, np.array_split(order, 4), strict=False):
            mean[~ranking] = power[quarter].mean(0)[~ranking]
    return found


def lateral_spectrum(images: Sequence[Image]) -> np.ndarray | None:
    """Returns N up to a factor, at `OMEGA` along y and x, or None if it is white or hidden."""
    quiet = _quiet_power(images)
    if quiet is None:
        return None
    power, scatter = quiet
    # Scanners and resampling filter each axis by itself, so the finest rows of the spectrum show
    # the noise at every frequency along x, and its finest columns along y.
    low, middle, top = (_band(power, *limits) for limits in ((0.15, 0.3), (0.45, 0.6), (0.9, 2)))
    misfit, found = _fit_beyond_optics(power, scatter, 0)[0], None
    textured = low > _LOW_OVER_MIDDLE * middle
    most = misfit / _OVER_TEXTURE if textured else math.inf
    for order, least in ((1, _SLIGHT), (3, _STRONG)):
        cost, spectrum = _fit_beyond_optics(power, scatter, order)
        better = cost < min(misfit - _LEAST_IMPROVEMENT, most)
        if better and max(neighbour_correlation(spectrum)) > least:
            misfit, found = cost, spectrum
    if misfit < _MISFIT:
        return found
    # Demosaicking does not, but it then dominates the quiet patches at all frequencies.
    if textured or middle < _MIDDLE_OVER_TOP * top:
        return None
    power[_RADIUS < 0.15] = low  # where shading lies
    cosines = _cosines(OMEGA)
    shape = np.zeros(len(cosines))
    on_patches = _cosines(np.pi * np.arange(SIDE) / SIDE).reshape(-1, SIDE**2)
    for _ in range(_ROUNDS):  # a patch blurs the spectrum, and so hides the depth of its dips
        seen = _LEAKAGE @ np.exp(np.tensordot(shape, cosines, 1)) @ _LEAKAGE.T
        shape += np.linalg.lstsq(on_patches.T, np.log(power / seen).ravel(), rcond=None)[0]
    return np.exp(np.tensordot(shape, cosines, 1))


def neighbour_correlation(spectrum: np.ndarray) -> tuple[float, float]:
    """Returns the lag-1 correlation along y and along x of noise with this spectrum."""
    along_y, along_x = (spectrum.sum(axis) @ np.cos(OMEGA) / spectrum.sum() for axis in (1, 0))
    return float(along_y), float(along_x)


def _cosines(omega: np.ndarray) -> np.ndarray:
    return np.array([np.outer(np.cos(a * omega), np.cos(b * omega)) for a, b in _SMOOTH_TERMS])


def _band(power: np.ndarray, low: float, high: float, counted: Any = True) -> float:
    return float(power[(low < _RADIUS) & (high >= _RADIUS) & counted].mean())


def _quiet_power(images: Sequence[Image]) -> tuple[np.ndarray, float] | None:
    """Returns the mean 8 × 8 DCT power of the quietest quarter of patches, and its relative error.

    None if there are too few patches, or the next quarter is so much stronger that both are scene.
    """
    if (patches := _patches(images, _PATCHES, _FEWEST_PATCHES)) is None:
        return None
    level, power, _ = patches
    # Noise grows with light, so each patch is compared with those that are as bright.
    finest = power[:, _BEYOND_OPTICS].mean(1)
    groups = np.array_split(np.argsort(level), min(16, len(level) // 100))
    levels, powers = ([np.median(item[group]) for group in groups] for item in (level, finest))
    usual = np.interp(level, levels, powers)
    if not usual.min() > 1e-12 * usual.max():
        return None
    power /= usual[:, np.newaxis, np.newaxis]
    quietest, next_quietest = _quietest(power)
    if not (quietest.min() > 0 and _band(next_quietest, 0.6, 1) < _EVEN * _band(quietest, 0.6, 1)):
        return None
    independent = min(len(level), sum(values.size for values, _ in images) / 40) / 4
    return quietest / quietest[_BEYOND_OPTICS].mean(), math.sqrt(2 / independent + 0.02**2)


def _fit_beyond_optics(power: np.ndarray, scatter: float, order: int) -> tuple[float, np.ndarray]:
    """Returns chi squared and N, for the fit power = N + the steep tail of a blurred scene.

    Along each axis N = (1 + a cos w) exp(b cos w + c cos 2w), with the first `order` of a, b and c
    free. Linear interpolation gives the first factor. N may only fall with frequency.
    """
    seen, squares = np.log(power[_BEYOND_OPTICS]), _RADIUS[_BEYOND_OPTICS] ** 2 - 0.5

    def along_axes(values: np.ndarray) -> np.ndarray:
        a, b, c = np.r_[values[3:], np.zeros(6 - 2 * order)].reshape(3, 2, 1)
        return (1 + a * np.cos(OMEGA)) * np.exp(b * np.cos(OMEGA) + c * np.cos(2 * OMEGA))

    def misfits(values: np.ndarray) -> np.ndarray:
        level, tail, fall = values[:3]
        noise = np.log(np.outer(*along_axes(values) @ _LEAKAGE.T / len(OMEGA))[_BEYOND_OPTICS])
        model = np.logaddexp(level + noise, tail - np.exp(fall) * squares)
        return np.r_[(model - seen) / scatter, (tail + 1) / 3, (fall - 2.3) / 0.35, values[5:]]

    count = 3 + 2 * order
    bounds = np.array([[-30, -30, 0, 0, 0, 0, 0, -2, -2], [30, 30, 5, 1, 1, 5, 5, 2, 2]])[:, :count]
    starts = np.array([[0, 0, 2.3, *[0.05] * 6], [0, -6, 2.3, 0.8, 0.8, *[0.05] * 4]])[:, :count]
    fits = (optimize.least_squares(misfits, start, bounds=bounds, ftol=1e-3) for start in starts)
    best = min(fits, key=lambda fit: fit.cost)
    return 2 * best.cost, np.outer(*along_axes(best.x))


def axial_correlation(images: Sequence[Image]) -> np.ndarray | None:
    """Returns the noise's correlation at lags 1 and 2 along z, or None if it is white or hidden.

    It is read from the signs of each plane's finest detail, so that bright objects do not count
    for more. What planes far apart share is fixed-pattern noise, and is left out.
    """
    values, missing = images[0]
    if values.ndim != 3 or len(values) < 2 * _AXIAL_LAGS or min(values.shape[1:]) < 2 * SIDE:
        return None
    side = max(2 * SIDE, math.isqrt(_AXIAL_PIXELS // len(values)))
    part = (slice(None), *central(values.shape[1:], side))
    detail = values[part].astype(float)
    if missing is not None:
        detail[missing[part]] = np.nan
    for axis in (1, 2):
        detail = ndimage.convolve1d(detail, [1, -4, 6, -4, 1], axis)
    signs = np.sign(np.nan_to_num(detail))
    count = np.count_nonzero(signs)
    if count < 4096:
        return None
    agree = [np.mean(signs[lag:] * signs[:-lag]) for lag in (1, 2, _AXIAL_LAGS)]
    *near, far = np.sin(np.pi / 2 * np.array(agree) * signs.size / count)  # the arcsine law
    found = (np.array(near) - far) / max(1 - far, 0.1)
    return found if found[0] > _LEAST_AXIAL and _quiet_power(images) else None


def filtered_noise(images: Sequence[Image]) -> float:
    """Returns the standard deviation of white noise as strong as what smoothing left, or else 0.

    A median or strong smoothing leaves blobs that would pass for objects, and cannot be whitened.
    Their power falls steeply with frequency but is alike in all quiet patches, and either no white
    floor is left, or neighbours are equal as often as after a median. Denoisers that adapt to the
    scene, such as non-local means, mostly go unnoticed.
    """
    if (patches := _patches(images, _PATCHES // 2, _FEWEST_PATCHES)) is None:
        return 0.0
    quietest, next_quietest = _quietest(patches[1])
    coarse, middle, finest = (_band(quietest, *at) for at in ((0.2, 0.45), (0.45, 0.7), (0.9, 2)))
    if coarse <= _FALLS * finest or _band(next_quietest, 0.2, 0.45) > _ALIKE * coarse:
        return 0.0
    if middle < _NO_FLOOR * finest and _ties(*images[0]) < _TIES:
        return 0.0
    return float(patches[2] * math.sqrt(_band(quietest, 0.1, 0.2)))


def _ties(values: np.ndarray, missing: np.ndarray | None) -> float:
    """Returns the ratio of equal neighbours to those one level apart: the lesser of y and x."""
    plane, rows = len(values) // 2, slice(max(_TIE_PIXELS // values.shape[-1], SIDE))
    part = (plane, rows) if values.ndim > 2 else (rows, slice(None))
    levels = np.unique(values[part])
    ranks = np.searchsorted(levels, values[part])
    counted = (ranks > 0) & (ranks < len(levels) - 1)  # the others may be clipped
    if missing is not None:
        counted &= ~missing[part]
    steps = (np.abs(np.diff(r))[c[:, 1:]] for r, c in ((ranks, counted), (ranks.T, counted.T)))
    return min(2 * np.sum(step == 0) / max(np.sum(step == 1), 16) for step in steps)


def noise_floor(image: np.ndarray) -> tuple[float, float]:
    """Returns two ratios of power in the quietest quarter of the patches, or NaN if unmeasurable.

    The slope is that at upper-middle frequencies over that at the highest: 1 for white noise. The
    spread is the next quarter's over this one's: 1 for noise, and more for a scene. NaN marks gaps.
    """
    patches = image.ndim > 1 and _patches([(image, np.isnan(image))], 2 * _PATCHES, 100)
    if not patches:
        return math.nan, math.nan
    off_axis = _ROWS * _COLUMNS > 0  # stripes lie on the axes
    (middle, following), (highest, _) = (
        [_band(one, low, high, off_axis) for one in _quietest(patches[1] * off_axis, low, high)]
        for low, high in ((0.6, 0.85), (0.85, 2))
    )
    return (middle / highest, following / middle) if middle and highest else (math.nan, math.nan)


def has_jpeg_blocks(image: np.ndarray) -> bool:
    """Returns whether edges recur every 8 pixels, and not every 4, along both the last two axes."""
    if image.ndim < 2 or min(image.shape[-2:]) < 6 * SIDE:
        return False
    return all(_has_seams(np.moveaxis(image, axis, 0)) for axis in (-2, -1))


def _has_seams(image: np.ndarray) -> bool:
    # The root keeps a few strong edges of the scene from outweighing many faint seams.
    steps = np.sqrt(np.abs(np.diff(image, 3, axis=0))).reshape(len(image) - 3, -1)
    valid = np.isfinite(steps)
    lines = np.where(valid, steps, 0).sum(1) / np.maximum(valid.sum(1), 1)
    periods = lines[: len(lines) // SIDE * SIDE].reshape(-1, SIDE)
    periods = periods[periods.min(1) > 0]
    if len(periods) < 5:
        return False
    by_phase = periods.mean(0)
    seam = int(by_phase.argmax())
    excess = periods[:, seam] - np.median(periods, 1)
    significant = excess.mean() * math.sqrt(len(excess)) > 5 * excess.std()
    return bool(significant and by_phase[seam] > 1.03 * by_phase[seam - SIDE // 2])
