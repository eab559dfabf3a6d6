"""Text files: reading metadata of a bounded size in any encoding, and writing tables safely."""

import csv
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from napari_rwpsr.core.support.limits import describe_bytes
from napari_rwpsr.io.support.atomic import atomic_output

# Bytes. A product's description has some tens of thousands, and a large plate's many millions.
PRODUCT_LIMIT, _METADATA_LIMIT = 4 * 10**6, 256 * 10**6
CSV_ENCODING = "utf-8-sig"  # Excel needs the byte-order mark to read μ


def metadata_bytes(path: Path, limit: int = _METADATA_LIMIT) -> bytes:
    """Returns the file's content. Raises ValueError, without reading it, if it is over `limit`."""
    if (size := path.stat().st_size) > limit:
        raise ValueError(
            f"{path.name} has {describe_bytes(size)}, and the limit for such a file is "
            f"{describe_bytes(limit)}. Check that it is the right file, or download it again."
        )
    return path.read_bytes()


def first_bytes(path: Path, count: int) -> bytes:
    """Returns up to `count` bytes from the start of a file, and none for anything but a file."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(count)


def decoded(content: bytes) -> str:
    """Decodes Unicode text, with a byte-order mark or without, or else Windows-1252.

    An ICS header and an MTL name no encoding, and editors save XML in another than it declares.
    """
    from bs4 import UnicodeDammit

    # JSON's test for UTF-8, 16 or 32 suits any text that begins in ASCII. Any bytes are Latin-1, so
    # the library never goes on to guess, which can garble a µ.
    encodings = [json.detect_encoding(content), "cp1252", "latin-1"]
    return str(UnicodeDammit(content, user_encodings=encodings).unicode_markup)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Writes a table, replacing any file. Pass numbers as numbers: the text "-1" is escaped."""
    with (
        atomic_output(path, overwrite=True) as partial,
        partial.open("w", newline="", encoding=CSV_ENCODING, errors="backslashreplace") as file,
    ):
        csv.writer(file).writerows(map(defused, row) for row in (header, *rows))


def defused(cell: Any) -> Any:
    """Returns the cell, with an apostrophe before text that a spreadsheet would evaluate."""
    if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r")):
        return "'" + cell
    return cell
