"""Finds the planes of a TIFF or a set of them, checks that none is missing, and reads on demand."""

import logging
import math
import re
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from napari_rwpsr.core.support.windows import Window, shape_of
from napari_rwpsr.io.metadata.ome_xml import images_in
from napari_rwpsr.io.support import lazy
from napari_rwpsr.io.support.extras import require
from napari_rwpsr.io.support.text import decoded, metadata_bytes

_COMPANION_SUFFIX = ".ome"
_TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf2", ".tf8")
_READ_WHOLE = 2**28  # bytes; up to here a compressed image is decoded whole, with no need of zarr
_AT_ONCE = 2**24  # bytes; up to here it is read in less time than dask takes to load
# tifffile logs these and carries on with fewer planes, or with zeros in their place.
_DAMAGE = re.compile(r"invalid (page |value )?offset|corrupted|failed to read|missing \d+|zeroed")


@contextmanager
def complaints_collected() -> Iterator[list[str]]:
    """Yields a list that collects tifffile's log messages on this thread, and silences them."""
    complaints: list[str] = []
    thread = threading.get_ident()

    def collect(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            complaints.append(record.getMessage())
        return record.thread != thread

    logging.getLogger("tifffile").addFilter(collect)
    try:
        yield complaints
    finally:
        logging.getLogger("tifffile").removeFilter(collect)


@contextmanager
def open_checked(path: Path, xml: str | None = None) -> Iterator[tifffile.TiffFile]:
    """Yields the open file, or raises ValueError if damaged. `xml` replaces its own OME-XML."""
    with complaints_collected() as complaints, _opened(path, xml) as tif:
        series = tif.series
        damage = next(filter(_DAMAGE.search, complaints), None if series else "no image")
        if damage:
            detail = re.sub(r"<[^>]*>", "", damage).strip()
            raise ValueError(f"It is truncated or damaged ({detail}). Copy it again.")
        for level in (level for one in series for level in one.levels):
            _check_level(level)
        yield tif


def _opened(path: Path, xml: str | None) -> tifffile.TiffFile:
    """Opens the file, overriding tifffile's series for ScanImage and for appended planes.

    Planes that a script appended one by one are a stack, though tifffile lists each as a series.
    """
    with ExitStack() as unless_returned:
        tif = unless_returned.enter_context(tifffile.TiffFile(path, omexml=xml))
        if tif.is_scanimage and tif.is_bigtiff:  # tifffile's layout misses flyback and volumes
            return tifffile.TiffFile(path, is_scanimage=False)
        kinds = {(one.kind, one.shape, one.dtype, len(one)) for one in tif.series}
        first = tif.pages.first if len(tif.series) > 1 else None
        if first is not None and kinds == {("shaped", first.shape, first.dtype, 1)}:
            return tifffile.TiffFile(path, is_shaped=False)
        unless_returned.pop_all()
        return tif


def _check_level(level: Any) -> None:
    lazy.check_claim(level.shape, level.dtype)
    if level.dataoffset is not None:
        lazy.check_length(level.dataoffset + level.nbytes, level.keyframe.parent.filehandle.size)
        return
    for page in level:
        if page is None:
            raise ValueError("Some of its planes are missing. Copy all the files of the set.")
        key, counts = page.keyframe, page.databytecounts
        if min(len(counts), len(page.dataoffsets)) < math.prod(key.chunked):
            lazy.check_claim(key.shape, key.dtype, sum(counts))
            raise ValueError("It is damaged: it holds fewer strips or tiles than its size needs.")
        lazy.check_claim(key.chunks, key.dtype, max(counts))
        ends = map(sum, zip(page.dataoffsets, counts, strict=False))
        lazy.check_length(max(ends), page.parent.filehandle.size)


def levels_of(
    tif: Any, xml: str | None, series: int, axes: str, at_once: bool
) -> Iterator[lazy.Pixels]:
    """Yields each pyramid level of a series, the finest first. See `Source` for `at_once`."""
    opened = partial(_opened, Path(tif.filehandle.path), xml)
    for number, level in enumerate(tif.series[series].levels):
        shape, page = tuple(level.shape), level.keyframe
        is_small = level.nbytes <= _READ_WHOLE and not number
        if at_once and is_small and level.nbytes <= _AT_ONCE and page.colormap is None:
            yield level.asarray()
        elif level.dataoffset is not None and page.is_final and not level.is_multifile:
            holder = Path(page.parent.filehandle.path)  # in a set, that may be another file
            stored = level.dtype.newbyteorder(page.parent.byteorder)
            yield lazy.raw_array(holder, level.dataoffset, shape, stored, axes)
        else:
            rows = page.tilelength or min(page.rowsperstrip, page.imagelength)
            block = (rows, page.tilewidth or page.imagewidth)
            chunks = shape if is_small else lazy.chunks_for(shape, axes, block)
            yield lazy.as_dask(_Decoded(opened, series, number, shape), shape, level.dtype, chunks)


@dataclass
class _Decoded:
    """A pyramid level that must be decoded, not mapped. Each process opens the file itself."""

    opened: Callable[[], tifffile.TiffFile]
    series: int
    level: int
    shape: tuple[int, ...]

    def __call__(self, window: Window) -> np.ndarray:
        if shape_of(window) == self.shape:
            with self.opened() as tif:
                return tif.asarray(series=self.series, level=self.level)
        return self._chunked[window]

    @cached_property
    def _chunked(self) -> Any:
        zarr, tif = require("zarr"), self.opened()
        weakref.finalize(self, tif.close)
        return zarr.open(tif.aszarr(series=self.series, level=self.level), mode="r")

    def __reduce__(self) -> tuple[Any, ...]:
        return _Decoded, (self.opened, self.series, self.level, self.shape)


@dataclass(frozen=True, eq=False)
class Description:
    """A set's parsed OME-XML, as seen from one of its files.

    The XML may be in each TIFF, in one of them, or in a companion file. Its TiffData elements name
    each plane's file by its UUID and file name.
    """

    root: Element
    path: Path  # the file that was asked for
    uuid: str | None  # the UUID of that file
    home: Path  # the file that holds the description

    @cached_property
    def images(self) -> list[Element]:
        return images_in(self.root)

    def files_of(self, image: Element) -> list[Path]:
        links = image.findall("{*}Pixels/{*}TiffData/{*}UUID")
        return list(dict.fromkeys(map(self._file, links))) or [self.home]

    def _file(self, link: Element) -> Path:
        if self.uuid and (link.text or "").strip() == self.uuid:
            return self.path  # whatever it is called now
        return self.path.parent / link.get("FileName", self.path.name)

    @cached_property
    def own(self) -> list[int]:
        """The numbers of the images with planes in this file, or of all for a companion file."""
        numbers = range(len(self.images))
        return [n for n in numbers if self.path in self.files_of(self.images[n])] or list(numbers)

    def only(self, number: int) -> str:
        """Returns the XML of one image, so that tifffile does not look for the others' files."""
        image = self.images[number]
        links = image.iterfind("{*}Pixels/{*}TiffData/{*}UUID")
        uuid = next((link.text for link in links if self._file(link) == self.path), self.uuid)
        root = Element(self.root.tag, {"UUID": uuid} if uuid else {})
        others = set(self.images) - {image}
        root.extend(one for one in self.root if one not in others)
        return ElementTree.tostring(root, encoding="unicode")


def describe(path: Path, xml: str | bytes | None) -> Description | None:
    """Returns the description that the file's own `xml` holds or points to, or else None."""
    with suppress(ElementTree.ParseError, OSError, tifffile.TiffFileError):
        root, home = _parsed(xml), path
        uuid, pointer = root.get("UUID"), root.find("{*}BinaryOnly")
        if pointer is not None:
            home = path.parent / pointer.get("MetadataFile", "")
            root = _parsed(_own_xml(home))
        links = {(link.text or "").strip() for link in root.iterfind(".//{*}TiffData/{*}UUID")}
        if uuid is None and len(links) == 1 and path.suffix.lower() != _COMPANION_SUFFIX:
            uuid = links.pop()  # it names one file only, which must be itself
        if images_in(root):
            return Description(root, path, uuid, home)
    return None


def _parsed(xml: str | bytes | None) -> Element:
    return ElementTree.fromstring(decoded(xml).lstrip() if isinstance(xml, bytes) else xml or "")


def _own_xml(path: Path) -> str | bytes | None:
    if not path.is_file():
        return None
    if path.suffix.lower() not in _TIFF_SUFFIXES:
        return metadata_bytes(path)
    with tifffile.TiffFile(path) as tif:
        return tif.ome_metadata


def members(path: Path) -> frozenset[Path]:
    """Returns the TIFFs that are read with this file: its set, or else only the file itself."""
    is_companion, found = path.suffix.lower() == _COMPANION_SUFFIX, None
    with complaints_collected(), suppress(Exception):  # a fault is reported when it is read
        if is_companion:
            found, whole_set = describe(path, metadata_bytes(path)), True
        elif path.suffix.lower() in _TIFF_SUFFIXES:
            with tifffile.TiffFile(path) as tif:
                found, whole_set = describe(path, tif.ome_metadata), tif.is_mmstack
        if found is not None:
            images = found.images if whole_set else [found.images[n] for n in found.own]
            files = {file for image in images for file in found.files_of(image)}
            if is_companion or path in files:
                return frozenset(file.resolve() for file in files)
    return frozenset([path.resolve()])


def one_of_each_set(paths: list[Path]) -> list[Path]:
    """Returns the paths, without those that are read as part of an earlier one's set."""
    kept, covered = set(), set[Path]()
    # Companions go last: they add nothing if their TIFFs are listed.
    for path in sorted(paths, key=lambda path: path.suffix.lower() == _COMPANION_SUFFIX):
        if path.resolve() in covered:  # each file of a large set may hold megabytes of XML
            continue
        own = members(path)
        if not own <= covered:
            kept.add(path)
        covered |= own
    return [path for path in paths if path in kept]
