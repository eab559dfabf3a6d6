"""Reads metadata files of a bounded size, and decodes text whose encoding is not known."""

import json
from pathlib import Path

from napari_rwpsr.core.support.limits import describe_bytes

# Bytes. A product's description has some tens of thousands, and a large plate's many millions.
PRODUCT_LIMIT, _METADATA_LIMIT = 4 * 10**6, 256 * 10**6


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
