"""What the form's buttons, lists and menu do besides Run: the PSF's tools, scenes and recipes."""

from functools import partial
from pathlib import Path
from typing import Any

import napari
import numpy as np
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_rwpsr.core.api import resolve_blur
from napari_rwpsr.core.psf.base import PSF
from napari_rwpsr.core.psf.measured import MeasuredPSF
from napari_rwpsr.core.psf.microscope import OPTICS
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.pixels import in_memory
from napari_rwpsr.core.support.progress import Progress, ProgressCallback
from napari_rwpsr.io.automatic.chromatic import alignment_in
from napari_rwpsr.io.automatic.plan import label_of
from napari_rwpsr.io.stored import recipe, snippets
from napari_rwpsr.io.stored.record import RECORD_KEY, recipe_of
from napari_rwpsr.plugin import layers
from napari_rwpsr.plugin.files import LayerData, read_scene
from napari_rwpsr.plugin.form.form import Form
from napari_rwpsr.plugin.form.subject import InputFields
from napari_rwpsr.plugin.jobs import Runner
from napari_rwpsr.plugin.parts import Status, ask_save_path, menu_button
from napari_rwpsr.plugin.work.placement import Placement, current_index
from napari_rwpsr.plugin.work.request import LayerRequest
from napari_rwpsr.plugin.work.source import PATH_KEY, SCENE_KEY, Source
from napari_rwpsr.plugin.work.task import joined

_FILTER = "Recipes (*.json)"


