"""A file or a sample as layers: one for each of a microscope's channels."""

import atexit
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from napari.utils.notifications import show_info, show_warning

from napari_rwpsr.core.run.arrays import as_lazy
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.limits import describe_shape
from napari_rwpsr.core.support.progress import Cancelled, Progress, ProgressCallback
from napari_rwpsr.io.bands.band import true_colour
from napari_rwpsr.io.bands.product import ENDINGS, chosen, is_mixed_stack, is_product, read_product
from napari_rwpsr.io.metadata.acquisition import WHITE, Channel, colour_of
from napari_rwpsr.io.metadata.calibration import AXES_REMEDY, Calibration, Image, Record
from napari_rwpsr.io.reading import SERIES_REMEDY, loaded, read_image, read_stack
from napari_rwpsr.io.stored.record import RECORD_KEY
from napari_rwpsr.io.support.extras import MissingExtraError
from napari_rwpsr.io.writing import in_16_bits, lossless_dtype, write_image
from napari_rwpsr.job.execute import ProductRun
from napari_rwpsr.plugin import samples
from napari_rwpsr.plugin.work.display import sample_values, span, stretch_of, thinned_levels
from napari_rwpsr.plugin.work.outcome import Share, channel_metadata, record_of_layers
from napari_rwpsr.plugin.work.placement import Placement
from napari_rwpsr.plugin.work.source import (
    CALIBRATION_KEY,
    CHANNEL_AXIS_KEY,
    CLOUD_MASK_KEY,
    NOTES_KEY,
    PATH_KEY,
    PRODUCT_KEY,
    RANGE_KEY,
    SCENE_KEY,
    SCENES_KEY,
    WHOLE_KEY,
    Source,
    calibration_of,
    layer_keywords,
)

LayerData = tuple[Any, dict[str, Any], str]

_MOST_CHANNEL_LAYERS = 12  # more are a spectrum, which is better seen with a slider
_IN_MEMORY_BAND = 2**25  # bytes
_ENDINGS_OF_PRODUCTS = (*ENDINGS, ".txt", ".xml", ".json")
_SCENE_REMEDY = "Choose another under Scene, in the form of RWP super-resolution."


def get_reader(path: str | list[str]) -> Callable[[str], list[Any]] | None:
    """Returns our reader, or None for what it cannot read, so that napari tries another."""
    paths = [path] if isinstance(path, str) else path
    return _read_for_napari if all(map(_may_read, paths)) else None


def _may_read(name: str) -> bool:
    """Whether it is local and, if a folder, an archive or a text file, holds what we read."""
    if "://" in name:
        return False
    path = Path(name)
    if not path.is_dir():
        return not name.lower().endswith(_ENDINGS_OF_PRODUCTS) or is_product(path)
    try:
        return is_product(path) or bool(read_image(path, lazy=True))
    except MissingExtraError:  # reading it will say what to install
        return True
    except (ValueError, OSError):
        return False


def _read_for_napari(path: str | list[str]) -> list[Any]:
    return read_layers(path) or [(None,)]  # napari's sign that nothing is wrong with no layers


def read_layers(path: str | os.PathLike[str] | list[str]) -> list[LayerData]:
    """Returns the layers of a file or a product, or none if the user cancels.

    A list of files is read as one stack, as is a folder of them.
    """
    if isinstance(path, list) and len(path) == 1:
        path = path[0]
    if not isinstance(path, list) and is_product(Path(path)):
        return _open_product(Path(path))
    image = read_stack(path) if isinstance(path, list) else read_image(path)
    is_on_map = image.calibration.geo is not None and image.calibration.axes == "CYX"
    if is_on_map and not isinstance(path, list) and is_mixed_stack(Path(path)):
        return _open_product(Path(path))
    for note in image.notes:
        if not note.endswith(AXES_REMEDY):  # the form asks what the axes are
            show_info(note.replace(SERIES_REMEDY, _SCENE_REMEDY))
    return _file_layers(image, Path(path[0]).parent if isinstance(path, list) else path, 0)


def read_scene(path: str, scene: int) -> list[LayerData]:
    return _file_layers(read_image(path, series=scene), path, scene)


def _open_product(path: Path) -> list[LayerData]:
    work = partial(_product_layers, path)
    try:
        if "qtpy.QtWidgets" in sys.modules:  # a script may read with no Qt at all
            from napari_rwpsr.plugin.parts import awaited

            found, notes = awaited(work, f"Opening {path.name}")
        else:
            found, notes = work(None)
    except Cancelled:
        return []
    for note in notes:
        show_info(note)
    return found


