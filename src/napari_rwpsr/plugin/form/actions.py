"""What the form's buttons, lists and menu do besides Run: the PSF's tools, scenes and recipes.

Each action takes the form, and may return a message. Those that take time are `Steps`.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_rwpsr.core.api import resolve_blur
from napari_rwpsr.core.psf.measured import MeasuredPSF
from napari_rwpsr.core.psf.microscope import OPTICS
from napari_rwpsr.core.support.pixels import in_memory
from napari_rwpsr.io.automatic.chromatic import alignment_in
from napari_rwpsr.io.automatic.plan import label_of
from napari_rwpsr.io.reading import read_image
from napari_rwpsr.io.stored import recipe, snippets
from napari_rwpsr.io.stored.record import RECORD_KEY, recipe_of
from napari_rwpsr.plugin import files, layers, parts
from napari_rwpsr.plugin.form.form import Form
from napari_rwpsr.plugin.jobs import Steps
from napari_rwpsr.plugin.work.placement import Placement, current_index
from napari_rwpsr.plugin.work.source import PATH_KEY, SCENE_KEY
from napari_rwpsr.plugin.work.task import joined

_FILTER = "Recipes (*.json)"


def measure_alignment(form: Form, key: str) -> Steps:
    if key not in form.beads or key in form.alignments:
        return None
    beads = form.beads[key]
    shifts = form.alignments[key] = yield partial(alignment_in, joined(beads))
    for layer in filter(None, (one.layer() for one in beads)):
        layer.visible = False  # or their light would be added to the specimen's
    form.refresh()
    moved = enumerate(shifts[1:], 1)
    return " ".join(f"{one.name or f'Channel {at}'}: {one.report}" for at, one in moved)


def add_psf(form: Form) -> Steps:
    """Adds the PSF as a layer in the middle of the image, where its size can be judged."""
    request = form.requests()[0]
    source, layout, axes = request.source, request.layout, list(request.settings.axes)
    index = current_index(form.viewer, request.placement(fine=False), layout.shape)
    channel = layout.channel(request.stack_index((*index, 0)))  # of colours, the first
    settings = yield partial(resolve_blur, request.unread_pixels(), request.settings)
    kernel = yield lambda _: settings.kernel(channel, layout.image_shape).astype(np.float32)
    look = _look(f"{source.name} PSF", fine := request.placement(), axes)
    middle = fine.matrix @ (*np.array(layout.output_shape[: source.ndim]) // 2, 1)
    look["translate"] = middle[axes] - look["scale"] * (np.array(kernel.shape) // 2)
    layers.add_layer(form.viewer, source, kernel, **look)


def average_beads(form: Form) -> Steps:
    """Makes the beads' average the PSF. For planes, a z-stack gives only its plane of focus."""
    beads, subject = form.psf.measured_source(), form.subject.source()
    if beads.rgb or beads.ndim > 3 or beads.calibration.channel_axis is not None:
        raise ValueError("The beads must be one plane or one z-stack, of one channel.")
    is_flat, diameter = beads.ndim == 3 and not form.subject.is_volume, form.psf.diameter.get() or 0
    label = label_of(subject.calibration) or label_of(beads.calibration)
    size, unit = beads.calibration.pixel_size(range(beads.ndim)) or (None, "um")
    pixels = yield partial(in_memory, beads.data)
    average = partial(MeasuredPSF.from_beads, pixels, size, unit, diameter_nm=diameter)
    psf = yield lambda progress: average(progress=progress)
    report = yield lambda _: psf.beads.beside(label) if psf.beads else ""
    spot = (psf.in_focus() if is_flat else psf).image
    look = _look(f"{beads.name} average", beads.placement, list(range(-spot.ndim, 0)))
    layer = layers.add_layer(form.viewer, subject, spot, **look)
    form.psf.image.offer_layers(layers.image_layers(form.viewer), layer)
    return f"The average of the beads is now the PSF. {report}"


def _look(name: str, placement: Placement, axes: list[int]) -> dict[str, Any]:
    """Returns the keywords of a PSF's layer, which has the pixels of `placement` along `axes`."""
    units, labels = ([own[at] for at in axes] for own in (placement.units, placement.axis_labels))
    grid = {"scale": np.linalg.norm(placement.matrix[:-1, :-1], axis=0)[axes], "units": units}
    return grid | {"axis_labels": labels, "name": name, "rgb": False, "colormap": "inferno"}


