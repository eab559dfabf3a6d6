"""Encodes an array in a file's type and writes it block by block, here or on a cluster."""

import itertools
import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np

from napari_rwpsr.core.support.pixels import in_memory
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.io.metadata.calibration import Calibration
from napari_rwpsr.io.stored import record as embedded
from napari_rwpsr.io.support.lazy import Pixels, chunks_for

DTYPES = ("float32", "float64", "uint8", "int8", "uint16", "int16", "uint32", "int32")
_NEAR = 1e-6  # relative; GDAL reads floats within about half of this as nodata
_STEP = "Writing"
Sink = Callable[[Window, np.ndarray], object]


@dataclass(frozen=True)
class EncodingCounts:
    """Counts of missing, saturated and moved-off-nodata pixels, and the range of valid values."""

    pixels: int = 0
    missing: int = 0
    saturated: int = 0
    moved: int = 0
    low: float = math.inf
    high: float = -math.inf

    def __add__(self, other: "EncodingCounts") -> "EncodingCounts":
        return EncodingCounts(
            self.pixels + other.pixels,
            self.missing + other.missing,
            self.saturated + other.saturated,
            self.moved + other.moved,
            min(self.low, other.low),
            max(self.high, other.high),
        )


def limits(dtype: np.dtype) -> tuple[float, float]:
    info: Any = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    return float(info.min), float(info.max)


@dataclass(frozen=True)
class Encoding:
    """Converts blocks to `dtype`. Calling it returns the converted block and its counts.

    Non-finite and masked values, and integers equal to `given_nodata`, are written as `nodata`.
    """

    dtype: np.dtype
    nodata: float | None = None
    given_nodata: float | None = None

    def __call__(self, block: np.ndarray) -> tuple[np.ndarray, EncodingCounts]:
        given = np.ma.getdata(block)
        missing = ~np.isfinite(given) if given.dtype.kind == "f" else given == self.given_nodata
        missing |= np.ma.getmask(block)
        values = given.astype(np.result_type(given.dtype, self.dtype, np.float32), order="C")
        count = int(np.count_nonzero(missing))
        if count:
            values[missing] = np.nan
        low, high = (float(op.reduce(values, None)) for op in (np.fmin, np.fmax))
        if self.dtype.kind != "f":
            np.rint(values, out=values)
        floor, ceiling = limits(self.dtype)
        saturated = 0
        if low < floor or high > ceiling:
            saturated = int(np.count_nonzero((values < floor) | (values > ceiling)))
            np.clip(values, floor, ceiling, out=values)
        moved = self._move_off_nodata(values, given)
        if count:
            unmarked = np.nan if self.dtype.kind == "f" else 0
            values[missing] = unmarked if self.nodata is None else self.nodata
        span = (low, high) if count < values.size else ()
        tally = EncodingCounts(values.size, count, saturated, moved, *span)
        return values.astype(self.dtype, copy=False), tally

    def _move_off_nodata(self, values: np.ndarray, given: np.ndarray) -> int:
        """Moves valid `values` that would read as nodata aside, in place, and returns how many."""
        nodata = self.nodata
        if nodata is None or math.isnan(nodata):
            return 0
        near, step = 0.0, 1.0
        if self.dtype.kind == "f":
            near = max(abs(nodata) * _NEAR, float(np.finfo(self.dtype).tiny))
            step = 2 * near
        floor, ceiling = limits(self.dtype)
        clash = (values >= max(nodata - near, floor)) & (values <= min(nodata + near, ceiling))
        below = nodata - step if nodata - step >= floor else nodata + step
        above = nodata + step if nodata + step <= ceiling else below
        values[clash] = np.where(given[clash] < np.float64(nodata), below, above)
        return int(np.count_nonzero(clash))

    def notices(self, tally: EncodingCounts) -> list[str]:
        """Returns warnings of saturation, of values moved off nodata, and of coarse rounding."""
        notices, (floor, ceiling) = [], limits(self.dtype)
        if tally.saturated:
            notices.append(
                f"{tally.saturated:,} of {tally.pixels:,} values lay outside {self.dtype}'s range "
                f"of {floor:g} to {ceiling:g} and were saturated. A wider type keeps them."
            )
        if self.dtype.kind != "f" and tally.moved:
            notices.append(
                f"{tally.moved:,} valid values would have equalled nodata ({self.nodata:g}) and "
                "were moved by 1."
            )
        if self.dtype.kind != "f" and 0 < tally.high - tally.low < 4:
            notices.append(
                f"The values span only {tally.low:.3g} to {tally.high:.3g}, so rounding to "
                f"{self.dtype} loses nearly all their detail. Write float32."
            )
        return notices


