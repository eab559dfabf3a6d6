"""A random offset on each row or column, as a camera's amplifiers give."""

import math

import numpy as np
from scipy import fft, ndimage

from napari_rwpsr.core.support.threads import map_threaded

_SHORTEST = 32
_NARROWEST_BLUR = 1.7  # pixels: a narrower one would let the scene's own lines through as sharp
_STRIPED = 6  # the power that both halves of the lines share, over that in which they differ


def find_offsets(values: np.ndarray, axis: int, blur_width: float) -> np.ndarray | None:
    """Per plane and position along `axis` (-2 for rows, -1 for columns), or None.

    The lines' means hold the blurred scene and the white offsets. The finest frequencies give the
    level of the second, and a Wiener filter parts the two.
    """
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
