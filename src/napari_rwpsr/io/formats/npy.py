"""Reads NumPy's .npy files (`numpy.lib.format`), which hold values but no calibration."""

from functools import partial

import numpy as np

from napari_rwpsr.io.formats.base import Source, bare
from napari_rwpsr.io.metadata.calibration import Image
from napari_rwpsr.io.support.lazy import raw_array


def read(source: Source) -> Image:
    source.check_series()
    with source.path.open("rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = header(file)
        offset = file.tell()
    if dtype.kind not in "biufc":
        raise ValueError(f"It holds {dtype}, not numbers.")
    return bare(shape, partial(raw_array, source.path, offset, shape, dtype, order="CF"[fortran]))
