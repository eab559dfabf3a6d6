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
    """Decodes any form of Unicode, with or without a byte-order mark, or else Windows-1252."""
    try:
        return content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")
