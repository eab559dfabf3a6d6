"""Scoring any layer against a reference."""

from functools import partial

import numpy as np
from magicgui.widgets import CheckBox
from qtpy.QtWidgets import QWidget

from napari_rwpsr.core import (
    Progress,
    ProgressCallback,
    Score,
    Window,
    describe_shape,
    score,
    with_nan,
)
from napari_rwpsr.job.job import whole
from napari_rwpsr.plugin.experiment.tables import ScoreTable, figure, score_cells
from napari_rwpsr.plugin.inputs.source import Source
from napari_rwpsr.plugin.results import layers
from napari_rwpsr.plugin.toolkit import parts
from napari_rwpsr.plugin.toolkit.docking import DockedWidget
from napari_rwpsr.plugin.toolkit.fields import LayerChoice, column, wrapped
from napari_rwpsr.plugin.work.outcome import cubic
from napari_rwpsr.plugin.work.request import LayerRequest

_MOST_PIXELS = 2**24
_ALIGNED_WITHIN = 0.01  # pixels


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
        self.fit_gain = CheckBox(
            text="Match brightness and contrast first",
            tooltip=wrapped("For a reference from another band, exposure or instrument."),
        )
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
        if np.prod([part.stop - part.start for part in own], dtype=float) > _MOST_PIXELS:
            raise ValueError(
                f"Scoring takes at most {_MOST_PIXELS:,} pixels. Run on a region, and score that."
            )
        outcome = layers.outcomes.get(self.result.layer)
        known = outcome is not None and outcome.image.size <= 4 * _MOST_PIXELS
        made_by = outcome.job if outcome is not None and known else None
        pair = LayerRequest.plain(result, own), LayerRequest.plain(reference, theirs)
        self.status.say(note)
        self.runner.submit(partial(_work, *pair, made_by, self.fit_gain.value), self._show)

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


def _work(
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
