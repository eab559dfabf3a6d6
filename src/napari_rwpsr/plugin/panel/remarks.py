"""The panel's text: one verdict and the resolution, with the rest folded away."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from weakref import WeakKeyDictionary

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QPlainTextEdit

from napari_rwpsr.core.analysis.diagnosis import Diagnosis, asks_for_action, fit_holds, verdict_of
from napari_rwpsr.core.evidence.resolution import Resolution, resolution_of_one
from napari_rwpsr.core.guides.fits import explained_by_guides
from napari_rwpsr.core.priors.base import Fit
from napari_rwpsr.core.run.layout import Index
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.io.report import figure
from napari_rwpsr.plugin import parts
from napari_rwpsr.plugin.form.options import RULE_NAMES, in_form_words, is_asked_by_the_form
from napari_rwpsr.plugin.jobs import Steps
from napari_rwpsr.plugin.panel.plots import is_on_curve
from napari_rwpsr.plugin.work.outcome import Outcome
from napari_rwpsr.plugin.work.request import COLOURS, LayerRequest

_SCROLL_BAR = 16  # pixels
_Image = tuple[Outcome, Index]


class Remarks(QPlainTextEdit):
    """Shows the verdict and the resolution, which are computed in the background.

    The callback `diagnosed` gets None when the image changes, and then the new diagnosis.
    """

    def __init__(self, panel: parts.DockedWidget, diagnosed: Callable[..., None]) -> None:
        super().__init__(readOnly=True, minimumHeight=1)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.document().setDocumentMargin(0)
        self.fold = parts.button("Details", "What was found, and what was done.", self._write)
        self.fold.setCheckable(True)
        self._diagnosed, self._jobs = diagnosed, panel.runner(self._write)
        self._examine_soon = panel.debounced(lambda: self._jobs.run(self._examine()), 250)
        self._resolutions = WeakKeyDictionary[Fit, Resolution]()
        self._diagnosis: Diagnosis | None = None
        self._whole: _Image | None = None  # the result, and its image on show
        self._shown: _Image | None = None  # the same, or those of its preview
        self._activity = ""  # what is being worked out, or why that failed

    @property
    def resolution(self) -> Resolution | None:
        return self._shown and self._resolutions.get(self._shown[0].fits[self._shown[1]])

    def follow(self, whole: _Image | None = None, shown: _Image | None = None) -> None:
        if self._shown != shown:
            self._whole, self._shown, self._diagnosis = whole, shown, None
            self._jobs.cancel()
            self._write("")
            self._diagnosed(None)
            self._examine_soon()

    def _examine(self) -> Steps:
        if self._shown is None or self._whole is None:
            return
        (outcome, index), failures = self._shown, self._whole[0].failures
        if math.isfinite((fit := outcome.fits[index]).mu):
            self._diagnosis = yield partial(outcome.diagnosis, index)
            self._diagnosed(self._diagnosis)
            if fit not in self._resolutions and fit_holds(
                verdict_of(failures[:1], self._diagnosis)
            ):
                self._write("Measuring the resolution…")
                self._resolutions[fit] = yield partial(_resolution, outcome, index)
            self._write("")

    def _write(self, activity: str | None = None) -> None:
        """Writes the verdict and the resolution, and grows so that they need no scrolling."""
        self._activity = self._activity if activity is None else activity
        if self._whole is None:
            self.clear()
            return
        outcome, index = self._whole
        fit, verdict = outcome.fits[index], verdict_of(outcome.failures[:1], self._diagnosis)
        others = [one for one in _warnings(outcome) if one != verdict]
        lines = ["⚠ " * asks_for_action(verdict) + verdict, self._activity]
        if self.resolution and fit_holds(verdict):
            is_guided = bool(explained_by_guides(fit))
            lines.append(str(self.resolution) + " That is for what the guides lack." * is_guided)
        if others and not self.fold.isChecked():
            lines.append(f"⚠ Warnings under Details: {len(others)}.")
        self.setPlainText(_in_form_words(lines))
        room = self.viewport().rect().adjusted(0, 0, -_SCROLL_BAR, 0)
        needed = self.fontMetrics().boundingRect(room, Qt.TextFlag.TextWordWrap, self.toPlainText())
        self.setFixedHeight(max(needed.height(), 4 * self.fontMetrics().lineSpacing()) + 8)
        if self.fold.isChecked():
            self.setMaximumHeight(self.window().height())
            self.appendPlainText(_details(outcome, fit, others))


def _resolution(outcome: Outcome, index: Index, progress: Progress) -> Resolution:
    run = outcome.rerun()
    return resolution_of_one(run, index, progress).in_units_of(run.settings)


def headline(fit: Fit) -> str:
    if math.isnan(fit.mu):
        return f"No μ here: {fit.method}."
    departs = fit.departure and fit.rule == "whiteness"
    rule = "automatic" if departs else RULE_NAMES.get(fit.rule, fit.rule)
    whiteness = f"   W = {fit.whiteness:.3g}" if is_on_curve(fit, fit.mu) else ""
    return f"μ = {figure(fit.mu)} ({rule}){whiteness}   noise {figure(fit.noise_std)}"


def _warnings(outcome: Outcome) -> list[str]:
    return [text for text in outcome.warnings if not is_asked_by_the_form(text)]


def entry(outcome: Outcome) -> str:
    """Returns a result's channel for the list of its run, marked if it has warnings."""
    return "⚠ " * bool(_warnings(outcome)) + outcome.job.source.band_name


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
    source, own, places = request.source, request.source.calibration, [name]
    for axis, at in zip(request.layout.stack_axes, index, strict=True):
        at += request.window[axis].start
        if axis == source.ndim:
            places.append(COLOURS[at])
        elif axis == own.channel_axis and at < len(own.channel_names):
            places.append(own.channel_names[at])
        elif axis == request.settings.channel_axis or not request.settings.share_mu:
            places.append(f"{source.placement.axis_labels[axis]} {at}")
    return ", ".join(places)