def open_scene(form: Form, scene: int | None) -> Steps:
    """Shows the chosen scene, and hides the file's others and their results."""
    viewer, layer = form.viewer, form.subject.layer.layer
    if layer is None or scene is None or scene == layer.metadata.get(SCENE_KEY, scene):
        return
    path = layer.metadata[PATH_KEY]
    own = [one for one in layers.image_layers(viewer) if one.metadata.get(PATH_KEY) == path]
    if not (wanted := [one for one in own if one.metadata.get(SCENE_KEY) == scene]):
        found = yield lambda _: files.scene_layers(read_image(path, series=scene), path, scene)
        wanted = [viewer.add_image(data, **keywords) for data, keywords, _ in found]
    results = [one for one, source in layers.made_from.items() if source() in own]
    viewer.layers.selection = set(wanted)
    layers.show_only(viewer, wanted, own + results)


def save_recipe(form: Form) -> str | None:
    current = form.recipe()
    if chosen := parts.ask_save_path(form, "Save recipe", "recipe", {_FILTER: ".json"}):
        recipe.save_recipe(chosen[0], current)
    return chosen and "The recipe is saved."


def load_recipe(form: Form) -> str | None:
    if path := QFileDialog.getOpenFileName(form, "Load recipe", "", _FILTER)[0]:
        form.show_recipe(recipe.load_json(path))
    return path and "The recipe is loaded."


def take_from_result(form: Form) -> str:
    layer = form.viewer.layers.selection.active
    if layer is None or RECORD_KEY not in layer.metadata:
        raise ValueError("Select a result in the layer list first.")
    form.show_recipe(recipe_of(layer.metadata[RECORD_KEY]))
    return f"These are the settings of {layer.name}."


def copy_command(form: Form) -> str:
    """Copies the command that has the form's choices for the first chosen image."""
    task = form.tasks(whole=True)[0]
    choices, source = task.choices, task.sources[0]
    given: dict[str, Any] = {"auto": True} if choices.auto or task.is_product else {}
    given |= choices.settings | ({} if choices.volume is None else {"volume": choices.volume})
    given |= {OPTICS[name].flag: value for name, value in choices.optics.items()}
    if (beads := form.beads.get(form.align.value)) and beads[0].path:
        given["align_beads"] = beads[0].path
        del given["alignment"]
    if needs_file := snippets.needs_recipe_file(given):
        given = {"recipe": snippets.RECIPE_FILE}
    if SCENE_KEY in source.metadata:
        given["series"] = source.metadata[SCENE_KEY]
    if source.calibration.axes != form.subject.source().calibration.axes and not task.guides:
        given["axes"] = source.calibration.axes
    if choices.guides:
        given["guide"] = [guide.path or "GUIDE" for guide in task.guides]
    if choices.bands or (task.dates and task.has_bands):
        given["bands"] = tuple(choices.bands or (one.source.band_name for one in task.requests))
    if (mask := choices.cloud_mask) is not True:
        given["cloud_mask"] = str(mask.path) if mask else "none"
    dates = [own[0].product or own[0].path for own in task.dates]
    paths = [path or "INPUT" for path in dates or [task.path]]
    return _copy(snippets.command_line(given, *paths), Path(paths[0]).name, needs_file)


def copy_python(form: Form) -> str:
    """Copies the Python call for the first chosen layer."""
    request = form.tasks(whole=True)[0].requests[0]
    call = snippets.python_call(request.settings, bool(request.guides))
    return _copy(call, request.source.name, snippets.RECIPE_FILE in call)


def _copy(text: str, subject: str, needs_file: bool) -> str:
    QApplication.clipboard().setText(text)
    caveat = f" It needs {snippets.RECIPE_FILE}, so save the recipe too." if needs_file else ""
    return f"Copied. It processes the whole of {subject}.{caveat}"


RECIPE_MENU = {
    "Save…": save_recipe,
    "Load…": load_recipe,
    "Take from the selected result": take_from_result,
    "Copy as a command": copy_command,
    "Copy as a Python call": copy_python,
    "Reset to Automatic": Form.reset,
}
