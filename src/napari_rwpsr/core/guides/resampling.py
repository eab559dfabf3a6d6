"""Resamples a plane lazily onto another grid, with NaN where it has gaps or does not reach.

The mapping is taken as affine within each block. Grids with parallel axes use Lanczos's kernel,
sinc(t) sinc(t / a) for |t| < a, stretched when shrinking (Duchon, J. Appl. Meteorol. 18, 1979).
Rotated grids use quintic splines.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.model.grids import weighted_sums
from napari_rwpsr.core.run.arrays import as_lazy, is_lazy
from napari_rwpsr.core.run.request import crs_of, fill_value, is_labelled, plane_of, steps_of
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.limits import MAX_FACTOR
from napari_rwpsr.core.support.pixels import in_memory, with_nan, working_dtype

Locate = Callable[[np.ndarray], np.ndarray]
"""Maps pixel centres of the wanted grid to the plane's. Both have shape (2, n): rows, columns."""

_BLOCK = 1024  # pixels a side; within one, any map projection is as good as affine
_LOBES = 6  # a, so that half a pixel's shift keeps most of the finest detail
_COARSER = 0.75  # a guide with fewer pixels than this for each of the image's is refused
_SAME = 2e-3  # pixels; places that are closer count as one
_OVERHANG = 0.55  # pixels beyond the plane's edge that still count as covered


def resampled(
    plane: Any,
    locate: Locate,
    shape: tuple[int, int],
    nodata: float | None = None,
    nearest: bool = False,
    undershoots: bool = True,
) -> Any:
    """Returns a dask array of `shape`. Coinciding pixels are copied; `nearest` suits masks.

    Without `undershoots` no value falls below those around it, so a result stays above its zero.
    """
    import dask.array as da

    plane, dtype = as_lazy(plane, Settings(1)), working_dtype(plane.dtype)
    meta = np.empty((0, 0), dtype)
    corners = np.array(list(itertools.product(*((0, n - 1) for n in shape))), float).T
    if plane.shape == shape and np.abs(locate(corners) - corners).max() < _SAME:
        return plane.map_blocks(with_nan, nodata, meta=meta)

    def block(start: np.ndarray, size: tuple[int, int]) -> Any:
        local = np.array(list(itertools.product(*((0, n / 2, n) for n in size)))).T
        found = locate(local + start[:, np.newaxis])
        if not np.isfinite(found).all():
            return da.full(size, np.nan, dtype=dtype, chunks=size)
        matrix = np.linalg.lstsq(np.c_[local.T, np.ones(9)], found.T)[0].T
        halo = _LOBES * max(1.0, np.abs(matrix[:, :2]).max()) + 2
        low = np.clip(found.min(1) - halo, 0, plane.shape).astype(int)
        high = np.clip(found.max(1) + halo, 0, plane.shape).astype(int)
        if (high <= low).any():
            return da.full(size, np.nan, dtype=dtype, chunks=size)
        matrix[:, 2] -= low
        part = plane[low[0] : high[0], low[1] : high[1]].rechunk(-1)
        return part.map_blocks(
            _warped, matrix.tolist(), size, nodata, nearest, undershoots, chunks=size, meta=meta
        )

    rows, columns = ([(at, min(_BLOCK, n - at)) for at in range(0, n, _BLOCK)] for n in shape)
    return da.block([[block(np.array([y, x]), (h, w)) for x, w in columns] for y, h in rows])


def placed_by_coordinates(guides: Any, image: Any, settings: Settings) -> Any:
    """Returns the guides of a DataArray, with each that has coordinates resampled by them."""
    if guides is None or not is_labelled(image) or len(settings.axes) != 2:
        return guides
    axes, placed = sorted(axis % image.ndim for axis in settings.axes), []
    order = [[axis % image.ndim for axis in settings.axes].index(axis) for axis in axes]
    factors, first = (np.take(one, order) for one in (settings.factors, settings.origin_shift))
    shape: Any = tuple((np.take(image.shape, axes) * factors).tolist())
    is_listed = isinstance(guides, list | tuple) and all(hasattr(one, "shape") for one in guides)
    for guide in guides if is_listed else [guides]:
        if is_labelled(guide) and (plane := plane_of(guide)) and (own := plane_of(image)):
            dims = [guide.dims[at] for at in (plane if own[0] < own[1] else plane[::-1])]
            guide = guide.transpose(..., *dims)
        theirs = steps_of(guide, (-2, -1)) if is_labelled(guide) and guide.ndim > 1 else None
        if theirs is None or (ours := steps_of(image, axes)) is None:
            placed.append(guide)
            continue
        start = (ours[:, 0] + first * ours[:, 1] - theirs[:, 0]) / theirs[:, 1]
        locate = partial(_located, start, ours[:, 1] / factors / theirs[:, 1])
        systems = {crs_of(image), crs_of(guide)} - {None}
        if len(systems) > 1 or not overlap_share(locate, shape, guide.shape[-2:]):
            raise ValueError(
                "By their coordinates, a guide does not lie over the image. Reproject it to the "
                "image's CRS, or pass its .data if the two cover one extent."
            )
        planes = guide.data.reshape(-1, *guide.shape[-2:])
        moved = [resampled(one, locate, shape, fill_value(guide)) for one in planes]
        placed += moved if is_lazy(planes) else map(in_memory, moved)
    return placed


