"""Estimates the noise level, and the Poisson-Gaussian noise model, from 8 × 8 patches.

The model is variance = gain * value + intercept (Foi et al., IEEE Trans. Image Process. 17, 2008).
A patch's low DCT frequencies tell whether it is flat and its high ones give the variance, after
Ponomarenko's method (Colom and Buades, Image Process. On Line 3, 2013). For white noise the two are
independent, so picking flat patches does not bias the estimate. The reweighted fit of the line is
our own. Texture inflates the estimates, so on sharp, clean scenes they are upper bounds.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_rwpsr.core.model.problem import Problem, fill_gaps
from napari_rwpsr.core.support import checks
from napari_rwpsr.core.support.windows import mirrored_starts

# Larger patches, or more of them, steady the estimate, and let more texture into it.
SIDE = 8  # pixels a side of a patch
DARKEST_SHARE = 1 / 20  # the least variance of a pixel, as a share of the typical one
_HIGH = 0.6  # the share of the highest frequency, above which the noise is measured
_FLATTEST = 0.15  # the share of the patches that count as flat
_FEWEST, _FEWEST_WHOLE = 16, 32  # patches needed for an estimate, and to avoid filling gaps


@dataclass(frozen=True)
class PhotonNoise:
    """Photon noise plus read noise: variance = gain * value + intercept, in the image's units.

    For a camera, intercept = read_noise**2 - gain * offset, so it may be negative.
    """

    gain: float
    intercept: float = 0.0

    def __post_init__(self) -> None:
        gain = checks.number("The noise's gain", self.gain, above=0, inclusive=True)
        intercept = checks.number("The noise's intercept", self.intercept)
        vars(self).update(gain=gain, intercept=intercept)
        if gain == 0 and intercept <= 0:
            raise ValueError("The noise needs a positive gain or a positive intercept.")


class Patches(NamedTuple):
    """Holds n patches' means, and their DCTs, usually shaped (n, 8, 8), in the image's units."""

    mean: np.ndarray
    spectrum: np.ndarray


def sample_patches(
    values: np.ndarray, missing: np.ndarray | None, count: int, closest: int = SIDE
) -> Patches:
    """Returns about `count` gap-free patches in the last two axes, at least `closest` apart."""
    window = (1,) * (values.ndim - 2) + tuple(min(SIDE, n) for n in values.shape[-2:])
    if math.prod(window) < SIDE:
        return Patches(np.empty(0), np.empty((0, *window[-2:])))
    spread = max(closest / SIDE, (values.size / math.prod(window) / count) ** (1 / values.ndim))
    steps = [math.ceil(side * spread) for side in window]
    starts = np.ix_(*map(mirrored_starts, np.subtract(values.shape, window), steps))

    def cut(array: np.ndarray) -> np.ndarray:
        views = np.lib.stride_tricks.sliding_window_view(array, window)
        return views[starts].reshape(-1, *window[-2:])

    patches = cut(values).astype(float)
    within = tuple(range(1, patches.ndim))
    if missing is not None:
        patches = patches[~cut(missing).any(within)]
    # Saturated and filled areas hold no noise.
    patches = patches[patches.max(within) > patches.min(within)]
    unit = _largest(patches)
    patches /= unit
    return Patches(unit * patches.mean(within), unit * fft.dctn(patches, axes=within, norm="ortho"))


def patches_of(problem: Problem, count: int) -> Patches:
    """Returns the problem's patches, with any known colour of the noise divided out of the DCT."""

    def build() -> Patches:
        values, missing = problem.values, problem.missing
        mean, spectrum = sample_patches(values, missing, count)
        if missing is not None and len(mean) < _FEWEST_WHOLE:
            # Scattered gaps spoil every patch. Filled in, they hide under a tenth of the noise.
            crowded = ndimage.uniform_filter(missing.astype(np.float32), SIDE) > 0.1
            filled = fill_gaps(np.where(missing, 0, values).astype(float), ~missing)
            mean, spectrum = sample_patches(filled, missing & crowded, count)
        if problem.noise_covariance is None or spectrum.shape[1:] != (SIDE, SIDE):
            return Patches(mean, spectrum)
        cosines = fft.dct(np.eye(SIDE), axis=0, norm="ortho")
        by_lag = np.array([np.correlate(row, row, "full")[SIDE - 1 :] for row in cosines])
        by_lag[:, 1:] *= 2
        return Patches(mean, spectrum / np.sqrt(by_lag @ problem.noise_covariance @ by_lag.T))

    return problem.remember(("patches", count), build)


