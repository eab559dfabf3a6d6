"""Adds a result's uncertainty as a layer, or a view that dims whatever is within the noise."""

from functools import partial
from weakref import WeakKeyDictionary

import napari
import numpy as np
from napari.layers import Image

from napari_rwpsr.core import Progress, ProgressCallback, in_memory, standing_out
from napari_rwpsr.io.stored.record import RECORD_KEY
from napari_rwpsr.job.beside import UNCERTAINTY
from napari_rwpsr.job.job import whole
from napari_rwpsr.plugin.inputs.calibrated import CALIBRATION_KEY
from napari_rwpsr.plugin.panel.inspection import solved_again
from napari_rwpsr.plugin.results import layers
from napari_rwpsr.plugin.results.tuning import MuTuner, visible_part
from napari_rwpsr.plugin.toolkit.jobs import Runner
from napari_rwpsr.plugin.work.contrast import stretch_of
from napari_rwpsr.plugin.work.outcome import Outcome
from napari_rwpsr.plugin.work.pyramid import sample_values
from napari_rwpsr.plugin.work.request import LayerRequest

_STEP = "Measuring the uncertainty"
_OutcomeAndImage = tuple[Outcome, np.ndarray]


class EvidenceLayers:
    """Adds those layers. For a lazy result they cover the visible part of the current slice."""

    def __init__(self, viewer: napari.Viewer, runner: Runner) -> None:
        self._viewer, self._runner = viewer, runner
        self._known: WeakKeyDictionary[Outcome, np.ndarray] = WeakKeyDictionary()

    def add_uncertainty(self, tuner: MuTuner) -> None:
        subject = self._subject(tuner)

        def work(progress: ProgressCallback) -> _OutcomeAndImage:
            outcome, std = self._uncertainty(*subject, progress)
            return outcome, outcome.job.landed(std)

        self._runner.submit(work, partial(self._add_uncertainty, tuner.layer))

    def add_what_stands_out(self, tuner: MuTuner) -> None:
        subject, black = self._subject(tuner), tuner.layer.contrast_limits[0]

        def work(progress: ProgressCallback) -> _OutcomeAndImage:
            outcome, std = self._uncertainty(*subject, progress)
            dimmed = standing_out(outcome.image, std, outcome.job.settings, black)
            return outcome, outcome.job.landed(dimmed)

        self._runner.submit(work, partial(self._add_dimmed, tuner.layer))

    def _subject(self, tuner: MuTuner) -> tuple[Outcome, tuple[slice, ...] | None]:
        """Returns the outcome on show, and the part of it that must be solved again, or None."""
        outcome = tuner.shown_outcome
        if outcome.overview:
            return outcome, visible_part(self._viewer, outcome.job, tuner.placement)
        if outcome.had_margin:  # its pixels depend on some that it does not hold
            return outcome, whole(outcome.job.layout.shape)
        return outcome, None

    def _uncertainty(
        self, outcome: Outcome, part: tuple[slice, ...] | None, progress: ProgressCallback
    ) -> _OutcomeAndImage:
        outcome = outcome if part is None else solved_again(outcome, part, progress)
        if outcome not in self._known:
            report = Progress(progress)
            self._known[outcome] = in_memory(outcome.uncertainty(report), report, _STEP)
        return outcome, self._known[outcome]

    def _add_uncertainty(self, result: Image, found: _OutcomeAndImage) -> None:
        outcome, std = found
        request = layers.under(result, outcome.job)
        keywords = layers.keywords_over(request)
        keywords["metadata"] |= {
            RECORD_KEY: outcome.record() | UNCERTAINTY,
            CALIBRATION_KEY: request.calibration().of_uncertainty().to_dict(),
        }
        top = stretch_of(sample_values(std, request.settings.axes))[1]
        keywords |= {"colormap": "magma", "gamma": 1.0, "contrast_limits": (0, top or 1)}
        keywords |= {"blending": "translucent", "opacity": 1.0}
        self._add(
            request, std[..., :3] if request.source.rgb else std, result, "uncertainty", keywords
        )

    def _add_dimmed(self, result: Image, found: _OutcomeAndImage) -> None:
        request = layers.under(result, found[0].job)
        keywords = layers.keywords_over(request)
        keywords |= {name: getattr(result, name) for name in request.source.style}
        self._add(request, found[1], result, "above the noise (a view only)", keywords)
        result.visible = not layers.is_see_through(result)  # or its light would be added

    def _add(
        self, request: LayerRequest, data: np.ndarray, result: Image, what: str, keywords: dict
    ) -> None:
        name = f"{result.name} {what}"
        layers.add_evidence(self._viewer, result, request.source, data, name=name, **keywords)
