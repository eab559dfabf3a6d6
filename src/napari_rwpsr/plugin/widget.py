"""The main widget: the form, the forecast, Run and the live preview, with the panel under it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import compress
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
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.io.stored import recipe
from napari_rwpsr.io.support.atomic import check_spares
from napari_rwpsr.plugin import files, layers, parts
from napari_rwpsr.plugin.form import actions
from napari_rwpsr.plugin.form.form import Form
from napari_rwpsr.plugin.form.options import in_form_words
from napari_rwpsr.plugin.jobs import Steps, load_without_a_stall
from napari_rwpsr.plugin.precompile import start_compiling
from napari_rwpsr.plugin.tuning import PreviewLayer, visible_part
from napari_rwpsr.plugin.work.outcome import Outcome, compute
from napari_rwpsr.plugin.work.placement import Placement
from napari_rwpsr.plugin.work.request import LayerRequest, for_each, stays_lazy
from napari_rwpsr.plugin.work.source import MORE_KEY, RANGE_KEY, mend_split, opened_with
from napari_rwpsr.plugin.work.task import Task

if TYPE_CHECKING:  # matplotlib is not imported until there is a result to show
    from napari_rwpsr.plugin.panel.panel import CurvePanel

_LAYER_CHANGES = ("data", "scale", "units", "axis_labels", "affine", "translate", "rotate", "shear")
_STACK_FILTERS = {"OME-TIFF (*.ome.tif)": ".ome.tif", "OME-Zarr (*.zarr)": ".zarr"}
_SLACK = 10  # pixels that the form's dock gets to spare; with less it has a scroll bar
_WORTH_SAYING = 5  # seconds; a shorter run is over before its forecast is read
_LAZY = (
    "This result is computed as you look at it. Zoom in to see it: from afar the layer shows the "
    "source's pixels, and in 3D nothing."
)
_MOVED = "The image was moved during the run. If its pixel size changed, press Run again."


class SuperResolutionWidget(parts.DockedWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self._rearrange_soon = self.debounced(lambda: self.form.refresh(), 50)
        self._refresh_soon = self.debounced(self._refresh, 80)
        self._preview_is_slow_soon = self.debounced(self._show_preview_work, 300)
        self._fit_soon = self.debounced(self._fit_docks, 50)
        self._running: list[Task] = []
        self._arriving: Image | None = None  # from its insertion until napari selects it
        self._removed: dict[str, Placement] = {}  # the last layer, which may be about to be split
        self.panel: CurvePanel | None = None  # it lives until its own dock or this one is closed
        self._panel_was_closed = False
        self._wanted_height = 0  # of this dock, in pixels
        self.preview_layers: list[PreviewLayer] = []
        self._previewed: list[object] = []  # what decided them

        self.form = form = Form(self.viewer, self._refresh_soon)
        self.forecast = parts.plain_label()
        self.status = status = parts.Status(self.cancel)
        reports = self._run_failed, status.show_progress, self._set_busy, status.say
        self.runs = runs = self.runner(*reports)
        self.forecasts = self.runner(self._show_problem)
        self.previews = self.runner(
            self._preview_failed, self._preview_progress, self._preview_busy
        )
        for fields in (form.first, form.rest):
            fields.changed.connect(status.withdraw_problem)
        tooltip = parts.wrapped("Shows the current slice as you change the fields above.")
        self.live = QCheckBox("Live preview", toolTip=tooltip)
        self.live.toggled.connect(self._refresh_soon)
        tooltip = "Adds the sharpened image as a new layer."
        self.run_button = parts.button("Run", tooltip, lambda: runs.run(self._run()))
        tooltip = "Save these settings, load others, or repeat them on many files outside napari."
        entries = {
            title: partial(runs.attempt, partial(action, form))
            for title, action in actions.RECIPE_MENU.items()
        }
        buttons = self.live, parts.menu_button("Recipe", tooltip, entries), self.run_button
        footer = parts.side_by_side(*buttons, stretch=self.run_button)
        parts.stack_in(self, form, self.forecast, status, footer, stretch=form)

        form.add_psf.clicked.connect(lambda: runs.run(actions.add_psf(form)))
        form.psf.beads.clicked.connect(lambda: runs.run(actions.average_beads(form)))
        form.align.changed.connect(lambda key: runs.run(actions.measure_alignment(form, key)))
        form.subject.scene.changed.connect(lambda at: runs.run(actions.open_scene(form, at)))
        self.on_close.callback(self._close_panel)
        self.on_close.callback(self._stop_preview)
        self._follow_viewer()
        start_compiling()

    # Following the viewer

    def _follow_viewer(self) -> None:
        viewer, events = self.viewer, self.viewer.layers.events
        self.listen(lambda: self.form.list_layers(), events.moved, events.renamed)
        self.listen(self._layer_inserted, events.inserted)
        self.listen(self._layer_removed, events.removed)
        self.listen(self._select_channels, viewer.layers.selection.events.active)
        self.listen(self._follow_selection, viewer.layers.selection.events.changed)
        self.listen(self._layer_changed, events)
        camera, dims = viewer.scene.camera.events, viewer.dims.events
        self.listen(self._view_moved, dims.point, dims.order, camera.center, camera.zoom)
        for layer in layers.image_layers(viewer):
            self._welcome(layer)
        self._select_channels()
        self._follow_selection()

    def _layer_changed(self, event: Event) -> None:
        if event.type in _LAYER_CHANGES:
            self.status.withdraw_problem()
            self._rearrange_soon()

    def _layer_inserted(self, event: Event) -> None:
        if isinstance(event.value, Image) and event.value not in layers.made_from:
            self._welcome(event.value)
            self.status.say("")  # that was about another image
        self.form.list_layers()

    def _welcome(self, layer: Image) -> None:
        # Only a file's last layer selects them all, as napari rebuilds its controls for each.
        self._arriving = None if layer.metadata.pop(MORE_KEY, False) else layer
        mend_split(layer, self._removed)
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

    def _view_moved(self) -> None:
        if self.live.isChecked() or self.form.subject.region.value == "view":
            self._refresh_soon()

    def _layer_removed(self, event: Event) -> None:
        layers.forget(self.viewer, layer := event.value)
        self._arriving = None
        if isinstance(layer, Image):
            self._removed = {layer.name: Placement.of(layer)}
        if any(one.layer() is layer for task in self._running for one in task.sources):
            self.runs.cancel()
            self.status.say("The run stopped, because its layer was removed.")
        self.form.list_layers()

    # The forecast, and errors

    def _refresh(self) -> None:
        """Says what Run would make, and keeps the preview in step."""
        try:
            tasks = self.form.tasks()
            requests = [request for task in tasks for request in task.requests]
            self.forecasts.run(self._foresee(tasks, requests))
            self.form.options.say_what_runs([one.settings for one in requests])
            if self.live.isChecked():
                seen = (visible_part(self.viewer, one, one.placement(False)) for one in requests)
                self.previews.run(self._preview(list(map(LayerRequest.around, requests, seen))))
            else:
                self._stop_preview()
        except ValueError as error:
            self.forecasts.cancel()
            self._stop_preview()
            self._show_problem(str(error))
        self._fit_soon()

    def _foresee(self, tasks: list[Task], requests: list[LayerRequest]) -> Steps:
        self.forecast.setText(_forecast(requests))
        found = yield partial(for_each, _inspect, tasks)
        self.forecast.setText(_forecast(requests, list(compress(tasks, found))))

    def _in_form_words(self, text: str) -> str:
        return in_form_words(text, [layer.name for layer in self.viewer.layers])

    def _show_problem(self, text: str) -> None:
        """Shows an error in place of the forecast, so that it goes once the field is corrected."""
        text = self._in_form_words(text)
        self.forecast.setText(f"⚠ {text}" if self.form.subject.layer.layers else text)
        if self.status.message.text() == f"⚠ {text}":
            self.status.withdraw_problem()

    def _run_failed(self, text: str) -> None:
        if not self.forecast.text().endswith(text := self._in_form_words(text)):
            self.status.complain(text)

    # Run

    def _run(self) -> Steps:
        self.status.say("")
        self.form.refresh()
        try:
            tasks = self.form.tasks()
            slow = [task.glance for task in tasks if task.may_need_a_file]
        except ValueError as error:
            self._show_problem(str(error))
            self.form.point_out(field_of(error))
            return
        words, path, self._running = self.form.words(), None, tasks
        self.previews.cancel()
        is_too_large = slow and (yield lambda _: any(map(stays_lazy, slow)))
        if is_too_large and (path := self._ask_for_a_file(tasks)) is None:
            return
        outcomes = yield partial(_solve, tasks, path)
        # The window gets a turn after each of the next steps, so that none stalls it for long.
        self._open_panel()
        yield lambda _: None
        self._remove_preview()
        placed = list(map(_on_its_source, outcomes))
        added = layers.add_results(self.viewer, placed, words)
        said = [layers.adopt_typed_size(self.viewer, [outcome.job for outcome in placed])]
        said += [_MOVED] * (placed != outcomes) + [_LAZY] * any(one.is_unsolved for one in placed)
        self.status.say(" ".join([*said, f"Saved {path.name}." if path else ""]).strip())
        yield lambda _: None
        self.form.list_layers(follow=True)  # only now is it known what guided them
        added = [layer for layer in added if layer in layers.outcomes]
        if shown := [layer for layer in added if layers.outcomes[layer].warnings] or added:
            self._open_panel().parent().show()
            self._show_curve(shown[-1])

    def _ask_for_a_file(self, tasks: list[Task]) -> Path | None:
        if len(tasks) > 1:
            raise ValueError("A stack that needs a file is run alone. Select one image's layers.")
        source = tasks[0].sources[0]
        stem = f"{files.proposed_stem(source)}_rwpsr"
        if chosen := parts.ask_save_path(self, "Run to a file", stem, _STACK_FILTERS):
            check_spares(chosen[0], [Path(source.path)] if source.path else [])
        return chosen[0] if chosen else None

    def cancel(self) -> None:
        if self.runs.busy:
            self.runs.abandon()
        else:
            self.previews.abandon()
            self.live.setChecked(False)
        self.status.say("Cancelled.")

    def _set_busy(self, busy: bool) -> None:
        self.status.set_busy(busy)
        self.run_button.setEnabled(not busy)
        for field in (self.form.add_psf, self.form.psf.beads, self.form.subject.scene):
            field.enabled = not busy
        if not busy:
            self._running = []
            self._fit_soon()

    # The live preview, which follows the form and the slice

    def _preview(self, seen: Sequence[tuple[LayerRequest, Window]]) -> Steps:
        """Solves each request, and shows its part."""
        requests, inners = zip(*seen, strict=True)
        before, self._previewed = self._previewed, list(map(_preview_key, requests))
        if before == self._previewed:
            return
        outcomes = map(
            Outcome.cut_to, (yield partial(for_each, _compute_preview, requests)), inners
        )
        if len(requests) != len(self.preview_layers):
            self._remove_preview()
            order = range(len(requests))
            self.preview_layers = [PreviewLayer(self.viewer, "preview", at == 0) for at in order]
        self._show_curve([*map(PreviewLayer.show, self.preview_layers, outcomes)][-1])

    def _remove_preview(self) -> None:
        """Cancels and removes the preview, which returns only when the request changes."""
        self.previews.cancel()
        while self.preview_layers:
            self.preview_layers.pop().remove()

    def _stop_preview(self) -> None:
        self._previewed = []
        self._remove_preview()

    def _hide_preview(self) -> None:
        """Makes its layers invisible, so that a stale one does not pass for the next."""
        for layer in filter(None, (one.layer for one in self.preview_layers)):
            layer.visible = False

    def _preview_failed(self, text: str) -> None:
        self._hide_preview()
        self._show_problem(text)

    def _preview_busy(self, busy: bool) -> None:
        """Shows the progress bar only after a delay, since for a quick preview it would flicker."""
        if busy:
            self._preview_is_slow_soon()
        elif not self.runs.busy:
            self.status.set_busy(False)

    def _show_preview_work(self) -> None:
        if self.previews.busy:
            self._hide_preview()
            self.status.set_busy(True)

    def _preview_progress(self, fraction: float, step: str) -> None:
        if not self.runs.busy:
            self.status.show_progress(fraction, f"Preview. {step}")

    # The panel's dock

    def _show_curve(self, layer: Image) -> None:
        if self.panel is not None or not self._panel_was_closed:
            self._open_panel().follow(layer)

    def _open_panel(self) -> "CurvePanel":
        if self.panel is None:
            from napari_rwpsr.plugin.panel.panel import CurvePanel

            self.panel = CurvePanel(self.viewer)
            self.panel.on_close.callback(self._panel_closed)
            self.viewer.window.add_dock_widget(self.panel, name="Whiteness curve", area="right")
            self._share_height()
        return self.panel

    def _panel_closed(self) -> None:
        self.panel, self._panel_was_closed = None, True

    def _close_panel(self) -> None:
        if self.panel is not None and self.undocked:  # or else it goes with the whole window
            self.viewer.window.remove_dock_widget(self.panel)

    def _fit_docks(self) -> None:
        """Gives this dock the height that the form needs, and the panel the rest."""
        for part in (self.status, self):  # a progress bar may just have gone
            part.layout().activate()
        wanted = (self.parent() or self).height() + self.form.missing_height()
        if abs(wanted - self._wanted_height) > 2:
            self._wanted_height = wanted
            self._share_height()

    def _share_height(self) -> None:
        above = self.parent()
        if self.panel is not None and isinstance(above, QDockWidget) and not above.isFloating():
            window, below = above.parent(), self.panel.parent()
            total = window.centralWidget().height()
            upper = min(self._wanted_height + _SLACK, total - below.minimumSizeHint().height())
            window.resizeDocks([above, below], [upper, total - upper], Qt.Orientation.Vertical)

    def follow_tab(self, is_on_top: bool) -> None:
        """Hides the panel while another widget's tab covers this one."""
        if self.panel is not None:
            self.panel.parent().setVisible(is_on_top or self.parent().isHidden())


