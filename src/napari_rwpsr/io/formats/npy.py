"""Reads NumPy's .npy files (`numpy.lib.format`), which hold values but no calibration."""

import numpy as np

from napari_rwpsr.io.formats.base import Reader, Source
from napari_rwpsr.io.metadata.calibration import Calibration, Image, guess_axes, note_on_axes
from napari_rwpsr.io.support.lazy import RawArray

_SIGNATURE = b"\x93NUMPY"


def read(source: Source) -> Image:
    source.check_series()
    with source.path.open("rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = header(file)
        offset = file.tell()
    if dtype.kind not in "biufc":
        raise ValueError(f"It holds {dtype}, not numbers.")
    axes = guess_axes(shape)
    values = RawArray(source.path, offset, shape, dtype, "F" if fortran else "C")
    notes = note_on_axes(axes, shape) if len(shape) > 2 else ()
    return Image(values.lazily(axes), Calibration(axes), notes=notes)


READER = Reader((".npy",), lambda source: source.start.startswith(_SIGNATURE), read)
