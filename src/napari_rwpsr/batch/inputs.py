"""From files, folders and patterns to a list of inputs, each with a name for its output."""

import glob
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path

from napari_rwpsr.io.bands.archives import is_archive
from napari_rwpsr.io.bands.product import is_product
from napari_rwpsr.io.formats.ome_sets import one_of_each_set
from napari_rwpsr.io.formats.table import is_image
from napari_rwpsr.io.support.atomic import is_zarr_store
from napari_rwpsr.job.beside import RESULT_MARK, is_packaged, is_result, stem_of


def find_inputs(
    words: Sequence[str], recursive: bool, stacks: bool, products: bool
) -> dict[Path, Path]:
    """Returns a map from each input to its output's path within a folder, less the ending.

    With `stacks` the inputs are folders. With `products`, the folder or archive of one is an input.
    Our own results are left out, unless they are named. A name that matches nothing stays in the
    list, to be reported as a failure.
    """
    found: dict[Path, tuple[Path, Path]] = {}
    is_whole = cache(is_product) if products else lambda path: False
    for word in words:
        path = Path(word).expanduser()
        matches = _folders(path, recursive) if stacks else _files(path, recursive, is_whole)
        if path.exists() or RESULT_MARK not in path.name:
            matches = [(one, at) for one, at in matches if one == path or not is_result(one)]
        for path, folder in matches or [(Path(word), Path())]:
            found.setdefault(path.resolve(), (path, folder / stem_of(path)))
    names = dict(found.values())
    return _told_apart({path: names[path] for path in one_of_each_set(list(names))})


def _files(
    path: Path, recursive: bool, is_whole: Callable[[Path], bool]
) -> list[tuple[Path, Path]]:
    """Returns (input, subfolder it was found in) for a file, a folder or a pattern."""
    if path.is_dir() and not is_zarr_store(path) and not is_whole(path):
        return [(item, item.parent.relative_to(path)) for item in _walk(path, recursive, is_whole)]
    if path.exists():
        return [(path, Path())]
    exact = not path.name.endswith("*")  # "*.dat" means that ending, known to us or not
    return [
        (m, Path())
        for m in _matches(path)
        if is_image(m) or (exact and m.is_file()) or ((m.is_dir() or is_archive(m)) and is_whole(m))
    ]


def _folders(path: Path, recursive: bool) -> list[tuple[Path, Path]]:
    found = []
    for top in [path] if path.exists() else _matches(path):
        if not top.is_dir() or is_zarr_store(top):
            raise ValueError(f"--stack takes folders of planes, and {top} is not one.")
        planes = (p for p in _walk(top, recursive) if p.is_file() and not is_result(p))
        for folder in dict.fromkeys(plane.parent for plane in planes):
            found.append((folder, folder.relative_to(top).parent))
    return found


def _matches(pattern: Path) -> list[Path]:
    """Expands a pattern, as Windows shells do not. Folders that exist are taken literally."""
    root = next((folder for folder in pattern.parents if folder.is_dir()), Path())
    rest = str(pattern.relative_to(root))
    for text in (rest, rest.replace("[", "[[]")):  # brackets may be a name's own
        if found := glob.glob(text, root_dir=root, recursive=True):  # noqa: PTH207
            return [root / name for name in sorted(found)]
    return []


def _walk(
    folder: Path, recursive: bool, is_whole: Callable[[Path], bool] = lambda path: False
) -> Iterator[Path]:
    for item in sorted(folder.iterdir()):
        if item.name.startswith(".") or item.name.lower().endswith(".oif.files"):
            continue
        if is_image(item) or (
            (is_packaged(item) or (recursive and item.is_dir())) and is_whole(item)
        ):
            yield item
        elif recursive and item.is_dir() and not item.is_symlink():
            yield from _walk(item, recursive, is_whole)


def _told_apart(names: dict[Path, Path]) -> dict[Path, Path]:
    """Returns unique output names. Those that clash gain their folder, ending, then a number."""
    names = dict(names)
    for group in _clashes(names):
        if len({path.absolute().anchor for path in group}) == 1:
            common = os.path.commonpath([path.parent.resolve() for path in group])
            for path in group:
                below = path.parent.resolve().relative_to(common)
                names[path] = names[path].parent / below / names[path].name
    for group in _clashes(names):
        names |= {path: Path(f"{names[path]}_{path.suffix[1:]}") for path in group}
    while groups := _clashes(names):
        for group in groups:
            names |= {path: Path(f"{names[path]}_{n}") for n, path in enumerate(group, 1)}
    return names


def _clashes(names: dict[Path, Path]) -> list[list[Path]]:
    groups = defaultdict(list)
    for path, name in names.items():
        groups[str(name).casefold()].append(path)  # many disks ignore case
    return [group for group in groups.values() if len(group) > 1]
