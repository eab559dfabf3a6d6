"""Whether an array is processed in memory or lazily, and in tiles of what size."""

import math
import sys
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support import checks
from napari_rwpsr.core.support.limits import (
    TooLargeError,
    available_memory,
    describe_bytes,
    describe_shape,
)
from napari_rwpsr.core.support.pixels import working_dtype

_TILE_PIXELS = 2**22  # of output
_ALWAYS_FITS = 2**26  # bytes


def memory_needed(shape: tuple[int, ...], dtype: DTypeLike, settings: Settings) -> int:
    """Roughly the peak bytes of a run in memory."""
    layout, itemsize = Layout(shape, settings), working_dtype(dtype).itemsize
    shape_of_one = layout.image_shape
    imaging, options = settings.imaging(0, shape_of_one), settings.options()
    copies = max(prior.working_copies(imaging, options, shape_of_one) for prior in settings.methods)
    working = round((copies * math.prod(settings.factors) + 2) * math.prod(shape_of_one))
    stack = math.prod(layout.output_shape) + math.prod(shape) if layout.stack_shape else 0
    return itemsize * (working + stack)


def fits_in_memory(shape: tuple[int, ...], dtype: DTypeLike, settings: Settings) -> bool:
    needed = memory_needed(shape, dtype, settings)
    return needed < _ALWAYS_FITS or needed < 0.8 * available_memory()


def is_lazy(image: object) -> bool:
    # Without importing dask, which is slow and may be under way in another thread.
    return isinstance(image, getattr(sys.modules.get("dask.array"), "Array", ()))


def as_sliceable(image: Any) -> Any:
    """An array of real numbers, of any kind. One kept in a file is not read."""
    if hasattr(image, "dims") and hasattr(image, "data"):
        image = image.data  # an xarray.DataArray
    if not (hasattr(image, "shape") and isinstance(getattr(image, "dtype", None), np.dtype)):
        try:
            image = np.asanyarray(image)
        except ValueError as error:
            raise ValueError("image must be a rectangular array of numbers.") from error
    working_dtype(image.dtype)
    return image


def as_array(image: Any, settings: Settings, tiled: bool) -> Any:
    """A NumPy or dask array. One kept in a file becomes lazy where it would not fit in memory."""
    image = as_sliceable(image)
    if is_lazy(image):
        return image
    shape = tuple(image.shape)
    if not tiled and fits_in_memory(shape, image.dtype, settings):
        return image if np.ma.isMaskedArray(image) else np.asarray(image)
    if not tiled and isinstance(image, np.ndarray) and not isinstance(image, np.memmap):
        raise TooLargeError(
            f"A result of {describe_shape(Layout(shape, settings).output_shape)} pixels needs "
            f"about {describe_bytes(memory_needed(shape, image.dtype, settings))} of memory, more "
            "than is free. Lower the factor, or pass a dask array to get a lazy, tiled result."
        )
    return as_lazy(image, settings)


def as_lazy(image: Any, settings: Settings) -> Any:
    """Any array as a dask array in tile-sized chunks, without reading or copying it."""
    import dask.array as da

    if is_lazy(image):
        return image
    layout = Layout(tuple(image.shape), settings)
    tile = dict(zip(layout.axes, tile_shape(layout, None), strict=True))
    chunks = tuple(tile.get(axis, 1) for axis in range(len(layout.shape)))
    meta = np.empty((0,) * len(chunks), image.dtype)
    return da.from_array(_Sliceable(image), chunks, name=False, asarray=False, meta=meta)


class _Sliceable:
    """Hides an ndarray's type from dask, which would copy it whole."""

    def __init__(self, array: Any) -> None:
        self.array = array
        self.shape, self.dtype, self.ndim = tuple(array.shape), array.dtype, len(array.shape)

    def __getitem__(self, window: Any) -> np.ndarray:
        return np.asanyarray(self.array[window])


def tile_shape(layout: Layout, tile_size: int | tuple[int, ...] | None) -> tuple[int, ...]:
    shape, settings = layout.image_shape, layout.settings
    if not settings.is_local:
        return shape
    whole = shape[:1] if settings.blur_varies else ()  # a tile does not know how deep it lies
    if tile_size is not None:
        sizes = checks.per_axis(
            "tile_size", checks.numbers("tile_size", tile_size, above=7), len(shape)
        )
        tile = [min(checks.integer("tile_size", s), n) for s, n in zip(sizes, shape, strict=True)]
        return (*whole, *tile[len(whole) :])
    # A volume's halo surrounds it on more sides, so its tiles are larger.
    budget = _TILE_PIXELS * (8 if len(shape) > 2 else 1) // math.prod(settings.factors)
    if math.prod(shape) <= 2 * budget:
        return shape
    side, cut = 2**22, shape[len(whole) :]
    while side > 64 and math.prod((*whole, *(min(side, n) for n in cut))) > budget:
        side //= 2
    return (*whole, *(min(side, n) for n in cut))
