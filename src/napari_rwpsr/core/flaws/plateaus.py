"""Areas at exactly the image's lowest or highest value, which no measurement would give."""

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.support.pixels import thinned
from napari_rwpsr.core.support.threads import map_threaded, row_blocks

_RIM_STEP = 4  # times the noise
_PRIMES = (53, 59, 61, 67, 71)


def find_filled(values: np.ndarray, value: float, valid: np.ndarray | bool) -> np.ndarray | None:
    """Solid areas and whole lines of `value` that the data beside them do not run into.

    A background that was clipped at zero has small values along its rim, and holes.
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
    """The pixels at `top`, if they pile up there."""
    count = _count(values, top)
    if count < 4:
        return None
    same = (values == top) & valid
    if count > np.count_nonzero(valid & ~same):
        return None
    lower = values[valid & ~same]
    brightest = np.partition(lower, -count)[-count:]
    # Without a limit, as many again would share the next value or two.
    return same if len(np.unique(brightest)) > 3 else None


def _count(values: np.ndarray, value: float) -> int:
    """In blocks that stay in the cache, because every image pays for this."""
    blocks = row_blocks(len(values), values[0].size, 2**19)
    return int(sum(map_threaded(lambda rows: np.count_nonzero(values[rows] == value), blocks)))
