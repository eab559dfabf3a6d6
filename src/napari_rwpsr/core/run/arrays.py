"""Whether an array is processed in memory or lazily, and in tiles of what size."""

import math
import sys
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import DTypeLike

from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support import checks
from napari_rwpsr.core.support.limits import (
    TooLargeError,
    available_memory,
    describe_bytes,
    describe_shape,
)
from napari_rwpsr.core.support.pixels import find_missing, working_dtype
from napari_rwpsr.core.support.threads import BLOCK_ELEMENTS, core_count

_TILE_PIXELS = 2**22  # of output, in a plane's usual tile
# In bytes: what is allowed whatever the free memory, and the most for a column (see `tiles`).
_ALWAYS_FITS, _MOST_PER_COLUMN = 2**26, 2**33
_USABLE = 0.8  # of the free memory
_WITH_HALO = 1.5  # a tile's memory, over that of its own pixels
# A column's halo, and what its sides are multiples of, in input pixels. A halo of 48 brought tiles
# little closer to the whole.
COLUMN_HALO, COLUMN_STEP = 32, 16
# By shape and gaps. A run asks five times, and a widefield PSF takes long to draw.
_working = WeakKeyDictionary[Settings, dict[tuple[tuple[int, ...], bool], int]]()


def memory_needed(layout: Layout, dtype: DTypeLike, has_gaps: bool | None = None) -> int:
    """Returns the rough peak bytes of a run in memory. By default it allows for possible gaps."""
    settings, itemsize = layout.settings, working_dtype(dtype).itemsize
    if has_gaps is None:
        has_gaps = settings.nodata is not None or settings.alpha or np.dtype(dtype).kind == "f"
    known, shape = _working.setdefault(settings, {}), layout.image_shape
    if (working := known.get((shape, has_gaps))) is None:
        working = _working_values(shape, settings.imaging(0, shape), settings, has_gaps)
        known[shape, has_gaps] = working
    stack = math.prod(layout.output_shape) + math.prod(layout.shape) if layout.stack_shape else 0
    scratch = min(2 * BLOCK_ELEMENTS * core_count(), working // 4)  # if all threads peak at once
    return itemsize * (working + scratch + stack)


def _working_values(
    shape: tuple[int, ...], imaging: Imaging, settings: Settings, gaps: bool
) -> int:
    """Returns how many numbers the solve of one image or tile of this shape holds."""
    options = replace(settings.options(), has_gaps=gaps)
    copies = max(prior.working_copies(imaging, options, shape) for prior in settings.methods)
    return round((copies * math.prod(settings.factors) + 2) * math.prod(shape))


def fits_in_memory(layout: Layout, dtype: DTypeLike, has_gaps: bool | None = None) -> bool:
    needed = memory_needed(layout, dtype, has_gaps)
    return needed < _ALWAYS_FITS or needed < _USABLE * available_memory()


def is_lazy(image: object) -> bool:
    # Without importing dask, which is slow and may be under way in another thread.
    return isinstance(image, getattr(sys.modules.get("dask.array"), "Array", ()))


def as_sliceable(image: Any) -> Any:
    """Returns `image` as some array of real numbers, without reading one that lies in a file."""
    if hasattr(image, "dims") and hasattr(image, "data"):
        image = image.data  # an xarray.DataArray
    if not (hasattr(image, "shape") and isinstance(getattr(image, "dtype", None), np.dtype)):
        try:
            image = np.asanyarray(image)
        except ValueError as error:
            raise ValueError("image must be a rectangular array of numbers.") from error
    working_dtype(image.dtype)
    return image


def as_array(image: Any, layout: Layout, tiled: bool) -> Any:
    """Returns a NumPy array, or a dask array if `image` is lazy, tiled, or a file too large."""
    if is_lazy(image):
        return image
    if not tiled and _fits(image, layout):
        return image if np.ma.isMaskedArray(image) else np.asarray(image)
    if not tiled and isinstance(image, np.ndarray) and not isinstance(image, np.memmap):
        raise TooLargeError(
            f"A result of {describe_shape(layout.output_shape)} pixels needs "
            f"about {describe_bytes(memory_needed(layout, image.dtype))} of memory, more "
            "than is free. Lower the factor, or pass a dask array to get a lazy, tiled result."
        )
    return as_lazy(image, layout.settings)


def _fits(image: Any, layout: Layout) -> bool:
    """Whether the run fits in memory. The pixels are searched for gaps only if that decides."""
    given, nodata = (layout, image.dtype), layout.settings.nodata
    if fits_in_memory(*given, has_gaps=np.ma.isMaskedArray(image) or None):
        return True
    if not (isinstance(image, np.ndarray) and fits_in_memory(*given, has_gaps=False)):
        return False
    return all(find_missing(row, nodata) is None for row in np.atleast_2d(image))


def as_lazy(image: Any, settings: Settings) -> Any:
    """Returns any array as a dask array in tile-sized chunks, without reading or copying it."""
    import dask.array as da

    if is_lazy(image):
        return image
    layout = Layout(tuple(image.shape), settings)
    tile = dict(zip(layout.axes, _usual_tile(layout), strict=True))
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


def goes_by_columns(settings: Settings) -> bool:
    """Whether a volume's tiles should hold all its planes, and be solved one at a time."""
    is_slow = len(settings.axes) == 3 and any(one.runs_fluorescence for one in settings.methods)
    return is_slow and settings.boundary != "periodic" and not settings.alpha


def tile_shape(layout: Layout, tile_size: int | tuple[int, ...] | None) -> tuple[int, ...]:
    """Returns the tile in input pixels, without its halo. The default suits the free memory."""
    shape, settings = layout.image_shape, layout.settings
    if not settings.is_local:
        return shape
    if tile_size is None:
        return _column(layout) if goes_by_columns(settings) else _affordable_tile(layout)
    sizes = checks.numbers("tile_size", tile_size, above=7)
    tile = [checks.integer("tile_size", n) for n in checks.per_axis("tile_size", sizes, len(shape))]
    if goes_by_columns(settings):
        tile = [shape[0], *map(_stepped, tile[1:])]
    if settings.blur_varies:  # a tile does not know how deep it lies
        tile[0] = shape[0]
    return tuple(map(min, tile, shape))


def _stepped(length: float) -> int:
    return math.ceil(length / COLUMN_STEP) * COLUMN_STEP


def _usual_tile(layout: Layout, share: float = 1.0) -> tuple[int, ...]:
    shape, settings = layout.image_shape, layout.settings
    # A volume's halo surrounds it on more sides, so its tiles are larger.
    budget = share * _TILE_PIXELS * (8 if len(shape) > 2 else 1) / math.prod(settings.factors)
    if math.prod(shape) <= 2 * budget or not settings.is_local:
        return shape
    whole = shape[:1] if settings.blur_varies else ()
    side, cut = 2**22, shape[len(whole) :]
    while side > 64 and math.prod((*whole, *(min(side, n) for n in cut))) > budget:
        side //= 2
    return (*whole, *(min(side, n) for n in cut))


def _affordable_tile(layout: Layout) -> tuple[int, ...]:
    """Returns the usual tile, halved until one for each core fits in the free memory."""
    settings, usable = layout.settings, _USABLE * available_memory()
    imaging = settings.imaging(0, layout.image_shape)
    for halvings in range(8):
        tile = _usual_tile(layout, 0.5**halvings)
        count = layout.image_count * math.prod(layout.image_shape) / math.prod(tile)
        values = _working_values(tile, imaging, settings, gaps=True)
        if 4 * values * _WITH_HALO * min(core_count(), count) < usable:
            break
    return tile


def _column(layout: Layout) -> tuple[int, ...]:
    """Returns the shape of the fewest equal columns of which one fits in the free memory."""
    settings, (planes, *sides) = layout.settings, layout.image_shape
    imagings = (settings.imaging(at, layout.image_shape) for at in range(len(settings.blurs)))
    imaging = max(imagings, key=lambda one: len(one.layers))
    # The PSF is copied while it is prepared.
    usable = min(_USABLE * available_memory(), _MOST_PER_COLUMN) - imaging.kernel.nbytes
    parts = [1, 1]
    while True:
        tile = [min(_stepped(n / count), n) for n, count in zip(sides, parts, strict=True)]
        cuts = zip(tile, parts, sides, strict=True)
        solved = (planes, *(min(t + COLUMN_HALO * min(count - 1, 2), n) for t, count, n in cuts))
        # A tile also holds its far light, and a row of results waits for the next to be blended.
        waiting = (min(parts) + 2) * math.prod((*settings.factors, planes, *tile))
        values = _working_values(solved, imaging, settings, gaps=True)
        needed = 4 * (values + (math.prod(solved) + waiting) * (max(parts) > 1))
        if needed < max(usable, _ALWAYS_FITS):
            return (planes, *tile)
        if max(tile) <= COLUMN_HALO:
            raise TooLargeError(
                f"Even a narrow tile of these {planes} planes needs about {describe_bytes(needed)} "
                "of memory, more than is free. Allow more, or lower the factor."
            )
        parts[int(np.argmax(tile))] += 1
