"""Lists and copies OME-Zarr's groups of images: plates, wells and collections."""

import json
import re
from pathlib import Path
from typing import Any

from napari_rwpsr.io.support.extras import require
from napari_rwpsr.io.support.text import metadata_bytes

_KNOWN_VERSION = re.compile(r"0\.[1-6](?!\d)")


def attributes(path: Path) -> dict[str, Any]:
    """Returns a group's OME attributes, or raises ValueError for an unknown version."""
    found: dict[str, Any] = {}
    if (path / "zarr.json").is_file():
        found = json.loads(metadata_bytes(path / "zarr.json")).get("attributes", {})
    elif (path / ".zattrs").is_file():
        found = json.loads(metadata_bytes(path / ".zattrs"))
    ome = found.get("ome", found)
    holders = [*ome.get("multiscales", ()), ome.get("plate", {}), ome.get("well", {})]
    for holder in [ome] if "ome" in found else holders:
        version = str(holder.get("version", "0.4"))
        if not _KNOWN_VERSION.match(version):
            raise ValueError(
                f"It is OME-Zarr {version}, and this napari-rwpsr knows versions up to "
                "0.6. Update napari-rwpsr, or convert the store."
            )
    return dict(ome)


def inside(path: Path, name: str) -> Path:
    """Returns `path / name`, or raises ValueError if the name leads out of the store."""
    if ".." in Path(name).parts or Path(name).anchor:
        raise ValueError(f"It refers to {name}, which lies outside the store.")
    return path / name


def images_in(path: Path) -> list[Path]:
    """Returns the folder of each image: the store itself, or those that it groups."""
    ome = attributes(path)
    if "multiscales" in ome:
        return [path]
    if "plate" in ome:
        wells = (inside(path, well["path"]) for well in ome["plate"]["wells"])
        return [image for well in wells for image in _fields(well)]
    if "well" in ome:
        return _fields(path)
    names = attributes(path / "OME").get("series")
    if names is None:
        folders = (item.name for item in path.iterdir() if item.is_dir() and item.name != "labels")
        names = sorted(folders, key=lambda name: (len(name), name))
    return [inside(path, name) for name in names if "multiscales" in attributes(inside(path, name))]


def _fields(well: Path) -> list[Path]:
    listed = attributes(well).get("well")
    if listed is None:
        raise ValueError(f"Its well {well.parent.name}/{well.name} is missing. Copy it again.")
    return [inside(well, image["path"]) for image in listed["images"]]


def is_plate(path: Path) -> bool:
    try:
        return "plate" in attributes(path)
    except (ValueError, OSError):  # reported when it is read
        return False


def copy_plate(source: Path, target: Path) -> None:
    """Writes the plate metadata of `source` to `target`, listing only the images it has so far."""
    zarr, plate = require("zarr"), attributes(source)["plate"]

    def group(path: Path, key: str | None = None, content: dict[str, Any] | None = None) -> None:
        made = zarr.open_group(path, mode="a", zarr_format=3)
        if key and content:
            kept = {name: value for name, value in content.items() if name != "version"}
            made.attrs["ome"] = {"version": "0.5", key: kept}

    wells = []
    for listed in plate["wells"]:
        well, folder = attributes(source / listed["path"])["well"], inside(target, listed["path"])
        images = [one for one in well["images"] if (folder / one["path"] / "zarr.json").is_file()]
        if images:
            wells.append(_with_indices(listed, plate))
            group(folder.parent)
            group(folder, "well", well | {"images": images})
    if wells:
        group(target, "plate", plate | {"wells": wells})


def _with_indices(well: dict[str, Any], plate: dict[str, Any]) -> dict[str, Any]:
    """Returns a well's entry with the row and column indices that versions before 0.4 lack."""
    if "rowIndex" in well:
        return well
    row, column = well["path"].split("/")
    rows, columns = ([one["name"] for one in plate[key]] for key in ("rows", "columns"))
    return well | {"rowIndex": rows.index(row), "columnIndex": columns.index(column)}
