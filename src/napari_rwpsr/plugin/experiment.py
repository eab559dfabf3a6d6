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
from functools import partial
from typing import TYPE_CHECKING

import napari
import numpy as np
from magicgui.widgets import SpinBox, Widget
from qtpy.QtWidgets import QHeaderView, QTableWidget, QTableWidgetItem, QTabWidget, QWidget

from napari_rwpsr.core.analysis.experiment import Experiment, Score, run_experiment, score
from napari_rwpsr.core.priors.table import PRIORS
from napari_rwpsr.core.psf.gaussian import GaussianPSF
from napari_rwpsr.core.run.settings import AUTO_PSF, Settings
from napari_rwpsr.core.support.limits import describe_shape
from napari_rwpsr.core.support.pixels import in_memory, with_nan
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.windows import Window, shape_of, whole
from napari_rwpsr.io.stored.record import RECORD_KEY, make_record
from napari_rwpsr.plugin import layers, parts
from napari_rwpsr.plugin.form.options import FACTORS, RULE_NAMES, field_for, method_field
from napari_rwpsr.plugin.form.psf import KINDS, PsfFields
from napari_rwpsr.plugin.jobs import Steps
from napari_rwpsr.plugin.parts import AUTOMATIC, DockedWidget, LayerChoice, Numbers, Tick
from napari_rwpsr.plugin.widget import become_tab, prepare_plotting
from napari_rwpsr.plugin.work.outcome import cubic
from napari_rwpsr.plugin.work.placement import at_slice, central, current_index, in_view
from napari_rwpsr.plugin.work.request import LayerRequest
from napari_rwpsr.plugin.work.source import Source

if TYPE_CHECKING:
    from napari_rwpsr.plugin.panel.plots import SweepPlot

_MOST_PIXELS, _MOST_SCORED = 2**20, 2**24  # to degrade, and to score; more would take minutes
_ALIGNED_WITHIN = 0.01  # pixels; a larger offset would lower the scores
_ROW_HEIGHT = 19  # pixels


