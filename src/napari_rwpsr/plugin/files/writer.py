"""One layer as a file, or several as the channels of one."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.utils.notifications import show_warning

from napari_rwpsr.core.run.arrays import as_lazy
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.limits import describe_shape
from napari_rwpsr.core.support.progress import Progress, ProgressCallback
from napari_rwpsr.io.metadata.calibration import Calibration, Image, Record
from napari_rwpsr.io.stored.record import RECORD_KEY
from napari_rwpsr.io.writing import in_16_bits, lossless_dtype, write_image
from napari_rwpsr.job.execute import ProductRun
from napari_rwpsr.plugin.files import looks
from napari_rwpsr.plugin.files.reader import LayerData
from napari_rwpsr.plugin.inputs.placement import Placement
from napari_rwpsr.plugin.inputs.source import CALIBRATION_KEY, WHOLE_KEY, Source, calibration_of
from napari_rwpsr.plugin.work.outcome import Share, channel_metadata, record_of_layers

SIXTEEN_BITS = "The same in 16 bits, with its scale recorded (*.tif)"
SAVE_FILTERS = {
    "GeoTIFF or OME-TIFF, as suits the layer (*.tif)": ".tif",
    SIXTEEN_BITS: ".tif",
    "OME-Zarr (*.zarr)": ".zarr",
    "PNG picture (*.png)": ".png",
}
STACK_FILTERS = {"OME-TIFF (*.ome.tif)": ".ome.tif", "OME-Zarr (*.zarr)": ".zarr"}
_NO_RECORD = "These layers are not the channels of one result, so the file holds no recipe."


def proposed_stem(source: Source) -> Path:
    """Returns the source's path without its suffix, or else a file name made from its layer's."""
    if path := source.path:
        return Path(path).with_name(Path(path).stem.removesuffix(".ome") or "result")
    return Path(re.sub(r'[\x00-\x1f<>:"/\\|?*]', "_", source.name).strip(". ") or "result")


def write_layer(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    return write_layers(path, [(data, attributes, "image")])


def write_layers(path: str, layers: list[LayerData]) -> list[str]:
    try:
        notices = save_layers(path, layers)
    except ValueError as error:  # napari would report only that this is "not a valid writer"
        raise OSError(str(error)) from error
    for notice in notices:
        show_warning(notice)
    return [path]


def with_copied_bands(layers: list[LayerData], share: Share | None) -> list[LayerData]:
    """Returns a product's results with its finest bands among them, as the command writes it."""
    if share is None or not isinstance(run := share.shared.run, ProductRun):
        return layers
    found = {one[1]["metadata"][WHOLE_KEY]["channel"]: one for one in layers}
    for at, band in enumerate(run.job.wanted):
        if band not in run.bands:
            metadata = channel_metadata(share.shared.record, at)
            metadata[CALIBRATION_KEY] = run.calibration.channel(at).to_dict()
            own = {"name": band.name, "metadata": metadata, "multiscale": False}
            found[at] = run.copied(band), layers[0][1] | own, "image"
    return [found[at] for at in sorted(found)]


def save_layers(
    path: str, layers: Sequence[LayerData], progress: ProgressCallback | None = None, kind: str = ""
) -> tuple[str, ...]:
    """Writes the layers as one file, and returns notices for the user.

    `kind` is one of `SAVE_FILTERS`. An existing file is replaced, as the dialog has already asked.
    """
    images = [_image(data, attributes, len(layers) > 1) for data, attributes, _ in layers]
    metadata = [attributes.get("metadata", {}) for _, attributes, _ in layers]
    record = record_of_layers(metadata)
    image = images[0] if len(images) == 1 else _as_channels(images, record)
    # Any layer may be saved with this writer, and only our results have a type of our choosing.
    keep_type = record is None and not path.lower().endswith(".png")
    data, calibration, scale = image.data, image.calibration, 1.0
    dtype = lossless_dtype(data) if keep_type else None
    if kind == SIXTEEN_BITS:
        data, calibration, dtype, scale = in_16_bits(
            data, calibration, Progress(progress).part(0, 0)
        )
    notices = write_image(
        path, data, calibration, record, dtype=dtype, overwrite=True, progress=progress
    )
    if scale != 1:
        notices += (f"Multiply its values by {scale:.10g}: that scale is recorded in the file.",)
    is_lost = record is None and any(RECORD_KEY in one for one in metadata)
    return (_NO_RECORD, *notices) if is_lost else notices


def _image(data: Any, attributes: dict[str, Any], is_channel: bool) -> Image:
    finest = data[0] if attributes.get("multiscale") else data
    metadata, name = attributes.get("metadata", {}), attributes.get("name", "")
    placement = Placement.from_attributes(attributes)
    calibration = calibration_of(placement, finest.shape, metadata, name)
    if is_channel and not any(calibration.channel_names):
        calibration = replace(calibration, channel_names=(name,))
    if calibration.channel_axis is None and calibration.geo is None:
        calibration = _with_look(calibration, attributes)
    return _unflipped(Image(finest, calibration), placement)


def _unflipped(image: Image, placement: Placement) -> Image:
    """Reverses each axis that the layer mirrors, since only a map's format has negative steps."""
    own = image.calibration
    flipped = np.flatnonzero(np.diag(placement.matrix)[:-1] < 0).tolist()
    flipped = [axis for axis in flipped if own.geo is None or own.axes[axis] not in "YX"]
    if not flipped:
        return image
    origin, matrix = np.array(own.origin), placement.matrix[:-1, :-1]
    for axis in flipped:
        direction = matrix[:, axis] / np.linalg.norm(matrix[:, axis])
        origin[: len(direction)] += direction * own.scale[axis] * (image.data.shape[axis] - 1)
    data = np.flip(as_lazy(image.data, Settings(factor=1)), tuple(flipped))
    return Image(data, replace(own, origin=tuple(origin)))


def _with_look(calibration: Calibration, attributes: dict[str, Any]) -> Calibration:
    """Returns the calibration with the layer's colour and contrast limits as its channel's."""
    channel = calibration.acquisition.of_channel(0)
    colour = looks.of_colormap(attributes["colormap"]) or channel.colour
    shown = replace(channel, colour=colour, window=tuple(attributes["contrast_limits"]))
    return replace(calibration, acquisition=replace(calibration.acquisition, channels=(shown,)))


def _as_channels(images: Sequence[Image], record: Record | None) -> Image:
    """Stacks the images lazily as channels, on their record's channel axis or else the first."""
    shapes = dict.fromkeys(describe_shape(image.data.shape) for image in images)
    if len(shapes) > 1:
        raise ValueError(
            f"These layers measure {' and '.join(shapes)}, so they are not the channels of one "
            "image. Save each one by itself."
        )
    if len({str(image.calibration.nodata) for image in images}) > 1:
        raise ValueError("These layers mark missing pixels differently. Save each one by itself.")
    axis = min(record["applied"]["channel_axis"] or 0, images[0].data.ndim) if record else 0
    calibration = Calibration.joined([image.calibration for image in images], axis)
    data = np.stack([as_lazy(image.data, Settings(factor=1)) for image in images], axis)
    return Image(data, calibration)
