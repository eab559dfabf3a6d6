"""A file or a sample as layers: one for each of a microscope's channels."""

import atexit
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from napari.utils.notifications import show_info

from napari_rwpsr.core.support.progress import Cancelled, Progress, ProgressCallback
from napari_rwpsr.io.bands.product import ENDINGS, chosen, is_mixed_stack, is_product, read_product
from napari_rwpsr.io.metadata.calibration import AXES_REMEDY, Calibration, Image
from napari_rwpsr.io.reading import SERIES_REMEDY, loaded, read_image, read_stack
from napari_rwpsr.io.stored.record import RECORD_KEY
from napari_rwpsr.io.support.extras import MissingExtraError
from napari_rwpsr.plugin import samples
from napari_rwpsr.plugin.files import looks
from napari_rwpsr.plugin.inputs.source import (
    CHANNEL_AXIS_KEY,
    CLOUD_MASK_KEY,
    NOTES_KEY,
    PATH_KEY,
    PRODUCT_KEY,
    RANGE_KEY,
    SCENE_KEY,
    SCENES_KEY,
    layer_keywords,
)
from napari_rwpsr.plugin.work.display import sample_values, span, stretch_of, thinned_levels
from napari_rwpsr.plugin.work.outcome import channel_metadata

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
            from napari_rwpsr.plugin.toolkit.parts import awaited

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
    order = looks.composed([layer[1] for layer in found], sensor)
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
    if are_bands and (coloured := looks.in_true_colour(image)) is not None:
        return [_layer(image, name), _layer(coloured, f"{name} true colour")]
    if calibration.rgb or calibration.alpha or are_bands or count > _MOST_CHANNEL_LAYERS:
        return [_layer(image, name)]
    if count == 1:
        return [_channel_layer(image, 0, name, **looks.alone(calibration))]
    names = calibration.channel_names
    if len(set(names)) < count or not all(names):
        names = tuple(f"{own or 'channel'} {at}" for at, own in enumerate(names or [""] * count))
    return [
        _channel_layer(image, index, f"{name} {names[index]}", **look)
        for index, look in enumerate(looks.together(calibration, count))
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
