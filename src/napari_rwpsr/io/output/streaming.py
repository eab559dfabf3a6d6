"""Writing an array block by block, here or on a cluster's workers."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import numpy as np

from napari_rwpsr.core.support.pixels import in_memory
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.io.metadata.calibration import Calibration
from napari_rwpsr.io.output.encoding import Encoding, EncodingCounts
from napari_rwpsr.io.stored import embedded
from napari_rwpsr.io.support.lazy import Pixels, chunks_for

if TYPE_CHECKING:
    import dask.array as da

Window = tuple[slice, ...]
Sink = Callable[[Window, np.ndarray], object]
_STEP = "Writing"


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
        from dask.array.core import normalize_chunks, slices_from_chunks

        data = self.arranged(axes)
        sizes = chunks_for(data.shape, axes) if isinstance(data, np.ndarray) else data.chunksize
        units = [multiples.get(letter, 1) for letter in axes]
        chunks = tuple(
            n if size >= n else min(n, max(unit, size // unit * unit))
            for n, size, unit in zip(data.shape, sizes, units, strict=True)
        )
        write = _BlockWriter(self.encoding, sink)
        if not isinstance(data, np.ndarray):
            return _stream_lazy(data.rechunk(chunks), write, self.progress, on_cluster)
        windows, tally = slices_from_chunks(normalize_chunks(chunks, data.shape)), EncodingCounts()
        for number, window in enumerate(windows):
            self.progress(number / len(windows), _STEP)
            tally += write.at(window, data[window])
        return tally


@dataclass(frozen=True)
class _BlockWriter:
    """Encodes and writes one block. That is idempotent, so a cluster may repeat a lost task."""

    encoding: Encoding
    sink: Sink

    def at(self, window: Window, block: np.ndarray) -> EncodingCounts:
        values, tally = self.encoding(block)
        self.sink(window, values)
        return tally

    def __call__(self, block: np.ndarray, block_info: dict) -> np.ndarray:
        window = tuple(slice(*ends) for ends in block_info[0]["array-location"])
        return np.full((1,) * block.ndim, self.at(window, block), object)


def _stream_lazy(
    data: "da.Array", write: _BlockWriter, progress: Progress, on_cluster: bool
) -> EncodingCounts:
    meta = np.empty((0,) * data.ndim, object)
    tallies = data.map_blocks(
        write, chunks=(1,) * data.ndim, dtype=object, meta=meta, name=f"write-{uuid4().hex}"
    )
    progress(0.0, _STEP)
    client = active_client() if on_cluster else None
    if client is not None:
        return _run_on_cluster(client, tallies, progress)

    return sum(in_memory(tallies, progress, _STEP).flat, EncodingCounts())


def active_client() -> Any:
    """Returns the current dask.distributed client or None, without importing the library."""
    default_client = getattr(sys.modules.get("distributed"), "default_client", None)
    try:
        return default_client() if default_client else None
    except ValueError:
        return None


def _run_on_cluster(client: Any, tallies: "da.Array", progress: Progress) -> EncodingCounts:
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
