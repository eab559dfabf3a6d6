"""Estimates a camera's gain and floor from the image alone, to convert its values to photons.

The floor is the value where no light falls. Our own estimate errs low, since a background that is
left in the scene does no harm, whereas a stain that is taken for the floor breaks into puncta:

1. The gain is the slope of the noise's variance against the level (see `poisson_gaussian`). A flat
   image hardly shows that slope, so the gain is drawn towards the one for a low floor.
2. The floor is where that line falls to a usual camera's read noise. Where haze leaves no pixel
   dark, that is far from the data, so the line is tilted to the low side of its uncertainty.
3. It is no higher than the darkest local mean. Nor is it further below that than the deconvolution
   could reach, so that even noise or a large offset does not bury the scene under a pedestal.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.model.problem import Problem, fill_gaps
from napari_rwpsr.core.noise.poisson_gaussian import (
    DARKEST_SHARE,
    Patches,
    PhotonNoise,
    estimate_photons,
    flat_noise,
    patches_of,
    sample_patches,
)

_IMAGES, _PATCHES = 4, 8192  # the most images, and patches in each, to measure the noise in
_LEAST_DARK_VARIANCE = 0.2  # photons squared: less would let one stray count decide a pixel
_READ_VARIANCE = 1.5**2  # photons squared: about that of a scientific CMOS camera
_MOST_PHOTONS = 1e5  # at the peak, for data with no noise at all: the most that the network has met
_SIDE = 5  # pixels a side of the local means
_CHANCE = 1.8  # standard deviations, by which noise lowers the lowest of those means
_DOUBT = 0.5  # the relative error of the slope at which it counts as much as a low floor
# Standard errors of that tilt. Too high a floor makes a true PSF misfit, and too low a one greys
# the dark parts.
_TILT = 2.5
_MEASURED = 0.15  # the largest relative standard error of a gain that counts as known
_PATCH_SCATTER = 0.45  # of a patch's variance, relative: 0.31, and half of the patches are not used


@dataclass(frozen=True)
class Camera:
    """value = floor + gain * photons, and the photons' variance is photons + dark_variance."""

    gain: float
    floor: float
    dark_variance: float
    photon_like: bool  # False if the image does not show its gain, which then only scales the noise

    @property
    def noise(self) -> PhotonNoise:
        return PhotonNoise(self.gain, self.gain * (self.gain * self.dark_variance - self.floor))

    def photons(self, problem: Problem) -> tuple[np.ndarray, np.ndarray | None]:
        return self.photons_of(problem.values, problem.missing)

    def photons_of(
        self, values: np.ndarray, missing: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Returns the image in photons above the floor, and an exposure of 1, or 0 in gaps.

        The exposure is None if there are no gaps. Gaps hold a smooth guess.
        """
        if missing is not None:
            values = np.where(missing, self.floor, values)
        exact = np.result_type(values.dtype, np.float32)
        photons = (np.subtract(values, self.floor, dtype=exact) / self.gain).astype(np.float32)
        # A value far below the floor would dig a hole.
        np.maximum(photons, -4 * math.sqrt(self.dark_variance) - 1, out=photons)
        if missing is None:
            return photons, None
        return fill_gaps(photons, ~missing), (~missing).astype(np.float32)


def find_camera(
    problems: Sequence[Problem],
    noise: PhotonNoise | None,
    floor: float | None,
    noise_std: float | None,
) -> Camera:
    """Returns the camera of these images. Arguments that are None are estimated from them."""
    samples = [patches_of(problem, _PATCHES) for problem in problems[:_IMAGES]]
    low = min(problem.scaling.low for problem in problems)
    high = max(problem.scaling.high for problem in problems)
    first, level = problems[0], noise_std or flat_noise(samples)
    if not level:  # too few separate patches, so they may overlap
        level = flat_noise([sample_patches(first.values, first.missing, _PATCHES, closest=1)])
    darkest, lowest = min(_darkest_and_lowest(problem, level) for problem in problems)
    lowest = max(lowest, min(low, 0) if floor is None else floor)
    tilt = _TILT * first.model.imaging.is_widefield_volume
    line, is_measured = (noise, True) if noise else _noise_line(samples, level, lowest, tilt)
    most = level / math.sqrt(_LEAST_DARK_VARIANCE)
    if not noise and line.gain > most and first.model.imaging.is_undersampled:
        # Spots that are narrower than a pixel pass for noise, so only the flat parts are trusted.
        line, is_measured = PhotonNoise(most, level * level - most * darkest), False
    if floor is None:
        unlit = _READ_VARIANCE * line.gain - line.intercept / line.gain if line.gain else lowest
        floor = min(max(unlit, lowest), darkest)
    else:
        floor = lowest  # a given floor that is out of reach would only add a pedestal
    span, variance = max(high - floor, high - low), line.gain * floor + line.intercept
    # Steps are sized for noise that grows with the light, so it is taken to grow a little.
    gain = max(line.gain, variance / span, span / _MOST_PHOTONS)
    dark_variance = max(variance / gain / gain, _LEAST_DARK_VARIANCE)
    return Camera(gain, floor, dark_variance, photon_like=is_measured and gain == line.gain)


def _noise_line(
    samples: Sequence[Patches], noise_std: float, lowest: float, tilt: float
) -> tuple[PhotonNoise, bool]:
    """Returns the line of variance against level, and whether the image determines its slope."""
    line, levels = estimate_photons(samples), np.concatenate([item.mean for item in samples])
    if line is None:
        return PhotonNoise(0, max(noise_std * noise_std, np.finfo(float).tiny)), False
    variances = line.gain * levels + line.intercept
    variances = np.maximum(variances, DARKEST_SHARE * abs(np.median(variances)))
    weights = (variances.min() / variances) ** 2
    level = float(np.average(levels, weights=weights))
    variance = max(line.gain * level + line.intercept, float(variances.min()))
    error = _PATCH_SCATTER / float(np.linalg.norm((levels - level) / variances))
    to_lowest = variance / max(level - lowest, noise_std, np.finfo(float).tiny)
    doubt = (error / math.hypot(error, _DOUBT * max(line.gain, to_lowest))) ** 2
    gain = line.gain + doubt * (to_lowest - line.gain)
    photons = variance / gain / gain
    lower = tilt * min(error / line.gain, _MEASURED) * (photons - _READ_VARIANCE)
    gain = max(gain / (1 + max(lower - _READ_VARIANCE, 0) / photons), min(gain, to_lowest))
    return PhotonNoise(gain, variance - gain * level), error < _MEASURED * line.gain


def darkest_level(problems: Sequence[Problem]) -> float:
    """Returns the 5th percentile of the 9 × 9 local means, in the image where that is lowest."""
    return min(float(np.quantile(local_means(problem, 9), 0.05)) for problem in problems)


def _darkest_and_lowest(problem: Problem, noise_std: float) -> tuple[float, float]:
    """Returns the darkest level, and the lowest that the scene behind it might reach.

    Blur fills a hole in a stain with some of that stain, and haze lies on everything.
    """
    least, dark, usual, bright = np.quantile(local_means(problem), [0.002, 0.3, 0.5, 0.995])
    darkest = float(min(least + _CHANCE * noise_std / _SIDE, dark))
    depth = max(2 * (usual - darkest), (bright - darkest) / 4) + 3 * noise_std
    haze = problem.model.imaging.light_beyond(3)
    return darkest, darkest - float(depth) / (1 - haze)


def local_means(problem: Problem, side: int = _SIDE) -> np.ndarray:
    """Returns a flat sample of the means over side × side pixels, without missing pixels."""
    values, missing = problem.values, problem.missing
    if values.ndim > 2:
        planes = slice(None, None, 1 + values.size // 2**21)
        values, missing = values[planes], None if missing is None else missing[planes]
    axes = tuple(range(values.ndim))[-2:]
    means = partial(ndimage.uniform_filter, size=side, axes=axes)
    if missing is None:
        return means(values.astype(float))[(..., *[slice(None, None, 2)] * len(axes))].ravel()
    if missing.all():
        return np.array([problem.scaling.offset])
    known = ~missing
    return means(np.where(known, values, 0).astype(float))[known] / means(1.0 * known)[known]
