"""Moves photon counts, PSFs and scenes between coarser and finer grids.

A grid that is much finer than the PSF holds nothing more, and costs time. So the fluorescence
method solves on one where the PSF is at most a few voxels wide, and enlarges the result smoothly.
"""

import math
from collections.abc import Sequence

import numpy as np

from napari_rwpsr.core.model.grids import Taps, filtered
from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.priors.fluorescence.engine import Counts
from napari_rwpsr.core.psf import convolution
from napari_rwpsr.core.psf.base import Grid, Layer
from napari_rwpsr.core.support.pixels import in_blocks, pad_end

# The PSF's FWHM in voxels, by number of axes, beyond which a finer output grid is not solved on. A
# bright point comes out about a third as wide, and a stack pays for each voxel thrice over.
_WIDEST = {2: 7.0, 3: 5.0}
WIDEST_UNBINNED = 7.0  # and beyond which the input's own pixels are binned
_MOST_BINNING = 16


def working_grid(imaging: Imaging) -> tuple[Imaging, tuple[int, ...]]:
    """Returns the imaging to solve under, and the input pixels per bin along each axis."""
    factors, bins = [], []
    for width, f in zip(imaging.blur_width, imaging.factors, strict=True):
        fits = (
            s for s in range(f, 0, -1) if f % s == 0 and s * width <= _WIDEST[imaging.kernel.ndim]
        )
        factors.append(next(fits, 1))
        halvings = max(math.ceil(math.log2(width / WIDEST_UNBINNED)), 0)
        bins.append(min(2**halvings, _MOST_BINNING))
    steps = np.multiply(imaging.factors, bins) // factors
    is_off_centre = imaging.grid.sampling == "point" and max(imaging.factors) > 1
    if is_off_centre or steps.max() == 1:
        return imaging, (1,) * imaging.kernel.ndim
    return coarsened(imaging, steps, tuple(factors)), tuple(bins)


def binned(counts: Counts, sides: Sequence[int]) -> Counts:
    """Returns each bin's mean, weighted by the exposure, and its mean exposure.

    Bins that reach past the image's end count only for the part that is inside.
    """
    photons, bins = counts.photons, tuple(map(int, sides))
    shape = tuple(-(-n // side) * side for n, side in zip(photons.shape, bins, strict=True))

    def mean(values: np.ndarray) -> np.ndarray:
        blocks, within = in_blocks(pad_end(values, shape), bins)
        return blocks.mean(within, np.float32)

    exposure = np.ones_like(photons) if counts.exposure is None else counts.exposure
    weights = exposure + np.float32(1e-6)  # an empty bin keeps the smooth guess
    total = mean(weights)
    background = None if counts.background is None else mean(counts.background * weights) / total
    means = mean(photons * weights) / total
    return Counts(means, counts.dark_variance, mean(exposure), background, counts.dense)


def coarsened(
    imaging: Imaging, steps: Sequence[float] | np.ndarray, factors: tuple[int, ...]
) -> Imaging:
    """Returns the imaging with these `factors`, of a scene whose voxel is `steps` output pixels."""

    def coarse(kernel: np.ndarray) -> np.ndarray:
        for axis, step in reversed(list(enumerate(steps))):
            places = convolution.offsets(kernel.shape[axis]) / step
            reach = int(np.ceil(np.abs(places).max()))
            tents = np.maximum(1 - np.abs(np.arange(-reach, reach + 1)[:, None] - places), 0)
            kernel = np.moveaxis(np.tensordot(tents, kernel, (1, axis)), 0, axis)
        return kernel

    layers = tuple(Layer(plane, coarse(kernel)) for plane, kernel in imaging.layers)
    return Imaging(coarse(imaging.kernel), Grid(factors), layers=layers)


def interpolated(values: np.ndarray, axis: int, places: np.ndarray) -> np.ndarray:
    """Returns the values at fractional indices along `axis`: linear, and level beyond the ends."""
    places = np.clip(places, 0, values.shape[axis] - 1)
    low, high = (values.take(end(places).astype(int), axis) for end in (np.floor, np.ceil))
    share = (places % 1).astype(np.float32).reshape(-1, *[1] * (values.ndim - 1 - axis))
    return low + share * (high - low)


def enlarged(light: np.ndarray, steps: Sequence[int] | np.ndarray) -> np.ndarray:
    """Returns `light` on a grid `steps` times as fine: smooth, never negative, and as bright.

    Its root is interpolated, and then scaled until each voxel holds about the light that it did.
    """
    if max(steps) == 1:
        return light
    steps = tuple(map(int, steps))
    taps, light = [_cubic(step) for step in steps], np.maximum(light, np.float32(1e-12))
    wanted = root = np.sqrt(light)
    for _ in range(3):
        blocks, within = in_blocks(np.square(filtered(root, taps, False)), steps)
        root = root * wanted / np.sqrt(blocks.mean(within) + np.float32(1e-12))
    return np.square(filtered(root, taps, False))


def _cubic(step: int) -> Taps:
    """Returns Keys's interpolation (IEEE Trans. Acoust. Speech Signal Process. 29, 1981)."""
    d = np.abs((np.arange(step)[:, np.newaxis] + 0.5) / step - 0.5 - np.arange(-2, 3))
    near, far = (1.5 * d - 2.5) * d * d + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2
    return Taps.of(np.select([d < 1, d < 2], [near, far]), -2)