def _product_layers(
    path: Path, progress: ProgressCallback | None
) -> tuple[list[LayerData], tuple[str, ...]]:
    """Returns a layer for each spectral band of a product, and the notes to show.

    An archive stays unpacked until napari quits, because large bands are read as they are shown.
    """
    report, scratch = Progress(progress), Path(tempfile.mkdtemp(prefix="rwpsr-"))
    with ExitStack() as undo:
        undo.callback(shutil.rmtree, scratch, ignore_errors=True)
        product = read_product(path, scratch, report.part(0, 0.4))
        found, spectral = [], chosen(product.bands, None)
        about: dict[str, Any] = {PRODUCT_KEY: str(path), NOTES_KEY: list(product.notes)}
        if product.cloud_mask is not None:
            about[CLOUD_MASK_KEY] = str(product.cloud_mask.path.absolute()), product.cloud_mask.kind
        for number, band in enumerate(spectral):
            report.part(0.4, 1)(number / len(spectral), "Reading")
            small = band.plane.nbytes < _IN_MEMORY_BAND
            plane = loaded(band.plane, band.path) if small else band.plane
            found.append(_layer(Image(plane, band.calibration), band.name))
            found[-1][1]["metadata"] |= about | {PATH_KEY: str(band.path)}
        atexit.register(undo.pop_all().close)
    sensor = spectral[0].calibration.acquisition.sensor
    order = composed([layer[1] for layer in found], sensor)
    return [found[index] for index in order], product.notes


def _file_layers(image: Image, path: str | os.PathLike[str], scene: int) -> list[LayerData]:
    name = Path(path).stem.removesuffix(".ome")
    origin: dict[str, Any] = {PATH_KEY: os.fspath(path), NOTES_KEY: list(image.notes)}
    if image.scenes:
        name = f"{name} {image.scenes.get(scene, scene)}"
        origin |= {SCENE_KEY: scene, SCENES_KEY: dict(image.scenes)}
    found = _layers(image, name)
    for _, keywords, _ in found:
        keywords["metadata"] |= origin
    return found


def _layers(image: Image, name: str) -> list[LayerData]:
    """Returns a layer per microscope channel. Bands, colours and long spectra stay in one layer."""
    calibration = image.calibration
    count = calibration.channel_count(image.data.shape)
    are_bands = calibration.geo is not None or calibration.acquisition.sensor is not None
    if are_bands and (coloured := in_true_colour(image)) is not None:
        return [_layer(image, name), _layer(coloured, f"{name} true colour")]
    if calibration.rgb or calibration.alpha or are_bands or count > _MOST_CHANNEL_LAYERS:
        return [_layer(image, name)]
    if count == 1:
        return [_channel_layer(image, 0, name, **alone(calibration))]
    names = calibration.channel_names
    if len(set(names)) < count or not all(names):
        names = tuple(f"{own or 'channel'} {at}" for at, own in enumerate(names or [""] * count))
    return [
        _channel_layer(image, index, f"{name} {names[index]}", **look)
        for index, look in enumerate(together(calibration, count))
    ]


def _channel_layer(image: Image, index: int, name: str, **look: object) -> LayerData:
    axis = image.calibration.channel_axis
    if axis is None:
        return _layer(image, name, **look)
    pick: Any = (*[slice(None)] * axis, index)
    one = image.mapped(lambda data: data[pick], image.calibration.channel(index))
    found = _layer(one, name, **look)
    found[1]["metadata"][CHANNEL_AXIS_KEY] = axis
    if image.record is not None:
        found[1]["metadata"] |= channel_metadata(image.record, index)
    return found


def _layer(image: Image, name: str, **look: object) -> LayerData:
    order = _viewing_order(image.calibration)
    calibration = image.calibration.transposed(order)
    levels = [level.transpose(order) for level in (image.data, *image.levels)]
    plane = [calibration.axes.index(letter) for letter in "YX"]
    levels = levels if image.levels else thinned_levels(levels[0], plane)
    keywords = layer_keywords(calibration)
    keywords.update(look, name=name, multiscale=len(levels) > 1)
    if not (calibration.rgb and image.data.dtype == np.uint8):
        values = sample_values(levels[-1], plane, calibration.nodata)
        keywords["contrast_limits"] = stretch_of(values)
        keywords["metadata"][RANGE_KEY] = span(values)
    if image.record is not None:
        keywords["metadata"][RECORD_KEY] = image.record
    return levels if len(levels) > 1 else levels[0], keywords, "image"


def _viewing_order(calibration: Calibration) -> list[int]:
    """Returns the axis order that puts Z, Y, X and any colours last, as napari shows those axes."""
    last = "ZYXS" if calibration.rgb else "ZYX"
    return sorted(range(len(calibration.axes)), key=lambda axis: last.find(calibration.axes[axis]))


