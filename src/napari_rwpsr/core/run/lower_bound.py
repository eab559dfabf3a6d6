"""Keeps a result above a floor, and free of dark rings, without losing light or clipping.

Our own soft bound. Below a knee k, and with a width w, a value e becomes

    k - w + w^2 / (w + k - e)

That joins e smoothly and never reaches k - w, so dark areas keep their order and their texture.
Multiplicative corrections, as in Richardson-Lucy, then take the added light from the bright
neighbours, so that the result still gives the same band when it is blurred and sampled.

The floor gives way wherever the data lie below it, so a wrong zero lifts nothing.
"""

import numpy as np

from napari_rwpsr.core.model.grids import Grids
from napari_rwpsr.core.model.problem import fill_gaps

BOUND_REACH = 8  # input pixels, beyond which the bound moves nothing visibly
_STEPS = 2  # corrections; more change no score
_LEAST_HEIGHT = 1e-3  # of the bound's usual width: keeps the knee above the floor
_MOST_DIMMING = 0.5  # the least factor of one correction


def darkest_nearby(band: np.ndarray, grids: Grids) -> np.ndarray:
    """Returns the lowest value around each pixel of `band`, in which NaN marks gaps."""
    seen = np.isfinite(band)
    return grids.lowest(band if seen.all() else fill_gaps(np.where(seen, band, 0), seen))


def above_zero(image: np.ndarray, band: np.ndarray, zero: float, grids: Grids) -> np.ndarray:
    """Bounds an unguided result, with the knee halfway from `zero` to the darkest neighbour."""
    if not np.isfinite(band).any():
        return image
    least = _LEAST_HEIGHT * (float(np.nanmax(band)) - float(np.nanmin(band)) or 1.0) / 10
    darkest = darkest_nearby(band, grids)
    floor = darkest - np.abs(darkest - zero)  # the zero, or as far below data that are below it
    width = grids.upsample(np.maximum(darkest - floor, least) / 2)
    return lifted(image, np.minimum(grids.upsample(floor - zero), 0) + zero + width, width, grids)


def below_guides(
    image: np.ndarray,
    darkest: np.ndarray,
    drop: np.ndarray,
    floor: np.ndarray | None,
    width: np.ndarray,
    grids: Grids,
) -> np.ndarray:
    """Bounds a guided result: the knee is `drop` below `darkest`, but always above any `floor`.

    `darkest`, `floor` and `width` are on the input grid, and `drop` on the output grid.
    """
    if floor is None:
        return lifted(image, grids.upsample(darkest) - drop, grids.upsample(width), grids)
    height = grids.upsample(np.maximum(darkest - floor, _LEAST_HEIGHT * width))
    # The drop counts in full down to half the height, and ever less from there.
    knee = height / 2
    scale = knee / np.maximum(drop, knee)
    np.subtract(height, np.minimum(drop, knee, out=knee), out=knee)
    knee *= scale
    width = np.minimum(knee, grids.upsample(width), out=scale)
    return lifted(image, np.add(knee, grids.upsample(floor), out=knee), width, grids)


def lifted(image: np.ndarray, knee: np.ndarray, width: np.ndarray, grids: Grids) -> np.ndarray:
    """Returns `image` under the soft bound. All are on the output grid, `width` > 0, NaN stays."""
    below = np.flatnonzero(image < knee)
    if not below.size:
        return image
    gaps, bound = np.isnan(image), knee - width
    light = image - bound
    np.copyto(light, width, where=gaps)
    wanted, near = grids.coarsen(light), width.take(below)
    light.put(below, near * (near / (2 * near - light.take(below))))
    for _ in range(_STEPS):
        seen = grids.coarsen(light)  # a kernel with negative lobes can make it negative
        ratio = np.divide(wanted, seen, np.ones_like(seen), where=seen > 0)
        light *= grids.upsample(np.clip(ratio, _MOST_DIMMING, 1 / _MOST_DIMMING))
    light += bound
    light[gaps] = np.nan
    return light.astype(image.dtype, copy=False)
