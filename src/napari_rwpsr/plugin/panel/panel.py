"""The panel: the curve of the selected result, what it says, and what can be done with it."""

from collections.abc import Callable, Collection
from functools import partial

import napari
from napari.layers import Image
from napari.utils.events import Event
from napari.utils.notifications import show_error, show_info
from qtpy.QtWidgets import QComboBox, QSizePolicy

from napari_rwpsr.core.analysis.diagnosis import Diagnosis
from napari_rwpsr.core.evidence.uncertainty import NONE_UNDER_GUIDES
from napari_rwpsr.core.guides.fits import explained_by_guides
from napari_rwpsr.core.run.layout import Index
from napari_rwpsr.plugin import layers, parts
from napari_rwpsr.plugin.jobs import Runner, Steps
from napari_rwpsr.plugin.panel import actions, remarks, side_by_side
from napari_rwpsr.plugin.panel.composite import Composite
from napari_rwpsr.plugin.panel.plots import VIEWS, CurvePlot, spots_of
from napari_rwpsr.plugin.panel.side_by_side import Scene, SideBySide
from napari_rwpsr.plugin.tuning import MuTuner
from napari_rwpsr.plugin.work.outcome import Outcome
from napari_rwpsr.plugin.work.placement import current_index
from napari_rwpsr.plugin.work.request import COLOURS

_TALLEST_PLOT = 260  # pixels; the rest of a tall dock is for the details
_LEAST_PIXEL = 1.5  # screen pixels, that one of the result's takes when Before/after opens
_VIEW = (
    "The residual is what the result leaves unexplained. At the best μ it is white noise, and W is "
    "near 1. Drag on the curve or use the arrow keys to try another μ."
)
_UNCERTAINTY = (
    "Adds a layer with the standard deviation that noise causes in each pixel. It does not cover a "
    "wrong PSF, or the method's bias."
)
_STILL_SAVING = "The last file is still being saved. Wait for it, or press Cancel."
_EXPORTS = {
    "PNG picture (*.png)": ".png",
    "SVG drawing (*.svg)": ".svg",
    "CSV table (*.csv)": ".csv",
}