def colours_sample() -> list[LayerData]:
    beads, vesicles = map(_sample_layers, samples.two_colours())
    for (_, hidden, _), (_, shown, _) in zip(beads, vesicles, strict=True):
        hidden["visible"], shown["metadata"][PRODUCT_KEY] = False, "vesicles"  # selected together
    return [*beads, *vesicles]


def bands_sample() -> list[LayerData]:
    found = [layer for sample in samples.two_resolutions() for layer in _sample_layers(sample)]
    for _, keywords, _ in found:
        keywords["metadata"][PRODUCT_KEY] = "sample"
    return found


def _sample_layers(sample: samples.Sample) -> list[LayerData]:
    return _layers(Image(sample.image, sample.calibration), sample.name)


def _opener(make: Callable[[], samples.Sample]) -> Callable[[], list[LayerData]]:
    return lambda: _sample_layers(make())


cells_sample, stack_sample, movie_sample, fields_sample, dates_sample = map(
    _opener, (samples.cells, samples.stack, samples.movie, samples.fields, samples.dates)
)


# How a file's layers first look: a channel's colour, and named bands in true colour.

_NAMED = {
    "#00ff00": "green",
    "#ff00ff": "magenta",
    "#00ffff": "cyan",
    "#ffff00": "yellow",
    "#ff0000": "red",
    "#0000ff": "blue",
    WHITE: "gray",
}
_TRANSMITTED_OPACITY = 0.3  # its bright background would wash the dyes out
# From the bottom up. The first is opaque, so that it hides the other bands.
_PRIMARIES = (("blue", "translucent_no_depth"), ("green", "additive"), ("red", "additive"))


def _colormap(colour: str) -> str:
    return _NAMED.get(colour.lower(), colour)


def _stated(channel: Channel) -> str | None:
    return None if channel.colour == "#000000" else channel.colour


def alone(calibration: Calibration) -> dict[str, Any]:
    """Returns the `add_image` keywords that colour a file's only channel."""
    return {"colormap": _colormap(_stated(calibration.acquisition.of_channel(0)) or WHITE)}


def together(calibration: Calibration, count: int) -> list[dict[str, Any]]:
    """Returns `add_image` keywords per channel, in the file's colours if all its dyes' differ."""
    channels = [calibration.acquisition.of_channel(index) for index in range(count)]
    dyes = {at: _stated(one) for at, one in enumerate(channels) if not one.transmitted}
    if None in dyes.values() or len(set(dyes.values())) < len(dyes):
        spare = list(_NAMED)
        dyes = {at: spare[number % len(spare)] for number, at in enumerate(dyes)}
    return [
        {
            "colormap": _colormap(dyes.get(at) or WHITE),
            "blending": "additive",
            "opacity": _TRANSMITTED_OPACITY if dyes and at not in dyes else 1.0,
        }
        for at in range(count)
    ]


def of_colormap(colormap: Mapping[str, Any]) -> str | None:
    """Returns "#rrggbb" for a colormap that ramps from black to one colour, or else None."""
    colours = np.asarray(colormap["colors"], float)[:, :3]
    ramp = np.linspace(0, 1, len(colours))[:, None] * colours[-1]
    return (
        colour_of(*(255 * colours[-1]).tolist()) if np.allclose(colours, ramp, atol=0.01) else None
    )


def in_true_colour(image: Image) -> Image | None:
    """Returns the red, green and blue bands of a CYX stack as one RGB image, or else None."""
    own = image.calibration
    if own.axes != "CYX":
        return None
    channels = [own.acquisition.of_channel(index) for index in range(len(image.data))]
    names = own.channel_names or [""] * len(channels)
    known = [
        one.band or one.interpretation or name for one, name in zip(channels, names, strict=True)
    ]
    found = true_colour(own.acquisition.sensor, known) or true_colour(None, list(names))
    if found is None:
        return None
    joined = own.joined([own.channel(index) for index in found], axis=2)
    coloured = replace(joined, axes="YXS", rgb=True)
    return replace(image.mapped(lambda data: data[found].transpose(1, 2, 0), coloured), record=None)


def composed(keywords: Sequence[dict[str, Any]], sensor: str | None) -> list[int]:
    """Styles a product's layers in place as a true-colour composite, and returns their order."""
    found = true_colour(sensor, [one["name"] for one in keywords])
    if found is None:
        return list(range(len(keywords)))
    rest = [index for index in range(len(keywords)) if index not in found]
    for index in rest:
        keywords[index]["visible"] = False
    for index, (colormap, blending) in zip(reversed(found), _PRIMARIES, strict=True):
        keywords[index] |= {"colormap": colormap, "blending": blending}
    return [*rest, *reversed(found)]


# One layer as a file, or several as the channels of one.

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
    colour = of_colormap(attributes["colormap"]) or channel.colour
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
