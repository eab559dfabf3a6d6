"""The main widget: the form, the forecast, Run, and the live preview."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

import napari
import numpy as np
from napari.layers import Image
from napari.utils.events import Event
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QCheckBox, QDockWidget

from napari_rwpsr.core.priors.fluorescence.engine import load_compiler
from napari_rwpsr.core.support.checks import field_of
from napari_rwpsr.core.support.limits import describe_bytes, describe_shape
from napari_rwpsr.core.support.progress import ProgressCallback
from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.io.stored import recipe
from napari_rwpsr.io.support.atomic import check_spares
from napari_rwpsr.plugin import layers, parts
from napari_rwpsr.plugin.files import STACK_FILTERS, proposed_stem
from napari_rwpsr.plugin.form.actions import PsfTools, RecipeMenu, SceneOpener
from napari_rwpsr.plugin.form.form import Form
from napari_rwpsr.plugin.form.options import in_form_words
from napari_rwpsr.plugin.jobs import Listener, Runner, load_without_a_stall
from napari_rwpsr.plugin.parts import DockedWidget, wrapped
from napari_rwpsr.plugin.precompile import start_compiling
from napari_rwpsr.plugin.tuning import visible_part
from napari_rwpsr.plugin.work.outcome import Outcome, compute
from napari_rwpsr.plugin.work.placement import Placement
from napari_rwpsr.plugin.work.request import LayerRequest, for_each, stays_lazy
from napari_rwpsr.plugin.work.source import RANGE_KEY, SplitMender, opened_with
from napari_rwpsr.plugin.work.task import Task, may_need_a_file

if TYPE_CHECKING:
    from napari_rwpsr.plugin.panel.panel import CurvePanel
    from napari_rwpsr.plugin.parts import DockedWidget


_LAYER_CHANGES = ("data", "scale", "units", "axis_labels", "affine", "translate", "rotate", "shear")
_LAZY = (
    "This result is computed as you look at it. Zoom in to see it: from afar the layer shows the "
    "source's pixels, and in 3D nothing."
)
_MOVED = "The image was moved during the run. If its pixel size changed, press Run again."


class SuperResolutionWidget(DockedWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        viewer = self.viewer
        self._rearrange_soon = self.debounced(lambda: self.form.refresh(), 50)
        self._refresh_soon = self.debounced(self._refresh, 80)
        self._preview_is_slow_soon = self.debounced(self._show_preview_work, 300)
        self._fit_soon = self.debounced(self._fit_docks, 50)
        self._running: list[Task] = []
        self._words: dict[str, str] = {}  # what the form was set to for them
        self._arriving: Image | None = None  # from its insertion until napari selects it
        self._splits = SplitMender()

        self.form = Form(viewer, self._refresh_soon)
        self.forecast = parts.plain_label()
        self.status = parts.Status(self.cancel)
        self.status.reword = self._in_form_words
        for fields in (self.form.first, self.form.rest):
            fields.changed.connect(self.status.withdraw_problem)
        self.live = QCheckBox("Live preview")
        self.live.setToolTip(wrapped("Shows the current slice as you change the fields above."))
        self.live.toggled.connect(self._refresh_soon)
        self.run_button = parts.button(
            "Run", "Adds the sharpened image as a new layer.", self.status.guarded(self.run)
        )
        self.recipes = RecipeMenu(viewer, self.form, self.status)
        buttons = self.live, self.recipes.button, self.run_button
        footer = parts.side_by_side(*buttons, stretch=self.run_button)
        parts.stack_in(self, self.form, self.forecast, self.status, footer, stretch=self.form)

        self.runs = self.runner(
            Listener(self._run_failed, self.status.show_progress, self._set_busy)
        )
        self.forecasts = self.runner(Listener(self._show_problem))
        self.previews = self.runner(
            Listener(self._preview_failed, self._show_preview_progress, self._set_preview_busy)
        )
        self.panel = PanelDock(self)
        self.preview = LivePreview(viewer, self.previews, self._show_curve)
        self.psf_tools = PsfTools(viewer, self.form, self.runs, self.status)
        self.scenes = SceneOpener(viewer, self.form.subject, self.runs)
        self.on_close.callback(self.preview.stop)
        self._follow_viewer()
        start_compiling()

    def _follow_viewer(self) -> None:
        viewer, events = self.viewer, self.viewer.layers.events
        for emitter in (events.moved, events.renamed):
            self.listen(emitter, lambda: self.form.list_layers())
        self.listen(events.inserted, self._layer_inserted)
        self.listen(events.removed, self._layer_removed)
        self.listen(viewer.layers.selection.events.active, self._select_channels)
        self.listen(viewer.layers.selection.events.changed, self._follow_selection)
        self.listen(events, self._layer_changed)
        camera = viewer.scene.camera.events
        for emitter in (
            viewer.dims.events.point,
            viewer.dims.events.order,
            camera.center,
            camera.zoom,
        ):
            self.listen(emitter, self._view_moved)
        images = layers.image_layers(viewer)
        for layer in images:
            self._prepare_layer(layer)
        self._arriving = images[-1] if images else None
        self._select_channels()
        self._follow_selection()

    def _layer_changed(self, event: Event) -> None:
        if event.type in _LAYER_CHANGES:
            self.status.withdraw_problem()
            self._rearrange_soon()

    def _layer_inserted(self, event: Event) -> None:
        if isinstance(event.value, Image) and event.value not in layers.made_from:
            self._prepare_layer(event.value)
            self._arriving = event.value
            self.status.say("")  # that was about another image
        self.form.list_layers()

    def _prepare_layer(self, layer: Image) -> None:
        self._splits.mend(layer)
        if RANGE_KEY in layer.metadata:  # or the slider would end at the contrast limits
            ends = (*layer.metadata[RANGE_KEY], *layer.contrast_limits_range)
            layer.contrast_limits_range = min(ends), max(ends)

    def _select_channels(self) -> None:
        """Selects all the channels of a newly opened file, as napari selects only the last."""
        selection, layer = self.viewer.layers.selection, self._arriving
        if layer is not None and selection.active is layer:
            self._arriving = None
            selection.update(opened_with(layer, layers.image_layers(self.viewer)))

    def _follow_selection(self) -> None:
        if self.viewer.layers.selection.events.active.blocked():
            return  # see layers.selection_kept
        self.form.list_layers(follow=True)
        selected = list(self.viewer.layers.selection)
        if len(selected) == 1 and selected[0] in layers.outcomes:
            self._show_curve(selected[0])

    def _show_curve(self, layer: Image) -> None:
        if self.panel.widget is not None:
            self.panel.widget.follow(layer)
        elif not self.panel.was_closed:
            self.panel.show(layer)

    def _view_moved(self) -> None:
        if self.live.isChecked() or self.form.subject.region.value == "view":
            self._refresh_soon()

    def _layer_removed(self, event: Event) -> None:
        layers.forget(self.viewer, event.value)
        self._arriving = None
        if isinstance(event.value, Image):
            self._splits.note_removed(event.value)
        if any(one.layer() is event.value for task in self._running for one in task.sources):
            self.runs.cancel()
            self.status.say("The run stopped, because its layer was removed.")
        self.form.list_layers()

    def _refresh(self) -> None:
        """Says what Run would make, and keeps the preview in step."""
        try:
            tasks = self.form.tasks()
            requests = [request for task in tasks for request in task.requests]
            self.forecast.setText(forecast(requests))
            self.form.options.say_what_runs([one.settings for one in requests])
            work = partial(for_each, _inspect, tasks)
            self.forecasts.submit(work, partial(self._inspected, tasks, requests))
            if self.live.isChecked():
                self.preview.update(requests)
            else:
                self.preview.stop()
        except ValueError as error:
            self.forecasts.cancel()
            self.preview.stop()
            self._show_problem(str(error))
        self._fit_soon()

    def _fit_docks(self) -> None:
        for part in (self.status, self):  # a progress bar may just have gone
            part.layout().activate()
        self.panel.leave_room(self.form.missing_height())

    def _inspected(
        self, tasks: list[Task], requests: list[LayerRequest], found: list[bool]
    ) -> None:
        lazy = [task for task, is_lazy in zip(tasks, found, strict=True) if is_lazy]
        to_file = any(may_need_a_file(task.glance) for task in lazy)
        self.forecast.setText(forecast(requests, bool(lazy), to_file))

    def _in_form_words(self, text: str) -> str:
        return in_form_words(text, [layer.name for layer in self.viewer.layers])

    def _show_problem(self, text: str) -> None:
        """Shows an error in place of the forecast, so that it goes once the field is corrected."""
        text = self._in_form_words(text)
        self.forecast.setText(f"⚠ {text}" if self.form.subject.layer.layers else text)
        if self.status.message.text() == f"⚠ {text}":
            self.status.withdraw_problem()

    def _run_failed(self, text: str) -> None:
        if not self.forecast.text().endswith(self._in_form_words(text)):
            self.status.complain(text)

    def _preview_failed(self, text: str) -> None:
        self.preview.put_away()
        self._show_problem(text)

    def run(self) -> None:
        self.status.say("")
        self.form.refresh()
        try:
            tasks = self.form.tasks()
            slow = [task.glance for task in tasks if may_need_a_file(task.glance)]
        except ValueError as error:
            self._show_problem(str(error))
            self.form.point_out(field_of(error))
            return
        self._words = self.form.words()
        self.previews.cancel()
        if slow:
            start = self.status.guarded(lambda: self._start(tasks))
            to_file = self.status.guarded(lambda: self._start_to_file(tasks))
            self.runs.submit(
                lambda _: any(map(stays_lazy, slow)), lambda large: (to_file if large else start)()
            )
        else:
            self._start(tasks)

    def _start(self, tasks: list[Task], path: Path | None = None) -> None:
        self.runs.submit(partial(_run, tasks, path), self._open_panel)
        self._running = tasks

    def _start_to_file(self, tasks: list[Task]) -> None:
        if len(tasks) > 1:
            raise ValueError("A stack that needs a file is run alone. Select one image's layers.")
        source = tasks[0].sources[0]
        stem = f"{proposed_stem(source)}_rwpsr"
        if chosen := parts.ask_save_path(self, "Run to a file", stem, STACK_FILTERS):
            check_spares(chosen[0], [Path(source.path)] if source.path else [])
            self._start(tasks, chosen[0])

    def cancel(self) -> None:
        if self.runs.busy:
            self.runs.abandon()
        else:
            self.previews.abandon()
            self.live.setChecked(False)
        self.status.say("Cancelled.")

    def _set_busy(self, busy: bool) -> None:
        self.status.set_busy(busy)
        for button in (self.run_button, *self.psf_tools.buttons, self.form.subject.scene.native):
            button.setEnabled(not busy)
        if not busy:
            self._running = []
            self._fit_soon()

    def _set_preview_busy(self, busy: bool) -> None:
        """Shows the progress bar only after a delay, since for a quick preview it would flicker."""
        if busy:
            self._preview_is_slow_soon()
        elif not self.runs.busy:
            self.status.set_busy(False)

    def _show_preview_work(self) -> None:
        if self.previews.busy:
            self.preview.put_away()
            self.status.set_busy(True)

    def _show_preview_progress(self, fraction: float, step: str) -> None:
        if not self.runs.busy:
            self.status.show_progress(fraction, f"Preview. {step}")

    def _open_panel(self, outcomes: list[Outcome]) -> None:
        """Opens the panel now and adds the layers later, so that neither stalls the window."""
        self.panel.open()
        self.runs.submit(lambda progress: outcomes, self._add_results)

    def _add_results(self, outcomes: list[Outcome]) -> None:
        self.preview.hide()
        placed = list(map(_on_its_source, outcomes))
        added = layers.add_results(self.viewer, placed, self._words)
        self.runs.submit(lambda _: added, self._describe_results)
        said = [layers.adopt_typed_size(self.viewer, [outcome.job for outcome in placed])]
        said += [_MOVED] * (placed != outcomes)
        said += [_LAZY] * any(one.overview and not one.is_stored for one in placed)
        said += [f"Saved {file.name}."] if (file := placed[0].file) else []
        self.status.say(" ".join(said).strip())

    def _describe_results(self, added: list[Image]) -> None:
        self.form.list_layers(follow=True)  # only now is it known what guided them
        added = [layer for layer in added if layer in layers.outcomes]
        warned = [layer for layer in added if layers.outcomes[layer].warnings]
        if added:
            self.panel.show((warned or added)[-1])


def _on_its_source(outcome: Outcome) -> Outcome:
    """Returns the outcome at the place where its source lies now."""
    before, layer = outcome.job.source.placement, outcome.job.source.layer()
    now = before if layer is None or layer.ndim != len(before.scale) else Placement.of(layer)
    is_there = np.array_equal(now.matrix, before.matrix) and now.units == before.units
    return outcome if is_there else replace(outcome, job=outcome.job.moved(now))


def _inspect(task: Task, progress: ProgressCallback) -> bool:
    """Returns whether the result will be lazy. It builds the PSF, and so finds any fault in it."""
    task.jobs[0].settings.kernel()
    return stays_lazy(task.glance)


def _run(tasks: list[Task], path: Path | None, progress: ProgressCallback) -> list[Outcome]:
    if not all(job.settings.is_closed_form for task in tasks for job in task.jobs):
        load_without_a_stall(load_compiler)
    runs = for_each(lambda task, step: task.run(step, path), tasks, progress)
    load_without_a_stall(prepare_plotting)
    return [outcome for run in runs for outcome in run]


_WORTH_SAYING = 5  # seconds


def forecast(requests: Sequence[LayerRequest], lazy: bool = False, to_file: bool = False) -> str:
    shapes = {describe_shape(request.final_shape) for request in requests}
    parts = [describe_bytes(sum(request.output_bytes for request in requests))]
    what = f"{len(requests)} layers"
    if len(shapes) == 1:
        what = f"{what} of {shapes.pop()}" if len(requests) > 1 else shapes.pop()
    seconds = sum(request.seconds for request in requests)
    if to_file:
        parts.append(
            f"about {_duration(seconds)}. It is too large for the memory, so Run asks for a file."
        )
    elif lazy:
        parts.append("computed as you look")
    elif seconds >= _WORTH_SAYING:
        parts.append(f"about {_duration(seconds)}")
    return f"Result: {', '.join([what, *parts])}"


def _duration(seconds: float) -> str:
    """Formats a duration to one significant digit, because machines differ by more than that."""
    amount, unit = seconds, "s"
    if seconds >= 5400:
        amount, unit = seconds / 3600, "h"
    elif seconds >= 55:
        amount, unit = max(seconds / 60, 1), "min"
    return f"{round(amount, -math.floor(math.log10(amount))):.0f} {unit}"


def become_tab(other: DockedWidget) -> None:
    own = other.parent()
    for widget in other.viewer.window.dock_widgets.values():
        if isinstance(widget, SuperResolutionWidget) and isinstance(own, QDockWidget):
            own.parent().tabifyDockWidget(widget.parent(), own)
            widget.parent().visibilityChanged.connect(widget.panel.follow_tab)
            own.raise_()
            widget.panel.follow_tab(form_on_top=False)


# The live preview, which follows the form and the slice.


class LivePreview:
    def __init__(
        self, viewer: napari.Viewer, runner: Runner, shown: Callable[[Image], None]
    ) -> None:
        self.targets: list[layers.PreviewLayer] = []
        self._viewer, self._runner, self._shown = viewer, runner, shown
        self._asked: list[tuple[object, ...]] = []

    def update(self, wholes: Sequence[LayerRequest]) -> None:
        parts = [
            whole.around(visible_part(self._viewer, whole, whole.placement(fine=False)))
            for whole in wholes
        ]
        requests, inners = [request for request, _ in parts], [inner for _, inner in parts]
        if (asked := [*map(_key, requests)]) != self._asked:
            self._asked = asked
            self._runner.submit(partial(for_each, _compute, requests), partial(self._show, inners))

    def _show(self, inners: list[Window], wide: list[Outcome]) -> None:
        outcomes = list(map(Outcome.cut_to, wide, inners))
        if len(outcomes) != len(self.targets):
            self._remove()
            self.targets = [
                layers.PreviewLayer(self._viewer, "preview", covers=number == 0)
                for number in range(len(outcomes))
            ]
        shown = [target.show(one) for target, one in zip(self.targets, outcomes, strict=True)]
        self._shown(shown[-1])

    def put_away(self) -> None:
        """Makes the preview layers invisible, so that a stale one does not pass for the next."""
        for target in self.targets:
            if target.layer is not None:
                target.layer.visible = False

    def hide(self) -> None:
        """Cancels and removes the preview, which returns only when the request changes."""
        self._runner.cancel()
        self._remove()

    def _remove(self) -> None:
        for target in self.targets:
            target.remove()
        self.targets = []

    def stop(self) -> None:
        self._asked = []
        self.hide()


def _compute(request: LayerRequest, progress: ProgressCallback) -> Outcome:
    load_without_a_stall(prepare_plotting)
    return compute(request, progress)


def _key(request: LayerRequest) -> tuple[object, ...]:
    """Returns all that decides the preview, as values that can be compared."""
    source, settings = request.source, request.settings
    pixels = id(getattr(source.layer(), "data", None)), source.placement.matrix.tolist()
    part = request.window, settings.axes, settings.channel_axis
    guides = [guide.layer for guide in request.guided_by], request.cloud_mask, request.entries
    return *pixels, *guides, *part, recipe.to_dict(settings)


# Opens the panel when there is a result to show. matplotlib is not imported before that.

TITLE = "Whiteness curve"
_SLACK = 10  # pixels; with less the form gets a scroll bar


@cache
def prepare_plotting() -> None:
    """Loads matplotlib and its fonts. Call it off the GUI thread, because it takes a second."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    import napari_rwpsr.plugin.panel.panel  # noqa: F401

    figure = Figure(figsize=(1, 1))
    figure.add_subplot()
    FigureCanvasAgg(figure).draw()


