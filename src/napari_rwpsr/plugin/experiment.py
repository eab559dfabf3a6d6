"""The second widget, with two tests against a known truth: an experiment, and scoring a layer.

The experiment degrades a sharp layer, restores it, and scores every μ against the truth.

    b = S K x + e,    tau(mu) = ||S K x(mu) - b|| / (sqrt(n) sigma)

x is the sharp image, K the blur, S the downsampling, e white Gaussian noise of standard deviation
sigma, n the number of pixels in b, and x(mu) the restored image. The experiment follows Pragliola,
Calatroni, Lanza and Sgallari, "Residual whiteness principle for automatic parameter selection in
l2-l2 image super-resolution problems", SSVM 2021, and is computed in `core/analysis/experiment`.
The noise is white and the PSF exact, so the scores are optimistic for real data.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import napari
import numpy as np
from magicgui.widgets import SpinBox
from qtpy.QtWidgets import (
    QHeaderView,
    QTableWidget,
    QTableWidgetItem,
    QTabWidget,
    QWidget,
)

from napari_rwpsr.core.analysis.experiment import Experiment, Score, run_experiment, score
from napari_rwpsr.core.priors.table import PRIORS
from napari_rwpsr.core.psf.gaussian import GaussianPSF
from napari_rwpsr.core.run.settings import AUTO_PSF, Settings
from napari_rwpsr.core.support.limits import describe_shape
from napari_rwpsr.core.support.pixels import with_nan
from napari_rwpsr.core.support.progress import Progress, ProgressCallback
from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.io.stored.record import RECORD_KEY, make_record
from napari_rwpsr.job.job import whole
from napari_rwpsr.plugin import layers, parts
from napari_rwpsr.plugin.form.options import FACTORS, RULE_NAMES, field_for, method_field
from napari_rwpsr.plugin.form.psf import KINDS, PsfFields
from napari_rwpsr.plugin.parts import (
    AUTOMATIC,
    DockedWidget,
    LayerChoice,
    Numbers,
    Tick,
    column,
    wrapped,
)
from napari_rwpsr.plugin.widget import become_tab, prepare_plotting
from napari_rwpsr.plugin.work.outcome import cubic
from napari_rwpsr.plugin.work.placement import (
    at_slice,
    central,
    current_index,
    displayed_axes,
    in_view,
)
from napari_rwpsr.plugin.work.request import LayerRequest
from napari_rwpsr.plugin.work.source import Source

if TYPE_CHECKING:
    from napari_rwpsr.plugin.panel.plots import SweepPlot

_MOST_PIXELS = 2**20
_BLUR = GaussianPSF(0.5)
_NOISE_PERCENT = 2.0
_MOST_SCORED = 2**24
_ALIGNED_WITHIN = 0.01  # pixels
_ROW_HEIGHT = 19


class ExperimentWidget(DockedWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self.trial, self.scoring = TrialPage(self), ScorePage(self)
        self.tabs = QTabWidget()
        for title, page in (("Experiment", self.trial), ("Score a result", self.scoring)):
            self.tabs.addTab(parts.Scrolled(page), title)
        parts.stack_in(self, self.tabs, stretch=self.tabs)
        events = self.viewer.layers.events
        for emitter in (events.inserted, events.removed, events.moved, events.renamed):
            self.listen(emitter, self._list_layers)
        self.listen(self.viewer.layers.selection.events.active, self._list_layers)
        self.listen(self.viewer.events.theme, self._follow_theme)
        self._list_layers()
        self.debounced(partial(become_tab, self), 0)()

    def _list_layers(self) -> None:
        self.trial.list_layers()
        self.scoring.list_layers()

    def _follow_theme(self) -> None:
        if self.trial.plot is not None:
            self.trial.plot.set_theme(self.viewer.theme)


def figure(value: float, style: str) -> str:
    return "" if math.isnan(value) else format(value, style)


def score_cells(score: Score) -> list[str]:
    return [figure(score.psnr, ".2f"), figure(score.isnr, "+.2f"), figure(score.ssim, ".3f")]


class ScoreTable(QTableWidget):
    def __init__(self, *columns: str) -> None:
        super().__init__(0, len(columns))
        self.setHorizontalHeaderLabels(columns)
        self.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.setToolTip("PSNR and ISNR are in dB. ISNR is the gain over cubic enlargement.")
        self.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        self.verticalHeader().setMinimumSectionSize(_ROW_HEIGHT)
        self.verticalHeader().setDefaultSectionSize(_ROW_HEIGHT)
        self.hide()

    def fill(self, rows: dict[str, Sequence[str]]) -> None:
        self.setRowCount(len(rows))
        self.setVerticalHeaderLabels(list(rows))
        for row, cells in enumerate(rows.values()):
            for at, text in enumerate(cells):
                self.setItem(row, at, QTableWidgetItem(text))
        header = self.horizontalHeader().sizeHint().height()
        self.setFixedHeight(header + self.verticalHeader().length() + 6)
        self.setVisible(bool(rows))


class TrialPage(QWidget):
    def __init__(self, owner: DockedWidget) -> None:
        super().__init__()
        self._viewer = viewer = owner.viewer
        self.plot: SweepPlot | None = None
        self._source: Source | None = None
        self.sharp = LayerChoice(
            "Sharp image",
            "The truth to degrade and restore. Its current slice is used, in grey, and of a "
            "large image the middle of the view.",
            viewer,
        )
        self.factor = field_for("factor", FACTORS, "How many times coarser the pixels become.")
        self.psf = PsfFields(viewer)
        self.psf.kind.offer(
            {kind: KINDS[kind] for kind in KINDS if kind not in (AUTOMATIC, AUTO_PSF)}
        )
        self.psf.unit.tooltip = "Pixels are those of the degraded image."
        self.psf.beads.visible = False
        self.noise = Numbers("Noise (%)", "Its standard deviation, of the image's range.")
        self.seed = SpinBox(
            label="Seed", max=2**31 - 1, tooltip=wrapped("Another seed draws other noise.")
        )
        self.method = method_field(list(PRIORS))
        self.factor.put(Settings.factor)
        self.psf.show(_BLUR)
        self.noise.put(_NOISE_PERCENT)
        psf = [self.psf.kind, *self.psf.rows, *self.psf.optics.folded]
        self.fields = column([self.sharp, self.factor, *psf, self.noise, self.seed, self.method])
        self.fields.changed.connect(self._arrange)
        self._arrange()
        self.status = parts.Status(lambda: self.runner.abandon())
        self.runner = owner.runner(self.status.listener())
        self.start = parts.button(
            "Degrade and restore",
            "Adds the degraded and the restored image as layers, and scores every μ.",
            self.status.guarded(self.run),
        )
        self.table = ScoreTable("τ", "PSNR", "ISNR", "SSIM")
        self._plot_area = QWidget()
        parts.stack_in(self._plot_area)
        items = self.fields.native, self.start, self.status, self._plot_area, self.table
        parts.stack_in(self, *items, stretch=self._plot_area)

    def _arrange(self) -> None:
        self.psf.arrange(volume=False)

    def list_layers(self) -> None:
        images = layers.image_layers(self._viewer)
        active = self._viewer.layers.selection.active
        own = active in images and active not in layers.made_from
        self.sharp.offer_layers(images, active if own else None)
        self.psf.image.offer_layers(images)
        if self._source is not None and self._source.layer() not in images:
            self._source = None
            self.runner.cancel()

    def run(self) -> None:
        self.status.say("")
        if self.sharp.layer is None:
            raise ValueError("Open a sharp image first.")
        self._source = Source.of(self.sharp.layer)
        request = slice_request(self._viewer, self._source, _MOST_PIXELS)
        factor, noise = self.factor.value, self.noise.get() or 0.0
        if isinstance(noise, tuple) or noise < 0:
            raise ValueError("Noise (%) takes one number above 0.")
        size, unit = self._source.placement.pixel_size(request.settings.axes) or (None, "um")
        size = size and tuple(length * factor for length in size)
        settings = Settings(factor, self.psf.get(), self.method.value, pixel_size=size, unit=unit)
        work = partial(_experiment, request, settings, noise / 100, self.seed.value)
        self.runner.submit(work, partial(self._show, request, settings))

    def _show(self, request: LayerRequest, settings: Settings, found: Experiment) -> None:
        if self.plot is None:
            from napari_rwpsr.plugin.panel.plots import SweepPlot

            self.plot = SweepPlot(self._viewer.theme)
            self._plot_area.layout().addWidget(self.plot)
        self.plot.experiment, self.plot.title = found, request.source.name
        self.plot.redraw()
        cells = {row.name: [figure(row.tau, ".2f"), *score_cells(row.score)] for row in found.rows}
        self.table.fill({RULE_NAMES.get(name, name): own for name, own in cells.items()})
        self._add_layers(request, settings, found)

    def _add_layers(self, request: LayerRequest, settings: Settings, found: Experiment) -> None:
        source, axes = request.source, request.settings.axes
        fine = request.placement(fine=False)
        coarse = replace(request, settings=replace(settings, axes=axes)).window_placement(fine)
        others = tuple(axis for axis in range(source.ndim) if axis not in axes)
        record = {RECORD_KEY: make_record(settings, np.array(found.fit), found.fit.warnings)}
        for title, image, placement, metadata in (
            ("degraded", found.observed, coarse, {}),
            ("restored", found.restored, fine, record),
        ):
            keywords: dict[str, Any] = (
                source.style | placement.keywords() | {"rgb": False, "metadata": metadata}
            )
            data = np.expand_dims(image, others)
            layers.add_layer(self._viewer, source, data, name=f"{source.name} {title}", **keywords)


def slice_request(viewer: napari.Viewer, source: Source, most_pixels: int) -> LayerRequest:
    """Returns a request at factor 1 for the displayed plane, cut to `most_pixels` if larger."""
    axes = displayed_axes(viewer, source.ndim)[-2:]
    index = current_index(viewer, source.placement, source.shape)
    window = at_slice(whole(source.shape), index, axes)
    if central(window, axes, most_pixels) != window:
        window = in_view(viewer, source.placement, window)
    return LayerRequest.plain(source, central(window, axes, most_pixels), axes)


def _experiment(
    request: LayerRequest, settings: Settings, noise: float, seed: int, progress: ProgressCallback
) -> Experiment:
    pixels = with_nan(request.pixels(Progress(progress).part(0, 0)), request.settings.nodata)
    grey = pixels[..., :3].mean(-1) if request.source.rgb else pixels
    found = run_experiment(
        grey.reshape(request.layout.image_shape), settings, noise, seed, progress
    )
    prepare_plotting()
    return found


class ScorePage(QWidget):
    def __init__(self, owner: DockedWidget) -> None:
        super().__init__()
        self._viewer = viewer = owner.viewer
        self.result = LayerChoice("Result", "The layer to score, from any tool.", viewer)
        self.reference = LayerChoice(
            "Reference",
            "The truth, or a better image of the same scene on the same pixels.",
            viewer,
        )
        self.fit_gain = Tick("Match brightness first", "For another band, exposure or instrument.")
        self.fields = column([self.result, self.reference, self.fit_gain])
        self.status = parts.Status(lambda: self.runner.abandon())
        self.runner = owner.runner(self.status.listener())
        self.start = parts.button(
            "Score", "Scores the pixels that both layers have.", self.status.guarded(self.run)
        )
        self.table = ScoreTable("PSNR", "ISNR", "SSIM", "Correl.")
        rest = QWidget()
        items = self.fields.native, self.start, self.table, self.status, rest
        parts.stack_in(self, *items, stretch=rest)

    def list_layers(self) -> None:
        images, active = layers.image_layers(self._viewer), self._viewer.layers.selection.active
        self.result.offer_layers(images, active if active in layers.made_from else None)
        self.reference.offer_layers(images)

    def run(self) -> None:
        self.table.fill({})
        if self.result.layer is self.reference.layer:
            raise ValueError("Choose two different layers.")
        result, reference = Source.of(self.result.layer), Source.of(self.reference.layer)
        own, theirs, note = common_windows(result, reference)
        if np.prod([part.stop - part.start for part in own], dtype=float) > _MOST_SCORED:
            raise ValueError(
                f"Scoring takes at most {_MOST_SCORED:,} pixels. Run on a region, and score that."
            )
        outcome = layers.outcomes.get(self.result.layer)
        known = outcome is not None and outcome.image.size <= 4 * _MOST_SCORED
        made_by = outcome.job if outcome is not None and known else None
        pair = LayerRequest.plain(result, own), LayerRequest.plain(reference, theirs)
        self.status.say(note)
        self.runner.submit(partial(_scores, *pair, made_by, self.fit_gain.value), self._show)

    def _show(self, scores: dict[str, Score]) -> None:
        self.table.fill(
            {name: [*score_cells(s), figure(s.correlation, ".4f")] for name, s in scores.items()}
        )


def common_windows(one: Source, other: Source) -> tuple[Window, Window, str]:
    """Returns each layer's window of their overlap, and a note for the user, or "".

    Layers that do not overlap on one grid are compared whole, with a note, if their shapes agree.
    """
    shapes = np.array(one.shape), np.array(other.shape)
    if one.ndim == other.ndim and one.shape[one.ndim :] == other.shape[other.ndim :]:
        corners = np.vstack([np.zeros(one.ndim), np.diag(shapes[0][: one.ndim] - 1)])
        world = (one.placement.matrix @ np.c_[corners, np.ones(len(corners))].T).T[:, :-1]
        offsets = other.placement.to_pixels(world, one.placement.units) - corners
        shift = np.round(offsets[0]).astype(int)
        if one.rgb:
            shift = np.append(shift, 0)
        start, stop = np.maximum(0, -shift), np.minimum(shapes[0], shapes[1] - shift)
        if np.abs(offsets - shift[: one.ndim]).max() < _ALIGNED_WITHIN and (stop > start).all():
            own, theirs = (
                tuple(map(slice, (start + s).tolist(), (stop + s).tolist())) for s in (0, shift)
            )
            return own, theirs, ""
    if one.shape != other.shape:
        raise ValueError(
            f"The layers are {describe_shape(one.shape)} and {describe_shape(other.shape)}, and "
            "their pixels do not coincide. Choose a reference on the result's grid."
        )
    note = "The layers do not lie on each other in the viewer, so they are compared pixel by pixel."
    return whole(one.shape), whole(other.shape), note


def _scores(
    result: LayerRequest,
    reference: LayerRequest,
    made_by: LayerRequest | None,
    fit_gain: bool,
    progress: ProgressCallback,
) -> dict[str, Score]:
    """Scores the result, and also the cubic enlargement if the request `made_by` is known."""
    report = Progress(progress)
    images = [
        with_nan(one.pixels(report.part(0, 0.1)), one.settings.nodata)
        for one in (result, reference)
    ]
    if made_by is not None:
        images.append(cubic(made_by, report.part(0.1, 0.5))[result.window])
    if result.source.rgb:
        images = [image[..., :3] for image in images]
    report(0.5, "Scoring")
    estimate, truth, *baseline = map(np.squeeze, images)
    scores = {"result": score(estimate, truth, *baseline, fit_gain=fit_gain)}
    if baseline:
        scores["cubic"] = score(baseline[0], truth, fit_gain=fit_gain)
    return scores