def _located(start: np.ndarray, step: np.ndarray, points: np.ndarray) -> np.ndarray:
    return start[:, np.newaxis] + step[:, np.newaxis] * points


def overlap_share(locate: Locate, shape: tuple[int, int], other: tuple[int, int]) -> float:
    """Returns roughly the share of the wanted grid that a plane of shape `other` covers."""
    lattice = np.meshgrid(*(np.linspace(0, n - 1, min(n, 48)) for n in shape))
    found = locate(np.reshape(lattice, (2, -1)))
    return float(((found > -0.5) & (found < np.reshape(other, (2, 1)) - 0.5)).all(0).mean())


def _warped(
    part: np.ndarray,
    rows: list[list[float]],
    size: tuple[int, int],
    nodata: float | None,
    nearest: bool,
    undershoots: bool,
) -> np.ndarray:
    """Returns one block. `rows` is the 2 x 3 affine matrix from its pixels to those of `part`."""
    values, matrix = with_nan(part, nodata), np.array(rows)
    down, across = np.arange(size[0])[:, np.newaxis], np.arange(size[1])
    upright = max(abs(matrix[0, 1]) * size[1], abs(matrix[1, 0]) * size[0]) < _SAME
    places = [a * down + b * across + c for a, b, c in matrix]
    if upright:
        places = [places[0][:, :1], places[1][:1]]
    pairs = list(zip(places, values.shape, strict=True))
    closest = tuple(np.clip(np.floor(at + 0.5 + _SAME), 0, n - 1).astype(int) for at, n in pairs)
    result = values[closest]
    coincide = upright and all(np.abs(at - np.rint(at)).max() < _SAME for at in places)
    shrinks = np.hypot(*matrix[:, :2].T).max() > 1 + _SAME
    gaps = np.isnan(values)
    if not (nearest or (coincide and not shrinks) or gaps.all()):
        if gaps.any():
            values = values[tuple(ndimage.distance_transform_edt(gaps, None, False, True))]
        smooth = _separable(values, places, matrix) if upright else _rotated(values, matrix, size)
        if not undershoots:
            smooth = np.maximum(smooth, ndimage.minimum_filter(values, 5)[closest])
        result = np.where(np.isnan(result), result, smooth.astype(result.dtype))
    for at, n in pairs:
        outside = np.abs(at - (n - 1) / 2) > n / 2 + _OVERHANG
        result[np.broadcast_to(outside, size)] = np.nan
    return result


def _separable(values: np.ndarray, places: list[np.ndarray], matrix: np.ndarray) -> np.ndarray:
    for axis, at in enumerate(places):
        width, length = max(1.0, abs(matrix[axis, axis])), len(values)
        reach = int(np.ceil(_LOBES * width))
        sources = np.floor(at.reshape(-1, 1)).astype(int) + np.arange(1 - reach, reach + 1)
        distance = (sources - at.reshape(-1, 1)) / width
        weights = np.sinc(distance) * np.sinc(distance / _LOBES) * (np.abs(distance) < _LOBES)
        weights /= weights.sum(1, keepdims=True)
        values = (weighted_sums(weights.astype(values.dtype), sources, length) @ values).T
    return values


def _rotated(values: np.ndarray, matrix: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    steps = np.hypot(*matrix[:, :2].T)
    values = ndimage.gaussian_filter(values, 0.4 * np.sqrt(np.maximum(steps**2 - 1, 0)))
    return ndimage.affine_transform(values, matrix, output_shape=size, order=5, mode="reflect")


def factor_for_guides(name: str, locate: Locate, shape: tuple[int, int]) -> tuple[int, int]:
    """Returns the guide's pixels per image pixel along y and x. `locate` maps image to guide."""
    middle = np.reshape(shape, (2, 1)) / 2
    steps = np.hypot(*(locate(middle + np.eye(2)) - locate(middle)))
    if not steps.min() > _COARSER:
        raise ValueError(f"{name} has larger pixels than the image. Give a finer one.")
    down, across = np.clip(np.rint(steps), 1, MAX_FACTOR).astype(int).tolist()
    return down, across
