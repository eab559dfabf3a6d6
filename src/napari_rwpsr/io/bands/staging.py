"""Computing a lazy result once into files, so that later steps neither repeat nor hold it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.io.metadata.calibration import Calibration
from napari_rwpsr.io.output.streaming import Encoding, Output
from napari_rwpsr.io.support.lazy import Pixels


@dataclass(frozen=True)
class _Blocks:
    """A store with a file per band and block, so that no two of a cluster's workers share one."""

    folder: Path
    keeper: object = None  # whatever must live for the folder to last

    def _path(self, *start: int) -> Path:
        return self.folder / f"{'_'.join(map(str, start))}.npy"

    def save(self, window: Window, block: np.ndarray) -> None:
        for band, plane in enumerate(block, window[0].start):
            np.save(self._path(band, window[1].start, window[2].start), plane)

    def load(self, block_info: dict) -> np.ndarray:
        starts = (start for start, _ in block_info[None]["array-location"])
        return np.load(self._path(*starts))[np.newaxis]


def staged(
    bands: Any, folder: Path, on_cluster: bool, progress: Progress, keeper: object = None
) -> Pixels:
    """Computes `bands` (band, row, column) into `folder`, and returns a dask array that reads it.

    The result keeps `keeper`, the folder's owner, alive.
    """
    import dask.array as da

    folder.mkdir()
    blocks, regular = _Blocks(folder.absolute(), keeper), bands.rechunk(bands.chunksize)
    solving = Progress(lambda fraction, _: progress(fraction, "Sharpening"))
    output = Output(regular, Calibration("CYX"), None, Encoding(bands.dtype), solving, print)
    output.stream("CYX", blocks.save, {}, on_cluster)
    chunks = ((1,) * len(bands), *regular.chunks[1:])
    meta = np.empty((0, 0, 0), bands.dtype)
    return da.map_blocks(blocks.load, chunks=chunks, dtype=bands.dtype, meta=meta)
