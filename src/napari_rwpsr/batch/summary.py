"""The summary table and the report of a batch.

Both belong to the folder: a run adds its own images to what earlier runs, or others that are under
way, have written. It does so as it goes, so that a kill loses next to nothing.
"""

import csv
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from napari_rwpsr.io.metadata.calibration import Calibration
from napari_rwpsr.io.report import Entry, entries_in, write_report
from napari_rwpsr.io.stored.record import separate_images
from napari_rwpsr.io.support.atomic import lock_beside
from napari_rwpsr.io.support.text import CSV_ENCODING, defused, write_csv
from napari_rwpsr.job.fingerprint import FINGERPRINT_KEY
from napari_rwpsr.job.outputs import record_in

_FIGURES = ("mu", "noise_std", "whiteness")
_COLUMNS = ("input", "output", "status", "image", *_FIGURES, "method", "warnings", "error")
_WORK_PER_SAVE = 10  # times a save's own duration, so that a long table does not slow its batch
_SERIES = re.compile(r"series (\d+)")

Row = dict[str, Any]
_Key = tuple[str, int]  # an input, and a series in it


def rows_of(record: Mapping[str, Any], calibration: Calibration) -> list[Row]:
    figures = {name: np.array(record[name], object) for name in _FIGURES}
    shared = {"method": record["method"], "warnings": " ".join(record["warnings"])}
    return [
        {"image": name, **{key: values[index] for key, values in figures.items()}, **shared}
        for name, index in separate_images(record, calibration)
    ]


class _Shared(ABC):
    """A file that holds something for each image, with this run's additions still to be saved."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._unsaved: list[Any] = []
        self._due = 0.0

    @abstractmethod
    def _merge(self, path: Path, additions: list[Any]) -> None:
        """Writes the file again, with the additions."""

    def _add(self, addition: Any) -> None:
        self._unsaved.append(addition)
        if time.monotonic() >= self._due:
            with suppress(OSError):  # open in Excel, perhaps; the last save reports it
                self.save()

    def save(self) -> None:
        if self.path is not None and self._unsaved:
            with lock_beside(self.path):
                start = time.monotonic()
                self._merge(self.path, self._unsaved)
            self._unsaved = []
            self._due = time.monotonic() + _WORK_PER_SAVE * (time.monotonic() - start)


class Summary(_Shared):
    def __init__(self, path: Path | None, overwrite: bool) -> None:
        super().__init__(path)
        if path is not None and self._read(path) is None and not overwrite:
            raise FileExistsError(
                f"{path} is not a summary of ours, or a spreadsheet has changed its columns or "
                "separators. Rename it, or name another --summary."
            )

    def add(self, source: Path, series: int, rows: list[Row], gives_way: bool) -> None:
        """Replaces the image's rows. With `gives_way`, those of an earlier result stay instead."""
        if series:
            names = (filter(None, (f"series {series}", row.get("image"))) for row in rows)
            rows = [row | {"image": ", ".join(name)} for row, name in zip(rows, names, strict=True)]
        rows = [{"input": str(source), **row} for row in rows]
        self._add(((defused(str(source)), series), rows, gives_way))

    def _read(self, path: Path) -> dict[_Key, list[Row]] | None:
        """Returns the rows of each image, or None if the file is another kind of table."""
        found: dict[_Key, list[Row]] = {}
        if not path.exists():
            return found
        with path.open(newline="", encoding=CSV_ENCODING, errors="replace") as file:
            table = csv.DictReader(file)
            if tuple(table.fieldnames or ()) != _COLUMNS:
                return None
            for row in table:
                series = _SERIES.match(row["image"] or "")
                found.setdefault((row["input"], int(series[1]) if series else 0), []).append(row)
        return found

    def _merge(self, path: Path, additions: list[Any]) -> None:
        known = self._read(path) or {}
        for key, rows, gives_way in additions:
            if not (gives_way and any(row["status"] != "failed" for row in known.get(key, ()))):
                known[key] = rows
        rows = (row for rows in known.values() for row in rows)
        write_csv(path, _COLUMNS, ([row.get(name) for name in _COLUMNS] for row in rows))


class Report(_Shared):
    """An entry stays for as long as its result in `folder` has the entry's fingerprint."""

    def __init__(self, path: Path | None, folder: Path) -> None:
        super().__init__(path)
        self._folder = folder
        self._fingerprints: dict[str, Any] = {}  # of the results, each read once
        self.earlier = {one.output: one for one in self._true_entries(path)} if path else {}

    def add(self, entry: Entry) -> None:
        self._fingerprints[entry.output] = entry.record.get(FINGERPRINT_KEY)
        self._add(entry)

    def _true_entries(self, path: Path) -> list[Entry]:
        return [entry for entry in entries_in(path) if entry.error or self._is_true(entry)]

    def _is_true(self, entry: Entry) -> bool:
        own, known = entry.record.get(FINGERPRINT_KEY), self._fingerprints
        if known.get(entry.output, "") != own:  # not yet read, or made anew by another run
            record = record_in(self._folder / entry.output)
            known[entry.output] = record.get(FINGERPRINT_KEY) if record else ""
        return known[entry.output] == own

    def _merge(self, path: Path, additions: list[Any]) -> None:
        known = {entry.output or entry.name: entry for entry in self._true_entries(path)}
        for entry in additions:
            if entry.output and entry.name in known and known[entry.name].error:
                del known[entry.name]
            known[entry.output or entry.name] = entry
        write_report(path, list(known.values()))
