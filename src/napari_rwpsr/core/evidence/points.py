"""Synthetic point sources for `resolution`: their places, their flux, and their blurred image."""

import itertools
import math
from functools import reduce

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.evidence.noise import NoiseModel
from napari_rwpsr.core.model.gaps import fill_gaps
from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.open_boundary import OpenBoundaryModel
from napari_rwpsr.core.psf.gaussian import FWHM_PER_SIGMA

# Closer points give more measurements, and disturb each other.
_APART, _FEWEST_APART = 6, 12  # the least spacing of points: in FWHMs, and in input pixels
_OBJECT = 6.5  # standard deviations of the noise, by which an object exceeds its surroundings


def spacing(imaging: Imaging) -> np.ndarray:
    """Returns the distance between test points along each axis, in input pixels."""
    return np.maximum(_APART * np.array(imaging.blur_width), _FEWEST_APART)


def lattice(shape: tuple[int, ...], imaging: Imaging, rng: np.random.Generator) -> np.ndarray:
    """Returns a jittered lattice of shape (points, axes), in input pixels."""
    along = []
    for axis, (n, step) in enumerate(zip(shape, spacing(imaging), strict=True)):
        count = max(1, int(n // step))
        count = 1 if axis < len(shape) - 2 else count  # one above another, their haze would mix
        along.append((np.arange(count) + 0.5) * n / count - 0.5)
    nodes = np.array(list(itertools.product(*along)))
    return np.clip(nodes + rng.uniform(-1, 1, nodes.shape), 0, np.subtract(shape, 1))


def seen(sites: np.ndarray, shape: tuple[int, ...], imaging: Imaging) -> np.ndarray:
    """Returns the noiseless input image of unit points at `sites`, placed by Lanczos taps."""
    model, factors = OpenBoundaryModel(shape, imaging), np.array(imaging.factors)
    scene = np.zeros(model.scene_shape, np.float32)
    centred = (factors - 1) / 2 if imaging.grid.sampling == "area" else 0
    # Under a blur that the output grid does not resolve, an interpolated point would ring.
    resolved = np.multiply(imaging.blur_width, factors) >= 2
    for site in sites * factors + centred + [part.start for part in model.inside]:
        site = np.where(resolved, site, np.round(site))
        near = [np.arange(-2, 4) + int(at) for at in site]
        taps = [np.sinc(n - at) * np.sinc((n - at) / 3) for n, at in zip(near, site, strict=True)]
        wrapped = np.ix_(*(n % side for n, side in zip(near, scene.shape, strict=True)))
        scene[wrapped] += reduce(np.multiply.outer, (item / item.sum() for item in taps))
    return model.apply(scene)


def like_the_objects(
    values: np.ndarray,
    missing: np.ndarray | None,
    points: np.ndarray,
    sites: np.ndarray,
    imaging: Imaging,
    noise: NoiseModel,
) -> tuple[float, np.ndarray] | None:
    """Returns the flux at which a test point has the median object's contrast, and the best sites.

    `points` is `seen` of `sites`. The half of them whose background is most like the objects' is
    kept. Returns None if no object stands out from the noise in a difference of Gaussians.
    """
    gaps = np.zeros(values.shape, bool) if missing is None else missing
    if gaps.all():
        return None
    image = fill_gaps(np.where(gaps, 0, values).astype(float), ~gaps)
    sigma = np.divide(imaging.blur_width, FWHM_PER_SIGMA)

    def band(array: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(array, sigma) - ndimage.gaussian_filter(array, 3 * sigma)

    contrast, level = band(image), ndimage.gaussian_filter(image, sigma)
    passed = band(noise.draw(np.ones(image.shape), np.random.default_rng(0))).std()
    chance = passed * np.maximum(noise.std(level), noise.std(np.median(level)[np.newaxis]))
    is_peak = contrast == ndimage.maximum_filter(contrast, 3)
    # Mirrored borders raise the noise of the filtered image.
    sides = np.minimum(2 * np.ceil(sigma).astype(int) + 1, np.subtract(image.shape, 1) | 1)
    inner = ndimage.minimum_filter(~gaps, sides, mode="constant")
    objects = is_peak & inner & (contrast > _OBJECT * chance + 1e-6 * np.ptp(image))
    if not objects.any():
        return None
    nearest = tuple(np.round(sites).astype(int).T)
    # Each counts by its contrast, or the faint peaks in a bright one's rings would outvote it.
    peaks = np.sort(contrast[objects])
    median = peaks[np.searchsorted(peaks.cumsum(), peaks.sum() / 2)]
    flux = median / np.median(band(points)[nearest])
    ground = ndimage.grey_opening(level, np.ceil(3 * np.array(imaging.blur_width)).astype(int))
    unlike = np.abs(ground[nearest] - np.median(ground[objects]))
    unlike[ndimage.maximum_filter(gaps, 5)[nearest]] = math.inf
    return float(flux), sites[np.argsort(unlike)[: max(len(sites) // 2, min(len(sites), 4))]]
