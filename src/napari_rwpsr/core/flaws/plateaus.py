"""Detects fill values and saturation: many pixels at one exact value. The tests are our own."""

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.support.pixels import thinned
from napari_rwpsr.core.support.threads import map_threaded, row_blocks

# The least jump at a filled area's rim, in median differences of neighbours. Less takes dark ground
# for a fill.
_RIM_STEP = 4
_PRIMES = (53, 59, 61, 67, 71)  # strides for a quick first look at a large image


def find_filled(values: np.ndarray, value: float, valid: np.ndarray | bool) -> np.ndarray | None:
    """Returns a mask of solid areas and whole lines of `value` that end in a jump, or None.

    A background that was clipped at zero is not one: it has small values along its rim, and holes.
    """
    least = min(values.shape[-2:]) // 2
    step = next(n for n in _PRIMES if values.shape[-1] % n)  # so that it meets every column
    if least >= 16 * step and not (values.reshape(-1)[::step] == value).any():
        return None
    if _count(values, value) < least:
        return None
    same = (values == value) & valid
    square = (1,) * (values.ndim - 2) + (3, 3)
    solid = ndimage.maximum_filter(ndimage.minimum_filter(same, square), square)
    solid |= same.all(-1, keepdims=True) | same.all(-2, keepdims=True)
    if not solid.any():
        return None
    solid = ndimage.binary_propagation(solid, mask=same)  # into the tips of wedges
    rest = valid & ~solid
    rim = ndimage.binary_dilation(solid) & rest
    pairs = rest[..., 1:] & rest[..., :-1]
    if not (rim.any() and pairs.any()):
        return None
    steps = np.abs(values[..., 1:][pairs].astype(float) - values[..., :-1][pairs])
    noise = float(np.median(steps))
    if not noise or len(np.unique(thinned(values, 64))) <= 8:  # a drawing, or sparse counts
        return None
    jumps = np.abs(values[rim].astype(float) - value)
    return solid if np.median(jumps) > _RIM_STEP * noise else None


def find_saturated(values: np.ndarray, top: float, valid: np.ndarray | bool) -> np.ndarray | None:
    """Returns a mask of the pixels at the maximum `top` if they pile up there, or None."""
    count = _count(values, top)
    if count < 4:
        return None
    same = (values == top) & valid
    if count > np.count_nonzero(valid & ~same):
        return None
    lower = values[valid & ~same]
    brightest = np.partition(lower, -count)[-count:]
    # Without saturation, the next `count` brightest pixels would share only a few values too.
    return same if len(np.unique(brightest)) > 3 else None


def _count(values: np.ndarray, value: float) -> int:
    """Counts the pixels equal to `value`, in cache-sized blocks because every image pays for it."""
    blocks = row_blocks(len(values), values[0].size, 2**19)
    return int(sum(map_threaded(lambda rows: np.count_nonzero(values[rows] == value), blocks)))
