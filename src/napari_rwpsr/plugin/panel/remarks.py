"""The panel's text: one verdict and the resolution, with the rest folded away."""

import math
from collections.abc import Callable
from functools import partial
from weakref import WeakKeyDictionary

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QPlainTextEdit

from napari_rwpsr.core import (
    Diagnosis,
    Fit,
    Index,
    Progress,
    ProgressCallback,
    Resolution,
    resolution_of_one,
)
from napari_rwpsr.plugin.panel import wording
from napari_rwpsr.plugin.panel.inspection import diagnosis_of
from napari_rwpsr.plugin.results.tuning import MuTuner
from napari_rwpsr.plugin.toolkit import parts
from napari_rwpsr.plugin.toolkit.docking import DockedWidget
from napari_rwpsr.plugin.toolkit.jobs import Listener
from napari_rwpsr.plugin.work.outcome import Outcome


class Remarks(QPlainTextEdit):
    """Shows the verdict and the resolution, which are computed in the background.

    The callback `diagnosed` gets None when the image changes, and then the new diagnosis.
    """

    def __init__(self, panel: DockedWidget, diagnosed: Callable[[Diagnosis | None], None]) -> None:
        super().__init__()
        self.setReadOnly(True)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.document().setDocumentMargin(0)
        self.setMinimumHeight(4 * self.fontMetrics().lineSpacing() + 8)
        self.fold = parts.button("▸ Details", "What was found, and what was done.", self._write)
        self.fold.setCheckable(True)
        self._diagnosed = diagnosed
        self._jobs = panel.runner(Listener(self.appendPlainText))
        self._diagnose_soon = panel.debounced(self._diagnose, 250)
        self._resolutions: WeakKeyDictionary[Fit, Resolution] = WeakKeyDictionary()
        self._diagnosis: Diagnosis | None = None
        self._whole: tuple[Outcome, Index] | None = None  # the result, and its image on show
        self._shown: tuple[Outcome, Index] | None = None  # the same, or those of its preview

    @property
    def resolution(self) -> Resolution | None:
        return self._shown and self._resolutions.get(self._shown[0].fits[self._shown[1]])

    def follow(self, tuner: MuTuner, index: Index, shown_index: Index) -> None:
        if self._shown != (tuner.shown_outcome, shown_index):
            self._whole, self._shown = (tuner.outcome, index), (tuner.shown_outcome, shown_index)
            self._jobs.cancel()
            self._show(None)
            self._diagnose_soon()

    def forget(self) -> None:
        self._whole = self._shown = None
        self._jobs.cancel()
        self.clear()

    def _diagnose(self) -> None:
        if self._shown is not None and math.isfinite(self._shown[0].fits[self._shown[1]].mu):
            self._jobs.submit(partial(diagnosis_of, *self._shown), self._show)

    def _show(self, diagnosis: Diagnosis | None) -> None:
        assert self._shown is not None
        self._diagnosis, (outcome, index) = diagnosis, self._shown
        self._write()
        self._diagnosed(diagnosis)
        if diagnosis is not None and self.resolution is None:
            work = partial(_resolution, outcome, index)
            self._jobs.submit(work, partial(self._measured, outcome.fits[index]))

    def _measured(self, fit: Fit, resolution: Resolution) -> None:
        self._resolutions[fit] = resolution
        self._write()

    def _write(self) -> None:
        self.fold.setText("▾ Details" if self.fold.isChecked() else "▸ Details")
        if self._whole is not None:
            outcome, index = self._whole
            text = wording.brief(outcome, self._diagnosis, self.resolution)
            if self.fold.isChecked():
                text += f"\n{wording.details(outcome, outcome.fits[index])}"
            self.setPlainText(text.strip())


def _resolution(outcome: Outcome, index: Index, progress: ProgressCallback) -> Resolution:
    run = outcome.rerun()
    return resolution_of_one(run, index, Progress(progress)).in_units_of(run.settings)