class CurvePanel(parts.DockedWidget):
    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        self.tuner: MuTuner | None = None
        self.pair: SideBySide | None = None
        self._pair_needs: Collection[Image] = ()
        self.status = parts.Status(self._cancel)
        self.notes = remarks.Remarks(self, self._show_diagnosis)
        slow = self.status.complain, self.status.show_progress, self._busy, self.status.say
        self.tuning, self.extras, self.saves = self.runner(*slow), self.runner(*slow), Runner(*slow)
        self.on_close.callback(lambda: self.saves.detach(show_error, show_info))  # a save goes on
        self.pictures, self.drawing, mixing = (self.runner(self.status.complain) for _ in range(3))
        self.composite = Composite(self.viewer, mixing, self._show_band)
        self._build()
        self._show_progress_soon = self.debounced(self._show_progress, 400)
        self._redraw_pair_soon = self.debounced(self._redraw_pair, 15)
        self._follow_top_soon = self.debounced(self._follow_top, 60)
        camera, dims = self.viewer.scene.camera.events, self.viewer.dims.events
        events = self.viewer.layers.events
        for callback in (self.debounced(self._view_moved, 60), self._redraw_pair_soon):
            self.listen(
                callback, dims.point, dims.order, camera.center, camera.zoom, events.renamed
            )
        self.listen(self._close_pair, dims.order, dims.ndisplay)
        self.listen(self._layer_removed, events.removed)
        self.listen(self._layers_changed, events)
        self.on_close.callback(self._release_result)
        self.on_close.callback(lambda: self._close_pair() if self.undocked else None)
        self.refresh()

    def _build(self) -> None:
        self.plot = CurvePlot(self)
        self.plot.setMaximumHeight(_TALLEST_PLOT)
        self.plot.dragged.connect(self.set_mu)
        self.view = QComboBox(toolTip=parts.wrapped(_VIEW))
        self.view.addItems(list(VIEWS.values()))
        self.view.currentIndexChanged.connect(self._change_view)
        self.colour = QComboBox(toolTip="Each colour has its own μ.")
        self.colour.addItems(COLOURS)
        self.colour.currentIndexChanged.connect(lambda *_: self.refresh())
        self.channel = QComboBox(toolTip="Each result of the run has its own μ.")
        self.channel.activated.connect(self._change_channel)
        runners = self.extras, self.tuning, self.saves
        extra, tune, write = (partial(self._action, runner) for runner in runners)
        entries: dict[str, Callable[[], None]] = {
            "Dim what does not stand out from the noise": extra(actions.add_what_stands_out),
            "Copy the methods paragraph": tune(actions.copy_methods),
            "Add the cubic enlargement as a layer": extra(actions.add_cubic),
            "Add the residual as a layer": extra(actions.add_residual),
            "Add the flawed pixels as a layer": extra(actions.add_flaws),
            "Export the plot or its numbers…": partial(self.extras.attempt, self._export),
        }
        self.more = parts.menu_button("More", "More evidence, and the methods paragraph.", entries)
        self.headline = parts.plain_label(wrap=False)
        self.automatic = parts.button("Automatic μ", "Returns to the rule's choice.", self.set_mu)
        tooltip = "Only the preview has the new μ so far. This solves the rest."
        self.apply = parts.button("Apply to all", tooltip, tune(MuTuner.apply))
        report, save = write(partial(actions.report, self)), write(partial(actions.save, self))
        compare = partial(self.extras.attempt, self._compare)
        self.outputs = [
            parts.button(
                "Before/after", "Shows both side by side, for a stack in xz too.", compare
            ),
            parts.button("Uncertainty", _UNCERTAINTY, extra(self._show_uncertainty)),
            parts.button("Report…", "Writes one web page with the evidence and methods.", report),
            parts.button("Save…", "Writes all the channels to one file, in 32 or 16 bits.", save),
        ]
        self._uncertainty, self._dimming = self.outputs[1], self.more.menu().actions()[0]
        choosers = self.composite.chooser, self.channel, self.colour, self.view
        top = parts.side_by_side(*choosers, self.more)
        for chooser in choosers:
            chooser.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
            top.setStretchFactor(chooser, 3 if chooser is self.composite.chooser else 2)
        self.headline.setFixedHeight(self.apply.sizeHint().height())  # so that no drag shakes it
        line = parts.side_by_side(self.headline, self.automatic, self.apply, stretch=self.headline)
        last = parts.side_by_side(self.notes.fold, *self.outputs)
        parts.stack_in(self, top, self.plot, line, self.notes, last, self.status, stretch=self.plot)
        self.layout().setStretchFactor(self.notes, 1)

    def _action(self, runner: Runner, action: Callable[[MuTuner], Steps]) -> Callable[[], None]:
        """Returns what runs an action on the result."""

        def steps() -> Steps:
            if runner is self.saves and runner.busy:
                raise ValueError(_STILL_SAVING)
            return self.tuner and (yield from action(self.tuner))

        return lambda: runner.run(steps())

    def _export(self) -> None:
        if self.plot.fit is None:
            raise ValueError("This image has no curve to export.")
        if chosen := parts.ask_save_path(self, "Export", "curve", _EXPORTS):
            self.plot.export(chosen[0])

    # Following the result on show

    def follow(self, layer: Image) -> None:
        tuner = self.tuner
        is_own = tuner is not None and layer in (tuner.layer, tuner.preview.layer)
        # A new live preview is another outcome in the same layer.
        if not (tuner and is_own and layers.outcomes[tuner.layer] is tuner.outcome):
            self._release_result()
            tuner = self.tuner = MuTuner(self.viewer, layer, self.tuning, self._tuned)
            self.status.say("")
            if self._pair_needs:  # it shows the last result
                self._close_pair()
            if layers.rival_on_show(self.viewer, layer):
                layers.bring_to_front(layer)
        self.composite.follow(tuner.layer)
        self.refresh()

    def _tuned(self) -> None:
        if not self.closed and self.tuner is not None:  # a save may have outlived either
            self.follow(self.tuner.layer)

    def _release_result(self) -> None:
        tuner, self.tuner, self.plot.spots = self.tuner, None, None
        self.pictures.cancel()
        self.extras.cancel()
        self.notes.follow(None)
        if tuner is not None:
            tuner.discard()
        self._redraw_pair_soon()

    def _layer_removed(self, event: Event) -> None:
        is_result = self.tuner is not None and event.value is self.tuner.layer
        if is_result or event.value in self._pair_needs:
            self._close_pair()
        if is_result:
            self._release_result()
        self.refresh()

    def _layers_changed(self, event: Event) -> None:
        if event.type == "inserted" and event.value not in layers.made_from:
            self._close_pair()  # or it would hide the new image
        self._redraw_pair_soon()
        if event.type in ("visible", "moved"):
            self._follow_top_soon()

    def _follow_top(self) -> None:
        """Switches the panel to whichever of a product's bands is now displayed."""
        if self.tuner is not None and (top := layers.rival_on_show(self.viewer, self.tuner.layer)):
            self.follow(top)

    def _view_moved(self) -> None:
        if self.tuner is not None:
            self.tuner.follow_view()
        self.refresh()

    def _index_in(self, outcome: Outcome) -> Index:
        """Returns the displayed image's index in the fits of the result or of its preview."""
        assert self.tuner is not None
        whole, part = self.tuner.outcome.job, outcome.job
        index = current_index(self.viewer, self.tuner.placement, whole.layout.shape)
        places = zip((*index, self.colour.currentIndex()), whole.window, part.window, strict=False)
        inside = (min(max(at + w.start, p.start), p.stop - 1) - p.start for at, w, p in places)
        return part.stack_index(tuple(inside))

    def refresh(self) -> None:
        tuner = self.tuner
        self.colour.setVisible(tuner is not None and tuner.outcome.job.source.rgb)
        self.apply.setVisible(tuner is not None and not tuner.is_live and tuner.is_pending)
        for widget in (self.more, *self.outputs):
            widget.setEnabled(tuner is not None)
        is_guided = tuner is not None and any(map(explained_by_guides, tuner.fits.flat))
        for control in (self._uncertainty, self._dimming):
            control.setEnabled(tuner is not None and not is_guided)
        self._uncertainty.setToolTip(
            parts.wrapped(NONE_UNDER_GUIDES if is_guided else _UNCERTAINTY)
        )
        if tuner is None:
            for widget in (self.composite.chooser, self.channel, self.automatic):
                widget.hide()
            self.plot.display(None, "")
            self.headline.setText("Press Run, or select a result.")
            return
        run = layers.made_with(tuner.layer)
        self.channel.setVisible(len(run) > 1)
        self.channel.clear()
        self.channel.addItems([remarks.entry(layers.outcomes[one]) for one in run if len(run) > 1])
        self.channel.setCurrentIndex(run.index(tuner.layer))
        index, shown = self._index_in(tuner.outcome), tuner.shown_outcome
        fit = tuner.fits[index]
        self.automatic.setVisible(fit.rule == "fixed")
        self.plot.display(fit, remarks.title(tuner.layer.name, tuner.outcome.job, index))
        self.headline.setText(remarks.headline(fit))
        self.notes.follow((tuner.outcome, index), (shown, self._index_in(shown)))

    def _show_diagnosis(self, diagnosis: Diagnosis | None) -> None:
        self.plot.diagnosis = diagnosis
        if self.tuner is not None and not self.plot.shows_curve:
            self.pictures.run(self._redraw())

    def _change_view(self, position: int) -> None:
        self.plot.view = list(VIEWS)[position]
        self.pictures.run(self._redraw())

    def _redraw(self) -> Steps:
        self.plot.redraw()
        if self.tuner is not None and self.plot.view == "blur":
            job, fits = self.tuner.outcome.job, self.tuner.fits
            channel = job.layout.channel(self._index_in(self.tuner.outcome))
            self.plot.spots = yield lambda _: spots_of(job, fits, channel)
            self.plot.redraw()

    def _change_channel(self, position: int) -> None:
        if self.tuner is not None:
            layer = layers.made_with(self.tuner.layer)[position]
            self.composite.put_away()
            self.follow(layer)
            self._show_band()

    def _show_band(self) -> None:
        if self.tuner is not None:
            self.tuner.layer.visible = True
            layers.bring_to_front(self.tuner.layer)

    # Changing μ, and other slow work

    def set_mu(self, mu: float | None = None) -> None:
        """Changes μ for the image on show. None returns to the automatic one."""
        if self.tuner is None:
            return
        self.extras.cancel()
        self.composite.put_away()
        if layers.withdraw_evidence(self.viewer, self.tuner.layer):
            self.status.say("The uncertainty was for the last μ, so it is removed.")
        self.tuner.set_mu(self._index_in(self.tuner.outcome), mu)
        self.refresh()

    def _busy(self, busy: bool) -> None:
        """Shows the progress bar late, since for quick work it would only shake the plot."""
        (self._show_progress_soon if busy else self._show_progress)()

    def _show_progress(self) -> None:
        slow = self.tuner is not None and self.tuner.is_slow
        self.status.set_busy((self.tuning.busy and slow) or self.extras.busy or self.saves.busy)

    def _cancel(self) -> None:
        self.extras.abandon()
        is_tuning = self.tuning.busy or self.saves.busy  # a save applies μ first
        self.saves.cancel()
        if self.tuner is not None and is_tuning:
            self.tuning.abandon()
            self.tuner.discard()
        self.refresh()

    # Two pictures side by side

    def _compare(self) -> None:
        if self.pair is not None and not self._pair_needs:
            self._close_pair()
        elif self.tuner is not None:
            self._open_pair(self.tuner, self._before_and_after)

    def _before_and_after(self, same_limits: bool) -> Scene:
        assert self.tuner is not None
        return self.composite.scene() or side_by_side.before_and_after(self.tuner, same_limits)

    def _show_uncertainty(self, tuner: MuTuner) -> Steps:
        std = yield from actions.add_uncertainty(tuner)
        pair = tuner.preview.layer or tuner.layer, std
        self._open_pair(tuner, lambda _: side_by_side.with_uncertainty(*pair), pair)

    def _open_pair(
        self, tuner: MuTuner, scene: Callable[[bool], Scene], needs: Collection[Image] = ()
    ) -> None:
        """Covers the canvas with the scene, until one of the layers that it `needs` is removed."""
        self._close_pair()
        dims, source = self.viewer.dims, tuner.outcome.job.source
        plane = [axis + dims.ndim - source.ndim for axis in source.plane]
        dims.ndisplay, dims.order = 2, (*(at for at in dims.order if at not in plane), *plane)
        camera = self.viewer.scene.camera  # from further away, both sides would look alike
        low, high = tuner.layer.extent.world[:, source.plane]
        if ((camera.center[-2:] < low) | (camera.center[-2:] > high)).any():
            camera.center = tuple((low + high) / 2)
        camera.zoom = max(camera.zoom, _LEAST_PIXEL * 2 / dims.range[plane[-1]].step)
        self.pair, self._pair_needs = SideBySide(self, self.drawing, scene), needs
        self.pair.same_limits.setEnabled(not needs)
        self.pair.same_limits.setChecked(not needs and side_by_side.can_share_limits(scene(False)))
        self.pair.close_asked.connect(self._close_pair)
        self.pair.resized.connect(self._redraw_pair_soon)
        self.pair.redraw()

    def _redraw_pair(self) -> None:
        if self.pair is not None:
            self.pair.redraw()

    def _close_pair(self) -> None:
        pair, self.pair, self._pair_needs = self.pair, None, ()
        if pair is not None:
            self.drawing.cancel()
            pair.hide()
            pair.deleteLater()