@dataclass(frozen=True, eq=False)
class Output:
    """Everything that a format's writer needs: the pixels, their metadata and their encoding."""

    data: Pixels
    calibration: Calibration
    record: Mapping[str, Any] | None
    encoding: Encoding
    progress: Progress
    notify: Callable[[str], None]  # takes what the user should hear of

    @property
    def entries(self) -> dict[str, Any]:
        return embedded.entries(self.data.shape, self.calibration, self.record)

    @property
    def lengths(self) -> dict[str, int]:
        return dict(zip(self.calibration.axes, self.data.shape, strict=True))

    def arranged(self, axes: str) -> Pixels:
        return self.data.transpose(tuple(map(self.calibration.axes.index, axes)))

    def stream(
        self, axes: str, sink: Sink, multiples: Mapping[str, int], on_cluster: bool = False
    ) -> EncodingCounts:
        """Calls `sink(window, block)` with encoded blocks in the order `axes`; returns the counts.

        Calls may come from several threads at once. Blocks begin at `multiples` along those axes,
        so that no two share a tile of the file.
        """
        data = self.arranged(axes)
        sizes = chunks_for(data.shape, axes) if isinstance(data, np.ndarray) else data.chunksize
        units = [multiples.get(letter, 1) for letter in axes]
        chunks: Any = tuple(
            n if size >= n else min(n, max(unit, size // unit * unit))
            for n, size, unit in zip(data.shape, sizes, units, strict=True)
        )
        if isinstance(data, np.ndarray):
            sides = zip(data.shape, chunks, strict=True)
            cuts = ([slice(at, min(at + c, n)) for at in range(0, n, c)] for n, c in sides)
            windows, tally = list(itertools.product(*cuts)), EncodingCounts()
            for number, window in enumerate(windows):
                self.progress(number / len(windows), _STEP)
                values, counts = self.encoding(data[window])
                sink(window, values)
                tally += counts
            return tally
        write = partial(_write_block, self.encoding, sink)
        meta, name = np.empty((0,) * data.ndim, object), f"write-{uuid4().hex}"
        tallies = data.rechunk(chunks).map_blocks(
            write, chunks=(1,) * data.ndim, dtype=object, meta=meta, name=name
        )
        self.progress(0.0, _STEP)
        if on_cluster and (client := active_client()) is not None:
            return _run_on_cluster(client, tallies, self.progress)
        return sum(in_memory(tallies, self.progress, _STEP).flat, EncodingCounts())


def _write_block(encoding: Encoding, sink: Sink, block: np.ndarray, block_info: dict) -> np.ndarray:
    """Encodes and writes one block. That is idempotent, so a cluster may repeat a lost task."""
    values, tally = encoding(block)
    sink(tuple(slice(*ends) for ends in block_info[0]["array-location"]), values)
    return np.full((1,) * block.ndim, tally, object)


def active_client() -> Any:
    """Returns the current dask.distributed client or None, without importing the library."""
    default_client = getattr(sys.modules.get("distributed"), "default_client", None)
    try:
        return default_client() if default_client else None
    except ValueError:
        return None


def _run_on_cluster(client: Any, tallies: Pixels, progress: Progress) -> EncodingCounts:
    from distributed import as_completed, futures_of

    futures, total = futures_of(client.persist(tallies)), EncodingCounts()
    try:
        for number, future in enumerate(as_completed(futures, loop=client.loop), 1):
            total += future.result().item()
            future.release()  # or the death of its worker would have the block written again
            progress(number / len(futures), _STEP)
    finally:
        client.cancel(futures)
    return total
