"""The panel's text: one verdict and the resolution, with the rest folded away."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from weakref import WeakKeyDictionary

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QPlainTextEdit

from napari_rwpsr.core.analysis.diagnosis import Diagnosis, asks_for_action, fit_holds, verdict_of
from napari_rwpsr.core.evidence.resolution import Resolution, resolution_of_one
from napari_rwpsr.core.guides.fits import explained_by_guides
from napari_rwpsr.core.priors.base import Fit
from napari_rwpsr.core.run.layout import Index
from napari_rwpsr.core.support.progress import Progress, ProgressCallback
from napari_rwpsr.io.output.tables import write_csv
from napari_rwpsr.plugin import parts
from napari_rwpsr.plugin.form.options import RULE_NAMES, in_form_words, is_asked_by_the_form
from napari_rwpsr.plugin.jobs import Listener
from napari_rwpsr.plugin.panel.actions import diagnosis_of
from napari_rwpsr.plugin.panel.plots import is_on_curve, tau_of
from napari_rwpsr.plugin.parts import DockedWidget
from napari_rwpsr.plugin.tuning import MuTuner
from napari_rwpsr.plugin.work.outcome import Outcome
from napari_rwpsr.plugin.work.request import COLOURS, LayerRequest
from napari_rwpsr.plugin.work.task import band_name

_SCROLL_BAR = 16  # pixels


class Remarks(QPlainTextEdit):
    """Shows the verdict and the resolution, which are computed in the background.

    The callback `diagnosed` gets None when the image changes, and then the new diagnosis.
    """

    def __init__(self, panel: DockedWidget, diagnosed: Callable[[Diagnosis | None], None]) -> None:
        super().__init__()
        self.setReadOnly(True)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.document().setDocumentMargin(0)
        self.setMinimumHeight(1)
        self.fold = parts.button("Details", "What was found, and what was done.", self._write)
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
        if diagnosis is not None and self.resolution is None and fit_holds(self._verdict()):
            work = partial(_resolution, outcome, index)
            self._jobs.submit(work, partial(self._measured, outcome.fits[index]))

    def _measured(self, fit: Fit, resolution: Resolution) -> None:
        self._resolutions[fit] = resolution
        self._write()

    def _verdict(self) -> str:
        assert self._whole is not None
        return verdict_of(_on_the_fit(self._whole[0])[:1], self._diagnosis)

    def _write(self) -> None:
        """Writes the verdict and the resolution, and grows so that they need no scrolling."""
        if self._whole is None:
            return
        (outcome, index), verdict = self._whole, self._verdict()
        others = [one for one in _warnings(outcome) if one != verdict]
        lines = ["⚠ " * asks_for_action(verdict) + verdict]
        if self.resolution and fit_holds(verdict):
            is_guided = bool(explained_by_guides(outcome.fits[index]))
            lines.append(str(self.resolution) + " That is for what the guides lack." * is_guided)
        if others and not self.fold.isChecked():
            lines.append(f"⚠ Warnings under Details: {len(others)}.")
        self.setPlainText(_in_form_words(lines))
        room = self.viewport().rect().adjusted(0, 0, -_SCROLL_BAR, 0)
        needed = self.fontMetrics().boundingRect(room, Qt.TextFlag.TextWordWrap, self.toPlainText())
        self.setFixedHeight(max(needed.height(), 4 * self.fontMetrics().lineSpacing()) + 8)
        if self.fold.isChecked():
            self.setMaximumHeight(self.window().height())
            self.appendPlainText(_details(outcome, outcome.fits[index], others))


def _resolution(outcome: Outcome, index: Index, progress: ProgressCallback) -> Resolution:
    run = outcome.rerun()
    return resolution_of_one(run, index, Progress(progress)).in_units_of(run.settings)


def headline(fit: Fit) -> str:
    if math.isnan(fit.mu):
        return f"No μ here: {fit.method}."
    rule = RULE_NAMES.get(fit.rule, fit.rule)
    if fit.departure and fit.rule == "whiteness":
        rule = "automatic"
    whiteness = f"   W = {fit.whiteness:.3g}" if is_on_curve(fit, fit.mu) else ""
    return f"μ = {fit.mu:.3g} ({rule}){whiteness}   noise {fit.noise_std:.3g}"


def _on_the_fit(outcome: Outcome) -> list[str]:
    return [text for text in outcome.warnings if text not in outcome.job.cautions]


def _warnings(outcome: Outcome) -> list[str]:
    return [text for text in outcome.warnings if not is_asked_by_the_form(text)]


def entry(outcome: Outcome) -> str:
    """Returns a result's channel for the list of its run, marked if it has warnings."""
    return "⚠ " * bool(_warnings(outcome)) + band_name(outcome.job.source)


def _in_form_words(lines: Iterable[str]) -> str:
    return "\n".join(map(in_form_words, filter(None, lines)))


def _details(outcome: Outcome, fit: Fit, warnings: list[str]) -> str:
    lines = [f"⚠ {warning}" for warning in warnings]
    lines += [*filter(is_asked_by_the_form, outcome.warnings), *outcome.notes, fit.departure]
    if explained := explained_by_guides(fit):
        lines.append(
            f"The guides explain {explained:.0%} of this band's finest detail, and what is finer "
            "still is inferred from them."
        )
    return f"{_in_form_words(lines)}\nMethod: {fit.method}.".strip()


def title(name: str, request: LayerRequest, index: Index) -> str:
    """Returns the plot's title: the layer's name, and which image the curve belongs to."""
    layout, source = request.layout, request.source
    places = []
    for position, (axis, at) in enumerate(zip(layout.stack_axes, index, strict=True)):
        at += request.window[axis].start
        if axis == source.ndim:
            places.append(COLOURS[at])
        elif position == layout.channel_position or not request.settings.share_mu:
            named = (
                source.calibration.channel_names if axis == source.calibration.channel_axis else ()
            )
            places.append(
                named[at] if at < len(named) else f"{source.placement.axis_labels[axis]} {at}"
            )
    return ", ".join([name, *places])


def write_curve(path: Path, name: str, fit: Fit) -> None:
    curve = fit.curve
    columns = zip(curve.mu, curve.whiteness, tau_of(fit), curve.residual_std, strict=True)
    write_csv(
        path,
        ("layer", "mu", "whiteness", "tau", "residual_std", "chosen_mu", "noise_std"),
        [(name, *map(float, values), fit.mu, fit.noise_std) for values in columns],
    )
