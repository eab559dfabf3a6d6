"""Presents files as dask arrays that read on demand and can be pickled for a cluster's workers."""

import itertools
import math
import threading
import weakref
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from napari_rwpsr.core.support.limits import MAX_OUTPUT_PIXELS, describe_bytes, describe_shape
from napari_rwpsr.core.support.windows import Window, shape_of

if TYPE_CHECKING:
    import dask.array as da

Pixels: TypeAlias = "np.ndarray | da.Array"

# A chunk's side in pixels. Planes of over _VAST_PLANE pixels take the larger, to have fewer chunks.
_SIDE, _VAST_SIDE, _VAST_PLANE = 1024, 4096, 2**33
_MAX_CHUNKS = 2**22  # bounds the size of dask's task graph
_MAX_COMPRESSION = 50_000  # a ratio; Zstandard reaches 32,768 on a constant image, others less


def check_claim(shape: Sequence[int], dtype: DTypeLike, stored_bytes: int | None = None) -> None:
    """Raises ValueError if a header's shape is empty, absurd or too large for `stored_bytes`."""
    count = math.prod(map(int, shape))
    size = count * np.dtype(dtype).itemsize
    claim = f"Its header claims {describe_shape(shape)} pixels ({describe_bytes(size)})"
    if not 0 < count <= MAX_OUTPUT_PIXELS:
        raise ValueError(f"{claim}, which is no usable size. The file is probably damaged.")
    if stored_bytes is not None and size > max(2**28, _MAX_COMPRESSION * stored_bytes):
        raise ValueError(f"{claim}, which {describe_bytes(stored_bytes)} cannot hold.")


def check_length(needed: int, length: int) -> None:
    if needed > length:
        raise ValueError(
            f"It is truncated or damaged: its header needs {needed:,} bytes and it has "
            f"{length:,}. Copy it again."
        )


def chunks_for(shape: Sequence[int], axes: str, block: Sequence[int] = (1, 1)) -> tuple[int, ...]:
    """Returns a chunk shape: about a million pixels of one plane, with all samples (axis S).

    Its rows and columns are multiples of `block`, the size of the file's tiles or strips.
    """
    vast = shape[axes.index("Y")] * shape[axes.index("X")] > _VAST_PLANE
    side = _VAST_SIDE if vast else _SIDE
    sizes = {c: n * max(1, round(side / n)) for c, n in zip("YX", block, strict=True)}
    return tuple(
        n if c == "S" else min(n, sizes.get(c, 1)) for c, n in zip(axes, shape, strict=True)
    )


def as_dask(
    read: Callable[[Window], ArrayLike], shape: Sequence[int], dtype: Any, chunks: Sequence[int]
) -> "da.Array":
    """Returns the array of which `read` gives any window, with a start and a stop on each axis."""
    import dask.array as da

    if math.prod(math.ceil(n / c) for n, c in zip(shape, chunks, strict=True)) > _MAX_CHUNKS:
        raise ValueError(
            f"Its header claims {describe_shape(shape)} pixels, more than one run can "
            "index. If that is true, split it into parts."
        )
    source, meta = _Windowed(read, tuple(shape), dtype), np.empty((0,) * len(shape), dtype)
    return da.from_array(source, tuple(chunks), name=False, fancy=False, meta=meta)


class Reread:
    """Wraps a dask array that is cheap to compute, so that indexing it returns NumPy arrays."""

    def __init__(self, array: Pixels) -> None:
        self._array: Any = array
        self.shape, self.dtype = array.shape, array.dtype

    def __getitem__(self, window: Window) -> np.ndarray:
        return self._array[window].compute(scheduler="synchronous")


class _Windowed:
    """Adapts a reader of windows to the integer indices and stepped slices that dask may pass."""

    def __init__(self, read: Callable[[Window], ArrayLike], shape: Any, dtype: np.dtype) -> None:
        self.read, self.shape, self.dtype, self.ndim = read, shape, dtype, len(shape)

    def __getitem__(self, key: tuple[int | slice, ...]) -> np.ndarray:
        window, rest = [], []
        for item, length in zip((*key, *[slice(None)] * self.ndim), self.shape, strict=False):
            picked = range(length)[item]
            ends = (picked,) if isinstance(picked, int) else (*picked[:1], *picked[-1:])
            window.append(slice(min(ends), max(ends) + 1) if ends else slice(0, 0))
            rest.append(0 if isinstance(picked, int) else slice(None, None, picked.step))
        lengths = shape_of(tuple(window))
        block = self.read(tuple(window)) if all(lengths) else np.empty(lengths, self.dtype)
        return np.asarray(block, self.dtype)[tuple(rest)]


def raw_array(
    path: Path, offset: int, shape: Sequence[int], stored: np.dtype, axes: str, order: str = "C"
) -> "da.Array":
    """Returns an uncompressed array in a file, whose values have the type `stored` there."""
    check_claim(shape, stored)
    check_length(offset + math.prod(shape) * stored.itemsize, path.stat().st_size)
    read = partial(_mapped, (path, stored, "r", offset, tuple(shape), order))
    return as_dask(read, shape, stored.newbyteorder("="), chunks_for(shape, axes))


def _mapped(layout: tuple[Any, ...], window: Window) -> np.ndarray:
    return np.array(np.memmap(*layout)[window])  # mapped each time, so that memory use stays flat


class Frames:
    """An array in a file that is read frame by frame. Each process opens the file once.

    `opened()` is a context manager that yields the file. `frame(file, index, window)` returns a
    window of the frame at `index` along the axes `stack`. Both functions must be picklable.
    """

    def __init__(
        self,
        opened: Callable[[], Any],
        frame: Callable[[Any, tuple[int, ...], Window], np.ndarray],
        stack: Sequence[int],
        frame_shape: Sequence[int],
        dtype: np.dtype,
    ) -> None:
        self.opened, self.frame, self.depth = opened, frame, len(stack)
        self.shape, self.dtype, self._lock = (*stack, *frame_shape), dtype, threading.Lock()
        check_claim(self.shape, dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        shapes = self.shape[: self.depth], self.shape[self.depth :]
        return Frames, (self.opened, self.frame, *shapes, self.dtype)

    @cached_property
    def _file(self) -> Any:
        closing = ExitStack()
        weakref.finalize(self, closing.close)
        return closing.enter_context(self.opened())

    def _read(self, window: Window) -> np.ndarray:
        block = np.empty(shape_of(window), self.dtype)
        indices = itertools.product(*(range(p.start, p.stop) for p in window[: self.depth]))
        with self._lock:
            for local, index in zip(np.ndindex(block.shape[: self.depth]), indices, strict=True):
                block[local] = self.frame(self._file, index, window[self.depth :])
        return block

    def lazily(self, chunks: Sequence[int] | None = None) -> "da.Array":
        chunks = chunks or (1,) * self.depth + self.shape[self.depth :]
        return as_dask(self._read, self.shape, self.dtype, chunks)
