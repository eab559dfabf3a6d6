"""The form's Recipe menu, and the last run's settings, which are kept beside napari's own."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import napari
from napari.settings import get_settings
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_rwpsr.core import OPTICS, Settings
from napari_rwpsr.io.stored import recipe, snippets
from napari_rwpsr.io.stored.recipe import load_json, save_recipe
from napari_rwpsr.io.stored.record import RECORD_KEY, recipe_of
from napari_rwpsr.plugin.form.form import Form
from napari_rwpsr.plugin.inputs.calibrated import SCENE_KEY
from napari_rwpsr.plugin.toolkit.parts import Status, ask_save_path, menu_button

_FILTER = "Recipes (*.json)"


class RecipeMenu:
    def __init__(self, viewer: napari.Viewer, form: Form, status: Status) -> None:
        self._viewer, self._form, self._status = viewer, form, status
        entries = {
            "Save…": self.save,
            "Load…": self.load,
            "Take from the selected result": self.take_from_result,
            "Take from the last run": self.take_from_last_run,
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

    def take_from_last_run(self) -> None:
        if (last := recall()) is None:
            raise ValueError("There has been no run yet.")
        self._show(last, "These are the settings of the last run.")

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


_this_session: dict[Path | None, Settings] = {}


def _path() -> Path | None:
    """Returns the file for the last run's recipe, or None if napari keeps no settings file."""
    own = get_settings().config_path
    return own.with_name("rwpsr-last-run.json") if isinstance(own, Path) else None


def remember(recipe: Settings) -> None:
    path = _path()
    _this_session[path] = recipe
    if path is not None:
        with suppress(OSError):  # a read-only home must not stop a run
            save_recipe(path, recipe)


def recall() -> Settings | None:
    path = _path()
    if path in _this_session:
        return _this_session[path]
    if path is not None:
        with suppress(OSError, ValueError):  # none yet, or from a newer version
            return load_json(path)
    return None
