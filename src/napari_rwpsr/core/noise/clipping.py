"""Corrects Gaussian noise clipped at zero, as when a background is subtracted from unsigned data.

Taken as they are, the zeros lift the dark parts by up to 0.4 of the noise level s, and take up to
half the contrast of faint objects. Our own remedy gives each zero the mean of a truncated Gaussian,

    E[v | v < 0] = s (m - phi(m) / Phi(-m)),    m = -Phi^-1(p)

where p is the share of zeros nearby, and phi and Phi are the normal density and distribution.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage, special

from napari_rwpsr.core.noise.spectrum import Image

# Laxer limits find more clipping, and take more photon counts for it.
_SIDE = 9  # pixels a side of the window in which p is counted
_DARK = (0.2, 0.75)  # the range of p in which the noise is measured
_FEWEST_PIXELS, _PIXELS = 1000, 2**19  # the least of zeros and of others; the most read per image
_FEWEST_STEPS = 1.5  # the least s, in quantisation steps: less suggests single photons
_GAUSSIAN = 0.08  # the largest relative error of the second moment, against a clipped Gaussian's


def clipped_noise(images: Sequence[Image]) -> float:
    """Returns the standard deviation of the dark parts' noise if it is a clipped Gaussian, or 0."""
    dark = np.concatenate([_dark_values(*image) for image in images])
    lit = dark[dark > 0]
    if min(len(lit), len(dark) - len(lit)) < _FEWEST_PIXELS:
        return 0.0
    unit, step = lit.max(), lit.min()
    excess = (lit - step / 2) / unit  # what rounds to zero is cut as well
    mean, square = _moments_above_zero(special.ndtri(len(lit) / len(dark)))
    noise_std = excess.mean() / mean
    # Photon counts have zeros too, but a longer tail.
    shape = np.mean(excess**2) / (noise_std**2 * square)
    plausible = abs(shape - 1) < _GAUSSIAN and noise_std * unit > _FEWEST_STEPS * step
    return float(noise_std * unit) if plausible else 0.0


def unclipped(image: np.ndarray, noise_std: float) -> np.ndarray:
    """Returns the float image with each zero replaced by its expected value before clipping."""
    zeros = image == 0
    level = -special.ndtri(np.clip(_share_around(zeros), 0.02, 0.9))  # in noise levels
    expected = level - _density(level) / special.ndtr(-level)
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


def _density(z: np.ndarray) -> np.ndarray:
    return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def _moments_above_zero(level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the mean and mean square of the positive values of a unit Gaussian around `level`."""
    mean = level + _density(level) / special.ndtr(level)
    return mean, 1 + level * mean