def become_tab(other: parts.DockedWidget) -> None:
    """Puts another of our widgets on top of the main one, if that is open."""
    own = other.parent()
    for widget in other.viewer.window.dock_widgets.values():
        if isinstance(widget, SuperResolutionWidget) and isinstance(own, QDockWidget):
            own.parent().tabifyDockWidget(widget.parent(), own)
            widget.parent().visibilityChanged.connect(widget.follow_tab)
            own.raise_()
            widget.follow_tab(is_on_top=False)


@cache
def prepare_plotting() -> None:
    """Loads matplotlib and its fonts. Call it off the GUI thread, because it takes a second."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    import napari_rwpsr.plugin.panel.panel  # noqa: F401

    figure = Figure(figsize=(1, 1))
    figure.add_subplot()
    FigureCanvasAgg(figure).draw()


def _inspect(task: Task, progress: Progress) -> bool:
    """Returns whether the result will be lazy. It builds the PSF, and so finds any fault in it."""
    task.requests[0].settings.kernel()
    return stays_lazy(task.glance)


def _solve(tasks: list[Task], path: Path | None, progress: Progress) -> list[Outcome]:
    if not all(one.settings.is_closed_form for task in tasks for one in task.requests):
        load_without_a_stall(load_compiler)
    runs = for_each(partial(Task.run, file=path), tasks, progress)
    load_without_a_stall(prepare_plotting)
    return [outcome for run in runs for outcome in run]


def _on_its_source(outcome: Outcome) -> Outcome:
    """Returns the outcome at the place where its source lies now."""
    before, layer = outcome.job.source.placement, outcome.job.source.layer()
    now = before if layer is None or layer.ndim != len(before.scale) else Placement.of(layer)
    is_there = np.array_equal(now.matrix, before.matrix) and now.units == before.units
    return outcome if is_there else replace(outcome, job=outcome.job.moved(now))


def _compute_preview(request: LayerRequest, progress: Progress) -> Outcome:
    load_without_a_stall(prepare_plotting)
    return compute(request, progress)


def _preview_key(request: LayerRequest) -> object:
    """Returns all that decides the preview, as values that can be compared."""
    source, settings = request.source, request.settings
    pixels = id(getattr(source.layer(), "data", None)), source.placement.matrix.tolist()
    part = request.window, settings.axes, settings.channel_axis
    guides = [guide.layer for guide in request.guided_by], request.cloud_mask, request.entries
    return pixels, part, guides, recipe.to_dict(settings)


def _forecast(requests: Sequence[LayerRequest], lazy: Sequence[Task] = ()) -> str:
    """Returns the results' shape and size, and their time. `lazy` are those too large to hold."""
    shapes = {describe_shape(request.final_shape) for request in requests}
    what = f"{len(requests)} layers"
    if len(shapes) == 1:
        what = f"{what} of {shapes.pop()}" if len(requests) > 1 else shapes.pop()
    text = f"Result: {what}, {describe_bytes(sum(one.output_bytes for one in requests))}"
    seconds = sum(request.seconds for request in requests)
    if any(task.may_need_a_file for task in lazy):
        reason = "It is too large for the memory, so Run asks for a file."
        return f"{text}, about {_duration(seconds)}. {reason}"
    if lazy:
        return f"{text}, computed as you look"
    return f"{text}, about {_duration(seconds)}" if seconds >= _WORTH_SAYING else text


def _duration(seconds: float) -> str:
    """Formats a duration to one significant digit, because machines differ by more than that."""
    amount, unit = seconds, "s"
    if seconds >= 5400:
        amount, unit = seconds / 3600, "h"
    elif seconds >= 55:
        amount, unit = max(seconds / 60, 1), "min"
    return f"{round(amount, -math.floor(math.log10(amount))):.0f} {unit}"
