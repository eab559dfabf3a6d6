"""The interface of a format's module: a `Reader`, a `Writer`, or both."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from napari_rwpsr.io.metadata.calibration import Calibration, Image
from napari_rwpsr.io.output.streaming import EncodingCounts, Output
from napari_rwpsr.io.support.text import first_bytes, metadata_bytes


@dataclass(frozen=True)
class Source:
    """A reader's input: a file or folder, and the number of the image to read from it."""

    path: Path
    series: int = 0

    @cached_property
    def start(self) -> bytes:
        """The file's first 8 bytes, which hold most formats' signatures. Empty for a folder."""
        return first_bytes(self.path, 8)

    @property
    def has_map_sidecar(self) -> bool:
        """Whether a world file, an RPC file or a georeferenced .aux.xml lies beside the file."""
        path, suffix = self.path, self.path.suffix.lower()
        endings = (f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w", ".wld", ".rpb", "_rpc.txt")
        names = (path.stem + case for ending in endings for case in (ending, ending.upper()))
        if any(path.with_name(name).is_file() for name in names if name != path.name):
            return True
        notes, marks = path.with_name(path.name + ".aux.xml"), (b"<GeoTransform", b"<GCPList")
        return notes.is_file() and any(mark in metadata_bytes(notes) for mark in marks)

    def has_suffix(self, *suffixes: str) -> bool:
        return self.path.suffix.lower() in suffixes and self.path.is_file()

    def check_series(self, count: int = 1) -> None:
        if not 0 <= self.series < count:
            raise ValueError(f"It has {count} series, from 0, so none is number {self.series}.")


@dataclass(frozen=True)
class Reader:
    suffixes: tuple[str, ...]  # what a search of a folder picks up; the content picks the reader
    recognises: Callable[[Source], bool]
    read: Callable[[Source], Image]


@dataclass(frozen=True)
class Writer:
    name: str  # as --format takes it
    ending: str  # of the outputs that the command names
    suffixes: tuple[str, ...]
    check: Callable[[dict[str, int], Calibration], None]  # raises if the axes do not fit
    write: Callable[[Path, Output], EncodingCounts]
    suits: Callable[[Path, Calibration], bool] = lambda path, calibration: True
    compressed: bool = True
    holds_crs: bool = False  # whether other programs can read the CRS from it
    is_picture: bool = False  # holds uint8 and uint16 only
    on_cluster: bool = False  # whether a cluster's workers write it directly
