"""Sizes beyond which a request is refused before anything is allocated, and the free memory."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from pathlib import Path, PurePosixPath

from napari_rwpsr.core.support.threads import holding

MAX_FACTOR = 32
MAX_PSF_SAMPLES = 2**27
MAX_OUTPUT_PIXELS = 2**42
_LEAST_LIMIT = 10**9  # bytes; the libraries alone take nearly half of it
_limit: ContextVar[int | None] = ContextVar("memory_limit", default=None)
_share = ContextVar("memory_share", default=1.0)
# The caps of Linux cgroups 2 and 1. Above `memory.high` a process is throttled to a crawl.
_CAPS = ("memory.max", "memory.high", "memory.limit_in_bytes")
# Cached files are left out, because the kernel drops them to make room.
_HELD = re.compile(r"^(?:anon|total_rss) (\d+)$", re.MULTILINE)


class TooLargeError(ValueError):
    """The request exceeds a stated limit or the memory of this machine."""


def describe_shape(shape: Sequence[int]) -> str:
    return " × ".join(str(length) for length in shape)


def describe_bytes(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


def check_psf_shape(shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_PSF_SAMPLES:
        raise TooLargeError(
            f"The psf would span {describe_shape(shape)} output pixels, over the limit of "
            f"{MAX_PSF_SAMPLES:,}. Check its width, its unit and the pixel size, or crop it."
        )


def check_output_shape(shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_OUTPUT_PIXELS:
        raise TooLargeError(
            f"The result would have {describe_shape(shape)} pixels, over the limit of "
            f"{MAX_OUTPUT_PIXELS:,}. Lower the factor or process a part of the image."
        )


def memory_limit(limit: int | None) -> AbstractContextManager[None]:
    """Makes the runs begun in this context plan to keep the whole process within `limit` bytes."""
    return holding(_limit, limit)


def memory_share(share: float) -> AbstractContextManager[None]:
    """Makes the runs begun in this context plan with only this share of the free memory."""
    return holding(_share, share)


def bytes_of(size: str | float) -> int:
    """Returns the bytes in a size given as a number, or as text such as "4GB" or "2GiB"."""
    found = re.fullmatch(r"\s*(\d+\.?\d*)\s*(?:([kmgt])(i?))?b?\s*", str(size), re.IGNORECASE)
    if found is None:
        raise ValueError(f"Cannot read the memory size {size!r}. Write it as 4GB or 1.5GB.")
    power = " kmgt".index((found[2] or " ").lower())
    count = round(float(found[1]) * (1024 if found[3] else 1000) ** power)
    if count < _LEAST_LIMIT:
        given, least = describe_bytes(count), describe_bytes(_LEAST_LIMIT)
        raise ValueError(f"A memory of {given} is too little. Give {least} or more.")
    return count


def available_memory() -> int:
    """Returns the bytes that this process may still take, under its own and its cgroups' limits."""
    import psutil

    process = psutil.Process()
    room = [psutil.virtual_memory().available, *room_in_groups(process.memory_info().rss)]
    if (limit := _limit.get()) is not None:
        room.append(limit - process.memory_info().rss)
    if hasattr(psutil, "RLIMIT_AS"):
        cap = process.rlimit(psutil.RLIMIT_AS)[0]
        if cap != psutil.RLIM_INFINITY:
            room.append(cap - process.memory_info().vms)
    return max(0, int(_share.get() * min(room)))


def room_in_groups(own_bytes: int, process: Path = Path("/proc/self")) -> Iterator[int]:
    """Yields the bytes left under each cap that a scheduler or container set on the process."""
    for folder in _groups(process):
        caps = [int(text) for name in _CAPS if (text := _text(folder / name)).isdecimal()]
        if caps:
            held = _HELD.search(_text(folder / "memory.stat"))  # by all the job's processes
            yield min(caps) - max(own_bytes, int(held[1]) if held else 0)


def _groups(process: Path) -> Iterator[Path]:
    """Yields the folders of the process's cgroup and of its ancestors, which Slurm caps."""
    paths = {}
    for line in _text(process / "cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _text(process / "mountinfo").splitlines():
        place, _, about = line.partition(" - ")
        kind, options = about.partition(" ")[0], about.rpartition(" ")[2].split(",")
        if kind in paths and (kind == "cgroup2" or "memory" in options):
            # A container sees only its own part of the tree.
            top, mount = (field.replace(r"\040", " ") for field in place.split()[3:5])
            own = paths[kind].relative_to(top) if paths[kind].is_relative_to(top) else Path()
            yield from (Path(mount, part) for part in (own, *own.parents))


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:  # another system, or a group without this file
        return ""
