"""What napari calls to open a file or a sample as layers, and to save layers as one file."""

import atexit
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import cycle
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
from napari import layers as napari_layers
from napari.utils.notifications import show_info, show_warning

from napari_rwpsr.core.run.arrays import as_lazy
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.limits import describe_shape
from napari_rwpsr.core.support.progress import SILENT, Progress
from napari_rwpsr.io.bands.band import true_colour
from napari_rwpsr.io.bands.product import ENDINGS, chosen, is_mixed_stack, is_product, read_product
from napari_rwpsr.io.metadata.acquisition import WHITE, colour_of
from napari_rwpsr.io.metadata.calibration import AXES_REMEDY, Calibration, Image, Record
from napari_rwpsr.io.reading import SERIES_REMEDY, loaded, read_image, read_stack
from napari_rwpsr.io.stored.record import RECORD_KEY
from napari_rwpsr.io.support.extras import MissingExtraError
from napari_rwpsr.io.writing import in_16_bits, lossless_dtype, write_image
from napari_rwpsr.job.outputs import stem_of
from napari_rwpsr.plugin import samples
from napari_rwpsr.plugin.work import display
from napari_rwpsr.plugin.work import source as keys
from napari_rwpsr.plugin.work.outcome import Outcome, channel_metadata, record_of_layers
from napari_rwpsr.plugin.work.source import Source, layer_keywords

LayerData = tuple[Any, dict[str, Any], str]