def _largest(values: np.ndarray) -> float:
    """Returns the largest magnitude, or 1, to divide by so that squares cannot overflow."""
    return float(np.abs(values).max(initial=0)) or 1.0


def _bands(
    samples: Sequence[Patches], above: float = _HIGH
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float] | None:
    """Returns each patch's mean, the power of its low and its high frequencies, and their unit.

    None if the patches are too few, or hold no noise.
    """
    mean, spectrum = (np.concatenate(parts) for parts in zip(*samples, strict=True))
    if len(mean) < _FEWEST:
        return None
    frequency = np.indices(spectrum.shape[1:]).sum(0)
    high = frequency > above * frequency.max()
    unit = _largest(spectrum[:, high])
    coarse, fine = (((spectrum[:, b] / unit) ** 2).mean(1) for b in (~high & (frequency > 0), high))
    return (mean, coarse, fine, unit) if fine.any() else None


def flat_noise(samples: Sequence[Patches]) -> float:
    """Returns the noise's standard deviation in the flattest patches, or 0 if there are too few."""
    if (found := _bands(samples)) is None:
        return 0.0
    _, coarse, fine, unit = found
    return unit * math.sqrt(fine[coarse <= np.quantile(coarse, _FLATTEST)].mean())


def variance_scatter(samples: Sequence[Patches]) -> float:
    """Returns how far the log variance scatters among the darker patches of one brightness.

    Noise alone gives about 0.32, however it grows with the light. Texture gives more.
    """
    if (found := _bands(samples)) is None:
        return 0.0
    mean, _, fine, _ = found
    darker = np.argsort(mean)[: max(len(mean) // 2, _FEWEST)]
    steps = np.abs(np.diff(np.log(fine[darker] + 1e-30)))
    # Few patches lie far apart in brightness, which scatters them too.
    scatter = float(np.median(steps)) / (1 + _FEWEST / len(steps))
    return scatter / 0.954  # that median, for normal values of deviation 1


def estimate_photons(samples: Sequence[Patches], above: float = _HIGH) -> PhotonNoise | None:
    """Returns the line of the patches' variance against mean, or None if it does not rise."""
    if (found := _bands(samples, above)) is None or not (span := np.ptp(found[0])):
        return None
    mean, coarse, fine, unit = found
    level = (mean - mean.min()) / span
    # The flatter half of each band of brightness, since bright areas are often the busiest.
    bands = np.array_split(np.argsort(level), max(2, min(24, len(level) // _FEWEST)))
    expected, used = np.full(len(level), fine.mean()), np.zeros(len(level), bool)
    for _ in range(8):
        for band in bands:
            texture = coarse[band] / expected[band]
            used[band] = texture <= np.median(texture)
        if not np.ptp(level[used]):  # as where each patch holds one photon
            return None
        weights = 1 / np.maximum(expected, fine / 3)[used]  # outliers count for less
        slope, base = np.polyfit(level[used], fine[used], 1, w=weights)
        expected = np.maximum(slope * level + base, DARKEST_SHARE * np.median(fine) + 1e-30)
    if slope <= 0:
        return None
    gain = slope * unit * (unit / span)
    return PhotonNoise(gain, base * unit**2 - gain * mean.min())
