"""Recovers the optics and channel names of a napari layer that another reader plugin made."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from xml.etree import ElementTree

from napari_rwpsr.io.metadata import ome_xml
from napari_rwpsr.io.metadata.acquisition import Acquisition
from napari_rwpsr.io.metadata.calibration import Calibration, Header
from napari_rwpsr.io.reading import read_image

_SEPARATOR = " :: "  # between channel, scene number, scene name and file, in bioio's plugins
_DEFAULT_NAME = re.compile(r"Channel:\d+:(\d+)")
_Described = tuple[Acquisition, Sequence[str], int]  # with the channels' names and their count


def with_layer_metadata(
    calibration: Calibration,
    shape: Sequence[int],
    metadata: Mapping[str, object],
    name: str = "",
    path: str | PathLike[str] | None = None,
) -> Calibration:
    """Returns `calibration`, completed with any acquisition and channel names found for a layer.

    ndevio and bioio's plugins leave an OME model in `metadata`, and napari-ome-zarr leaves
    nothing, so the header of the file at `path` is read too. These plugins split the channels, and
    only the layer's `name` says which one it is. Whatever cannot be read stays unknown.
    """
    parts = [part.strip() for part in name.split(_SEPARATOR)]
    # A scene's number is followed by its name; a channel called "488" is not.
    numbers = [int(part) for part in parts[:-2] if part.isdecimal()] if len(parts) > 2 else []
    scene = numbers[-1] if numbers else 0
    found = [*_from_file(path, scene, numbers), *_from_model(metadata, scene)]
    if not found:
        return calibration
    header = Header(calibration.acquisition, calibration.channel_names)
    for described in found:
        header.add(*_for_layer(described, calibration.channel_count(shape), parts))
    return calibration.described(shape, header.acquisition.along(calibration.axes), header.names)


def _from_file(
    path: str | PathLike[str] | None, scene: int, numbers: list[int]
) -> Iterator[_Described]:
    """Yields the file's description, unless it cannot be read or the layer's scene is unclear."""
    with suppress(ValueError, OSError, ImportError, MemoryError):
        if path is not None:
            image = read_image(path, series=scene, lazy=True)
            own = image.calibration
            # A plate's fields share their optics, unlike a project's images.
            is_zarr = str(path).rstrip("/\\").lower().endswith(".zarr")
            if numbers or not image.scenes or is_zarr:
                yield own.acquisition, own.channel_names, own.channel_count(image.data.shape)


def _from_model(metadata: Mapping[str, object], scene: int) -> Iterator[_Described]:
    """Yields the description in the first OME model or OME-XML text in a layer's metadata."""
    for value in metadata.values():
        with suppress(Exception):  # another library's object, which may fail in any way
            is_model = hasattr(value, "to_xml") and hasattr(type(value), "model_fields")
            xml = value.to_xml() if is_model else value  # type: ignore[attr-defined]
            if isinstance(xml, str) and "openmicroscopy.org/Schemas/OME" in xml[:2000]:
                root = ElementTree.fromstring(xml)
                images = ome_xml.images_in(root)
                image = images[scene if len(images) > 1 else 0]
                names = ome_xml.channel_names(image)
                acquisition = ome_xml.acquisition_of(root, image).with_transmitted_found(names)
                yield acquisition, names, len(names)
                return


def _for_layer(
    described: _Described, count: int, parts: list[str]
) -> tuple[Acquisition, Sequence[str]]:
    """Returns the acquisition and the names of only those `count` channels that the layer has."""
    acquisition, names, total = described
    if count == total:
        return acquisition, names
    index = _channel_named(parts, names) if count == 1 else None
    if index is None or index >= total:
        return replace(acquisition.without_channels(), ome_xml=None), ()
    return acquisition.of_channels(slice(index, index + 1)), names[index : index + 1]


def _channel_named(parts: list[str], names: Sequence[str]) -> int | None:
    """Returns the index of the one channel that the parts of a layer's name identify, or None."""
    # napari-ome-zarr puts the image's name and a colon first.
    candidates = {*parts, parts[-1].rpartition(": ")[2]}
    matches = [index for index, name in enumerate(names) if name and name in candidates]
    matches += [int(found[1]) for part in parts if (found := _DEFAULT_NAME.fullmatch(part))]
    return matches[0] if len(set(matches)) == 1 else None
