"""Draws a lazy result without making the window wait for its tiles.

While napari draws, the finest level gives the tiles that are solved and NaN for the others, which
a worker of ours then solves. Anyone else who reads the layer's data gets the true pixels. napari's
own asynchronous slicing is not used: it is a global preference, and can deadlock under PySide6.
"""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import dask.array as da
import napari
import numpy as np
from napari.layers import Image
from napari.utils.notifications import show_error, show_info

from napari_rwpsr.core.support.pixels import in_memory
from napari_rwpsr.plugin.jobs import Runner
from napari_rwpsr.plugin.work.outcome import Outcome

_KEPT_BYTES = 2**28  # of a layer's solved tiles; more would spare solving one again
_NOT_IN_3D = (
    "{} is solved as you look at it, so the 3D view cannot show it. Save it and open the file, or "
    "run a region."
)
_Tile = tuple[int, ...]
_drawing: ContextVar[object] = ContextVar("drawing", default=None)  # another object each time


class _Level(da.Array):
    """A dask array that hands napari's drawing the array `drawn()` in its place."""

    drawn: Callable[[], da.Array]

    @classmethod
    def of(cls, array: da.Array, drawn: Callable[[], da.Array]) -> "_Level":
        level = cls(array.dask, array.name, array.chunks, array.dtype)
        level.drawn = drawn
        return level

    def __getitem__(self, key: Any) -> Any:
        return _AtOnce(self.drawn()[key]) if _drawing.get() else super().__getitem__(key)


class _AtOnce:
    """A part of a level, which is computed by the thread that draws and not by any open Client."""

    def __init__(self, array: da.Array) -> None:
        self._array = array

    def __getitem__(self, key: Any) -> "_AtOnce":
        return _AtOnce(self._array[key])

    def __array__(self, *_: object, **__: object) -> np.ndarray:
        return np.asarray(self._array.compute(scheduler="synchronous"))


class LazyLevels:
    """The `levels` of a lazy result's layer."""

    def __init__(self, viewer: napari.Viewer, outcome: Outcome) -> None:
        self._dims, self._is_source = viewer.dims, outcome.is_unsolved
        arrays = outcome.shown, *outcome.overview
        self._layer: Callable[[], Image | None] = lambda: None
        self._runner = Runner(show_error)
        self._finest, *coarser = (da.asarray(array, name=False) for array in arrays)
        self._solved: dict[_Tile, np.ndarray] = {}  # from the oldest
        self._in_view: tuple[object, list[_Tile]] = None, []  # a drawing, and its tiles
        self._has_told = False
        chunks, meta = self._finest.chunks, self._finest._meta
        so_far = da.map_blocks(self._so_far, chunks=chunks, meta=meta, name=f"so-far-{id(self)}")
        self.levels = [
            _Level.of(self._finest, lambda: so_far),
            *(_Level.of(level, partial(self._from_afar, level)) for level in coarser),
        ]

    def draw_in(self, layer: Image) -> None:
        self._layer = weakref.ref(layer)
        layer._slicing_state.dask_optimized_slicing = while_drawing
        layer.refresh()

    def _from_afar(self, level: da.Array) -> da.Array:
        """Returns a coarser level, or nothing in 3D, where no zoom would replace the source's."""
        is_hidden = self._is_source and self._dims.ndisplay == 3
        if is_hidden and not self._has_told and (layer := self._layer()) is not None:
            self._runner.post(partial(show_info, _NOT_IN_3D.format(layer.name)))
        self._has_told = is_hidden
        return da.full_like(level, np.nan) if is_hidden else level

    def _so_far(self, block_id: _Tile) -> np.ndarray:
        if self._in_view[0] is not _drawing.get():
            self._in_view = _drawing.get(), []
            self._runner.post(self._solve_next)
        self._in_view[1].append(block_id)
        if (tile := self._solved.get(block_id)) is not None:
            return tile
        shape = [sizes[at] for sizes, at in zip(self._finest.chunks, block_id, strict=True)]
        return np.broadcast_to(self._finest.dtype.type(np.nan), shape)

    def _solve_next(self) -> None:
        missing = [tile for tile in self._in_view[1] if tile not in self._solved]
        if missing and not self._runner.busy:
            block = self._finest.blocks[missing[0]]
            self._runner.submit(lambda _: in_memory(block), partial(self._keep, missing[0]))

    def _keep(self, tile: _Tile, pixels: np.ndarray) -> None:
        self._solved[tile] = pixels
        spare = [one for one in self._solved if one not in self._in_view[1]]
        while spare and sum(one.nbytes for one in self._solved.values()) > _KEPT_BYTES:
            del self._solved[spare.pop(0)]
        if (layer := self._layer()) is not None:
            layer.refresh()


@contextmanager
def while_drawing() -> Iterator[None]:
    token = _drawing.set(object())
    try:
        yield
    finally:
        _drawing.reset(token)
