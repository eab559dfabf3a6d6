"""Atomic writes: an output is written under a hidden name, and renamed once it is complete."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

PARTIAL_PREFIX = ".rwpsr-partial-"
_SIDE_FILES = (".aux.xml", ".ovr", ".msk")  # GDAL reads these as part of the raster beside them


def is_zarr_store(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def check_replaceable(path: Path, overwrite: bool) -> None:
    if not os.path.lexists(path):
        return
    if not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or ask to overwrite it.")
    if not (path.is_file() or is_zarr_store(path)):
        raise FileExistsError(f"{path} is neither a file nor a Zarr store, so it is not replaced.")


def check_spares(output: Path, inputs: Iterable[Path]) -> None:
    """Refuses an output that is an input under any name, lies inside one, or holds one."""
    target = output.resolve()
    for source in inputs:
        real = source.resolve()
        same = target.exists() and real.exists() and target.samefile(real)
        if same or target.is_relative_to(real) or real.is_relative_to(target):
            raise ValueError(f"{output} would overwrite the input {source}. Choose another output.")


def lock_beside(path: Path) -> AbstractContextManager[object]:
    """Returns the lock for a file that several runs add to. It ends with a killed process."""
    from filelock import FileLock

    return FileLock(path.with_name(".rwpsr-lock"))


@contextmanager
def atomic_output(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yields a temporary path for a file or folder, which is renamed to `path` on success.

    The temporary path is in a hidden folder beside `path`, under a name that no reader picks up.
    """
    path = path.absolute()
    check_replaceable(path, overwrite)
    scratch = _new_scratch(path)
    partial, is_only_copy = scratch / "partial", False
    try:
        yield partial
        if partial.is_file():
            with partial.open("r+b") as file:
                os.fsync(file.fileno())
        try:
            check_replaceable(path, overwrite)
            _swap(partial, path)
        except OSError as error:
            kept = _set_aside(partial, path)
            is_only_copy = kept == partial
            cause = str(error.strerror or error).rstrip(".")
            raise type(error)(
                f"{path} could not be replaced ({cause}). Is it open in another program? The new "
                f"result is kept as {kept}."
            ) from error
    finally:
        if not is_only_copy:
            shutil.rmtree(scratch, ignore_errors=True)


def _new_scratch(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    # Not mkdtemp: on Windows it makes an owner-only access list, which the output would keep.
    scratch = path.parent / f"{PARTIAL_PREFIX}{secrets.token_hex(4)}"
    scratch.mkdir()
    with suppress(OSError):  # some network drives have no modes
        scratch.chmod(path.parent.stat().st_mode)  # a cluster's workers may be another user
    return scratch


@contextmanager
def scratch_beside(path: Path) -> Iterator[Path]:
    """Yields a hidden folder on the same disk as `path`, and removes it afterwards."""
    scratch = _new_scratch(path.absolute())
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _swap(partial: Path, path: Path) -> None:
    """Moves the new output and its side files into place, or else puts everything back."""
    moves = []
    for ending in _SIDE_FILES:
        new, old = Path(f"{partial}{ending}"), Path(f"{path}{ending}")
        if old.exists() and (path.exists() or new.exists()):  # it would describe the old pixels
            moves.append((old, partial.with_name(f"previous{ending}")))
        if new.exists():  # GDAL puts a CRS that GeoTIFF cannot express in one
            moves.append((new, old))
    if os.path.lexists(path) and (path.is_dir() or partial.is_dir()):
        moves.append((path, partial.with_name("previous")))  # a folder takes two steps
    with ExitStack() as undo:
        for source, target in moves:
            source.rename(target)
            undo.callback(target.rename, source)
        partial.replace(path)
        undo.pop_all()


def _set_aside(partial: Path, path: Path) -> Path:
    """Moves a finished output to a new name beside `path`, if it can, and returns where it is."""
    stem, dot, endings = path.name.partition(".")
    kept = path.with_name(f"{stem}_new_{secrets.token_hex(2)}{dot}{endings}")
    try:
        if os.path.lexists(kept):
            return partial
        for ending in (*_SIDE_FILES, ""):
            if (new := Path(f"{partial}{ending}")).exists():
                new.rename(f"{kept}{ending}")
    except OSError:
        return partial
    return kept
