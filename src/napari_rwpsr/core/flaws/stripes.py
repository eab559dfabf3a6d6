"""Destriping: estimates a random offset on each row or column, as a camera's amplifiers give.

Our own, built on the Wiener filter. The lines' means hold the blurred scene plus white offsets.
With M their DCT, and N the offsets' power as read from the top third of the frequencies, the
offsets are about M min(1, 2 N / P), where P is the local mean of M^2. The difference between the
two halves of each line shows how much of N is only pixel noise.
"""

import math

import numpy as np
from scipy import fft, ndimage

from napari_rwpsr.core.support.threads import map_threaded

# Laxer limits remove fainter stripes, and more of a scene's own lines.
_SHORTEST = 32  # pixels along each axis
_NARROWEST_BLUR = 1.7  # FWHM in pixels: under a narrower PSF, the scene's lines are as sharp
_STRIPED = 6  # the least ratio of the power that both halves share to that in which they differ


def find_offsets(values: np.ndarray, axis: int, blur_width: float) -> np.ndarray | None:
    """Returns the offset of each row (`axis` -2) or column (-1) as (..., lines), or None."""
    lines = values if axis == -2 else np.swapaxes(values, -1, -2)
    count, length = lines.shape[-2:]
    if min(count, length) < _SHORTEST or blur_width < _NARROWEST_BLUR:
        return None
    halves = (lines[..., : length // 2], lines[..., length - length // 2 :])
    means = map_threaded(lambda half: half.mean(-1).astype(float), halves)
    # One sharp edge right across the image has fine frequencies too, but only in a few lines.
    common, own = (
        np.median(np.abs(np.diff(item, 4))) for item in (means[0] + means[1], means[0] - means[1])
    )
    if not common > math.sqrt(_STRIPED) * own:
        return None
    one, other = (fft.dct(item, norm="ortho") for item in means)
    unit = float(np.abs(one).max()) or 1.0
    shared, differing = (one + other) / (2 * unit), (one - other) / (2 * unit)
    level, chance = (
        np.median(item[..., 2 * count // 3 :] ** 2) / 0.455 for item in (shared, differing)
    )
    if not level > _STRIPED * chance > 1e-14:
        return None
    nearby = ndimage.uniform_filter1d(shared**2, max(5, count // 16))
    # Twice the level, because `nearby` exceeds it by chance where there is no scene at all.
    share = np.minimum(2 * level / np.maximum(nearby, 1e-30), 1) * (1 - chance / level)
    share[..., 0] = 0
    return unit * fft.idct(shared * share, norm="ortho")
