"""How a layer's pixels are displayed: its contrast limits, and a lazy result's zoomed-out levels.

Unless the result is stored already, those levels show the source's own pixels. A screen cannot show
the new detail from that far, and shrinking the result instead would solve the whole scene.

The limits are our own rule: a percentile stretch, whose upper limit is raised until the saturated
pixels hold little of the light. A percentile alone burns out the few objects of an empty field.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from napari_rwpsr.core.run.arrays import as_lazy, is_lazy
from napari_rwpsr.core.support.pixels import find_missing, in_memory, with_nan, working_dtype
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.io.bands.area import Area
from napari_rwpsr.plugin.work.request import LayerRequest

Limits = tuple[float, float]

_BLACK, _CLIPPED = 0.01, 0.001  # fractions of the pixels below and above the limits
_MOST_FILLED = 0.25  # zeros in a smaller fraction of the pixels are padding, not background
_BURNT = 0.01  # of the light, in saturated pixels; less would leave all but the brightest dark
_LEAST_SHARE = 0.05  # the fraction of the source's display range that a result must span
_SAME = 0.15  # the upper limit is kept unless it would rise by this fraction of the range
_COARSEST_SIDE = 512  # pixels
_LARGEST_SHOWN_SIDE = 16384  # pixels: the usual limit on a graphics card's textures
_KEPT_PIXELS = 2**24  # a level this small stays in memory, so that panning reads no file
_SAMPLE_PIXELS = 2**18  # about how many are read to set contrast limits


def stretch_of(values: np.ndarray) -> Limits:
    """Returns the percentile stretch (low, high) for a 1D array of valid pixel values."""
    if not values.size:
        return span(values)
    if 0 < np.mean(values == 0) < _MOST_FILLED:
        values = values[values != 0]
    low, high = np.quantile(values, (_BLACK, 1 - _CLIPPED)).tolist()
    high = max(high, _saturating(values, float(np.median(values)), _BURNT))
    return (low, high) if high > low else span(values)


def hides(limits: Limits, values: np.ndarray) -> bool:
    """Whether the values span so little of the display range that the image would look flat."""
    (low, high), (lowest, highest) = limits, span(values)
    return min(high, highest) - max(low, lowest) < _LEAST_SHARE * (high - low)


def matched(limits: Limits, source: np.ndarray, result: np.ndarray) -> Limits:
    """Returns contrast limits for a result, given the source's limits and samples of both.

    Deconvolution gathers light into peaks several times higher. The source's limits would saturate
    them, and the result's own extremes would leave the rest dark. So the upper limit is raised
    until about the same share of the light lies in saturated pixels as in the source.
    """
    if not (source.size and result.size):
        return limits
    low, high = limits
    light = (source - low).clip(0)
    share = light[source > high].sum() / (light.sum() or 1)
    # Without its haze, most of a stack can lie below the source's black.
    low = min(low, float(np.quantile(result, max(float(np.mean(source < low)), 0.5))))
    brightest = _saturating(result, low, max(share, _BURNT))
    return low, brightest if brightest > high + _SAME * (high - low) else high


def _saturating(values: np.ndarray, black: float, share: float) -> float:
    """Returns the level above which the pixels hold this share of all the light over `black`."""
    ordered = np.sort(values)
    light = np.cumsum((ordered - black).clip(0))
    return float(ordered[np.searchsorted(light, (1 - share) * light[-1])])


def coarser_levels(
    request: LayerRequest, progress: Progress, solved: Any = None
) -> tuple[Any, ...]:
    """Returns a result's coarser levels, subsampled from `solved` if given, or else the source."""
    settings, source = request.settings, request.source
    own = [as_lazy(request.unread_pixels(), request.settings) if solved is None else solved]
    if solved is None and request.areas:  # napari stretches each level over the finest
        plane = Area.covering(request.final_grid()).window_on(request.grid())
        parts = dict(zip(source.plane, plane, strict=True))
        own = [own[0][tuple(parts.get(axis, slice(None)) for axis in range(own[0].ndim))]]
    elif solved is None and request.layout.shape == source.shape:
        stack = request.layout.stack_axes
        own += [
            as_lazy(level, settings)
            for level in source.levels[1:]
            if all(level.shape[axis] == source.shape[axis] for axis in stack)
        ]
    dtype = working_dtype(own[0].dtype)
    convert = partial(with_nan, nodata=settings.nodata if solved is None else None)
    levels = [level.map_blocks(convert, meta=np.empty((0,) * level.ndim, dtype)) for level in own]
    levels = pyramid(levels, settings.axes, progress)
    # At factor 1 the first level would be as large as the result.
    return tuple(level for level in levels if level.shape != request.final_shape)


def pyramid(levels: list[Any], axes: Sequence[int], progress: Progress) -> list[Any]:
    """Returns lazy levels and at least one coarser, with the small ones read into memory."""
    *finer, last = levels
    last = in_memory(last, progress) if last.size <= _KEPT_PIXELS else last
    if finer and _is_coarse(last, axes):
        return [*finer, last]
    return pyramid([*finer, last, last[_strides(last.ndim, axes, 2)]], axes, progress)


def thinned_levels(image: Any, axes: Sequence[int]) -> list[Any]:
    """Returns [image], followed by subsampled levels if the plane is too large for a texture."""
    levels = [image]
    if max(image.shape[axis] for axis in axes) > _LARGEST_SHOWN_SIDE:
        while not _is_coarse(levels[-1], axes):
            levels.append(levels[-1][_strides(image.ndim, axes, 2)])
    return levels


def _is_coarse(level: Any, axes: Sequence[int]) -> bool:
    return max(level.shape[axis] for axis in axes) <= _COARSEST_SIDE


def _strides(ndim: int, axes: Sequence[int], step: int) -> tuple[slice, ...]:
    return tuple(slice(None, None, step if axis in axes else 1) for axis in range(ndim))


def sample_values(image: Any, axes: Sequence[int], nodata: float | None = None) -> np.ndarray:
    """Returns a 1D array of valid values, sampled at regular steps along the spatial `axes`."""
    if is_lazy(image):  # read only the middle image of a stack, with its colours
        for axis in range(max(axes)):
            if axis not in axes:
                image = image[(slice(None),) * axis + ([image.shape[axis] // 2],)]
    step = math.ceil((math.prod(image.shape) / _SAMPLE_PIXELS) ** (1 / len(axes)))
    sample = in_memory(image[_strides(image.ndim, axes, step)])
    missing = find_missing(sample, nodata)
    valid = np.ma.getdata(sample) if missing is None else np.ma.getdata(sample)[~missing]
    return valid.astype(float).ravel()


def span(values: np.ndarray) -> tuple[float, float]:
    """Returns the minimum and the maximum, moved apart if they are equal."""
    if not values.size:
        return 0.0, 1.0
    low, high = float(values.min()), float(values.max())
    return low, high if high > low else low + max(abs(low), 1.0)
