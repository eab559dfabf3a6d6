"""Reads DeltaVision files through mrc, and electron microscopy's MRC files through mrcfile.

MRC2014 is specified by Cheng et al., Journal of Structural Biology 192, 146 (2015). A DeltaVision
file's NA comes from its lens number. Its rows stay in stored order, which Bio-Formats reverses.
"""

import warnings
from dataclasses import replace

import numpy as np

from napari_rwpsr.io.formats.base import Source, assembled
from napari_rwpsr.io.metadata import words
from napari_rwpsr.io.metadata.acquisition import Acquisition, Channel, objective_of
from napari_rwpsr.io.metadata.calibration import Image
from napari_rwpsr.io.support.extras import require
from napari_rwpsr.io.support.lazy import raw_array
from napari_rwpsr.io.support.text import first_bytes

SUFFIXES = (".dv", ".r3d", ".mrc", ".mrcs")  # other formats end in .map and .rec too
_STAMP_AT, _STAMP = 208, b"MAP "  # identifies MRC; each _AT is an offset in bytes
_HEADER_BYTES, _TITLES_AT, _MARK_AT, _IMOD_AT = 1024, 224, 96, 152
_MARKS = (b"\xa0\xc0", b"\xc0\xa0")  # identify DeltaVision, in either byte order
_MOST_WAVES = 5  # the header has fields for this many wavelengths


def read(source: Source) -> Image:
    source.check_series()
    header = first_bytes(source.path, _HEADER_BYTES)
    if header[_MARK_AT : _MARK_AT + 2] in _MARKS:
        return _read_deltavision(source, header[_TITLES_AT:].upper())
    return _read_mrc(source, header)


def _read_deltavision(source: Source, titles: bytes) -> Image:
    with require("mrc").DVFile(source.path) as file:
        header, axes, shape, dtype, name = file.hdr, file.axes, file.shape, file.dtype, file.lens
    from mrc.lenses import D as LENSES

    known = LENSES.get(header.lens_num, {})
    waves = [getattr(header, f"wave{n + 1}") if n < _MOST_WAVES else 0 for n in range(header.nc)]
    channels = (
        # softWoRx gives its transmitted-light channel a negative wavelength.
        Channel(words.positive(wave), modality="widefield", transmitted=wave < 0 or None)
        for wave in waves
    )
    na, magnification, medium = map(known.get, ("lensNA", "magnification", "immersion"))
    lens = objective_of(name, na, None, magnification, medium)
    acquisition = replace(lens, channels=tuple(channels), deconvolved=b"DECON" in titles or None)
    values = raw_array(source.path, _HEADER_BYTES + header.ext_hdr_len, shape, dtype, axes)
    steps = {"Z": header.dz, "Y": header.dy, "X": header.dx}
    names = [f"{wave} nm" if wave > 0 else "" for wave in waves]
    return assembled(values, axes, steps, acquisition, names)


def _read_mrc(source: Source, start: bytes) -> Image:
    mrcfile = require("mrcfile")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # many files lack the newer stamps
        with mrcfile.open(source.path, permissive=True, header_only=True) as file:
            header, angstroms = file.header.copy(), file.voxel_size
    dtype = mrcfile.utils.data_dtype_from_header(header)
    if dtype == np.int8 and start[_IMOD_AT:].startswith(b"IMOD") and not start[_IMOD_AT + 4] & 1:
        dtype = np.dtype(np.uint8)  # IMOD's flag for signed bytes is not set
    shape = (int(header.nz), int(header.ny), int(header.nx))
    order = [int(header.maps), int(header.mapr), int(header.mapc)]
    axes = "".join("XYZ"[n - 1] for n in order) if sorted(order) == [1, 2, 3] else "ZYX"
    if header.ispg == 0:  # a stack of separate images
        axes = axes.replace("Z", "Q")
    values = raw_array(source.path, _HEADER_BYTES + int(header.nsymbt), shape, dtype, axes)
    steps = {letter: words.positive(angstroms[letter.lower()], 1e-4) for letter in "ZYX"}
    return assembled(values, axes, steps, Acquisition())


def recognises(source: Source) -> bool:
    header = first_bytes(source.path, _HEADER_BYTES)
    # The mode is a small number in either byte order, which tells a header from text.
    stamped = header[_STAMP_AT:].startswith(_STAMP) and header[13:15] == b"\0\0"
    return stamped or source.has_suffix(*SUFFIXES)