SIXTEEN_BITS = "The same in 16 bits, with its scale recorded (*.tif)"
SAVE_FILTERS = {
    "GeoTIFF or OME-TIFF, as suits the layer (*.tif)": ".tif",
    SIXTEEN_BITS: ".tif",
    "OME-Zarr (*.zarr)": ".zarr",
    "PNG picture (*.png)": ".png",
}
_MOST_CHANNEL_LAYERS = 12  # more are a spectrum, which is better seen with a slider
_IN_MEMORY_BAND = 2**25  # bytes; a larger band is read as it is shown, which makes panning slower
_ENDINGS_OF_PRODUCTS = (*ENDINGS, ".txt", ".xml", ".json")
_SCENE_REMEDY = "Choose another under Scene, in the form of RWP super-resolution."
_NO_RECORD = "These layers are not the channels of one result, so the file holds no recipe."
_COLORMAPS = {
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
_PRIMARIES = {"blue": "translucent_no_depth", "green": "additive", "red": "additive"}


def get_reader(path: str | list[str]) -> Callable[[str], list[Any]] | None:
    """Returns our reader, or None for what it cannot read, so that napari tries another."""
    if not all(map(_may_read, [path] if isinstance(path, str) else path)):
        return None
    return lambda path: read_layers(path) or [(None,)]  # napari's sign that no layer is no error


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


def read_layers(given: str | os.PathLike[str] | list[str]) -> list[LayerData]:
    """Returns the layers of a file or a product, or none if the user cancels.

    A list of files is read as one stack, as is a folder of them.
    """
    path, *others = given if isinstance(given, list) else [os.fspath(given)]
    if others:
        found = scene_layers(read_stack([path, *others]), str(Path(path).parent), 0)
    elif is_product(Path(path)) or is_mixed_stack(Path(path)):
        found = _open_product(Path(path))
    else:
        found = scene_layers(read_image(path), path, 0)
    for _, keywords, _ in found[:-1]:
        keywords["metadata"][keys.MORE_KEY] = True
    for note in found[0][1]["metadata"][keys.NOTES_KEY] if found else ():
        if not note.endswith(AXES_REMEDY):  # the form asks what the axes are
            show_info(note.replace(SERIES_REMEDY, _SCENE_REMEDY))
    return found


def scene_layers(image: Image, path: str, scene: int) -> list[LayerData]:
    """Returns the layers of an image that was read as this scene of a file."""
    name = Path(path).stem.removesuffix(".ome")
    about: dict[str, Any] = {keys.PATH_KEY: path, keys.NOTES_KEY: list(image.notes)}
    if image.scenes:
        name = f"{name} {image.scenes.get(scene, scene)}"
        about |= {keys.SCENE_KEY: scene, keys.SCENES_KEY: dict(image.scenes)}
    return _layers(image, name, about)


def _open_product(path: Path) -> list[LayerData]:
    if "qtpy.QtWidgets" not in sys.modules:  # a script may read with no Qt at all
        return _product_layers(path, SILENT)
    from napari_rwpsr.plugin.parts import awaited

    return awaited(partial(_product_layers, path), f"Opening {path.name}") or []


def _product_layers(path: Path, progress: Progress) -> list[LayerData]:
    """Returns a layer for each spectral band of a product, in true colour if it has those bands.

    An archive stays unpacked until napari quits, because large bands are read as they are shown.
    """
    scratch = Path(tempfile.mkdtemp(prefix="rwpsr-"))
    with ExitStack() as undo:
        undo.callback(shutil.rmtree, scratch, ignore_errors=True)
        product = read_product(path, scratch, progress.part(0, 0.4))
        found, bands = [], chosen(product.bands, None)
        about: dict[str, Any] = {keys.PRODUCT_KEY: str(path), keys.NOTES_KEY: list(product.notes)}
        if mask := product.cloud_mask:
            about[keys.CLOUD_MASK_KEY] = str(mask.path.absolute()), mask.kind
        for number, band in enumerate(bands):
            progress.part(0.4, 1)(number / len(bands), "Reading")
            small = band.plane.nbytes < _IN_MEMORY_BAND
            image = Image(loaded(band.plane, band.path) if small else band.plane, band.calibration)
            found.append(_layer(image, band.name, about | {keys.PATH_KEY: str(band.path)}))
        atexit.register(undo.pop_all().close)
    shown = true_colour(bands[0].calibration.acquisition.sensor, [band.name for band in bands])
    if shown is None:
        return found
    for at, (_, keywords, _) in enumerate(found):
        keywords["visible"] = at in shown
    for at, (colormap, blending) in zip(reversed(shown), _PRIMARIES.items(), strict=True):
        found[at][1].update(colormap=colormap, blending=blending)
    return [one for one in found if not one[1]["visible"]] + [found[at] for at in reversed(shown)]


def _layers(image: Image, name: str, about: dict[str, Any]) -> list[LayerData]:
    """Returns a layer per microscope channel. Bands, colours and long spectra stay in one layer."""
    own = image.calibration
    count, axis, names = own.channel_count(image.data.shape), own.channel_axis, own.channel_names
    are_bands = own.geo is not None or own.acquisition.sensor is not None
    if are_bands and (coloured := _in_true_colour(image)) is not None:
        return [_layer(image, name, about), _layer(coloured, f"{name} true colour", about)]
    if own.rgb or own.alpha or are_bands or count > _MOST_CHANNEL_LAYERS:
        return [_layer(image, name, about)]
    if axis is None:
        return [_layer(image, name, about, **_looks(own, 1)[0])]
    if len(set(names)) < count or not all(names):
        names = tuple(f"{one or 'channel'} {at}" for at, one in enumerate(names or [""] * count))
    found = []
    for at, look in enumerate(_looks(own, count)):
        channel = image.mapped(itemgetter((*[slice(None)] * axis, at)), own.channel(at))
        records = {} if image.record is None else channel_metadata(image.record, at)
        metadata = about | records | {keys.CHANNEL_AXIS_KEY: axis}
        title = f"{name} {names[at]}" if count > 1 else name
        found.append(_layer(channel, title, metadata, **look))
    return found


def _layer(image: Image, name: str, about: dict[str, Any], **look: Any) -> LayerData:
    """Returns one layer, with Z, Y, X and any colours last, as napari shows those axes."""
    last = "ZYXS" if image.calibration.rgb else "ZYX"
    image = image.transposed("".join(sorted(image.calibration.axes, key=last.find)))
    own, levels = image.calibration, [image.data, *image.levels]
    plane = [own.axes.index(letter) for letter in "YX"]
    levels = levels if image.levels else display.thinned_levels(image.data, plane)
    keywords = layer_keywords(own)
    keywords.update(look, name=name, multiscale=len(levels) > 1)
    if not (own.rgb and image.data.dtype == np.uint8):
        values = display.sample_values(levels[-1], plane, own.nodata)
        keywords["contrast_limits"] = display.stretch_of(values)
        keywords["metadata"][keys.RANGE_KEY] = display.span(values)
    keywords["metadata"] |= ({} if image.record is None else {RECORD_KEY: image.record}) | about
    return levels if len(levels) > 1 else levels[0], keywords, "image"


def _looks(calibration: Calibration, count: int) -> list[dict[str, Any]]:
    """Returns `add_image` keywords per channel, in the file's colours if all its dyes' differ."""
    channels = [calibration.acquisition.of_channel(at) for at in range(count)]
    dyes = {at: one.colour for at, one in enumerate(channels) if count == 1 or not one.transmitted}
    if len(set(dyes.values()) - {None, "#000000"}) < len(dyes):
        dyes = dict(zip(dyes, cycle(_COLORMAPS))) if count > 1 else {}
    looks = []
    for at in range(count):
        colour = dyes.get(at) or WHITE
        opacity = 1 if at in dyes or not dyes else _TRANSMITTED_OPACITY
        mixing = {"blending": "additive", "opacity": opacity} if count > 1 else {}
        looks.append({"colormap": _COLORMAPS.get(colour.lower(), colour), **mixing})
    return looks


def _in_true_colour(image: Image) -> Image | None:
    """Returns the red, green and blue bands of a CYX stack as one RGB image, or else None."""
    own = image.calibration
    if own.axes != "CYX":
        return None
    names = list(own.channel_names or [""] * len(image.data))
    channels = ((own.acquisition.of_channel(at), name) for at, name in enumerate(names))
    known = [one.band or one.interpretation or name for one, name in channels]
    if (found := true_colour(own.acquisition.sensor, known) or true_colour(None, names)) is None:
        return None
    coloured = replace(own.joined(list(map(own.channel, found)), axis=2), axes="YXS", rgb=True)
    return replace(image.mapped(lambda data: data[found].transpose(1, 2, 0), coloured), record=None)


# The samples


def _sample_layers(sample: samples.Sample, product: str = "") -> list[LayerData]:
    """Returns a sample's layers. Those of one `product` are selected together."""
    about = {keys.PRODUCT_KEY: product} if product else {}
    return _layers(Image(sample.image, sample.calibration), sample.name, about)


def colours_sample() -> list[LayerData]:
    beads, vesicles = samples.two_colours()
    hidden = [(data, own | {"visible": False}, kind) for data, own, kind in _sample_layers(beads)]
    return hidden + _sample_layers(vesicles, "vesicles")


def bands_sample() -> list[LayerData]:
    return [layer for one in samples.two_resolutions() for layer in _sample_layers(one, "sample")]


def _opener(make: Callable[[], samples.Sample]) -> Callable[[], list[LayerData]]:
    return lambda: _sample_layers(make())


cells_sample, stack_sample, movie_sample, fields_sample, dates_sample = map(
    _opener, (samples.cells, samples.stack, samples.movie, samples.fields, samples.dates)
)


# Saving


def proposed_stem(source: Source) -> Path:
    """Returns the path of its product or file without the ending, or else its layer's name."""
    if source.path:  # a band's own file may lie in a temporary folder
        path = Path(source.product or source.path).absolute()
        return path.parent / (stem_of(path) or "result")
    return Path(re.sub(r'[\x00-\x1f<>:"/\\|?*]', "_", source.name).strip(". ") or "result")


def write_layer(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    return write_layers(path, [(data, attributes, "image")])


def write_layers(path: str, layers: list[LayerData]) -> list[str]:
    # napari hands over only each layer's attributes. An invisible layer reads no pixel.
    copies = (napari_layers.Image(data, **own | {"visible": False}) for data, own, _ in layers)
    try:
        notices = save_layers(path, list(map(Source.of, copies)))
    except ValueError as error:  # napari would report only that this is "not a valid writer"
        raise OSError(str(error)) from error
    for notice in notices:
        show_warning(notice)
    return [path]


def with_copied_bands(layers: list[Source], outcome: Outcome) -> list[Source]:
    """Returns a product's results with its finest bands among them, as the command writes it."""
    share, run, geo = outcome.share, outcome.product_run, layers[0].calibration.geo
    if not (share and run and geo):
        return layers
    found = {one.metadata[keys.WHOLE_KEY]["channel"]: one for one in layers}
    for at, band in enumerate(run.job.wanted):
        if band not in run.bands:
            own = run.calibration.channel(at).placed(geo)
            records = channel_metadata(share.shared.record, at)
            copy = replace(layers[0], name=band.name, levels=(run.copied(band),))
            found[at] = replace(copy, calibration=own, metadata=records)
    return [found[at] for at in sorted(found)]


def save_layers(
    path: str, layers: Sequence[Source], progress: Progress = SILENT, kind: str = ""
) -> tuple[str, ...]:
    """Writes the layers as one file, and returns notices for the user.

    `kind` is one of `SAVE_FILTERS`. An existing file is replaced, as the dialog has already asked.
    """
    record = record_of_layers([layer.metadata for layer in layers])
    images = [_as_saved(layer, len(layers) > 1) for layer in layers]
    image = images[0] if len(images) == 1 else _as_channels(images, record)
    data, own, scale = image.data, image.calibration, 1.0
    # Any layer may be saved with this writer, and only our results have a type of our choosing.
    dtype = lossless_dtype(data) if record is None and not path.lower().endswith(".png") else None
    if kind == SIXTEEN_BITS:
        data, own, dtype, scale = in_16_bits(data, own, progress.part(0, 0))
    notices = write_image(path, data, own, record, dtype=dtype, overwrite=True, progress=progress)
    if scale != 1:
        notices += (f"Multiply its values by {scale:.10g}: that scale is recorded in the file.",)
    is_lost = record is None and any(RECORD_KEY in layer.metadata for layer in layers)
    return (_NO_RECORD, *notices) if is_lost else notices


def _as_saved(layer: Source, is_channel: bool) -> Image:
    """Returns the layer with its name, colour and contrast limits as those of its channel.

    Each axis that it mirrors is reversed, since only a map's format has negative steps.
    """
    own, data, matrix = layer.calibration, layer.data, layer.placement.matrix[:-1, :-1]
    if is_channel and not any(own.channel_names):
        own = replace(own, channel_names=(layer.name,))
    if own.channel_axis is None and own.geo is None:
        channel, colours = own.acquisition.of_channel(0), layer.style["colormap"].colors[:, :3]
        if np.allclose(colours, np.linspace(0, colours[-1], len(colours)), atol=0.01):  # a ramp
            channel = replace(channel, colour=colour_of(*(255 * colours[-1]).tolist()))
        channel = replace(channel, window=tuple(layer.style["contrast_limits"]))
        own = replace(own, acquisition=replace(own.acquisition, channels=(channel,)))
    for axis in np.flatnonzero(np.diag(matrix) < 0).tolist():
        if own.geo is None or own.axes[axis] not in "YX":
            origin, step = np.array(own.origin), matrix[:, axis] / np.linalg.norm(matrix[:, axis])
            origin[: len(step)] += step * own.scale[axis] * (data.shape[axis] - 1)
            own = replace(own, origin=tuple(origin))
            data = np.flip(as_lazy(data, Settings(1)), axis)
    return Image(data, own)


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
    return Image(np.stack([as_lazy(one.data, Settings(1)) for one in images], axis), calibration)
