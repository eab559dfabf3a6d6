"""Reads the Image Cytometry Standard (ICS) 1 and 2, which Huygens and DIPimage write.

A text header (.ics) is followed by the pixels, or has them beside it (.ids), raw or gzipped. Rows
stay in stored order, which Bio-Formats reverses for Huygens. The standard is that of Dean, Mascio,
Ow, Sudar and Mullikin, Cytometry 11, 561 (1990).
"""

import gzip
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import tifffile

from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.io.formats.base import Source, assembled
from napari_rwpsr.io.metadata import words
from napari_rwpsr.io.metadata.acquisition import Acquisition, Channel
from napari_rwpsr.io.metadata.calibration import Image, note_on_axes
from napari_rwpsr.io.support.lazy import Frames, Pixels, check_claim, raw_array
from napari_rwpsr.io.support.text import decoded, first_bytes

_MOST_BYTES = 2**22  # read in search of the header's end
_WIDEST_PINHOLE_UM = 15  # a radius; as many nanometres would pass no light
_VERSION = re.compile(r"ics_version(.)", re.IGNORECASE)
_START = re.compile(rb"^\W*ics_version", re.IGNORECASE | re.MULTILINE)
_END = re.compile(rb"[\r\n]end[^\w\r\n]?\r?\n")  # in version 2 the pixels follow it
_RESTORED = re.compile(r"\b([cqg]mle|ictm|qtm)\b", re.IGNORECASE)  # Huygens's algorithms
_LETTERS = {"x": "X", "y": "Y", "z": "Z", "t": "T", "time": "T"}
_LETTERS |= dict.fromkeys(("c", "ch", "channel", "channels", "p", "probe"), "C")
_FIGURE = re.compile(r"[-+]?(\d+[.,]?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_NO_UNITS = ("undefined", "relative", "pixel", "pixels", "px")
_BLOCK_BYTES = 2**28  # per chunk of gzipped pixels; large, since seeking back decodes anew


class _Header:
    """The text header's lines of fields, with the keys that libics writes."""

    def __init__(self, path: Path) -> None:
        content = first_bytes(path, _MOST_BYTES)
        end = _END.search(content)
        text = decoded(content[: end.start()] if end else content)
        separator = found[1] if (found := _VERSION.search(text)) else "\t"
        self.lines = [fields for line in text.splitlines() if (fields := _fields(line, separator))]
        self.end = end.end() if end else None  # where the pixels begin, if they follow it

    def values(self, *key: str) -> tuple[str, ...]:
        """Returns the remaining fields of the line that begins with `key`, given in lower case."""
        found = {
            line[len(key) :]
            for line in self.lines
            if tuple(field.lower() for field in line[: len(key)]) == key
        }
        if len(found) > 1:
            raise ValueError(f"Its header gives “{' '.join(key)}” twice. Keep one of the lines.")
        return found.pop() if found else ()

    def word(self, *key: str) -> str:
        return "".join(self.values(*key)[:1]).lower()

    def integers(self, *key: str) -> list[int]:
        texts = self.values(*key)
        if not all(text.isdecimal() for text in texts):
            raise ValueError(
                f"Its header's “{' '.join(key)}” must be whole numbers, not {' '.join(texts)}."
            )
        return list(map(int, texts))


def _is_header(path: Path) -> bool:
    """Returns whether the file begins as an ICS header. Calendars also end in .ics."""
    start = first_bytes(path, 256).replace(b"\0", b"")  # which UTF-16 puts between the letters
    return _START.search(start) is not None


def _fields(line: str, separator: str) -> tuple[str, ...]:
    """Returns a line's fields without the blank ones, except where Huygens means a blank unit."""
    fields = [field.strip() for field in line.split(separator) if field]
    has_units = [field.lower() for field in fields[:2]] == ["parameter", "units"]
    return tuple(field or "undefined" for field in fields if field or has_units)


def _acquisition_of(header: _Header, count: int) -> Acquisition:
    """Returns the optics of `count` channels. Values that Huygens marks `default` are unknown."""

    def figure(name: str, channel: int = 0) -> float | None:
        values, states = (header.values("sensor", kind, name) for kind in ("s_params", "s_states"))
        is_placeholder = _of_channel(states, channel, count).lower() == "default"
        return None if is_placeholder else words.positive(_of_channel(values, channel, count))

    na, channels = figure("numaperture"), []
    for index in range(count):
        kind = _of_channel(header.values("sensor", "type"), index, count)
        emission = figure("lambdaem", index)
        radius_um = figure("pinholeradius", index)  # back-projected to the sample
        if radius_um and radius_um > _WIDEST_PINHOLE_UM:  # libics says µm, but Huygens writes nm
            radius_um /= 1000
        modality = "two-photon" if figure("exphotoncnt", index) == 2 else words.modality_in(kind)
        channel = Channel(
            emission_nm=emission,
            excitation_nm=figure("lambdaex", index),
            modality=modality,
            pinhole_au=words.airy_units(radius_um and 2 * radius_um, 1, emission, na),
            transmitted=words.says_transmitted(kind),
        )
        channels.append(channel)
    history = (" ".join(line) for line in header.lines if line[0].lower() == "history")
    return Acquisition(
        tuple(channels),
        na=na,
        immersion_index=figure("refrinxlensmedium"),
        deconvolved=any(map(_RESTORED.search, history)) or None,
    )


def _of_channel(values: tuple[str, ...], channel: int, count: int) -> str:
    """Returns a channel's value from a list of one for all or one for each, or else ""."""
    if len(set(values)) == 1:
        return values[0]
    return values[channel] if len(values) == count else ""


@contextmanager
def _unzipped(path: Path, offset: int) -> Iterator[gzip.GzipFile]:
    # gzip rewinds to position 0, so it gets a view of the file that begins at the stream.
    with tifffile.FileHandle(path, offset=offset) as tail:
        yield gzip.GzipFile("", "rb", fileobj=tail)  # type: ignore[call-overload]


def _frame(
    shape: list[int], dtype: np.dtype, stream: Any, index: tuple[int, ...], window: Window
) -> np.ndarray:
    """Returns a window of one frame. Reaching it means decoding all that precedes it."""
    stack, plane = shape[: len(index)], shape[len(index) :]
    number, size = int(np.ravel_multi_index(index, stack)), math.prod(plane) * dtype.itemsize
    stream.seek(number * size)
    content = stream.read(size)
    if len(content) < size:
        raise ValueError("It is truncated: it holds fewer pixels than its header says.")
    if number + 1 == math.prod(stack):
        stream.read(1)  # reaching the end makes gzip test its checksum
    return np.frombuffer(content, dtype).reshape(plane)[window]


def read(source: Source) -> Image:
    source.check_series()
    path = _beside(source.path, ".ics") if source.has_suffix(".ids") else source.path
    if not _is_header(path):
        raise ValueError(f"Its header, {path.name}, is missing. Copy both files.")
    header = _Header(path)
    names, sizes = header.values("layout", "order"), header.integers("layout", "sizes")
    if len(names) != len(sizes) or not names or names[0].lower() != "bits":
        raise ValueError(
            "Its header's “layout order” and “layout sizes” must list the bits and then each axis."
        )
    # The header lists the bits, and then the fastest axis first.
    axes, shape = "".join(_LETTERS.get(name.lower(), "Q") for name in names[:0:-1]), sizes[:0:-1]
    if axes.count("X") != 1 or axes.count("Y") != 1:
        raise ValueError(f"Its axes are {', '.join(names[1:])}, but an image needs x and y.")
    holder, offset = _pixel_file(path, header)
    data = _pixels(holder, offset, header, axes, shape, _dtype(header, sizes[0]))
    scales, origins = (_numbers(header, key, len(names)) for key in ("scale", "origin"))
    units = header.values("parameter", "units")
    if units and (len(units) < len(names) or set(units[len(names) :]) - {"undefined"}):
        raise ValueError(
            "Its header's “parameter units” must have a unit for the bits and each axis."
        )
    steps, places, notes = {}, {}, list[str]()
    for at, letter in enumerate(reversed(axes), 1) if units else ():
        if ratio := words.converted(1, units[at], "s" if letter == "T" else "um"):
            steps[letter] = ratio * scales[at] if scales else None
            places[letter] = ratio * origins[at] if origins else None
        elif letter in "TZYX" and units[at].lower() not in _NO_UNITS:
            notes.append(f"The unit of {letter}, “{units[at]}”, is unknown and was ignored.")
    count = shape[axes.index("C")] if "C" in axes else 1
    image = assembled(data, axes, steps, _acquisition_of(header, count), origins=places)
    gain, zero = scales[0] if scales else 1, origins[0] if origins else 0
    if gain and (gain, zero) != (1, 0):
        image = image.calibrated(value_scales=(gain,) * count, value_offsets=(zero,) * count)
    if any(letter == "Q" and length > 1 for letter, length in zip(axes, shape, strict=True)):
        image = image.noting(*note_on_axes(image.calibration.axes, image.data.shape))
    return replace(image.noting(*notes), files=tuple({path, holder} - {source.path}))


def _beside(path: Path, *endings: str) -> Path:
    """Returns the first existing file with one of these endings, or else the first name tried."""
    names = [path.with_suffix(case) for ending in endings for case in (ending, ending.upper())]
    return next((name for name in names if name.is_file()), names[0])


def _pixel_file(path: Path, header: _Header) -> tuple[Path, int]:
    """Returns the file that holds the pixels, and their offset in bytes."""
    if named := header.values("source", "file"):  # perhaps as a path on the computer that wrote it
        holder = path.with_name(PureWindowsPath(named[0]).name)
        offset = sum(header.integers("source", "offset")[:1])
    elif header.word("ics_version").startswith("1"):
        holder, offset = _beside(path, ".ids", ".ids.gz", ".ids.Z"), 0
    elif header.end is None:
        raise ValueError("It is truncated: its header has no end. Copy it again.")
    else:
        holder, offset = path, header.end
    if not holder.is_file():
        raise ValueError(f"Its pixels lie in {holder.name}, which is missing. Copy both files.")
    return holder, offset


def _dtype(header: _Header, bits: int) -> np.dtype:
    kind = header.word("representation", "format") or "integer"
    if kind == "complex":
        raise ValueError("It holds complex numbers. Take their magnitude first.")
    sign = header.word("representation", "sign") or "unsigned"
    whole = {"signed": "i", "unsigned": "u"}.get(sign)
    code = {"real": "f", "float": "f", "integer": whole}.get(kind)
    if code is None or bits not in ((32, 64) if code == "f" else (8, 16, 32, 64)):
        raise ValueError(f"Pixels of {bits} bits, {sign} {kind}, are not supported.")
    order, rising = header.integers("representation", "byte_order"), list(range(1, bits // 8 + 1))
    if bits > 8 and order not in (rising, rising[::-1]):
        raise ValueError(
            f"Its header's “representation byte_order” must be 1 to {bits // 8}, rising or falling."
        )
    return np.dtype(f"{'<' if order == rising else '>'}{code}{bits // 8}")


def _pixels(
    path: Path, offset: int, header: _Header, axes: str, shape: list[int], dtype: np.dtype
) -> Pixels:
    check_claim(shape, dtype, path.stat().st_size)
    compression = header.word("representation", "compression") or "uncompressed"
    if path.suffix.lower() in (".gz", ".z"):
        compression = "gzip" if path.suffix.lower() == ".gz" else "compress"
    if compression == "uncompressed":
        return raw_array(path, offset, shape, dtype, axes)
    if compression != "gzip":
        raise ValueError(
            f"Its compression, “{compression}”, is not supported. Save it with gzip or none."
        )
    leading = min(axes.index("Y"), axes.index("X"))
    opened, frame = partial(_unzipped, path, offset), partial(_frame, shape, dtype)
    frames = Frames(opened, frame, shape[:leading], shape[leading:], dtype.newbyteorder("="))
    chunks, room = list(shape), _BLOCK_BYTES // (math.prod(shape[leading:]) * dtype.itemsize)
    for axis in reversed(range(leading)):
        chunks[axis] = max(1, min(shape[axis], room))
        room //= shape[axis]
    return frames.lazily(chunks)


def _numbers(header: _Header, key: str, count: int) -> list[float]:
    """Returns a parameter's numbers, one for the values and then one per axis, or [] if absent."""
    texts = header.values("parameter", key)
    if texts and (len(texts) != count or not all(map(_FIGURE.fullmatch, texts))):
        raise ValueError(
            f"Its header's “parameter {key}” must be {count} numbers, not {' '.join(texts)}."
        )
    return [words.number(text) or 0.0 for text in texts]


def recognises(source: Source) -> bool:
    return source.has_suffix(".ids") or _is_header(source.path)
