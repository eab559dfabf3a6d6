"""The panel: the curve of the selected result, what it says, and what can be done with it."""

from collections.abc import Callable, Collection
from dataclasses import replace

import napari
from napari.layers import Image
from napari.utils.events import Event
from qtpy.QtWidgets import QComboBox, QSizePolicy

from napari_rwpsr.core.analysis.diagnosis import Diagnosis
from napari_rwpsr.core.evidence.uncertainty import NONE_UNDER_GUIDES
from napari_rwpsr.core.guides.fits import explained_by_guides
from napari_rwpsr.core.run.layout import Index
from napari_rwpsr.plugin import layers, parts
from napari_rwpsr.plugin.jobs import Listener
from napari_rwpsr.plugin.panel import remarks
from napari_rwpsr.plugin.panel.actions import Evidence, Exports
from napari_rwpsr.plugin.panel.composite import Composite
from napari_rwpsr.plugin.panel.plots import VIEWS, CurvePlot, PsfPictures, spots_of
from napari_rwpsr.plugin.panel.remarks import Remarks
from napari_rwpsr.plugin.panel.side_by_side import (
    Scene,
    SideBySide,
    before_and_after,
    can_share_limits,
    with_uncertainty,
)
from napari_rwpsr.plugin.parts import DockedWidget, wrapped
from napari_rwpsr.plugin.tuning import MuTuner
from napari_rwpsr.plugin.work.outcome import Outcome
from napari_rwpsr.plugin.work.placement import current_index
from napari_rwpsr.plugin.work.request import COLOURS

_TALLEST_PLOT = 260
_LEAST_PIXEL = 1.5  # screen pixels, that one of the result's takes when Before/after opens
_UNCERTAINTY = (
    "Adds a layer with the standard deviation that noise causes in each pixel. It does not cover a "
    "wrong PSF, or the method's bias."
)
_EXPORTS = {
    "PNG picture (*.png)": ".png",
    "SVG drawing (*.svg)": ".svg",
    "CSV table (*.csv)": ".csv",
}


