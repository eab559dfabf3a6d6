"""Moves each channel of a result by its chromatic shift, and keeps its light.

The data are solved where they lie, so their noise stays what the detector made it. The affine map
is then done in one pass along each axis. A pass cuts each pixel's light where the new pixels' edges
fall, by interpolating its running sum. So no light is lost, and as neither part of a pixel may be
darker than its neighbours, no dark ring appears.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyfit, polyval
from scipy import ndimage

from napari_rwpsr.core.model.problem import fill_gaps
from napari_rwpsr.core.psf.chromatic import ChannelShift
from napari_rwpsr.core.run.arrays import as_lazy, is_lazy
from napari_rwpsr.core.run.channels import by_channels
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.run.tiles import Tile, Tiling
from napari_rwpsr.core.support.pixels import in_memory
from napari_rwpsr.core.support.windows import shape_of

_REACH = 3  # pixels on each side of a cut that are interpolated; fewer would blur spots
_CUTS = 1024  # places within a pixel
_BLOCK = {2: 1024, 3: 192}  # output pixels a side that are moved at once, by number of axes


def alignment_notes(layout: Layout) -> list[str]:
    """Returns what the beads showed of each channel that is moved."""
    notes = []
    for at in range(layout.channel_count):
        if (shift := layout.settings.shift_of(at)) is not None:
            is_flat = len(shift.matrix) < len(layout.axes)
            only = ", in y and x only" * (len(shift.matrix) != len(layout.axes))
            only += ", as they were one plane" * is_flat
            notes += by_channels(layout, {f"Aligned by beads{only}. {shift.report}".strip(): {at}})
    return notes


def aligned(
    fine: Any, settings: Settings, start: Sequence[int] = (), field: Sequence[int] = ()
) -> Any:
    """Returns a result under the `alignment` of its settings. It is lazy if `fine` is.

    For a part of an image, `start` is its first input pixel and `field` the whole's shape, in y, x.
    """
    if settings.alignment is None:
        return fine
    factors, plain = np.array(settings.factors), Settings(1, axes=settings.axes)
    layout = Layout.of_stack(Layout(fine.shape, plain).stack_shape, settings)
    array = as_lazy(fine, plain).transpose(layout.order)
    field = field or array.shape[-2:] // factors[-2:]
    corner = np.add(start or 0, settings.origin_shift[-2:]) - (np.array(field) - 1) / 2

    def moved(part: Any, shift: ChannelShift | None) -> Any:
        if shift is None:
            return part
        # From an output pixel's index, with a 1 after it, to where the channel saw that place.
        own = factors[:, np.newaxis] * shift.in_pixels(len(factors), settings.grid.pixel_size_um)
        matrix = np.eye(len(factors) + 1)
        matrix[:-1, -3:] += np.c_[own[:, :2] / factors[-2:], own @ (*corner, 1)]
        return _in_blocks(part, matrix, is_lazy(fine))

    if (at := layout.channel_position) is None:
        array = moved(array, settings.shift_of(0))
    else:
        parts = enumerate(np.moveaxis(array, at, 0))
        array = np.stack([moved(part, settings.shift_of(c)) for c, part in parts], at)
    array = layout.restore_order(array)
    return array if is_lazy(fine) else in_memory(array)


def _in_blocks(array: Any, matrix: np.ndarray, keeps_chunks: bool) -> Any:
    """Returns a dask array moved along its last axes, block by block."""
    ndim = len(matrix) - 1
    layout = Layout(array.shape, Settings(1, axes=tuple(range(-ndim, 0))))
    corners = np.array(list(itertools.product(*((0, n) for n in layout.image_shape), [1])))
    halo = np.ceil(abs(corners @ matrix.T - corners).max(0)[:-1]).astype(int) + _REACH + 2
    sides = array.chunksize[-ndim:] if keeps_chunks else (_BLOCK[ndim],) * ndim
    tiling = Tiling(layout, sides, halo.tolist())
    blocks = tiling.with_halo(array, (1,) * ndim)
    moved = tiling.lazy(partial(_resampled, matrix), "image", array.dtype, blocks)
    return moved.rechunk(dict(zip(layout.axes, sides, strict=True)))


def _resampled(matrix: np.ndarray, tile: Tile, block: np.ndarray) -> np.ndarray:
    """Returns a tile of the moved image, with NaN where it comes from a gap or beyond."""
    values, matrix = block.reshape(shape_of(tile.window)), matrix.copy()
    first = np.array([part.start for part in tile.window])
    matrix[:-1, -1] += matrix[:-1, :-1] @ first - first
    passes, rest = [], matrix
    for axis in reversed(range(values.ndim)):  # factors that each change one coordinate
        step = np.eye(len(matrix))
        step[axis] = rest[axis]
        rest = rest @ np.linalg.inv(step)
        passes.append((axis, step[axis]))
    seen = np.isfinite(values)
    values = fill_gaps(np.nan_to_num(values), seen) if seen.any() else values
    for axis, row in reversed(passes):
        values = values if (row == np.eye(len(row))[axis]).all() else _cut(values, axis, row)
    seen = ndimage.affine_transform(seen, matrix, order=0, mode="grid-constant")
    return np.where(seen[tile.inside], values[tile.inside], np.nan)


def _cut(values: np.ndarray, axis: int, row: np.ndarray) -> np.ndarray:
    """Returns the light between the places along `axis` that `row` gives for each pixel's edges."""
    grids = np.ogrid[tuple(slice(n + (at == axis)) for at, n in enumerate(values.shape))]
    edges = sum(a * grid for a, grid in zip(row, grids, strict=False) if a)
    edges = edges + row[-1] + (1 - row[axis]) / 2
    pixel, cut = np.divmod(np.round(edges * _CUTS).astype(int), _CUTS)
    rim = int(abs(pixel - grids[axis]).max()) + _REACH + 1
    values = np.pad(values, [(rim * (at == axis),) * 2 for at in range(values.ndim)], "edge")
    strides = [math.prod(values.shape[at + 1 :]) for at in range(values.ndim)]
    places = [pixel + rim if at == axis else grid for at, grid in enumerate(grids)]
    flat, share = sum(map(np.multiply, places, strides)), (cut / _CUTS).astype(values.dtype)
    steps = range(-_REACH, _REACH + 1)
    near = [values.take(flat + step * strides[axis]) for step in steps]
    light, least = near[_REACH], np.minimum.reduce(near[_REACH - 1 : _REACH + 2])
    weights = _shares_before().astype(values.dtype)
    part = sum(weight.take(cut) * (one - least) for weight, one in zip(weights, near, strict=True))
    part = np.clip(part, 0, light - least) + share * least
    before = np.cumsum(values, axis, float).take(flat) - light
    return np.diff(before + part, axis=axis).astype(values.dtype)


@cache
def _shares_before() -> np.ndarray:
    """Returns each nearby pixel's weight (pixels, cuts) in the middle one's light before a cut."""
    edges = np.arange(-_REACH, _REACH + 2.0)
    sums = np.tri(len(edges), len(edges) - 1, -1)
    return polyval(np.arange(_CUTS) / _CUTS, polyfit(edges, sums - sums[_REACH], len(edges) - 1))