class PanelDock:
    """Opens and sizes the panel, which lives until its own dock or the form's is closed."""

    def __init__(self, form: "DockedWidget") -> None:
        self.widget: CurvePanel | None = None
        self.was_closed = False
        self._form = form
        self._form_height = 0  # the height in pixels that the form last asked for
        form.on_close.callback(self._close)

    def open(self) -> "CurvePanel":
        if self.widget is None:
            from napari_rwpsr.plugin.panel.panel import CurvePanel

            viewer = self._form.viewer
            self.widget = CurvePanel(viewer)
            self.widget.on_close.callback(self._closed)
            viewer.window.add_dock_widget(self.widget, name=TITLE, area="right")
            self._share_height()
        return self.widget

    def leave_room(self, missing: int) -> None:
        """Makes the form's dock `missing` pixels taller, and gives the panel the rest."""
        above = self._form.parent()
        if above is not None and abs(above.height() + missing - self._form_height) > 2:
            self._form_height = above.height() + missing
            self._share_height()

    def _share_height(self) -> None:
        above = self._form.parent()
        if self.widget is None or not isinstance(above, QDockWidget) or above.isFloating():
            return
        window = above.parent()
        total = window.centralWidget().height()
        upper = min(
            self._form_height + _SLACK, total - self.widget.parent().minimumSizeHint().height()
        )
        docks = [above, self.widget.parent()]
        window.resizeDocks(docks, [upper, total - upper], Qt.Orientation.Vertical)

    def show(self, layer: Image) -> None:
        panel = self.open()
        panel.parent().show()
        panel.follow(layer)

    def follow_tab(self, form_on_top: bool) -> None:
        """Hides the panel while another widget's tab covers the form."""
        if self.widget is not None:
            self.widget.parent().setVisible(form_on_top or self._form.parent().isHidden())

    def _closed(self) -> None:
        self.widget, self.was_closed = None, True

    def _close(self) -> None:
        # When the whole window is being destroyed, the panel goes with it.
        if self.widget is not None and self._form.undocked:
            self._form.viewer.window.remove_dock_widget(self.widget)
