"""Unpacking a product's zip or tar, with guards against path traversal and decompression bombs."""

import gzip
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from functools import partial
from lzma import LZMAError
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from napari_rwpsr.core.support.limits import describe_bytes
from napari_rwpsr.core.support.progress import Progress

ENDINGS = (".zip", ".tar", ".tar.gz", ".tgz")
# Imagery packs to a half or a third, and a scene that is nearly all fill to about a hundredth.
_MOST_EXPANSION = 200
_ALWAYS_ALLOWED = 2**30  # bytes
_MOST_MEMBERS = 10_000  # a Sentinel-2 product has about 150
_KEPT = 16  # characters of a long folder's name, which still tell the sensor
_BLOCK = 2**22  # bytes
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, gzip.BadGzipFile, zlib.error, LZMAError, EOFError)
_LOCKED = (RuntimeError, NotImplementedError)  # zipfile's, for a password or an unknown method

Wanted = Callable[[PurePosixPath], bool]


class _Member(NamedTuple):
    path: PurePosixPath
    size: int  # in bytes, unpacked. Neither library reads more than this.
    is_file: bool  # and no link, device or folder
    open: Callable[[], Any]
    position: float  # in the archive, from 0 to 1


def is_archive(path: Path) -> bool:
    """Returns whether `path` is a file with an archive's ending. The content is not checked."""
    return path.name.lower().endswith(ENDINGS) and path.is_file()


def holds_any(archive: Path, wanted: Wanted) -> bool:
    """Returns whether any member is wanted. Raises ValueError on damage before the first such."""
    try:
        with closing(_members(archive)) as members:
            return any(wanted(member.path) for member in members)
    except _DAMAGE as error:
        raise _damaged(archive, error) from error


def unpack(archive: Path, folder: Path, wanted: Wanted, progress: Progress) -> None:
    """Writes the wanted members into `folder` as plain files, in one pass over the archive."""
    folder.mkdir()
    try:
        with closing(_members(archive)) as members:
            for member in members:
                if wanted(member.path):
                    target = _place_of(member, archive, folder)
                    report = partial(progress, member.position, "Unpacking")
                    _write(member, archive, target, report)
    except _DAMAGE as error:
        raise _damaged(archive, error) from error


def _place_of(member: _Member, archive: Path, folder: Path) -> Path:
    """Returns a member's path in `folder`. Raises for a link, an escaping path or a full disk."""
    path = member.path
    if not member.is_file or path.is_absolute() or ".." in path.parts or ":" in str(path):
        raise ValueError(
            f"{archive} holds {path}, which is a link or lies outside the product's folder, so "
            "it is not unpacked. Download the product again from its provider."
        )
    if member.size > shutil.disk_usage(folder).free:
        raise OSError(f"{folder.parent} has no room to unpack {archive}. Free some disk space.")
    return folder.joinpath(*map(short_name, path.parent.parts), path.name)


def short_name(name: str) -> str:
    """Returns a folder's name cut short, since ESA's own would pass Windows's limit on a path."""
    digest = zlib.crc32(name.encode(errors="replace"))
    return name if len(name) <= _KEPT + 9 else f"{name[:_KEPT]}~{digest:08x}"


def gunzipped(path: Path, folder: Path, most_bytes: int) -> Path:
    """Writes a gzipped file's content into `folder`, and returns its path there."""
    try:
        with gzip.open(path) as file:
            content = file.read(most_bytes + 1)
    except _DAMAGE as error:
        raise _damaged(path, error) from error
    if len(content) > most_bytes:
        raise ValueError(f"{path} unpacks to over {describe_bytes(most_bytes)}. Remove it.")
    (folder / path.stem).write_bytes(content)
    return folder / path.stem


def _write(member: _Member, archive: Path, target: Path, report: Callable[[], None]) -> None:
    try:
        source: IO[bytes] = member.open()
    except _LOCKED as error:
        raise ValueError(
            f"{archive} has a password or an unusual compression. Unpack it, and give its folder."
        ) from error
    target.parent.mkdir(parents=True, exist_ok=True)
    with source, target.open("wb") as file:
        while block := source.read(_BLOCK):
            report()
            file.write(block)


def _members(archive: Path) -> Generator[_Member, None, None]:
    """Yields the members, and raises ValueError once they are too many or too large.

    Members that are not wanted count too, since a tar.gz must inflate them to pass them.
    """
    limit, total = max(_ALWAYS_ALLOWED, _MOST_EXPANSION * archive.stat().st_size), 0
    listed = _in_zip if archive.suffix.lower() == ".zip" else _in_tar
    for count, member in enumerate(listed(archive), 1):
        total += member.size
        if total > limit or count > _MOST_MEMBERS:
            raise ValueError(
                f"{archive} would unpack to over {describe_bytes(limit)} or {_MOST_MEMBERS} files, "
                "which no product of its size does. If you trust it, unpack it and give its folder."
            )
        yield member


def _in_zip(archive: Path) -> Iterator[_Member]:
    with zipfile.ZipFile(archive) as opened:
        for item in opened.infolist():
            at = item.header_offset / archive.stat().st_size
            path, is_file = _path(item.filename), not item.is_dir()
            yield _Member(path, item.file_size, is_file, partial(opened.open, item), at)


def _in_tar(archive: Path) -> Iterator[_Member]:
    with archive.open("rb") as file, tarfile.open(fileobj=file) as opened:
        for item in opened:
            at = file.tell() / archive.stat().st_size
            read = partial(opened.extractfile, item)
            yield _Member(_path(item.name), item.size, item.isfile(), read, at)
        # tarfile takes a cut or garbled header for the end, and would drop the later bands.
        # Reading on also makes gzip compare its checksum.
        stream: Any = opened.fileobj
        stream.seek(opened.offset - 1)
        ending = stream.read(_BLOCK)[1:]
        if len(ending) < tarfile.BLOCKSIZE or any(ending[: tarfile.BLOCKSIZE]):
            raise tarfile.ReadError("it is cut short")


def _path(name: str) -> PurePosixPath:
    return PurePosixPath(name.replace("\\", "/"))


def _damaged(archive: Path, error: Exception) -> ValueError:
    cause = str(error).partition(":\n")[0]
    return ValueError(f"{archive} is damaged ({cause}). Download it again.")