class ExperimentWidget(DockedWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self.trial, self.scoring, tabs = TrialPage(self), ScorePage(self), QTabWidget()
        events, active = self.viewer.layers.events, self.viewer.layers.selection.events.active
        changes = events.inserted, events.removed, events.moved, events.renamed, active
        for title, page in (("Experiment", self.trial), ("Score a result", self.scoring)):
            tabs.addTab(parts.Scrolled(page), title)
            self.listen(page.list_layers, *changes)
            page.list_layers()
        parts.stack_in(self, tabs, stretch=tabs)
        self.debounced(partial(become_tab, self), 0)()


class _Page(QWidget):
    """Fields, a button that takes the steps of `run`, and a table of scores."""

    def __init__(self, owner: DockedWidget, *columns: str) -> None:
        super().__init__()
        self._owner, self._viewer, self.spare = owner, owner.viewer, QWidget()
        self.status = status = parts.Status(lambda: self.runner.abandon())
        self.runner = owner.runner(status.complain, status.show_progress, status.set_busy)
        self.table = table = QTableWidget(0, len(columns), visible=False)
        table.setHorizontalHeaderLabels(columns)
        table.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        table.setToolTip("PSNR and ISNR are in dB. ISNR is the gain over cubic enlargement.")
        table.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        table.verticalHeader().setMinimumSectionSize(_ROW_HEIGHT)
        table.verticalHeader().setDefaultSectionSize(_ROW_HEIGHT)

    def run(self) -> Steps:
        raise NotImplementedError

    def _lay_out(self, fields: Sequence[Widget], text: str, tooltip: str, *rest: QWidget) -> None:
        self.fields = parts.column(fields)
        start = parts.button(text, tooltip, lambda: self.runner.run(self.run()))
        parts.stack_in(self, self.fields.native, start, *rest, stretch=self.spare)

    def _fill(self, rows: dict[str, Sequence[str]]) -> None:
        table = self.table
        table.setRowCount(len(rows))
        table.setVerticalHeaderLabels(list(rows))
        for row, cells in enumerate(rows.values()):
            for at, text in enumerate(cells):
                table.setItem(row, at, QTableWidgetItem(text))
        header = table.horizontalHeader().sizeHint().height()
        table.setFixedHeight(header + table.verticalHeader().length() + 6)
        table.setVisible(bool(rows))


def _figure(value: float, style: str) -> str:
    return "" if math.isnan(value) else format(value, style)


def _cells(score: Score) -> list[str]:
    return [_figure(score.psnr, ".2f"), _figure(score.isnr, "+.2f"), _figure(score.ssim, ".3f")]


class TrialPage(_Page):
    def __init__(self, owner: DockedWidget) -> None:
        super().__init__(owner, "τ", "PSNR", "ISNR", "SSIM")
        self.plot: SweepPlot | None = None
        self._source: Source | None = None
        self.sharp = LayerChoice(
            "Sharp image",
            "The truth to degrade and restore. Its current slice is used, in grey, and of a "
            "large image the middle of the view.",
            owner.viewer,
        )
        self.factor = field_for("factor", FACTORS, "How many times coarser the pixels become.")
        self.psf = psf = PsfFields(owner.viewer)
        psf.kind.offer({kind: KINDS[kind] for kind in KINDS if kind not in (AUTOMATIC, AUTO_PSF)})
        psf.unit.tooltip, psf.beads.visible = "Pixels are those of the degraded image.", False
        self.noise = Numbers("Noise (%)", "Its standard deviation, of the image's range.")
        tooltip = parts.wrapped("Another seed draws other noise.")
        self.seed = SpinBox(label="Seed", max=2**31 - 1, tooltip=tooltip)
        self.method = method_field(list(PRIORS))
        self.factor.put(Settings.factor)
        self.psf.show(GaussianPSF(0.5))
        self.noise.put(2.0)
        of_psf = psf.kind, *psf.rows, *psf.optics.folded
        fields = [self.sharp, self.factor, *of_psf, self.noise, self.seed, self.method]
        tooltip = "Adds the degraded and the restored image as layers, and scores every μ."
        self._lay_out(fields, "Degrade and restore", tooltip, self.status, self.spare, self.table)
        self.fields.changed.connect(lambda: psf.arrange(volume=False))
        psf.arrange(volume=False)

    def list_layers(self) -> None:
        images, active = layers.image_layers(self._viewer), self._viewer.layers.selection.active
        is_own = active in images and active not in layers.made_from
        self.sharp.offer_layers(images, active if is_own else None)
        self.psf.image.offer_layers(images)
        if self._source is not None and self._source.layer() not in images:
            self._source = None
            self.runner.cancel()

    def run(self) -> Steps:
        self.status.say("")
        if self.sharp.layer is None:
            raise ValueError("Open a sharp image first.")
        source = self._source = Source.of(self.sharp.layer)
        window, axes = _slice_on_show(self._viewer, source), sorted(source.plane)
        factor, noise = self.factor.value, self.noise.get() or 0.0
        if isinstance(noise, tuple) or noise < 0:
            raise ValueError("Noise (%) takes one number above 0.")
        size, unit = source.calibration.pixel_size(axes) or (None, "um")
        size = size and tuple(length * factor for length in size)
        settings = Settings(factor, self.psf.get(), self.method.value, pixel_size=size, unit=unit)
        found = yield partial(_experiment, source, window, settings, noise / 100, self.seed.value)

        if self.plot is None:
            from napari_rwpsr.plugin.panel.plots import SweepPlot

            self.plot = SweepPlot(self._owner)
            parts.stack_in(self.spare, self.plot)
        self.plot.experiment, self.plot.title = found, source.name
        self.plot.redraw()
        cells = {row.name: [_figure(row.tau, ".2f"), *_cells(row.score)] for row in found.rows}
        self._fill({RULE_NAMES.get(name, name): own for name, own in cells.items()})

        start = np.array([part.start for part in window[: source.ndim]])
        step = np.array([factor if axis in axes else 1 for axis in range(source.ndim)])
        fine = source.placement.regridded(start, np.ones(source.ndim))
        record = {RECORD_KEY: make_record(settings, np.array(found.fit), found.fit.warnings)}
        for title, image, placement, metadata in (
            ("degraded", found.observed, fine.regridded((step - 1) / 2, step), {}),
            ("restored", found.restored, fine, record),
        ):
            look = source.style | placement.keywords() | {"rgb": False, "metadata": metadata}
            data = np.expand_dims(image, [axis for axis in range(source.ndim) if axis not in axes])
            layers.add_layer(self._viewer, source, data, name=f"{source.name} {title}", **look)


def _slice_on_show(viewer: napari.Viewer, source: Source) -> Window:
    """Returns the current plane, cut to the view if it is large."""
    index = current_index(viewer, source.placement, source.shape)
    window = at_slice(whole(source.shape), index, source.plane)
    if central(window, source.plane, _MOST_PIXELS) != window:
        window = in_view(viewer, source.placement, window, source.plane)
    return central(window, source.plane, _MOST_PIXELS)


def _read(source: Source, window: Window, progress: Progress) -> np.ndarray:
    """Returns the pixels without any alpha, and with NaN for the missing ones."""
    pixels = with_nan(in_memory(source.data[window], progress), source.calibration.nodata)
    return pixels[..., :3] if source.rgb else pixels


def _experiment(
    source: Source, window: Window, settings: Settings, noise: float, seed: int, progress: Progress
) -> Experiment:
    pixels = _read(source, window, progress.part(0, 0))
    grey = np.squeeze(pixels.mean(-1) if source.rgb else pixels)
    prepare_plotting()
    return run_experiment(grey, settings, noise, seed, progress)


class ScorePage(_Page):
    def __init__(self, owner: DockedWidget) -> None:
        super().__init__(owner, "PSNR", "ISNR", "SSIM", "Correl.")
        self.result = LayerChoice("Result", "The layer to score, from any tool.", owner.viewer)
        tooltip = "The truth, or a better image of the same scene on the same pixels."
        self.reference = LayerChoice("Reference", tooltip, owner.viewer)
        self.fit_gain = Tick("Match brightness first", "For another band, exposure or instrument.")
        fields = [self.result, self.reference, self.fit_gain]
        tooltip = "Scores the pixels that both layers have."
        self._lay_out(fields, "Score", tooltip, self.table, self.status, self.spare)

    def list_layers(self) -> None:
        images, active = layers.image_layers(self._viewer), self._viewer.layers.selection.active
        self.result.offer_layers(images, active if active in layers.made_from else None)
        self.reference.offer_layers(images)

    def run(self) -> Steps:
        """Scores the result, and also the cubic enlargement if it is one of ours."""
        self._fill({})
        if self.result.layer is self.reference.layer:
            raise ValueError("Choose two different layers.")
        pair = Source.of(self.result.layer), Source.of(self.reference.layer)
        windows, note = _common_windows(*pair)
        if math.prod(shape_of(windows[0])) > _MOST_SCORED:
            raise ValueError(
                f"Scoring takes at most {_MOST_SCORED:,} pixels. Run on a region, and score that."
            )
        outcome = layers.outcomes.get(self.result.layer)
        made_by = outcome.job if outcome and outcome.image.size <= 4 * _MOST_SCORED else None
        self.status.say(note)
        scores = yield partial(_scores, pair, windows, made_by, self.fit_gain.value)
        self._fill(
            {name: [*_cells(s), _figure(s.correlation, ".4f")] for name, s in scores.items()}
        )


def _common_windows(one: Source, other: Source) -> tuple[list[Window], str]:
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
            ends = (((start + s).tolist(), (stop + s).tolist()) for s in (0, shift))
            return [tuple(map(slice, *own)) for own in ends], ""
    if one.shape != other.shape:
        raise ValueError(
            f"The layers are {describe_shape(one.shape)} and {describe_shape(other.shape)}, and "
            "their pixels do not coincide. Choose a reference on the result's grid."
        )
    note = "The layers do not lie on each other in the viewer, so they are compared pixel by pixel."
    return [whole(one.shape)] * 2, note


def _scores(
    pair: Sequence[Source],
    windows: list[Window],
    made_by: LayerRequest | None,
    fit: bool,
    progress: Progress,
) -> dict[str, Score]:
    images = list(map(partial(_read, progress=progress.part(0, 0.1)), pair, windows))
    if made_by is not None:
        enlarged = cubic(made_by, progress.part(0.1, 0.5))[windows[0]]
        images.append(enlarged[..., :3] if made_by.source.rgb else enlarged)
    progress(0.5, "Scoring")
    estimate, truth, *baseline = map(np.squeeze, images)
    scores = {"result": score(estimate, truth, *baseline, fit_gain=fit)}
    if baseline:
        scores["cubic"] = score(baseline[0], truth, fit_gain=fit)
    return scores
