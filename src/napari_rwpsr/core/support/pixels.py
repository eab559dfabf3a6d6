"""Helpers for an image's values: their working type, missing pixels, blocks and padding."""

import math
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from napari_rwpsr.core.support.progress import OF_THREAD, SILENT, Cancelled, Progress
from napari_rwpsr.core.support.threads import core_count, map_threaded, row_blocks

LANES = 16  # float32 values in a 64-byte cache line, and so in a vector of the SIMD loops


def working_dtype(dtype: DTypeLike) -> np.dtype:
    dtype = np.dtype(dtype)
    if dtype.kind not in "biuf":
        hint = " Take its magnitude or its real part." if dtype.kind == "c" else ""
        raise ValueError(f"image must hold real numbers, not {dtype}.{hint}")
    return np.dtype(np.float64 if dtype.kind == "f" and dtype.itemsize >= 8 else np.float32)


def find_missing(image: np.ndarray, nodata: float | None) -> np.ndarray | None:
    """Returns a mask of the masked, non-finite and `nodata` pixels, or None if there are none."""
    values = np.ma.getdata(image)
    marks = [np.ma.getmaskarray(image)] if np.ma.is_masked(image) else []
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        marks.append(~np.isfinite(values))
    if nodata is not None:
        with np.errstate(over="ignore"):
            marks.append(values == nodata)  # in the image's own precision, as files store it
    missing = np.logical_or.reduce(marks) if marks else None
    return missing if missing is not None and missing.any() else None


def with_nan(image: ArrayLike, nodata: float | None = None) -> np.ndarray:
    """Returns an in-memory float copy of any array, with NaN for missing data."""
    image = in_memory(image)
    values = np.ma.getdata(image).astype(working_dtype(image.dtype))
    missing = find_missing(image, nodata)
    if missing is not None:
        values[missing] = np.nan
    return values


def in_memory(array: Any, progress: Progress = SILENT, step: str = "Reading") -> np.ndarray:
    """Returns any array as a NumPy one. `progress` can cancel the computing of a dask array.

    That is done by this process even while a Client is open, unless the array lies on the cluster.
    """
    if not hasattr(array, "compute"):
        return np.asanyarray(array)
    futures_of = getattr(sys.modules.get("distributed"), "futures_of", None)
    if futures_of and futures_of(array):
        return np.asanyarray(array.compute())
    from dask.threaded import get  # given its name, dask would import `distributed`

    reached, ended = 0.0, threading.Event()

    def after_task(key: Any, result: Any, graph: Any, state: dict, worker: Any) -> None:
        nonlocal reached
        done, left = len(state["finished"]), ("ready", "waiting", "running")
        reached = done / (done + sum(len(state[name]) for name in left))
        progress(reached, step)

    def within_task(_: float, own_step: str) -> None:
        if ended.is_set():
            raise Cancelled
        progress(reached, own_step)

    # Our own pool: dask's does not survive a fork, and would go on working after an error.
    with ThreadPoolExecutor(core_count(), "", OF_THREAD.set, (Progress(within_task),)) as pool:
        try:
            callbacks = [(None, None, None, after_task, None)]
            return np.asanyarray(array.compute(scheduler=get, pool=pool, callbacks=callbacks))
        finally:
            ended.set()


def thinned(array: np.ndarray, side: int) -> np.ndarray:
    """Returns an evenly strided view with at most `side` values along each axis."""
    return array[tuple(slice(None, None, 1 + n // side) for n in array.shape)]


def enlarge_blocks(image: np.ndarray, factors: tuple[int, ...]) -> np.ndarray:
    for axis, factor in reversed(list(enumerate(factors))):  # the slow repeat on the least data
        image = image.repeat(factor, axis)
    return image


def in_blocks(image: np.ndarray, factors: tuple[int, ...]) -> tuple[np.ndarray, tuple[int, ...]]:
    """Returns the image with each axis n split into (n / f, f), and the axes within a block."""
    split = [k for n, f in zip(image.shape, factors, strict=True) for k in (n // f, f)]
    return image.reshape(split), tuple(range(1, len(split), 2))


def pad_end(array: np.ndarray, shape: tuple[int, ...], value: float = 0) -> np.ndarray:
    if array.shape == shape:
        return array
    widths = [(0, full - n) for n, full in zip(array.shape, shape, strict=True)]
    return np.pad(array, widths, constant_values=value)


@dataclass(frozen=True)
class Scaling:
    """Holds the map value = offset + scale * working value, and the image's range.

    Working values are centred and of order 1, because the whiteness measure takes fourth powers,
    which could otherwise overflow or underflow in float32.
    """

    offset: float
    scale: float
    low: float
    high: float

    @property
    def constant(self) -> bool:
        return self.low == self.high

    @classmethod
    def of(cls, values: np.ndarray, missing: np.ndarray | None) -> "Scaling":
        values = values if missing is None else values[~missing]
        if not values.size:
            return cls(0.0, 1.0, 0.0, 0.0)
        blocks = [values[rows] for rows in row_blocks(len(values), values[0].size, 2**18)]
        ends = np.array(map_threaded(lambda block: (block.min(), block.max()), blocks))
        low, high = float(ends.min()), float(ends.max())
        if low == high:
            return cls(low, 1.0, low, high)
        limit = 120 if values.dtype.itemsize < 8 else 1000
        scale = 2.0 ** min(max(math.frexp(high / 2 - low / 2)[1], -limit), limit)
        # Any value near the bulk will do: the solvers fit the mean exactly.
        sample = thinned(values, 128)
        offset = float(np.mean(sample.astype(float) / scale)) * scale
        return cls(float(working_dtype(values.dtype).type(offset)), scale, low, high)

    def to_working(self, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
        result = np.empty(values.shape, dtype)
        exact = np.result_type(values.dtype, dtype)  # wide integers are centred in float64

        def work(rows: slice) -> None:
            scaled = np.multiply(values[rows], 1 / self.scale, dtype=exact)
            np.subtract(scaled, self.offset / self.scale, out=result[rows], casting="same_kind")

        map_threaded(work, row_blocks(len(result), result[0].size))
        return result

    def level(self, value: float) -> float:
        """Returns one value of the image in working units."""
        return value / self.scale - self.offset / self.scale

    def restore(self, image: np.ndarray) -> np.ndarray:
        """Converts an image from working units back to the input's units, in place."""

        def work(rows: slice) -> None:
            block = image[rows]
            block += self.offset / self.scale
            block *= self.scale

        map_threaded(work, row_blocks(len(image), image[0].size, 2**18))
        return image


def aligned(*shape: int) -> np.ndarray:
    """Returns an uninitialised float32 array that starts on a cache line."""
    spare = np.empty(math.prod(shape) + LANES, np.float32)
    first = -spare.ctypes.data // 4 % LANES
    return spare[first : first + math.prod(shape)].reshape(shape)
