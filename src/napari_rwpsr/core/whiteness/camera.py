"""A camera's gain, and the level of an image where no light falls, from the image alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.support.pixels import thinned
from napari_rwpsr.core.whiteness.noise import (
    PhotonNoise,
    estimate_photons,
    flat_noise,
    patches_of,
)

_IMAGES, _PATCHES = 4, 8192  # that the noise is measured in
_LEAST_DARK_VARIANCE = 0.2  # in photons: less would let one stray count decide a pixel
_MOST_PHOTONS = 1e6  # at the peak, for data with no noise at all
_SKEW, _SPARSE_SKEW = 0.8, 1.3
_SPARSE_GROUND = 0.75  # of the way from the darkest level to the mean
_SIDE = 5  # of the local means
_CHANCE = 1.8  # of their noise
_BEYOND_NOISE = 4  # noise alone puts one pixel in a thousand 3.1 deviations below its level


@dataclass(frozen=True)
class Camera:
    """value = floor + gain * photons, and the photons' variance is photons + dark_variance."""

    gain: float
    floor: float
    dark_variance: float
    photon_like: bool  # if not, the gain only keeps the arithmetic in range

    @property
    def noise(self) -> PhotonNoise:
        return PhotonNoise(self.gain, self.gain * (self.gain * self.dark_variance - self.floor))

    def photons(self, problem: Problem) -> tuple[np.ndarray, np.ndarray | None]:
        """Zero where they are missing, and where they are not, unless that is everywhere."""
        values, missing = problem.values, problem.missing
        if missing is not None:
            values = np.where(missing, self.floor, values)
        exact = np.result_type(values.dtype, np.float32)
        photons = (np.subtract(values, self.floor, dtype=exact) / self.gain).astype(np.float32)
        # A value far below the floor would dig a hole.
        np.maximum(photons, -4 * math.sqrt(self.dark_variance) - 1, out=photons)
        return photons, None if missing is None else ~missing


def find_camera(
    problems: Sequence[Problem],
    noise: PhotonNoise | None,
    floor: float | None,
    noise_std: float | None,
    dark_objects: bool,
) -> Camera:
    """What the user gives is taken as it is."""
    samples = [patches_of(problem, _PATCHES) for problem in problems[:_IMAGES]]
    low = min(problem.scaling.low for problem in problems)
    high = max(problem.scaling.high for problem in problems)
    line = noise or estimate_photons(samples)
    level = noise_std or flat_noise(samples)
    if floor is None:
        floor = _floor(problems, line, level)
        if dark_objects and level > 0:
            # Thin ones lie below the darkest local mean, and lower still once they are sharpened.
            deepest = min(map(_lowest_values, problems)) + _BEYOND_NOISE * level
            floor -= 2 * max(floor - deepest, 0)
        floor = max(floor, min(low, 0))
    span = max(high - floor, high - low)
    gain, variance = 0.0, level * level
    if line is not None:
        gain, variance = line.gain, line.gain * floor + line.intercept
    # Steps are sized for noise that grows with the light, so it is taken to grow a little.
    used = max(gain, variance / span, span / _MOST_PHOTONS)
    dark_variance = max(variance / used / used, _LEAST_DARK_VARIANCE)
    return Camera(used, floor, dark_variance, photon_like=used == gain)


class Signs(NamedTuple):
    """What suggests that an image shows fluorescence."""

    photon_noise: bool = False
    skewed: bool = False  # it has bright objects on a darker ground
    sparse: bool = False  # and that ground is most of it, and about as dark as any of it


def signs_of_fluorescence(problems: Sequence[Problem], photon_noise: bool) -> Signs:
    """`photon_noise` says that the user has declared it."""
    if problems[0].values.ndim not in (2, 3):
        return Signs()
    means = np.concatenate([_local_means(problem) for problem in problems])
    span = np.ptp(means) or 1.0
    centred = (means - means.mean()) / span
    skew = np.mean(centred**3) / max(np.mean(centred**2) ** 1.5, 1e-30)
    darkest, ground = np.quantile(centred, [0.02, 0.5])
    # Under a few dim objects, noise alone would make the ground look uneven.
    noise_std = flat_noise([patches_of(problem, _PATCHES) for problem in problems])
    darkest = min(darkest + _CHANCE * noise_std / _SIDE / span, ground)
    sparse = skew > _SPARSE_SKEW and ground - darkest < -_SPARSE_GROUND * darkest
    return Signs(photon_noise or _has_photon_noise(problems), bool(skew > _SKEW), bool(sparse))


def _has_photon_noise(problems: Sequence[Problem]) -> bool:
    """Whether the bright parts have at least twice the variance of the dark ones."""
    samples = [patches_of(problem, _PATCHES) for problem in problems]
    line = estimate_photons(samples)
    if line is None:
        return False
    levels = np.quantile(np.concatenate([sample.mean for sample in samples]), [0.02, 0.98])
    dark, bright = line.gain * levels + line.intercept
    return bool(bright > 2 * dark)


def _floor(problems: Sequence[Problem], line: PhotonNoise | None, noise_std: float) -> float:
    """The darkest level, less the haze that may lie on it, but not below the level of no noise."""
    haze = problems[0].model.imaging.haze
    darkest, mean = min(_darkest_and_mean(problem, noise_std) for problem in problems)
    floor = darkest - haze / (1 - haze) * (mean - darkest)
    if line is not None and line.gain > 0:
        floor = max(floor, min(-line.intercept / line.gain, darkest))
    return floor


def _lowest_values(problem: Problem) -> float:
    side = 256 if problem.values.ndim < 3 else 48
    values = thinned(problem.values, side)
    if problem.missing is not None:
        values = values[~thinned(problem.missing, side)]
    return float(np.quantile(values.astype(float), 0.001)) if values.size else math.inf


def _darkest_and_mean(problem: Problem, noise_std: float) -> tuple[float, float]:
    levels = _local_means(problem)
    lowest, dark = np.quantile(levels, [0.002, 0.3])
    # Noise alone puts the lowest means below an even background.
    return float(min(lowest + _CHANCE * noise_std / _SIDE, dark)), float(levels.mean())


def _local_means(problem: Problem) -> np.ndarray:
    """Over a few pixels each, at a sample of the places that have data."""
    values, missing = problem.values, problem.missing
    if values.ndim > 2:
        planes = slice(None, None, 1 + values.size // 2**21)
        values, missing = values[planes], None if missing is None else missing[planes]
    size = (1,) * (values.ndim - 2) + (_SIDE, _SIDE)
    if missing is None:
        return ndimage.uniform_filter(values.astype(float), size)[..., ::2, ::2].ravel()
    if missing.all():
        return np.array([problem.scaling.offset])
    total = ndimage.uniform_filter(np.where(missing, 0, values).astype(float), size)
    return total[~missing] / ndimage.uniform_filter((~missing).astype(float), size)[~missing]