class CurvePanel(DockedWidget):
    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        self.tuner: MuTuner | None = None
        self.pair: SideBySide | None = None
        self._pair_needs: Collection[Image] = ()
        self.status = parts.Status(self._cancel)
        self.notes = Remarks(self, self._show_diagnosis)
        slow, quiet = (
            replace(self.status.listener(), busy=self._busy),
            Listener(self.status.complain),
        )
        self.tuning, self.extras = self.runner(slow), self.runner(slow)
        self.saves = self.runner(slow, lasting=True)
        self.pictures, self.drawing = self.runner(quiet), self.runner(quiet)
        self.evidence = Evidence(self.viewer, self.extras, self.status.say)
        self.composite = Composite(self.viewer, self.runner(quiet), self._show_band)
        self.exports = Exports(self, self.saves, self.status)
        self._build()
        self._show_progress_soon = self.debounced(self._show_progress, 400)
        moved = self.debounced(self._view_moved, 60)
        self._redraw_pair_soon = self.debounced(self._redraw_pair, 15)
        camera, dims = self.viewer.scene.camera.events, self.viewer.dims.events
        events = self.viewer.layers.events
        for emitter in (dims.point, dims.order, camera.center, camera.zoom, events.renamed):
            self.listen(emitter, moved)
            self.listen(emitter, self._redraw_pair_soon)
        for emitter in (dims.order, dims.ndisplay):
            self.listen(emitter, self._close_pair)
        self.listen(events.removed, self._layer_removed)
        self._follow_top_soon = self.debounced(self._follow_top, 60)
        self.listen(events, self._layers_changed)
        self.listen(self.viewer.events.theme, lambda: self.plot.set_theme(self.viewer.theme))
        self.on_close.callback(self._release_result)
        self.on_close.callback(lambda: self._close_pair() if self.undocked else None)
        self.refresh()

    def _build(self) -> None:
        self.plot = CurvePlot(self.viewer.theme)
        self.plot.dragged.connect(self.set_mu)
        self.view = QComboBox()
        self.view.addItems(list(VIEWS.values()))
        self.view.setToolTip(
            wrapped(
                "The residual is what the result leaves unexplained. At the best μ it is white "
                "noise, and W is near 1. Drag on the curve or use the arrow keys to try another μ."
            )
        )
        self.view.currentIndexChanged.connect(self._change_view)
        self.colour = QComboBox()
        self.colour.addItems(COLOURS)
        self.colour.setToolTip("Each colour has its own μ.")
        self.colour.currentIndexChanged.connect(lambda *_: self.refresh())
        self.channel = QComboBox()
        self.channel.setToolTip("Each result of the run has its own μ.")
        self.channel.activated.connect(self._change_channel)
        entries: dict[str, Callable[[MuTuner], object]] = {
            "Dim what does not stand out from the noise": self.evidence.add_what_stands_out,
            "Copy the methods paragraph": self.exports.copy_methods,
            "Add the cubic enlargement as a layer": self.evidence.add_cubic,
            "Add the residual as a layer": self.evidence.add_residual,
            "Add the flawed pixels as a layer": self.evidence.add_flaws,
            "Export the plot or its numbers…": lambda _: self.export(),
        }
        actions = {title: self._on_result(action) for title, action in entries.items()}
        self.more = parts.menu_button("More", "More evidence, and the methods paragraph.", actions)
        self.headline = parts.plain_label(wrap=False)
        self.automatic = parts.button("Automatic μ", "Returns to the rule's choice.", self.set_mu)
        self.apply = parts.button(
            "Apply to all",
            "Only the preview has the new μ so far. This solves the rest.",
            self._on_result(lambda tuner: tuner.apply()),
        )
        outputs = {
            "Before/after": (self._compare, "Shows both side by side, and for a stack in xz too."),
            "Uncertainty": (
                lambda tuner: self.evidence.add_uncertainty(tuner, self._show_uncertainty),
                _UNCERTAINTY,
            ),
            "Report…": (self.exports.report, "Writes one web page with the evidence and methods."),
            "Save…": (self.exports.save, "Writes all the channels to one file, in 32 or 16 bits."),
        }
        each = outputs.items()
        self.outputs = [parts.button(text, tip, self._on_result(do)) for text, (do, tip) in each]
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
        self.plot.setMaximumHeight(_TALLEST_PLOT)
        self.layout().setStretchFactor(self.notes, 1)

    def _on_result(self, action: Callable[[MuTuner], object]) -> Callable[..., None]:
        return self.status.guarded(lambda: self.tuner and action(self.tuner))

    def follow(self, layer: Image) -> None:
        if self.tuner is None or layer not in (self.tuner.layer, self.tuner.preview.layer):
            self._release_result()
            self.tuner = MuTuner(self.viewer, layer, self.tuning, self._tuned)
            self.status.say("")
            if self._pair_needs:  # it shows the last result
                self._close_pair()
            if layers.rival_on_show(self.viewer, layer):
                layers.bring_to_front(layer)
        elif layers.outcomes[self.tuner.layer] is not self.tuner.outcome:  # a new live preview
            self._release_result()
            self.follow(layer)
        self.composite.follow(self.tuner.layer if self.tuner else layer)
        self.refresh()

    def _tuned(self) -> None:
        if not self.closed and self.tuner is not None:  # a save may have outlived either
            self.follow(self.tuner.layer)

    def _release_result(self) -> None:
        tuner, self.tuner = self.tuner, None
        self.plot.diagnosis = self.plot.spots = None
        self.pictures.cancel()
        self.extras.cancel()
        self.notes.forget()
        if tuner is not None:
            tuner.discard()
        self._redraw_pair_soon()

    def _layer_removed(self, event: Event) -> None:
        if event.value in self._pair_needs:
            self._close_pair()
        if self.tuner is not None and event.value is self.tuner.layer:
            self._close_pair()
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
        whole, request = self.tuner.outcome.job, outcome.job
        index = current_index(self.viewer, self.tuner.placement, whole.layout.shape)
        if request.source.rgb:
            index += (self.colour.currentIndex(),)
        windows = zip(index, whole.window, request.window, strict=True)
        inside = (
            min(max(at + w.start, own.start), own.stop - 1) - own.start for at, w, own in windows
        )
        return request.stack_index(tuple(inside))

    @property
    def index(self) -> Index:
        assert self.tuner is not None
        return self._index_in(self.tuner.outcome)

    def refresh(self) -> None:
        tuner = self.tuner
        self.colour.setVisible(tuner is not None and tuner.outcome.job.source.rgb)
        self.apply.setVisible(tuner is not None and not tuner.is_live and tuner.is_pending)
        self.automatic.setVisible(tuner is not None and tuner.fits[self.index].rule == "fixed")
        for widget in (self.more, *self.outputs):
            widget.setEnabled(tuner is not None)
        is_guided = tuner is not None and any(map(explained_by_guides, tuner.fits.flat))
        for control in (self._uncertainty, self._dimming):
            control.setEnabled(tuner is not None and not is_guided)
        self._uncertainty.setToolTip(wrapped(NONE_UNDER_GUIDES if is_guided else _UNCERTAINTY))
        run = [] if tuner is None else layers.made_with(tuner.layer)
        self.channel.setVisible(len(run) > 1)
        if tuner is None:
            self.composite.chooser.hide()
            self.plot.display(None, "")
            self.headline.setText("Press Run, or select a result.")
            return
        self.channel.clear()
        self.channel.addItems([remarks.entry(layers.outcomes[one]) for one in run if len(run) > 1])
        self.channel.setCurrentIndex(run.index(tuner.layer) if tuner.layer in run else -1)
        index, outcome = self.index, tuner.shown_outcome
        fit = tuner.fits[index]
        self.plot.display(fit, remarks.title(tuner.layer.name, tuner.outcome.job, index))
        self.headline.setText(remarks.headline(fit))
        self.notes.follow(tuner, index, self._index_in(outcome))

    def _draw_blur(self) -> None:
        if self.tuner is not None and self.plot.view == "blur":
            request, fits = self.tuner.outcome.job, self.tuner.fits
            channel = min(request.layout.channel(self.index), request.sharpened_channels - 1)
            self.pictures.submit(lambda _: spots_of(request, fits, channel), self._show_blur)

    def _show_blur(self, spots: PsfPictures) -> None:
        self.plot.spots = spots
        self.plot.redraw()

    def _show_diagnosis(self, diagnosis: Diagnosis | None) -> None:
        self.plot.diagnosis = diagnosis
        if not self.plot.shows_curve:
            self.plot.redraw()
        self._draw_blur()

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

    def _change_view(self, position: int) -> None:
        self.plot.view = list(VIEWS)[position]
        self.plot.redraw()
        self._draw_blur()

    def set_mu(self, mu: float | None = None) -> None:
        """Changes μ for the image on show. None returns to the automatic one."""
        if self.tuner is None:
            return
        self.extras.cancel()
        self.composite.put_away()
        if layers.withdraw_evidence(self.viewer, self.tuner.layer):
            self.status.say("The uncertainty was for the last μ, so it is removed.")
        self.tuner.set_mu(self.index, mu)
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

    def _compare(self, tuner: MuTuner) -> None:
        if self.pair is not None and self.pair.same_limits.isEnabled():
            self._close_pair()
        else:
            self._open_pair(tuner, self._before_and_after)

    def _before_and_after(self, same_limits: bool) -> Scene:
        assert self.tuner is not None
        return self.composite.scene() or before_and_after(self.tuner, same_limits)

    def _show_uncertainty(self, layer: Image) -> None:
        if self.tuner is not None:
            result = self.tuner.preview.layer or self.tuner.layer
            self._open_pair(self.tuner, lambda _: with_uncertainty(result, layer), {result, layer})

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
        self.pair.same_limits.setChecked(not needs and can_share_limits(scene(False)))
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

    def export(self) -> None:
        if self.plot.fit is None:
            raise ValueError("This image has no curve to export.")
        path, _ = parts.ask_save_path(self, "Export", "curve", _EXPORTS) or (None, "")
        if path is not None and path.suffix.lower() == ".csv":
            remarks.write_curve(path, self.plot.title, self.plot.fit)
        elif path is not None:
            self.plot.save(path)