class PsfTools:
    def __init__(self, viewer: napari.Viewer, form: Form, runner: Runner, status: Status) -> None:
        self._viewer, self._form, self._runner, self._status = viewer, form, runner, status
        self.buttons = form.add_psf.native, form.psf.beads.native
        for button, action in zip(self.buttons, (self.add_psf, self.average_beads), strict=True):
            button.clicked.connect(status.guarded(action))
        form.align.changed.connect(self.measure_beads)

    def measure_beads(self, key: str) -> None:
        if key in self._form.beads and key not in self._form.alignments:
            work = partial(alignment_in, joined(self._form.beads[key]))
            self._runner.submit(work, partial(self._keep_alignment, key))

    def _keep_alignment(self, key: str, shifts: Any) -> None:
        self._form.alignments[key] = shifts
        for layer in filter(None, (one.layer() for one in self._form.beads.get(key, ()))):
            layer.visible = False  # or their light would be added to the specimen's
        self._form.refresh()
        moved = enumerate(shifts[1:], 1)
        self._status.say(
            " ".join(f"{one.name or f'Channel {at}'}: {one.report}" for at, one in moved)
        )

    def add_psf(self) -> None:
        request = self._form.requests()[0]
        index = current_index(self._viewer, request.placement(False), request.layout.shape)
        channel = request.layout.channel(request.stack_index((*index, 0)))  # of colours, the first
        work = partial(_kernel_on_show, request, channel)
        self._runner.submit(work, partial(self._add_kernel, request))

    def _add_kernel(self, request: LayerRequest, kernel: np.ndarray) -> None:
        """Adds the PSF as a layer in the middle of the image, where its size can be judged."""
        source, axes, fine = request.source, list(request.settings.axes), request.placement()
        middle = fine.matrix @ (*np.array(request.layout.output_shape[: source.ndim]) // 2, 1)
        look = _look(f"{source.name} PSF", fine, axes)
        look["translate"] = middle[axes] - look["scale"] * (np.array(kernel.shape) // 2)
        layers.add_layer(self._viewer, source, kernel, **look)

    def average_beads(self) -> None:
        beads, subject = self._form.psf.measured_source(), self._form.subject.source()
        if beads.rgb or beads.ndim > 3 or beads.calibration.channel_axis is not None:
            raise ValueError("The beads must be one plane or one z-stack, of one channel.")
        flat = not self._form.subject.is_volume
        diameter = self._form.psf.diameter.get() or 0
        label = label_of(subject.calibration) or label_of(beads.calibration)
        work = partial(_average, beads, flat, diameter, label)
        self._runner.submit(work, partial(self._add_spot, beads, subject))

    def _add_spot(self, beads: Source, subject: Source, found: tuple[np.ndarray, str]) -> None:
        spot, report = found
        axes = list(range(beads.ndim - spot.ndim, beads.ndim))
        look = _look(f"{beads.name} average", beads.placement, axes)
        layer = layers.add_layer(self._viewer, subject, spot, **look)
        self._form.psf.image.offer_layers(layers.image_layers(self._viewer), layer)
        self._status.say(f"The average of the beads is now the PSF. {report}")


def _look(name: str, placement: Placement, axes: list[int]) -> dict[str, Any]:
    """Returns the keywords of a PSF's layer, which has the pixels of `placement` along `axes`."""
    units, labels = ([own[at] for at in axes] for own in (placement.units, placement.axis_labels))
    grid = {"scale": np.linalg.norm(placement.matrix[:-1, axes], axis=0), "units": units}
    return grid | {"axis_labels": labels, "name": name, "rgb": False, "colormap": "inferno"}


def _kernel_on_show(request: LayerRequest, channel: int, progress: ProgressCallback) -> np.ndarray:
    settings = resolve_blur(request.unread_pixels(), request.settings, progress)
    return settings.kernel(channel, request.layout.image_shape).astype(np.float32)


def _average(
    beads: Source, flat: bool, diameter: Any, label: PSF | None, progress: ProgressCallback
) -> tuple[np.ndarray, str]:
    """Returns the PSF averaged from beads, and a report that compares it with the nominal `label`.

    With `flat`, a z-stack of beads gives only its plane of focus.
    """
    size, unit = beads.placement.pixel_size(range(beads.ndim)) or (None, "um")
    pixels = in_memory(beads.data, Progress(progress))
    psf = MeasuredPSF.from_beads(pixels, size, unit, diameter_nm=diameter, progress=progress)
    report = psf.beads.beside(label) if psf.beads else ""
    return (psf.in_focus() if flat and pixels.ndim == 3 else psf).image, report


class SceneOpener:
    def __init__(self, viewer: napari.Viewer, subject: InputFields, runner: Runner) -> None:
        self._viewer = viewer
        self._subject = subject
        self._runner = runner
        subject.scene.changed.connect(self._choose)

    def _choose(self, scene: int | None) -> None:
        layer = self._subject.layer.layer
        if layer is None or scene is None or scene == layer.metadata.get(SCENE_KEY, scene):
            return
        path = layer.metadata[PATH_KEY]
        if not self._show(path, scene):
            self._runner.submit(lambda progress: read_scene(path, scene), self._add)

    def _add(self, found: list[LayerData]) -> None:
        for data, keywords, _ in found:
            metadata = self._viewer.add_image(data, **keywords).metadata
        self._show(metadata[PATH_KEY], metadata[SCENE_KEY])

    def _show(self, path: str, scene: int) -> bool:
        """Shows one scene, and hides the file's others and its results.

        Returns False, and changes nothing, if that scene has not been opened yet.
        """
        images = layers.image_layers(self._viewer)
        own = [layer for layer in images if layer.metadata.get(PATH_KEY) == path]
        wanted = [layer for layer in own if layer.metadata.get(SCENE_KEY) == scene]
        if not wanted:
            return False
        for layer in images:
            if layer in own or (layer in layers.made_from and layers.made_from[layer]() in own):
                layer.visible = layer in wanted
        self._viewer.layers.selection = set(wanted)
        layers.bring_into_view(self._viewer, wanted[0])
        return True


class RecipeMenu:
    def __init__(self, viewer: napari.Viewer, form: Form, status: Status) -> None:
        self._viewer, self._form, self._status = viewer, form, status
        entries = {
            "Save…": self.save,
            "Load…": self.load,
            "Take from the selected result": self.take_from_result,
            "Copy as a command": self.copy_command,
            "Copy as a Python call": self.copy_python,
            "Reset to Automatic": self._form.reset,
        }
        self.button = menu_button(
            "Recipe",
            "Save these settings, load others, or repeat them on many files outside napari.",
            {title: self._status.guarded(action) for title, action in entries.items()},
        )

    def _show(self, settings: Settings, message: str) -> None:
        self._form.show_recipe(settings)
        self._status.say(message)

    def save(self) -> None:
        current = self._form.recipe()
        if chosen := ask_save_path(self._form, "Save recipe", "recipe", {_FILTER: ".json"}):
            recipe.save_recipe(chosen[0], current)
            self._status.say("The recipe is saved.")

    def load(self) -> None:
        path = QFileDialog.getOpenFileName(self._form, "Load recipe", "", _FILTER)[0]
        if path:
            self._show(recipe.load_json(path), "The recipe is loaded.")

    def take_from_result(self) -> None:
        layer = self._viewer.layers.selection.active
        if layer is None or RECORD_KEY not in layer.metadata:
            raise ValueError("Select a result in the layer list first.")
        settings = recipe_of(layer.metadata[RECORD_KEY])
        self._show(settings, f"These are the settings of {layer.name}.")

    def copy_command(self) -> None:
        """Copies the command that has the form's choices for the first chosen image."""
        task = self._form.tasks(whole=True)[0]
        choices, source = task.choices, task.sources[0]
        given: dict[str, Any] = {"auto": True} if choices.auto or task.is_product else {}
        given |= choices.settings | ({} if choices.volume is None else {"volume": choices.volume})
        given |= {OPTICS[name].flag: value for name, value in choices.optics.items()}
        if (beads := self._form.beads.get(self._form.align.value)) and beads[0].path:
            given = {**given, "align_beads": beads[0].path}
            del given["alignment"]
        if needs_file := snippets.needs_recipe_file(given):
            given = {"recipe": snippets.RECIPE_FILE}
        if SCENE_KEY in source.metadata:
            given["series"] = source.metadata[SCENE_KEY]
        stated = self._form.subject.source().calibration.axes
        if source.calibration.axes != stated and not task.guides:
            given["axes"] = source.calibration.axes
        if choices.guides:
            given["guide"] = [guide.path or "GUIDE" for guide in task.guides]
        if choices.bands:
            given["bands"] = tuple(choices.bands)
        if (mask := choices.cloud_mask) is not True:
            given["cloud_mask"] = str(mask.path) if mask else "none"
        paths = [own[0].product or own[0].path or "INPUT" for own in task.dates]
        paths = paths or [task.path or "INPUT"]
        self._copy(snippets.command_line(given, *paths), Path(paths[0]).name, needs_file)

    def copy_python(self) -> None:
        """Copies the Python call for the first chosen layer to the clipboard."""
        request = self._form.tasks(whole=True)[0].requests[0]
        call = snippets.python_call(request.settings, bool(request.guides))
        self._copy(call, request.source.name, snippets.RECIPE_FILE in call)

    def _copy(self, text: str, subject: str, needs_file: bool) -> None:
        QApplication.clipboard().setText(text)
        message = f"Copied. It processes the whole of {subject}."
        if needs_file:
            message += f" It needs {snippets.RECIPE_FILE}, so save the recipe too."
        self._status.say(message)
